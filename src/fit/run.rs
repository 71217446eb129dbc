//! Training by Adam on a schedule: steps, recovery from bad ones, and validation.

use std::path::Path;

use super::adam::sum_of_squares;
use super::coordinates::Coordinates;
use super::drive::{Learner, is_due_to_values};
use super::plan::{self, Plan};
use super::resume::{Saved, Settings};
use super::state::{Best, State};
use super::{FitOptions, Progress, nothing_to_learn};
use crate::error::{Result, fail};
use crate::limits::check_memory;
use crate::model::Params;
use crate::run::filter::Filter;
use crate::run::training::Slope;
use crate::warning::Warning;

/// Skipped iterations in a row, or halvings of one phase's rate, at which a run gives up.
const MOST_SETBACKS: u32 = 20;
/// Good iterations in a row that undo one halving.
const RECOVERY: u32 = 100;
/// Of the learned values: the state's vectors, gradients, parameters, and a checkpoint as it is written.
const COPIES_IN_MEMORY: usize = 20;

pub(super) struct Run<'a> {
    pub(super) options: &'a FitOptions,
    pub(super) plan: Plan,
    settings: Settings,
    pub(super) filter: Filter,
    validator: Option<Filter>,
    pub(super) coordinates: Coordinates,
    pub(super) state: State,
    pub(super) warnings: Vec<Warning>,
    /// The values at `state.current`.
    params: Params,
    slope: Slope,
    gradient: Vec<f64>,
    /// The sequences in this epoch's order.
    order: Vec<usize>,
}

impl<'a> Run<'a> {
    pub(super) fn new(filter: Filter, options: &'a FitOptions, saved: Option<Saved>) -> Result<Self> {
        let plan = Plan::new(&filter, options)?;
        let mut params = filter.params().clone();
        let coordinates = Coordinates::new(&params, &filter.learnable());
        let length = coordinates.length();
        if length == 0 {
            return Err(nothing_to_learn());
        }
        check_memory(
            (length * COPIES_IN_MEMORY * size_of::<f64>()) as u64,
            "the fit",
            "the number of parameters",
        )?;
        let mut validator =
            options.validation.as_ref().map(|data| filter.for_evaluation(data)).transpose()?;
        validator.iter_mut().for_each(|validator| validator.set_first_replicate(plan.validation_from));

        let settings = plan.settings(&filter, options);
        let mut state = match saved {
            Some(saved) => State::load(&saved, &settings, length, plan.iterations)?,
            None => State::new(coordinates.unconstrain(&params)),
        };
        coordinates.constrain(&mut state.current, &mut params);
        let mut order = vec![0; filter.data().sequences()];
        plan::shuffle(&mut order, filter.seed(), state.counters.iterations / plan.batches);
        let (slope, gradient) = (Slope::default(), vec![0.0; length]);
        Ok(Self {
            options,
            plan,
            settings,
            filter,
            validator,
            coordinates,
            state,
            warnings: Vec::new(),
            params,
            slope,
            gradient,
            order,
        })
    }

    /// Fills `self.gradient` from these places of `self.order`, and returns its norm if all is finite.
    fn take_gradient(&mut self, sequences: std::ops::Range<usize>) -> Result<Option<f64>> {
        let replicates = self.plan.replicates;
        let first = self.plan.training_from + self.state.counters.iterations * replicates as u64;
        self.filter.slope(
            &self.params,
            &self.order[sequences],
            first,
            replicates,
            replicates > 1,
            &mut self.slope,
        )?;
        self.coordinates.pull_back(&self.params, &self.slope.gradient, &mut self.gradient);
        let norm = sum_of_squares(&self.gradient).sqrt();
        Ok((norm.is_finite() && self.slope.bound.is_finite()).then_some(norm))
    }

    fn ascend(&mut self, rate: f64, norm: f64) {
        let State { counters, adam, start, current, good, .. } = &mut self.state;
        std::mem::swap(current, good);
        let shrink = self.plan.clip.map_or(1.0, |clip| (clip / norm).min(1.0));
        adam.step(rate, shrink, &self.gradient, good, current);
        if self.plan.stretched {
            self.coordinates.stretch(&self.params, start, good, current);
        }
        self.coordinates.constrain(current, &mut self.params);
        counters.failures = 0;
        counters.successes = if counters.successes >= RECOVERY { 1 } else { counters.successes + 1 };
        if counters.successes == RECOVERY {
            counters.halvings = counters.halvings.saturating_sub(1);
        }
    }

