//! Numbers as people write them: with a decimal point or comma, and with thousands in groups.

use std::cmp::Ordering;

const MISSING: [&str; 7] = ["", ".", "NA", "ND", "N/A", "#N/A", "null"];
const GROUP_MARKS: [char; 7] = [',', '.', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '\u{2019}'];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Mark {
    Point,
    Comma,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Reading {
    Missing,
    /// With the decimal mark that its spelling proves, if any.
    Number(f64, Option<Mark>),
    /// `1,234` or `1.234`: the value is right if the mark is a decimal one.
    Ambiguous(f64, Mark),
    Infinite,
    Other,
}

pub(super) fn read(text: &str) -> Reading {
    if let Ok(value) = text.parse::<f64>() {
        return with_mark(value, text, text.contains('.').then_some(Mark::Point));
    }
    if MISSING.iter().any(|marker| marker.eq_ignore_ascii_case(text)) {
        return Reading::Missing;
    }
    read_local(&text.replace('\u{2212}', "-")).unwrap_or(Reading::Other)
}

/// For a cell such as `<0.5`: how the value compares with its limit, and the limit's text.
pub(super) fn censored(text: &str) -> Option<(Ordering, &str)> {
    let below = text.strip_prefix(['<', '≤', '＜']).map(|rest| (Ordering::Less, rest));
    let (side, rest) = below.or_else(|| Some((Ordering::Greater, text.strip_prefix(['>', '≥', '＞'])?)))?;
    let limit = rest.strip_prefix('=').unwrap_or(rest).trim_start();
    matches!(read(limit), Reading::Number(..) | Reading::Ambiguous(..)).then_some((side, limit))
}

fn with_mark(value: f64, text: &str, mark: Option<Mark>) -> Reading {
    match mark {
        _ if value.is_nan() => Reading::Missing,
        _ if value.is_infinite() => Reading::Infinite,
        Some(mark) if is_grouped(text, if mark == Mark::Point { '.' } else { ',' }) => {
            Reading::Ambiguous(value, mark)
        }
        _ => Reading::Number(value, mark),
    }
}

fn read_local(text: &str) -> Option<Reading> {
    let last_mark = text.chars().rfind(|c| matches!(c, '.' | ','));
    let decimal = last_mark.filter(|&mark| text.matches(mark).count() == 1);
    let (whole, fraction) = decimal.and_then(|mark| text.split_once(mark)).unwrap_or((text, ""));
    if decimal.is_some() && !fraction.starts_with(|c: char| c.is_ascii_digit()) {
        return None;
    }
    let group = whole.chars().find(|c| GROUP_MARKS.contains(c));
    if group.is_some_and(|group| !is_grouped(whole, group)) {
        return None;
    }
    let whole = whole.replace(GROUP_MARKS, "");
    let value = if decimal.is_some() { format!("{whole}.{fraction}") } else { whole }.parse().ok()?;
    let mark = match (decimal, group) {
        (Some('.'), _) | (None, Some(',')) => Some(Mark::Point),
        (Some(_), _) | (None, Some('.')) => Some(Mark::Comma),
        _ => None,
    };
    Some(with_mark(value, text, mark))
}

/// Whether `text` is a whole number with `mark` between its thousands.
fn is_grouped(text: &str, mark: char) -> bool {
    let digits = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());
    let Some((first, rest)) = text.trim_start_matches(['-', '+']).split_once(mark) else { return false };
    (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && digits(first)
        && rest.split(mark).all(|part| part.len() == 3 && digits(part))
}

/// Holds a table to one decimal mark.
#[derive(Debug)]
pub(super) struct Numbers {
    mark: Option<Mark>,
    /// Semicolons come from places where `1.234` is as likely to be 1234.
    doubt_points: bool,
}

impl Numbers {
    pub fn new(doubt_points: bool) -> Self {
        Self { mark: None, doubt_points }
    }

    pub fn learn(&mut self, text: &str) {
        if self.mark.is_none()
            && let Reading::Number(_, mark) = read(text)
        {
            self.mark = mark;
        }
    }

    /// A limit is typed as text, so in a workbook it may have another decimal mark than the numbers.
    pub fn parse_limit(&mut self, text: &str) -> Result<f64, String> {
        if let Reading::Number(value, _) = read(text) { Ok(value) } else { self.parse(text) }
    }

    /// NaN for a missing value. An error completes the sentence that starts with the cell's text.
    pub fn parse(&mut self, text: &str) -> Result<f64, String> {
        match read(text) {
            Reading::Missing => Ok(f64::NAN),
            Reading::Number(value, None) => Ok(value),
            Reading::Number(value, Some(mark)) if *self.mark.get_or_insert(mark) == mark => Ok(value),
            Reading::Number(..) => Err("has another decimal mark than the rest of the table: use either \
                                        decimal points or decimal commas throughout"
                .into()),
            Reading::Ambiguous(value, mark) => {
                if mark == Mark::Point && !self.doubt_points {
                    self.mark.get_or_insert(mark);
                }
                if self.mark == Some(mark) {
                    return Ok(value);
                }
                let whole = text.replace(['.', ','], "");
                Err(format!(
                    "is ambiguous: it may be {whole} with a thousands separator, or the decimal {value}; save \
                     the numbers without thousands separators, and decimals with other than three places"
                ))
            }
            Reading::Infinite => Err("is not a finite number; write NA for a missing value".into()),
            Reading::Other if censored(text).is_some() => {
                Err("is censored, as only an observed value may be".into())
            }
            Reading::Other if text.starts_with(['<', '>']) => {
                Err("has no number for its limit: write a censored value as in <0.5, or NA for a missing one"
                    .into())
            }
            Reading::Other => Err("is not a number; write NA for a missing value".into()),
        }
    }
}
