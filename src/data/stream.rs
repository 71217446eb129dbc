//! A table read from a pipe, a row at a time.

use std::collections::VecDeque;
use std::io::BufRead;

use super::columns::{Purpose, Record};
use super::index::{ROWS_OF_AN_INDEX, is_index};
use super::table::{Source, Table};
use super::time::{StartTime, Stride, Tick, Timeline, Watch};
use super::transform::Transformer;
use super::{ClockUse, DataOptions, Origin, counted, quoted};
use crate::error::{Result, fail};
use crate::warning::Warning;

/// Of the rows at the first time, how many may wait for the length of the first step.
const MOST_WAITING: usize = 10_000;

/// One time step of a table.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Row {
    /// The cell of the time column, if there is one.
    pub time: Option<String>,
    /// The observed values after the transform; NaN is a missing value, and −∞ or +∞ one that is below or above its limit.
    pub observed: Vec<f64>,
    /// The limit of each censored value, in its place; empty if the row has none.
    pub limits: Vec<f64>,
    /// The values of the input columns; NaN is a gap. With the options of a model that reads `dt` or `time`,
    /// the step's length and the row's time follow, and two more numbers for covariates on dates, as [`Stream::step`](crate::Stream::step) takes them.
    pub inputs: Vec<f64>,
}

/// Reads a table in constant memory, and yields each row as soon as its line has arrived.
///
/// An empty line is the exception: it is a missing value only if a row follows, and is yielded then.
/// So does a first row whose `dt` the model needs. Rows are never put in another order.
/// The iterator ends after an error.
pub struct RowReader<R: BufRead> {
    table: Table<R>,
    transformer: Transformer,
    /// The first column's first values, while they may still prove it an index.
    leading: Option<Vec<f64>>,
    watch: Option<Watch>,
    clock: ClockUse,
    start: Option<StartTime>,
    /// What `start` is read by, until the first step has used it.
    timeline: Option<Timeline>,
    /// A row of the table, while the times that the step skips before it are handed out.
    next: Option<(Record, Stride)>,
    /// What turns the time of the row just handed out into days, if it is a date.
    days: Option<[f64; 2]>,
    /// Rows with no length yet, or that are yet to be yielded.
    waiting: VecDeque<Row>,
    /// The rows taken from the table, and the steps made of them.
    rows: usize,
    steps: usize,
    warnings: Vec<Warning>,
    at_end: bool,
    done: bool,
}

impl<R: BufRead> RowReader<R> {
    /// Reads up to the first row of data. `name` stands for the source in messages.
    pub fn new(reader: R, name: &str, options: &DataOptions) -> Result<Self> {
        if let Some(column) = &options.sequence {
            fail!(
                Usage,
                "a stream is one sequence, so it cannot be split by the column {}: give a file, or stream each \
                 sequence by itself",
                quoted(column)
            );
        }
        let table = Table::new(reader, Origin::lines(name), Source::Pipe, options, Purpose::Series)?;
        let leading = table.columns.may_lead_with_index.then(Vec::new);
        Ok(Self {
            watch: Watch::new(table.origin(), table.columns.names.clock.as_ref(), options)?,
            table,
            transformer: Transformer::new(options.transform),
            leading,
            clock: options.clock,
            start: options.start.clone(),
            timeline: None,
            next: None,
            days: None,
            waiting: VecDeque::new(),
            rows: 0,
            steps: 0,
            warnings: Vec::new(),
            at_end: false,
            done: false,
        })
    }

    /// The names of the observed columns.
    pub fn columns(&self) -> &[String] {
        &self.table.columns.names.observed
    }

    /// The names of the input columns.
    pub fn input_names(&self) -> &[String] {
        &self.table.columns.names.inputs
    }

    /// The name of the column that labels the rows.
    pub fn time_column(&self) -> Option<&str> {
        self.table.columns.names.time.as_deref()
    }

    /// What the user should be told. Notes on lines that were skipped further down are added at the end.
    pub fn notes(&self) -> &[String] {
        &self.table.notes
    }

    /// Reasons to doubt that the table is taken as it was meant. The list grows as rows are read, up to the
    /// end of the table, and has each kind once.
    pub fn warnings(&self) -> &[Warning] {
        &self.warnings
    }

