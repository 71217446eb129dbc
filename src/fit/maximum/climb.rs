//! The quasi-Newton ascent, of an exact log-likelihood or a noisy one.
//!
//! It steps until the gain that Newton's step promises, ½ gᵀH⁻¹g, is negligible or lost in the gradient's noise.
//! Then it takes stock: it lowers the noise, measures H, and looks at the ends of the ranges and for a saddle.
//! Only a point that passes all of these is a maximum.

use serde::{Deserialize, Serialize};

use super::curvature::Direction;
use super::ends::Hold;
use super::metric::{Base, Metric};
use super::surface::{Noise, Point, Surface, difference};
use crate::error::Result;
use crate::vector::dot;

/// With more values than this the information is not measured.
pub(in crate::fit) const MOST_MEASURED: usize = 300;
/// Of a logarithm or a logit: a factor of ten.
pub(super) const LONGEST_STEP: f64 = std::f64::consts::LN_10;
/// Gains, in nats, that are not worth a step: to an exact maximum, and to a point of a profile.
const NEGLIGIBLE: f64 = 1e-8;
const NEGLIGIBLE_IN_PROFILE: f64 = 1e-5;
/// The gain that may be left when rounding stops the steps.
const LEFT_TO_ROUNDING: f64 = 1e-3;
/// The expected loss to noise for each value, in nats: an error of 0.05 standard errors.
const NOISE_SOUGHT: f64 = 0.00125;
/// The loss that may be left when less noise is not affordable: in all, and for each value.
const NOISE_BORNE: [f64; 2] = [0.05, 0.01];
const MOST_SHARPENING: f64 = 8.0;
/// A rise, in nats, after which the estimator may no longer suit.
const REVIEW_RISE: f64 = 3.0;
/// Times that stock is taken with nothing gained in between, before the climb ends.
const MOST_IDLE: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Verdict {
    Converged,
    /// No step rises, though the gradient says that one should.
    Stuck,
    OutOfIterations,
    /// The noise hides about this many nats.
    Noisy(f64),
    /// The likelihood has no limit at an end of this axis.
    Unbounded(usize),
}

/// All of this goes into a checkpoint.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Climb {
    pub(super) start: Vec<f64>,
    pub(super) here: Point,
    pub(super) noise: Noise,
    pub(super) holds: Vec<Hold>,
    pub(super) metric: Metric,
    /// By rows; empty when there are too many values.
    pub(super) information: Vec<Vec<f64>>,
    pub(super) measured_at: Vec<f64>,
    /// Whether that was by central differences, with the present noise and free axes.
    pub(super) is_precise: bool,
    /// Steps since then.
    pub(super) age: usize,
    pub(super) iterations: u64,
    /// The last step, as a multiple of Newton's.
    pub(super) length: f64,
    /// Whether the last search found no step, and how many in a row met undefined points.
    pub(super) is_stuck: bool,
    pub(super) blocked: u32,
    idle: u32,
    /// Whether the noise was too high to measure the information well, and has since been lowered.
    is_outdated: bool,
    /// How many of the weakest directions are known to be ridges, along which noise does no harm.
    pub(super) ridges: usize,
    /// The values when stock was last taken, and when the estimator was last chosen.
    stock_value: f64,
    review_value: f64,
    /// A point of a profile needs its value alone.
    is_in_profile: bool,
    pub(super) verdict: Option<Verdict>,
}

impl Climb {
    pub(super) fn new(surface: &mut dyn Surface, here: Point) -> Result<Self> {
        let count = here.theta.len();
        let mut climb = Self {
            start: here.theta.clone(),
            noise: surface.noise(&here.theta)?,
            holds: vec![Hold::default(); count],
            metric: Metric::new(Base::Measured(Vec::new())),
            information: if count <= MOST_MEASURED { vec![vec![0.0; count]; count] } else { Vec::new() },
            measured_at: here.theta.clone(),
            is_precise: false,
            age: 0,
            iterations: 0,
            length: 0.0,
            is_stuck: false,
            blocked: 0,
            idle: 0,
            is_outdated: false,
            ridges: 0,
            stock_value: f64::MIN,
            review_value: here.value,
            is_in_profile: false,
            verdict: None,
            here,
        };
        (0..count).for_each(|axis| climb.guess_information(surface, axis));
        climb.measure(surface, false)?;
        Ok(climb)
    }

