//! A device's kernels. A plan needs only their layouts, so they are compiled afterwards, side by side.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use super::device::Gpu;
use super::shader::Shader;
use crate::error::Result;

/// The least work a second that any kernel is taken to do.
const LOWEST_RATE: f64 = 2e7;
/// Compilers recurse over long expressions.
const COMPILER_STACK_BYTES: usize = 8 << 20;

#[derive(Debug)]
pub(super) struct Pipeline {
    pub(super) shader: Shader,
    pub(super) bindings: wgpu::BindGroupLayout,
    /// How many of the first bindings are uniform buffers: the job, and perhaps a window.
    pub(super) uniforms: usize,
    pub(super) threads: usize,
    compiled: OnceLock<Result<wgpu::ComputePipeline>>,
    /// The bits of the work that it is taken to do in a second.
    rate: AtomicU64,
}

pub(super) type Pipelines = Mutex<HashMap<Shader, Arc<Pipeline>>>;

impl Pipeline {
    pub(super) fn rate(&self) -> f64 {
        f64::from_bits(self.rate.load(Ordering::Relaxed))
    }

    pub(super) fn scale_rate(&self, factor: f64) {
        self.rate.store((self.rate() * factor).max(LOWEST_RATE).to_bits(), Ordering::Relaxed);
    }

    pub(super) fn compiled(&self) -> &wgpu::ComputePipeline {
        self.compiled
            .get()
            .and_then(|result| result.as_ref().ok())
            .expect("a kernel is compiled before it runs")
    }
}

impl Gpu {
    /// The kernel of a shader that has `reads` read-only buffers, and then `writes` more.
    pub(super) fn pipeline(&self, shader: &Shader, reads: usize, writes: usize) -> Result<Arc<Pipeline>> {
        let mut pipelines = self.pipelines.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = pipelines.get(shader) {
            return Ok(Arc::clone(known));
        }
        let uniforms = 1 + usize::from(shader.has("WINDOW"));
        let entry = |binding: usize| wgpu::BindGroupLayoutEntry {
            binding: binding as u32,
            visibility: wgpu::ShaderStages::COMPUTE,
            ty: wgpu::BindingType::Buffer {
                ty: if binding < uniforms {
                    wgpu::BufferBindingType::Uniform
                } else {
                    wgpu::BufferBindingType::Storage { read_only: binding <= reads }
                },
                has_dynamic_offset: binding < uniforms,
                min_binding_size: None,
            },
            count: None,
        };
        let entries: Vec<_> = (0..=reads + writes).map(entry).collect();
        let descriptor = wgpu::BindGroupLayoutDescriptor { label: Some(shader.file), entries: &entries };
        let pipeline = Arc::new(Pipeline {
            shader: shader.clone(),
            bindings: self.guarded(|| Ok(self.device.create_bind_group_layout(&descriptor)))?,
            uniforms,
            threads: shader.constant("THREADS"),
            compiled: OnceLock::new(),
            rate: AtomicU64::new(self.tuning.first_rate.to_bits()),
        });
        pipelines.insert(shader.clone(), Arc::clone(&pipeline));
        Ok(pipeline)
    }

    /// Compiles those of `pipelines` that are not yet, on as many threads as the engine has.
    pub(super) fn compile<'p>(&self, pipelines: impl Iterator<Item = &'p Pipeline>) -> Result<()> {
        let mut wanted: Vec<&Pipeline> =
            pipelines.filter(|pipeline| !matches!(pipeline.compiled.get(), Some(Ok(_)))).collect();
        wanted.sort_by_key(|&pipeline| std::ptr::from_ref(pipeline));
        wanted.dedup_by_key(|pipeline| std::ptr::from_ref(*pipeline));
        let next = AtomicUsize::new(0);
        let compile_the_rest = || {
            while let Some(pipeline) = wanted.get(next.fetch_add(1, Ordering::Relaxed)) {
                pipeline.compiled.get_or_init(|| self.compile_one(pipeline));
            }
        };
        std::thread::scope(|scope| {
            for _ in 1..self.compilers.min(wanted.len()) {
                // A thread that cannot start leaves its share to this one.
                let builder = std::thread::Builder::new().stack_size(COMPILER_STACK_BYTES);
                drop(builder.spawn_scoped(scope, compile_the_rest));
            }
            compile_the_rest();
        });
        let failure = wanted.iter().find_map(|pipeline| pipeline.compiled.get()?.as_ref().err());
        failure.map_or(Ok(()), |error| Err(error.clone()))
    }

    fn compile_one(&self, pipeline: &Pipeline) -> Result<wgpu::ComputePipeline> {
        let (file, mut source) = (pipeline.shader.file, pipeline.shader.source());
        #[cfg(test)]
        super::tests::check_portable(file, &source);
        if self.pose.is_some_and(|pose| pose.refuses(file)) {
            source.push_str("const_assert false;");
        }
        self.meter.count(|traffic| traffic.pipelines += 1);
        let label = Some(file);
        self.guarded_as(&format!("its driver could not compile the kernel `{file}`: "), || {
            let layout = self.device.create_pipeline_layout(&wgpu::PipelineLayoutDescriptor {
                label,
                bind_group_layouts: &[Some(&pipeline.bindings)],
                immediate_size: 0,
            });
            let module = self.device.create_shader_module(wgpu::ShaderModuleDescriptor {
                label,
                source: wgpu::ShaderSource::Wgsl(source.into()),
            });
            Ok(self.device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
                label,
                layout: Some(&layout),
                module: &module,
                entry_point: Some("main"),
                // A tile is always written before it is read.
                compilation_options: wgpu::PipelineCompilationOptions {
                    zero_initialize_workgroup_memory: false,
                    ..Default::default()
                },
                cache: self.cache.as_ref().map(|cache| &cache.pipelines),
            }))
        })
    }
}
