//! Learning parameters: by a climb to the maximum likelihood, or by Adam on a schedule.

mod adam;
mod atomic;
pub(crate) mod checkpoint;
mod coordinates;
pub(crate) mod drive;
mod finish;
pub(crate) mod maximum;
mod plan;
pub(crate) mod resume;
mod route;
mod run;
mod schedule;
mod state;
#[cfg(test)]
mod tests;
pub(crate) mod trace;

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Duration;

use drive::drive;
use maximum::Ascent;
pub use maximum::{Profile, Standing, Uncertainty};
use resume::Saved;
use route::Route;
use run::Run;
pub use schedule::Schedule;

use crate::data::Data;
use crate::error::{Error, ErrorKind, Result, fail};
use crate::limits::MAX_REPLICATES;
use crate::model::Params;
use crate::run::estimate::Estimate;
use crate::run::filter::Filter;
use crate::run::filter::check_replicates;
use crate::settings::Gradient;
use crate::warning::messages;

/// How to fit. Start from `FitOptions::default()` and set what you need.
///
/// A filter whose method is `Auto`, `Kalman` or `Lookahead` climbs to the maximum likelihood, unless there is a
/// `schedule`, `clip`, `batch` or `validation`. Any other trains by Adam.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct FitOptions {
    /// Learning rates and epochs. The default depends on whether the proposal has parameters of its own.
    pub schedule: Option<Schedule>,
    /// Runs of the filter whose gradients are averaged in each iteration; 1 by default. A climb adds more as it needs.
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
    /// Iterations in the whole schedule, or the most that a climb may take.
    pub iterations: u64,
    /// Whether this is a climb, which ends when it has converged.
    pub is_open_ended: bool,
    /// The epoch that this iteration is part of, counted from 1.
    pub epoch: u64,
    /// The schedule's rate, halved for each recent rollback. In a climb, the step as a multiple of Newton's.
    pub learning_rate: f64,
    /// The bound on this batch, before the step, or after it in a climb; `None` when the iteration was skipped.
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
    #[cfg_attr(not(feature = "report"), allow(dead_code))]
    pub(crate) traced: Vec<f64>,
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
    /// Whether the callback stopped the fit before its end.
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
    /// Whether `params` are a maximum of the likelihood; `None` after a schedule, which has no test for one.
    pub converged: Option<bool>,
    /// Twice the number of learned values, less twice the log-likelihood; `None` after a schedule.
    pub aic: Option<f64>,
    /// For each learned value, if the fit has converged and there are at most 300.
    pub uncertainties: Vec<Uncertainty>,
    /// What was done differently or left out, and why. These are no reason to doubt the result.
    pub notes: Vec<String>,
    /// Where a climb has converged, for profiles to start from.
    summit: Option<Box<maximum::State>>,
    /// The traced values that the filter had before.
    #[cfg_attr(not(feature = "report"), allow(dead_code))]
    pub(crate) traced_start: Vec<f64>,
}

impl Fit {
    fn new(params: Params, learned: Vec<String>, estimate: Estimate, gradient: Gradient) -> Self {
        Self {
            params,
            estimate,
            iterations: 0,
            skipped: 0,
            interrupted: false,
            gradient,
            best_epoch: None,
            learned,
            warnings: Vec::new(),
            diagnostics: Vec::new(),
            converged: None,
            aic: None,
            uncertainties: Vec::new(),
            notes: Vec::new(),
            summit: None,
            traced_start: Vec::new(),
        }
    }
}

impl FitOptions {
    pub(crate) fn check(&self) -> Result<()> {
        if self.replicates.is_some_and(|replicates| replicates > MAX_REPLICATES) {
            fail!(
                Limit,
                "{} replicates are past the limit of {MAX_REPLICATES}: lower the setting `replicates`",
                self.replicates.unwrap_or_default()
            );
        }
        check_replicates(self.replicates.unwrap_or(1))?;
        if self.batch == Some(0) {
            fail!(Usage, "the setting `batch` must be at least 1");
        }
        if let Some(clip) = self.clip.filter(|clip| !(clip.is_finite() && *clip > 0.0)) {
            fail!(Usage, "the setting `clip` must be a positive number, not {clip}");
        }
        if self.resume && self.checkpoint.is_none() {
            fail!(
                Usage,
                "the setting `resume` needs the checkpoint's file: give it with the setting `checkpoint`"
            );
        }
        Ok(())
    }
}

fn nothing_to_learn() -> Error {
    let message = "there is nothing to learn: each parameter is fixed, unused or only compared with data, or the model has none";
    Error::new(ErrorKind::Usage, message)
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
        options.check()?;
        self.check_values()?;
        self.check_whole_numbers()?;
        let mut report = |progress, saved| report(&Progress { saved, ..progress });
        let mut warnings = Vec::from_iter(self.stepwise());
        let saved = Saved::find_fit(options, &mut warnings)?;
        let mut fit = match Route::of(self, options, saved.as_ref())? {
            Route::Climb => {
                let mut ascent = Ascent::new(self, options, saved)?;
                drive(&mut ascent, options, &mut report)?;
                ascent.finish()?
            }
            Route::Schedule { filter, reason } => {
                let mut run = Run::new(*filter, options, saved)?;
                drive(&mut run, options, &mut report)?;
                let note = |reason| {
                    format!("{reason}, so the fit ran Adam on a schedule, and has no standard errors")
                };
                Fit { notes: reason.map(note).into_iter().collect(), ..run.finish()? }
            }
        };
        fit.diagnostics.splice(..0, warnings);
        fit.warnings = messages(&fit.diagnostics);
        fit.traced_start = trace::traced_values(self.params());
        self.set_params(&fit.params)?;
        Ok(fit)
    }

    /// The profile likelihood of one learned value, such as `q` or `A[0][1]`, and its 95% interval.
    ///
    /// `fit` is a fit of this filter that has converged.
    pub fn profile(&self, fit: &Fit, name: &str) -> Result<Profile> {
        match (&fit.summit, fit.converged) {
            (Some(summit), _) => maximum::profile(self, fit, summit, name),
            (None, Some(_)) => fail!(Numerical, "the fit has not converged, so `{name}` has no profile"),
            (None, None) => Err(no_profile(None)),
        }
    }

    /// Fails now if `profile` would refuse this name after a fit with these options. This is not part of the API.
    #[doc(hidden)]
    pub fn check_profile(&self, options: &FitOptions, name: &str) -> Result<()> {
        options.check()?;
        match Route::of(self, options, Saved::find_fit(options, &mut Vec::new())?.as_ref())? {
            Route::Climb => maximum::check_name(self, name),
            Route::Schedule { reason, .. } => Err(no_profile(reason)),
        }
    }
}

fn no_profile(reason: Option<String>) -> Error {
    let reason = reason.unwrap_or_else(|| {
        "use the setting `method = auto`, without the setting `schedule`, the setting `clip` or the setting `batch`".into()
    });
    Error::new(
        ErrorKind::Usage,
        format!("a profile needs a fit that climbs to the maximum, not one on a schedule: {reason}"),
    )
}
