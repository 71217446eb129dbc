//! Raising the heat of a population. A point's gain is the log of the posterior over the first guess.

use super::walker::{Walker, is_possible};
use crate::vector::dot;

/// The share of the walkers that the weights of one rise of the heat leave effective, and of the last rise.
const KEPT: f64 = 0.5;
const KEPT_AT_LAST: f64 = 0.3;

/// The normalised weights of points with these gains, when the heat rises.
pub(super) fn tempered_weights(gains: &[f64], rise: f64) -> Vec<f64> {
    let peak = gains.iter().copied().fold(f64::MIN, f64::max);
    let weight = |&gain: &f64| if is_possible(gain) { (rise * (gain - peak)).exp() } else { 0.0 };
    let total = gains.iter().map(weight).sum::<f64>().max(1.0);
    gains.iter().map(|gain| weight(gain) / total).collect()
}

/// Of normalised weights.
pub(super) fn effective_size(weights: &[f64]) -> f64 {
    if weights.iter().any(|&weight| weight > 0.0) { dot(weights, weights).recip() } else { 0.0 }
}

/// As much of what is `left` as leaves enough of the points effective, by bisection of its logarithm.
pub(super) fn bearable_rise(gains: &[f64], left: f64) -> f64 {
    let possible = gains.iter().filter(|&&gain| is_possible(gain)).count() as f64;
    let kept = |rise: f64| effective_size(&tempered_weights(gains, rise)) / possible;
    if kept(left) >= KEPT_AT_LAST {
        return left;
    }
    let (mut low, mut high) = (f64::MIN_POSITIVE.ln(), left.ln());
    for _ in 0..24 {
        let middle = 0.5 * (low + high);
        *(if kept(middle.exp()) >= KEPT { &mut low } else { &mut high }) = middle;
    }
    low.exp()
}

/// Systematically, so that relatives stay side by side.
pub(super) fn resampled(walkers: &[Walker], weights: &[f64]) -> Vec<Walker> {
    let (mut survivors, mut owed) = (Vec::with_capacity(walkers.len()), 0.5);
    for (walker, weight) in walkers.iter().zip(weights) {
        owed += weight * walkers.len() as f64;
        survivors.resize((owed as usize).min(walkers.len()), walker.clone());
    }
    survivors
}
