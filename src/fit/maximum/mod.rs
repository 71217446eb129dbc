//! The maximum of the likelihood, and how sure it is. `docs/fitting.md` describes the method.

mod axis;
mod climb;
mod curvature;
mod differences;
mod ends;
mod errors;
mod likelihood;
mod metric;
mod mode;
mod profile;
mod search;
mod surface;
#[cfg(test)]
mod tests;
mod verdict;

use std::path::Path;

use serde::{Deserialize, Serialize};

pub(crate) use axis::{Axis, axes_of};
use climb::Climb;
pub(super) use climb::MOST_MEASURED;
pub use errors::{Standing, Uncertainty};
use likelihood::{Effort, Likelihood};
pub(super) use likelihood::{first_method, is_exact, reached};
pub(crate) use mode::{Approach, Climber, Stride};
pub use profile::Profile;
use surface::Surface;

use super::checkpoint::Checkpoint;
use super::drive::Learner;
use super::resume::{Saved, Settings, settings_of};
use super::{Fit, FitOptions, Progress};
use crate::error::{Result, fail};
use crate::model::Params;
use crate::run::filter::Filter;
use crate::suggest::did_you_mean;
use crate::vector::dot;
use crate::warning::Warning;

/// Everything that changes during a climb, which is what a resumed run must get back.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct State {
    effort: Effort,
    climb: Climb,
}

#[derive(Serialize, Deserialize)]
struct Record {
    settings: Settings,
    ascent: State,
}

pub(super) struct Ascent {
    likelihood: Likelihood,
    climb: Climb,
    settings: Settings,
    reports_variance: bool,
}

impl Ascent {
    pub(super) fn new(asked: &Filter, options: &FitOptions, saved: Option<Saved>) -> Result<Self> {
        let replicates = options.replicates.unwrap_or(1);
        let mut likelihood = Likelihood::new(asked, replicates)?;
        let settings =
            settings_of(&likelihood.filter, options, &[("the filter", Some(asked.fingerprint_as_asked()))]);
        let climb = match saved {
            Some(saved) if !saved.is_of_ascent() => {
                return Err(saved.other_run("how it learns (a schedule then, a climb to the maximum now)"));
            }
            Some(saved) => {
                let Record { ascent: State { effort, climb }, .. } = saved.record(&settings)?;
                if !climb.is_whole(likelihood.axes().len()) || !effort.is_whole(likelihood.axes().len()) {
                    return Err(saved.refusal("its record of the run is damaged"));
                }
                likelihood.exert(effort)?;
                climb
            }
            None => {
                let start = likelihood.start()?;
                Climb::new(&mut likelihood, start)?
            }
        };
        Ok(Self { likelihood, climb, settings, reports_variance: replicates > 1 })
    }

    fn state(&self) -> State {
        State { effort: self.likelihood.effort.clone(), climb: self.climb.clone() }
    }

    fn params(&self) -> Params {
        self.likelihood.params_at(&self.climb.here.theta)
    }
}

impl Learner for Ascent {
    fn iterate(&mut self) -> Result<Progress> {
        // If the device fails halfway, what is saved must be a state that an unbroken run passes through.
        let before = self.state();
        if let Err(error) = self.climb.advance(&mut self.likelihood) {
            (self.likelihood.effort, self.climb) = (before.effort, before.climb);
            return Err(error);
        }
        let Climb { here, noise, iterations, length, .. } = &self.climb;
        let squares: f64 = noise.deviations.iter().map(|deviation| dot(deviation, deviation)).sum();
        let variance = squares * self.likelihood.effort.replicates as f64 / here.theta.len() as f64;
        Ok(Progress {
            iteration: *iterations,
            iterations: self.climb.most_iterations(),
            is_open_ended: true,
            epoch: *iterations,
            learning_rate: *length,
            bound: Some(here.value),
            steps: self.likelihood.filter.data().steps(),
            gradient_norm: Some(dot(&here.gradient, &here.gradient).sqrt()),
            gradient_variance: self.reports_variance.then_some(variance.abs()),
            validation: None,
            skipped: 0,
            saved: false,
            traced: super::trace::traced_values(&self.params()),
        })
    }

