//! Runs one piece of a batch from start to end: feeds, the forward sweep, and the backward one.

use std::sync::Arc;

use super::feeds::{Feeds, Host, drain_adjoints};
use super::job::{Job, Piece};
use super::mixtures::{MixtureCounts, Mixtures};
use super::sweep::{Keep, Sweep};
use super::watch::Findings;
use crate::backend::{Exchange, Machine, Real};
use crate::error::Result;
use crate::graph::Level;
use crate::method::plan::{Backward, Plan};

/// The device sums the constants' adjoints in f32 for this many steps; the host totals them in f64.
const STEPS_BETWEEN_TOTALS: usize = 256;

/// For each parameter, its values' derivatives; empty where the gradient does not reach.
pub(super) type ParamGradient = Vec<Vec<f64>>;

#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub(super) struct LaneResult {
    pub(super) log_estimate: f64,
    pub(super) findings: Findings,
    #[serde(with = "MixtureCounts")]
    pub(super) mixtures: Mixtures,
}

#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub(super) struct PieceResult {
    pub(super) lanes: Vec<LaneResult>,
    /// For each set, summed over its lanes.
    pub(super) gradients: Vec<ParamGradient>,
    pub(super) f16_mean_square: f64,
}

/// One parameter set of one job.
#[derive(Clone, Copy, PartialEq)]
struct SetOfJob {
    job: u64,
    set: usize,
}

/// What a worker's feeds were computed for.
#[derive(PartialEq)]
struct Prepared {
    set: SetOfJob,
    sequences: Arc<[usize]>,
}

pub(super) struct Worker<T> {
    plan: Arc<Plan>,
    host: Host,
    /// The set that `host` holds.
    in_hand: Option<SetOfJob>,
    sweep: Sweep<T>,
    /// By sequence, then set. The first are for the longest sequence, and the others agree on each step's kind.
    feeds: Vec<Feeds<T>>,
    prepared: Option<Prepared>,
    /// For each set.
    constant_adjoints: Vec<Vec<f64>>,
}

impl<T: Real> Worker<T> {
    pub(super) fn new(plan: &Arc<Plan>, machine: Box<dyn Machine<T>>, parallel: bool) -> Self {
        let keep = if plan.needs.backward == Backward::None { Keep::Nothing } else { Keep::History };
        Self {
            plan: Arc::clone(plan),
            host: Host::new(plan),
            in_hand: None,
            sweep: Sweep::new(plan, machine, keep, parallel),
            feeds: Vec::new(),
            prepared: None,
            constant_adjoints: Vec::new(),
        }
    }

    fn take_set(&mut self, job: &Job<'_>, set: usize) -> Result<()> {
        let wanted = Some(SetOfJob { job: job.number, set });
        if self.in_hand != wanted {
            self.in_hand = None;
            self.host.set_params(job.sets[set])?;
            self.in_hand = wanted;
        }
        Ok(())
    }

    fn prepare(&mut self, job: &Job<'_>, piece: &Piece) -> Result<()> {
        // The feeds of one set serve all its replicates. With several sets, each lane has its own record of
        // constants, and which set a lane has changes with the number of replicates.
        let reusable = (piece.sets.len() == 1).then(|| Prepared {
            set: SetOfJob { job: job.number, set: piece.sets.start },
            sequences: Arc::clone(&piece.sequences),
        });
        if reusable.is_some() && reusable == self.prepared {
            return Ok(());
        }
        self.prepared = None;
        self.feeds.resize_with(piece.sequences.len() * piece.sets.len(), || Feeds::new(&self.plan));
        for set in piece.sets.clone() {
            self.prepare_set(job, piece, set).map_err(|error| error.in_set(Some(set)))?;
        }
        self.prepared = reusable;
        Ok(())
    }

    fn prepare_set(&mut self, job: &Job<'_>, piece: &Piece, set: usize) -> Result<()> {
        self.take_set(job, set)?;
        for (index, position) in feeds_of_set(piece, set) {
            self.host.load_constants(self.sweep.machine.as_mut(), piece.lanes_of(index))?;
            self.feeds[index].fill(&mut self.host, job.series(position))?;
        }
        Ok(())
    }

    /// Loads a step's feeds, and returns how many of `self.feeds` are still running.
    fn load(&mut self, piece: &Piece, step: usize) -> usize {
        let running = self.feeds.partition_point(|feeds| feeds.steps().end > step);
        for (index, feeds) in self.feeds[..running].iter().enumerate() {
            feeds.load(step, self.sweep.machine.as_mut(), piece.lanes_of(index));
        }
        running
    }

