//! A whole file, read by the format that its contents show.

use std::path::Path;

use super::collect::Collector;
use super::columns::Purpose;
use super::table::Table;
use super::text::{first_character, read_bytes};
use super::{Data, DataOptions, npy, piano_roll};
use crate::error::{Result, fail};
use crate::limits::{MAX_DATA_BYTES, MAX_PARAMETER_VALUES};

impl Data {
    /// Reads a table, a NumPy array or a piano-roll file. The contents decide which, not the file's name.
    pub fn from_file(path: impl AsRef<Path>, options: &DataOptions) -> Result<Self> {
        let path = path.as_ref();
        Self::from_bytes(&read_bytes(path, MAX_DATA_BYTES)?, &path.display().to_string(), options)
    }

    /// The way into the table, NumPy and piano-roll readers for bytes in memory.
    pub(crate) fn from_bytes(bytes: &[u8], name: &str, options: &DataOptions) -> Result<Self> {
        match first_character(bytes) {
            Some('{') => piano_roll::parse(bytes, name, options),
            _ => parse_rows(bytes, name, options, Purpose::Series),
        }
    }
}

fn parse_rows(bytes: &[u8], name: &str, options: &DataOptions, purpose: Purpose) -> Result<Data> {
    if bytes.starts_with(npy::MAGIC) {
        return npy::parse(bytes, name, options, purpose);
    }
    let mut table = Table::new(bytes, name, options, purpose, true)?;
    let mut collector = Collector::new(table.origin(), &table.columns.names, options);
    while let Some(record) = table.next_row()? {
        collector.push(record)?;
    }
    collector.finish(table.notes, options)
}

/// The shape and the values, row by row, of a table or NumPy array with no gaps. A vector is one column.
pub(crate) fn read_array(path: impl AsRef<Path>) -> Result<(Vec<usize>, Vec<f64>)> {
    let path = path.as_ref();
    parse_array(&read_bytes(path, MAX_DATA_BYTES)?, &path.display().to_string())
}

pub(super) fn parse_array(bytes: &[u8], name: &str) -> Result<(Vec<usize>, Vec<f64>)> {
    let data = parse_rows(bytes, name, &DataOptions::default(), Purpose::Matrix)?;
    if data.steps() * data.columns().len() > MAX_PARAMETER_VALUES {
        fail!(Limit, "{name} has more than the limit of {MAX_PARAMETER_VALUES} parameter values");
    }
    let layers = npy::has_three_axes(bytes).then(|| data.sequences());
    let shape = layers.into_iter().chain([data.length(0), data.columns().len()]).collect();
    Ok((shape, (0..data.sequences()).flat_map(|layer| data.values(layer)).copied().collect()))
}
