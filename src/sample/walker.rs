//! One move of particle marginal Metropolis–Hastings.

use serde::{Deserialize, Serialize};

use super::mixture::Mixture;
use crate::random::{HostRng, Purpose};
use crate::run::resample::uniform;

/// Stand in for log p̂ where p̂ is 0, and where the model is undefined. A checkpoint holds only finite numbers.
pub(super) const IMPOSSIBLE: f64 = -1e300;
pub(super) const UNDEFINED: f64 = -2e300;

pub(super) fn is_possible(log: f64) -> bool {
    log > 0.1 * IMPOSSIBLE
}

/// A point, with the one estimate of its likelihood that it keeps for as long as a chain stays there.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Walker {
    pub(super) theta: Vec<f64>,
    pub(super) log_prior: f64,
    pub(super) log_likelihood: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Move {
    pub(super) theta: Vec<f64>,
    /// Keys its random numbers, and is the replicate of the filter's run.
    pub(super) number: u64,
    /// The log of the uniform number that decides it.
    threshold: f64,
}

/// The number of a chain's move. The warm-up has no chain.
pub(super) fn move_number(chain: Option<usize>, moves: u64) -> u64 {
    (chain.map_or(0, |chain| chain as u64 + 1) << 40) + moves
}

impl Walker {
    pub(super) fn log_posterior(&self) -> f64 {
        self.log_prior + self.log_likelihood
    }

    /// The importance weight.
    pub(super) fn log_weight(&self, under: &Mixture) -> f64 {
        if is_possible(self.log_likelihood) {
            self.log_posterior() - under.log_density(&self.theta)
        } else {
            IMPOSSIBLE
        }
    }
}

impl Move {
    /// A step from a point, of about the given length; or else an independent draw.
    pub(super) fn new(proposal: &Mixture, from: Option<(&[f64], f64)>, seed: u64, number: u64) -> Self {
        let rng = &mut HostRng::new(seed, Purpose::Sample, number);
        let threshold = (1.0 - uniform(rng)).ln();
        let theta = match from {
            // No one length suits both the bulk and a narrow tail.
            Some((theta, length)) => {
                proposal.step(theta, (length * (1.5 - 2.5 * uniform(rng)).exp2()).min(1.0), rng)
            }
            None => proposal.draw(rng),
        };
        Self { theta, number, threshold }
    }

    /// Only for another estimate at `theta`.
    pub(super) fn staying(theta: &[f64], number: u64) -> Self {
        Self { theta: theta.to_vec(), number, threshold: 0.0 }
    }

    /// Both kinds of move are reversible with respect to the proposal, so the ratio is that of the weights under it.
    pub(super) fn is_accepted(&self, log_weight: f64, present: f64) -> bool {
        is_possible(log_weight) && self.threshold < log_weight - present
    }
}
