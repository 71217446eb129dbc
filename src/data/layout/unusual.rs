//! Layouts that one line does not show: the headers of pandas, and a series that is written as a row.

use std::collections::HashSet;
use std::io::BufRead;

use super::{Candidate, Head, Layout, is_text, leads_with_number, names_for};
use crate::data::DataOptions;
use crate::data::cell::{Cell, Delimiter, Kind, filled, fold, split};
use crate::data::doubt::starts_with_numbering;
use crate::data::index::holds_index;
use crate::data::records::Records;
use crate::data::text::Line;

impl Candidate {
    /// Whether this is a header such as `,2020,2021` or `when,0`, which only the labels below it show.
    pub(super) fn names_by_numbers<R: BufRead>(&self, records: &Records<R>) -> bool {
        let [first, names @ ..] = &self.cells[..filled(&self.cells)] else { return false };
        let is_whole = |cell: &Cell| cell.text.parse::<f64>().is_ok_and(|number| number.fract() == 0.0);
        if self.under_header
            || !(first.text.is_empty() || self.labelled)
            || names.is_empty()
            || !names.iter().all(is_whole)
        {
            return false;
        }
        let below = records.sample(self.delimiter);
        let is_labelled =
            |cells: &Vec<Cell>| cells.len() == self.cells.len() && cells[0].kind() == Kind::Date;
        below.first().is_some_and(is_labelled)
            || (below.first().is_some_and(|cells| cells.len() == self.cells.len())
                && holds_index(&below, 0, false))
    }
}

impl Layout {
    /// Corrects what only several rows of a file with no header can show.
    pub fn second_thoughts<R: BufRead>(&mut self, records: &mut Records<R>, options: &DataOptions) {
        let sample = records.sample(self.delimiter);
        let rows: Vec<_> = sample.iter().filter(|cells| cells.len() >= self.width).cloned().collect();
        let Some(first) = records.ahead.front().filter(|_| self.header.is_none() && self.width >= 3) else {
            return;
        };
        let number = first.number;
        let wants_one = options.named_columns().count() == 1
            && options
                .observed
                .as_ref()
                .is_some_and(|names| names.len() == 1 && !fold(&names[0]).starts_with("column"));
        if starts_with_numbering(&rows, self.width) {
            self.notes.push(format!("skipped line {number}, which only numbers the columns"));
            records.ahead.pop_front();
        } else if let [cells] = &sample[..]
            && wants_one
            && cells.iter().all(|cell| matches!(cell.kind(), Kind::Number | Kind::Missing | Kind::Empty))
        {
            self.notes.push(format!("took the {} values of line {number} as one column", filled(cells)));
            records.ahead.pop_front();
            for cell in cells[..filled(cells)].iter().rev() {
                records.ahead.push_front(Line { number, text: format!("\"{}\"", cell.text) });
            }
            (self.delimiter, self.width) = (Delimiter::Lone, 1);
        }
    }
}

impl Head {
    /// pandas writes columns with several levels of names on a line each, and the index's name below them.
    pub(super) fn stacked_header(&self, row: &Candidate, last: usize) -> Option<(usize, Vec<String>, usize)> {
        let index = split(&self.lines[last].text, row.delimiter);
        if row.labelled
            || index.len() < 2
            || index.len() != row.cells.len()
            || filled(&index) != 1
            || index[0].kind() != Kind::Text
        {
            return None;
        }
        let level = |at: usize| {
            let names = names_for(&self.lines[at].text, &row.cells, row.delimiter)
                .filter(|_| is_text(&self.lines[at]))?;
            (names.len() == index.len() && !leads_with_number(&self.lines[at], row)).then_some((at, names))
        };
        let mut levels: Vec<(usize, Vec<String>)> = (0..last).rev().map_while(level).take(8).collect();
        levels.reverse();
        let are_distinct = |names: &[String]| names.iter().collect::<HashSet<_>>().len() == names.len();
        let distinct = || levels.iter().filter(|(_, names)| are_distinct(&names[1..]));
        let joined = |column: usize| {
            let names = levels.iter().map(|level| level.1[column].as_str()).filter(|name| !name.is_empty());
            names.collect::<Vec<_>>().join(" ")
        };
        let (at, mut names) =
            match distinct().find(|(_, names)| self.is_wanted(&names[1..])).or(distinct().next()) {
                Some(level) => level.clone(),
                None => (levels.first()?.0, (0..index.len()).map(joined).collect()),
            };
        names[0].clone_from(&index[0].text);
        (levels.len() > 1).then_some((at, names, last + 1))
    }
}
