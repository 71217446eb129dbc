//! Climbs of surfaces whose maxima and information are known, with and without noise.

use std::hash::{DefaultHasher, Hash, Hasher};

use rand::RngExt;
use rand_distr::StandardNormal;

use super::axis::{Axis, axes_of};
use super::climb::{Climb, Verdict};
use super::surface::{Noise, Point, Surface};
use super::{Standing, Uncertainty};
use crate::error::Result;
use crate::model::{Param, Params, Range};
use crate::random::{HostRng, Purpose};

use Range::{Positive, Real};
use Standing::{Confounded, Interior, LowerBoundary, NoEffect, UpperBoundary};

/// The value and the gradient, in the parameters' own units. NaN is undefined.
type Function = dyn Fn(&[f64]) -> (f64, Vec<f64>);

/// Its noise is drawn afresh at every point, which is the worst that resampling can do.
struct Formula {
    function: Box<Function>,
    params: Params,
    axes: Vec<Axis>,
    /// Of the gradient in each parameter's own units; empty for none.
    sds: Vec<f64>,
    seed: u64,
    effort: f64,
    most_effort: f64,
    evaluations: usize,
}

impl Formula {
    fn new(start: &[(Range, f64)], function: impl Fn(&[f64]) -> (f64, Vec<f64>) + 'static) -> Self {
        let entries = start.iter().enumerate().map(|(at, &(range, value))| Param {
            name: format!("p{at}"),
            shape: Vec::new(),
            values: vec![value],
            range,
            fixed: false,
        });
        let params = Params { entries: entries.collect() };
        let (axes, function) = (axes_of(&params, &vec![true; start.len()]), Box::new(function));
        Self {
            function,
            params,
            axes,
            sds: Vec::new(),
            seed: 0,
            effort: 1.0,
            most_effort: 1e4,
            evaluations: 0,
        }
    }

    fn noisy(self, sds: &[f64], seed: u64) -> Self {
        Self { sds: sds.to_vec(), seed, ..self }
    }

    fn values(&self, theta: &[f64]) -> Vec<f64> {
        self.axes.iter().zip(theta).map(|(axis, &theta)| axis.value(theta)).collect()
    }

    fn draw(&self, theta: Vec<f64>, number: u64, effort: f64) -> Option<Point> {
        let values = self.values(&theta);
        let (mut value, mut gradient) = (self.function)(&values);
        if !self.sds.is_empty() {
            let mut hasher = DefaultHasher::new();
            (number, effort.to_bits(), theta.iter().map(|theta| theta.to_bits()).collect::<Vec<_>>())
                .hash(&mut hasher);
            let mut random = HostRng::new(self.seed, Purpose::Shuffle, hasher.finish());
            let mut normal = || random.sample::<f64, _>(StandardNormal) / effort.sqrt();
            value += 0.2 * normal();
            gradient.iter_mut().zip(&self.sds).for_each(|(slope, sd)| *slope += sd * normal());
        }
        for ((slope, axis), &value) in gradient.iter_mut().zip(&self.axes).zip(&values) {
            *slope *= axis.stretch(value);
        }
        (value.is_finite() && gradient.iter().all(|slope| slope.is_finite())).then_some(Point {
            theta,
            value,
            gradient,
        })
    }

    fn climb(&mut self) -> Climb {
        let theta = self.axes.iter().map(|axis| axis.theta_in(&self.params)).collect();
        let start = self.at(theta).unwrap().unwrap();
        Climb::new(self, start).and_then(|climb| climb.run(self)).unwrap()
    }

    /// The height of the summit, free of noise, and its values.
    #[track_caller]
    fn fit(mut self) -> (f64, Vec<Uncertainty>) {
        let climb = self.climb();
        let (values, mut params) = (self.values(&climb.here.theta), self.params.clone());
        assert_eq!(
            climb.verdict,
            Some(Verdict::Converged),
            "at {values:?} from {:?}",
            self.values(&climb.start)
        );
        params.entries.iter_mut().zip(&values).for_each(|(param, &value)| param.values[0] = value);
        ((self.function)(&values).0, climb.uncertainties(&mut self, &params).unwrap())
    }
}

impl Surface for Formula {
    fn axes(&self) -> &[Axis] {
        &self.axes
    }

    fn magnitude(&self) -> f64 {
        1.0
    }

    fn at(&mut self, theta: Vec<f64>) -> Result<Option<Point>> {
        self.evaluations += 1;
        Ok(self.draw(theta, 0, self.effort))
    }

