//! The warm-up: a population of walkers that is tempered from a first guess to the posterior, and from which the
//! proposal, its step and the number of particles are learned.
//!
//! At a heat h the walkers follow guess^(1 − h) × posterior^h. The guess is Laplace's approximation if the modes are
//! known, and else covers the prior. No gradient is needed.

use serde::{Deserialize, Serialize};

use super::estimator::Estimator;
use super::mixture::Mixture;
use super::noise::Noise;
use super::proposal::Apprentice;
use super::target::Target;
use super::temper::{bearable_rise, effective_size, resampled, tempered_weights};
use super::walker::{Move, Walker, is_possible, move_number};
use crate::error::{Error, ErrorKind, Result};
use crate::run::estimate::mean_and_variance;

/// The walkers at which the noise is measured, with two estimates each.
const MEASURED: usize = 32;
const MOST_REFRESHES: u32 = 6;
/// How far the walkers move in a stage, in independent draws: while the heat rises, and at the posterior.
const TRAVEL: [f64; 2] = [0.8, 1.6];
const MOST_STAGES: u32 = 300;
const MOST_ROUNDS: u32 = 16;
/// The operations after which the warm-up ends, however far it has come.
const MOST_WORK: f64 = 1.5e12;
/// Those within which a middling proposal is given longer to improve.
const CHEAP: f64 = 3e10;
/// The operations of an estimate from which there are fewer walkers.
const DEAR: f64 = 1e8;
/// Shares of the moves that the noise lets through: of steps, which is aimed for; and of independent draws, from
/// which no steps are needed, and from which no more tuning is.
const STEP_ACCEPTANCE: f64 = 0.3;
const GOOD: f64 = 0.4;
const EXCELLENT: f64 = 0.55;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum Task {
    /// Two estimates at each of some walkers, for the noise.
    Measure,
    /// Draws from the guess.
    Scatter,
    /// New estimates for all walkers, since the filter has changed.
    Refresh,
    Sweep,
    Done,
}

/// What the chains are given.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Tuning {
    pub(super) proposal: Mixture,
    /// The length of a step, and how many come before each independent draw.
    pub(super) length: f64,
    pub(super) steps: u64,
    pub(super) noise: Noise,
    /// Whether the budget ended before the walkers had reached the posterior.
    pub(super) is_cut_short: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Population {
    task: Task,
    guess: Mixture,
    knows_modes: bool,
    pub(super) tuning: Tuning,
    pub(super) heat: f64,
    pub(super) walkers: Vec<Walker>,
    apprentice: Apprentice,
    /// Where the moves of this task lead, as far as they have been estimated.
    found: Vec<Walker>,
    /// Those before this task, and those of the sweeps at the posterior.
    moves: u64,
    tuning_moves: usize,
    work: f64,
    stage: Stage,
    stages: u32,
    /// The stages at the posterior, and the best quality and the last mean height that they had.
    rounds: u32,
    best_quality: f64,
    height: f64,
    /// The share of the last independent draws that was accepted, over what the noise lets through.
    quality: f64,
}

/// The sweeps between two fits of the proposal.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Stage {
    sweeps: usize,
    independent_sweeps: usize,
    refreshes: u32,
    travel: f64,
    /// Since the walkers were last put on record.
    unrecorded: f64,
    /// The log weights of the independent draws, at the posterior.
    offers: Vec<f64>,
}

impl Population {
    pub(super) fn new(
        target: &Target,
        start: Vec<f64>,
        modes: Option<Mixture>,
        estimator: &Estimator,
    ) -> Self {
        let knows_modes = modes.is_some();
        let guess =
            modes.unwrap_or_else(|| Mixture::new([(0.7, target.broad()), (0.3, target.around(&start))]));
        let d = target.len();
        let count = if estimator.work > DEAR { (4 * d).max(64) } else { (24 * d).clamp(256, 512) };
        Self {
            task: if knows_modes && !estimator.is_exact() { Task::Measure } else { Task::Scatter },
            apprentice: Apprentice::new(guess.clone()),
            tuning: Tuning {
                proposal: guess.clone(),
                length: (1.5 / (d as f64).sqrt()).min(0.7),
                ..Tuning::default()
            },
            guess,
            knows_modes,
            heat: 0.0,
            walkers: vec![Walker { theta: start, log_prior: 0.0, log_likelihood: 0.0 }; count],
            found: Vec::new(),
            moves: 0,
            tuning_moves: 0,
            work: 0.0,
            stage: Stage::default(),
            stages: 0,
            rounds: 0,
            best_quality: 0.0,
            height: 0.0,
            quality: 1.0,
        }
    }

    pub(super) fn is_whole(&self, count: usize) -> bool {
        [&self.guess, &self.tuning.proposal].iter().all(|mixture| mixture.is_whole(count))
            && self.walkers.iter().chain(&self.found).all(|walker| walker.theta.len() == count)
            && self.walkers.len() >= 2 * MEASURED
            && self.found.len() < self.task_size()
            && self.apprentice.is_whole(count)
    }

    pub(super) fn is_done(&self) -> bool {
        self.task == Task::Done
    }

