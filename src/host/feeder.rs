//! Runs the host's levels in f64: all that no particle changes, the checks on it, and its adjoint.

mod idle;
mod substeps;

use std::sync::Arc;

use self::idle::StandIns;
use super::levels::Levels;
use super::series::{Place, Series};
use crate::backend::cpu::simd::all_within;
use crate::backend::cpu::{Cpu, convert};
use crate::backend::{Frame, Interpreter, Machine, Real};
use crate::error::{Error, ErrorKind, Remedy, Result};
use crate::graph::code::{Layout, Program};
use crate::graph::{Id, Input, Level};
use crate::model::lower::{Check, Condition, F32_COUNTS};
use crate::model::{Model, Params};

const ONE_ROW: Frame = Frame { lanes: 1, rows: 1, stream: 0 };

pub(crate) struct Feeder {
    levels: Arc<Levels>,
    model: Model,
    constant: Cpu<f64>,
    step: Cpu<f64>,
    interpreter: Interpreter<f64>,
}

/// The error for a check that fails: `found` is the value to blame, if that is known, and `place` its step.
pub(crate) fn failure(model: &Model, check: &Check, found: Option<f64>, place: Option<Place<'_>>) -> Error {
    let at = at_in_words(place);
    let found = found.map(|value| {
        if value != 0.0 && !(1e-4..1e9).contains(&value.abs()) {
            format!("{value:e}")
        } else {
            value.to_string()
        }
    });
    let message = match (check.condition, found) {
        (Condition::Covariance | Condition::Factor | Condition::Finite, _) => {
            format!("{}, but it is not{at}", check.rule)
        }
        (Condition::Holds, _) => format!("{}{at}", check.rule),
        (Condition::Index(_), None) => format!("{}, but some particle needs another{at}", check.rule),
        (Condition::Index(_), Some(index)) => format!("{}, but row {index} is needed{at}", check.rule),
        (_, Some(value)) => format!("{}, but it is {value}{at}", check.rule),
        (_, None) => format!("{}, but for some particle it is not{at}", check.rule),
    } + check.remedy;
    let error = if check.about_data {
        Error::new(ErrorKind::Data, message)
    } else {
        model.spec().source.error(check.span, message)
    };
    let is_too_large = check.condition == Condition::Between(-F32_COUNTS, F32_COUNTS);
    let may_have_overflowed = (check.condition == Condition::Finite).then_some(Remedy::Headroom);
    marked(error, place).cured_by(is_too_large.then_some(Remedy::Precision).or(may_have_overflowed))
}

fn at_in_words(place: Option<Place<'_>>) -> String {
    place.map_or(String::new(), |place| format!(" at {place}"))
}

fn marked(error: Error, place: Option<Place<'_>>) -> Error {
    match place {
        Some(place) => place.mark(error),
        None => error,
    }
}

/// Writes a `function` of the place and the value of each cell of a row, and 0 for those that are missing.
fn from_y(out: &mut [f64], series: Series<'_>, row: usize, function: impl Fn(usize, f64) -> f64) {
    let start = row * out.len();
    for (out, at) in out.iter_mut().zip(start..) {
        *out = series.observed.get(at).filter(|y| !y.is_nan()).map_or(0.0, |&y| function(at, y));
    }
}

fn is_held_by<T: Real>(values: &[f64]) -> bool {
    all_within(values, T::HUGE)
}

impl Feeder {
    pub(crate) fn new(levels: &Arc<Levels>, model: &Model) -> Self {
        let [mut constant, step] =
            [Level::Constant, Level::Step].map(|level| Cpu::new(levels.compiled(level), false));
        constant.set_frame(ONE_ROW);
        Self {
            levels: Arc::clone(levels),
            model: model.clone(),
            constant,
            step,
            interpreter: Interpreter::default(),
        }
    }

