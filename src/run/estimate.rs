//! The report of a batch of runs, with advice where its numbers could mislead.

use super::batch::Outcome;
use crate::data::Data;
use crate::host::problem::Problem;
use crate::model::Params;
use crate::settings::{Method, Precision, Settings};

/// From this sd of log p̂, a few replicates carry the whole mean of p̂.
const WIDE_SPREAD: f64 = 1.5;
/// The error in a log weight, from rounding to half precision, that earns a warning.
const HALF_ERROR: f64 = 0.02;
/// Noise under this share of a value is rounded in f32 by about 1% of itself.
const BLURRED: f64 = 1e-5;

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
    pub diagnostics: Vec<crate::Warning>,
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

fn remedy(problem: &Problem) -> &'static str {
    if problem.traits.has_own_params {
        "more particles, or a better-trained proposal"
    } else {
        "more particles, or a proposal that looks at y"
    }
}

/// A warning if an effective sample size of `ess`, at the place that `at` words, is a collapse.
pub(crate) fn collapse_warning(
    problem: &Problem,
    particles: usize,
    ess: f64,
    at: impl FnOnce() -> String,
) -> Option<String> {
    (particles > 1 && ess < (1.0 + particles as f64 / 100.0).min(2.0)).then(|| {
        format!(
            "the effective sample size fell to {ess:.1} of {particles} at {}, so one particle carried the estimate there: \
             look for an outlier or a poor parameter, or try {}",
            at(),
            remedy(problem)
        )
    })
}

/// `mean_square` is a cloud's mean square in sds. Half precision keeps 11 bits of each coordinate.
pub(crate) fn half_warning(mean_square: f64, d: usize) -> Option<String> {
    let error = (mean_square * d as f64).sqrt() / 2048.0;
    (error > HALF_ERROR).then(|| {
        format!(
            "the cloud is {:.0} sds wide, too wide for f16: log weights may be off by {error:.2} or more; \
             use the setting `precision = f32`",
            mean_square.sqrt()
        )
    })
}

/// A warning if a column is so far from 0 that f32 blurs its noise, which second differences stand in for.
pub(crate) fn rounding_warning(data: &Data, settings: &Settings) -> Option<String> {
    if settings.precision == Precision::F64 {
        return None;
    }
    let width = data.columns().len();
    let (mut sizes, mut bends) = (vec![0.0; width], vec![0.0; width]);
    for values in (0..data.sequences()).map(|sequence| data.values(sequence)) {
        for at in 2 * width..values.len() {
            let bend = values[at] - 2.0 * values[at - width] + values[at - 2 * width];
            if !bend.is_nan() {
                sizes[at % width] += values[at].abs();
                bends[at % width] += bend.abs();
            }
        }
    }
    // A bend within f64's own rounding is that of a straight line, which says nothing of the noise.
    let column = (0..width).find(|&k| (1e-14..BLURRED).contains(&(bends[k] / sizes[k])))?;
    Some(format!(
        "`{}` is {:.0e} times as large as its changes, and f32 keeps only seven digits, so the results may be wrong: \
         subtract its level from the data and the model, or use the setting `precision = f64`",
        data.columns()[column],
        sizes[column] / bends[column]
    ))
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
        }
    }

    pub(super) fn advise(&mut self, outcome: &Outcome, problem: &Problem, data: &Data) {
        let at = || data.place(outcome.lowest_ess_sequence, outcome.lowest_ess.step, None);
        self.warnings.extend(collapse_warning(problem, self.particles, outcome.lowest_ess.ess, at));
        let variances =
            outcome.log_estimates.chunks(self.replicates).filter_map(|runs| mean_and_variance(runs).1);
        let spread = (variances.sum::<f64>() / self.sequences as f64).sqrt();
        // The mean of a log-normal takes about exp(sd²) draws.
        if spread > WIDE_SPREAD && spread * spread > (self.replicates as f64 / 10.0).ln() {
            self.warnings.push(format!(
                "log p̂ has an sd of {spread:.1} between replicates, too wide to trust `log_likelihood`, which will be too low: try {}",
                remedy(problem)
            ));
        }
        self.warnings.extend(half_warning(outcome.f16_mean_square, problem.sizes.state));
    }
}
