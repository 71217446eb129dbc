//! The pair kernel: Σ_j 2^s_ij for each row i, with s_ij = b_j − Σ_k h_jk (x_ik − m_jk)².
//!
//! A vector holds one coordinate of several rows, and a column's numbers are broadcast, so no sum
//! crosses a vector. Differences are taken first: they cannot cancel, however wide the cloud is.

use std::ops::Range;

use fearless_simd::prelude::*;

use super::buffer::{Rows, with_scratch};
use super::math::exp2_term;
use super::simd::{Isa, MAX_LANES, Real, Vector, head, load, splat, vectorized};
use crate::graph::LOG_ZERO;

/// Columns scored together.
pub(super) const ABREAST: usize = 4;
/// Columns whose terms are summed apart before they join the total.
pub(super) const PANEL: usize = 2048;
/// With no shift, a sum below this has lost terms to the exponential's floor.
const SMALLEST_UNSHIFTED_SUM: f64 = 1e-15;
/// Past this dimension, sums underflow too often to try without a shift.
const MAX_UNSHIFTED_DIMENSION: usize = 32;

/// The operands of one lane.
#[derive(Clone, Copy)]
pub(super) struct Pairs<'a, T> {
    pub(super) x: &'a [T],
    pub(super) bias: &'a [T],
    pub(super) mean: &'a [T],
    pub(super) precision: Option<&'a [T]>,
    pub(super) n: usize,
    pub(super) d: usize,
}

