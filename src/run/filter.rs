//! A model with its data and method, and the estimates that are made from its runs.

use std::sync::Arc;
use std::time::Instant;

use super::batch::{Batch, Outcome, Runner};
use super::engine::Engine;
use super::estimate::{self, Estimate};
use super::job::Job;
use super::placement::Placement;
use crate::data::Data;
use crate::error::{Result, fail};
use crate::host::kalman;
use crate::host::problem::Problem;
use crate::limits::MAX_REPLICATES;
use crate::method::plan::{Backward, Needs, Plan};
use crate::model::{Model, Params};
use crate::settings::{Choices, Method, Precision, Settings};

/// A model, its data and a method, ready to run. Buffers and pipelines are reused from call to call.
pub struct Filter {
    pub(crate) engine: Engine,
    pub(crate) data: Data,
    pub(crate) problem: Problem,
    pub(crate) choices: Choices,
    pub(crate) settings: Settings,
    pub(crate) params: Params,
    /// `None` for the Kalman filter.
    pub(crate) plan: Option<Arc<Plan>>,
    runner: Option<Box<dyn Runner>>,
    jobs: u64,
    /// Advice on the data, which goes with every result from particles.
    pub(crate) rounding: Option<String>,
}

impl std::fmt::Debug for Filter {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Filter").field("settings", &self.settings).finish_non_exhaustive()
    }
}

pub(crate) fn settle(engine: &Engine, choices: &Choices, problem: &Problem) -> Result<Settings> {
    let settings = choices.settle()?;
    if settings.method != Method::Kalman {
        engine.check_precision(settings.precision)?;
    }
    // The noise's counter numbers the values of a step in 32 bits.
    if settings.particles as u64 * problem.sizes.state as u64 >= 1 << 32 {
        fail!(Limit, "particles times the state's size must be below 2^32: lower the setting `particles`");
    }
    Ok(settings)
}

pub(crate) fn check_inputs(model: &Model, data: &Data) -> Result<()> {
    let wanted = &model.spec().data.inputs;
    let same = |(a, b): (&String, &String)| a.to_lowercase() == b.to_lowercase();
    if !wanted.is_empty()
        && (wanted.len() != data.input_names().len() || !wanted.iter().zip(data.input_names()).all(same))
    {
        fail!(
            Data,
            "the model takes the inputs [{}], but the data have [{}]",
            wanted.join(", "),
            data.input_names().join(", ")
        );
    }
    Ok(())
}

pub(crate) fn check_replicates(replicates: usize) -> Result<()> {
    match replicates {
        0 => fail!(Usage, "the setting `replicates` must be at least 1"),
        1..=MAX_REPLICATES => Ok(()),
        _ => fail!(
            Limit,
            "{replicates} replicates are past the limit of {MAX_REPLICATES}: lower the setting \
             `replicates`, or run shards with the setting `first_replicate`"
        ),
    }
}

impl Filter {
    pub(crate) fn new(engine: &Engine, model: &Model, data: &Data, choices: Choices) -> Result<Self> {
        check_inputs(model, data)?;
        let problem = Problem::new(
            model,
            data.columns().len(),
            Some(data.longest()),
            choices.proposal_to_use(),
            choices.seed,
        )?;
        let settings = settle(engine, &choices, &problem)?;
        let plan = if settings.method == Method::Kalman {
            kalman::Kalman::new(&problem, &problem.declared)?;
            None
        } else {
            let backward = if settings.gradient.is_some() { Backward::Gradient } else { Backward::None };
            let has_gaps =
                (0..data.sequences()).any(|sequence| data.values(sequence).iter().any(|y| y.is_nan()));
            Some(Arc::new(Plan::new(&problem, settings, Needs { backward, has_gaps, keeps_more: false })?))
        };
        let params = problem.declared.clone();
        Ok(Self {
            engine: engine.clone(),
            data: data.clone(),
            problem,
            choices,
            settings,
            params,
            plan,
            runner: None,
            jobs: 0,
            rounding: estimate::rounding_warning(data, &settings),
        })
    }

    /// The parameters, at the sizes of the data. Clone and change them for [`Self::bound_each`].
    pub fn params(&self) -> &Params {
        &self.params
    }

    /// Takes other values for the parameters, matched by name. Only fixed ones may be left out.
    pub fn set_params(&mut self, params: &Params) -> Result<()> {
        self.params = self.conform(params)?;
        Ok(())
    }

    /// Moves on to other replicates. Without this, the same call gives the same bytes.
    pub fn set_first_replicate(&mut self, first: u64) {
        self.choices.first_replicate = first;
    }

    /// An estimate of the working memory of the last bound, on the host and the device together.
    pub fn memory_bytes(&self) -> u64 {
        self.runner.as_ref().map_or(0, |runner| runner.bytes())
    }

