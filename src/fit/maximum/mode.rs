//! A rough climb to a mode of the likelihood times a prior, which tells a sampler where to start.

use serde::{Deserialize, Serialize};

use super::axis::Axis;
use super::climb::Climb;
use super::likelihood::Likelihood;
use super::surface::{Noise, Point, Surface};
use crate::error::{Error, ErrorKind, Result};
use crate::fit::drive::may_be_due_to_values;
use crate::run::filter::Filter;
use crate::vector::add_multiple;

/// Gains, in nats, at which the curvature is measured, and with which the point then counts as a mode.
const NEAR: f64 = 0.03;
const NEAR_ENOUGH: f64 = 0.5;
const MOST_MEASUREMENTS: u32 = 3;

/// The log prior at θ, and its gradient.
pub(crate) type LogPrior<'a> = &'a dyn Fn(&[f64]) -> (f64, Vec<f64>);

/// All of this goes into a checkpoint.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Approach {
    climb: Climb,
    measurements: u32,
}

pub(crate) enum Stride {
    /// The step is not over: ask for it again.
    Paused,
    /// The model, or its gradient, is undefined here.
    Failed,
    Going(Approach),
    Ended(Approach),
}

enum Answer {
    Point(Option<Point>),
    Noise(Noise),
}

/// One step of a climb can take hundreds of evaluations. So that its caller can be interrupted, a step is broken
/// off after a few new ones, and is replayed from the answers so far.
pub(crate) struct Climber {
    likelihood: Likelihood,
    answers: Vec<Answer>,
    /// The filter's runs behind the steps that are over.
    runs: usize,
}

struct Tilted<'a> {
    climber: &'a mut Climber,
    prior: LogPrior<'a>,
    asked: usize,
    most: usize,
}

impl Approach {
    pub(crate) fn theta(&self) -> &[f64] {
        &self.climb.here.theta
    }

    pub(crate) fn height(&self) -> f64 {
        self.climb.here.value
    }

    pub(crate) fn is_at_mode(&self) -> bool {
        self.measurements > 0 && self.is_within(NEAR_ENOUGH)
    }

    fn is_within(&self, gain: f64) -> bool {
        self.climb.gain(&self.climb.here.gradient) <= gain + self.climb.tolerance().min(1.0)
    }

    pub(crate) fn is_whole(&self, count: usize) -> bool {
        self.climb.is_whole(count)
    }
}

impl Climber {
    /// The filter's method is `kalman` or `lookahead`.
    pub(crate) fn new(filter: &Filter, axes: &[Axis]) -> Result<Self> {
        let mut likelihood = Likelihood::new(filter, 1)?;
        likelihood.axes = axes.to_vec();
        Ok(Self { likelihood, answers: Vec::new(), runs: 0 })
    }

    pub(crate) fn take_runs(&mut self) -> usize {
        std::mem::take(&mut self.runs)
    }

    /// Goes on from `approach`, or else begins at `start`, with at most `allowed` new evaluations.
    pub(crate) fn step(
        &mut self,
        approach: Option<&Approach>,
        start: &[f64],
        prior: LogPrior<'_>,
        allowed: usize,
    ) -> Result<Stride> {
        let most = self.answers.len() + allowed;
        let mut surface = Tilted { climber: self, prior, asked: 0, most };
        let stride = match approach {
            Some(approach) => surface.go_on(approach.clone()),
            None => surface.begin(start),
        };
        if surface.asked > most {
            return Ok(Stride::Paused);
        }
        let runs = |answer| match answer {
            Answer::Point(_) => self.likelihood.effort.replicates,
            Answer::Noise(noise) => noise.deviations.len(),
        };
        self.runs += self.answers.drain(..).map(runs).sum::<usize>();
        stride.or_else(|error| if may_be_due_to_values(&error) { Ok(Stride::Failed) } else { Err(error) })
    }

    /// By rows. Curvature of the wrong sign counts by its size, and an axis that is held has none.
    pub(crate) fn information(&self, approach: &Approach) -> Vec<f64> {
        let count = approach.theta().len();
        let mut information = vec![0.0; count * count];
        for direction in approach.climb.frame(&self.likelihood) {
            for (row, share) in information.chunks_exact_mut(count).zip(&direction.dual) {
                add_multiple(row, share * direction.curvature.abs(), &direction.dual);
            }
        }
        information
    }
}

impl Tilted<'_> {
    fn begin(&mut self, start: &[f64]) -> Result<Stride> {
        let Some(here) = self.at(start.to_vec())? else { return Ok(Stride::Failed) };
        Ok(Stride::Going(Approach { climb: Climb::new(self, here)?, measurements: 0 }))
    }

    fn go_on(&mut self, mut approach: Approach) -> Result<Stride> {
        approach.climb.advance(self)?;
        let Climb { verdict, iterations, is_stuck, ref start, .. } = approach.climb;
        let is_spent = verdict.is_some() || iterations >= 60 + 10 * start.len() as u64;
        if is_spent || is_stuck || approach.is_within(NEAR) {
            approach.climb.measure(self, true)?;
            approach.climb.is_stuck = false;
            approach.measurements += 1;
            if is_spent || approach.is_at_mode() || approach.measurements == MOST_MEASUREMENTS {
                return Ok(Stride::Ended(approach));
            }
        }
        Ok(Stride::Going(approach))
    }

    fn answer(&mut self, find: impl FnOnce(&mut Likelihood) -> Result<Answer>) -> Result<&Answer> {
        self.asked += 1;
        let Climber { likelihood, answers, .. } = &mut *self.climber;
        if self.asked > self.most {
            return Err(Error::new(ErrorKind::Limit, "the step is paused"));
        } else if self.asked > answers.len() {
            answers.push(find(likelihood)?);
        }
        Ok(&answers[self.asked - 1])
    }
}

impl Surface for Tilted<'_> {
    fn axes(&self) -> &[Axis] {
        self.climber.likelihood.axes()
    }

    fn magnitude(&self) -> f64 {
        self.climber.likelihood.magnitude()
    }

    fn at(&mut self, theta: Vec<f64>) -> Result<Option<Point>> {
        let (log_prior, slope) = (self.prior)(&theta);
        if !slope.iter().chain([&log_prior]).all(|number| number.abs() < 1e150) {
            return Ok(None);
        }
        let Answer::Point(Some(point)) = self.answer(|likelihood| likelihood.at(theta).map(Answer::Point))?
        else {
            return Ok(None);
        };
        let mut point = Point { value: point.value + log_prior, ..point.clone() };
        add_multiple(&mut point.gradient, 1.0, &slope);
        Ok(Some(point))
    }

    fn noise(&mut self, theta: &[f64]) -> Result<Noise> {
        Ok(match self.answer(|likelihood| likelihood.noise(theta).map(Answer::Noise))? {
            Answer::Noise(noise) => noise.clone(),
            Answer::Point(_) => unreachable!("a replay asks the same questions"),
        })
    }

    fn sharpen(&mut self, _: f64) -> Result<Option<f64>> {
        Ok(None)
    }

    fn review(&mut self, _: &[f64]) -> Result<bool> {
        Ok(false)
    }
}
