//! The table of hidden states: filtered, smoothed and forecast, with whole paths.

use crate::error::{Result, fail};
use crate::host::series::{Origin, Series};
use crate::host::summary::Summary;
use crate::limits::{MAX_STEPS, check_memory};
use crate::run::estimate::log_mean_exp;
use crate::run::filter::{Filter, check_replicates};
use crate::run::mixtures::Mixtures;
use crate::run::pilot::Choice;
use crate::settings::{Method, Precision};
use crate::warning::{Warning, messages};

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
    /// For a model with inputs: a row of them for each step of the forecast, the same for every sequence.
    /// If this is empty, they are those of [`Data::with_future`](crate::Data::with_future).
    pub future_inputs: Vec<f64>,
    /// The prediction of each observation from those before it, and its residual.
    pub residuals: bool,
}

impl StateOptions {
    /// Those that a filter serves without looking back or ahead.
    pub(super) fn filtered_only(&self) -> Self {
        Self { replicates: self.replicates, residuals: self.residuals, ..Self::default() }
    }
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
    /// Each observed column, given the steps before; empty unless residuals were asked for, and in a forecast.
    pub predicted: Vec<Summary>,
    /// For each of those, a residual that is standard normal if the model is right; `None` where the value is missing.
    pub residuals: Vec<Option<f64>>,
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
    /// The names of the state's coordinates; empty unless the model gives them.
    pub names: Vec<String>,
    /// What the filter ran on.
    pub device: String,
    /// Advice that the user should see.
    pub warnings: Vec<String>,
    /// The same advice, each with its code and step.
    pub diagnostics: Vec<Warning>,
    /// What [`Method::Auto`] chose, if it was asked to.
    pub choice: Option<Choice>,
    /// How the mixture densities were summed.
    pub mixtures: Mixtures,
    /// The model's `labels`.
    #[cfg_attr(not(feature = "report"), allow(dead_code))]
    pub(crate) labels: Vec<String>,
}

impl StateRow {
    pub(crate) fn new(now: Series<'_>, state: Vec<Summary>) -> Self {
        Self {
            sequence: now.sequence,
            step: now.first_step,
            state,
            smoothed: Vec::new(),
            observation: Vec::new(),
            ess: None,
            log_likelihood: None,
            predicted: Vec::new(),
            residuals: Vec::new(),
        }
    }

    /// Takes in the same row of another replicate, as the `count`-th. Predictions stay the first one's.
    pub(super) fn pool(&mut self, other: &Self, count: usize) {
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
    pub(super) fn add_paths(&mut self, sequence: usize, paths: Vec<Vec<f64>>) {
        self.paths.extend(paths.into_iter().enumerate().map(|(path, states)| Trajectory {
            sequence,
            path,
            states,
        }));
    }
}

impl Filter {
    /// The hidden state at every step.
    pub fn states(&mut self, options: &StateOptions) -> Result<States> {
        check_replicates(options.replicates.unwrap_or(1))?;
        let (inputs, sizes) = (&self.problem.model.spec().data.inputs, self.problem.sizes);
        if options.forecast > MAX_STEPS {
            fail!(
                Limit,
                "a forecast of {} steps is past the limit of {MAX_STEPS}: lower the setting `forecast`",
                options.forecast
            );
        }
        let is_in_data = options.future_inputs.is_empty() && self.data.future_steps() >= options.forecast;
        if (options.future_inputs.len() < options.forecast * inputs.len() && !is_in_data)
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
            2 * (size_of::<StateRow>() + size_of::<Summary>() * 2 * (sizes.state + sizes.observed));
        let path_bytes = options.paths as f64
            * (self.data.steps() as f64 * 8.0 * sizes.state as f64 + 100.0 * self.data.sequences() as f64);
        check_memory(
            (rows * row_bytes as f64 + path_bytes) as u64,
            "the table of states",
            "the setting `paths` or the setting `forecast`",
        )?;
        let states = match (self.settings.method, self.settings.precision) {
            (Method::Auto, _) => self.chosen_states(options),
            (Method::Kalman, _) => self.exact_states(options),
            (Method::Lookahead, Precision::F64) => self.lookahead_states::<f64>(options),
            (Method::Lookahead, _) => self.lookahead_states::<f32>(options),
            (_, Precision::F64) => self.particle_states::<f64>(options),
            _ => self.particle_states::<f32>(options),
        }?;
        let model = &self.problem.model;
        let (names, labels) = (model.state_names().to_vec(), model.spec().labels.clone());
        Ok(States { names, labels, warnings: messages(&states.diagnostics), ..states })
    }

    /// Calls `work` for each step of a sequence's forecast.
    pub(super) fn forecast(
        &self,
        options: &StateOptions,
        sequence: usize,
        mut work: impl FnMut(Series<'_>) -> Result<StateRow>,
    ) -> Result<Vec<StateRow>> {
        let step = |ahead: usize| {
            let reading = &self.problem.model.spec().data;
            let inputs = &self.data.row_ahead(reading, sequence, ahead, &options.future_inputs)?;
            let first_step = self.data.length(sequence) + ahead;
            work(Series {
                origin: Origin::Forecast,
                sequence,
                first_step,
                steps: 1,
                observed: &[],
                limits: &[],
                inputs,
                guide: &[],
            })
        };
        (0..options.forecast).map(step).collect()
    }
}
