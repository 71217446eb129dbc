//! A filter's log-likelihood as a surface: exact, or estimated with as much effort as the climb asks for.

use serde::{Deserialize, Serialize};

use super::axis::{Axis, axes_of};
use super::differences::{Differences, first_span};
use super::surface::{Noise, Point, Surface};
use crate::error::{Error, ErrorKind, Remedy, Result};
use crate::fit::drive::is_due_to_values;
use crate::fit::nothing_to_learn;
use crate::keyword::word;
use crate::limits::{MAX_PARTICLES, MAX_REPLICATES};
use crate::model::Params;
use crate::run::estimate::Estimate;
use crate::run::filter::Filter;
use crate::run::pilot::Choice;
use crate::run::training::Slope;
use crate::settings::{Choices, Device, Gradient, Method, Precision};

/// Estimates from which the noise is measured, and the replicates of each where those are weighed.
const NOISE_DRAWS: usize = 12;
const WEIGHED_DRAW: usize = 4;
/// A difference replaces a gradient whose noise, over a span, is this many times that of the value. Where nearby paths
/// part, as under chaos, the gradient along them grows without limit, though the likelihood is smooth.
const WILD: f64 = 10.0;
const LEAST_VALUE_SD: f64 = 0.05;
const WILDNESS_DRAWS: usize = 6;
/// With one there would be nothing for a second thread to do.
const FEWEST_REPLICATES: usize = 2;
const FIRST_PARTICLES: usize = 64;
const FIRST_BOOTSTRAP_PARTICLES: usize = 256;
const MOST_PARTICLES: usize = 1 << 16;
/// Weighing takes one sequence at a time, which is slow if there are many.
const MOST_WEIGHED_SEQUENCES: usize = 16;
/// The operations of one evaluation, and the multiple of the first particles, past both of which noise is borne.
const MOST_WORK: f64 = 6e9;
const MOST_GROWTH: usize = 16;
/// The variance of log p̂ down to which effort goes into particles, since they lower the bias too. Weighed
/// replicates do that as well, and the `score` gradient takes N² operations.
const LOW_VARIANCE: f64 = 0.02;
const LOW_VARIANCE_WITH_SCORE: f64 = 2.0;
/// The error that the final evaluation aims for, in nats, and the operations and replicates that it may take.
const FINAL_ERROR: f64 = 0.02;
const FINAL_WORK: f64 = 2e9;
const FINAL_REPLICATES: [usize; 2] = [8, 64];
/// The sd of log p̂ that it stays well under, by more particles.
const FINAL_SD: f64 = 0.3;

/// The estimator in use.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Effort {
    #[serde(with = "word")]
    method: Method,
    #[serde(with = "word")]
    precision: Precision,
    particles: usize,
    pub(super) replicates: usize,
    /// Of one replicate's log p̂, times the particles, when it was last measured.
    variance: f64,
    /// The axes whose slopes are differences, each with half the distance between its two points.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    spans: Vec<(usize, f64)>,
}

impl Effort {
    fn first(asked: &Filter, method: Method, precision: Precision, replicates: usize) -> Self {
        let (particles, fewest) = match method {
            Method::Smc => (FIRST_BOOTSTRAP_PARTICLES, WEIGHED_DRAW),
            _ => (FIRST_PARTICLES, FEWEST_REPLICATES),
        };
        let particles = asked.choices.particles.unwrap_or(particles);
        Self {
            method,
            precision,
            particles,
            replicates: replicates.max(fewest),
            variance: 0.0,
            spans: Vec::new(),
        }
    }

    /// Along the bootstrap filter's paths small differences can grow without limit, so `path` is its last resort.
    fn gradient(&self, asked: &Filter) -> Gradient {
        match self.method {
            Method::Kalman => Gradient::Score,
            Method::Smc if asked.choices.gradient.is_none() && asked.problem.traits.has_mixture() => {
                Gradient::Score
            }
            _ => Gradient::Path,
        }
    }

    pub(super) fn is_whole(&self, axes: usize) -> bool {
        matches!(self.method, Method::Kalman | Method::Lookahead | Method::Smc)
            && self.spans.iter().all(|&(axis, span)| axis < axes && span > 0.0)
            && (1..=MAX_PARTICLES).contains(&self.particles)
            && (1..=MAX_REPLICATES).contains(&self.replicates)
    }
}