    /// A climb of the other axes from `here`, which is near this one's end.
    pub(super) fn pinned(&self, surface: &dyn Surface, axis: usize, here: Point) -> Self {
        let mut holds: Vec<Hold> = self.holds.iter().map(Hold::afresh).collect();
        holds[axis] = Hold::pinned();
        let mut climb = Self {
            here,
            holds,
            age: 0,
            iterations: 0,
            is_stuck: false,
            blocked: 0,
            idle: 0,
            stock_value: f64::MIN,
            is_in_profile: true,
            ridges: 0,
            verdict: None,
            ..self.clone()
        };
        climb.metric = Metric::new(climb.base(surface, &climb.frame(surface)));
        climb
    }

    pub(super) fn run(mut self, surface: &mut dyn Surface) -> Result<Self> {
        while self.verdict.is_none() {
            self.advance(surface)?;
        }
        Ok(self)
    }

    /// Whether a record from a file has the sizes of `count` axes.
    pub(super) fn is_whole(&self, count: usize) -> bool {
        let own = [&self.start, &self.here.theta, &self.here.gradient, &self.measured_at];
        let rows = self.information.iter().chain(&self.noise.deviations).chain(self.metric.vectors());
        rows.chain(own).all(|vector| vector.len() == count)
            && self.holds.len() == count
            && self.information.len() == if count <= MOST_MEASURED { count } else { 0 }
            && self.iterations <= self.most_iterations()
            && !matches!(self.verdict, Some(Verdict::Unbounded(axis)) if axis >= count)
    }

    pub(super) fn most_iterations(&self) -> u64 {
        (500 + 20 * self.start.len() as u64).min(10_000)
    }

    pub(super) fn is_noisy(&self) -> bool {
        !self.noise.deviations.is_empty()
    }

    pub(super) fn is_free(&self, axis: usize) -> bool {
        self.holds[axis].is_free()
    }

    pub(super) fn free_part(&self, vector: &[f64]) -> Vec<f64> {
        vector.iter().enumerate().map(|(axis, &part)| if self.is_free(axis) { part } else { 0.0 }).collect()
    }

    pub(super) fn newton_step(&self, gradient: &[f64]) -> Vec<f64> {
        self.metric.times(&self.free_part(gradient))
    }

    /// What Newton's step promises, in nats.
    pub(super) fn gain(&self, gradient: &[f64]) -> f64 {
        let gain = 0.5 * dot(gradient, &self.newton_step(gradient));
        if gain.is_nan() { f64::MAX } else { gain }
    }

    /// What it promises at the very maximum, from noise alone; and so what a step to a noisy root loses.
    fn noise_floor(&self) -> f64 {
        self.noise.deviations.iter().map(|deviation| self.gain(deviation)).sum::<f64>().min(f64::MAX)
    }

    fn noise_sought(&self) -> f64 {
        NOISE_SOUGHT * self.start.len().max(2) as f64
    }

    /// The variance over what is sought: on the whole, or in one direction, whose standard error it would spoil.
    fn noise_excess(&self) -> f64 {
        let Base::Measured(columns) = &self.metric.base else { return 0.0 };
        let worst = columns.iter().map(|column| 0.5 * self.noise.along(column).powi(2)).fold(0.0, f64::max);
        (self.noise_floor() / self.noise_sought()).max(worst / (2.0 * NOISE_SOUGHT))
    }

    /// Whether the noise along one direction is far more than is sought.
    pub(super) fn is_drowned(&self, direction: &Direction) -> bool {
        0.5 * self.noise.along(&direction.unit).powi(2) > 8.0 * NOISE_SOUGHT * direction.curvature.abs()
    }

