//! A table's columns by their names and their first cells.

use super::cell::{self, Cell, Kind, fold};
use super::columns::Purpose;
use super::index::holds_index;
use super::{DataOptions, Origin, STATE_PREFIX, quoted};
use crate::error::{Result, fail};
use crate::suggest::did_you_mean;

/// The columns as the file has them.
pub(super) struct Heading<'a> {
    pub origin: &'a Origin,
    pub header: Option<&'a [String]>,
    pub width: usize,
    /// The first rows, as many as can be seen; each has at least `width` cells.
    pub sample: &'a [Vec<Cell>],
    /// How many leading columns label the rows, where that is known.
    pub index: Option<usize>,
}

impl Heading<'_> {
    pub fn names(&self) -> Vec<String> {
        let name = |column: usize| self.header.map(|header| &header[column]).filter(|name| !name.is_empty());
        (0..self.width)
            .map(|column| name(column).cloned().unwrap_or_else(|| format!("column{}", column + 1)))
            .collect()
    }

    pub fn first(&self, column: usize) -> Option<&Cell> {
        self.sample
            .iter()
            .map(|cells| &cells[column])
            .find(|cell| !matches!(cell.kind(), Kind::Empty | Kind::Missing))
    }

    pub fn kind(&self, column: usize) -> Kind {
        self.first(column).map_or(Kind::Empty, Cell::kind)
    }

    pub fn is_unnamed(&self, column: usize) -> bool {
        self.header.is_some_and(|header| header[column].is_empty())
    }

    /// `step,x0,..`, or `step` and the model's `names`, and then more, perhaps after a time: the hidden
    /// state's columns.
    pub fn simulated_states(&self, names: &[String]) -> Option<std::ops::Range<usize>> {
        let start = 1 + self.header?.iter().take(2).position(|name| name == "step")?;
        let rest = &self.header?[start..];
        let is_named = |(name, found): (&String, &String)| {
            found.strip_suffix(name).is_some_and(|prefix| prefix.trim_start_matches(STATE_PREFIX).is_empty())
        };
        let states = match !names.is_empty() && names.iter().zip(rest).all(is_named) {
            true => names.len(),
            false => {
                rest.iter().enumerate().take_while(|(index, name)| **name == format!("x{index}")).count()
            }
        };
        (states > 0 && states < rest.len()).then_some(start..start + states)
    }

    /// Splits `free` into the columns of labels and those of values, of which it leaves at least one.
    pub fn labels(&self, free: &[usize], names: &[String], purpose: Purpose) -> (Vec<usize>, Vec<usize>) {
        let (mut labels, mut values) = (Vec::new(), Vec::new());
        for &column in free {
            let (name, leading) = (&names[column], values.is_empty());
            let is_label = match self.kind(column) {
                _ if self.index.is_some_and(|index| column < index) => true,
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
        if values.is_empty() && purpose != Purpose::Future {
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

/// Without a header, the observed names go to the columns of values when there are just as many.
pub(super) fn name_by_position(all: &mut [String], heading: &Heading, options: &DataOptions) {
    let Some(observed) = &options.observed else { return };
    if options.named_columns().count() > observed.len()
        || observed.iter().any(|name| all.iter().any(|known| fold(known) == fold(name)))
    {
        return;
    }
    let (labels, mut values) = heading.labels(&(0..all.len()).collect::<Vec<_>>(), all, Purpose::Series);
    values.retain(|&column| options.time_name().is_none_or(|name| fold(name) != all[column]));
    // A pipe shows one row, in which a year is just a whole number.
    let may_count = matches!(heading.sample, [row] if row[0].text.parse::<u64>().is_ok());
    if labels.is_empty() && values.len() == observed.len() + 1 && may_count && options.time_name().is_none() {
        values.remove(0);
        all[0] = "time".into();
    }
    if values.len() == observed.len() {
        values.into_iter().zip(observed).for_each(|(column, name)| all[column] = name.clone());
    }
}
