//! The time of whole calls, readback included.

use std::time::Instant;

use vmpf::report::internal::{Speed, take_traffic};
use vmpf::{Engine, Estimate, Filter, FilterBuilder};

use super::traffic::StepTraffic;

pub(super) struct Timing {
    pub(super) estimate: Estimate,
    /// The median of the runs after the first.
    pub(super) seconds: f64,
    /// Building the filter and running it once.
    pub(super) first_call_seconds: f64,
    pub(super) runs: usize,
    pub(super) memory_bytes: u64,
    pub(super) traffic: Option<StepTraffic>,
}

impl Timing {
    pub(super) fn speed(&self, gradient: bool) -> Speed {
        Speed {
            device: self.estimate.device.clone(),
            gradient,
            particles: self.estimate.particles,
            value: self.seconds,
        }
    }
}

/// Warms up, then runs until `enough(runs, seconds spent on them)`.
pub(super) fn measure(
    engine: &Engine,
    builder: FilterBuilder<Filter>,
    replicates: usize,
    enough: impl Fn(usize, f64) -> bool,
) -> vmpf::Result<Timing> {
    let started = Instant::now();
    let mut filter = builder.build()?;
    let estimate = filter.bound(replicates)?;
    let first_call_seconds = started.elapsed().as_secs_f64();
    let mut times = Vec::new();
    take_traffic(engine, true);
    let warm = Instant::now();
    while times.is_empty() || !enough(times.len(), warm.elapsed().as_secs_f64()) {
        let started = Instant::now();
        filter.bound(replicates)?;
        times.push(started.elapsed().as_secs_f64());
    }
    let (steps, spent) = (times.len() * estimate.steps, times.iter().sum());
    let traffic = take_traffic(engine, false).and_then(|traffic| StepTraffic::new(traffic, steps, spent));
    times.sort_by(f64::total_cmp);
    let runs = times.len();
    let seconds = f64::midpoint(times[(runs - 1) / 2], times[runs / 2]);
    Ok(Timing { estimate, seconds, first_call_seconds, runs, memory_bytes: filter.memory_bytes(), traffic })
}
