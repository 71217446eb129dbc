//! One lane's weights on the host: their sum in f64, and the search for ancestors.

use fearless_simd::prelude::*;

use crate::backend::cpu::math::exp_or_zero;
use crate::backend::cpu::simd::{Vector, head, load, splat, store, vectorized};
use crate::backend::cpu::{Buffer, Isa, Real, for_each_part};
use crate::graph::LOG_ZERO;

/// Particles summed apart: a fixed number, so that the threads do not affect the result.
pub(crate) const PART: usize = 1 << 14;
/// Points that look for their ancestors together.
pub(crate) const POINTS: usize = 16;

#[derive(Clone, Copy, Default)]
struct Part {
    peak: f64,
    squares: f64,
    /// The sum of the weights of the parts before.
    start: f64,
}

/// Why a step's weights cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unusable {
    AllZero,
    NotANumber,
}

#[derive(Default)]
pub(crate) struct Weights<T> {
    n: usize,
    logs: Buffer<T>,
    values: Buffer<T>,
    /// Running sums, from the start of each part.
    cumulative: Vec<f64>,
    parts: Vec<Part>,
    peak: f64,
    total: f64,
    pub(crate) ess: f64,
}

#[inline(always)]
fn peak_of<T: Real, S: Simd>(simd: S, logs: &[T], count: usize) -> f64 {
    let mut peak = splat::<T, S>(simd, f64::NEG_INFINITY);
    for at in (0..count).step_by(Vector::<T, S>::LEN) {
        peak = peak.max(head::<T, S>(simd, load(simd, logs, at), count - at, f64::NEG_INFINITY));
    }
    peak.reduce_max().get()
}

/// Writes exp(logs − peak), and returns the sum of its squares.
#[inline(always)]
fn exponentiate<T: Real, S: Simd>(simd: S, logs: &[T], count: usize, peak: f64, values: &mut [T]) -> f64 {
    let mut squares = splat::<T, S>(simd, 0.0);
    for at in (0..count).step_by(Vector::<T, S>::LEN) {
        let value = head::<T, S>(
            simd,
            exp_or_zero::<T, S>(simd, load(simd, logs, at) - T::of(peak)),
            count - at,
            0.0,
        );
        // Squares of tiny weights would be denormal, which is slow.
        let large = value.max(T::of(1e-15));
        squares = large.mul_add(large, squares);
        store::<T, S>(value, values, at);
    }
    squares.reduce_sum().get()
}

impl<T: Real> Weights<T> {
    /// Takes a step's log weights, and returns the log of their mean.
    pub(crate) fn absorb(&mut self, logs: &[T], parallel: bool) -> Result<f64, Unusable> {
        let (n, isa) = (logs.len(), Isa::for_count::<T>(logs.len()));
        self.n = n;
        self.logs.fit(n);
        self.values.fit(n);
        self.cumulative.resize(n, 0.0);
        self.parts.resize(n.div_ceil(PART), Part::default());
        for_each_part(
            parallel,
            logs.chunks(PART).zip(self.logs.chunks_mut(PART)).zip(&mut self.parts),
            |((from, to), part)| {
                to[..from.len()].copy_from_slice(from);
                part.peak = vectorized!(isa, simd => peak_of(simd, to, from.len()));
            },
        );
        let peak = self.parts.iter().fold(f64::NEG_INFINITY, |peak, part| peak.max(part.peak));
        if peak <= LOG_ZERO / 10.0 && !logs.iter().any(|log| log.get().is_nan()) {
            return Err(Unusable::AllZero);
        }
        let parts = self
            .logs
            .chunks(PART)
            .zip(self.values.chunks_mut(PART))
            .zip(self.cumulative.chunks_mut(PART))
            .zip(&mut self.parts);
        for_each_part(parallel, parts, |(((logs, values), cumulative), part)| {
            part.squares = vectorized!(isa, simd => exponentiate(simd, logs, cumulative.len(), peak, values));
            let mut sum = 0.0;
            for (running, value) in cumulative.iter_mut().zip(values) {
                sum += value.get();
                *running = sum;
            }
        });
        let (mut total, mut squares) = (0.0, 0.0);
        for (part, cumulative) in self.parts.iter_mut().zip(self.cumulative.chunks(PART)) {
            part.start = total;
            total += cumulative[cumulative.len() - 1];
            squares += part.squares;
        }
        if !total.is_finite() {
            return Err(Unusable::NotANumber);
        }
        (self.peak, self.total, self.ess) = (peak, total, (total * total / squares).clamp(1.0, n as f64));
        Ok(peak + (total / n as f64).ln())
    }

    /// Writes the normalised log weights.
    pub(crate) fn write_logs(&self, out: &mut [T]) {
        let (peak, log_total, floor) = (T::of(self.peak), T::of(self.total.ln()), T::of(LOG_ZERO));
        for (out, &log) in out.iter_mut().zip(&self.logs[..self.n]) {
            let normalised = (log - peak) - log_total;
            *out = if normalised > floor { normalised } else { floor };
        }
    }

    /// The weights, not normalised, and their sum.
    pub(crate) fn values(&self) -> (&[T], f64) {
        (&self.values[..self.n], self.total)
    }

    pub(crate) fn normalised(&self) -> impl Iterator<Item = f64> {
        let scale = 1.0 / self.total;
        self.values[..self.n].iter().map(move |value| value.get() * scale)
    }

    #[inline(always)]
    fn running(&self, particle: usize) -> f64 {
        self.parts[particle / PART].start + self.cumulative[particle]
    }

    /// A `fraction` of the total, kept short of it so that it falls on a particle with some weight.
    #[inline(always)]
    fn point(&self, fraction: f64) -> f64 {
        (fraction * self.total).min(self.total * (1.0 - f64::EPSILON))
    }

    /// Writes the particle on which each of some ascending fractions of the total weight falls.
    /// `fraction` is called once for each place in `out`, in order.
    #[inline(always)]
    pub(crate) fn locate<S: Simd>(&self, simd: S, out: &mut [u32], mut fraction: impl FnMut(usize) -> f64) {
        let len = S::f64s::LEN;
        let (mut points, mut passed) = ([0.0; POINTS], None);
        for (block, out) in out.chunks_mut(POINTS).enumerate() {
            let mut last = 0.0;
            for (place, point) in points.iter_mut().enumerate() {
                if place < out.len() {
                    last = self.point(fraction(block * POINTS + place));
                }
                *point = last;
            }
            let mut particle = passed.unwrap_or_else(|| self.search(points[0]));
            // Counting the sums that each point has passed takes no unpredictable branch.
            let mut counts = [splat::<f64, S>(simd, particle as u32 as f64); POINTS / 2];
            while self.running(particle) <= last {
                let running = self.running(particle);
                for (v, count) in counts.iter_mut().enumerate().take(POINTS / len) {
                    *count = load(simd, &points, v * len).simd_ge(running).select(*count + 1.0, *count);
                }
                particle += 1;
            }
            passed = Some(particle);
            for (v, &count) in counts.iter().enumerate().take(POINTS / len) {
                store::<f64, S>(count + f64::ROUNDER, &mut points, v * len);
            }
            out.iter_mut().zip(&points).for_each(|(out, count)| *out = count.to_bits() as u32);
        }
    }

    /// How many running sums are at most `point`.
    fn search(&self, point: f64) -> usize {
        let (mut low, mut high) = (0, self.n - 1);
        while high - low > POINTS {
            let middle = low + (high - low) / 2;
            (low, high) = if self.running(middle) <= point { (middle + 1, high) } else { (low, middle) };
        }
        low
    }
}
