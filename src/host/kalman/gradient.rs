//! The gradient of log p(y): one pass back through the filter's moves, then the graph's reverse mode.
//!
//! The likelihood does not depend on how the sources are turned, so each turn counts as a constant. Nothing is
//! divided by a variance or an sd of the model, and so those may be 0, tiny or huge.

use super::Kalman;
use super::history::{Cause, History, Keep, Move};
use super::matrix::{Matrix, add_multiple, dot};
use super::system::{Equation, Records, System};
use crate::data::Data;
use crate::error::Result;
use crate::host::levels::Levels;
use crate::host::series::Series;
use crate::model::Params;

/// The rows of `Backward::rows`: the sources' smoothed mean, the adjoint of the reading's loadings, then the root's.
const SMOOTHED: usize = 0;
const READING: usize = 1;
const ROOT: usize = 2;

/// The adjoints at one point of the way back.
struct Backward {
    d: usize,
    mean: Vec<f64>,
    rows: Matrix,
    /// Of the reading in hand.
    error: f64,
    /// The belief itself, where the observation's matrix is learned. It is worked back from the step's end.
    belief: Option<(Vec<f64>, Matrix)>,
    spare: (Vec<f64>, Matrix),
    loadings: Vec<f64>,
    adjoints: Records,
}

impl Backward {
    fn new(system: &System, d: usize, most_columns: usize) -> Self {
        let (empty, mut adjoints) = (|| (Vec::new(), Matrix::new(most_columns)), Records::default());
        system.clear(&mut adjoints);
        Self {
            d,
            mean: Vec::new(),
            rows: Matrix::new(most_columns),
            error: 0.0,
            belief: system.learns_matrix(Equation::Observation).then(empty),
            spare: empty(),
            loadings: Vec::new(),
            adjoints,
        }
    }

    fn step(&mut self, system: &System, history: &History, step: usize) {
        self.mean.resize(self.d + system.errors(), 0.0);
        self.rows.set_height(ROOT + self.mean.len());
        if let Some((mean, root)) = &mut self.belief {
            mean.clear();
            root.reset(self.d, self.rows.width);
            for (k, (value, row)) in history.state(step, self.d).enumerate() {
                mean.push(value);
                root.row_mut(k).copy_from_slice(row);
            }
        }
        for each in history.moves_back(step) {
            self.restore_belief(history, each);
            match each {
                Move::Settle { at, spread, surprise, is_diffuse } => {
                    self.settle(&history.numbers[at..], spread, surprise, is_diffuse);
                }
                Move::Widen { from, cause: Cause::Reading(k) } => self.reading(system, k, from),
                Move::Widen { from, cause: Cause::Noise(equation) } => {
                    self.noise(system, equation, from);
                    if equation == Equation::State {
                        self.transition(system, history, step);
                    }
                }
                _ => history.undo(each, &mut self.rows),
            }
        }
    }

    /// Right as far back as the step's first reading, which is as far as it is needed.
    #[inline]
    fn restore_belief(&mut self, history: &History, each: Move) {
        let Some((mean, root)) = &mut self.belief else { return };
        match each {
            Move::Settle { at, surprise, .. } => {
                let (column, gains) = (root.width, &history.numbers[at..]);
                root.set_width(column + 1);
                root.for_each_row(|k, row| {
                    row[column] = gains[k];
                    mean[k] -= gains[k] * surprise;
                });
            }
            Move::Shear { column, at } => root.shear(column, 1.0, &history.numbers[at..]),
            Move::Narrow { .. } | Move::Widen { cause: Cause::Noise(_), .. } => {
                root.set_height(0);
                history.undo(each, root);
            }
            _ => history.undo(each, root),
        }
    }

    /// With loadings (b, a) on the other sources and the last, and an error e = a·u, a reading adds −log a − u²/2.
    /// To first order in b, which is 0, it leaves mean + (k + root·b/a)·u and root − k bᵀ/a, where k are the `gains`.
    /// A diffuse one has neither the u² nor the root·b.
    #[inline]
    fn settle(&mut self, gains: &[f64], spread: f64, surprise: f64, is_diffuse: bool) {
        let (inverse, counted) = (1.0 / spread, if is_diffuse { 0.0 } else { surprise });
        let column = self.rows.width;
        self.rows.set_width(column + 1);
        self.loadings.clear();
        self.loadings.extend(self.rows.row(SMOOTHED).iter().map(|z| z * counted * inverse));
        let mut pull = 0.0;
        for (k, (&mean, &gain)) in self.mean.iter().zip(gains).enumerate() {
            let row = self.rows.row_mut(ROOT + k);
            add_multiple(&mut self.loadings, -gain * inverse, row);
            row[column] = mean * surprise;
            pull += mean * gain;
        }
        self.error = (pull - counted) * inverse;
        self.loadings[column] = -inverse - self.error * surprise;
        self.rows.row_mut(SMOOTHED)[column] = surprise;
        self.rows.row_mut(READING).copy_from_slice(&self.loadings);
    }

