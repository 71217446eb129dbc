//! A fit, worded for people, keyed for programs and drawn.

use std::fmt;
use std::time::Duration;

use serde::{Serialize, Serializer};
use serde_json::json;

use super::EstimateReport;
use super::format::{aligned, counted, duration, nats, param_lines, with_error};
use super::plot::{self, Figure, TrainingPoint};
use super::uncertainty;
use crate::{Estimate, Fit, Method, Param, Profile, Split};

/// A [`Fit`] that displays as the text of `vmpf fit`, serializes as its JSON, and draws its plot.
///
/// The JSON has the warnings of the fit and of its estimate. The text does not, so show them beside it.
#[derive(Clone, Debug)]
pub struct FitReport<'a> {
    fit: &'a Fit,
    estimate: EstimateReport<'a>,
    elapsed: Option<Duration>,
    scores: Vec<(Split, &'a Estimate)>,
    profiles: Vec<&'a Profile>,
}

impl<'a> FitReport<'a> {
    /// The report of a filter with the default seed and first replicate.
    pub fn new(fit: &'a Fit) -> Self {
        Self {
            fit,
            estimate: EstimateReport::new(&fit.estimate),
            elapsed: None,
            scores: Vec::new(),
            profiles: Vec::new(),
        }
    }

    /// Records the seed that the filter had.
    #[must_use]
    pub fn seed(self, seed: u64) -> Self {
        Self { estimate: self.estimate.seed(seed), ..self }
    }

    /// Records the first replicate that the filter had.
    #[must_use]
    pub fn first_replicate(self, first_replicate: u64) -> Self {
        Self { estimate: self.estimate.first_replicate(first_replicate), ..self }
    }

    /// Records how long the fit took.
    #[must_use]
    pub fn elapsed(self, elapsed: Duration) -> Self {
        Self { elapsed: Some(elapsed), ..self }
    }

    /// Adds the score of the fitted values on one split of the data.
    #[must_use]
    pub fn split(mut self, split: Split, score: &'a Estimate) -> Self {
        self.scores.push((split, score));
        self
    }

    /// Adds a profile likelihood.
    #[must_use]
    pub fn profile(mut self, profile: &'a Profile) -> Self {
        self.profiles.push(profile);
        self
    }

    /// Draws the objective, any validation score and up to 12 values over the iterations of `history`, and the profiles.
    pub fn figure(&self, title: &str, history: &[TrainingPoint]) -> Figure {
        plot::training(title.into(), self.fit, history, &self.profiles)
    }
}

impl Serialize for FitReport<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let fit = self.fit;
        let mut object = self.estimate.object();
        object["iterations"] = json!(fit.iterations);
        object["skipped"] = json!(fit.skipped);
        object["fit_seconds"] = json!(self.elapsed.map(|elapsed| elapsed.as_secs_f64()));
        object["estimator"] = json!(gradient_name(fit));
        object["best_epoch"] = json!(fit.best_epoch);
        for (split, estimate) in &self.scores {
            object["splits"][split.to_string()] = json!({
                "per_step": estimate.per_step,
                "bound": estimate.bound,
                "standard_error": estimate.standard_error,
            });
        }
        object["params"] = json!(fit.params);
        object["converged"] = json!(fit.converged);
        object["aic"] = json!(fit.aic);
        uncertainty::add_keys(&mut object, fit);
        for profile in &self.profiles {
            object["profiles"][&profile.name] = json!({
                "values": profile.values,
                "log_likelihoods": profile.log_likelihoods,
                "interval": profile.interval,
            });
        }
        object["notes"] = json!(fit.notes);
        let of_profiles = self.profiles.iter().flat_map(|profile| &profile.diagnostics);
        let of_estimate =
            fit.estimate.diagnostics.iter().filter(|warning| !fit.diagnostics.contains(warning));
        object["warnings"] =
            json!(fit.diagnostics.iter().chain(of_estimate).chain(of_profiles).collect::<Vec<_>>());
        object.serialize(serializer)
    }
}

impl fmt::Display for FitReport<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fit = self.fit;
        let outcome = match fit.converged {
            Some(true) => "Converged in",
            Some(false) => "Not converged after",
            None => "Fitted in",
        };
        write!(
            out,
            "{outcome} {} with the {} gradient",
            counted(fit.iterations, "iteration"),
            gradient_name(fit)
        )?;
        if let Some(elapsed) = self.elapsed {
            write!(out, " ({})", duration(elapsed.as_secs_f64()))?;
        }
        if fit.skipped > 0 {
            write!(out, "; {} skipped", fit.skipped)?;
        }
        if let Some(epoch) = fit.best_epoch {
            write!(out, "; kept epoch {epoch}, the best on the valid split")?;
        }
        write!(out, ".\n\n{}", self.estimate.summary(fit.aic))?;
        if !self.scores.is_empty() {
            let mut rows = vec![["split", "nats per step", "bound"].map(String::from)];
            rows.extend(self.scores.iter().map(|(split, estimate)| {
                let bound = with_error(estimate.bound, estimate.standard_error);
                [split.to_string(), nats(estimate.per_step), bound]
            }));
            write!(out, "\n{}", aligned(1, &rows))?;
        }
        let remark = |param: &Param| match param.is_fixed() {
            true => "(fixed)",
            false if fit.learned.iter().any(|name| name == param.name()) => "",
            false => "(not learned)",
        };
        match fit.uncertainties.is_empty() {
            true => write!(out, "\n{}", param_lines("value", fit.params.iter(), remark))?,
            false => write!(out, "\n{}", uncertainty::table(fit))?,
        }
        self.profiles.iter().try_for_each(|profile| write!(out, "\n{}", uncertainty::profile_lines(profile)))
    }
}

pub(super) fn gradient_name(fit: &Fit) -> String {
    if fit.estimate.method == Method::Kalman { "exact".to_owned() } else { fit.gradient.to_string() }
}
