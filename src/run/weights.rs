//! One lane's weights on the host: their sum in f64, and each block's share of it.

use fearless_simd::f64x8;
use fearless_simd::prelude::*;

use super::ancestors::{GROUP, widened};
use crate::backend::cpu::math::exp_or_zero;
use crate::backend::cpu::simd::{Vector, load, splat, store, vectorized};
use crate::backend::cpu::{Buffer, Isa, Real, for_each_part};
use crate::graph::LOG_ZERO;

/// Particles whose weights are summed apart. Only the blocks' sums are kept: resampling makes the running sums
/// of a block when it comes to it, in the first-level cache.
pub(super) const BLOCK: usize = 1 << 10;
/// Particles that a thread takes at a time: a fixed number, so that the threads do not affect the result.
pub(crate) const PART: usize = 16 * BLOCK;

/// A block's share of the total weight.
#[derive(Clone, Copy, Default)]
pub(super) struct Share {
    /// The sum of the weights of the blocks before.
    pub(super) start: f64,
    pub(super) sum: f64,
    peak: f64,
    squares: f64,
}

impl Share {
    #[inline(always)]
    pub(super) fn end(&self) -> f64 {
        self.start + self.sum
    }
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
    /// Saves a copy where `write_logs` is never called.
    pub(crate) forgets_logs: bool,
    logs: Vec<T>,
    values: Buffer<T>,
    shares: Vec<Share>,
    peak: f64,
    total: f64,
    pub(crate) ess: f64,
}

#[inline(always)]
fn peak_of<T: Real, S: Simd>(simd: S, logs: &[T]) -> f64 {
    let (len, mut peaks) = (Vector::<T, S>::LEN, [splat::<T, S>(simd, f64::NEG_INFINITY); 2]);
    let pairs = logs.chunks_exact(2 * len);
    let rest = pairs.remainder();
    for pair in pairs {
        peaks = [peaks[0].max(load(simd, pair, 0)), peaks[1].max(load(simd, pair, len))];
    }
    rest.iter()
        .fold(peaks[0].max(peaks[1]).reduce_max(), |peak, &log| if log > peak { log } else { peak })
        .get()
}

/// Writes exp(logs − peak), and zeros up to a whole group. Returns their sum, and that of their squares.
#[inline(always)]
fn exponentiate<T: Real, S: Simd>(simd: S, logs: &[T], peak: f64, values: &mut [T]) -> (f64, f64) {
    let (len, count) = (Vector::<T, S>::LEN, logs.len());
    let values = &mut values[..count.next_multiple_of(len.max(GROUP))];
    let mut squares = splat::<T, S>(simd, 0.0);
    for at in (0..values.len()).step_by(len) {
        let log = match logs.get(at..at + len) {
            Some(whole) => load(simd, whole, 0),
            None => Vector::<T, S>::from_fn(simd, |place| {
                logs.get(at + place).copied().unwrap_or(T::of(f64::NEG_INFINITY))
            }),
        };
        let value = exp_or_zero::<T, S>(simd, log - T::of(peak));
        // Squares of tiny weights would be denormal, which is slow.
        let large = value.max(T::of(1e-15));
        squares = large.mul_add(large, squares);
        store::<T, S>(value, values, at);
    }
    (sum_of(simd, values), squares.reduce_sum().get())
}

/// In f64.
#[inline(always)]
pub(super) fn sum_of<T: Real, S: Simd>(simd: S, values: &[T]) -> f64 {
    let ((whole, rest), mut sums) = (values.as_chunks::<GROUP>(), f64x8::splat(simd, 0.0));
    for group in whole {
        sums += widened(simd, group);
    }
    rest.iter().fold(sums.reduce_sum(), |sum, value| sum + value.get())
}

impl<T: Real> Weights<T> {
    /// Takes a step's log weights, and returns the log of their mean.
    pub(crate) fn absorb(&mut self, logs: &[T], parallel: bool) -> Result<f64, Unusable> {
        let (n, isa) = (logs.len(), Isa::for_count::<T>(logs.len()));
        self.n = n;
        self.logs.clear();
        if !self.forgets_logs {
            self.logs.extend_from_slice(logs);
        }
        self.values.fit(n);
        self.shares.resize(n.div_ceil(BLOCK), Share::default());
        for_each_part(
            parallel,
            logs.chunks(PART).zip(self.shares.chunks_mut(PART / BLOCK)),
            |(logs, shares)| {
                for (logs, share) in logs.chunks(BLOCK).zip(shares) {
                    share.peak = vectorized!(isa, simd => peak_of(simd, logs));
                }
            },
        );
        let peak = self.shares.iter().fold(f64::NEG_INFINITY, |peak, share| peak.max(share.peak));
        if peak <= LOG_ZERO / 10.0 && !logs.iter().any(|log| log.get().is_nan()) {
            return Err(Unusable::AllZero);
        }
        let parts =
            logs.chunks(PART).zip(self.values.chunks_mut(PART)).zip(self.shares.chunks_mut(PART / BLOCK));
        for_each_part(parallel, parts, |((logs, values), shares)| {
            for ((logs, values), share) in logs.chunks(BLOCK).zip(values.chunks_mut(BLOCK)).zip(shares) {
                (share.sum, share.squares) = vectorized!(isa, simd => exponentiate(simd, logs, peak, values));
            }
        });
        let (total, squares) = (self.line_up(), self.shares.iter().map(|share| share.squares).sum::<f64>());
        if !total.is_finite() {
            return Err(Unusable::NotANumber);
        }
        (self.peak, self.ess) = (peak, (total * total / squares).clamp(1.0, n as f64));
        Ok(peak + (total / n as f64).ln())
    }

    /// Takes plain weights, only to draw from.
    pub(super) fn set(&mut self, values: impl ExactSizeIterator<Item = T>) {
        self.n = values.len();
        self.values.fit(self.n);
        self.values.iter_mut().zip(values).for_each(|(slot, value)| *slot = value);
        self.shares.resize(self.n.div_ceil(BLOCK), Share::default());
        for (values, share) in self.values[..self.n].chunks(BLOCK).zip(&mut self.shares) {
            share.sum = vectorized!(Isa::get(), simd => sum_of(simd, values));
        }
        self.line_up();
    }

    /// Lays the blocks end to end, and returns their total.
    fn line_up(&mut self) -> f64 {
        self.total = 0.0;
        for share in &mut self.shares {
            share.start = self.total;
            self.total = share.end();
        }
        self.total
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

    pub(super) fn shares(&self) -> &[Share] {
        &self.shares
    }

    /// A block's weights, in groups, as far as its last particle with some weight; and that particle's place.
    #[inline(always)]
    pub(super) fn up_to_last_alive(&self, block: usize) -> (&[[T; GROUP]], usize) {
        let (values, count) = (&self.values[block * BLOCK..], BLOCK.min(self.n - block * BLOCK));
        let last = values[..count].iter().rposition(|&value| value > T::ZERO).unwrap_or(0);
        (&values.as_chunks().0[..=last / GROUP], last)
    }
}