    pub(super) fn best(&self) -> &[f64] {
        let best = self.walkers.iter().max_by(|a, b| a.log_posterior().total_cmp(&b.log_posterior()));
        &best.expect("there are walkers").theta
    }

    /// Whether the filter can be changed now, which must be followed by [`Self::refresh`].
    pub(super) fn is_between_tasks(&self) -> bool {
        self.found.is_empty() && self.heat > 0.0 && !self.is_done()
    }

    pub(super) fn refresh(&mut self) {
        self.task = Task::Refresh;
    }

    fn task_size(&self) -> usize {
        if self.task == Task::Measure { 2 * MEASURED } else { self.walkers.len() }
    }

    /// Where independent draws are seldom accepted, most sweeps are of steps.
    fn is_sweep_independent(&self) -> bool {
        (self.stage.sweeps as u64).is_multiple_of(1 + self.steps())
    }

    fn steps(&self) -> u64 {
        match self.quality / GOOD {
            1.0.. => 0,
            0.5.. => 1,
            0.2.. => 3,
            _ => 7,
        }
    }

    fn move_of(&self, index: usize, seed: u64) -> Move {
        let number = move_number(None, self.moves + index as u64);
        let own = &self.walkers[index].theta;
        match self.task {
            Task::Measure => {
                Move::staying(&self.walkers[index / 2 * self.walkers.len() / MEASURED].theta, number)
            }
            // The start is among them, in case the model is defined almost nowhere else.
            Task::Scatter if index > 0 => Move::new(&self.guess, None, seed, number),
            Task::Sweep => {
                let from = (!self.is_sweep_independent()).then_some((&own[..], self.tuning.length));
                Move::new(&self.tuning.proposal, from, seed, number)
            }
            _ => Move::staying(own, number),
        }
    }

    /// Estimates one batch, and returns its size. It may change the effort that `particles` stands for.
    /// `tuning_moves` is how many to make at the posterior, if the caller has said.
    pub(super) fn advance(
        &mut self,
        target: &Target,
        estimator: &mut Estimator,
        particles: &mut usize,
        tuning_moves: Option<usize>,
    ) -> Result<usize> {
        let (seed, size) = (estimator.filter.seed(), self.task_size());
        let batch = self.found.len()..size.min(self.found.len() + estimator.batch(target));
        let moves: Vec<Move> = batch.map(|index| self.move_of(index, seed)).collect();
        let found = estimator.walkers(target, &moves)?;
        let is_complete = self.found.len() + found.len() == size;
        let is_lost = |walker: &Walker| !is_possible(walker.log_likelihood);
        if is_complete && self.task == Task::Scatter && self.found.iter().chain(&found).all(is_lost) {
            let fault = estimator.fault(target, &self.move_of(0, seed));
            let fault =
                fault.unwrap_or_else(|| Error::new(ErrorKind::Numerical, "the likelihood or the prior is 0"));
            return Err(fault.reworded(|message| {
                format!("{message}\nThat is at the start, and none of {size} other values from the prior does better")
            }));
        }
        self.found.extend(found);
        if is_complete {
            let found = std::mem::take(&mut self.found);
            self.work += size as f64 * estimator.work;
            match self.task {
                Task::Measure => self.take_noise(&found, estimator, particles),
                Task::Scatter => {
                    self.walkers = found;
                    self.apprentice.see_walkers(&self.walkers, &self.guess, 0.0);
                    self.next_stage(target, estimator);
                }
                Task::Refresh => {
                    let pairs = self.walkers.iter_mut().zip(found);
                    pairs.filter(|(_, fresh)| !is_lost(fresh)).for_each(|(walker, fresh)| *walker = fresh);
                    self.task = Task::Measure;
                }
                _ => {
                    self.take_moves(found, seed);
                    self.end_sweep(target, estimator, tuning_moves);
                }
            }
            if self.task == Task::Sweep && self.heat == 1.0 && tuning_moves == Some(0) {
                self.task = Task::Done;
            }
            self.moves += size as u64;
            self.tuning.steps = self.steps();
        }
        Ok(moves.len())
    }

    fn take_noise(&mut self, found: &[Walker], estimator: &Estimator, particles: &mut usize) {
        // Noise is tempered with the rest, but it is of no use to start a short way with too few particles.
        let heat = if self.knows_modes { 1.0 } else { (2.0 * self.heat).min(1.0) };
        self.tuning.noise = Noise::of_pairs(found, heat);
        let best = estimator.best_particles(self.tuning.noise.variance);
        let is_off = 2 * best > 3 * *particles || (heat == 1.0 && 2 * best < *particles);
        let changes = is_off && self.stage.refreshes < MOST_REFRESHES;
        if changes {
            (*particles, self.stage.refreshes) = (best, self.stage.refreshes + 1);
        }
        self.task = match (self.heat > 0.0, changes) {
            (true, true) => Task::Refresh,
            (true, false) => Task::Sweep,
            (false, true) => Task::Measure,
            (false, false) => Task::Scatter,
        };
    }

