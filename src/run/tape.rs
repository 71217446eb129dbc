//! What a sweep keeps of each step, for the backward pass and for smoothing.

use std::ops::Range;

use crate::backend::Real;
use crate::method::kind::{Ancestry, StepKind};

/// One step of all lanes, as it was kept.
pub(crate) struct Kept<'a, T> {
    pub(crate) kind: StepKind,
    pub(crate) ancestry: Ancestry,
    pub(crate) particles: &'a [T],
    /// Normalised within each lane.
    pub(crate) weights: &'a [T],
    pub(crate) log_weights: &'a [T],
    /// The values that the step's plan saves, one after the other.
    pub(crate) saved: &'a [T],
    /// Empty if each particle came from its own place.
    pub(crate) ancestors: &'a [u32],
    /// For each lane.
    pub(crate) resampled: &'a [bool],
}

/// Where the fields of a [`Kept`] stand.
pub(super) struct Entry {
    pub(super) kind: StepKind,
    pub(super) ancestry: Ancestry,
    pub(super) particles: Range<usize>,
    pub(super) weights: Range<usize>,
    pub(super) log_weights: Range<usize>,
    pub(super) saved: Range<usize>,
    pub(super) ancestors: Range<usize>,
    pub(super) resampled: Range<usize>,
}

/// A few long vectors, so that a step allocates nothing.
#[derive(Default)]
pub(crate) struct Tape<T> {
    pub(super) entries: Vec<Entry>,
    pub(super) values: Vec<T>,
    pub(super) ancestors: Vec<u32>,
    pub(super) resampled: Vec<bool>,
}

/// Where the items that `write` adds to `store` stand.
pub(super) fn append<V>(store: &mut Vec<V>, write: impl FnOnce(&mut Vec<V>)) -> Range<usize> {
    let start = store.len();
    write(store);
    start..store.len()
}

impl<T: Real> Tape<T> {
    pub(super) fn clear(&mut self) {
        self.entries.clear();
        self.values.clear();
        self.ancestors.clear();
        self.resampled.clear();
    }

    pub(crate) fn steps(&self) -> usize {
        self.entries.len()
    }

    /// Counted from the oldest step that is kept.
    pub(crate) fn step(&self, step: usize) -> Kept<'_, T> {
        let entry = &self.entries[step];
        Kept {
            kind: entry.kind,
            ancestry: entry.ancestry,
            particles: &self.values[entry.particles.clone()],
            weights: &self.values[entry.weights.clone()],
            log_weights: &self.values[entry.log_weights.clone()],
            saved: &self.values[entry.saved.clone()],
            ancestors: &self.ancestors[entry.ancestors.clone()],
            resampled: &self.resampled[entry.resampled.clone()],
        }
    }

    pub(crate) fn last(&self) -> Kept<'_, T> {
        self.step(self.steps() - 1)
    }
}
