//! Draws from a Gaussian mixture as a smooth function of its parameters, in f64.
//!
//! A draw x has the conditional CDFs u_k = Σ_j a_jk Φ(z_jk), with z_jk = (x_k − m_jk)/s_jk and
//! a_jk = softmax_j(log w_j + Σ_{l<k} log N(x_l; m_jl, s_jl)). `invert` solves them for x, and
//! `pull_back` differentiates that solution in O(N·d) a draw. A vector holds several draws.

use std::ops::Range;

use fearless_simd::prelude::*;

use super::buffer::{Rows, for_each_part, with_scratch};
use super::math::{exp_or_zero, log, mills_ratio};
use super::simd::{Isa, MAX_LANES, head, load, splat, store, vectorized};

const INVERSE_ROOT_TAU: f64 = 0.398_942_280_401_432_7;
/// A component this far away (z²) has no share. The cap lets its log density be added and taken off again.
const FAR: f64 = 1e5;
/// Draws whose adjoints are summed apart, so that the threads do not affect the result.
const GROUP_DRAWS: usize = 128;
const MAX_GROUPS: usize = 8;
/// Bisection alone needs fewer.
const MAX_NEWTON_STEPS: usize = 200;

#[derive(Clone, Copy)]
pub(crate) struct Mixture<'a> {
    pub(crate) log_weights: &'a [f64],
    pub(crate) mean: &'a [f64],
    pub(crate) sd: &'a [f64],
    pub(crate) d: usize,
}

/// The scratch space of a vector of draws.
struct Work<'a> {
    log_sd: &'a mut [f64],
    inverse_sd: &'a mut [f64],
    /// `FIELDS` vectors for each component.
    components: &'a mut [f64],
}

/// log w_j + Σ_{l<k} ℓ_jl.
const PREFIX: usize = 0;
/// a_jk, not yet normalised.
const SHARE: usize = 1;
/// c_j, the adjoint that later coordinates have passed to the prefix.
const CARRY: usize = 2;
const DENSITY: usize = 3;
/// The nearer tail of z_jk.
const TAIL: usize = 4;
const FIELDS: usize = 5;

/// φ(z) and the nearer tail.
#[inline(always)]
fn density_and_tail<S: Simd>(simd: S, z: S::f64s) -> (S::f64s, S::f64s) {
    let density = exp_or_zero::<f64, S>(simd, z * z * -0.5) * INVERSE_ROOT_TAU;
    (density, density * mills_ratio::<f64, S>(simd, z.abs()))
}

/// Φ(z), given the nearer tail.
#[inline(always)]
fn cdf<S: Simd>(z: S::f64s, tail: S::f64s) -> S::f64s {
    z.simd_lt(0.0).select(tail, -tail + 1.0)
}

