//! The pair kernel: Σ_j 2^s_ij for each row i.
//!
//! The scores of a strip of columns go through the first-level cache before they are exponentiated. One loop for
//! both would have too few registers on AVX2.

use std::ops::Range;

use fearless_simd::prelude::*;

use super::buffer::{Rows, with_scratch};
use super::pair_low::{NEAR, NearColumns};
use super::scores::{DOTS, GAPS, Pairs, SCALED_GAPS, TILE_SLACK, Way, tile_len};
use super::simd::{Isa, MAX_LANES, Real, Vector, apart, head, load, splat, store, vectorized};
use super::term::Term;
use crate::graph::LOG_ZERO;

/// Columns whose terms are summed apart before they join the total.
const STRIP: usize = 128;
/// With no shift, a sum below this has lost terms to the exponential's floor.
const SMALLEST_UNSHIFTED_SUM: f64 = 1e-15;
/// Past this dimension, sums underflow too often to try without a shift.
const MAX_UNSHIFTED_DIMENSION: usize = 32;

/// With no shift, biases are at most this.
const MAX_UNSHIFTED_BIAS: f64 = 30.0;

/// A tile of rows, and room for a strip of its scores.
struct Work<'a, T> {
    tile: &'a mut [T],
    scores: &'a mut [T],
    near: Option<&'a NearColumns<T>>,
}

/// Σ_j 2^(s_ij − shift_i) over a strip.
#[inline(always)]
fn strip_sums<T: Real, S: Simd, const R: usize>(
    simd: S,
    scores: &[T],
    shift: Option<[Vector<T, S>; R]>,
) -> [Vector<T, S>; R] {
    let (len, mut sums) = (Vector::<T, S>::LEN, [splat::<T, S>(simd, 0.0); R]);
    // With a shift, the largest term is exactly 1.
    let unit = if shift.is_some() { 1.0 } else { Term::<T, S>::UNIT };
    for column in scores.chunks_exact(R * len) {
        for r in 0..R {
            let score = load(simd, column, r * len);
            let score = if let Some(shift) = shift { score - shift[r] } else { score };
            sums[r] = Term::<T, S>::of(simd, score).add_to(simd, sums[r], unit);
        }
    }
    for sum in &mut sums {
        *sum *= T::of(unit);
    }
    sums
}

