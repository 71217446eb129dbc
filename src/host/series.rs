//! Consecutive steps of one sequence, and the words for each of them.

use std::ops::Range;

use crate::data::Data;
use crate::error::{Error, ErrorKind, Remedy};
use crate::warning::Warning;

/// Where steps come from, which decides how a message names them.
#[derive(Clone, Copy)]
pub(crate) enum Origin<'a> {
    Table(&'a Data),
    /// A stream or a simulation, whose steps have only their numbers.
    Counted,
    Forecast,
}

/// Its methods count `row`s from the first of its steps.
#[derive(Clone, Copy)]
pub(crate) struct Series<'a> {
    pub(crate) origin: Origin<'a>,
    pub(crate) sequence: usize,
    pub(crate) first_step: usize,
    pub(crate) steps: usize,
    /// A row for each step, with NaN where a value is missing and ∓∞ where it is censored; empty where nothing is observed.
    pub(crate) observed: &'a [f64],
    /// In the places of the censored values; empty if there are none.
    pub(crate) limits: &'a [f64],
    /// A row for each step.
    pub(crate) inputs: &'a [f64],
    /// A row for each step, for programs that read `Input::Guide`; else empty.
    pub(crate) guide: &'a [f64],
}

impl<'a> Series<'a> {
    pub(crate) fn of(data: &'a Data, sequence: usize) -> Self {
        Self {
            origin: Origin::Table(data),
            sequence,
            first_step: 0,
            steps: data.length(sequence),
            observed: data.values(sequence),
            limits: data.limits(sequence),
            inputs: data.inputs(sequence),
            guide: &[],
        }
    }

    pub(crate) fn rows(self, rows: Range<usize>) -> Self {
        let part = |all: &'a [f64]| {
            let width = all.len() / self.steps;
            &all[rows.start * width..rows.end * width]
        };
        Self {
            first_step: self.first_step + rows.start,
            steps: rows.len(),
            observed: part(self.observed),
            limits: part(self.limits),
            inputs: part(self.inputs),
            guide: part(self.guide),
            ..self
        }
    }

    pub(crate) fn row(self, row: usize) -> Self {
        self.rows(row..row + 1)
    }

    /// The number that the data give at a place of `observed`: the value, or its limit.
    pub(crate) fn written(self, at: usize) -> f64 {
        if self.observed[at].is_infinite() { self.limits[at] } else { self.observed[at] }
    }

    /// Each step by itself.
    pub(crate) fn each(self) -> impl DoubleEndedIterator<Item = Self> + ExactSizeIterator {
        (0..self.steps).map(move |row| self.row(row))
    }

    /// The place of the first step.
    pub(crate) fn place(self) -> Place<'a> {
        Place::new(self.origin, self.sequence, self.first_step)
    }
}

/// A step that a message is about. It displays as the user would look for it.
#[derive(Clone, Copy)]
pub(crate) struct Place<'a> {
    origin: Origin<'a>,
    sequence: usize,
    pub(crate) step: usize,
    pub(crate) column: Option<usize>,
    /// The parameter set of a batch.
    pub(crate) set: Option<usize>,
}

impl<'a> Place<'a> {
    pub(crate) fn new(origin: Origin<'a>, sequence: usize, step: usize) -> Self {
        Self { origin, sequence, step, column: None, set: None }
    }

    /// Makes `error` carry this place.
    pub(crate) fn mark(self, error: Error) -> Error {
        error.at(self.sequence, self.step).in_set(self.set)
    }

    pub(crate) fn numerical(self, message: String) -> Error {
        self.mark(Error::new(ErrorKind::Numerical, message))
    }

    /// `what` is the value that overflowed.
    pub(crate) fn overflow(self, what: &str) -> Error {
        self.numerical(format!("{what} overflowed at {self}: the model is explosive at these parameters"))
            .cured_by(Some(Remedy::Headroom))
    }

    pub(crate) fn warning(self, code: &'static str, message: String) -> Warning {
        Warning::new(code, message).at(self.sequence, self.step)
    }
}

impl std::fmt::Display for Place<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let step = self.step;
        match (self.origin, self.column) {
            (Origin::Table(data), column) => f.write_str(&data.place(self.sequence, step, column)),
            (Origin::Counted, Some(column)) => write!(f, "step {step}, observed column {column}"),
            (Origin::Counted, None) => write!(f, "step {step}"),
            (Origin::Forecast, _) => write!(f, "step {step}, in the forecast"),
        }
    }
}
