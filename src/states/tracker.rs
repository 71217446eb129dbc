//! One lane, stepped one observation at a time: the engine of both streams and state tables.

use super::table::StateRow;
use crate::backend::gpu::Capacity;
use crate::error::Result;
use crate::host::feeder::Feeder;
use crate::host::series::{Place, Series};
use crate::host::summary::Summary;
use crate::limits::check_memory;
use crate::model::Params;
use crate::run::feeds::{Feeds, load_constants};
use crate::run::placement::{Number, Placement};
use crate::run::sweep::{Keep, Sweep};

/// Feeds are computed for as many steps at a time as have about this many numbers.
const FEED_NUMBERS: usize = 1 << 16;
/// A value and a weight in f64, while a coordinate's quantiles are found.
const SUMMARY_BYTES_PER_PARTICLE: f64 = 16.0;

pub(super) struct Tracker<T> {
    pub(super) placement: Placement,
    pub(super) sweep: Sweep<T>,
    feeder: Feeder,
    feeds: Feeds<T>,
    /// The sequence that `feeds` are for.
    fed_sequence: Option<usize>,
}

/// Refuses to report moments that have overflowed.
pub(super) fn check_finite(summaries: &[Summary], place: Place<'_>) -> Result<()> {
    if summaries.iter().all(|summary| summary.sd.is_finite()) {
        Ok(())
    } else {
        Err(place.overflow("the state"))
    }
}

impl<T: Number> Tracker<T> {
    /// `history` is the most steps that are to be kept, if any are.
    pub(super) fn new(placement: Placement, params: &Params, history: Option<usize>) -> Result<Self> {
        let plan = &placement.plan;
        let rows = plan.settings.particles;
        let bytes = placement.lane_bytes::<T>(history.unwrap_or(1))
            + SUMMARY_BYTES_PER_PARTICLE * rows as f64
            + plan.levels.host_bytes();
        check_memory(bytes as u64, "the filter", placement.what_to_lower(history.is_some()))?;
        let mut machine = placement.machine::<T>(Capacity { lanes: 1, rows, ..Capacity::default() })?;
        let mut feeder = Feeder::new(&plan.levels, &plan.problem.model);
        feeder.set_params(params)?;
        load_constants(&feeder, machine.as_mut(), 0..1)?;
        let keep = if history.is_some() { Keep::History } else { Keep::Particles };
        let sweep = Sweep::new(plan, machine, keep, placement.parallel);
        Ok(Self { sweep, feeder, feeds: Feeds::new(plan), fed_sequence: None, placement })
    }

    /// Loads the feeds of a row of `series`. A failure leaves the particles as they were.
    pub(super) fn feed(&mut self, series: Series<'_>, row: usize) -> Result<()> {
        let step = series.first_step + row;
        if self.fed_sequence != Some(series.sequence) || !self.feeds.steps().contains(&step) {
            let block = (FEED_NUMBERS / self.placement.plan.levels.particle.step_width().max(1)).max(1);
            let start = row / block * block;
            self.fed_sequence = None;
            self.feeds.fill(&mut self.feeder, series.rows(start..series.steps.min(start + block)))?;
            self.fed_sequence = Some(series.sequence);
        }
        self.feeds.load(step, self.sweep.machine.as_mut(), 0..1);
        Ok(())
    }

    /// Takes the step whose feeds are loaded.
    pub(super) fn advance(&mut self, now: Series<'_>) -> Result<StateRow> {
        let Self { placement, sweep, feeds, .. } = self;
        let step = now.first_step;
        placement
            .engine
            .within(placement.parallel, || sweep.advance(step, feeds.kind(step), 1, &|_| now.place()))?;
        let (kept, lane) = (sweep.tape.last(), &sweep.lanes[0]);
        let state =
            Summary::of_cloud(kept.particles, placement.problem().sizes.state, |i| kept.weights[i].get());
        check_finite(&state, now.place())?;
        Ok(StateRow {
            ess: Some(lane.weights.ess),
            log_likelihood: Some(lane.log_estimate),
            ..StateRow::new(now, state)
        })
    }
}
