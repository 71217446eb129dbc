//! A line as cells, and what a cell or a line looks like.
//!
//! The `csv` crate does not serve here: the delimiter is not known beforehand, may be a run of spaces,
//! and whether a cell was quoted tells R's row names from numbers.

use super::number::{self, Reading};
use super::time::is_date;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Delimiter {
    Character(char),
    Spaces,
    /// The line is one cell.
    Lone,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Cell {
    pub text: String,
    pub quoted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Empty,
    /// A marker such as `NA`.
    Missing,
    /// Also what stands in a number's place, such as `<0.5`, `inf` and `#DIV/0!`.
    Number,
    Date,
    Text,
}

impl Cell {
    pub fn kind(&self) -> Kind {
        match number::read(&self.text) {
            Reading::Missing if self.text.is_empty() => Kind::Empty,
            Reading::Missing => Kind::Missing,
            Reading::Other if is_spreadsheet_error(&self.text) || number::censored(&self.text).is_some() => {
                Kind::Number
            }
            Reading::Other if looks_like_date(&self.text) || is_date(&self.text) => Kind::Date,
            Reading::Other => Kind::Text,
            _ => Kind::Number,
        }
    }
}

fn is_padding(c: char) -> bool {
    // Exports pad with NUL, and DOS ends a file with Ctrl-Z.
    c.is_whitespace() || matches!(c, '\0' | '\u{1a}' | '\u{200b}')
}

/// At least one cell, each without its quotes and padding.
pub(super) fn split(line: &str, delimiter: Delimiter) -> Vec<Cell> {
    let ends_cell = |c: char| match delimiter {
        Delimiter::Character(delimiter) => c == delimiter,
        Delimiter::Spaces => c == ' ' || c == '\t',
        Delimiter::Lone => false,
    };
    let spaces = delimiter == Delimiter::Spaces;
    let mut rest = if spaces { line.trim_matches(is_padding) } else { line };
    let mut cells = Vec::new();
    loop {
        rest = rest.trim_start_matches(|c| is_padding(c) && (spaces || !ends_cell(c)));
        let mut cell = Cell::default();
        if let Some((inside, after)) = rest.strip_prefix('"').and_then(split_at_closing_quote) {
            cell = Cell { text: inside.trim_matches(is_padding).replace("\"\"", "\""), quoted: true };
            rest = after;
        }
        let end = rest.find(ends_cell).unwrap_or(rest.len());
        cell.text.push_str(rest[..end].trim_end_matches(is_padding));
        cells.push(cell);
        // Every delimiter is one byte long.
        match rest.get(end + 1..) {
            Some(after) => rest = after,
            None => return cells,
        }
    }
}

fn split_at_closing_quote(text: &str) -> Option<(&str, &str)> {
    let mut from = 0;
    loop {
        let quote = from + text[from..].find('"')?;
        if !text[quote + 1..].starts_with('"') {
            return Some((&text[..quote], &text[quote + 1..]));
        }
        from = quote + 2;
    }
}

/// Whether a quoted cell is open at the end of `line`, given whether one was at its start.
pub(super) fn leaves_quote_open(line: &str, mut open: bool) -> bool {
    let mut rest = line;
    loop {
        if open {
            let Some((_, after)) = split_at_closing_quote(rest) else { return true };
            rest = after;
        }
        let Some((before, after)) = rest.split_once('"') else { return false };
        let starts_line = rest.len() == line.len();
        open = before.trim_end_matches(' ').chars().last().map_or(starts_line, |c| ",;\t|".contains(c));
        rest = after;
    }
}

/// The number of cells up to the last that holds something.
pub(super) fn filled(cells: &[Cell]) -> usize {
    cells.iter().rposition(|cell| !cell.text.is_empty()).map_or(0, |last| last + 1)
}

pub(super) fn is_blank(line: &str) -> bool {
    line.chars().all(is_padding)
}

/// What follows the sign that makes `line` a comment. A Markdown code fence counts as one.
pub(super) fn comment(line: &str) -> Option<&str> {
    let line = line.trim_start();
    let first_word = line.split([',', ';', '\t', '|', ' ']).next().unwrap_or(line);
    if is_spreadsheet_error(first_word) {
        return None;
    }
    ["#", "//", "% ", "```"].iter().find_map(|sign| line.strip_prefix(sign))
}

fn is_spreadsheet_error(text: &str) -> bool {
    text.strip_prefix('#').is_some_and(|name| {
        name.eq_ignore_ascii_case("N/A")
            || name == "NV"
            || (name.ends_with(['!', '?']) && !name.contains(|c: char| c.is_lowercase() || c == ' '))
            || (name.len() >= 3 && name.len() <= 12 && name.bytes().all(|byte| byte == b'#'))
    })
}

/// Whether `line` starts as the credit or note under a table does.
pub(super) fn is_credit(line: &str) -> bool {
    const WORDS: [&str; 14] = [
        "source",
        "sources",
        "note",
        "notes",
        "credit",
        "credits",
        "copyright",
        "license",
        "licence",
        "quelle",
        "fuente",
        "fonte",
        "downloaded",
        "retrieved",
    ];
    let line = line.trim_start_matches(|c: char| c == '"' || c.is_whitespace());
    let (word, rest) = line.split_at(line.find(|c: char| !c.is_alphabetic()).unwrap_or(line.len()));
    let goes_on = rest.starts_with(':')
        || rest.strip_prefix(' ').is_some_and(|rest| rest.contains(char::is_alphabetic));
    line.starts_with('©') || (goes_on && WORDS.iter().any(|known| known.eq_ignore_ascii_case(word)))
}

/// Dates and times of day, such as 2011-04, 1.2.2020, 2020Q1, Jan 2020 and 2020-01-01T12:00Z.
fn looks_like_date(text: &str) -> bool {
    const MONTHS: [&str; 12] = [
        "january",
        "february",
        "march",
        "april",
        "may",
        "june",
        "july",
        "august",
        "september",
        "october",
        "november",
        "december",
    ];
    const SIGNS: [&str; 13] = ["t", "z", "q", "w", "m", "h", "am", "pm", "utc", "gmt", "年", "月", "日"];
    if text.len() > 40 || text.ends_with('-') || !text.starts_with(char::is_alphanumeric) {
        return false;
    }
    let text = text.to_lowercase();
    let is_month = |word: &str| word.len() >= 3 && MONTHS.iter().any(|month| month.starts_with(word));
    let words: Vec<&str> = text.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty()).collect();
    let numbers = text.split(|c: char| !c.is_ascii_digit()).filter(|run| !run.is_empty()).count();
    let has_month = words.iter().any(|word| is_month(word));
    text.chars().all(|c| c.is_alphanumeric() || "-/.:+ ".contains(c) || (c == ',' && has_month))
        && words.iter().all(|word| is_month(word) || SIGNS.contains(word))
        && numbers >= if has_month { 1 } else { 2 }
        // Else it is a date and a number, or two numbers, with a space for a delimiter.
        && (!text.contains(' ') || has_month || text.contains([':', 'q']))
}

/// A column's name without letter case, and with one space for each run of spaces or underscores.
pub(super) fn fold(name: &str) -> String {
    let words = name.split(|c: char| c.is_whitespace() || c == '_').filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join(" ").to_lowercase()
}

/// Whether a leading column of this name labels or counts the rows.
pub(super) fn is_time_name(name: &str) -> bool {
    const NAMES: [&str; 32] = [
        "t",
        "time",
        "times",
        "timestep",
        "time step",
        "time period",
        "period",
        "step",
        "index",
        "idx",
        "id",
        "row",
        "rownames",
        "unnamed: 0",
        "quarter",
        "month",
        "week",
        "day",
        "hour",
        "minute",
        "yr",
        "years",
        "ds",
        "epoch",
        "jahr",
        "monat",
        "zeit",
        "année",
        "annee",
        "año",
        "ano",
        "anno",
    ];
    is_date_name(name) || NAMES.contains(&fold(name).as_str())
}

/// Whether a column of this name is no measurement, wherever it stands.
pub(super) fn is_date_name(name: &str) -> bool {
    const NAMES: [&str; 8] =
        ["year", "date", "datetime", "date time", "timestamp", "observation date", "datum", "fecha"];
    NAMES.contains(&fold(name).as_str())
}
