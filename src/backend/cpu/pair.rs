//! The pair kernel: Σ_j 2^s_ij for each row i, with s_ij = b_j − Σ_k h_jk (x_ik − m_jk)².
//!
//! A vector holds one coordinate of several rows, and a column's numbers are broadcast, so no sum
//! crosses a vector. The dot form, s = (b − |m|²) + 2x·m − |x|², halves the work but cancels: its
//! error is that of its largest term. It serves only rows near the centre and near some component.

use std::ops::Range;

use fearless_simd::prelude::*;

use super::buffer::{Buffer, Rows, with_scratch};
use super::math::exp2_term;
use super::simd::{Isa, MAX_LANES, Real, Vector, head, load, splat, store, vectorized};
use crate::graph::LOG_ZERO;

/// Columns scored together.
pub(super) const ABREAST: usize = 4;
/// Columns whose terms are summed apart before they join the total.
pub(super) const PANEL: usize = 2048;
/// With no shift, a sum below this has lost terms to the exponential's floor.
const SMALLEST_UNSHIFTED_SUM: f64 = 1e-15;
/// Past this dimension, sums underflow too often to try without a shift.
const MAX_UNSHIFTED_DIMENSION: usize = 32;

/// How a score is computed.
pub(super) type Way = u8;
pub(super) const GAPS: Way = 0;
pub(super) const SCALED_GAPS: Way = 1;
pub(super) const DOTS: Way = 2;

/// The operands of one lane.
#[derive(Clone, Copy)]
pub(super) struct Pairs<'a, T> {
    pub(super) x: &'a [T],
    pub(super) bias: &'a [T],
    pub(super) mean: &'a [T],
    pub(super) precision: Option<&'a [T]>,
    /// b − |m|², if the dot form may be tried.
    pub(super) dot_bias: Option<&'a [T]>,
    pub(super) n: usize,
    pub(super) d: usize,
}

