//! The distributions of observations: their densities, their draws, and tables with one for each column.

mod censored;
mod columns;

use std::f64::consts::{PI, TAU};

use libm::lgamma;
use vmpf::{Data, Gradient, Method, Model, Precision, SimulateOptions, StateOptions};

use crate::reference::bell;
use crate::support::*;

fn case(model: &str, data: &str) -> (Model, Data) {
    let model = Model::from_file(path(&format!("tests/cases/observations/{model}.toml"))).unwrap();
    let data = model.read_data(path(&format!("tests/cases/observations/{data}.csv"))).unwrap();
    (model, data)
}

/// A model whose state is always its parameters `a` and `b`.
fn held(observation: &str, [a, b]: [f64; 2]) -> Model {
    let laws = "initial = 'normal([a, b], 0)'\ntransition = 'normal(x, 0)'";
    let text = format!(
        "[model]\nstate = ['u', 'v']\n{laws}\nobservation = '{observation}'\n[params]\na = {a:e}\nb = {b:e}"
    );
    text.parse().unwrap_or_else(|error| panic!("{error}"))
}

fn simulated(model: &Model, steps: usize) -> vmpf::Result<Vec<f64>> {
    let mut options = SimulateOptions::default();
    options.steps = steps;
    Ok(model.simulate(&options)?.observations)
}

#[test]
fn the_cases_have_their_values() {
    for (name, data, exact) in [
        ("heading", "heading", 40.6645),
        ("zeros", "counts", -100.5572),
        ("own", "counts", -142.4375),
        ("offset", "counts", -68.1492),
        ("censored", "censored", -22.8063),
    ] {
        let (model, data) = case(name, data);
        let bare = run(CPU.filter(&model, &data).method(Method::Auto), 32);
        assert_unbiased(name, &bare, exact, 0.04);
        assert_eq!(codes(&bare.diagnostics), [""; 0], "{name}");
        let method = if name == "own" { Method::Smc } else { Method::Lookahead };
        assert_unbiased(name, &run(GPU.filter(&model, &data).method(method).particles(256), 32), exact, 0.06);
    }
}

#[test]
fn an_offset_of_log_zero_has_the_gradient_of_a_rate_of_zero() {
    let (offset, data) = case("offset", "counts");
    let text = std::fs::read_to_string(path("tests/cases/observations/offset.toml")).unwrap();
    let product: Model = text.replace("exp(x + b + log(effort))", "effort * exp(x + b)").parse().unwrap();
    let named: Model =
        (text.replace("x + b + log(effort)", "eta") + "[let]\neta = 'log(effort) + x + b'").parse().unwrap();
    let slope = |model: &Model| {
        let filter = CPU.filter(model, &data).method(Method::Smc).particles(64).precision(Precision::F64);
        gradient_of(&run(filter.gradient(Gradient::Score), 1))
    };
    for model in [&offset, &named] {
        assert_close("an offset", &slope(model), &slope(&product), 1e-10);
    }
    for (effort, words) in [(0.0, "weight 0"), (-1.0, "`log` needs")] {
        let data = series(&[1.0], 1).with_input("effort", &[effort]).unwrap();
        assert_refused(CPU.filter(&offset, &data).build().unwrap().bound(1), &[words]);
    }
}

/// By the trapezoid rule, which on a circle is exact to rounding.
fn around(function: impl Fn(f64) -> f64) -> f64 {
    (0..4000).map(|k| function(TAU * f64::from(k) / 4000.0)).sum::<f64>() * TAU / 4000.0
}

fn von_mises(y: f64, [mean, kappa]: [f64; 2]) -> f64 {
    kappa * ((y - mean).cos() - 1.0) - around(|angle| (kappa * (angle.cos() - 1.0)).exp()).ln()
}

fn gamma(y: f64, [shape, rate]: [f64; 2]) -> f64 {
    shape * rate.ln() + (shape - 1.0) * y.ln() - rate * y - lgamma(shape)
}

type Density = fn(f64, [f64; 2]) -> f64;

