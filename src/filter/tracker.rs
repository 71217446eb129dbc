//! One lane, stepped one observation at a time: the engine of both streams and state tables.

use super::dynamics::Moment;
use super::plan::record_of;
use super::prelude::{Prelude, Series};
use super::site::{Number, Site};
use super::states::StateRow;
use super::summary::Summary;
use super::sweep::{Keep, Sweep};
use crate::Params;
use crate::backend::gpu::Capacity;
use crate::error::{Result, fail};
use crate::graph::Level;
use crate::limits::check_memory;

pub(super) struct Tracker<T> {
    pub(super) site: Site,
    pub(super) sweep: Sweep<T>,
    prelude: Prelude,
}

/// Refuses to report moments that have overflowed.
pub(super) fn check_finite(summaries: &[Summary], moment: Moment<'_>) -> Result<()> {
    if summaries.iter().any(|summary| !summary.sd.is_finite()) {
        fail!(
            Numerical,
            "the state overflowed at {}: the model is explosive at these parameters",
            (moment.name)(moment.step, None)
        );
    }
    Ok(())
}

impl<T: Number> Tracker<T> {
    /// `history` is the most steps that are to be kept, if any are.
    pub(super) fn new(site: Site, params: &Params, history: Option<usize>) -> Result<Self> {
        let rows = site.plan.settings.particles;
        let lower = if history.is_some() { "--particles, or the length of the data" } else { "--particles" };
        check_memory(
            (site.lane_bytes::<T>(history.unwrap_or(1)) + 16.0 * rows as f64) as u64,
            "the filter",
            lower,
        )?;
        let mut machine = site.machine::<T>(Capacity { lanes: 1, rows, ..Capacity::default() })?;
        let mut prelude = Prelude::new(&site.plan.levels, &site.problem().model);
        prelude.set_params(params)?;
        prelude.constants(machine.feeds_mut(Level::Constant, 0).unwrap_or_default())?;
        let keep = if history.is_some() { Keep::History } else { Keep::Particles };
        Ok(Self { sweep: Sweep::new(&site.plan, machine, keep, site.parallel), prelude, site })
    }

    /// Sets a step's feeds, and returns their layout.
    pub(super) fn feed(&mut self, moment: Moment<'_>, y: &[f64]) -> Result<usize> {
        let is_first = moment.step == 0;
        let record = record_of(is_first, self.site.problem().traits.sight(is_first, y));
        let series =
            Series { first_step: moment.step, observed: y, inputs: moment.inputs, name: moment.name };
        self.prelude.steps(
            record,
            series,
            &[0],
            self.sweep.machine.feeds_mut(Level::Step, 0).unwrap_or_default(),
        )?;
        Ok(record)
    }

    /// Takes the step whose feeds are set.
    pub(super) fn advance(&mut self, record: usize, sequence: usize, moment: Moment<'_>) -> Result<StateRow> {
        let sweep = &mut self.sweep;
        self.site.engine.within(self.site.parallel, || {
            sweep.advance(moment.step, record, 1, &|_| (moment.name)(moment.step, None))
        })?;
        let ((x, weights), lane) = (sweep.cloud(sweep.steps_kept() - 1), &sweep.lanes[0]);
        let state = Summary::of_cloud(x, self.site.problem().sizes.state, |i| weights[i].get());
        check_finite(&state, moment)?;
        Ok(StateRow {
            ess: Some(lane.weights.ess),
            log_likelihood: Some(lane.log_estimate),
            ..StateRow::new(sequence, moment.step, state)
        })
    }
}
