//! A run from its start to its last check, in pieces between which it can be saved or interrupted.

use std::path::Path;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::chains::{Chains, Rows, row_width};
use super::diagnostics::Marginal;
use super::estimator::{Effort, Estimator};
use super::population::Population;
use super::saved::{restore, settings};
use super::search::{Gear, Search};
use super::target::Target;
use super::{SampleOptions, SampleProgress};
use crate::error::{Result, fail};
use crate::fit::drive::Learner;
use crate::fit::resume::{Saved, Settings};
use crate::limits::check_memory;
use crate::run::filter::Filter;
use crate::settings::Method;
use crate::warning::Warning;

/// The draws of all chains together at the first check: the more, unless they take these operations. Each chain has
/// the fewest at least. Checks then come a quarter apart.
const FIRST_CHECK: [usize; 2] = [4000, 2000];
const FIRST_WORK: f64 = 2e11;
const FEWEST_CHECKED: usize = 100;
/// The budget of a run that is to end by itself: the draws of all chains together, and their operations.
const MOST_DRAWS: usize = 100_000;
const MOST_WORK: f64 = 5e12;
/// The points that are estimated together in the warm-up, and where all are independent.
const WIDE: usize = 256;
/// The pilot is repeated when the particles have grown by this factor.
const PILOT_GROWTH: usize = 8;
/// The rows, their values, and the work of the diagnostics.
const COPIES_OF_ROWS: usize = 4;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Phase {
    Search(Box<Search>),
    Tune(Box<Population>),
    Draw(Chains),
}

/// With the chains' rows, everything that changes during a run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct State {
    pub(super) phase: Phase,
    pub(super) effort: Effort,
    /// The particles when the pilot last ran, and whether that was in the bulk of the posterior.
    piloted_with: usize,
    is_pilot_final: bool,
    /// Those before the chains began.
    warm_up_evaluations: u64,
    pub(super) has_more_modes: bool,
}

pub(super) struct Sampler<'a> {
    pub(super) asked: &'a Filter,
    pub(super) options: SampleOptions,
    pub(super) target: Target,
    pub(super) settings: Settings,
    pub(super) state: State,
    pub(super) rows: Vec<Rows>,
    pub(super) estimator: Estimator,
    gear: Option<Gear>,
    /// The draws of each chain at which it is next checked; `None` once the run is over.
    pub(super) goal: Option<usize>,
    laggard: Option<Marginal>,
    pub(super) warnings: Vec<Warning>,
    pub(super) started: Instant,
}

fn check(asked: &Filter, options: &SampleOptions) -> Result<()> {
    if asked.settings.method == Method::Dpf {
        fail!(
            Usage,
            "`dpf` has a biased estimate of the likelihood, so its chains would follow no posterior: use the setting `method = auto`"
        );
    } else if asked.first_replicate() != 0 {
        fail!(
            Usage,
            "chains number their own replicates: in place of the setting `first_replicate`, change the setting `seed`"
        );
    }
    options.check().and_then(|()| asked.check_whole_numbers())
}

impl<'a> Sampler<'a> {
    pub(super) fn new(asked: &'a Filter, options: &SampleOptions) -> Result<Self> {
        check(asked, options)?;
        let (started, target, mut warnings) = (Instant::now(), Target::new(asked)?, Vec::new());
        let (state, rows) = match Saved::find(&options.saving(), &mut warnings)? {
            Some(saved) => restore(saved, &settings(asked, options, &target), &target, options)?,
            None => {
                let effort = Effort::at(asked, &target.params_at(&target.start()))?;
                let phase = Phase::Search(Box::default());
                let piloted_with = effort.particles;
                let state = State {
                    phase,
                    effort,
                    piloted_with,
                    is_pilot_final: false,
                    warm_up_evaluations: 0,
                    has_more_modes: false,
                };
                (state, Vec::new())
            }
        };
        Ok(Self { warnings, started, ..Self::at(asked, options, target, state, rows)? })
    }

    pub(super) fn at(
        asked: &'a Filter,
        options: &SampleOptions,
        target: Target,
        state: State,
        rows: Vec<Rows>,
    ) -> Result<Self> {
        let numbers =
            options.draws.unwrap_or(0) as u64 * (options.chain_count() * row_width(target.len())) as u64;
        check_memory(
            numbers * (COPIES_OF_ROWS * size_of::<f64>()) as u64,
            "the table of draws",
            "the setting `draws`",
        )?;
        let mut sampler = Self {
            asked,
            options: options.clone(),
            settings: settings(asked, options, &target),
            estimator: Estimator::new(asked, state.effort, WIDE)?,
            gear: matches!(state.phase, Phase::Search(_))
                .then(|| Gear::new(asked, &target, state.effort))
                .flatten(),
            target,
            state,
            rows,
            goal: Some(0),
            laggard: None,
            warnings: Vec::new(),
            started: Instant::now(),
        };
        sampler.follow_state()?;
        Ok(sampler)
    }

    /// Brings the estimator and the goal up to date.
    fn follow_state(&mut self) -> Result<()> {
        let width = match &self.state.phase {
            Phase::Draw(chains) if chains.tuning.steps > 0 => self.options.chain_count(),
            _ => WIDE,
        };
        if (self.state.effort, width) != (self.estimator.effort, self.estimator.width) {
            self.estimator = Estimator::new(self.asked, self.state.effort, width)?;
        }
        if let (Phase::Draw(chains), Some(0)) = (&self.state.phase, self.goal) {
            self.goal = Some(self.check_from(chains, chains.draws()));
        }
        Ok(())
    }