pub(super) struct Likelihood {
    /// With the caller's own settings.
    asked: Filter,
    pub(super) filter: Filter,
    /// The same with no gradient, once differences have needed it.
    plain: Option<Filter>,
    pub(super) effort: Effort,
    fewest_replicates: usize,
    pub(super) axes: Vec<Axis>,
    sequences: Vec<usize>,
    magnitude: f64,
}

/// Whether the Kalman filter gives this filter's climb its gradient.
pub(in crate::fit) fn is_exact(asked: &Filter) -> bool {
    match asked.settings.method {
        Method::Auto => asked.problem.traits.is_linear_gaussian,
        method => method == Method::Kalman,
    }
}

/// What gives the gradient until a pilot says otherwise.
pub(in crate::fit) fn first_method(asked: &Filter) -> Method {
    match (is_exact(asked), asked.problem.is_simulated()) {
        (true, _) => Method::Kalman,
        (_, true) => Method::Smc,
        _ => Method::Lookahead,
    }
}

/// For each parameter, whether a climb would learn it. Those of proposals alone play no part.
pub(in crate::fit) fn reached(asked: &Filter) -> Result<Vec<bool>> {
    Ok(learnable(&Likelihood::new(asked, 1)?.filter))
}

fn learnable(filter: &Filter) -> Vec<bool> {
    let mut is_learned = filter.learnable();
    filter.problem.traits.flow.jumping.iter().for_each(|&entry| is_learned[entry] = true);
    is_learned
}

/// About how many estimates a climb takes at one effort.
const CLIMB_JOBS: usize = 50;

fn filter_for(asked: &Filter, effort: &Effort, with_gradient: bool) -> Result<Filter> {
    let (method, precision) = (effort.method, effort.precision);
    let particles = (method != Method::Kalman).then_some(effort.particles);
    let choices = match asked.settings.method {
        Method::Auto => asked.choices_with(Choice { method, particles, precision }),
        _ => Choices { particles, ..asked.choices.clone() },
    };
    asked
        .like(asked.data(), Choices { gradient: with_gradient.then(|| effort.gradient(asked)), ..choices })
        .map(|filter| filter.expecting(CLIMB_JOBS))
}

/// The operations of one replicate.
fn work_of(filter: &Filter) -> f64 {
    let step_work = filter.plan.as_ref().map_or(0.0, |plan| plan.particle_step_work());
    step_work * filter.settings.particles as f64 * filter.data().steps() as f64
}

impl Likelihood {
    pub(super) fn new(asked: &Filter, replicates: usize) -> Result<Self> {
        let method = first_method(asked);
        let effort = Effort::first(asked, method, asked.settings.precision, replicates);
        let filter = filter_for(asked, &effort, true)?;
        let axes = axes_of(filter.params(), &learnable(&filter));
        if axes.is_empty() {
            return Err(nothing_to_learn());
        }
        let data = asked.data();
        let sequences: Vec<usize> = (0..data.sequences()).collect();
        let magnitude = sequences
            .iter()
            .flat_map(|&at| data.values(at))
            .filter(|y| y.is_finite())
            .fold(0.0, |most, y| y.abs().max(most));
        let (asked, fewest_replicates) = (asked.like(data, asked.choices.clone())?, replicates);
        Ok(Self { asked, filter, plain: None, effort, fewest_replicates, axes, sequences, magnitude })
    }

    pub(super) fn exert(&mut self, effort: Effort) -> Result<()> {
        let key = |effort: &Effort| (effort.method, effort.precision, effort.particles);
        if key(&effort) != key(&self.effort) {
            (self.filter, self.plain) = (filter_for(&self.asked, &effort, true)?, None);
        }
        self.effort = effort;
        Ok(())
    }

    pub(super) fn gradient(&self) -> Gradient {
        self.effort.gradient(&self.asked)
    }

    /// The bootstrap filter is chosen where the posterior has several modes, and some of its runs then go astray.
    fn is_weighed(&self) -> bool {
        self.effort.method == Method::Smc && self.sequences.len() <= MOST_WEIGHED_SEQUENCES
    }

