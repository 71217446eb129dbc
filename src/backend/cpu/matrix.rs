//! Matrix products for few rows and small matrices, where packing would cost more than it saves.

use std::ops::Range;

use fearless_simd::prelude::*;

use super::buffer::Rows;
use super::rows::{SUM_BLOCK, View};
use super::simd::{Isa, Real, Vector, head, load, splat, store, vectorized};

/// Rows of the result that share each load of the right operand.
const TALL: usize = 4;
const BAND: usize = 32;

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
        let (span, zero) = ((self.inner - 1) * self.inner_step + 1, splat::<T, S>(simd, 0.0));
        let row = |r: usize| &self.left[(rows.start + r).min(rows.end - 1) * self.row_step..][..span];
        let (left, mut sums) = ([row(0), row(1), row(2), row(3)], [[zero; WIDE]; TALL]);
        let (mut at, mut right_at) = (0, column);
        while at < span {
            let right = &self.right[right_at..right_at + WIDE * len];
            for (sums, left) in sums.iter_mut().zip(&left) {
                let factor = Vector::<T, S>::splat(simd, left[at]);
                for (v, sum) in sums.iter_mut().enumerate() {
                    *sum = load(simd, right, v * len).mul_add(factor, *sum);
                }
            }
            at += self.inner_step;
            right_at += self.columns;
        }
        // Written out for each row, since a loop that the compiler leaves rolled moves the sums to memory.
        macro_rules! put {
            ($($r:literal)+) => {$(
                if $r < rows.len() {
                    self.put::<S, WIDE, ADD>(simd, &sums[$r], column, &mut out[$r * self.columns + column..]);
                }
            )+};
        }
        put!(0 1 2 3);
    }

    #[inline(always)]
    fn put<S: Simd, const WIDE: usize, const ADD: bool>(
        self,
        simd: S,
        sums: &[Vector<T, S>; WIDE],
        column: usize,
        out: &mut [T],
    ) {
        let (len, mut sums) = (Vector::<T, S>::LEN, *sums);
        let (whole, last) = out.split_at_mut((WIDE - 1) * len);
        if ADD {
            sums[WIDE - 1] = load(simd, last, 0)
                + head::<T, S>(simd, sums[WIDE - 1], self.columns - column - whole.len(), 0.0);
        }
        for (v, &sum) in sums[..WIDE - 1].iter().enumerate() {
            (if ADD { load(simd, whole, v * len) + sum } else { sum })
                .store_slice(&mut whole[v * len..][..len]);
        }
        store::<T, S>(sums[WIDE - 1], last, 0);
    }

    #[inline(always)]
    fn run<S: Simd, const ADD: bool>(self, simd: S, rows: Range<usize>, out: &mut [T]) {
        let len = Vector::<T, S>::LEN;
        let vectors = self.columns.div_ceil(len);
        // Only AVX-512 has the registers for four.
        let wide = if len * size_of::<T>() == 64 && !(5..=6).contains(&vectors) { 4 } else { 3 };
        // A band of rows meets one panel of the matrix at a time, which then stays in the cache.
        for band in rows.clone().step_by(BAND) {
            let band_end = rows.end.min(band + BAND);
            // The last columns go first: what they spill into the next row is then overwritten.
            let mut end = vectors;
            while end > 0 {
                let count = wide.min(end);
                end -= count;
                let (band, column, out) =
                    (band..band_end, end * len, &mut out[(band - rows.start) * self.columns..]);
                match count {
                    1 => self.panel::<S, 1, ADD>(simd, band, column, out),
                    2 => self.panel::<S, 2, ADD>(simd, band, column, out),
                    3 => self.panel::<S, 3, ADD>(simd, band, column, out),
                    _ => self.panel::<S, 4, ADD>(simd, band, column, out),
                }
            }
        }
    }

    #[inline(always)]
    fn panel<S: Simd, const WIDE: usize, const ADD: bool>(
        self,
        simd: S,
        rows: Range<usize>,
        column: usize,
        out: &mut [T],
    ) {
        for first in rows.clone().step_by(TALL) {
            self.tile::<S, WIDE, ADD>(
                simd,
                first..rows.end.min(first + TALL),
                column,
                &mut out[(first - rows.start) * self.columns..],
            );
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
