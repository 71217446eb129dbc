//! A trial for each kernel, and for each way in which a driver's fast arithmetic could spoil one.
//! No size is a multiple of a tile or a vector, so that ragged edges are run.

use super::Trial;
use super::case::Case;
use super::mixture::{Cloud, Mixture, ORDINARY};
use crate::graph::{Func, Id, Op, Reach, Sampler};

type Built = (Case, Vec<Id>);

const KERNEL: Trial =
    Trial { name: "", build: noise, has_adjoints: true, tolerance: 1e-3, floor: 1.0, part_rows: 1 << 22 };
/// Each value is judged by its own size, however small.
const TRAP: Trial = Trial { has_adjoints: false, tolerance: 1e-4, floor: 0.0, ..KERNEL };

pub(super) const TRIALS: &[Trial] = &[
    Trial { name: "noise", build: noise, has_adjoints: false, tolerance: 1e-4, ..KERNEL },
    Trial { name: "draws", build: draws, has_adjoints: false, tolerance: 1e-2, ..KERNEL },
    Trial { name: "matrix products", build: products, ..KERNEL },
    Trial { name: "ancestors", build: || ancestors(3, 1501), ..KERNEL },
    Trial { name: "long sums", build: || ancestors(1, 150_001), ..KERNEL },
    Trial { name: "pairs, d = 1", build: || pairs(2, 1031, 1, false, ORDINARY), ..KERNEL },
    Trial { name: "pairs, d = 11", build: || pairs(1, 601, 11, false, ORDINARY), ..KERNEL },
    Trial {
        name: "pairs, a wide cloud",
        build: || pairs(1, 601, 11, false, Cloud { width: 5e3, ..ORDINARY }),
        ..KERNEL
    },
    Trial { name: "pairs, own sds", build: || pairs(1, 601, 5, true, ORDINARY), ..KERNEL },
    Trial { name: "pairs, short lanes", build: || pairs(37, 13, 3, false, ORDINARY), ..KERNEL },
    Trial { name: "pairs, a wide state", build: || pairs(1, 131, 131, true, ORDINARY), ..KERNEL },
    Trial { name: "pairs, a band", build: band, ..KERNEL },
    Trial { name: "pairs, half precision", build: half, has_adjoints: false, ..KERNEL },
    Trial { name: "transport", build: transport, tolerance: 5e-3, ..KERNEL },
    Trial { name: "sums that underflow or overflow", build: extreme_sums, ..KERNEL },
    Trial { name: "far from every component", build: far_shares, tolerance: 1e-3, ..TRAP },
    Trial { name: "exp near its limits", build: exp_limits, ..TRAP },
    Trial { name: "log near 1, and of tiny numbers", build: logs, ..TRAP },
    Trial { name: "sin and cos of large angles", build: angles, floor: 1.0, tolerance: 2e-5, ..TRAP },
    Trial { name: "powers of negative numbers", build: powers, ..TRAP },
    Trial { name: "a value that overflowed stays lost", build: lost_values, ..TRAP },
    Trial { name: "log gamma", build: gammas, floor: 1e-3, ..TRAP },
    Trial {
        name: "a lane in several bindings",
        build: || pairs(1, 601, 1, false, ORDINARY),
        part_rows: 256,
        ..KERNEL
    },
];

fn noise() -> Built {
    let mut case = Case::new(3, 777);
    let noise = case.graph.noise(3);
    (case, vec![noise])
}

/// Rounding can change a rare draw outright, so it is the mean of z + z² that must agree.
fn draws() -> Built {
    let mut case = Case::new(2, 4099);
    let laws: [(Sampler, &[f64], f64, f64); 7] = [
        (Sampler::Normal, &[], 0.0, 1.0),
        (Sampler::Uniform, &[], 0.5, 0.3),
        (Sampler::LogGamma, &[0.7], -0.9, 1.7),
        (Sampler::Poisson, &[3.0], 3.0, 1.7),
        (Sampler::Poisson, &[1e6], 1e6, 1e3),
        (Sampler::Binomial, &[20.0, 0.3], 6.0, 2.0),
        (Sampler::Binomial, &[1e6, 0.75], 7.5e5, 430.0),
    ];
    let statistic = |((sampler, args, mean, sd), identity): ((Sampler, &[f64], f64, f64), u32)| {
        let args: Vec<Id> = args.iter().map(|&arg| case.random(1, |_| arg)).collect();
        let draw = case.graph.draw(sampler, identity, &args, 1);
        let centred = case.graph.offset(draw, -mean);
        let z = case.graph.scale(centred, 1.0 / sd);
        let both = case.graph.map(Func::MulAdd, &[z, z, z]);
        case.graph.across(Op::Average, both)
    };
    let outputs = laws.into_iter().zip(1..).map(statistic).collect();
    (case, outputs)
}

fn products() -> Built {
    let mut case = Case::new(2, 1031);
    let (vectors, matrix) = (case.random(19, |z| z), case.param(19 * 23));
    let product = case.graph.linear(vectors, matrix);
    let squashed = case.graph.map(Func::Tanh, &[product]);
    let outputs = vec![product, case.graph.sum(squashed), case.graph.peak(product)];
    (case, outputs)
}

