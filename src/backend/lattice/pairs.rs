//! The operands and results of the pair kernel, for any numbers of rows and columns.

use crate::backend::Real;
use crate::graph::LOG_ZERO;

/// s_ij = b_j − Σ_k h_jk (x_ik − m_jk)².
#[derive(Clone, Copy)]
pub(super) struct Pairs<'a, T, const D: usize> {
    pub(super) x: &'a [[T; D]],
    pub(super) bias: &'a [T],
    pub(super) mean: &'a [[T; D]],
    /// For each column, or one for all of them; `None` for 1.
    pub(super) precision: Option<&'a [[T; D]]>,
    /// Present for the adjoint.
    pub(super) back: Option<Back<'a, T>>,
}

/// What the adjoint is given for each row: its `(shift, sum)` over all columns, and g.
#[derive(Clone, Copy)]
pub(super) struct Back<'a, T> {
    pub(super) state: &'a [[T; 2]],
    pub(super) weight: &'a [T],
}

/// Forward, `(shift, sum)` for each row. For the adjoint, the sums of `Op::PairBack`: D for each row, and
/// 1 + 2D for each column.
pub(super) struct Sums {
    pub(super) rows: Vec<f64>,
    pub(super) columns: Vec<f64>,
}

impl<'a, T: Real, const D: usize> Pairs<'a, T, D> {
    /// From the operands of `Op::Pair` or `Op::PairBack`.
    pub(super) fn of(operands: &[&'a [T]], own_sd: bool, is_back: bool) -> Self {
        Self {
            x: operands[0].as_chunks().0,
            bias: operands[1],
            mean: operands[2].as_chunks().0,
            precision: own_sd.then(|| operands[operands.len() - 1].as_chunks().0),
            back: is_back.then(|| Back { state: operands[3].as_chunks().0, weight: operands[4] }),
        }
    }

    /// The width of `Op::PairBack`.
    pub(super) fn back_width(&self) -> usize {
        1 + D * if self.precision.is_some() { 3 } else { 2 }
    }

    /// A column's own precisions.
    #[inline]
    pub(super) fn precision_of(&self, column: usize) -> [f64; D] {
        self.precision.map_or([1.0; D], |precision| precision[column].map(T::get))
    }
}

impl<T: Real> Back<'_, T> {
    /// The states and weights with which `rows` count for nothing.
    pub(super) fn without(&self, rows: &[usize]) -> (Vec<[T; 2]>, Vec<T>) {
        let (mut state, mut weight) = (self.state.to_vec(), self.weight.to_vec());
        for &row in rows {
            (state[row][0], weight[row]) = (T::of(-LOG_ZERO), T::ZERO);
        }
        (state, weight)
    }
}

/// The sum of two `(shift, sum)` pairs, under the larger shift. A sum of 0 is nothing, whatever its shift.
#[inline]
pub(super) fn join(a: [f64; 2], b: [f64; 2]) -> [f64; 2] {
    if a[1] == 0.0 {
        return b;
    }
    let (high, low) = if b[0] > a[0] { (b, a) } else { (a, b) };
    [high[0], high[1] + low[1] * (low[0] - high[0]).exp2()]
}