    fn is_finished(&self) -> bool {
        self.climb.verdict.is_some()
    }

    fn has_stepped(&self) -> bool {
        self.climb.iterations > 0
    }

    fn write_checkpoint(&self, path: &Path) -> Result<()> {
        let record = Record { settings: self.settings.clone(), ascent: self.state() };
        Checkpoint::write(path, &self.params(), Some(serde_json::json!(record)), &[])
    }
}

/// The axis of `name`, which may be written `A[0][1]` or `A[0, 1]`.
fn axis_named(likelihood: &Likelihood, name: &str) -> Result<usize> {
    let params = likelihood.filter.params();
    let wanted = name.split_whitespace().collect::<String>().replace(',', "][");
    let whole = wanted.split('[').next().unwrap_or_default();
    let Some(entry) = params.iter().position(|param| param.name == whole) else {
        let names = params.iter().map(|param| param.name.as_str());
        fail!(Usage, "there is no parameter `{whole}` to profile{}", did_you_mean(whole, names));
    };
    let own = likelihood.axes().iter().enumerate().filter(|(_, axis)| axis.entry == entry);
    let own: Vec<(usize, String)> = own.map(|(i, axis)| (i, axis.label(params))).collect();
    match (own.iter().find(|(_, label)| *label == wanted), &own[..]) {
        (Some(&(axis, _)), _) => Ok(axis),
        (None, &[(axis, _)]) if wanted == whole => Ok(axis),
        (None, []) if params.entries[entry].fixed => fail!(Usage, "`{whole}` is fixed, so it has no profile"),
        (None, []) => fail!(Usage, "the likelihood does not depend on `{whole}`, so it has no profile"),
        (None, [(_, only)]) => fail!(Usage, "`{name}` is no learned value: profile `{only}`"),
        (None, [(_, first), .., (_, last)]) => {
            fail!(
                Usage,
                "a profile is of one learned value, and `{name}` is none: name one from `{first}` to `{last}`"
            )
        }
    }
}

pub(super) fn check_name(asked: &Filter, name: &str) -> Result<()> {
    axis_named(&Likelihood::new(asked, 1)?, name).map(drop)
}

pub(super) fn profile(asked: &Filter, fit: &Fit, summit: &State, name: &str) -> Result<Profile> {
    let State { effort, climb } = summit;
    let mut likelihood = Likelihood::new(asked, 1)?;
    let index = axis_named(&likelihood, name)?;
    let is_same = climb.is_whole(likelihood.axes().len()) && {
        likelihood.exert(effort.clone())?;
        let again = likelihood.at(climb.here.theta.clone())?;
        again.is_some_and(|again| (again.value - climb.here.value).abs() <= 1e-6 + 2.0 * climb.blur())
    };
    if !is_same {
        fail!(Usage, "the fit is of another model, or of other data, than this filter");
    }
    let (trace, axis) = (climb.profile(&mut likelihood, index)?, likelihood.axes()[index]);
    let (name, mut diagnostics) = (axis.label(&fit.params), Vec::new());
    let highest = trace.points.iter().max_by(|a, b| a.1.total_cmp(&b.1));
    if let Some(&(theta, rise)) = highest.filter(|point| point.1 > 0.01 + 2.0 * climb.blur()) {
        let message = format!(
            "the profile is {rise:.2} nats above the fit at `{name}` = {:e}, so the fit found only a local \
             maximum: start it from there",
            axis.value(theta) as f32
        );
        diagnostics.push(Warning::new("higher-maximum", message));
    }
    if trace.failures > 0 {
        let message = format!(
            "the other parameters reached no maximum at {} of the points in the profile of `{name}`, so its \
             interval may be too narrow",
            trace.failures
        );
        diagnostics.push(Warning::new("profile-not-converged", message));
    }
    Ok(Profile {
        name,
        values: trace.points.iter().map(|point| axis.value(point.0)).collect(),
        log_likelihoods: trace.points.iter().map(|point| fit.estimate.log_likelihood + point.1).collect(),
        interval: [0, 1].map(|side| trace.limits[side].map_or(axis.ends()[side], |theta| axis.value(theta))),
        diagnostics,
    })
}
