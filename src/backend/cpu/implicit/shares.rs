//! The components' shares a_jk of a few draws, coordinate by coordinate. A vector holds several components.

use std::f64::consts::{LOG2_E, TAU};
use std::ops::Range;

use fearless_simd::prelude::*;

use super::Mixture;
use crate::backend::cpu::buffer::Buffer;
use crate::backend::cpu::math::{MILLS_LIMIT, log, mills_ratios, polynomials};
use crate::backend::cpu::simd::{Isa, Real, Vector, four_sums, load, splat, vectorized};
use crate::graph::LOG_ZERO;

/// Draws that share each load of a component, and whose long chains of arithmetic overlap.
pub(super) const DRAWS: usize = 4;

/// A vector for each draw.
pub(super) type Four<T, S> = [Vector<T, S>; DRAWS];

/// An array of `$value` for each draw `$i`. Unlike a closure, it is always compiled for the caller's instruction set.
macro_rules! each {
    ($i:ident => $value:expr) => {
        each!($i in 0 1 2 3 => $value)
    };
    ($i:ident in $($draw:literal)+ => $value:expr) => {
        [$({
            let $i: usize = $draw;
            $value
        }),+]
    };
}
pub(super) use each;

/// The draws' vectors that stand side by side in `values`.
#[inline(always)]
pub(super) fn load_four<T: Real, S: Simd>(simd: S, values: &[T]) -> Four<T, S> {
    each!(i => load(simd, values, i * Vector::<T, S>::LEN))
}

#[inline(always)]
pub(super) fn store_four<T: Real, S: Simd>(vectors: Four<T, S>, values: &mut [T]) {
    let len = Vector::<T, S>::LEN;
    each!(i => vectors[i].store_slice(&mut values[i * len..][..len]));
}

/// 2^x for x ≤ 0. It is 0 well before the underflow, since products that are denormal are slow.
#[inline(always)]
pub(super) fn exp2_or_zero<T: Real, S: Simd>(simd: S, x: Four<T, S>) -> Four<T, S> {
    let rounded = each!(i => x[i] + T::of(T::ROUNDER));
    let fraction = each!(i => x[i] - (rounded[i] - T::of(T::ROUNDER)));
    let [series] = polynomials::<T, S, 1, DRAWS>(simd, T::EXP2_SERIES.as_chunks().0, fraction);
    let (floor, zero) = (T::of(T::EXP_RANGE.0 * LOG2_E + 24.0), splat::<T, S>(simd, 0.0));
    each!(i => x[i].simd_lt(floor).select(zero, T::shift::<S>(series[i].mul_add(fraction[i], T::of(1.0)), rounded[i])))
}

/// A mixture, coordinate by coordinate. Logs are to base 2.
pub(super) struct Components<T> {
    pub(super) d: usize,
    /// The components, with some of no weight that fill the last vector.
    pub(super) padded: usize,
    /// Less the largest.
    log_weights: Buffer<T>,
    /// For each coordinate, the fields of [`Coordinate`].
    fields: Buffer<T>,
    /// For each coordinate, the heaviest component's sd. Logs of sds in this unit are small, and so are their errors.
    units: Vec<f64>,
}

/// One coordinate of all components.
#[derive(Clone, Copy)]
pub(super) struct Coordinate<'a, T> {
    pub(super) mean: &'a [T],
    pub(super) sd: &'a [T],
    pub(super) inverse_sd: &'a [T],
    /// log(unit/sd).
    pub(super) log_height: &'a [T],
    pub(super) unit: f64,
}

impl<T: Real> Components<T> {
    pub(super) fn new(mixture: &Mixture<'_>) -> Self {
        let (n, d) = (mixture.log_weights.len(), mixture.d);
        let isa = Isa::for_count::<T>(n);
        let padded = n.next_multiple_of(isa.bits() / 8 / size_of::<T>());
        let heaviest =
            (0..n).max_by(|&a, &b| mixture.log_weights[a].total_cmp(&mixture.log_weights[b])).unwrap_or(0);
        let (mut log_weights, mut fields) = (Buffer::zeros(padded), Buffer::zeros(4 * d * padded));
        log_weights.fill(T::of(LOG_ZERO));
        for (out, log_weight) in log_weights.iter_mut().zip(mixture.log_weights) {
            *out = T::of((log_weight - mixture.log_weights[heaviest]) * LOG2_E);
        }
        let units = mixture.sd[heaviest * d..][..d].to_vec();
        for (k, (fields, &unit)) in fields.chunks_exact_mut(4 * padded).zip(&units).enumerate() {
            let (given, derived) = fields.split_at_mut(2 * padded);
            let ((mean, sd), (inverse_sd, log_height)) =
                (given.split_at_mut(padded), derived.split_at_mut(padded));
            for (j, (mean, sd)) in mean.iter_mut().zip(&mut *sd).enumerate() {
                let at = if j < n { j } else { heaviest } * d + k;
                (*mean, *sd) = (T::of(mixture.mean[at]), T::of(mixture.sd[at]));
            }
            vectorized!(isa, simd => derive(simd, sd, unit, inverse_sd, log_height));
        }
        Self { d, padded, log_weights, fields, units }
    }

    #[inline(always)]
    pub(super) fn coordinate(&self, k: usize) -> Coordinate<'_, T> {
        let field = |field: usize| &self.fields[(4 * k + field) * self.padded..][..self.padded];
        Coordinate {
            mean: field(0),
            sd: field(1),
            inverse_sd: field(2),
            log_height: field(3),
            unit: self.units[k],
        }
    }

    /// Coordinate `k` of some rows. The last row stands in for any that are missing.
    #[inline(always)]
    pub(super) fn of_draws(&self, values: &[f64], rows: &Range<usize>, k: usize) -> [f64; DRAWS] {
        each!(i => values[(rows.start + i).min(rows.end - 1) * self.d + k])
    }
}