    fn noise(&mut self, theta: &[f64]) -> Result<Noise> {
        let draws: Vec<Point> =
            (1..=12).filter_map(|number| self.draw(theta.to_vec(), number, 1.0)).collect();
        Ok(if self.sds.is_empty() { Noise::default() } else { Noise::of_mean(&draws, self.effort) })
    }

    fn sharpen(&mut self, factor: f64) -> Result<Option<f64>> {
        let is_affordable = self.effort * factor <= self.most_effort;
        self.effort *= if is_affordable { factor } else { 1.0 };
        Ok(is_affordable.then_some(factor))
    }

    fn review(&mut self, _: &[f64]) -> Result<bool> {
        Ok(false)
    }
}

const COUNT: f64 = 50.0;

/// Of `COUNT` normal values with this sample mean and sd, less its maximum; and its slopes by mean and variance.
fn normal(mean: f64, variance: f64, sample: [f64; 2]) -> (f64, f64, f64) {
    let square = sample[1].powi(2) + (mean - sample[0]).powi(2);
    let value = -0.5 * COUNT * ((variance / sample[1].powi(2)).ln() + square / variance - 1.0);
    (value, COUNT * (sample[0] - mean) / variance, 0.5 * COUNT * (square / variance - 1.0) / variance)
}

fn mean_and_sd(start: [f64; 2], sample: [f64; 2]) -> Formula {
    Formula::new(&[(Real, start[0]), (Positive, start[1])], move |p| {
        let (value, by_mean, by_variance) = normal(p[0], p[1] * p[1], sample);
        (value, vec![by_mean, 2.0 * p[1] * by_variance])
    })
}

/// The variance is 1 more than the square of the second parameter, which must not be negative.
fn extra_noise(range: Range, start: f64, sample_sd: f64) -> Formula {
    Formula::new(&[(Real, 1.0), (range, start)], move |p| {
        let (value, by_mean, by_variance) = normal(p[0], 1.0 + p[1] * p[1], [3.0, sample_sd]);
        (if p[1] < 0.0 { f64::NAN } else { value }, vec![by_mean, 2.0 * p[1] * by_variance])
    })
}

#[track_caller]
fn assert_error(found: &Uncertainty, expected: f64, tolerance: f64) {
    assert!(
        found.standard_error.is_some_and(|error| (error / expected - 1.0).abs() < tolerance),
        "{found:?}"
    );
}

fn standings(found: &[Uncertainty]) -> Vec<Standing> {
    assert!(found.iter().all(|value| value.standard_error.is_some() == (value.standing == Interior)));
    found.iter().map(|value| value.standing).collect()
}

#[test]
fn any_start_and_any_units_lead_to_the_maximum_and_its_errors() {
    for sample in [[3.0, 2.0], [1e6, 1e-3], [-2e-8, 1e-9], [5e11, 1e11]] {
        for mean in [0.0, 0.1, 1.0, 10.0, -1.0] {
            for sd in [1e-6, 0.1, 10.0, 1e12] {
                let (height, found) = mean_and_sd([mean * sample[0], sd * sample[1]], sample).fit();
                assert!(height > -1e-6, "{height} from {mean}, {sd} for {sample:?}");
                assert_error(&found[0], sample[1] / COUNT.sqrt(), 1e-3);
                assert_error(&found[1], sample[1] / (2.0 * COUNT).sqrt(), 1e-3);
            }
        }
    }
}

#[test]
fn a_curved_valley_is_followed_in_few_evaluations_at_any_size() {
    for (count, most) in [(2, 120), (20, 1500), (400, 1500)] {
        let start: Vec<_> = (0..count).map(|at| (Real, if at % 2 == 0 { -1.2 } else { 1.0 })).collect();
        let mut surface = Formula::new(&start, |p| {
            let terms = p.chunks(2).map(|p| (1.0 - p[0], p[1] - p[0] * p[0], p[0]));
            let value = terms.clone().map(|(a, b, _)| -a * a - 100.0 * b * b).sum();
            (value, terms.flat_map(|(a, b, x)| [2.0 * a + 400.0 * b * x, -200.0 * b]).collect())
        });
        let climb = surface.climb();
        assert!(climb.verdict == Some(Verdict::Converged) && climb.here.value > -1e-6, "{:?}", climb.verdict);
        assert!(surface.evaluations < most, "{} evaluations for {count}", surface.evaluations);
    }
}

