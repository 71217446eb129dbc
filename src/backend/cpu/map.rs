//! Elementwise functions. The machine has already broadcast every operand to the full width.

use fearless_simd::prelude::*;

use super::buffer::Rows;
use super::simd::{Isa, MAX_LANES, Real, Vector, load, splat, vectorized};
use super::{math, normal};
use crate::graph::{Func, LOG_ZERO};

/// An operand: all its rows, or one block of a row that repeats.
#[derive(Clone, Copy)]
pub(super) struct Flat<'a, T> {
    pub(super) values: &'a [T],
    pub(super) repeats: bool,
}

pub(super) fn map<T: Real>(func: Func, args: [Flat<'_, T>; 3], rows: Rows, out: &mut [T]) {
    let block = Rows::block(rows.width) * rows.width;
    rows.divide(out, rows.width, |range, out| {
        let (start, len) = (range.start * rows.width, (range.len() * rows.width).next_multiple_of(MAX_LANES));
        for (index, out) in out[..len].chunks_mut(block).enumerate() {
            let [a, b, c] =
                args.map(|arg| &arg.values[if arg.repeats { 0 } else { start + index * block }..]);
            vectorized!(Isa::get(), simd => apply(simd, func, a, b, c, out));
        }
    });
}

/// The length of `out` is a multiple of `MAX_LANES`.
#[inline(always)]
pub(super) fn apply<T: Real, S: Simd>(simd: S, func: Func, a: &[T], b: &[T], c: &[T], out: &mut [T]) {
    let len = Vector::<T, S>::LEN;
    let (zero, one) = (splat::<T, S>(simd, 0.0), splat::<T, S>(simd, 1.0));
    let (out, rest) = out.as_chunks_mut::<MAX_LANES>();
    assert!(rest.is_empty());
    let (a, b, c) =
        (a.as_chunks::<MAX_LANES>().0, b.as_chunks::<MAX_LANES>().0, c.as_chunks::<MAX_LANES>().0);
    let (a, b, c) = (&a[..out.len()], &b[..out.len()], &c[..out.len()]);
    macro_rules! each {
        (|$a:pat_param, $b:pat_param, $c:pat_param| $value:expr) => {
            for index in 0..out.len() {
                for v in 0..MAX_LANES / len {
                    let at = v * len;
                    let ($a, $b, $c) =
                        (load(simd, &a[index], at), load(simd, &b[index], at), load(simd, &c[index], at));
                    let value: Vector<T, S> = $value;
                    value.store_slice(&mut out[index][at..at + len]);
                }
            }
        };
    }
    match func {
        Func::Neg => each!(|a, _, _| -a),
        Func::Exp => each!(|a, _, _| math::exp::<T, S>(simd, a)),
        Func::Log => each!(|a, _, _| math::log::<T, S>(simd, a)),
        Func::Log1p => each!(|a, _, _| math::log1p::<T, S>(simd, a)),
        Func::Expm1 => each!(|a, _, _| math::expm1::<T, S>(simd, a)),
        Func::NormalCdf => each!(|a, _, _| normal::cdf::<T, S>(simd, a)),
        Func::LogNormalCdf => each!(|a, _, _| normal::log_cdf::<T, S>(simd, a)),
        Func::InverseMills => each!(|a, _, _| normal::inverse_mills::<T, S>(simd, a)),
        Func::Round => each!(|a, _, _| a.round_ties_even()),
        Func::Sqrt => each!(|a, _, _| a.sqrt()),
        Func::Abs => each!(|a, _, _| a.abs()),
        Func::Sign => each!(|a, _, _| a.simd_eq(zero).select(zero, one.copysign(a))),
        Func::Floor => each!(|a, _, _| a.floor()),
        Func::Tanh => each!(|a, _, _| math::tanh::<T, S>(simd, a)),
        Func::Sigmoid => each!(|a, _, _| math::sigmoid::<T, S>(simd, a)),
        Func::Softplus => each!(|a, _, _| math::softplus::<T, S>(simd, a)),
        Func::LogBell => each!(|a, _, _| splat::<T, S>(simd, LOG_ZERO).max(a * a * T::of(-0.5))),
        Func::Add => each!(|a, b, _| a + b),
        Func::Sub => each!(|a, b, _| a - b),
        Func::Mul => each!(|a, b, _| a * b),
        Func::Div => each!(|a, b, _| a / b),
        Func::Min => each!(|a, b, _| a.is_nan().select(a, a.simd_le(b).select(a, b))),
        Func::Max => each!(|a, b, _| a.is_nan().select(a, a.simd_ge(b).select(a, b))),
        Func::Greater => each!(|a, b, _| a.simd_gt(b).select(one, zero)),
        Func::Equal => each!(|a, b, _| a.simd_eq(b).select(one, zero)),
        Func::LogRatio => each!(|a, b, _| math::log_ratio::<T, S>(simd, a, b)),
        Func::Deviance => each!(|a, b, c| math::deviance::<T, S>(simd, a, b, c)),
        Func::SizedDeviance => each!(|a, b, c| math::sized_deviance::<T, S>(simd, a, b, c)),
        Func::MulAdd => each!(|a, b, c| a.mul_add(b, c)),
        Func::SubMul => each!(|a, b, c| (a - b) * c),
        Func::Select => each!(|a, b, c| a.simd_gt(zero).select(b, c)),
        Func::Leak => each!(|a, b, c| a.simd_gt(zero).select(b, b * c)),
        Func::Sin => one_by_one(a, b, out, |a, _| libm::sin(a)),
        Func::Cos => one_by_one(a, b, out, |a, _| libm::cos(a)),
        Func::LogGamma => one_by_one(a, b, out, |a, _| libm::lgamma(a)),
        Func::Digamma => one_by_one(a, b, out, |a, _| math::digamma(a)),
        Func::Stirling => one_by_one(a, b, out, |a, order| math::stirling(a, order as u8)),
        Func::RoundHalf => {
            one_by_one(a, b, out, |a, _| half::f16::from_f64(a.clamp(-65504.0, 65504.0)).to_f64())
        }
        Func::Pow => one_by_one(a, b, out, libm::pow),
        Func::Atan2 => one_by_one(a, b, out, libm::atan2),
    }
}

#[inline(never)]
fn one_by_one<T: Real>(
    a: &[[T; MAX_LANES]],
    b: &[[T; MAX_LANES]],
    out: &mut [[T; MAX_LANES]],
    function: fn(f64, f64) -> f64,
) {
    for ((out, a), b) in out.as_flattened_mut().iter_mut().zip(a.as_flattened()).zip(b.as_flattened()) {
        *out = T::of(function(a.get(), b.get()));
    }
}
