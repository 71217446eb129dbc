//! What `vmpf bench` asks of a device: checks of its kernels, its traffic, and its tuning.

use std::path::PathBuf;

use crate::backend::gpu::{self, Traffic};
use crate::backend::trial::tune::{self, Attempt};
use crate::backend::trial::{self, Verdict};
use crate::error::{Result, fail};
use crate::run::engine::Engine;

/// Tries every kernel of the engine's GPU, or else of the CPU in f32, against f64.
pub fn check_kernels(engine: &Engine) -> Result<Vec<Verdict>> {
    trial::try_all(engine.open_gpu())
}

/// The counts of the engine's GPU since this was last called. It starts again, with timestamps or without.
pub fn take_traffic(engine: &Engine, with_times: bool) -> Option<Traffic> {
    engine.open_gpu().map(|gpu| gpu.take_traffic(with_times))
}

/// The choices of the GPU's tuning, and whether any is remembered in place of the default.
pub fn tuning_of(engine: &Engine) -> Option<(Vec<(&'static str, usize)>, bool)> {
    engine
        .open_gpu()
        .map(|gpu| (gpu.tuning.choices(), gpu.tuning.choices() != gpu.default_tuning().choices()))
}

/// Times the choices of the GPU's tuning while `goes_on` agrees, and keeps the best in the file that it
/// returns. Engines opened from then on have it.
pub fn tune(engine: &Engine, goes_on: impl FnMut(&Attempt) -> bool) -> Result<PathBuf> {
    let Some(gpu) = engine.open_gpu() else { fail!(Usage, "only a GPU can be tuned") };
    let Some(folder) = gpu::cache_folder() else {
        fail!(Usage, "a tuning has nowhere to be remembered: set VMPF_CACHE_DIR to a folder")
    };
    // This finds a folder that cannot be written before any time is spent, and forgets an earlier tuning.
    let path = gpu.remember(gpu.default_tuning(), &folder)?;
    let best = tune::quickest(gpu, goes_on)?;
    if trial::try_all(Some(&gpu.retuned(best)?))?.iter().all(|verdict| verdict.passed) {
        gpu.remember(best, &folder)?;
    }
    Ok(path)
}
