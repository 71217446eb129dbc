//! A table read from a pipe, a row at a time.

use std::io::BufRead;

use super::columns::Purpose;
use super::index::{ROWS_OF_AN_INDEX, is_index};
use super::table::Table;
use super::transform::Transformer;
use super::{DataOptions, quoted};
use crate::error::{Result, fail};

/// One time step of a table.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Row {
    /// The cell of the time column, if there is one.
    pub time: Option<String>,
    /// The observed values after the transform; NaN is a missing value.
    pub observed: Vec<f64>,
    /// The values of the input columns.
    pub inputs: Vec<f64>,
}

/// Reads a table in constant memory, and yields each row as soon as its line has arrived.
///
/// An empty line is the exception: it is a missing value only if a row follows, and is yielded then.
/// The iterator ends after an error.
pub struct RowReader<R: BufRead> {
    table: Table<R>,
    transformer: Transformer,
    /// The first column's first values, while they may still prove it an index.
    leading: Option<Vec<f64>>,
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
        let table = Table::new(reader, name, options, Purpose::Series, false)?;
        let leading = table.columns.may_lead_with_index.then(Vec::new);
        Ok(Self { table, transformer: Transformer::new(options.transform), leading, done: false })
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

    fn next_row(&mut self) -> Result<Option<Row>> {
        while let Some(record) = self.table.next_row()? {
            self.refuse_index(record.row.observed[0])?;
            let names = &self.table.columns.names.observed;
            if let Some(record) = self.transformer.apply(record, self.table.origin(), names)? {
                return Ok(Some(record.row));
            }
        }
        Ok(None)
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
                 observed columns with `observed` or --columns",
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
        self.done = !matches!(next, Some(Ok(_)));
        next
    }
}
