//! Time labels as times: their order, their spacing, and what comes after them.
//!
//! `column` finds the cells that hold a row's time, `spelling` and `reading` make a [`Time`] of them, and
//! `pace` tells the steps between two. `arrange` does all that for a file and `watch` for a pipe, and both
//! report through `review`.

mod arrange;
mod choice;
mod column;
mod future;
mod line;
mod pace;
mod panel;
mod reading;
mod review;
mod spelling;
mod start;
mod step;
mod watch;

use std::cmp::Ordering;

use jiff::SignedDuration;
use jiff::civil::DateTime;

pub(super) use arrange::arrange;
pub(super) use column::TimeColumn;
pub(super) use future::Future;
pub(super) use line::{End, Timeline};
pub(super) use review::{AMBIGUOUS, unusable};
pub(super) use spelling::is_date;
pub(crate) use start::StartTime;
pub(crate) use step::Step;
use step::{DAY, SECOND};
pub(super) use watch::{Stride, Watch};

const EPOCH: DateTime = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);

/// The length of the step that ends at a row, and the row's time, as formulas see them.
pub(crate) type Tick = [f64; 2];

/// The times of one column are all of one kind.
#[derive(Clone, Copy, Debug)]
enum Time {
    /// Finite.
    Number(f64),
    /// As the label has it, with its zone's seconds east of UTC.
    Date(DateTime, i32),
}

impl Time {
    fn civil(self) -> Option<DateTime> {
        if let Self::Date(civil, _) = self { Some(civil) } else { None }
    }

    /// Nanoseconds from 1970, for a date.
    fn instant(self) -> i128 {
        let Self::Date(civil, offset) = self else { return 0 };
        civil.duration_since(EPOCH).as_nanos() - i128::from(offset) * SECOND
    }

    /// In days, or in the numbers' own unit.
    fn since(self, earlier: Self) -> f64 {
        if let (Self::Number(later), Self::Number(earlier)) = (self, earlier) {
            return later - earlier;
        }
        let span = self.instant() - earlier.instant();
        (span / DAY) as f64 + (span % DAY) as f64 / DAY as f64
    }

    /// From 1970, for a date.
    fn in_days(self) -> Option<f64> {
        self.civil().map(|_| self.since(Self::Date(EPOCH, 0)))
    }

    /// The day on the label's own calendar, from a Thursday; a number stands for itself.
    fn day(self) -> i64 {
        match self {
            Self::Number(number) => number.clamp(-1e15, 1e15) as i64,
            Self::Date(civil, _) => civil.date().duration_since(EPOCH.date()).as_hours() / 24,
        }
    }

    fn plus_days(self, days: i64) -> Option<Self> {
        match self {
            Self::Number(number) => Some(Self::Number(number + days as f64)),
            Self::Date(..) => self.plus_nanoseconds(i128::from(days) * DAY),
        }
    }

    fn plus_nanoseconds(self, span: i128) -> Option<Self> {
        let Self::Date(civil, offset) = self else { return None };
        Some(Self::Date(civil.checked_add(SignedDuration::try_from_nanos_i128(span)?).ok()?, offset))
    }
}

impl Ord for Time {
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Number(own), Self::Number(other)) => (own + 0.0).total_cmp(&(other + 0.0)),
            (Self::Date(own, zone), Self::Date(other, other_zone)) if zone == other_zone => own.cmp(other),
            _ => self.instant().cmp(&other.instant()),
        }
    }
}

impl PartialOrd for Time {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Time {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Time {}

/// The date that is this many days from 1970, to the second.
pub(super) fn date_of_day(days: f64) -> String {
    let date = EPOCH.saturating_add(SignedDuration::from_secs((days * 86_400.0).round() as i64));
    date.strftime(if days.fract() == 0.0 { "%Y-%m-%d" } else { "%Y-%m-%d %H:%M:%S" }).to_string()
}

fn is_monotone(times: &[Time]) -> bool {
    times.is_sorted() || times.iter().rev().is_sorted()
}
