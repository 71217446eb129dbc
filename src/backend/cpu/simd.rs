//! The instruction set, chosen at run time, and the two number types that kernels are written for.

use std::ops::{Add, AddAssign, Div, Mul, Neg, Sub};
use std::sync::LazyLock;

use fearless_simd::prelude::*;
use fearless_simd::{Level, SimdFloatElement};

use crate::random::Key;

/// The most numbers that a vector holds on any instruction set.
pub(crate) const MAX_LANES: usize = 16;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Isa {
    pub(crate) level: Level,
    pub(crate) max_bits: usize,
}

static ISA: LazyLock<Isa> = LazyLock::new(|| {
    let cap = std::env::var("VMPF_SIMD_BITS").ok().and_then(|bits| bits.parse().ok());
    Isa { level: Level::new(), max_bits: cap.unwrap_or(512) }
});

impl Isa {
    pub(crate) fn get() -> Self {
        *ISA
    }

    /// No wider than `count` values need: the wider instructions cost more.
    pub(crate) fn for_count<T>(count: usize) -> Self {
        let isa = Self::get();
        Self { max_bits: isa.max_bits.min((count * size_of::<T>() * 8).next_power_of_two().max(256)), ..isa }
    }

    /// The width of its vectors.
    pub(crate) fn bits(self) -> usize {
        vectorized!(self, simd => bits_of(simd))
    }

    pub(crate) fn name(self) -> &'static str {
        match self.bits() {
            512 => "AVX-512",
            256 => "AVX2",
            _ if cfg!(target_arch = "x86_64") => "SSE2",
            _ if cfg!(target_arch = "aarch64") => "NEON",
            _ => "portable",
        }
    }
}

fn bits_of<S: Simd>(_: S) -> usize {
    S::f32s::LEN * 32
}

