//! The columns of the table of states and of the table of paths.

use std::borrow::Cow;

use vmpf::{Data, StateRow, States, Summary};

use super::times::Times;
use crate::table::{Cell, Header};

const STATISTICS: [&str; 5] = ["mean", "sd", "q05", "q50", "q95"];

/// Which columns a table has.
pub(super) struct Layout<'a> {
    several_sequences: bool,
    time_column: Option<&'a str>,
    state: usize,
    smoothed: usize,
    observed: usize,
}

fn summary_names(letter: char, infix: &str, count: usize) -> impl Iterator<Item = String> {
    (0..count)
        .flat_map(move |index| STATISTICS.map(|statistic| format!("{letter}{index}{infix}_{statistic}")))
}

fn summary_cells<'a>(summaries: &[Summary], count: usize) -> impl Iterator<Item = Cell<'a>> {
    (0..count).flat_map(|index| match summaries.get(index) {
        Some(summary) => [summary.mean, summary.sd, summary.q05, summary.q50, summary.q95].map(Cell::Number),
        None => STATISTICS.map(|_| Cell::Empty),
    })
}

impl<'a> Layout<'a> {
    pub(super) fn of(rows: &[StateRow], several_sequences: bool, time_column: Option<&'a str>) -> Self {
        let widest = |width: fn(&StateRow) -> usize| rows.iter().map(width).max().unwrap_or(0);
        Self {
            several_sequences,
            time_column,
            state: widest(|row| row.state.len()),
            smoothed: widest(|row| row.smoothed.len()),
            observed: widest(|row| row.observation.len()),
        }
    }

    /// The sequence if there are several, then `keys`, the time if there is one, and `values`.
    fn header(&self, keys: &[&str], values: impl Iterator<Item = String>) -> Header {
        let keys: Vec<_> = self
            .several_sequences
            .then_some("sequence")
            .iter()
            .chain(keys)
            .map(|&key| key.to_owned())
            .collect();
        let time_index = keys.len();
        let mut header = Header::new(keys.into_iter().chain(values));
        if let Some(name) = self.time_column {
            header.insert(time_index, if name.is_empty() { "time" } else { name });
        }
        header
    }

    pub(super) fn state_header(&self) -> Header {
        let values = summary_names('x', "", self.state)
            .chain(["ess", "log_likelihood"].map(String::from))
            .chain(summary_names('x', "_smooth", self.smoothed))
            .chain(summary_names('y', "", self.observed));
        self.header(&["step"], values)
    }

    /// The cells that say where a row belongs.
    pub(super) fn place<'c>(
        &self,
        sequence: Option<Cell<'c>>,
        step: usize,
        time: Option<Cow<'c, str>>,
    ) -> Vec<Cell<'c>> {
        let time = self.time_column.map(|_| time.map_or(Cell::Empty, Cell::Text));
        sequence.filter(|_| self.several_sequences).into_iter().chain([step.into()]).chain(time).collect()
    }

    pub(super) fn state_row<'c>(&self, mut cells: Vec<Cell<'c>>, row: &StateRow) -> Vec<Cell<'c>> {
        cells.extend(summary_cells(&row.state, self.state));
        cells.extend([row.ess.into(), row.log_likelihood.into()]);
        cells.extend(summary_cells(&row.smoothed, self.smoothed));
        cells.extend(summary_cells(&row.observation, self.observed));
        cells
    }
}

/// The tables of a run on a whole file.
pub(super) struct Tables<'a> {
    data: &'a Data,
    states: &'a States,
    times: &'a Times<'a>,
    layout: Layout<'a>,
}

impl<'a> Tables<'a> {
    pub(super) fn new(data: &'a Data, states: &'a States, times: &'a Times<'a>) -> Self {
        Self {
            data,
            states,
            times,
            layout: Layout::of(&states.rows, data.sequences() > 1, data.time_column()),
        }
    }

    fn place(&self, sequence: usize, step: usize) -> Vec<Cell<'a>> {
        let name = self.data.sequence_name(sequence).map_or(sequence.into(), Cell::from);
        self.layout.place(Some(name), step, self.times.label(sequence, step))
    }

    pub(super) fn state_header(&self) -> Header {
        self.layout.state_header()
    }

    pub(super) fn state_rows(&self) -> impl Iterator<Item = Vec<Cell<'a>>> {
        self.states.rows.iter().map(|row| self.layout.state_row(self.place(row.sequence, row.step), row))
    }

    pub(super) fn path_header(&self) -> Header {
        self.layout.header(&["path", "step"], (0..self.layout.state).map(|index| format!("x{index}")))
    }

    pub(super) fn path_rows(&self) -> impl Iterator<Item = Vec<Cell<'a>>> {
        self.states.paths.iter().flat_map(move |path| {
            path.states.chunks(self.layout.state).enumerate().map(move |(step, state)| {
                let mut cells = self.place(path.sequence, step);
                cells.insert(usize::from(self.layout.several_sequences), path.path.into());
                cells.extend(state.iter().map(|&value| Cell::Number(value)));
                cells
            })
        })
    }
}
