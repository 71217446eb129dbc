//! The pair kernel's exponential, 2^x for x below the overflow. In f32 it is good to 3e-6, about the rounding of a
//! typical score, and exact at whole numbers.

use fearless_simd::prelude::*;
#[cfg(target_arch = "x86_64")]
use fearless_simd::{Avx512, f32x16};

use super::simd::{Real, Vector, splat};

/// Terms stop falling at 2 to this power, so that products with them stay normal numbers.
pub(super) const SMALLEST_TERM: f64 = -100.0;
/// The minimax fit of (2^f − 1)/f on [−½, ½].
const SHORT_SERIES: [f64; 4] = [0.009_582_853_64, 0.055_906_425_9, 0.240_240_986, 0.693_124_193];
/// The same on [0, 1], for AVX-512, which has one instruction for the fraction above the floor, and one to scale
/// by that floor.
const FLOOR_SERIES: [f64; 4] = [0.013_426_682_8, 0.052_242_477, 0.241_280_203, 0.693_044_845];

/// An exponential that is halfway done, so that a loop can overlap its halves with those of others.
#[derive(Clone, Copy)]
pub(crate) struct Term<T: Real, S: Simd> {
    fraction: Vector<T, S>,
    /// 2 to the rest of x; with AVX-512, x itself.
    power: Vector<T, S>,
}

impl<T: Real, S: Simd> Term<T, S> {
    #[inline(always)]
    pub(crate) fn of(simd: S, x: Vector<T, S>) -> Self {
        Self::of_normal(simd, x.max(T::of(SMALLEST_TERM)))
    }

    /// For an x whose term is known to be a normal number.
    #[inline(always)]
    pub(crate) fn of_normal(simd: S, x: Vector<T, S>) -> Self {
        #[cfg(target_arch = "x86_64")]
        if let (16, Some(avx512)) = (Vector::<T, S>::LEN, simd.level().as_avx512()) {
            return Self {
                fraction: Self::of_f32(simd, above_floor(avx512, Self::as_f32(avx512, x))),
                power: x,
            };
        }
        let rounder = T::of(T::ROUNDER + if size_of::<T>() == 4 { 127.0 } else { 1023.0 });
        let rounded = x + rounder;
        Self { fraction: x - (rounded - rounder), power: T::shift::<S>(splat::<T, S>(simd, 0.0), rounded) }
    }

    /// Only AVX-512 has vectors of 16.
    const SERIES: &[f64] = match (size_of::<T>(), Vector::<T, S>::LEN) {
        (4, 16) => &FLOOR_SERIES,
        (4, _) => &SHORT_SERIES,
        _ => T::EXP2_SERIES,
    };

    /// In this unit the series begins with an addition, which needs no copy of a register.
    pub(crate) const UNIT: f64 = Self::SERIES[0];

    /// Two factors of the term over `unit`, whose product is exact.
    #[inline(always)]
    fn factors(self, simd: S, unit: f64) -> (Vector<T, S>, Vector<T, S>) {
        let mut factor = splat::<T, S>(simd, Self::SERIES[0] / unit);
        for &coefficient in &Self::SERIES[1..] {
            factor = factor.mul_add(self.fraction, T::of(coefficient / unit));
        }
        factor = factor.mul_add(self.fraction, T::of(1.0 / unit));
        #[cfg(target_arch = "x86_64")]
        if let (16, Some(avx512)) = (Vector::<T, S>::LEN, simd.level().as_avx512()) {
            let value =
                scale_by_floor(avx512, Self::as_f32(avx512, factor), Self::as_f32(avx512, self.power));
            return (Self::of_f32(simd, value), splat::<T, S>(simd, 1.0));
        }
        (factor, self.power)
    }

    /// A term at the floor gives exactly 0: an adjoint multiplies it by a distance, which has no bound.
    #[inline(always)]
    pub(crate) fn times(self, simd: S, other: Vector<T, S>) -> Vector<T, S> {
        const FLOOR: f64 = 1.0 / (1_u128 << -SMALLEST_TERM as u32) as f64;
        let (factor, power) = self.factors(simd, 1.0);
        factor.mul_add(power, T::of(-FLOOR)) * other
    }

    /// Adds the term to a sum that is counted in some `unit`.
    #[inline(always)]
    pub(crate) fn add_to(self, simd: S, sum: Vector<T, S>, unit: f64) -> Vector<T, S> {
        let (factor, power) = self.factors(simd, unit);
        factor.mul_add(power, sum)
    }

    /// The same vector under its own type, where it is one of 16 f32.
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    fn as_f32(avx512: Avx512, x: Vector<T, S>) -> f32x16<Avx512> {
        f32x16::from_slice(avx512, bytemuck::cast_slice(x.as_slice()))
    }

    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    fn of_f32(simd: S, x: f32x16<Avx512>) -> Vector<T, S> {
        Vector::<T, S>::from_slice(simd, bytemuck::cast_slice(x.as_slice()))
    }
}

#[cfg(target_arch = "x86_64")]
fearless_simd::kernel!(
    #[inline(always)]
    fn above_floor(avx512: Avx512, x: f32x16<Avx512>) -> f32x16<Avx512> {
        use std::arch::x86_64::{_MM_FROUND_NO_EXC, _MM_FROUND_TO_NEG_INF, _mm512_reduce_ps};
        _mm512_reduce_ps::<{ _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC }>(x.into()).simd_into(avx512)
    }
);

#[cfg(target_arch = "x86_64")]
fearless_simd::kernel!(
    #[inline(always)]
    fn scale_by_floor(avx512: Avx512, value: f32x16<Avx512>, x: f32x16<Avx512>) -> f32x16<Avx512> {
        std::arch::x86_64::_mm512_scalef_ps(value.into(), x.into()).simd_into(avx512)
    }
);
