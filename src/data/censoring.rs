//! Values that are only known to be below or above a limit.
//!
//! Such a value is held as −∞ or +∞, with its limit apart, so that no code can take it for a plain number.

use std::cmp::Ordering;
use std::sync::Arc;

use super::Data;
use crate::error::{Result, fail};

/// Turns the `values` that are limits, by their `sides`, into infinities. Returns the limits, with 0 in the other
/// places; or nothing, if no value is censored.
pub(crate) fn censor(values: &mut [f64], sides: &[Ordering]) -> Vec<f64> {
    let mut limits = Vec::new();
    for (at, side) in sides.iter().enumerate().filter(|(_, side)| side.is_ne()) {
        if values[at].is_finite() {
            limits.resize(values.len(), 0.0);
            limits[at] = std::mem::replace(&mut values[at], f64::from(*side as i8) * f64::INFINITY);
        }
    }
    limits
}

impl Data {
    /// Makes some values censored. `sides` has an entry for each value, row by row and sequence after sequence,
    /// which says how the true value compares with it: `Less` as for a cell `<0.5`, `Greater`, or else `Equal`.
    pub fn with_censoring(mut self, sides: &[Ordering]) -> Result<Self> {
        let count = self.steps() * self.columns().len();
        if sides.len() != count {
            fail!(Data, "there are {} sides but the data have {count} values", sides.len());
        }
        if self.is_censored() {
            fail!(Data, "the data are censored already");
        }
        let mut rest = sides;
        for sequence in &mut Arc::make_mut(&mut self.0).sequences {
            let own;
            (own, rest) = rest.split_at(sequence.values.len());
            sequence.limits = censor(&mut sequence.values, own);
        }
        Ok(self)
    }

    /// The limits of a sequence's censored values, each in the place that it has in [`Data::values`]. Empty if
    /// there are none.
    pub fn limits(&self, sequence: usize) -> &[f64] {
        &self.0.sequences[sequence].limits
    }

    pub(crate) fn is_censored(&self) -> bool {
        self.0.sequences.iter().any(|sequence| !sequence.limits.is_empty())
    }
}
