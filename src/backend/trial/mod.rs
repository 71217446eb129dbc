//! Tries a device's kernels against the f64 oracle, and times them: for `vmpf bench`, and for the tests.

pub(super) mod case;
pub(super) mod mixture;
mod table;
pub(crate) mod tune;

use std::sync::Arc;

use super::cpu::{Compiled, Cpu};
use super::gpu::{Gpu, Tuning};
use crate::error::Result;
use crate::graph::Id;
use case::Case;
use table::TRIALS;

/// With so few threads to fill, 601 particles have their columns split, and several rows for a thread.
const BUSY_THREADS: usize = 304;

/// How a device did on one kernel, or on one trap of fast arithmetic.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Verdict {
    /// What was tried.
    pub case: &'static str,
    /// The largest relative error of a value.
    pub value_error: f64,
    /// The same for the adjoints; 0 if there are none.
    pub gradient_error: f64,
    /// Whether rounding explains both.
    pub passed: bool,
}

/// A small graph, and how near to the oracle its outputs must be.
#[derive(Clone, Copy)]
struct Trial {
    name: &'static str,
    build: fn() -> (Case, Vec<Id>),
    has_adjoints: bool,
    tolerance: f64,
    /// An error counts against the larger of its value and this share of the output's typical size.
    floor: f64,
    /// The most rows in a binding.
    part_rows: usize,
}

/// The root mean square.
pub(super) fn typical(values: &[f64]) -> f64 {
    (values.iter().map(|value| value * value).sum::<f64>() / values.len() as f64).sqrt()
}

/// The largest relative error of any output; infinite if one is missing, or if only one side has a number.
fn worst_error(found: &[Vec<f64>], expected: &[Vec<f64>], floor: f64) -> f64 {
    if !found.iter().map(Vec::len).eq(expected.iter().map(Vec::len)) {
        return f64::INFINITY;
    }
    let errors = found.iter().zip(expected).flat_map(|(found, expected)| {
        let least = (floor * typical(expected)).max(1e-20);
        found
            .iter()
            .zip(expected)
            .filter(|(found, expected)| !(found.is_nan() && expected.is_nan()))
            .map(move |(found, expected)| (found - expected).abs() / expected.abs().max(least))
    });
    errors.map(|error| if error.is_nan() { f64::INFINITY } else { error }).fold(0.0, f64::max)
}

impl Trial {
    fn judge(&self, found: &[Vec<f64>], expected: &[Vec<f64>], values: usize) -> Verdict {
        let [value_error, gradient_error] = [0..values, values..expected.len()].map(|range| {
            worst_error(found.get(range.clone()).unwrap_or_default(), &expected[range], self.floor)
        });
        let passed = value_error.max(gradient_error) <= self.tolerance;
        Verdict { case: self.name, value_error, gradient_error, passed }
    }

    fn run(&self, gpu: Option<&Arc<Gpu>>) -> Result<Verdict> {
        let (mut case, outputs) = (self.build)();
        let prepared = case.prepare(&outputs, self.has_adjoints);
        let compiled = Compiled::new(&prepared.code);
        let expected = case.run::<f64>(&prepared, &mut Cpu::new(&compiled, false))?;
        let found = match gpu {
            Some(gpu) => case.run(&prepared, &mut case.machine_on(gpu, &prepared)?)?,
            None => case.run::<f32>(&prepared, &mut Cpu::new(&compiled, false))?,
        };
        Ok(self.judge(&found, &expected, outputs.len()))
    }
}

/// The device as the trials use it: a small cloud is enough to reach the kernels that large ones take.
fn eager(gpu: &Gpu, part_rows: usize) -> Result<Arc<Gpu>> {
    let tuning = Tuning {
        busy_threads: gpu.tuning.busy_threads.min(BUSY_THREADS),
        large_from: 1 << 20,
        part_rows,
        ..gpu.tuning
    };
    gpu.retuned(tuning).map(Arc::new)
}

/// Every trial on `gpu`, or on the CPU in f32. `inspect` sees the device after each.
fn try_each(gpu: Option<&Gpu>, mut inspect: impl FnMut(&Gpu)) -> Result<Vec<Verdict>> {
    let mut verdicts = Vec::new();
    for trials in TRIALS.chunk_by(|a, b| a.part_rows == b.part_rows) {
        let gpu = gpu.map(|gpu| eager(gpu, trials[0].part_rows)).transpose()?;
        for trial in trials {
            verdicts.push(trial.run(gpu.as_ref())?);
        }
        gpu.as_deref().map(&mut inspect);
    }
    Ok(verdicts)
}

pub(crate) fn try_all(gpu: Option<&Gpu>) -> Result<Vec<Verdict>> {
    try_each(gpu, |_| {})
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::backend::gpu::tests::{kernel_files, open_as};

    #[test]
    fn the_trials_pass_and_reach_every_kernel() {
        let mut reached = BTreeSet::new();
        for gpu in [None, Some(open_as("discrete"))] {
            let verdicts = try_each(gpu.as_ref(), |gpu| reached.extend(gpu.files_in_use())).unwrap();
            let wrong: Vec<_> = verdicts.iter().filter(|verdict| !verdict.passed).collect();
            assert!(wrong.is_empty(), "{wrong:#?}");
        }
        assert_eq!(reached, kernel_files());
    }

    #[test]
    fn rounding_passes_and_each_kind_of_wrong_answer_fails() {
        let expected = vec![vec![-20.0, -21.0], vec![2.0, -0.5, 0.0]];
        let passes = |change: fn(&mut Vec<Vec<f64>>)| {
            let mut found = expected.clone();
            change(&mut found);
            Trial { tolerance: 1e-3, floor: 1.0, ..TRIALS[0] }.judge(&found, &expected, 1).passed
        };
        assert!(passes(|found| (found[0][0], found[1][2]) = (-20.001, 1e-4)));
        assert!(!passes(|found| found[0][1] = -21.05));
        assert!(!passes(|found| found[0][0] = f64::NAN));
        assert!(!passes(|found| found[1][1] = -0.45));
        assert!(!passes(|found| found[1][2] = f64::INFINITY));
        assert!(!passes(|found| found.truncate(1)));
    }
}
