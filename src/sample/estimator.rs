//! Unbiased estimates of the likelihood at many points, each with random numbers of its own.

use serde::{Deserialize, Serialize};

use super::target::Target;
use super::walker::{IMPOSSIBLE, Move, UNDEFINED, Walker, is_possible};
use crate::backend::cpu::for_each_part;
use crate::error::{Error, ErrorKind, Remedy, Result};
use crate::fit::drive::may_be_due_to_values;
use crate::host::kalman::Kalman;
use crate::keyword::word;
use crate::limits::MAX_PARTICLES;
use crate::model::Params;
use crate::run::filter::Filter;
use crate::run::pilot::Choice;
use crate::settings::{Choices, Device, Method, Precision};

/// The operations for each thread between two reports: about a tenth of a second. A GPU counts as this many.
pub(super) const BATCH_WORK: f64 = 5e8;
const GPU_THREADS: usize = 8;
/// About the fewest estimates of a whole run, which a GPU's start is weighed against.
const ESTIMATES: usize = 8192;
/// The most points in a batch, and the most numbers in their parameter sets and results.
const MOST_POINTS: usize = 8192;
const MOST_NUMBERS: usize = 1 << 22;
/// Kalman filters worth waking the pool for, in operations.
const POOL_WORK: f64 = 1e6;
/// The operations of one estimate, past which its noise is borne.
const MOST_WORK: f64 = 1e9;
/// A chain needs about exp(this × the variance of log p̂) times the draws that it would with no noise. Where the
/// work is in proportion to N, the best sd is then 0.8.
const COST_OF_NOISE: f64 = 1.5;
const FEWEST_PARTICLES: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Effort {
    #[serde(with = "word")]
    pub(super) method: Method,
    #[serde(with = "word")]
    pub(super) precision: Precision,
    pub(super) particles: usize,
}

impl Effort {
    pub(super) fn first(asked: &Filter, method: Method, precision: Precision) -> Self {
        let usual = if method == Method::Lookahead { 64 } else { 256 };
        let particles = asked.choices.particles.unwrap_or(usual.max(asked.settings.permutations));
        Self { method, precision, particles }
    }

    /// What the pilot chooses at `params`, or what the caller did.
    pub(super) fn at(asked: &Filter, params: &Params) -> Result<Self> {
        let (method, precision) = (asked.settings.method, asked.settings.precision);
        if method != Method::Auto {
            return Ok(Self::first(asked, method, precision));
        } else if asked.problem.traits.is_linear_gaussian && asked.engine.device() != Device::Gpu {
            return Ok(Self::first(asked, Method::Kalman, precision));
        }
        let mut pilot = asked.like(asked.data(), Choices { gradient: None, ..asked.choices.clone() })?;
        pilot.set_params(params)?;
        match pilot.quick_pilot() {
            Ok(Choice { method, precision, .. }) => Ok(Self::first(asked, method, precision)),
            // Other values may serve. Only the bootstrap filter cannot take a diffuse start.
            Err(error) if may_be_due_to_values(&error) => {
                let method = if asked.problem.traits.is_diffuse { Method::Lookahead } else { Method::Smc };
                Ok(Self::first(asked, method, precision))
            }
            Err(error) => Err(error),
        }
    }

    pub(super) fn choice(self) -> Choice {
        let Self { method, precision, particles } = self;
        Choice { method, particles: (method != Method::Kalman).then_some(particles), precision }
    }

    pub(super) fn is_whole(self) -> bool {
        !matches!(self.method, Method::Auto | Method::Dpf) && (1..=MAX_PARTICLES).contains(&self.particles)
    }
}

pub(super) struct Estimator {
    pub(super) filter: Filter,
    pub(super) effort: Effort,
    /// The points that are usually estimated together, which decides the device.
    pub(super) width: usize,
    fixes_particles: bool,
    /// One for each thread.
    kalmans: Vec<Kalman>,
    /// Those that take a point in turn where a number has overflowed. To reject it would cut the posterior.
    spares: Vec<Filter>,
    /// The operations of one estimate.
    pub(super) work: f64,
}

