//! Maxima at an end of a range.
//!
//! On a log scale an sd of 0 is infinitely far away, and the gradient vanishes on the way there, whether the
//! maximum is at 0 or not. So an axis that sinks is tried at the end and held there, and before the climb stops,
//! each one that is held or hardly matters is tried at every order of magnitude.

use serde::{Deserialize, Serialize};

use super::climb::{Climb, LONGEST_STEP};
use super::surface::{Point, Surface};
use crate::error::Result;
use crate::model::Range;

/// In θ, from where a value still matters to where it is held: a millionth of a positive value, which keeps its
/// square within f32, and less for an interval, on whose ends the slope does not vanish.
const DEPTH: f64 = 6.0 * LONGEST_STEP;
const INTERVAL_DEPTH: f64 = 8.0 * LONGEST_STEP;
/// A steeper slope at an end is that of a likelihood with no limit.
const LEVEL: f64 = 0.01;
/// Steps toward an end in a row, after which the end is tried.
const SINKING_STEPS: i32 = 3;
/// An axis with less information than this, a standard error of 0.5 in θ, may be near an end.
const FAINT: f64 = 4.0;
/// A fall, in nats, at which a ladder stops.
const FALLEN: f64 = 0.5;
const MOST_RUNGS: usize = 150;
/// Rungs in a row with a slope that is gone and still shrinking, after which nothing more will change.
const FADING_RUNGS: u32 = 3;
const MOST_RETURNS: u32 = 3;
const MOST_AMENDS: usize = 10;
const BISECTIONS: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Side {
    Lower,
    Upper,
}

impl Side {
    fn of(direction: f64) -> Self {
        if direction < 0.0 { Self::Lower } else { Self::Upper }
    }

    pub(super) fn sign(self) -> f64 {
        if self == Self::Lower { -1.0 } else { 1.0 }
    }

