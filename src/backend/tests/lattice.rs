//! The lattice, on every back end, against the exact kernel in f64.

use std::f64::consts::LOG2_E;

use super::{Case, Check, Compiled, Cpu, GPUS, USUAL, agree};
use crate::backend::trial::case::Prepared;
use crate::backend::{Interpreter, Machine, Real};
use crate::graph::{LOG_ZERO, Reach};

const ASKED: Reach = Reach::Lattice { always: true };
/// 10⁻⁴ nats, in the kernel's base.
const PROMISE: f64 = 1e-4 * LOG2_E;
/// f32's own rounding, as a share of a score.
const ROUNDING: f64 = 4e-7;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Shape {
    Ordinary,
    /// Log weights with an sd of 20 nats, and some weights of 0.
    Uneven,
    /// Rows three times as wide as the components.
    Tails,
    /// Every row is 40 sds from every component.
    Apart,
    FarFromZero,
    /// A row, a heavy component and a row beside it, each 10,000 sds away; and a needle among own sds.
    Outliers,
    /// Components over 10,000 sds, of which only those near the rows have weight.
    FirstStep,
    TooWide,
}

/// The operands of some lanes.
#[derive(Clone, Default)]
struct Cloud {
    n: usize,
    d: usize,
    x: Vec<f64>,
    bias: Vec<f64>,
    mean: Vec<f64>,
    precision: Vec<f64>,
    adjoint: Vec<f64>,
}

impl Cloud {
    /// The adjoint has both signs for an odd seed; else the shares are smoothing weights.
    fn new(n: usize, d: usize, own_sd: bool, shape: Shape, seed: usize) -> Self {
        let mut source = Case::new(seed, n);
        let size = (0.2 * source.normals(1)[0]).exp() * [3.0, 1.5, 0.7][d - 1];
        let mut draw =
            |count: usize, shape: &dyn Fn(f64) -> f64| source.normals(count).into_iter().map(shape).collect();
        let (centre, distance, [rows, means]) = match shape {
            Shape::Tails => (0.0, 0.0, [3.0 * size, size]),
            Shape::Apart => (0.0, 34.0 / (d as f64).sqrt() + 6.0 * size, [size; 2]),
            Shape::FarFromZero => (-2e4, 0.0, [size; 2]),
            Shape::FirstStep => (0.0, 0.0, [size, 1e4]),
            Shape::TooWide => (0.0, 0.0, [1e4; 2]),
            _ => (0.0, 0.0, [size; 2]),
        };
        let uneven = |z: f64| if z < -1.5 { LOG_ZERO } else { 29.0 * z - 90.0 };
        let mut cloud = Self {
            n,
            d,
            x: draw(n * d, &|z| centre + distance + rows * z),
            bias: draw(n, &|z| if shape == Shape::Uneven { uneven(z) } else { z - 8.0 }),
            mean: draw(n * d, &|z| centre + means * z),
            precision: draw(if own_sd { n * d } else { 0 }, &|z| 0.7 / (1.0 + z * z)),
            adjoint: draw(n, &|z| if seed % 2 == 1 { z } else { z.exp() }),
        };
        if shape == Shape::Outliers {
            (cloud.x[0], cloud.mean[5 * d], cloud.bias[5], cloud.x[7 * d]) = (1e4, -1e4, 0.0, -1e4 + 0.5);
            cloud.precision.iter_mut().skip(9 * d).take(1).for_each(|needle| *needle = 1e6);
        }
        if shape == Shape::FirstStep {
            cloud.mean[..20 * d].copy_from_slice(&cloud.x[20 * d..40 * d]);
            cloud
                .bias
                .iter_mut()
                .zip(cloud.mean.chunks(d))
                .for_each(|(bias, mean)| *bias -= 0.1 * mean[0].powi(2));
        }
        cloud
    }

    fn beside(mut self, other: &Self) -> Self {
        self.x.extend(&other.x);
        self.bias.extend(&other.bias);
        self.mean.extend(&other.mean);
        self.precision.extend(&other.precision);
        self.adjoint.extend(&other.adjoint);
        self
    }

    fn job(&self, reach: Reach) -> Job {
        let (d, mut case) = (self.d, Case::new(self.bias.len() / self.n, self.n));
        let [x, bias, mean] = [(d, &self.x), (1, &self.bias), (d, &self.mean)]
            .map(|(width, values)| case.given(width, values.clone()));
        let precision = (!self.precision.is_empty()).then(|| case.given(d, self.precision.clone()));
        let value = case.graph.log2_mixture(x, bias, mean, precision, reach);
        let prepared = case.prepare(&[value], true);
        case.values.last_mut().unwrap().1 =
            self.adjoint.iter().map(|&value| f64::from(value as f32)).collect();
        Job { case, prepared }
    }
}

