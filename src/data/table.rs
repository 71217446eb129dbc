//! The rows of a table, one at a time, apart from the comments, gaps and credits around them.

use std::io::BufRead;

use super::cell::{self, Cell, Delimiter, Kind, filled, split};
use super::columns::{Columns, Purpose, Record};
use super::heading::Heading;
use super::layout;
use super::number::Numbers;
use super::records::Records;
use super::text::Line;
use super::{DataOptions, Origin, doubt, quoted};
use crate::error::{Result, fail};
use crate::warning::Warning;

/// A pipe's first rows are judged when there are this many.
const OPENING_ROWS: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Source {
    File,
    /// A file whose cells are known to be parted by commas.
    Sheet,
    /// Nothing past the row in hand is read.
    Pipe,
}

/// Lines of one kind, counted so that a pipe needs constant memory.
#[derive(Default)]
struct Tally {
    first: usize,
    count: usize,
}

impl Tally {
    fn add(&mut self, first: usize, count: usize) {
        if self.count == 0 {
            self.first = first;
        }
        self.count += count;
    }

    fn note(&self, verb: &str, what: &str, end: &str) -> Option<String> {
        match self.count {
            0 => None,
            1 => Some(format!("{verb} the {what} line {}{end}", self.first)),
            count => Some(format!("{verb} {count} {what} lines{end}, from line {}", self.first)),
        }
    }
}

pub(super) struct Table<R> {
    pub columns: Columns,
    pub notes: Vec<String>,
    pub warnings: Vec<Warning>,
    /// The line of the first row, and a pipe's rows from there until they have been judged.
    opening: Option<(usize, Vec<Vec<Cell>>)>,
    records: Records<R>,
    delimiter: Delimiter,
    width: usize,
    has_header: bool,
    /// Empty rows that are missing values if another row follows, and padding if none does.
    undecided: Tally,
    /// The row that followed them.
    waiting: Option<(usize, Vec<Cell>)>,
    /// Text that is a footer if no row follows.
    footer: Option<Line>,
    footer_lines: usize,
    missing: Tally,
    empty: Tally,
    comments: Tally,
}

impl<R: BufRead> Table<R> {
    pub fn new(
        reader: R,
        origin: Origin,
        source: Source,
        options: &DataOptions,
        purpose: Purpose,
    ) -> Result<Self> {
        let mut records = Records::new(reader, origin)?;
        let mut layout = layout::find(&mut records, options, source, purpose)?;
        if source != Source::Pipe && purpose != Purpose::Matrix {
            layout.second_thoughts(&mut records, options);
        }
        let layout::Layout { delimiter, width, header, mut notes } = layout;
        let mut sample = records.sample(delimiter);
        sample.retain(|cells| cells.len() >= width);
        let heading = Heading {
            origin: &records.origin,
            header: header.as_deref(),
            width,
            sample: &sample,
            index: None,
        };
        let numbers =
            Numbers::new(source == Source::Sheet || (delimiter == Delimiter::Character(';') && width > 1));
        let mut columns = Columns::choose(&heading, options, purpose, numbers)?;
        notes.append(&mut columns.notes);
        let first_line = records.ahead.front().map_or(0, |line| line.number);
        let mut table = Self {
            columns,
            notes,
            warnings: Vec::new(),
            opening: Some((first_line, if source == Source::Pipe { Vec::new() } else { sample })),
            records,
            delimiter,
            width,
            has_header: header.is_some(),
            undecided: Tally::default(),
            waiting: None,
            footer: None,
            footer_lines: 0,
            missing: Tally::default(),
            empty: Tally::default(),
            comments: Tally::default(),
        };
        table.notes.extend(table.encoding_note());
        if source != Source::Pipe {
            table.judge_opening();
        }
        Ok(table)
    }

    fn judge_opening(&mut self) {
        let Some((line, rows)) = self.opening.take() else { return };
        if !self.has_header && doubt::starts_with_numbering(&rows, self.width) {
            self.warnings.push(doubt::numbering(self.origin(), line));
        }
        self.warnings.extend(self.columns.doubts(&rows));
    }

    pub fn origin(&self) -> &Origin {
        &self.records.origin
    }

