//! The table of states and the table of paths.

use std::borrow::Cow;
use std::io::{self, Write};

use serde_json::Value;

use super::plot::{self, Figure};
use super::table::{Cell, Header, Table, write_csv_row};
use crate::error::{Result, fail};
use crate::{Data, StateRow, States, Summary};

const STATISTICS: [&str; 5] = ["mean", "sd", "q05", "q50", "q95"];
const PREDICTIONS: [&str; 4] = ["pred_mean", "pred_q05", "pred_q95", "residual"];

/// Which columns a table has.
#[derive(Clone, Debug)]
struct Layout<'a> {
    several_sequences: bool,
    time_column: Option<&'a str>,
    names: &'a [String],
    state: usize,
    smoothed: usize,
    observed: usize,
    predicted: usize,
}

/// What heads the columns of a coordinate of the state.
pub(super) fn coordinate_name(names: &[String], index: usize) -> String {
    names.get(index).cloned().unwrap_or_else(|| format!("x{index}"))
}

fn summary_names(name: String) -> [String; 5] {
    STATISTICS.map(|statistic| format!("{name}_{statistic}"))
}

fn summary_cells<'a>(summaries: &[Summary], count: usize) -> impl Iterator<Item = Cell<'a>> {
    (0..count).flat_map(|index| match summaries.get(index) {
        // Nothing is known of a coordinate that is still diffuse.
        Some(summary) if summary.sd.is_infinite() => STATISTICS.map(|_| Cell::Empty),
        Some(summary) => [summary.mean, summary.sd, summary.q05, summary.q50, summary.q95].map(Cell::Number),
        None => STATISTICS.map(|_| Cell::Empty),
    })
}

impl<'a> Layout<'a> {
    fn of(
        rows: &[StateRow],
        several_sequences: bool,
        time_column: Option<&'a str>,
        names: &'a [String],
    ) -> Self {
        let most_coordinates = |count: fn(&StateRow) -> usize| rows.iter().map(count).max().unwrap_or(0);
        Self {
            several_sequences,
            time_column,
            names,
            state: most_coordinates(|row| row.state.len()),
            smoothed: most_coordinates(|row| row.smoothed.len()),
            observed: most_coordinates(|row| row.observation.len()),
            predicted: most_coordinates(|row| row.predicted.len()),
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

    fn state_header(&self) -> Header {
        let name = |index: usize| coordinate_name(self.names, index);
        let values = (0..self.state)
            .map(name)
            .flat_map(summary_names)
            .chain(["ess", "log_likelihood"].map(String::from))
            .chain((0..self.smoothed).flat_map(|index| summary_names(name(index) + "_smooth")))
            .chain((0..self.observed).flat_map(|index| summary_names(format!("y{index}"))))
            .chain((0..self.predicted).flat_map(|index| PREDICTIONS.map(|name| format!("y{index}_{name}"))));
        self.header(&["step"], values)
    }

    /// The cells that say where a row belongs.
    fn place<'c>(
        &self,
        sequence: Option<Cell<'c>>,
        step: usize,
        time: Option<Cow<'c, str>>,
    ) -> Vec<Cell<'c>> {
        let time = self.time_column.map(|_| time.map_or(Cell::Empty, Cell::Text));
        sequence.filter(|_| self.several_sequences).into_iter().chain([step.into()]).chain(time).collect()
    }

    fn state_row<'c>(&self, mut cells: Vec<Cell<'c>>, row: &StateRow) -> Vec<Cell<'c>> {
        cells.extend(summary_cells(&row.state, self.state));
        cells.extend([row.ess.into(), row.log_likelihood.into()]);
        cells.extend(summary_cells(&row.smoothed, self.smoothed));
        cells.extend(summary_cells(&row.observation, self.observed));
        for column in 0..self.predicted {
            let known = row.predicted.get(column).filter(|summary| summary.sd.is_finite());
            let [mean, q05, q95] =
                known.map_or([None; 3], |summary| [summary.mean, summary.q05, summary.q95].map(Some));
            cells.extend([mean, q05, q95, row.residuals.get(column).copied().flatten()].map(Cell::from));
        }
        cells
    }
}

/// The tables and the plot of `vmpf filter`: [`States`], with the names and time labels of their data.
#[derive(Clone, Debug)]
pub struct StateReport<'a> {
    data: &'a Data,
    states: &'a States,
    layout: Layout<'a>,
}

