//! A run whose chains are on several machines.

use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};

use super::chains::{Chains, Rows};
use super::sampler::{Phase, Sampler, State};
use super::saved::settings;
use super::target::Target;
use super::{Posterior, SampleOptions, SampleProgress};
use crate::error::{Result, fail};
use crate::fit::resume::Settings;
use crate::run::filter::Filter;

/// One chain, with all that it needs to go on. This is not part of the API: it may change in any release.
///
/// [`warm_up`](Self::warm_up) gives the shards. Until [`gather`](Self::gather) gives a posterior, each of them must
/// [`advance`](Self::advance), anywhere, with a filter and options like the first. The draws are those of
/// [`Filter::sample`]. Checkpoints play no part, since a shard can be serialized.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shard {
    settings: Settings,
    state: State,
    rows: Rows,
    goal: usize,
}

impl Shard {
    /// `None` if `report` breaks.
    pub fn warm_up(
        filter: &Filter,
        options: &SampleOptions,
        mut report: impl FnMut(&SampleProgress) -> ControlFlow<()>,
    ) -> Result<Option<Vec<Self>>> {
        let mut sampler = Sampler::new(filter, options)?;
        while sampler.draws().is_none() {
            if report(&sampler.advance()?).is_break() {
                return Ok(None);
            }
        }
        Ok(Some(Self::all_of(sampler)))
    }

    /// Draws up to the next check, or until `report` breaks.
    pub fn advance(
        self,
        filter: &Filter,
        options: &SampleOptions,
        mut report: impl FnMut(&SampleProgress) -> ControlFlow<()>,
    ) -> Result<Self> {
        let mut sampler = Self::join(&[self], filter, options)?;
        while sampler.draws() < sampler.goal && report(&sampler.advance()?).is_continue() {}
        Ok(Self::all_of(sampler).swap_remove(0))
    }

    /// Checks all the shards, which are in their first order. If the run is not over, it sets their next goal.
    pub fn gather(
        shards: &mut [Self],
        filter: &Filter,
        options: &SampleOptions,
    ) -> Result<Option<Posterior>> {
        let numbers =
            shards.iter().filter_map(Self::chains).flat_map(|own| &own.chains).map(|chain| chain.number);
        if !numbers.eq(0..options.chain_count()) {
            fail!(Usage, "the shards must be those of all {} chains, in order", options.chain_count());
        }
        let mut sampler = Self::join(shards, filter, options)?;
        sampler.judge();
        shards.iter_mut().for_each(|shard| shard.goal = sampler.goal.unwrap_or(shard.goal));
        sampler.posterior()
    }

    fn chains(&self) -> Option<&Chains> {
        if let Phase::Draw(chains) = &self.state.phase { Some(chains) } else { None }
    }

    fn all_of(sampler: Sampler<'_>) -> Vec<Self> {
        let Sampler { settings, state, rows, goal, .. } = sampler;
        let shard = |(at, rows)| {
            let mut state = state.clone();
            if let Phase::Draw(own) = &mut state.phase {
                own.chains = vec![own.chains.swap_remove(at)];
            }
            Self { settings: settings.clone(), state, rows, goal: goal.unwrap_or_default() }
        };
        rows.into_iter().enumerate().map(shard).collect()
    }

    fn join<'a>(shards: &[Self], filter: &'a Filter, options: &SampleOptions) -> Result<Sampler<'a>> {
        let (target, mut state) = (Target::new(filter)?, shards[0].state.clone());
        if let Phase::Draw(all) = &mut state.phase {
            all.chains = shards.iter().filter_map(Self::chains).flat_map(|own| own.chains.clone()).collect();
        }
        let rows: Vec<Rows> = shards.iter().map(|shard| shard.rows.clone()).collect();
        let settings = settings(filter, options, &target);
        if shards.iter().any(|shard| shard.settings != settings) || !state.is_whole(target.len(), &rows) {
            fail!(Usage, "the shards are of another model, data or settings, or have not come equally far");
        }
        let mut sampler = Sampler::at(filter, options, target, state, rows)?;
        sampler.goal = Some(shards[0].goal);
        Ok(sampler)
    }
}
