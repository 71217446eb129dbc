//! Puts a file's rows in time order, fills the skipped times, and says what looks wrong.

use super::choice::{self, Choice, Place, Unread};
use super::line::{End, Timeline};
use super::pace::{Pace, Spacing};
use super::reading::{Lack, Reading, Writer};
use super::review::{self, Label, Review, unusable};
use super::step::Step;
use super::{Time, TimeColumn, is_monotone, panel};
use crate::data::collect::{Rows, check_size};
use crate::data::series::Contents;
use crate::data::{DataOptions, Origin};
use crate::error::{Result, fail};
use crate::warning::Warning;

/// Of the last labels, how many show their spelling.
const SPELLING_SAMPLE: usize = 400;

struct Arranger<'a> {
    tables: &'a mut [Rows],
    contents: &'a mut Contents,
    options: &'a DataOptions,
    column: &'a TimeColumn,
    review: Review<'a>,
    step: Option<Step>,
}

/// Sets the sequences' clocks, and the timeline of `contents` or the reason why it has none.
pub(in crate::data) fn arrange(
    tables: &mut [Rows],
    origin: &Origin,
    contents: &mut Contents,
    options: &DataOptions,
) -> Result<()> {
    let step = options.step.as_deref().map(str::parse).transpose()?;
    let Some(column) = contents.names.clock.clone() else {
        return if step.is_some() { Err(needs_column(origin)) } else { Ok(()) };
    };
    let review = Review { origin, column: &column.name };
    Arranger { tables, contents, options, column: &column, review, step }.run()
}

pub(super) fn needs_column(origin: &Origin) -> crate::Error {
    let message = format!(
        "{} has no time column, which the setting `step` needs: name one with the setting `time`",
        origin.name
    );
    crate::Error::new(crate::ErrorKind::Data, message)
}

/// Whether an input is the length of each step, in any unit, so that the model sees the spacing.
pub(super) fn is_length(input: impl Iterator<Item = f64>, times: &[Time]) -> bool {
    let pairs = input.skip(1).zip(times.windows(2).map(|pair| pair[1].since(pair[0])));
    let pairs: Vec<(f64, f64)> = pairs.filter(|(input, _)| !input.is_nan()).collect();
    let (inputs, lengths) = pairs.iter().fold((0.0, 0.0), |sums, pair| (sums.0 + pair.0, sums.1 + pair.1));
    let error: f64 = pairs.iter().map(|(input, length)| (input / inputs - length / lengths).abs()).sum();
    let variation: f64 =
        pairs.iter().map(|(_, length)| (length / lengths - 1.0 / pairs.len() as f64).abs()).sum();
    error < 0.1 * variation
}

