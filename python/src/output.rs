//! A result, as plain values for the Python side to dress.

use std::sync::{Arc, OnceLock};

use pyo3::prelude::*;
use serde_json::{Value, json};
use vmpf::Warning;
use vmpf::report::{self, Cell, Table};

use crate::failure::{Outcome, with_keywords};
use crate::wait::wait;

/// Made when it is first looked at, since that of states takes a run of the filter.
struct Drawing {
    draw: Box<dyn Fn() -> Outcome<report::Figure> + Send + Sync>,
    drawn: OnceLock<report::Figure>,
}

#[pyclass(frozen, module = "vmpf._native")]
pub(crate) struct Figure(Arc<Drawing>);

impl Figure {
    pub(crate) fn later(draw: impl Fn() -> Outcome<report::Figure> + Send + Sync + 'static) -> Self {
        Self(Arc::new(Drawing { draw: Box::new(draw), drawn: OnceLock::new() }))
    }

    pub(crate) fn ready(figure: report::Figure) -> Self {
        Self(Arc::new(Drawing { draw: Box::new(|| unreachable!("it is drawn")), drawn: figure.into() }))
    }

    fn paint<T: Send + 'static>(
        &self,
        py: Python<'_>,
        paint: fn(&report::Figure) -> Outcome<T>,
    ) -> PyResult<T> {
        let drawing = self.0.clone();
        wait(py, None, move |_| match drawing.drawn.get() {
            Some(figure) => paint(figure),
            None => (drawing.draw)().and_then(|figure| paint(drawing.drawn.get_or_init(|| figure))),
        })
    }
}

#[pymethods]
impl Figure {
    fn svg(&self, py: Python<'_>) -> PyResult<String> {
        self.paint(py, |figure| Ok(figure.to_svg()))
    }

    fn png(&self, py: Python<'_>) -> PyResult<Vec<u8>> {
        self.paint(py, |figure| Ok(figure.to_png()?))
    }
}

/// A column's name, its numbers, whether those are counts, and its labels if it has those instead.
pub(crate) type Column = (String, Vec<u8>, bool, Option<Vec<Option<String>>>);

pub(crate) fn columns<'a>(
    names: impl IntoIterator<Item = impl ToString>,
    rows: impl Iterator<Item = impl IntoIterator<Item = Cell<'a>>>,
) -> Vec<Column> {
    let mut columns: Vec<Column> =
        names.into_iter().map(|name| (name.to_string(), Vec::new(), true, None)).collect();
    for (row, cells) in rows.enumerate() {
        for ((_, numbers, are_counts, labels), cell) in columns.iter_mut().zip(cells) {
            *are_counts &= matches!(cell, Cell::Count(_));
            let (number, label) = match cell {
                Cell::Count(count) => (count as f64, None),
                Cell::Number(number) => (number, None),
                Cell::Text(text) => (f64::NAN, Some(text.into_owned())),
                _ => (f64::NAN, None),
            };
            numbers.extend(number.to_le_bytes());
            if label.is_some() || labels.is_some() {
                labels.get_or_insert_with(|| vec![None; row]).push(label);
            }
        }
    }
    columns
}

pub(crate) fn table(table: &Table<'_>) -> Vec<Column> {
    columns(table.columns(), table.rows())
}

/// Each once, as the command's JSON has them.
pub(crate) fn warnings<'a>(warnings: impl IntoIterator<Item = &'a Warning>) -> Value {
    let mut entries = Vec::new();
    for warning in warnings {
        let mut entry = json!(warning);
        entry["message"] = json!(with_keywords(&warning.message));
        if !entries.contains(&entry) {
            entries.push(entry);
        }
    }
    entries.into()
}

#[derive(Default, IntoPyObject)]
pub(crate) struct Output {
    pub(crate) json: String,
    pub(crate) text: String,
    pub(crate) tables: Vec<Vec<Column>>,
    pub(crate) figure: Option<Figure>,
}
