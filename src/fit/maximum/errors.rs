//! Standard errors and intervals from the observed information, and the values that can have none.

use super::axis::Axis;
use super::climb::Climb;
use super::curvature::{Direction, NOISY};
use super::ends::Side;
use super::surface::{Surface, difference};
use crate::error::Result;
use crate::model::Params;
use crate::vector::dot;

/// The standard normal's 97.5% point.
pub(super) const Z_95: f64 = 1.959_963_984_540_054;
/// A direction with less curvature than this, where an axis alone has 1, may be a ridge. The long probes of a noisy
/// likelihood find more curvature along the tangent of a curved one.
pub(super) const WEAK: f64 = 0.05;
const WEAK_IF_NOISY: f64 = 0.3;
/// How far a noisy ridge is followed, in its apparent standard errors, and the fall in nats that shows it is none.
const RIDGE_ERRORS: f64 = 2.0;
const RIDGE_FALL: f64 = 0.1;

/// One learned value of a fit, with what the data say of it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Uncertainty {
    /// Such as `q`, or `A[0][1]` for a value of an array.
    pub name: String,
    /// The parameter that it is part of.
    pub parameter: String,
    /// Its place in [`Param::values`](crate::Param::values).
    pub index: usize,
    /// The fitted value.
    pub value: f64,
    /// From the observed information, in the value's own units; only for [`Standing::Interior`].
    pub standard_error: Option<f64>,
    /// A 95% interval inside the value's range; only for [`Standing::Interior`].
    pub interval: Option<[f64; 2]>,
    /// Why there is no standard error, if there is none.
    pub standing: Standing,
}

/// Where a fitted value stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Standing {
    /// At an ordinary maximum.
    Interior,
    /// The maximum is at the lower end of its range, such as an sd of 0. The value is held just inside.
    LowerBoundary,
    /// The maximum is at the upper end, which for a positive value is infinity.
    UpperBoundary,
    /// Other values fit as well, if other parameters change with it.
    Confounded,
    /// Other values fit as well, with no other change.
    NoEffect,
}

impl Climb {
    /// The principal directions in which the likelihood falls as a parabola, and those in which it does not, each
    /// of these as long as it would be with a standard error of 1.
    pub(super) fn curved_and_flat(
        &self,
        surface: &mut dyn Surface,
    ) -> Result<(Vec<Direction>, Vec<Direction>)> {
        let frame = self.frame(surface);
        let errors = self.probe_errors(&frame);
        let (mut curved, mut flat) = (Vec::new(), Vec::new());
        for mut direction in frame {
            let length = self.probe_length(surface, &direction, errors);
            let curvature = match self.is_parabola(surface, &direction, length)? {
                true => Some(direction.curvature),
                false
                    if self.is_noisy()
                        && direction.curvature.abs() > self.least_curvature(surface, &direction) =>
                {
                    self.curvature_by_fall(surface, &mut direction, length, errors)?
                }
                false => None,
            };
            match curvature {
                Some(curvature) => curved.push(Direction { curvature, ..direction }),
                None => flat.push(Direction { curvature: (errors / length).powi(2), ..direction }),
            }
        }
        Ok((curved, flat))
    }

    /// How many of the weakest directions are ridges that are not worth lowering the noise for.
    pub(super) fn noisy_ridges(&self, surface: &mut dyn Surface) -> Result<usize> {
        let mut frame = self.frame(surface);
        let errors = self.probe_errors(&frame);
        frame.retain(|direction| direction.curvature != 0.0 && direction.curvature.abs() < 2.0 * WEAK);
        frame.sort_by(|a, b| a.curvature.abs().total_cmp(&b.curvature.abs()));
        for (ridges, direction) in frame.iter_mut().enumerate() {
            let length = self.probe_length(surface, direction, errors);
            if !self.is_drowned(direction)
                || self.curvature_by_fall(surface, direction, length, errors)?.is_some()
            {
                return Ok(ridges);
            }
        }
        Ok(frame.len())
    }

    fn is_significant(&self, surface: &dyn Surface, direction: &Direction, length: f64) -> bool {
        let noise = 1.5 * self.noise.along(&direction.unit) / length;
        direction.curvature > noise.max(self.least_curvature(surface, direction))
    }

    /// A curved ridge has some curvature along its tangent, but the more, the longer the probe is.
    fn is_parabola(&self, surface: &mut dyn Surface, direction: &Direction, length: f64) -> Result<bool> {
        let (weak, agreement) = if self.is_noisy() { (WEAK_IF_NOISY, 1.6) } else { (WEAK, 1.2) };
        // Noise leaves a climb far enough from a ridge for its tangent to have a true curvature, though a small one.
        let is_doubtful = self.is_noisy() && direction.curvature < 2.0 * WEAK;
        if direction.curvature >= weak || is_doubtful || !self.is_significant(surface, direction, length) {
            return Ok(direction.curvature >= weak);
        }
        let mut curvatures = vec![direction.curvature];
        for share in [0.7, 1.6] {
            let probe = self.probe(surface, &direction.unit, share * length, true)?;
            curvatures.push(probe.map_or(0.0, |probe| dot(&probe.fall, &direction.unit)));
        }
        Ok(curvatures.iter().all(|a| curvatures.iter().all(|b| *a < agreement * b)))
    }

