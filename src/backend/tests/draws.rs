//! Each sampler against its own distribution function, on each back end.

use super::super::cpu::{Compiled, Cpu};
use super::{Case, GPUS};
use crate::graph::Sampler;

const DRAWS: usize = 1 << 16;
/// Of √n times the largest gap between a sample's distribution function and the true one. A right sampler passes
/// it with a chance of 2 exp(−2 · 2.5²), under 10⁻⁵.
const KOLMOGOROV: f64 = 2.5;

/// By the oracle, the CPU's f32 and the GPU. Lanes, rows and coordinates all have their own numbers.
fn samples(sampler: Sampler, args: &[f64], [lanes, rows, width]: [usize; 3], gpu: usize) -> [Vec<f64>; 3] {
    let mut case = Case::new(lanes, rows);
    let args: Vec<_> = args.iter().map(|&arg| case.given(width, vec![arg; lanes * rows * width])).collect();
    let draw = case.graph.draw(sampler, 3, &args, width);
    let prepared = case.prepare(&[draw], false);
    let compiled = Compiled::new(&prepared.code);
    let mut machine = case.machine_on(&GPUS[gpu].1, &prepared).unwrap();
    [
        case.run::<f64>(&prepared, &mut Cpu::new(&compiled, false)),
        case.run::<f32>(&prepared, &mut Cpu::new(&compiled, true)),
        case.run(&prepared, &mut machine),
    ]
    .map(|outputs| outputs.unwrap().swap_remove(0))
}

fn assert_continuous(sampler: Sampler, args: &[f64], distribution: impl Fn(f64) -> f64) {
    for (mut sample, machine) in
        samples(sampler, args, [1, DRAWS, 1], 0).into_iter().zip(["f64", "f32", "GPU"])
    {
        sample.sort_by(f64::total_cmp);
        let gaps = (0..DRAWS)
            .step_by(64)
            .map(|rank| (distribution(sample[rank]) - rank as f64 / DRAWS as f64).abs());
        let gap =
            gaps.fold(0.0, |most: f64, gap| if gap <= most { most } else { gap }) * (DRAWS as f64).sqrt();
        assert!(gap < KOLMOGOROV, "{sampler:?}{args:?}, {machine}: {gap}");
    }
}

/// Kolmogorov's test; Pearson's, which sees a wrong chance of single counts; and that no draw is out of all reach.
fn assert_counts(sampler: Sampler, args: &[f64], (mean, sd): (f64, f64), log_chance: impl Fn(f64) -> f64) {
    let first = (mean - 7.0 * sd - 9.0).floor().max(0.0);
    let counts = (0..(14.0 * sd) as usize + 20).map(|k| first + k as f64);
    let expected: Vec<f64> = counts.map(|k| (DRAWS as f64 * log_chance(k).exp()).max(0.0)).collect();
    for (sample, machine) in samples(sampler, args, [1, DRAWS, 1], 0).into_iter().zip(["f64", "f32", "GPU"]) {
        let (name, mut seen) = (format!("{sampler:?}{args:?}, {machine}"), vec![0.0; expected.len()]);
        for count in sample {
            let at = (count - first) as usize;
            assert!(
                count.fract() == 0.0 && count >= first && expected.get(at) > Some(&1e-5),
                "{name}: {count}"
            );
            seen[at] += 1.0;
        }
        let (mut lead, mut pearson, mut cells) = (0.0, 0.0, 0.0);
        for (seen, &expected) in seen.iter().zip(&expected) {
            lead += seen - expected;
            assert!(lead.abs() < KOLMOGOROV * (DRAWS as f64).sqrt(), "{name}: {lead} ahead");
            if expected > 3.0 {
                (pearson, cells) = (pearson + (seen - expected).powi(2) / expected, cells + 1.0);
            }
        }
        assert!(
            pearson < cells + 4.5 * (2.3_f64 * cells).sqrt() + 10.0,
            "{name}: χ² = {pearson} in {cells} cells"
        );
    }
}

fn log_factorial(k: f64) -> f64 {
    if k < 0.0 { f64::INFINITY } else { libm::lgamma(k + 1.0) }
}

/// P(a, x) by its series, from log x.
fn gamma_distribution(shape: f64, log_x: f64) -> f64 {
    let (x, mut term, mut sum, mut k) = (log_x.exp(), 1.0, 0.0, shape);
    while term > 1e-12 * sum {
        (sum, k) = (sum + term, k + 1.0);
        term *= x / k;
    }
    sum * (shape * log_x - x - log_factorial(shape)).exp()
}

