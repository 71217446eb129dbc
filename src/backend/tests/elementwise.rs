use std::f64::consts::{SQRT_2, TAU};

use super::{Case, Check, USUAL, agree};
use crate::backend::cpu::math::stirling;
use crate::graph::{Func, Id, Level};

type Shape = fn(f64) -> f64;
const ANY: Shape = |z| 4.0 * z;
/// From tiny to past where naive formulas overflow.
const SIZES: Shape = |z| (z * 1e3).sin() * 10f64.powf((2.0 * z).min(1.9));
const POSITIVE: Shape = |z| (4.0 * z).exp();

fn normal_cdf(z: f64) -> f64 {
    0.5 * libm::erfc(-z / SQRT_2)
}

fn log_normal_cdf(z: f64) -> f64 {
    if z > 0.0 { (-normal_cdf(-z)).ln_1p() } else { normal_cdf(z).ln() }
}

#[test]
fn the_normal_s_log_cdf_and_its_slope_hold_far_past_where_the_cdf_underflows() {
    let mut case = Case::new(1, 200);
    let z = case.random(1, |z| -30.0 - (4.0 * z).exp());
    let outputs = [Func::LogNormalCdf, Func::InverseMills].map(|func| case.graph.map(func, &[z]));
    let check = Check { tolerance: 2e-6, floor: 0.0, gpus: 1, runs: 1, adjoints: false };
    let oracle = case.check("far tails", &outputs, check);
    // Laplace's continued fraction.
    let slope = |&z: &f64| (1..60).rev().fold(-z, |rest, k| f64::from(k) / rest - z);
    let log_cdf = |z: &f64| -0.5 * z * z - (TAU.sqrt() * slope(z)).ln();
    let expected = [case.values(z).iter().map(log_cdf).collect(), case.values(z).iter().map(slope).collect()];
    agree("far tails", &oracle, &expected, Check { tolerance: 1e-13, ..check });
}

#[test]
fn a_large_angle_loses_nothing_to_its_whole_turns() {
    let mut case = Case::new(1, 500);
    let angle = case.random(1, |z| 5e3 * z);
    let outputs = [Func::Sin, Func::Cos].map(|func| case.graph.map(func, &[angle]));
    case.check(
        "large angles",
        &outputs,
        Check { tolerance: 1e-6, gpus: 1, runs: 1, adjoints: false, ..USUAL },
    );
}

