//! Opens an adapter, and turns all that can go wrong on it into an error.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, PoisonError};

use super::adapter::{adapters, best, is_software, label};
use super::dispatch::Pipeline;
use super::shader::Shader;
use super::tuning::Tuning;
use crate::error::{Error, ErrorKind, Result, fail};

pub(super) const STORAGE_BUFFERS: usize = 8;

const HOW_TO_GET_ONE: &str = "install a GPU driver, or a software one (on Debian or Ubuntu: \
    `apt-get install mesa-vulkan-drivers libvulkan1`), or use the setting `device = cpu`";

/// An open device, with the pipelines made on it so far.
#[derive(Debug)]
pub(crate) struct Gpu {
    pub(super) device: wgpu::Device,
    pub(super) queue: wgpu::Queue,
    pub(crate) tuning: Tuning,
    name: String,
    pipelines: Mutex<HashMap<Shader, Arc<Pipeline>>>,
    /// Held for each use of the device, so that a submission's time is its own.
    turn: Mutex<()>,
}

impl Gpu {
    /// The best adapter that has `text` in its label.
    pub(crate) fn open(text: Option<&str>) -> Result<Self> {
        let wanted = text.unwrap_or_default().to_lowercase();
        if let Some(adapter) = best(|info| label(info).to_lowercase().contains(&wanted)) {
            return Self::on(&adapter);
        }
        let known: Vec<String> = adapters().iter().map(|adapter| label(&adapter.get_info())).collect();
        match text.filter(|_| !known.is_empty()) {
            Some(text) => {
                fail!(Device, "no adapter has `{text}` in its name; there are: {}", known.join("; "))
            }
            None => fail!(Device, "there is no GPU adapter: {HOW_TO_GET_ONE}"),
        }
    }

    pub(crate) fn open_hardware() -> Option<Self> {
        Self::on(&best(|info| !is_software(info))?).ok()
    }

    fn on(adapter: &wgpu::Adapter) -> Result<Self> {
        // No more than the defaults, so that going past them fails on every machine alike.
        let required_limits = wgpu::Limits::default().or_worse_values_from(&adapter.limits());
        let descriptor = wgpu::DeviceDescriptor {
            required_limits,
            memory_hints: wgpu::MemoryHints::MemoryUsage,
            ..Default::default()
        };
        match pollster::block_on(adapter.request_device(&descriptor)) {
            Ok((device, queue)) => Self::new(device, queue),
            Err(cause) => fail!(Device, "cannot open {}: {cause}", label(&adapter.get_info())),
        }
    }

