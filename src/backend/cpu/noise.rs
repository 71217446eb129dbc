//! Normal and exponential draws. Element e of a lane comes from pair e/2 of its stream, by Box–Muller.

use std::f64::consts::TAU;

use fearless_simd::prelude::*;

use super::math::{log_normal_number, polynomial};
use super::simd::{Isa, MAX_LANES, store, vectorized};
use crate::random::{Key, PARITY, ROTATIONS, threefry};

const RADIUS_UNIT: f32 = 1.0 / (1u64 << 31) as f32;
const ANGLE_UNIT: f32 = 1.0 / (1u32 << 24) as f32;

/// Taylor coefficients in a², highest first, for |a| ≤ π/2.
pub(super) const SINE: [f64; 6] =
    [-1.0 / 39916800.0, 1.0 / 362880.0, -1.0 / 5040.0, 1.0 / 120.0, -1.0 / 6.0, 1.0];
const COSINE: [f64; 7] =
    [1.0 / 479001600.0, -1.0 / 3628800.0, 1.0 / 40320.0, -1.0 / 720.0, 1.0 / 24.0, -0.5, 1.0];

/// The oracle. Its uniforms are rounded to f32, so that every back end starts from the same ones.
pub(super) fn normals_f64(key: Key, stream: u32, first_pair: usize, out: &mut [f64]) {
    for (pair, out) in out.chunks_mut(2).enumerate() {
        let [a, b] = threefry(key, [(first_pair + pair) as u32, stream]);
        let radius = (-2.0 * libm::log(f64::from((a >> 1 | 1) as f32 * RADIUS_UNIT))).sqrt();
        // Half a turn, and the lowest bit for the other half.
        let (sine, cosine) = libm::sincos((f64::from((b >> 8) as f32 * ANGLE_UNIT) - 0.5) * (TAU / 2.0));
        let radius = if b & 1 == 1 { -radius } else { radius };
        out.iter_mut().zip([cosine, sine]).for_each(|(out, value)| *out = radius * value);
    }
}

/// Two vectors of counters at once, since the rounds of one are a single chain.
#[inline(always)]
fn threefry_vectors<S: Simd>(simd: S, key: Key, stream: u32, first: usize) -> [[S::u32s; 2]; 2] {
    let counters = S::u32s::from_fn(simd, |place| place as u32) + first as u32;
    threefry_of(simd, key, stream, [counters, counters + S::u32s::LEN as u32])
}

#[inline(always)]
pub(super) fn threefry_of<S: Simd, const N: usize>(
    simd: S,
    key: Key,
    stream: u32,
    counters: [S::u32s; N],
) -> [[S::u32s; 2]; N] {
    let keys = [key[0], key[1], key[0] ^ key[1] ^ PARITY];
    let mut words = [[S::u32s::splat(simd, stream.wrapping_add(keys[1])); 2]; N];
    for index in 0..N {
        words[index][0] = counters[index] + keys[0];
    }
    macro_rules! rounds {
        ($($round:literal)+) => {$(
            for rotation in ROTATIONS[($round - 1) % 2] {
                for [a, b] in &mut words {
                    *a += *b;
                    *b = ((*b << rotation) | (*b >> (32 - rotation))) ^ *a;
                }
            }
            for [a, b] in &mut words {
                *a += keys[$round % 3];
                *b += keys[($round + 1) % 3].wrapping_add($round);
            }
        )+};
    }
    rounds!(1 2 3 4 5);
    words
}

#[inline(always)]
fn exponential<S: Simd>(simd: S, bits: S::u32s) -> S::f32s {
    let uniform: S::f32s = ((bits >> 1u32) | 1u32).cast_signed().to_float();
    -log_normal_number::<f32, S>(simd, uniform * RADIUS_UNIT)
}

/// Fills `out` with `draws` of the stream's pairs of words, two vectors at a time. The words of a stretch come first:
/// one loop for both would be a chain too long for the processor to overlap with the next.
#[inline(always)]
fn fill<S: Simd>(
    simd: S,
    (key, stream, first_pair): (Key, u32, usize),
    out: &mut [f32],
    draws: impl Fn(S::u32s, S::u32s) -> (S::f32s, S::f32s),
) {
    const STRETCH: usize = 16 * MAX_LANES;
    let (len, mut words) = (S::f32s::LEN, [0; STRETCH]);
    for (stretch, out) in out.chunks_mut(STRETCH).enumerate() {
        for (words, start) in words.chunks_exact_mut(4 * len).zip((0..out.len()).step_by(4 * len)) {
            let vectors = threefry_vectors(simd, key, stream, first_pair + (stretch * STRETCH + start) / 2);
            for (vector, words) in vectors.as_flattened().iter().zip(words.chunks_exact_mut(len)) {
                vector.store_slice(words);
            }
        }
        for (words, at) in words.chunks_exact(2 * len).zip((0..out.len()).step_by(2 * len)) {
            let (even, odd) =
                draws(S::u32s::from_slice(simd, &words[..len]), S::u32s::from_slice(simd, &words[len..]));
            let (low, high) = even.interleave(odd);
            store::<f32, S>(low, out, at);
            if at + len < out.len() {
                store::<f32, S>(high, out, at + len);
            }
        }
    }
}

#[inline(always)]
fn normals_with<S: Simd>(simd: S, key: Key, stream: u32, first_pair: usize, out: &mut [f32]) {
    fill(
        simd,
        (key, stream, first_pair),
        out,
        #[inline(always)]
        |a, b| {
            let radius = (exponential(simd, a) * 2.0).sqrt();
            let radius = S::f32s::from_bits(radius.to_bits() ^ (b << 31u32));
            let turn: S::f32s = (b >> 8u32).cast_signed().to_float();
            let angle = turn.mul_add(ANGLE_UNIT, -0.5) * std::f32::consts::PI;
            let cosine = polynomial::<f32, S>(simd, &COSINE, angle * angle);
            let sine = polynomial::<f32, S>(simd, &SINE, angle * angle) * angle;
            (radius * cosine, radius * sine)
        },
    );
}

pub(super) fn normals_f32(key: Key, stream: u32, first_pair: usize, out: &mut [f32]) {
    vectorized!(Isa::for_count::<f32>(out.len() / 4), simd => normals_with(simd, key, stream, first_pair, out));
}

#[inline(always)]
fn exponentials_with<S: Simd>(simd: S, key: Key, stream: u32, first_pair: usize, out: &mut [f32]) {
    fill(
        simd,
        (key, stream, first_pair),
        out,
        #[inline(always)]
        |a, b| (exponential(simd, a), exponential(simd, b)),
    );
}

/// Standard exponentials, two from each pair of a stream.
pub(crate) fn exponentials(key: Key, stream: u32, first_pair: usize, out: &mut [f32]) {
    vectorized!(Isa::for_count::<f32>(out.len() / 4), simd => exponentials_with(simd, key, stream, first_pair, out));
}
