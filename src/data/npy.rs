//! NumPy's `.npy` format: steps, steps × columns, or sequences × steps × columns.

use super::cell::Cell;
use super::collect::{Collector, check_size};
use super::columns::{Columns, Purpose};
use super::heading::Heading;
use super::number::Numbers;
use super::{DataOptions, Origin, quoted};
use crate::error::{Result, fail};

pub(super) const MAGIC: &[u8] = b"\x93NUMPY";
/// A row becomes cells before the limit on observed columns can be applied.
const MAX_COLUMNS: usize = 1 << 20;
const SAMPLE_CELLS: usize = 1 << 16;

/// From an element's bytes, widened to 64 bits.
type Convert = fn(u64) -> f64;

struct Array<'a> {
    /// Sequences, steps, columns.
    shape: [usize; 3],
    axes: usize,
    column_major: bool,
    big_endian: bool,
    size: usize,
    convert: Convert,
    elements: &'a [u8],
}

/// An array is a table with no header, and its rows take the same way.
pub(super) fn parse(bytes: &[u8], name: &str, options: &DataOptions, purpose: Purpose) -> Result<Collector> {
    let array = Array::new(bytes, name)?;
    let [sequences, steps, width] = array.shape;
    if width > MAX_COLUMNS {
        fail!(
            Limit,
            "{name} has {width} columns, past the limit of {MAX_COLUMNS}: each row must be one time step"
        );
    }
    if sequences > 1 && options.sequence.is_some() && purpose != Purpose::Future {
        fail!(Data, "{name} has three dimensions, so its sequences cannot come from a column too");
    }
    check_size(name, sequences * steps, width)?;
    let origin = Origin { name: name.into(), unit: "row" };
    let sample: Vec<_> = (0..steps.min(SAMPLE_CELLS / width + 1)).map(|step| array.cells(0, step)).collect();
    let heading = Heading { origin: &origin, header: None, width, sample: &sample, index: None };
    let mut columns = Columns::choose(&heading, options, purpose, Numbers::new(false))?;
    let mut collector = Collector::new(&origin, &columns.names, options);
    for sequence in 0..sequences {
        for step in 0..steps {
            let mut record = columns.read(sequence * steps + step + 1, &array.cells(sequence, step))?;
            record.sequence = record.sequence.or_else(|| (sequences > 1).then(|| sequence.to_string()));
            collector.push(record)?;
        }
    }
    collector.warnings = columns.doubts(&sample);
    collector.notes = columns.notes;
    Ok(collector)
}

pub(super) fn has_three_axes(bytes: &[u8]) -> bool {
    Array::new(bytes, "").is_ok_and(|array| array.axes == 3)
}

impl<'a> Array<'a> {
    fn new(bytes: &'a [u8], name: &str) -> Result<Self> {
        let parts = split_header(bytes).and_then(|(header, elements)| {
            let shape = field(header, "shape")?.strip_prefix('(')?.split_once(')')?.0;
            let sizes = shape.split(',').map(str::trim).filter(|size| !size.is_empty());
            let shape: Vec<usize> =
                sizes.map(|size| size.trim_end_matches('L').parse().ok()).collect::<Option<_>>()?;
            Some((
                field(header, "descr")?,
                field(header, "fortran_order")?.starts_with("True"),
                shape,
                elements,
            ))
        });
        let Some((descr, column_major, sizes, elements)) = parts else {
            fail!(Data, "{name}: the header of this NumPy file is damaged")
        };
        let descr = descr
            .strip_prefix(['\'', '"'])
            .and_then(|rest| rest.split(['\'', '"']).next())
            .unwrap_or("record");
        let Some((size, convert)) = descr.strip_prefix(['<', '>', '|', '=']).and_then(element_type) else {
            fail!(
                Data,
                "{name} holds elements of type {}: save real numbers, as with `astype(float)`",
                quoted(descr)
            )
        };
        let shape = match sizes[..] {
            _ if sizes.contains(&0) => fail!(Data, "{name} is empty: its shape is {sizes:?}"),
            [] => [1, 1, 1],
            [steps] => [1, steps, 1],
            [steps, width] => [1, steps, width],
            [sequences, steps, width] => [sequences, steps, width],
            _ => fail!(
                Data,
                "{name} has {} dimensions, but sequences × steps × columns is the most",
                sizes.len()
            ),
        };
        if shape.iter().try_fold(size, |bytes, &extent| bytes.checked_mul(extent)) != Some(elements.len()) {
            let held = elements.len();
            fail!(
                Data,
                "{name} is cut short or has more than one array: {held} bytes do not make the shape {sizes:?}"
            );
        }
        Ok(Self {
            shape,
            axes: sizes.len(),
            column_major,
            big_endian: descr.starts_with('>'),
            size,
            convert,
            elements,
        })
    }

    fn cells(&self, sequence: usize, step: usize) -> Vec<Cell> {
        let [sequences, steps, width] = self.shape;
        let cell = |column: usize| {
            let index = if self.column_major {
                (column * steps + step) * sequences + sequence
            } else {
                (sequence * steps + step) * width + column
            };
            let bytes = self.elements[index * self.size..][..self.size].iter();
            let append = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
            let value =
                (self.convert)(if self.big_endian { bytes.fold(0, append) } else { bytes.rfold(0, append) });
            // Rust prints the shortest digits that read back as the same bits.
            Cell { text: value.to_string(), quoted: false }
        };
        (0..width).map(cell).collect()
    }
}

fn split_header(bytes: &[u8]) -> Option<(&str, &[u8])> {
    let (length, rest) = match bytes.strip_prefix(MAGIC)? {
        [1, _, a, b, rest @ ..] => (u32::from_le_bytes([*a, *b, 0, 0]), rest),
        [2 | 3, _, a, b, c, d, rest @ ..] => (u32::from_le_bytes([*a, *b, *c, *d]), rest),
        _ => return None,
    };
    let (header, elements) = rest.split_at_checked(length as usize)?;
    Some((str::from_utf8(header).ok()?, elements))
}

/// What follows `'key':` in the header, which is a Python dictionary.
fn field<'a>(header: &'a str, key: &str) -> Option<&'a str> {
    Some(header.split_once(key)?.1.split_once(':')?.1.trim_start())
}

fn element_type(code: &str) -> Option<(usize, Convert)> {
    let convert: Convert = match code {
        "f8" => f64::from_bits,
        "f4" => |bits| f32::from_bits(bits as u32).into(),
        "f2" => |bits| half::f16::from_bits(bits as u16).into(),
        "i8" => |bits| bits as i64 as f64,
        "i4" => |bits| (bits as i32).into(),
        "i2" => |bits| (bits as i16).into(),
        "i1" => |bits| (bits as i8).into(),
        "u8" | "u4" | "u2" | "u1" | "b1" => |bits| bits as f64,
        _ => return None,
    };
    Some((code[1..].parse().ok()?, convert))
}
