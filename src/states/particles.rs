//! The table of states from particles.

use std::sync::Arc;

use super::residuals::Predictor;
use super::smooth;
use super::table::{StateOptions, StateRow, States};
use super::tracker::Tracker;
use crate::error::{Result, fail};
use crate::host::laws::Laws;
use crate::host::series::{Origin, Series};
use crate::method::plan::{Backward, Needs, Plan};
use crate::random::{HostRng, Key, Purpose, lane_key};
use crate::run::filter::Filter;
use crate::run::placement::{Number, Placement, Workload};
use crate::run::precision::RoundingTest;
use crate::run::review::{Adviser, Review};
use crate::run::watch::{WATCHED_REPLICATES, Watch, sample_steps};
use crate::settings::{Method, Settings};
use crate::warning::Warning;

/// A forecast uses at least this many draws, so that its quantiles are steady at small N too.
const FORECAST_DRAWS: usize = 4096;
/// Smoothing by ancestry is poor where fewer ancestors than this are left, over all replicates.
const FEWEST_ANCESTORS: f64 = 12.0;

/// The rows of several replicates of one sequence, pooled.
#[derive(Default)]
pub(super) struct Pool {
    pub(super) rows: Vec<StateRow>,
    count: usize,
}

impl Pool {
    pub(super) fn add(&mut self, rows: Vec<StateRow>) {
        self.count += 1;
        if self.count == 1 {
            self.rows = rows;
        } else {
            self.rows.iter_mut().zip(&rows).for_each(|(own, other)| own.pool(other, self.count));
        }
    }
}

impl Filter {
    pub(super) fn tracker<T: Number>(&self, backward: Backward, keeps: bool) -> Result<Tracker<T>> {
        let needs = Needs { backward, has_gaps: self.has_gaps(), keeps_more: false };
        let plan = Arc::new(Plan::new(&self.problem, Settings { gradient: None, ..self.settings }, needs)?);
        let workload = Workload { lanes: 1, steps: self.data.steps() };
        Placement::start(&self.engine, &plan, workload, |placement| {
            Tracker::new(placement, &self.params, self.data.longest(), keeps)
        })
    }

    pub(super) fn key(&self, sequence: usize, replicate: usize) -> Key {
        lane_key(self.choices.seed, self.choices.first_replicate.wrapping_add(replicate as u64), sequence)
    }

    /// Under `lookahead`, only each sequence's last row has the filtered state.
    pub(super) fn particle_states<T: Number>(&self, options: &StateOptions) -> Result<States> {
        let method = self.settings.method;
        let keeps = options.smooth || options.paths > 0;
        let mut laws = Laws::new(&self.problem, &self.params)?;
        let (somewhere, everywhere) = if keeps { laws.is_degenerate(&self.data)? } else { (false, false) };
        let follows_ancestors = method == Method::Lookahead
            || !self.problem.traits.has_mixture()
            || everywhere
            || (somewhere && method == Method::Dpf);
        if keeps && follows_ancestors && matches!(method, Method::Tmc | Method::Ipf | Method::Dpf) {
            fail!(
                Usage,
                "`{method}` keeps no ancestors, which smoothing needs when the transition has no density: use the \
                 setting `method = smc`"
            );
        }
        let backward =
            if options.smooth && !follows_ancestors { Backward::Smoothing } else { Backward::None };
        let mut tracker = self.tracker::<T>(backward, keeps)?;
        let plan = Arc::clone(&tracker.placement.plan);
        let adviser = Adviser { plan: &plan, origin: Origin::Table(&self.data) };
        let mut states = States { device: tracker.placement.describe(), ..States::default() };
        let replicates = options.replicates.unwrap_or(1);
        let [mut path_rng, mut forecast_rng] = [Purpose::Paths, Purpose::Forecast]
            .map(|purpose| HostRng::new(self.choices.seed, purpose, self.choices.first_replicate));
        let (mut review, mut rounding) = (Review::default(), RoundingTest::new(&self.data));
        let mut predictor =
            (options.residuals && method != Method::Lookahead).then(|| Predictor::new(self)).transpose()?;
        let mut few_ancestors = None;
        for sequence in 0..self.data.sequences() {
            let series = Series::of(&self.data, sequence);
            let (mut pool, mut paths) = (Pool::default(), Vec::new());
            let mut ancestors = 0.0;
            for replicate in 0..replicates {
                let mut watch = Watch::new(replicate < WATCHED_REPLICATES, self.settings.particles);
                if replicate == 0 && rounding.sequences.contains(&sequence) {
                    watch.sample_steps = sample_steps(series);
                }
                tracker.start(self.key(sequence, replicate), watch, series.steps);
                let mut rows = tracker.run(series, predictor.as_mut().filter(|_| replicate == 0))?;
                review.add(sequence, tracker.take_findings(), self.settings.particles);
                review.f16_mean_square = review.f16_mean_square.max(tracker.sweep.f16_mean_square);
                if keeps && follows_ancestors {
                    ancestors += tracker.first_ancestors();
                }
                if options.smooth {
                    tracker.smooth(series, &mut rows)?;
                }
                states.mixtures.add(tracker.sweep.lanes[0].mixtures);
                let count = (options.paths + replicates - 1 - replicate) / replicates;
                if count > 0 {
                    paths.extend(tracker.paths(
                        &mut laws,
                        series,
                        follows_ancestors,
                        count,
                        &mut path_rng,
                    )?);
                }
                if options.forecast > 0 {
                    let draws = self.settings.particles.max(FORECAST_DRAWS);
                    let mut x = tracker.last_draws(series.steps - 1, draws, &mut forecast_rng);
                    rows.extend(self.forecast(options, sequence, |now| {
                        smooth::forecast(&mut laws, &mut x, now, &mut forecast_rng)
                    })?);
                }
                pool.add(rows);
            }
            if keeps && follows_ancestors && ancestors < FEWEST_ANCESTORS {
                few_ancestors.get_or_insert_with(|| few_ancestors_warning(adviser, series, ancestors));
            }
            states.rows.extend(pool.rows);
            states.add_paths(sequence, paths);
        }
        states.diagnostics = review.warnings(adviser, replicates);
        states.diagnostics.extend(rounding.judge_all(adviser, &self.params, &self.data, &review.samples)?);
        states.diagnostics.extend(few_ancestors);
        Ok(states)
    }
}

fn few_ancestors_warning(adviser: Adviser<'_>, series: Series<'_>, ancestors: f64) -> Warning {
    let place = series.place();
    let message = format!(
        "smoothing follows the particles' ancestors here, and at {place} only about {ancestors:.0} are left, so \
         the early smoothed states and paths are rough and their sds too small: try more replicates, or {}",
        adviser.remedy()
    );
    place.warning("few-ancestors", message)
}