    pub(super) fn tolerance(&self) -> f64 {
        match self.is_noisy() {
            true => (1.5 * self.noise_floor()).max(0.25 * self.noise_sought()),
            false if self.is_in_profile => NEGLIGIBLE_IN_PROFILE,
            false => NEGLIGIBLE,
        }
    }

    /// The difference between two values that rounding or noise may explain.
    pub(super) fn blur(&self) -> f64 {
        1e-9 + 1e-12 * self.here.value.abs() + 4.0 * self.noise.value_sd
    }

    /// The axis with the largest part in the promised gain.
    pub(super) fn steepest_axis(&self) -> usize {
        let step = self.newton_step(&self.here.gradient);
        let part = |axis: &usize| step[*axis] * self.here.gradient[*axis];
        (0..step.len()).max_by(|a, b| part(a).total_cmp(&part(b))).unwrap_or(0)
    }

    /// One iteration, which may end in a verdict.
    pub(super) fn advance(&mut self, surface: &mut dyn Surface) -> Result<()> {
        let is_near = self.is_stuck || self.gain(&self.here.gradient) <= self.tolerance();
        let is_due = !self.information.is_empty() && self.age >= (2 * self.start.len()).max(8);
        if is_near {
            self.take_stock(surface)?;
        } else if is_due {
            self.count_idleness();
            self.listen(surface)?;
            self.measure(surface, false)?;
            self.is_stuck = self.idle >= MOST_IDLE;
        }
        self.length = 0.0;
        if self.verdict.is_none() && (is_near || !self.is_stuck) {
            self.step(surface)?;
        }
        self.iterations += 1;
        if self.iterations >= self.most_iterations() {
            self.verdict.get_or_insert(Verdict::OutOfIterations);
        }
        Ok(())
    }

    fn step(&mut self, surface: &mut dyn Surface) -> Result<()> {
        let direction = self.newton_step(&self.here.gradient);
        let found = self.search(surface, &direction)?;
        self.is_stuck = found.is_none();
        if let Some(found) = found {
            let before = std::mem::replace(&mut self.here, found);
            let step = difference(&self.here.theta, &before.theta);
            let fall = self.free_part(&difference(&before.gradient, &self.here.gradient));
            let bend = dot(&step, &fall);
            let least = 1e-8 * dot(&step, &before.gradient).abs() + 4.0 * self.noise.along(&step);
            if bend > least && bend.is_finite() {
                self.metric.learn(step, fall);
            }
            self.age += 1;
            self.hold_what_sinks(surface, &before)?;
        }
        self.hold_at_walls(surface, &direction)
    }

    fn count_idleness(&mut self) {
        let has_risen = self.here.value - self.stock_value > self.blur() + 100.0 * NEGLIGIBLE;
        self.idle = if has_risen { 0 } else { self.idle + 1 };
        self.stock_value = self.here.value;
    }

    /// After a long climb, chooses the estimator and measures its noise again. Returns whether it has changed.
    fn listen(&mut self, surface: &mut dyn Surface) -> Result<bool> {
        if !self.is_noisy() || self.is_in_profile {
            return Ok(false);
        }
        let is_far = (self.here.value - self.review_value).abs() > REVIEW_RISE;
        let has_changed = is_far && surface.review(&self.here.theta)?;
        if has_changed {
            self.evaluate_again(surface)?;
        }
        if is_far {
            self.review_value = self.here.value;
        }
        if is_far || self.drift() > 1.0 {
            self.noise = surface.noise(&self.here.theta)?;
        }
        Ok(has_changed)
    }

    /// Values from another estimator do not compare with the earlier ones.
    fn evaluate_again(&mut self, surface: &mut dyn Surface) -> Result<()> {
        if let Some(point) = surface.at(self.here.theta.clone())? {
            self.here = point;
        }
        (self.is_precise, self.idle, self.stock_value) = (false, 0, f64::MIN);
        Ok(())
    }

