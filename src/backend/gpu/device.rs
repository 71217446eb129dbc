//! Opens an adapter, and turns all that can go wrong on it into an error.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use super::adapter::{adapters, best, is_software, label};
use super::meter::Meter;
use super::pace::Pace;
use super::pipeline::Pipelines;
use super::pose::Pose;
use super::store::{self, KernelCache};
use super::tuning::Tuning;
use crate::error::{Error, ErrorKind, Result, fail};

pub(super) const STORAGE_BUFFERS: usize = 8;

const HOW_TO_GET_ONE: &str = "install a GPU driver, or a software one (on Debian or Ubuntu: \
    `apt-get install mesa-vulkan-drivers libvulkan1`), or use the setting `device = cpu`";

thread_local! {
    /// Whether a panic on this thread would be caught, and come back as an error.
    static IS_GUARDED: Cell<bool> = const { Cell::new(false) };
}

/// Whether a panic now is wgpu's, and is about to be returned as an error. A panic hook should then be silent.
#[cfg(feature = "report")]
pub fn is_device_panic() -> bool {
    IS_GUARDED.get()
}

/// What a device takes from the engine and the environment.
#[derive(Clone, Debug, Default)]
pub(crate) struct Surroundings {
    /// The threads that may compile kernels.
    pub(crate) threads: usize,
    /// Where compiled kernels and tunings are kept.
    pub(crate) folder: Option<PathBuf>,
    pub(crate) pose: Option<Pose>,
}

impl Surroundings {
    pub(crate) fn of_process(threads: usize) -> Result<Self> {
        Ok(Self { threads, folder: store::folder(), pose: Pose::from_environment()? })
    }
}

/// An open device, with the pipelines made on it so far.
#[derive(Debug)]
pub(crate) struct Gpu {
    pub(super) device: wgpu::Device,
    pub(super) queue: wgpu::Queue,
    /// What it says of itself, or poses as.
    pub(super) info: wgpu::AdapterInfo,
    pub(crate) tuning: Tuning,
    name: String,
    pub(super) pipelines: Pipelines,
    pub(super) compilers: usize,
    pub(super) cache: Option<KernelCache>,
    pub(super) pose: Option<Pose>,
    pub(super) meter: Meter,
    pace: Arc<Mutex<Pace>>,
    /// What the driver said when the device was lost.
    loss: Arc<OnceLock<String>>,
    /// OpenGL has one context, and wgpu panics if a thread waits long for it.
    turn: Option<Arc<Mutex<()>>>,
}

impl Gpu {
    /// The best adapter that has `text` in its label.
    pub(crate) fn open(text: Option<&str>, surroundings: &Surroundings) -> Result<Self> {
        let wanted = text.unwrap_or_default().to_lowercase();
        if let Some(adapter) = best(|info| label(info).to_lowercase().contains(&wanted)) {
            return Self::on(&adapter, surroundings);
        }
        let known: Vec<String> = adapters().iter().map(|adapter| label(&adapter.get_info())).collect();
        match text.filter(|_| !known.is_empty()) {
            Some(text) => {
                fail!(Device, "no adapter has `{text}` in its name; there are: {}", known.join("; "))
            }
            None => fail!(Device, "there is no GPU adapter: {HOW_TO_GET_ONE}"),
        }
    }

    pub(crate) fn open_hardware(surroundings: &Surroundings) -> Option<Result<Self>> {
        Some(Self::on(&best(|info| !is_software(info) || surroundings.pose.is_some())?, surroundings))
    }

    fn on(adapter: &wgpu::Adapter, surroundings: &Surroundings) -> Result<Self> {
        let descriptor = wgpu::DeviceDescriptor {
            // No more than the defaults, so that going past them fails on every machine alike.
            required_limits: wgpu::Limits::default().or_worse_values_from(&adapter.limits()),
            required_features: adapter.features()
                & (wgpu::Features::PIPELINE_CACHE | wgpu::Features::TIMESTAMP_QUERY),
            memory_hints: wgpu::MemoryHints::MemoryUsage,
            ..Default::default()
        };
        let (device, queue) = match pollster::block_on(adapter.request_device(&descriptor)) {
            Ok(opened) => opened,
            Err(cause) => fail!(Device, "cannot open {}: {cause}", label(&adapter.get_info())),
        };
        let gpu = Self::new(device, queue, surroundings)?;
        let loss = Arc::clone(&gpu.loss);
        gpu.device.set_device_lost_callback(move |_, cause| drop(loss.set(cause)));
        Ok(gpu)
    }

