//! The profile likelihood of one value: at each point of it, the maximum over all the others.

use super::climb::{Climb, LONGEST_STEP, Verdict};
use super::errors::Z_95;
use super::surface::{Point, Surface, difference};
use crate::error::Result;
use crate::vector::add_multiple;
use crate::warning::Warning;

/// Between points, in z = √(2 × the fall from the maximum), which is linear where the profile is a parabola.
const SPACING: f64 = 0.5;
const MOST_POINTS: usize = 60;
const MOST_REFINEMENTS: usize = 6;
/// A profile that is still level this far away in a logarithm, or in multiples of a value's size, has no limit.
const FARTHEST_LOG: f64 = 8.0 * LONGEST_STEP;
const FARTHEST_MULTIPLE: f64 = 1e4;

/// The likelihood along one learned value, with all the others at their best.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Profile {
    /// Such as `q` or `A[0][1]`.
    pub name: String,
    /// The values that were tried, in rising order, the fitted one among them.
    pub values: Vec<f64>,
    /// The highest log-likelihood at each.
    pub log_likelihoods: Vec<f64>,
    /// The 95% interval: where the profile is 1.92 nats under the maximum, or else the end of the value's range,
    /// which may be infinite.
    pub interval: [f64; 2],
    /// What the user should know about it.
    pub diagnostics: Vec<Warning>,
}

/// A profile in θ, to both sides of the summit.
pub(super) struct Trace {
    /// The coordinate, and the value less the summit's.
    pub(super) points: Vec<(f64, f64)>,
    /// `None` where the profile does not fall far enough.
    pub(super) limits: [Option<f64>; 2],
    /// Points at which the other axes found no maximum.
    pub(super) failures: usize,
}

struct Walk<'a> {
    surface: &'a mut dyn Surface,
    summit: &'a Climb,
    axis: usize,
    trace: Trace,
}

impl Climb {
    pub(super) fn profile(&self, surface: &mut dyn Surface, axis: usize) -> Result<Trace> {
        let trace = Trace { points: vec![(self.here.theta[axis], 0.0)], limits: [None; 2], failures: 0 };
        let mut walk = Walk { surface, summit: self, axis, trace };
        walk.trace.limits = [walk.walk_out(-1.0)?, walk.walk_out(1.0)?];
        walk.trace.points.sort_by(|a, b| a.0.total_cmp(&b.0));
        Ok(walk.trace)
    }
}

