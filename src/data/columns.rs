//! Which columns are observed, which are inputs and which only label the rows; and a row's values.

use std::cmp::Ordering;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use super::cell::{self, Cell, Kind, fold};
use super::covariates::is_among;
use super::heading::{Heading, find_column, name_by_position};
use super::number::{Numbers, censored};
use super::time::TimeColumn;
use super::{DataOptions, Origin, Row, Transform, censor, doubt, listed, quoted};
use crate::error::{Result, fail};
use crate::limits::MAX_WIDTH;
use crate::warning::Warning;

/// Of the columns that may tell series apart, how many are looked at.
const MOST_MARKS: usize = 6;

const SUMMARIES: [&str; 8] =
    ["total", "totals", "grand total", "subtotal", "sum", "mean", "average", "summe"];

/// What a table is read for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Series,
    /// A parameter's value: no gaps, and no time column.
    Matrix,
    /// A forecast's inputs, which are asked for as `observed`. The time and the sequence may be absent.
    Future,
    /// A model's covariates: those of the names asked for as `observed` that the header has.
    Covariates,
}

/// The names of what a row holds.
#[derive(Clone, Debug, Default)]
pub(super) struct Names {
    /// Of all the file's columns.
    pub header: Vec<String>,
    pub observed: Vec<String>,
    /// What has been done to those.
    pub transform: Option<Transform>,
    pub inputs: Vec<String>,
    pub time: Option<String>,
    pub sequence: Option<String>,
    /// Where the times are, unless they are to be ignored.
    pub clock: Option<TimeColumn>,
    /// The columns that may tell series apart. The first `plain_marks` of them are not observed.
    pub marks: Vec<String>,
    pub plain_marks: usize,
}

/// A row with its place in the file.
pub(super) struct Record {
    pub number: usize,
    pub sequence: Option<String>,
    /// The time, where the row's label is not all of it.
    pub key: Option<String>,
    /// The hashes of the cells in `Names::marks`.
    pub marks: Vec<u32>,
    pub row: Row,
}

pub(super) struct Columns {
    pub names: Names,
    pub notes: Vec<String>,
    /// The first column is observed only because nothing yet shows it to be an index.
    pub may_lead_with_index: bool,
    origin: Origin,
    purpose: Purpose,
    all: Vec<String>,
    observed: Vec<usize>,
    inputs: Vec<usize>,
    time: Option<usize>,
    sequence: Option<usize>,
    marks: Vec<usize>,
    /// No setting names the observed columns.
    are_guessed: bool,
    /// The model reads the times, and no column was found or ruled out for them.
    lacks_times: bool,
    /// Columns left out for their first word or date, and that cell: a later number shows it to be bad.
    wordy: Vec<(usize, Option<(usize, String)>)>,
    /// The row labels start as numbers or dates, so a word among them is no label.
    timed: bool,
    numbers: Numbers,
}