    /// Returns whether there is more to climb before the information is worth a precise measurement.
    fn lower_noise(&mut self, surface: &mut dyn Surface) -> Result<bool> {
        let has_changed = self.listen(surface)?;
        let is_outdated = std::mem::take(&mut self.is_outdated);
        if !self.is_precise && (has_changed || is_outdated || self.drift() > 1.0) {
            self.measure(surface, false)?;
            if !self.is_stuck
                && self.idle < MOST_IDLE
                && self.gain(&self.here.gradient) > 2.0 * self.tolerance()
            {
                return Ok(true);
            }
        }
        // A precise measurement is dear, so it is not made again for a small excess.
        let allowed = if self.is_precise { 2.5 } else { 1.25 };
        if self.noise_excess() > allowed && self.blur() < 0.5 {
            self.ridges = self.noisy_ridges(surface)?;
            self.metric.base = self.base(surface, &self.frame(surface));
        }
        let excess = self.noise_excess();
        // Less noise does not help a climb that is stuck on a steep slope.
        let is_noise_to_blame = self.gain(&self.here.gradient) < 1.0 + 20.0 * self.noise_floor();
        if excess > allowed
            && is_noise_to_blame
            && let Some(factor) = surface.sharpen(excess.min(MOST_SHARPENING))?
        {
            self.is_outdated = excess > MOST_SHARPENING;
            self.noise.divide_variance(factor);
            self.evaluate_again(surface)?;
            return Ok(true);
        }
        Ok(false)
    }

    fn take_stock(&mut self, surface: &mut dyn Surface) -> Result<()> {
        self.count_idleness();
        let (is_noisy, is_last) = (self.is_noisy(), !self.is_in_profile);
        if is_noisy && is_last && self.lower_noise(surface)? {
            return Ok(());
        }
        let is_fresh = self.is_precise && self.drift() <= if is_noisy { 0.4 } else { 0.003 };
        if self.information.is_empty() {
            // Nothing can be measured, so the steps must come to rest again from a fresh start.
            if self.idle == 0 {
                return self.measure(surface, false);
            }
        } else if (is_last && !is_fresh) || (!is_last && self.is_stuck) {
            self.measure(surface, is_last)?;
            // The step that follows is the first with a Newton step to trust.
            if is_noisy && is_last && (self.lower_noise(surface)? || self.idle < MOST_IDLE) {
                return Ok(());
            }
        }
        let gain = self.gain(&self.here.gradient);
        let is_level = gain <= self.tolerance() * if is_noisy { 2.0 } else { 10.0 };
        if !is_level && self.idle < MOST_IDLE {
            return Ok(());
        }
        if self.examine_ends(surface)? || (is_last && self.leave_saddle(surface)?) {
            return Ok(());
        }
        let borne = NOISE_BORNE[0].max(NOISE_BORNE[1] * self.start.len() as f64);
        let floor = if is_noisy && is_last { self.noise_where_curved(surface)? } else { 0.0 };
        self.verdict = Some(match self.unbounded_axis(surface) {
            Some(axis) => Verdict::Unbounded(axis),
            None if floor > borne => Verdict::Noisy(floor),
            None if is_level || gain <= if is_noisy { borne } else { LEFT_TO_ROUNDING } => Verdict::Converged,
            None => Verdict::Stuck,
        });
        Ok(())
    }

    /// The noise floor, without the directions in which there is nothing to lose.
    fn noise_where_curved(&self, surface: &mut dyn Surface) -> Result<f64> {
        let floor = self.noise_floor();
        if floor <= NOISE_BORNE[0] {
            return Ok(floor);
        }
        let (curved, _) = self.curved_and_flat(surface)?;
        let losses =
            curved.iter().map(|direction| self.noise.along(&direction.unit).powi(2) / direction.curvature);
        Ok(if curved.is_empty() { floor } else { (0.5 * losses.sum::<f64>()).min(floor) })
    }
}
