//! What is said about times that a model would take wrongly.

use std::cmp::Ordering;
use std::collections::HashMap;

use super::choice::Rival;
use super::pace::{Pace, Spacing};
use super::reading::Reading;
use super::step::Step;
use crate::data::{Origin, quoted};
use crate::error::{Error, ErrorKind};
use crate::warning::Warning;

pub(in crate::data) const AMBIGUOUS: &str = "ambiguous-dates";

pub(super) const AS_THEY_COME: &str = "the setting `time = none` takes the rows as they come";

/// A label, and the line that has it.
#[derive(Clone, Copy)]
pub(super) struct Label<'a> {
    pub line: usize,
    pub text: &'a str,
}

#[derive(Clone, Copy)]
pub(super) struct Review<'a> {
    pub origin: &'a Origin,
    pub column: &'a str,
}

impl Review<'_> {
    fn at(self, label: Label) -> String {
        format!("{}: {}", self.origin.cell(label.line, self.column), quoted(label.text))
    }

    /// These two are the facts alone, for a warning or for an error.
    pub fn fall(self, previous: Label, label: Label) -> String {
        format!(
            "{} follows {}, so the times run backwards or start again",
            self.at(label),
            quoted(previous.text)
        )
    }

    pub fn no_time(self, label: Label) -> String {
        format!("{} cannot be read as a time like the others", self.at(label))
    }

    pub fn words(self, label: Label) -> String {
        format!("{} is not a number or a date", self.at(label))
    }

    pub fn disorder(self, fall: &str) -> Warning {
        let remedy = "sort them, or name the column that tells series apart with the setting `sequence`";
        Warning::new(
            "time-order",
            format!("{fall}, but the rows are taken in this order: {remedy}; {AS_THEY_COME}"),
        )
    }

    pub fn unread(self, fact: &str) -> Warning {
        let message =
            format!("{fact}, so the rows are taken in the order of the file, unchecked; correct it");
        Warning::new("unreadable-time", format!("{message}, or else {AS_THEY_COME}"))
    }

    pub fn repeat(self, first_line: usize, label: Label) -> Warning {
        let message = format!(
            "{} is also on {} {first_line}, but each row is taken as one more step: remove the repeats, name the \
             column that tells series apart with the setting `sequence`, or let the model read `dt`; {AS_THEY_COME}",
            self.at(label),
            self.origin.unit
        );
        Warning::new("repeated-time", message)
    }

    pub fn panel(self, column: &str, count: usize) -> Warning {
        let name = column.replace(|c: char| c.is_control() || c == '`', " ");
        let name = if name.contains(' ') { format!("\"{name}\"") } else { name };
        let message = format!(
            "{} seems to hold {count} series, one for each value of {}, but they are taken as one: split them with \
             the setting `sequence = {name}`; if they are one, {AS_THEY_COME}",
            self.origin.name,
            quoted(column)
        );
        Warning::new("several-series", message)
    }

    pub fn restart(self, fall: &str) -> Warning {
        let message = format!(
            "{fall}, as if there were several series, but they are sorted into one: add a column that tells them \
             apart, and name it with the setting `sequence`; {AS_THEY_COME}"
        );
        Warning::new("several-series", message)
    }

    /// `label` gives that of a row. The row to blame comes with the warning.
    pub fn spacing<'a>(
        self,
        pace: Pace,
        spacing: Spacing,
        label: impl Fn(usize) -> Label<'a>,
    ) -> Option<(usize, Warning)> {
        let (Spacing::Gaps { at, .. } | Spacing::Uneven { at }) = spacing else { return None };
        let (jump, step) =
            (format!("{} follows {}", self.at(label(at)), quoted(label(at - 1).text)), pace.step);
        let warning = if let Spacing::Gaps { gaps, rows, .. } = spacing {
            let all =
                if gaps > 1 { format!("the first of {gaps} gaps that skip") } else { "a gap of".into() };
            let step = if step == Step::BusinessDays(1) && !pace.rests_at_weekends() {
                Step::Number(1.0)
            } else {
                step
            };
            let message = format!(
                "{jump}, {all} {rows:.0} row{}, but it is taken as one step: make the skipped times missing rows with \
                 the setting `step = {step}`, or let the model read `dt`",
                if rows == 1.0 { "" } else { "s" }
            );
            Warning::new("time-gap", message)
        } else {
            let message = format!(
                "{jump}, and the times are uneven, but each row is taken as one step: let the model read `dt`, as in \
                 the sd `q * sqrt(dt)`; {AS_THEY_COME}"
            );
            Warning::new("uneven-times", message)
        };
        Some((at, warning))
    }

    pub fn ambiguity(self, label: Label, chosen: Reading, rival: Reading) -> String {
        format!(
            "{} was read with the {}, but all the dates can also be read with the {}",
            self.at(label),
            chosen.in_words(),
            rival.in_words()
        )
    }

    /// A warning only where the result hangs on the guess.
    pub fn doubt(self, fact: &str, rival: &Rival, reads_times: bool) -> Option<Warning> {
        (!rival.is_unlikely && (rival.reorders || reads_times)).then(|| self.ambiguous(fact))
    }

    pub fn ambiguous(self, fact: &str) -> Warning {
        Warning::new(AMBIGUOUS, format!("{fact}, which changes the result: write them as in 2024-05-17"))
    }

    pub fn off_step(self, previous: Label, label: Label, step: Step) -> Error {
        let message = format!(
            "{} follows {}, and these are not a whole number of steps of {step} apart: correct the time or the \
             setting `step`, or let the model read `dt` in place of a step",
            self.at(label),
            quoted(previous.text)
        );
        Error::new(ErrorKind::Data, message)
    }

    pub fn unfit_step(self, label: Label, step: Step) -> Error {
        let remedy =
            if label.text.parse::<f64>().is_ok() { "in that unit, with no word" } else { "with a unit" };
        let message =
            format!("{} does not go with a step of {step}: give the setting `step` {remedy}", self.at(label));
        Error::new(ErrorKind::Data, message)
    }
}

/// The error for times that a step, or a model's `dt` or `time`, cannot use.
pub(in crate::data) fn unusable(fact: &str, has_step: bool) -> Error {
    let needy =
        if has_step { "the setting `step` needs" } else { "the model reads `dt` or `time`, which need" };
    let remedy = if has_step { String::new() } else { format!("; {AS_THEY_COME}, each 1 long") };
    Error::new(ErrorKind::Data, format!("{fact}, and {needy} times in order{remedy}"))
}

/// Of two labels such as `day 9` and `day 10`, if they differ in their numbers alone.
pub(super) fn compare_words(first: &str, second: &str) -> Option<Ordering> {
    let words = |label: &str| label.replace(|c: char| c.is_ascii_digit(), "");
    let numbers = |label: &str| -> Vec<u128> {
        label.split(|c: char| !c.is_ascii_digit()).filter_map(|digits| digits.parse().ok()).collect()
    };
    (words(first) == words(second)).then(|| numbers(first).cmp(&numbers(second)))
}

/// The first row with the label of an earlier one, after that one. A word that never changes is no time.
pub(super) fn repeated_word(labels: &[String]) -> Option<(usize, usize)> {
    let mut seen = HashMap::new();
    let mut filled = labels.iter().enumerate().filter(|(_, label)| !label.is_empty());
    let repeat = filled.find_map(|(row, label)| Some((seen.insert(label, row)?, row)));
    repeat.filter(|_| labels.iter().any(|label| *label != labels[0]))
}