impl Columns {
    pub fn choose(
        heading: &Heading,
        options: &DataOptions,
        purpose: Purpose,
        mut numbers: Numbers,
    ) -> Result<Self> {
        let file = &heading.origin.name;
        let mut all = heading.names();
        let mut notes = Vec::new();
        let mut options = options.clone();
        if purpose == Purpose::Future {
            let is_absent = |name: &mut String| !is_among(&all, name);
            options.sequence.take_if(is_absent);
            options.time.take_if(|name| is_absent(name) && !name.eq_ignore_ascii_case("none"));
        }
        if let (Purpose::Covariates, Some(wanted)) = (purpose, &mut options.observed) {
            wanted.retain(|name| is_among(&all, name));
        }
        let described =
            if heading.header.is_some() { file.clone() } else { format!("{file}, which has no header,") };
        // pandas numbers the columns that have no name.
        let index = heading.index.unwrap_or(1);
        let is_numbered =
            |names: &[String]| (0..).zip(&names[index..]).all(|(at, name)| *name == format!("{at}"));
        if heading.header.is_none_or(|names| names.len() > index && is_numbered(names)) {
            name_by_position(&mut all, heading, &options);
        }
        if heading.header.is_none() {
            notes.push("there is no header, so the columns go by their position".into());
        }
        if purpose == Purpose::Future {
            options.inputs = options.observed.replace(Vec::new()).unwrap_or_default();
        }
        let find = |name: &String| find_column(&all, name, &described);
        let inputs = options.inputs.iter().map(find).collect::<Result<Vec<_>>>()?;
        let sequence = options.sequence.as_ref().map(find).transpose()?;
        let chosen = options.time_name().map(find).transpose()?;
        if chosen.is_some() && chosen == sequence {
            fail!(
                Data,
                "{file}: column {} cannot be both the time and the sequence",
                listed(options.sequence.as_slice())
            );
        }
        let named = options
            .observed
            .as_ref()
            .map(|names| names.iter().map(find).collect::<Result<Vec<_>>>())
            .transpose()?;
        let mut excluded = Vec::new();
        if named.is_none() {
            excluded =
                options.exclude.iter().filter(|name| !name.is_empty()).map(find).collect::<Result<_>>()?;
            if let Some(states) = heading.simulated_states(&options.states) {
                excluded.extend(states.clone());
                notes.push(format!("left out the simulated hidden state: {}", listed(&all[states])));
            }
        }
        // An input such as the year may label the rows as well.
        let free: Vec<usize> = (0..heading.width).filter(|&column| Some(column) != sequence).collect();
        let (mut labels, mut values) = heading.labels(&free, &all, purpose);
        values.retain(|&column| Some(column) != chosen);
        let observed = named.unwrap_or_else(|| {
            values.retain(|column| !excluded.contains(column) && !inputs.contains(column));
            values
        });
        labels.retain(|column| !observed.contains(column));
        if observed.is_empty() && !matches!(purpose, Purpose::Future | Purpose::Covariates) {
            fail!(
                Data,
                "{file}: no column is left to observe among {}; name one with the setting `observed`",
                listed(&all)
            );
        }
        if purpose == Purpose::Series && observed.len().max(inputs.len()) > MAX_WIDTH {
            let count = observed.len().max(inputs.len());
            fail!(
                Limit,
                "{file} has {count} columns to read, past the limit of {MAX_WIDTH}: each row must be a step"
            );
        }
        if let Some(at) = (0..observed.len())
            .find(|&at| options.observed.is_some() && observed[..at].contains(&observed[at]))
        {
            fail!(Data, "{file}: column {} is named twice as observed", quoted(&all[observed[at]]));
        }

        let is_time = |column: usize| heading.kind(column) == Kind::Date || cell::is_time_name(&all[column]);
        let is_leading = |column: usize| match purpose {
            Purpose::Future => inputs.iter().all(|&other| column < other),
            _ => observed.iter().all(|&other| column < other),
        };
        let time = (chosen.or_else(|| labels.iter().copied().find(|&column| is_time(column))))
            .or_else(|| labels.iter().copied().rfind(|&column| is_leading(column)));
        let unobserved: Vec<usize> =
            free.iter().copied().filter(|column| !observed.contains(column)).collect();
        // A model that reads the times looks further for them.
        let is_named_time = |column: &usize| options.clock.any() && cell::is_time_name(&all[*column]);
        let time = time.or_else(|| unobserved.iter().copied().find(is_named_time));
        let is_ignored = purpose == Purpose::Matrix || (options.time.is_some() && chosen.is_none());
        let clock = time
            .filter(|_| !is_ignored)
            .map(|label| TimeColumn::find(heading, &all, &unobserved, label, chosen.is_some()));
        let may_mark = |column: &usize| {
            let is_name = |cell: &Cell| cell.kind() == Kind::Text || cell.text.parse::<u64>().is_ok();
            clock.as_ref().is_some_and(|clock| clock.columns().all(|part| part != *column))
                && !inputs.contains(column)
                && heading.first(*column).is_some_and(is_name)
        };
        let mut marks: Vec<usize> = unobserved.iter().copied().filter(may_mark).collect();
        marks.sort_by_key(|&column| heading.kind(column) != Kind::Text);
        let plain_marks = marks.len();
        marks.extend(
            observed
                .iter()
                .copied()
                .filter(|_| options.observed.is_none() && observed.len() > 1)
                .filter(may_mark),
        );
        marks.truncate(MOST_MARKS);
        let guessed = |column: &usize| {
            options.observed.is_none() && !excluded.contains(column) && !inputs.contains(column)
        };
        labels.retain(guessed);
        let wordy = (labels.iter())
            .filter(|&&column| {
                heading.kind(column) != Kind::Number
                    && !heading.is_unnamed(column)
                    && !cell::is_time_name(&all[column])
            })
            .map(|&column| (column, None))
            .collect();

        let names_of =
            |columns: &[usize]| columns.iter().map(|&column| all[column].clone()).collect::<Vec<_>>();
        let names = Names {
            header: all.clone(),
            observed: names_of(&observed),
            transform: options.transform,
            inputs: options.inputs.clone(),
            time: time
                .map(|column| if heading.is_unnamed(column) { "row".into() } else { all[column].clone() }),
            sequence: sequence.map(|column| all[column].clone()),
            clock,
            marks: names_of(&marks),
            plain_marks,
        };
        notes.push(names.summary());
        labels.retain(|&column| Some(column) != time && !heading.is_unnamed(column));
        if !labels.is_empty() {
            notes.push(format!("left out as labels: {}", listed(&names_of(&labels))));
        }
        for cells in heading.sample {
            observed.iter().chain(&inputs).for_each(|&column| numbers.learn(&cells[column].text));
        }
        Ok(Self {
            names,
            notes,
            may_lead_with_index: options.observed.is_none() && observed.len() > 1 && observed[0] == 0,
            origin: heading.origin.clone(),
            purpose,
            timed: time.is_some_and(|column| matches!(heading.kind(column), Kind::Number | Kind::Date)),
            all,
            observed,
            inputs,
            time,
            sequence,
            marks,
            are_guessed: options.observed.is_none() && purpose == Purpose::Series,
            lacks_times: options.clock.any() && time.is_none() && options.time.is_none(),
            wordy,
            numbers,
        })
    }