    /// The loadings were (hᵀ root, sd), and the error was y − hᵀ mean − offset.
    #[inline]
    fn reading(&mut self, system: &System, k: usize, from: usize) {
        let (slots, law) = (system.slots(Equation::Observation), system.equation(Equation::Observation));
        if let Some(sd) = system.adjoint(&mut self.adjoints, slots.sd).filter(|_| self.rows.width > from) {
            sd[k] += self.rows.row(READING)[from];
        }
        if let Some(offset) = system.adjoint(&mut self.adjoints, slots.offset) {
            offset[k] -= self.error;
        }
        self.rows.set_width(from);
        self.loadings.clear();
        self.loadings.extend_from_slice(self.rows.row(READING));
        self.rows.row_mut(READING).fill(0.0);
        if let (Some(matrix), Some((mean, root))) =
            (system.adjoint(&mut self.adjoints, slots.matrix), &self.belief)
        {
            for ((weight, mean), row) in matrix[k * self.d..].iter_mut().zip(mean).zip(root.rows()) {
                *weight += dot(row, &self.loadings) - self.error * mean;
            }
        }
        for &(l, weight) in law.matrix.row(k) {
            add_multiple(self.rows.row_mut(ROOT + l), weight, &self.loadings);
            self.mean[l] -= weight * self.error;
        }
    }

    /// The last rows got the columns of diag(sd) · factor.
    #[inline]
    fn noise(&mut self, system: &System, equation: Equation, from: usize) {
        let (slots, law) = (system.slots(equation), system.equation(equation));
        let (n, top) = (law.sd.len(), self.rows.height - law.sd.len());
        for (j, column) in system.sources(equation, law).zip(from..) {
            let adjoint = |k: usize| self.rows.row(top + k)[column];
            match (system.adjoint(&mut self.adjoints, slots.sd), law.factor) {
                (Some(sd), None) => sd[j] += adjoint(j),
                (Some(sd), Some(factor)) => (0..n).for_each(|k| sd[k] += adjoint(k) * factor[k * n + j]),
                (None, _) => {}
            }
            if let Some(factor) = system.adjoint(&mut self.adjoints, slots.factor) {
                (0..n).for_each(|k| factor[k * n + j] += adjoint(k) * law.sd[k]);
            }
        }
        self.rows.set_height(ROOT + self.d);
        self.rows.set_width(from);
        self.mean.truncate(self.d);
    }

    /// The mean and the root were A·mean + offset and A·root.
    #[inline]
    fn transition(&mut self, system: &System, history: &History, step: usize) {
        let (d, slots, law) = (self.d, system.slots(Equation::State), system.equation(Equation::State));
        if let Some(offset) = system.adjoint(&mut self.adjoints, slots.offset) {
            offset.iter_mut().zip(&self.mean).for_each(|(sum, value)| *sum += value);
        }
        if step == 0 {
            return;
        }
        if let Some(matrix) = system.adjoint(&mut self.adjoints, slots.matrix) {
            for (k, weights) in matrix.chunks_exact_mut(d).enumerate() {
                for (weight, (mean, row)) in weights.iter_mut().zip(history.state(step - 1, d)) {
                    *weight += self.mean[k] * mean + dot(self.rows.row(ROOT + k), row);
                }
            }
        }
        let (mean, rows) = &mut self.spare;
        mean.clear();
        mean.resize(d, 0.0);
        rows.reset(ROOT + d, self.rows.width);
        rows.row_mut(SMOOTHED).copy_from_slice(self.rows.row(SMOOTHED));
        for k in 0..d {
            for &(l, weight) in law.matrix.row(k) {
                mean[l] += weight * self.mean[k];
                add_multiple(rows.row_mut(ROOT + l), weight, self.rows.row(ROOT + k));
            }
        }
        std::mem::swap(mean, &mut self.mean);
        std::mem::swap(rows, &mut self.rows);
    }
}

impl Kalman {
    /// They say which parameters the gradient reaches.
    pub(crate) fn levels(&self) -> &Levels {
        &self.system.levels
    }

    /// log p(y) for each of the `sequences`, and the gradient of their sum for each parameter, in its own units.
    /// It is empty for those that are not learned.
    pub(crate) fn slope(
        &mut self,
        params: &Params,
        data: &Data,
        sequences: &[usize],
    ) -> Result<(Vec<f64>, Vec<Vec<f64>>)> {
        self.system.set_params(params)?;
        let has_matrix = [Equation::State, Equation::Observation]
            .iter()
            .any(|&equation| self.system.learns_matrix(equation));
        self.keep(
            if has_matrix { Keep::States } else { Keep::Moves },
            data.longest(),
            "the Kalman gradient",
        )?;
        let mut backward = Backward::new(&self.system, self.sizes.state, self.belief.root.most_columns());
        let there_and_back =
            |&sequence: &usize| self.there_and_back(Series::of(data, sequence), &mut backward);
        let values: Result<Vec<f64>> = sequences.iter().map(there_and_back).collect();
        // After a failure too, since it clears what the levels have gathered.
        let gradient = self.system.gradient(&backward.adjoints, params.entries.len());
        Ok((values?, gradient?))
    }

    fn there_and_back(&mut self, series: Series<'_>, backward: &mut Backward) -> Result<f64> {
        let value = self.run(series)?;
        backward.mean.clear();
        backward.rows.reset(ROOT, self.belief.root.width);
        for (count, block) in self.system.blocks(series).rev().enumerate() {
            // The last block is still loaded.
            if count > 0 {
                self.system.load(block)?;
            }
            for step in (block.first_step..block.first_step + block.steps).rev() {
                self.system.select(step);
                backward.step(&self.system, &self.history, step);
            }
            self.system.unload(block, &mut backward.adjoints)?;
        }
        Ok(value)
    }
}
