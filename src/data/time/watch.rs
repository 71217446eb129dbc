//! The times of a pipe, which come one at a time and are never put in another order.

use std::collections::VecDeque;

use super::arrange::{is_length, needs_column};
use super::choice;
use super::line::{End, Timeline};
use super::pace::{Pace, Spacing};
use super::reading::{Lack, Reading, USUAL_YEAR, Writer, in_year};
use super::review::{Label, Review, compare_words, unusable};
use super::step::Step;
use super::{Tick, Time, TimeColumn};
use crate::data::{DataOptions, Origin, quoted};
use crate::error::{Result, fail};
use crate::limits::MAX_STEPS;
use crate::warning::Warning;

/// The spacing is judged on this many of the latest rows, each time that half of them are new.
const WINDOW: usize = 64;

/// A reading that has fitted every label so far.
#[derive(Clone, Copy)]
struct Track {
    reading: Reading,
    first: Time,
    previous: Time,
    latest: Time,
}

struct Seen {
    line: usize,
    step: usize,
    key: String,
    inputs: Vec<f64>,
}

/// The times from the last row up to the newest, which ends them.
pub(in crate::data) struct Stride {
    timeline: Option<Timeline>,
    pace: Option<Pace>,
    previous: Time,
    end: Time,
    /// The times that are skipped, and how many of them have been handed out.
    skipped: usize,
    taken: usize,
}

impl Stride {
    /// The label and the tick of the next time that the step skips.
    pub fn next_skipped(&mut self) -> Option<(String, Tick)> {
        let (timeline, pace) = (self.timeline.as_ref()?, self.pace.filter(|_| self.taken < self.skipped)?);
        self.taken += 1;
        let time = pace.advance(self.previous, self.taken)?;
        Some((timeline.writer.write(time), [timeline.given_length()?, timeline.tick(time, time)[1]]))
    }

    /// As [`Timeline::days`], for any of its ticks.
    pub fn days(&self, tick: Tick) -> Option<[f64; 2]> {
        let end = End { last: self.end, pace: self.pace, spacing: Spacing::Regular };
        self.timeline.as_ref()?.days(Some(&end), tick)
    }

    pub fn timeline(&self) -> Option<&Timeline> {
        self.timeline.as_ref()
    }

    /// Of the newest row. The first has a length of 0, unless a step is given.
    pub fn tick(&self, is_first: bool) -> Option<Tick> {
        let timeline = self.timeline.as_ref()?;
        let [length, time] = timeline.tick(self.previous, self.end);
        Some([timeline.given_length().filter(|_| is_first || length > 0.0).unwrap_or(length), time])
    }
}

pub(in crate::data) struct Watch {
    origin: Origin,
    column: TimeColumn,
    step: Option<Step>,
    options: DataOptions,
    /// The most likely first. Empty once the labels have proved to be no times.
    tracks: Vec<Track>,
    recent: VecDeque<Seen>,
    rows: usize,
    pub warnings: Vec<Warning>,
}

impl Watch {
    pub fn new(origin: &Origin, column: Option<&TimeColumn>, options: &DataOptions) -> Result<Option<Self>> {
        let step = options.step.as_deref().map(str::parse).transpose()?;
        let Some(column) = column.cloned() else {
            return if step.is_some() { Err(needs_column(origin)) } else { Ok(None) };
        };
        let (origin, options) = (origin.clone(), options.clone());
        let (tracks, recent, warnings) = Default::default();
        Ok(Some(Self { origin, column, step, options, tracks, recent, rows: 0, warnings }))
    }

