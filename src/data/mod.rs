//! Observations and inputs, from tables, workbooks, NumPy arrays, piano rolls and slices.
//!
//! A table passes through `text` (bytes to lines), `layout` (delimiter and header), `table` (which lines
//! are rows), `columns` (which cells are values), `time` and `transform`, whether it is a file or a pipe.

mod ahead;
mod cell;
mod censoring;
mod collect;
mod columns;
mod covariates;
mod doubt;
mod file;
mod frame;
mod gzip;
mod heading;
mod index;
mod layout;
mod npy;
mod number;
mod piano_roll;
mod records;
mod series;
mod source;
mod stream;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod time;
mod transform;
mod workbook;

pub(crate) use ahead::counted;
pub(crate) use censoring::censor;
pub(crate) use covariates::{Calendar, Covariate, Covariates};
pub(crate) use file::parse_array;
#[cfg(feature = "report")]
pub use frame::{Column, Frame};
pub use series::Data;
pub use source::DataSource;
pub use stream::{Row, RowReader};
pub(crate) use text::{read_bytes, read_text};
pub(crate) use time::{StartTime, Step};

use crate::keyword::keywords;

keywords! {
    /// What is done to each observed column, within each sequence, before the model sees it.
    pub enum Transform {
        /// The values as they are.
        None = "none",
        /// The natural logarithm.
        Log = "log",
        /// The change from the row before; the first row is dropped.
        Diff = "diff",
        /// The change of the logarithm; the first row is dropped.
        LogReturns = "log-returns",
    }
}

keywords! {
    /// A part of a piano-roll file.
    pub enum Split {
        /// The pieces to learn from.
        Train = "train",
        /// The pieces that choose between fits.
        Valid = "valid",
        /// The pieces held out for the final figure.
        Test = "test",
    }
}

/// Which parts of a file to take. Column names match in any letter case.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct DataOptions {
    /// The observed columns, in this order. This overrides `exclude` and the detection of a time column.
    pub observed: Option<Vec<String>>,
    /// Columns to leave out when `observed` is not given.
    pub exclude: Vec<String>,
    /// Columns that formulas may name. A gap is an error only where a result depends on it.
    pub inputs: Vec<String>,
    /// A column whose value says which sequence a row belongs to.
    pub sequence: Option<String>,
    /// Applied to the observed columns.
    pub transform: Option<Transform>,
    /// The part of a piano-roll file; [`Split::Test`] by default.
    pub split: Option<Split>,
    /// The time column, in place of the one that would be guessed. `"none"` takes the rows as they come.
    pub time: Option<String>,
    /// The regular spacing of the times, such as `"1"` or `"1 month"`. A skipped time becomes a missing row.
    pub step: Option<String>,
    /// The sheet of a workbook, by name or by number from 1; by default the first that holds numbers.
    pub sheet: Option<String>,
    /// Set by the model that these options came from.
    pub(crate) clock: ClockUse,
    /// The names of that model's coordinates, if it gives them any.
    pub(crate) states: Vec<String>,
    /// The time of its `origin`, if it gives one.
    pub(crate) start: Option<StartTime>,
}

/// What a model's formulas read of the times. One that reads any gets [`CLOCK_COLUMNS`] after its inputs.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct ClockUse {
    pub(crate) dt: bool,
    pub(crate) time: bool,
    /// The first step needs its length, which only the second row tells.
    pub(crate) first_dt: bool,
    /// The file defines a `dt` itself, and so has said how long it takes a step to be.
    pub(crate) has_own_dt: bool,
    /// Of the covariates that it reads, if any.
    pub(crate) covariates: Option<Calendar>,
}

/// In a simulation's table, this goes before the name of a coordinate that a column of data has too.
pub(crate) const STATE_PREFIX: &str = "state_";

/// The length of the step that ends at a row, and the row's time.
pub(crate) const CLOCK_COLUMNS: [&str; 2] = ["dt", "time"];
/// For covariates on dates, these follow: within a row's step, a `time` is day + days × `time` days from 1970.
const DAY_COLUMNS: [&str; 2] = ["day", "days"];

impl ClockUse {
    /// What it adds to the row of inputs.
    fn columns(self) -> impl Iterator<Item = &'static str> {
        let days = DAY_COLUMNS.into_iter().filter(move |_| self.needs_dates());
        CLOCK_COLUMNS.into_iter().filter(move |_| self.any()).chain(days)
    }

    pub(crate) fn needs_dates(self) -> bool {
        self.covariates.is_some_and(|calendar| calendar.is_dated)
    }

    pub(crate) fn any(self) -> bool {
        self.dt || self.time
    }
}

impl DataOptions {
    /// Of the row of inputs that the formulas read.
    pub(crate) fn input_width(&self) -> usize {
        self.inputs.len() + self.clock.columns().count()
    }

    /// Turns a step's `row` of inputs into that of one of its `count` substeps, with the time at which that starts.
    pub(crate) fn substep_row(&self, row: &[f64], index: usize, count: usize, out: &mut [f64]) {
        out.copy_from_slice(row);
        if let [length, time, ..] = &mut out[self.inputs.len()..] {
            *time = (*time - *length) + *length * index as f64 / count as f64;
            *length /= count as f64;
        }
    }

    /// Whether the model sees how long each step is: by the built-in `dt`, or by an input of that name.
    fn reads_lengths(&self) -> bool {
        self.clock.dt || self.inputs.iter().any(|input| input == "dt")
    }

    /// The time column, if one is named.
    pub(crate) fn time_name(&self) -> Option<&String> {
        self.time.as_ref().filter(|name| !name.eq_ignore_ascii_case("none"))
    }

    /// Every column name that the header has to hold.
    fn named_columns(&self) -> impl Iterator<Item = &String> {
        self.observed.as_ref().unwrap_or(&self.exclude).iter().chain(&self.inputs).chain(&self.sequence)
    }
}

/// Where rows come from, for messages.
#[derive(Clone, Debug)]
struct Origin {
    name: String,
    /// What the numbers count: "line" or "row".
    unit: &'static str,
}

impl Origin {
    fn lines(name: &str) -> Self {
        Self { name: name.into(), unit: "line" }
    }

    fn row(&self, number: usize) -> String {
        format!("{} {} {number}", self.name, self.unit)
    }

    fn cell(&self, number: usize, column: &str) -> String {
        format!("{}, column {}", self.row(number), quoted(column))
    }
}

/// A user's text in backquotes, cut short and with no control character that a terminal would obey.
fn quoted(text: &str) -> String {
    const LONGEST: usize = 60;
    let shown: String = text.chars().take(LONGEST).map(|c| if c.is_control() { ' ' } else { c }).collect();
    format!("`{shown}{}`", if text.chars().nth(LONGEST).is_some() { "..." } else { "" })
}

/// "`a`, `b`, `c`", with the middle of a long list left out.
fn listed(names: &[String]) -> String {
    match names {
        [first, second, _, _, _, _, .., last] => {
            format!("{}, {}, ..., {} ({} in all)", quoted(first), quoted(second), quoted(last), names.len())
        }
        _ => names.iter().map(|name| quoted(name)).collect::<Vec<_>>().join(", "),
    }
}
