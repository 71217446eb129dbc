//! The table of states from the Kalman filter.

use super::table::{StateOptions, StateRow, States};
use crate::error::Result;
use crate::host::kalman::{self, Kalman};
use crate::host::series::Series;
use crate::limits::check_memory;
use crate::random::{HostRng, Purpose};
use crate::run::filter::Filter;

/// The row of the step that `kalman` has just taken.
pub(super) fn filtered_row(kalman: &Kalman, now: Series<'_>) -> StateRow {
    StateRow { log_likelihood: Some(kalman.log_likelihood), ..StateRow::new(now, kalman.summaries()) }
}

impl Filter {
    pub(super) fn exact_states(&self, options: &StateOptions) -> Result<States> {
        let mut kalman = Kalman::new(&self.problem, &self.params)?;
        let keeps = options.smooth || options.paths > 0;
        let passage_bytes = if keeps { 24 * self.problem.sizes.state.pow(2) + 400 } else { 0 };
        check_memory(
            self.data.longest() as u64 * passage_bytes as u64,
            "the Kalman smoother",
            "the length of the data",
        )?;
        let mut states = States { device: kalman::DEVICE.to_owned(), ..States::default() };
        let mut rng = HostRng::new(self.choices.seed, Purpose::Paths, self.choices.first_replicate);
        for sequence in 0..self.data.sequences() {
            let (mut passages, mut rows) = (Vec::new(), Vec::new());
            for now in Series::of(&self.data, sequence).each() {
                passages.extend(Some(kalman.step(now)?).filter(|_| keeps));
                rows.push(filtered_row(&kalman, now));
            }
            if options.smooth {
                rows.iter_mut()
                    .zip(kalman::smooth(&passages))
                    .for_each(|(row, smoothed)| row.smoothed = smoothed);
            }
            if options.paths > 0 {
                states.add_paths(sequence, kalman::paths(&passages, options.paths, &mut rng));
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