/// The particles that take as long as the work of a step that does not grow with them.
fn overhead(filter: &Filter) -> f64 {
    let d = filter.problem.sizes.state as f64;
    if filter.settings.method == Method::Lookahead { 256.0 + 16.0 * d + d * d } else { 64.0 }
}

/// The operations of one run, roughly. Budgets count these, so that no result depends on the clock.
pub(super) fn work_of(filter: &Filter) -> f64 {
    let (d, observed) = (filter.problem.sizes.state as f64, filter.problem.sizes.observed as f64);
    let step = match &filter.plan {
        Some(plan) => plan.particle_step_work() * (filter.settings.particles as f64 + overhead(filter)),
        None => 500.0 * (1.0 + observed) + 4.0 * d * d * (d + observed),
    };
    2e4 + step * filter.data().steps() as f64
}

pub(super) fn is_overflow(error: &Error) -> bool {
    matches!(error.remedy(), Some(Remedy::Precision | Remedy::Headroom))
}

/// The same filter in f64, and then the bootstrap filter if the choice is ours, as far as they can be had.
fn spares_of(asked: &Filter, filter: &Filter) -> Vec<Filter> {
    let own = &filter.choices;
    let precision = if asked.engine.device() == Device::Gpu { own.precision } else { Precision::F64 };
    let wider = (own.method != Method::Kalman && precision != own.precision)
        .then(|| Choices { precision, ..own.clone() });
    let bootstrap = (asked.settings.method == Method::Auto && own.method != Method::Smc).then(|| {
        let particles = Some(Effort::first(asked, Method::Smc, precision).particles);
        Choices { method: Method::Smc, particles, precision, ..own.clone() }
    });
    wider.into_iter().chain(bootstrap).filter_map(|choices| asked.like(asked.data(), choices).ok()).collect()
}

impl Estimator {
    pub(super) fn new(asked: &Filter, effort: Effort, width: usize) -> Result<Self> {
        let choices = match asked.settings.method {
            Method::Auto => asked.choices_with(effort.choice()),
            _ => Choices { particles: effort.choice().particles, ..asked.choices.clone() },
        };
        let mut filter = asked.like(asked.data(), Choices { gradient: None, ..choices })?;
        // Devices round differently, so the size of a batch must not choose among them.
        filter.settle_device(width, ESTIMATES / width)?;
        let (work, fixes_particles) = (work_of(&filter), asked.choices.particles.is_some());
        let spares = spares_of(asked, &filter);
        Ok(Self { filter, effort, width, fixes_particles, kalmans: Vec::new(), spares, work })
    }

    pub(super) fn is_exact(&self) -> bool {
        self.effort.method == Method::Kalman
    }

    /// The points to estimate between two reports.
    pub(super) fn batch(&self, target: &Target) -> usize {
        let engine = &self.filter.engine;
        let threads = if engine.device() == Device::Gpu { GPU_THREADS } else { engine.threads() };
        let in_memory = MOST_NUMBERS / (target.set_size() + self.filter.data().sequences());
        let wanted = threads * ((BATCH_WORK / self.work) as usize).max(1);
        wanted.min(in_memory).clamp(1, MOST_POINTS)
    }

    /// The particles that give the most effective draws for the work, if log p̂ now has this variance.
    pub(super) fn best_particles(&self, variance: f64) -> usize {
        let (now, overhead) = (self.effort.particles, overhead(&self.filter));
        if self.fixes_particles {
            return now;
        }
        // The least of (N + overhead) exp(spread / N).
        let spread = COST_OF_NOISE * variance * now as f64;
        let best = 0.5 * spread + (0.25 * spread * spread + spread * overhead).sqrt();
        let power = if self.filter.problem.traits.is_guided { 0.5 } else { 1.0 };
        let affordable = (MOST_WORK / self.work).powf(power) * (now as f64 + overhead) - overhead;
        let fewest = FEWEST_PARTICLES.max(self.filter.settings.permutations);
        (best.min(affordable) as usize).next_multiple_of(16).clamp(fewest, MAX_PARTICLES)
    }

