//! Normal and exponential draws. Element e of a lane comes from pair e/2 of its stream, by Box–Muller.

use std::f64::consts::TAU;

use fearless_simd::prelude::*;

use super::math::{log_normal_number, polynomial};
use super::simd::{Isa, store, vectorized};
use crate::random::{Key, PARITY, ROTATIONS, threefry};

const RADIUS_UNIT: f32 = 1.0 / (1u64 << 31) as f32;
const ANGLE_UNIT: f32 = 1.0 / (1u32 << 24) as f32;

/// Taylor coefficients in a², highest first, for |a| ≤ π/2.
const SINE: [f64; 6] = [-1.0 / 39916800.0, 1.0 / 362880.0, -1.0 / 5040.0, 1.0 / 120.0, -1.0 / 6.0, 1.0];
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
    let keys = [key[0], key[1], key[0] ^ key[1] ^ PARITY];
    let counters = S::u32s::from_fn(simd, |place| place as u32) + (first as u32).wrapping_add(keys[0]);
    let second = S::u32s::splat(simd, stream.wrapping_add(keys[1]));
    let mut words = [[counters, second], [counters + S::u32s::LEN as u32, second]];
    macro_rules! rounds {
        ($($round:literal)+) => {$(
            for [a, b] in &mut words {
                for rotation in ROTATIONS[($round - 1) % 2] {
                    *a += *b;
                    *b = ((*b << rotation) | (*b >> (32 - rotation))) ^ *a;
                }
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

#[inline(always)]
fn normals_with<S: Simd>(simd: S, key: Key, stream: u32, first_pair: usize, out: &mut [f32]) {
    let len = S::f32s::LEN;
    for start in (0..out.len()).step_by(4 * len) {
        for (half, &[a, b]) in threefry_vectors(simd, key, stream, first_pair + start / 2).iter().enumerate()
        {
            let radius = (exponential(simd, a) * 2.0).sqrt();
            let radius = S::f32s::from_bits(radius.to_bits() ^ (b << 31u32));
            let turn: S::f32s = (b >> 8u32).cast_signed().to_float();
            let angle = turn.mul_add(ANGLE_UNIT, -0.5) * std::f32::consts::PI;
            let cosine = polynomial::<f32, S>(simd, &COSINE, angle * angle);
            let sine = polynomial::<f32, S>(simd, &SINE, angle * angle) * angle;
            let (low, high) = (radius * cosine).interleave(radius * sine);
            store::<f32, S>(low, out, start + 2 * half * len);
            store::<f32, S>(high, out, start + (2 * half + 1) * len);
        }
    }
}

pub(super) fn normals_f32(key: Key, stream: u32, first_pair: usize, out: &mut [f32]) {
    vectorized!(Isa::for_count::<f32>(out.len() / 4), simd => normals_with(simd, key, stream, first_pair, out));
}

#[inline(always)]
fn exponentials_with<S: Simd>(simd: S, key: Key, stream: u32, first_pair: usize, out: &mut [f32]) {
    let len = S::f32s::LEN;
    for start in (0..out.len()).step_by(4 * len) {
        for (half, &[a, b]) in threefry_vectors(simd, key, stream, first_pair + start / 2).iter().enumerate()
        {
            let (low, high) = a.interleave(b);
            for (part, &bits) in [low, high].iter().enumerate() {
                let at = start + (2 * half + part) * len;
                if at < out.len() {
                    store::<f32, S>(exponential(simd, bits), out, at);
                }
            }
        }
    }
}

/// Standard exponentials, two from each pair of a stream.
pub(crate) fn exponentials(key: Key, stream: u32, first_pair: usize, out: &mut [f32]) {
    vectorized!(Isa::for_count::<f32>(out.len() / 4), simd => exponentials_with(simd, key, stream, first_pair, out));
}
