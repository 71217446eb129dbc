//! An estimate, worded for people and keyed for programs.

use std::fmt;

use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use super::format::{aligned, counted, duration, nats, param_lines, with_error};
use crate::{Estimate, Gradient, Method};

/// An [`Estimate`] that displays as the text of `vmpf bound`, and serializes as its JSON.
///
/// The JSON has the warnings. The text does not, so show them beside it.
#[derive(Clone, Debug)]
pub struct EstimateReport<'a> {
    estimate: &'a Estimate,
    seed: u64,
    first_replicate: u64,
}

impl<'a> EstimateReport<'a> {
    /// The report of a filter with the default seed and first replicate.
    pub fn new(estimate: &'a Estimate) -> Self {
        Self { estimate, seed: 0, first_replicate: 0 }
    }

    /// Records the seed that the filter had.
    #[must_use]
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Records the first replicate that the filter had.
    #[must_use]
    pub fn first_replicate(self, first_replicate: u64) -> Self {
        Self { first_replicate, ..self }
    }

    pub(super) fn object(&self) -> Value {
        let estimate = self.estimate;
        let mut object = json!({
            "bound": estimate.bound,
            "standard_error": estimate.standard_error,
            "log_likelihood": estimate.log_likelihood,
            "per_step": estimate.per_step,
            "steps": estimate.steps,
            "sequences": estimate.sequences,
            "particles": estimate.particles,
            "replicates": estimate.replicates,
            "method": estimate.method.to_string(),
            "mixture": estimate.mixtures.used().map(|used| used.to_string()),
            "device": estimate.device,
            "seconds": estimate.seconds,
            "seed": self.seed,
            "first_replicate": self.first_replicate,
            "is_bound": estimate.is_bound,
            "log_estimates": estimate.log_estimates,
        });
        if let Some(gradient) = &estimate.gradient {
            object["gradient"] = json!(gradient);
            object["estimator"] = json!(self.estimator());
            object["gradient_of"] = json!(if self.is_of_likelihood() { "log_likelihood" } else { "bound" });
        }
        object
    }

    fn estimator(&self) -> String {
        let estimator = self.estimate.estimator.filter(|_| self.estimate.method != Method::Kalman);
        estimator.map_or("exact".to_owned(), |estimator| estimator.to_string())
    }

    fn is_of_likelihood(&self) -> bool {
        self.estimate.method == Method::Kalman
            || matches!(self.estimate.estimator, Some(Gradient::Score | Gradient::Path))
    }

    /// The text, without the gradient.
    pub(super) fn summary(&self, aic: Option<f64>) -> String {
        let estimate = self.estimate;
        let mut rows = Vec::new();
        let mut row = |label: &str, text: String| rows.push([label.to_owned(), text]);
        let mut method = estimate.method.to_string();
        if estimate.method == Method::Kalman {
            row("log-likelihood", format!("{} (exact)", nats(estimate.log_likelihood)));
        } else {
            let mean = with_error(estimate.bound, estimate.standard_error);
            if estimate.is_bound {
                row("bound", mean);
            } else {
                row("estimate", format!("{mean} (no bound: {method} can overshoot log p(y))"));
            }
            row("log-likelihood", nats(estimate.log_likelihood));
            let particles = counted(estimate.particles as u64, "particle");
            method = format!("{method}, {particles}, {}", counted(estimate.replicates as u64, "replicate"));
        }
        aic.into_iter().for_each(|aic| row("AIC", nats(aic)));
        let mut extent = counted(estimate.steps as u64, "step");
        if estimate.sequences > 1 {
            extent = format!("{extent} in {} sequences", estimate.sequences);
        }
        row("per step", format!("{} over {extent}", nats(estimate.per_step)));
        row("method", method);
        row("device", estimate.device.clone());
        row("time", duration(estimate.seconds));
        aligned(2, &rows)
    }
}

impl Serialize for EstimateReport<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut object = self.object();
        object["warnings"] = json!(self.estimate.diagnostics);
        object.serialize(serializer)
    }
}

impl fmt::Display for EstimateReport<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.summary(None))?;
        if let Some(gradient) = &self.estimate.gradient {
            let of = if self.is_of_likelihood() { "log p(y)" } else { "the bound" };
            let heading = format!("gradient of {of} ({})", self.estimator());
            write!(out, "\n{}", param_lines(&heading, gradient.iter(), |_| ""))?;
        }
        Ok(())
    }
}
