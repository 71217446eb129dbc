//! The end of a climb: a fresh evaluation of its result, its errors, and what the user should be told.

use super::climb::{MOST_MEASURED, Verdict};
use super::surface::Surface;
use super::{Ascent, Standing, Uncertainty};
use crate::error::Result;
use crate::fit::Fit;
use crate::model::Params;
use crate::warning::Warning;

/// A message names at most this many values.
const MOST_NAMED: usize = 8;

impl Ascent {
    pub(in crate::fit) fn finish(mut self) -> Result<Fit> {
        let (params, verdict) = (self.params(), self.climb.verdict);
        let estimate = self.likelihood.evaluate(&params, verdict.is_some()).map_err(|error| {
            error.reworded(|message| format!("the fitted values cannot be evaluated: {message}"))
        })?;
        let axes = self.likelihood.axes();
        let count = axes.len();
        let groups = axes.chunk_by(|a, b| a.entry == b.entry);
        let learned = groups.map(|group| params.entries[group[0].entry].name.clone()).collect();
        let converged = verdict == Some(Verdict::Converged);
        let mut fit = Fit {
            iterations: self.climb.iterations,
            interrupted: verdict.is_none(),
            converged: Some(converged),
            aic: verdict.map(|_| 2.0 * (count as f64 - estimate.log_likelihood)),
            diagnostics: verdict
                .and_then(|verdict| self.why_not_converged(verdict, &params))
                .into_iter()
                .collect(),
            summit: converged.then(|| Box::new(self.state())),
            ..Fit::new(params, learned, estimate, self.likelihood.gradient())
        };
        if converged && count <= MOST_MEASURED {
            fit.uncertainties = self.climb.uncertainties(&mut self.likelihood, &fit.params)?;
            fit.diagnostics.extend(not_identified(&fit.uncertainties));
        } else if converged {
            fit.notes.push(format!(
                "standard errors are left out: there are {count} learned values, and the limit is {MOST_MEASURED}"
            ));
        }
        Ok(fit)
    }

    fn why_not_converged(&self, verdict: Verdict, params: &Params) -> Option<Warning> {
        let name = |axis: usize| self.likelihood.axes()[axis].label(params);
        let steepest = name(self.climb.steepest_axis());
        let reason = match verdict {
            Verdict::Converged => return None,
            Verdict::Unbounded(axis) => format!(
                "the likelihood grows without limit as `{}` nears an end of its range, as when a model can \
                 reproduce the data exactly: fix it, or narrow its `range`",
                name(axis)
            ),
            Verdict::Noisy(loss) => format!(
                "the gradient's noise hides about {loss:.2} nats at the most effort that it spends unasked: raise \
                 the setting `replicates`"
            ),
            Verdict::OutOfIterations => format!(
                "`{steepest}` was still moving after {} iterations: fit again from the result (the setting \
                 `checkpoint`, then the setting `params`), or start from values of the right size",
                self.climb.iterations
            ),
            Verdict::Stuck if self.climb.blocked > 0 => format!(
                "the likelihood rises along `{steepest}` toward values at which the model is undefined: give the \
                 parameters a `range` that keeps them where it is defined, or fix one"
            ),
            Verdict::Stuck => format!(
                "the gradient is not 0, chiefly along `{steepest}`, but no step raises the likelihood: it may have \
                 a kink or no limit there; try other start values, or fix that parameter"
            ),
        };
        Some(Warning::new(
            "not-converged",
            format!("the fit has not converged, so this may be no maximum: {reason}"),
        ))
    }
}

fn not_identified(uncertainties: &[Uncertainty]) -> impl Iterator<Item = Warning> {
    [Standing::Confounded, Standing::NoEffect].into_iter().filter_map(|standing| {
        let named = uncertainties.iter().filter(|value| value.standing == standing);
        let mut names: Vec<String> = named.map(|value| format!("`{}`", value.name)).collect();
        let count = names.len();
        if count > MOST_NAMED {
            names.splice(MOST_NAMED - 1.., [format!("{} more", count - MOST_NAMED + 1)]);
        }
        let last = names.pop()?;
        let names = if names.is_empty() { last } else { format!("{} and {last}", names.join(", ")) };
        let message = match standing {
            Standing::Confounded if count > 1 => format!(
                "the data cannot tell {names} apart: other values fit as well, so these have no standard errors; \
                 fix one of them"
            ),
            _ => format!(
                "the likelihood hardly changes with {names}: other values fit as well, so there is no standard error"
            ),
        };
        Some(Warning::new("not-identified", message))
    })
}
