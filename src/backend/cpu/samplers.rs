//! The samplers, a vector of elements at a time. `shaders/shared/samplers.wgsl` has the same, with the reasons
//! for them; its loops over attempts are in `draw`. Both number types start from the same uniforms.

use std::f64::consts::{LN_2, PI, TAU};

use fearless_simd::prelude::*;

use super::math::{deviance, exp, expm1, log_normal_number, log1p, polynomial};
use super::noise::{SINE, threefry_of};
use super::simd::{Real, Vector, splat};
use crate::random::Key;

const LARGE_MEAN: f64 = 10.0;
const MOST_TERMS: u32 = 64;
const UNIT: f32 = 1.0 / (1u64 << 31) as f32;

pub(super) type Mask<T, S> = <Vector<T, S> as SimdBase<S>>::Mask;

/// Draws, and where they stand.
pub(super) type Tried<T, S> = (Vector<T, S>, Mask<T, S>);

/// The random numbers of some elements of a draw.
#[derive(Clone, Copy)]
pub(super) struct Source<S: Simd> {
    pub(super) simd: S,
    pub(super) key: Key,
    pub(super) elements: S::u32s,
}

impl<S: Simd> Source<S> {
    #[inline(always)]
    fn bits(self, attempt: u32) -> [S::u32s; 2] {
        threefry_of(self.simd, self.key, attempt, [self.elements])[0]
    }

    /// As many of `values` as a vector of `T` holds.
    #[inline(always)]
    fn widened<T: Real>(self, values: S::f32s) -> Vector<T, S> {
        if size_of::<T>() == size_of::<f32>() {
            return Vector::<T, S>::from_slice(self.simd, bytemuck::cast_slice(values.as_slice()));
        }
        Vector::<T, S>::from_fn(self.simd, |place| T::of(f64::from(values.as_slice()[place])))
    }

    #[inline(always)]
    fn fraction<T: Real>(self, bits: S::u32s) -> Vector<T, S> {
        let odd: S::f32s = ((bits >> 1u32) | 1u32).cast_signed().to_float();
        self.widened::<T>(odd * UNIT)
    }

    #[inline(always)]
    fn centred<T: Real>(self, bits: S::u32s) -> Vector<T, S> {
        let odd: S::f32s = (((bits >> 7u32) | 1u32).cast_signed() - (1i32 << 24)).to_float();
        self.widened::<T>(odd * (64.0 * UNIT))
    }
}

#[inline(always)]
pub(super) fn fine_uniform<T: Real, S: Simd>(source: Source<S>) -> Vector<T, S> {
    let [high, low] = source.bits(0);
    let whole: S::f32s = (high >> 1u32).cast_signed().to_float();
    source.widened::<T>(((whole + source.fraction::<f32>(low)) * UNIT).min(1.0f32.next_down()))
}

#[inline(always)]
pub(super) fn try_log_gamma<T: Real, S: Simd>(
    source: Source<S>,
    attempt: u32,
    shape: Vector<T, S>,
) -> Tried<T, S> {
    let simd = source.simd;
    let (zero, one) = (splat::<T, S>(simd, 0.0), splat::<T, S>(simd, 1.0));
    let shape = shape.max(T::of(1e-30));
    let is_small = shape.simd_lt(one);
    let lift = is_small.select(splat::<T, S>(simd, 2.0 / 3.0), splat::<T, S>(simd, -1.0 / 3.0));
    let (d, first, second) = (shape + lift, source.bits(2 * attempt), source.bits(2 * attempt + 1));
    let radius = (log_normal_number::<T, S>(simd, source.fraction::<T>(first[0])) * T::of(-2.0)).sqrt();
    let angle = source.centred::<T>(first[1]) * T::of(PI);
    let z = radius * polynomial::<T, S>(simd, &SINE, angle * angle) * angle;
    let w = z / (d.sqrt() * T::of(3.0));
    let root = w + one;
    let loss = deviance::<T, S>(simd, one, root * root * root, w * w.mul_add(w + T::of(3.0), T::of(3.0)));
    let height = log_normal_number::<T, S>(simd, source.fraction::<T>(second[0]));
    let boost =
        is_small.select(log_normal_number::<T, S>(simd, source.fraction::<T>(second[1])) / shape, zero);
    let draw = log1p::<T, S>(simd, w) * T::of(3.0) + log1p::<T, S>(simd, lift / shape) + boost;
    (draw, root.simd_gt(zero) & height.simd_lt(z * z * T::of(0.5) - d * loss))
}

/// The counts whose `mean` is small. For the others it gives the mean, rounded down.
#[inline(always)]
fn small_count<T: Real, S: Simd>(
    source: Source<S>,
    mean: Vector<T, S>,
    log_none: Vector<T, S>,
    [top, fall, odds]: [Vector<T, S>; 3],
) -> Tried<T, S> {
    let (simd, is_small) = (source.simd, !mean.simd_ge(T::of(LARGE_MEAN)));
    let (zero, one) = (splat::<T, S>(simd, 0.0), splat::<T, S>(simd, 1.0));
    let (mut count, mut is_over) = (is_small.select(zero, mean.floor()), is_small);
    if is_small.all_false() {
        return (count, is_small);
    }
    let (u, log_none) = (fine_uniform::<T, S>(source), is_small.select(log_none, zero));
    let (mut tail, mut term) = (-expm1::<T, S>(simd, log_none), exp::<T, S>(simd, log_none) * top * odds);
    for k in 1..=MOST_TERMS {
        let ratio = (top - fall * T::of(f64::from(k))) * odds / T::of(f64::from(k + 1));
        is_over &= u.simd_lt(tail) & (u * (one - ratio)).simd_lt(term);
        if is_over.all_false() {
            break;
        }
        count = is_over.select(count + one, count);
        tail -= term;
        // A place that is done must not sink to denormal numbers, which are slow.
        term = is_over.select(term, zero) * ratio;
    }
    (count, is_small)
}

