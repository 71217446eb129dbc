//! The resampling schemes. Each gives ancestors in ascending order, and never one of weight 0.

use fearless_simd::f64x8;
use fearless_simd::prelude::*;
use rand::Rng;

use super::ancestors::{self, Comb, GROUP, SUMS, Scan, widened};
use super::weights::{PART, Weights, sum_of};
use crate::backend::cpu::math::exp;
use crate::backend::cpu::noise::exponentials;
use crate::backend::cpu::simd::{MAX_LANES, load, store, vectorized};
use crate::backend::cpu::{Isa, Real, for_each_part, with_scratch};
use crate::random::{HostRng, Key, ancestry_stream};
use crate::settings::Resampling;

#[derive(Default)]
pub(crate) struct Resampler {
    pub(crate) parallel: bool,
    /// Standard exponentials, and for each part the sum of those before it and of its own.
    gaps: Vec<f32>,
    spans: Vec<(f64, f64)>,
    /// For `residual`: each particle's offspring, and the fraction of one that is left to chance.
    offspring: Vec<u32>,
    fractions: Weights<f64>,
}

/// In [0, 1).
pub(crate) fn uniform(rng: &mut HostRng) -> f64 {
    (rng.next_u64() >> 11) as f64 / (1u64 << 53) as f64
}

/// Where the points of a part stand, as fractions of the total weight.
#[derive(Clone, Copy)]
enum Spacing {
    /// One in each of `n` strata, from stratum `first` on.
    Strata { first: usize, n: usize },
    /// The running sums of N + 1 exponentials, over their `total`, are N sorted uniforms.
    Sorted { start: f64, sum: f64, total: f64 },
}

impl Spacing {
    /// Fills `points`, which stop short of the total `weight` so that each falls on a particle with some.
    #[inline(always)]
    fn points<S: Simd>(self, simd: S, gaps: &mut [f32], weight: f64, points: &mut [[f64; GROUP]]) {
        let limit = weight * (1.0 - f64::EPSILON);
        match self {
            Self::Strata { first, n } => {
                for at in (0..gaps.len()).step_by(S::f32s::LEN) {
                    store::<f32, S>(exp::<f32, S>(simd, -load(simd, gaps, at)), gaps, at);
                }
                let mut strata = f64x8::from_fn(simd, |place| (first + place) as u32 as f64);
                for (uniforms, points) in gaps.as_chunks().0.iter().zip(points) {
                    ((strata + widened(simd, uniforms)) * (weight / n as f64)).min(limit).store_array(points);
                    strata += GROUP as f64;
                }
            }
            Self::Sorted { start, sum, total } => {
                let (mut scan, scale) = (Scan::from_zero(f64x8::splat(simd, 0.0)), weight / total);
                // Rounding must not let a part overtake the next.
                let limit = limit.min((start + sum) * scale);
                for (gaps, points) in gaps.as_chunks().0.iter().zip(points) {
                    ((scan.sums(widened(simd, gaps), sum) + start) * scale).min(limit).store_array(points);
                }
            }
        }
    }

    fn locate<T: Real>(self, weights: &Weights<T>, gaps: &mut [f32], out: &mut [u32]) {
        with_scratch(SUMS + out.len() + 2 * GROUP, |scratch| {
            let (sums, points) = scratch.split_at_mut(SUMS);
            let (groups, weight) = (out.len().div_ceil(GROUP), weights.values().1);
            vectorized!(Isa::for_count::<f32>(out.len()), simd => {
                self.points(simd, gaps, weight, &mut points.as_chunks_mut().0[..groups]);
                points[groups * GROUP..][..GROUP].fill(weight);
                ancestors::locate(simd, weights, points, sums, out)
            });
        });
    }
}

impl Resampler {
    /// Draws `count` exponentials, and returns their sum.
    fn draw_gaps(&mut self, count: usize, key: Key, step: usize) -> f64 {
        self.gaps.resize(count.next_multiple_of(MAX_LANES), 0.0);
        self.spans.resize(count.div_ceil(PART), (0.0, 0.0));
        for_each_part(
            self.parallel,
            self.gaps.chunks_mut(PART).zip(&mut self.spans).enumerate(),
            |(part, (gaps, (_, sum)))| {
                exponentials(key, ancestry_stream(step), part * PART / 2, gaps);
                let gaps = &gaps[..PART.min(count - part * PART)];
                *sum = vectorized!(Isa::for_count::<f32>(count), simd => sum_of(simd, gaps));
            },
        );
        self.spans.iter_mut().fold(0.0, |before, (start, sum)| {
            *start = before;
            before + *sum
        })
    }