    pub(super) fn run(&mut self, job: &Job<'_>, piece: &Piece) -> Result<PieceResult> {
        self.prepare(job, piece)?;
        let steps = self.feeds[0].steps();
        let particles = self.plan.settings.particles;
        self.sweep.start(piece.lanes().map(|lane| (job.key(lane), job.watch(lane, particles))), steps.len());
        for step in steps {
            let running = self.load(piece, step);
            let (kind, lanes) = (self.feeds[0].kind(step), running * piece.replicates.len());
            let locate = |lane: usize| {
                let lane = piece.lanes().nth(lane).expect("a running lane is one of its piece");
                let mut place = job.series(lane.position).row(step).place();
                place.set = Some(lane.set);
                place
            };
            self.sweep.advance(
                step,
                kind,
                lanes,
                &locate,
                &mut supplier(&mut self.feeds[..running], job, piece, step),
            )?;
        }
        let mut gradients = Vec::new();
        if self.plan.needs.backward != Backward::None {
            self.sweep_back(job, piece)?;
            gradients =
                piece.sets.clone().map(|set| self.gradient(job, piece, set)).collect::<Result<_>>()?;
        }
        let lanes = (self.sweep.lanes.iter_mut().enumerate())
            .map(|(index, lane)| LaneResult {
                log_estimate: lane.log_estimate,
                findings: self.feeds[index / piece.replicates.len()].findings(&mut lane.watch),
                mixtures: lane.mixtures,
            })
            .collect();
        Ok(PieceResult { lanes, gradients, f16_mean_square: self.sweep.f16_mean_square })
    }

    /// Gathers the adjoints of all feeds.
    fn sweep_back(&mut self, job: &Job<'_>, piece: &Piece) -> Result<()> {
        let plan = Arc::clone(&self.plan);
        let constants = &plan.levels.particle.constants;
        self.feeds.iter_mut().for_each(Feeds::clear_adjoints);
        self.constant_adjoints.resize_with(piece.sets.len(), Vec::new);
        for adjoints in &mut self.constant_adjoints {
            adjoints.clear();
            adjoints.resize(constants.width, 0.0);
        }
        for step in self.feeds[0].steps().rev() {
            let running = self.load(piece, step);
            let totals_due = step % STEPS_BETWEEN_TOTALS == 0;
            let levels: &[Level] = if totals_due { &[Level::Step, Level::Constant] } else { &[Level::Step] };
            self.sweep.retreat(step, levels, &mut supplier(&mut self.feeds[..running], job, piece, step))?;
            let machine = self.sweep.machine.as_mut();
            for (index, feeds) in self.feeds[..running].iter_mut().enumerate() {
                feeds.gather_adjoints(step, machine, piece.lanes_of(index));
                if totals_due {
                    let totals = &mut self.constant_adjoints[index % piece.sets.len()];
                    drain_adjoints(machine, Level::Constant, piece.lanes_of(index), constants, totals);
                }
            }
        }
        Ok(())
    }

    /// Takes the adjoints of a set's feeds back to its parameters.
    fn gradient(&mut self, job: &Job<'_>, piece: &Piece, set: usize) -> Result<ParamGradient> {
        self.take_set(job, set)?;
        for (index, position) in feeds_of_set(piece, set) {
            self.feeds[index].pull_back(&mut self.host, job.series(position))?;
        }
        self.host
            .feeder
            .gradient(&self.constant_adjoints[set - piece.sets.start], job.sets[set].entries.len())
    }
}

/// Serves the loop of a step, for the lanes of the `feeds` that are still running.
fn supplier<T: Real>(
    feeds: &mut [Feeds<T>],
    job: &Job<'_>,
    piece: &Piece,
    step: usize,
) -> impl FnMut(&mut dyn Machine<T>, Exchange) -> Result<()> {
    move |machine, exchange| {
        feeds.iter_mut().enumerate().try_for_each(|(index, feeds)| {
            let (position, set) =
                (piece.sequences[index / piece.sets.len()], piece.sets.start + index % piece.sets.len());
            let now = job.series(position).row(step);
            feeds
                .exchange(now, &exchange, machine, piece.lanes_of(index))
                .map_err(|error| error.in_set(Some(set)))
        })
    }
}

/// For each sequence of a piece: the index of its feeds for `set`, and its position in the job.
fn feeds_of_set(piece: &Piece, set: usize) -> impl Iterator<Item = (usize, usize)> {
    (set - piece.sets.start..).step_by(piece.sets.len()).zip(piece.sequences.iter().copied())
}
