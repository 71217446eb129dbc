//! The posterior of the parameters, and the evidence, by particle marginal Metropolis–Hastings (Andrieu, Doucet and
//! Holenstein 2010). `docs/sampling.md` describes the method.

mod chains;
mod diagnostics;
mod draws;
mod estimator;
mod evidence;
mod learn;
mod mixture;
mod noise;
mod population;
mod posterior;
mod proposal;
mod review;
mod sampler;
mod saved;
mod search;
mod shard;
mod states;
mod target;
mod temper;
mod walker;

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Duration;

pub use diagnostics::Marginal;
pub use draws::Draws;
pub use posterior::Posterior;
use sampler::Sampler;
pub use shard::Shard;
#[cfg(feature = "report")]
pub(crate) use {
    diagnostics::{quantile, sorted},
    draws::OWN_COLUMNS,
};

use crate::error::{Result, fail};
use crate::fit::FitOptions;
use crate::fit::drive::drive;
use crate::run::filter::Filter;

const USUAL_CHAINS: usize = 4;
const MOST_CHAINS: usize = 4096;
/// Of each chain. Their random numbers are numbered in 40 bits.
const MOST_DRAWS: usize = 1 << 30;
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(2);

/// How to sample. Start from `SampleOptions::default()` and set what you need.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SampleOptions {
    /// 4 by default.
    pub chains: Option<usize>,
    /// The draws of each chain. By default the chains run until they have converged, or have spent their budget.
    pub draws: Option<usize>,
    /// The moves for each chain that tune the proposal, once the posterior is found; by default as many as help.
    pub warmup: Option<usize>,
    /// A safetensors file that is written at intervals, on an interruption and at the end.
    pub checkpoint: Option<PathBuf>,
    /// The time between checkpoints; 2 seconds by default.
    pub checkpoint_interval: Option<Duration>,
    /// Whether to go on from `checkpoint`, which a run with the same data and settings, but for `draws`, must have written.
    pub resume: bool,
}

/// How far a run has come.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SampleProgress {
    /// Estimates of the likelihood so far, with those before a resume.
    pub evaluations: u64,
    /// The draws of each chain so far; `None` in the warm-up.
    pub draws: Option<usize>,
    /// The draws at which the chains will next be checked, or end.
    pub goal: usize,
    /// A value that failed the last check.
    pub laggard: Option<Marginal>,
}

impl SampleOptions {
    fn chain_count(&self) -> usize {
        self.chains.unwrap_or(USUAL_CHAINS)
    }

    fn check(&self) -> Result<()> {
        if !(1..=MOST_CHAINS).contains(&self.chain_count()) {
            fail!(Usage, "the setting `chains` must be from 1 to {MOST_CHAINS}");
        }
        if self.draws.is_some_and(|draws| !(diagnostics::FEWEST_DRAWS..=MOST_DRAWS).contains(&draws)) {
            fail!(Usage, "the setting `draws` must be from {} to {MOST_DRAWS}", diagnostics::FEWEST_DRAWS);
        }
        if self.warmup.is_some_and(|moves| moves > MOST_DRAWS) {
            fail!(Usage, "the setting `warmup` must be at most {MOST_DRAWS}");
        }
        self.saving().check()
    }

    /// Checkpoints are kept as a fit keeps them.
    fn saving(&self) -> FitOptions {
        FitOptions {
            checkpoint: self.checkpoint.clone(),
            checkpoint_interval: Some(self.checkpoint_interval.unwrap_or(CHECKPOINT_INTERVAL)),
            resume: self.resume,
            ..FitOptions::default()
        }
    }
}

impl Filter {
    /// Draws from the posterior of the parameters that are not fixed, each of which needs a `prior`.
    ///
    /// The method must be unbiased, and [`Method::Auto`](crate::Method::Auto) is the one to take. The number of
    /// particles is tuned unless it was given.
    pub fn sample(&self, options: &SampleOptions) -> Result<Posterior> {
        Ok(self.sample_with(options, |_| ControlFlow::Continue(()))?.expect("nothing interrupts it"))
    }

    /// As [`sample`](Self::sample), with `report` called several times a second, or after each run of a slower filter.
    ///
    /// When it returns `Break`, the checkpoint is saved and the result is `None`.
    pub fn sample_with(
        &self,
        options: &SampleOptions,
        mut report: impl FnMut(&SampleProgress) -> ControlFlow<()>,
    ) -> Result<Option<Posterior>> {
        let mut sampler = Sampler::new(self, options)?;
        drive(&mut sampler, &options.saving(), &mut |progress, _| report(&progress))?;
        sampler.posterior()
    }
}
