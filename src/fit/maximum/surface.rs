//! What a climb sees of a log-likelihood.

use serde::{Deserialize, Serialize};

use super::axis::Axis;
use crate::error::Result;
use crate::vector::dot;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Point {
    pub(super) theta: Vec<f64>,
    pub(super) value: f64,
    pub(super) gradient: Vec<f64>,
}

pub(super) trait Surface {
    fn axes(&self) -> &[Axis];

    /// The size of the data, which stands in for that of a parameter that starts near 0.
    fn magnitude(&self) -> f64;

    /// `None` where the model is undefined. Every call uses the same random numbers.
    fn at(&mut self, theta: Vec<f64>) -> Result<Option<Point>>;

    /// The error of `at` near `theta`.
    fn noise(&mut self, theta: &[f64]) -> Result<Noise>;

    /// Divides the variance of `at` by about `factor`, if that is affordable, and returns by how much.
    fn sharpen(&mut self, factor: f64) -> Result<Option<f64>>;

    /// Chooses the estimator that suits `theta`, and returns whether `at` has changed.
    fn review(&mut self, theta: &[f64]) -> Result<bool>;
}

/// The error of an estimated value and gradient; none at all by default.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Noise {
    pub(super) value_sd: f64,
    /// Their outer products add up to the gradient's covariance.
    pub(super) deviations: Vec<Vec<f64>>,
}

impl Noise {
    /// Of the mean of `count` draws like these.
    pub(super) fn of_mean(draws: &[Point], count: f64) -> Self {
        let size = draws.len() as f64;
        let scale = ((size - 1.0) * count).sqrt().recip();
        let mean = |part: &dyn Fn(&Point) -> f64| draws.iter().map(part).sum::<f64>() / size;
        let value = mean(&|draw| draw.value);
        let gradient: Vec<f64> =
            (0..draws[0].gradient.len()).map(|i| mean(&|draw| draw.gradient[i])).collect();
        let deviation =
            |draw: &Point| draw.gradient.iter().zip(&gradient).map(|(a, b)| (a - b) * scale).collect();
        Self {
            value_sd: (size * mean(&|draw| (draw.value - value).powi(2))).sqrt() * scale,
            deviations: draws.iter().map(deviation).collect(),
        }
    }

    pub(super) fn divide_variance(&mut self, factor: f64) {
        self.value_sd /= factor.sqrt();
        self.deviations.iter_mut().flatten().for_each(|deviation| *deviation /= factor.sqrt());
    }

    /// The sd of the slope along `direction`.
    pub(super) fn along(&self, direction: &[f64]) -> f64 {
        self.deviations.iter().map(|deviation| dot(deviation, direction).powi(2)).sum::<f64>().sqrt()
    }

    pub(super) fn on_axis(&self, axis: usize) -> f64 {
        self.deviations.iter().map(|deviation| deviation[axis].powi(2)).sum::<f64>().sqrt()
    }
}

pub(super) fn difference(left: &[f64], right: &[f64]) -> Vec<f64> {
    left.iter().zip(right).map(|(a, b)| a - b).collect()
}

impl Point {
    /// The point `length` times `direction` away, or as near to it as the ranges allow.
    pub(super) fn along(
        &self,
        surface: &mut dyn Surface,
        direction: &[f64],
        length: f64,
    ) -> Result<Option<Self>> {
        let moves = self.theta.iter().zip(direction).zip(surface.axes());
        let theta = moves.map(|((theta, step), axis)| axis.confine(theta + length * step)).collect();
        surface.at(theta)
    }

    /// The point that differs in one coordinate.
    pub(super) fn with(
        &self,
        surface: &mut dyn Surface,
        axis: usize,
        coordinate: f64,
    ) -> Result<Option<Self>> {
        let mut theta = self.theta.clone();
        theta[axis] = surface.axes()[axis].confine(coordinate);
        surface.at(theta)
    }
}
