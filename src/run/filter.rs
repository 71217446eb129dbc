//! A model with its data and method, and the estimates that are made from its runs.

use std::sync::Arc;
use std::time::Instant;

use super::batch::{Batch, Outcome, Runner};
use super::engine::Engine;
use super::estimate::{self, Estimate};
use super::job::{Job, Streams};
use super::mixtures::Mixtures;
use super::pilot::Chosen;
use super::placement::{Placement, Workload};
use super::precision::RoundingTest;
use super::review::Adviser;
use crate::backend::gpu::Capacity;
use crate::data::Data;
use crate::error::{Result, fail};
use crate::host::kalman::{self, Kalman};
use crate::host::problem::Problem;
use crate::host::series::Origin;
use crate::limits::MAX_REPLICATES;
use crate::method::plan::{Backward, Needs, Plan};
use crate::model::{Model, Params};
use crate::settings::{Choices, Device, Method, Precision, Settings};
use crate::warning::Warning;

/// A model, its data and a method, ready to run. Buffers and pipelines are reused from call to call.
pub struct Filter {
    pub(crate) engine: Engine,
    pub(crate) data: Data,
    pub(crate) problem: Problem,
    pub(crate) choices: Choices,
    pub(crate) settings: Settings,
    pub(crate) params: Params,
    /// `None` for the Kalman filter, and for `Method::Auto`.
    pub(crate) plan: Option<Arc<Plan>>,
    pub(super) kalman: Option<Box<Kalman>>,
    runner: Option<Box<dyn Runner>>,
    /// Whether the runner's first job was offered a GPU.
    was_offered_gpu: bool,
    /// About how many jobs it will be given, which `Device::Auto` weighs against a GPU's start.
    expected_jobs: usize,
    jobs: u64,
    /// Of all its jobs.
    pub(crate) mixtures: Mixtures,
    rounding: RoundingTest,
    /// What `Method::Auto` has chosen at these parameters.
    pub(super) chosen: Option<Box<Chosen>>,
}

impl std::fmt::Debug for Filter {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Filter").field("settings", &self.settings).finish_non_exhaustive()
    }
}

pub(crate) fn settle(engine: &Engine, choices: &Choices, problem: &Problem) -> Result<Settings> {
    let settings =
        if problem.is_simulated() { problem.settle_simulator(choices)? } else { choices.settle()? };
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
        && (wanted.len() != data.own_input_names().len()
            || !wanted.iter().zip(data.own_input_names()).all(same))
    {
        fail!(
            Data,
            "the model takes the inputs [{}], but the data have [{}]",
            wanted.join(", "),
            data.own_input_names().join(", ")
        );
    }
    Ok(())
}

