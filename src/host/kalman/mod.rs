//! The exact filter, smoother, forecasts and gradient, for any model whose formulas are linear and Gaussian.
//!
//! It is a square-root filter that takes one reading at a time: see `belief`.

mod belief;
mod gradient;
mod history;
mod matrix;
mod smooth;
mod system;

use belief::Belief;
use history::{History, Keep};
use system::{Equation, System};

use super::problem::Problem;
use super::series::Series;
use super::summary::Summary;
use crate::data::Data;
use crate::error::Result;
use crate::graph::LOG_ZERO;
use crate::limits::check_memory;
use crate::model::Params;
use crate::model::spec::Sizes;

pub(crate) const DEVICE: &str = "cpu (exact, f64)";

/// A step is `load`, `predict` and `observe`. Step 0 begins a new sequence.
pub(crate) struct Kalman {
    sizes: Sizes,
    system: System,
    belief: Belief,
    history: History,
    /// Of the sequence so far.
    pub(crate) log_likelihood: f64,
}

impl Kalman {
    /// For calls that bring their own parameters.
    pub(crate) fn new(problem: &Problem) -> Result<Self> {
        let (sizes, system) = (problem.sizes, System::new(problem)?);
        let belief = Belief::new(sizes.state, &system);
        // The root, its spare and the compressor's, and the gradient's three.
        let roots = 6 * (sizes.state + system.errors()) * belief.root.most_columns() * size_of::<f64>();
        check_memory(
            roots as u64 + system.levels.host_bytes() as u64,
            "the Kalman filter",
            "the model's sizes",
        )?;
        Ok(Self { sizes, system, belief, history: History::default(), log_likelihood: 0.0 })
    }

    pub(crate) fn at(problem: &Problem, params: &Params) -> Result<Self> {
        let mut kalman = Self::new(problem)?;
        kalman.system.set_params(params)?;
        Ok(kalman)
    }

    /// Keeps what [`Self::smooth`] and [`Self::paths`] need of sequences of up to this many steps, until a forecast.
    pub(crate) fn keep_states(&mut self, steps: usize) -> Result<()> {
        self.keep(Keep::States, steps, "the Kalman smoother")
    }

    fn keep(&mut self, keep: Keep, steps: usize, purpose: &str) -> Result<()> {
        let Sizes { state, observed, .. } = self.sizes;
        if steps > self.history.steps() {
            let bytes = History::step_bytes(state, state + self.system.errors(), observed);
            check_memory(steps as u64 * bytes as u64, purpose, "the length of the data")?;
        }
        self.history.keep = keep;
        Ok(())
    }

    /// Evaluates and checks the model at a step. A failure leaves the filter as it was.
    pub(crate) fn load(&mut self, now: Series<'_>) -> Result<()> {
        self.system.load(now)
    }

    /// Moves the state on to a step that is loaded.
    pub(crate) fn predict(&mut self, now: Series<'_>) -> Result<()> {
        crate::interrupt::check();
        let is_first = now.first_step == 0;
        if is_first {
            self.log_likelihood = 0.0;
        }
        self.system.select(now.first_step);
        self.history.begin_step(is_first);
        if self.belief.predict(&self.system, is_first, &mut self.history) {
            Ok(())
        } else {
            Err(now.place().overflow("the state"))
        }
    }

    /// Between `predict` and `observe`: each observed column, given the earlier steps alone.
    /// Its sd is infinite while it depends on something diffuse.
    pub(crate) fn predictions(&mut self) -> Vec<Summary> {
        let law = self.system.equation(Equation::Observation);
        (0..self.sizes.observed).map(|k| self.belief.expect(law, k)).collect()
    }

    /// Takes in the step's observation.
    pub(crate) fn observe(&mut self, now: Series<'_>) -> Result<()> {
        let law = self.system.equation(Equation::Observation);
        for (k, &y) in now.observed.iter().enumerate().filter(|(_, y)| !y.is_nan()) {
            let log_density = self.belief.observe(law, k, y, &mut self.history);
            if log_density.is_nan() || log_density <= LOG_ZERO / 10.0 {
                let (mut place, Summary { mean, sd, .. }) = (now.place(), self.belief.expect(law, k));
                place.column = Some(k);
                let is_fixed = sd == 0.0 && log_density == f64::NEG_INFINITY && mean != y;
                let reason = if is_fixed {
                    format!(", which has no noise and must be {mean}, not {y}")
                } else {
                    String::new()
                };
                return Err(place.numerical(format!(
                    "the density is 0 at {place}: the model cannot have made this observation{reason}"
                )));
            }
            self.log_likelihood += log_density;
        }
        let mean = &self.belief.mean[..self.sizes.state];
        if mean.iter().any(|mean| !mean.is_finite()) {
            return Err(now.place().overflow("the state"));
        }
        self.history.end_step(mean, &self.belief.root);
        Ok(())
    }

    /// Each coordinate of the state, as it is now believed to be. The sd of one that is still diffuse is infinite.
    pub(crate) fn summaries(&self) -> Vec<Summary> {
        self.belief.summaries()
    }

    /// Takes one step past the data, and returns the distribution of its observation.
    pub(crate) fn forecast(&mut self, now: Series<'_>) -> Result<Vec<Summary>> {
        self.history.keep = Keep::Nothing;
        self.load(now)?;
        self.predict(now)?;
        let predictions = self.predictions();
        if predictions.iter().any(|y| !y.mean.is_finite() || y.sd.is_nan()) {
            return Err(now.place().overflow("the observation"));
        }
        Ok(predictions)
    }

    /// log p(y) of a whole sequence.
    fn run(&mut self, series: Series<'_>) -> Result<f64> {
        for block in self.system.blocks(series) {
            self.load(block)?;
            for now in block.each() {
                self.predict(now)?;
                self.observe(now)?;
            }
        }
        Ok(self.log_likelihood)
    }

    /// log p(y) for each of the `sequences`.
    pub(crate) fn log_likelihoods(
        &mut self,
        params: &Params,
        data: &Data,
        sequences: &[usize],
    ) -> Result<Vec<f64>> {
        self.system.set_params(params)?;
        self.history.keep = Keep::Nothing;
        sequences.iter().map(|&sequence| self.run(Series::of(data, sequence))).collect()
    }
}