/// A formula in the state, its log density, and some values with the parameters to try them at.
#[rustfmt::skip]
const DENSITIES: [(&str, Density, &[[f64; 3]]); 8] = [
    ("gamma(u, v)", gamma, &[[1.3, 2.0, 0.5], [1e-60, 0.05, 3.0], [1001.0, 1e6, 1e3], [90.0, 1.0, 1.0]]),
    ("exponential(u * v)", |y, [a, b]| (a * b).ln() - a * b * y, &[[0.0, 2.0, 0.5], [7.0, 3.0, 0.1]]),
    ("lognormal(u, v)", |y, [a, b]| (bell(y.ln(), a, b) / y).ln(), &[[2.0, 0.3, 0.5], [1e50, 115.0, 0.25]]),
    (
        "beta(u, v)",
        |y, [a, b]| lgamma(a + b) - lgamma(a) - lgamma(b) + (a - 1.0) * y.ln() + (b - 1.0) * (-y).ln_1p(),
        &[[0.3, 2.0, 5.0], [1e-50, 0.1, 0.2], [1.0 - 1e-12, 3.0, 0.5], [0.2505, 1e5, 3e5]],
    ),
    ("von_mises(u, v)", von_mises, &[[-3.0, 3.0, 2.0], [1.0, 0.5, 0.01], [0.2, 0.0, 19.5], [0.2, 6.25, 20.0], [0.2, 0.0, 20.5], [1.01, 1.0, 1e4]]),
    (
        "zero_inflated(u, poisson(v))",
        |y, [p, rate]| (p * f64::from(y == 0.0) + (1.0 - p) * (y * rate.ln() - rate - lgamma(y + 1.0)).exp()).ln(),
        &[[0.0, 0.25, 1.5], [3.0, 0.25, 1.5], [0.0, 0.5, 500.0], [0.0, 0.5, 1e-9]],
    ),
    (
        "zero_inflated(u, gamma(2, v))",
        |y, [p, rate]| if y == 0.0 { p.ln() } else { (1.0 - p).ln() + gamma(y, [2.0, rate]) },
        &[[0.0, 0.25, 1.5], [0.7, 0.25, 1.5]],
    ),
    ("log_density(log(u / y) - v * sqrt(y))", |y, [a, b]| (a / y).ln() - b * y.sqrt(), &[[4.0, 2.0, 0.5]]),
];

#[test]
fn each_density_and_its_gradient_agree_with_the_plain_formula() {
    for (formula, density, points) in DENSITIES {
        for (engine, precision, tolerance) in
            [(&*CPU, Precision::F64, 1e-6), (&CPU, Precision::F32, 3e-4), (&GPU, Precision::F32, 3e-4)]
        {
            for &[y, a, b] in points {
                // Slopes are for a change of the parameter's own size. The gap must add nothing.
                let sizes = [a, b].map(|value| if value == 0.0 { 1.0 } else { value });
                let slope =
                    |[da, db]: [f64; 2]| (density(y, [a + da, b + db]) - density(y, [a - da, b - db])) / 2e-5;
                let expected =
                    [density(y, [a, b]), slope([1e-5 * sizes[0], 0.0]), slope([0.0, 1e-5 * sizes[1]])];
                let filter = engine.filter(&held(formula, [a, b]), &series(&[y, GAP], 1)).method(Method::Smc);
                let estimate = run(filter.particles(1).precision(precision).gradient(Gradient::Biased), 1);
                let gradient = gradient_of(&estimate);
                let found = [estimate.bound, gradient[0] * sizes[0], gradient[1] * sizes[1]];
                assert_close(
                    &format!("{formula} at {a}, {b}, y = {y}, {precision}"),
                    &found,
                    &expected,
                    tolerance,
                );
            }
        }
    }
}

#[test]
fn a_median_of_zero_explains_no_value_but_stops_no_other_particle() {
    let model = model(1, "normal(x, 1)", "lognormal(log(x > 0), 1)", "");
    for engine in engines() {
        let estimate = run(engine.filter(&model, &series(&[1.0], 1)).method(Method::Smc).particles(256), 32);
        assert_unbiased("half the particles", &estimate, (0.5 * bell(0.0, 0.0, 1.0)).ln(), 0.02);
    }
}