    fn take_moves(&mut self, found: Vec<Walker>, seed: u64) {
        if self.is_sweep_independent() && self.heat == 1.0 {
            self.apprentice.see_offers(&found, &self.tuning.proposal);
            self.stage.offers.extend(found.iter().map(|offer| offer.log_weight(&self.tuning.proposal)));
        }
        let log_weight = |walker: &Walker| {
            let of_posterior = walker.log_weight(&self.tuning.proposal);
            let is_plain = self.heat == 1.0 || !is_possible(of_posterior);
            let of_guess =
                || self.guess.log_density(&walker.theta) - self.tuning.proposal.log_density(&walker.theta);
            if is_plain { of_posterior } else { self.heat * of_posterior + (1.0 - self.heat) * of_guess() }
        };
        let is_accepted = |(index, to): &(usize, Walker)| {
            self.move_of(*index, seed).is_accepted(log_weight(to), log_weight(&self.walkers[*index]))
        };
        let accepted: Vec<_> = found.into_iter().enumerate().filter(is_accepted).collect();
        let share = accepted.len() as f64 / self.walkers.len() as f64;
        accepted.into_iter().for_each(|(index, to)| self.walkers[index] = to);

        let quality = share / self.tuning.noise.best_acceptance();
        let travel = if self.is_sweep_independent() {
            self.stage.independent_sweeps += 1;
            self.quality += (quality - self.quality) / self.stage.independent_sweeps as f64;
            share
        } else {
            let travel = 0.5 * share * self.tuning.length.powi(2);
            self.tuning.length =
                (self.tuning.length * (2.0 * (quality.min(1.0) - STEP_ACCEPTANCE)).exp()).clamp(1e-6, 1.0);
            travel
        };
        self.stage.sweeps += 1;
        self.stage.travel += travel;
        self.stage.unrecorded += travel;
    }

    fn end_sweep(&mut self, target: &Target, estimator: &Estimator, tuning_moves: Option<usize>) {
        let has_arrived = self.heat == 1.0;
        self.tuning_moves += if has_arrived { self.walkers.len() } else { 0 };
        let given = tuning_moves.filter(|_| has_arrived).map(|moves| self.tuning_moves >= moves);
        let is_spent = given.unwrap_or(self.work > MOST_WORK);
        let (travel, most_sweeps) =
            (TRAVEL[usize::from(has_arrived)], (8 + 2 * target.len()) << u8::from(has_arrived));
        let is_over = is_spent || self.stage.travel >= travel || self.stage.sweeps >= most_sweeps;
        if is_over || self.stage.unrecorded >= 0.25 || self.stage.sweeps.is_multiple_of(most_sweeps / 4) {
            self.apprentice.see_walkers(&self.walkers, &self.guess, self.heat);
            self.stage.unrecorded = 0.0;
        }
        if !is_over {
            return;
        }
        let is_tuned = has_arrived && self.end_round() && given.is_none();
        if is_spent || is_tuned {
            self.tuning.is_cut_short |= !has_arrived;
            self.fit(target);
            self.task = Task::Done;
        } else {
            self.next_stage(target, estimator);
        }
    }

    /// Returns whether another stage at the posterior would gain little.
    fn end_round(&mut self) -> bool {
        let (height, variance) =
            mean_and_variance(&self.walkers.iter().map(Walker::log_posterior).collect::<Vec<_>>());
        let is_drifting = (height - self.height).abs() > 0.4 * variance.unwrap_or_default().sqrt();
        // A few large weights hardly lower the share that is accepted, but a chain sticks at them.
        let evenness =
            effective_size(&tempered_weights(&self.stage.offers, 1.0)) / self.stage.offers.len() as f64;
        self.quality = self.quality.min(1.2 * evenness * self.tuning.noise.variance.exp());
        let is_improving = self.quality > 1.1 * self.best_quality;
        (self.rounds, self.height, self.best_quality) =
            (self.rounds + 1, height, self.best_quality.max(self.quality));
        let patience = if self.work < CHEAP { MOST_ROUNDS / 2 } else { 3 };
        let is_settled = if self.quality >= EXCELLENT {
            self.rounds >= 2
        } else {
            self.rounds >= patience && !is_improving
        };
        (is_settled && !is_drifting) || self.rounds >= MOST_ROUNDS
    }

    fn next_stage(&mut self, target: &Target, estimator: &Estimator) {
        if self.heat < 1.0 {
            let gains: Vec<f64> = self.walkers.iter().map(|walker| walker.log_weight(&self.guess)).collect();
            let left = 1.0 - self.heat;
            self.tuning.is_cut_short = self.stages >= MOST_STAGES;
            let rise = if self.tuning.is_cut_short { left } else { bearable_rise(&gains, left) };
            self.heat = if rise == left { 1.0 } else { self.heat + rise };
            self.walkers = resampled(&self.walkers, &tempered_weights(&gains, rise));
        }
        self.fit(target);
        (self.stage, self.stages) = (Stage::default(), self.stages + 1);
        self.task = if estimator.is_exact() { Task::Sweep } else { Task::Measure };
    }

    fn fit(&mut self, target: &Target) {
        let modes = self.knows_modes.then_some(&self.guess);
        self.tuning.proposal = self.apprentice.propose(self.heat, modes, target.broad());
    }
}
