//! Columns that a program holds. Their header is known, and their cells take the way of a file's.

use super::cell::Cell;
use super::collect::{Collector, check_size};
use super::columns::{Columns, Purpose};
use super::heading::Heading;
use super::layout::SAMPLE_LINES;
use super::number::Numbers;
use super::{DataOptions, Origin};
use crate::error::{Result, fail};

/// Named columns of one length.
#[derive(Clone, Debug)]
pub struct Frame {
    /// What messages call it.
    pub name: String,
    /// Each with its name.
    pub columns: Vec<(String, Column)>,
    /// The first so many columns label the rows, as pandas' index does.
    pub index: usize,
}

/// The cells of a column.
#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "report"), allow(dead_code))]
pub enum Column {
    /// NaN is an empty cell.
    Numbers(Vec<f64>),
    /// As a file would have them.
    Text(Vec<String>),
}

impl Column {
    fn len(&self) -> usize {
        match self {
            Self::Numbers(values) => values.len(),
            Self::Text(texts) => texts.len(),
        }
    }

    fn cell(&self, row: usize) -> Cell {
        let text = match self {
            Self::Numbers(values) if values[row].is_nan() => String::new(),
            // Rust prints the shortest digits that read back as the same bits.
            Self::Numbers(values) => values[row].to_string(),
            Self::Text(texts) => texts[row].trim().to_owned(),
        };
        Cell { text, quoted: false }
    }
}

impl Frame {
    pub(super) fn collect(&self, options: &DataOptions, purpose: Purpose) -> Result<Collector> {
        let (name, width) = (&self.name, self.columns.len());
        let rows = self.columns.first().map_or(0, |(_, column)| column.len());
        if self.columns.iter().any(|(_, column)| column.len() != rows) {
            fail!(Data, "the columns of {name} differ in length");
        } else if rows == 0 || (width == self.index && purpose != Purpose::Future) {
            fail!(Data, "{name} is empty");
        }
        check_size(name, rows, width)?;
        let cells = |row: usize| self.columns.iter().map(|(_, column)| column.cell(row)).collect::<Vec<_>>();
        let origin = Origin { name: name.clone(), unit: "row" };
        let header: Vec<String> = self.columns.iter().map(|(name, _)| name.trim().to_owned()).collect();
        let sample: Vec<_> = (0..rows.min(SAMPLE_LINES)).map(cells).collect();
        let heading = Heading {
            origin: &origin,
            header: Some(&header),
            width,
            sample: &sample,
            index: Some(self.index),
        };
        let mut columns = Columns::choose(&heading, options, purpose, Numbers::new(false))?;
        let mut collector = Collector::new(&origin, &columns.names, options);
        for row in 0..rows {
            collector.push(columns.read(row + 1, &cells(row))?)?;
        }
        (collector.warnings, collector.notes) = (columns.doubts(&sample), columns.notes);
        Ok(collector)
    }
}