#[test]
fn continuous_samplers_follow_their_distribution_functions() {
    assert_continuous(Sampler::Normal, &[], |z| 0.5 * libm::erfc(-z / std::f64::consts::SQRT_2));
    assert_continuous(Sampler::Uniform, &[], |u| u);
    for shape in [1e-6, 0.01, 0.5, 0.999, 1.0, 2.5, 40.0, 1e4, 1e7] {
        assert_continuous(Sampler::LogGamma, &[shape], |log| gamma_distribution(shape, log + shape.ln()));
    }
}

#[test]
fn counts_follow_their_distribution_functions() {
    for mean in [1e-6, 0.01, 1.0, 9.99, 10.0, 14.5, 130.25, 1e4, 3_000_000.25, 1e7_f64] {
        assert_counts(Sampler::Poisson, &[mean], (mean, mean.sqrt()), |k| {
            k * mean.ln() - mean - log_factorial(k)
        });
    }
    let small = [(1.0, 0.3), (5.0, 0.5), (19.0, 0.5), (763.0, 0.999), (1e7, 1e-13), (1e7, 9e-7)];
    let large = [
        (20.0, 0.5),
        (21.0, 0.52),
        (100.0, 0.1),
        (763.0, 0.8),
        (1e7, 1.1e-6),
        (1e7, 0.3),
        (16_777_215.0, 0.75),
    ];
    for (n, p) in small.into_iter().chain(large).map(|(n, p): (f64, f32)| (n, f64::from(p))) {
        let ways = |k: f64| log_factorial(n) - log_factorial(k) - log_factorial(n - k);
        let log_chance = |k: f64| ways(k) + k * p.ln() + (n - k) * (-p).ln_1p();
        assert_counts(Sampler::Binomial, &[n, p], (n * p, (n * p * (1.0 - p)).sqrt()), log_chance);
    }
}

/// A chance of 10⁻⁶ is too small to see in a sample. But a rare count is 1 exactly where the draw's uniform is under
/// its chance, and the smallest uniforms are spread as they should be, far finer than 2⁻²⁴.
#[test]
fn a_tiny_mean_keeps_its_chance() {
    let size = [1, 1 << 19, 1];
    for (machine, uniforms) in samples(Sampler::Uniform, &[], size, 0).into_iter().enumerate().skip(1) {
        let (place, &least) = uniforms.iter().enumerate().min_by(|a, b| a.1.total_cmp(b.1)).unwrap();
        assert!((1e-10..2e-5).contains(&least) && (least * 2f64.powi(32)).fract() != 0.0, "{least}");
        for (factor, expected) in [(0.9999, 0.0), (1.0001, 1.0)] {
            let (mean, size) = (least * factor, [1, place + 1, 1]);
            for (sampler, args) in [(Sampler::Poisson, &[mean][..]), (Sampler::Binomial, &[1e7, mean / 1e7])]
            {
                let counts = &samples(sampler, args, size, 0)[machine];
                assert_eq!(
                    (counts[place], counts.iter().sum::<f64>()),
                    (expected, expected),
                    "{sampler:?} at {mean}"
                );
            }
        }
    }
}

#[test]
fn every_back_end_draws_the_same_over_ragged_sizes_and_ends_on_any_argument() {
    let cases: [(Sampler, &[f64]); 7] = [
        (Sampler::Normal, &[]),
        (Sampler::Uniform, &[]),
        (Sampler::LogGamma, &[0.7]),
        (Sampler::Poisson, &[3.0]),
        (Sampler::Poisson, &[30.0]),
        (Sampler::Binomial, &[9.0, 0.9]),
        (Sampler::Binomial, &[90.0, 0.6]),
    ];
    // The last tuning cuts a lane into parts.
    for (size, gpu) in [([3, 37, 1], 0), ([1, 701, 3], GPUS.len() - 1)] {
        for (sampler, args) in cases {
            let [oracle, single, device] = samples(sampler, args, size, gpu);
            for found in [single, device] {
                // Rounding may tip an attempt the other way.
                let others = found.iter().zip(&oracle).filter(|(a, b)| (*a - *b).abs() > 1e-4).count();
                assert!(found.len() == oracle.len() && others <= 1, "{sampler:?}{args:?}: {others} differ");
            }
        }
    }
    for (args, expected) in
        [([0.0, 0.3], 0.0), ([7.0, 0.0], 0.0), ([1e7, 1.0], 1e7), ([-3.0, 0.3], 0.0), ([40.0, 1.5], 40.0)]
    {
        assert_eq!(
            samples(Sampler::Binomial, &args, [1, 9, 1], 0),
            [(); 3].map(|()| vec![expected; 9]),
            "{args:?}"
        );
    }
    for mean in [0.0, -1.0, f64::NAN] {
        assert_eq!(
            samples(Sampler::Poisson, &[mean], [1, 9, 1], 0),
            [(); 3].map(|()| vec![0.0; 9]),
            "{mean}"
        );
    }
}