/// Evaluates `$work` with `$simd` bound to the instruction set. All that it calls with vectors
/// must be `#[inline(always)]`, to be compiled for that set.
macro_rules! vectorized {
    ($isa:expr, $simd:ident => $work:expr) => {{
        let isa: $crate::backend::cpu::Isa = $isa;
        #[cfg(target_arch = "x86_64")]
        let result = if let (512.., Some($simd)) = (isa.max_bits, isa.level.as_avx512()) {
            fearless_simd::Simd::vectorize($simd, #[inline(always)] || $work)
        } else if let (256.., Some($simd)) = (isa.max_bits, isa.level.as_avx2()) {
            fearless_simd::Simd::vectorize($simd, #[inline(always)] || $work)
        } else {
            let $simd = isa.level.as_sse2().expect("SSE2 is part of x86-64");
            fearless_simd::Simd::vectorize($simd, #[inline(always)] || $work)
        };
        #[cfg(not(target_arch = "x86_64"))]
        let result = fearless_simd::dispatch!(isa.level, $simd => {
            // The dispatch has used it, even where the work is plain loops.
            let _ = $simd;
            $work
        });
        result
    }};
}
pub(crate) use vectorized;

/// Evaluates `$work` in a function of its own. Within a large one, the compiler keeps an inner loop's
/// pointers in memory, and stops inlining the small functions that remove its bounds checks.
macro_rules! apart {
    ($simd:ident, $work:expr) => {
        $crate::backend::cpu::simd::call_apart(
            $simd,
            #[inline(always)]
            || $work,
        )
    };
}
pub(crate) use apart;

#[inline(never)]
pub(crate) fn call_apart<S: Simd, R>(simd: S, work: impl FnOnce() -> R) -> R {
    simd.vectorize(work)
}

pub(crate) type Vector<T, S> = <T as Real>::Vector<S>;

/// f32 for speed; f64 for the host's levels, and as the oracle.
pub(crate) trait Real:
    SimdFloatElement
    + bytemuck::Pod
    + Send
    + Sync
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + Neg<Output = Self>
    + AddAssign
{
    type Vector<S: Simd>: SimdFloat<S, Element = Self>;
    const ZERO: Self;
    const TINY: f64;
    const HUGE: f64;
    /// 1.5·2^mantissa: adding it rounds to a whole number, left in the low bits.
    const ROUNDER: f64;
    /// The arguments of exp whose results are normal numbers, and in f32 have normal reciprocals too.
    const EXP_RANGE: (f64, f64);
    /// (2^f − 1)/f on [−½, ½], highest power first.
    const EXP2_SERIES: &'static [f64];
    /// How many terms of atanh's series |s| ≤ 0.172 needs.
    const LOG_TERMS: usize;

    fn of(value: f64) -> Self;
    fn get(self) -> f64;
    /// `value`·2ⁿ, where `rounded` is n + `ROUNDER`.
    fn shift<S: Simd>(value: Self::Vector<S>, rounded: Self::Vector<S>) -> Self::Vector<S>;
    /// A positive normal number as m·2ᵉ, with m in [√½, √2).
    fn split<S: Simd>(simd: S, value: Self::Vector<S>) -> (Self::Vector<S>, Self::Vector<S>);
    /// Standard normals, from pair `first_pair` of a stream on. Fills all of `out`.
    fn normals(key: Key, stream: u32, first_pair: usize, out: &mut [Self]);
}

macro_rules! real_bits {
    ($float:ty, $vector:ident, $mantissa:literal) => {
        type Vector<S: Simd> = S::$vector;
        const ZERO: Self = 0.0;
        const TINY: f64 = <$float>::MIN_POSITIVE as f64;
        const HUGE: f64 = <$float>::MAX as f64;
        const ROUNDER: f64 = (3u64 << ($mantissa - 1)) as f64;

        #[inline(always)]
        fn of(value: f64) -> Self {
            value as $float
        }

        #[inline(always)]
        fn get(self) -> f64 {
            self.into()
        }

        #[inline(always)]
        fn shift<S: Simd>(value: S::$vector, rounded: S::$vector) -> S::$vector {
            S::$vector::from_bits(value.to_bits() + (rounded.to_bits() << $mantissa as u32))
        }

        #[inline(always)]
        fn split<S: Simd>(simd: S, value: S::$vector) -> (S::$vector, S::$vector) {
            let (low, one) = (Self::of(std::f64::consts::FRAC_1_SQRT_2).to_bits(), Self::of(1.0).to_bits());
            let moved = value.to_bits() + (one - low);
            let mantissa = S::$vector::from_bits((moved & ((1 << $mantissa) - 1)) + low);
            let rounder = Self::of(Self::ROUNDER);
            let exponent = S::$vector::from_bits((moved >> $mantissa as u32) + rounder.to_bits());
            (mantissa, exponent - S::$vector::splat(simd, rounder + (one >> $mantissa) as $float))
        }
    };
}

impl Real for f32 {
    real_bits!(f32, f32s, 23);
    const EXP_RANGE: (f64, f64) = (-86.5, 87.0);
    const EXP2_SERIES: &'static [f64] = &[
        0.001_338_130_253_732,
        0.009_666_368_515_385,
        0.055_503_810_137_965,
        0.240_223_490_380_204,
        std::f64::consts::LN_2,
    ];
    const LOG_TERMS: usize = 5;

    fn normals(key: Key, stream: u32, first_pair: usize, out: &mut [Self]) {
        super::noise::normals_f32(key, stream, first_pair, out);
    }
}

impl Real for f64 {
    real_bits!(f64, f64s, 52);
    const EXP_RANGE: (f64, f64) = (-707.0, 709.0);
    const EXP2_SERIES: &'static [f64] = &[
        2.5729324177362305e-11,
        4.4558179083360645e-10,
        7.0548973041554995e-09,
        1.0178057087733941e-07,
        1.3215486808705563e-06,
        1.5252733841556773e-05,
        0.00015403530393370734,
        0.001333355814640647,
        0.00961812910762848,
        0.055504108664821625,
        0.24022650695910072,
        std::f64::consts::LN_2,
    ];
    const LOG_TERMS: usize = 11;

    fn normals(key: Key, stream: u32, first_pair: usize, out: &mut [Self]) {
        super::noise::normals_f64(key, stream, first_pair, out);
    }
}

#[inline(always)]
pub(crate) fn splat<T: Real, S: Simd>(simd: S, value: f64) -> Vector<T, S> {
    Vector::<T, S>::splat(simd, T::of(value))
}

/// May read past the end of a row: buffers end in a vector of slack.
#[inline(always)]
pub(crate) fn load<T: Real, S: Simd>(simd: S, values: &[T], at: usize) -> Vector<T, S> {
    Vector::<T, S>::from_slice(simd, &values[at..at + Vector::<T, S>::LEN])
}

/// Writes as much of `vector` as fits. Kernels write rows in order, so that what spills past one
/// row's end is overwritten by the next.
#[inline(always)]
pub(crate) fn store<T: Real, S: Simd>(vector: Vector<T, S>, values: &mut [T], at: usize) {
    match values.get_mut(at..at + Vector::<T, S>::LEN) {
        Some(whole) => vector.store_slice(whole),
        None => store_part::<T, S>(vector, values, at),
    }
}

#[cold]
#[inline(never)]
fn store_part<T: Real, S: Simd>(vector: Vector<T, S>, values: &mut [T], at: usize) {
    values.iter_mut().skip(at).zip(vector.as_slice()).for_each(|(slot, value)| *slot = *value);
}

/// `vector` in its first `count` places, and `fill` in the rest.
#[inline(always)]
pub(crate) fn head<T: Real, S: Simd>(simd: S, vector: Vector<T, S>, count: usize, fill: f64) -> Vector<T, S> {
    let places = Vector::<T, S>::from_fn(simd, |place| T::of(place as f64));
    places.simd_lt(T::of(count as u32 as f64)).select(vector, splat::<T, S>(simd, fill))
}

/// The sums of four vectors.
#[inline(always)]
pub(crate) fn four_sums<T: Real, S: Simd>(vectors: [Vector<T, S>; 4]) -> [T; 4] {
    let [a, b, c, d] = vectors;
    if Vector::<T, S>::LEN < 4 {
        return [a.reduce_sum(), b.reduce_sum(), c.reduce_sum(), d.reduce_sum()];
    }
    let ((ab_even, ab_odd), (cd_even, cd_odd)) = (a.deinterleave(b), c.deinterleave(d));
    let (even, odd) = (ab_even + ab_odd).deinterleave(cd_even + cd_odd);
    let (mut sums, mut left) = (even + odd, Vector::<T, S>::LEN);
    while left > 4 {
        let (even, odd) = sums.deinterleave(sums);
        (sums, left) = (even + odd, left / 2);
    }
    [sums[0], sums[1], sums[2], sums[3]]
}

/// Copies `from` into the start of `to`.
pub(crate) fn convert<A: Real, B: Real>(from: &[A], to: &mut [B]) {
    let to = &mut to[..from.len()];
    if from.len() < 4 * MAX_LANES {
        return convert_each(from, to);
    }
    vectorized!(Isa::get(), simd => convert_each(from, to));
}

#[inline(always)]
fn convert_each<A: Real, B: Real>(from: &[A], to: &mut [B]) {
    to.iter_mut().zip(from).for_each(|(slot, value)| *slot = B::of(value.get()));
}

/// Whether no value is NaN, or larger in size than `limit`.
pub(crate) fn all_within(values: &[f64], limit: f64) -> bool {
    vectorized!(Isa::get(), simd => values.iter().fold(true, |all, value| all & (value.abs() <= limit)))
}