fn ancestors(lanes: usize, rows: usize) -> Built {
    let mut case = Case::new(lanes, rows);
    case.draw_ancestors();
    let x = case.random(3, |z| z + 1.0);
    let held = case.graph.hold(x);
    let outputs =
        [(Op::Gather, x), (Op::Average, x), (Op::First, held)].map(|(op, of)| case.graph.across(op, of));
    (case, outputs.into())
}

fn finished(mut mixture: Mixture, reach: Reach) -> Built {
    let value = mixture.value(reach);
    (mixture.case, vec![value])
}

pub(super) fn pairs(lanes: usize, n: usize, d: usize, own_sd: bool, cloud: Cloud) -> Built {
    finished(Mixture::new(lanes, n, d, own_sd, cloud), Reach::All)
}

fn band() -> Built {
    let mut mixture = Mixture::new(2, 67, 3, true, Cloud { width: 10.0, ..ORDINARY });
    mixture.case.indices = (0..2 * 67).map(|at| at * 7 % 67).collect();
    finished(mixture, Reach::Band(5))
}

fn half() -> Built {
    let mut mixture = Mixture::new(1, 601, 5, false, ORDINARY);
    mixture.round_to_half();
    finished(mixture, Reach::All)
}

fn transport() -> Built {
    let (n, mut case) = (67, Case::new(1, 67));
    let weights: Vec<f64> = case.normals(n).iter().map(|z| z.exp()).collect();
    let total: f64 = weights.iter().sum();
    let log_weights = case.given(1, weights.iter().map(|weight| (weight / total).ln()).collect());
    let x = case.random(2, |z| 3.0 + 2.0 * z);
    let moved = case.graph.transport(x, log_weights, n, 0.5, 1e-4);
    (case, vec![moved])
}

/// The rows' sums run from far below the least f32 to far above the greatest.
fn extreme_sums() -> Built {
    let mut mixture = Mixture::new(2, 1031, 1, false, ORDINARY);
    mixture.case.change(mixture.operands[0], |x| 9.0 * x);
    mixture.case.change(mixture.operands[1], |bias| bias + 200.0);
    finished(mixture, Reach::All)
}

/// The shares of a row must add up to 1, though its scores have no fraction left.
fn far_shares() -> Built {
    let mut mixture = Mixture::new(1, 601, 11, false, Cloud { centre: -900.0, width: 1.0, distance: 900.0 });
    let outputs = mixture.value_and_mean_share();
    (mixture.case, outputs.into())
}

/// A case whose one input has these values, and functions of it.
fn of_values(values: &[f64], functions: &[Func]) -> (Case, Id, Vec<Id>) {
    let mut case = Case::new(1, values.len());
    let x = case.given(1, values.to_vec());
    let outputs = functions.iter().map(|&func| case.graph.map(func, &[x])).collect();
    (case, x, outputs)
}

/// A reciprocal may flush above 2¹²⁶, and a built-in `tanh` fail above 43.
fn exp_limits() -> Built {
    let values = [-1e30, -500.0, -86.0, -44.0, -1e-5, 1e-5, 44.0, 86.0, 87.4, 88.0, 89.0, 500.0, 1e30];
    let (mut case, x, mut outputs) = of_values(&values, &[Func::Tanh, Func::Sigmoid, Func::Softplus]);
    // Past 700 the oracle's own exponential overflows.
    let x = case.graph.with_number(Func::Min, x, 500.0);
    let odds = case.graph.map(Func::Exp, &[x]);
    let total = case.graph.offset(odds, 1.0);
    outputs.push(case.graph.div(odds, total));
    (case, outputs)
}

fn logs() -> Built {
    let (mut case, _, mut outputs) =
        of_values(&[2e-38, 1e-30, 1e-9, 1e-4, 3.0, 1e37], &[Func::Log, Func::Log1p, Func::Sqrt]);
    let near_one = case.given(1, vec![0.99, 0.9999, 0.999_999_9, 1.000_000_1, 1.0001, 1.01]);
    outputs.push(case.graph.with_number(Func::LogRatio, near_one, 1.0));
    (case, outputs)
}

fn angles() -> Built {
    let (case, _, outputs) =
        of_values(&[-3000.3, -100.0, -1.5, 1e-3, 3.0, 44.0, 710.0, 5000.5], &[Func::Sin, Func::Cos]);
    (case, outputs)
}

fn powers() -> Built {
    let (mut case, x, _) = of_values(&[-30.0, -2.5, -1.0, -0.1, 0.7, 4.0], &[]);
    let exponent = case.given(1, vec![3.0, -2.0, 7.0, 0.0, 0.5, -1.5]);
    let outputs =
        vec![case.graph.map(Func::Pow, &[x, exponent]), case.graph.map(Func::Atan2, &[exponent, x])];
    (case, outputs)
}

/// Fast math may assume that there is no NaN, and so turn one into a plausible number.
fn lost_values() -> Built {
    let (mut case, x, mut outputs) =
        of_values(&[f64::NAN, 2.0], &[Func::Exp, Func::Log, Func::Sqrt, Func::Tanh]);
    outputs.extend([Func::Min, Func::Max].map(|func| case.graph.with_number(func, x, 1.0)));
    (case, outputs)
}

fn gammas() -> Built {
    let (case, _, outputs) = of_values(&[1e-4, 0.3, 3.0, 7.5, 12.0, 300.0], &[Func::LogGamma, Func::Digamma]);
    (case, outputs)
}