impl Mixture<'_> {
    fn scratch_len(&self) -> usize {
        2 * (self.sd.len() + MAX_LANES).next_multiple_of(MAX_LANES)
            + self.log_weights.len() * FIELDS * MAX_LANES / 2
    }

    #[inline(always)]
    fn work<'w, S: Simd>(&self, simd: S, scratch: &'w mut [f64]) -> Work<'w> {
        let (len, size) = (S::f64s::LEN, (self.sd.len() + MAX_LANES).next_multiple_of(MAX_LANES));
        let (log_sd, rest) = scratch.split_at_mut(size);
        let (inverse_sd, rest) = rest.split_at_mut(size);
        log_sd[..self.sd.len()].copy_from_slice(self.sd);
        for at in (0..self.sd.len()).step_by(len) {
            let sd = load(simd, log_sd, at);
            store::<f64, S>(splat::<f64, S>(simd, 1.0) / sd, inverse_sd, at);
            store::<f64, S>(log::<f64, S>(simd, sd), log_sd, at);
        }
        Work { log_sd, inverse_sd, components: &mut rest[..self.log_weights.len() * FIELDS * len] }
    }

    /// Coordinate `k` of some rows. The last row fills the rest of the vector.
    #[inline(always)]
    fn coordinate<S: Simd>(&self, simd: S, values: &[f64], rows: &Range<usize>, k: usize) -> S::f64s {
        S::f64s::from_fn(simd, |place| values[(rows.start + place).min(rows.end - 1) * self.d + k])
    }

    #[inline(always)]
    fn reset<S: Simd>(&self, simd: S, work: &mut Work<'_>) {
        let len = S::f64s::LEN;
        for (fields, &log_weight) in work.components.chunks_exact_mut(FIELDS * len).zip(self.log_weights) {
            store::<f64, S>(splat::<f64, S>(simd, log_weight), fields, PREFIX * len);
            store::<f64, S>(splat::<f64, S>(simd, 0.0), fields, CARRY * len);
        }
    }

    /// Adds `sign`·ℓ_jk to every prefix, and returns the largest.
    #[inline(always)]
    fn move_prefix<S: Simd>(&self, simd: S, work: &mut Work<'_>, x: S::f64s, k: usize, sign: f64) -> S::f64s {
        let (len, mut peak) = (S::f64s::LEN, splat::<f64, S>(simd, f64::MIN));
        for (j, fields) in work.components.chunks_exact_mut(FIELDS * len).enumerate() {
            let at = j * self.d + k;
            let z = (x - self.mean[at]) * work.inverse_sd[at];
            let log_density = (z * z).min(FAR).mul_add(-0.5, -work.log_sd[at]);
            let prefix = log_density.mul_add(sign, load(simd, fields, PREFIX * len));
            store::<f64, S>(prefix, fields, PREFIX * len);
            peak = peak.max(prefix);
        }
        peak
    }

    /// Passes coordinate `k`'s adjoint to the components: the recurrence of `docs/mathematics.md`.
    #[inline(always)]
    fn pull_coordinate<S: Simd>(
        &self,
        simd: S,
        work: &mut Work<'_>,
        x: S::f64s,
        adjoint: S::f64s,
        k: usize,
        out: &mut [f64],
    ) {
        let (len, d, zero) = (S::f64s::LEN, self.d, splat::<f64, S>(simd, 0.0));
        let peak = self.move_prefix(simd, work, x, k, -1.0);
        let (mut mass, mut below, mut above, mut slope, mut pull) = (zero, zero, zero, zero, adjoint);
        for (j, fields) in work.components.chunks_exact_mut(FIELDS * len).enumerate() {
            let inverse_sd = work.inverse_sd[j * d + k];
            let z = (x - self.mean[j * d + k]) * inverse_sd;
            let share = exp_or_zero::<f64, S>(simd, load(simd, fields, PREFIX * len) - peak);
            let (density, tail) = density_and_tail(simd, z);
            mass += share;
            below = share.mul_add(cdf::<S>(z, tail), below);
            above = share.mul_add(cdf::<S>(-z, tail), above);
            slope = share.mul_add(density * inverse_sd, slope);
            pull = load(simd, fields, CARRY * len).mul_add(z * inverse_sd, pull);
            store::<f64, S>(share, fields, SHARE * len);
            store::<f64, S>(density, fields, DENSITY * len);
            store::<f64, S>(tail, fields, TAIL * len);
        }
        // The softmax's normaliser cancels between λ and the shares that it multiplies.
        let lambda = pull.simd_eq(0.0).select(zero, pull / slope);
        // From the nearer tail: Φ(z) − u = −(Φ(−z) − (1 − u)).
        let side = below.simd_le(above).select(splat::<f64, S>(simd, 1.0), splat::<f64, S>(simd, -1.0));
        let u = below.min(above) / mass;
        for (j, (fields, out)) in
            work.components.chunks_exact_mut(FIELDS * len).zip(out.chunks_exact_mut(1 + 2 * d)).enumerate()
        {
            let inverse_sd = work.inverse_sd[j * d + k];
            let z = (x - self.mean[j * d + k]) * inverse_sd;
            let (weighted, carry) =
                (lambda * load(simd, fields, SHARE * len), load(simd, fields, CARRY * len));
            let to_mean = weighted * load(simd, fields, DENSITY * len) - carry * z;
            out[1 + k] += to_mean.reduce_sum() * inverse_sd;
            out[1 + d + k] += to_mean.mul_add(z, carry).reduce_sum() * inverse_sd;
            let excess = (cdf::<S>(z * side, load(simd, fields, TAIL * len)) - u) * side;
            store::<f64, S>(weighted.mul_add(excess, carry), fields, CARRY * len);
        }
    }

    #[inline(always)]
    fn pull_with<S: Simd>(
        &self,
        simd: S,
        adjoint: &[f64],
        x: &[f64],
        draws: Range<usize>,
        scratch: &mut [f64],
        out: &mut [f64],
    ) {
        let (len, mut work) = (S::f64s::LEN, self.work(simd, scratch));
        for first in draws.clone().step_by(len) {
            let rows = first..draws.end.min(first + len);
            self.reset(simd, &mut work);
            for k in 0..self.d {
                self.move_prefix(simd, &mut work, self.coordinate(simd, x, &rows, k), k, 1.0);
            }
            for k in (0..self.d).rev() {
                let adjoint = head::<f64, S>(simd, self.coordinate(simd, adjoint, &rows, k), rows.len(), 0.0);
                self.pull_coordinate(simd, &mut work, self.coordinate(simd, x, &rows, k), adjoint, k, out);
            }
            for (fields, out) in
                work.components.chunks_exact(FIELDS * len).zip(out.chunks_exact_mut(1 + 2 * self.d))
            {
                out[0] -= load(simd, fields, CARRY * len).reduce_sum();
            }
        }
    }

    /// Adds to `out`, for each component, the adjoints of its log weight, mean and sd.
    pub(crate) fn pull_back(&self, adjoint: &[f64], x: &[f64], out: &mut [f64], parallel: bool) {
        let n = self.log_weights.len();
        let pull = |draws: Range<usize>, out: &mut [f64]| {
            with_scratch(self.scratch_len(), |scratch| {
                vectorized!(Isa::for_count::<f64>(n), simd => self.pull_with(simd, adjoint, x, draws, scratch, out));
            });
        };
        if n <= GROUP_DRAWS {
            return pull(0..n, out);
        }
        let size = n.div_ceil(MAX_GROUPS).max(GROUP_DRAWS);
        let mut partial = vec![0.0; n.div_ceil(size) * out.len()];
        let work = |(group, out): (usize, &mut [f64])| pull(group * size..n.min((group + 1) * size), out);
        for_each_part(parallel, partial.chunks_mut(out.len()).enumerate(), work);
        for group in partial.chunks(out.len()) {
            out.iter_mut().zip(group).for_each(|(sum, value)| *sum += value);
        }
    }

    /// Solves u_k = Φ(`noise`) for x_k, by Newton's method on the log of the nearer tail, within a bracket.
    #[inline(always)]
    fn invert_coordinate<S: Simd>(
        &self,
        simd: S,
        work: &mut Work<'_>,
        peak: S::f64s,
        noise: S::f64s,
        k: usize,
    ) -> S::f64s {
        let (len, zero) = (S::f64s::LEN, splat::<f64, S>(simd, 0.0));
        // The root lies between the components' own quantiles.
        let (mut low, mut high) = (splat::<f64, S>(simd, f64::MAX), splat::<f64, S>(simd, f64::MIN));
        let (mut mass, mut x, mut narrowest) = (zero, zero, f64::MAX);
        for (j, fields) in work.components.chunks_exact_mut(FIELDS * len).enumerate() {
            let at = j * self.d + k;
            let (share, quantile) = (
                exp_or_zero::<f64, S>(simd, load(simd, fields, PREFIX * len) - peak),
                noise.mul_add(self.sd[at], self.mean[at]),
            );
            store::<f64, S>(share, fields, SHARE * len);
            (low, high) = (
                share.simd_gt(0.0).select(low.min(quantile), low),
                share.simd_gt(0.0).select(high.max(quantile), high),
            );
            (mass, x, narrowest) = (mass + share, share.mul_add(quantile, x), narrowest.min(self.sd[at]));
        }
        let side = splat::<f64, S>(simd, 1.0).copysign(-noise);
        let target = density_and_tail(simd, noise).1 * mass;
        let (mut x, mut last_step) = (x / mass, high - low);
        let mut settled = zero.simd_gt(0.0);
        for _ in 0..MAX_NEWTON_STEPS {
            let (mut tail, mut slope) = (zero, zero);
            for (j, fields) in work.components.chunks_exact(FIELDS * len).enumerate() {
                let (share, inverse_sd) = (load(simd, fields, SHARE * len), work.inverse_sd[j * self.d + k]);
                let z = (x - self.mean[j * self.d + k]) * inverse_sd;
                let (density, nearer) = density_and_tail(simd, z);
                tail = share.mul_add(cdf::<S>(z * side, nearer), tail);
                slope = share.mul_add(density * inverse_sd, slope);
            }
            let excess = log::<f64, S>(simd, tail / target) * side;
            (low, high) = (excess.simd_lt(0.0).select(x, low), excess.simd_gt(0.0).select(x, high));
            let newton = x - excess * tail / slope;
            let is_good =
                newton.simd_ge(low) & newton.simd_le(high) & (newton - x).abs().simd_le(last_step * 0.5);
            let next = is_good.select(newton, (low + high) * 0.5);
            last_step = (next - x).abs();
            x = settled.select(x, next);
            settled |= !last_step.simd_gt(x.abs().mul_add(1e-15, 1e-9 * narrowest));
            if settled.all_true() {
                break;
            }
        }
        x
    }

    #[inline(always)]
    fn invert_with<S: Simd>(
        &self,
        simd: S,
        noise: &[f64],
        draws: Range<usize>,
        scratch: &mut [f64],
        out: &mut [f64],
    ) {
        let (len, mut work) = (S::f64s::LEN, self.work(simd, scratch));
        let heaviest = self.log_weights.iter().copied().fold(f64::MIN, f64::max);
        for first in draws.clone().step_by(len) {
            let (rows, mut peak) = (first..draws.end.min(first + len), splat::<f64, S>(simd, heaviest));
            self.reset(simd, &mut work);
            for k in 0..self.d {
                let x =
                    self.invert_coordinate(simd, &mut work, peak, self.coordinate(simd, noise, &rows, k), k);
                peak = self.move_prefix(simd, &mut work, x, k, 1.0);
                for (place, row) in rows.clone().enumerate() {
                    out[(row - draws.start) * self.d + k] = x[place];
                }
            }
        }
    }

    /// The draws whose conditional CDFs are Φ(`noise`).
    pub(crate) fn invert(&self, noise: &[f64], out: &mut [f64], parallel: bool) {
        let n = self.log_weights.len();
        Rows { count: n, width: self.d, parallel }.divide(out, 64 * n * self.d, |draws, out| {
            with_scratch(self.scratch_len(), |scratch| {
                vectorized!(Isa::for_count::<f64>(n), simd => self.invert_with(simd, noise, draws, scratch, out));
            });
        });
    }
}
