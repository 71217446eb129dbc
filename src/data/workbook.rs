//! A sheet of an Excel workbook as the lines of a table, so that it takes the same way as a text file.

use std::fmt::{Display, Write};
use std::io::{self, Cursor, Read};

use calamine::{DataRef, ExcelDateTime, Reader, SheetType, SheetVisible, Xlsx};
use zip::ZipArchive;

use super::cell::{Delimiter, Kind, split};
use super::gzip::too_large;
use super::number::{self, Reading};
use super::{listed, quoted};
use crate::error::{Error, ErrorKind, Result, fail};
use crate::limits::check_memory;
use crate::suggest::did_you_mean;

pub(super) const MAGIC: &[u8] = b"PK\x03\x04";
/// The shared strings and the styles are held whole, at up to this many bytes for each of their XML.
const MEMORY_PER_BYTE: u64 = 6;

pub(super) struct Sheet {
    pub name: String,
    /// Cells are parted by commas, and line n is row n.
    pub text: String,
    pub note: Option<String>,
}

/// The cells that hold anything.
#[derive(Default)]
struct Cells {
    texts: String,
    /// Row, column, and where in `texts` the cell starts and ends.
    places: Vec<(u32, u32, usize, usize)>,
}

struct Workbook<'a> {
    book: Xlsx<Cursor<&'a [u8]>>,
    name: &'a str,
    limit: u64,
}

fn damaged(name: &str, cause: impl Display) -> Error {
    let cause = cause.to_string().replace(char::is_control, " ");
    Error::new(ErrorKind::Data, format!("{name} is a damaged workbook ({cause}): save the table as CSV"))
}

/// `wanted` is a name or a number from 1. Without it, the first sheet that shows any numbers is taken.
pub(super) fn read(bytes: &[u8], name: &str, wanted: Option<&str>, limit: u64) -> Result<Sheet> {
    check_archive(bytes, name, limit)?;
    let book = Xlsx::new(Cursor::new(bytes)).map_err(|cause| damaged(name, cause))?;
    let sheets = || book.sheets_metadata().iter().filter(|sheet| sheet.typ == SheetType::WorkSheet);
    let all: Vec<String> = sheets().map(|sheet| sheet.name.clone()).collect();
    let shown: Vec<String> = sheets()
        .filter(|sheet| sheet.visible == SheetVisible::Visible)
        .map(|sheet| sheet.name.clone())
        .collect();
    let mut workbook = Workbook { book, name, limit };
    let sheet = match wanted {
        Some(wanted) => find(&all, wanted, name)?,
        None => workbook.first_with_numbers(&shown)?,
    };
    let note = (wanted.is_none() && shown.len() > 1).then(|| {
        format!("took the sheet {} of {}; the setting `sheet` picks another", quoted(sheet), listed(&shown))
    });
    let cells = workbook.cells(sheet)?;
    Ok(Sheet { name: sheet.clone(), text: workbook.lines(cells)?, note })
}

fn find<'a>(sheets: &'a [String], wanted: &str, name: &str) -> Result<&'a String> {
    let by_number = || sheets.get(wanted.parse::<usize>().ok()?.checked_sub(1)?);
    let in_any_case =
        || sheets.iter().find(|sheet| sheet.trim().to_lowercase() == wanted.trim().to_lowercase());
    match sheets.iter().find(|sheet| *sheet == wanted).or_else(in_any_case).or_else(by_number) {
        Some(sheet) => Ok(sheet),
        None => {
            let advice =
                did_you_mean(wanted, sheets.iter().map(String::as_str)).replace(char::is_control, " ");
            fail!(Data, "{name} has no sheet {}{advice}", quoted(wanted))
        }
    }
}

/// Holds the archive to the limit by the sizes that it states, and then to those sizes.
fn check_archive(bytes: &[u8], name: &str, limit: u64) -> Result<()> {
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(|cause| damaged(name, cause))?;
    let (mut total, mut held, mut is_workbook) = (0_u64, 0_u64, false);
    for index in 0..archive.len() {
        let part = archive.by_index_raw(index).map_err(|cause| damaged(name, cause))?;
        let path = String::from_utf8_lossy(part.name_raw()).to_lowercase();
        total = total.saturating_add(part.size());
        held = held.saturating_add(if path.contains("worksheets") { 0 } else { part.size() });
        is_workbook |= path.ends_with("workbook.xml");
    }
    if !is_workbook {
        fail!(Data, "{name} is a zip archive but no .xlsx workbook: unpack it, or save the table as CSV");
    }
    if total > limit {
        return Err(too_large(name, limit));
    }
    check_memory(total.max(MEMORY_PER_BYTE * held), &format!("unpacking {name}"), "the size of the file")?;
    for index in 0..archive.len() {
        let part = archive.by_index(index).map_err(|cause| damaged(name, cause))?;
        let stated = part.size();
        if io::copy(&mut part.take(stated + 1), &mut io::sink()).map_err(|cause| damaged(name, cause))?
            > stated
        {
            return Err(damaged(name, "a part is larger than it says"));
        }
    }
    Ok(())
}