impl Walk<'_> {
    fn z(&self, climb: &Climb) -> f64 {
        (2.0 * (self.summit.here.value - climb.here.value)).max(0.0).sqrt()
    }

    fn coordinate(&self, climb: &Climb) -> f64 {
        climb.here.theta[self.axis]
    }

    /// The maximum at `coordinate`, from `near` or from where `trend`, for each unit of this axis, leads.
    fn solve(&mut self, near: &Climb, trend: &[f64], coordinate: f64) -> Result<Option<Climb>> {
        let mut led = near.here.clone();
        add_multiple(&mut led.theta, coordinate - self.coordinate(near), &near.free_part(trend));
        led.theta.iter_mut().zip(self.surface.axes()).for_each(|(theta, axis)| *theta = axis.confine(*theta));
        let mut start: Option<Point> = led.with(self.surface, self.axis, coordinate)?;
        if start.as_ref().is_none_or(|start| start.value < near.here.value - 2.0) {
            let plain = near.here.with(self.surface, self.axis, coordinate)?;
            start = start.into_iter().chain(plain).max_by(|a, b| a.value.total_cmp(&b.value));
        }
        let Some(start) = start else { return Ok(None) };
        near.pinned(self.surface, self.axis, start).run(self.surface).map(Some)
    }

    fn record(&mut self, climb: &Climb) {
        self.trace.failures += usize::from(climb.verdict != Some(Verdict::Converged));
        self.trace.points.push((self.coordinate(climb), climb.here.value - self.summit.here.value));
    }

    /// The first step, and how the other axes go with this one.
    fn outset(&self) -> (f64, Vec<f64>) {
        let (summit, axis) = (self.summit, self.axis);
        let mut unit = vec![0.0; summit.start.len()];
        unit[axis] = 1.0;
        let column = summit.newton_step(&unit);
        let size = summit.here.theta[axis].abs().max(self.surface.magnitude()).max(1.0);
        match (column[axis] > 0.0, self.surface.axes()[axis].is_bounded()) {
            (true, is_bounded) => {
                let step = (SPACING * column[axis].sqrt()).min(if is_bounded { SPACING } else { size });
                (step, column.iter().map(|part| part / column[axis]).collect())
            }
            (false, true) => (LONGEST_STEP, column),
            (false, false) => (10.0 * summit.holds[axis].gap, column),
        }
    }

    /// Walks until the profile has fallen past the limit of the interval, and returns that limit.
    fn walk_out(&mut self, sign: f64) -> Result<Option<f64>> {
        let (own, origin) = (self.surface.axes()[self.axis], self.coordinate(self.summit));
        let end = self.summit.holds[self.axis].end;
        if end.is_some_and(|side| side.sign() == sign) {
            return Ok((!own.is_bounded() && !self.summit.holds[self.axis].is_open).then_some(origin));
        }
        let farthest = match own.is_bounded() {
            true if end.is_some() => f64::INFINITY,
            true => FARTHEST_LOG,
            false => FARTHEST_MULTIPLE * origin.abs().max(self.surface.magnitude()).max(1.0),
        };
        let (mut step, mut trend) = self.outset();
        let (mut near, mut refusals) = (self.summit.clone(), 0);
        for _ in 0..MOST_POINTS {
            let coordinate = own.confine(self.coordinate(&near) + sign * step);
            if coordinate == self.coordinate(&near) || (self.coordinate(&near) - origin).abs() > farthest {
                return Ok(None);
            }
            let Some(next) = self.solve(&near, &trend, coordinate)? else {
                refusals += 1;
                if refusals > 10 {
                    // The model is undefined from here on: at the end of a range, or short of it.
                    let is_level = own.is_bounded() && near.here.gradient[self.axis].abs() < 1e-3;
                    return Ok((!is_level).then(|| self.coordinate(&near)));
                }
                step /= 3.0;
                continue;
            };
            let rise = self.z(&next) - self.z(&near);
            if rise > 2.0 * SPACING + self.summit.blur().sqrt() && refusals < 6 {
                (step, refusals) = (step * (SPACING / rise).max(0.3), refusals + 1);
                continue;
            }
            // The level stretches toward an end would fill the table with one number.
            let last = self.trace.points.last().map_or(0.0, |point| point.1);
            if (next.here.value - self.summit.here.value - last).abs() > 0.005 || self.z(&next) >= Z_95 {
                self.record(&next);
            }
            let span = coordinate - self.coordinate(&near);
            trend = difference(&next.here.theta, &near.here.theta).iter().map(|part| part / span).collect();
            // An axis that has gone to an end or come back has jumped.
            for (i, part) in trend.iter_mut().enumerate() {
                if self.surface.axes()[i].is_bounded() && (*part * span).abs() > LONGEST_STEP {
                    *part = 0.0;
                }
            }
            if self.z(&next) >= Z_95 {
                return self.crossing(near, next, &trend).map(Some);
            }
            step *= (SPACING / rise.max(1e-9)).clamp(0.5, 3.0);
            if own.is_bounded() {
                step = step.min(LONGEST_STEP);
            }
            near = next;
        }
        self.trace.failures += 1;
        Ok(None)
    }

    /// Where z is that of the limit, by false position. Noise would undo a refinement.
    fn crossing(&mut self, mut inside: Climb, mut outside: Climb, trend: &[f64]) -> Result<f64> {
        let mut refinements = if self.summit.is_noisy() { 1 } else { MOST_REFINEMENTS };
        loop {
            let share = (Z_95 - self.z(&inside)) / (self.z(&outside) - self.z(&inside));
            let coordinate =
                self.coordinate(&inside) + share * (self.coordinate(&outside) - self.coordinate(&inside));
            let miss = (Z_95 - self.z(&inside)).min(self.z(&outside) - Z_95);
            if refinements == 0 || miss < 1e-3 {
                return Ok(coordinate);
            }
            refinements -= 1;
            match self.solve(&inside, trend, coordinate)? {
                Some(middle) if self.z(&middle) < Z_95 => inside = middle,
                Some(middle) => outside = middle,
                None => return Ok(coordinate),
            }
        }
    }
}
