//! What the user should be told of a posterior.

use super::chains::{Chains, rows_of};
use super::diagnostics::{ENOUGH_ESS, HIGHEST_R_HAT, quantile, sorted};
use super::estimator::is_overflow;
use super::evidence::Evidence;
use super::posterior::Posterior;
use super::sampler::Sampler;
use super::walker::{Move, UNDEFINED};
use crate::error::Result;
use crate::fit::drive::is_due_to_values;
use crate::model::Range;
use crate::run::pareto::{TailShape, tail_shape};
use crate::run::review::{ROUNDING, SEVERAL_MODES};
use crate::warning::Warning;

/// The sd of log p̂ from which it is what holds the chains back.
const TOO_NOISY: f64 = 1.6;
/// The R̂ from which chains are in different places, and not just slow.
const APART: f64 = 1.2;
/// The shares of moves, and of repeated estimates, from which an undefined model is worth a word.
const OFTEN_UNDEFINED: f64 = 0.03;
const FICKLE: f64 = 0.04;
/// The draws at which the filter is watched, of which most must agree on a warning.
const WATCHED_DRAWS: usize = 3;
/// A posterior has a dip if a twentieth of its draws takes this many times the room of one on either side.
const DIP: f64 = 4.0;
/// An edge cuts the posterior if the density there is within these nats of a typical draw's. It is found by halving.
const STEEP_EDGE: f64 = 3.0;
const HALVINGS: usize = 12;
const MOST_NAMED: usize = 6;

/// "`a`, `b` and 3 more", or `None`.
fn listed<'a>(names: impl Iterator<Item = &'a String>) -> Option<String> {
    let names: Vec<_> = names.map(|name| format!("`{name}`")).collect();
    let more = names.len().checked_sub(MOST_NAMED + 1).map(|more| format!(" and {} more", more + 1));
    (!names.is_empty()).then(|| names[..names.len().min(MOST_NAMED)].join(", ") + &more.unwrap_or_default())
}

fn has_dip(values: &[f64]) -> bool {
    let values = sorted(values);
    let ends: Vec<f64> = (0..=20).map(|at| quantile(&values, f64::from(at) / 20.0)).collect();
    let room: Vec<f64> = ends.windows(2).map(|pair| pair[1] - pair[0]).collect();
    let least = |room: &[f64]| room.iter().copied().fold(f64::INFINITY, f64::min);
    (0..room.len()).any(|at| room[at] > DIP * least(&room[..at]).max(least(&room[at + 1..])))
}

fn rough_evidence(evidence: Option<&Evidence>) -> Option<Warning> {
    let message = format!(
        "the log evidence rests on about {:.0} effective proposals, too few for their unequal weights, so it may be \
         too low by more than its error: raise the setting `draws` before comparing models by it",
        evidence.map_or(0.0, |evidence| evidence.size)
    );
    evidence.is_none_or(|evidence| !evidence.is_sound).then(|| Warning::new("rough-evidence", message))
}