    /// Long probes also find a maximum that is merely skewed to be no parabola. There the profile falls.
    /// If it does not, `direction` is turned to follow it.
    fn curvature_by_fall(
        &self,
        surface: &mut dyn Surface,
        direction: &mut Direction,
        length: f64,
        errors: f64,
    ) -> Result<Option<f64>> {
        let share = |axis: &usize| direction.unit[*axis] * direction.dual[*axis];
        let axis = (0..self.start.len()).max_by(|a, b| share(a).total_cmp(&share(b))).unwrap_or(0);
        let distance = RIDGE_ERRORS * length / errors;
        let (mut falls, mut ends) = (Vec::new(), Vec::new());
        for sign in [-1.0, 1.0] {
            if let Some(start) = self.here.along(surface, &direction.unit, sign * distance)? {
                let climb = self.pinned(surface, axis, start).run(surface)?;
                falls.push((self.here.value - climb.here.value).abs());
                ends.push(climb.here.theta);
            }
        }
        // A ridge may end to one side. So may a maximum that is near the end of a range.
        let is_near_end = length >= self.extent(surface, &direction.unit, NOISY.longest_log, 1.0);
        let fall = if is_near_end {
            falls.iter().sum()
        } else {
            falls.iter().copied().reduce(f64::min).unwrap_or(0.0)
        };
        if fall < RIDGE_FALL + self.blur() {
            if let Some((end, _)) = ends.iter().zip(&falls).min_by(|a, b| a.1.total_cmp(b.1)) {
                direction.unit =
                    difference(end, &self.here.theta).iter().map(|part| part / distance).collect();
            }
            return Ok(None);
        }
        let mean = falls.iter().sum::<f64>() / falls.len() as f64;
        let is_measured = self.is_significant(surface, direction, length);
        Ok(Some(if is_measured { direction.curvature } else { 2.0 * mean / distance.powi(2) }))
    }

    /// For each axis. Values that are held count as known, and ridges as fixed anywhere along their length, which
    /// changes no error of a value that has no part in them.
    pub(super) fn uncertainties(
        &self,
        surface: &mut dyn Surface,
        params: &Params,
    ) -> Result<Vec<Uncertainty>> {
        let (curved, flat) = self.curved_and_flat(surface)?;
        let spread = |directions: &[Direction], i: usize| {
            directions
                .iter()
                .map(|direction| direction.unit[i].powi(2) / direction.curvature)
                .sum::<f64>()
                .sqrt()
        };
        let weight = |directions: &[Direction], i: usize| {
            directions.iter().map(|direction| direction.dual[i].powi(2)).sum::<f64>()
        };
        // Errors of measurement give every axis a small part in a ridge.
        let least_share = if self.is_noisy() { 1e-3 } else { 1e-7 };
        let on_ridges = |i: usize| weight(&flat, i) / (weight(&flat, i) + weight(&curved, i));
        let mut are_partners = vec![false; self.start.len()];
        for axis in (0..self.start.len()).filter(|&axis| on_ridges(axis) > 0.9) {
            self.partners(surface, axis)?.into_iter().for_each(|partner| are_partners[partner] = true);
        }
        let uncertainty = |(i, axis): (usize, &Axis)| {
            let (error, on_ridges) = (spread(&curved, i), on_ridges(i));
            let is_on_ridge = on_ridges > 0.4 || (on_ridges > least_share && spread(&flat, i) > error);
            let standing = match self.holds[i].end {
                Some(Side::Lower) => Standing::LowerBoundary,
                Some(Side::Upper) => Standing::UpperBoundary,
                None if are_partners[i] => Standing::Confounded,
                None if on_ridges > 0.99 => Standing::NoEffect,
                None if is_on_ridge => Standing::Confounded,
                None => Standing::Interior,
            };
            let (param, theta) = (&params.entries[axis.entry], self.here.theta[i]);
            let (value, is_interior) = (param.values[axis.at], standing == Standing::Interior);
            Uncertainty {
                name: axis.label(params),
                parameter: param.name.clone(),
                index: axis.at,
                value,
                standard_error: is_interior.then(|| error * axis.stretch(value)),
                interval: is_interior.then(|| interval(*axis, theta, error)),
                standing,
            }
        };
        Ok(surface.axes().iter().enumerate().map(uncertainty).collect())
    }
}

/// Symmetric in θ, so inside the range. Near an end the error of a logarithm grows without limit though that of
/// the value does not, so no side is more than twice as long as it would be in the value's own units.
fn interval(axis: Axis, theta: f64, error: f64) -> [f64; 2] {
    let value = axis.value(theta);
    let longest = 2.0 * Z_95 * error * axis.stretch(value);
    [
        axis.value(theta - Z_95 * error).max(value - longest),
        axis.value(theta + Z_95 * error).min(value + longest),
    ]
}
