//! The kinds of step that a method has a program for.

use crate::host::problem::Traits;

/// How much of y a step has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Coverage {
    Complete,
    /// Some value is missing or censored.
    Gaps,
    /// The proposal needs such a value, so the prior stands in for it.
    Unguided,
}

/// What the data decide about a step. Each kind has its own layout of feeds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StepKind {
    pub(crate) is_first: bool,
    pub(crate) coverage: Coverage,
}

impl StepKind {
    const COVERAGES: [Coverage; 3] = [Coverage::Complete, Coverage::Gaps, Coverage::Unguided];
    pub(crate) const COUNT: usize = 2 * Self::COVERAGES.len();

    pub(crate) fn of(traits: &Traits, step: usize, y: &[f64]) -> Self {
        let is_first = step == 0;
        let coverage = if y.iter().all(|value| value.is_finite()) {
            Coverage::Complete
        } else if traits.y_read(is_first).iter().zip(y).any(|(&is_read, value)| is_read && !value.is_finite())
        {
            Coverage::Unguided
        } else {
            Coverage::Gaps
        };
        Self { is_first, coverage }
    }

    /// In the order of their records.
    pub(super) fn all() -> impl Iterator<Item = Self> {
        [true, false]
            .into_iter()
            .flat_map(|is_first| Self::COVERAGES.map(|coverage| Self { is_first, coverage }))
    }

    /// Which layout of step feeds it has.
    pub(crate) fn record(self) -> usize {
        usize::from(!self.is_first) * Self::COVERAGES.len() + self.coverage as usize
    }
}

/// What the lanes of a batch do with the previous weights.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ancestry {
    Drawn,
    Kept,
    /// Each lane does one or the other.
    Mixed,
}
