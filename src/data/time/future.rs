//! The rows of a table that belong to a forecast: by sequence and by time, where it has those columns.

use std::collections::HashMap;

use super::choice::{self, Unread};
use super::line::{End, Timeline};
use super::pace::{Pace, SLACK};
use super::reading::{Lack, Reading};
use super::review::{Label, Review};
use super::{Tick, Time};
use crate::data::collect::{Collector, Rows};
use crate::data::series::{Contents, Sequence};
use crate::data::{Origin, quoted};
use crate::error::{Result, fail};

/// The steps after a sequence's last row.
#[derive(Clone, Debug, Default)]
pub(in crate::data) struct Future {
    pub steps: usize,
    /// Row by row.
    pub inputs: Vec<f64>,
    /// Empty unless the rows were matched by time.
    pub clock: Vec<Tick>,
    /// Empty where the data's own times go on.
    pub labels: Vec<String>,
}

/// The times of a table's rows, and the rows in their order.
struct Timed {
    times: Vec<Time>,
    order: Vec<usize>,
}

struct Matcher<'a> {
    data: &'a Contents,
    table: &'a Collector,
    origin: &'a Origin,
    steps: usize,
}

impl Future {
    /// One for each sequence of `data`. An error if `table` does not cover `steps` of each.
    pub fn find(data: &Contents, table: &Collector, steps: usize) -> Result<Vec<Self>> {
        let matcher = Matcher { data, table, origin: &table.origin, steps };
        let by_name: HashMap<_, _> =
            table.tables.iter().enumerate().map(|(at, rows)| (rows.sequence.name.as_deref(), at)).collect();
        let (timed, is_matched) = matcher.times()?;
        let find = |sequence: &Sequence| {
            let name = sequence.name.as_deref().filter(|_| table.names.sequence.is_some());
            let Some(&at) = by_name.get(&name) else {
                fail!(Data, "{} has no rows{}", table.origin.name, of(sequence))
            };
            let (rows, timed) = (&table.tables[at], timed.get(at));
            match (timed, data.timeline.as_ref().zip(sequence.end.as_ref())) {
                (Some(timed), Some((timeline, end))) if is_matched => {
                    matcher.by_time(sequence, timeline, end, rows, timed)
                }
                _ => matcher.by_position(sequence, rows, timed),
            }
        };
        data.sequences.iter().map(find).collect()
    }
}

fn of(sequence: &Sequence) -> String {
    sequence.name.as_ref().map(|name| format!(" for sequence {}", quoted(name))).unwrap_or_default()
}

