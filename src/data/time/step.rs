//! The regular spacing of rows, as a user writes it.

use std::fmt;
use std::str::FromStr;

use crate::data::quoted;
use crate::error::{Error, Result, fail};

/// Nanoseconds in each.
pub(super) const SECOND: i128 = 1_000_000_000;
pub(super) const MINUTE: i128 = 60 * SECOND;
pub(super) const HOUR: i128 = 60 * MINUTE;
pub(super) const DAY: i128 = 24 * HOUR;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Step {
    /// In the time column's own unit.
    Number(f64),
    /// Time that passes, in nanoseconds.
    Elapsed(i128),
    /// On the calendar, where a day stays one when the clocks change.
    Days(i64),
    /// Monday to Friday.
    BusinessDays(i64),
    Months(i64),
}

impl FromStr for Step {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let words = text.trim().to_lowercase().replace(['_', '\u{a0}'], " ");
        let digits = words.find(char::is_alphabetic).filter(|_| words.parse::<f64>().is_err());
        let (count, unit) = words.split_at(digits.unwrap_or(words.len()));
        let count = match count.split_once('/') {
            Some((above, below)) => number(above).zip(number(below)).map(|(above, below)| above / below),
            None if count.is_empty() && !unit.is_empty() => Some(1.0),
            None => number(count),
        };
        match count.filter(|count| count.is_normal()).and_then(|count| Self::new(count, unit)) {
            Some(step) => Ok(step),
            None => fail!(
                Usage,
                "{} is not a step: give a number above 0, alone or with a unit, such as 1, \"15 minutes\", \
                 \"1 business day\" or \"3 months\"",
                quoted(text)
            ),
        }
    }
}

fn number(text: &str) -> Option<f64> {
    text.trim().parse().ok().filter(|&number| number > 0.0)
}

impl Step {
    pub(super) fn new(count: f64, unit: &str) -> Option<Self> {
        let whole = |count: f64| (count.fract() == 0.0 && count < 1e6).then_some(count as i64);
        let elapsed = |unit: i128| {
            let length = (count * unit as f64).round();
            (1.0..1e20).contains(&length).then_some(Self::Elapsed(length as i128))
        };
        let unit = unit.strip_suffix('s').filter(|stem| stem.len() > 1).unwrap_or(unit);
        match unit {
            "" => Some(Self::Number(count)),
            "us" | "microsecond" => elapsed(SECOND / 1_000_000),
            "ms" | "millisecond" => elapsed(SECOND / 1000),
            "s" | "sec" | "second" => elapsed(SECOND),
            "min" | "minute" => elapsed(MINUTE),
            "h" | "hr" | "hour" | "hourly" => elapsed(HOUR),
            "d" | "day" | "daily" => whole(count).map(Self::Days).or_else(|| elapsed(DAY)),
            "b" | "business day" | "trading day" | "working day" | "weekday" => {
                whole(count).map(Self::BusinessDays)
            }
            "w" | "week" | "weekly" => whole(7.0 * count).map(Self::Days),
            "mo" | "month" | "monthly" => whole(count).map(Self::Months),
            "q" | "quarter" | "quarterly" => whole(3.0 * count).map(Self::Months),
            "y" | "yr" | "year" | "yearly" | "annual" => whole(12.0 * count).map(Self::Months),
            // Also `m`, which is a month to some and a minute to others.
            _ => None,
        }
    }
}

/// As a user would write it.
impl fmt::Display for Step {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (count, unit) = match *self {
            Self::Number(length) => {
                return write!(formatter, "{}", format!("{length:.5e}").parse().unwrap_or(length));
            }
            Self::Elapsed(length) if length % HOUR == 0 => ((length / HOUR) as f64, "hour"),
            Self::Elapsed(length) if length % MINUTE == 0 => ((length / MINUTE) as f64, "minute"),
            Self::Elapsed(length) => (length as f64 / SECOND as f64, "second"),
            Self::Days(days) if days % 7 == 0 => ((days / 7) as f64, "week"),
            Self::Days(days) => (days as f64, "day"),
            Self::BusinessDays(days) => (days as f64, "business day"),
            Self::Months(months) if months % 12 == 0 => ((months / 12) as f64, "year"),
            Self::Months(months) => (months as f64, "month"),
        };
        write!(formatter, "\"{count} {unit}{}\"", if count == 1.0 { "" } else { "s" })
    }
}
