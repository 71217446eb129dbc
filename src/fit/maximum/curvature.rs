//! The observed information, from differences of the gradient along its own principal directions.
//!
//! A probe is a set share of a standard error long, whatever the units and however the parameters are
//! correlated. Its length comes from the last measurement, so a poor first guess takes a few rounds.

use nalgebra::{DMatrix, SymmetricEigen};

use super::climb::{Climb, LONGEST_STEP};
use super::errors::WEAK;
use super::metric::{Base, Metric};
use super::surface::{Surface, difference};
use crate::error::Result;
use crate::vector::{add_multiple, dot};

/// The largest standard error that means anything: of a logarithm, or as a multiple of a value's size.
const REACH: f64 = 1e3;
/// The scale of a logarithm that hardly matters.
const WIDEST_LOG: f64 = 3.0;
/// A probe changes the slope by this many sds of its noise.
const OVER_NOISE: f64 = 4.0;
const MOST_ROUNDS: usize = 4;
const MOST_SHORTENINGS: usize = 24;

/// How the information is measured.
pub(super) struct Gauge {
    /// A probe's length in standard errors, and the most that it may move a logarithm.
    length: f64,
    pub(super) longest_log: f64,
    /// Far from the maximum a probe is at least this share of the way there.
    share: f64,
    /// By how much a probe may prove too long, and too short.
    excess: f64,
    shortfall: f64,
}

const EXACT: Gauge = Gauge { length: 0.01, longest_log: 0.02, share: 1e-4, excess: 10.0, shortfall: 30.0 };
/// Resampling makes an estimate jump, so common random numbers do not make short probes precise.
pub(super) const NOISY: Gauge =
    Gauge { length: 0.75, longest_log: 0.5, share: 0.1, excess: 2.0, shortfall: 2.0 };

/// An eigenvector of the information, once that is scaled to a unit diagonal.
pub(super) struct Direction {
    pub(super) unit: Vec<f64>,
    /// Its product with a step is how many units of this direction the step has.
    pub(super) dual: Vec<f64>,
    pub(super) curvature: f64,
}

pub(super) struct Probe {
    pub(super) length: f64,
    /// Of the gradient, for each unit of the direction.
    pub(super) fall: Vec<f64>,
    /// Whether the values disagree with a parabola through the slopes, as out in heavy tails.
    is_astray: bool,
}

