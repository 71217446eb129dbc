//! The pair kernel's adjoint: see `Op::PairBack`. Each term is recomputed once, and serves both
//! its row's sums and its column's.

use std::ops::Range;

use fearless_simd::prelude::*;

use super::buffer::{Buffer, for_each_part, with_scratch};
use super::math::exp2_term;
use super::pair::{ABREAST, PANEL, Pairs};
use super::simd::{Isa, MAX_LANES, Real, Vector, load, splat, store, vectorized};

/// Groups of rows keep their own column sums, added in order, so the threads do not affect the result.
const MAX_GROUPS: usize = 16;
const MIN_GROUP_ROWS: usize = 256;
/// The numbers in a band of rows, which with its adjoint stays in the first-level cache.
const BAND_NUMBERS: usize = 3200;

#[derive(Clone, Copy)]
pub(super) struct PairsBack<'a, T> {
    pub(super) pairs: Pairs<'a, T>,
    /// `(shift, sum)` for each row.
    pub(super) state: &'a [T],
    pub(super) weight: &'a [T],
}

/// A band of rows by tiles, each tile by coordinates.
struct Band<'a, T> {
    x: &'a mut [T],
    pull: &'a mut [T],
    shift: &'a mut [T],
    weight: &'a mut [T],
    /// Q for the columns in hand.
    shares: &'a mut [T],
}

/// The sums of four vectors.
#[inline(always)]
fn four_sums<T: Real, S: Simd>(vectors: [Vector<T, S>; ABREAST]) -> [T; ABREAST] {
    let [a, b, c, d] = vectors;
    if Vector::<T, S>::LEN < 4 {
        return [a.reduce_sum(), b.reduce_sum(), c.reduce_sum(), d.reduce_sum()];
    }
    let ((ab_even, ab_odd), (cd_even, cd_odd)) = (a.deinterleave(b), c.deinterleave(d));
    let (even, odd) = (ab_even + ab_odd).deinterleave(cd_even + cd_odd);
    let (mut sums, mut left) = (even + odd, Vector::<T, S>::LEN);
    while left > 4 {
        let (even, odd) = sums.deinterleave(sums);
        (sums, left) = (even + odd, left / 2);
    }
    [sums[0], sums[1], sums[2], sums[3]]
}

#[inline(always)]
fn add_four<T: Real>(sums: [T; ABREAST], out: &mut [T], field: usize) {
    out[field * ABREAST..][..ABREAST].iter_mut().zip(sums).for_each(|(out, sum)| *out += sum);
}

