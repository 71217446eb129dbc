//! Tables as CSV and as JSON.

use std::borrow::Cow;
use std::fmt;
use std::io::{self, Write};

use serde_json::{Value, json};

/// One value of a [`Table`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Cell<'a> {
    /// No value: nothing in CSV, and `null` in JSON.
    Empty,
    /// A whole number, such as a step.
    Count(u64),
    /// A real number.
    Number(f64),
    /// A label, such as a date.
    Text(Cow<'a, str>),
}

impl From<Option<f64>> for Cell<'_> {
    fn from(value: Option<f64>) -> Self {
        value.map_or(Self::Empty, Self::Number)
    }
}

impl From<usize> for Cell<'_> {
    fn from(count: usize) -> Self {
        Self::Count(count as u64)
    }
}

impl<'a> From<&'a str> for Cell<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(text.into())
    }
}

/// Quotes text for CSV, with an apostrophe before what a spreadsheet would run as a formula.
fn csv_text(text: &str) -> String {
    let is_number = text.trim().parse::<f64>().is_ok_and(f64::is_finite);
    let is_formula = text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@']);
    let guard = if is_formula && !is_number { "'" } else { "" };
    if text.contains([',', ';', '"', '\t', '\n', '\r']) {
        format!("\"{guard}{}\"", text.replace('"', "\"\""))
    } else {
        format!("{guard}{text}")
    }
}

/// Writes one line of CSV. Numbers get the fewest digits that read back exactly.
pub fn write_csv_row(out: &mut dyn Write, cells: &[Cell]) -> io::Result<()> {
    for (index, cell) in cells.iter().enumerate() {
        if index > 0 {
            out.write_all(b",")?;
        }
        match cell {
            Cell::Empty => {}
            Cell::Count(count) => write!(out, "{count}")?,
            Cell::Number(value) if *value == 0.0 || (1e-5..1e16).contains(&value.abs()) => {
                write!(out, "{value}")?
            }
            Cell::Number(value) => write!(out, "{value:e}")?,
            Cell::Text(text) => out.write_all(csv_text(text).as_bytes())?,
        }
    }
    out.write_all(b"\n")
}

/// The column names of a table.
pub(super) struct Header(Vec<String>);

impl Header {
    pub(super) fn new(names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self(names.into_iter().map(Into::into).collect())
    }

    /// Adds a column that the user named. It gets `data_` in front if the name is taken.
    pub(super) fn insert(&mut self, index: usize, name: &str) {
        let mut name = name.to_owned();
        while self.0.contains(&name) {
            name.insert_str(0, "data_");
        }
        self.0.insert(index, name);
    }

    pub(super) fn push(&mut self, name: &str) {
        self.insert(self.0.len(), name);
    }

    /// Frees a name for other use: a column of the user's that has it gets `data_` in front.
    pub(super) fn reserve(&mut self, name: &str) {
        if let Some(index) = self.0.iter().position(|taken| taken == name) {
            self.insert(index, name);
            self.0.remove(index + 1);
        }
    }

    pub(super) fn write_csv_header(&self, out: &mut dyn Write) -> io::Result<()> {
        write_csv_row(out, &self.0.iter().map(|name| name.as_str().into()).collect::<Vec<_>>())
    }

    /// One row as a JSON object.
    pub(super) fn object(&self, row: &[Cell]) -> Value {
        let values = row.iter().map(|cell| match cell {
            Cell::Empty => Value::Null,
            Cell::Count(count) => json!(count),
            Cell::Number(value) => json!(value),
            Cell::Text(text) => json!(text),
        });
        self.0.iter().cloned().zip(values).collect()
    }
}

type Rows<'a> = Box<dyn Iterator<Item = Vec<Cell<'a>>> + 'a>;

/// Named columns, and rows of cells. Rows are made as they are read, so a table takes little memory.
pub struct Table<'a> {
    header: Header,
    rows: Box<dyn Fn() -> Rows<'a> + Send + Sync + 'a>,
}

impl fmt::Debug for Table<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Table").field("columns", &self.columns()).finish_non_exhaustive()
    }
}

impl<'a> Table<'a> {
    pub(super) fn new<I>(header: Header, rows: impl Fn() -> I + Send + Sync + 'a) -> Self
    where
        I: Iterator<Item = Vec<Cell<'a>>> + 'a,
    {
        Self { header, rows: Box::new(move || Box::new(rows())) }
    }

    /// The names of the columns, which all differ.
    pub fn columns(&self) -> &[String] {
        &self.header.0
    }

    /// The rows, each with a cell for every column.
    pub fn rows(&self) -> impl Iterator<Item = Vec<Cell<'a>>> {
        (self.rows)()
    }

    /// Writes a header and a line for each row, in many small writes: buffer a file.
    ///
    /// Numbers read back exactly. Text that a spreadsheet would run as a formula gets an apostrophe in front.
    pub fn write_csv(&self, mut out: impl Write) -> io::Result<()> {
        self.header.write_csv_header(&mut out)?;
        self.rows().try_for_each(|row| write_csv_row(&mut out, &row))
    }

    /// Writes an array with an object for each row, keyed by the columns' names.
    pub fn write_json(&self, mut out: impl Write) -> io::Result<()> {
        out.write_all(b"[")?;
        for (index, row) in self.rows().enumerate() {
            write!(out, "{}{}", if index > 0 { "," } else { "" }, self.header.object(&row))?;
        }
        out.write_all(b"]")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn formulas_are_disarmed_and_numbers_and_dates_are_not() {
        for plain in ["-1.5", "+3", "-2e-3", "2021-03-04", "4/2011", "Q1 2020", "naïve"] {
            assert_eq!(csv_text(plain), plain);
        }
        for formula in ["=1+1", "+A1", "-1+2", "@SUM(A1)", " =A1", "-inf"] {
            assert_eq!(csv_text(formula), format!("'{formula}"));
        }
        assert_eq!(csv_text("=F(\"a\",1)"), "\"'=F(\"\"a\"\",1)\"");
    }

    #[test]
    fn csv_and_json_hold_the_same_cells_under_distinct_names() {
        let mut header = Header::new(["step", "a", "b"]);
        header.insert(1, "step");
        let rows = || [vec![3.into(), "x,y".into(), Cell::Number(1e-300), Cell::Empty]].into_iter();
        let table = Table::new(header, rows);
        let (mut csv, mut text) = (Vec::new(), Vec::new());
        table.write_csv(&mut csv).unwrap();
        table.write_json(&mut text).unwrap();
        assert_eq!(csv, b"step,data_step,a,b\n3,\"x,y\",1e-300,\n");
        assert_eq!(
            serde_json::from_slice::<Value>(&text).unwrap(),
            json!([{"step": 3, "data_step": "x,y", "a": 1e-300, "b": null}])
        );
    }
}
