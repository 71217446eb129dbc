//! Where a table starts, what separates its cells, and which line names its columns.

mod unusual;

use std::collections::VecDeque;
use std::io::BufRead;

use super::cell::{self, Cell, Delimiter, Kind, filled, fold, split};
use super::columns::Purpose;
use super::index::holds_index;
use super::records::Records;
use super::table::Source;
use super::text::{Line, MAX_LINE_BYTES};
use super::{DataOptions, number, quoted};
use crate::error::{Result, fail};

const COMMA: Delimiter = Delimiter::Character(',');
/// A tie goes to the earlier: a comma beside any of the first three is a decimal one.
const DELIMITERS: [Delimiter; 6] = [
    Delimiter::Character('\t'),
    Delimiter::Character(';'),
    Delimiter::Character('|'),
    COMMA,
    Delimiter::Lone,
    Delimiter::Spaces,
];
/// Of all that stands above the first row.
const MAX_HEAD_LINES: usize = 10_000;
const MAX_HEAD_BYTES: usize = 4 * MAX_LINE_BYTES;
/// Of the rows that a file, unlike a pipe, shows before any is read.
pub(super) const SAMPLE_LINES: usize = 1000;
/// How far export details such as `Rows,100` may stand above the header.
const METADATA_LINES: usize = 30;

pub(super) struct Layout {
    pub delimiter: Delimiter,
    pub width: usize,
    /// `width` names; that of a column of row names is empty.
    pub header: Option<Vec<String>>,
    pub notes: Vec<String>,
}

/// A line that reads as a row of data.
struct Candidate {
    delimiter: Delimiter,
    cells: Vec<Cell>,
    /// It starts with a word, as `Rows,100` above a table does too.
    labelled: bool,
    under_header: bool,
}

/// Reads up to the first row, which stays in `records`; of a file, a sample of the next ones too.
pub(super) fn find<R: BufRead>(
    records: &mut Records<R>,
    options: &DataOptions,
    source: Source,
    purpose: Purpose,
) -> Result<Layout> {
    let look_ahead = source != Source::Pipe;
    let mut head = Head {
        lines: Vec::new(),
        declared: (source == Source::Sheet).then_some(COMMA),
        wanted: options.named_columns().chain(options.time_name()).map(|name| fold(name)).collect(),
        takes_bare_dates: purpose == Purpose::Future,
    };
    let mut bytes = 0;
    let (line, mut row) = loop {
        let Some(line) = records.next_record()? else {
            match head.lines.iter().rfind(|line| is_text(line)) {
                Some(last) => fail!(
                    Data,
                    "{} has no rows of numbers; its last line is {}",
                    records.origin.name,
                    quoted(&last.text)
                ),
                None => fail!(Data, "{} is empty", records.origin.name),
            }
        };
        if head.lines.is_empty()
            && head.declared.is_none()
            && let Some(&[delimiter]) =
                line.text.trim_matches(['"', ' ']).strip_prefix("sep=").map(str::as_bytes)
        {
            head.declared = Some(Delimiter::Character(delimiter.into()));
            continue;
        }
        if let Some(row) = head.candidate(&line, head.last_text()) {
            if look_ahead {
                records.look_ahead(METADATA_LINES)?;
            }
            // Alone on its line, a tab may be padding; above two columns, it is the index's missing name.
            let is_tabbed = line.text == "\t0"
                && records
                    .sample(DELIMITERS[0])
                    .first()
                    .is_some_and(|cells| filled(cells) == 2 && !cells[0].text.is_empty());
            let is_header = is_tabbed || row.names_by_numbers(records);
            if !(is_header || (row.labelled && head.header_follows(&row, &records.ahead))) {
                break (line, row);
            }
        }
        bytes += line.text.len();
        if head.lines.len() == MAX_HEAD_LINES || bytes > MAX_HEAD_BYTES {
            fail!(Data, "{}: there has been no row of numbers up to here", records.origin.row(line.number));
        }
        head.lines.push(line);
    };
    let first = line.number;
    records.ahead.push_front(line);
    if look_ahead {
        records.look_ahead(SAMPLE_LINES)?;
    }
    if row.delimiter == COMMA && head.declared.is_none() && head.is_one_column(&row, records, first)? {
        row.delimiter = Delimiter::Lone;
        row.cells = split(&records.ahead[0].text, row.delimiter);
    }
    head.into_layout(&row, records, first)
}

