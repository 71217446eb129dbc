//! The report of a batch of runs.

use super::mixtures::Mixtures;
use super::pilot::Choice;
use crate::data::Data;
use crate::model::Params;
use crate::settings::{Gradient, Method, Settings};
use crate::warning::Warning;

/// An estimate of log p(y) and of its lower bound.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Estimate {
    /// The mean of log p̂ over the replicates, summed over the sequences: in expectation, at most log p(y).
    pub bound: f64,
    /// The standard error of `bound`; `None` for a single replicate.
    pub standard_error: Option<f64>,
    /// The log of the mean of p̂, summed over the sequences.
    pub log_likelihood: f64,
    /// `bound` divided by `steps`.
    pub per_step: f64,
    /// The steps of all sequences together.
    pub steps: usize,
    /// The number of sequences.
    pub sequences: usize,
    /// The particles in each run; 0 for [`Method::Kalman`].
    pub particles: usize,
    /// The number of independent runs.
    pub replicates: usize,
    /// The method that ran.
    pub method: Method,
    /// What it ran on.
    pub device: String,
    /// How long the call took.
    pub seconds: f64,
    /// If one was asked for: the mean over the replicates, for each parameter that is not fixed, in its own units.
    pub gradient: Option<Params>,
    /// Each replicate's log p̂, summed over the sequences.
    pub log_estimates: Vec<f64>,
    /// False for [`Method::Dpf`], whose p̂ is biased.
    pub is_bound: bool,
    /// Advice that the user should see.
    pub warnings: Vec<String>,
    /// The same advice, each with its code and step.
    pub diagnostics: Vec<Warning>,
    /// Which gradient `gradient` is. Under [`Method::Kalman`] it is exact, whichever was asked for.
    pub estimator: Option<Gradient>,
    /// What [`Method::Auto`] chose, if it was asked to.
    pub choice: Option<Choice>,
    /// How the mixture densities were summed. In a fit, those of the training are counted too.
    pub mixtures: Mixtures,
}

pub(crate) fn mean_and_variance(values: &[f64]) -> (f64, Option<f64>) {
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    (
        mean,
        (values.len() > 1)
            .then(|| values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (count - 1.0)),
    )
}

pub(crate) fn log_mean_exp(values: &[f64]) -> f64 {
    let peak = values.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    peak + (values.iter().map(|value| (value - peak).exp()).sum::<f64>() / values.len() as f64).ln()
}

/// The sd of log p̂ for one sequence, from all by sequence, then replicate; 0 for a single replicate.
pub(super) fn spread(log_estimates: &[f64], replicates: usize) -> f64 {
    let variances = log_estimates.chunks(replicates).filter_map(|runs| mean_and_variance(runs).1);
    (variances.sum::<f64>() / (log_estimates.len() / replicates) as f64).sqrt()
}

impl Estimate {
    /// From log p̂ by sequence, then replicate.
    pub(crate) fn of_runs(log_estimates: &[f64], data: &Data, settings: &Settings, device: String) -> Self {
        let replicates = log_estimates.len() / data.sequences();
        let totals: Vec<f64> = (0..replicates)
            .map(|replicate| log_estimates[replicate..].iter().step_by(replicates).sum())
            .collect();
        let ((bound, variance), is_exact) = (mean_and_variance(&totals), settings.method == Method::Kalman);
        Self {
            bound,
            standard_error: if is_exact {
                Some(0.0)
            } else {
                variance.map(|variance| (variance / replicates as f64).sqrt())
            },
            log_likelihood: log_estimates.chunks(replicates).map(log_mean_exp).sum(),
            per_step: bound / data.steps() as f64,
            steps: data.steps(),
            sequences: data.sequences(),
            particles: if is_exact { 0 } else { settings.particles },
            replicates,
            method: settings.method,
            device,
            seconds: 0.0,
            gradient: None,
            log_estimates: totals,
            is_bound: settings.method != Method::Dpf,
            warnings: Vec::new(),
            diagnostics: Vec::new(),
            estimator: settings.gradient,
            choice: None,
            mixtures: Mixtures::default(),
        }
    }

    pub(crate) fn warn(&mut self, warnings: impl IntoIterator<Item = Warning>) {
        for warning in warnings {
            self.warnings.push(warning.to_string());
            self.diagnostics.push(warning);
        }
    }
}
