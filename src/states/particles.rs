//! The table of states from particles.

use std::sync::Arc;

use super::smooth;
use super::table::{StateOptions, States};
use super::tracker::Tracker;
use crate::error::{Result, fail};
use crate::host::laws::Laws;
use crate::host::series::Series;
use crate::method::plan::{Backward, Needs, Plan};
use crate::random::{HostRng, Purpose, lane_key};
use crate::run::estimate::{collapse_warning, half_warning};
use crate::run::filter::Filter;
use crate::run::placement::{Number, Placement};
use crate::run::sweep::LowestEss;
use crate::settings::{Method, Settings};

impl Filter {
    pub(super) fn particle_states<T: Number>(&self, options: &StateOptions) -> Result<States> {
        let keeps = options.smooth || options.paths > 0;
        let (mut problem, mut laws) = (self.problem.clone(), Laws::new(&self.problem, &self.params)?);
        problem.traits.has_density &= !(keeps && laws.is_degenerate(&self.data)?);
        let has_mixture = problem.traits.has_mixture();
        let mut states = States::default();
        if keeps && !has_mixture {
            if !matches!(self.settings.method, Method::Mpf | Method::Smc | Method::Iwvi) {
                fail!(
                    Usage,
                    "`{}` keeps no ancestors, which smoothing needs when the transition has no density: use \
                     the setting `method = smc`",
                    self.settings.method
                );
            }
            states.warnings.push(
                "the transition has no density to smooth with, so smoothing follows the particles' ancestors, \
                 and early steps rest on few of them: use many particles"
                    .to_owned(),
            );
        }
        let backward = if options.smooth && has_mixture { Backward::Smoothing } else { Backward::None };
        let needs = Needs { backward, has_gaps: true, keeps_more: false };
        let plan = Arc::new(Plan::new(&problem, Settings { gradient: None, ..self.settings }, needs)?);
        let placement = Placement::new(&self.engine, Placement::device_for(&self.engine, &plan, 1), &plan)?;
        states.device = placement.describe();
        let mut tracker = Tracker::<T>::new(placement, &self.params, keeps.then(|| self.data.longest()))?;
        let (seed, first) = (self.choices.seed, self.choices.first_replicate);
        let replicates = options.replicates.unwrap_or(1);
        let [mut path_rng, mut forecast_rng] =
            [Purpose::Paths, Purpose::Forecast].map(|purpose| HostRng::new(seed, purpose, first));
        let mut lowest = LowestEss::default();
        let mut lowest_sequence = 0;
        let mut f16_mean_square = 0.0f64;
        for sequence in 0..self.data.sequences() {
            let series = Series::of(&self.data, sequence);
            let start = states.rows.len();
            let mut paths = Vec::new();
            for replicate in 0..replicates {
                let key = lane_key(seed, first.wrapping_add(replicate as u64), sequence);
                tracker.sweep.start([key].into_iter(), self.data.longest());
                let mut rows = Vec::new();
                for row in 0..series.steps {
                    tracker.feed(series, row)?;
                    rows.push(tracker.advance(series.row(row))?);
                }
                if tracker.sweep.lanes[0].lowest_ess.ess < lowest.ess {
                    lowest = tracker.sweep.lanes[0].lowest_ess;
                    lowest_sequence = sequence;
                }
                f16_mean_square = f16_mean_square.max(tracker.sweep.f16_mean_square);
                if options.smooth {
                    tracker.smooth(series, &mut rows)?;
                }
                let count = (options.paths + replicates - 1 - replicate) / replicates;
                if count > 0 {
                    paths.extend(tracker.paths(&mut laws, series, count, &mut path_rng)?);
                }
                if options.forecast > 0 {
                    let mut x = tracker.last_draws(&mut forecast_rng);
                    for now in self.future(options, sequence).each() {
                        rows.push(smooth::forecast(&mut laws, &mut x, now, &mut forecast_rng)?);
                    }
                }
                if replicate == 0 {
                    states.rows.extend(rows);
                } else {
                    let pairs = states.rows[start..].iter_mut().zip(&rows);
                    pairs.for_each(|(own, other)| own.pool(other, replicate + 1));
                }
            }
            states.add_paths(sequence, paths);
        }
        let at = || self.data.place(lowest_sequence, lowest.step, None);
        states.warnings.extend(collapse_warning(&self.problem, self.settings.particles, lowest.ess, at));
        states.warnings.extend(half_warning(f16_mean_square, self.problem.sizes.state));
        states.warnings.extend(self.rounding.clone());
        Ok(states)
    }
}
