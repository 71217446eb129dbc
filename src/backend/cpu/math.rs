//! Elementary functions on vectors, to within a few units in the last place. NaN passes through.

use std::f64::consts::{LN_2, LOG2_E, TAU};

use fearless_simd::prelude::*;

use super::simd::{Real, Vector, splat};
use crate::graph::LOG_ZERO;

/// ln 2 in two parts, the first short enough that its product with an exponent is exact.
const LN_2_HIGH: f64 = 0.693_145_751_953_125;
const LN_2_LOW: f64 = 1.428_606_820_309_417_3e-6;

#[inline(always)]
pub(crate) fn polynomial<T: Real, S: Simd>(simd: S, coefficients: &[f64], x: Vector<T, S>) -> Vector<T, S> {
    let mut sum = splat::<T, S>(simd, coefficients[0]);
    for &coefficient in &coefficients[1..] {
        sum = sum.mul_add(x, T::of(coefficient));
    }
    sum
}

/// `P` polynomials of one degree, at `K` vectors. `terms` has their coefficients side by side, highest first.
#[inline(always)]
pub(crate) fn polynomials<T: Real, S: Simd, const P: usize, const K: usize>(
    simd: S,
    terms: &[[f64; P]],
    x: [Vector<T, S>; K],
) -> [[Vector<T, S>; K]; P] {
    let mut sums = [x; P];
    for p in 0..P {
        for k in 0..K {
            sums[p][k] = x[k].mul_add(T::of(terms[0][p]), splat::<T, S>(simd, terms[1][p]));
        }
    }
    // Unrolled, the chains are laid one after another, and those of f64 are too long for the processor to overlap.
    for term in if K > 1 && size_of::<T>() == 8 { std::hint::black_box(&terms[2..]) } else { &terms[2..] } {
        for p in 0..P {
            for k in 0..K {
                sums[p][k] = sums[p][k].mul_add(x[k], T::of(term[p]));
            }
        }
    }
    sums
}

/// exp(x), and exp(x) − 1 where |x| < 0.34. The result is never 0, and in f32 it saturates as the shaders' does.
#[inline(always)]
fn exp_parts<T: Real, S: Simd>(simd: S, x: Vector<T, S>) -> (Vector<T, S>, Vector<T, S>) {
    let (low, high) = T::EXP_RANGE;
    let clamped = x.max(T::of(low)).min(T::of(high));
    let rounded = clamped.mul_add(T::of(LOG2_E), T::of(T::ROUNDER));
    let whole = rounded - T::of(T::ROUNDER);
    let fraction = whole.mul_add(T::of(-LN_2_LOW), whole.mul_add(T::of(-LN_2_HIGH), clamped)) * T::of(LOG2_E);
    let less_one = polynomial::<T, S>(simd, T::EXP2_SERIES, fraction) * fraction;
    let value = T::shift::<S>(less_one + T::of(1.0), rounded);
    let limit = if size_of::<T>() == 4 { f64::INFINITY } else { high };
    (x.simd_le(T::of(limit)).select(value, x + T::of(f64::INFINITY)), less_one)
}

#[inline(always)]
pub(crate) fn exp<T: Real, S: Simd>(simd: S, x: Vector<T, S>) -> Vector<T, S> {
    exp_parts::<T, S>(simd, x).0
}

#[inline(always)]
pub(crate) fn expm1<T: Real, S: Simd>(simd: S, x: Vector<T, S>) -> Vector<T, S> {
    let (value, near_zero) = exp_parts::<T, S>(simd, x);
    x.abs().simd_lt(T::of(0.34)).select(near_zero, value - T::of(1.0))
}

/// exp(x), but exactly 0 where it underflows.
#[inline(always)]
pub(crate) fn exp_or_zero<T: Real, S: Simd>(simd: S, x: Vector<T, S>) -> Vector<T, S> {
    x.simd_lt(T::of(T::EXP_RANGE.0)).select(splat::<T, S>(simd, 0.0), exp::<T, S>(simd, x))
}

/// (2 atanh s − 2s)/s³ for |s| ≤ 0.172, from s².
#[inline(always)]
fn atanh_tail<T: Real, S: Simd>(simd: S, square: Vector<T, S>) -> Vector<T, S> {
    let mut sum = splat::<T, S>(simd, 2.0 / (2 * T::LOG_TERMS - 1) as f64);
    for term in (1..T::LOG_TERMS - 1).rev() {
        sum = sum.mul_add(square, T::of(2.0 / (2 * term + 1) as f64));
    }
    sum
}

/// log((1 + s)/(1 − s)) for |s| ≤ 0.172.
#[inline(always)]
fn twice_atanh<T: Real, S: Simd>(simd: S, s: Vector<T, S>) -> Vector<T, S> {
    let square = s * s;
    atanh_tail::<T, S>(simd, square).mul_add(square, T::of(2.0)) * s
}

