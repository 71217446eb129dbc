//! Which columns are observed, which are inputs and which only label the rows; and a row's values.

use super::cell::{self, Cell, Kind, fold};
use super::index::holds_index;
use super::number::Numbers;
use super::{DataOptions, Origin, Row, listed, quoted};
use crate::error::{Result, fail};
use crate::limits::MAX_WIDTH;
use crate::suggest::did_you_mean;

const SUMMARIES: [&str; 8] =
    ["total", "totals", "grand total", "subtotal", "sum", "mean", "average", "summe"];

/// What a table is read for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Series,
    /// A parameter's value: no gaps, and no time column.
    Matrix,
}

/// The names of what a row holds.
#[derive(Clone, Debug, Default)]
pub(super) struct Names {
    pub observed: Vec<String>,
    pub inputs: Vec<String>,
    pub time: Option<String>,
    pub sequence: Option<String>,
}

/// A row with its place in the file.
pub(super) struct Record {
    pub number: usize,
    pub sequence: Option<String>,
    pub row: Row,
}

/// The columns as the file has them.
pub(super) struct Heading<'a> {
    pub origin: &'a Origin,
    pub header: Option<&'a [String]>,
    pub width: usize,
    /// The first rows, as many as can be seen; each has at least `width` cells.
    pub sample: &'a [Vec<Cell>],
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
    /// Columns left out for their first word or date, and that cell: a later number shows it to be bad.
    wordy: Vec<(usize, Option<(usize, String)>)>,
    /// The row labels start as numbers or dates, so a word among them is no label.
    timed: bool,
    numbers: Numbers,
}

impl Heading<'_> {
    fn names(&self) -> Vec<String> {
        let name = |column: usize| self.header.map(|header| &header[column]).filter(|name| !name.is_empty());
        (0..self.width)
            .map(|column| name(column).cloned().unwrap_or_else(|| format!("column{}", column + 1)))
            .collect()
    }

    fn first(&self, column: usize) -> Option<&Cell> {
        self.sample
            .iter()
            .map(|cells| &cells[column])
            .find(|cell| !matches!(cell.kind(), Kind::Empty | Kind::Missing))
    }

    fn kind(&self, column: usize) -> Kind {
        self.first(column).map_or(Kind::Empty, Cell::kind)
    }

    fn is_unnamed(&self, column: usize) -> bool {
        self.header.is_some_and(|header| header[column].is_empty())
    }

    /// `step,x0,..` and then more: the number of the hidden state's columns.
    fn simulated_states(&self) -> Option<usize> {
        let (first, rest) = self.header?.split_first()?;
        let states =
            rest.iter().enumerate().take_while(|(index, name)| **name == format!("x{index}")).count();
        (first == "step" && states > 0 && states < rest.len()).then_some(states)
    }

    /// Splits `free` into the columns of labels and those of values, of which it leaves at least one.
    fn labels(&self, free: &[usize], names: &[String], purpose: Purpose) -> (Vec<usize>, Vec<usize>) {
        let (mut labels, mut values) = (Vec::new(), Vec::new());
        for &column in free {
            let (name, leading) = (&names[column], values.is_empty());
            let is_label = match self.kind(column) {
                Kind::Date => true,
                // "12 kg" is a bad cell, but "A12" may name a row.
                Kind::Text => self.first(column).is_some_and(|cell| {
                    (leading && (cell.text.starts_with(char::is_alphabetic) || cell::is_time_name(name)))
                        || !cell.text.contains(char::is_numeric)
                }),
                _ if column == 0 && self.is_unnamed(0) => true,
                _ if purpose == Purpose::Matrix => false,
                _ if leading && cell::is_time_name(name) => true,
                _ => {
                    let is_first = leading && labels.iter().all(|&label| self.is_unnamed(label));
                    cell::is_date_name(name)
                        || (is_first && holds_index(self.sample, column, self.header.is_some()))
                }
            };
            if is_label { labels.push(column) } else { values.push(column) }
        }
        if values.is_empty() {
            values.extend(labels.pop());
        }
        (labels, values)
    }
}