    pub(crate) fn new(device: wgpu::Device, queue: wgpu::Queue) -> Result<Self> {
        let (info, limits) = (device.adapter_info(), device.limits());
        let (name, mut tuning) = (label(&info), Tuning::for_adapter(&info));
        let needs = [
            ("storage buffers", limits.max_storage_buffers_per_shader_stage, STORAGE_BUFFERS),
            (
                "invocations in a workgroup",
                limits.max_compute_invocations_per_workgroup,
                tuning.threads.max(tuning.pair_threads),
            ),
            (
                "workgroups in a dispatch",
                limits.max_compute_workgroups_per_dimension,
                super::submit::MAX_GROUPS,
            ),
            ("bytes of workgroup memory", limits.max_compute_workgroup_storage_size, tuning.tile_bytes),
        ];
        if let Some((what, has, needed)) = needs.into_iter().find(|&(_, has, needed)| (has as usize) < needed)
        {
            fail!(
                Device,
                "{name} allows {has} {what}, and {needed} are needed: request wgpu's default limits"
            );
        }
        tuning.binding_bytes = (tuning.binding_bytes as u64)
            .min(limits.max_storage_buffer_binding_size)
            .min(limits.max_buffer_size / 2) as usize;
        if limits.max_uniform_buffer_binding_size.min(tuning.binding_bytes as u64 / 2)
            < tuning.window_bytes as u64
        {
            tuning.window_bytes = 0;
        }
        Ok(Self { device, queue, tuning, name, pipelines: Mutex::default(), turn: Mutex::default() })
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn failure(&self, cause: impl std::fmt::Display) -> Error {
        Error::new(
            ErrorKind::Device,
            format!("the device {} failed: {cause}; the setting `device = cpu` does not need it", self.name),
        )
    }

    /// Does `work` with the device to itself. What wgpu would report by a callback or a panic comes back as an error.
    pub(super) fn guarded<R>(&self, work: impl FnOnce() -> Result<R>) -> Result<R> {
        let _turn = self.turn.lock().unwrap_or_else(PoisonError::into_inner);
        let filters =
            [wgpu::ErrorFilter::Validation, wgpu::ErrorFilter::Internal, wgpu::ErrorFilter::OutOfMemory];
        let scopes = filters.map(|filter| self.device.push_error_scope(filter));
        let result = catch_unwind(AssertUnwindSafe(work));
        let reported: Vec<wgpu::Error> =
            scopes.into_iter().rev().filter_map(|scope| pollster::block_on(scope.pop())).collect();
        match (reported.first(), result) {
            (Some(wgpu::Error::OutOfMemory { .. }), _) => {
                Err(self.failure("it is out of memory: lower the setting `particles`"))
            }
            (Some(error), _) => {
                Err(self.failure(error.to_string().split_whitespace().collect::<Vec<_>>().join(" ")))
            }
            (None, Ok(result)) => result,
            (None, Err(_)) => Err(self.failure("it was lost")),
        }
    }

    /// The pipeline of a shader that has `reads` read-only buffers, and then `writes` more.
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
        let (entries, label, source) =
            ((0..=reads + writes).map(entry).collect::<Vec<_>>(), Some(shader.file), shader.source());
        #[cfg(test)]
        super::tests::check_portable(shader, &source);
        let pipeline = self.guarded(|| {
            let bindings = self
                .device
                .create_bind_group_layout(&wgpu::BindGroupLayoutDescriptor { label, entries: &entries });
            let layout = self.device.create_pipeline_layout(&wgpu::PipelineLayoutDescriptor {
                label,
                bind_group_layouts: &[Some(&bindings)],
                immediate_size: 0,
            });
            let module = self.device.create_shader_module(wgpu::ShaderModuleDescriptor {
                label,
                source: wgpu::ShaderSource::Wgsl(source.into()),
            });
            let pipeline = self.device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
                label,
                layout: Some(&layout),
                module: &module,
                entry_point: Some("main"),
                // A tile is always written before it is read.
                compilation_options: wgpu::PipelineCompilationOptions {
                    zero_initialize_workgroup_memory: false,
                    ..Default::default()
                },
                cache: None,
            });
            Ok(Arc::new(Pipeline::new(pipeline, bindings, uniforms)))
        })?;
        pipelines.insert(shader.clone(), Arc::clone(&pipeline));
        Ok(pipeline)
    }

    pub(super) fn buffer(&self, bytes: usize, usage: wgpu::BufferUsages) -> Result<wgpu::Buffer> {
        let size = bytes.next_multiple_of(16).max(16) as u64;
        self.guarded(|| {
            Ok(self.device.create_buffer(&wgpu::BufferDescriptor {
                label: None,
                size,
                usage,
                mapped_at_creation: false,
            }))
        })
    }

    /// A buffer of 4-byte numbers that kernels can bind.
    pub(super) fn storage(&self, numbers: usize) -> Result<wgpu::Buffer> {
        if 4 * numbers > self.tuning.binding_bytes {
            let (needed, most) = ((4 * numbers) >> 20, self.tuning.binding_bytes >> 20);
            fail!(
                Limit,
                "the model needs {needed} MiB in one GPU binding, and the limit is {most} MiB: use smaller \
                 matrices, or the setting `device = cpu`"
            );
        }
        self.buffer(
            4 * numbers,
            wgpu::BufferUsages::STORAGE
                | wgpu::BufferUsages::UNIFORM
                | wgpu::BufferUsages::COPY_SRC
                | wgpu::BufferUsages::COPY_DST,
        )
    }
}