impl<T: Real> PairsBack<'_, T> {
    /// The sums that each column has.
    pub(super) fn column_fields(&self) -> usize {
        1 + self.pairs.d * if self.pairs.precision.is_some() { 2 } else { 1 }
    }

    fn band_rows(&self) -> usize {
        (BAND_NUMBERS / self.pairs.d).clamp(1, 512).min(self.pairs.n).next_multiple_of(2 * MAX_LANES)
    }

    /// Adds a band's part to its rows' pull, and to the sums of `ABREAST` columns, stored field by field.
    #[inline(always)]
    fn meet<S: Simd, const R: usize, const OWN: bool>(
        &self,
        simd: S,
        band: &mut Band<'_, T>,
        first: usize,
        d: usize,
        out: &mut [T],
    ) {
        let len = Vector::<T, S>::LEN;
        let (height, zero, columns) = (R * len, splat::<T, S>(simd, 0.0), self.pairs.columns(first, d));
        let mut totals = [zero; ABREAST];
        let rows = band.shift.chunks_exact(height).zip(band.weight.chunks_exact(height));
        for (tile, (shares, (shift, weight))) in
            band.shares.chunks_exact_mut(ABREAST * height).zip(rows).enumerate()
        {
            let scores = columns.scores::<S, R, OWN>(simd, &band.x[tile * d * height..], d);
            for c in 0..ABREAST {
                for r in 0..R {
                    let term = exp2_term::<T, S>(simd, scores[c][r] - load(simd, shift, r * len));
                    let share = term * load(simd, weight, r * len);
                    store::<T, S>(share, shares, (c * R + r) * len);
                    totals[c] += share;
                }
            }
        }
        add_four(four_sums::<T, S>(totals), out, 0);
        for k in 0..d {
            let (mut gaps, mut squares) = ([zero; ABREAST], [zero; ABREAST]);
            let (mut mean, mut precision) = ([zero; ABREAST], [zero; ABREAST]);
            for c in 0..ABREAST {
                mean[c] = Vector::<T, S>::splat(simd, columns.mean[c][k]);
                precision[c] = Vector::<T, S>::splat(simd, columns.precision[c][k]);
            }
            for (tile, shares) in band.shares.chunks_exact(ABREAST * height).enumerate() {
                let at = (tile * d + k) * height;
                let (x, pulls) = (&band.x[at..at + height], &mut band.pull[at..at + height]);
                for r in 0..R {
                    let (x, mut pull) = (load(simd, x, r * len), load(simd, pulls, r * len));
                    for c in 0..ABREAST {
                        let gap = x - mean[c];
                        let weighted = gap * load(simd, shares, (c * R + r) * len);
                        gaps[c] += weighted;
                        if OWN {
                            squares[c] = weighted.mul_add(gap, squares[c]);
                            pull = (-weighted).mul_add(precision[c], pull);
                        } else {
                            pull = (-gap).mul_add(load(simd, shares, (c * R + r) * len), pull);
                        }
                    }
                    store::<T, S>(pull, pulls, r * len);
                }
            }
            add_four(four_sums::<T, S>(gaps), out, 1 + k);
            if OWN {
                add_four(four_sums::<T, S>(squares), out, 1 + d + k);
            }
        }
    }

    /// `out` starts at the first of `rows`; `sums` has the fields of `columns`.
    #[inline(always)]
    fn bands<S: Simd, const R: usize>(
        &self,
        simd: S,
        rows: Range<usize>,
        columns: Range<usize>,
        scratch: &mut [T],
        out: &mut [T],
        sums: &mut [T],
    ) {
        let (d, height, fields) = (self.pairs.d, R * Vector::<T, S>::LEN, self.column_fields());
        for first in rows.clone().step_by(self.band_rows()) {
            let count = self.band_rows().min(rows.end - first);
            let padded = count.next_multiple_of(height);
            let (x, rest) = scratch.split_at_mut(padded * d);
            let (pull, rest) = rest.split_at_mut(padded * d);
            let (shift, rest) = rest.split_at_mut(padded);
            let (weight, rest) = rest.split_at_mut(padded);
            let mut band = Band { x, pull, shift, weight, shares: &mut rest[..ABREAST * padded] };
            for (tile, start) in (first..first + count).step_by(height).enumerate() {
                self.pairs.transpose_rows(
                    start..(first + count).min(start + height),
                    height,
                    &mut band.x[tile * d * height..],
                );
            }
            band.pull.fill(T::ZERO);
            for place in 0..padded {
                let row = first + place;
                (band.shift[place], band.weight[place]) = if place < count {
                    (self.state[2 * row], self.weight[row])
                } else {
                    (T::of(f64::INFINITY), T::ZERO)
                };
            }
            for (column, sums) in
                columns.clone().step_by(ABREAST).zip(sums.chunks_exact_mut(ABREAST * fields))
            {
                match (self.pairs.precision, d) {
                    (Some(_), _) => self.meet::<S, R, true>(simd, &mut band, column, d, sums),
                    (None, 1) => self.meet::<S, R, false>(simd, &mut band, column, 1, sums),
                    (None, _) => self.meet::<S, R, false>(simd, &mut band, column, d, sums),
                }
            }
            for place in 0..count {
                let tile = band.pull[place / height * d * height..].chunks_exact(height);
                let out = &mut out[(first - rows.start + place) * (d + fields)..][..d];
                out.iter_mut().zip(tile).for_each(|(out, pull)| *out += pull[place % height]);
            }
        }
    }

    #[inline(always)]
    fn group_with<S: Simd>(
        &self,
        simd: S,
        rows: Range<usize>,
        columns: Range<usize>,
        scratch: &mut [T],
        out: &mut [T],
        sums: &mut [T],
    ) {
        if self.pairs.n <= Vector::<T, S>::LEN {
            self.bands::<S, 1>(simd, rows, columns, scratch, out, sums);
        } else {
            self.bands::<S, 2>(simd, rows, columns, scratch, out, sums);
        }
    }

    pub(super) fn backward(&self, parallel: bool, partial: &mut Buffer<T>, out: &mut [T]) {
        let (n, d, fields) = (self.pairs.n, self.pairs.d, self.column_fields());
        let group_rows = n.div_ceil(MAX_GROUPS).max(MIN_GROUP_ROWS).next_multiple_of(2 * MAX_LANES);
        let (groups, out) = (n.div_ceil(group_rows), &mut out[..n * (d + fields)]);
        out.fill(T::ZERO);
        for panel in (0..n).step_by(PANEL) {
            let columns = panel..n.min(panel + PANEL);
            let size = columns.len().next_multiple_of(ABREAST) * fields;
            partial.fit(groups * size);
            let work = |(group, (out, sums)): (usize, (&mut [T], &mut [T]))| {
                let rows = group * group_rows..n.min((group + 1) * group_rows);
                sums.fill(T::ZERO);
                with_scratch(self.band_rows() * (2 * d + 2 + ABREAST), |scratch| {
                    vectorized!(Isa::for_count::<T>(n), simd => self.group_with(simd, rows, columns.clone(), scratch, out, sums));
                });
            };
            for_each_part(
                parallel,
                out.chunks_mut(group_rows * (d + fields)).zip(partial.chunks_mut(size)).enumerate(),
                work,
            );
            let (total, others) = partial[..groups * size].split_at_mut(size);
            for other in others.chunks_exact(size) {
                total.iter_mut().zip(other).for_each(|(total, value)| *total += *value);
            }
            for (place, column) in columns.enumerate() {
                let sums = total[place / ABREAST * ABREAST * fields..].chunks_exact(ABREAST);
                let out = &mut out[column * (d + fields) + d..][..fields];
                out.iter_mut().zip(sums).for_each(|(out, sums)| *out = sums[place % ABREAST]);
            }
        }
    }
}