    pub(super) fn draws(&self) -> Option<usize> {
        if let Phase::Draw(chains) = &self.state.phase { Some(chains.draws()) } else { None }
    }

    pub(super) fn evaluations(&self) -> u64 {
        let chains = if let Phase::Draw(chains) = &self.state.phase { &chains.chains[..] } else { &[] };
        self.state.warm_up_evaluations + chains.iter().map(|chain| chain.moves).sum::<u64>()
    }

    /// The first check that comes at `draws` or later, or the last of all.
    fn check_from(&self, chains: &Chains, draws: usize) -> usize {
        let count = self.options.chain_count();
        let work = self.estimator.work * chains.moves_per_draw() as f64;
        let last = (((MOST_WORK / work) as usize).min(MOST_DRAWS) / count).max(FEWEST_CHECKED);
        let first = FIRST_CHECK[usize::from(FIRST_CHECK[0] as f64 * work > FIRST_WORK)];
        let mut check = (first / count).max(FEWEST_CHECKED);
        while check < draws {
            check = (check + check / 4).next_multiple_of(50);
        }
        self.options.draws.unwrap_or(check.min(last).max(chains.draws()))
    }

    /// At the goal, sets the next one or ends the run.
    pub(super) fn judge(&mut self) {
        let Phase::Draw(chains) = &self.state.phase else { return };
        if self.goal == Some(chains.draws()) {
            let next = self.check_from(chains, chains.draws() + 1);
            self.laggard = (next > chains.draws()).then(|| self.table().laggard()).flatten();
            self.goal = self.laggard.is_some().then_some(next);
        }
    }

    /// Runs the pilot, and returns whether it has chosen anew.
    fn choose(&mut self, theta: &[f64]) -> Result<bool> {
        let (chosen, now) = (Effort::at(self.asked, &self.target.params_at(theta))?, self.state.effort);
        let is_new = (chosen.method, chosen.precision) != (now.method, now.precision);
        if is_new {
            self.state.effort = chosen;
        }
        self.state.piloted_with = self.state.effort.particles;
        Ok(is_new)
    }

    fn search(&mut self) -> Result<()> {
        let Phase::Search(search) = &mut self.state.phase else { return Ok(()) };
        if let Some(gear) = self.gear.as_mut().filter(|gear| !search.is_over(gear)) {
            self.state.warm_up_evaluations += search.advance(gear, &mut self.estimator, &self.target)? as u64;
            return Ok(());
        }
        let has_more_modes = self.gear.as_ref().is_some_and(|gear| search.is_cut_short(gear));
        let (best, mut modes) = search.findings(&self.target);
        if self.gear.is_some() {
            self.choose(&best)?;
        }
        // Where the look-ahead filter misses paths, its modes may be far from the true ones.
        let is_exact = self.asked.problem.traits.is_linear_gaussian;
        modes.take_if(|_| !is_exact && self.state.effort.method != Method::Lookahead);
        self.follow_state()?;
        (self.state.is_pilot_final, self.state.has_more_modes) = (modes.is_some(), has_more_modes);
        self.state.phase = Phase::Tune(Box::new(Population::new(&self.target, best, modes, &self.estimator)));
        self.tune()
    }

    fn tune(&mut self) -> Result<()> {
        let Phase::Tune(population) = &mut self.state.phase else { return Ok(()) };
        let has_arrived = population.heat == 1.0;
        let is_outdated = (has_arrived && !self.state.is_pilot_final)
            || self.state.effort.particles >= PILOT_GROWTH * self.state.piloted_with;
        if population.is_done() {
            let count = self.options.chain_count();
            self.state.phase =
                Phase::Draw(Chains::new(population.tuning.clone(), &population.walkers, count));
            self.rows = vec![Vec::new(); count];
        } else if is_outdated && population.is_between_tasks() {
            let best = population.best().to_vec();
            if let (true, Phase::Tune(population)) = (self.choose(&best)?, &mut self.state.phase) {
                population.refresh();
            }
            self.state.is_pilot_final |= has_arrived;
        } else {
            let moves = self.options.warmup.map(|moves| moves * self.options.chain_count());
            let particles = &mut self.state.effort.particles;
            self.state.warm_up_evaluations +=
                population.advance(&self.target, &mut self.estimator, particles, moves)? as u64;
        }
        self.follow_state()
    }

    /// One piece of work, short of a check.
    pub(super) fn advance(&mut self) -> Result<SampleProgress> {
        let goal = self.goal.unwrap_or_default();
        match &mut self.state.phase {
            Phase::Search(_) => self.search()?,
            Phase::Tune(_) => self.tune()?,
            Phase::Draw(chains) if chains.draws() < goal => {
                chains.advance(&mut self.rows, &self.target, &mut self.estimator, goal)?
            }
            Phase::Draw(_) => {}
        }
        let (evaluations, goal) = (self.evaluations(), self.goal.unwrap_or_default());
        Ok(SampleProgress { evaluations, draws: self.draws(), goal, laggard: self.laggard.clone() })
    }
}

impl Learner<SampleProgress> for Sampler<'_> {
    fn iterate(&mut self) -> Result<SampleProgress> {
        let progress = self.advance()?;
        self.judge();
        Ok(progress)
    }

    fn is_finished(&self) -> bool {
        self.goal.is_none()
    }

    fn has_stepped(&self) -> bool {
        self.state.warm_up_evaluations > 0
    }

    fn write_checkpoint(&self, path: &Path) -> Result<()> {
        self.save(path)
    }
}