    fn other(self) -> Self {
        Self::of(-self.sign())
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Hold {
    pub(super) end: Option<Side>,
    is_pinned: bool,
    sinking: i32,
    /// Times that the axis was brought back, which noise could make endless.
    returns: u32,
    /// For an axis with no range that is held where the model stops being defined: how near it is to that.
    pub(super) gap: f64,
    /// Whether such an axis is held on its way to infinity instead.
    pub(super) is_open: bool,
}

impl Hold {
    pub(super) fn pinned() -> Self {
        Self { is_pinned: true, ..Self::default() }
    }

    pub(super) fn afresh(&self) -> Self {
        Self { sinking: 0, returns: 1, ..self.clone() }
    }

    pub(super) fn is_free(&self) -> bool {
        self.end.is_none() && !self.is_pinned
    }
}

/// What one axis finds to one side.
#[derive(Default)]
struct Ladder {
    /// The highest rung, if it is higher than the foot.
    best: Option<Point>,
    /// A rung that is a little lower than the foot.
    hinge: Option<Point>,
    falls: bool,
}

impl Climb {
    /// The rise that justifies a jump.
    pub(super) fn margin(&self) -> f64 {
        1e-6 + 0.5 * self.blur()
    }

    fn hold(&mut self, surface: &dyn Surface, axis: usize, side: Side) {
        (self.holds[axis].end, self.is_precise) = (Some(side), false);
        self.metric.leave_out(axis);
        self.metric.base = self.base(surface, &self.frame(surface));
    }

    fn come_back(&mut self, surface: &mut dyn Surface, axis: usize, to: Point) -> Result<()> {
        self.here = to;
        self.holds[axis] = Hold { returns: self.holds[axis].returns + 1, ..Hold::default() };
        self.guess_information(surface, axis);
        self.measure(surface, false)
    }

    /// Holds the axis at an end if that is no worse than here, and returns whether it did.
    fn try_end(&mut self, surface: &mut dyn Surface, axis: usize, side: Side) -> Result<bool> {
        let depth = match surface.axes()[axis].range {
            _ if self.here.gradient[axis].abs() < 1e-13 && self.has_sunk(axis) => 0.0,
            Range::Interval(..) => INTERVAL_DEPTH,
            _ => DEPTH,
        };
        let end = self.here.with(surface, axis, self.here.theta[axis] + side.sign() * depth)?;
        // Where the slope is gone the end is as high as here, whatever noise does to the values.
        let is_level = (-LEVEL..10.0 * LEVEL).contains(&(side.sign() * self.here.gradient[axis]));
        let lowest = self.here.value - 1e-7 - if is_level { 2.0 } else { 0.25 } * self.blur();
        let Some(end) = end.filter(|end| end.value >= lowest && end.gradient[axis].abs() < LEVEL) else {
            return Ok(false);
        };
        self.here = end;
        self.hold(surface, axis, side);
        Ok(true)
    }

    fn has_sunk(&self, axis: usize) -> bool {
        self.here.theta[axis].abs() > DEPTH
    }

    /// After a step from `before`.
    pub(super) fn hold_what_sinks(&mut self, surface: &mut dyn Surface, before: &Point) -> Result<()> {
        let is_late = self.gain(&self.here.gradient) < 1.0;
        for axis in 0..self.holds.len() {
            let (theta, slope, own) = (self.here.theta[axis], self.here.gradient[axis], surface.axes()[axis]);
            if !own.is_bounded() || !self.is_free(axis) {
                continue;
            }
            let (step, side) = (theta - before.theta[axis], Side::of(slope));
            if slope != 0.0 && own.confine(theta + side.sign()) == theta {
                self.hold(surface, axis, side);
                continue;
            }
            let sinks = step * side.sign() > 0.1 && slope.abs() < before.gradient[axis].abs();
            let sinking = &mut self.holds[axis].sinking;
            *sinking = if sinks { *sinking + 1 } else { 0 };
            if *sinking >= SINKING_STEPS && (is_late || slope.abs() < LEVEL) {
                *sinking = -SINKING_STEPS;
                self.try_end(surface, axis, side)?;
            }
        }
        Ok(())
    }

    /// An sd that was given no range has its end where the model stops being defined, which stops every step
    /// along `direction` short.
    pub(super) fn hold_at_walls(&mut self, surface: &mut dyn Surface, direction: &[f64]) -> Result<()> {
        if self.blocked < 3 || self.information.is_empty() {
            return Ok(());
        }
        self.blocked = 0;
        for (axis, &step) in direction.iter().enumerate() {
            if !surface.axes()[axis].is_bounded() && step * self.here.gradient[axis] > 0.0 {
                self.try_wall(surface, axis, step)?;
            }
        }
        Ok(())
    }

    /// Holds the axis at a wall that is less than `step` away and no worse than here, and returns whether it did.
    fn try_wall(&mut self, surface: &mut dyn Surface, axis: usize, step: f64) -> Result<bool> {
        let mut outside = self.here.theta[axis] + step;
        if let Some(beyond) = self.here.with(surface, axis, outside)? {
            return Ok(self.try_infinity(surface, axis, &beyond));
        }
        let mut inside = self.here.clone();
        for _ in 0..BISECTIONS {
            let middle = 0.5 * (inside.theta[axis] + outside);
            match self.here.with(surface, axis, middle)? {
                Some(point) => inside = point,
                None => outside = middle,
            }
        }
        if inside.value < self.here.value - 1e-7 - 0.5 * self.blur() {
            return Ok(false);
        }
        self.holds[axis].gap = (outside - inside.theta[axis]).abs();
        (self.here, self.is_stuck) = (inside, false);
        self.hold(surface, axis, Side::of(step));
        Ok(true)
    }

    /// The logarithm of an sd of 0 comes to rest where its slope has faded, though `beyond` is higher still.
    fn try_infinity(&mut self, surface: &dyn Surface, axis: usize, beyond: &Point) -> bool {
        let (step, slope) = (beyond.theta[axis] - self.here.theta[axis], self.here.gradient[axis]);
        let has_faded = !self.is_noisy()
            && (0.0..1e-4).contains(&(step * slope))
            && (0.0..0.5).contains(&(beyond.gradient[axis] / slope))
            && beyond.value >= self.here.value;
        if has_faded {
            (self.holds[axis].gap, self.holds[axis].is_open) = (1e-3 * step.abs(), true);
            self.hold(surface, axis, Side::of(step));
        }
        has_faded
    }

    /// An axis with no range may be at a wall, or so far under its true size that it seems not to matter.
    fn examine_real(&mut self, surface: &mut dyn Surface, axis: usize) -> Result<bool> {
        let Some(row) = self.information.get(axis) else { return Ok(false) };
        let (theta, slope, error) =
            (self.here.theta[axis], self.here.gradient[axis], row[axis].abs().sqrt().recip());
        let mut unit = vec![0.0; row.len()];
        unit[axis] = 1.0;
        if error < self.extent(surface, &unit, 1.0, 1.0) {
            let step = error * if self.is_noisy() { 0.5 } else { 0.02 };
            // The slope of an sd vanishes at 0, so its sign may be rounding.
            let is_near_zero = theta.abs() < step && Side::of(-theta) != Side::of(slope);
            return Ok(self.try_wall(surface, axis, Side::of(slope).sign() * step)?
                || (is_near_zero && self.try_wall(surface, axis, -theta.signum() * step)?));
        }
        // A gradient that is only rounding error does not keep its promise.
        let promise = 1e-3 + 2.0 * self.blur();
        let far =
            if slope.abs() > 1e-100 { self.here.with(surface, axis, theta + promise / slope)? } else { None };
        let keeps_promise = |far: &Point| {
            (0.5..1.5).contains(&((far.value - self.here.value) / promise))
                && (0.25..4.0).contains(&(far.gradient[axis] / slope))
        };
        let Some(far) = far.filter(keeps_promise) else { return Ok(false) };
        self.come_back(surface, axis, far)?;
        Ok(true)
    }

    /// Moves one axis by orders of magnitude, until the likelihood falls or nothing changes any more.
    fn ladder(&self, surface: &mut dyn Surface, axis: usize, side: Side) -> Result<Ladder> {
        let (mut ladder, mut last) = (Ladder::default(), self.here.clone());
        let (own, mut height, mut steepest, mut fading) = (surface.axes()[axis], 0.0, 0.0_f64, 0);
        for _ in 0..MOST_RUNGS {
            let slope = last.gradient[axis].abs();
            height += LONGEST_STEP
                * match slope {
                    _ if !own.is_bounded() => 1.0,
                    ..1e-9 => 2.0,
                    ..1e-3 => 1.0,
                    _ => 0.5,
                };
            let offset = if own.is_bounded() { height } else { self.holds[axis].gap * height.exp() };
            let coordinate = own.confine(self.here.theta[axis] + side.sign() * offset);
            if coordinate == last.theta[axis] && own.is_bounded() {
                break;
            }
            let Some(rung) = self.here.with(surface, axis, coordinate)? else {
                ladder.falls = slope > 1e-6 || !own.is_bounded();
                break;
            };
            let top = ladder.best.as_ref().map_or(self.here.value + self.margin(), |best| best.value);
            // A rise that no slope has led to is noise.
            let per_log = if own.is_bounded() { 1.0 } else { offset };
            steepest = steepest.max(side.sign() * per_log * last.gradient[axis]);
            steepest = steepest.max(side.sign() * per_log * rung.gradient[axis]);
            if rung.value > top && (!self.is_noisy() || steepest > 0.25 * (rung.value - self.here.value)) {
                ladder.best = Some(rung.clone());
            }
            if (0.02..3.0).contains(&(self.here.value - rung.value)) && ladder.hinge.is_none() {
                ladder.hinge = Some(rung.clone());
            }
            ladder.falls = rung.value < top - FALLEN - self.blur();
            fading =
                if own.is_bounded() && rung.gradient[axis].abs() <= slope.min(1e-7) { fading + 1 } else { 0 };
            if ladder.falls || (fading == FADING_RUNGS && self.is_free(axis)) {
                break;
            }
            last = rung;
        }
        Ok(ladder)
    }

    /// Holds what belongs at an end, and brings back what does not. Returns whether anything changed.
    pub(super) fn examine_ends(&mut self, surface: &mut dyn Surface) -> Result<bool> {
        let mut has_changed = false;
        for axis in 0..self.holds.len() {
            let is_faint = match self.information.get(axis) {
                Some(row) => row[axis] < FAINT,
                None => (self.here.theta[axis] - self.start[axis]).abs() > 2.0 * LONGEST_STEP,
            };
            has_changed |= match self.holds[axis].end {
                _ if self.holds[axis].returns > MOST_RETURNS => false,
                Some(_) if self.holds[axis].returns == MOST_RETURNS => false,
                Some(side) => self.examine_held(surface, axis, side)?,
                None if !self.is_free(axis) => false,
                None if !surface.axes()[axis].is_bounded() => self.examine_real(surface, axis)?,
                None if is_faint => self.examine_faint(surface, axis)?,
                None => false,
            };
        }
        Ok(has_changed)
    }

    fn examine_held(&mut self, surface: &mut dyn Surface, axis: usize, side: Side) -> Result<bool> {
        let Ladder { best, hinge, falls } = self.ladder(surface, axis, side.other())?;
        let on_ridge = match hinge.filter(|_| best.is_none() && self.holds[axis].returns == 0) {
            Some(hinge) => self.made_up_for(surface, hinge)?,
            None => None,
        };
        // An axis that matters nowhere in its range is at no boundary.
        let is_idle = !falls && self.holds[axis].returns == 0 && self.here.gradient[axis].abs() < LEVEL;
        let Some(to) = best.or(on_ridge).or_else(|| is_idle.then(|| self.here.clone())) else {
            return Ok(false);
        };
        self.come_back(surface, axis, to)?;
        Ok(true)
    }

    /// If the free axes can make up for the fall to `hinge`, an end may be only the end of a ridge.
    fn made_up_for(&self, surface: &mut dyn Surface, mut hinge: Point) -> Result<Option<Point>> {
        let fall = self.here.value - hinge.value;
        for _ in 0..MOST_AMENDS {
            let (left, gain) = (self.here.value - hinge.value, self.gain(&hinge.gradient));
            if left < 0.02 * fall + 0.25 * self.blur() && left < fall {
                return Ok(Some(hinge));
            }
            let step = self.newton_step(&hinge.gradient);
            match if gain > 0.2 * left { hinge.along(surface, &step, 1.0)? } else { None } {
                Some(next) => hinge = next,
                None => break,
            }
        }
        Ok(None)
    }

    /// An axis that hardly matters here, and those that make up for it where it does; or none.
    pub(super) fn partners(&self, surface: &mut dyn Surface, axis: usize) -> Result<Vec<usize>> {
        for side in if surface.axes()[axis].is_bounded() { &[Side::Lower, Side::Upper][..] } else { &[] } {
            let Some(hinge) = self.ladder(surface, axis, *side)?.hinge else { continue };
            let fall = self.here.value - hinge.value;
            if fall < 4.0 * self.blur() {
                continue;
            }
            let end = self.pinned(surface, axis, hinge).run(surface)?.here;
            if self.here.value - end.value < 0.02 * fall + self.blur() {
                let has_moved = |&i: &usize| {
                    i == axis
                        || self.information[i][i] * (end.theta[i] - self.here.theta[i]).powi(2) > 0.1 * fall
                };
                return Ok((0..self.holds.len()).filter(has_moved).collect());
            }
        }
        Ok(Vec::new())
    }

    fn examine_faint(&mut self, surface: &mut dyn Surface, axis: usize) -> Result<bool> {
        let (lower, upper) =
            (self.ladder(surface, axis, Side::Lower)?, self.ladder(surface, axis, Side::Upper)?);
        // What has come back this often has sunk again each time.
        let is_spent = self.holds[axis].returns == MOST_RETURNS;
        let open_side = match (lower.falls, upper.falls) {
            (false, true) if upper.best.is_none() || is_spent => Some(Side::Lower),
            (true, false) if lower.best.is_none() || is_spent => Some(Side::Upper),
            _ => None,
        };
        if let Some(side) = open_side
            && self.try_end(surface, axis, side)?
        {
            return Ok(true);
        }
        let best = lower.best.into_iter().chain(upper.best).max_by(|a, b| a.value.total_cmp(&b.value));
        let Some(best) = best else { return Ok(false) };
        self.come_back(surface, axis, best)?;
        Ok(true)
    }

    /// An axis that is held though the likelihood still rises in proportion to its logarithm.
    pub(super) fn unbounded_axis(&self, surface: &dyn Surface) -> Option<usize> {
        (0..self.holds.len()).find(|&axis| {
            let slope = self.holds[axis].end.map_or(0.0, |side| side.sign() * self.here.gradient[axis]);
            let per_log = if surface.axes()[axis].is_bounded() { 1.0 } else { self.holds[axis].gap };
            slope * per_log > 10.0 * LEVEL + 4.0 * self.noise.on_axis(axis) * per_log
        })
    }
}