impl Matcher<'_> {
    /// The times of each of the table's sequences, if they give its rows an order; and whether they are on the
    /// data's own scale.
    fn times(&self) -> Result<(Vec<Timed>, bool)> {
        let Some(column) = &self.table.names.clock else { return Ok((Vec::new(), false)) };
        let keys: Vec<&[String]> = self.table.tables.iter().map(Rows::keys).collect();
        let review = Review { origin: self.origin, column: &column.name };
        let label = |(sequence, row): (usize, usize)| Label {
            line: self.table.tables[sequence].sequence.lines[row],
            text: &keys[sequence][row],
        };
        let own =
            self.data.timeline.as_ref().zip(self.data.sequences[0].end).zip(self.data.names.clock.as_ref());
        let is_namesake =
            own.is_some_and(|(_, own)| own.name.eq_ignore_ascii_case(&column.name) && !own.is_counter);
        let timed = |sequences: Vec<Vec<Time>>| {
            sequences.into_iter().map(|times| Timed { order: choice::order(&times), times }).collect()
        };
        let choice = match choice::choose(&keys, None) {
            Ok(choice) => choice,
            Err(Unread::From(place)) if own.is_some() => fail!(Data, "{}", review.no_time(label(place))),
            Err(_) if is_namesake => fail!(Data, "{}", review.words(label((0, 0)))),
            Err(_) => return Ok((Vec::new(), false)),
        };
        let is_calendar = match choice.reading {
            Reading::Numbers => column.holds_years(choice.times.iter().flatten()),
            _ => choice.lack != Lack::Year,
        };
        let Some(((timeline, end), _)) = own.filter(|((timeline, _), _)| {
            let are_dates = [timeline.reading, choice.reading].map(|reading| reading != Reading::Numbers);
            is_namesake
                || are_dates == [true; 2]
                || (are_dates == [false; 2] && is_calendar && timeline.is_calendar)
        }) else {
            return Ok((if is_calendar { timed(choice.times) } else { Vec::new() }, false));
        };
        // The data's reading settles what a few rows leave open, unless they would then miss the forecast.
        let near = end.last.civil().unwrap_or_default();
        let has_order = |reading| Reading::candidates(&keys[0][0]).contains(&reading);
        let readings = [timeline.reading].into_iter().filter(|&reading| has_order(reading));
        let readings = readings.chain([choice.reading]).chain(choice.rival.map(|rival| rival.reading));
        let read = readings
            .filter_map(|reading| choice::read_near(reading, &keys, near, choice.lack != Lack::Nothing).ok());
        let alike = read.filter(|times| times[0][0].civil().is_some() == end.last.civil().is_some());
        let wait = |times: &Vec<Vec<Time>>| {
            let next = times.iter().flatten().filter(|&&time| time > end.last).min();
            next.map_or(f64::INFINITY, |next| next.since(end.last))
        };
        match alike.min_by(|a, b| wait(a).total_cmp(&wait(b))) {
            Some(times) => Ok((timed(times), true)),
            None => {
                fail!(Data, "{}", review.no_time(label((0, 0))).replace("the others", "those of the data"))
            }
        }
    }

    fn take(&self, rows: &Rows, chosen: &[usize]) -> Result<Future> {
        let (names, mut inputs) = (&self.table.names.inputs, Vec::new());
        for &row in chosen {
            let values = &rows.sequence.inputs[row * names.len()..][..names.len()];
            if let Some(gap) = values.iter().position(|value| value.is_nan()) {
                let place = self.origin.cell(rows.sequence.lines[row], &names[gap]);
                fail!(Data, "{place}: the input is missing, and the forecast needs it");
            }
            inputs.extend(values);
        }
        let labels = chosen.iter().filter_map(|&row| rows.keys().get(row).cloned()).collect();
        Ok(Future { steps: chosen.len(), inputs, clock: Vec::new(), labels })
    }

    fn by_position(&self, sequence: &Sequence, rows: &Rows, timed: Option<&Timed>) -> Result<Future> {
        let (held, steps) = (rows.sequence.lines.len(), self.steps);
        if held < steps {
            fail!(
                Data,
                "the forecast has {steps} steps, but {} has inputs for only {held}{}",
                self.origin.name,
                of(sequence)
            );
        }
        let chosen: Vec<usize> = (0..steps).map(|at| timed.map_or(at, |timed| timed.order[at])).collect();
        let mut future = self.take(rows, &chosen)?;
        if timed.is_none() && sequence.end.is_some_and(|end| end.sure_pace().is_some()) {
            future.labels.clear();
        }
        Ok(future)
    }

    fn by_time(
        &self,
        sequence: &Sequence,
        timeline: &Timeline,
        end: &End,
        rows: &Rows,
        timed: &Timed,
    ) -> Result<Future> {
        let Timed { times, order } = timed;
        let mut later = &order[order.partition_point(|&row| times[row] <= end.last)..];
        // A model that reads `dt` can forecast for any times, so those of the table decide.
        let has_length = self.table.names.inputs.iter().any(|input| input == "dt");
        let is_free = (self.table.options.clock.dt || has_length) && timeline.step.is_none();
        let pace = end.sure_pace().filter(|_| !is_free);
        let (mut chosen, mut clock, mut previous) = (Vec::new(), Vec::new(), end.last);
        while chosen.len() < self.steps {
            let next = match pace {
                Some(pace) => next_at(pace, timeline.step.is_none(), previous, later, times),
                None => (!later.is_empty()).then_some(0),
            };
            let Some(at) = next else {
                let wanted = match pace.and_then(|pace| pace.advance(previous, 1)) {
                    Some(time) => format!("for {}", quoted(&timeline.writer.write(time))),
                    None => format!("after {}", quoted(&timeline.writer.write(previous))),
                };
                let (file, step) = (&self.origin.name, chosen.len() + 1);
                fail!(
                    Data,
                    "{file} has no row {wanted}, which step {step} of the forecast{} needs",
                    of(sequence)
                );
            };
            let (row, time) = (later[at], times[later[at]]);
            later = &later[at + 1..];
            if let Some(&twin) = later.first().filter(|&&other| !is_free && times[other] == time) {
                let (lines, label) = (&rows.sequence.lines, quoted(&rows.keys()[row]));
                let (place, unit) = (self.origin.row(lines[twin]), self.origin.unit);
                fail!(
                    Data,
                    "{place}: {label} is also on {unit} {}, so its inputs{} are not known",
                    lines[row],
                    of(sequence)
                );
            }
            chosen.push(row);
            clock.push(timeline.tick(previous, time));
            previous = time;
        }
        Ok(Future { clock, ..self.take(rows, &chosen)? })
    }
}

/// Where among the `later` rows the one a step after `previous` is.
fn next_at(pace: Pace, has_holidays: bool, previous: Time, later: &[usize], times: &[Time]) -> Option<usize> {
    let open = later.iter().map(|&row| times[row]).enumerate().filter(|&(_, time)| !pace.is_closed(time));
    let mut open =
        open.map(|(at, time)| (at, time, pace.steps(previous, time))).skip_while(|row| row.2 < 1.0 - SLACK);
    if has_holidays && pace.may_be_holiday(1.0) {
        return open.next().filter(|row| pace.may_be_holiday(row.2)).map(|row| row.0);
    }
    // A finer table, such as a calendar of days for monthly data, has several rows near the time.
    let due = pace.advance(previous, 1)?;
    let near = open.take_while(|row| row.2 <= 1.0 + SLACK);
    near.min_by(|a, b| a.1.since(due).abs().total_cmp(&b.1.since(due).abs())).map(|row| row.0)
}