impl Sampler<'_> {
    pub(super) fn review(
        &mut self,
        run: &Chains,
        evidence: Option<&Evidence>,
        posterior: &mut Posterior,
    ) -> Result<()> {
        let of_filter = self.watch_filter(posterior)?;
        let found = [
            self.why_not_converged(run, posterior),
            self.state.has_more_modes.then(|| {
                let message = "the search was still finding new modes when it ended, so the draws and the evidence may \
                               lack some: narrow the priors, and rule out mirror images with a `range`";
                Warning::new("many-modes", message)
            }),
            (run.tuning.noise.fickleness > FICKLE).then(|| {
                let message = "at the same parameters the model is undefined for some particles and not for others. \
                               Such a run is rejected, so the posterior depends on the number of particles: keep the \
                               formulas defined for every state, as with `exp` or `max`";
                Warning::new("sometimes-undefined", message)
            }),
            self.cut_by_overflow(run)?,
            self.long_tails(posterior),
            rough_evidence(evidence),
            self.asked.problem.traits.is_diffuse.then(|| {
                let message = "a diffuse start is a flat prior of arbitrary height, so the log evidence compares only with \
                               that of models with the same diffuse coordinates, in the same units. The draws are not affected";
                Warning::new("diffuse-evidence", message)
            }),
        ];
        posterior.diagnostics.extend(found.into_iter().flatten().chain(of_filter));
        let notes = [
            self.undefined(run, posterior),
            self.dips(posterior),
            self.conflicts(posterior),
            self.one_sided_factors(),
        ];
        posterior.notes.extend(notes.into_iter().flatten());
        Ok(())
    }

    fn names_where(&self, is_named: impl Fn(usize) -> bool) -> Option<String> {
        listed(self.target.names.iter().enumerate().filter(|&(at, _)| is_named(at)).map(|(_, name)| name))
    }

    /// The filter's own warnings, but for those of mere noise, which the chains allow for.
    fn watch_filter(&mut self, posterior: &mut Posterior) -> Result<Vec<Warning>> {
        let filter = &mut self.estimator.filter;
        let is_guided = filter.problem.traits.is_guided;
        let is_bias = |code: &str| {
            [ROUNDING, SEVERAL_MODES, "f16-rounding"].contains(&code) || (is_guided && code == "heavy-tail")
        };
        let spacing = posterior.log_likelihoods.len().div_ceil(WATCHED_DRAWS);
        let mut found: Vec<Warning> = Vec::new();
        for row in rows_of(&self.rows, self.target.len()).step_by(spacing) {
            filter.set_params(&self.target.params_at(row.theta))?;
            match filter.bound(2) {
                Ok(estimate) => {
                    posterior.device = estimate.device;
                    found.extend(estimate.diagnostics.into_iter().filter(|warning| is_bias(warning.code)));
                }
                Err(error) if is_due_to_values(&error) => {}
                Err(error) => return Err(error),
            }
        }
        found.sort_by_key(|warning| warning.code);
        let kinds = found.chunk_by(|a, b| a.code == b.code).filter(|same| 2 * same.len() > WATCHED_DRAWS);
        Ok(kinds.map(|same| same[0].clone()).collect())
    }

    fn why_not_converged(&self, run: &Chains, posterior: &Posterior) -> Option<Warning> {
        let Posterior { summary, log_likelihood_sd: sd, .. } = posterior;
        let draws = run.draws();
        let lagging = self.names_where(|at| !summary[at].is_converged());
        let r_hat = summary.iter().map(|marginal| marginal.r_hat).fold(0.0, f64::max);
        let ess = summary.iter().map(|marginal| marginal.ess.min(marginal.ess_tail)).fold(f64::MAX, f64::min);
        let found = match lagging {
            Some(names) => format!(
                "after {draws} draws each, the chains have not converged for {names}: the effective size is down to \
                 {ess:.0} and R̂ up to {r_hat:.3}, where {ENOUGH_ESS} and {HIGHEST_R_HAT} are needed"
            ),
            None if run.tuning.is_cut_short => "the chains may agree on the wrong place".to_owned(),
            None => return None,
        };
        let more = "raise the setting `draws`, with the setting `resume` if there is a checkpoint";
        let remedy = if run.tuning.is_cut_short {
            "The warm-up spent its budget before it reached the posterior: start from fitted values, narrow the \
             priors, or fix some parameters"
                .to_owned()
        } else if *sd > TOO_NOISY {
            format!(
                "log p̂ has an sd of {sd:.1} or more, so a chain sticks where it was lucky: raise the setting `particles`"
            )
        } else if self.options.draws.is_some() && posterior.log_likelihoods.len() < 25 * ENOUGH_ESS as usize {
            format!("To mend that, {more}, or leave it out")
        } else if r_hat > APART {
            "The chains stay in different places, as with several modes or a narrow, curved ridge: look at their traces, \
             and narrow the priors or fix a parameter"
                .to_owned()
        } else {
            format!(
                "They move slowly, as with many values or with some that make up for others: {more}, or narrow the priors"
            )
        };
        Some(Warning::new("not-converged", format!("{found}. {remedy}")))
    }

    /// An explosive model overflows where its likelihood is as good as 0, unless no data are there to say so.
    fn cut_by_overflow(&mut self, run: &Chains) -> Result<Option<Warning>> {
        if run.chains.iter().all(|chain| chain.first_undefined.is_none()) {
            return Ok(None);
        }
        let rows = || rows_of(&self.rows, self.target.len());
        let heights: Vec<f64> =
            rows().map(|row| row.log_likelihood + self.target.log_prior(row.theta)).collect();
        let (Some(inside), typical) = (rows().next(), quantile(&sorted(&heights), 0.5)) else {
            return Ok(None);
        };
        for first in run.chains.iter().filter_map(|chain| chain.first_undefined.as_ref()).take(WATCHED_DRAWS)
        {
            let Some(fault) = self.estimator.fault(&self.target, first).filter(is_overflow) else { continue };
            let (mut near, mut far, mut height) = (inside.theta.to_vec(), first.theta.clone(), heights[0]);
            for _ in 0..HALVINGS {
                let middle: Vec<f64> = near.iter().zip(&far).map(|(near, far)| 0.5 * (near + far)).collect();
                let there =
                    &self.estimator.walkers(&self.target, &[Move::staying(&middle, first.number)])?[0];
                if there.log_likelihood == UNDEFINED {
                    far = middle;
                } else {
                    (near, height) = (middle, there.log_posterior());
                }
            }
            // Only an edge that was met on the way counts.
            if near != inside.theta && height > typical - STEEP_EDGE {
                let message = format!(
                    "plausible values were rejected because the filter overflows there, so the posterior and the \
                     evidence lack them: rule them out with a `range`, or rescale the model. One of them: {}",
                    fault.to_string().lines().next().unwrap_or_default()
                );
                return Ok(Some(Warning::new("cut-by-overflow", message)));
            }
        }
        Ok(None)
    }

    fn long_tails(&self, posterior: &Posterior) -> Option<Warning> {
        let is_long = |at: usize| {
            let median = posterior.summary[at].q50;
            let mut distances: Vec<f64> =
                posterior.draws.column(at).iter().map(|value| (value - median).abs()).collect();
            let largest = distances.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
            distances.iter_mut().for_each(|distance| *distance /= largest);
            !matches!(self.target.axes[at].range, Range::Interval(..))
                && tail_shape(&distances).is_some_and(TailShape::is_heavy)
        };
        let names = self.names_where(|at| posterior.converged && is_long(at))?;
        let message = format!(
            "the posterior of {names} has so long a tail that its mean and sd rest on a few draws: use the quantiles"
        );
        Some(Warning::new("long-tail", message))
    }

    fn undefined(&mut self, run: &Chains, posterior: &Posterior) -> Option<String> {
        let moves = run.moves_per_draw() * posterior.log_likelihoods.len() as u64;
        let first = run.chains.iter().find_map(|chain| chain.first_undefined.as_ref());
        let first = first.filter(|_| posterior.undefined as f64 > OFTEN_UNDEFINED * moves as f64)?;
        let fault = self.estimator.fault(&self.target, first)?.to_string();
        Some(format!(
            "the model was undefined at {} of {moves} proposed points, which were rejected. The evidence gives such \
             values a likelihood of 0, where a `range` would take them out of the prior. The first: {}",
            posterior.undefined,
            fault.lines().next().unwrap_or_default()
        ))
    }

    fn dips(&self, posterior: &Posterior) -> Option<String> {
        let thetas =
            |at: usize| rows_of(&self.rows, self.target.len()).map(|row| row.theta[at]).collect::<Vec<_>>();
        let names = self.names_where(|at| {
            posterior.converged && has_dip(&thetas(at)) && has_dip(&posterior.draws.column(at))
        })?;
        Some(format!(
            "the posterior of {names} has several modes, so its mean may be an unlikely value: look at the draws"
        ))
    }

    fn conflicts(&self, posterior: &Posterior) -> Option<String> {
        let names = self.names_where(|at| self.target.is_surprising(at, posterior.summary[at].q50))?;
        Some(format!(
            "the posterior of {names} lies far out in the tail of its prior: check that the prior has the right scale"
        ))
    }

    fn one_sided_factors(&self) -> Option<String> {
        let names = self.names_where(|at| {
            let (axis, params) = (self.target.axes[at], self.asked.params());
            let param = &params.entries[axis.entry];
            param.range == Range::Cholesky
                && param.range.of_value(&param.shape, axis.at) == Some(Range::Real)
                && axis.range.ends()[0] >= 0.0
        })?;
        Some(format!(
            "the prior keeps {names} positive, and so rules out negative correlations: `normal` would allow them"
        ))
    }
}
