//! Learning rates, phase by phase.

use std::fmt;
use std::str::FromStr;

use crate::error::{Error, Result, fail};

/// The default rates, each with its count of iterations, for a model's own parameters.
const FOR_MODELS: &[(f64, u64)] = &[(0.2, 100), (0.1, 200), (0.03, 300), (0.01, 200), (0.003, 200)];
const FOR_PROPOSALS: &[(f64, u64)] = &[(0.01, 10_000), (0.001, 10_000)];
const FOR_NETWORKS: &[(f64, u64)] = &[(0.001, 10_000), (0.0001, 10_000)];

/// Phases of training, each a learning rate and a number of epochs. An epoch is one pass over the data.
///
/// ```
/// let schedule: vmpf::Schedule = "1e-2x500, 0.001x100".parse()?;
/// assert_eq!(schedule.to_string(), "0.01x500,0.001x100");
/// # Ok::<(), vmpf::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Schedule {
    phases: Vec<Phase>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Phase {
    rate: f64,
    epochs: u64,
}

impl Schedule {
    /// The default, rounded up to whole epochs of `batches` iterations.
    pub(super) fn default_for(proposal_params: bool, networks: bool, batches: u64) -> Self {
        let table = match (proposal_params, networks) {
            (false, _) => FOR_MODELS,
            (true, false) => FOR_PROPOSALS,
            (true, true) => FOR_NETWORKS,
        };
        let phase = |&(rate, iterations): &(f64, u64)| Phase { rate, epochs: iterations.div_ceil(batches) };
        Self { phases: table.iter().map(phase).collect() }
    }

    pub(super) fn epochs(&self) -> u64 {
        self.phases.iter().fold(0, |total, phase| total.saturating_add(phase.epochs))
    }

    pub(super) fn highest_rate(&self) -> f64 {
        self.phases.iter().map(|phase| phase.rate).fold(0.0, f64::max)
    }

    /// The rate in `epoch`, which counts from 0, and whether a phase opens with it.
    pub(super) fn rate_in(&self, mut epoch: u64) -> (f64, bool) {
        for phase in &self.phases {
            if epoch < phase.epochs {
                return (phase.rate, epoch == 0);
            }
            epoch -= phase.epochs;
        }
        (0.0, false)
    }
}

impl FromStr for Schedule {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(Self { phases: text.split(',').map(|phase| parse_phase(phase.trim())).collect::<Result<_>>()? })
    }
}

fn parse_phase(text: &str) -> Result<Phase> {
    let Some((rate, epochs)) = text.split_once(['x', 'X', '×']) else {
        fail!(Usage, "`{text}` is not a phase of a schedule: write RATExEPOCHS, as in 0.01x1000,0.001x500");
    };
    let Ok(rate @ f64::MIN_POSITIVE..=f64::MAX) = rate.trim().parse() else {
        fail!(Usage, "the learning rate in `{text}` must be a positive number");
    };
    let Ok(epochs @ 1..) = epochs.trim().parse() else {
        fail!(Usage, "the epochs in `{text}` must be a whole number, at least 1");
    };
    Ok(Phase { rate, epochs })
}

impl fmt::Display for Schedule {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let phases: Vec<_> =
            self.phases.iter().map(|phase| format!("{}x{}", phase.rate, phase.epochs)).collect();
        formatter.pad(&phases.join(","))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::model::tests::seeded;

    #[test]
    fn phases_follow_each_other() {
        let schedule: Schedule = "0.5x2, 1e-1 × 1".parse().unwrap();
        assert_eq!(schedule.epochs(), 3);
        assert_eq!([0, 1, 2].map(|epoch| schedule.rate_in(epoch)), [(0.5, true), (0.5, false), (0.1, true)]);
        assert_eq!(Schedule::default_for(true, true, 229).to_string(), "0.001x44,0.0001x44");
        for wrong in ["", "0.1", "0x5", "-1x5", "nanx5", "infx5", "0.1x0", "0.1x1.5", "0.1x5,"] {
            assert!(wrong.parse::<Schedule>().is_err(), "{wrong}");
        }
    }

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn what_parses_is_written_back(text in "([0-9.e-]{1,4}[x×,][0-9]{0,3},?){1,2}") {
            match text.parse::<Schedule>() {
                Ok(schedule) => prop_assert_eq!(schedule.to_string().parse::<Schedule>().unwrap(), schedule),
                Err(error) => prop_assert_eq!(error.kind(), crate::error::ErrorKind::Usage),
            }
        }
    }
}