    /// What the first `rows` show to be wrong with the choice of columns.
    pub fn doubts(&self, rows: &[Vec<Cell>]) -> Vec<Warning> {
        let (file, mut warnings) = (&self.origin.name, Vec::new());
        let mut guessed = self.observed.iter().filter(|_| self.are_guessed && self.observed.len() > 1);
        // Beside the times, an even rise in fractions is a trend that somebody meant to have.
        let may_count =
            |column: usize| self.time.is_none() || rows.iter().all(|cells| !cells[column].text.contains('.'));
        if let Some(&column) = guessed.find(|&&column| may_count(column) && doubt::counts_along(rows, column))
        {
            let message = format!(
                "{file}: column {} is observed, but counts along like a time: name it with the setting `time`, or name \
                 the observed columns with the setting `observed`",
                quoted(&self.all[column])
            );
            warnings.push(Warning::new("observed-time", message));
        }
        let may_be_time = |column: &usize| {
            !self.inputs.contains(column)
                && Some(*column) != self.sequence
                && (cell::is_time_name(&self.all[*column])
                    || (!self.observed.contains(column) && doubt::rises(rows, *column)))
        };
        if let Some(column) = (0..self.all.len()).filter(|_| self.lacks_times).find(may_be_time) {
            let message = format!(
                "{file}: no column was taken for the time, so `dt` is 1 and `time` counts the rows; if {} holds the \
                 times, name it with the setting `time`, and if not say the setting `time = none`",
                quoted(&self.all[column])
            );
            warnings.push(Warning::new("no-time-column", message));
        }
        warnings
    }

    /// Whether a real row always holds something, even when all its values are missing.
    pub fn has_labels(&self) -> bool {
        self.time.is_some() || self.sequence.is_some()
    }

    /// Whether a row may start with a word.
    pub fn leads_with_word(&self) -> bool {
        !(self.observed.contains(&0) || self.inputs.contains(&0) || (self.timed && self.time == Some(0)))
    }