    fn not_finite<T: Real>(&self, feed: Id, values: &[f64], place: Option<Place<'_>>) -> Error {
        let value = values.iter().find(|&&value| !is_held_by::<T>(&[value])).unwrap_or(&f64::NAN);
        let at = at_in_words(place);
        let remedy = if value.is_finite() { ", too large for f32" } else { "" };
        let error = match self.levels.place_of(feed) {
            Some(span) => self
                .model
                .spec()
                .source
                .error(span, format!("this leads to a value of {value:e}{at}{remedy}")),
            None => Error::new(
                ErrorKind::Numerical,
                format!("the data, or the numbers in a formula, lead to a value of {value:e}{at}{remedy}"),
            ),
        };
        marked(error, place).cured_by((!value.is_nan()).then_some(Remedy::Headroom))
    }

    /// Evaluates and checks what depends on the parameters alone.
    pub(crate) fn set_params(&mut self, params: &Params) -> Result<()> {
        let programs = &self.levels.constants;
        for &(input, id) in programs.forward.inputs.iter() {
            if let Input::Param(index) = input {
                self.constant.port_mut(id).copy_from_slice(&params.entries[index].values);
            }
        }
        self.interpreter.run(&mut self.constant, &programs.forward, ONE_ROW)?;
        for check in &programs.checks {
            let values = self.constant.port(check.value);
            if let Some(k) = check.condition.broken_at(values) {
                return Err(failure(&self.model, check, Some(values[k]), None));
            }
        }
        let record = self.step.feeds_mut(Level::Constant, 0).unwrap_or_default();
        for (&feed, place) in &self.levels.step.constants.places {
            record[place.clone()].copy_from_slice(self.constant.port(feed));
        }
        Ok(())
    }

    /// Writes the particle level's record of constants.
    pub(crate) fn constants<T: Real>(&self, record: &mut [T]) -> Result<()> {
        for (&feed, place) in &self.levels.particle.constants.places {
            let values = self.constant.port(feed);
            if !is_held_by::<T>(values) {
                return Err(self.not_finite::<T>(feed, values, None));
            }
            convert(values, &mut record[place.clone()]);
        }
        Ok(())
    }

    /// Runs a step-level program on some `rows` of the series. `adjoints` are the records that seed it.
    fn run_steps(
        &mut self,
        program: &Program,
        series: Series<'_>,
        rows: &[usize],
        stand_ins: &StandIns,
        adjoints: Option<(&Layout, &[f64])>,
    ) -> Result<()> {
        let frame = Frame { rows: rows.len(), ..ONE_ROW };
        let stride = self.levels.particle.step_width();
        let guide_width = series.guide.len() / series.steps;
        self.step.set_frame(frame);
        for &(input, id) in &program.inputs {
            let width = self.levels.graph[id].width;
            let seed = if let (Input::Seed(feed), Some((layout, all))) = (input, adjoints) {
                &all[layout.places[&feed].start..]
            } else {
                &[]
            };
            for (out, &row) in self.step.port_mut(id).chunks_exact_mut(width).zip(rows) {
                match input {
                    Input::Observed => from_y(out, series, row, |at, _| series.written(at)),
                    Input::Present => from_y(out, series, row, |_, _| 1.0),
                    Input::Side => {
                        from_y(out, series, row, |_, y| if y.is_finite() { 0.0 } else { y.signum() })
                    }
                    Input::Time => out[0] = (series.first_step + row) as f64,
                    Input::Covariates => match stand_ins.binary_search_by_key(&row, |entry| entry.0) {
                        Ok(at) => out.copy_from_slice(&stand_ins[at].1),
                        Err(_) => out.copy_from_slice(&series.inputs[row * width..][..width]),
                    },
                    Input::Guide(offset) => {
                        out.copy_from_slice(&series.guide[row * guide_width + offset..][..width])
                    }
                    Input::Seed(_) => out.copy_from_slice(&seed[row * stride..][..width]),
                    other => unreachable!("{other:?} is no input of the step level"),
                }
            }
        }
        self.interpreter.run(&mut self.step, program, frame)
    }

