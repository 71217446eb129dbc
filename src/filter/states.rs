//! The table of hidden states: filtered, smoothed and forecast, with whole paths.

use std::sync::Arc;

use super::dynamics::{Dynamics, Moment};
use super::estimate::{collapse_warning, half_warning, log_mean_exp};
use super::kalman::{self, Kalman};
use super::plan::{Backward, Needs, Plan};
use super::site::{Number, Site};
use super::summary::Summary;
use super::tracker::Tracker;
use super::{Filter, check_replicates, smooth};
use crate::Data;
use crate::error::{Result, fail};
use crate::limits::{MAX_STEPS, check_memory};
use crate::random::{HostRng, Purpose, lane_key};
use crate::settings::{Method, Precision, Settings};

/// What [`Filter::states`] is to compute besides the filtered states.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct StateOptions {
    /// The distribution of each state given all of its sequence.
    pub smooth: bool,
    /// How many steps to predict past the end of each sequence.
    pub forecast: usize,
    /// How many whole trajectories to draw for each sequence.
    pub paths: usize,
    /// Independent runs whose summaries are pooled; 1 if `None`.
    pub replicates: Option<usize>,
    /// For a model with inputs: a row of them for each step of the forecast.
    pub future_inputs: Vec<f64>,
}

/// What is known about one step.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct StateRow {
    /// The sequence, counted from 0.
    pub sequence: usize,
    /// The step within it, counted from 0.
    pub step: usize,
    /// Each coordinate of the state, given the observations up to this step.
    pub state: Vec<Summary>,
    /// The same given all observations; empty unless that was asked for, and in a forecast.
    pub smoothed: Vec<Summary>,
    /// In a forecast, each coordinate of the observation; else empty.
    pub observation: Vec<Summary>,
    /// The effective sample size; `None` in a forecast and for the Kalman filter.
    pub ess: Option<f64>,
    /// log p̂ of the sequence so far; `None` in a forecast.
    pub log_likelihood: Option<f64>,
}

/// One draw of all the states of a sequence.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Trajectory {
    /// The sequence, counted from 0.
    pub sequence: usize,
    /// The draw, counted from 0.
    pub path: usize,
    /// A row for each step.
    pub states: Vec<f64>,
}

/// The hidden states of all sequences.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct States {
    /// For each sequence, its steps and then its forecast.
    pub rows: Vec<StateRow>,
    /// The trajectories that were asked for.
    pub paths: Vec<Trajectory>,
    /// What the filter ran on.
    pub device: String,
    /// Advice that the user should see.
    pub warnings: Vec<String>,
    /// The same advice, each with its code and step.
    pub diagnostics: Vec<crate::Warning>,
}

impl StateRow {
    pub(super) fn new(sequence: usize, step: usize, state: Vec<Summary>) -> Self {
        Self {
            sequence,
            step,
            state,
            smoothed: Vec::new(),
            observation: Vec::new(),
            ess: None,
            log_likelihood: None,
        }
    }

    /// Takes in the same row of another replicate, as the `count`-th.
    fn pool(&mut self, other: &Self, count: usize) {
        let own = self.state.iter_mut().chain(&mut self.smoothed).chain(&mut self.observation);
        own.zip(other.state.iter().chain(&other.smoothed).chain(&other.observation))
            .for_each(|(own, other)| own.pool(other, count));
        let share = 1.0 / count as f64;
        self.ess = self.ess.zip(other.ess).map(|(own, other)| own + share * (other - own));
        let pooled = |(own, other): (f64, f64)| {
            log_mean_exp(&[own + (2.0 - 2.0 * share).ln(), other + (2.0 * share).ln()])
        };
        self.log_likelihood = self.log_likelihood.zip(other.log_likelihood).map(pooled);
    }
}

impl States {
    fn add_paths(&mut self, sequence: usize, paths: Vec<Vec<f64>>) {
        self.paths.extend(paths.into_iter().enumerate().map(|(path, states)| Trajectory {
            sequence,
            path,
            states,
        }));
    }
}

