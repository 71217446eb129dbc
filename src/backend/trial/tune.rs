//! Finds the quickest tuning for an adapter: one choice at a time, on the pair kernel and its adjoint.

use std::sync::Arc;
use std::time::Instant;

use super::case::{Case, Prepared};
use super::mixture::ORDINARY;
use super::{table, worst_error};
use crate::backend::gpu::{Gpu, GpuMachine, KNOBS, Tuning};
use crate::error::{ErrorKind, Result};

/// The jobs that are timed: d, and whether each component has its own sd.
const JOBS: [(usize, bool); 4] = [(1, false), (4, false), (8, true), (25, false)];
/// A job's N is doubled within this range until it takes this long, which hides the round trip.
const SIZES: std::ops::RangeInclusive<usize> = 1024..=1 << 16;
const JOB_SECONDS: f64 = 0.02;
/// Each time is the least of this many, taken turn about with the rival's.
const ROUNDS: usize = 3;
/// A choice must take less than this share of the best time so far, or chance could have made it.
const CLEAR_GAIN: f64 = 0.95;
/// Two tunings differ by the order of their sums alone.
const AGREEMENT: f64 = 1e-3;

/// One choice that was timed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Attempt {
    /// The field of the tuning.
    pub name: &'static str,
    /// The value that it was given.
    pub value: usize,
    /// Its time over that of the best tuning before it; `None` if it failed, or its answers differed.
    pub ratio: Option<f64>,
    /// Whether it became the best.
    pub is_taken: bool,
}

struct Job {
    case: Case,
    prepared: Prepared,
    /// The default tuning's.
    answers: Vec<Vec<f64>>,
}

impl Job {
    fn sized_for(gpu: &Arc<Gpu>, d: usize, own_sd: bool) -> Result<Self> {
        let mut n = *SIZES.start();
        loop {
            let (mut case, outputs) = table::pairs(1, n, d, own_sd, ORDINARY);
            let prepared = case.prepare(&outputs, true);
            let mut machine = case.machine_on(gpu, &prepared)?;
            let job = Self { answers: case.run(&prepared, &mut machine)?, case, prepared };
            n *= 2;
            if job.seconds(&mut machine)? >= JOB_SECONDS || !SIZES.contains(&n) {
                return Ok(job);
            }
        }
    }

    fn seconds(&self, machine: &mut GpuMachine) -> Result<f64> {
        let started = Instant::now();
        self.case.run(&self.prepared, machine)?;
        Ok(started.elapsed().as_secs_f64())
    }

    /// The challenger's time over the holder's; `None` if its answers are not the default's.
    fn race(&self, challenger: &Arc<Gpu>, holder: &Arc<Gpu>) -> Result<Option<f64>> {
        let mut machines = Vec::new();
        for gpu in [challenger, holder] {
            let mut machine = self.case.machine_on(gpu, &self.prepared)?;
            if worst_error(&self.case.run(&self.prepared, &mut machine)?, &self.answers, 1.0) > AGREEMENT {
                return Ok(None);
            }
            machines.push((machine, f64::INFINITY));
        }
        for _ in 0..ROUNDS {
            for (machine, least) in &mut machines {
                *least = least.min(self.seconds(machine)?);
            }
        }
        Ok(Some(machines[0].1 / machines[1].1))
    }
}

/// The geometric mean over the jobs.
fn race(jobs: &[Job], challenger: &Arc<Gpu>, holder: &Arc<Gpu>) -> Result<Option<f64>> {
    let ratios = jobs.iter().map(|job| job.race(challenger, holder)).collect::<Result<Option<Vec<f64>>>>()?;
    Ok(ratios.map(|ratios| ratios.iter().product::<f64>().powf(1.0 / jobs.len() as f64)))
}

/// Tries each value of each choice, and keeps it if `race` finds it clearly quicker than the best so far.
/// `goes_on` is told of each attempt.
fn climb(
    mut best: Tuning,
    mut race: impl FnMut(Tuning, Tuning) -> Result<Option<f64>>,
    mut goes_on: impl FnMut(&Attempt) -> bool,
) -> Result<Tuning> {
    for knob in KNOBS {
        let first = *(knob.field)(&mut best);
        for &value in knob.values(&best).iter().filter(|&&value| value != first) {
            let mut challenger = best;
            *(knob.field)(&mut challenger) = value;
            let ratio = race(challenger, best)?;
            let is_taken = ratio.is_some_and(|ratio| ratio < CLEAR_GAIN);
            if is_taken {
                best = challenger;
            }
            if !goes_on(&Attempt { name: knob.name, value, ratio, is_taken }) {
                return Ok(best);
            }
        }
    }
    Ok(best)
}

/// The quickest tuning found, from the default for the adapter's kind.
pub(crate) fn quickest(gpu: &Gpu, goes_on: impl FnMut(&Attempt) -> bool) -> Result<Tuning> {
    let default = gpu.default_tuning();
    let mut opened = vec![(default, Arc::new(gpu.retuned(default)?))];
    let jobs = JOBS
        .iter()
        .map(|&(d, own_sd)| Job::sized_for(&opened[0].1, d, own_sd))
        .collect::<Result<Vec<_>>>()?;
    let time = |challenger: Tuning, holder: Tuning| {
        opened.retain(|(tuning, _)| *tuning == holder);
        let outcome = gpu.retuned(challenger).and_then(|rival| {
            opened.push((challenger, Arc::new(rival)));
            race(&jobs, &opened[1].1, &opened[0].1)
        });
        // A tuning may be past this device's limits, or its driver's.
        outcome.or_else(|error| if error.kind() == ErrorKind::Device { Ok(None) } else { Err(error) })
    };
    climb(default, time, goes_on)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::gpu::tests::open_as;
    use crate::backend::trial::{TRIALS, eager};

    #[test]
    fn the_climb_takes_clear_gains_and_no_wrong_answer() {
        let seconds = |tuning: Tuning| {
            let of_rows = if tuning.pair_rows == 8 { 0.98 } else { 1.0 };
            (tuning.tile_bytes == 0)
                .then(|| of_rows * (1.0 + (tuning.pair_threads as f64 / 128.0).ln().abs()))
        };
        let race = |challenger, holder| Ok(seconds(challenger).zip(seconds(holder)).map(|(a, b)| a / b));
        let best = climb(Tuning::INTEGRATED, race, |_| true).unwrap();
        assert_eq!(best, Tuning { pair_threads: 128, ..Tuning::INTEGRATED });
        assert_eq!(climb(Tuning::INTEGRATED, race, |_| false).unwrap(), Tuning::INTEGRATED);
    }

    #[test]
    fn the_least_and_the_greatest_of_all_choices_give_the_oracle_s_answers() {
        let gpu = open_as("integrated");
        let trial = TRIALS.iter().find(|trial| trial.name == "pairs, d = 11").unwrap();
        for (mut tuning, end) in [(Tuning::INTEGRATED, 0), (Tuning::INTEGRATED, 9), (Tuning::SOFTWARE, 0)] {
            for knob in KNOBS {
                let values = knob.values(&tuning);
                if let Some(&value) = values.get(end).or(values.last()) {
                    *(knob.field)(&mut tuning) = value;
                }
            }
            let tuned = eager(&gpu.retuned(tuning).unwrap(), trial.part_rows).unwrap();
            let verdict = trial.run(Some(&tuned)).unwrap();
            assert!(verdict.passed, "{tuning:?}: {verdict:?}");
        }
    }
}