impl Climb {
    fn gauge(&self) -> &'static Gauge {
        if self.is_noisy() { &NOISY } else { &EXACT }
    }

    /// For each axis, `log` if it is bounded, or else `share` of the largest standard error that means anything.
    fn limits(&self, surface: &dyn Surface, log: f64, share: f64) -> Vec<f64> {
        let least = surface.magnitude().max(1.0);
        let limit = |i: usize| match surface.axes()[i].is_bounded() {
            true => log,
            false => share * REACH * self.here.theta[i].abs().max(self.start[i].abs()).max(least),
        };
        (0..self.start.len()).map(limit).collect()
    }

    /// How many units of `direction` stay within those limits.
    pub(super) fn extent(&self, surface: &dyn Surface, direction: &[f64], log: f64, share: f64) -> f64 {
        let limits = self.limits(surface, log, share);
        limits.iter().zip(direction).map(|(limit, step)| limit / step.abs()).fold(f64::MAX, f64::min)
    }

    /// The curvature under which the standard error along `direction` means nothing.
    pub(super) fn least_curvature(&self, surface: &dyn Surface, direction: &Direction) -> f64 {
        self.extent(surface, &direction.unit, REACH, 1.0).powi(-2)
    }

    /// What is assumed of an axis before it is measured.
    pub(super) fn guess_information(&mut self, surface: &dyn Surface, axis: usize) {
        let size = self.size(surface, axis);
        for other in 0..self.information.len() {
            (self.information[axis][other], self.information[other][axis]) = (0.0, 0.0);
        }
        if let Some(row) = self.information.get_mut(axis) {
            row[axis] = (0.3 * size).powi(-2);
        }
    }

    pub(super) fn size(&self, surface: &dyn Surface, axis: usize) -> f64 {
        let size = self.here.theta[axis].abs().max(self.start[axis].abs());
        if surface.axes()[axis].is_bounded() || size == 0.0 { 1.0 } else { size.clamp(1e-100, 1e100) }
    }

    /// The principal directions of the axes that are free.
    pub(super) fn frame(&self, surface: &dyn Surface) -> Vec<Direction> {
        let free: Vec<usize> = (0..self.information.len()).filter(|&i| self.is_free(i)).collect();
        if free.is_empty() {
            return Vec::new();
        }
        let widest = self.limits(surface, WIDEST_LOG, 1.0);
        let scales: Vec<f64> =
            free.iter().map(|&i| self.information[i][i].abs().sqrt().recip().min(widest[i])).collect();
        let scaled = DMatrix::from_fn(free.len(), free.len(), |a, b| {
            (self.information[free[a]][free[b]] * scales[a] * scales[b]).clamp(-1e12, 1e12)
        });
        let SymmetricEigen { eigenvectors, eigenvalues } = SymmetricEigen::new(scaled);
        let direction = |j: usize| {
            let (mut unit, mut dual) = (vec![0.0; widest.len()], vec![0.0; widest.len()]);
            for (a, &i) in free.iter().enumerate() {
                (unit[i], dual[i]) = (eigenvectors[(a, j)] * scales[a], eigenvectors[(a, j)] / scales[a]);
            }
            Direction { unit, dual, curvature: eigenvalues[j] }
        };
        (0..free.len()).map(direction).collect()
    }

    /// A probe's length in standard errors.
    pub(super) fn probe_errors(&self, frame: &[Direction]) -> f64 {
        let gauge = self.gauge();
        let mut errors = gauge.length;
        for Direction { unit, dual, .. } in frame {
            let rounding: f64 = dual.iter().zip(&self.here.theta).map(|(a, b)| (a * b).abs()).sum();
            errors = errors.max((1e3 * f64::EPSILON * rounding).min(NOISY.length));
            if !self.is_noisy() {
                errors = errors.max(gauge.share * dot(unit, &self.here.gradient).abs());
            }
        }
        errors
    }

    /// A probe that is too short finds noise, takes it for curvature, and is shorter still the next time.
    fn errors_along(&self, direction: &Direction, errors: f64) -> f64 {
        let slope = self.gauge().share * dot(&direction.unit, &self.here.gradient).abs();
        let least = (OVER_NOISE * self.noise.along(&direction.unit)).max(slope);
        if self.is_noisy() { errors.max(least / direction.curvature.abs().sqrt().max(1e-3)) } else { errors }
    }

    pub(super) fn probe_length(&self, surface: &dyn Surface, direction: &Direction, errors: f64) -> f64 {
        let longest = self.extent(surface, &direction.unit, self.gauge().longest_log, 0.01);
        (errors / direction.curvature.abs().sqrt()).min(longest)
    }

    /// The fall of the gradient along `unit`, to one side or both; `None` if the model is undefined there.
    pub(super) fn probe(
        &self,
        surface: &mut dyn Surface,
        unit: &[f64],
        length: f64,
        is_central: bool,
    ) -> Result<Option<Probe>> {
        let ahead = self.here.along(surface, unit, length)?;
        let behind =
            if is_central || ahead.is_none() { self.here.along(surface, unit, -length)? } else { None };
        let is_astray = ahead.iter().chain(&behind).any(|end| {
            let step = difference(&end.theta, &self.here.theta);
            let parts = [0.5 * dot(&step, &self.here.gradient), 0.5 * dot(&step, &end.gradient)];
            let rise = end.value - self.here.value;
            let noise = (2.0 * self.blur() + 4.0 * self.noise.along(&step)).min(1e3 * self.blur());
            let size = (parts[0].abs() + parts[1].abs()).min(rise.abs());
            (rise - parts[0] - parts[1]).abs() > 1.0 + noise + 0.3 * size
        });
        let (ahead, behind, span) = match (&ahead, &behind) {
            (Some(ahead), Some(behind)) => (ahead, behind, 2.0 * length),
            (Some(ahead), None) if !is_central => (ahead, &self.here, length),
            (None, Some(behind)) if !is_central => (&self.here, behind, length),
            _ => return Ok(None),
        };
        let fall: Vec<f64> =
            difference(&behind.gradient, &ahead.gradient).iter().map(|fall| fall / span).collect();
        Ok(fall.iter().all(|fall| fall.abs() < 1e200).then_some(Probe { length, fall, is_astray }))
    }

    /// A probe that is shortened until it stays where the model is defined, and about `errors` long.
    fn fitting_probe(
        &self,
        surface: &mut dyn Surface,
        direction: &Direction,
        errors: f64,
        is_central: bool,
    ) -> Result<Probe> {
        let errors = self.errors_along(direction, errors);
        let mut length = self.probe_length(surface, direction, errors);
        let mut last = None;
        for _ in 0..MOST_SHORTENINGS {
            let Some(probe) = self.probe(surface, &direction.unit, length, is_central)? else {
                length /= 4.0;
                continue;
            };
            let excess = length * dot(&probe.fall, &direction.unit).abs().sqrt() / errors;
            if excess <= self.gauge().excess && !probe.is_astray {
                return Ok(probe);
            }
            // A wall that is steeper than a parabola overstates the excess.
            let most = self.gauge().excess.powi(3);
            length /= if probe.is_astray { 8.0_f64.max(excess.min(most)) } else { excess.min(most) };
            last = Some(probe);
        }
        let as_believed = || direction.dual.iter().map(|dual| dual * direction.curvature).collect();
        Ok(last.unwrap_or_else(|| Probe { length, fall: as_believed(), is_astray: false }))
    }

    /// Measures the information here, and starts the metric afresh from it.
    pub(super) fn measure(&mut self, surface: &mut dyn Surface, is_precise: bool) -> Result<()> {
        let mut frame = self.frame(surface);
        let shortfall = self.gauge().shortfall.powi(if is_precise { 1 } else { 2 });
        for _ in 0..MOST_ROUNDS {
            let errors = self.probe_errors(&frame);
            let probes =
                frame.iter().map(|direction| self.fitting_probe(surface, direction, errors, is_precise));
            let probes = probes.collect::<Result<Vec<_>>>()?;
            self.take_in(&frame, &probes);
            let probed = std::mem::replace(&mut frame, self.frame(surface));
            let errors = self.probe_errors(&frame);
            let is_covered = |direction: &Direction| {
                let parts = probed
                    .iter()
                    .zip(&probes)
                    .map(|(old, probe)| dot(&old.dual, &direction.unit) / probe.length);
                let in_probes = parts.map(|part| part * part).sum::<f64>().sqrt();
                let raised = self.errors_along(direction, errors);
                let shortfall = if raised > errors { self.gauge().shortfall } else { shortfall };
                in_probes * self.probe_length(surface, direction, raised) <= shortfall
            };
            if frame.iter().all(is_covered) {
                break;
            }
        }
        self.metric = Metric::new(self.base(surface, &frame));
        (self.measured_at, self.is_precise, self.age) = (self.here.theta.clone(), is_precise, 0);
        Ok(())
    }

    /// Each mixed derivative is measured twice. The longer probe has the smaller share of rounding and noise.
    fn take_in(&mut self, frame: &[Direction], probes: &[Probe]) {
        self.information.iter_mut().for_each(|row| row.fill(0.0));
        for (left, of_left) in frame.iter().zip(probes) {
            let mut sum = vec![0.0; left.dual.len()];
            for (right, of_right) in frame.iter().zip(probes) {
                let weight = 1.0 / (1.0 + (of_right.length / of_left.length).powi(2));
                let mixed = weight * dot(&of_left.fall, &right.unit)
                    + (1.0 - weight) * dot(&of_right.fall, &left.unit);
                add_multiple(&mut sum, mixed, &right.dual);
            }
            for (row, &share) in self.information.iter_mut().zip(&left.dual) {
                add_multiple(row, share, &sum);
            }
        }
        // An axis that nothing depends on must not take on the noise of those that it was probed with.
        let is_inert: Vec<bool> =
            (0..self.information.len()).map(|i| probes.iter().all(|probe| probe.fall[i] == 0.0)).collect();
        for (row, &is_row_inert) in self.information.iter_mut().zip(&is_inert) {
            for (value, &is_column_inert) in row.iter_mut().zip(&is_inert) {
                if is_row_inert || is_column_inert || !value.is_finite() {
                    *value = 0.0;
                }
            }
        }
    }

    /// Curvature of the wrong sign counts by its size, and too little of it as what gives the longest step.
    pub(super) fn base(&self, surface: &dyn Surface, frame: &[Direction]) -> Base {
        if self.information.is_empty() {
            return Base::Sizes(self.sizes(surface));
        }
        // Along a ridge there is only noise to follow, so it gets the steps of an ordinary direction.
        let mut sizes: Vec<f64> = frame.iter().map(|direction| direction.curvature.abs()).collect();
        sizes.retain(|&size| size > 0.0);
        sizes.sort_by(f64::total_cmp);
        let on_ridge = sizes.iter().take(self.ridges).next_back().map_or(-1.0, |size| size.min(2.0 * WEAK));
        let column = |direction: &Direction| {
            if direction.curvature.abs() <= on_ridge {
                return direction.unit.clone();
            }
            let slope = dot(&direction.unit, &self.here.gradient).abs() + self.noise.along(&direction.unit);
            let curvature = (direction.curvature.abs().max(self.least_curvature(surface, direction)))
                .max(slope / self.extent(surface, &direction.unit, LONGEST_STEP, 1.0));
            direction.unit.iter().map(|step| step / curvature.sqrt()).collect()
        };
        Base::Measured(frame.iter().map(column).collect())
    }

    /// The values of one parameter share a size, since some may be 0 by chance.
    fn sizes(&self, surface: &dyn Surface) -> Vec<f64> {
        let axes: Vec<_> = surface.axes().iter().enumerate().collect();
        let mut sizes = Vec::with_capacity(axes.len());
        for group in axes.chunk_by(|(_, a), (_, b)| a.entry == b.entry) {
            let mean = group.iter().map(|&(i, _)| self.size(surface, i)).sum::<f64>() / group.len() as f64;
            sizes.extend(group.iter().map(|&(i, axis)| match axis.is_bounded() {
                _ if !self.is_free(i) => 0.0,
                true => 1.0,
                false => mean,
            }));
        }
        sizes
    }

    /// How many standard errors the climb has moved since the information was measured.
    pub(super) fn drift(&self) -> f64 {
        let step = difference(&self.here.theta, &self.measured_at);
        self.information.iter().zip(&step).map(|(row, part)| part * dot(row, &step)).sum::<f64>().abs().sqrt()
    }
}