    /// The point of the filter's own values, at which the model must be defined.
    pub(super) fn start(&mut self) -> Result<Point> {
        let theta: Vec<f64> = self.axes.iter().map(|axis| axis.theta_in(self.asked.params())).collect();
        if self.effort.method != Method::Kalman || self.asked.engine.device() == Device::Gpu {
            self.choose(&theta)?;
        }
        loop {
            self.fit_spans(&theta)?;
            match self.estimate(theta.clone(), 0, self.effort.replicates) {
                Err(error) if let Some(particles) = self.more_particles(&error, self.effort.particles) => {
                    self.exert(Effort { particles, ..self.effort.clone() })?
                }
                outcome => return outcome,
            }
        }
    }

    /// What to try after `particles` have all been lost at some row.
    fn more_particles(&self, error: &Error, particles: usize) -> Option<usize> {
        let may_help = error.remedy() == Some(Remedy::Particles) && self.asked.choices.particles.is_none();
        (may_help && particles < MOST_PARTICLES).then(|| MOST_PARTICLES.min(4 * particles))
    }

    pub(super) fn params_at(&self, theta: &[f64]) -> Params {
        let mut params = self.asked.params().clone();
        for (axis, &theta) in self.axes.iter().zip(theta) {
            params.entries[axis.entry].values[axis.at] = axis.value(theta);
        }
        params
    }

    /// From `replicates` runs, after the first `skipped`.
    fn estimate(&mut self, theta: Vec<f64>, skipped: u64, replicates: usize) -> Result<Point> {
        let (params, mut slope) = (self.params_at(&theta), Slope::default());
        let first = self.asked.first_replicate().wrapping_add(skipped);
        if self.effort.spans.len() == self.axes.len() {
            slope.bound = self.plain_value(&theta, first, replicates)?;
        } else if self.is_weighed() {
            slope = self.filter.weighed_slope(&params, &self.sequences, first, replicates)?;
        } else {
            self.filter.slope(&params, &self.sequences, first, replicates, false, &mut slope)?;
        }
        let pull_back = |axis @ &Axis { entry, at, .. }: &Axis| {
            (slope.gradient.get(entry).and_then(|own| own.get(at)))
                .map_or(0.0, |own| own * axis.stretch(params.entries[entry].values[at]))
        };
        let mut gradient: Vec<f64> = self.axes.iter().map(pull_back).collect();
        for (axis, span) in self.effort.spans.clone() {
            let mut level = |theta: &[f64]| self.level(theta, first, replicates);
            gradient[axis] =
                Differences { level: &mut level, theta: &theta, value: slope.bound }.slope(axis, span)?;
        }
        // Their squares must be finite too.
        let is_usable = |number: &f64| number.abs() < 1e150;
        let message = match gradient.iter().position(|slope| !is_usable(slope)) {
            _ if !is_usable(&slope.bound) => "the log-likelihood overflows".to_owned(),
            Some(at) => format!("the gradient for `{}` is not finite", self.axes[at].label(&params)),
            None => return Ok(Point { theta, value: slope.bound, gradient }),
        };
        Err(Error::new(ErrorKind::Numerical, format!("{message} at the start: try other start values")))
    }

    fn plain_value(&mut self, theta: &[f64], first: u64, replicates: usize) -> Result<f64> {
        let (params, is_weighed) = (self.params_at(theta), self.is_weighed());
        let plain = match &mut self.plain {
            Some(plain) => plain,
            empty => empty.insert(filter_for(&self.asked, &self.effort, false)?),
        };
        plain.level(&params, first, replicates, is_weighed)
    }

