//! Bytes to lines, in any encoding and with any line end, without reading past the line's end.

use std::fs::File;
use std::io::{self, BufRead, Read};
use std::path::Path;

use crate::error::{Error, ErrorKind, Result, fail};
use crate::limits::check_memory;

/// Of one line of a table, so that a pipe without line ends cannot fill the memory.
pub(super) const MAX_LINE_BYTES: usize = 4 << 20;

const LINE_FEED: u16 = b'\n' as u16;
const RETURN: u16 = b'\r' as u16;

/// The whole file, unless it is longer than `max_bytes` or than the memory allows.
pub(crate) fn read_bytes(path: &Path, max_bytes: u64) -> Result<Vec<u8>> {
    const FIRST_PIECE: u64 = 1 << 16;
    let failed = |cause: io::Error| Error::io("read", path, &cause);
    let mut file = File::open(path).map_err(failed)?;
    let stated = file.metadata().map_err(failed)?.len();
    let mut bytes = Vec::new();
    // A pipe states no length, so it is read in pieces that double.
    while stated.max(bytes.len() as u64) <= max_bytes {
        let held = bytes.len() as u64;
        let piece = stated.max(held).max(FIRST_PIECE).min(max_bytes - held).saturating_add(1);
        check_memory(piece, &format!("reading {}", path.display()), "the size of the file")?;
        bytes.reserve_exact(piece as usize);
        if ((&mut file).take(piece).read_to_end(&mut bytes).map_err(failed)? as u64) < piece {
            return Ok(bytes);
        }
    }
    let limit = match max_bytes >> 20 {
        0 => format!("{max_bytes} bytes"),
        megabytes => format!("{megabytes} MB"),
    };
    fail!(Limit, "{} is larger than the limit of {limit} for such a file", path.display())
}

/// The whole file as text, with every line ended by `\n`.
pub(crate) fn read_text(path: &Path, max_bytes: u64) -> Result<String> {
    decode(&read_bytes(path, max_bytes)?, &path.display().to_string())
}

pub(super) fn decode(bytes: &[u8], name: &str) -> Result<String> {
    check_memory(3 * bytes.len() as u64, &format!("reading {name}"), "the size of the file")?;
    let mut lines = Lines::new(bytes, name, usize::MAX)?;
    let mut text = String::with_capacity(bytes.len() + 1);
    while let Some(line) = lines.next_line()? {
        text.push_str(&line.text);
        text.push('\n');
    }
    Ok(text)
}

/// The first character that is not white space.
pub(super) fn first_character(bytes: &[u8]) -> Option<char> {
    let mut lines = Lines::new(&bytes[..bytes.len().min(1024)], "", usize::MAX).ok()?;
    std::iter::from_fn(|| lines.next_line().ok()?).find_map(|line| line.text.trim_start().chars().next())
}

#[derive(Clone, Debug)]
pub(super) struct Line {
    /// From 1, as an editor shows it.
    pub number: usize,
    pub text: String,
}

#[derive(Clone, Copy, PartialEq)]
enum Units {
    Bytes,
    Utf16Little,
    Utf16Big,
}

pub(super) struct Lines<R> {
    reader: R,
    name: String,
    longest: usize,
    units: Units,
    /// Read but not yet used; the last one comes first.
    returned: Vec<u16>,
    after_return: bool,
    number: usize,
    /// The first line that was not UTF-8, and was taken as Windows-1252.
    pub legacy_line: Option<usize>,
}

impl<R: BufRead> Lines<R> {
    pub fn new(reader: R, name: &str, longest: usize) -> Result<Self> {
        let mut lines = Self {
            reader,
            name: name.into(),
            longest,
            units: Units::Bytes,
            returned: Vec::new(),
            after_return: false,
            number: 0,
            legacy_line: None,
        };
        match (lines.byte()?, lines.byte()?) {
            (Some(0xff), Some(0xfe)) => lines.units = Units::Utf16Little,
            (Some(0xfe), Some(0xff)) => lines.units = Units::Utf16Big,
            (Some(low @ 1..), Some(0)) => {
                (lines.units, lines.returned) = (Units::Utf16Little, vec![low.into()])
            }
            (Some(0), Some(low @ 1..)) => (lines.units, lines.returned) = (Units::Utf16Big, vec![low.into()]),
            (first, second) => lines.returned.extend(second.into_iter().chain(first).map(u16::from)),
        }
        Ok(lines)
    }

