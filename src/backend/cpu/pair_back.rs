//! The pair kernel's adjoint: see `Op::PairBack`. Each term is recomputed once, and serves both
//! its row's sums and its column's.

use std::ops::Range;

use fearless_simd::prelude::*;

use super::band::{Band, add_four};
use super::buffer::{Buffer, for_each_part, with_scratch};
use super::scores::{ABREAST, DOTS, GAPS, Pairs, SCALED_GAPS, Way, tile_len};
use super::simd::{Isa, MAX_LANES, Real, Vector, apart, vectorized};

/// Groups of rows keep their own column sums, added in order, so the threads do not affect the result.
const MAX_GROUPS: usize = 16;
const MIN_GROUP_ROWS: usize = 256;
/// The numbers in a band of rows, which stays in the first-level cache.
const BAND_NUMBERS: usize = 6400;
/// Columns whose sums the groups hold at a time.
const PANEL: usize = 2048;
/// Columns whose Q is in hand at a time.
const STRIP: usize = 8 * ABREAST;

#[derive(Clone, Copy)]
pub(super) struct PairsBack<'a, T> {
    pub(super) pairs: Pairs<'a, T>,
    /// `(shift, sum)` for each row.
    pub(super) state: &'a [T],
    pub(super) weight: &'a [T],
}

impl<T: Real> PairsBack<'_, T> {
    /// The sums that each column has.
    pub(super) fn column_fields(&self) -> usize {
        1 + self.pairs.d * if self.pairs.precision.is_some() { 2 } else { 1 }
    }

    fn band_rows(&self) -> usize {
        (BAND_NUMBERS / self.pairs.d)
            .clamp(1, if self.pairs.dot_bias.is_some() { 256 } else { 512 })
            .min(self.pairs.n)
            .next_multiple_of(2 * MAX_LANES)
    }

    fn scratch_len(&self) -> usize {
        2 * tile_len(self.pairs.d, self.band_rows()) + (2 + STRIP) * self.band_rows()
    }

    /// Adds a band's part to its rows' pull, and to the sums of a strip of columns.
    #[inline(always)]
    fn meet<S: Simd, const R: usize>(
        &self,
        simd: S,
        way: Way,
        band: &mut Band<'_, T>,
        strip: Range<usize>,
        out: &mut [T],
    ) {
        let pairs = &self.pairs;
        for (four, out) in out.chunks_exact_mut(ABREAST * self.column_fields()).enumerate() {
            let (place, first) = (four * ABREAST, strip.start + four * ABREAST);
            macro_rules! by_gaps {
                ($way:ident, $d:literal) => {
                    apart!(simd, {
                        add_four(band.find_shares::<S, R, $way, $d>(simd, pairs, first, 0), out, 0);
                        band.add_gaps::<S, R, $way, $d>(simd, pairs, first, out);
                    })
                };
            }
            match way {
                DOTS if const { R > 1 } => {
                    let totals = apart!(simd, band.find_shares::<S, R, DOTS, 0>(simd, pairs, first, place));
                    add_four(totals, out, 0);
                    apart!(simd, band.add_products::<S, R>(simd, pairs, first, place, totals, out));
                }
                SCALED_GAPS => by_gaps!(SCALED_GAPS, 0),
                _ if const { R > 1 } && pairs.d == 1 => by_gaps!(GAPS, 1),
                _ => by_gaps!(GAPS, 0),
            }
        }
        if const { R > 1 } && way == DOTS {
            apart!(
                simd,
                band.add_pull::<S, R>(simd, &pairs.mean[strip.start * pairs.d..strip.end * pairs.d], pairs.d)
            );
        }
    }

    #[inline(always)]
    fn band<'s, S: Simd, const R: usize>(
        &self,
        simd: S,
        rows: Range<usize>,
        for_dots: bool,
        scratch: &'s mut [T],
    ) -> Band<'s, T> {
        let height = R * Vector::<T, S>::LEN;
        let (padded, tile) = (rows.len().next_multiple_of(height), tile_len(self.pairs.d, height));
        for (index, start) in rows.clone().step_by(height).enumerate() {
            self.pairs.fill_tile::<S, R>(
                simd,
                start..rows.end.min(start + height),
                for_dots,
                &mut scratch[index * tile..],
            );
        }
        let (x, rest) = scratch.split_at_mut(tile_len(self.pairs.d, padded));
        let (pull, rest) = rest.split_at_mut(x.len());
        let (shift, rest) = rest.split_at_mut(padded);
        let (weight, rest) = rest.split_at_mut(padded);
        for (row, (shift, weight)) in (rows.start..).zip(shift.iter_mut().zip(weight.iter_mut())) {
            (*shift, *weight) = if row < rows.end {
                (self.state[2 * row], self.weight[row])
            } else {
                (T::of(f64::INFINITY), T::ZERO)
            };
        }
        Band { x, pull, shift, weight, shares: &mut rest[..STRIP * padded] }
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
            let mut band = self.band::<S, R>(simd, own.clone(), for_dots, scratch);
            band.pull.fill(T::ZERO);
            let way = if for_dots { DOTS } else { self.pairs.exact_way() };
            for (first, sums) in columns.clone().step_by(STRIP).zip(sums.chunks_mut(STRIP * fields)) {
                self.meet::<S, R>(simd, way, &mut band, first..columns.end.min(first + STRIP), sums);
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
        if self.are_few() {
            return self.backward_few(out);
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
