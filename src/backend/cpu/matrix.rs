//! Matrix products for few rows and small matrices, where packing would cost more than it saves.

use std::ops::Range;

use fearless_simd::prelude::*;

use super::buffer::Rows;
use super::rows::{SUM_BLOCK, View};
use super::simd::{Isa, Real, Vector, apart, head, load, splat, store, vectorized};

/// Rows that meet one panel of the matrix before the next, which then stays in the cache.
const BAND: usize = 48;

/// out[r][c] = Σ_k left[r][k]·right[k][c]. If `ADDS_OUTER`, `left` is stored transposed, and `out` is added to.
#[derive(Clone, Copy)]
struct Product<'a, T, const ADDS_OUTER: bool> {
    left: View<'a, T>,
    inner: usize,
    right: &'a [T],
    columns: usize,
}

impl<T: Real, const ADDS_OUTER: bool> Product<'_, T, ADDS_OUTER> {
    /// `WIDE` vectors of up to `TALL` rows. `out` starts at the first of them.
    #[inline(always)]
    fn tile<S: Simd, const TALL: usize, const WIDE: usize>(
        self,
        simd: S,
        rows: Range<usize>,
        column: usize,
        out: &mut [T],
    ) {
        let (len, View { values, stride, .. }) = (Vector::<T, S>::LEN, self.left);
        let (mut left, mut sums) = ([values; TALL], [[splat::<T, S>(simd, 0.0); WIDE]; TALL]);
        for (r, left) in left.iter_mut().enumerate().filter(|_| !ADDS_OUTER) {
            *left = &values[(rows.start + r).min(rows.end - 1) * stride..][..self.inner];
        }
        let (mut right_at, mut left_at) = (column, rows.start);
        #[expect(clippy::needless_range_loop, reason = "it indexes each row of `left`")]
        for k in 0..self.inner {
            let vectors = &self.right[right_at..right_at + WIDE * len];
            let factors = if ADDS_OUTER { &values[left_at..left_at + TALL] } else { &[] };
            for (r, sums) in sums.iter_mut().enumerate() {
                let factor = Vector::<T, S>::splat(simd, if ADDS_OUTER { factors[r] } else { left[r][k] });
                for (v, sum) in sums.iter_mut().enumerate() {
                    *sum = load(simd, vectors, v * len).mul_add(factor, *sum);
                }
            }
            (right_at, left_at) = (right_at + self.columns, left_at + stride);
        }
        // Written out for each row, since a loop that the compiler leaves rolled moves the sums to memory.
        macro_rules! put {
            ($($r:literal)+) => {$(
                if $r < TALL && $r < rows.len() {
                    self.put::<S, WIDE>(simd, &sums[$r % TALL], column, &mut out[$r * self.columns + column..]);
                }
            )+};
        }
        put!(0 1 2 3 4 5);
    }

    #[inline(always)]
    fn put<S: Simd, const WIDE: usize>(
        self,
        simd: S,
        sums: &[Vector<T, S>; WIDE],
        column: usize,
        out: &mut [T],
    ) {
        let (len, mut sums) = (Vector::<T, S>::LEN, *sums);
        let (whole, last) = out.split_at_mut((WIDE - 1) * len);
        if ADDS_OUTER {
            sums[WIDE - 1] = load(simd, last, 0)
                + head::<T, S>(simd, sums[WIDE - 1], self.columns - column - whole.len(), 0.0);
        }
        for (v, &sum) in sums[..WIDE - 1].iter().enumerate() {
            (if ADDS_OUTER { load(simd, whole, v * len) + sum } else { sum })
                .store_slice(&mut whole[v * len..][..len]);
        }
        store::<T, S>(sums[WIDE - 1], last, 0);
    }

    #[inline(always)]
    fn run<S: Simd>(self, simd: S, rows: Range<usize>, out: &mut [T]) {
        let (len, vectors) = (Vector::<T, S>::LEN, self.columns.div_ceil(Vector::<T, S>::LEN));
        // With 16 registers, three vectors would push one of the sums out to memory.
        let is_roomy = const { Vector::<T, S>::LEN * size_of::<T>() == 64 || cfg!(target_arch = "aarch64") };
        let wide = if !is_roomy {
            2
        } else if (5..=6).contains(&vectors) {
            3
        } else {
            4
        };
        for band in rows.clone().step_by(BAND) {
            // The last columns go first: what they spill into the next row is then overwritten.
            let mut end = vectors;
            while end > 0 {
                let count = wide.min(end);
                end -= count;
                let (out, band) =
                    (&mut out[(band - rows.start) * self.columns..], band..rows.end.min(band + BAND));
                match count {
                    1 => apart!(simd, self.panel::<S, 1>(simd, band, end * len, out)),
                    3 if is_roomy => apart!(simd, self.panel::<S, 3>(simd, band, end * len, out)),
                    4 if is_roomy => apart!(simd, self.panel::<S, 4>(simd, band, end * len, out)),
                    _ => apart!(simd, self.panel::<S, 2>(simd, band, end * len, out)),
                }
            }
        }
    }

    /// Narrow panels take six rows at a time, so that each load serves as many products.
    #[inline(always)]
    fn panel<S: Simd, const WIDE: usize>(self, simd: S, rows: Range<usize>, column: usize, out: &mut [T]) {
        let mut first = rows.start;
        while first < rows.end {
            let (out, left) = (&mut out[(first - rows.start) * self.columns..], rows.end - first);
            if const { WIDE <= 2 } && matches!(left, 5 | 6 | 9..) {
                self.tile::<S, 6, WIDE>(simd, first..first + left.min(6), column, out);
                first += 6;
            } else {
                self.tile::<S, 4, WIDE>(simd, first..first + left.min(4), column, out);
                first += 4;
            }
        }
    }
}

/// Each row of `v` times one matrix.
pub(super) fn linear<T: Real>(v: View<'_, T>, matrix: &[T], rows: Rows, out: &mut [T]) {
    let product = Product::<T, false> { left: v, inner: v.width, right: matrix, columns: rows.width };
    rows.divide(out, v.width * rows.width / 4 + 1, |range, out| {
        vectorized!(Isa::get(), simd => product.run(simd, range, out));
    });
}

/// Adds vᵀg, over `count` rows, to a matrix that has slack after it.
pub(super) fn add_outer<T: Real>(v: View<'_, T>, g: View<'_, T>, count: usize, out: &mut [T]) {
    for start in (0..count).step_by(SUM_BLOCK) {
        let left = View { values: &v.values[start * v.width..], stride: v.width, ..v };
        let (right, inner) = (&g.values[start * g.width..], SUM_BLOCK.min(count - start));
        let product = Product::<T, true> { left, inner, right, columns: g.width };
        vectorized!(Isa::get(), simd => product.run(simd, 0..v.width, out));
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
