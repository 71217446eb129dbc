//! A label taken apart into the numbers of a date, a time of day and a zone.
//!
//! No list of formats covers what people write, so the parts are found here, and `jiff` has the calendar.

use std::ops::Range;

use super::step::{HOUR, MINUTE, SECOND};

/// In English, then as other European languages start them.
const MONTHS: [&str; 12] = [
    "january januar januari janvier jänner enero gennaio janeiro",
    "february februar februari février fevrier febrero febbraio fevereiro",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
];
const WEEKDAYS: &str = "monday tuesday wednesday thursday friday saturday sunday";
const FILLERS: [&str; 9] = ["of", "at", "de", "年", "月", "日", "년", "월", "일"];
/// Hours east of UTC. Where an abbreviation has several meanings, one file keeps to one, so intervals are right.
#[rustfmt::skip]
const ZONES: [(&str, i32); 26] = [
    ("z", 0), ("utc", 0), ("gmt", 0), ("wet", 0), ("west", 1), ("bst", 1), ("cet", 1), ("cest", 2), ("mez", 1),
    ("mesz", 2), ("eet", 2), ("eest", 3), ("msk", 3), ("jst", 9), ("aest", 10), ("aedt", 11), ("nzst", 12),
    ("nzdt", 13), ("est", -5), ("edt", -4), ("cst", -6), ("cdt", -5), ("mst", -7), ("mdt", -6), ("pst", -8),
    ("pdt", -7),
];
/// Of a date written as one run of digits, such as 20240517.
const COMPACT_YEARS: Range<i32> = 1800..2101;

/// What the label itself says that a number counts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Unit {
    Unsaid,
    MonthName,
    Month,
    Quarter,
    Half,
    Week,
}

#[derive(Clone, Debug)]
pub(super) struct Field {
    pub value: i32,
    pub unit: Unit,
    pub span: Range<usize>,
}

impl Field {
    pub fn is_full_year(&self) -> bool {
        self.unit == Unit::Unsaid && self.span.len() == 4
    }
}

#[derive(Debug, Default)]
pub(super) struct Spelling<'a> {
    pub text: &'a str,
    /// Of the date: at most three.
    pub fields: Vec<Field>,
    /// Nanoseconds from midnight.
    pub clock: Option<i128>,
    /// Seconds east of UTC.
    pub zone: Option<i32>,
    /// The other parts that change from row to row, each with its `strftime` directive.
    pub directives: Vec<(Range<usize>, &'static str)>,
    at: usize,
    /// Announced by a word, for the next number.
    unit: Option<Unit>,
    /// The last thing read was a time of day or a zone, so a sign starts an offset.
    after_clock: bool,
}

/// Whether `text` is a date with a word in it, and plainly so.
pub(in crate::data) fn is_date(text: &str) -> bool {
    let is_plain = |date: Spelling| date.fields.len() == 3 || date.fields.iter().any(Field::is_full_year);
    text.contains(char::is_alphabetic)
        && Spelling::scan(text).is_some_and(|date| date.fields.len() > 1 && is_plain(date))
}

fn starts_one_of(names: &str, word: &str) -> bool {
    word.len() >= 3 && names.split(' ').any(|name| name.starts_with(word))
}

impl<'a> Spelling<'a> {
    pub fn scan(text: &'a str) -> Option<Self> {
        if text.len() > 80 || !text.starts_with(char::is_alphanumeric) {
            return None;
        }
        let mut spelling = Self { text, ..Self::default() };
        while let Some(next) = spelling.rest().chars().next() {
            match next {
                '0'..='9' => spelling.number()?,
                '+' | '-' if spelling.after_clock => spelling.offset()?,
                // The zone's name after its offset; or the end of a period, as pandas writes a week.
                '[' | '(' if spelling.zone.is_some() => break,
                '/' if spelling.fields.len() == 3 => {
                    spelling.directives.push((spelling.at..text.len(), ""));
                    break;
                }
                _ if next.is_alphabetic() => spelling.word()?,
                _ if next.is_whitespace() || "-/.,:_'".contains(next) => spelling.at += next.len_utf8(),
                _ => return None,
            }
        }
        let has_parts = !spelling.fields.is_empty() || spelling.clock.is_some();
        (has_parts && spelling.fields.len() <= 3 && spelling.unit.is_none()).then_some(spelling)
    }

    fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    fn digits_ahead(&self) -> usize {
        self.rest().bytes().take_while(u8::is_ascii_digit).count()
    }

    fn take_digits(&mut self, count: usize) -> Option<(i32, Range<usize>)> {
        let span = self.at..self.at + count;
        let value = (self.digits_ahead() >= count).then(|| self.text[span.clone()].parse().ok())??;
        self.at = span.end;
        Some((value, span))
    }

    fn take_field(&mut self, digits: usize) -> Option<i32> {
        let (value, span) = self.take_digits(digits)?;
        self.fields.push(Field { value, span, unit: self.unit.take().unwrap_or(Unit::Unsaid) });
        Some(value)
    }

