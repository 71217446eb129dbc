//! A whole file, read by the format that its contents show.

use std::path::Path;

use super::collect::Collector;
use super::columns::Purpose;
use super::gzip::unpack;
use super::table::{Source, Table};
use super::text::{first_character, read_bytes};
use super::{Data, DataOptions, Origin, npy, piano_roll, quoted, workbook};
use crate::error::{Result, fail};
use crate::limits::{MAX_DATA_BYTES, MAX_PARAMETER_VALUES};

impl Data {
    /// Reads a table, an Excel workbook, a NumPy array or a piano-roll file, packed by gzip or not. The contents
    /// decide which, not the file's name.
    pub fn from_file(path: impl AsRef<Path>, options: &DataOptions) -> Result<Self> {
        let path = path.as_ref();
        Self::from_bytes(&read_bytes(path, MAX_DATA_BYTES)?, &path.display().to_string(), options)
    }

    /// The way into the readers for bytes in memory.
    pub(crate) fn from_bytes(bytes: &[u8], name: &str, options: &DataOptions) -> Result<Self> {
        let bytes = unpack(bytes, name, MAX_DATA_BYTES)?;
        match first_character(&bytes) {
            Some('{') => piano_roll::parse(&bytes, name, options),
            _ => collect_unpacked(&bytes, name, options, Purpose::Series)?.finish(),
        }
    }
}

/// The rows of a file, in its own order. There is at least one.
pub(super) fn collect(
    bytes: &[u8],
    name: &str,
    options: &DataOptions,
    purpose: Purpose,
) -> Result<Collector> {
    collect_unpacked(&unpack(bytes, name, MAX_DATA_BYTES)?, name, options, purpose)
}

fn collect_unpacked(bytes: &[u8], name: &str, options: &DataOptions, purpose: Purpose) -> Result<Collector> {
    if bytes.starts_with(workbook::MAGIC) {
        let sheet = workbook::read(bytes, name, options.sheet.as_deref(), MAX_DATA_BYTES)?;
        let origin = Origin { name: format!("{name} (sheet {})", quoted(&sheet.name)), unit: "row" };
        let mut collector = collect_table(
            Table::new(sheet.text.as_bytes(), origin, Source::Sheet, options, purpose)?,
            options,
        )?;
        collector.notes.splice(..0, sheet.note);
        return Ok(collector);
    }
    let mut collector = match bytes.starts_with(npy::MAGIC) {
        true => npy::parse(bytes, name, options, purpose)?,
        false => {
            collect_table(Table::new(bytes, Origin::lines(name), Source::File, options, purpose)?, options)?
        }
    };
    if let Some(sheet) = &options.sheet {
        collector
            .notes
            .push(format!("only a workbook has a sheet {}, so the whole file is taken", quoted(sheet)));
    }
    Ok(collector)
}

fn collect_table(mut table: Table<&[u8]>, options: &DataOptions) -> Result<Collector> {
    let mut collector = Collector::new(table.origin(), &table.columns.names, options);
    while let Some(record) = table.next_row()? {
        collector.push(record)?;
    }
    if collector.tables.is_empty() {
        fail!(Data, "{} has no rows of numbers", table.origin().name);
    }
    (collector.notes, collector.warnings) = (table.notes, table.warnings);
    Ok(collector)
}

/// The shape and the values, row by row, of a table or NumPy array with no gaps. A vector is one column.
pub(crate) fn parse_array(bytes: &[u8], name: &str) -> Result<(Vec<usize>, Vec<f64>)> {
    let bytes = &unpack(bytes, name, MAX_DATA_BYTES)?;
    let data = collect_unpacked(bytes, name, &DataOptions::default(), Purpose::Matrix)?.finish()?;
    if data.steps() * data.columns().len() > MAX_PARAMETER_VALUES {
        fail!(Limit, "{name} has more than the limit of {MAX_PARAMETER_VALUES} parameter values");
    }
    let layers = npy::has_three_axes(bytes).then(|| data.sequences());
    let shape = layers.into_iter().chain([data.length(0), data.columns().len()]).collect();
    Ok((shape, (0..data.sequences()).flat_map(|layer| data.values(layer)).copied().collect()))
}