fn is_text(line: &Line) -> bool {
    cell::comment(&line.text).is_none()
        && !line.text.chars().all(|c| c.is_whitespace() || ",;|\"\0\u{1a}".contains(c))
}

/// The names that `text` gives to the cells of `row`, if it has one for each.
fn names_for(text: &str, row: &[Cell], delimiter: Delimiter) -> Option<Vec<String>> {
    let cells = split(text, delimiter);
    let mut names: Vec<String> = cells[..filled(&cells)].iter().map(|cell| cell.text.clone()).collect();
    // R's `write.table` gives the column of row names no place in the header.
    let has_row_name = row[0].quoted
        || (names.len() > 1 && matches!(row[0].kind(), Kind::Text | Kind::Date))
        || (row[0].text == "1"
            && delimiter != COMMA
            && (names.len() > 1 || !row[row.len() - 1].text.is_empty()));
    if has_row_name && cells.len() + 1 == row.len() && filled(row) == names.len() + 1 {
        names.insert(0, String::new());
    }
    (filled(row).max(1)..=row.len()).contains(&names.len()).then_some(names)
}

/// Whether `line` has the shape of `row` and starts with a number: a row with a bad cell, and no header.
fn leads_with_number(line: &Line, row: &Candidate) -> bool {
    let cells = split(&line.text, row.delimiter);
    cells.len() == row.cells.len() && cells[0].kind() == Kind::Number
}

fn is_units(names: &[String]) -> bool {
    names.iter().all(|name| name.is_empty() || (name.starts_with(['(', '[']) && name.ends_with([')', ']'])))
}

/// The lines above the first row.
struct Head {
    lines: Vec<Line>,
    /// By Excel's `sep=;`.
    declared: Option<Delimiter>,
    /// The folded names that the header should hold.
    wanted: Vec<String>,
    /// A row may hold a date and no number.
    takes_bare_dates: bool,
}

impl Head {
    fn last_text(&self) -> Option<&Line> {
        self.lines.iter().rfind(|line| is_text(line))
    }

    fn is_wanted(&self, names: &[String]) -> bool {
        names.iter().any(|name| self.wanted.contains(&fold(name)))
    }

    /// Whether cells such as `<5` and `>65` are the names of columns, and not censored values: one is asked for,
    /// or they follow a word and no plain number is beside them.
    fn names_groups(&self, cells: &[Cell]) -> bool {
        let is_censored = |cell: &&Cell| number::censored(&cell.text).is_some();
        let numbers = || cells.iter().filter(|cell| cell.kind() == Kind::Number);
        let is_labelled = cells[0].kind() == Kind::Text && numbers().all(|cell| is_censored(&cell));
        numbers().filter(is_censored).any(|cell| is_labelled || self.wanted.contains(&fold(&cell.text)))
    }