/// log x for a positive normal number.
#[inline(always)]
pub(crate) fn log_normal_number<T: Real, S: Simd>(simd: S, x: Vector<T, S>) -> Vector<T, S> {
    let (mantissa, exponent) = T::split(simd, x);
    let s = (mantissa - T::of(1.0)) / (mantissa + T::of(1.0));
    exponent.mul_add(T::of(LN_2), twice_atanh::<T, S>(simd, s))
}

#[inline(always)]
pub(crate) fn log<T: Real, S: Simd>(simd: S, x: Vector<T, S>) -> Vector<T, S> {
    let value = x.simd_le(T::of(T::HUGE)).select(log_normal_number::<T, S>(simd, x.max(T::of(T::TINY))), x);
    let undefined =
        x.simd_eq(T::ZERO).select(splat::<T, S>(simd, f64::NEG_INFINITY), splat::<T, S>(simd, f64::NAN));
    x.simd_gt(T::ZERO).select(value, undefined)
}

#[inline(always)]
pub(crate) fn log1p<T: Real, S: Simd>(simd: S, x: Vector<T, S>) -> Vector<T, S> {
    let x = splat::<T, S>(simd, T::HUGE).min(x);
    let sum = x + T::of(1.0);
    // The second term restores what the sum rounded away.
    log::<T, S>(simd, sum) + (x - (sum - T::of(1.0))) / sum
}

#[inline(always)]
pub(crate) fn log_ratio<T: Real, S: Simd>(simd: S, a: Vector<T, S>, b: Vector<T, S>) -> Vector<T, S> {
    let s = (a - b) / (a + b);
    let value = s.abs().simd_lt(T::of(0.17)).select(twice_atanh::<T, S>(simd, s), log::<T, S>(simd, a / b));
    splat::<T, S>(simd, LOG_ZERO).max(value)
}

/// excess − count · log(ratio), where ratio = 1 + excess/count. Near a ratio of 1 the two cancel, so
/// there the log is 2 atanh s, and its first term is taken off by hand.
#[inline(always)]
fn log_shortfall<T: Real, S: Simd>(
    simd: S,
    count: Vector<T, S>,
    ratio: Vector<T, S>,
    excess: Vector<T, S>,
) -> Vector<T, S> {
    let s = excess / (count + count + excess);
    let square = s * s;
    let near = s * (excess - count * square * atanh_tail::<T, S>(simd, square));
    let far = excess - count * log_normal_number::<T, S>(simd, ratio.max(T::of(T::TINY)));
    count.simd_gt(T::ZERO).select(s.abs().simd_lt(T::of(0.17)).select(near, far), excess)
}

/// `loss`, held below −[`LOG_ZERO`], which it is for a positive count with a mean of 0.
#[inline(always)]
fn bounded_loss<T: Real, S: Simd>(
    simd: S,
    count: Vector<T, S>,
    mean: Vector<T, S>,
    loss: Vector<T, S>,
) -> Vector<T, S> {
    let most = splat::<T, S>(simd, -LOG_ZERO);
    ((count.simd_gt(T::ZERO) & mean.simd_le(T::ZERO)) | loss.simd_gt(most)).select(most, loss)
}

#[inline(always)]
pub(crate) fn deviance<T: Real, S: Simd>(
    simd: S,
    count: Vector<T, S>,
    mean: Vector<T, S>,
    excess: Vector<T, S>,
) -> Vector<T, S> {
    bounded_loss::<T, S>(simd, count, mean, log_shortfall::<T, S>(simd, count, mean / count, excess))
}

/// The deviances of the count from mean · k and of the size from size · k, with
/// k = (count + size)/(mean + size). Their excesses are opposite.
#[inline(always)]
pub(crate) fn sized_deviance<T: Real, S: Simd>(
    simd: S,
    count: Vector<T, S>,
    mean: Vector<T, S>,
    size: Vector<T, S>,
) -> Vector<T, S> {
    let inverse = splat::<T, S>(simd, 1.0) / (mean + size).max(T::of(1e8 * T::TINY));
    let (k, excess) = ((count + size) * inverse, (count - mean) * inverse * size);
    let loss = log_shortfall::<T, S>(simd, count, mean / count * k, -excess)
        + log_shortfall::<T, S>(simd, size, k, excess);
    bounded_loss::<T, S>(simd, count, mean, loss)
}

#[inline(always)]
pub(crate) fn sigmoid<T: Real, S: Simd>(simd: S, x: Vector<T, S>) -> Vector<T, S> {
    let small = exp::<T, S>(simd, -x.abs());
    x.simd_gt(T::ZERO).select(splat::<T, S>(simd, 1.0), small) / (small + T::of(1.0))
}

