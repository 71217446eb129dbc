//! What goes before and after a fit: the splits of its data, their scores, its profiles and its history.

use std::time::Duration;

use super::request::Request;
use crate::data::DataSource;
use crate::error::Result;
use crate::report::{Cell, FitReport};
use crate::{
    Data, DataOptions, Engine, Estimate, Filter, Fit, Gradient, Method, Model, Profile, Progress, Resampling,
    Split, Warning,
};

/// The header of a fit's history.
pub const HISTORY_COLUMNS: [&str; 7] =
    ["iteration", "epoch", "learning_rate", "bound", "gradient_norm", "gradient_variance", "validation"];

/// A row of it.
pub fn history_row(progress: &Progress) -> [Cell<'static>; 7] {
    [
        Cell::Count(progress.iteration),
        Cell::Count(progress.epoch),
        Cell::Number(progress.learning_rate),
        progress.bound.into(),
        progress.gradient_norm.into(),
        progress.gradient_variance.into(),
        progress.validation.into(),
    ]
}

/// The data of a fit: one table, or the splits of a piano-roll file.
#[derive(Clone, Debug)]
pub struct Splits {
    /// What the fit learns from.
    pub training: Data,
    trained_on: Split,
    /// Every split of the file; empty for a table.
    all: Vec<(Split, Data)>,
}

/// What is found out once a fit has ended.
#[derive(Debug)]
pub struct Findings {
    scores: Vec<(Split, Estimate)>,
    profiles: Vec<Profile>,
    /// Those that the fit itself does not have.
    pub warnings: Vec<Warning>,
}

impl Splits {
    /// It trains on the split of `options`, or else on `train`.
    pub fn read(source: &DataSource, options: &DataOptions) -> Result<Self> {
        // A pipe can be read only once.
        let held = match source {
            DataSource::File(_) => Some(DataSource::Bytes(source.name(), source.bytes()?.into_owned())),
            _ => None,
        };
        let read = |split| held.as_ref().unwrap_or(source).read(&DataOptions { split, ..options.clone() });
        // A table takes no split, and a piano-roll file may lack the default one.
        let first = read(options.split).or_else(|error| match options.split {
            None => read(Some(Split::Train)).map_err(|_| error),
            _ => Err(error),
        })?;
        let all = first
            .splits()
            .iter()
            .map(|&split| Ok((split, read(Some(split))?)))
            .collect::<Result<Vec<_>>>()?;
        let trained_on = options.split.unwrap_or(Split::Train);
        let training = match all.iter().find(|(split, _)| *split == trained_on) {
            Some((_, data)) => data.clone(),
            None if all.is_empty() => first,
            None => read(Some(trained_on))?,
        };
        Ok(Self { training, trained_on, all })
    }

    /// What chooses the best epoch.
    pub fn validation(&self) -> Option<Data> {
        let held_out = self.all.iter().find(|(split, _)| *split == Split::Valid && *split != self.trained_on);
        held_out.map(|(_, data)| data.clone())
    }

    /// Scores each split as the fit scored its training data.
    fn scores(
        &self,
        request: &Request,
        engine: &Engine,
        model: &Model,
        fit: &Fit,
    ) -> Result<Vec<(Split, Estimate)>> {
        let mut request = request.clone();
        if request.method == Some(Method::Dpf) {
            (request.epsilon, request.tolerance) = (None, None);
        }
        request.method = Some(fit.estimate.method);
        if fit.gradient == Gradient::Unbiased && fit.estimate.method == Method::Mpf {
            request.resampling.get_or_insert(Resampling::Multinomial);
        }
        request.particles = (fit.estimate.method != Method::Kalman).then_some(fit.estimate.particles);
        let score = |split: Split, data: &Data| -> Result<Estimate> {
            if split == self.trained_on {
                return Ok(fit.estimate.clone());
            }
            let mut fitted = model.clone();
            fitted.load_params(&fit.params)?;
            request.apply(engine.filter(&fitted, data)).build()?.bound(fit.estimate.replicates)
        };
        let scores = self.all.iter().map(|(split, data)| match score(*split, data) {
            Ok(estimate) => Ok((*split, estimate)),
            Err(error) => Err(error.reworded(|cause| format!("cannot score the {split} split: {cause}"))),
        });
        scores.collect()
    }

    /// Scores the splits, and makes the profiles of `names`. `filter` has made the fit.
    pub fn review(
        &self,
        request: &Request,
        filter: &Filter,
        fit: &Fit,
        names: &[String],
    ) -> Result<Findings> {
        let scores = self.scores(request, &filter.engine, &filter.problem.model, fit)?;
        let mut findings = Findings { scores, profiles: Vec::new(), warnings: Vec::new() };
        if fit.converged == Some(true) {
            findings.profiles = names.iter().map(|name| filter.profile(fit, name)).collect::<Result<_>>()?;
            findings
                .warnings
                .extend(findings.profiles.iter().flat_map(|profile| profile.diagnostics.clone()));
        } else if !names.is_empty() {
            // A fit that has not converged has said so, and its result is still worth showing.
            findings
                .warnings
                .push(Warning::new("no-profile", "there is no profile, since the fit has not converged"));
        }
        Ok(findings)
    }
}

impl Findings {
    /// The whole report of the fit.
    pub fn report<'a>(&'a self, request: &Request, fit: &'a Fit, elapsed: Duration) -> FitReport<'a> {
        let report = FitReport::new(fit).seed(request.seed).elapsed(elapsed);
        let report = report.first_replicate(request.first_replicate.unwrap_or(0));
        let report = self.scores.iter().fold(report, |report, (split, score)| report.split(*split, score));
        self.profiles.iter().fold(report, FitReport::profile)
    }
}
