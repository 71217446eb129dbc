//! The time at which a model's `origin` holds, and so the length of the first step.

use super::Tick;
use super::line::Timeline;
use super::reading::{Reading, USUAL_YEAR, in_year};
use crate::data::quoted;
use crate::error::{Result, fail};

/// A model's `start`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum StartTime {
    /// As the formulas' `time` counts.
    Number(f64),
    /// As the time column would spell it, or as a date that can be read in one way only.
    Label(String),
}

impl std::fmt::Display for StartTime {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Number(time) => write!(formatter, "{time}"),
            Self::Label(label) => formatter.write_str(&quoted(label)),
        }
    }
}

impl StartTime {
    /// The tick of a first row at `time`, in data that have no time column.
    pub(crate) fn counted_tick(&self, time: f64) -> Result<Tick> {
        self.first_tick(None, time)
    }

    pub(in crate::data) fn first_tick(&self, timeline: Option<&Timeline>, time: f64) -> Result<Tick> {
        let start = match (self, timeline) {
            (Self::Number(start), _) => Some(*start),
            (Self::Label(label), Some(timeline)) => timeline.time_of(label),
            (Self::Label(_), None) => None,
        };
        let Some(start) = start else {
            fail!(
                Data,
                "the model's `start`, {self}, is no time like those of the data: give it as their time column would"
            )
        };
        let hint = match timeline.map(|timeline| timeline.reading) {
            _ if start <= time => return Ok([time - start, time]),
            _ if matches!(self, Self::Label(_)) => String::new(),
            Some(Reading::Numbers) => format!(", whose time is {time}"),
            Some(_) => ": with dates, give it as a date in quotes".to_owned(),
            None => ": with no time column, the rows' times are 0, 1, 2 and so on".to_owned(),
        };
        fail!(Data, "the model's `start`, {self}, is after the first row{hint}")
    }
}

impl Timeline {
    fn time_of(&self, label: &str) -> Option<f64> {
        let near = self.origin.civil().unwrap_or(in_year(USUAL_YEAR));
        let is_iso = label.as_bytes().get(4) == Some(&b'-') && self.reading != Reading::Numbers;
        let in_iso = || Reading::candidates(label).first().filter(|_| is_iso)?.read(label, near);
        let time = self.reading.read(label, near).or_else(in_iso)?;
        Some(self.tick(time, time)[1])
    }
}