    pub(crate) fn new(device: wgpu::Device, queue: wgpu::Queue, surroundings: &Surroundings) -> Result<Self> {
        let mut info = device.adapter_info();
        let pose = surroundings.pose.filter(|_| is_software(&info));
        if let Some(pose) = pose {
            info.device_type = pose.kind;
            info.name = format!("software posing as {:?}", pose.kind);
        }
        let folder = surroundings.folder.as_deref();
        let mut gpu = Self {
            tuning: Tuning::remembered(folder, &info),
            name: label(&info),
            turn: (info.backend == wgpu::Backend::Gl).then(Arc::default),
            device,
            queue,
            info,
            pipelines: Mutex::default(),
            compilers: surroundings.threads,
            cache: None,
            pose,
            meter: Meter::default(),
            pace: Arc::default(),
            loss: Arc::default(),
        };
        gpu.fit_limits()?;
        gpu.cache = gpu
            .guarded(|| Ok(folder.and_then(|folder| KernelCache::open(&gpu.device, folder))))
            .ok()
            .flatten();
        Ok(gpu)
    }

    /// The same device under another tuning, with kernels of its own.
    #[cfg(any(test, feature = "report"))]
    pub(crate) fn retuned(&self, tuning: Tuning) -> Result<Self> {
        let mut gpu = Self {
            device: self.device.clone(),
            queue: self.queue.clone(),
            info: self.info.clone(),
            tuning,
            name: self.name.clone(),
            pipelines: Mutex::default(),
            compilers: self.compilers,
            cache: None,
            pose: self.pose,
            meter: Meter::default(),
            pace: Arc::clone(&self.pace),
            loss: Arc::clone(&self.loss),
            turn: self.turn.clone(),
        };
        gpu.fit_limits().map(|()| gpu)
    }

    fn fit_limits(&mut self) -> Result<()> {
        let (name, tuning, limits) = (&self.name, &mut self.tuning, self.device.limits());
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
        Ok(())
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

    /// The counts since it was last asked. It starts again, with timestamps or without.
    #[cfg(any(test, feature = "report"))]
    pub(crate) fn take_traffic(&self, with_times: bool) -> super::meter::Traffic {
        self.meter.restart(with_times)
    }

    pub(super) fn pace(&self) -> MutexGuard<'_, Pace> {
        self.pace.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn loss(&self) -> String {
        let cause = self.loss.get().filter(|cause| !cause.is_empty());
        cause.map_or_else(|| "it was lost".to_owned(), |cause| format!("it was lost ({cause})"))
    }

    /// Does `work`. What wgpu would report by a callback or a panic comes back as an error.
    pub(super) fn guarded<R>(&self, work: impl FnOnce() -> Result<R>) -> Result<R> {
        self.guarded_as("", work)
    }

    /// The same, with words to put before the cause of a failure.
    pub(super) fn guarded_as<R>(&self, preface: &str, work: impl FnOnce() -> Result<R>) -> Result<R> {
        if self.loss.get().is_some() {
            return Err(self.failure(self.loss()));
        }
        let _turn = self.turn.as_ref().map(|turn| turn.lock().unwrap_or_else(PoisonError::into_inner));
        let filters =
            [wgpu::ErrorFilter::Validation, wgpu::ErrorFilter::Internal, wgpu::ErrorFilter::OutOfMemory];
        let scopes = filters.map(|filter| self.device.push_error_scope(filter));
        let was_guarded = IS_GUARDED.replace(true);
        let result = catch_unwind(AssertUnwindSafe(work));
        IS_GUARDED.set(was_guarded);
        let reported: Vec<wgpu::Error> =
            scopes.into_iter().rev().filter_map(|scope| pollster::block_on(scope.pop())).collect();
        let cause = match (reported.first(), result) {
            (Some(wgpu::Error::OutOfMemory { .. }), _) => {
                "it is out of memory: lower the setting `particles`".into()
            }
            _ if self.loss.get().is_some() => self.loss(),
            (Some(error), _) => error.to_string(),
            (None, Ok(result)) => return result,
            (None, Err(panic)) => {
                let text = panic
                    .downcast_ref::<String>()
                    .map(String::as_str)
                    .or(panic.downcast_ref::<&str>().copied());
                text.map_or_else(|| self.loss(), str::to_owned)
            }
        };
        Err(self.failure(format!("{preface}{}", cause.split_whitespace().collect::<Vec<_>>().join(" "))))
    }

    pub(super) fn buffer(&self, bytes: usize, usage: wgpu::BufferUsages) -> Result<wgpu::Buffer> {
        let size = bytes.next_multiple_of(16).max(16) as u64;
        self.meter.count(|traffic| traffic.buffers += 1);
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

impl Drop for Gpu {
    fn drop(&mut self) {
        if let Some(cache) = &self.cache {
            // Without the file, the next run only compiles again.
            drop(self.guarded(|| Ok(cache.save())));
        }
    }
}
