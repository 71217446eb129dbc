//! The standard normal's distribution function on vectors, with a small relative error far into its tails.

use std::f64::consts::TAU;

use fearless_simd::prelude::*;

use super::math::{MILLS_LIMIT, exp_or_zero, log, log1p, mills_ratios};
use super::simd::{Real, Vector, splat};
use crate::graph::LOG_ZERO;

/// log φ(z), and Φ(−|z|)/φ(z).
#[inline(always)]
fn tail<T: Real, S: Simd>(simd: S, z: Vector<T, S>) -> (Vector<T, S>, Vector<T, S>) {
    let most = splat::<T, S>(simd, (-2.0 * LOG_ZERO).sqrt());
    let size = z.abs().simd_gt(most).select(most, z.abs());
    let [near] = mills_ratios::<T, S, 1>(simd, [size]);
    let ratio = size.simd_gt(T::of(MILLS_LIMIT)).select(splat::<T, S>(simd, 1.0) / size, near);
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
