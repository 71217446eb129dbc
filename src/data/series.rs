//! Sequences of observations, held in memory.

use std::sync::{Arc, OnceLock};

use super::collect::check_size;
use super::columns::Names;
use super::time::{End, Future, Tick, Timeline};
use super::{Origin, Split, quoted};
use crate::error::{Result, fail};
use crate::limits::MAX_WIDTH;
use crate::warning::Warning;

/// One or more sequences of observations, with their inputs and time labels. Cloning is cheap.
///
/// The methods that take a `sequence` panic unless it is less than [`Data::sequences`].
#[derive(Clone, Debug)]
pub struct Data(pub(super) Arc<Contents>);

#[derive(Clone, Debug, Default)]
pub(super) struct Contents {
    pub origin: Option<Origin>,
    pub names: Names,
    /// At least one, and none is empty.
    pub sequences: Vec<Sequence>,
    pub splits: Vec<Split>,
    pub notes: Vec<String>,
    pub warnings: Vec<Warning>,
    pub timeline: Option<Timeline>,
    /// Why the time labels cannot be counted with.
    pub time_fault: Option<String>,
    /// The inputs end with this many of the clock.
    pub clock_columns: usize,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Sequence {
    pub name: Option<String>,
    pub values: Vec<f64>,
    /// Beside each value that is censored; empty if none is.
    pub limits: Vec<f64>,
    pub inputs: Vec<f64>,
    pub times: Vec<String>,
    /// Each step's time as text, where the labels are not that: a year without its month, or a row's number.
    pub keys: Vec<String>,
    /// Each step's line or row in the file, if it has one; 0 for a time that the file skips.
    pub lines: Vec<usize>,
    /// Empty where each row is 1 long.
    pub clock: Vec<Tick>,
    pub end: Option<End>,
    pub future: Future,
    /// The last label and the stride, if the labels are evenly spaced whole numbers.
    pub counting: OnceLock<Option<(i64, i64)>>,
}

impl Data {
    pub(super) fn new(contents: Contents) -> Self {
        Self(Arc::new(contents))
    }

    /// One sequence from rows of `columns` values each, named `y0`, `y1` and so on. NaN is a missing value.
    pub fn from_slice(values: &[f64], columns: usize) -> Result<Self> {
        Self::from_sequences(&[values], columns)
    }

    /// Independent sequences of any lengths, each laid out as for [`Data::from_slice`].
    pub fn from_sequences(sequences: &[&[f64]], columns: usize) -> Result<Self> {
        if columns == 0 || sequences.is_empty() {
            fail!(Data, "the data need at least one column and one sequence");
        }
        if columns > MAX_WIDTH {
            fail!(Limit, "the data have {columns} columns, past the limit of {MAX_WIDTH}");
        }
        check_size("the data", sequences.iter().map(|values| values.len() / columns).sum(), columns)?;
        for (index, values) in sequences.iter().enumerate() {
            if values.is_empty() || values.len() % columns != 0 {
                let count = values.len();
                fail!(
                    Data,
                    "sequence {index} has {count} values, which is not one or more rows of {columns}"
                );
            }
            if let Some(at) = values.iter().position(|value| value.is_infinite()) {
                let (step, column) = (at / columns, at % columns);
                fail!(
                    Data,
                    "step {step} of sequence {index}, column `y{column}`, is infinite; NaN is a missing value"
                );
            }
        }
        Ok(Self::new(Contents {
            names: Names {
                observed: (0..columns).map(|column| format!("y{column}")).collect(),
                ..Names::default()
            },
            sequences: sequences
                .iter()
                .map(|values| Sequence { values: values.to_vec(), ..Sequence::default() })
                .collect(),
            ..Contents::default()
        }))
    }

    /// Adds an input column, with one value for each step, sequence after sequence. NaN is a gap, which is
    /// an error only where a result depends on it.
    pub fn with_input(mut self, name: &str, values: &[f64]) -> Result<Self> {
        let (steps, before, width) = (self.steps(), self.input_names().len(), self.columns().len());
        if self.input_names().iter().any(|known| known == name) {
            fail!(Data, "the data already have an input {}", quoted(name));
        }
        if values.len() != steps {
            fail!(
                Data,
                "the input {} has {} values but the data have {steps} steps",
                quoted(name),
                values.len()
            );
        }
        if let Some(at) = values.iter().position(|value| value.is_infinite()) {
            fail!(Data, "value {at} of the input {} is {}; NaN is a missing value", quoted(name), values[at]);
        }
        check_size("the data", steps, width + before + 1)?;
        let contents = Arc::make_mut(&mut self.0);
        contents.names.inputs.push(name.into());
        let mut rest = values;
        for sequence in &mut contents.sequences {
            let own;
            (own, rest) = rest.split_at(sequence.values.len() / width);
            let row = |(step, value)| sequence.inputs[step * before..][..before].iter().chain([value]);
            sequence.inputs = own.iter().enumerate().flat_map(row).copied().collect();
            sequence.future = Future::default();
        }
        Ok(self)
    }

