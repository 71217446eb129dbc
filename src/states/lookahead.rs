//! The table of states under `lookahead`.
//!
//! Its particles follow the smoothing distribution, so they give the smoothed states, the paths and the
//! forecast, but the filtered state of the last step only. The other filtered states come from the bootstrap
//! filter; and where that fails, from one look-ahead run for each step, on the data up to that step.

use super::particles::Pool;
use super::residuals::{Prediction, Predictor};
use super::table::{StateOptions, StateRow, States};
use crate::error::{ErrorKind, Result, fail};
use crate::host::series::{Origin, Series};
use crate::host::summary::Summary;
use crate::method::plan::Backward;
use crate::run::filter::Filter;
use crate::run::placement::Number;
use crate::run::review::{Adviser, Review};
use crate::run::watch::{Findings, Watch};
use crate::settings::{Choices, Method};
use crate::warning::Warning;

/// The operations that the runs for each step may take together: about ten seconds' worth.
const HORIZON_WORK: f64 = 5e10;
/// Finding the twist of a step takes about as long as this many particles, and this many for each coordinate.
const TWIST_PARTICLES: usize = 256;
const TWIST_PARTICLES_PER_COORDINATE: usize = 16;
/// A filter has lost the data if its log p̂ is off by more than this many nats, and this many for each step.
const LOST_NATS: f64 = 2.0;
const LOST_NATS_PER_STEP: f64 = 0.002;

impl States {
    fn filtered_rows(&mut self) -> impl Iterator<Item = &mut StateRow> {
        self.rows.iter_mut().filter(|row| row.observation.is_empty())
    }

    /// The sum over the sequences of their last rows' log p̂.
    fn log_likelihood(&self) -> f64 {
        let of_sequences = self.rows.chunk_by(|a, b| a.sequence == b.sequence);
        of_sequences.filter_map(|rows| rows.iter().rev().find_map(|row| row.log_likelihood)).sum()
    }

    /// Whether it has no warning, and ends near the `log_likelihood` that a better method found.
    pub(super) fn is_sound(&self, log_likelihood: f64) -> bool {
        let tolerance = LOST_NATS.max(LOST_NATS_PER_STEP * self.rows.len() as f64);
        self.diagnostics.is_empty() && (self.log_likelihood() - log_likelihood).abs() <= tolerance
    }
}

impl Filter {
    pub(super) fn lookahead_states<T: Number>(&self, options: &StateOptions) -> Result<States> {
        let mut states = self.particle_states::<T>(options)?;
        let plain = options.filtered_only();
        let choices =
            Choices { method: Method::Smc, gradient: None, ess_threshold: None, ..self.choices.clone() };
        let bootstrap = self.like(&self.data, choices).and_then(|mut filter| filter.states(&plain));
        let filtered = match bootstrap {
            Ok(bootstrap) if bootstrap.is_sound(states.log_likelihood()) => bootstrap.rows,
            _ if self.horizon_work(options) <= HORIZON_WORK => {
                self.horizons::<T>(options, &mut states.diagnostics)?
            }
            Ok(bootstrap) => {
                let cause = bootstrap
                    .diagnostics
                    .first()
                    .map_or("its log-likelihood is far from the last row's", |warning| &warning.message);
                let message = format!(
                    "on so long a series the filtered states and the running log-likelihood come from the bootstrap \
                     filter, and may be wrong; the last row, the smoothed states and the forecast do not. Of that \
                     filter: {cause}"
                );
                let first = bootstrap.diagnostics.first().cloned();
                let warning = Warning::new("filtered-states", message);
                states.diagnostics.push(first.map_or(warning.clone(), |first| Warning {
                    step: first.step,
                    sequence: first.sequence,
                    ..warning
                }));
                bootstrap.rows
            }
            Err(cause) => fail!(
                Limit,
                "the series is too long for `lookahead` to find each filtered state by a run of its own, and the \
                 bootstrap filter cannot stand in: {cause}"
            ),
        };
        for (row, filtered) in states.filtered_rows().zip(filtered) {
            if row.state.is_empty() {
                *row = StateRow { smoothed: std::mem::take(&mut row.smoothed), ..filtered };
            } else {
                (row.predicted, row.residuals) = (filtered.predicted, filtered.residuals);
            }
        }
        Ok(states)
    }

    fn horizon_work(&self, options: &StateOptions) -> f64 {
        let steps: f64 = (0..self.data.sequences())
            .map(|sequence| (self.data.length(sequence) as f64).powi(2) / 2.0)
            .sum();
        let particles = self.settings.particles * options.replicates.unwrap_or(1)
            + TWIST_PARTICLES
            + TWIST_PARTICLES_PER_COORDINATE * self.problem.sizes.state;
        steps * particles as f64 * self.plan.as_ref().map_or(0.0, |plan| plan.particle_step_work())
    }

    /// The filtered row of each step, from a run that ends there. Adds to `warnings` what is new in those runs.
    fn horizons<T: Number>(
        &self,
        options: &StateOptions,
        warnings: &mut Vec<Warning>,
    ) -> Result<Vec<StateRow>> {
        let mut tracker = self.tracker::<T>(Backward::None, false)?;
        let mut predictor = options.residuals.then(|| Predictor::new(self)).transpose()?;
        let is_diffuse = self.problem.traits.is_diffuse;
        let mut review = Review::default();
        let mut rows = Vec::new();
        for sequence in 0..self.data.sequences() {
            let series = Series::of(&self.data, sequence);
            // With a diffuse start, the first few steps do not determine the state.
            let mut is_determined = !is_diffuse;
            for now in series.each() {
                let prediction = match &mut predictor {
                    Some(predictor) if is_determined => predictor.predict(&tracker, now)?,
                    Some(_) => Prediction::unknown(now),
                    None => Prediction::default(),
                };
                let so_far = series.rows(0..now.first_step + 1);
                is_determined = match tracker.feed(so_far, 0) {
                    Err(error) if error.kind() == ErrorKind::Model && is_diffuse => false,
                    fed => fed.map(|()| true)?,
                };
                let mut pool = Pool::default();
                for replicate in (0..options.replicates.unwrap_or(1)).filter(|_| is_determined) {
                    tracker.start(self.key(sequence, replicate), Watch::default(), so_far.steps);
                    pool.add(tracker.run(so_far, None)?.split_off(now.first_step));
                }
                if is_determined {
                    let twist = tracker.take_findings().twist;
                    review.add(sequence, Findings { twist, ..Findings::default() }, self.settings.particles);
                }
                let unknown = || StateRow::new(now, vec![Summary::UNKNOWN; self.problem.sizes.state]);
                rows.push(prediction.add_to(pool.rows.pop().unwrap_or_else(unknown)));
            }
        }
        let adviser = Adviser { plan: &tracker.placement.plan, origin: Origin::Table(&self.data) };
        for warning in review.warnings(adviser, 1) {
            if warnings.iter().all(|known| known.code != warning.code) {
                let message = format!(
                    "some filtered states may be wrong. In the data up to one of their steps, {warning}"
                );
                warnings.push(Warning { message, ..warning });
            }
        }
        Ok(rows)
    }
}