#[inline(always)]
fn derive<T: Real, S: Simd>(simd: S, sd: &[T], unit: f64, inverse_sd: &mut [T], log_height: &mut [T]) {
    let len = Vector::<T, S>::LEN;
    for at in (0..sd.len()).step_by(len) {
        let inverse = splat::<T, S>(simd, 1.0) / load(simd, sd, at);
        inverse.store_slice(&mut inverse_sd[at..at + len]);
        (log::<T, S>(simd, inverse * T::of(unit)) * T::of(LOG2_E)).store_slice(&mut log_height[at..at + len]);
    }
}

impl<T: Real> Coordinate<'_, T> {
    /// z_jk for the vector of components that starts `at`.
    #[inline(always)]
    pub(super) fn z<S: Simd>(&self, simd: S, x: &Four<T, S>, at: usize) -> Four<T, S> {
        let (mean, inverse_sd) = (load(simd, self.mean, at), load(simd, self.inverse_sd, at));
        each!(i => (x[i] - mean) * inverse_sd)
    }

    /// `logs` plus the log of each component's density, up to the factor `height`.
    #[inline(always)]
    pub(super) fn times_density<S: Simd>(
        &self,
        simd: S,
        logs: Four<T, S>,
        z: &Four<T, S>,
        at: usize,
    ) -> Four<T, S> {
        let log_height = load(simd, self.log_height, at);
        each!(i => (z[i] * z[i]).mul_add(T::of(-0.5 * LOG2_E), logs[i] + log_height))
    }

    pub(super) fn height(&self) -> f64 {
        1.0 / (TAU.sqrt() * self.unit)
    }
}

/// The logs of the draws' shares, which are a_jk but for a factor that makes the largest 1.
pub(super) struct LogShares<'a, T> {
    /// For each vector of components, the draws' vectors side by side; not yet less `peaks`.
    logs: &'a mut [T],
    pub(super) peaks: [T; DRAWS],
}

impl<'a, T: Real> LogShares<'a, T> {
    /// Those of the first coordinate, which are the weights.
    #[inline(always)]
    pub(super) fn first<S: Simd>(_: S, components: &Components<T>, logs: &'a mut [T]) -> Self {
        let len = Vector::<T, S>::LEN;
        for (logs, weights) in
            logs.chunks_exact_mut(DRAWS * len).zip(components.log_weights.chunks_exact(len))
        {
            logs.chunks_exact_mut(len).for_each(|logs| logs.copy_from_slice(weights));
        }
        Self { logs, peaks: [T::ZERO; DRAWS] }
    }

    #[inline(always)]
    pub(super) fn at<S: Simd>(&self, simd: S, at: usize) -> Four<T, S> {
        let logs = load_four(simd, &self.logs[DRAWS * at..][..DRAWS * Vector::<T, S>::LEN]);
        each!(i => logs[i] - self.peaks[i])
    }

    /// Moves on past a coordinate at which the draws are `x`.
    #[inline(always)]
    pub(super) fn pass<S: Simd>(&mut self, simd: S, coordinate: Coordinate<'_, T>, x: [f64; DRAWS]) {
        let (len, x) = (Vector::<T, S>::LEN, each!(i => splat::<T, S>(simd, x[i])));
        let (mut peaks, before) = ([splat::<T, S>(simd, -T::HUGE); DRAWS], self.peaks);
        for (vector, logs) in self.logs.chunks_exact_mut(DRAWS * len).enumerate() {
            let (old, z) = (load_four(simd, logs), coordinate.z(simd, &x, vector * len));
            let new = coordinate.times_density(simd, each!(i => old[i] - before[i]), &z, vector * len);
            peaks = each!(i => peaks[i].max(new[i]));
            store_four::<T, S>(new, logs);
        }
        self.peaks = each!(i => peaks[i].reduce_max());
    }

    /// Writes the shares, and returns their sums.
    #[inline(always)]
    pub(super) fn shares<S: Simd>(&self, simd: S, out: &mut [T]) -> [f64; DRAWS] {
        let (len, peaks, mut sums) = (Vector::<T, S>::LEN, self.peaks, [splat::<T, S>(simd, 0.0); DRAWS]);
        for (logs, out) in self.logs.chunks_exact(DRAWS * len).zip(out.chunks_exact_mut(DRAWS * len)) {
            let logs = load_four(simd, logs);
            let shares = exp2_or_zero::<T, S>(simd, each!(i => logs[i] - peaks[i]));
            sums = each!(i => sums[i] + shares[i]);
            store_four::<T, S>(shares, out);
        }
        totals::<T, S>(sums)
    }
}

#[inline(always)]
pub(super) fn totals<T: Real, S: Simd>(sums: Four<T, S>) -> [f64; DRAWS] {
    let sums = four_sums::<T, S>(sums);
    each!(i => sums[i].get())
}

/// Each component's nearer tail with the sign of z, given its density in the same unit.
#[inline(always)]
pub(super) fn signed_tails<T: Real, S: Simd>(
    simd: S,
    z: &Four<T, S>,
    densities: Four<T, S>,
    sd: Vector<T, S>,
) -> Four<T, S> {
    let ratios = mills_ratios::<T, S, DRAWS>(simd, each!(i => z[i].abs().min(T::of(MILLS_LIMIT))));
    each!(i => ratios[i] * (densities[i] * sd.copysign(z[i])))
}