    /// Runs the filter `replicates` times over every sequence.
    pub fn bound(&mut self, replicates: usize) -> Result<Estimate> {
        let params = std::mem::take(&mut self.params);
        let estimates = self.estimates(&[&params], replicates);
        self.params = params;
        Ok(estimates?.swap_remove(0))
    }

    /// [`Self::bound`] for each of many parameter values, in one batch. All get the same random numbers,
    /// so that their differences vary less than they do.
    pub fn bound_each(&mut self, sets: &[Params], replicates: usize) -> Result<Vec<Estimate>> {
        let sets = sets.iter().map(|set| self.conform(set)).collect::<Result<Vec<Params>>>()?;
        self.estimates(&sets.iter().collect::<Vec<_>>(), replicates)
    }

    /// The filter's own parameters, with the values of `params`.
    fn conform(&self, params: &Params) -> Result<Params> {
        let mut conformed = self.params.clone();
        for param in params.iter() {
            if let Some(own) = conformed.get(&param.name).filter(|own| own.shape != param.shape) {
                fail!(
                    Checkpoint,
                    "parameter `{}` has shape {:?}, but this filter needs {:?}",
                    param.name,
                    param.shape,
                    own.shape
                );
            }
            conformed.set(&param.name, crate::Value::new(param.shape.clone(), param.values.clone()))?;
        }
        if let Some(missing) = conformed.iter().find(|own| !own.fixed && params.get(&own.name).is_none()) {
            fail!(Checkpoint, "parameter `{}` is missing from the values given", missing.name);
        }
        Ok(conformed)
    }

    fn estimates(&mut self, sets: &[&Params], replicates: usize) -> Result<Vec<Estimate>> {
        check_replicates(replicates)?;
        let start = Instant::now();
        let sequences: Vec<usize> = (0..self.data.sequences()).collect();
        let mut estimates = Vec::new();
        if self.plan.is_none() {
            for set in sets {
                let values = kalman::log_likelihoods(&self.problem, set, &self.data)?;
                estimates.push(Estimate::of_runs(
                    &values,
                    &self.data,
                    &self.settings,
                    kalman::DEVICE.to_owned(),
                ));
            }
        } else if !sets.is_empty() {
            let outcomes = self.run(sets, &sequences, self.choices.first_replicate, replicates, false)?;
            let device =
                self.runner.as_ref().map_or_else(String::new, |runner| runner.placement().describe());
            for outcome in outcomes {
                let mut estimate =
                    Estimate::of_runs(&outcome.log_estimates, &self.data, &self.settings, device.clone());
                estimate.advise(&outcome, &self.problem, &self.data);
                estimate.warnings.extend(self.rounding.clone());
                if self.settings.gradient.is_some() {
                    estimate.gradient = Some(self.mean_gradient(outcome.gradient, replicates)?);
                }
                estimates.push(estimate);
            }
        }
        estimates.iter_mut().for_each(|estimate| estimate.seconds = start.elapsed().as_secs_f64());
        Ok(estimates)
    }

    fn mean_gradient(&self, sums: Vec<Vec<f64>>, replicates: usize) -> Result<Params> {
        let mut entries = Vec::new();
        for (param, mut values) in self.problem.declared.iter().zip(sums).filter(|(param, _)| !param.fixed) {
            values.resize(param.values.len(), 0.0);
            if !crate::backend::cpu::simd::all_within(&values, f64::MAX) {
                fail!(
                    Numerical,
                    "the gradient for `{}` is not finite: a formula has no derivative, or overflows, at some particle",
                    param.name
                );
            }
            let scale = 1.0 / replicates as f64;
            values.iter_mut().for_each(|value| *value *= scale);
            let (name, shape) = (param.name.clone(), param.shape.clone());
            entries.push(crate::Param {
                name,
                shape,
                values,
                range: crate::model::Range::Real,
                fixed: false,
            });
        }
        Ok(Params { entries })
    }

    pub(super) fn run(
        &mut self,
        sets: &[&Params],
        sequences: &[usize],
        first_replicate: u64,
        replicates: usize,
        sets_are_replicates: bool,
    ) -> Result<Vec<Outcome>> {
        let Some(plan) = &self.plan else { fail!(Usage, "`kalman` has no particles") };
        let gpu = Placement::device_for(
            &self.engine,
            plan,
            sets.len().saturating_mul(sequences.len()).saturating_mul(replicates),
        );
        let runner =
            match self.runner.take().filter(|runner| runner.placement().gpu.is_some() == gpu.is_some()) {
                Some(runner) => runner,
                None if self.settings.precision == Precision::F64 => {
                    Box::new(Batch::<f64>::new(Placement::new(&self.engine, gpu, plan)?))
                }
                None => Box::new(Batch::<f32>::new(Placement::new(&self.engine, gpu, plan)?)),
            };
        self.jobs += 1;
        self.runner.insert(runner).run(&Job {
            number: self.jobs,
            data: &self.data,
            sets,
            sequences,
            seed: self.choices.seed,
            first_replicate,
            replicates,
            sets_are_replicates,
        })
    }
}
