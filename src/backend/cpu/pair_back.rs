//! The pair kernel's adjoint: see `Op::PairBack`. Each term is recomputed once, and serves both
//! its row's sums and its column's.

use std::ops::Range;

use fearless_simd::prelude::*;

use super::buffer::{Buffer, for_each_part, with_scratch};
use super::math::exp2_term;
use super::pair::{ABREAST, Columns, DOTS, GAPS, PANEL, Pairs, SCALED_GAPS, Way, tile_len};
use super::simd::{Isa, MAX_LANES, Real, Vector, four_sums, load, splat, store, vectorized};

/// Groups of rows keep their own column sums, added in order, so the threads do not affect the result.
const MAX_GROUPS: usize = 16;
const MIN_GROUP_ROWS: usize = 256;
/// The numbers in a band of rows, which with its adjoint stays in the first-level cache.
const BAND_NUMBERS: usize = 3200;
const FEW: usize = MAX_LANES;

#[derive(Clone, Copy)]
pub(super) struct PairsBack<'a, T> {
    pub(super) pairs: Pairs<'a, T>,
    /// `(shift, sum)` for each row.
    pub(super) state: &'a [T],
    pub(super) weight: &'a [T],
}

/// A band of rows, tile after tile. In the dot form a tile's pull is Σ_j Q m, then Σ_j Q.
struct Band<'a, T> {
    x: &'a mut [T],
    pull: &'a mut [T],
    shift: &'a mut [T],
    weight: &'a mut [T],
    /// Q for the columns in hand.
    shares: &'a mut [T],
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

    fn scratch_len(&self) -> usize {
        2 * tile_len(self.pairs.d, self.band_rows()) + (2 + ABREAST) * self.band_rows() + 4 * FEW * MAX_LANES
    }

    /// Writes Q for a band's rows and `ABREAST` columns, and returns each column's total, by vector places.
    #[inline(always)]
    fn shares<S: Simd, const R: usize, const WAY: Way>(
        simd: S,
        band: &mut Band<'_, T>,
        columns: &Columns<'_, T>,
        d: usize,
    ) -> [Vector<T, S>; ABREAST] {
        let len = Vector::<T, S>::LEN;
        let (height, mut totals) = (R * len, [splat::<T, S>(simd, 0.0); ABREAST]);
        let rows = band.shift.chunks_exact(height).zip(band.weight.chunks_exact(height));
        for (tile, (shares, (shift, weight))) in
            band.shares.chunks_exact_mut(ABREAST * height).zip(rows).enumerate()
        {
            let scores = columns.scores::<S, R, WAY>(simd, &band.x[tile * tile_len(d, height)..], d);
            for r in 0..R {
                let mut row_total = splat::<T, S>(simd, 0.0);
                for (c, scores) in scores.iter().enumerate() {
                    let share = exp2_term::<T, S>(simd, scores[r] - load(simd, shift, r * len))
                        * load(simd, weight, r * len);
                    store::<T, S>(share, shares, (c * R + r) * len);
                    (totals[c], row_total) = (totals[c] + share, row_total + share);
                }
                if WAY == DOTS {
                    let at = tile * tile_len(d, height) + d * height + r * len;
                    (load(simd, band.pull, at) + row_total).store_slice(&mut band.pull[at..at + len]);
                }
            }
        }
        totals
    }

    /// Adds a band's part to its rows' pull, and to the sums of `ABREAST` columns, stored field by field.
    #[inline(always)]
    fn meet<S: Simd, const R: usize, const WAY: Way>(
        &self,
        simd: S,
        band: &mut Band<'_, T>,
        first: usize,
        d: usize,
        out: &mut [T],
    ) {
        let len = Vector::<T, S>::LEN;
        let (height, zero, columns) =
            (R * len, splat::<T, S>(simd, 0.0), self.pairs.columns::<WAY>(first, d));
        let totals = four_sums::<T, S>(Self::shares::<S, R, WAY>(simd, band, &columns, d));
        add_four(totals, out, 0);
        for k in 0..d {
            let (mut gaps, mut squares) = ([zero; ABREAST], [zero; ABREAST]);
            let (mut mean, mut precision) = ([zero; ABREAST], [zero; ABREAST]);
            for c in 0..ABREAST {
                mean[c] = Vector::<T, S>::splat(simd, columns.mean[c][k]);
                precision[c] = Vector::<T, S>::splat(simd, columns.precision[c][k]);
            }
            for (tile, shares) in band.shares.chunks_exact(ABREAST * height).enumerate() {
                let at = tile * tile_len(d, height) + k * height;
                let (x, pulls) = (&band.x[at..at + height], &mut band.pull[at..at + height]);
                for r in 0..R {
                    let (x, mut pull) = (load(simd, x, r * len), load(simd, pulls, r * len));
                    for c in 0..ABREAST {
                        let (gap, share) = (x - mean[c], load(simd, shares, (c * R + r) * len));
                        match WAY {
                            DOTS => {
                                (gaps[c], pull) = (share.mul_add(x, gaps[c]), share.mul_add(mean[c], pull))
                            }
                            GAPS => (gaps[c], pull) = (gaps[c] + share * gap, (-share).mul_add(gap, pull)),
                            _ => {
                                (gaps[c], squares[c]) =
                                    (gaps[c] + share * gap, (share * gap).mul_add(gap, squares[c]));
                                pull = (-(share * gap)).mul_add(precision[c], pull);
                            }
                        }
                    }
                    store::<T, S>(pull, pulls, r * len);
                }
            }
            let mut gaps = four_sums::<T, S>(gaps);
            if WAY == DOTS {
                gaps = std::array::from_fn(|c| gaps[c] * T::of(0.5) - columns.mean[c][k] * totals[c]);
            }
            add_four(gaps, out, 1 + k);
            if WAY == SCALED_GAPS {
                add_four(four_sums::<T, S>(squares), out, 1 + d + k);
            }
        }
    }

    #[inline(always)]
    fn band<'s>(
        &self,
        rows: Range<usize>,
        height: usize,
        for_dots: bool,
        scratch: &'s mut [T],
    ) -> Band<'s, T> {
        let (padded, tile) = (rows.len().next_multiple_of(height), tile_len(self.pairs.d, height));
        let (x, rest) = scratch.split_at_mut(tile_len(self.pairs.d, padded));
        let (pull, rest) = rest.split_at_mut(x.len());
        let (shift, rest) = rest.split_at_mut(padded);
        let (weight, rest) = rest.split_at_mut(padded);
        for (index, start) in rows.clone().step_by(height).enumerate() {
            self.pairs.fill_tile(
                start..rows.end.min(start + height),
                height,
                for_dots,
                &mut x[index * tile..],
            );
        }
        for (row, (shift, weight)) in (rows.start..).zip(shift.iter_mut().zip(weight.iter_mut())) {
            (*shift, *weight) = if row < rows.end {
                (self.state[2 * row], self.weight[row])
            } else {
                (T::of(f64::INFINITY), T::ZERO)
            };
        }
        Band { x, pull, shift, weight, shares: &mut rest[..ABREAST * padded] }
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
            let own = first..rows.end.min(first + self.band_rows());
            let for_dots = R > 1
                && self.pairs.are_central(own.clone())
                && own.clone().all(|row| -self.state[2 * row] <= self.pairs.dot_limit());
            let mut band = self.band(own.clone(), height, for_dots, scratch);
            band.pull.fill(T::ZERO);
            for (column, sums) in
                columns.clone().step_by(ABREAST).zip(sums.chunks_exact_mut(ABREAST * fields))
            {
                match (self.pairs.precision, d) {
                    (Some(_), _) => self.meet::<S, R, SCALED_GAPS>(simd, &mut band, column, d, sums),
                    _ if for_dots => self.meet::<S, R, DOTS>(simd, &mut band, column, d, sums),
                    (None, 1) => self.meet::<S, R, GAPS>(simd, &mut band, column, 1, sums),
                    (None, _) => self.meet::<S, R, GAPS>(simd, &mut band, column, d, sums),
                }
            }
            for (place, row) in own.enumerate() {
                let pull = &band.pull[place / height * tile_len(d, height) + place % height..];
                let (out, x) =
                    (&mut out[(row - rows.start) * (d + fields)..][..d], &self.pairs.x[row * d..][..d]);
                for k in 0..d {
                    out[k] +=
                        if for_dots { pull[k * height] - pull[d * height] * x[k] } else { pull[k * height] };
                }
            }
        }
    }

    /// For at most `FEW` rows, whose sums across a vector would cost more than the pairs do: here a vector holds coordinates.
    #[inline(always)]
    fn few<S: Simd, const WAY: Way>(&self, simd: S, scratch: &mut [T], out: &mut [T]) {
        let (Pairs { x, mean, n, d, .. }, len, zero) =
            (self.pairs, Vector::<T, S>::LEN, splat::<T, S>(simd, 0.0));
        let (width, precision) = (d + self.column_fields(), self.pairs.precision.unwrap_or(mean));
        let (shares, rest) = scratch.split_at_mut(FEW * FEW);
        let (sums, rest) = rest.split_at_mut(3 * FEW * MAX_LANES);
        let mut band = self.band(0..n, len, false, rest);
        for first in (0..n).step_by(ABREAST) {
            Self::shares::<S, 1, WAY>(simd, &mut band, &self.pairs.columns::<WAY>(first, d), d);
            for (at, part) in band.shares.chunks_exact(len).enumerate() {
                shares[(first + at % ABREAST) * FEW + at / ABREAST * len..][..len].copy_from_slice(part);
            }
        }
        // The last coordinates go first: what they spill into the next field is then overwritten.
        for k in (0..d).step_by(len).rev() {
            let (pulls, of_columns) = sums.split_at_mut(FEW * MAX_LANES);
            pulls.chunks_exact_mut(len).take(n).for_each(|pull| pull.fill(T::ZERO));
            for (j, (shares, sums)) in
                shares.chunks_exact(FEW).zip(of_columns.chunks_exact_mut(2 * len)).take(n).enumerate()
            {
                let (mean, precision) = (load(simd, mean, j * d + k), load(simd, precision, j * d + k));
                let (mut gaps, mut squares) = (zero, zero);
                for (i, (&share, pull)) in shares[..n].iter().zip(pulls.chunks_exact_mut(len)).enumerate() {
                    let gap = load(simd, x, i * d + k) - mean;
                    let (weighted, before) = (gap * share, load(simd, pull, 0));
                    (gaps, squares) = (gaps + weighted, weighted.mul_add(gap, squares));
                    store::<T, S>(
                        if WAY == SCALED_GAPS {
                            (-weighted).mul_add(precision, before)
                        } else {
                            before - weighted
                        },
                        pull,
                        0,
                    );
                }
                store::<T, S>(gaps, sums, 0);
                if WAY == SCALED_GAPS {
                    store::<T, S>(squares, sums, len);
                }
            }
            for own in 0..n {
                store::<T, S>(load(simd, pulls, own * len), out, own * width + k);
                for field in 0..1 + usize::from(WAY == SCALED_GAPS) {
                    store::<T, S>(
                        load(simd, of_columns, (2 * own + field) * len),
                        out,
                        own * width + (1 + field) * d + 1 + k,
                    );
                }
            }
        }
        for (j, shares) in shares.chunks_exact(FEW).take(n).enumerate() {
            out[j * width + d] = shares[..n].iter().fold(T::ZERO, |sum, &share| sum + share);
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
        if n <= FEW && 2 * d >= n {
            return with_scratch(self.scratch_len(), |scratch| match self.pairs.precision {
                Some(_) => {
                    vectorized!(Isa::for_count::<T>(n.max(d / 4)), simd => self.few::<_, SCALED_GAPS>(simd, scratch, out))
                }
                None => {
                    vectorized!(Isa::for_count::<T>(n.max(d / 4)), simd => self.few::<_, GAPS>(simd, scratch, out))
                }
            });
        }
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
                with_scratch(self.scratch_len(), |scratch| {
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
