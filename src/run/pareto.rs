//! The shape k of the weights' upper tail (Vehtari, Simpson, Gelman, Yao and Gabry 2024), by Zhang and
//! Stephens's (2009) fit of a generalised Pareto distribution. Past k = ½ the weights have no variance.

use crate::backend::Real;

/// The fit is drawn toward k = ½ as if by this many more points.
const PRIOR_POINTS: f64 = 10.0;

/// Two estimates of k.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct TailShape {
    pub(crate) k: f64,
    /// Hill's (1975) has half the error where the tail is a power law, and is too high for a lighter one.
    pub(crate) hill: f64,
}

impl TailShape {
    /// Calibrated on proposals that are too narrow, where a half of the right sd does no harm and a third does,
    /// and on log-normal weights, which are safe up to an sd of 2.
    pub(crate) fn is_heavy(self) -> bool {
        let is_power_law = self.k > 0.5 && self.k > self.hill - 0.2;
        self.hill > 0.68 && (is_power_law || self.k > 0.7)
    }
}

/// `None` if the tail has too few distinct values to fit.
pub(crate) fn tail_shape<T: Real>(weights: &[T]) -> Option<TailShape> {
    let count = (weights.len() / 5).min(3 * weights.len().isqrt());
    let mut values: Vec<f32> = weights.iter().map(|weight| weight.get() as f32).collect();
    let (tail, &mut threshold, _) =
        values.select_nth_unstable_by_key(count, |value| std::cmp::Reverse(value.to_bits()));
    let mut excesses: Vec<f64> = tail.iter().map(|&value| f64::from(value) - f64::from(threshold)).collect();
    let largest = excesses.iter().copied().fold(0.0, f64::max);
    let quartile = *excesses.select_nth_unstable_by(count / 4, f64::total_cmp).1;
    if quartile <= 0.0 {
        return None;
    }
    // Given θ = −k/σ, the best k is the mean of log(1 − θx). θ is averaged over a grid, by its likelihood.
    let points = 30 + count.isqrt();
    let grid: Vec<[f64; 2]> = (1..=points)
        .map(|j| {
            let theta = 1.0 / largest + (1.0 - (points as f64 / (j as f64 - 0.5)).sqrt()) / (3.0 * quartile);
            let k = mean_log(&excesses, theta);
            [theta, count as f64 * ((-theta / k).ln() - k - 1.0)]
        })
        .filter(|[_, log_likelihood]| log_likelihood.is_finite())
        .collect();
    let peak = grid.iter().fold(f64::MIN, |peak, point| peak.max(point[1]));
    let (mut sum, mut total) = (0.0, 0.0);
    for [theta, log_likelihood] in grid {
        let weight = (log_likelihood - peak).exp();
        sum += weight * theta;
        total += weight;
    }
    let k = mean_log(&excesses, sum / total);
    let k = (count as f64 * k + 0.5 * PRIOR_POINTS) / (count as f64 + PRIOR_POINTS);
    let hill = mean_log(&excesses, -1.0 / f64::from(threshold.max(f32::MIN_POSITIVE)));
    k.is_finite().then_some(TailShape { k, hill })
}

/// The mean of log(1 − θx), with a logarithm only when the running product nears the ends of f64.
fn mean_log(excesses: &[f64], theta: f64) -> f64 {
    let (mut sum, mut product) = (0.0, 1.0f64);
    for x in excesses {
        product *= 1.0 - theta * x;
        if !(1e-200..1e200).contains(&product) {
            sum += std::mem::replace(&mut product, 1.0).ln();
        }
    }
    (sum + product.ln()) / excesses.len() as f64
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{HostRng, Purpose};
    use crate::run::resample::uniform;

    #[test]
    fn the_fit_finds_the_shape_of_a_pareto_tail() {
        let (n, runs) = (1 << 16, 16);
        for k in [-0.3, 0.2, 0.7, 1.5] {
            let mut rng = HostRng::new(1, Purpose::Simulate, 0);
            let mut fit = || {
                let weights: Vec<f64> =
                    (0..n).map(|_| ((1.0 - uniform(&mut rng)).powf(-k) - 1.0) / k).collect();
                tail_shape(&weights).unwrap().k
            };
            let mean = (0..runs).map(|_| fit()).sum::<f64>() / f64::from(runs);
            // The estimate has an sd of (1 + k) / √768, and the prior's pull is known.
            let expected = (768.0 * k + 5.0) / 778.0;
            assert!(
                (mean - expected).abs() < 4.0 * (1.0 + k) / (768.0 * f64::from(runs)).sqrt(),
                "{mean} for {k}"
            );
        }
        assert_eq!(tail_shape(&[1.0f32; 500]), None);
    }
}
