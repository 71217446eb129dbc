//! The inverse of the information, as a climb believes it to be: L-BFGS (Nocedal 1980) on top of the last
//! measurement.

use serde::{Deserialize, Serialize};

use crate::vector::{add_multiple, dot};

const MEMORY: usize = 30;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Base {
    /// Their outer products add up to the inverse.
    Measured(Vec<Vec<f64>>),
    /// A size for each coordinate, where there are too many to measure.
    Sizes(Vec<f64>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Metric {
    pub(super) base: Base,
    /// Steps, each with the fall of the gradient over it; the oldest first.
    pairs: Vec<[Vec<f64>; 2]>,
}

impl Base {
    fn times(&self, vector: &[f64]) -> Vec<f64> {
        match self {
            Self::Sizes(sizes) => sizes.iter().zip(vector).map(|(size, value)| size * size * value).collect(),
            Self::Measured(columns) => {
                let mut product = vec![0.0; vector.len()];
                columns.iter().for_each(|column| add_multiple(&mut product, dot(column, vector), column));
                product
            }
        }
    }
}

impl Metric {
    pub(super) fn new(base: Base) -> Self {
        Self { base, pairs: Vec::new() }
    }

    pub(super) fn learn(&mut self, step: Vec<f64>, fall: Vec<f64>) {
        if self.pairs.len() == MEMORY {
            self.pairs.remove(0);
        }
        self.pairs.push([step, fall]);
    }

    /// Forgets what the steps said of a coordinate that no longer moves.
    pub(super) fn leave_out(&mut self, axis: usize) {
        self.pairs.retain_mut(|[step, fall]| {
            let whole = dot(step, fall);
            (step[axis], fall[axis]) = (0.0, 0.0);
            dot(step, fall) > 0.1 * whole
        });
    }

    /// The Newton step for `gradient`, by the two-loop recursion.
    pub(super) fn times(&self, gradient: &[f64]) -> Vec<f64> {
        let mut rest = gradient.to_vec();
        let mut shares = Vec::with_capacity(self.pairs.len());
        for [step, fall] in self.pairs.iter().rev() {
            let share = dot(step, &rest) / dot(step, fall);
            add_multiple(&mut rest, -share, fall);
            shares.push(share);
        }
        let mut result = self.base.times(&rest);
        if let Some([step, fall]) = self.pairs.last() {
            let scale = dot(step, fall) / dot(fall, &self.base.times(fall));
            result.iter_mut().for_each(|value| *value *= scale);
        }
        for ([step, fall], share) in self.pairs.iter().zip(shares.into_iter().rev()) {
            let correction = share - dot(fall, &result) / dot(step, fall);
            add_multiple(&mut result, correction, step);
        }
        result
    }

    pub(super) fn vectors(&self) -> impl Iterator<Item = &Vec<f64>> {
        let base = match &self.base {
            Base::Measured(columns) => columns.as_slice(),
            Base::Sizes(sizes) => std::slice::from_ref(sizes),
        };
        base.iter().chain(self.pairs.iter().flatten())
    }
}
