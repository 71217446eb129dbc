//! The end of training: a fresh evaluation of its result, and what the user should be told.

use super::Fit;
use super::drive::{Learner, is_due_to_values, save};
use super::plan::{FEWEST_FINAL_REPLICATES, final_replicates};
use super::run::Run;
use crate::error::{Result, fail};
use crate::model::{Params, Range};
use crate::run::estimate::Estimate;
use crate::run::filter::Filter;
use crate::settings::Gradient;
use crate::warning::Warning;

/// A fit is far worse than its start when it is lower by this many nats, and four of the start's sds.
const FAR_WORSE: f64 = 5.0;
/// Adam moves each coordinate by about the rate, which at this one is a factor of e for a positive value.
const HIGHEST_SOUND_RATE: f64 = 1.0;

impl Run<'_> {
    pub(super) fn finish(mut self) -> Result<Fit> {
        let Some(gradient) = self.filter.gradient_kind() else { fail!(Usage, "a fit needs a gradient") };
        let mut evaluator = self.filter.for_evaluation(self.filter.data())?;
        evaluator.set_first_replicate(self.plan.final_from);
        let mut params = self.result();
        let mut outcome = self.evaluate(&mut evaluator, &params);
        if outcome.as_ref().is_err_and(is_due_to_values)
            && self.is_finished()
            && self.state.counters.best.is_none()
        {
            // No iteration has tried the very last step.
            self.state.current.copy_from_slice(&self.state.good);
            save(&self, self.options)?;
            params = self.result();
            outcome = self.evaluate(&mut evaluator, &params);
            self.warn("skipped-steps", "the last step led to unusable values, and was taken back");
        }
        let mut estimate = outcome.map_err(|error| {
            error.reworded(|message| format!("the fitted values cannot be evaluated: {message}"))
        })?;
        estimate.mixtures.add(self.filter.mixtures);
        self.compare_with_start(&mut evaluator, &estimate)?;
        self.warn_of_setbacks();
        self.warnings.extend(self.filter.missed_jumps());
        self.warn_if_no_maximum(gradient, &estimate);
        let learned = self.coordinates.learned(&params).map(|param| param.name.clone()).collect();
        Ok(Fit {
            iterations: self.state.counters.iterations,
            skipped: self.state.counters.skipped,
            interrupted: !self.is_finished(),
            best_epoch: self.state.counters.best.map(|best| best.epoch),
            diagnostics: self.warnings,
            ..Fit::new(params, learned, estimate, gradient)
        })
    }

    fn warn(&mut self, code: &'static str, message: impl Into<String>) {
        self.warnings.push(Warning::new(code, message));
    }

    /// A few replicates show the job's size, and whether more are worth their time.
    fn evaluate(&self, evaluator: &mut Filter, params: &Params) -> Result<Estimate> {
        evaluator.set_params(params)?;
        let few = evaluator.bound(FEWEST_FINAL_REPLICATES)?;
        let weights =
            params.iter().filter(|param| param.is_of_network()).map(|param| param.values.len()).sum();
        let replicates = final_replicates(few.particles, few.steps, weights);
        if self.is_finished() && replicates > few.replicates { evaluator.bound(replicates) } else { Ok(few) }
    }

    /// The first iteration saw one batch and one draw, so it only decides whether the start is evaluated.
    fn compare_with_start(&mut self, evaluator: &mut Filter, end: &Estimate) -> Result<()> {
        if !self.is_finished() || self.state.counters.first_bound.is_none_or(|first| end.per_step >= first) {
            return Ok(());
        }
        let params = self.params_at(&self.state.start);
        let start =
            match evaluator.set_params(&params).and_then(|()| evaluator.bound(FEWEST_FINAL_REPLICATES)) {
                Err(error) if is_due_to_values(&error) => return Ok(()),
                start => start?,
            };
        let sd = start.standard_error.unwrap_or(0.0) * (start.replicates as f64).sqrt();
        if end.bound < start.bound - FAR_WORSE - 4.0 * sd {
            let shown =
                |bound: f64| if bound.abs() < 1e9 { format!("{bound:.1}") } else { format!("{bound:.2e}") };
            self.warn("worse-than-start", format!(
                "the fit ended far worse than it started (a bound of {} against {}), so do not use these values: \
                 try a lower learning rate in the setting `schedule`",
                shown(end.bound),
                shown(start.bound),
            ));
        }
        Ok(())
    }

    /// With no proposal to train, the user is after the maximum likelihood.
    fn warn_if_no_maximum(&mut self, gradient: Gradient, estimate: &Estimate) {
        if self.filter.has_own_proposal_params() || !self.is_finished() {
            return;
        }
        if gradient == Gradient::Biased && self.filter.holds_ancestors() {
            self.warn("biased-gradient", format!(
                "the `biased` gradient of `{}` does not lead to the maximum likelihood, however many particles there \
                 are; `score` does, and needs noise in every coordinate of the transition",
                estimate.method
            ));
        }
        if let Some(coordinate) = self.state.adam.steady_climber().filter(|_| self.plan.stretched) {
            self.warn("not-converged", format!(
                "`{}` was still moving steadily at the end, so this may be no maximum: fit again from the result \
                 (the setting `checkpoint`, then the setting `params`), or start from values of the right size",
                self.coordinates.owner(self.filter.params(), coordinate).name
            ));
        }
    }

    fn warn_of_setbacks(&mut self) {
        let counters = self.state.counters.clone();
        if counters.skipped > 0 {
            let mut warning = format!(
                "{} of {} iterations were skipped, for unusable values or a gradient that was not finite",
                counters.skipped, counters.iterations
            );
            if counters.rollbacks > 0 {
                warning += &format!(
                    ", and {} of them went back to the last good values at half the rate: try a lower learning \
                     rate in the setting `schedule`, or a `range` for the parameters",
                    counters.rollbacks
                );
            }
            self.warn("skipped-steps", warning);
        }
        let rate = self.plan.schedule.highest_rate();
        if rate > HIGHEST_SOUND_RATE
            && self.coordinates.learned(self.filter.params()).any(|param| param.range != Range::Real)
        {
            self.warn("high-rate", format!(
                "a learning rate of {rate} can throw parameters to the ends of their ranges, where they stick: \
                 check the result against a fit with a rate of 0.1 or less"
            ));
        }
        if counters.validated_epochs > 0 && counters.best.is_none() {
            let warning =
                "the validation data gave no finite bound in any epoch, so the last values are kept";
            self.warn("no-validation", warning);
        }
    }
}
