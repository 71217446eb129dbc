//! The pair kernel's scores s_ij = b_j − Σ_k h_jk (x_ik − m_jk)², for its forward and backward passes.
//!
//! A vector holds one coordinate of several rows, and a column's numbers are broadcast, so no sum
//! crosses a vector. The dot form, s = (b − |m|²) + 2x·m − |x|², halves the work but cancels: its
//! error is that of its largest term. It serves only rows near the centre and near some component.

use std::ops::Range;

use fearless_simd::prelude::*;

use super::buffer::Buffer;
use super::simd::{MAX_LANES, Real, Vector, apart, load, splat};

/// Columns scored together.
pub(super) const ABREAST: usize = 4;

/// Two more coordinates of the tallest tile.
pub(super) const TILE_SLACK: usize = 4 * MAX_LANES;

/// With fewer particles, preparing the dot form costs more than it saves.
pub(super) const FEWEST_FOR_DOTS: usize = 128;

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

/// Takes four rows of this width off the front of `values`.
#[inline(always)]
pub(super) fn take_four<'a, T>(values: &mut &'a [T], width: usize) -> [&'a [T]; ABREAST] {
    let mut four = [*values; ABREAST];
    for row in &mut four {
        (*row, *values) = values.split_at(width);
    }
    four
}

#[inline(always)]
fn store_all<T: Real, S: Simd>(vectors: &[Vector<T, S>], out: &mut [T]) {
    let (len, out) = (Vector::<T, S>::LEN, &mut out[..vectors.len() * Vector::<T, S>::LEN]);
    for (index, vector) in vectors.iter().enumerate() {
        vector.store_slice(&mut out[index * len..][..len]);
    }
}

/// A score after one more coordinate. Far from every component, the backward pass relies on getting the same bits again.
#[inline(always)]
pub(super) fn next_score<T: Real, S: Simd, const WAY: Way>(
    score: Vector<T, S>,
    x: Vector<T, S>,
    mean: T,
    precision: T,
) -> Vector<T, S> {
    match WAY {
        DOTS => x.mul_add(mean, score),
        GAPS => (-(x - mean)).mul_add(x - mean, score),
        _ => (-((x - mean) * precision)).mul_add(x - mean, score),
    }
}

/// Some vectors of rows: their coordinates one after another, then −|x|². In the dot form the coordinates are doubled.
pub(super) fn tile_len(d: usize, height: usize) -> usize {
    (d + 1) * height
}