    fn review(&self) -> Review<'_> {
        Review { origin: &self.origin, column: &self.column.name }
    }

    fn warn(&mut self, warning: Warning, step: usize) {
        if !self.warnings.iter().any(|known| known.code == warning.code) {
            self.warnings.push(warning.at(0, step));
        }
    }

    fn needs_times(&self) -> bool {
        self.step.is_some() || (self.options.clock.any() && !self.column.is_identifier)
    }

    fn refuse_if_needed(&self, fact: &str) -> Result<()> {
        if self.needs_times() { Err(unusable(fact, self.step.is_some())) } else { Ok(()) }
    }

    /// Takes the row that will be this `step` if none is skipped.
    pub fn take(&mut self, line: usize, step: usize, key: String, inputs: &[f64]) -> Result<Stride> {
        let label = Label { line, text: &key };
        match self.recent.back().map(|seen| (seen.line, seen.key.clone())) {
            None => self.start(label)?,
            Some((line, text)) => self.follow(Label { line, text: &text }, label, step)?,
        }
        let stride = self.stride(label)?;
        self.recent.push_back(Seen { line, step, key, inputs: inputs.to_vec() });
        if self.recent.len() > WINDOW {
            self.recent.pop_front();
        }
        self.rows += 1;
        if self.rows.is_multiple_of(WINDOW / 2) {
            self.review_spacing();
        }
        Ok(stride)
    }

    fn start(&mut self, label: Label) -> Result<()> {
        let track = |reading: Reading| {
            // A leap year, in which every day and month is a date.
            let year = if reading.lack(label.text) == Lack::Year { 2000 } else { USUAL_YEAR };
            let first = reading.read(label.text, in_year(year))?;
            Some(Track { reading, first, previous: first, latest: first })
        };
        self.tracks = Reading::candidates(label.text).into_iter().filter_map(track).collect();
        // 2010.11 is a month until a label shows otherwise, as 2010.25 would.
        if label.text.split_once('.').is_some_and(|(year, month)| year.len() == 4 && month.len() == 2) {
            self.tracks.sort_by_key(|track| track.reading != Reading::YearFirst);
        }
        if self.tracks.is_empty() {
            self.refuse_if_needed(&self.review().words(label))?;
        }
        Ok(())
    }

    fn follow(&mut self, previous: Label, label: Label, step: usize) -> Result<()> {
        let had_times = !self.tracks.is_empty();
        self.tracks.retain_mut(|track| {
            let time = track.reading.read(label.text, track.latest.civil().unwrap_or(in_year(USUAL_YEAR)));
            (track.previous, track.latest) = (track.latest, time.unwrap_or(track.latest));
            time.is_some()
        });
        if self.tracks.iter().any(|track| track.previous <= track.latest) {
            self.tracks.retain(|track| track.previous <= track.latest);
        }
        let order = match self.tracks.first() {
            Some(track) => Some(track.previous.cmp(&track.latest)),
            None if had_times => {
                let fact = self.review().no_time(label);
                self.refuse_if_needed(&fact)?;
                self.warn(self.review().unread(&fact), step);
                None
            }
            None => compare_words(previous.text, label.text).filter(|order| order.is_gt()),
        };
        if order.is_some_and(|order| order.is_gt()) {
            let fact = self.review().fall(previous, label);
            self.refuse_if_needed(&fact)?;
            let message = format!(
                "{fact}, but a stream is taken in the order in which it comes: sort it, or name a file"
            );
            self.warn(Warning::new("time-order", message), step);
        } else if order.is_some_and(|order| order.is_eq()) && !self.options.reads_lengths() {
            self.warn(self.review().repeat(previous.line, label), step);
        }
        Ok(())
    }

    fn stride(&mut self, label: Label) -> Result<Stride> {
        let nothing = Time::Number(0.0);
        let mut stride =
            Stride { timeline: None, pace: None, previous: nothing, end: nothing, skipped: 0, taken: 0 };
        if !self.needs_times() {
            return Ok(stride);
        }
        let own_step = |track: &Track| {
            let are_years = self.column.holds_years([track.first].iter());
            track.reading.adapt(self.step?, label.text, are_years)
        };
        let steps =
            |track: &Track| Pace::given(own_step(track)?, &[]).whole_steps(track.previous, track.latest);
        let is_order = |track: &Track| matches!(track.reading, Reading::DayFirst | Reading::MonthFirst);
        let is_date = |track: &&Track| is_order(track) && is_order(&self.tracks[0]);
        // Where day and month may be either way round, the shorter move is the likelier.
        let length = |track: &Track| match self.step {
            Some(_) => steps(track).map_or(f64::INFINITY, |steps| steps as f64),
            None if is_date(&track) => track.latest.since(track.previous),
            None => f64::INFINITY,
        };
        let Some(&track) = self.tracks.iter().min_by(|a, b| length(a).total_cmp(&length(b))) else {
            return Ok(stride);
        };
        (stride.previous, stride.end) = (track.previous, track.latest);
        let step = own_step(&track);
        if let Some(given) = self.step {
            let step = step.ok_or_else(|| self.review().unfit_step(label, given))?;
            let previous =
                self.recent.back().map_or(label, |seen| Label { line: seen.line, text: &seen.key });
            let steps = steps(&track).ok_or_else(|| self.review().off_step(previous, label, step))?;
            if steps > MAX_STEPS {
                let place = self.origin.cell(label.line, &self.column.name);
                fail!(
                    Limit,
                    "{place}: {} skips more than the limit of {MAX_STEPS} steps",
                    quoted(label.text)
                );
            }
            stride.pace = Some(Pace::given(step, &[track.first, track.previous, track.latest]));
            stride.skipped = steps.saturating_sub(1);
        }
        let is_rival = |other: &&Track| length(other) != length(&track);
        let rival = self.tracks.iter().filter(is_date).find(is_rival).map(|rival| rival.reading);
        let at = self.recent.back().map_or(0, |seen| seen.step + 1);
        if let Some(rival) = rival.filter(|_| self.step.is_none() || stride.skipped > 0) {
            let fact = self.review().ambiguity(label, track.reading, rival);
            self.warn(self.review().ambiguous(&fact), at);
        }
        let sample = self.recent.iter().map(|seen| seen.key.as_str()).filter(|_| stride.skipped > 0);
        let sample = sample.chain(Some(label.text).filter(|_| stride.skipped > 0));
        stride.timeline = Some(Timeline {
            reading: track.reading,
            writer: Writer::new(track.reading, sample).for_step(step),
            step,
            origin: track.first,
            is_calendar: false,
            takes_any_spacing: false,
        });
        Ok(stride)
    }

    /// Looks for gaps among the latest rows. The end of the stream calls for it too.
    pub fn review_spacing(&mut self) {
        let is_said =
            self.warnings.iter().any(|warning| ["time-gap", "uneven-times"].contains(&warning.code));
        if is_said || self.step.is_some() || self.options.reads_lengths() || self.column.is_identifier {
            return;
        }
        let keys: Vec<String> = self.recent.iter().map(|seen| seen.key.clone()).collect();
        let Ok(mut choice) = choice::choose(&[&keys], None) else { return };
        let times = &mut choice.times[0];
        choice::mend_clock_changes(times);
        let input = |input: usize| self.recent.iter().map(move |seen| seen.inputs[input]);
        if !times.is_sorted() || (0..self.options.inputs.len()).any(|at| is_length(input(at), times)) {
            return;
        }
        let label = |row: usize| Label { line: self.recent[row].line, text: &keys[row] };
        let in_weeks = choice.reading.grain(&keys[0]) == Some("week");
        let found = Pace::shortest(times, in_weeks)
            .and_then(|pace| self.review().spacing(pace, pace.spacing(times, in_weeks), label));
        let is_news =
            |(_, warning): &(usize, Warning)| warning.code == "time-gap" || !self.options.clock.has_own_dt;
        if let Some((row, warning)) = found.filter(is_news) {
            self.warn(warning, self.recent[row].step);
        }
    }
}
