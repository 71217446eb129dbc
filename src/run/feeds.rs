//! The feeds of some steps, on their way from the host to a machine, and their adjoints on the way back.
//! Batches, tables of states and streams all feed their steps from here.

use std::ops::Range;
use std::sync::Arc;

use crate::backend::{Machine, Real};
use crate::error::Result;
use crate::graph::Level;
use crate::graph::code::Layout;
use crate::host::feeder::Feeder;
use crate::host::series::Series;
use crate::method::kind::StepKind;
use crate::method::plan::Plan;

/// For one parameter set, on consecutive steps of one sequence.
pub(crate) struct Feeds<T> {
    plan: Arc<Plan>,
    first_step: usize,
    kinds: Vec<StepKind>,
    /// The rows of each kind.
    rows: [Vec<usize>; StepKind::COUNT],
    /// The numbers in a step's record.
    stride: usize,
    records: Vec<T>,
    adjoints: Vec<f64>,
}

/// Gives some lanes the constants of the parameter set that `feeder` holds.
pub(crate) fn load_constants<T: Real>(
    feeder: &Feeder,
    machine: &mut dyn Machine<T>,
    lanes: Range<usize>,
) -> Result<()> {
    for lane in lanes {
        let Some(record) = machine.feeds_mut(Level::Constant, lane) else { break };
        feeder.constants(record)?;
    }
    Ok(())
}

/// Moves the adjoints that some lanes have gathered for the feeds of a level into `totals`.
pub(super) fn drain_adjoints<T: Real>(
    machine: &mut dyn Machine<T>,
    level: Level,
    lanes: Range<usize>,
    layout: &Layout,
    totals: &mut [f64],
) {
    for lane in lanes {
        let Some(gathered) = machine.adjoints_mut(level, lane) else { break };
        for place in &layout.sunk_places {
            for (total, value) in totals[place.clone()].iter_mut().zip(&mut gathered[place.clone()]) {
                *total += std::mem::take(value).get();
            }
        }
    }
}

impl<T: Real> Feeds<T> {
    pub(crate) fn new(plan: &Arc<Plan>) -> Self {
        Self {
            plan: Arc::clone(plan),
            first_step: 0,
            kinds: Vec::new(),
            rows: Default::default(),
            stride: plan.levels.particle.step_width(),
            records: Vec::new(),
            adjoints: Vec::new(),
        }
    }

    /// The steps that it has feeds for.
    pub(crate) fn steps(&self) -> Range<usize> {
        self.first_step..self.first_step + self.kinds.len()
    }

    pub(crate) fn kind(&self, step: usize) -> StepKind {
        self.kinds[step - self.first_step]
    }

    /// Computes and checks the feeds of `series`, for the parameter set that `feeder` holds.
    pub(crate) fn fill(&mut self, feeder: &mut Feeder, series: Series<'_>) -> Result<()> {
        let problem = &self.plan.problem;
        self.first_step = series.first_step;
        self.kinds.clear();
        self.rows.iter_mut().for_each(Vec::clear);
        for (row, y) in series.observed.chunks_exact(problem.sizes.observed).enumerate() {
            let kind = StepKind::of(&problem.traits, series.first_step + row, y);
            self.kinds.push(kind);
            self.rows[kind.record()].push(row);
        }
        self.records.resize(series.steps * self.stride, T::ZERO);
        let mut of_each_kind = self.rows.iter().enumerate();
        of_each_kind.try_for_each(|(record, rows)| feeder.steps(record, series, rows, &mut self.records))
    }

    /// Gives some lanes the feeds of a step.
    pub(crate) fn load(&self, step: usize, machine: &mut dyn Machine<T>, lanes: Range<usize>) {
        let record = &self.records[(step - self.first_step) * self.stride..][..self.stride];
        for lane in lanes {
            let Some(out) = machine.feeds_mut(Level::Step, lane) else { break };
            out.copy_from_slice(record);
        }
    }

    pub(super) fn clear_adjoints(&mut self) {
        self.adjoints.clear();
        self.adjoints.resize(self.records.len(), 0.0);
    }

    /// Takes what some lanes have gathered for the feeds of a step.
    pub(super) fn gather_adjoints(&mut self, step: usize, machine: &mut dyn Machine<T>, lanes: Range<usize>) {
        let layout = &self.plan.levels.particle.steps[self.kind(step).record()];
        let totals = &mut self.adjoints[(step - self.first_step) * self.stride..];
        drain_adjoints(machine, Level::Step, lanes, layout, totals);
    }

    /// Passes the gathered adjoints on to the constants of `feeder`.
    pub(super) fn pull_back(&self, feeder: &mut Feeder, series: Series<'_>) -> Result<()> {
        let mut of_each_kind = self.rows.iter().enumerate();
        of_each_kind.try_for_each(|(record, rows)| feeder.steps_back(record, series, rows, &self.adjoints))
    }
}