/// `ABREAST` columns. Past the last column, it repeats with no weight.
pub(super) struct Columns<'a, T> {
    bias: [T; ABREAST],
    pub(super) mean: [&'a [T]; ABREAST],
    pub(super) precision: [&'a [T]; ABREAST],
}

impl<'a, T: Real> Pairs<'a, T> {
    #[inline(always)]
    pub(super) fn columns(&self, first: usize, d: usize) -> Columns<'a, T> {
        let precision = self.precision.unwrap_or(self.mean);
        let mut columns = Columns {
            bias: [T::of(f64::NEG_INFINITY); ABREAST],
            mean: [&[]; ABREAST],
            precision: [&[]; ABREAST],
        };
        if first + ABREAST <= self.n {
            let (mean, precision) =
                (&self.mean[first * d..][..ABREAST * d], &precision[first * d..][..ABREAST * d]);
            columns.bias.copy_from_slice(&self.bias[first..first + ABREAST]);
            for c in 0..ABREAST {
                (columns.mean[c], columns.precision[c]) = (&mean[c * d..][..d], &precision[c * d..][..d]);
            }
            return columns;
        }
        for c in 0..ABREAST {
            let j = (first + c).min(self.n - 1);
            (columns.mean[c], columns.precision[c]) = (&self.mean[j * d..][..d], &precision[j * d..][..d]);
            if first + c < self.n {
                columns.bias[c] = self.bias[j];
            }
        }
        columns
    }

    /// Writes `rows` of x by coordinates, `height` numbers to each, with zeros after the last row.
    #[inline(always)]
    pub(super) fn transpose_rows(&self, rows: Range<usize>, height: usize, tile: &mut [T]) {
        let tile = &mut tile[..self.d * height];
        if rows.len() < height {
            tile.fill(T::ZERO);
        }
        for (place, row) in self.x[rows.start * self.d..rows.end * self.d].chunks_exact(self.d).enumerate() {
            tile.chunks_exact_mut(height).zip(row).for_each(|(coordinate, value)| coordinate[place] = *value);
        }
    }

    /// `(shift, sum)` for the rows of one tile. Unless `SHIFTED`, the shift is 0.
    #[inline(always)]
    fn sums<S: Simd, const R: usize, const OWN: bool, const SHIFTED: bool>(
        &self,
        simd: S,
        tile: &[T],
        d: usize,
    ) -> [[Vector<T, S>; R]; 2] {
        let zero = splat::<T, S>(simd, 0.0);
        let (mut shift, mut total) =
            ([if SHIFTED { splat::<T, S>(simd, LOG_ZERO) } else { zero }; R], [zero; R]);
        for panel in (0..self.n).step_by(PANEL) {
            let mut sum = [zero; R];
            for first in (panel..self.n.min(panel + PANEL)).step_by(ABREAST) {
                let scores = self.columns(first, d).scores::<S, R, OWN>(simd, tile, d);
                for r in 0..R {
                    let mut terms = [scores[0][r], scores[1][r], scores[2][r], scores[3][r]];
                    if SHIFTED {
                        let peak = terms[0].max(terms[1]).max(terms[2].max(terms[3])).max(shift[r]);
                        let rescale = exp2_term::<T, S>(simd, shift[r] - peak);
                        (sum[r], total[r], shift[r]) = (sum[r] * rescale, total[r] * rescale, peak);
                    }
                    for term in &mut terms {
                        *term = exp2_term::<T, S>(simd, if SHIFTED { *term - shift[r] } else { *term });
                    }
                    sum[r] += (terms[0] + terms[1]) + (terms[2] + terms[3]);
                }
            }
            for r in 0..R {
                total[r] += sum[r];
            }
        }
        [shift, total]
    }

    #[inline(always)]
    fn tiles<S: Simd, const R: usize>(
        &self,
        simd: S,
        rows: Range<usize>,
        unshifted: bool,
        tile: &mut [T],
        out: &mut [T],
    ) {
        let (len, d) = (Vector::<T, S>::LEN, self.d);
        for first in rows.clone().step_by(R * len) {
            let count = (rows.end - first).min(R * len);
            self.transpose_rows(first..first + count, R * len, tile);
            let mut state = None;
            if unshifted {
                let [shift, sum] = match d {
                    1 => self.sums::<S, R, false, false>(simd, tile, 1),
                    _ => self.sums::<S, R, false, false>(simd, tile, d),
                };
                let mut smallest = splat::<T, S>(simd, 1.0);
                for (r, &sum) in sum.iter().enumerate() {
                    smallest = smallest.min(head::<T, S>(simd, sum, count.saturating_sub(r * len), 1.0));
                }
                state = (smallest.reduce_min().get() >= SMALLEST_UNSHIFTED_SUM).then_some([shift, sum]);
            }
            let [shift, sum] = match (state, self.precision) {
                (Some(state), _) => state,
                (None, Some(_)) => self.sums::<S, R, true, true>(simd, tile, d),
                (None, None) => self.sums::<S, R, false, true>(simd, tile, d),
            };
            for r in 0..R {
                let (low, high) = shift[r].interleave(sum[r]);
                let at = 2 * (first - rows.start + r * len);
                super::simd::store::<T, S>(low, out, at);
                super::simd::store::<T, S>(high, out, at + len);
            }
        }
    }

    #[inline(always)]
    fn rows_with<S: Simd>(
        &self,
        simd: S,
        rows: Range<usize>,
        unshifted: bool,
        tile: &mut [T],
        out: &mut [T],
    ) {
        if self.n <= Vector::<T, S>::LEN {
            self.tiles::<S, 1>(simd, rows, unshifted, tile, out);
        } else {
            self.tiles::<S, 2>(simd, rows, unshifted, tile, out);
        }
    }

    /// Writes `(shift, sum)` for each row.
    pub(super) fn forward(&self, parallel: bool, out: &mut [T]) {
        // Log weights are at most 0, so their terms cannot overflow, and a try without the
        // running maximum mostly stands. For a few columns that maximum costs next to nothing.
        let unshifted = self.precision.is_none()
            && self.d <= MAX_UNSHIFTED_DIMENSION
            && self.n > 8 * self.d
            && self.bias[..self.n].iter().all(|&bias| bias <= T::of(30.0));
        Rows { count: self.n, width: 2, parallel }.divide(out, self.n * (self.d + 8) / 8, |rows, out| {
            with_scratch(self.d * 2 * MAX_LANES, |tile| {
                vectorized!(Isa::for_count::<T>(self.n), simd => self.rows_with(simd, rows, unshifted, tile, out));
            });
        });
    }
}

impl<T: Real> Columns<'_, T> {
    /// s_ij for `R` vectors of rows. The backward pass relies on getting the same bits again.
    #[inline(always)]
    pub(super) fn scores<S: Simd, const R: usize, const OWN: bool>(
        &self,
        simd: S,
        tile: &[T],
        d: usize,
    ) -> [[Vector<T, S>; R]; ABREAST] {
        let len = Vector::<T, S>::LEN;
        let mut scores = [[splat::<T, S>(simd, 0.0); R]; ABREAST];
        for (scores, bias) in scores.iter_mut().zip(self.bias) {
            *scores = [Vector::<T, S>::splat(simd, bias); R];
        }
        for (k, coordinate) in (0..d).zip(tile[..d * R * len].chunks_exact(R * len)) {
            for (c, scores) in scores.iter_mut().enumerate() {
                for (r, score) in scores.iter_mut().enumerate() {
                    let gap = load(simd, coordinate, r * len) - self.mean[c][k];
                    let scaled = if OWN { gap * self.precision[c][k] } else { gap };
                    *score = (-scaled).mul_add(gap, *score);
                }
            }
        }
        scores
    }
}
