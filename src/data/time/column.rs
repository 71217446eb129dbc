//! Which cells hold a row's time: one, or a year, a month and so on in columns of their own.

use std::collections::HashSet;

use super::Time;
use super::reading::{Reading, USUAL_YEAR, in_year};
use super::spelling::Spelling;
use crate::data::cell::{self, Cell, Kind, fold};
use crate::data::heading::Heading;

const YEAR: [&str; 9] = ["year", "yr", "years", "jahr", "année", "annee", "año", "ano", "anno"];
const COUNTERS: [&str; 6] = ["id", "index", "idx", "row", "rownames", "unnamed: 0"];

/// A column that narrows a time down: its names, what goes before its cell, and the cell's least width.
type Part = (&'static [&'static str], &'static str, usize);

const MONTH: Part = (&["month", "mon", "mo", "monat", "mois", "mes", "mese"], "-", 2);
const DAY: Part = (&["day", "dy", "tag", "jour", "dia", "día", "giorno"], "-", 2);
const QUARTER: Part = (&["quarter", "qtr", "quartal", "trimestre"], "Q", 1);
const WEEK: Part = (&["week", "wk", "woche", "kw", "semaine", "semana"], "-W", 2);
const DAY_OF_YEAR: Part = (&["doy", "day of year", "dayofyear", "yday", "day"], "-", 3);
/// M01 or Q1, as statistical offices write it.
const PERIOD: Part = (&["period"], " ", 0);
const CLOCK: Part = (&["time", "time of day", "zeit", "uhrzeit", "heure", "hora", "hour"], " ", 0);
const HOUR: Part = (&["hour", "hr", "stunde"], "T", 2);
const MINUTE: Part = (&["minute", "min"], ":", 2);
const SECOND: Part = (&["second", "sec"], ":", 2);

const AFTER_YEAR: [&[Part]; 6] = [
    &[MONTH, DAY, HOUR, MINUTE, SECOND],
    &[MONTH, DAY, CLOCK],
    &[QUARTER],
    &[WEEK],
    &[DAY_OF_YEAR],
    &[PERIOD],
];
const AFTER_DATE: [&[Part]; 2] = [&[CLOCK], &[HOUR, MINUTE, SECOND]];

#[derive(Clone, Debug)]
pub(in crate::data) struct TimeColumn {
    /// Of the main column.
    pub name: String,
    main: usize,
    parts: Vec<(usize, Part)>,
    /// The times are not the labels that the output shows.
    pub is_apart: bool,
    /// It only numbers the rows, so its values say nothing about their distance.
    pub is_counter: bool,
    /// Its numbers are no times, though their order may tell of a fault.
    pub is_identifier: bool,
}

fn is_among(names: &[&str], name: &str) -> bool {
    names.contains(&fold(name).as_str())
}

impl TimeColumn {
    /// For times that come from no table.
    pub fn named(name: &str) -> Self {
        let (is_apart, is_counter, is_identifier) = Default::default();
        Self { name: name.into(), main: 0, parts: Vec::new(), is_apart, is_counter, is_identifier }
    }