#[test]
fn every_function_and_its_adjoint_agree_with_libm_and_the_oracle() {
    type Reference = fn(&[f64]) -> f64;
    // The floor is for functions that cross 0 where their argument's rounding is not small.
    let table: [(Func, &[Shape], Reference, f64); 38] = [
        (Func::Neg, &[ANY], |v| -v[0], 0.0),
        (Func::Exp, &[SIZES], |v| v[0].exp(), 0.0),
        (Func::Log, &[POSITIVE], |v| v[0].ln(), 0.01),
        (Func::Log1p, &[POSITIVE], |v| v[0].ln_1p(), 0.0),
        (Func::Expm1, &[SIZES], |v| v[0].exp_m1(), 0.0),
        (Func::Round, &[|z| (8.0 * z).floor() / 4.0], |v| v[0].round_ties_even(), 0.0),
        (Func::NormalCdf, &[|z| 2.5 * z], |v| normal_cdf(v[0]), 0.0),
        (Func::LogNormalCdf, &[|z| 4.0 * z - 8.0], |v| log_normal_cdf(v[0]), 0.0),
        (Func::InverseMills, &[|z| z], |v| (-0.5 * v[0] * v[0]).exp() / TAU.sqrt() / normal_cdf(v[0]), 0.0),
        (Func::Equal, &[|z| z.round(), |z| z.round()], |v| f64::from(v[0] == v[1]), 0.0),
        (Func::Sqrt, &[POSITIVE], |v| v[0].sqrt(), 0.0),
        (Func::Abs, &[ANY], |v| v[0].abs(), 0.0),
        (Func::Sign, &[ANY], |v| v[0].signum(), 0.0),
        (Func::Floor, &[ANY], |v| v[0].floor(), 0.0),
        (Func::Sin, &[SIZES], |v| v[0].sin(), 1.0),
        (Func::Cos, &[SIZES], |v| v[0].cos(), 1.0),
        (Func::Tanh, &[SIZES], |v| v[0].tanh(), 0.1),
        (Func::Sigmoid, &[SIZES], |v| 1.0 / (1.0 + (-v[0]).exp()), 1e-15),
        (Func::Softplus, &[SIZES], |v| v[0].exp().ln_1p(), 1e-15),
        (Func::LogGamma, &[|z| z.exp() * 3.0], |v| libm::lgamma(v[0]), 0.1),
        (Func::Digamma, &[|z| z.exp() * 3.0], |v| crate::backend::cpu::math::digamma(v[0]), 0.1),
        (Func::LogBell, &[ANY], |v| -0.5 * v[0] * v[0], 0.0),
        (Func::RoundHalf, &[SIZES], |v| half::f16::from_f32(v[0] as f32).to_f64(), 0.0),
        (Func::Add, &[ANY, ANY], |v| v[0] + v[1], 0.0),
        (Func::Sub, &[ANY, ANY], |v| v[0] - v[1], 0.0),
        (Func::Mul, &[ANY, ANY], |v| v[0] * v[1], 0.0),
        (Func::Div, &[ANY, POSITIVE], |v| v[0] / v[1], 0.0),
        (Func::Pow, &[|z| z, |z| z.round()], |v| v[0].powf(v[1]), 0.01),
        (Func::Atan2, &[ANY, ANY], |v| v[0].atan2(v[1]), 0.0),
        (Func::Min, &[ANY, ANY], |v| v[0].min(v[1]), 0.0),
        (Func::Max, &[ANY, ANY], |v| v[0].max(v[1]), 0.0),
        (Func::Greater, &[ANY, ANY], |v| f64::from(v[0] > v[1]), 0.0),
        (
            Func::LogRatio,
            &[|z| 1e3 * (z * z * z).exp(), |_| 1e3],
            |v| ((v[0] - v[1]) / v[1]).ln_1p().max((v[0] / v[1]).ln() - 1e-13),
            1e-3,
        ),
        (
            Func::SizedDeviance,
            &[|z| (z.exp() * 3.0).floor(), |z| 50.0 * z.exp() + 60.0, |z| z.exp()],
            |v| v[0] * (v[0].max(1.0) / v[1]).ln() - (v[0] + v[2]) * ((v[0] + v[2]) / (v[1] + v[2])).ln(),
            0.1,
        ),
        (Func::MulAdd, &[ANY, ANY, ANY], |v| v[0] * v[1] + v[2], 0.1),
        (Func::SubMul, &[ANY, ANY, ANY], |v| (v[0] - v[1]) * v[2], 0.0),
        (Func::Select, &[ANY, ANY, ANY], |v| if v[0] > 0.0 { v[1] } else { v[2] }, 0.0),
        (Func::Leak, &[ANY, ANY, ANY], |v| if v[0] > 0.0 { v[1] } else { v[1] * v[2] }, 0.0),
    ];
    for (func, shapes, reference, floor) in table {
        let mut case = Case::new(3, 37);
        let args: Vec<Id> = shapes
            .iter()
            .map(|&shape| {
                case.random(
                    5,
                    if func == Func::LogRatio {
                        Box::new(move |z: f64| shape(z.clamp(-1.9, 1.9))) as Box<dyn Fn(f64) -> f64>
                    } else {
                        Box::new(shape)
                    },
                )
            })
            .collect();
        let (out, name) = (case.graph.map(func, &args), format!("{func:?}"));
        let oracle = case.check(&name, &[out], Check { floor, gpus: 1, runs: 1, ..USUAL });
        let expected = (0..oracle[0].len())
            .map(|at| reference(&args.iter().map(|&arg| case.values(arg)[at]).collect::<Vec<f64>>()))
            .collect();
        agree(&name, &oracle[..1], &[expected], Check { tolerance: 1e-12, floor, ..USUAL });
    }
}

#[test]
fn digamma_is_the_slope_of_log_gamma() {
    for x in [1e-3, 0.4, 1.0, 1.4616, 7.5, 300.0, 1e6] {
        let slope = (libm::lgamma(x * (1.0 + 1e-5)) - libm::lgamma(x * (1.0 - 1e-5))) / (2e-5 * x);
        assert!((crate::backend::cpu::math::digamma(x) - slope).abs() < 1e-8 * (1.0 + slope.abs()), "{x}");
    }
}

#[test]
fn the_deviance_agrees_with_its_formula_near_the_mean_and_far_from_it() {
    let mut case = Case::new(3, 37);
    let (count, mean) = (case.random(5, |z| (9.0 * z * z).floor()), case.random(5, |z| 5.0 * z.exp()));
    let excess = case.graph.sub(mean, count);
    let out = case.graph.map(Func::Deviance, &[count, mean, excess]);
    let oracle = case.check("deviance", &[out], Check { floor: 0.01, gpus: 1, runs: 1, ..USUAL });
    let plain = |(&y, &m): (&f64, &f64)| y * (y.max(1.0) / m).ln() + m - y;
    let expected = case.values(count).iter().zip(case.values(mean)).map(plain).collect();
    agree("deviance", &oracle[..1], &[expected], Check { tolerance: 1e-12, floor: 0.01, ..USUAL });
}