struct Job {
    case: Case,
    prepared: Prepared,
}

/// The value and the operands' adjoints, and for each lane whether it took a lattice.
#[derive(PartialEq)]
struct Answer {
    outputs: Vec<Vec<f64>>,
    served: Vec<bool>,
}

impl Job {
    fn on<T: Real>(&self, machine: &mut dyn Machine<T>, parallel: bool) -> Answer {
        let mut interpreter = Interpreter::default();
        interpreter.parallel = parallel;
        let outputs = self.case.run_by(&mut interpreter, &self.prepared, machine).unwrap();
        let served =
            (0..self.case.frame.lanes).map(|lane| interpreter.lattice.served.get(lane) == Some(&1)).collect();
        Answer { outputs, served }
    }

    fn on_cpu<T: Real>(&self, parallel: bool) -> Answer {
        self.on::<T>(&mut Cpu::new(&Compiled::new(&self.prepared.code), parallel), parallel)
    }

    fn on_gpu(&self, tuning: usize) -> Answer {
        self.on(&mut self.case.machine_on(&GPUS[tuning].1, &self.prepared).unwrap(), false)
    }
}

fn assert_promise(name: &str, found: f64, exact: f64, rounding: f64) {
    assert!((found - exact).abs() <= PROMISE + rounding * exact.abs(), "{name}: {found}, expected {exact}");
}

/// Checks a lane's answer. `rounding` is that of its number type.
fn assert_near(name: &str, found: &Answer, exact: &Answer, rounding: f64) {
    assert_eq!(found.served, [true], "{name}");
    let values = &exact.outputs[0];
    found.outputs[0]
        .iter()
        .zip(values)
        .for_each(|(&found, &exact)| assert_promise(name, found, exact, rounding));
    // The outliers' rows have one component to themselves, whose share rounding cannot change.
    let largest = values.iter().map(|value| value.abs()).filter(|&size| size < 1e5).fold(0.0, f64::max);
    let options = Check { tolerance: 1e-4 + rounding * largest, ..USUAL };
    agree(name, &found.outputs, &exact.outputs, options);
}

const SERVED: [Shape; 7] = [
    Shape::Ordinary,
    Shape::Uneven,
    Shape::Tails,
    Shape::Apart,
    Shape::FarFromZero,
    Shape::Outliers,
    Shape::FirstStep,
];

fn forms() -> impl Iterator<Item = (usize, bool)> {
    (1..=3).flat_map(|d| [(d, false), (d, true)])
}

#[test]
fn the_lattice_agrees_with_the_exact_kernel_on_the_cpu() {
    for (d, own_sd) in forms() {
        for (seed, shape) in SERVED.into_iter().cycle().take([42, 14, 7][d - 1]).enumerate() {
            let cloud = Cloud::new(150 + 7 * seed, d, own_sd, shape, seed);
            let name = format!("{shape:?}, d = {d}, own sd {own_sd}, seed {seed}");
            let (job, exact) = (cloud.job(ASKED), cloud.job(Reach::All).on_cpu::<f64>(false));
            assert_near(&name, &job.on_cpu::<f32>(false), &exact, ROUNDING);
            if d < 3 {
                assert_near(&format!("{name}, in f64"), &job.on_cpu::<f64>(false), &exact, 0.0);
            }
        }
    }
}

#[test]
fn the_lattice_agrees_with_the_exact_kernel_on_the_gpu() {
    for (d, own_sd) in forms() {
        for (seed, shape) in SERVED.into_iter().enumerate().filter(|(seed, _)| d < 3 || seed % 4 == 1) {
            let cloud = Cloud::new(150, d, own_sd, shape, seed);
            let (job, exact) = (cloud.job(ASKED), cloud.job(Reach::All).on_cpu::<f64>(false));
            for tuning in 0..if (d, own_sd, shape) == (1, true, Shape::Outliers) { GPUS.len() } else { 1 } {
                let name = format!("{shape:?}, d = {d}, own sd {own_sd}, {}", GPUS[tuning].0);
                assert_near(&name, &job.on_gpu(tuning), &exact, ROUNDING);
            }
        }
    }
}

#[test]
fn small_smoothing_weights_are_right_too() {
    for (d, own_sd) in forms() {
        let cloud = Cloud::new(400, d, own_sd, Shape::Uneven, 2);
        let (found, exact) =
            (cloud.job(ASKED).on_cpu::<f32>(false), cloud.job(Reach::All).on_cpu::<f64>(false));
        let smallest = 1e-11 * cloud.adjoint.iter().sum::<f64>();
        let pairs = || found.outputs[2].iter().zip(&exact.outputs[2]).filter(|(_, exact)| **exact > smallest);
        assert!(found.served[0] && pairs().any(|(_, exact)| *exact < 1e3 * smallest));
        pairs().for_each(|(found, exact)| {
            assert_promise(&format!("d = {d}"), found.log2(), exact.log2(), ROUNDING)
        });
    }
}