    /// Each point has its own result. The call fails only for a cause that is no point's own.
    fn run(&mut self, sets: &[Params], replicates: &[u64]) -> Result<Vec<Result<f64>>> {
        let mut results = match self.is_exact() {
            true => self.run_exactly(sets)?,
            false => self.filter.independent_estimates(sets, replicates)?,
        };
        for spare in &mut self.spares {
            let has_overflowed = |&at: &usize| results[at].as_ref().is_err_and(is_overflow);
            let failed: Vec<usize> = (0..sets.len()).filter(has_overflowed).collect();
            let (sets, replicates): (Vec<_>, Vec<_>) =
                failed.iter().map(|&at| (sets[at].clone(), replicates[at])).unzip();
            for (at, result) in failed.into_iter().zip(spare.independent_estimates(&sets, &replicates)?) {
                results[at] = result;
            }
        }
        Ok(results)
    }

    fn run_exactly(&mut self, sets: &[Params]) -> Result<Vec<Result<f64>>> {
        let Filter { engine, problem, data, .. } = &self.filter;
        let threads =
            if self.work * sets.len() as f64 > POOL_WORK { engine.threads().min(sets.len()) } else { 1 };
        while self.kalmans.len() < threads {
            self.kalmans.push(Kalman::new(problem)?);
        }
        let sequences: Vec<usize> = (0..data.sequences()).collect();
        let (mut results, share) = (vec![Ok(0.0); sets.len()], sets.len().div_ceil(threads).max(1));
        let parts = self.kalmans.iter_mut().zip(sets.chunks(share).zip(results.chunks_mut(share)));
        engine.within(threads > 1, || {
            for_each_part(threads > 1, parts, |(kalman, (sets, results))| {
                for (set, result) in sets.iter().zip(results) {
                    *result = kalman.log_likelihoods(set, data, &sequences).map(|logs| logs.iter().sum());
                }
            });
            Ok(())
        })?;
        Ok(results)
    }

    /// Where the moves lead.
    pub(super) fn walkers(&mut self, target: &Target, moves: &[Move]) -> Result<Vec<Walker>> {
        let at = |Move { theta, .. }: &Move| match target.log_prior(theta) {
            log_prior if log_prior.is_finite() && is_possible(log_prior) => {
                Walker { theta: theta.clone(), log_prior, log_likelihood: IMPOSSIBLE }
            }
            _ => Walker { theta: target.centres.clone(), log_prior: IMPOSSIBLE, log_likelihood: IMPOSSIBLE },
        };
        let mut walkers: Vec<Walker> = moves.iter().map(at).collect();
        let mut allowed: Vec<_> =
            walkers.iter_mut().zip(moves).filter(|(to, _)| is_possible(to.log_prior)).collect();
        let (sets, replicates): (Vec<_>, Vec<_>) =
            allowed.iter().map(|(_, by)| (target.params_at(&by.theta), by.number)).unzip();
        for ((walker, _), result) in allowed.iter_mut().zip(self.run(&sets, &replicates)?) {
            walker.log_likelihood = match result {
                Ok(log) if log.is_finite() && is_possible(log) => log,
                Err(error) if error.kind() == ErrorKind::Model || is_overflow(&error) => UNDEFINED,
                Err(error) if !may_be_due_to_values(&error) => return Err(error),
                _ => IMPOSSIBLE,
            };
        }
        Ok(walkers)
    }

    /// Why a move has no estimate.
    pub(super) fn fault(&mut self, target: &Target, by: &Move) -> Option<Error> {
        let results = self.run(&[target.params_at(&by.theta)], &[by.number]);
        results.and_then(|mut results| results.swap_remove(0)).err().map(|error| error.in_set(None))
    }
}