    pub(crate) fn resample<T: Real>(
        &mut self,
        scheme: Resampling,
        weights: &Weights<T>,
        key: Key,
        step: usize,
        out: &mut [u32],
    ) {
        let n = out.len();
        let total = match scheme {
            Resampling::Systematic => {
                return systematic(
                    weights,
                    uniform(&mut HostRng::for_ancestry(key, step)),
                    self.parallel,
                    out,
                );
            }
            Resampling::Residual => return self.residual(weights, key, step, out),
            Resampling::Stratified => self.draw_gaps(n, key, step),
            Resampling::Multinomial | Resampling::InverseCdf => self.draw_gaps(n + 1, key, step),
        };
        let parts = out.chunks_mut(PART).zip(self.gaps.chunks_mut(PART)).zip(&self.spans).enumerate();
        for_each_part(self.parallel, parts, |(part, ((out, gaps), &(start, sum)))| {
            let spacing = match scheme {
                Resampling::Stratified => Spacing::Strata { first: part * PART, n },
                _ => Spacing::Sorted { start, sum, total },
            };
            spacing.locate(weights, gaps, out);
        });
    }

    fn residual<T: Real>(&mut self, weights: &Weights<T>, key: Key, step: usize, out: &mut [u32]) {
        let ((values, total), n) = (weights.values(), out.len());
        let expected = |value: &T| value.get() * n as f64 / total;
        self.offspring.clear();
        self.offspring.extend(values.iter().map(|value| expected(value) as u32));
        let drawn = &mut out[..n.saturating_sub(self.offspring.iter().sum::<u32>() as usize)];
        let mut fractions = std::mem::take(&mut self.fractions);
        fractions
            .set(values.iter().zip(&self.offspring).map(|(value, &sure)| expected(value) - f64::from(sure)));
        self.resample(Resampling::Multinomial, &fractions, key, step, drawn);
        self.fractions = fractions;
        drawn.iter().for_each(|&particle| self.offspring[particle as usize] += 1);
        out.fill(0);
        let mut place = 0;
        // One with no offspring is overwritten by the next.
        for (&count, particle) in self.offspring.iter().zip(0..) {
            let Some(mark) = out.get_mut(place) else { break };
            (*mark, place) = (particle, place + count as usize);
        }
        vectorized!(Isa::for_count::<f32>(n), simd => ancestors::fill_between_marks(simd, out));
    }
}

pub(crate) fn systematic<T: Real>(weights: &Weights<T>, offset: f64, parallel: bool, out: &mut [u32]) {
    let (density, isa) = (out.len() as f64 / weights.values().1, Isa::for_count::<f32>(out.len()));
    for_each_part(parallel, out.chunks_mut(PART).enumerate(), |(part, out)| {
        let comb = Comb { first: part * PART, offset, density };
        with_scratch(SUMS, |places| vectorized!(isa, simd => comb.locate(simd, weights, places, out)));
    });
}

/// Leaves `count` distinct cyclic shifts, drawn at random, at the start of `out`.
pub(crate) fn shifts(count: usize, key: Key, step: usize, out: &mut [u32]) {
    let (n, mut rng) = (out.len(), HostRng::for_ancestry(key, step));
    identity(out);
    for place in 0..count {
        out.swap(place, place + (uniform(&mut rng) * (n - place) as f64) as usize);
    }
}

pub(crate) fn identity(out: &mut [u32]) {
    out.iter_mut().zip(0..).for_each(|(out, index)| *out = index);
}

#[cfg(test)]
mod tests {
    use super::*;

    const SCHEMES: [Resampling; 4] =
        [Resampling::Systematic, Resampling::Multinomial, Resampling::Stratified, Resampling::Residual];

    fn weights_of(values: impl IntoIterator<Item = f32>) -> Weights<f32> {
        let logs: Vec<f32> = values.into_iter().map(f32::ln).collect();
        let mut weights = Weights::default();
        weights.absorb(&logs, false).unwrap();
        weights
    }

    #[test]
    fn a_uniform_at_either_end_never_picks_a_weight_of_zero() {
        for offset in [0.0, 1.0 - 2f64.powi(-24), 1.0 - 2f64.powi(-53)] {
            let mut out = [9; 3];
            systematic(&weights_of([0.5, 0.5, 0.0]), offset, false, &mut out);
            assert!(out.iter().all(|&ancestor| ancestor < 2), "{out:?}");
            systematic(&weights_of([0.0, 0.5, 0.5]), offset, false, &mut out);
            assert!(out.iter().all(|ancestor| (1..3).contains(ancestor)), "{out:?}");
        }
    }

    #[test]
    fn a_million_and_three_weights_give_that_many_valid_ancestors() {
        let n = 1_000_003;
        let (equal, holed) = (weights_of(vec![1.0; n]), weights_of((0..n).map(|i| f32::from(i % 3 == 1))));
        for scheme in SCHEMES {
            let mut out = vec![u32::MAX; n];
            Resampler::default().resample(scheme, &equal, [1, 2], 3, &mut out);
            assert!(out.is_sorted() && (out[n - 1] as usize) < n, "{scheme}");
            if matches!(scheme, Resampling::Systematic | Resampling::Residual) {
                assert!(out.iter().zip(0..).all(|(&ancestor, i)| ancestor == i), "{scheme}");
            }
            out.fill(u32::MAX);
            Resampler::default().resample(scheme, &holed, [1, 2], 3, &mut out);
            assert!(
                out.is_sorted() && out.iter().all(|&ancestor| ancestor % 3 == 1 && (ancestor as usize) < n),
                "{scheme}"
            );
        }
    }

