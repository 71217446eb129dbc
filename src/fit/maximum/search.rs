//! How far to go along a direction.

use super::climb::{Climb, LONGEST_STEP};
use super::surface::{Point, Surface};
use crate::error::Result;
use crate::vector::dot;

const MOST_TRIALS: usize = 40;
/// Under noise a short enough step always passes, so a search gives up sooner.
const MOST_NOISY_REFUSALS: usize = 5;
/// A step is lengthened while this share of its slope is left. Newton's step on e^θ leaves 0.37.
const STILL_STEEP: f64 = 0.3;

impl Climb {
    /// A point along `direction` that is higher, by its value or, where values blur, by the slopes at both ends.
    pub(super) fn search(&mut self, surface: &mut dyn Surface, direction: &[f64]) -> Result<Option<Point>> {
        let slope = dot(&self.here.gradient, direction);
        if !(slope > 0.0 && slope.is_finite()) {
            return Ok(None);
        }
        let (blur, longest) = (self.blur(), self.extent(surface, direction, LONGEST_STEP, 1.0));
        let steep = match slope > 1.0 {
            true => STILL_STEEP * slope,
            false => 0.8 * slope,
        } + 3.0 * self.noise.along(direction);
        let (mut length, mut best) = (longest.min(self.first_length(surface, direction)), None::<Point>);
        let (mut refusals, mut near_refusals, mut undefined) = (0, 0, 0);
        for _ in 0..MOST_TRIALS {
            let Some(trial) = self.here.along(surface, direction, length)? else {
                undefined += 1;
                if best.is_some() {
                    break;
                }
                length *= 0.3;
                continue;
            };
            let (rise, end_slope) = (trial.value - self.here.value, dot(&trial.gradient, direction));
            let trapezoid = 0.5 * length * (slope + end_slope);
            let rises = rise > 1e-4 * length * slope + blur
                || (end_slope > -0.8 * slope
                    && rise > 0.1 * trapezoid - blur
                    && trial.theta != self.here.theta);
            if rises && best.as_ref().is_none_or(|best| trial.value > best.value) {
                (best, self.length) = (Some(trial), length);
                if end_slope <= steep || length >= longest || refusals + undefined > 0 {
                    break;
                }
                length = longest.min(3.0 * length);
                continue;
            }
            refusals += 1;
            near_refusals += usize::from(rise > -1.0 - 10.0 * blur);
            if best.is_some() || (self.is_noisy() && near_refusals == MOST_NOISY_REFUSALS) {
                break;
            }
            // The top of the parabola with this slope and rise.
            let rise = if rise.abs() > blur { rise } else { trapezoid };
            let share = 0.5 * length * slope / (length * slope - rise);
            length *= if share > 0.0 { share.clamp(0.1, 0.5) } else { 0.5 };
        }
        self.blocked = if undefined > 0 { self.blocked + 1 } else { 0 };
        Ok(best)
    }

    /// Far from the maximum a noisy Newton step can land on another hill. So at first it changes a value with no
    /// range by less than its size, or else by its standard error.
    fn first_length(&self, surface: &dyn Surface, direction: &[f64]) -> f64 {
        let plain =
            (0..direction.len()).filter(|&axis| self.is_noisy() && !surface.axes()[axis].is_bounded());
        let limit = |axis: usize| {
            let error = self.information.get(axis).map_or(0.0, |row| row[axis].abs().sqrt().recip());
            (0.7 * self.size(surface, axis)).max(error) / direction[axis].abs()
        };
        plain.map(limit).fold(1.0, f64::min)
    }

    /// A loading that starts at 0 has no gradient, since its sign does not matter. Returns whether the climb moved.
    pub(super) fn leave_saddle(&mut self, surface: &mut dyn Surface) -> Result<bool> {
        for direction in self.frame(surface) {
            if -direction.curvature <= self.least_curvature(surface, &direction) {
                continue;
            }
            let longest = self.extent(surface, &direction.unit, LONGEST_STEP, 1.0);
            let first = (2.0 / (-direction.curvature).sqrt()).min(longest);
            // The side on which the largest part grows comes first: people expect positive loadings.
            let parts =
                direction.unit.iter().zip(&direction.dual).map(|(unit, dual)| unit.signum() * unit * dual);
            let sign = parts.max_by(|a, b| a.abs().total_cmp(&b.abs())).map_or(1.0, f64::signum);
            for share in [1.0, -1.0, 0.25, -0.25, 0.05, -0.05] {
                let trial = self.here.along(surface, &direction.unit, sign * share * first)?;
                if let Some(trial) = trial.filter(|trial| trial.value > self.here.value + self.margin()) {
                    self.here = trial;
                    self.measure(surface, false)?;
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}
