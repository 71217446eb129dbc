//! Learning a model's and a proposal's parameters, by Adam on the filter's gradient.

mod adam;
mod atomic;
mod checkpoint;
mod coordinates;
mod finish;
mod plan;
mod run;
mod schedule;
mod state;
#[cfg(test)]
mod tests;

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Duration;

use run::Run;
pub use schedule::Schedule;

use crate::data::Data;
use crate::error::Result;
use crate::model::Params;
use crate::run::estimate::Estimate;
use crate::run::filter::Filter;
use crate::settings::Gradient;

/// How to fit. Start from `FitOptions::default()` and set what you need.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct FitOptions {
    /// Learning rates and epochs. The default depends on whether the proposal has parameters of its own.
    pub schedule: Option<Schedule>,
    /// Runs of the filter whose gradients are averaged in each iteration; 1 by default.
    pub replicates: Option<usize>,
    /// The largest norm of the whole gradient, in unconstrained coordinates; none by default.
    pub clip: Option<f64>,
    /// Sequences in each iteration; 1 by default.
    pub batch: Option<usize>,
    /// Data on which the bound is evaluated after each epoch. The fit returns the best epoch's parameters.
    pub validation: Option<Data>,
    /// A safetensors file that is written at intervals, on an interruption and at the end.
    pub checkpoint: Option<PathBuf>,
    /// The time between checkpoints; 10 seconds by default.
    pub checkpoint_interval: Option<Duration>,
    /// Whether to go on from `checkpoint`, which a run with the same settings and data must have written.
    pub resume: bool,
}

/// What one iteration found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// Iterations done, this one included.
    pub iteration: u64,
    /// Iterations in the whole schedule.
    pub iterations: u64,
    /// The epoch that this iteration is part of, counted from 1.
    pub epoch: u64,
    /// The schedule's rate, halved for each recent rollback.
    pub learning_rate: f64,
    /// The bound on this batch, before the step; `None` when the iteration was skipped.
    pub bound: Option<f64>,
    /// Time steps in this batch.
    pub steps: usize,
    /// The gradient's norm in unconstrained coordinates, before clipping.
    pub gradient_norm: Option<f64>,
    /// The gradient's variance between replicates, averaged over the learned values; `None` for one replicate.
    pub gradient_variance: Option<f64>,
    /// The bound on the validation data in nats a step, when an epoch has just ended.
    pub validation: Option<f64>,
    /// Iterations skipped so far.
    pub skipped: u64,
    /// Whether a checkpoint is written as soon as the callback returns.
    pub saved: bool,
}

/// The result of a fit.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Fit {
    /// Every parameter, learned or not.
    pub params: Params,
    /// An evaluation of `params` on the training data, with random numbers that training never used.
    pub estimate: Estimate,
    /// Iterations done, with those before a resume.
    pub iterations: u64,
    /// Those of them that took no step, for unusable values or a gradient that was not finite.
    pub skipped: u64,
    /// Whether the callback stopped the fit before the schedule's end.
    pub interrupted: bool,
    /// The estimator that was used.
    pub gradient: Gradient,
    /// With validation data, the epoch that `params` come from, counted from 1.
    pub best_epoch: Option<u64>,
    /// The names of the parameters that were learned.
    pub learned: Vec<String>,
    /// What the user should know about the training. `estimate` has warnings of its own.
    pub warnings: Vec<String>,
    /// The same advice, each with its code.
    pub diagnostics: Vec<crate::Warning>,
}

impl Filter {
    /// Learns the parameters that are not fixed, and leaves this filter at the fitted values.
    pub fn fit(&mut self, options: &FitOptions) -> Result<Fit> {
        self.fit_with(options, |_| ControlFlow::Continue(()))
    }

    /// As [`fit`](Self::fit), with `report` called after each iteration.
    ///
    /// When it returns `Break`, the checkpoint is saved and the fit returns with `interrupted` set.
    pub fn fit_with(
        &mut self,
        options: &FitOptions,
        mut report: impl FnMut(&Progress) -> ControlFlow<()>,
    ) -> Result<Fit> {
        self.check_values()?;
        let mut run = Run::new(self.for_training()?, options)?;
        run.train(&mut report)?;
        let fit = run.finish()?;
        self.set_params(&fit.params)?;
        Ok(fit)
    }
}
