//! What the filter did to the sources, so that the smoother, the paths and the gradient can undo it.

use super::matrix::{Matrix, dot, padded};
use super::system::Equation;

/// `at` is the place of a vector in `History::numbers`.
#[derive(Clone, Copy)]
pub(super) enum Move {
    /// Sources join.
    Widen {
        from: usize,
        cause: Cause,
    },
    Reflect {
        at: usize,
        beta: f64,
    },
    Swap(usize, usize),
    /// The diffuse source in `column` takes up the others, with these weights.
    Shear {
        column: usize,
        at: usize,
    },
    /// A reading fixes the last source at `surprise`. Its loading was `spread`, and those of the rows are at `at`.
    Settle {
        at: usize,
        spread: f64,
        surprise: f64,
        is_diffuse: bool,
    },
    /// Sources that the state no longer depends on are dropped.
    Narrow {
        from: usize,
    },
}

#[derive(Clone, Copy)]
pub(super) enum Cause {
    Noise(Equation),
    /// An observed column, which brings a source unless it is exact.
    Reading(usize),
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Keep {
    #[default]
    Nothing,
    Moves,
    /// And each step's filtered state.
    States,
}

/// The end of a step.
#[derive(Clone, Copy)]
struct Mark {
    moves: usize,
    numbers: usize,
    width: usize,
}

#[derive(Default)]
pub(super) struct History {
    pub(super) keep: Keep,
    pub(super) moves: Vec<Move>,
    pub(super) numbers: Vec<f64>,
    marks: Vec<Mark>,
}

impl History {
    /// About what a step takes, where the root has `height` rows, the state's `d` among them.
    pub(super) fn step_bytes(d: usize, height: usize, readings: usize) -> usize {
        let width = padded(d + height + 3);
        (4 * readings + 2 * d + 2) * size_of::<Move>()
            + (readings * (width + height) + 2 * d * width) * size_of::<f64>()
    }

    pub(super) fn steps(&self) -> usize {
        self.marks.len()
    }

    #[inline]
    pub(super) fn begin_step(&mut self, is_first: bool) {
        if is_first || self.keep == Keep::Nothing {
            self.moves.clear();
            self.numbers.clear();
            self.marks.clear();
        }
    }

    #[inline]
    pub(super) fn store(&mut self, values: &[f64]) -> usize {
        self.numbers.extend_from_slice(values);
        self.numbers.len() - values.len()
    }

    #[inline]
    pub(super) fn end_step(&mut self, mean: &[f64], root: &Matrix) {
        self.marks.push(Mark { moves: self.moves.len(), numbers: self.numbers.len(), width: root.width });
        if self.keep == Keep::States {
            self.store(mean);
            root.rows().take(mean.len()).for_each(|row| self.numbers.extend_from_slice(row));
        }
    }

    /// Each of the `d` coordinates of a step's filtered state: its mean, and its padded row of the root.
    #[inline]
    pub(super) fn state(&self, step: usize, d: usize) -> impl Iterator<Item = (f64, &[f64])> + Clone {
        let Mark { numbers, width, .. } = self.marks[step];
        let ((mean, root), width) = (self.numbers[numbers..].split_at(d), padded(width));
        mean.iter().enumerate().map(move |(k, &mean)| (mean, &root[k * width..][..width]))
    }

    /// A step's moves, from the last.
    #[inline]
    pub(super) fn moves_back(&self, step: usize) -> impl Iterator<Item = Move> {
        let start = step.checked_sub(1).map_or(0, |before| self.marks[before].moves);
        self.moves[start..self.marks[step].moves].iter().rev().copied()
    }

    /// The rows of `z` are values of the sources after a move, and become their values before it. Row 0 is a
    /// mean, and the others are deviations. Sources that the move dropped come back as zeros.
    #[inline]
    pub(super) fn undo(&self, each: Move, z: &mut Matrix) {
        match each {
            Move::Widen { from, .. } | Move::Narrow { from } => z.set_width(from),
            Move::Reflect { at, beta } => z.reflect(&self.numbers[at..], beta),
            Move::Swap(a, b) => z.swap(a, b),
            Move::Shear { column, at } => {
                z.for_each_row(|_, row| row[column] -= dot(row, &self.numbers[at..]))
            }
            Move::Settle { surprise, .. } => {
                let column = z.width;
                z.set_width(column + 1);
                z.row_mut(0)[column] = surprise;
            }
        }
    }
}
