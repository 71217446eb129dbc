//! Runs one piece of a batch from start to end: feeds, the forward sweep, and the backward one.

use std::ops::Range;
use std::sync::Arc;

use super::plan::{Backward, Plan, RECORDS, record_of};
use super::prelude::{Prelude, Series};
use super::sweep::{Keep, Sweep};
use crate::backend::{Machine, Real};
use crate::error::Result;
use crate::graph::Level;
use crate::graph::code::Layout;
use crate::random::lane_key;
use crate::{Data, Params};

/// The device sums the constants' adjoints in f32 for this many steps; the host totals them in f64.
const STEPS_BETWEEN_TOTALS: usize = 256;

/// Every parameter set, on every sequence, for every replicate.
pub(super) struct Job<'a> {
    /// Differs from one job to the next.
    pub(super) number: u64,
    pub(super) data: &'a Data,
    pub(super) sets: &'a [&'a Params],
    pub(super) sequences: &'a [usize],
    pub(super) seed: u64,
    pub(super) first_replicate: u64,
    pub(super) replicates: usize,
    /// Each set goes on to further replicates, instead of sharing their random numbers.
    pub(super) sets_are_replicates: bool,
}

/// The lanes of a job that one machine runs together: by sequence, then set, then replicate.
#[derive(Clone, Debug)]
pub(super) struct Piece {
    /// Positions in the job's list, longest first, so that the lanes still running are always the first.
    pub(super) sequences: Arc<[usize]>,
    pub(super) sets: Range<usize>,
    pub(super) replicates: Range<usize>,
}

impl Piece {
    pub(super) fn len(&self) -> usize {
        self.sequences.len() * self.sets.len() * self.replicates.len()
    }

    /// Each lane's sequence position, set and replicate.
    pub(super) fn lanes(&self) -> impl Iterator<Item = (usize, usize, usize)> {
        let of_set = move |sequence: usize, set: usize| {
            self.replicates.clone().map(move |replicate| (sequence, set, replicate))
        };
        self.sequences
            .iter()
            .flat_map(move |&sequence| self.sets.clone().flat_map(move |set| of_set(sequence, set)))
    }
}

pub(super) struct PieceResult {
    /// For each lane: log p̂, and the lowest effective sample size with its step.
    pub(super) lanes: Vec<(f64, (f64, usize))>,
    /// For each set, summed over its lanes.
    pub(super) gradients: Vec<Vec<Vec<f64>>>,
    pub(super) widest: f64,
}

/// The step feeds of one set on one sequence.
#[derive(Default)]
struct Source<T> {
    steps: usize,
    records: Vec<T>,
    adjoints: Vec<f64>,
    /// The steps that have each layout.
    rows: [Vec<usize>; RECORDS],
}

pub(super) struct Worker<T> {
    plan: Arc<Plan>,
    prelude: Prelude,
    sweep: Sweep<T>,
    /// By sequence, then set.
    sources: Vec<Source<T>>,
    /// The layout of each step of the longest sequence; the others agree with it.
    layouts: Vec<u8>,
    constant_adjoints: Vec<Vec<f64>>,
    /// The job and set that the prelude holds, and the job and lanes that the feeds are for.
    set_in_hand: Option<(u64, usize)>,
    prepared: Option<(u64, Range<usize>, Arc<[usize]>)>,
}