fn has_gaps(data: &Data) -> bool {
    (0..data.sequences()).any(|sequence| data.values(sequence).iter().any(|y| !y.is_finite()))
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
        let data = &data.for_model(&model.spec().data)?;
        let problem = Problem::new(
            model,
            data.columns().len(),
            Some(data.longest()),
            choices.proposal_to_use(),
            choices.seed,
        )?
        .for_data(data)?;
        let settings = settle(engine, &choices, &problem)?;
        let mut kalman = None;
        let plan = if settings.method == Method::Kalman {
            kalman = Some(Box::new(Kalman::new(&problem)?));
            None
        } else if settings.method == Method::Auto {
            None
        } else {
            let backward = if settings.gradient.is_some() { Backward::Gradient } else { Backward::None };
            let has_gaps = has_gaps(data);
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
            kalman,
            runner: None,
            was_offered_gpu: false,
            expected_jobs: 1,
            jobs: 0,
            mixtures: Mixtures::default(),
            rounding: RoundingTest::new(data),
            chosen: None,
        })
    }

    pub(crate) fn expecting(self, jobs: usize) -> Self {
        Self { expected_jobs: jobs, ..self }
    }

    pub(crate) fn has_gaps(&self) -> bool {
        has_gaps(&self.data)
    }

    /// The parameters, at the sizes of the data. Clone and change them for [`Self::bound_each`].
    pub fn params(&self) -> &Params {
        &self.params
    }

    /// Takes other values for the parameters, matched by name. Only fixed ones may be left out.
    pub fn set_params(&mut self, params: &Params) -> Result<()> {
        self.params = self.conform(params)?;
        self.chosen = None;
        Ok(())
    }

    /// Moves on to other replicates. Without this, the same call gives the same bytes.
    pub fn set_first_replicate(&mut self, first: u64) {
        self.choices.first_replicate = first;
    }

    /// An estimate of the working memory of the last bound, on the host and the device together.
    pub fn memory_bytes(&self) -> u64 {
        let filter = self.chosen.as_ref().map_or(self, |chosen| &chosen.filter);
        filter.runner.as_ref().map_or(0, |runner| runner.bytes())
    }

    /// Runs the filter `replicates` times over every sequence.
    pub fn bound(&mut self, replicates: usize) -> Result<Estimate> {
        self.settle_choice()?;
        let params = std::mem::take(&mut self.params);
        let estimates = self.estimates(&[&params], replicates);
        self.params = params;
        Ok(estimates.map_err(|error| error.in_set(None))?.swap_remove(0))
    }

    /// The filter's own parameters, with the values of `params`.
    pub(super) fn conform(&self, params: &Params) -> Result<Params> {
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

    pub(super) fn estimates(&mut self, sets: &[&Params], replicates: usize) -> Result<Vec<Estimate>> {
        check_replicates(replicates)?;
        if self.chosen.is_some() {
            let mut estimates = self.acting().estimates(sets, replicates)?;
            let pilot_seconds =
                self.chosen.as_mut().map_or(0.0, |chosen| std::mem::take(&mut chosen.seconds));
            for estimate in &mut estimates {
                estimate.seconds += pilot_seconds;
                self.add_choice(estimate, replicates);
            }
            return Ok(estimates);
        }
        let start = Instant::now();
        let sequences: Vec<usize> = (0..self.data.sequences()).collect();
        let mut estimates = Vec::new();
        if self.kalman.is_some() {
            for (index, set) in sets.iter().enumerate() {
                let outcome = self.exact_outcome(set, &sequences);
                let estimate =
                    outcome.and_then(|outcome| self.estimate_of(outcome, set, kalman::DEVICE.into()));
                estimates.push(estimate.map_err(|error| error.in_set(Some(index)))?);
            }
        } else if !sets.is_empty() {
            let outcomes =
                self.run(sets, &sequences, self.choices.first_replicate, replicates, Streams::Shared)?;
            let device =
                self.runner.as_ref().map_or_else(String::new, |runner| runner.placement().describe());
            for (index, outcome) in outcomes.into_iter().enumerate() {
                let estimate = self.estimate_of(outcome, sets[index], device.clone());
                estimates.push(estimate.map_err(|error| error.in_set(Some(index)))?);
            }
        }
        estimates.iter_mut().for_each(|estimate| estimate.seconds = start.elapsed().as_secs_f64());
        Ok(estimates)
    }

    /// The filter that does the work: this one, or the one that `Method::Auto` has chosen.
    pub(super) fn acting(&mut self) -> &mut Self {
        if self.chosen.is_none() {
            return self;
        }
        let filter = &mut self.chosen.as_mut().expect("it is there").filter;
        filter.set_first_replicate(self.choices.first_replicate);
        filter
    }

    pub(super) fn estimate_of(
        &mut self,
        outcome: Outcome,
        params: &Params,
        device: String,
    ) -> Result<Estimate> {
        let mut estimate = Estimate::of_runs(&outcome.log_estimates, &self.data, &self.settings, device);
        estimate.mixtures = outcome.mixtures;
        estimate.warn(self.warnings(&outcome, params, estimate.replicates)?);
        if self.settings.gradient.is_some() {
            let gradient = self.mean_gradient(outcome.gradient, estimate.replicates)?;
            estimate.warn(self.wild_gradient(params, &gradient, estimate.bound));
            estimate.gradient = Some(gradient);
        }
        Ok(estimate)
    }

    fn warnings(&mut self, outcome: &Outcome, params: &Params, replicates: usize) -> Result<Vec<Warning>> {
        let Some(plan) = &self.plan else { return Ok(Vec::new()) };
        let adviser = Adviser { plan, origin: Origin::Table(&self.data) };
        let mut warnings = outcome.review.warnings(adviser, replicates);
        warnings
            .extend(adviser.wide_spread(estimate::spread(&outcome.log_estimates, replicates), replicates));
        warnings.extend(self.settings.gradient.and_then(|_| self.missed_jumps()));
        warnings.extend(self.rounding.judge_all(adviser, params, &self.data, &outcome.review.samples)?);
        Ok(warnings)
    }

    pub(super) fn exact_outcome(&mut self, params: &Params, sequences: &[usize]) -> Result<Outcome> {
        let kalman = self.kalman.as_mut().expect("the method is `kalman`");
        let (values, gradient) = match self.settings.gradient {
            Some(_) => kalman.slope(params, &self.data, sequences)?,
            None => (kalman.log_likelihoods(params, &self.data, sequences)?, Vec::new()),
        };
        Ok(Outcome::of(values, gradient))
    }

    fn mean_gradient(&self, sums: Vec<Vec<f64>>, replicates: usize) -> Result<Params> {
        let mut entries = Vec::new();
        for (param, mut values) in self.problem.declared.iter().zip(sums).filter(|(param, _)| !param.fixed) {
            values.resize(param.values.len(), 0.0);
            if !crate::backend::cpu::simd::all_within(&values, f64::MAX) {
                fail!(
                    Numerical,
                    "the gradient for `{}` is not finite: a formula has no derivative, or overflows, at {}",
                    param.name,
                    if self.kalman.is_some() { "these values" } else { "some particle" }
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
        streams: Streams<'_>,
    ) -> Result<Vec<Outcome>> {
        let outcomes =
            self.with_runner(sets, sequences, first_replicate, replicates, streams, |runner, job| {
                runner.run(job)
            })?;
        outcomes.iter().for_each(|outcome| self.mixtures.add(outcome.mixtures));
        Ok(outcomes)
    }

    /// Gives `work` a job, and the runner on the device that suits it.
    pub(super) fn with_runner<R>(
        &mut self,
        sets: &[&Params],
        sequences: &[usize],
        first_replicate: u64,
        replicates: usize,
        streams: Streams<'_>,
        work: impl Fn(&mut dyn Runner, &Job<'_>) -> Result<R>,
    ) -> Result<R> {
        let Some(plan) = &self.plan else { fail!(Usage, "`kalman` has no particles") };
        self.jobs += 1;
        let job = Job {
            number: self.jobs,
            data: &self.data,
            sets,
            sequences,
            seed: self.choices.seed,
            first_replicate,
            replicates,
            streams,
            // A fit is only judged at its end.
            watched: (streams == Streams::Shared).then_some(self.rounding.sequences),
        };
        let lanes = sets.len().saturating_mul(sequences.len()).saturating_mul(replicates);
        let workload = self.workload(lanes, self.expected_jobs);
        let is_offered_gpu = Placement::device_for(&self.engine, plan, workload).is_some();
        match self.runner.as_mut().filter(|_| is_offered_gpu == self.was_offered_gpu) {
            Some(runner) => work(runner.as_mut(), &job),
            None => {
                self.runner = None;
                let (runner, result) = Placement::start(&self.engine, plan, workload, |placement| {
                    let mut runner: Box<dyn Runner> = match self.settings.precision {
                        Precision::F64 => Box::new(Batch::<f64>::new(placement)),
                        _ => Box::new(Batch::<f32>::new(placement)),
                    };
                    work(runner.as_mut(), &job).map(|result| (runner, result))
                })?;
                (self.runner, self.was_offered_gpu) = (Some(runner), is_offered_gpu);
                Ok(result)
            }
        }
    }

    fn workload(&self, lanes: usize, jobs: usize) -> Workload {
        Workload { lanes, steps: jobs * self.data.steps().div_ceil(self.data.sequences()) }
    }

    /// Keeps all its jobs, whatever their size, on the device that suits `jobs` of `sets` parameter sets each.
    pub(crate) fn settle_device(&mut self, sets: usize, jobs: usize) -> Result<()> {
        let Some(plan) = self.plan.as_ref().filter(|_| self.engine.device() == Device::Auto) else {
            return Ok(());
        };
        let workload = self.workload(sets.saturating_mul(self.data.sequences()), jobs);
        let capacity = Capacity { lanes: 1, rows: self.settings.particles, ..Capacity::default() };
        self.engine = Placement::start(&self.engine, plan, workload, |placement| match placement.gpu {
            Some(_) => placement.machine::<f32>(capacity).map(|_| self.engine.on_gpu()),
            None => Ok(self.engine.on_cpu()),
        })?;
        Ok(())
    }
}
