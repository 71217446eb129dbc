//! Climbs to the posterior's modes, from the model's values and then from draws of the prior, for as long as new
//! ones turn up. Where there are many small summits, the climbs then start from the best of many draws.

use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};

use super::estimator::{BATCH_WORK, Effort, Estimator, work_of};
use super::mixture::{Mixture, Student, usual_df};
use super::target::Target;
use super::walker::Move;
use crate::error::Result;
use crate::fit::maximum::{Approach, Climber, Stride};
use crate::random::{HostRng, Purpose};
use crate::run::filter::Filter;
use crate::run::pilot::Choice;
use crate::run::resample::uniform;
use crate::settings::{Choices, Method};

/// Starts in a row that find nothing new, after which the search ends: with an exact gradient, and a noisy one.
const PATIENCE: [usize; 2] = [12, 4];
const MOST_STARTS: usize = 96;
/// The operations after which no other climb begins, and after which even the first one ends.
const SEARCH_WORK: f64 = 4e10;
const CLIMB_WORK: f64 = 4e11;
/// A run with its gradient takes about this many without.
const GRADIENT_COST: f64 = 3.0;
/// A mode is left out if it seems to have this many nats less probability than the best.
const NEGLIGIBLE: f64 = 10.0;
/// After this many climbs to different ends, a higher mode may have too narrow a foot for a climb to find by chance.
const RUGGED: usize = 4;
/// The range of the number of draws that are then screened for each start, and their operations.
const SCREENED: [usize; 2] = [16, 512];
const SCREENING_WORK: f64 = 1e9;
/// Far from the numbers of any move.
const FIRST_NUMBER: u64 = 1 << 62;

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Mode {
    height: f64,
    laplace: Student,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Search {
    starts: usize,
    idle: usize,
    work: f64,
    approach: Option<Approach>,
    modes: Vec<Mode>,
    /// The highest point at which a climb ended short of a mode.
    stray: Option<(f64, Vec<f64>)>,
    /// The climbs that ended at no known mode; those of them that found a negligible one; and those that came back
    /// to a known one since `idle` was 0.
    ends: usize,
    lesser: usize,
    returns: usize,
    screens: bool,
    /// The start that the last screening chose, until its climb is over.
    screened: Option<Vec<f64>>,
}

/// What a search climbs with.
pub(super) struct Gear {
    climber: Climber,
    is_exact: bool,
    run_work: f64,
}

impl Gear {
    /// `None` where only the bootstrap filter serves, whose gradient is too dear and too noisy to be worth it.
    pub(super) fn new(asked: &Filter, target: &Target, effort: Effort) -> Option<Self> {
        let is_exact = asked.problem.traits.is_linear_gaussian;
        if !is_exact && effort.method != Method::Lookahead {
            return None;
        }
        let method = if is_exact { Method::Kalman } else { Method::Lookahead };
        let choice = Choice { method, particles: (!is_exact).then_some(64), precision: effort.precision };
        let Choices { particles, proposal, seed, .. } = asked.choices_with(choice);
        let choices =
            Choices { method, particles, proposal, seed, precision: effort.precision, ..Choices::default() };
        let mut filter = asked.like(asked.data(), choices).ok()?;
        filter.engine = asked.engine.on_cpu();
        let climber = Climber::new(&filter, &target.axes).ok()?;
        Some(Self { climber, is_exact, run_work: GRADIENT_COST * work_of(&filter) })
    }

    fn patience(&self) -> usize {
        PATIENCE[usize::from(!self.is_exact)]
    }
}

impl Mode {
    /// An axis that the likelihood leaves flat gets a width from its prior.
    fn new(target: &Target, approach: &Approach, information: &[f64]) -> Option<Self> {
        let (d, theta) = (target.len(), approach.theta());
        let mut precision = DMatrix::from_row_slice(d, d, information);
        for axis in 0..d {
            let reach = target.widths[axis].max((theta[axis] - target.centres[axis]).abs());
            precision[(axis, axis)] += 0.1 / (reach * reach);
        }
        let laplace = Student::of_scale(usual_df(d), theta.to_vec(), precision.cholesky()?.inverse())?;
        Some(Self { height: approach.height(), laplace })
    }

    fn log_mass(&self) -> f64 {
        self.height - self.laplace.peak
    }

    /// Whether a climb that has come this far would end here.
    fn attracts(&self, approach: &Approach) -> bool {
        let squares = self.laplace.whiten(approach.theta(), &mut Vec::new());
        let fall = self.height - approach.height();
        squares < 3.0 + approach.theta().len() as f64 && fall > -1.0
    }
}

impl Search {
    pub(super) fn is_whole(&self, count: usize) -> bool {
        self.approach.iter().all(|approach| approach.is_whole(count))
            && self.modes.iter().all(|mode| mode.laplace.is_whole(count))
            && self.stray.iter().all(|stray| stray.1.len() == count)
            && self.screened.iter().all(|start| start.len() == count)
    }

    pub(super) fn is_over(&self, gear: &Gear) -> bool {
        let is_spent = self.starts >= MOST_STARTS || self.work > SEARCH_WORK;
        self.approach.is_none() && self.screened.is_none() && (is_spent || self.idle >= gear.patience())
    }

    /// Whether it ended while it was still finding modes.
    pub(super) fn is_cut_short(&self, gear: &Gear) -> bool {
        (self.modes.len() > 2 && self.idle < gear.patience()) || (self.lesser >= RUGGED && self.returns == 0)
    }

    /// Chooses the next start, and returns the runs of the filter that it took.
    fn screen(&mut self, estimator: &mut Estimator, target: &Target, seed: u64) -> Result<usize> {
        let count = ((SCREENING_WORK / estimator.work) as usize).clamp(SCREENED[0], SCREENED[1]);
        let draw = |at: usize| {
            let number = FIRST_NUMBER + (MOST_STARTS + self.starts * SCREENED[1] + at) as u64;
            let mut rng = HostRng::new(seed, Purpose::Sample, number);
            let theta: Vec<f64> =
                (0..target.len()).map(|axis| target.quantile(axis, uniform(&mut rng))).collect();
            Move::staying(&theta, number)
        };
        let walkers = estimator.walkers(target, &(0..count).map(draw).collect::<Vec<_>>())?;
        let best = walkers.into_iter().max_by(|a, b| a.log_posterior().total_cmp(&b.log_posterior()));
        self.screened = best.map(|walker| walker.theta);
        self.work += count as f64 * estimator.work;
        Ok(count)
    }

    /// Starts come in pairs, on opposite sides of the prior, so that both signs of a value are tried.
    fn start(&self, target: &Target, seed: u64) -> Vec<f64> {
        if let Some(start) = &self.screened {
            return start.clone();
        } else if self.starts == 0 {
            return target.start();
        }
        let mut rng = HostRng::new(seed, Purpose::Sample, FIRST_NUMBER + self.starts.div_ceil(2) as u64);
        let side = if self.starts.is_multiple_of(2) { 0.9 } else { -0.9 };
        (0..target.len()).map(|axis| target.quantile(axis, 0.5 + side * (uniform(&mut rng) - 0.5))).collect()
    }

    /// Takes a step, or a part of one, and returns the runs of the filter that are behind it.
    pub(super) fn advance(
        &mut self,
        gear: &mut Gear,
        estimator: &mut Estimator,
        target: &Target,
    ) -> Result<usize> {
        let seed = estimator.filter.seed();
        if self.screens && self.screened.is_none() {
            return self.screen(estimator, target, seed);
        }
        let start = if self.approach.is_none() { self.start(target, seed) } else { Vec::new() };
        let (prior, allowed) =
            (|theta: &[f64]| target.log_prior_and_slope(theta), BATCH_WORK / gear.run_work);
        let stride = gear.climber.step(self.approach.as_ref(), &start, &prior, (allowed as usize).max(1))?;
        let runs = gear.climber.take_runs();
        self.work += runs as f64 * gear.run_work;
        let is_known = |approach: &Approach| self.modes.iter().any(|mode| mode.attracts(approach));
        let has_time = self.work < if self.starts == 0 { CLIMB_WORK } else { 2.0 * SEARCH_WORK };
        let is_new = match stride {
            Stride::Paused => return Ok(runs),
            Stride::Going(approach) if has_time && !is_known(&approach) => {
                self.approach = Some(approach);
                return Ok(runs);
            }
            Stride::Going(approach) | Stride::Ended(approach) if !is_known(&approach) => {
                self.ends += 1;
                self.take_in(gear, target, &approach)
            }
            Stride::Going(_) | Stride::Ended(_) => {
                self.returns += 1;
                false
            }
            Stride::Failed => false,
        };
        (self.approach, self.screened, self.starts, self.idle) = (None, None, self.starts + 1, self.idle + 1);
        let begins_to_screen = !self.screens
            && self.ends >= RUGGED
            && (self.idle >= gear.patience() || self.starts >= MOST_STARTS / 4);
        if is_new || begins_to_screen {
            (self.idle, self.returns) = (0, 0);
        }
        self.screens |= begins_to_screen;
        Ok(runs)
    }

    /// Returns whether the climb found a mode that matters.
    fn take_in(&mut self, gear: &Gear, target: &Target, approach: &Approach) -> bool {
        let information = || gear.climber.information(approach);
        let Some(mode) = approach.is_at_mode().then(|| Mode::new(target, approach, &information())).flatten()
        else {
            if self.stray.as_ref().is_none_or(|stray| approach.height() > stray.0) {
                self.stray = Some((approach.height(), approach.theta().to_vec()));
            }
            return false;
        };
        let log_mass = mode.log_mass();
        self.modes.push(mode);
        self.modes.sort_by(|a, b| b.log_mass().total_cmp(&a.log_mass()));
        let least = self.modes[0].log_mass() - NEGLIGIBLE;
        self.lesser += usize::from(self.modes.iter().any(|mode| mode.log_mass() < least));
        self.modes.retain(|mode| mode.log_mass() >= least);
        log_mass >= least
    }

    /// The best point found, and Laplace's approximations at the modes unless a climb ended above them all.
    pub(super) fn findings(&self, target: &Target) -> (Vec<f64>, Option<Mixture>) {
        let highest = self.modes.iter().map(|mode| mode.height).fold(f64::MIN, f64::max);
        match (self.modes.first(), &self.stray) {
            (_, Some((height, theta))) if *height > highest + 2.0 => (theta.clone(), None),
            (Some(best), _) => {
                // The masses are rough, so the lesser modes get more than their share.
                let part =
                    |mode: &Mode| (((mode.log_mass() - best.log_mass()) / 3.0).exp(), mode.laplace.clone());
                (best.laplace.centre.clone(), Some(Mixture::new(self.modes.iter().map(part))))
            }
            (None, _) => (target.start(), None),
        }
    }
}