#[test]
fn each_derivative_of_the_stirling_remainder_is_the_slope_of_the_one_before() {
    for x in [1e-3_f64, 0.4, 1.0, 7.5, 12.0, 300.0] {
        assert!((stirling(x, 0) - libm::lgamma(x + 1.0) + x * x.ln() - x).abs() < 1e-12, "{x}");
        for order in 0..4 {
            let slope = (stirling(x * (1.0 + 1e-4), order) - stirling(x * (1.0 - 1e-4), order)) / (2e-4 * x);
            assert!((stirling(x, order + 1) / slope - 1.0).abs() < 1e-6, "{x}, order {order}");
        }
    }
    let mut case = Case::new(3, 37);
    let x = case.random(5, POSITIVE);
    let orders = [0.0, 1.0, 2.0].map(|order| case.graph.with_number(Func::Stirling, x, order));
    let check = Check { tolerance: 1e-4, floor: 0.0, gpus: 1, runs: 1, adjoints: false };
    case.check("Stirling", &orders[..1], Check { floor: 0.1, ..check });
    case.check("Stirling's derivatives", &orders[1..], check);
}

#[test]
fn the_slope_of_digamma_is_the_sum_of_inverse_squares() {
    let mut case = Case::new(1, 50);
    let x = case.random(1, POSITIVE);
    let (out, one) = (case.graph.map(Func::Digamma, &[x]), case.graph.number(1.0));
    let slope = case.graph.reverse(Level::Particle, &[(out, one)], &|_| true).inputs[0].1;
    let oracle = case.check("trigamma", &[slope], Check { floor: 0.0, gpus: 1, runs: 1, ..USUAL });
    // The terms past the last add up to the integral from the midpoint on.
    let sum = |&x: &f64| (0..10_000).map(|k| (x + f64::from(k)).powi(-2)).sum::<f64>() + 1.0 / (x + 9999.5);
    let expected = case.values(x).iter().map(sum).collect();
    agree("trigamma", &oracle[..1], &[expected], Check { tolerance: 1e-9, floor: 0.0, ..USUAL });
}

#[test]
fn fused_runs_broadcast_slice_and_fold_over_ragged_sizes() {
    for (lanes, rows, width) in [(1, 1, 2), (5, 7, 3), (2, 33, 17), (1, 1301, 147)] {
        let mut case = Case::new(lanes, rows);
        let inputs: Vec<Id> = (0..9).map(|_| case.random(width, |z| z)).collect();
        let (column, row, number) = (case.random(1, |z| z), case.param(width), case.param(1));
        let graph = &mut case.graph;
        // More inputs than one kernel can bind. No link has a gain above 1, which would compound the rounding.
        let first = graph.add(inputs[0], row);
        let many = inputs[1..].iter().fold(first, |sum, &input| {
            let (squashed, scaled) = (graph.map(Func::Tanh, &[sum]), graph.mul(input, number));
            graph.add(squashed, scaled)
        });
        let scaled = graph.mul(many, column);
        let (sum, peak, tail) = (graph.sum(scaled), graph.peak(many), graph.slice(scaled, 1, width - 1));
        let rows_of_param = graph.each(row, width);
        let (centred, joined) = (graph.sub(scaled, sum), graph.concatenate(&[tail, peak, rows_of_param]));
        // An adjoint through eight tanhs is off by more than the usual tolerance on the GPU.
        let check = Check { tolerance: 1e-4, ..USUAL };
        case.check(&format!("maps {lanes} × {rows} × {width}"), &[centred, joined], check);
    }
}

#[test]
fn noise_is_the_same_everywhere_and_standard_normal() {
    for (lanes, rows, width) in [(1, 1, 1), (3, 5, 3), (1, 70_001, 3)] {
        let mut case = Case::new(lanes, rows);
        let noise = case.graph.noise(width);
        let draws = case
            .check(
                "noise",
                &[noise],
                Check { adjoints: false, gpus: if rows > 1000 { 1 } else { usize::MAX }, ..USUAL },
            )
            .remove(0);
        let count = draws.len() as f64;
        let mean_of = |f: &dyn Fn(&[f64]) -> f64| draws.windows(2).map(f).sum::<f64>() / count;
        // Each statistic with its mean and variance.
        type Statistic<'a> = &'a dyn Fn(&[f64]) -> f64;
        let statistics: [(Statistic, f64, f64); 5] = [
            (&|z| z[0], 0.0, 1.0),
            (&|z| z[0].powi(2), 1.0, 2.0),
            (&|z| z[0].powi(4), 3.0, 96.0),
            (&|z| z[0] * z[1], 0.0, 1.0),
            (&|z| (z[0] * z[1]).powi(2), 1.0, 12.0),
        ];
        for (statistic, mean, variance) in statistics.into_iter().filter(|_| rows > 1000) {
            assert!((mean_of(statistic) - mean).abs() < 4.0 * (variance / count).sqrt());
        }
    }
    let mut case = Case::new(1, 777);
    let noise = case.graph.noise(3);
    case.check("noise in parts", &[noise], Check { adjoints: false, ..USUAL });
}
