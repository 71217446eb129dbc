//! Inputs that cannot affect a step, because all that they reach is missing there, are never checked: where
//! one is blank or out of range, a value that does no harm stands in for it.

use super::Feeder;
use crate::backend::Machine;
use crate::error::{Error, ErrorKind, Result};
use crate::host::series::{Origin, Series};

/// Tried after a value from another row. One of them suits a spread, a count, an index or a probability.
const STAND_INS: [f64; 6] = [0.5, 1.0, 0.0, 2.0, 1e6, -1.0];
/// Of a sequence's first rows, how many are searched for that value.
const ROWS_SEARCHED: usize = 1024;

/// Rows, in order, with the inputs to use in place of their own.
pub(super) type StandIns = Vec<(usize, Vec<f64>)>;

impl Feeder {
    /// A series with no observations at all is one to predict, for which every input counts.
    fn is_idle(&self, now: Series<'_>, input: usize) -> bool {
        let is_missing = |column: usize| now.observed.get(column).is_some_and(|value| value.is_nan());
        self.levels.effect(input).is_some_and(|effect| effect.is_idle(now.first_step == 0, is_missing))
    }

    pub(super) fn blank(&self, now: Series<'_>, input: usize) -> Error {
        let mut place = now.place();
        let name = self.model.spec().data.inputs.get(input).map_or("dt", String::as_str);
        if let Origin::Table(data) = now.origin {
            place.column = Some(data.columns().len() + input);
        }
        let message = format!("the input `{name}` is missing at {place}, and the result depends on it");
        place.mark(Error::new(ErrorKind::Data, message))
    }

    fn value_in_use(&self, series: Series<'_>, input: usize) -> Option<f64> {
        let Origin::Table(data) = series.origin else { return None };
        let rows = Series::of(data, series.sequence).each().take(ROWS_SEARCHED);
        rows.filter(|&now| !self.is_idle(now, input))
            .map(|now| now.inputs[input])
            .find(|value| !value.is_nan())
    }

    /// The same for the forward and the backward pass. Fails on a blank input that is not idle.
    pub(super) fn stand_ins(
        &mut self,
        record: usize,
        series: Series<'_>,
        rows: &[usize],
    ) -> Result<StandIns> {
        let levels = std::sync::Arc::clone(&self.levels);
        let read = &levels.records[record].inputs_read;
        let (mut chosen, mut doubtful, mut with_gaps) = (StandIns::new(), Vec::new(), Vec::new());
        for &row in rows.iter().filter(|_| !read.is_empty()) {
            let now = series.row(row);
            let mut blanks = read.iter().copied().filter(|&input| now.inputs[input].is_nan()).peekable();
            if blanks.peek().is_some() {
                blanks
                    .find(|&input| levels.plain_inputs.contains(&input) && !self.is_idle(now, input))
                    .map_or(Ok(()), |input| Err(self.blank(now, input)))?;
                doubtful.push(row);
            } else if now.observed.iter().any(|value| value.is_nan()) {
                with_gaps.push(row);
            }
        }
        doubtful.extend(self.failing(record, series, &with_gaps, &chosen)?);
        doubtful.sort_unstable();
        if doubtful.is_empty() {
            return Ok(chosen);
        }
        let in_use: Vec<Option<f64>> = read.iter().map(|&input| self.value_in_use(series, input)).collect();
        let attempt = |feeder: &Self, row: usize, number: Option<f64>| {
            let mut inputs = series.row(row).inputs.to_vec();
            for (&input, in_use) in
                read.iter().zip(&in_use).filter(|(input, _)| feeder.is_idle(series.row(row), **input))
            {
                inputs[input] = number.or(*in_use).unwrap_or(STAND_INS[0]);
            }
            (row, inputs)
        };
        // A row that fails whatever stands in is at fault elsewhere, which the first attempt shows best.
        for number in [None].into_iter().chain(STAND_INS.map(Some)).chain([None]) {
            let tried: StandIns = doubtful.iter().map(|&row| attempt(self, row, number)).collect();
            doubtful = self.failing(record, series, &doubtful, &tried)?;
            chosen.retain(|(row, _)| tried.binary_search_by_key(row, |tried| tried.0).is_err());
            chosen.extend(tried);
        }
        chosen.sort_by_key(|(row, _)| *row);
        Ok(chosen)
    }

    /// Those of `rows` that break a check, or give a feed that is not finite.
    fn failing(
        &mut self,
        record: usize,
        series: Series<'_>,
        rows: &[usize],
        stand_ins: &StandIns,
    ) -> Result<Vec<usize>> {
        if rows.is_empty() {
            return Ok(Vec::new());
        }
        let levels = std::sync::Arc::clone(&self.levels);
        let programs = &levels.records[record];
        self.run_steps(&programs.forward, series, rows, stand_ins, None)?;
        let fails = |at: &usize| {
            let of_row = |id| {
                let width = levels.graph[id].width;
                &self.step.port(id)[at * width..][..width]
            };
            programs.checks.iter().any(|check| check.condition.broken_at(of_row(check.value)).is_some())
                || levels.particle.steps[record]
                    .places
                    .keys()
                    .any(|&feed| !super::is_held_by::<f32>(of_row(feed)))
        };
        Ok((0..rows.len()).filter(fails).map(|at| rows[at]).collect())
    }
}