    /// Each scheme's points, as fractions of the total weight, straight from its definition.
    fn fractions(scheme: Resampling, n: usize, key: Key, step: usize) -> Vec<f64> {
        let mut gaps = vec![0.0; n + 1];
        exponentials(key, ancestry_stream(step), 0, &mut gaps);
        let offset = uniform(&mut HostRng::for_ancestry(key, step));
        let (total, mut sum) = (gaps.iter().map(|&gap| f64::from(gap)).sum::<f64>(), 0.0);
        let fraction = |(i, &gap): (usize, &f32)| {
            sum += f64::from(gap);
            match scheme {
                Resampling::Systematic => (i as f64 + offset) / n as f64,
                Resampling::Stratified => (i as f64 + f64::from(-gap).exp()) / n as f64,
                _ => sum / total,
            }
        };
        gaps[..n].iter().enumerate().map(fraction).collect()
    }

    #[test]
    fn ancestors_are_those_of_a_plain_search_whatever_the_weights() {
        let mut rng = HostRng::for_ancestry([7, 8], 0);
        for (step, n) in (1..=40).chain([1023, 1024, 1025, 5000, PART, 2 * PART + 7]).enumerate() {
            // From equal weights to a few that outweigh all; and with runs of zeros, some longer than a block.
            for (spread, run) in [(0.0, 0), (3.0, 0), (3.0, 3), (900.0, 0), (1.0, n / 3), (40.0, 1500)] {
                let is_dead = |i: usize| run > 0 && (i / run).is_multiple_of(2) && i != n / 2;
                let log = |i: usize| if is_dead(i) { f64::NEG_INFINITY } else { spread * uniform(&mut rng) };
                let mut weights = Weights::<f64>::default();
                weights.absorb(&(0..n).map(log).collect::<Vec<_>>(), true).unwrap();
                let (values, mut total) = (weights.values().0, 0.0);
                let add = |value: &f64| {
                    total += value;
                    total
                };
                let sums: Vec<f64> = values.iter().map(add).collect();
                for scheme in &SCHEMES[..3] {
                    let mut out = vec![u32::MAX; n];
                    let mut resampler = Resampler { parallel: true, ..Resampler::default() };
                    resampler.resample(*scheme, &weights, [3, 4], step, &mut out);
                    let plain = |fraction: f64| sums.partition_point(|&sum| sum <= fraction * total) as u32;
                    // The uniforms of the strata are rounded to f32.
                    let slack = if *scheme == Resampling::Stratified { 3e-7 / n as f64 } else { 0.0 };
                    for (i, (ancestor, at)) in out.iter().zip(fractions(*scheme, n, [3, 4], step)).enumerate()
                    {
                        assert!(
                            (plain(at - slack)..=plain(at + slack)).contains(ancestor)
                                && values[*ancestor as usize] > 0.0,
                            "{scheme}, N = {n}, spread {spread}, runs of {run}: point {i} has {ancestor}"
                        );
                    }
                }
            }
        }
    }

    #[test]
    fn every_scheme_gives_each_particle_its_expected_offspring() {
        let values: Vec<f32> = (0..37).map(|i| ((i * 7 % 11) as f32).powi(2)).collect();
        let (weights, total, runs) = (weights_of(values.clone()), values.iter().sum::<f32>(), 20_000);
        for scheme in SCHEMES {
            let (mut counts, mut squares, mut out) = ([0.0; 37], 0.0, [0; 37]);
            for step in 0..runs {
                Resampler::default().resample(scheme, &weights, [5, 6], step, &mut out);
                out.iter().for_each(|&ancestor| counts[ancestor as usize] += 1.0);
                squares += (out.iter().filter(|&&ancestor| ancestor == 3).count() as f64).powi(2);
            }
            for (count, value) in counts.into_iter().zip(&values) {
                // No scheme varies more than the multinomial.
                let expected = f64::from(37.0 * value / total);
                assert!(
                    (count / runs as f64 - expected).abs() <= 4.5 * (expected / runs as f64).sqrt(),
                    "{scheme}"
                );
            }
            let (share, variance) =
                (f64::from(values[3] / total), squares / runs as f64 - (counts[3] / runs as f64).powi(2));
            let binomial = 37.0 * share * (1.0 - share);
            let is_binomial = (variance / binomial - 1.0).abs() < 4.5 * (2.5 / runs as f64).sqrt();
            assert_eq!(
                is_binomial,
                scheme == Resampling::Multinomial,
                "{scheme}: {variance} against {binomial}"
            );
        }
    }
}