#[inline(always)]
pub(crate) fn softplus<T: Real, S: Simd>(simd: S, x: Vector<T, S>) -> Vector<T, S> {
    x.max(T::ZERO) + log1p::<T, S>(simd, exp::<T, S>(simd, -x.abs()))
}

#[inline(always)]
pub(crate) fn tanh<T: Real, S: Simd>(simd: S, x: Vector<T, S>) -> Vector<T, S> {
    let less_one = expm1::<T, S>(simd, x.abs() * T::of(-2.0));
    (less_one / (less_one + T::of(2.0))).copysign(x)
}

/// ψ(x) for x > 0, by recurrence up to where the asymptotic series is exact.
pub(crate) fn digamma(x: f64) -> f64 {
    const SHIFT: u8 = 12;
    let (y, steps) = (x + f64::from(SHIFT), (0..SHIFT).map(|k| 1.0 / (x + f64::from(k))).sum::<f64>());
    let r = 1.0 / (y * y);
    let series = r * (1.0 / 12.0 - r * (1.0 / 120.0 - r * (1.0 / 252.0 - r * (1.0 / 240.0 - r / 132.0))));
    libm::log(y) - 0.5 / y - series - steps
}

/// Derivative number `order` of x log x − x.
fn log_integral(x: f64, order: u8) -> f64 {
    match order {
        _ if x == 0.0 => 0.0,
        0 => x * libm::log(x) - x,
        1 => libm::log(x),
        _ => (2..order).fold(1.0 / x, |value, k| -value * f64::from(k - 1) / x),
    }
}

/// Derivative number `order` of log x! − (x log x − x), by recurrence up to where Stirling's series is exact.
pub(crate) fn stirling(x: f64, order: u8) -> f64 {
    const SHIFT: u8 = 12;
    /// B₂ₖ/(2k)!, the weights of the log's odd derivatives.
    const WEIGHTS: [f64; 6] = [
        1.0 / 12.0,
        -1.0 / 720.0,
        1.0 / 30240.0,
        -1.0 / 1209600.0,
        1.0 / 47900160.0,
        -691.0 / 1307674368000.0,
    ];
    if x < f64::from(SHIFT) {
        if order == 0 {
            return libm::lgamma(x + 1.0) - log_integral(x, 0);
        }
        let steps: f64 = (1..=SHIFT).map(|k| log_integral(x + f64::from(k), order + 1)).sum();
        let above = x + f64::from(SHIFT);
        return stirling(above.max(f64::from(SHIFT)), order) + log_integral(above, order)
            - steps
            - log_integral(x, order);
    }
    let mut sum = 0.5 * if order == 0 { libm::log(TAU * x) } else { log_integral(x, order + 1) };
    let (mut derivative, mut n, inverse_square) =
        (log_integral(x, order + 2), f64::from(order + 1), 1.0 / (x * x));
    for weight in WEIGHTS {
        sum += weight * derivative;
        derivative *= n * (n + 1.0) * inverse_square;
        n += 2.0;
    }
    sum
}

/// Past this, Mills' ratio is 1/z to twelve digits, and its fit would soon overflow.
pub(crate) const MILLS_LIMIT: f64 = 1e6;

/// Mills' ratio (1 − Φ(z))/φ(z) for z from 0 to [`MILLS_LIMIT`], by minimax fits of a ratio of polynomials: good to 5e-8 in f32
/// and 4e-16 in f64.
#[inline(always)]
pub(crate) fn mills_ratios<T: Real, S: Simd, const K: usize>(
    simd: S,
    z: [Vector<T, S>; K],
) -> [Vector<T, S>; K] {
    const SHORT: &[[f64; 2]] = &[
        [0.0, 0.014180601995442358],
        [0.014180602615984361, 0.12638260664365975],
        [0.12638232480489575, 0.5437292728176493],
        [0.5295689098835284, 1.3163167487786884],
        [1.1893847593022053, 1.746878907381975],
        [1.2533141893345792, 1.0],
    ];
    const LONG: &[[f64; 2]] = &[
        [0.0, 4.892550713177738e-06],
        [4.892550713177736e-06, 0.00012429823197070657],
        [0.00012429823197071174, 0.0015665242670642023],
        [0.0015616317163489625, 0.012626215745651623],
        [0.012501917514002932, 0.07117385320594201],
        [0.06962200656479886, 0.29065709738485157],
        [0.27840377762866697, 0.865280307718666],
        [0.7987325965788465, 1.844966285035602],
        [1.5903243507265619, 2.6857528015820114],
        [2.0109928071156427, 2.4024246734859807],
        [1.2533141373154997, 1.0],
    ];
    let [mut ratios, below] =
        polynomials::<T, S, 2, K>(simd, if size_of::<T>() == 4 { SHORT } else { LONG }, z);
    for k in 0..K {
        ratios[k] /= below[k];
    }
    ratios
}
