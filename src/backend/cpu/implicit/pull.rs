//! The adjoint of a draw: the back substitution of `docs/mathematics.md`.
//!
//! With S_j the shares at a coordinate and D_j those at the next, S_j N(x; m_j, s_j) = κ D_j for one factor κ, so
//! a coordinate takes one exponential. The nearer tail of a component is κ t_j, with t_j = D_j s_j Mills(|z_j|).

use std::ops::Range;

use fearless_simd::prelude::*;

use super::shares::{
    Components, Coordinate, DRAWS, Four, LogShares, each, load_four, signed_tails, store_four, totals,
};
use crate::backend::cpu::simd::{Real, Vector, load, splat};

pub(super) fn scratch_len<T>(components: &Components<T>) -> usize {
    (components.d + 3) * DRAWS * components.padded
}

/// The shares at one coordinate, but for their values.
#[derive(Clone, Copy, Default)]
struct Scale {
    sums: [f64; DRAWS],
    /// What was taken off their logs.
    peaks: [f64; DRAWS],
}

/// One coordinate of four draws.
struct Stage<'a, T: Real, S: Simd> {
    coordinate: Coordinate<'a, T>,
    x: Four<T, S>,
    shares: &'a [T],
    densities: &'a [T],
    /// t_j, with the sign of z_j.
    tails: &'a mut [T],
    /// c_j, the adjoint that later coordinates have passed to the log of a share.
    carries: &'a mut [T],
}

/// c_j gains λ a_j (Φ(z_j) − u), which is S_j times one of two numbers, less `gain` · t_j.
#[derive(Clone, Copy)]
struct Factors<T> {
    /// λκ, over the sum of the shares.
    gain: T,
    /// For the components whose mean is below the draw, and above it.
    passed: T,
    ahead: T,
}

impl<T: Real, S: Simd> Stage<'_, T, S> {
    /// Writes the tails, and returns their sums.
    #[inline(always)]
    fn find_tails(&mut self, simd: S) -> [f64; DRAWS] {
        let (len, mut sums) = (Vector::<T, S>::LEN, [splat::<T, S>(simd, 0.0); DRAWS]);
        let vectors = self.tails.chunks_exact_mut(DRAWS * len).zip(self.densities.chunks_exact(DRAWS * len));
        for (vector, (out, densities)) in vectors.enumerate() {
            let (z, sd) = (
                self.coordinate.z(simd, &self.x, vector * len),
                load(simd, self.coordinate.sd, vector * len),
            );
            let tails = signed_tails::<T, S>(simd, &z, load_four(simd, densities), sd);
            sums = each!(i => sums[i] + tails[i]);
            store_four::<T, S>(tails, out);
        }
        totals::<T, S>(sums)
    }

    /// The shares of the components passed and ahead, and Σ c_j z_j / s_j.
    #[inline(always)]
    fn sides(&self, simd: S) -> [[f64; DRAWS]; 3] {
        let (len, zero) = (Vector::<T, S>::LEN, splat::<T, S>(simd, 0.0));
        let [mut passed, mut ahead, mut pull] = [[zero; DRAWS]; 3];
        let vectors = self.shares.chunks_exact(DRAWS * len).zip(self.carries.chunks_exact(DRAWS * len));
        for (vector, (shares, carries)) in vectors.enumerate() {
            let (z, inverse_sd) = (
                self.coordinate.z(simd, &self.x, vector * len),
                load(simd, self.coordinate.inverse_sd, vector * len),
            );
            let (shares, carries) = (load_four(simd, shares), load_four(simd, carries));
            let of_ahead = each!(i => z[i].is_sign_negative().select(shares[i], zero));
            (passed, ahead) =
                (each!(i => passed[i] + (shares[i] - of_ahead[i])), each!(i => ahead[i] + of_ahead[i]));
            pull = each!(i => (carries[i] * z[i]).mul_add(inverse_sd, pull[i]));
        }
        [totals::<T, S>(passed), totals::<T, S>(ahead), totals::<T, S>(pull)]
    }

    /// Adds to the adjoints of the means and sds, and to the carries.
    #[inline(always)]
    fn pass_on(&mut self, simd: S, factors: [Factors<T>; DRAWS], to_mean: &mut [T], to_sd: &mut [T]) {
        let len = Vector::<T, S>::LEN;
        let sides = each!(i => (Vector::<T, S>::splat(simd, factors[i].ahead), Vector::<T, S>::splat(simd, factors[i].passed)));
        let of_draws = (self.carries.chunks_exact_mut(DRAWS * len).zip(self.tails.chunks_exact(DRAWS * len)))
            .zip(self.shares.chunks_exact(DRAWS * len).zip(self.densities.chunks_exact(DRAWS * len)));
        let outs = to_mean.chunks_exact_mut(len).zip(to_sd.chunks_exact_mut(len));
        for (vector, (((out, tails), (shares, densities)), (to_mean, to_sd))) in
            of_draws.zip(outs).enumerate()
        {
            let (mean, inverse_sd) = (
                load(simd, self.coordinate.mean, vector * len),
                load(simd, self.coordinate.inverse_sd, vector * len),
            );
            let (mut of_mean, mut of_sd) = (load(simd, to_mean, 0), load(simd, to_sd, 0));
            for (i, Factors { gain, .. }) in factors.into_iter().enumerate() {
                let (z, carry) = ((self.x[i] - mean) * inverse_sd, load(simd, out, i * len));
                let scaled = carry * inverse_sd;
                let term = (-scaled).mul_add(z, load(simd, densities, i * len) * gain);
                (of_mean, of_sd) = (of_mean + term, of_sd + term.mul_add(z, scaled));
                let carry = load(simd, shares, i * len)
                    .mul_add(z.is_sign_negative().select(sides[i].0, sides[i].1), carry);
                (-load(simd, tails, i * len)).mul_add(gain, carry).store_slice(&mut out[i * len..][..len]);
            }
            of_mean.store_slice(to_mean);
            of_sd.store_slice(to_sd);
        }
    }

    #[inline(always)]
    fn factors(&mut self, simd: S, adjoint: [f64; DRAWS], own: Scale, next: Scale) -> [Factors<T>; DRAWS] {
        let (tails, [passed, ahead, pull]) = (self.find_tails(simd), self.sides(simd));
        each!(i => {
            let gain = (adjoint[i] + pull[i]) / next.sums[i];
            // Far beyond every component, one side's factor is huge and its shares are all 0.
            let over_kappa = ((-next.peaks[i]).exp2() / self.coordinate.height()).min(1e290);
            let of_side = |side: f64| T::of((gain / own.sums[i] * side).clamp(-T::HUGE, T::HUGE));
            // λ(1 − u) and −λu, each from the terms of its own side, so that a small one has no cancellation.
            Factors {
                gain: T::of(gain),
                passed: of_side(tails[i] + ahead[i] * over_kappa),
                ahead: of_side(tails[i] - passed[i] * over_kappa),
            }
        })
    }
}