    /// Gives each step its time, sequence after sequence, for the `dt` and `time` of a model's formulas.
    /// Within a sequence the times may repeat, but not fall.
    pub fn with_times(mut self, times: &[f64]) -> Result<Self> {
        if times.len() != self.steps() {
            fail!(Data, "there are {} times but the data have {} steps", times.len(), self.steps());
        }
        let lengths: Vec<usize> = (0..self.sequences()).map(|sequence| self.length(sequence)).collect();
        let (contents, mut rest) = (Arc::make_mut(&mut self.0), times);
        for (index, (sequence, length)) in contents.sequences.iter_mut().zip(lengths).enumerate() {
            let own;
            (own, rest) = rest.split_at(length);
            let is_wrong = |&step: &usize| {
                own[step].abs() >= 1e300 || !(own[step.saturating_sub(1)]..).contains(&own[step])
            };
            if let Some(step) = (0..length).find(is_wrong) {
                fail!(
                    Data,
                    "the time of step {step} of sequence {index} is {}: times are finite, and never fall",
                    own[step]
                );
            }
            let (timeline, clock, end) = Timeline::of_numbers(own);
            (contents.timeline, sequence.clock, sequence.end) = (Some(timeline), clock, Some(end));
            (sequence.times, sequence.future) = (own.iter().map(f64::to_string).collect(), Future::default());
        }
        (contents.names.time, contents.time_fault) = (Some("time".into()), None);
        contents.names.clock = Some(super::time::TimeColumn::named("time"));
        Ok(self)
    }

    /// The names of the observed columns.
    pub fn columns(&self) -> &[String] {
        &self.0.names.observed
    }

    /// The names of the input columns.
    pub fn input_names(&self) -> &[String] {
        &self.0.names.inputs
    }

    /// The name of the column that labels the rows.
    pub fn time_column(&self) -> Option<&str> {
        self.0.names.time.as_deref()
    }

    /// The name of the column that splits the rows into sequences.
    pub fn sequence_column(&self) -> Option<&str> {
        self.0.names.sequence.as_deref()
    }

    /// The number of steps in all sequences together.
    pub fn steps(&self) -> usize {
        (0..self.sequences()).map(|sequence| self.length(sequence)).sum()
    }

    /// The number of sequences.
    pub fn sequences(&self) -> usize {
        self.0.sequences.len()
    }

    /// The splits that the file has; none unless it holds piano rolls.
    pub fn splits(&self) -> &[Split] {
        &self.0.splits
    }

    /// What the user should be told: the columns taken, the lines skipped, an encoding guessed.
    pub fn notes(&self) -> &[String] {
        &self.0.notes
    }

    /// Reasons to doubt that the file was taken as it was meant: gaps in the times, several series in one.
    pub fn warnings(&self) -> &[Warning] {
        &self.0.warnings
    }

    /// A sequence's observations, row by row. NaN is a missing value, and −∞ or +∞ one that is below or above
    /// its [limit](Data::limits).
    pub fn values(&self, sequence: usize) -> &[f64] {
        &self.0.sequences[sequence].values
    }

    /// A sequence's time labels; empty when there is no time column.
    pub fn times(&self, sequence: usize) -> &[String] {
        &self.0.sequences[sequence].times
    }

    /// A sequence's value in the sequence column.
    pub fn sequence_name(&self, sequence: usize) -> Option<&str> {
        self.0.sequences[sequence].name.as_deref()
    }

    /// Row by row, in the order of `input_names`.
    pub(crate) fn inputs(&self, sequence: usize) -> &[f64] {
        &self.0.sequences[sequence].inputs
    }

    /// At least 1.
    pub(crate) fn length(&self, sequence: usize) -> usize {
        self.values(sequence).len() / self.columns().len()
    }

    pub(crate) fn longest(&self) -> usize {
        (0..self.sequences()).map(|sequence| self.length(sequence)).max().unwrap_or(0)
    }

    /// The observed columns in which every value is missing.
    pub(crate) fn empty_columns(&self) -> Vec<usize> {
        self.0.empty_columns()
    }

    /// "step 3 (nile.csv line 5, column `volume`)", as far as these are known. The columns of the inputs
    /// are numbered after the observed ones.
    pub(crate) fn place(&self, sequence: usize, step: usize, column: Option<usize>) -> String {
        let of = match self.sequence_name(sequence) {
            Some(name) => format!(" of sequence {}", quoted(name)),
            None if self.sequences() > 1 => format!(" of sequence {sequence}"),
            None => String::new(),
        };
        let own = &self.0.sequences[sequence];
        if own.lines.get(step) == Some(&0) {
            let column =
                column.and_then(|column| self.columns().iter().chain(self.input_names()).nth(column));
            let column = column.map(|name| format!(", column {}", quoted(name))).unwrap_or_default();
            return format!("step {step}{of} (the row added for {}{column})", quoted(&own.times[step]));
        }
        let line = self.0.sequences[sequence].lines.get(step);
        let file =
            self.0.origin.as_ref().map(|origin| line.map_or(origin.name.clone(), |&line| origin.row(line)));
        let column = column
            .and_then(|column| self.columns().iter().chain(self.input_names()).nth(column))
            .map(|name| format!("column {}", quoted(name)));
        match file.into_iter().chain(column).collect::<Vec<_>>().join(", ").as_str() {
            "" => format!("step {step}{of}"),
            details => format!("step {step}{of} ({details})"),
        }
    }
}