    /// `None` at the end, once; the notes are then complete.
    pub fn next_row(&mut self) -> Result<Option<Record>> {
        if self.waiting.is_none() {
            self.waiting = self.next_cells()?;
        }
        if self.waiting.is_some() && self.undecided.count > 0 {
            let number = self.undecided.first;
            self.undecided = Tally { first: number + 1, count: self.undecided.count - 1 };
            self.missing.add(number, 1);
            return self.columns.read(number, &vec![Cell::default(); self.width]).map(Some);
        }
        match self.waiting.take() {
            Some((number, cells)) => {
                let record = self.columns.read(number, &cells)?;
                if let Some((_, rows)) = &mut self.opening {
                    rows.push(cells);
                    if rows.len() == OPENING_ROWS {
                        self.judge_opening();
                    }
                }
                Ok(Some(record))
            }
            None => {
                self.judge_opening();
                self.finish_notes();
                Ok(None)
            }
        }
    }

    fn next_cells(&mut self) -> Result<Option<(usize, Vec<Cell>)>> {
        while let Some(line) = self.records.next_record()? {
            if cell::comment(&line.text).is_some() {
                self.comments.add(line.number, 1);
                continue;
            }
            let cells = split(&line.text, self.delimiter);
            // pandas writes a lone missing value as "".
            let is_explicit = self.width == 1 && cells[0].quoted;
            if filled(&cells) == 0 && !is_explicit {
                if cells.len() >= self.width && !self.columns.has_labels() {
                    self.undecided.add(line.number, 1);
                } else if !cell::is_blank(&line.text) {
                    self.empty.add(line.number, 1);
                }
            } else if self.is_footer(&line, &cells) {
                self.footer_lines += 1;
                self.footer.get_or_insert(line);
            } else if let Some(footer) = &self.footer {
                fail!(
                    Data,
                    "{}: {} is not a row of numbers, but the table goes on at line {}; remove it or \
                     start it with #",
                    self.origin().row(footer.number),
                    quoted(&footer.text),
                    line.number
                );
            } else if cells.len() < self.width || filled(&cells) > self.width {
                let expected = format!(
                    "{} has {}",
                    if self.has_header { "the header" } else { "the first row" },
                    self.width
                );
                fail!(
                    Data,
                    "{}",
                    layout::wrong_width(&self.origin().row(line.number), &cells, &expected, self.width)
                );
            } else {
                return Ok(Some((line.number, cells)));
            }
        }
        Ok(None)
    }

    /// Only what cannot be a row with a bad cell: a credit, or a sentence with no number in a cell of its own.
    fn is_footer(&self, line: &Line, cells: &[Cell]) -> bool {
        if cells[0].kind() != Kind::Text {
            return false;
        }
        let has_row_shape = self.width > 1 && cells.len() == self.width;
        let has_values = cells.iter().any(|cell| matches!(cell.kind(), Kind::Number | Kind::Missing));
        if cell::is_credit(&line.text) {
            return !(has_row_shape && has_values && self.columns.leads_with_word());
        }
        if has_row_shape && self.columns.leads_with_word() {
            return false;
        }
        let words = line
            .text
            .split_whitespace()
            .filter(|word| word.starts_with(|c: char| c.is_alphabetic() || c == '"'))
            .count();
        let is_sentence = words >= 3 || (words > 0 && line.text.contains(": ")) || self.footer.is_some();
        match self.delimiter {
            Delimiter::Spaces => is_sentence && !(has_row_shape && has_values),
            _ if self.width == 1 => is_sentence,
            _ => !has_values && (is_sentence || (words == 2 && filled(cells) == 1)),
        }
    }

    fn encoding_note(&self) -> Option<String> {
        let line = self.records.lines.legacy_line?;
        Some(format!(
            "line {line} is not UTF-8 and was read as Windows-1252; if names look wrong, save the file as UTF-8"
        ))
    }

    fn finish_notes(&mut self) {
        let footer = self.footer.as_ref().map(|line| {
            let more = match self.footer_lines {
                1 => String::new(),
                lines => format!(" and {} more", lines - 1),
            };
            format!("skipped line {}{more} below the data: {}", line.number, quoted(&line.text))
        });
        let notes = [
            self.encoding_note().filter(|note| !self.notes.contains(note)),
            self.missing.note("took", "empty", " as missing"),
            self.empty.note("skipped", "empty", ""),
            self.comments.note("skipped", "comment", ""),
            self.undecided.note("skipped", "empty", " at the end (write NA for a missing value)"),
            footer,
        ];
        self.notes.extend(notes.into_iter().flatten());
    }
}