#[inline(always)]
fn surprise<T: Real, S: Simd>(
    simd: S,
    count: Vector<T, S>,
    mean: Vector<T, S>,
    excess: Vector<T, S>,
) -> Vector<T, S> {
    let large = count.max(T::of(3.0));
    let r = splat::<T, S>(simd, 1.0) / large;
    let series = polynomial::<T, S>(simd, &[1.0 / 1260.0, -1.0 / 360.0, 1.0 / 12.0], r * r) * r;
    let series = log_normal_number::<T, S>(simd, large * T::of(TAU)).mul_add(T::of(0.5), series);
    let remainder = count.simd_lt(T::of(3.0)).select(count.min(T::of(2.0 - LN_2)), series);
    remainder + deviance::<T, S>(simd, count, mean, excess)
}

struct Hat<V> {
    a: V,
    b: V,
    shift: f64,
    height: V,
}

#[inline(always)]
fn candidate<T: Real, S: Simd>(
    source: Source<S>,
    attempt: u32,
    hat: &Hat<Vector<T, S>>,
    mean: Vector<T, S>,
) -> [Vector<T, S>; 2] {
    let (simd, bits, whole) = (source.simd, source.bits(attempt), mean.floor());
    let u = source.centred::<T>(bits[0]);
    let inverse = splat::<T, S>(simd, 1.0) / (splat::<T, S>(simd, 0.5) - u.abs());
    let offset = (hat.a + hat.a).mul_add(inverse, hat.b).mul_add(u, mean - whole + T::of(hat.shift)).floor();
    let height = source.fraction::<T>(bits[1]) * hat.height / (hat.a * inverse).mul_add(inverse, hat.b);
    [whole + offset, log_normal_number::<T, S>(simd, height)]
}

#[inline(always)]
pub(super) fn small_poisson<T: Real, S: Simd>(source: Source<S>, mean: Vector<T, S>) -> Tried<T, S> {
    let (zero, one) = (splat::<T, S>(source.simd, 0.0), splat::<T, S>(source.simd, 1.0));
    small_count::<T, S>(source, mean, -mean, [mean, zero, one])
}

#[inline(always)]
pub(super) fn try_poisson<T: Real, S: Simd>(
    source: Source<S>,
    attempt: u32,
    mean: Vector<T, S>,
) -> Tried<T, S> {
    let b = mean.sqrt().mul_add(T::of(2.53), T::of(0.931));
    let height = splat::<T, S>(source.simd, 1.1328) / (b - T::of(3.4)) + T::of(1.1239);
    let hat = Hat { a: b.mul_add(T::of(0.02483), T::of(-0.059)), b, shift: 0.43, height };
    let [count, height] = candidate::<T, S>(source, attempt, &hat, mean);
    (
        count,
        count.simd_ge(T::ZERO) & height.simd_le(-surprise::<T, S>(source.simd, count, mean, mean - count)),
    )
}

#[inline(always)]
fn binomial_surprise<T: Real, S: Simd>(
    simd: S,
    count: Vector<T, S>,
    trials: Vector<T, S>,
    mean: Vector<T, S>,
) -> Vector<T, S> {
    surprise::<T, S>(simd, count, mean, mean - count)
        + surprise::<T, S>(simd, trials - count, trials - mean, count - mean)
}

#[inline(always)]
pub(super) fn small_binomial<T: Real, S: Simd>(
    source: Source<S>,
    trials: Vector<T, S>,
    any_chance: Vector<T, S>,
) -> Tried<T, S> {
    let one = splat::<T, S>(source.simd, 1.0);
    let chance = any_chance.min(one - any_chance);
    let log_none = trials * log1p::<T, S>(source.simd, -chance);
    let (count, is_done) =
        small_count::<T, S>(source, trials * chance, log_none, [trials, one, chance / (one - chance)]);
    (any_chance.simd_gt(T::of(0.5)).select(trials - count, count), is_done)
}

#[inline(always)]
pub(super) fn try_binomial<T: Real, S: Simd>(
    source: Source<S>,
    attempt: u32,
    trials: Vector<T, S>,
    any_chance: Vector<T, S>,
) -> Tried<T, S> {
    let (simd, one) = (source.simd, splat::<T, S>(source.simd, 1.0));
    let chance = any_chance.min(one - any_chance);
    let mean = trials * chance;
    let (whole, sd) = (mean.floor(), (mean * (one - chance)).sqrt());
    let b = sd.mul_add(T::of(2.53), T::of(1.15));
    let a = b.mul_add(T::of(0.0248), chance.mul_add(T::of(0.01), T::of(-0.0873)));
    let hat = Hat { a, b, shift: 0.5, height: (splat::<T, S>(simd, 5.1) / b + T::of(2.83)) * sd };
    let at_mode = binomial_surprise::<T, S>(simd, whole + (mean - whole + chance).floor(), trials, mean);
    let [count, height] = candidate::<T, S>(source, attempt, &hat, mean);
    let is_under = height.simd_le(at_mode - binomial_surprise::<T, S>(simd, count, trials, mean));
    let passes = count.simd_ge(T::ZERO) & count.simd_le(trials) & is_under;
    (any_chance.simd_gt(T::of(0.5)).select(trials - count, count), passes)
}