#[test]
fn draws_have_the_moments_of_their_distributions() {
    let resultant =
        |kappa: f64, n: f64| around(|angle| (n * angle).cos() * von_mises(angle, [0.0, kappa]).exp());
    type Moment = (fn(f64) -> f64, f64);
    let table: [(&str, [Moment; 2]); 8] = [
        ("gamma(3, 2)", [(|y| y, 1.5), (|y| y * y, 3.0)]),
        ("exponential(4)", [(|y| y, 0.25), (|y| y * y, 0.125)]),
        ("lognormal(1, 0.5)", [(f64::ln, 1.0), (|y| (y.ln() - 1.0).powi(2), 0.25)]),
        ("beta(2, 6)", [(|y| y, 0.25), (|y| y * y, 1.0 / 12.0)]),
        (
            "von_mises(9, 2)",
            [(|y| (y - 9.0).cos(), resultant(2.0, 1.0)), (|y| (2.0 * y - 18.0).cos(), resultant(2.0, 2.0))],
        ),
        ("von_mises(9, 0)", [(|y| y, 0.0), (f64::abs, 0.5 * PI)]),
        (
            "zero_inflated(0.25, poisson(2))",
            [(|y| y, 1.5), (|y| f64::from(y == 0.0), 0.25 + 0.75 * (-2f64).exp())],
        ),
        ("zero_inflated(0.25, normal(1, 1))", [(|y| y * y, 1.5), (|y| f64::from(y == 0.0), 0.25)]),
    ];
    for (formula, moments) in table {
        let draws = simulated(&held(formula, [0.0; 2]), 10_000).unwrap();
        for (function, expected) in moments {
            assert_mean(formula, draws.iter().map(|&y| function(y)), expected, 0.05);
        }
    }
}

#[test]
fn predictions_of_an_angle_do_not_break_at_half_a_turn() {
    let (model, mut options) = (held("von_mises(u, v)", [3.1, 100.0]), StateOptions::default());
    (options.forecast, options.residuals) = (1, true);
    let mut filter = CPU.filter(&model, &series(&[3.0, 3.2 - TAU], 1)).method(Method::Smc).build().unwrap();
    let rows = filter.states(&options).unwrap().rows;
    let found =
        [rows[0].residuals[0].unwrap(), rows[1].residuals[0].unwrap(), 10.0 * rows[2].observation[0].sd];
    assert_close("in sds of 0.1", &found, &[-1.0, 1.0, 1.0], 0.06);
}

#[test]
fn a_density_of_one_s_own_is_filtered_and_forecast_but_not_drawn() {
    let ((model, data), mut options) = (case("own", "counts"), StateOptions::default());
    assert_refused(simulated(&model, 3), &["`log_density` cannot be drawn", "own.toml:5"]);
    let mut filter = CPU.filter(&model, &data).method(Method::Smc).build().unwrap();
    (options.forecast, options.replicates) = (1, Some(2));
    let last = filter.states(&options).unwrap().rows.pop().unwrap();
    assert!(last.state[0].sd < 1.0 && last.observation[0].sd.is_infinite(), "{last:?}");
    options.residuals = true;
    assert_refused(filter.states(&options), &["residuals need draws"]);
}

#[test]
fn a_density_of_several_columns_takes_gaps_only_if_it_keeps_them_apart() {
    let bound = |formula: &str, y: &[f64]| {
        let filter = CPU.filter(&held(&format!("log_density({formula})"), [2.0, 3.0]), &series(y, 2));
        filter.method(Method::Smc).particles(1).build()?.bound(1).map(|estimate| estimate.bound)
    };
    for (formula, y, expected) in [
        ("log(y) * x", [GAP, 2.0, 2.0, 2.0], 8.0),
        ("[log(y[0]) * u, log(y[1]) * v]", [GAP, 2.0, 2.0, GAP], 5.0),
        ("sum(log(y) * x)", [GAP, GAP, 2.0, 2.0], 5.0),
    ] {
        assert_close(formula, &[bound(formula, &y).unwrap()], &[expected * 2f64.ln()], 1e-5);
    }
    for formula in ["sum(log(y) * x)", "[y[0] - u, y[1] - y[0]]"] {
        assert_refused(bound(formula, &[1.0, 1.0, GAP, 2.0]), &["all of them or none", "step 1", "`y0`"]);
    }
    assert_refused(bound("x", &[1.0, 1.0]), &["a formula in `y`"]);
}

#[test]
fn a_value_outside_the_support_is_named_by_its_row_and_column() {
    for (formula, y) in [
        ("gamma(u, v)", 0.0),
        ("lognormal(u, v)", -1.0),
        ("exponential(u)", -1.0),
        ("beta(u, v)", 1.0),
        ("von_mises(u, v)", 270.0),
        ("zero_inflated(0.5, poisson(u))", 0.5),
        ("zero_inflated(0.5, gamma(u, v))", -1.0),
    ] {
        let filter = CPU.filter(&held(formula, [1.0; 2]), &series(&[GAP, GAP, GAP, y], 2));
        assert_refused(
            filter.method(Method::Smc).build().unwrap().bound(1),
            &[&format!("it is {y} at step 1 (column `y1`)")],
        );
    }
}
