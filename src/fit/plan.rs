//! What is settled before a fit starts: its schedule, batches and replicates.

use rand::Rng;

use super::resume::{Settings, settings_of};
use super::{FitOptions, Schedule};
use crate::error::{Result, fail};
use crate::model::Param;
use crate::random::{HostRng, Purpose};
use crate::run::filter::Filter;

/// Validation averages enough replicates to cover about this many steps.
const VALIDATION_STEPS: usize = 4096;
const MOST_VALIDATION_REPLICATES: usize = 16;
pub(super) const FEWEST_FINAL_REPLICATES: usize = 4;
const USUAL_FINAL_REPLICATES: usize = 64;
const MOST_FINAL_REPLICATES: usize = 1024;

pub(super) struct Plan {
    pub(super) schedule: Schedule,
    /// Whether unbounded parameters take steps in proportion to their size.
    pub(super) stretched: bool,
    pub(super) replicates: usize,
    pub(super) clip: Option<f64>,
    /// Sequences in an iteration.
    pub(super) batch: usize,
    /// Iterations in an epoch.
    pub(super) batches: u64,
    pub(super) iterations: u64,
    /// The first replicate of each stage. No two stages share one.
    pub(super) training_from: u64,
    pub(super) validation_from: u64,
    pub(super) final_from: u64,
}

impl Plan {
    pub(super) fn new(filter: &Filter, options: &FitOptions) -> Result<Self> {
        let replicates = options.replicates.unwrap_or(1);
        let batch = options.batch.unwrap_or(1).min(filter.data().sequences());
        let batches = filter.data().sequences().div_ceil(batch) as u64;
        let proposal_params = filter.has_own_proposal_params();
        let networks = filter.params().iter().any(Param::is_of_network);
        let schedule = options
            .schedule
            .clone()
            .unwrap_or_else(|| Schedule::default_for(proposal_params, networks, batches));
        let iterations = schedule.epochs().saturating_mul(batches);
        let training_from = filter.first_replicate();
        let validation_from = training_from.saturating_add(iterations.saturating_mul(replicates as u64));
        let final_from = validation_from.saturating_add(MOST_VALIDATION_REPLICATES as u64);
        if final_from.checked_add(MOST_FINAL_REPLICATES as u64).is_none() {
            fail!(
                Limit,
                "this fit would run out of replicate numbers: lower the epochs or the setting `first_replicate`"
            );
        }
        let stretched = options.schedule.is_none() && !proposal_params;
        let clip = options.clip;
        Ok(Self {
            schedule,
            stretched,
            replicates,
            clip,
            batch,
            batches,
            iterations,
            training_from,
            validation_from,
            final_from,
        })
    }

    pub(super) fn settings(&self, filter: &Filter, options: &FitOptions) -> Settings {
        let schedule = format!("{}{}", self.schedule, if self.stretched { " by default" } else { "" });
        let own = [
            ("the filter", Some(filter.fingerprint())),
            ("--schedule", Some(schedule)),
            ("--batch", Some(self.batch.to_string())),
            ("--clip", self.clip.map(|clip| clip.to_string())),
        ];
        settings_of(filter, options, &own)
    }
}

/// Puts the sequences in their order for `epoch`: Fisher–Yates on raw bits, which no version of `rand` changes.
pub(super) fn shuffle(order: &mut [usize], seed: u64, epoch: u64) {
    let mut random = HostRng::new(seed, Purpose::Shuffle, epoch);
    for next in 0..order.len() {
        let other = ((u128::from(random.next_u64()) * (next as u128 + 1)) >> 64) as usize;
        order[next] = order[other];
        order[other] = next;
    }
}

pub(super) fn validation_replicates(steps: usize) -> usize {
    (VALIDATION_STEPS / steps).clamp(1, MOST_VALIDATION_REPLICATES)
}

/// More when they are cheap and fewer when they are dear. A few hundred weights cost as much as a particle's step.
pub(super) fn final_replicates(particles: usize, steps: usize, network_weights: usize) -> usize {
    let work = particles.saturating_mul(steps).saturating_mul(1 + network_weights / 256).max(1);
    let affordable = ((1 << 26) / work).clamp(FEWEST_FINAL_REPLICATES, USUAL_FINAL_REPLICATES);
    let replicates = affordable.max((1 << 20) / work).min(MOST_FINAL_REPLICATES);
    1 << replicates.ilog2()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_order_is_as_likely() {
        let mut counts = std::collections::BTreeMap::new();
        let mut order = [0; 3];
        for epoch in 0..6000 {
            shuffle(&mut order, 1, epoch);
            *counts.entry(order).or_insert(0.0_f64) += 1.0;
        }
        assert_eq!(counts.len(), 6);
        let standard_error = (6000.0 * 5.0 / 36.0_f64).sqrt();
        for (mut order, count) in counts {
            order.sort_unstable();
            assert_eq!(order, [0, 1, 2]);
            assert!((count - 1000.0).abs() < 4.0 * standard_error);
        }
    }

    #[test]
    fn the_final_evaluation_follows_its_cost() {
        let jobs = [(4, 10, 0), (256, 945, 0), (4, 14_000, 62_000), (1 << 26, 1 << 20, 0)];
        assert_eq!(
            jobs.map(|(particles, steps, weights)| final_replicates(particles, steps, weights)),
            [1024, 64, 4, 4]
        );
    }
}