    /// `line` under the delimiter that makes most sense of it, if any makes it a row.
    fn candidate(&self, line: &Line, above: Option<&Line>) -> Option<Candidate> {
        if !is_text(line) || cell::is_credit(&line.text) {
            return None;
        }
        // What pandas writes above a series with no name is also a number with a decimal comma.
        let is_headed = above.is_some_and(|above| filled(&split(&above.text, COMMA)) > 1);
        let starts_with_comma = line.text.trim_start_matches('"').starts_with(',') && !is_headed;
        let delimiters = if self.declared.is_some() { self.declared.as_slice() } else { &DELIMITERS };
        let scored = delimiters.iter().filter_map(|&delimiter| {
            let cells = split(&line.text, delimiter);
            if cells.len() == 1 && delimiter != Delimiter::Lone && self.declared.is_none() {
                return None;
            }
            if starts_with_comma
                && delimiter == Delimiter::Lone
                && above.is_none_or(|_| line.text.trim() == ",0")
            {
                return None;
            }
            let names = above.and_then(|above| names_for(&above.text, &cells, delimiter));
            let under_header = names.is_some_and(|names| names.len() > 1);
            let kinds: Vec<Kind> = cells.iter().map(Cell::kind).collect();
            let count = |kind| kinds.iter().filter(|&&other| other == kind).count();
            let (numbers, texts) = (count(Kind::Number), count(Kind::Text));
            let labelled = kinds[0] == Kind::Text;
            let is_row = match kinds[0] {
                _ if delimiter == Delimiter::Spaces && texts > 0 && !under_header => false,
                _ if delimiter == Delimiter::Spaces && cells[0].text.ends_with([',', ';']) => false,
                _ if is_metadata(&cells) || is_numbered_header(&cells, under_header) => false,
                _ if !under_header && self.names_groups(&cells) => false,
                _ if self.takes_bare_dates && count(Kind::Date) > 0 => true,
                Kind::Date => numbers + count(Kind::Missing) > 0 || under_header,
                Kind::Text => numbers > 0 || (under_header && texts == 1 && count(Kind::Missing) > 0),
                Kind::Missing if under_header => true,
                _ => numbers > 0 || texts == 0,
            };
            let score = (under_header, cells.len() - texts - count(Kind::Empty), std::cmp::Reverse(texts));
            is_row.then_some((score, Candidate { delimiter, cells, labelled, under_header }))
        });
        scored.rev().max_by_key(|(score, _)| *score).map(|(_, candidate)| candidate)
    }

    /// Whether a header and an unmistakable row come soon after `row`, which is then no part of the table.
    fn header_follows(&self, row: &Candidate, ahead: &VecDeque<Line>) -> bool {
        let mut above: Option<&Line> = None;
        let mut apart = !row.under_header;
        for line in ahead.iter().take(METADATA_LINES) {
            match self.candidate(line, above) {
                Some(next) if next.labelled => above = None,
                Some(next) => {
                    let above = above.filter(|above| apart && !cell::is_credit(&above.text));
                    return above
                        .is_some_and(|above| names_for(&above.text, &next.cells, next.delimiter).is_some());
                }
                None if is_text(line) => above = Some(line),
                None => apart = true,
            }
        }
        false
    }

    /// Whether rows such as `1,5` are single numbers with a decimal comma.
    fn is_one_column<R: BufRead>(&self, row: &Candidate, records: &Records<R>, first: usize) -> Result<bool> {
        let text = &records.ahead[0].text;
        if row.under_header || row.cells[0].quoted || split(text, Delimiter::Lone)[0].kind() != Kind::Number {
            return Ok(false);
        }
        let above = self.lines.last().filter(|line| is_text(line)).map(|line| split(&line.text, COMMA));
        if above.as_ref().is_some_and(|cells| cells.len() > 1) {
            return Ok(false);
        }
        let name = above.map(|cells| cells[0].text.clone());
        let mut sample = records.sample(COMMA);
        sample.retain(|cells| cells[0].kind() != Kind::Text);
        let is_digits = |cell: &Cell| cell.text.bytes().all(|byte| byte.is_ascii_digit());
        if sample.iter().any(|cells| {
            cells.len() > 2
                || cells[0].text.contains('.')
                || cells.get(1).is_some_and(|cell| cell.text.starts_with('-'))
        }) {
            return Ok(false);
        }
        // Nobody writes a whole number as -0 or 05.
        let is_decimal = |cells: &Vec<Cell>| {
            let has_leading_zero = |right: &Cell| right.text.len() > 1 && right.text.starts_with('0');
            cells
                .get(1)
                .is_some_and(|right| is_digits(right) && (cells[0].text == "-0" || has_leading_zero(right)))
        };
        match name {
            _ if sample.iter().any(is_decimal) => Ok(true),
            Some(name) if self.wanted.contains(&fold(&name)) => Ok(true),
            _ if holds_index(&sample, 0, false) => Ok(false),
            Some(_) if sample.iter().any(|cells| cells.len() == 1) => Ok(true),
            Some(name) => fail!(
                Data,
                "{}: {} under {} is ambiguous: it may be one number with a comma in it, or two columns under a \
                 title; give each column a name, or put `sep=;` on the first line for decimal commas",
                records.origin.row(first),
                quoted(text),
                quoted(&name)
            ),
            None => Ok(false),
        }
    }