impl<'a> StateReport<'a> {
    /// Fails unless `states` has a row for each step of `data`, and for no other sequences.
    pub fn new(data: &'a Data, states: &'a States) -> Result<Self> {
        let expected = (0..data.sequences())
            .flat_map(|sequence| (0..data.length(sequence)).map(move |step| (sequence, step)));
        let filtered = states.rows.iter().filter(|row| row.observation.is_empty());
        if !filtered.map(|row| (row.sequence, row.step)).eq(expected) {
            fail!(Usage, "the states are not those of these data: their steps or sequences differ");
        }
        let layout = Layout::of(&states.rows, data.sequences() > 1, data.time_column(), &states.names);
        Ok(Self { data, states, layout })
    }

    fn place(&self, sequence: usize, step: usize) -> Vec<Cell<'_>> {
        let name = self.data.sequence_name(sequence).map_or(sequence.into(), Cell::from);
        self.layout.place(Some(name), step, self.data.time_label(sequence, step).map(Cow::Owned))
    }

    /// A row for each step: its place and time, then the mean, sd and quantiles of each coordinate.
    pub fn table(&self) -> Table<'_> {
        let cells = move |row: &StateRow| self.layout.state_row(self.place(row.sequence, row.step), row);
        Table::new(self.layout.state_header(), move || self.states.rows.iter().map(cells))
    }

    /// A row for each step of each trajectory that was drawn.
    pub fn paths(&self) -> Table<'_> {
        let coordinates = (0..self.layout.state).map(|index| coordinate_name(self.layout.names, index));
        Table::new(self.layout.header(&["path", "step"], coordinates), move || {
            self.states.paths.iter().flat_map(move |path| {
                path.states.chunks(self.layout.state).enumerate().map(move |(step, state)| {
                    let mut cells = self.place(path.sequence, step);
                    cells.insert(usize::from(self.layout.several_sequences), path.path.into());
                    cells.extend(state.iter().map(|&value| Cell::Number(value)));
                    cells
                })
            })
        })
    }

    /// Draws the first sequence: its data, its states and their effective sample size. If the states have residuals,
    /// it draws those too, and the data's predictions.
    pub fn figure(&self, title: &str) -> Figure {
        self.figure_with(title, None)
    }

    /// With the predictions of another run on the same data. This is not part of the API.
    #[doc(hidden)]
    pub fn figure_with(&self, title: &str, predictions: Option<&States>) -> Figure {
        plot::states(title.into(), self.data, self.states, predictions.unwrap_or(self.states))
    }
}

/// The table of states, for rows that come one at a time.
pub struct StreamTable<'a> {
    layout: Layout<'a>,
    header: Header,
    /// The header again, for JSON lines, which have `warnings` beside their cells.
    keys: Header,
}

impl<'a> StreamTable<'a> {
    /// A table for rows like `first`, of a state with these `names` or none.
    pub fn new(first: &StateRow, time_column: Option<&'a str>, names: &'a [String]) -> Self {
        let layout = Layout::of(std::slice::from_ref(first), false, time_column, names);
        let header = layout.state_header();
        let mut keys = layout.state_header();
        keys.reserve("warnings");
        Self { layout, header, keys }
    }

    fn cells<'c>(&self, row: &StateRow, time: Option<&'c str>) -> Vec<Cell<'c>> {
        self.layout.state_row(self.layout.place(None, row.step, time.map(Into::into)), row)
    }

    /// Writes a row, after the header if it is the first.
    pub fn write_csv(&self, out: &mut dyn Write, row: &StateRow, time: Option<&str>) -> io::Result<()> {
        if row.step == 0 {
            self.header.write_csv_header(out)?;
        }
        write_csv_row(out, &self.cells(row, time))
    }

    /// A row as a JSON object.
    pub fn object(&self, row: &StateRow, time: Option<&str>) -> Value {
        self.keys.object(&self.cells(row, time))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Device, Engine, ErrorKind, Method, Model, StateOptions};

    #[test]
    fn rows_carry_the_data_s_times_and_other_data_are_refused() {
        let model = Model::from_file("models/nile.toml").unwrap();
        let data = model.read_data("data/nile.csv").unwrap();
        let engine = Engine::new(Device::Cpu).unwrap();
        let mut filter = engine.filter(&model, &data).method(Method::Kalman).build().unwrap();
        let states = filter.states(&StateOptions { forecast: 2, ..StateOptions::default() }).unwrap();
        let report = StateReport::new(&data, &states).unwrap();
        let table = report.table();
        assert!(table.rows().all(|row| row.len() == table.columns().len()));
        let times: Vec<_> = table.rows().skip(99).map(|row| row[1].clone()).collect();
        assert_eq!(times, ["1970", "1971", "1972"].map(Cell::from));

        for steps in [99, 101] {
            let other = Data::from_slice(&vec![0.0; steps], 1).unwrap();
            assert_eq!(StateReport::new(&other, &states).unwrap_err().kind(), ErrorKind::Usage);
        }
        assert!(StateReport::new(&data, &States::default()).is_err());
    }
}
