//! The feeds of some steps, on their way from the host to a machine, and their adjoints on the way back.
//! Batches, tables of states and streams all feed their steps from here.

use std::ops::Range;
use std::sync::Arc;

use super::watch::{Findings, Watch};
use crate::backend::{Exchange, Machine, Real};
use crate::error::Result;
use crate::graph::Level;
use crate::graph::code::Layout;
use crate::host::feeder::Feeder;
use crate::host::series::Series;
use crate::host::twist::{GuideLayout, Trouble, Twister};
use crate::method::kind::StepKind;
use crate::method::plan::Plan;
use crate::model::Params;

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
    /// For `lookahead`, its row for each step; else empty.
    guide: Vec<f64>,
    trouble: Option<Trouble>,
    /// For a simulator. It is asked while other sets are in hand, so it has the constants of its own.
    of_substeps: Option<Feeder>,
}

/// The host's side of a plan, at one parameter set.
pub(crate) struct Host {
    pub(super) feeder: Feeder,
    twister: Option<Twister>,
}

impl Host {
    pub(crate) fn new(plan: &Plan) -> Self {
        Self {
            feeder: Feeder::new(&plan.levels, &plan.problem.model),
            twister: plan.local.as_ref().map(Twister::new),
        }
    }

    pub(crate) fn set_params(&mut self, params: &Params) -> Result<()> {
        self.feeder.set_params(params)?;
        self.twister.as_mut().map_or(Ok(()), |twister| twister.set_params(params))
    }

    /// Gives some lanes the constants.
    pub(crate) fn load_constants<T: Real>(
        &self,
        machine: &mut dyn Machine<T>,
        lanes: Range<usize>,
    ) -> Result<()> {
        for lane in lanes {
            let Some(record) = machine.feeds_mut(Level::Constant, lane) else { break };
            self.feeder.constants(record)?;
        }
        Ok(())
    }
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
            guide: Vec::new(),
            trouble: None,
            of_substeps: plan.substeps.as_ref().map(|_| Feeder::new(&plan.levels, &plan.problem.model)),
        }
    }

    /// The steps that it has feeds for.
    pub(crate) fn steps(&self) -> Range<usize> {
        self.first_step..self.first_step + self.kinds.len()
    }

    pub(crate) fn kind(&self, step: usize) -> StepKind {
        self.kinds[step - self.first_step]
    }

    /// Computes and checks the feeds of `series`, for the parameter set that `host` holds.
    /// For `lookahead` it must begin its sequence, and is taken to be all of it.
    pub(crate) fn fill(&mut self, host: &mut Host, series: Series<'_>) -> Result<()> {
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
        self.of_substeps.iter_mut().for_each(|feeder| feeder.follow(&mut host.feeder));
        if let Some(twister) = &mut host.twister {
            self.trouble = twister.find(series, &mut self.guide)?;
        }
        let series = Series { guide: &self.guide, ..series };
        let mut of_each_kind = self.rows.iter().enumerate();
        of_each_kind.try_for_each(|(record, rows)| host.feeder.steps(record, series, rows, &mut self.records))
    }

    /// The point that the particles of a step are offsets from; empty if they are the states themselves.
    pub(crate) fn centre(&self, step: usize) -> &[f64] {
        if self.guide.is_empty() {
            return &[];
        }
        let layout = GuideLayout::new(self.plan.problem.sizes.state);
        &self.guide[step * layout.width..][layout.path]
    }

    /// Takes what `watch` has found in a lane that had these feeds.
    pub(crate) fn findings(&self, watch: &mut Watch) -> Findings {
        let mut findings = std::mem::take(&mut watch.findings);
        for sample in &mut findings.samples {
            sample.x.iter_mut().zip(self.centre(sample.step)).for_each(|(x, centre)| *x += centre);
        }
        Findings { twist: self.trouble, ..findings }
    }

    /// Gives some lanes the feeds of a step.
    pub(crate) fn load(&self, step: usize, machine: &mut dyn Machine<T>, lanes: Range<usize>) {
        let record = &self.records[(step - self.first_step) * self.stride..][..self.stride];
        for lane in lanes {
            let Some(out) = machine.feeds_mut(Level::Step, lane) else { break };
            out[..self.stride].copy_from_slice(record);
        }
    }

    /// Does what the loop of the step `now` asks, for some lanes.
    pub(crate) fn exchange(
        &mut self,
        now: Series<'_>,
        exchange: &Exchange,
        machine: &mut dyn Machine<T>,
        lanes: Range<usize>,
    ) -> Result<()> {
        let (feeder, substeps) =
            self.of_substeps.as_mut().zip(self.plan.substeps.as_ref()).expect("only a simulator has a loop");
        feeder.exchange(substeps, now, exchange, machine, lanes)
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

    /// Passes the gathered adjoints on to the constants of `host`.
    pub(super) fn pull_back(&mut self, host: &mut Host, series: Series<'_>) -> Result<()> {
        self.of_substeps.iter_mut().for_each(|feeder| feeder.hand_over(&mut host.feeder));
        let series = Series { guide: &self.guide, ..series };
        let mut of_each_kind = self.rows.iter().enumerate();
        of_each_kind
            .try_for_each(|(record, rows)| host.feeder.steps_back(record, series, rows, &self.adjoints))
    }
}