    /// `cells` has one for each column.
    pub fn read(&mut self, number: usize, cells: &[Cell]) -> Result<Record> {
        self.check_labels(number, cells)?;
        let Self { numbers, origin, all, .. } = self;
        let checked = |column: usize, value: std::result::Result<f64, String>| match value {
            Ok(value) if value.is_nan() && self.purpose == Purpose::Matrix => {
                let place = origin.cell(number, &all[column]);
                fail!(Data, "{place}: the value is missing, and a parameter may have no gaps")
            }
            Ok(value) => Ok(value),
            Err(cause) => {
                fail!(Data, "{}: {} {cause}", origin.cell(number, &all[column]), quoted(&cells[column].text))
            }
        };
        let (mut observed, mut sides) = (Vec::with_capacity(self.observed.len()), Vec::new());
        for &column in &self.observed {
            let value = match censored(&cells[column].text).filter(|_| self.purpose == Purpose::Series) {
                Some((side, limit)) => {
                    sides.resize(observed.len(), Ordering::Equal);
                    sides.push(side);
                    numbers.parse_limit(limit)
                }
                None => numbers.parse(&cells[column].text),
            };
            observed.push(checked(column, value)?);
        }
        let limits = censor(&mut observed, &sides);
        let input = |&column: &usize| checked(column, numbers.parse(&cells[column].text));
        let inputs = self.inputs.iter().map(input).collect::<Result<_>>()?;
        if let Some(column) = self.sequence.filter(|&column| cells[column].text.is_empty()) {
            fail!(
                Data,
                "{}: the cell is empty, so the row is in no sequence",
                origin.cell(number, &all[column])
            );
        }
        let hasher = BuildHasherDefault::<DefaultHasher>::default();
        let text = |column: usize| cells[column].text.clone();
        Ok(Record {
            number,
            sequence: self.sequence.map(text),
            key: self.names.clock.as_ref().filter(|clock| clock.is_apart).map(|clock| clock.key(cells)),
            marks: self.marks.iter().map(|&column| hasher.hash_one(&cells[column].text) as u32).collect(),
            row: Row { time: self.time.map(text), observed, limits, inputs },
        })
    }

    fn check_labels(&mut self, number: usize, cells: &[Cell]) -> Result<()> {
        for (column, first) in &mut self.wordy {
            match (cells[*column].kind(), &*first) {
                (Kind::Text | Kind::Date, None) => *first = Some((number, cells[*column].text.clone())),
                (Kind::Number, Some((first, word))) => fail!(
                    Data,
                    "{}: {} is not a number, though {} {number} has one in this column; correct it, or exclude \
                     the column",
                    self.origin.cell(*first, &self.all[*column]),
                    quoted(word),
                    self.origin.unit
                ),
                _ => {}
            }
        }
        if let Some(column) = self.time {
            let label = &cells[column].text;
            let is_word = label.starts_with(char::is_alphabetic) && !label.contains(char::is_numeric);
            if is_word
                && ((self.timed && cells[column].kind() == Kind::Text)
                    || SUMMARIES.contains(&fold(label.trim_end_matches(':')).as_str()))
            {
                let place = self.origin.cell(number, &self.all[column]);
                fail!(
                    Data,
                    "{place}: {} is not a time; if the row holds totals or a second header, remove it",
                    quoted(label)
                );
            }
        }
        Ok(())
    }
}

impl Names {
    /// The input that is the time column itself, and so is known at every step.
    pub fn time_input(&self) -> Option<usize> {
        let clock = self.clock.as_ref().filter(|clock| !clock.is_apart)?;
        self.inputs.iter().position(|input| fold(input) == fold(&clock.name))
    }

    fn summary(&self) -> String {
        let mut summary = format!("observed: {}", listed(&self.observed));
        for (role, names) in [
            ("inputs", &self.inputs[..]),
            ("time", self.time.as_slice()),
            ("sequence", self.sequence.as_slice()),
        ] {
            if !names.is_empty() {
                summary.push_str(&format!("; {role}: {}", listed(names)));
            }
        }
        summary
    }
}
