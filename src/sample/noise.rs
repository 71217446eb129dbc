//! How far two estimates of the likelihood at one point differ.

use serde::{Deserialize, Serialize};

use super::walker::{UNDEFINED, Walker, is_possible};

/// The most that one walker adds to the variance, so that N grows by steps; and what one adds that has no estimate.
const LARGEST_VARIANCE: f64 = 8.0;
const VARIANCE_OF_A_FAILURE: f64 = 2.0;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Noise {
    /// Of log p̂, times the heat.
    pub(super) variance: f64,
    /// The share of the estimates at which the model was undefined, though it had been defined at the same values.
    pub(super) fickleness: f64,
}

impl Noise {
    /// `found` has two estimates at each point in turn.
    pub(super) fn of_pairs(found: &[Walker], heat: f64) -> Self {
        let variance = |pair: &[Walker]| match [pair[0].log_likelihood, pair[1].log_likelihood] {
            [a, b] if is_possible(a) && is_possible(b) => {
                (0.5 * (heat * (a - b)).powi(2)).min(LARGEST_VARIANCE)
            }
            // More particles would only meet the fault sooner.
            [a, b] if a == UNDEFINED || b == UNDEFINED => 0.0,
            _ => VARIANCE_OF_A_FAILURE * heat,
        };
        let (undefined, count) =
            (found.iter().filter(|walker| walker.log_likelihood == UNDEFINED), found.len() as f64);
        Self {
            variance: 2.0 * found.chunks(2).map(variance).sum::<f64>() / count,
            fickleness: undefined.count() as f64 / count,
        }
    }

    /// Even a perfect proposal is accepted only 2 Φ(−sd / √2) of the time.
    pub(super) fn best_acceptance(self) -> f64 {
        libm::erfc(0.5 * self.variance.sqrt())
    }
}
