//! The pair kernel's adjoint for a few rows, whose sums across a vector would cost more than the pairs do.
//! Here a vector holds coordinates.

use fearless_simd::prelude::*;

use super::buffer::with_scratch;
use super::pair_back::PairsBack;
use super::scores::{ABREAST, GAPS, Pairs, SCALED_GAPS, TILE_SLACK, Way, tile_len};
use super::simd::{Isa, MAX_LANES, Real, Vector, apart, four_sums, load, splat, store, vectorized};
use super::term::Term;

const FEW: usize = MAX_LANES;

impl<T: Real> PairsBack<'_, T> {
    pub(super) fn are_few(&self) -> bool {
        self.pairs.n <= FEW && 2 * self.pairs.d >= self.pairs.n
    }

    /// Writes Q, with `FEW` places for each column, and returns the columns' totals.
    #[inline(always)]
    fn few_shares<S: Simd, const R: usize, const WAY: Way>(
        &self,
        simd: S,
        scratch: &mut [T],
        shares: &mut [T],
    ) -> [T; FEW] {
        let (n, len, zero) = (self.pairs.n, Vector::<T, S>::LEN, splat::<T, S>(simd, 0.0));
        let (scores, tile) = scratch.split_at_mut(FEW * R * len);
        let (mut totals, padded) = ([T::ZERO; FEW], n.next_multiple_of(ABREAST));
        for first in (0..n).step_by(R * len) {
            self.pairs.fill_tile::<S, R>(simd, first..n.min(first + R * len), false, tile);
            apart!(simd, self.pairs.score_strip::<S, R, WAY>(simd, tile, 0..n, scores));
            let (mut shift, mut weight) = ([zero; R], [zero; R]);
            for r in 0..R {
                let top = (first + r * len).min(n);
                let is_row = Vector::<T, S>::from_fn(simd, |place| T::of(place as f64))
                    .simd_lt(T::of((n - top) as u32 as f64));
                let second = if top + len / 2 < n { load(simd, self.state, 2 * top + len) } else { zero };
                shift[r] = is_row.select(
                    load(simd, self.state, 2 * top).unzip_low(second),
                    splat::<T, S>(simd, f64::INFINITY),
                );
                weight[r] = is_row.select(load(simd, self.weight, top), zero);
            }
            for j in (0..padded).step_by(ABREAST) {
                let (scores, shares) =
                    (&scores[j * R * len..][..ABREAST * R * len], &mut shares[j * FEW + first..]);
                let mut sums = [zero; ABREAST];
                for c in 0..ABREAST {
                    for r in 0..R {
                        let score = load(simd, scores, (c * R + r) * len);
                        let share = Term::<T, S>::of(simd, score - shift[r]).times(simd, weight[r]);
                        share.store_slice(&mut shares[c * FEW + r * len..][..len]);
                        sums[c] += share;
                    }
                }
                totals[j..j + ABREAST]
                    .iter_mut()
                    .zip(four_sums::<T, S>(sums))
                    .for_each(|(total, sum)| *total += sum);
            }
        }
        shares[n * FEW..padded * FEW].fill(T::ZERO);
        totals
    }

    /// Takes `C` columns at a time, whose sums stay in registers.
    #[inline(always)]
    fn few<S: Simd, const WAY: Way, const C: usize>(&self, simd: S, scratch: &mut [T], out: &mut [T]) {
        let (Pairs { x, mean, n, d, .. }, len, zero) =
            (self.pairs, Vector::<T, S>::LEN, splat::<T, S>(simd, 0.0));
        let (width, precision) = (d + self.column_fields(), self.pairs.precision.unwrap_or(mean));
        let (shares, rest) = scratch.split_at_mut(FEW * FEW);
        let totals = if n > len && len < FEW {
            self.few_shares::<S, 2, WAY>(simd, rest, shares)
        } else {
            self.few_shares::<S, 1, WAY>(simd, rest, shares)
        };
        // For each row x and its pull; for each column its two sums.
        let (of_rows, of_columns) = rest[..4 * FEW * len].split_at_mut(2 * FEW * len);
        let of_rows = &mut of_rows[..2 * n.min(FEW) * len];
        // The last coordinates go first: what they spill into the next field is then overwritten.
        for k in (0..d).step_by(len).rev() {
            for (i, row) in of_rows.chunks_exact_mut(2 * len).enumerate() {
                store::<T, S>(load(simd, x, i * d + k), row, 0);
                store::<T, S>(zero, row, len);
            }
            let blocks = shares.chunks_exact(C * FEW).zip(of_columns.chunks_exact_mut(2 * C * len));
            for (first, (shares, sums)) in (0..n).step_by(C).zip(blocks) {
                let [mut means, mut precisions, mut gaps, mut squares] = [[zero; C]; 4];
                for c in 0..C {
                    let at = (first + c).min(n - 1) * d + k;
                    (means[c], precisions[c]) = (load(simd, mean, at), load(simd, precision, at));
                }
                for (i, row) in (0..FEW).zip(of_rows.chunks_exact_mut(2 * len)) {
                    let (x, mut pull) = (load(simd, row, 0), load(simd, row, len));
                    for c in 0..C {
                        let (gap, share) = (x - means[c], Vector::<T, S>::splat(simd, shares[c * FEW + i]));
                        if WAY == GAPS {
                            (gaps[c], pull) = (share.mul_add(gap, gaps[c]), (-share).mul_add(gap, pull));
                        } else {
                            (gaps[c], squares[c]) =
                                (gaps[c] + share * gap, (share * gap).mul_add(gap, squares[c]));
                            pull = (-(share * gap)).mul_add(precisions[c], pull);
                        }
                    }
                    store::<T, S>(pull, row, len);
                }
                for c in 0..C {
                    store::<T, S>(gaps[c], sums, 2 * c * len);
                    store::<T, S>(squares[c], sums, (2 * c + 1) * len);
                }
            }
            for (own, (row, sums)) in
                of_rows.chunks_exact(2 * len).zip(of_columns.chunks_exact(2 * len)).enumerate()
            {
                store::<T, S>(load(simd, row, len), out, own * width + k);
                store::<T, S>(load(simd, sums, 0), out, own * width + d + 1 + k);
                if WAY == SCALED_GAPS {
                    store::<T, S>(load(simd, sums, len), out, own * width + 2 * d + 1 + k);
                }
            }
        }
        (0..n).for_each(|j| out[j * width + d] = totals[j]);
    }

    pub(super) fn backward_few(&self, out: &mut [T]) {
        let isa = Isa::for_count::<T>(self.pairs.n.max(self.pairs.d / 4));
        with_scratch(FEW * FEW + 4 * FEW * MAX_LANES + tile_len(self.pairs.d, FEW) + TILE_SLACK, |scratch| {
            match self.pairs.precision {
                Some(_) => vectorized!(isa, simd => self.few::<_, SCALED_GAPS, 2>(simd, scratch, out)),
                None => vectorized!(isa, simd => self.few::<_, GAPS, 4>(simd, scratch, out)),
            }
        });
    }
}