    /// The header's place among the lines, its names, and the place from which the lines are rows.
    fn header(&self, row: &Candidate) -> Option<(usize, Vec<String>, usize)> {
        let names_at = |at: usize| {
            let line = &self.lines[at];
            names_for(&line.text, &row.cells, row.delimiter)
                .filter(|_| is_text(line) && !leads_with_number(line, row))
        };
        let last = self.lines.iter().rposition(is_text)?;
        if let Some(header) = self.stacked_header(row, last) {
            return Some(header);
        }
        // The header lines stand together, and the last of them names the columns.
        // A row label with no values fits no header, and does not end them.
        let is_bare_label = |at: usize| {
            row.labelled
                && is_text(&self.lines[at])
                && split(&self.lines[at].text, row.delimiter).len() == row.cells.len()
        };
        let block = (0..=last).rev().take_while(|&at| names_at(at).is_some() || is_bare_label(at));
        let block: Vec<_> = block.filter_map(|at| Some((at, names_at(at)?))).collect();
        let lone = block.first()?.1.len() == 1;
        let is_sure = |names: &[String]| self.is_wanted(names) || (!lone && cell::is_time_name(&names[0]));
        // Under one column or beside row labels, a row with a bad cell looks like one more header line.
        let may_hide_rows = lone || row.labelled;
        let is_title =
            |names: &[String]| names[1..].iter().any(String::is_empty) || (lone && names[0].contains(' '));
        let (at, names) = (block.iter().find(|(_, names)| self.is_wanted(names)))
            .or_else(|| block.iter().find(|(_, names)| is_sure(names)))
            .or_else(|| block.iter().rfind(|(_, names)| may_hide_rows && !is_title(names)))
            .or_else(|| {
                block.iter().find(|(_, names)| !(is_units(names) || (lone && holds_decimal(&names[0]))))
            })?;
        let units = block
            .iter()
            .rev()
            .filter(|(other, _)| other > at)
            .take_while(|(_, names)| is_units(names))
            .count();
        Some((*at, names.clone(), if may_hide_rows { at + 1 + units } else { last + 1 }))
    }

    /// NumPy's `savetxt` writes the header as a comment.
    fn commented_header(&self, row: &Candidate) -> Option<(usize, Vec<String>, usize)> {
        let line = self.lines.last().filter(|line| line.text.starts_with('#'))?;
        let names = names_for(cell::comment(&line.text)?, &row.cells, row.delimiter)?;
        let is_plain = matches!(row.delimiter, Delimiter::Character(_)) && names.len() > 1;
        let has_numbers =
            split(cell::comment(&line.text)?, row.delimiter).iter().any(|cell| cell.kind() == Kind::Number);
        let is_header = !has_numbers
            && (is_plain || self.is_wanted(&names) || (names.len() > 1 && cell::is_time_name(&names[0])));
        is_header.then_some((self.lines.len() - 1, names, self.lines.len()))
    }