    pub fn next_line(&mut self) -> Result<Option<Line>> {
        let mut units = Vec::new();
        loop {
            let after_return = std::mem::take(&mut self.after_return);
            match self.unit()? {
                None if units.is_empty() => return Ok(None),
                Some(LINE_FEED) if after_return => {}
                None | Some(LINE_FEED) => break,
                Some(RETURN) => {
                    // "\r\r\n" is one line end: Windows writes it when "\r\n" goes through text mode.
                    if after_return {
                        match self.unit()? {
                            Some(LINE_FEED) => continue,
                            other => self.returned.extend(other),
                        }
                    }
                    self.after_return = true;
                    break;
                }
                Some(_) if units.len() >= self.longest => {
                    let (line, megabytes) = (self.number + 1, self.longest >> 20);
                    fail!(Limit, "{} line {line} is longer than the limit of {megabytes} MB", self.name)
                }
                Some(unit) => units.push(unit),
            }
        }
        self.number += 1;
        let mut text = self.decode_line(&units)?;
        // Files that were joined end to end have byte-order marks further down too.
        if text.starts_with('\u{feff}') {
            text.remove(0);
        }
        Ok(Some(Line { number: self.number, text }))
    }

    fn decode_line(&mut self, units: &[u16]) -> Result<String> {
        if self.units != Units::Bytes {
            if self.number == 1 && units.first().into_iter().chain(units.get(1)).any(|&unit| unit == 0) {
                fail!(Data, "{} is UTF-32 or not text: save it as UTF-8", self.name);
            }
            return Ok(String::from_utf16_lossy(units));
        }
        let bytes: Vec<u8> = units.iter().map(|&unit| unit as u8).collect();
        if self.number == 1
            && let Some(kind) = binary_format(&bytes)
        {
            fail!(Data, "{} is not text but {kind}", self.name);
        }
        Ok(String::from_utf8(bytes).unwrap_or_else(|error| {
            self.legacy_line.get_or_insert(self.number);
            let bytes = error.as_bytes();
            let bytes = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
            encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes).0.into_owned()
        }))
    }

    fn unit(&mut self) -> Result<Option<u16>> {
        if let Some(unit) = self.returned.pop() {
            return Ok(Some(unit));
        }
        let Some(first) = self.byte()? else { return Ok(None) };
        if self.units == Units::Bytes {
            return Ok(Some(first.into()));
        }
        match self.byte()? {
            Some(second) if self.units == Units::Utf16Little => Ok(Some(u16::from_le_bytes([first, second]))),
            Some(second) => Ok(Some(u16::from_be_bytes([first, second]))),
            None => fail!(Data, "{} ends in the middle of a UTF-16 character: it is cut short", self.name),
        }
    }

    fn byte(&mut self) -> Result<Option<u8>> {
        let byte = self.reader.by_ref().bytes().next().transpose();
        byte.map_err(|cause| Error::new(ErrorKind::Io, format!("cannot read {}: {cause}", self.name)))
    }
}

fn binary_format(start: &[u8]) -> Option<&'static str> {
    const SIGNATURES: [(&[u8], &str); 7] = [
        (b"PK\x03\x04", "a workbook or a zip archive: name the file, or save the table as CSV"),
        (b"\xd0\xcf\x11\xe0", "an old or locked Excel workbook: save the table as CSV or .xlsx"),
        (b"\x1f\x8b", "a gzip archive: unpack it first, or name the file"),
        (b"PAR1\x15", "a Parquet file: save the table as CSV"),
        (b"\x89HDF", "an HDF5 file: save the table as CSV"),
        (b"\x93NUMPY", "a NumPy array, which is read only from a data file"),
        (b"\0\0", "binary or UTF-32: save it as UTF-8"),
    ];
    SIGNATURES.iter().find(|(signature, _)| start.starts_with(signature)).map(|&(_, kind)| kind)
}