/// Adds the adjoints that some draws give, field by field: the log weights', the means' and the sds'.
#[inline(always)]
pub(super) fn pull<T: Real, S: Simd>(
    simd: S,
    components: &Components<T>,
    [adjoint, x]: [&[f64]; 2],
    draws: Range<usize>,
    scratch: &mut [T],
    out: &mut [T],
) {
    let (len, d, padded, size) =
        (Vector::<T, S>::LEN, components.d, components.padded, DRAWS * components.padded);
    let (tails, rest) = scratch.split_at_mut(size);
    let (carries, levels) = rest.split_at_mut(size);
    let (to_weights, rest) = out.split_at_mut(padded);
    let (to_mean, to_sd) = rest.split_at_mut(d * padded);
    let mut scales = vec![Scale::default(); d + 1];
    scales[0].sums = LogShares::first(simd, components, tails).shares(simd, &mut levels[..size]);
    for first in draws.clone().step_by(DRAWS) {
        let (rows, mut logs) =
            (first..draws.end.min(first + DRAWS), LogShares::first(simd, components, tails));
        for (k, scale) in scales[1..].iter_mut().enumerate() {
            logs.pass(simd, components.coordinate(k), components.of_draws(x, &rows, k));
            let sums = logs.shares(simd, &mut levels[(k + 1) * size..][..size]);
            *scale = Scale { sums, peaks: each!(i => logs.peaks[i].get()) };
        }
        carries.fill(T::ZERO);
        for k in (0..d).rev() {
            let (x, adjoint) = (components.of_draws(x, &rows, k), components.of_draws(adjoint, &rows, k));
            let mut stage = Stage::<T, S> {
                coordinate: components.coordinate(k),
                x: each!(i => splat::<T, S>(simd, x[i])),
                shares: &levels[k * size..][..size],
                densities: &levels[(k + 1) * size..][..size],
                tails,
                carries,
            };
            let adjoint = each!(i => if i < rows.len() { adjoint[i] } else { 0.0 });
            let factors = stage.factors(simd, adjoint, scales[k], scales[k + 1]);
            stage.pass_on(
                simd,
                factors,
                &mut to_mean[k * padded..][..padded],
                &mut to_sd[k * padded..][..padded],
            );
        }
        for (carries, out) in carries.chunks_exact(DRAWS * len).zip(to_weights.chunks_exact_mut(len)) {
            let [a, b, c, d] = load_four(simd, carries);
            (load(simd, out, 0) - ((a + b) + (c + d))).store_slice(out);
        }
    }
}
