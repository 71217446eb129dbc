//! The standard normal's distribution function on vectors, with a small relative error far into its tails.

use std::f64::consts::TAU;

use fearless_simd::prelude::*;

use super::math::{exp_or_zero, log, log1p, mills_ratio, polynomial};
use super::simd::{Real, Vector, splat};
use crate::graph::LOG_ZERO;

/// z times Mills' ratio, in 1/z², from where the fit of that ratio ends.
const ASYMPTOTIC: [f64; 6] = [-945.0, 105.0, -15.0, 3.0, -1.0, 1.0];
const FIT_ENDS: f64 = 40.0;

/// log φ(z), and Φ(−|z|)/φ(z).
#[inline(always)]
fn tail<T: Real, S: Simd>(simd: S, z: Vector<T, S>) -> (Vector<T, S>, Vector<T, S>) {
    let most = splat::<T, S>(simd, (-2.0 * LOG_ZERO).sqrt());
    let size = z.abs().simd_gt(most).select(most, z.abs());
    let inverse = splat::<T, S>(simd, 1.0) / size.max(T::of(FIT_ENDS));
    let far = polynomial::<T, S>(simd, &ASYMPTOTIC, inverse * inverse) * inverse;
    let ratio = size.simd_gt(T::of(FIT_ENDS)).select(far, mills_ratio::<T, S>(simd, size));
    ((size * T::of(-0.5)).mul_add(size, T::of(-0.5 * TAU.ln())), ratio)
}

#[inline(always)]
pub(super) fn cdf<T: Real, S: Simd>(simd: S, z: Vector<T, S>) -> Vector<T, S> {
    let (log_density, ratio) = tail::<T, S>(simd, z);
    let beyond = exp_or_zero::<T, S>(simd, log_density) * ratio;
    z.simd_gt(T::ZERO).select(-beyond + T::of(1.0), beyond)
}

#[inline(always)]
pub(super) fn log_cdf<T: Real, S: Simd>(simd: S, z: Vector<T, S>) -> Vector<T, S> {
    let (log_density, ratio) = tail::<T, S>(simd, z);
    let beyond = exp_or_zero::<T, S>(simd, log_density) * ratio;
    z.simd_gt(T::ZERO).select(log1p::<T, S>(simd, -beyond), log_density + log::<T, S>(simd, ratio))
}

#[inline(always)]
pub(super) fn inverse_mills<T: Real, S: Simd>(simd: S, z: Vector<T, S>) -> Vector<T, S> {
    let (log_density, ratio) = tail::<T, S>(simd, z);
    let (density, one) = (exp_or_zero::<T, S>(simd, log_density), splat::<T, S>(simd, 1.0));
    z.simd_gt(T::ZERO).select(density / (one - density * ratio), one / ratio)
}