    /// The value alone; `None` where the model is undefined.
    fn level(&mut self, theta: &[f64], first: u64, replicates: usize) -> Result<Option<f64>> {
        match self.plain_value(theta, first, replicates) {
            Err(error) if is_due_to_values(&error) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// For each axis, the sd of the bootstrap filter's `path` gradient over that of its value. There must be no spans.
    fn wildness(&mut self, theta: &[f64]) -> Result<Vec<f64>> {
        let (count, mut draws) = (self.axes.len(), Vec::new());
        if (self.effort.method, self.gradient()) != (Method::Smc, Gradient::Path) {
            return Ok(vec![0.0; count]);
        }
        for draw in 0..WILDNESS_DRAWS {
            match self.defined(theta.to_vec(), (draw * WEIGHED_DRAW) as u64, WEIGHED_DRAW)? {
                Some(point) => draws.push(point),
                // If the same runs have a value, their gradient has overflowed.
                None => return Ok(vec![f64::INFINITY; count]),
            }
        }
        let noise = Noise::of_mean(&draws, 1.0);
        Ok((0..count).map(|axis| noise.on_axis(axis) / noise.value_sd.max(LEAST_VALUE_SD)).collect())
    }

    /// Finds the spans that suit `theta`, and returns whether there are any, or were.
    fn fit_spans(&mut self, theta: &[f64]) -> Result<bool> {
        let before = std::mem::take(&mut self.effort.spans);
        let jumping = self.asked.problem.traits.flow.missed(self.gradient() == Gradient::Score);
        let jumps: Vec<bool> = self.axes.iter().map(|axis| jumping.contains(&axis.entry)).collect();
        let wildness = self.wildness(theta)?;
        let needs = |index: usize, span: f64| jumps[index] || wildness[index] * span > WILD;
        let mut axes: Vec<(usize, Axis)> = self.axes.iter().copied().enumerate().collect();
        axes.retain(|&(index, axis)| needs(index, first_span(axis, theta[index])));
        let (first, replicates) =
            (self.asked.first_replicate(), self.effort.replicates.max(NOISE_DRAWS * WEIGHED_DRAW));
        let mut level = |theta: &[f64]| self.level(theta, first, replicates);
        if axes.is_empty() {
            return Ok(!before.is_empty());
        }
        let Some(value) = level(theta)? else {
            self.effort.spans = before;
            return Ok(false);
        };
        let mut differences = Differences { level: &mut level, theta, value };
        let span = |(index, axis)| Ok((index, differences.span(index, axis)?));
        self.effort.spans = axes.into_iter().map(span).collect::<Result<_>>()?;
        self.effort.spans.retain(|&(index, span)| needs(index, span));
        Ok(!(before.is_empty() && self.effort.spans.is_empty()))
    }

    fn defined(&mut self, theta: Vec<f64>, skipped: u64, replicates: usize) -> Result<Option<Point>> {
        if theta.iter().any(|theta| !theta.is_finite()) {
            return Ok(None);
        }
        match self.estimate(theta, skipped, replicates) {
            Err(error) if is_due_to_values(&error) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// Runs the pilot at `theta`, and returns whether it chose another method or precision.
    fn choose(&mut self, theta: &[f64]) -> Result<bool> {
        if self.asked.settings.method != Method::Auto {
            return Ok(false);
        }
        self.asked.set_params(&self.params_at(theta))?;
        let Choice { method, precision, .. } = self.asked.quick_pilot()?;
        let is_new = (method, precision) != (self.effort.method, self.effort.precision);
        if is_new {
            self.exert(Effort::first(&self.asked, method, precision, self.fewest_replicates))?;
        }
        Ok(is_new)
    }

    /// With random numbers that the climb never used. An unfinished one gets only a quick look.
    pub(super) fn evaluate(&self, params: &Params, is_finished: bool) -> Result<Estimate> {
        let run = |particles: usize, replicates: usize| {
            let mut evaluator = filter_for(&self.asked, &Effort { particles, ..self.effort.clone() }, false)?;
            evaluator.set_params(params)?;
            evaluator.set_first_replicate(self.asked.first_replicate().wrapping_add(MAX_REPLICATES as u64));
            let work = work_of(&evaluator) / particles as f64;
            evaluator.bound(replicates).map(|estimate| (estimate, work))
        };
        let persist = |particles: &mut usize, replicates: usize| loop {
            match run(*particles, replicates) {
                Err(error) if let Some(more) = self.more_particles(&error, *particles) => *particles = more,
                outcome => return outcome,
            }
        };
        let [fewest, most] = FINAL_REPLICATES;
        let Effort { method, precision, mut particles, .. } = self.effort;
        let (mut estimate, particle_work) = persist(&mut particles, fewest)?;
        if let Some(error) = estimate.standard_error.filter(|&error| is_finished && error > FINAL_ERROR) {
            let variance = error * error * fewest as f64;
            if self.asked.choices.particles.is_none() {
                let wanted = (particles as f64 * variance * 4.0 / FINAL_SD.powi(2))
                    .min(FINAL_WORK / (fewest as f64 * particle_work));
                particles = particles.max((wanted as usize).min(MOST_PARTICLES) / 16 * 16);
            }
            let wanted = variance * self.effort.particles as f64 / particles as f64 / FINAL_ERROR.powi(2);
            let replicates = wanted.min(FINAL_WORK / (particles as f64 * particle_work)) as usize;
            estimate = persist(&mut particles, replicates.next_multiple_of(2).clamp(fewest, most))?.0;
        }
        let choice = Choice { method, particles: (method != Method::Kalman).then_some(particles), precision };
        estimate.choice = (self.asked.settings.method == Method::Auto).then_some(choice);
        Ok(estimate)
    }
}

impl Surface for Likelihood {
    fn axes(&self) -> &[Axis] {
        &self.axes
    }

    fn magnitude(&self) -> f64 {
        self.magnitude
    }

    fn at(&mut self, theta: Vec<f64>) -> Result<Option<Point>> {
        self.defined(theta, 0, self.effort.replicates)
    }

    fn noise(&mut self, theta: &[f64]) -> Result<Noise> {
        if self.effort.method == Method::Kalman {
            return Ok(Noise::default());
        }
        let (mut draws, each) = (Vec::new(), if self.is_weighed() { WEIGHED_DRAW } else { 1 });
        for draw in 0..NOISE_DRAWS {
            draws.extend(self.defined(theta.to_vec(), (draw * each) as u64, each)?);
        }
        if draws.len() < 2 {
            let message = "the filter fails at these values for most random numbers: try other start values";
            return Err(Error::new(ErrorKind::Numerical, message));
        }
        let noise = Noise::of_mean(&draws, self.effort.replicates as f64 / each as f64);
        self.effort.variance =
            noise.value_sd.powi(2) * (self.effort.replicates * self.effort.particles) as f64;
        Ok(noise)
    }

    fn sharpen(&mut self, factor: f64) -> Result<Option<f64>> {
        let Effort { particles, replicates, variance, .. } = self.effort;
        let (size, work) = ((particles * replicates) as f64, work_of(&self.filter));
        let first =
            Effort::first(&self.asked, self.effort.method, self.effort.precision, self.fewest_replicates);
        let most_growth = (MOST_GROWTH * first.particles * first.replicates) as f64 / size;
        let affordable = (MOST_WORK / (work * replicates as f64)).max(most_growth);
        if factor.min(affordable) < 1.2 {
            return Ok(None);
        }
        let (low, power) = match self.gradient() {
            Gradient::Score if self.is_weighed() => (LOW_VARIANCE_WITH_SCORE, 2.0),
            Gradient::Score => (LOW_VARIANCE, 2.0),
            _ => (LOW_VARIANCE, 1.0),
        };
        // The bias adds up over the sequences, and the standard errors shrink as the root of their number.
        let wanted = variance / (low * (self.sequences.len() as f64).sqrt());
        let wanted = wanted.min(particles as f64 * factor.min(affordable).powf(1.0 / power)) as usize;
        let more =
            self.asked.choices.particles.unwrap_or((wanted.min(MOST_PARTICLES) / 16 * 16).max(particles));
        let growth = more as f64 / particles as f64;
        let runs = replicates as f64 * (factor / growth).min(affordable / growth.powf(power));
        let runs = ((runs - 0.1).ceil() as usize).next_multiple_of(2).clamp(replicates, MAX_REPLICATES);
        self.exert(Effort { particles: more, replicates: runs, ..self.effort.clone() })?;
        let achieved = (more * runs) as f64 / size;
        Ok((achieved > 1.0).then_some(achieved))
    }

    fn review(&mut self, theta: &[f64]) -> Result<bool> {
        let has_changed = match self.choose(theta) {
            Err(error) if is_due_to_values(&error) => false,
            outcome => outcome?,
        };
        Ok(self.fit_spans(theta)? || has_changed)
    }
}
