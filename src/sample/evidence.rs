//! The evidence, from the importance weights of the independent proposals, accepted or not.

use super::chains::{Rows, rows_of};
use super::walker::is_possible;
use crate::run::estimate::mean_and_variance;
use crate::run::pareto::{TailShape, tail_shape};

/// The effective number of weights from which their error can be believed, and from which it can whatever their tail.
const FEWEST: f64 = 50.0;
const PLENTY: f64 = 1000.0;
/// The most of the posterior that may have higher weights than any proposal had.
const MOST_UNSEEN: f64 = 0.1;

pub(super) struct Evidence {
    pub(super) log: f64,
    pub(super) error: f64,
    /// The effective number of the weights.
    pub(super) size: f64,
    pub(super) is_sound: bool,
}

impl Evidence {
    pub(super) fn of(rows: &[Rows], count: usize) -> Option<Self> {
        let peak =
            rows_of(rows, count).map(|row| row.offered).reduce(f64::max).filter(|&peak| is_possible(peak))?;
        let weights: Vec<f64> = rows_of(rows, count).map(|row| (row.offered - peak).exp()).collect();
        let (total, (mean, variance)) = (weights.len() as f64, mean_and_variance(&weights));
        let relative = variance.unwrap_or_default() / (mean * mean);
        // Steps take the chains to where the proposal is too thin to have sent a point. The mean lacks that share.
        let unseen = rows_of(rows, count).filter(|row| row.log_weight > peak).count() as f64 / (total + 1.0);
        let size = total / (1.0 + relative);
        let is_heavy = || size < PLENTY && tail_shape(&weights).is_some_and(TailShape::is_heavy);
        Some(Self {
            log: peak + mean.ln(),
            error: (relative / total).sqrt().hypot((-unseen).ln_1p()),
            size,
            is_sound: size >= FEWEST && unseen <= MOST_UNSEEN && !is_heavy(),
        })
    }
}
