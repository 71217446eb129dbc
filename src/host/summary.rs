//! The moments and quantiles of one coordinate of a cloud.

use crate::backend::Real;

/// The 95% point of the standard normal.
pub(crate) const Z_95: f64 = 1.644_853_626_951_472_2;

/// The distribution of one coordinate.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Summary {
    /// The mean.
    pub mean: f64,
    /// The standard deviation. It is infinite while the coordinate depends on a diffuse start, and the mean
    /// then says nothing.
    pub sd: f64,
    /// The 5% quantile.
    pub q05: f64,
    /// The median.
    pub q50: f64,
    /// The 95% quantile.
    pub q95: f64,
}

/// The least value at which the weights up to it reach `mass`, by selection rather than sorting.
fn quantile(mut points: &mut [(f64, f64)], mut mass: f64) -> f64 {
    while points.len() > 1 {
        let middle = points.len() / 2;
        points.select_nth_unstable_by(middle, |a, b| a.0.total_cmp(&b.0));
        let (lower, upper) = points.split_at_mut(middle);
        let below: f64 = lower.iter().map(|point| point.1).sum();
        (points, mass) = if below >= mass { (lower, mass) } else { (upper, mass - below) };
    }
    points[0].0
}

impl Summary {
    /// Of a value that still depends on a diffuse start, or that cannot be drawn.
    pub(crate) const UNKNOWN: Self =
        Self { mean: 0.0, sd: f64::INFINITY, q05: f64::NEG_INFINITY, q50: 0.0, q95: f64::INFINITY };

    pub(crate) fn normal(mean: f64, sd: f64) -> Self {
        Self { mean, sd, q05: mean - Z_95 * sd, q50: mean, q95: mean + Z_95 * sd }
    }

    /// For each of the `d` coordinates of `rows`. The weights need not be normalised.
    pub(crate) fn of_cloud<T: Real>(rows: &[T], d: usize, weight: impl Fn(usize) -> f64) -> Vec<Self> {
        let mut points = Vec::with_capacity(rows.len() / d);
        let of_coordinate = |k: usize| {
            points.clear();
            // A particle of no weight may have overflowed.
            points.extend(
                rows[k..]
                    .iter()
                    .step_by(d)
                    .enumerate()
                    .map(|(i, x)| (x.get(), weight(i)))
                    .filter(|point| point.1 > 0.0),
            );
            let total: f64 = points.iter().map(|point| point.1).sum();
            let mean = points.iter().map(|(x, weight)| x * weight).sum::<f64>() / total;
            let sd =
                (points.iter().map(|(x, weight)| (x - mean).powi(2) * weight).sum::<f64>() / total).sqrt();
            let [q05, q50, q95] = [0.05, 0.5, 0.95]
                .map(|share| if points.is_empty() { f64::NAN } else { quantile(&mut points, share * total) });
            Self { mean, sd, q05, q50, q95 }
        };
        (0..d).map(of_coordinate).collect()
    }

    /// Takes in another replicate's summary, as the `count`-th. Quantiles are averaged.
    pub(crate) fn pool(&mut self, other: &Self, count: usize) {
        if self.sd.is_infinite() {
            return;
        }
        let (share, gap) = (1.0 / count as f64, other.mean - self.mean);
        self.sd = ((1.0 - share) * (self.sd.powi(2) + share * gap * gap) + share * other.sd.powi(2)).sqrt();
        for (own, other) in [
            (&mut self.mean, other.mean),
            (&mut self.q05, other.q05),
            (&mut self.q50, other.q50),
            (&mut self.q95, other.q95),
        ] {
            *own += share * (other - *own);
        }
    }
}
