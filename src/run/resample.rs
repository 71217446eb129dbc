//! The resampling schemes. Each gives ancestors in ascending order, and never one of weight 0.

use fearless_simd::prelude::*;
use rand::Rng;

use super::weights::{PART, Weights};
use crate::backend::cpu::noise::exponentials;
use crate::backend::cpu::simd::vectorized;
use crate::backend::cpu::{Isa, Real, for_each_part};
use crate::random::{HostRng, Key, ancestry_stream};
use crate::settings::Resampling;

#[derive(Default)]
pub(crate) struct Resampler {
    pub(crate) parallel: bool,
    /// Standard exponentials, and for each part the sum of those before it.
    gaps: Vec<f32>,
    starts: Vec<f64>,
}

/// In [0, 1).
pub(crate) fn uniform(rng: &mut HostRng) -> f64 {
    (rng.next_u64() >> 11) as f64 / (1u64 << 53) as f64
}

fn sum_of(gaps: &[f32]) -> f64 {
    let (whole, rest) = gaps.as_chunks::<8>();
    let mut sums = [0.0; 8];
    for eight in whole {
        sums.iter_mut().zip(eight).for_each(|(sum, &gap)| *sum += f64::from(gap));
    }
    sums.into_iter().chain(rest.iter().map(|&gap| f64::from(gap))).sum()
}

impl Resampler {
    /// Draws `count` exponentials, and returns their sum.
    fn draw_gaps(&mut self, count: usize, key: Key, step: usize) -> f64 {
        self.gaps.resize(count.next_multiple_of(16), 0.0);
        self.starts.resize(count.div_ceil(PART), 0.0);
        for_each_part(
            self.parallel,
            self.gaps.chunks_mut(PART).zip(&mut self.starts).enumerate(),
            |(part, (gaps, sum))| {
                exponentials(key, ancestry_stream(step), part * PART / 2, gaps);
                *sum = sum_of(&gaps[..PART.min(count - part * PART)]);
            },
        );
        self.starts.iter_mut().fold(0.0, |before, start| before + std::mem::replace(start, before))
    }

    pub(crate) fn resample<T: Real>(
        &mut self,
        scheme: Resampling,
        weights: &Weights<T>,
        key: Key,
        step: usize,
        out: &mut [u32],
    ) {
        let (n, isa) = (out.len(), Isa::get());
        match scheme {
            Resampling::Systematic => {
                systematic(weights, uniform(&mut HostRng::for_ancestry(key, step)), self.parallel, out)
            }
            Resampling::Stratified => {
                self.draw_gaps(n, key, step);
                for_each_part(
                    self.parallel,
                    out.chunks_mut(PART).zip(self.gaps.chunks(PART)).enumerate(),
                    |(part, (out, gaps))| {
                        let fraction = |i: usize| {
                            ((part * PART + i) as f64 + f64::from(libm::expf(-gaps[i]))) / n as f64
                        };
                        vectorized!(isa, simd => weights.locate(simd, out, fraction));
                    },
                );
            }
            // The running sums of N + 1 exponentials, over their total, are N sorted uniforms.
            Resampling::Multinomial | Resampling::InverseCdf => {
                let scale = 1.0 / self.draw_gaps(n + 1, key, step);
                let parts = out
                    .chunks_mut(PART)
                    .zip(self.gaps.chunks(PART))
                    .zip(self.starts.iter().zip(self.starts.iter().skip(1).chain([&f64::MAX])));
                for_each_part(self.parallel, parts, |((out, gaps), (&start, &end))| {
                    let mut sum = start;
                    let fraction = |i: usize| {
                        sum += f64::from(gaps[i]);
                        // Rounding must not let a part overtake the next.
                        (if sum < end { sum } else { end }) * scale
                    };
                    vectorized!(isa, simd => weights.locate(simd, out, fraction));
                });
            }
            Resampling::Residual => self.residual(weights, key, step, out),
        }
    }

    fn residual<T: Real>(&mut self, weights: &Weights<T>, key: Key, step: usize, out: &mut [u32]) {
        let ((values, total), n) = (weights.values(), out.len());
        let split = |value: &T| {
            let expected = value.get() * n as f64 / total;
            (expected as usize, expected - (expected as usize) as f64)
        };
        let (sure, rest) = values
            .iter()
            .map(split)
            .fold((0, 0.0), |(sure, rest), (whole, part)| (sure + whole, rest + part));
        let left = n.saturating_sub(sure);
        let scale = rest / self.draw_gaps(left + 1, key, step);
        let (mut filled, mut drawn, mut sum, mut running) = (0, 0, f64::from(self.gaps[0]), 0.0);
        for (particle, (mut count, part)) in values.iter().map(split).enumerate() {
            running += part;
            while drawn < left && (sum * scale).min(rest * (1.0 - f64::EPSILON)) < running {
                (count, drawn) = (count + 1, drawn + 1);
                sum += f64::from(self.gaps[drawn]);
            }
            let end = n.min(filled + count);
            out[filled..end].fill(particle as u32);
            filled = end;
        }
    }
}

pub(crate) fn systematic<T: Real>(weights: &Weights<T>, offset: f64, parallel: bool, out: &mut [u32]) {
    let spacing = 1.0 / out.len() as f64;
    for_each_part(parallel, out.chunks_mut(PART).enumerate(), |(part, out)| {
        let fraction = |i: usize| (f64::from((part * PART + i) as u32) + offset) * spacing;
        vectorized!(Isa::get(), simd => weights.locate(simd, out, fraction));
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