#[test]
fn an_sd_is_held_at_zero_only_if_its_maximum_is_there() {
    for start in [1e-40, 1e-9, 0.05, 30.0] {
        let (height, found) = extra_noise(Positive, start, 0.9).fit();
        assert!(height > normal(3.0, 1.0, [3.0, 0.9]).0 - 1e-7 && found[1].value < 1e-5, "{found:?}");
        assert_eq!(standings(&found), [Interior, LowerBoundary]);
        assert_error(&found[0], 1.0 / COUNT.sqrt(), 1e-3);

        let (height, found) = extra_noise(Positive, start, 1.01).fit();
        assert!(height > -1e-6, "{found:?} from {start}");
        assert_error(&found[1], 1.01 * 1.01 / (0.0201 * 2.0 * COUNT).sqrt(), 0.02);
        let [low, high] = found[1].interval.unwrap();
        assert!(0.0 < low && low < 0.01 && high < 4.0, "{found:?}");
    }
}

#[test]
fn other_ends_are_boundaries_too() {
    let (_, found) = extra_noise(Real, 0.7, 0.9).fit();
    assert!(standings(&found) == [Interior, LowerBoundary] && found[1].value < 1e-4, "{found:?}");
    let (_, found) = extra_noise(Range::Interval(0.0, 1.0), 0.5, 2.0).fit();
    assert!(standings(&found) == [Interior, UpperBoundary] && found[1].value > 1.0 - 1e-6, "{found:?}");
    let (height, found) =
        Formula::new(&[(Positive, 3.0)], |p| (-2.0 / p[0], vec![2.0 / (p[0] * p[0])])).fit();
    assert!(standings(&found) == [UpperBoundary] && height > -1e-5, "{found:?}");
    let (height, found) = Formula::new(&[(Real, 3.0)], |p| (-p[0].exp(), vec![-p[0].exp()])).fit();
    assert!(standings(&found) == [LowerBoundary] && height > -1e-5, "{found:?}");
}

#[test]
fn a_likelihood_with_no_limit_has_not_converged() {
    let mut surface = Formula::new(&[(Real, 0.0), (Positive, 1.0)], |p| {
        (-p[1].ln() - (p[0] - 1.0).powi(2), vec![2.0 * (1.0 - p[0]), -1.0 / p[1]])
    });
    assert_eq!(surface.climb().verdict, Some(Verdict::Unbounded(1)));
}

/// The mean is the product of the first two parameters, and the last does nothing.
fn product(start: [f64; 2]) -> Formula {
    Formula::new(&[(Real, start[0]), (Real, start[1]), (Positive, 1.0), (Positive, 1.0)], |p| {
        let (value, by_mean, by_variance) = normal(p[0] * p[1], p[2] * p[2], [3.0, 2.0]);
        (value, vec![by_mean * p[1], by_mean * p[0], 2.0 * p[2] * by_variance, 0.0])
    })
}

#[test]
fn ridges_are_named_and_leave_other_errors_right() {
    // The first start is a saddle.
    for start in [[0.0, 0.0], [1.0, 1.0], [100.0, 0.5]] {
        let (height, found) = product(start).fit();
        assert!(height > -1e-6);
        assert_eq!(standings(&found), [Confounded, Confounded, Interior, NoEffect], "{found:?}");
        assert_error(&found[2], 0.2, 1e-3);
    }
    for start in [1e-12, 1e-3, 0.02, 1.0, 50.0] {
        let two_sds = Formula::new(&[(Real, 0.0), (Positive, start), (Positive, 1.0)], |p| {
            let (value, by_mean, by_variance) = normal(p[0], p[1] * p[1] + p[2] * p[2], [3.0, 2.0]);
            (value, vec![by_mean, 2.0 * p[1] * by_variance, 2.0 * p[2] * by_variance])
        });
        let (_, found) = two_sds.fit();
        assert_eq!(standings(&found), [Interior, Confounded, Confounded], "{found:?} from {start}");
        assert_error(&found[0], 2.0 / COUNT.sqrt(), 1e-3);
    }
}

#[test]
fn a_line_through_raw_years_is_no_ridge() {
    // Eleven points around the year 1e5, with a unit sd: the two parameters' correlation is 1 − 5e-10.
    let line = Formula::new(&[(Real, 0.0), (Real, 0.0)], |p| {
        let misses = (-5..=5).map(f64::from).map(|t| (2.0 + 0.5 * t - p[0] - p[1] * (1e5 + t), 1e5 + t));
        let sum = |part: fn((f64, f64)) -> f64| misses.clone().map(part).sum::<f64>();
        (sum(|(miss, _)| -0.5 * miss * miss), vec![sum(|(miss, _)| miss), sum(|(miss, year)| miss * year)])
    });
    let (height, found) = line.fit();
    assert!(height > -1e-6);
    assert_error(&found[0], 1e5 / 110.0_f64.sqrt(), 1e-3);
    assert_error(&found[1], 1.0 / 110.0_f64.sqrt(), 1e-3);
}

