//! The table of states from the Kalman filter.

use super::residuals::Prediction;
use super::table::{StateOptions, StateRow, States};
use crate::error::Result;
use crate::host::kalman::{self, Kalman};
use crate::host::series::Series;
use crate::random::{HostRng, Purpose};
use crate::run::filter::Filter;

/// Takes a step that is loaded.
pub(super) fn filtered_row(kalman: &mut Kalman, now: Series<'_>, residuals: bool) -> Result<StateRow> {
    kalman.predict(now)?;
    let prediction = residuals.then(|| Prediction::normal(kalman.predictions(), now));
    kalman.observe(now)?;
    let row =
        StateRow { log_likelihood: Some(kalman.log_likelihood), ..StateRow::new(now, kalman.summaries()) };
    Ok(prediction.unwrap_or_default().add_to(row))
}

impl Filter {
    pub(super) fn exact_states(&self, options: &StateOptions) -> Result<States> {
        let mut kalman = Kalman::at(&self.problem, &self.params)?;
        let mut states = States { device: kalman::DEVICE.to_owned(), ..States::default() };
        let mut rng = HostRng::new(self.choices.seed, Purpose::Paths, self.choices.first_replicate);
        for sequence in 0..self.data.sequences() {
            if options.smooth || options.paths > 0 {
                kalman.keep_states(self.data.longest())?;
            }
            let mut rows = Vec::new();
            for now in Series::of(&self.data, sequence).each() {
                kalman.load(now)?;
                rows.push(filtered_row(&mut kalman, now, options.residuals)?);
            }
            if options.smooth {
                rows.iter_mut().zip(kalman.smooth()).for_each(|(row, smoothed)| row.smoothed = smoothed);
            }
            if options.paths > 0 {
                states.add_paths(sequence, kalman.paths(options.paths, &mut rng)?);
            }
            rows.extend(self.forecast(options, sequence, |now| {
                let observation = kalman.forecast(now)?;
                Ok(StateRow { observation, ..StateRow::new(now, kalman.summaries()) })
            })?);
            states.rows.extend(rows);
        }
        Ok(states)
    }
}