    /// `label` is the column that the output shows; `free` are those that are neither observed nor the sequence.
    pub fn find(heading: &Heading, names: &[String], free: &[usize], label: usize, is_chosen: bool) -> Self {
        let counts = |column: usize| heading.is_unnamed(column) || is_among(&COUNTERS, &names[column]);
        let alone = |main: usize| Self {
            name: names[main].clone(),
            main,
            parts: Vec::new(),
            is_apart: main != label,
            is_counter: counts(main) && !is_chosen,
            is_identifier: fold(&names[main]) == "id" && !is_chosen,
        };
        let is_dated = |column: usize| {
            let has_date =
                |cell: &Cell| Spelling::scan(&cell.text).is_some_and(|date| !date.fields.is_empty());
            (heading.kind(column) == Kind::Date && heading.first(column).is_some_and(has_date))
                || (heading.kind(column) == Kind::Number
                    && cell::is_date_name(&names[column])
                    && !is_among(&YEAR, &names[column]))
        };
        let is_year = |column: usize| {
            is_among(&YEAR, &names[column]) && heading.first(column).is_some_and(|cell| cell.text.len() == 4)
        };
        let is_part =
            (AFTER_YEAR.iter().flat_map(|parts| *parts)).any(|part| is_among(part.0, &names[label]));
        let columns = || std::iter::once(label).chain(free.iter().copied().filter(|_| !is_chosen));
        let main =
            columns().find(|&column| is_dated(column)).or_else(|| columns().find(|&column| is_year(column)));
        // A row's number gives way to a time that stands beside it, or that is plainly named as one.
        let gives_way = counts(label) || fold(&names[label]) == "step";
        let is_time = |&column: &usize| {
            let is_named = if column == label + 1 {
                cell::is_time_name(&names[column])
            } else {
                is_among(&["t", "time"], &names[column])
            };
            gives_way
                && column != label
                && is_named
                && !counts(column)
                && heading.kind(column) == Kind::Number
        };
        let Some(main) = main else { return alone(columns().find(is_time).unwrap_or(label)) };

        let mut best = alone(main);
        for chain in if is_year(main) { &AFTER_YEAR[..] } else { &AFTER_DATE[..] } {
            let mut column = alone(main);
            for &part in *chain {
                let found = free.iter().find(|&&other| other != main && is_among(part.0, &names[other]));
                let Some(&found) = found.filter(|_| !column.tells_apart(heading.sample)) else { break };
                column.parts.push((found, part));
                column.is_apart = true;
                if !column.reads(heading.sample) {
                    break;
                }
                if column.parts.len() > best.parts.len() {
                    best = column.clone();
                }
            }
        }
        // Beside a date that repeats, a column such as `t` is the finer time.
        let is_finer =
            heading.kind(label) == Kind::Number && !counts(label) && !best.columns().any(|at| at == label);
        let is_in_doubt =
            if heading.sample.len() == 1 { !is_part } else { alone(label).tells_apart(heading.sample) };
        if is_finer && is_in_doubt && !best.tells_apart(heading.sample) { alone(label) } else { best }
    }

    pub fn columns(&self) -> impl Iterator<Item = usize> + '_ {
        std::iter::once(self.main).chain(self.parts.iter().map(|part| part.0))
    }

    /// The row's time as one label.
    pub fn key(&self, cells: &[Cell]) -> String {
        let mut key = cells[self.main].text.clone();
        for &(column, (_, before, width)) in &self.parts {
            let text = cells[column].text.trim_end_matches(".0");
            key += &match text.parse::<u16>() {
                Ok(number) => format!("{before}{number:0width$}"),
                Err(_) => format!("{}{text}", if before == "-" { before } else { " " }),
            };
        }
        key
    }

    /// Whether no two rows share a time. One row, which is all that a pipe shows, proves nothing.
    fn tells_apart(&self, sample: &[Vec<Cell>]) -> bool {
        let mut seen = HashSet::new();
        sample.len() > 1 && sample.iter().all(|cells| seen.insert(self.key(cells)))
    }

    fn reads(&self, sample: &[Vec<Cell>]) -> bool {
        let is_read = |cells: &&Vec<Cell>| {
            let key = self.key(cells);
            let has_bare_period =
                self.parts.iter().any(|&(at, part)| part.2 == 0 && cells[at].kind() == Kind::Number);
            let readings = [Reading::DayFirst, Reading::MonthFirst];
            !has_bare_period
                && readings.iter().any(|reading| reading.read(&key, in_year(USUAL_YEAR)).is_some())
        };
        // A footer may be among the rows.
        10 * sample.iter().filter(is_read).count() > 9 * sample.len()
    }

    /// Whether these numbers are calendar years, by their size and the column's name.
    pub(super) fn holds_years<'a>(&self, mut times: impl Iterator<Item = &'a Time>) -> bool {
        let years = if is_among(&YEAR, &self.name) { 100.0..2500.0 } else { 1500.0..2101.0 };
        !self.is_identifier
            && !is_among(&["step", "timestep", "time step"], &self.name)
            && times.all(|time| matches!(time, Time::Number(year) if years.contains(year)))
    }

    /// Whether they are a spreadsheet's days or Unix's seconds, and not the days of a year.
    pub(super) fn holds_serial_dates<'a>(&self, mut times: impl Iterator<Item = &'a Time>) -> bool {
        cell::is_date_name(&self.name) && times.all(|time| matches!(time, Time::Number(367.0..)))
    }
}