/// Calls `work` with a step of the data and its observation.
pub(super) fn at_step<R>(
    data: &Data,
    sequence: usize,
    step: usize,
    work: impl FnOnce(Moment<'_>, &[f64]) -> R,
) -> R {
    let (name, width) =
        (|step: usize, column: Option<usize>| data.place(sequence, step, column), data.columns().len());
    let moment =
        Moment { step, inputs: &data.inputs(sequence)[step * data.input_names().len()..], name: &name };
    work(moment, &data.values(sequence)[step * width..][..width])
}

pub(super) fn each_step<R>(
    data: &Data,
    sequence: usize,
    mut work: impl FnMut(Moment<'_>, &[f64]) -> Result<R>,
) -> Result<Vec<R>> {
    (0..data.length(sequence)).map(|step| at_step(data, sequence, step, &mut work)).collect()
}

impl Filter {
    /// The hidden state at every step.
    pub fn states(&mut self, options: &StateOptions) -> Result<States> {
        check_replicates(options.replicates.unwrap_or(1))?;
        let (inputs, sizes) = (&self.problem.model.spec().data.inputs, self.problem.sizes);
        if options.forecast > MAX_STEPS {
            fail!(
                Limit,
                "a forecast of {} steps is past the limit of {MAX_STEPS}: lower --forecast",
                options.forecast
            );
        }
        if options.future_inputs.len() < options.forecast * inputs.len()
            || options.future_inputs.iter().any(|value| !value.is_finite())
        {
            fail!(
                Data,
                "a forecast of {} steps needs that many rows of the inputs [{}], with no gaps",
                options.forecast,
                inputs.join(", ")
            );
        }
        let rows = self.data.steps() as f64 + (options.forecast * self.data.sequences()) as f64;
        let row_bytes =
            2 * (size_of::<StateRow>() + size_of::<Summary>() * (2 * sizes.state + sizes.observed));
        let path_bytes = options.paths as f64
            * (self.data.steps() as f64 * 8.0 * sizes.state as f64 + 100.0 * self.data.sequences() as f64);
        check_memory(
            (rows * row_bytes as f64 + path_bytes) as u64,
            "the table of states",
            "--paths or --forecast",
        )?;
        match (self.settings.method, self.settings.precision) {
            (Method::Kalman, _) => self.exact_states(options),
            (_, Precision::F64) => self.particle_states::<f64>(options),
            _ => self.particle_states::<f32>(options),
        }
    }

    /// Calls `work` for each step of a sequence's forecast.
    fn ahead(
        &self,
        options: &StateOptions,
        sequence: usize,
        mut work: impl FnMut(Moment<'_>) -> Result<StateRow>,
    ) -> Result<Vec<StateRow>> {
        let (first, width) = (self.data.length(sequence), self.problem.model.spec().data.inputs.len());
        let name = |step: usize, _| format!("step {step}, in the forecast");
        (0..options.forecast)
            .map(|h| {
                work(Moment { step: first + h, inputs: &options.future_inputs[h * width..], name: &name })
            })
            .collect()
    }

    fn exact_states(&self, options: &StateOptions) -> Result<States> {
        let (mut kalman, keeps) =
            (Kalman::new(&self.problem, &self.params)?, options.smooth || options.paths > 0);
        let passage_bytes = if keeps { 24 * self.problem.sizes.state.pow(2) + 400 } else { 0 };
        check_memory(
            self.data.longest() as u64 * passage_bytes as u64,
            "the Kalman smoother",
            "the length of the data",
        )?;
        let mut states = States { device: kalman::DEVICE.to_owned(), ..States::default() };
        let mut rng = HostRng::new(self.choices.seed, Purpose::Paths, self.choices.first_replicate);
        for sequence in 0..self.data.sequences() {
            let mut passages = Vec::new();
            let mut rows = each_step(&self.data, sequence, |moment, y| {
                passages.extend(Some(kalman.step(moment, y)?).filter(|_| keeps));
                Ok(kalman.row(sequence, moment.step))
            })?;
            if options.smooth {
                kalman::smooth(&passages, &mut rows);
            }
            if options.paths > 0 {
                states.add_paths(sequence, kalman::paths(&passages, options.paths, &mut rng));
            }
            states.rows.extend(rows);
            states.rows.extend(self.ahead(options, sequence, |moment| kalman.forecast(sequence, moment))?);
        }
        Ok(states)
    }

    fn particle_states<T: Number>(&self, options: &StateOptions) -> Result<States> {
        let (has_mixture, keeps) = (self.problem.traits.has_mixture(), options.smooth || options.paths > 0);
        let mut states = States::default();
        if keeps && !has_mixture {
            if !matches!(self.settings.method, Method::Mpf | Method::Smc | Method::Iwvi) {
                fail!(
                    Usage,
                    "`{}` keeps no ancestors, which smoothing needs when the transition has no density: use --method smc",
                    self.settings.method
                );
            }
            states.warnings.push(
                "the transition has no density to smooth with, so smoothing follows the particles' ancestors, \
                 and early steps rest on few of them: use many particles"
                    .to_owned(),
            );
        }
        let backward = if options.smooth && has_mixture { Backward::Smoothing } else { Backward::None };
        let needs = Needs { backward, has_gaps: true, keeps_more: false };
        let plan = Arc::new(Plan::new(&self.problem, Settings { gradient: None, ..self.settings }, needs)?);
        let site = Site::new(&self.engine, Site::device_for(&self.engine, &plan, 1), &plan)?;
        states.device = site.describe();
        let mut tracker = Tracker::<T>::new(site, &self.params, keeps.then(|| self.data.longest()))?;
        let mut dynamics = Dynamics::new(&self.problem, &self.params)?;
        let (seed, first, replicates) =
            (self.choices.seed, self.choices.first_replicate, options.replicates.unwrap_or(1));
        let [mut path_rng, mut forecast_rng] =
            [Purpose::Paths, Purpose::Forecast].map(|purpose| HostRng::new(seed, purpose, first));
        let (mut thinnest, mut widest) = ((f64::INFINITY, 0, 0), 0.0f64);
        for sequence in 0..self.data.sequences() {
            let (start, mut paths) = (states.rows.len(), Vec::new());
            for replicate in 0..replicates {
                let key = lane_key(seed, first.wrapping_add(replicate as u64), sequence);
                tracker.sweep.start([key].into_iter(), self.data.longest());
                let mut rows = each_step(&self.data, sequence, |moment, y| {
                    let record = tracker.feed(moment, y)?;
                    tracker.advance(record, sequence, moment)
                })?;
                let (ess, step) = tracker.sweep.lanes[0].thinnest;
                thinnest = if ess < thinnest.0 { (ess, sequence, step) } else { thinnest };
                widest = widest.max(tracker.sweep.widest);
                if options.smooth {
                    tracker.smooth(&self.data, sequence, &mut rows)?;
                }
                let count = (options.paths + replicates - 1 - replicate) / replicates;
                if count > 0 {
                    paths.extend(tracker.paths(&mut dynamics, &self.data, sequence, count, &mut path_rng)?);
                }
                if options.forecast > 0 {
                    let mut x = tracker.last_draws(&mut forecast_rng);
                    rows.extend(self.ahead(options, sequence, |moment| {
                        smooth::forecast(&mut dynamics, &mut x, sequence, moment, &mut forecast_rng)
                    })?);
                }
                if replicate == 0 {
                    states.rows.extend(rows);
                } else {
                    states.rows[start..]
                        .iter_mut()
                        .zip(&rows)
                        .for_each(|(own, other)| own.pool(other, replicate + 1));
                }
            }
            states.add_paths(sequence, paths);
        }
        let at = || self.data.place(thinnest.1, thinnest.2, None);
        states.warnings.extend(collapse_warning(&self.problem, self.settings.particles, thinnest.0, at));
        states.warnings.extend(half_warning(widest, self.problem.sizes.state));
        states.warnings.extend(self.rounding.clone());
        Ok(states)
    }
}