impl Workbook<'_> {
    /// Dates count as numbers, and so do numbers that are held as text.
    fn first_with_numbers<'s>(&mut self, sheets: &'s [String]) -> Result<&'s String> {
        for sheet in sheets.iter().filter(|_| sheets.len() > 1) {
            let mut reader =
                self.book.worksheet_cells_reader(sheet).map_err(|cause| damaged(self.name, cause))?;
            while let Some(cell) = reader.next_cell().map_err(|cause| damaged(self.name, cause))? {
                let mut text = String::new();
                write_cell(&mut text, cell.get_value());
                if matches!(split(&text, Delimiter::Lone)[0].kind(), Kind::Number | Kind::Date) {
                    return Ok(sheet);
                }
            }
        }
        sheets
            .first()
            .ok_or_else(|| Error::new(ErrorKind::Data, format!("{} shows no sheet of cells", self.name)))
    }

    /// One by one, since a range of them would take room for every cell between two far corners.
    fn cells(&mut self, sheet: &str) -> Result<Cells> {
        let mut reader =
            self.book.worksheet_cells_reader(sheet).map_err(|cause| damaged(self.name, cause))?;
        let (mut cells, mut checked) = (Cells::default(), 0);
        while let Some(cell) = reader.next_cell().map_err(|cause| damaged(self.name, cause))? {
            let ((row, column), start) = (cell.get_position(), cells.texts.len());
            write_cell(&mut cells.texts, cell.get_value());
            if cells.texts.len() > start {
                cells.places.push((row, column, start, cells.texts.len()));
            }
            if cells.texts.len() as u64 > self.limit {
                return Err(too_large(self.name, self.limit));
            }
            let bytes = (cells.texts.len() + size_of_val(&cells.places[..])) as u64;
            if bytes > checked {
                checked = bytes + bytes / 4;
                check_memory(
                    2 * checked,
                    &format!("reading more of {}", self.name),
                    "the size of the sheet",
                )?;
            }
        }
        Ok(cells)
    }

    fn lines(&self, Cells { texts, mut places }: Cells) -> Result<String> {
        places.sort_by_key(|place| (place.0, place.1));
        places.dedup_by_key(|place| (place.0, place.1));
        let columns = || places.iter().map(|place| place.1);
        let (Some(left), Some(right), Some(last)) = (columns().min(), columns().max(), places.last()) else {
            return Ok(String::new());
        };
        let size = (u64::from(last.0) + 1)
            .saturating_mul(u64::from(right - left) + 1)
            .saturating_add(texts.len() as u64);
        if size > self.limit {
            return Err(too_large(self.name, self.limit));
        }
        check_memory(size, &format!("reading {}", self.name), "the size of the sheet")?;
        let (mut text, top, bottom) = (String::with_capacity(size as usize), places[0].0, last.0);
        let mut places = places.iter().peekable();
        text.extend((0..top).map(|_| '\n'));
        for row in top..=bottom {
            for column in left..=right {
                text += places
                    .next_if(|place| (place.0, place.1) == (row, column))
                    .map_or("", |at| &texts[at.2..at.3]);
                text.push(if column == right { '\n' } else { ',' });
            }
        }
        Ok(text)
    }
}

fn write_cell(out: &mut String, value: &DataRef) {
    let mut write_text = |text: &str| {
        let text = text.replace(char::is_control, " ");
        match text.contains([',', '"']) {
            true => write!(out, "\"{}\"", text.replace('"', "\"\"")),
            false => out.write_str(text.trim()),
        }
    };
    // Writing to a string cannot fail.
    let _ = match value {
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => write_text(text),
        DataRef::SharedString(text) => write_text(text),
        DataRef::Int(number) => write!(out, "{number}"),
        // Rust prints the shortest digits that read back as the same bits.
        DataRef::Float(value) => match number::read(&value.to_string()) {
            // Only as text can 1.234 be 1234.
            Reading::Ambiguous(..) => write!(out, "{value}0"),
            _ => write!(out, "{value}"),
        },
        DataRef::Bool(truth) => write!(out, "{}", u8::from(*truth)),
        DataRef::DateTime(date) => write_date(out, date),
        DataRef::Error(error) => write!(out, "{error}"),
        DataRef::Empty => Ok(()),
    };
}

fn write_date(out: &mut String, date: &ExcelDateTime) -> std::fmt::Result {
    let serial = date.as_f64();
    let milliseconds = if date.is_duration() || (0.0..1.0).contains(&serial) {
        (serial * 86_400_000.0).round() as u64
    } else if serial < 0.0 {
        // Before 1900, where Excel has no dates but other programs count on backwards.
        let span = jiff::SignedDuration::try_from_secs_f64((serial * 86_400.0).round()).ok();
        let date = span.and_then(|span| {
            jiff::civil::DateTime::constant(1899, 12, 30, 0, 0, 0, 0).checked_add(span).ok()
        });
        let text = date.map_or(serial.to_string(), |date| date.to_string());
        return out.write_str(text.trim_end_matches("T00:00:00"));
    } else {
        let (year, month, day, hour, minute, second, milli) = date.to_ymd_hms_milli();
        write!(out, "{year:04}-{month:02}-{day:02}")?;
        match ((u64::from(hour) * 60 + u64::from(minute)) * 60 + u64::from(second)) * 1000 + u64::from(milli)
        {
            0 => return Ok(()),
            clock => out.write_char(' ').map(|()| clock)?,
        }
    };
    let seconds = milliseconds / 1000;
    write!(out, "{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)?;
    if milliseconds % 1000 > 0 { write!(out, ".{:03}", milliseconds % 1000) } else { Ok(()) }
}
