//! Tables as CSV, as JSON, and as aligned text.

use std::borrow::Cow;
use std::io::{self, Write};

use serde_json::{Value, json};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Cell<'a> {
    Empty,
    Count(u64),
    Number(f64),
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
pub(crate) fn write_csv_row(out: &mut dyn Write, cells: &[Cell]) -> io::Result<()> {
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
pub(crate) struct Header(Vec<String>);

impl Header {
    pub(crate) fn new(names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self(names.into_iter().map(Into::into).collect())
    }

    /// Adds a column that the user named. It gets `data_` in front if the name is taken.
    pub(crate) fn insert(&mut self, index: usize, name: &str) {
        let mut name = name.to_owned();
        while self.0.contains(&name) {
            name.insert_str(0, "data_");
        }
        self.0.insert(index, name);
    }

    pub(crate) fn push(&mut self, name: &str) {
        self.insert(self.0.len(), name);
    }

    pub(crate) fn write_csv_header(&self, out: &mut dyn Write) -> io::Result<()> {
        write_csv_row(out, &self.0.iter().map(|name| name.as_str().into()).collect::<Vec<_>>())
    }

    pub(crate) fn write_csv<'a>(
        &self,
        out: &mut dyn Write,
        mut rows: impl Iterator<Item = Vec<Cell<'a>>>,
    ) -> io::Result<()> {
        self.write_csv_header(out)?;
        rows.try_for_each(|row| write_csv_row(out, &row))
    }

    /// One row as a JSON object.
    pub(crate) fn object(&self, row: &[Cell]) -> Value {
        let values = row.iter().map(|cell| match cell {
            Cell::Empty => Value::Null,
            Cell::Count(count) => json!(count),
            Cell::Number(value) => json!(value),
            Cell::Text(text) => json!(text),
        });
        self.0.iter().cloned().zip(values).collect()
    }

    /// Writes an array of objects a row at a time, since a whole table of them takes much memory.
    pub(crate) fn write_json<'a>(
        &self,
        out: &mut dyn Write,
        rows: impl Iterator<Item = Vec<Cell<'a>>>,
    ) -> io::Result<()> {
        out.write_all(b"[")?;
        for (index, row) in rows.enumerate() {
            write!(out, "{}{}", if index > 0 { "," } else { "" }, self.object(&row))?;
        }
        out.write_all(b"]")
    }
}

/// Writes rows of text in columns, of which the first `left` are flush left and the others flush right.
pub(crate) fn write_aligned<const N: usize>(
    out: &mut dyn Write,
    left: usize,
    rows: &[[String; N]],
) -> io::Result<()> {
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    for row in rows {
        let cells = row.iter().zip(widths).enumerate().map(|(column, (text, width))| {
            let padding = " ".repeat(width - text.chars().count());
            if column < left { format!("{text}{padding}") } else { format!("{padding}{text}") }
        });
        writeln!(out, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
    }
    Ok(())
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
        let (mut csv, mut text) = (Vec::new(), Vec::new());
        header.write_csv(&mut csv, rows()).unwrap();
        header.write_json(&mut text, rows()).unwrap();
        assert_eq!(csv, b"step,data_step,a,b\n3,\"x,y\",1e-300,\n");
        assert_eq!(
            serde_json::from_slice::<Value>(&text).unwrap(),
            json!([{"step": 3, "data_step": "x,y", "a": 1e-300, "b": null}])
        );
    }
}