/// `ABREAST` columns. Past the last column, it repeats with no weight.
pub(super) struct Columns<'a, T> {
    bias: [T; ABREAST],
    pub(super) mean: [&'a [T]; ABREAST],
    pub(super) precision: [&'a [T]; ABREAST],
}

/// Some vectors of rows: their coordinates one after another, then −|x|². In the dot form the coordinates are doubled.
pub(super) fn tile_len(d: usize, height: usize) -> usize {
    (d + 1) * height
}

impl<'a, T: Real> Pairs<'a, T> {
    /// Prepares the dot form, if there are enough pairs and coordinates for it to pay.
    pub(super) fn with_dots(self, storage: &'a mut Buffer<T>) -> Self {
        if self.precision.is_some() || self.d < 3 || self.n < 128 {
            return self;
        }
        storage.fit(self.n);
        for ((out, bias), mean) in
            storage.iter_mut().zip(&self.bias[..self.n]).zip(self.mean.chunks_exact(self.d))
        {
            *out = T::of(bias.get() - mean.iter().map(|m| m.get() * m.get()).sum::<f64>());
        }
        Self { dot_bias: Some(storage), ..self }
    }

    /// The largest |x|² and −shift for the dot form. A typical cloud has |x|² near 3d, and scores
    /// near −d; at this limit a score's error is about 1e-5 + 1e-6·d.
    pub(super) fn dot_limit(&self) -> T {
        T::of(128.0 + 8.0 * self.d as f64)
    }

    /// Whether `rows` are all near enough to the centre for the dot form.
    #[inline(always)]
    pub(super) fn are_central(&self, rows: Range<usize>) -> bool {
        let is_central = |row: &[T]| row.iter().fold(T::ZERO, |sum, &x| sum + x * x) <= self.dot_limit();
        self.dot_bias.is_some()
            && self.x[rows.start * self.d..rows.end * self.d].chunks_exact(self.d).all(is_central)
    }

    #[inline(always)]
    pub(super) fn columns<const WAY: Way>(&self, first: usize, d: usize) -> Columns<'a, T> {
        let bias = if WAY == DOTS { self.dot_bias.unwrap_or(self.bias) } else { self.bias };
        let precision = if WAY == SCALED_GAPS { self.precision.unwrap_or(self.mean) } else { self.mean };
        let mut columns = Columns {
            bias: [T::of(f64::NEG_INFINITY); ABREAST],
            mean: [&[]; ABREAST],
            precision: [&[]; ABREAST],
        };
        if first + ABREAST <= self.n {
            let (mean, precision) =
                (&self.mean[first * d..][..ABREAST * d], &precision[first * d..][..ABREAST * d]);
            columns.bias.copy_from_slice(&bias[first..first + ABREAST]);
            for c in 0..ABREAST {
                (columns.mean[c], columns.precision[c]) = (&mean[c * d..][..d], &precision[c * d..][..d]);
            }
            return columns;
        }
        for c in 0..ABREAST {
            let j = (first + c).min(self.n - 1);
            (columns.mean[c], columns.precision[c]) = (&self.mean[j * d..][..d], &precision[j * d..][..d]);
            if first + c < self.n {
                columns.bias[c] = bias[j];
            }
        }
        columns
    }

    /// Writes a tile of `rows`, with zeros after the last.
    #[inline(always)]
    pub(super) fn fill_tile(&self, rows: Range<usize>, height: usize, for_dots: bool, tile: &mut [T]) {
        let tile = &mut tile[..tile_len(self.d, height)];
        if rows.len() < height {
            tile.fill(T::ZERO);
        }
        let (coordinates, norms) = tile.split_at_mut(self.d * height);
        for (place, row) in self.x[rows.start * self.d..rows.end * self.d].chunks_exact(self.d).enumerate() {
            coordinates
                .chunks_exact_mut(height)
                .zip(row)
                .for_each(|(coordinate, value)| coordinate[place] = *value);
        }
        if for_dots {
            norms.fill(T::ZERO);
            for coordinate in coordinates.chunks_exact_mut(height) {
                norms
                    .iter_mut()
                    .zip(coordinate)
                    .for_each(|(norm, x)| (*norm, *x) = (*norm - *x * *x, *x + *x));
            }
        }
    }

    /// `(shift, sum)` for the rows of one tile. Unless `SHIFTED`, the shift is 0.
    #[inline(always)]
    fn sums<S: Simd, const R: usize, const WAY: Way, const SHIFTED: bool>(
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
                let scores = self.columns::<WAY>(first, d).scores::<S, R, WAY>(simd, tile, d);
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

    /// The sums of some rows by the quickest way whose result can be trusted.
    #[inline(always)]
    fn tile_sums<S: Simd, const R: usize>(
        &self,
        simd: S,
        rows: Range<usize>,
        unshifted: bool,
        tile: &mut [T],
    ) -> [[Vector<T, S>; R]; 2] {
        let (height, d, count, for_dots) =
            (R * Vector::<T, S>::LEN, self.d, rows.len(), R > 1 && self.are_central(rows.clone()));
        self.fill_tile(rows.clone(), height, for_dots, tile);
        if self.precision.is_some() {
            return self.sums::<S, R, SCALED_GAPS, true>(simd, tile, d);
        }
        if R > 1 && unshifted {
            let state = match (for_dots, d) {
                (true, _) => self.sums::<S, R, DOTS, false>(simd, tile, d),
                (false, 1) => self.sums::<S, R, GAPS, false>(simd, tile, 1),
                (false, _) => self.sums::<S, R, GAPS, false>(simd, tile, d),
            };
            if least::<T, S>(simd, &state[1], count).get() >= SMALLEST_UNSHIFTED_SUM {
                return state;
            }
        }
        if for_dots {
            let state = self.sums::<S, R, DOTS, true>(simd, tile, d);
            if -least::<T, S>(simd, &state[0], count) <= self.dot_limit() {
                return state;
            }
            self.fill_tile(rows, height, false, tile);
        }
        self.sums::<S, R, GAPS, true>(simd, tile, d)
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
        let len = Vector::<T, S>::LEN;
        for first in rows.clone().step_by(R * len) {
            let [shift, sum] =
                self.tile_sums::<S, R>(simd, first..rows.end.min(first + R * len), unshifted, tile);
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
            with_scratch(tile_len(self.d, 2 * MAX_LANES), |tile| {
                vectorized!(Isa::for_count::<T>(self.n), simd => self.rows_with(simd, rows, unshifted, tile, out));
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

impl<T: Real> Columns<'_, T> {
    /// s_ij for `R` vectors of rows. Far from every component, the backward pass relies on getting the same bits again.
    #[inline(always)]
    pub(super) fn scores<S: Simd, const R: usize, const WAY: Way>(
        &self,
        simd: S,
        tile: &[T],
        d: usize,
    ) -> [[Vector<T, S>; R]; ABREAST] {
        let len = Vector::<T, S>::LEN;
        let (coordinates, norms) = tile[..tile_len(d, R * len)].split_at(d * R * len);
        let mut scores = [[splat::<T, S>(simd, 0.0); R]; ABREAST];
        for (scores, bias) in scores.iter_mut().zip(self.bias) {
            for (r, score) in scores.iter_mut().enumerate() {
                *score = if WAY == DOTS {
                    load(simd, norms, r * len) + bias
                } else {
                    Vector::<T, S>::splat(simd, bias)
                };
            }
        }
        for (k, coordinate) in (0..d).zip(coordinates.chunks_exact(R * len)) {
            for (c, scores) in scores.iter_mut().enumerate() {
                for (r, score) in scores.iter_mut().enumerate() {
                    let (x, mean) = (load(simd, coordinate, r * len), self.mean[c][k]);
                    *score = match WAY {
                        DOTS => x.mul_add(mean, *score),
                        GAPS => (-(x - mean)).mul_add(x - mean, *score),
                        _ => (-((x - mean) * self.precision[c][k])).mul_add(x - mean, *score),
                    };
                }
            }
        }
        scores
    }
}