    /// Passes one of `marks`, if a digit follows it.
    fn take_mark(&mut self, marks: &[char]) -> bool {
        let found = self
            .rest()
            .strip_prefix(marks)
            .is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()));
        self.at += usize::from(found);
        found
    }

    fn number(&mut self) -> Option<()> {
        let digits = self.digits_ahead();
        let after = &self.rest()[digits..];
        let is_hour = after.starts_with(':')
            || after.trim_start().get(..2).is_some_and(|word| ["am", "pm", "AM", "PM"].contains(&word));
        self.after_clock = false;
        match digits {
            1..=2 if is_hour && self.unit.is_none() && !self.is_before_clock(after) => self.time_of_day(),
            1..=4 => self.take_field(digits).map(drop),
            5..=8 | 10 | 12 | 14 if self.fields.is_empty() => {
                self.take_field(4).filter(|year| COMPACT_YEARS.contains(year))?;
                if digits < 8 {
                    return self.take_field(digits - 4).map(drop);
                }
                self.take_field(2).and(self.take_field(2))?;
                if digits > 8 { self.time_of_day() } else { Some(()) }
            }
            _ => None,
        }
    }

    /// SAS writes 17MAY24:12:00:00.
    fn is_before_clock(&self, after: &str) -> bool {
        self.fields.len() == 2 && after.matches(':').count() == 3 && !after.contains(['+', '-'])
    }

    fn time_of_day(&mut self) -> Option<()> {
        let digits = self.digits_ahead();
        let (hour, span) = self.take_digits(digits.min(2)).filter(|_| self.clock.is_none())?;
        self.directives.push((span, if digits == 1 { "%-H" } else { "%H" }));
        let (mut clock, mut parts) = (i128::from(hour) * HOUR, 1);
        for (unit, directive) in [(MINUTE, "%M"), (SECOND, "%S")] {
            if self.digits_ahead() == 0 && !self.take_mark(&[':']) {
                break;
            }
            let (value, span) =
                self.take_digits(self.digits_ahead().min(2)).filter(|(value, _)| *value <= 60)?;
            self.directives.push((span, directive));
            (clock, parts) = (clock + i128::from(value) * unit, parts + 1);
        }
        if parts > 1 && self.take_mark(&['.', ',']) {
            // A stopwatch's 12:34.5 has no hours.
            clock /= if parts == 2 { 60 } else { 1 };
            let (start, digits) = (self.at, self.digits_ahead());
            let (fraction, span) = self.take_digits(digits.min(9))?;
            clock += i128::from(fraction) * 10_i128.pow(9 - span.len() as u32);
            self.at = start + digits;
            let directive = ["%1f", "%2f", "%3f", "%4f", "%5f", "%6f"].get(digits - 1).unwrap_or(&"%9f");
            self.directives.push((start..self.at, directive));
        }
        (self.clock, self.after_clock) = (Some(clock), true);
        Some(())
    }

    fn offset(&mut self) -> Option<()> {
        let (start, sign) = (self.at, if self.rest().starts_with('-') { -1 } else { 1 });
        self.at += 1;
        let (hours, _) = self.take_digits(self.digits_ahead().min(2))?;
        let has_colon = self.take_mark(&[':']);
        let minutes = if self.digits_ahead() > 0 { self.take_digits(2)?.0 } else { 0 };
        self.directives.push((start..self.at, if has_colon { "%:z" } else { "%z" }));
        self.zone = Some(sign * (3600 * hours + 60 * minutes));
        (hours < 24 && minutes < 60).then_some(())
    }

    fn word(&mut self) -> Option<()> {
        let length = self.rest().find(|c: char| !c.is_alphabetic()).unwrap_or(self.rest().len());
        let span = self.at..self.at + length;
        let word = self.text[span.clone()].to_lowercase();
        let follows_number = self.fields.last().is_some_and(|field| field.span.end == span.start);
        self.at = span.end;
        match word.as_str() {
            "t" if self.fields.len() == 3 => return self.time_of_day(),
            "q" | "qtr" | "quarter" | "t" | "k" => return self.announce(Unit::Quarter),
            "h" | "s" => return self.announce(Unit::Half),
            "w" | "wk" | "week" | "kw" => self.unit = Some(Unit::Week),
            "m" => self.unit = Some(Unit::Month),
            "st" | "nd" | "rd" | "th" | "er" if follows_number => self.directives.push((span, "")),
            "am" | "pm" => {
                let clock = self.clock.filter(|&clock| clock < 13 * HOUR)?;
                self.clock = Some(clock % (12 * HOUR) + if word == "pm" { 12 * HOUR } else { 0 });
                let hour = self.directives.iter_mut().find(|(_, directive)| directive.ends_with('H'))?;
                hour.1 = if hour.1 == "%H" { "%I" } else { "%-I" };
                self.directives.push((span.clone(), if self.text[span] == word { "%P" } else { "%p" }));
            }
            word if FILLERS.contains(&word) => {}
            word if let Some((_, hours)) = ZONES.iter().find(|zone| zone.0 == word) => {
                self.zone.get_or_insert(3600 * hours);
                self.after_clock = true;
                return self.clock.map(drop);
            }
            word if let Some(month) = MONTHS.iter().position(|names| starts_one_of(names, word)) => {
                self.fields.push(Field { value: month as i32 + 1, unit: Unit::MonthName, span });
                self.after_clock = false;
            }
            word if starts_one_of(WEEKDAYS, word) => {
                self.directives.push((span, if word.len() > 5 { "%A" } else { "%a" }));
            }
            _ => return None,
        }
        Some(())
    }

    /// The letter of a quarter or a half stands before its digit, as in 2024Q2, or after it, as in 2Q24.
    fn announce(&mut self, unit: Unit) -> Option<()> {
        match &mut self.fields[..] {
            [only] if only.span.len() == 1 && only.unit == Unit::Unsaid => only.unit = unit,
            _ => self.unit = Some(unit),
        }
        Some(())
    }
}
