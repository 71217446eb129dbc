//! The pair kernel's unshifted sums in up to four dimensions. The exponential is most of their work, so
//! every instruction around it counts.

use std::f64::consts::LN_2;

use fearless_simd::prelude::*;

use super::math::exp;
use super::scores::{DOTS, FEWEST_FOR_DOTS, GAPS, Pairs, Way, next_score, tile_len};
use super::simd::{Real, Vector, apart, load, splat};
use super::term::{SMALLEST_TERM, Term};

/// The largest |x|² of a row that is near the centre. The dot form leaves the factor 2^−|x|² of such a row to the
/// end, and without it the terms of 2²⁶ columns still cannot overflow.
pub(super) const NEAR: f64 = 60.0;
const MAX_DIMENSION: usize = 4;
/// 2 to this power is a normal number, with room for rounding.
const LEAST_POWER: f64 = -120.0;
/// Columns whose terms are summed apart before they join the total.
const BLOCK: usize = 256;

/// The columns in the dot form, as the rows near the centre meet them.
pub(super) struct NearColumns<T> {
    /// The biases b − |m|² and the means: of the columns whose terms cannot underflow, and of the rest.
    groups: [(Vec<T>, Vec<T>); 2],
    d: usize,
}

/// The sums of a tile in `D` dimensions. Each turn scores a column, begins the exponential of the one before, and
/// adds that of the one before that: a processor overlaps only so long a chain of instructions.
#[inline(always)]
fn sums<T: Real, S: Simd, const R: usize, const WAY: Way, const D: usize, const MAY_UNDERFLOW: bool>(
    simd: S,
    tile: &[T],
    bias: &[T],
    mean: &[T],
) -> [Vector<T, S>; R] {
    let (len, zero, unit) = (Vector::<T, S>::LEN, splat::<T, S>(simd, 0.0), Term::<T, S>::UNIT);
    let (tile, mean) = (&tile[..tile_len(D, R * len)], &mean.as_chunks::<D>().0[..bias.len()]);
    let (mut scores, mut totals) = ([splat::<T, S>(simd, SMALLEST_TERM); R], [zero; R]);
    let mut terms = [Term::<T, S>::of(simd, scores[0]); R];
    for (bias, mean) in bias.chunks(BLOCK).zip(mean.chunks(BLOCK)) {
        let mut sums = [zero; R];
        for (&bias, mean) in bias.iter().zip(mean) {
            for r in 0..R {
                sums[r] = terms[r].add_to(simd, sums[r], unit);
                terms[r] =
                    if MAY_UNDERFLOW { Term::of(simd, scores[r]) } else { Term::of_normal(simd, scores[r]) };
                scores[r] = Vector::<T, S>::splat(simd, bias);
                for (k, &mean) in mean.iter().enumerate() {
                    scores[r] =
                        next_score::<T, S, WAY>(scores[r], load(simd, tile, (k * R + r) * len), mean, mean);
                }
            }
        }
        for r in 0..R {
            totals[r] += sums[r];
        }
    }
    for r in 0..R {
        let total = terms[r].add_to(simd, totals[r], unit);
        totals[r] = Term::<T, S>::of(simd, scores[r]).add_to(simd, total, unit) * T::of(unit);
    }
    totals
}

impl<T: Real> Pairs<'_, T> {
    /// For any rows, in one or two dimensions.
    #[inline(always)]
    pub(super) fn sums_by_gaps<S: Simd, const R: usize>(&self, simd: S, tile: &[T]) -> [Vector<T, S>; R] {
        let (bias, mean) = (&self.bias[..self.n], self.mean);
        match self.d {
            1 => apart!(simd, sums::<T, S, R, GAPS, 1, true>(simd, tile, bias, mean)),
            _ => apart!(simd, sums::<T, S, R, GAPS, 2, true>(simd, tile, bias, mean)),
        }
    }
}

impl<T: Real> NearColumns<T> {
    /// `None` where they would not pay.
    pub(super) fn of(pairs: &Pairs<'_, T>) -> Option<Self> {
        let Pairs { bias, mean, n, d, .. } = *pairs;
        if d > MAX_DIMENSION || n < 2 * FEWEST_FOR_DOTS {
            return None;
        }
        let mut groups = [(Vec::with_capacity(n), Vec::with_capacity(n * d)), (Vec::new(), Vec::new())];
        for (bias, mean) in bias[..n].iter().zip(mean.chunks_exact(d)) {
            let norm: f64 = mean.iter().map(|m| m.get() * m.get()).sum();
            // 2x·m is at least −2|x||m|.
            let room = bias.get() - norm - LEAST_POWER;
            let is_safe = room >= 0.0 && room * room >= 4.0 * NEAR * norm;
            let (biases, means) = &mut groups[usize::from(!is_safe)];
            biases.push(T::of(bias.get() - norm));
            mean.iter().for_each(|&m| means.push(m));
        }
        Some(Self { groups, d })
    }

    /// For a tile in the dot form.
    #[inline(always)]
    pub(super) fn sums<S: Simd, const R: usize>(&self, simd: S, tile: &[T]) -> [Vector<T, S>; R] {
        let [(safe_bias, safe_mean), (bias, mean)] = &self.groups;
        macro_rules! both {
            ($d:literal) => {
                (
                    apart!(simd, sums::<T, S, R, DOTS, $d, false>(simd, tile, safe_bias, safe_mean)),
                    apart!(simd, sums::<T, S, R, DOTS, $d, true>(simd, tile, bias, mean)),
                )
            };
        }
        let (mut totals, rest) = match self.d {
            1 => both!(1),
            2 => both!(2),
            3 => both!(3),
            _ => both!(4),
        };
        for r in 0..R {
            let norm = load(simd, tile, (self.d * R + r) * Vector::<T, S>::LEN);
            totals[r] = (totals[r] + rest[r]) * exp::<T, S>(simd, norm * T::of(LN_2));
        }
        totals
    }
}