    /// Writes the step records of the `rows` of a series that use layout `record`. Row r goes to record r of `out`.
    pub(crate) fn steps<T: Real>(
        &mut self,
        record: usize,
        series: Series<'_>,
        rows: &[usize],
        out: &mut [T],
    ) -> Result<()> {
        let levels = Arc::clone(&self.levels);
        for rows in rows.chunks(levels.steps_at_once()) {
            let stand_ins = self.stand_ins(record, series, rows)?;
            self.run_steps(&levels.records[record].forward, series, rows, &stand_ins, None)?;
            self.deliver(record, rows, |row| series.row(row).place(), out)?;
        }
        Ok(())
    }

    /// Checks the `rows` that a record's program has just computed, and writes row r to record r of `out`.
    fn deliver<'p, T: Real>(
        &self,
        record: usize,
        rows: &[usize],
        locate: impl Fn(usize) -> Place<'p>,
        out: &mut [T],
    ) -> Result<()> {
        let (levels, stride) = (&self.levels, self.levels.particle.step_width());
        for check in &levels.records[record].checks {
            for (values, &row) in
                self.step.port(check.value).chunks_exact(levels.graph[check.value].width).zip(rows)
            {
                if let Some(k) = check.condition.broken_at(values) {
                    let mut place = locate(row);
                    place.column = check.about_data.then_some(k);
                    return Err(failure(&self.model, check, Some(values[k]), Some(place)));
                }
            }
        }
        for (&feed, place) in &levels.particle.steps[record].places {
            let is_held = is_held_by::<T>(self.step.port(feed));
            for (values, &row) in self.step.port(feed).chunks_exact(place.len()).zip(rows) {
                if !is_held && !is_held_by::<T>(values) {
                    return Err(self.not_finite::<T>(feed, values, Some(locate(row))));
                }
                convert(values, &mut out[row * stride + place.start..]);
            }
        }
        Ok(())
    }

    /// Takes the `adjoints` of what `steps` wrote back to the constants, where they gather.
    pub(crate) fn steps_back(
        &mut self,
        record: usize,
        series: Series<'_>,
        rows: &[usize],
        adjoints: &[f64],
    ) -> Result<()> {
        let levels = Arc::clone(&self.levels);
        let (program, layout) = (&levels.records[record].backward, &levels.particle.steps[record]);
        rows.chunks(levels.steps_at_once()).try_for_each(|rows| {
            let stand_ins = self.stand_ins(record, series, rows)?;
            self.run_steps(program, series, rows, &stand_ins, Some((layout, adjoints)))
        })
    }

    /// The gradient for each parameter that it reaches, from the `adjoints` of the particle level's
    /// constants and from what `steps_back` has gathered.
    pub(crate) fn gradient(&mut self, adjoints: &[f64], count: usize) -> Result<Vec<Vec<f64>>> {
        let levels = &self.levels;
        let gathered = self.step.adjoints_mut(Level::Constant, 0).unwrap_or_default();
        for &(input, id) in &levels.constants.backward.inputs {
            let Input::Seed(feed) = input else { continue };
            let seed = self.constant.port_mut(id);
            seed.fill(0.0);
            for (layout, record) in
                [(&levels.particle.constants, adjoints), (&levels.step.constants, &*gathered)]
            {
                if layout.sunk.contains(&feed) {
                    seed.iter_mut()
                        .zip(&record[layout.places[&feed].clone()])
                        .for_each(|(sum, value)| *sum += value);
                }
            }
        }
        gathered.fill(0.0);
        self.interpreter.run(&mut self.constant, &levels.constants.backward, ONE_ROW)?;
        let mut gradient = vec![Vec::new(); count];
        for &(index, adjoint) in &levels.gradients {
            gradient[index] = self.constant.port(adjoint).to_vec();
        }
        Ok(gradient)
    }
}