impl Arranger<'_> {
    fn label(&self, (sequence, row): Place) -> Label<'_> {
        let table = &self.tables[sequence];
        Label { line: table.sequence.lines[row], text: &table.keys()[row] }
    }

    /// Each kind is given once.
    fn warn(&mut self, warning: Warning, (sequence, row): Place) {
        if !self.contents.warnings.iter().any(|known| known.code == warning.code) {
            self.contents.warnings.push(warning.at(sequence, row));
        }
    }

    /// The rows stay as they are, and there are no times to count with.
    fn give_up(&mut self, fact: String) -> Result<()> {
        if self.step.is_some() {
            return Err(unusable(&fact, true));
        }
        self.contents.time_fault = Some(fact).filter(|_| !self.column.is_identifier);
        Ok(())
    }

    fn run(mut self) -> Result<()> {
        let keys: Vec<&[String]> = self.tables.iter().map(Rows::keys).collect();
        let mut choice = match choice::choose(&keys, self.step) {
            Ok(choice) => choice,
            Err(Unread::Words) => return self.review_words(),
            Err(Unread::From(place)) => {
                let fact = self.review.no_time(self.label(place));
                self.warn(self.review.unread(&fact), place);
                return self.give_up(fact);
            }
        };
        let all = || choice.times.iter().flatten();
        let are_years = self.column.holds_years(all());
        let is_calendar = match choice.reading {
            Reading::Numbers => are_years || self.column.holds_serial_dates(all()),
            _ => choice.lack != Lack::Year,
        };
        if let Some(step) = self.step {
            let sample = self.label((0, 0));
            let own = choice.reading.adapt(step, sample.text, are_years);
            self.step = Some(own.ok_or_else(|| self.review.unfit_step(sample, step))?);
        }
        self.tell_guesses(&mut choice);
        if !self.sort(&mut choice.times, is_calendar)? {
            return Ok(());
        }
        let last = &self.tables[self.tables.len() - 1].keys();
        let sample = last[last.len().saturating_sub(SPELLING_SAMPLE)..].iter().map(String::as_str);
        let timeline = Timeline {
            reading: choice.reading,
            writer: Writer::new(choice.reading, sample).for_step(self.step),
            step: self.step,
            origin: choice.times.iter().map(|times| times[0]).min().unwrap_or(choice.times[0][0]),
            is_calendar,
            takes_any_spacing: self.options.clock.dt,
        };
        self.fill(&mut choice.times, &timeline)?;
        let ends = self.review_spacing(&choice);
        if self.column.is_identifier {
            return Ok(());
        }
        // A sequence of one row goes on as the others do.
        let shared = ends.iter().find(|end| end.pace.is_some()).copied();
        for ((table, times), mut end) in self.tables.iter_mut().zip(&choice.times).zip(ends) {
            if let (None, Some(shared)) = (end.pace, shared) {
                end = End { last: end.last, ..shared };
            }
            table.sequence.clock = timeline.ticks(times, &end);
            table.sequence.end = Some(end);
        }
        self.contents.timeline = Some(timeline);
        Ok(())
    }

    fn review_words(&mut self) -> Result<()> {
        for sequence in 0..self.tables.len() {
            let keys = self.tables[sequence].keys();
            let orders = || keys.windows(2).map(|pair| review::compare_words(&pair[0], &pair[1]));
            let fall = orders().position(|order| order.is_some_and(|order| order.is_gt()));
            if let Some((first, row)) = review::repeated_word(keys) {
                let warning = match keys.iter().collect::<std::collections::HashSet<_>>().len() {
                    count
                        if 2 * count <= keys.len() && !crate::data::cell::is_time_name(&self.column.name) =>
                    {
                        self.review.panel(&self.column.name, count)
                    }
                    _ => self.review.repeat(self.label((sequence, first)).line, self.label((sequence, row))),
                };
                self.warn(warning, (sequence, row));
            } else if let Some(row) = fall.filter(|_| orders().all(|order| order.is_some())) {
                let fact = self.review.fall(self.label((sequence, row)), self.label((sequence, row + 1)));
                self.warn(self.review.disorder(&fact), (sequence, row + 1));
            }
        }
        self.give_up(self.review.words(self.label((0, 0))))
    }

    fn tell_guesses(&mut self, choice: &mut Choice) {
        if let Some(rival) = &choice.rival {
            let fact = self.review.ambiguity(self.label(rival.at), choice.reading, rival.reading);
            match self.review.doubt(&fact, rival, self.options.clock.any() || self.step.is_some()) {
                Some(warning) => self.contents.warnings.push(warning),
                None => self.contents.notes.push(fact),
            }
        }
        let years = || choice.times.iter().flatten().filter_map(|time| Some(time.civil()?.year()));
        if choice.lack == Lack::Century
            && !choice.times.iter().all(|times| is_monotone(times))
            && let (Some(first), Some(last)) = (years().min(), years().max())
            && last - first > 90
        {
            let fact =
                format!("{}: years of two digits were read as {first} to {last}", self.review.origin.name);
            self.contents.warnings.push(self.review.ambiguous(&format!("{fact}, but may start elsewhere")));
        }
        for (sequence, times) in choice.times.iter_mut().enumerate().filter(|_| choice.lack != Lack::Year) {
            let has_zone =
                |key: &String| super::spelling::Spelling::scan(key).is_none_or(|date| date.zone.is_some());
            if !has_zone(&self.tables[sequence].keys()[0])
                && let Some(row) = choice::mend_clock_changes(times)
                && sequence == 0
            {
                let line = self.review.origin.row(self.label((sequence, row)).line);
                self.contents
                    .notes
                    .push(format!("{line}: took the jump of an hour as a change of the clocks"));
            }
        }
    }

    /// `false` if the times fall and are not to be sorted.
    fn sort(&mut self, sequences: &mut [Vec<Time>], is_calendar: bool) -> Result<bool> {
        let (mut fault, mut moved) = (None, None);
        for (sequence, times) in sequences.iter_mut().enumerate() {
            let (order, names) = (choice::order(times), &self.contents.names);
            let marks = &self.tables[sequence].marks;
            if let Some((column, count)) =
                panel::find(times, &order, marks, names.marks.len(), names.plain_marks)
            {
                self.warn(self.review.panel(&names.marks[column], count), (sequence, 0));
            }
            let Some(fall) = times.windows(2).position(|pair| pair[0] > pair[1]) else { continue };
            if is_calendar {
                if panel::starts_again(times, &order) {
                    let fact =
                        self.review.fall(self.label((sequence, fall)), self.label((sequence, fall + 1)));
                    self.warn(self.review.restart(&fact), (sequence, 0));
                }
                moved = Some(moved.unwrap_or(true) && is_monotone(times));
                *times = order.iter().map(|&row| times[row]).collect();
                self.tables[sequence].reorder(&order);
            } else if fault.is_none() {
                let fact = self.review.fall(self.label((sequence, fall)), self.label((sequence, fall + 1)));
                if !self.is_panel() {
                    self.warn(self.review.disorder(&fact), (sequence, fall + 1));
                }
                fault = Some(fact);
            }
        }
        if let Some(ran_backwards) = moved {
            let how = if ran_backwards { "ran backwards" } else { "were out of order" };
            let name = crate::data::quoted(&self.column.name);
            self.contents.notes.push(format!("the rows {how}, and were sorted by {name}, oldest first"));
        }
        fault.map_or(Ok(true), |fact| self.give_up(fact).map(|()| false))
    }

    fn is_panel(&self) -> bool {
        self.contents.warnings.iter().any(|warning| warning.code == "several-series")
    }

    /// Adds a missing row for each time that the given step skips.
    fn fill(&mut self, sequences: &mut [Vec<Time>], timeline: &Timeline) -> Result<()> {
        let Some(step) = self.step else { return Ok(()) };
        let (mut total, mut added) = (0_usize, 0);
        for (sequence, times) in sequences.iter_mut().enumerate() {
            let pace = Pace::given(step, times);
            let skipped_before = |row: usize| match pace.whole_steps(times[row.saturating_sub(1)], times[row])
            {
                Some(steps) => Ok(steps.saturating_sub(1)),
                None if pace.is_closed(times[row]) => {
                    let label = self.label((sequence, row));
                    let place = self.review.origin.cell(label.line, &self.column.name);
                    fail!(
                        Data,
                        "{place}: {} is at a weekend, and the step is {step}",
                        crate::data::quoted(label.text)
                    )
                }
                None => Err(self.review.off_step(
                    self.label((sequence, row - 1)),
                    self.label((sequence, row)),
                    step,
                )),
            };
            let skipped = (0..times.len()).map(skipped_before).collect::<Result<Vec<usize>>>()?;
            total = skipped.iter().fold(total, |total, &count| total.saturating_add(count).saturating_add(1));
            let (names, name) =
                (&self.contents.names, format!("{}, at steps of {step},", self.review.origin.name));
            // A label and a time take as much room as sixteen values.
            check_size(&name, total, names.observed.len() + names.inputs.len() + 16)?;
            let mut filled = Vec::new();
            for (row, &count) in skipped.iter().enumerate() {
                let between =
                    (1..=count).map(|steps| pace.advance(times[row - 1], steps).unwrap_or(times[row]));
                filled.extend(between.map(|time| (None, time)).chain([(Some(row), times[row])]));
            }
            added += filled.len() - times.len();
            let input = names.time_input();
            let rows = filled.iter().map(|&(row, time)| {
                let number = if let Time::Number(number) = time { Some(number) } else { None };
                row.ok_or_else(|| (timeline.writer.write(time), input.zip(number)))
            });
            self.tables[sequence].rebuild(rows);
            *times = filled.into_iter().map(|(_, time)| time).collect();
        }
        if added > 0 {
            let rows = if added == 1 { "row" } else { "rows" };
            self.contents
                .notes
                .push(format!("added {added} missing {rows} for the times that steps of {step} skip"));
        }
        Ok(())
    }

    fn model_sees_spacing(&self, sequence: usize, times: &[Time]) -> bool {
        let (names, inputs) = (&self.contents.names.inputs, &self.tables[sequence].sequence.inputs);
        self.options.reads_lengths()
            || (0..names.len())
                .any(|input| is_length(inputs[input..].iter().step_by(names.len()).copied(), times))
    }

    fn review_spacing(&mut self, choice: &Choice) -> Vec<End> {
        let in_weeks = choice.reading.grain(self.label((0, 0)).text) == Some("week");
        let mut ends = Vec::new();
        for (sequence, times) in choice.times.iter().enumerate() {
            let given = self.step.map(|step| Pace::given(step, times));
            let mut pace = given.or_else(|| Pace::shortest(times, in_weeks));
            let spacing = pace
                .filter(|_| given.is_none())
                .map_or(Spacing::Regular, |pace| pace.spacing(times, in_weeks));
            let repeat = times.windows(2).position(|pair| pair[0] == pair[1]);
            let is_odd = repeat.is_some() || !matches!(spacing, Spacing::Regular | Spacing::Loose);
            if is_odd && !self.is_panel() && !self.model_sees_spacing(sequence, times) {
                let label = |row: usize| self.label((sequence, row));
                let repeat = repeat.map(|row| (row + 1, self.review.repeat(label(row).line, label(row + 1))));
                let is_known = self.options.clock.has_own_dt && matches!(spacing, Spacing::Uneven { .. });
                let gap = pace.filter(|_| !self.column.is_identifier && !is_known);
                let gap = gap.and_then(|pace| self.review.spacing(pace, spacing, label));
                repeat.into_iter().chain(gap).for_each(|(row, warning)| self.warn(warning, (sequence, row)));
            }
            if matches!(spacing, Spacing::Uneven { .. }) {
                pace = Pace::median(times);
            }
            ends.push(End { last: times[times.len() - 1], pace, spacing });
        }
        ends
    }
}
