//! A band of rows in the pair kernel's adjoint, and the products that it takes part in.

use std::ops::Range;

use fearless_simd::prelude::*;

use super::scores::{ABREAST, DOTS, GAPS, Pairs, SCALED_GAPS, Way, take_four, tile_len};
use super::simd::{Real, Vector, four_sums, load, splat};
use super::term::Term;

/// Tile after tile. In the dot form a tile's pull is Σ_j Q m, then Σ_j Q.
pub(super) struct Band<'a, T> {
    pub(super) x: &'a mut [T],
    pub(super) pull: &'a mut [T],
    pub(super) shift: &'a mut [T],
    pub(super) weight: &'a mut [T],
    /// Q for the columns in hand, one column after another.
    pub(super) shares: &'a mut [T],
}

/// Adds to one field of the sums of four columns.
#[inline(always)]
pub(super) fn add_four<T: Real>(sums: [T; ABREAST], out: &mut [T], field: usize) {
    out[field * ABREAST..][..ABREAST].iter_mut().zip(sums).for_each(|(out, sum)| *out += sum);
}

/// Cuts `0..count` into the fewest parts of at most `most`, as equal as can be.
#[inline(always)]
fn even_parts(count: usize, most: usize) -> impl Iterator<Item = Range<usize>> {
    let parts = count.div_ceil(most);
    let (size, longer) = (count / parts, count % parts);
    (0..parts).map(move |part| part * size + part.min(longer)..(part + 1) * size + (part + 1).min(longer))
}

