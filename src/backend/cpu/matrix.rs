//! Matrix products for few rows and small matrices, where packing would cost more than it saves,
//! and the factorisations of the host's levels.

use std::ops::Range;

use fearless_simd::prelude::*;

use super::buffer::Rows;
use super::rows::{SUM_BLOCK, View};
use super::simd::{Isa, Real, Vector, head, load, splat, store, vectorized};

/// Rows of the result that share each load of the right operand.
const TALL: usize = 4;

/// out[r][c] = Σ_k left[r·row_step + k·inner_step]·right[k][c].
#[derive(Clone, Copy)]
struct Product<'a, T> {
    left: &'a [T],
    row_step: usize,
    inner_step: usize,
    inner: usize,
    right: &'a [T],
    columns: usize,
}

impl<T: Real> Product<'_, T> {
    /// `WIDE` vectors of up to `TALL` rows. `out` starts at the first of them.
    #[inline(always)]
    fn tile<S: Simd, const WIDE: usize, const ADD: bool>(
        self,
        simd: S,
        rows: Range<usize>,
        column: usize,
        out: &mut [T],
    ) {
        let len = Vector::<T, S>::LEN;
        let starts: [usize; TALL] =
            std::array::from_fn(|r| (rows.start + r).min(rows.end - 1) * self.row_step);
        let span = (self.inner - 1) * self.inner_step + 1;
        let left = starts.map(|start| &self.left[start..][..span]);
        let mut sums = [[splat::<T, S>(simd, 0.0); WIDE]; TALL];
        let (mut at, mut right_at) = (0, column);
        while at < span {
            let right = &self.right[right_at..][..WIDE * len];
            for (sums, left) in sums.iter_mut().zip(left) {
                let factor = Vector::<T, S>::splat(simd, left[at]);
                for (v, sum) in sums.iter_mut().enumerate() {
                    *sum = load(simd, right, v * len).mul_add(factor, *sum);
                }
            }
            at += self.inner_step;
            right_at += self.columns;
        }
        for (r, sums) in sums.into_iter().enumerate() {
            if r >= rows.len() {
                break;
            }
            for (v, mut sum) in sums.into_iter().enumerate() {
                let (place, left_over) =
                    (r * self.columns + column + v * len, self.columns - column - v * len);
                if ADD && v + 1 == WIDE && left_over < len {
                    sum = head::<T, S>(simd, sum, left_over, 0.0);
                }
                store::<T, S>(if ADD { load(simd, out, place) + sum } else { sum }, out, place);
            }
        }
    }

    #[inline(always)]
    fn run<S: Simd, const ADD: bool>(self, simd: S, rows: Range<usize>, out: &mut [T]) {
        let len = Vector::<T, S>::LEN;
        let vectors = self.columns.div_ceil(len);
        // Only AVX-512 has the registers for four.
        let wide = if len * size_of::<T>() == 64 && !(5..=6).contains(&vectors) { 4 } else { 3 };
        for first in rows.clone().step_by(TALL) {
            let (tile, out) =
                (first..rows.end.min(first + TALL), &mut out[(first - rows.start) * self.columns..]);
            // The last columns go first: what they spill into the next row is then overwritten.
            let mut end = vectors;
            while end > 0 {
                let count = wide.min(end);
                end -= count;
                match count {
                    1 => self.tile::<S, 1, ADD>(simd, tile.clone(), end * len, out),
                    2 => self.tile::<S, 2, ADD>(simd, tile.clone(), end * len, out),
                    3 => self.tile::<S, 3, ADD>(simd, tile.clone(), end * len, out),
                    _ => self.tile::<S, 4, ADD>(simd, tile.clone(), end * len, out),
                }
            }
        }
    }
}

/// Each row of `v` times one matrix.
pub(super) fn linear<T: Real>(v: View<'_, T>, matrix: &[T], rows: Rows, out: &mut [T]) {
    let product = Product {
        left: v.values,
        row_step: v.stride,
        inner_step: 1,
        inner: v.width,
        right: matrix,
        columns: rows.width,
    };
    rows.divide(out, v.width * rows.width / 4 + 1, |range, out| {
        vectorized!(Isa::get(), simd => product.run::<_, false>(simd, range, out));
    });
}

/// Adds vᵀg, over `count` rows, to a matrix that has slack after it.
pub(super) fn add_outer<T: Real>(v: View<'_, T>, g: View<'_, T>, count: usize, out: &mut [T]) {
    for start in (0..count).step_by(SUM_BLOCK) {
        let (left, right, inner) =
            (&v.values[start * v.width..], &g.values[start * g.width..], SUM_BLOCK.min(count - start));
        let product = Product { left, row_step: 1, inner_step: v.width, inner, right, columns: g.width };
        vectorized!(Isa::get(), simd => product.run::<_, true>(simd, 0..v.width, out));
    }
}

/// A product of two matrices in each row.
pub(super) fn mat_mul<T: Real>(a: View<'_, T>, b: View<'_, T>, inner: usize, rows: Rows, out: &mut [T]) {
    let each = Rows { count: a.width / inner, width: b.width / inner, parallel: rows.parallel };
    for row in 0..rows.count {
        let left = View { values: a.row(row), width: inner, stride: inner };
        linear(left, &b.values[row * b.stride..], each, &mut out[row * rows.width..]);
    }
}

/// Applies a function of one matrix to each row.
pub(super) fn each_matrix<T: Real>(
    from: View<'_, T>,
    rows: Rows,
    out: &mut [T],
    function: impl Fn(&[T], &mut [T]),
) {
    for (row, out) in out.chunks_mut(rows.width).take(rows.count).enumerate() {
        function(from.row(row), out);
    }
}

pub(super) fn transpose<T: Real>(matrix: &[T], rows: usize, out: &mut [T]) {
    let columns = matrix.len() / rows;
    for (column, out) in out.chunks_exact_mut(rows).enumerate() {
        out.iter_mut().zip(matrix.chunks_exact(columns)).for_each(|(out, row)| *out = row[column]);
    }
}

/// Gives NaN for a matrix that is not positive definite; the model's checks then say which.
pub(super) fn cholesky<T: Real>(matrix: &[T], out: &mut [T]) {
    let n = matrix.len().isqrt();
    out.fill(T::ZERO);
    for i in 0..n {
        for j in 0..=i {
            let known = (0..j).fold(T::ZERO, |sum, k| sum + out[i * n + k] * out[j * n + k]);
            // Both triangles count alike, as they do in the adjoint.
            let rest = (matrix[i * n + j] + matrix[j * n + i]) * T::of(0.5) - known;
            out[i * n + j] = if i == j { T::of(rest.get().sqrt()) } else { rest / out[j * n + j] };
        }
    }
}

pub(super) fn invert_triangle<T: Real>(triangle: &[T], out: &mut [T]) {
    let n = triangle.len().isqrt();
    out.fill(T::ZERO);
    for i in 0..n {
        let (above, row) = out.split_at_mut(i * n);
        let pivot = T::of(1.0) / triangle[i * n + i];
        for k in 0..i {
            let factor = -triangle[i * n + k] * pivot;
            row.iter_mut().zip(&above[k * n..][..=k]).for_each(|(sum, value)| *sum += factor * *value);
        }
        row[i] = pivot;
    }
}