impl<'a, T: Real> Pairs<'a, T> {
    /// Prepares the dot form, if there are enough pairs and coordinates for it to pay.
    pub(super) fn with_dots(self, storage: &'a mut Buffer<T>) -> Self {
        if self.precision.is_some() || self.d < 3 || self.n < FEWEST_FOR_DOTS {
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

    /// The way that cancels nothing.
    pub(super) fn exact_way(&self) -> Way {
        if self.precision.is_some() { SCALED_GAPS } else { GAPS }
    }

    /// The largest |x|² and −shift for the dot form. A typical cloud has |x|² near 3d, and scores
    /// near −d; at this limit a score's error is about 1e-5 + 1e-6·d.
    pub(super) fn dot_limit(&self) -> T {
        T::of(128.0 + 8.0 * self.d as f64)
    }

    /// Whether `rows` are all near enough to the centre for the dot form.
    #[inline(always)]
    pub(super) fn are_central(&self, rows: Range<usize>) -> bool {
        self.dot_bias.is_some() && self.are_within(rows, self.dot_limit().get())
    }

    /// Whether |x|² is at most `limit` in all `rows`.
    pub(super) fn are_within(&self, rows: Range<usize>, limit: f64) -> bool {
        let is_within = |row: &[T]| row.iter().fold(T::ZERO, |sum, &x| sum + x * x) <= T::of(limit);
        self.x[rows.start * self.d..rows.end * self.d].chunks_exact(self.d).all(is_within)
    }

    /// The biases, means and precisions that a way reads.
    #[inline(always)]
    fn fields<const WAY: Way>(&self) -> [&'a [T]; 3] {
        let bias = if WAY == DOTS { self.dot_bias.unwrap_or(self.bias) } else { self.bias };
        [bias, self.mean, if WAY == SCALED_GAPS { self.precision.unwrap_or(self.mean) } else { self.mean }]
    }

    #[inline(always)]
    pub(super) fn columns<const WAY: Way>(&self, first: usize, d: usize) -> Columns<'a, T> {
        let [bias, mean, precision] = self.fields::<WAY>();
        let mut columns = Columns {
            bias: [T::of(f64::NEG_INFINITY); ABREAST],
            mean: [&[]; ABREAST],
            precision: [&[]; ABREAST],
        };
        for c in 0..ABREAST {
            let j = (first + c).min(self.n - 1);
            (columns.mean[c], columns.precision[c]) = (&mean[j * d..][..d], &precision[j * d..][..d]);
            if first + c < self.n {
                columns.bias[c] = bias[j];
            }
        }
        columns
    }

    /// Writes the scores of a tile for some columns, one after another, and for those that fill the last four.
    #[inline(always)]
    pub(super) fn score_strip<S: Simd, const R: usize, const WAY: Way>(
        &self,
        simd: S,
        tile: &[T],
        columns: Range<usize>,
        out: &mut [T],
    ) {
        let (d, len, [bias, mean, precision]) = (self.d, Vector::<T, S>::LEN, self.fields::<WAY>());
        let (whole, rest) = bias[columns.clone()].as_chunks::<ABREAST>();
        let (mut mean, mut precision) = (&mean[columns.start * d..], &precision[columns.start * d..]);
        let tile = &tile[..tile_len(d, R * len)];
        for (four, &bias) in whole.iter().enumerate() {
            let means = take_four(&mut mean, d);
            let precision = if WAY == SCALED_GAPS { take_four(&mut precision, d) } else { means };
            let scores = Columns { bias, mean: means, precision }.scores::<S, R, WAY>(simd, tile, d);
            store_all::<T, S>(scores.as_flattened(), &mut out[four * ABREAST * R * len..]);
        }
        if !rest.is_empty() {
            let scores = self.columns::<WAY>(columns.end - rest.len(), d).scores::<S, R, WAY>(simd, tile, d);
            store_all::<T, S>(scores.as_flattened(), &mut out[whole.len() * ABREAST * R * len..]);
        }
    }

    /// Writes a tile of `rows`, in which the last repeats. It may write on past the tile, up to `TILE_SLACK`.
    #[inline(always)]
    pub(super) fn fill_tile<S: Simd, const R: usize>(
        &self,
        simd: S,
        rows: Range<usize>,
        for_dots: bool,
        tile: &mut [T],
    ) {
        apart!(simd, self.transpose_rows::<S, R>(simd, rows, for_dots, tile));
    }

    #[inline(always)]
    fn transpose_rows<S: Simd, const R: usize>(
        &self,
        simd: S,
        rows: Range<usize>,
        for_dots: bool,
        tile: &mut [T],
    ) {
        let (d, len, side) = (self.d, Vector::<T, S>::LEN, Square::<T, S>::LEN);
        let height = R * len;
        // Small squares are transposed in registers.
        for top in (0..height).step_by(side) {
            let mut from = [self.x; 4];
            for (place, from) in from[..side].iter_mut().enumerate() {
                *from =
                    &self.x[(rows.start + top + place).min(rows.end - 1) * d..][..d.next_multiple_of(side)];
            }
            for (index, out) in
                tile[..d.next_multiple_of(side) * height].chunks_exact_mut(side * height).enumerate()
            {
                let mut square = [Square::<T, S>::splat(simd, T::ZERO); 4];
                for place in 0..side {
                    square[place] = Square::<T, S>::from_slice(simd, &from[place][index * side..][..side]);
                }
                if side == 4 {
                    ((square[0], square[2]), (square[1], square[3])) =
                        (square[0].interleave(square[2]), square[1].interleave(square[3]));
                    (square[2], square[3]) = square[2].interleave(square[3]);
                }
                (square[0], square[1]) = square[0].interleave(square[1]);
                for place in 0..side {
                    square[place].store_slice(&mut out[place * height + top..][..side]);
                }
            }
        }
        let (coordinates, norms) = tile[..tile_len(d, height)].split_at_mut(d * height);
        for at in (0..height).step_by(len).filter(|_| for_dots) {
            let mut norm = splat::<T, S>(simd, 0.0);
            for coordinate in coordinates.chunks_exact_mut(height) {
                let x = load(simd, coordinate, at);
                norm = (-x).mul_add(x, norm);
                (x + x).store_slice(&mut coordinate[at..at + len]);
            }
            norm.store_slice(&mut norms[at..at + len]);
        }
    }
}

/// A row of a square of numbers that 128-bit vectors hold.
type Square<T, S> = <Vector<T, S> as SimdBase<S>>::Block;

impl<T: Real> Columns<'_, T> {
    /// s_ij for `R` vectors of rows.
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
        // The dot form does so little for a coordinate that the loop's own counting would show.
        let together = if WAY == DOTS { d / 4 } else { 0 };
        self.add_coordinates::<S, R, WAY, 4>(simd, coordinates, 0, together, &mut scores);
        self.add_coordinates::<S, R, WAY, 1>(simd, coordinates, 4 * together, d - 4 * together, &mut scores);
        scores
    }

    /// Takes `count` times `K` coordinates, from `first` on.
    #[inline(always)]
    fn add_coordinates<S: Simd, const R: usize, const WAY: Way, const K: usize>(
        &self,
        simd: S,
        coordinates: &[T],
        first: usize,
        count: usize,
        scores: &mut [[Vector<T, S>; R]; ABREAST],
    ) {
        let len = Vector::<T, S>::LEN;
        let [mut mean, mut precision]: [[&[[T; K]]; ABREAST]; 2] = [[&[]; ABREAST]; 2];
        for c in 0..ABREAST {
            mean[c] = &self.mean[c][first..].as_chunks().0[..count];
            precision[c] = &self.precision[c][first..].as_chunks().0[..count];
        }
        for (index, x) in (0..count).zip(coordinates[first * R * len..].chunks_exact(K * R * len)) {
            for k in 0..K {
                for (c, scores) in scores.iter_mut().enumerate() {
                    for (r, score) in scores.iter_mut().enumerate() {
                        let x = load(simd, x, (k * R + r) * len);
                        *score =
                            next_score::<T, S, WAY>(*score, x, mean[c][index][k], precision[c][index][k]);
                    }
                }
            }
        }
    }
}
