//! The proposal, as the warm-up learns it: a fit to where the walkers have lately been, and parts that cover what
//! that fit may miss. A chain of independent draws gives no sign of a tail that it is never offered.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::learn::learn;
use super::mixture::{Mixture, Student, usual_df};
use super::temper::{effective_size, tempered_weights};
use super::walker::{Walker, is_possible};

/// The shares of the fit, the halo, the halo with heavier tails, the fit with one value astray, the modes that were
/// found, and the prior.
const SHARES: [f64; 6] = [0.68, 0.15, 0.05, 0.08, 0.02, 0.02];
const HEAVY_DF: f64 = 3.0;
/// Each kind of record keeps about this many points, and this many more for each coordinate, up to the most.
const POINTS: usize = 2000;
const POINTS_PER_AXIS: usize = 250;
const MOST_POINTS: usize = 8192;
/// What a walker's place is worth beside an independent point, since it may not have moved between two records.
const WORTH: f64 = 0.4;
/// A record from a lower heat is dropped when less than this share of it is effective.
const STALE: f64 = 0.1;

/// Points, with log weights.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Record {
    heat: f64,
    points: Vec<Vec<f64>>,
    gains: Vec<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Apprentice {
    fitted: Mixture,
    /// A fit to a power of the posterior under 1, which is wider where the posterior's tails are long.
    halo: Option<Mixture>,
    /// The walkers, weighed by the posterior over the guess.
    visited: VecDeque<Record>,
    /// Independent draws, accepted or not, weighed by that power over their proposal.
    offered: VecDeque<Record>,
}

/// The more coordinates there are, the sooner two distributions of different widths cease to overlap.
fn halo_power(count: usize) -> f64 {
    (1.0 + (3.0 / count as f64).sqrt()).recip().max(0.5)
}

fn keep(records: &mut VecDeque<Record>, heat: f64, walkers: &[Walker], gain: impl Fn(&Walker) -> f64) {
    if records.len() * walkers.len() >= (POINTS + POINTS_PER_AXIS * walkers[0].theta.len()).min(MOST_POINTS) {
        records.pop_front();
    }
    let (points, gains) = walkers.iter().map(|walker| (walker.theta.clone(), gain(walker))).unzip();
    records.push_back(Record { heat, points, gains });
}

/// `weights` are for each record. Resampling keeps relatives side by side, so points are held out in runs.
fn fit(start: &Mixture, records: &VecDeque<Record>, weights: impl Iterator<Item = Vec<f64>>) -> Mixture {
    let mut halves = [Vec::new(), Vec::new()];
    for (record, weights) in records.iter().zip(weights) {
        for (at, (&weight, point)) in
            weights.iter().zip(&record.points).enumerate().filter(|(_, pair)| *pair.0 > 1e-6)
        {
            halves[at * 4 / weights.len() % 2].push((weight, &point[..]));
        }
    }
    learn(start, halves)
}

impl Apprentice {
    pub(super) fn new(guess: Mixture) -> Self {
        Self { fitted: guess, halo: None, visited: VecDeque::new(), offered: VecDeque::new() }
    }

    pub(super) fn is_whole(&self, count: usize) -> bool {
        let is_whole = |record: &Record| {
            !record.points.is_empty()
                && record.points.len() == record.gains.len()
                && record.points.iter().all(|point| point.len() == count)
        };
        self.halo.iter().chain([&self.fitted]).all(|mixture| mixture.is_whole(count))
            && self.visited.iter().chain(&self.offered).all(is_whole)
    }

    pub(super) fn see_walkers(&mut self, walkers: &[Walker], guess: &Mixture, heat: f64) {
        keep(&mut self.visited, heat, walkers, |walker| walker.log_weight(guess));
    }

    pub(super) fn see_offers(&mut self, offers: &[Walker], proposal: &Mixture) {
        let flattening = 1.0 - halo_power(offers[0].theta.len());
        keep(&mut self.offered, 1.0, offers, |offer| match offer.log_weight(proposal) {
            gain if is_possible(gain) => gain - flattening * offer.log_posterior(),
            impossible => impossible,
        });
    }

    /// For the walkers' distribution at this heat.
    pub(super) fn propose(&mut self, heat: f64, modes: Option<&Mixture>, prior: Student) -> Mixture {
        let weights = |record: &Record| tempered_weights(&record.gains, heat - record.heat);
        let is_stale =
            |record: &Record| effective_size(&weights(record)) < STALE * record.points.len() as f64;
        while self.visited.len() > 1 && is_stale(&self.visited[0]) {
            self.visited.pop_front();
        }
        let counted = self.visited.iter().map(weights).map(|weights| {
            let worth = WORTH * effective_size(&weights);
            weights.iter().map(|weight| weight * worth).collect()
        });
        self.fitted = fit(&self.fitted, &self.visited, counted);

        let d = prior.centre.len();
        let widened = self.fitted.with(1.0, |part| part.widened(usual_df(d), halo_power(d).sqrt().recip()));
        let widened = Mixture::new(widened);
        self.halo = self.fitted_halo(self.halo.as_ref().unwrap_or(&widened), d);
        let halo = self.halo.as_ref().unwrap_or(&widened);
        let parts = (self.fitted.with(SHARES[0], Student::clone))
            .chain(halo.with(SHARES[1], Student::clone))
            .chain(halo.with(SHARES[2], |part| part.widened(HEAVY_DF, 1.2)))
            .chain(self.fitted.with(SHARES[3], Student::straying))
            .chain(modes.into_iter().flat_map(|modes| modes.with(SHARES[4], Student::clone)));
        Mixture::new(parts.chain([(SHARES[5], prior)]))
    }

    /// `None` if too few of the offers have weight.
    fn fitted_halo(&self, start: &Mixture, count: usize) -> Option<Mixture> {
        let gains: Vec<f64> = self.offered.iter().flat_map(|record| &record.gains).copied().collect();
        // The largest weights are cut down, so that a few lucky points show the way and do not take it over.
        let mut order = gains.clone();
        let rank = (gains.len() / 100).min(gains.len().checked_sub(1)?);
        let cap = *order.select_nth_unstable_by(rank, |a, b| b.total_cmp(a)).1;
        let weights = tempered_weights(&gains.iter().map(|gain| gain.min(cap)).collect::<Vec<_>>(), 1.0);
        let size = effective_size(&weights);
        let counted = weights
            .chunks(self.offered[0].points.len())
            .map(|own| own.iter().map(|weight| weight * size).collect());
        (size >= (10 * count + 10) as f64).then(|| fit(start, &self.offered, counted))
    }
}