    fn next_row(&mut self) -> Result<Option<Row>> {
        // The first step is as long as the first that has any length.
        let place = self.input_names().len();
        let lacks_length = |row: &Row| row.inputs.get(place).is_some_and(|length| length.is_nan());
        while self.waiting.front().is_none_or(lacks_length) {
            let row = self.next_step()?;
            let length = match &row {
                Some(row) if self.waiting.len() < MOST_WAITING => {
                    row.inputs.get(place).copied().filter(|&length| length > 0.0)
                }
                _ => Some(1.0),
            };
            if let (Some(first), Some(length)) = (self.waiting.front_mut(), length) {
                first.inputs[place] = length;
            }
            let Some(row) = row else { break };
            self.waiting.push_back(row);
        }
        Ok(self.waiting.pop_front())
    }

    /// After the transform.
    fn next_step(&mut self) -> Result<Option<Row>> {
        while let Some((line, mut row, tick)) = self.next_time()? {
            let names = &self.table.columns.names.observed;
            if self.transformer.apply(&mut row.observed, &mut row.limits, line, self.table.origin(), names)? {
                if self.clock.any() {
                    let tick = tick.unwrap_or(counted(self.steps));
                    row.inputs.extend(match self.start.take() {
                        Some(start) => start.first_tick(self.timeline.as_ref(), tick[1])?,
                        None => tick,
                    });
                }
                if let Some(calendar) = self.clock.covariates {
                    calendar.check(self.days.is_some())?;
                    row.inputs.extend(self.days.into_iter().flatten());
                }
                self.steps += 1;
                return Ok(Some(row));
            }
        }
        Ok(None)
    }

    /// A row of the table, or a missing one for a time that it skips.
    fn next_time(&mut self) -> Result<Option<(usize, Row, Option<Tick>)>> {
        if self.next.is_none() && !self.at_end {
            let Some(record) = self.table.next_row()? else {
                self.at_end = true;
                self.watch.iter_mut().for_each(Watch::review_spacing);
                return Ok(None);
            };
            self.refuse_index(record.row.observed[0])?;
            self.rows += 1;
            let Some(watch) = &mut self.watch else { return Ok(Some((record.number, record.row, None))) };
            let key = record.key.as_ref().or(record.row.time.as_ref()).cloned().unwrap_or_default();
            let stride = watch.take(record.number, self.steps, key, &record.row.inputs)?;
            self.timeline = self.start.as_ref().and(stride.timeline()).cloned();
            self.next = Some((record, stride));
        }
        if let Some((record, stride)) = &mut self.next
            && let Some((label, tick)) = stride.next_skipped()
        {
            let [observed, mut inputs] =
                [&record.row.observed, &record.row.inputs].map(|row| vec![f64::NAN; row.len()]);
            if let Some(input) = self.table.columns.names.time_input() {
                inputs[input] = tick[1];
            }
            self.days = self.clock.covariates.and_then(|_| stride.days(tick));
            return Ok(Some((
                record.number,
                Row { time: Some(label), observed, limits: Vec::new(), inputs },
                Some(tick),
            )));
        }
        Ok(self.next.take().map(|(record, stride)| {
            let mut tick = stride.tick(self.rows == 1);
            self.days = self.clock.covariates.and(tick).and_then(|tick| stride.days(tick));
            if let Some([length @ 0.0, _]) = tick.as_mut().filter(|_| self.rows == 1) {
                *length = if self.clock.first_dt { f64::NAN } else { 1.0 };
            }
            (record.number, record.row, tick)
        }))
    }

    /// A file's index column is found by looking ahead; a pipe's shows itself only when it is too late.
    fn refuse_index(&mut self, value: f64) -> Result<()> {
        let Some(leading) = &mut self.leading else { return Ok(()) };
        leading.push(value);
        if leading.len() == ROWS_OF_AN_INDEX
            && self.leading.take().is_some_and(|values| is_index(&values, true))
        {
            fail!(
                Data,
                "{}: column {} was taken as observed but counts up like an index; call it `time`, or name the \
                 observed columns with the setting `observed`",
                self.table.origin().name,
                quoted(&self.columns()[0])
            );
        }
        Ok(())
    }
}

impl<R: BufRead> Iterator for RowReader<R> {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Result<Row>> {
        if self.done {
            return None;
        }
        let next = self.next_row().transpose();
        let found = self.table.warnings.iter().chain(self.watch.iter().flat_map(|watch| &watch.warnings));
        for warning in found {
            if !self.warnings.iter().any(|known| known.code == warning.code) {
                self.warnings.push(warning.clone());
            }
        }
        self.done = !matches!(next, Some(Ok(_)));
        next
    }
}
