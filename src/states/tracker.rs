//! One lane, stepped one observation at a time: the engine of both streams and state tables.

use super::residuals::Predictor;
use super::table::StateRow;
use crate::backend::gpu::Capacity;
use crate::error::Result;
use crate::host::series::{Place, Series};
use crate::host::summary::Summary;
use crate::limits::check_memory;
use crate::model::Params;
use crate::random::Key;
use crate::run::feeds::{Feeds, Host};
use crate::run::placement::{Number, Placement};
use crate::run::sweep::{Keep, Sweep};
use crate::run::watch::{Findings, Watch};

/// Feeds are computed for as many steps at a time as have about this many numbers.
const FEED_NUMBERS: usize = 1 << 16;
/// A value and a weight in f64, while a coordinate's quantiles are found.
const SUMMARY_BYTES_PER_PARTICLE: f64 = 16.0;

pub(super) struct Tracker<T> {
    pub(super) placement: Placement,
    pub(super) sweep: Sweep<T>,
    host: Host,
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
    /// For sequences of at most `steps` steps, all of which it `keeps`, or else only the last.
    pub(super) fn new(placement: Placement, params: &Params, steps: usize, keeps: bool) -> Result<Self> {
        let plan = &placement.plan;
        let rows = plan.settings.particles;
        let bytes = placement.lane_bytes::<T>(if keeps { steps } else { 1 })
            + SUMMARY_BYTES_PER_PARTICLE * rows as f64
            + plan.host_bytes(steps);
        check_memory(bytes as u64, "the filter", placement.what_to_lower(keeps))?;
        let mut machine = placement.machine::<T>(Capacity { lanes: 1, rows, ..Capacity::default() })?;
        let mut host = Host::new(plan);
        host.set_params(params)?;
        host.load_constants(machine.as_mut(), 0..1)?;
        let keep = if keeps { Keep::History } else { Keep::Particles };
        let sweep = Sweep::new(plan, machine, keep, placement.parallel);
        Ok(Self { sweep, host, feeds: Feeds::new(plan), fed_sequence: None, placement })
    }

    pub(super) fn start(&mut self, key: Key, watch: Watch, steps: usize) {
        self.sweep.start([(key, watch)].into_iter(), steps);
    }

    fn looks_ahead(&self) -> bool {
        self.placement.plan.local.is_some()
    }

    /// Loads the feeds of a row of `series`. A failure leaves the particles as they were.
    pub(super) fn feed(&mut self, series: Series<'_>, row: usize) -> Result<()> {
        // A twist is that of the whole series.
        let width = self.placement.plan.levels.particle.step_width();
        let length = if self.looks_ahead() { series.steps } else { (FEED_NUMBERS / width.max(1)).max(1) };
        let start = row / length * length;
        let block = series.rows(start..series.steps.min(start + length));
        if self.fed_sequence != Some(series.sequence)
            || self.feeds.steps() != (block.first_step..block.first_step + block.steps)
        {
            self.fed_sequence = None;
            self.feeds.fill(&mut self.host, block)?;
            self.fed_sequence = Some(series.sequence);
        }
        self.feeds.load(series.first_step + row, self.sweep.machine.as_mut(), 0..1);
        Ok(())
    }

    /// Takes the step whose feeds are loaded.
    pub(super) fn advance(&mut self, now: Series<'_>) -> Result<()> {
        let Self { placement, sweep, feeds, .. } = self;
        let step = now.first_step;
        placement.engine.within(placement.parallel, || {
            sweep.advance(step, feeds.kind(step), 1, &|_| now.place(), &mut |machine, exchange| {
                feeds.exchange(now, &exchange, machine, 0..1)
            })
        })
    }

    /// The row of the step just taken.
    pub(super) fn row(&self, now: Series<'_>) -> Result<StateRow> {
        let (kept, lane) = (self.sweep.tape.last(), &self.sweep.lanes[0]);
        let state = self.summaries(now, kept.particles, |i| kept.weights[i].get())?;
        Ok(StateRow {
            ess: Some(lane.weights.ess),
            log_likelihood: Some(lane.log_estimate),
            ..StateRow::new(now, state)
        })
    }

    /// Takes all the steps of `series`. Under `lookahead` every row but the last is blank, since only
    /// there do its particles follow the filtering distribution.
    pub(super) fn run(
        &mut self,
        series: Series<'_>,
        mut predictor: Option<&mut Predictor>,
    ) -> Result<Vec<StateRow>> {
        let take = |(row, now)| {
            self.feed(series, row)?;
            let prediction = predictor.as_mut().map(|predictor| predictor.predict(self, now)).transpose()?;
            self.advance(now)?;
            if self.looks_ahead() && row + 1 < series.steps {
                return Ok(StateRow::new(now, Vec::new()));
            }
            Ok(prediction.unwrap_or_default().add_to(self.row(now)?))
        };
        series.each().enumerate().map(take).collect()
    }

    /// Of the states that the `particles` of a step stand for.
    pub(super) fn summaries(
        &self,
        now: Series<'_>,
        particles: &[T],
        weight: impl Fn(usize) -> f64,
    ) -> Result<Vec<Summary>> {
        let mut summaries = Summary::of_cloud(particles, self.placement.problem().sizes.state, weight);
        for (Summary { mean, q05, q50, q95, .. }, centre) in
            summaries.iter_mut().zip(self.feeds.centre(now.first_step))
        {
            [mean, q05, q50, q95].into_iter().for_each(|value| *value += centre);
        }
        check_finite(&summaries, now.place())?;
        Ok(summaries)
    }

    /// The states that the `particles` of a step stand for.
    pub(super) fn states(&self, step: usize, particles: &[T]) -> Vec<f64> {
        let centre = self.feeds.centre(step).iter().copied().cycle().chain(std::iter::repeat(0.0));
        particles.iter().zip(centre).map(|(x, centre)| x.get() + centre).collect()
    }

    pub(super) fn take_findings(&mut self) -> Findings {
        self.feeds.findings(&mut self.sweep.lanes[0].watch)
    }
}