impl<T: Real> Pairs<'_, T> {
    /// `(shift, sum)` for the rows of one tile. Unless `is_shifted`, the shift is 0.
    #[inline(always)]
    fn sums<S: Simd, const R: usize>(
        &self,
        simd: S,
        way: Way,
        is_shifted: bool,
        work: &mut Work<'_, T>,
    ) -> [[Vector<T, S>; R]; 2] {
        let (len, zero, Work { tile, scores, .. }) = (Vector::<T, S>::LEN, splat::<T, S>(simd, 0.0), work);
        if const { R > 1 } && !is_shifted && self.d <= 2 {
            return [[zero; R], self.sums_by_gaps::<S, R>(simd, tile)];
        }
        let (mut shift, mut total) =
            ([if is_shifted { splat::<T, S>(simd, LOG_ZERO) } else { zero }; R], [zero; R]);
        for first in (0..self.n).step_by(STRIP) {
            let (columns, count) = (first..self.n.min(first + STRIP), STRIP.min(self.n - first));
            match way {
                DOTS if const { R > 1 } => {
                    apart!(simd, self.score_strip::<S, R, DOTS>(simd, tile, columns, scores))
                }
                SCALED_GAPS => {
                    apart!(simd, self.score_strip::<S, R, SCALED_GAPS>(simd, tile, columns, scores))
                }
                _ => apart!(simd, self.score_strip::<S, R, GAPS>(simd, tile, columns, scores)),
            }
            let scores = &scores[..count * R * len];
            let sums = if is_shifted {
                let before = shift;
                for column in scores.chunks_exact(R * len) {
                    for (r, shift) in shift.iter_mut().enumerate() {
                        *shift = load(simd, column, r * len).max(*shift);
                    }
                }
                for r in (0..R).filter(|_| first > 0) {
                    total[r] = Term::<T, S>::of(simd, before[r] - shift[r]).times(simd, total[r]);
                }
                strip_sums::<T, S, R>(simd, scores, Some(shift))
            } else {
                apart!(simd, strip_sums::<T, S, R>(simd, scores, None))
            };
            for r in 0..R {
                total[r] += sums[r];
            }
        }
        [shift, total]
    }

    /// The sums of some rows by the quickest way whose result can be trusted.
    #[inline(always)]
    fn tile_sums<S: Simd, const R: usize>(
        &self,
        simd: S,
        rows: Range<usize>,
        unshifted: bool,
        work: &mut Work<'_, T>,
    ) -> [[Vector<T, S>; R]; 2] {
        let mut is_shifted = R == 1 || !unshifted;
        if let Some(near) = work.near.filter(|_| const { R > 1 } && self.are_within(rows.clone(), NEAR)) {
            self.fill_tile::<S, R>(simd, rows.clone(), true, work.tile);
            let sum = near.sums::<S, R>(simd, work.tile);
            if least::<T, S>(simd, &sum, rows.len()).get() >= SMALLEST_UNSHIFTED_SUM {
                return [[splat::<T, S>(simd, 0.0); R], sum];
            }
            is_shifted = true;
        }
        let (exact, mut is_filled) = (self.exact_way(), false);
        let mut way = if R > 1 && self.are_central(rows.clone()) { DOTS } else { exact };
        loop {
            if !is_filled {
                self.fill_tile::<S, R>(simd, rows.clone(), way == DOTS, work.tile);
            }
            let state @ [shift, sum] = self.sums::<S, R>(simd, way, is_shifted, work);
            if !is_shifted {
                if least::<T, S>(simd, &sum, rows.len()).get() >= SMALLEST_UNSHIFTED_SUM {
                    return state;
                }
                (is_shifted, is_filled) = (true, true);
            } else if way == exact || -least::<T, S>(simd, &shift, rows.len()) <= self.dot_limit() {
                return state;
            } else {
                (way, is_filled) = (exact, false);
            }
        }
    }

    #[inline(always)]
    fn tiles<S: Simd, const R: usize>(
        &self,
        simd: S,
        rows: Range<usize>,
        unshifted: bool,
        work: &mut Work<'_, T>,
        out: &mut [T],
    ) {
        let len = Vector::<T, S>::LEN;
        for first in rows.clone().step_by(R * len) {
            let [shift, sum] =
                self.tile_sums::<S, R>(simd, first..rows.end.min(first + R * len), unshifted, work);
            for r in 0..R {
                let ((low, high), at) = (shift[r].interleave(sum[r]), 2 * (first - rows.start + r * len));
                store::<T, S>(low, out, at);
                if first + r * len + len / 2 < rows.end {
                    store::<T, S>(high, out, at + len);
                }
            }
        }
    }

    #[inline(always)]
    fn rows_with<S: Simd>(
        &self,
        simd: S,
        rows: Range<usize>,
        unshifted: bool,
        work: &mut Work<'_, T>,
        out: &mut [T],
    ) {
        if self.n <= Vector::<T, S>::LEN {
            self.tiles::<S, 1>(simd, rows, unshifted, work, out);
        } else {
            self.tiles::<S, 2>(simd, rows, unshifted, work, out);
        }
    }

    /// Writes `(shift, sum)` for each row.
    pub(super) fn forward(&self, parallel: bool, out: &mut [T]) {
        // Log weights are at most 0, so their terms cannot overflow, and a try without the
        // running maximum mostly stands. For a few columns that maximum costs next to nothing.
        let unshifted = self.precision.is_none()
            && self.d <= MAX_UNSHIFTED_DIMENSION
            && self.n > 8 * self.d
            && self.bias[..self.n].iter().all(|&bias| bias <= T::of(MAX_UNSHIFTED_BIAS));
        let near = if unshifted { NearColumns::of(self) } else { None };
        Rows { count: self.n, width: 2, parallel }.divide(out, self.n * (self.d + 8) / 8, |rows, out| {
            with_scratch(tile_len(self.d + STRIP, 2 * MAX_LANES) + TILE_SLACK, |scratch| {
                let (scores, tile) = scratch.split_at_mut(STRIP * 2 * MAX_LANES);
                let work = &mut Work { tile, scores, near: near.as_ref() };
                vectorized!(Isa::for_count::<T>(self.n), simd => self.rows_with(simd, rows, unshifted, work, out));
            });
        });
    }
}

/// The least of the first `count` numbers of some vectors.
#[inline(always)]
fn least<T: Real, S: Simd>(simd: S, vectors: &[Vector<T, S>], count: usize) -> T {
    let mut least = splat::<T, S>(simd, f64::INFINITY);
    for (r, &vector) in vectors.iter().enumerate() {
        least = least.min(head::<T, S>(
            simd,
            vector,
            count.saturating_sub(r * Vector::<T, S>::LEN),
            f64::INFINITY,
        ));
    }
    least.reduce_min()
}