fn with_series<R>(data: &Data, sequence: usize, work: impl FnOnce(Series<'_>) -> R) -> R {
    let name = |step: usize, column: Option<usize>| data.place(sequence, step, column);
    work(Series {
        first_step: 0,
        observed: data.values(sequence),
        inputs: data.inputs(sequence),
        name: &name,
    })
}

/// Moves the adjoints that a machine has gathered into `totals`.
fn drain<T: Real>(layout: &Layout, gathered: &mut [T], totals: &mut [f64]) {
    for place in &layout.sunk_places {
        for (total, value) in totals[place.clone()].iter_mut().zip(&mut gathered[place.clone()]) {
            *total += std::mem::take(value).get();
        }
    }
}

impl<T: Real> Worker<T> {
    pub(super) fn new(plan: &Arc<Plan>, machine: Box<dyn Machine<T>>, parallel: bool) -> Self {
        let keep = if plan.needs.backward == Backward::None { Keep::Nothing } else { Keep::History };
        Self {
            plan: Arc::clone(plan),
            prelude: Prelude::new(&plan.levels, &plan.problem.model),
            sweep: Sweep::new(plan, machine, keep, parallel),
            sources: Vec::new(),
            layouts: Vec::new(),
            constant_adjoints: Vec::new(),
            set_in_hand: None,
            prepared: None,
        }
    }

    fn take_set(&mut self, job: &Job<'_>, set: usize) -> Result<()> {
        if self.set_in_hand != Some((job.number, set)) {
            self.set_in_hand = None;
            self.prelude.set_params(job.sets[set])?;
            self.set_in_hand = Some((job.number, set));
        }
        Ok(())
    }

    fn prepare(&mut self, job: &Job<'_>, piece: &Piece) -> Result<()> {
        let wanted = (job.number, piece.sets.clone(), Arc::clone(&piece.sequences));
        if self.prepared.take_if(|prepared| *prepared != wanted).is_none() && self.prepared.is_some() {
            return Ok(());
        }
        let (sets, replicates, stride) =
            (piece.sets.len(), piece.replicates.len(), self.plan.levels.particle.step_width());
        self.sources.resize_with(piece.sequences.len() * sets, Source::default);
        let longest =
            job.data.values(job.sequences[piece.sequences[0]]).chunks_exact(self.plan.problem.sizes.observed);
        self.layouts.clear();
        self.layouts.extend(
            longest
                .enumerate()
                .map(|(step, y)| record_of(step == 0, self.plan.problem.traits.sight(step == 0, y)) as u8),
        );
        for (slot, set) in piece.sets.clone().enumerate() {
            self.take_set(job, set)?;
            for (position, &sequence) in piece.sequences.iter().enumerate() {
                let (index, sequence) = (position * sets + slot, job.sequences[sequence]);
                for lane in index * replicates..(index + 1) * replicates {
                    let Some(record) = self.sweep.machine.feeds_mut(Level::Constant, lane) else { break };
                    self.prelude.constants(record)?;
                }
                let source = &mut self.sources[index];
                source.steps = job.data.length(sequence);
                source.records.resize(source.steps * stride, T::ZERO);
                source.rows.iter_mut().for_each(Vec::clear);
                self.layouts[..source.steps]
                    .iter()
                    .enumerate()
                    .for_each(|(step, &record)| source.rows[usize::from(record)].push(step));
                for (record, rows) in source.rows.iter().enumerate() {
                    with_series(job.data, sequence, |series| {
                        self.prelude.steps(record, series, rows, &mut source.records)
                    })?;
                }
            }
        }
        // Lanes' own records of constants follow the number of replicates.
        self.prepared = (sets == 1).then_some(wanted);
        Ok(())
    }

    /// Sets a step's feeds, and returns how many lanes are still running.
    fn feed(&mut self, step: usize, replicates: usize) -> usize {
        let lanes = self.sources.partition_point(|source| source.steps > step) * replicates;
        for lane in 0..lanes {
            let Some(record) = self.sweep.machine.feeds_mut(Level::Step, lane) else { break };
            record.copy_from_slice(
                &self.sources[lane / replicates].records[step * record.len()..][..record.len()],
            );
        }
        lanes
    }

    pub(super) fn run(&mut self, job: &Job<'_>, piece: &Piece) -> Result<PieceResult> {
        self.prepare(job, piece)?;
        let keys = piece.lanes().map(|(sequence, set, replicate)| {
            let replicate = replicate + if job.sets_are_replicates { set * job.replicates } else { 0 };
            lane_key(job.seed, job.first_replicate.wrapping_add(replicate as u64), job.sequences[sequence])
        });
        self.sweep.start(keys, self.layouts.len());
        let lanes_of_sequence = piece.sets.len() * piece.replicates.len();
        for step in 0..self.layouts.len() {
            let lanes = self.feed(step, piece.replicates.len());
            let name = |lane: usize| {
                job.data.place(job.sequences[piece.sequences[lane / lanes_of_sequence]], step, None)
            };
            self.sweep.advance(step, usize::from(self.layouts[step]), lanes, &name)?;
        }
        let lanes = self.sweep.lanes.iter().map(|lane| (lane.log_estimate, lane.thinnest)).collect();
        let gradients =
            if self.plan.needs.backward == Backward::None { Vec::new() } else { self.gradients(job, piece)? };
        Ok(PieceResult { lanes, gradients, widest: self.sweep.widest })
    }

    fn gradients(&mut self, job: &Job<'_>, piece: &Piece) -> Result<Vec<Vec<Vec<f64>>>> {
        let plan = Arc::clone(&self.plan);
        let (code, sets, replicates) = (&plan.levels.particle, piece.sets.len(), piece.replicates.len());
        let stride = code.step_width();
        self.constant_adjoints.resize_with(sets, Vec::new);
        let sources = self.sources.iter_mut().map(|source| (&mut source.adjoints, source.steps * stride));
        for (adjoints, len) in
            sources.chain(self.constant_adjoints.iter_mut().map(|adjoints| (adjoints, code.constants.width)))
        {
            adjoints.clear();
            adjoints.resize(len, 0.0);
        }
        for step in (0..self.layouts.len()).rev() {
            let (lanes, totals_due) = (self.feed(step, replicates), step % STEPS_BETWEEN_TOTALS == 0);
            self.sweep.retreat(step, &[Level::Step, Level::Constant][..1 + usize::from(totals_due)])?;
            for lane in 0..lanes {
                let Some(gathered) = self.sweep.machine.adjoints_mut(Level::Step, lane) else { break };
                drain(
                    &code.steps[usize::from(self.layouts[step])],
                    gathered,
                    &mut self.sources[lane / replicates].adjoints[step * stride..],
                );
            }
            for lane in 0..if totals_due { lanes } else { 0 } {
                let Some(gathered) = self.sweep.machine.adjoints_mut(Level::Constant, lane) else { break };
                drain(&code.constants, gathered, &mut self.constant_adjoints[lane / replicates % sets]);
            }
        }
        let mut gradients = Vec::new();
        for (slot, set) in piece.sets.clone().enumerate() {
            self.take_set(job, set)?;
            for (position, &sequence) in piece.sequences.iter().enumerate() {
                let source = &self.sources[position * sets + slot];
                for (record, rows) in source.rows.iter().enumerate() {
                    with_series(job.data, job.sequences[sequence], |series| {
                        self.prelude.steps_back(record, series, rows, &source.adjoints)
                    })?;
                }
            }
            gradients
                .push(self.prelude.gradient(&self.constant_adjoints[slot], job.sets[set].entries.len())?);
        }
        Ok(gradients)
    }
}