#[test]
fn noise_is_lowered_until_the_maximum_and_its_errors_are_sure() {
    for seed in 0..60 {
        // One run's gradient is as uncertain as the data leave the parameters.
        let start = [[0.3, 20.0], [30.0, 0.2], [3.0, 2.0]][seed as usize % 3];
        let (height, found) = mean_and_sd(start, [3.0, 2.0]).noisy(&[3.5, 5.0], seed).fit();
        assert!(height > -0.05, "seed {seed}: {height}");
        assert_error(&found[0], 2.0 / COUNT.sqrt(), 0.25);
        assert_error(&found[1], 0.2, 0.25);

        let (_, found) = extra_noise(Positive, 1.0, 0.8).noisy(&[3.0, 1.0], seed).fit();
        assert_eq!(standings(&found), [Interior, LowerBoundary], "seed {seed}: {found:?}");
        let (height, found) = extra_noise(Positive, 1e-7, 1.3).noisy(&[3.0, 1.0], seed).fit();
        assert!(height > -0.05, "seed {seed}: {found:?}");

        let (height, found) = product([1.0, 1.0]).noisy(&[0.0, 0.0, 2.0, 0.0], seed).fit();
        assert!(height > -0.05, "seed {seed}: {height}");
        assert_eq!(standings(&found), [Confounded, Confounded, Interior, NoEffect], "seed {seed}: {found:?}");
    }
}

#[test]
fn neither_heavy_tails_nor_loud_noise_pass_for_curvature() {
    for seed in 0..20 {
        // A guess at the scale is far out in the tails.
        let tails = Formula::new(&[(Real, 1e6 + 3e-4)], |p| {
            let z = (p[0] - 1e6) * 1e3;
            (-COUNT * (z * z).ln_1p(), vec![-2e3 * COUNT * z / (1.0 + z * z)])
        });
        let (height, found) = tails.noisy(&[3e3], seed).fit();
        assert!(height > -0.05, "seed {seed}: {height}");
        assert_error(&found[0], 1e-4, 0.25);

        // One run's gradient is off by ten standard errors.
        let loud = Formula::new(&[(Real, 0.1)], |p| (-0.5 * (p[0] - 9.0).powi(2), vec![9.0 - p[0]]));
        let (height, found) = Formula { most_effort: 1e6, ..loud.noisy(&[10.0], seed) }.fit();
        assert!(height > -0.05, "seed {seed}: {height}");
        assert_error(&found[0], 1.0, 0.25);
    }
}

#[test]
fn noise_that_cannot_be_lowered_is_not_called_convergence() {
    let mut surface =
        Formula { most_effort: 1.0, ..mean_and_sd([0.0, 1.0], [3.0, 2.0]).noisy(&[3.5, 5.0], 1) };
    let verdict = surface.climb().verdict;
    assert!(matches!(verdict, Some(Verdict::Noisy(_))), "{verdict:?}");
}

#[test]
fn profiles_have_the_limits_of_their_closed_forms() {
    let limits = |mut surface: Formula, axis: usize| {
        let trace = surface.climb().profile(&mut surface, axis).unwrap();
        assert!(trace.failures == 0 && trace.points.len() < 25, "{:?}", trace.points);
        trace.limits.map(|limit| limit.map(|theta| surface.axes[axis].value(theta)))
    };
    // With the sd at its best, the profile of the mean is −n/2 log(1 + (miss / sd)²).
    let half = 2.0 * ((3.841_459 / COUNT).exp() - 1.0).sqrt();
    for (sds, tolerance) in [(&[][..], 1e-4), (&[3.5, 5.0], 0.03)] {
        let [low, high] = limits(mean_and_sd([0.0, 1.0], [3.0, 2.0]).noisy(sds, 1), 0).map(Option::unwrap);
        assert!(
            (low - 3.0 + half).abs() < tolerance && (high - 3.0 - half).abs() < tolerance,
            "{low}, {high}"
        );
    }
    for (sample_sd, best) in [(0.9, 1.0), (1.1, 1.21)] {
        let [low, high] = limits(extra_noise(Positive, 1.0, sample_sd), 1);
        let height = |variance: f64| normal(3.0, variance, [3.0, sample_sd]).0;
        let fall = height(best) - height(1.0 + high.unwrap().powi(2));
        assert!(low.is_none() && (fall - 1.9207).abs() < 2e-3, "{low:?}, {fall}");
    }
    assert_eq!(limits(product([1.0, 1.0]), 3), [None, None]);
}