    fn into_layout<R: BufRead>(
        mut self,
        row: &Candidate,
        records: &mut Records<R>,
        first: usize,
    ) -> Result<Layout> {
        let header = self.header(row).or_else(|| self.commented_header(row));
        let adjacent = self.lines.last().filter(|line| is_text(line));
        if let Some(above) = adjacent {
            let delimiters = if row.delimiter == Delimiter::Lone { &DELIMITERS[..2] } else { &[][..] };
            let commas = (row.delimiter == Delimiter::Lone && !above.text.contains(", ")).then_some(&COMMA);
            let own = (header.is_none() && row.delimiter != Delimiter::Spaces).then_some(&row.delimiter);
            let names = delimiters
                .iter()
                .chain(commas)
                .chain(own)
                .map(|&delimiter| filled(&split(&above.text, delimiter)))
                .max();
            if let Some(names @ 2..) = names {
                let header = format!("the header on line {} has {names}", above.number);
                fail!(Data, "{}", wrong_width(&records.origin.row(first), &row.cells, &header, names));
            }
        }
        let rows_from = match (&header, adjacent) {
            (Some((_, _, rows_from)), _) => *rows_from,
            (None, Some(above)) if row.cells.len() == 1 && holds_decimal(&above.text) => self.lines.len() - 1,
            (None, Some(above)) if leads_with_number(above, row) => self.lines.len() - 1,
            (None, _) => self.lines.len(),
        };
        for line in self.lines.drain(rows_from..).rev() {
            records.ahead.push_front(line);
        }
        let header_at = header.as_ref().map(|header| header.0);
        // Without a header, bare delimiters above the first row may have been meant as missing values.
        let is_bare = |line: &Line| {
            header_at.is_none() && !cell::is_blank(&line.text) && cell::comment(&line.text).is_none()
        };
        let is_skipped =
            |&(at, line): &(usize, &Line)| Some(at) != header_at && (is_text(line) || is_bare(line));
        let skipped: Vec<&Line> =
            self.lines.iter().enumerate().filter(is_skipped).map(|(_, line)| line).collect();
        let mut notes = Vec::new();
        match skipped[..] {
            [] => {}
            [only] => {
                notes.push(format!("skipped line {} above the data: {}", only.number, quoted(&only.text)))
            }
            [top, .., bottom] => notes.push(format!(
                "skipped {} lines above the data, from line {} to line {}",
                skipped.len(),
                top.number,
                bottom.number
            )),
        }
        let header = header.map(|(_, names, _)| names);
        let width =
            header.as_ref().map(Vec::len).unwrap_or_else(|| match &records.sample(row.delimiter)[..] {
                // A delimiter at the end of every row makes no column.
                sample @ [_, _, ..] => {
                    sample.iter().map(|cells| filled(cells)).max().unwrap_or(1).min(row.cells.len())
                }
                _ => row.cells.len(),
            });
        Ok(Layout { delimiter: row.delimiter, width, header, notes })
    }
}

/// `"Multiplier:","1","1"`, as the Federal Reserve writes above its tables.
fn is_metadata(cells: &[Cell]) -> bool {
    cells[0].text.ends_with(':') && cells[0].text.starts_with(char::is_alphabetic)
}

/// `date,1,2,5`, or pandas' `,0,1,2`.
fn is_numbered_header(cells: &[Cell], under_header: bool) -> bool {
    let cells = &cells[..filled(cells)];
    let is_numbered = || cells[1..].iter().enumerate().all(|(index, cell)| cell.text == index.to_string());
    cells.len() > 1
        && !under_header
        && (cell::is_time_name(&cells[0].text) || (cells[0].text.is_empty() && is_numbered()))
}

/// "about 1.2" is a bad cell and no name.
fn holds_decimal(text: &str) -> bool {
    let words = split(text, Delimiter::Spaces);
    let is_decimal = |word: &Cell| {
        word.text.contains('.')
            && word.text.trim_matches(['$', '%', '~', '<', '>', '*']).parse::<f64>().is_ok()
    };
    words.len() <= 2 && words.iter().any(is_decimal)
}

/// The message for a row with too few cells or too many; `expected` says what has `width` of them.
pub(super) fn wrong_width(place: &str, cells: &[Cell], expected: &str, width: usize) -> String {
    let (count, cause) = match filled(cells) {
        count if count > width => (count, "a decimal comma or a thousands separator may have split a number"),
        _ => (cells.len(), "write NA for a missing value"),
    };
    format!("{place} has {count} cell{} but {expected}; {cause}", if count == 1 { "" } else { "s" })
}