impl<T: Real> Band<'_, T> {
    /// Q for four of the columns in hand.
    #[inline(always)]
    fn four(shares: &[T], place: usize, rows: usize) -> [&[T]; ABREAST] {
        take_four(&mut &shares[place * rows..], rows)
    }

    /// Writes Q for the four columns from `first` on, at column `place` of those in hand. Returns their totals.
    /// `D` is the dimension, or 0 if that is not known in advance.
    #[inline(always)]
    pub(super) fn find_shares<S: Simd, const R: usize, const WAY: Way, const D: usize>(
        &mut self,
        simd: S,
        pairs: &Pairs<'_, T>,
        first: usize,
        place: usize,
    ) -> [T; ABREAST] {
        let (len, rows, d) = (Vector::<T, S>::LEN, self.shift.len(), if D > 0 { D } else { pairs.d });
        let (height, columns) = (R * len, pairs.columns::<WAY>(first, d));
        let (left, right) = self.shares[place * rows..].split_at_mut(2 * rows);
        let ((a, b), (c, e)) = (left.split_at_mut(rows), right.split_at_mut(rows));
        let (outs, mut totals) =
            ([a, &mut b[..rows], c, &mut e[..rows]], [splat::<T, S>(simd, 0.0); ABREAST]);
        let (shifts, weights, mut top, mut at) = (&self.shift[..rows], &self.weight[..rows], 0, 0);
        while top + height <= rows {
            let mut scores = columns.scores::<S, R, WAY>(simd, &self.x[at..at + tile_len(d, height)], d);
            for r in 0..R {
                let (shift, weight) = (
                    load(simd, &shifts[top..top + height], r * len),
                    load(simd, &weights[top..top + height], r * len),
                );
                for c in 0..ABREAST {
                    scores[c][r] = Term::<T, S>::of(simd, scores[c][r] - shift).times(simd, weight);
                    scores[c][r].store_slice(&mut outs[c][top..top + height][r * len..][..len]);
                    totals[c] += scores[c][r];
                }
                if WAY == DOTS {
                    let total = &mut self.pull[at + d * height + r * len..][..len];
                    (load(simd, total, 0) + ((scores[0][r] + scores[1][r]) + (scores[2][r] + scores[3][r])))
                        .store_slice(total);
                }
            }
            (top, at) = (top + height, at + tile_len(d, height));
        }
        four_sums::<T, S>(totals)
    }

    /// Adds to the rows' pull, and to the sums of the four columns from `first` on, stored field by field.
    /// Their Q are the first in hand.
    #[inline(always)]
    pub(super) fn add_gaps<S: Simd, const R: usize, const WAY: Way, const D: usize>(
        &mut self,
        simd: S,
        pairs: &Pairs<'_, T>,
        first: usize,
        out: &mut [T],
    ) {
        let (len, zero, rows, d) = (
            Vector::<T, S>::LEN,
            splat::<T, S>(simd, 0.0),
            self.shift.len(),
            if D > 0 { D } else { pairs.d },
        );
        let (height, columns, shares) =
            (R * len, pairs.columns::<WAY>(first, d), Self::four(self.shares, 0, rows));
        let (all_x, all_pulls) = (&*self.x, &mut self.pull[..self.x.len()]);
        for k in 0..d {
            let [mut gaps, mut squares, mut mean, mut precision] = [[zero; ABREAST]; 4];
            for c in 0..ABREAST {
                mean[c] = Vector::<T, S>::splat(simd, columns.mean[c][k]);
                precision[c] = Vector::<T, S>::splat(simd, columns.precision[c][k]);
            }
            let (mut top, mut at) = (0, k * height);
            while top + height <= rows {
                let (x, pulls) = (&all_x[at..at + height], &mut all_pulls[at..at + height]);
                for r in 0..R {
                    let (x, mut pull) = (load(simd, x, r * len), load(simd, pulls, r * len));
                    for c in 0..ABREAST {
                        let (gap, share) = (x - mean[c], load(simd, &shares[c][top..top + height], r * len));
                        if WAY == GAPS {
                            (gaps[c], pull) = (share.mul_add(gap, gaps[c]), (-share).mul_add(gap, pull));
                        } else {
                            (gaps[c], squares[c]) =
                                (gaps[c] + share * gap, (share * gap).mul_add(gap, squares[c]));
                            pull = (-(share * gap)).mul_add(precision[c], pull);
                        }
                    }
                    pull.store_slice(&mut pulls[r * len..][..len]);
                }
                (top, at) = (top + height, at + tile_len(d, height));
            }
            add_four(four_sums::<T, S>(gaps), out, 1 + k);
            if WAY == SCALED_GAPS {
                add_four(four_sums::<T, S>(squares), out, 1 + d + k);
            }
        }
    }

    /// The columns' part of `add_gaps` in the dot form, where Σ_i Q (x − m) = Σ_i Q x − m · `totals`.
    #[inline(always)]
    pub(super) fn add_products<S: Simd, const R: usize>(
        &self,
        simd: S,
        pairs: &Pairs<'_, T>,
        first: usize,
        place: usize,
        totals: [T; ABREAST],
        out: &mut [T],
    ) {
        let (d, shares) = (pairs.d, Self::four(self.shares, place, self.shift.len()));
        for coordinates in even_parts(d, 3) {
            match coordinates.len() {
                2 => self.products::<S, R, 2>(simd, shares, d, coordinates.start, out),
                _ => self.products::<S, R, 3>(simd, shares, d, coordinates.start, out),
            }
        }
        let mean = pairs.columns::<DOTS>(first, d).mean;
        for (k, out) in out[ABREAST..].as_chunks_mut::<ABREAST>().0[..d].iter_mut().enumerate() {
            (0..ABREAST).for_each(|c| out[c] += -(mean[c][k] * totals[c]));
        }
    }

    /// Adds Σ_i Q x for `K` coordinates from `k` on.
    #[inline(always)]
    fn products<S: Simd, const R: usize, const K: usize>(
        &self,
        simd: S,
        shares: [&[T]; ABREAST],
        d: usize,
        k: usize,
        out: &mut [T],
    ) {
        let (len, height) = (Vector::<T, S>::LEN, R * Vector::<T, S>::LEN);
        let (mut sums, mut top, mut at) = ([[splat::<T, S>(simd, 0.0); ABREAST]; K], 0, k * height);
        while top + height <= shares[0].len() {
            let x = &self.x[at..at + K * height];
            for r in 0..R {
                for c in 0..ABREAST {
                    let share = load(simd, &shares[c][top..top + height], r * len);
                    for (l, sums) in sums.iter_mut().enumerate() {
                        sums[c] = share.mul_add(load(simd, x, l * height + r * len), sums[c]);
                    }
                }
            }
            (top, at) = (top + height, at + tile_len(d, height));
        }
        let out = &mut out[(1 + k) * ABREAST..][..K * ABREAST];
        for (l, &sums) in sums.iter().enumerate() {
            // The tile's coordinates are doubled.
            let [a, b, c, d] = four_sums::<T, S>(sums);
            add_four([a * T::of(0.5), b * T::of(0.5), c * T::of(0.5), d * T::of(0.5)], out, l);
        }
    }

    /// The rows' part of `add_gaps` in the dot form, for all the columns in hand, which have these means.
    #[inline(always)]
    pub(super) fn add_pull<S: Simd, const R: usize>(&mut self, simd: S, mean: &[T], d: usize) {
        let count = mean.len() / d;
        for coordinates in even_parts(d, 6) {
            let (mean, k) = (&mean[coordinates.start..], coordinates.start);
            match coordinates.len() {
                3 => self.pull_toward::<S, R, 3>(simd, mean, count, d, k),
                4 => self.pull_toward::<S, R, 4>(simd, mean, count, d, k),
                5 => self.pull_toward::<S, R, 5>(simd, mean, count, d, k),
                _ => self.pull_toward::<S, R, 6>(simd, mean, count, d, k),
            }
        }
    }

    /// Adds Σ_j Q m to `K` coordinates from `k` on, over `count` columns.
    #[inline(always)]
    fn pull_toward<S: Simd, const R: usize, const K: usize>(
        &mut self,
        simd: S,
        mean: &[T],
        count: usize,
        d: usize,
        k: usize,
    ) {
        let (len, height, rows) = (Vector::<T, S>::LEN, R * Vector::<T, S>::LEN, self.shift.len());
        let shares = &self.shares[..count * rows];
        for tile in 0..rows / height {
            let (mut sums, mut at, mut mean_at) = ([[splat::<T, S>(simd, 0.0); R]; K], tile * height, 0);
            while at + height <= shares.len() {
                let (shares, mean) = (&shares[at..at + height], &mean[mean_at..mean_at + K]);
                for (l, sums) in sums.iter_mut().enumerate() {
                    for (r, sum) in sums.iter_mut().enumerate() {
                        *sum = load(simd, shares, r * len).mul_add(mean[l], *sum);
                    }
                }
                (at, mean_at) = (at + rows, mean_at + d);
            }
            let pull = &mut self.pull[tile * tile_len(d, height) + k * height..][..K * height];
            for (index, &sum) in sums.as_flattened().iter().enumerate() {
                (load(simd, pull, index * len) + sum).store_slice(&mut pull[index * len..][..len]);
            }
        }
    }
}
