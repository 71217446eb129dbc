//! Counts what passes between the host and a device, for `vmpf bench`.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};

/// What a device has been given since it was last asked.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Traffic {
    /// The times that the host waited for results.
    pub waits: u64,
    /// Command buffers given to the queue.
    pub submissions: u64,
    /// The most of them that were unfinished at once.
    pub most_in_flight: u64,
    /// Slices of kernels.
    pub dispatches: u64,
    /// Bytes sent to the device.
    pub bytes_up: u64,
    /// Bytes read back.
    pub bytes_down: u64,
    /// Buffers made, staging buffers included.
    pub buffers: u64,
    /// Kernels compiled.
    pub pipelines: u64,
    /// The time that some submission was unfinished, by the host's clock.
    pub flight_seconds: f64,
    /// The time from the first kernel to the last of each submission, where the device has timestamps.
    pub device_seconds: Option<f64>,
}

#[derive(Debug, Default)]
pub(super) struct Meter {
    traffic: Mutex<Traffic>,
    /// Timestamps cost a little, so they are taken only when asked for.
    wants_times: AtomicBool,
}

impl Meter {
    pub(super) fn count(&self, change: impl FnOnce(&mut Traffic)) {
        change(&mut self.traffic.lock().unwrap_or_else(PoisonError::into_inner));
    }

    pub(super) fn wants_times(&self) -> bool {
        self.wants_times.load(Ordering::Relaxed)
    }

    /// The counts so far. It starts again, with timestamps or without.
    #[cfg(any(test, feature = "report"))]
    pub(super) fn restart(&self, with_times: bool) -> Traffic {
        self.wants_times.store(with_times, Ordering::Relaxed);
        std::mem::take(&mut self.traffic.lock().unwrap_or_else(PoisonError::into_inner))
    }
}