#[test]
fn one_or_two_particles_take_a_lattice_if_asked() {
    for ((d, own_sd), n) in forms().flat_map(|form| [(form, 1), (form, 2)]) {
        let cloud = Cloud::new(n, d, own_sd, Shape::Ordinary, 0);
        let (found, exact) =
            (cloud.job(ASKED).on_cpu::<f32>(false), cloud.job(Reach::All).on_cpu::<f64>(false));
        assert_near(&format!("{n} × {d}, own sd {own_sd}"), &found, &exact, ROUNDING);
    }
}

#[test]
fn f64_takes_a_lattice_by_itself_only_as_fine_as_it_is() {
    for own_sd in [false, true] {
        let cloud = Cloud::new(4000, 1, own_sd, Shape::Ordinary, 1);
        let found = cloud.job(Reach::Lattice { always: false }).on_cpu::<f64>(false);
        assert!(found.served[0]);
        let exact = cloud.job(Reach::All).on_cpu::<f64>(false);
        agree("f64", &found.outputs, &exact.outputs, Check { tolerance: 1e-9, ..USUAL });
    }
}

#[test]
fn a_lane_chooses_alone_and_one_too_wide_is_exact() {
    let [narrow, wide] = [Shape::Ordinary, Shape::TooWide].map(|shape| Cloud::new(150, 2, true, shape, 1));
    let runs: [fn(&Job) -> Answer; 2] = [|job| job.on_cpu::<f32>(false), |job| job.on_gpu(0)];
    for run in runs {
        let both = run(&wide.clone().beside(&narrow).job(ASKED));
        assert_eq!(both.served, [false, true]);
        let (exact, alone) = (run(&wide.clone().beside(&wide).job(Reach::All)), run(&narrow.job(ASKED)));
        for ((both, exact), alone) in both.outputs.iter().zip(&exact.outputs).zip(&alone.outputs) {
            assert!(*both == [&exact[..alone.len()], alone].concat());
        }
    }
}

#[test]
fn a_weight_or_a_point_that_is_no_number_is_not_lost() {
    for (own_sd, operand) in [false, true].into_iter().flat_map(|own_sd| (0..3).map(move |at| (own_sd, at))) {
        let mut cloud = Cloud::new(300, 1, own_sd, Shape::Ordinary, 0);
        [&mut cloud.x, &mut cloud.bias, &mut cloud.mean][operand][17] = f64::NAN;
        let [found, exact] =
            [ASKED, Reach::All].map(|reach| cloud.job(reach).on_cpu::<f32>(false).outputs.remove(0));
        for (found, exact) in found.into_iter().zip(exact) {
            assert!(
                found.is_nan() && exact.is_nan() || (found - exact).abs() < PROMISE,
                "{found} for {exact}"
            );
        }
    }
}

/// Past the reach of the exact kernel, so some rows are summed plainly; and the shares must keep their total.
#[test]
fn large_clouds_with_outliers_take_a_lattice_by_themselves_and_keep_their_digits() {
    for (n, d, own_sd) in [(1 << 20, 1, false), (1 << 17, 1, true), (40_001, 2, false), (40_001, 3, false)] {
        let job = Cloud::new(n, d, own_sd, Shape::Outliers, 2).job(Reach::Lattice { always: false });
        let operand = |at: usize| &job.case.values[at].1;
        let plainly = |row: usize| {
            let loss = |at: usize| {
                (operand(0)[row * d + at % d] - operand(2)[at]).powi(2)
                    * if own_sd { operand(3)[at] } else { 1.0 }
            };
            let scores: Vec<f64> =
                (0..n).map(|j| operand(1)[j] - (j * d..(j + 1) * d).map(loss).sum::<f64>()).collect();
            let peak = scores.iter().copied().fold(f64::MIN, f64::max);
            (row, peak + scores.iter().map(|score| (score - peak).exp2()).sum::<f64>().log2())
        };
        let exact = [0, 7, 1, n / 3, n / 2, n - 1].map(plainly);
        let mut answers = vec![job.on_cpu::<f32>(false)];
        assert!(answers[0] == job.on_cpu::<f32>(true), "threads change the result");
        answers.extend(own_sd.then(|| job.on_gpu(0)));
        for Answer { outputs, served } in answers {
            assert!(served[0], "{n} × {d}");
            exact.iter().for_each(|&(row, exact)| assert_promise("large", outputs[0][row], exact, ROUNDING));
            let [shares, total] =
                [&outputs[2], &job.case.values.last().unwrap().1].map(|all| all.iter().sum::<f64>());
            assert!((shares / total - 1.0).abs() < 1e-5, "{n} × {d}: {shares} of {total}");
        }
    }
}
