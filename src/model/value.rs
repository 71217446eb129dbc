//! A number or an array, as given for a parameter.

use std::path::Path;

use super::formula::{Expr, ExprKind, parse_whole};
use super::source::Source;
use crate::data::{DataSource, parse_array};
use crate::error::{Result, fail};

/// A number, a vector or a matrix to give to a parameter. A number fills a parameter of any shape.
#[derive(Clone, Debug, PartialEq)]
pub struct Value {
    pub(super) shape: Vec<usize>,
    /// Row-major.
    pub(super) values: Vec<f64>,
    /// `From` cannot fail, so rows of unequal length are refused where the value is used.
    pub(super) ragged: bool,
}

impl Value {
    /// Reads a number (`0.5`), a nested array (`[[1, 0], [0, 1]]`) or the path of a table or a NumPy array.
    pub fn parse(text: &str) -> Result<Self> {
        let text = text.trim();
        if let Ok(number) = text.parse::<f64>() {
            return Ok(number.into());
        }
        if text.starts_with('[') {
            let source = Source::new("value", text);
            return Self::from_literal(&source, &parse_whole(&source)?);
        }
        if let Ok(false) = Path::new(text).try_exists() {
            fail!(Model, "`{text}` is not a number, an array such as [1, 2], or the path of a file");
        }
        Self::read(&DataSource::File(text.into()))
    }

    /// An array of any shape, row by row, as [`Param::shape`](crate::Param::shape) and
    /// [`Param::values`](crate::Param::values) give it.
    pub fn array(shape: &[usize], values: impl Into<Vec<f64>>) -> Result<Self> {
        let values = values.into();
        if shape.iter().try_fold(1_usize, |count, &length| count.checked_mul(length)) != Some(values.len()) {
            fail!(Usage, "{} values do not fill {}", values.len(), shape_in_words(shape));
        }
        Ok(Self::new(shape.to_vec(), values))
    }

    pub(crate) fn new(shape: Vec<usize>, values: Vec<f64>) -> Self {
        Self { shape, values, ragged: false }
    }

    pub(super) fn read(file: &DataSource) -> Result<Self> {
        let (shape, values) = parse_array(&file.bytes()?, &file.name())?;
        Ok(Self::new(shape, values))
    }

    /// From a formula made of numbers and lists alone.
    pub(super) fn from_literal(source: &Source, literal: &Expr) -> Result<Self> {
        match &literal.kind {
            ExprKind::Number(number) => Ok((*number).into()),
            ExprKind::Negate(inner) if let ExprKind::Number(number) = inner.kind => Ok((-number).into()),
            ExprKind::List(items) => {
                let (mut shape, mut values) = (vec![items.len()], Vec::new());
                for item in items {
                    let row = Self::from_literal(source, item)?;
                    if values.is_empty() {
                        shape.extend(&row.shape);
                    } else if row.shape != shape[1..] {
                        let (this, first) = (shape_in_words(&row.shape), shape_in_words(&shape[1..]));
                        return Err(
                            source.error(item.span, format!("this item is {this}, but the first is {first}"))
                        );
                    }
                    values.extend(row.values);
                }
                Ok(Self::new(shape, values))
            }
            _ => Err(source.error(literal.span, "expected a number")),
        }
    }

    /// This value's shape for a parameter with `axes` axes: a single row or column serves as a vector, a
    /// single element as a number, and a single layer as a matrix.
    pub(super) fn shape_with(&self, axes: usize) -> Vec<usize> {
        match (axes, self.shape.as_slice()) {
            (0, [1] | [1, 1] | [1, 1, 1]) => Vec::new(),
            (1, &[1, length] | &[length, 1] | &[1, 1, length] | &[1, length, 1]) => vec![length],
            (2, &[1, rows, columns]) => vec![rows, columns],
            _ => self.shape.clone(),
        }
    }
}

/// "a number", "a vector of 3" or "a 2 × 3 matrix".
pub(super) fn shape_in_words(shape: &[impl ToString]) -> String {
    let lengths = shape.iter().map(ToString::to_string).collect::<Vec<_>>().join(" × ");
    match shape.len() {
        0 => "a number".to_owned(),
        1 => format!("a vector of {lengths}"),
        2 => format!("a {lengths} matrix"),
        _ => format!("a {lengths} array"),
    }
}

impl From<f64> for Value {
    fn from(number: f64) -> Self {
        Self::new(Vec::new(), vec![number])
    }
}

impl From<Vec<f64>> for Value {
    fn from(values: Vec<f64>) -> Self {
        Self::new(vec![values.len()], values)
    }
}

impl From<&[f64]> for Value {
    fn from(values: &[f64]) -> Self {
        values.to_vec().into()
    }
}

impl From<Vec<Vec<f64>>> for Value {
    fn from(rows: Vec<Vec<f64>>) -> Self {
        let columns = rows.first().map_or(0, Vec::len);
        let ragged = rows.iter().any(|row| row.len() != columns);
        Self { shape: vec![rows.len(), columns], values: rows.concat(), ragged }
    }
}
