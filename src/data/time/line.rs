//! Times as formulas see them, and as they go on after the last row.

use super::pace::{Pace, Spacing};
use super::reading::{Lack, Reading, USUAL_YEAR, Writer, in_year};
use super::step::Step;
use super::{EPOCH, Tick, Time};

/// What all the sequences of a table share.
#[derive(Clone, Debug)]
pub(in crate::data) struct Timeline {
    pub(super) reading: Reading,
    pub(super) writer: Writer,
    /// The one that the user gave.
    pub(super) step: Option<Step>,
    /// The earliest time, from which dates are counted.
    pub(super) origin: Time,
    /// They are dates or years, and were put in order.
    pub(super) is_calendar: bool,
    /// The model reads the length of each step.
    pub(super) takes_any_spacing: bool,
}

/// Where a sequence stops, and how it would go on.
#[derive(Clone, Copy, Debug)]
pub(in crate::data) struct End {
    pub(super) last: Time,
    pub(super) pace: Option<Pace>,
    pub(super) spacing: Spacing,
}

impl End {
    /// The pace, if the times keep to it so well that the next is no guess.
    pub(super) fn sure_pace(&self) -> Option<Pace> {
        self.pace.filter(|_| matches!(self.spacing, Spacing::Regular | Spacing::Gaps { .. }))
    }

    fn ahead(&self, steps: usize) -> Option<Time> {
        if steps == 0 { Some(self.last) } else { self.pace?.advance(self.last, steps) }
    }
}

impl Timeline {
    /// For one sequence whose times are rising numbers.
    pub fn of_numbers(numbers: &[f64]) -> (Self, Vec<Tick>, End) {
        let times: Vec<Time> = numbers.iter().copied().map(Time::Number).collect();
        let labels: Vec<String> = numbers.iter().rev().take(100).map(f64::to_string).collect();
        let timeline = Self {
            reading: Reading::Numbers,
            writer: Writer::new(Reading::Numbers, labels.iter().map(String::as_str)),
            step: None,
            origin: times[0],
            is_calendar: false,
            takes_any_spacing: true,
        };
        let pace = Pace::median(&times);
        let spacing = pace.map_or(Spacing::Regular, |pace| pace.spacing(&times, false));
        let end = End { last: times[times.len() - 1], pace, spacing };
        let ticks = timeline.ticks(&times, &end);
        (timeline, ticks, end)
    }

    /// Numbers keep their unit. Dates count in steps if one is given, and else in days.
    pub(super) fn tick(&self, previous: Time, time: Time) -> Tick {
        let pace = self.step.map(|step| Pace::given(step, &[]));
        let between = |from: Time| match pace {
            Some(pace @ Pace { step: Step::Number(length), .. }) => pace.steps(from, time).round() * length,
            Some(pace) => pace.steps(from, time).round(),
            None => time.since(from),
        };
        [between(previous), if let Time::Number(number) = time { number } else { between(self.origin) }]
    }

    /// From 1970, if the times are dates.
    pub fn origin_in_days(&self) -> Option<f64> {
        self.origin.in_days()
    }

    /// Where labels stand on an axis: numbers as they are, and dates in days from 1970 by the clock of the first row.
    /// Labels with no year have no place, since an axis would make one up.
    pub fn places(&self, labels: &[String]) -> Option<Vec<f64>> {
        let mut last = self.origin;
        let place = |label: &String| {
            let near = last.civil().unwrap_or(in_year(USUAL_YEAR));
            last = self.reading.read(label, near).filter(|_| self.reading.lack(label) != Lack::Year)?;
            match (last, self.origin) {
                (Time::Number(number), _) => Some(number),
                (_, Time::Date(_, zone)) => Some(last.since(Time::Date(EPOCH, zone))),
                _ => None,
            }
        };
        labels.iter().map(place).collect()
    }

    /// For dates, what turns a `time` within the step of `tick` into days from 1970: an offset, and a factor.
    pub fn days(&self, end: Option<&End>, [length, time]: Tick) -> Option<[f64; 2]> {
        let origin = self.origin_in_days()?;
        let Some(step) = self.step else { return Some([origin, 1.0]) };
        let pace = end.and_then(|end| end.pace).unwrap_or_else(|| Pace::given(step, &[self.origin]));
        let day =
            |time: f64| pace.shift(self.origin, time as i64).and_then(Time::in_days).unwrap_or(f64::MAX);
        let start = (time - length).floor().min(time - 1.0);
        let factor = (day(time) - day(start)) / (time - start);
        Some([day(time) - factor * time, factor])
    }

    /// Of the first step, where it is not for the second row to tell.
    pub(super) fn given_length(&self) -> Option<f64> {
        self.step.map(|step| if let Step::Number(length) = step { length } else { 1.0 })
    }

    /// The first step is as long as the first that has any length.
    pub(super) fn ticks(&self, times: &[Time], end: &End) -> Vec<Tick> {
        let mut ticks: Vec<Tick> =
            (0..times.len()).map(|at| self.tick(times[at.saturating_sub(1)], times[at])).collect();
        let first = self.given_length().or(ticks.iter().map(|tick| tick[0]).find(|&length| length > 0.0));
        ticks[0][0] = first.or_else(|| Some(self.tick_ahead(end, 1)?[0])).unwrap_or(1.0);
        ticks
    }

    /// `steps` counts from 1 after the last row.
    pub fn tick_ahead(&self, end: &End, steps: usize) -> Option<Tick> {
        Some(self.tick(end.ahead(steps - 1)?, end.ahead(steps)?))
    }

    /// Uneven times go on only for a model that reads them, whose user must see what was assumed.
    pub fn label_ahead(&self, end: &End, steps: usize) -> Option<String> {
        let is_shown = end.sure_pace().is_some() || self.takes_any_spacing;
        end.ahead(steps).filter(|_| is_shown).map(|time| self.writer.write(time))
    }
}