/// The one column called `name`; an exact match wins over one in another letter case.
pub(super) fn find_column(names: &[String], name: &str, file: &str) -> Result<usize> {
    let matching =
        |same: &dyn Fn(&str) -> bool| (0..names.len()).filter(|&at| same(&names[at])).collect::<Vec<_>>();
    let mut found = matching(&|other| other == name);
    if found.is_empty() {
        let folded = fold(name);
        found = matching(&|other| fold(other) == folded);
    }
    match found[..] {
        [column] => Ok(column),
        [first, second, ..] => {
            fail!(
                Data,
                "{file}: columns {} and {} are both called {}; rename one",
                first + 1,
                second + 1,
                quoted(name)
            )
        }
        [] => {
            let advice = did_you_mean(name, names.iter().map(String::as_str)).replace(char::is_control, " ");
            fail!(Data, "{file} has no column {}{advice}", quoted(name))
        }
    }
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
        let described =
            if heading.header.is_some() { file.clone() } else { format!("{file}, which has no header,") };
        if heading.header.is_none() {
            name_by_position(&mut all, heading, options);
            notes.push("there is no header, so the columns go by their position".into());
        }
        let find = |name: &String| find_column(&all, name, &described);
        let inputs = options.inputs.iter().map(find).collect::<Result<Vec<_>>>()?;
        let sequence = options.sequence.as_ref().map(find).transpose()?;
        let named = options
            .observed
            .as_ref()
            .map(|names| names.iter().map(find).collect::<Result<Vec<_>>>())
            .transpose()?;
        let mut excluded = Vec::new();
        if named.is_none() {
            excluded =
                options.exclude.iter().filter(|name| !name.is_empty()).map(find).collect::<Result<_>>()?;
            if let Some(states) = heading.simulated_states() {
                excluded.extend(1..=states);
                notes.push(format!("left out the simulated hidden state: {}", listed(&all[1..=states])));
            }
        }
        // An input such as the year may label the rows as well.
        let free: Vec<usize> = (0..heading.width).filter(|&column| Some(column) != sequence).collect();
        let (mut labels, mut values) = heading.labels(&free, &all, purpose);
        let observed = named.unwrap_or_else(|| {
            values.retain(|column| !excluded.contains(column) && !inputs.contains(column));
            values
        });
        labels.retain(|column| !observed.contains(column));
        if observed.is_empty() {
            fail!(
                Data,
                "{file}: no column is left to observe among {}; name one with `observed` or --columns",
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
        let is_leading = |column: usize| column < observed[0] && observed.iter().all(|&other| column < other);
        let time = (labels.iter().copied().find(|&column| is_time(column)))
            .or_else(|| labels.iter().copied().rfind(|&column| is_leading(column)));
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
            observed: names_of(&observed),
            inputs: options.inputs.clone(),
            time: time
                .map(|column| if heading.is_unnamed(column) { "row".into() } else { all[column].clone() }),
            sequence: sequence.map(|column| all[column].clone()),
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
            wordy,
            numbers,
        })
    }

    /// Whether a real row always holds something, even when all its values are missing.
    pub fn has_labels(&self) -> bool {
        self.time.is_some() || self.sequence.is_some() || !self.inputs.is_empty()
    }

    /// Whether a row may start with a word.
    pub fn leads_with_word(&self) -> bool {
        !(self.observed.contains(&0) || self.inputs.contains(&0) || (self.timed && self.time == Some(0)))
    }

    /// `cells` has one for each column.
    pub fn read(&mut self, number: usize, cells: &[Cell]) -> Result<Record> {
        self.check_labels(number, cells)?;
        let Self { numbers, origin, all, .. } = self;
        let mut values = |columns: &[usize], gap: Option<&str>| -> Result<Vec<f64>> {
            let value = |&column: &usize| match (numbers.parse(&cells[column].text), gap) {
                (Ok(value), Some(why)) if value.is_nan() => {
                    fail!(Data, "{}: the value is missing, and {why}", origin.cell(number, &all[column]))
                }
                (Ok(value), _) => Ok(value),
                (Err(cause), _) => {
                    fail!(
                        Data,
                        "{}: {} {cause}",
                        origin.cell(number, &all[column]),
                        quoted(&cells[column].text)
                    )
                }
            };
            columns.iter().map(value).collect()
        };
        let observed = values(
            &self.observed,
            (self.purpose == Purpose::Matrix).then_some("a parameter may have no gaps"),
        )?;
        let inputs = values(&self.inputs, Some("an input column may have no gaps"))?;
        if let Some(column) = self.sequence.filter(|&column| cells[column].text.is_empty()) {
            fail!(
                Data,
                "{}: the cell is empty, so the row is in no sequence",
                origin.cell(number, &all[column])
            );
        }
        let text = |column: usize| cells[column].text.clone();
        Ok(Record {
            number,
            sequence: self.sequence.map(text),
            row: Row { time: self.time.map(text), observed, inputs },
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

/// Without a header, the observed names go to the columns of values when there are just as many.
fn name_by_position(all: &mut [String], heading: &Heading, options: &DataOptions) {
    let Some(observed) = &options.observed else { return };
    if options.named_columns().count() > observed.len()
        || observed.iter().any(|name| all.contains(&fold(name)))
    {
        return;
    }
    let (labels, mut values) = heading.labels(&(0..all.len()).collect::<Vec<_>>(), all, Purpose::Series);
    // A pipe shows one row, in which a year is just a whole number.
    let may_count = matches!(heading.sample, [row] if row[0].text.parse::<u64>().is_ok());
    if labels.is_empty() && values.len() == observed.len() + 1 && may_count {
        values.remove(0);
        all[0] = "time".into();
    }
    if values.len() == observed.len() {
        values.into_iter().zip(observed).for_each(|(column, name)| all[column] = name.clone());
    }
}

impl Names {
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