    /// One failure may be an unlucky draw. A second in a row is blamed on the last step, which is taken back.
    fn skip(&mut self, cause: &str) -> Result<()> {
        let (has_stepped, is_last) =
            (self.has_stepped(), self.state.counters.iterations + 1 == self.plan.iterations);
        let State { counters, adam, current, good, .. } = &mut self.state;
        if counters.failures.max(counters.halvings) >= MOST_SETBACKS - 1 || (is_last && !has_stepped) {
            let advice = if has_stepped {
                "try a lower learning rate in the setting `schedule`, the setting `clip`, more particles, \
                 or a `range` that keeps the \
                 parameters where the model is defined"
            } else {
                "no iteration succeeded, so try other start values, more particles or the setting `precision = f64`"
            };
            let iteration = counters.iterations + 1;
            fail!(
                Numerical,
                "the fit cannot recover at iteration {iteration}: {advice}. The last failure: {cause}"
            );
        }
        counters.skipped += 1;
        counters.failures += 1;
        counters.successes = 0;
        if counters.failures > 1 && has_stepped {
            counters.rollbacks += 1;
            counters.halvings += 1;
            adam.restart();
            current.copy_from_slice(good);
            self.coordinates.constrain(current, &mut self.params);
        }
        Ok(())
    }

    /// The validation bound in nats a step, if an epoch has ended since the last call and its values are usable.
    fn validate(&mut self) -> Result<Option<f64>> {
        let State { counters, current, best, .. } = &mut self.state;
        let epoch = counters.iterations / self.plan.batches;
        let Some(validator) = self.validator.as_mut().filter(|_| epoch > counters.validated_epochs) else {
            return Ok(None);
        };
        let replicates = plan::validation_replicates(validator.data().steps());
        let per_step = match validator.set_params(&self.params).and_then(|()| validator.bound(replicates)) {
            Ok(estimate) => Some(estimate.per_step).filter(|per_step| per_step.is_finite()),
            Err(error) if is_due_to_values(&error) => None,
            Err(error) => return Err(error),
        };
        counters.validated_epochs = epoch;
        if let Some(per_step) = per_step.filter(|&new| counters.best.is_none_or(|best| new > best.per_step)) {
            counters.best = Some(Best { epoch, per_step });
            best.copy_from_slice(current);
        }
        Ok(per_step)
    }

    pub(super) fn params_at(&self, theta: &[f64]) -> Params {
        let mut params = self.params.clone();
        self.coordinates.constrain(&mut theta.to_vec(), &mut params);
        params
    }

    /// What the run has to show. The newest step is not yet tried, so it counts only at the end.
    pub(super) fn result(&self) -> Params {
        let State { counters, current, good, best, .. } = &self.state;
        self.params_at(match counters.best {
            Some(_) => best,
            None if self.is_finished() && counters.failures == 0 => current,
            None => good,
        })
    }
}

impl Learner for Run<'_> {
    fn iterate(&mut self) -> Result<Progress> {
        let done = self.state.counters.iterations;
        let (epoch, batch) = (done / self.plan.batches, (done % self.plan.batches) as usize);
        let (rate, opens_phase) = self.plan.schedule.rate_in(epoch);
        if batch == 0 {
            plan::shuffle(&mut self.order, self.filter.seed(), epoch);
            if opens_phase {
                self.state.adam.restart();
                self.state.counters.halvings = 0;
            }
        }
        let learning_rate = rate * 0.5_f64.powf(self.state.counters.halvings.into());
        let sequences = batch * self.plan.batch..self.order.len().min((batch + 1) * self.plan.batch);
        let steps = self.order[sequences.clone()].iter().map(|&at| self.filter.data().length(at)).sum();

        let gradient_norm = match self.take_gradient(sequences) {
            Ok(Some(norm)) => {
                self.state.counters.first_bound.get_or_insert(self.slope.bound / steps as f64);
                self.ascend(learning_rate, norm);
                Some(norm)
            }
            Ok(None) => self.skip("the bound or its gradient is not finite").map(|()| None)?,
            Err(error) if done > 0 && is_due_to_values(&error) => {
                self.skip(&error.to_string()).map(|()| None)?
            }
            Err(error) => return Err(error),
        };
        self.state.counters.iterations += 1;
        Ok(Progress {
            iteration: done + 1,
            iterations: self.plan.iterations,
            epoch: epoch + 1,
            learning_rate,
            bound: gradient_norm.map(|_| self.slope.bound),
            steps,
            gradient_norm,
            gradient_variance: gradient_norm.and(self.slope.variance).filter(|variance| variance.is_finite()),
            validation: self.validate()?,
            skipped: self.state.counters.skipped,
            saved: false,
            is_open_ended: false,
            traced: super::trace::traced_values(&self.params),
        })
    }

    fn is_finished(&self) -> bool {
        self.state.counters.iterations == self.plan.iterations
    }

    fn has_stepped(&self) -> bool {
        self.state.counters.iterations > self.state.counters.skipped
    }

    /// A run whose device failed during validation still owes it.
    fn catch_up(&mut self) -> Result<bool> {
        Ok(self.validate()?.is_some())
    }

    fn write_checkpoint(&self, path: &Path) -> Result<()> {
        let result = self.result();
        // Such values would make the file unreadable. They fail the next iterations, and are then taken back.
        if result
            .iter()
            .flat_map(|param| &param.values)
            .chain(&self.state.current)
            .any(|value| !value.is_finite())
        {
            return Ok(());
        }
        self.state.save(path, &result, &self.settings)
    }
}
