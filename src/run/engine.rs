//! The devices and threads that filters run on.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use crate::backend::cpu::Isa;
use crate::backend::gpu::{self, Adapter, Gpu, Surroundings};
use crate::error::{Error, ErrorKind, Result, fail};
use crate::interrupt;
use crate::settings::{Device, Precision};

const MAX_THREADS: usize = 1024;

/// How to set up an [`Engine`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct EngineOptions {
    /// Where filters run.
    pub device: Device,
    /// Runs on the adapter with this text, in any letter case, in its "NAME (BACKEND)".
    pub adapter: Option<String>,
    /// The CPU threads to use; all, if `None`. Results do not depend on it.
    pub threads: Option<usize>,
}

/// Makes filters, which share its device, pipelines and threads. It is cheap to clone, and may be
/// used from several threads.
#[derive(Clone, Debug)]
pub struct Engine(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    device: Device,
    /// Both are made on first need: a small job starts no thread and opens no driver.
    pool: OnceLock<Result<rayon::ThreadPool>>,
    gpu: OnceLock<Option<Arc<Gpu>>>,
    surroundings: Surroundings,
    /// `auto` has tried the GPU, and will not again.
    has_gpu_failed: AtomicBool,
}

impl Engine {
    /// An engine with default options. With [`Device::Gpu`], it fails if there is no adapter.
    pub fn new(device: Device) -> Result<Self> {
        Self::with_options(&EngineOptions { device, ..EngineOptions::default() })
    }

    /// An engine on a named adapter, or with a set number of threads.
    pub fn with_options(options: &EngineOptions) -> Result<Self> {
        if let Some(threads) = options.threads.filter(|threads| !(1..=MAX_THREADS).contains(threads)) {
            fail!(Usage, "the setting `threads` must be from 1 to {MAX_THREADS}, not {threads}");
        }
        let surroundings = Surroundings::of_process(options.threads.unwrap_or_else(available_threads))?;
        let gpu = match (options.device, options.adapter.as_deref()) {
            (Device::Cpu, Some(_)) => {
                fail!(
                    Usage,
                    "the setting `adapter` names a GPU, so it cannot go with the setting `device = cpu`"
                )
            }
            (Device::Cpu | Device::Auto, None) => None,
            (_, name) => Some(Gpu::open(name, &surroundings)?),
        };
        Ok(Self::assemble(options.device, surroundings, gpu))
    }

    /// An engine on the caller's own device, which needs no more than wgpu's default limits.
    /// The device's error and loss callbacks are left as they are.
    pub fn from_wgpu(device: wgpu::Device, queue: wgpu::Queue) -> Result<Self> {
        Ok(Self::with_gpu(Gpu::new(device, queue, &Surroundings::of_process(available_threads())?)?))
    }

    pub(crate) fn with_gpu(gpu: Gpu) -> Self {
        Self::assemble(
            Device::Gpu,
            Surroundings { threads: available_threads(), ..Surroundings::default() },
            Some(gpu),
        )
    }

    pub(crate) fn assemble(device: Device, surroundings: Surroundings, gpu: Option<Gpu>) -> Self {
        let (device, gpu) = match gpu {
            Some(gpu) => (Device::Gpu, OnceLock::from(Some(Arc::new(gpu)))),
            None => (device, OnceLock::new()),
        };
        Self(Arc::new(Shared {
            device,
            pool: OnceLock::new(),
            gpu,
            surroundings,
            has_gpu_failed: AtomicBool::new(false),
        }))
    }

    /// This machine's adapters, the preferred one first.
    pub fn adapters() -> Vec<Adapter> {
        gpu::adapters().iter().map(|adapter| gpu::describe(&adapter.get_info())).collect()
    }

    /// The CPU back end's instruction set and threads on this machine.
    pub fn cpu_description() -> String {
        describe_cpu(available_threads())
    }

    /// An engine with as many threads that stays on the CPU.
    pub(crate) fn on_cpu(&self) -> Self {
        if self.0.device == Device::Cpu {
            self.clone()
        } else {
            Self::assemble(Device::Cpu, self.0.surroundings.clone(), None)
        }
    }

    /// One that stays on the GPU that this one has opened.
    pub(crate) fn on_gpu(&self) -> Self {
        let Shared { surroundings, gpu, .. } = &*self.0;
        Self(Arc::new(Shared {
            device: Device::Gpu,
            surroundings: surroundings.clone(),
            has_gpu_failed: AtomicBool::new(false),
            pool: OnceLock::new(),
            gpu: gpu.clone(),
        }))
    }

    pub(crate) fn device(&self) -> Device {
        self.0.device
    }

    pub(crate) fn threads(&self) -> usize {
        self.0.surroundings.threads
    }

    pub(crate) fn check_precision(&self, precision: Precision) -> Result<()> {
        if self.0.device == Device::Gpu && precision == Precision::F64 {
            fail!(
                Usage,
                "the setting `precision = f64` runs on the CPU only: use the setting `device = cpu`"
            );
        }
        Ok(())
    }

    /// The GPU for a job, or `None` for the CPU. `auto` takes hardware if it `pays`.
    pub(crate) fn gpu_for(&self, pays: bool, precision: Precision) -> Option<Arc<Gpu>> {
        let wanted = match self.0.device {
            Device::Auto => pays && precision != Precision::F64 && !self.has_gpu_failed(),
            device => device == Device::Gpu,
        };
        let open = || {
            Gpu::open_hardware(&self.0.surroundings)?.inspect_err(|_| self.give_up_gpu()).ok().map(Arc::new)
        };
        wanted.then(|| self.0.gpu.get_or_init(open).clone()).flatten()
    }

    /// The GPU, if it has been opened.
    #[cfg(any(test, feature = "report"))]
    pub(crate) fn open_gpu(&self) -> Option<&Gpu> {
        self.0.gpu.get()?.as_deref()
    }

    pub(crate) fn give_up_gpu(&self) {
        self.0.has_gpu_failed.store(true, Ordering::Relaxed);
    }

    fn has_gpu_failed(&self) -> bool {
        self.0.has_gpu_failed.load(Ordering::Relaxed)
    }

    pub(crate) fn describe(&self, gpu: Option<&Gpu>) -> String {
        match gpu {
            Some(gpu) => format!("gpu ({})", gpu.name()),
            None if self.has_gpu_failed() => describe_cpu(self.threads()).replace(')', "; the GPU failed)"),
            None => describe_cpu(self.threads()),
        }
    }

    /// Runs `work` in the engine's thread pool if `parallel`, and else on this thread.
    pub(crate) fn within<R: Send>(
        &self,
        parallel: bool,
        work: impl FnOnce() -> Result<R> + Send,
    ) -> Result<R> {
        if !parallel {
            return work();
        }
        let pool = self.0.pool.get_or_init(|| {
            rayon::ThreadPoolBuilder::new().num_threads(self.threads()).build().map_err(|cause| {
                Error::new(
                    ErrorKind::Limit,
                    format!("cannot start {} threads ({cause}): lower the setting `threads`", self.threads()),
                )
            })
        });
        let stop = interrupt::current();
        pool.as_ref().map_err(Error::clone)?.install(|| interrupt::under(stop, work))
    }
}

fn available_threads() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

fn describe_cpu(threads: usize) -> String {
    format!("cpu ({}, {threads} thread{})", Isa::get().name(), if threads == 1 { "" } else { "s" })
}
