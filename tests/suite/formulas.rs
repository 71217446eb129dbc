//! Comparisons, `where` and the special functions, as a model's formulas use them.

use vmpf::{Data, Engine, FitOptions, Gradient, Method, Model, Precision};

use crate::reference::{Grid, bell, joint_gaussian};
use crate::support::*;

const Y: [f64; 5] = [0.4, -0.3, 1.2, 0.1, -0.8];
const REST: &str = "[params]\na = 0.7\nb = -2\nm = [0.1, 0.2, 0.3, 0.4]\n[let]\nroot = 'sqrt(a * x)'\n\
                    [data]\ninputs = ['u']";

fn data() -> Data {
    series(&Y, 1).with_input("u", &[0.0, 2.0, 0.0, 0.5, GAP]).unwrap()
}

/// The bound and its gradient, with `term` in the observation's mean.
fn with_term(engine: &Engine, precision: Precision, term: &str) -> vmpf::Result<Vec<f64>> {
    let model = model(2, "normal(a * x, 1)", &format!("normal(x[0] + sum({term}), 1)"), REST);
    let filter = engine.filter(&model, &data()).method(Method::Iwvi).particles(64).precision(precision);
    let estimate = filter.gradient(Gradient::Biased).build()?.bound(1)?;
    Ok([vec![estimate.bound], gradient_of(&estimate)].concat())
}

#[test]
fn a_branch_that_is_not_taken_neither_fails_nor_spoils_the_gradient() {
    // Each beside a formula with the same value and no such branch. Test and branch are of every level.
    let pairs = [
        (
            "where(x > 0, root, 0) + where(x > 1, log(a * x) / x, [log(x[0]^2 + 1), 0])",
            "sqrt(a * max(x, 0)) + (x > 1) * log(a * max(x, 1)) / max(x, 1) + (x <= 1) * [log(x[0]^2 + 1), 0]",
        ),
        (
            "where(b > 0, log(b) + sqrt(b * x[0]^2 - 1), a) + where(x[0] > 99, lgamma(b) + b^a + 1 / (b + 2), b)",
            "a + b",
        ),
        (
            "where(t < 4, where(u > 0, a * log(u) + x[1] / u, 0), log1p(-a * (t - 4)))",
            "(t == 1) * (a * log(2) + x[1] / 2) + (t == 3) * (a * log(0.5) + 2 * x[1])",
        ),
        (
            "where(t, m[t - 1], 0) + where(x[0] > 99, m[t + 9] * u * log(t - 2), 0)",
            "(t >= 1) * m[max(t - 1, 0)]",
        ),
        (
            "where(x < 0, exp(900 * a * x)^3, 1) + where(x != x, atan2(0 * x, 0 * x), 0)",
            "exp(2700 * a * min(x, 0))",
        ),
    ];
    for (guarded, plain) in pairs {
        let expected = with_term(&CPU, Precision::F64, plain).unwrap();
        assert_close(guarded, &with_term(&CPU, Precision::F64, guarded).unwrap(), &expected, 1e-10);
        for engine in engines() {
            assert_close(guarded, &with_term(engine, Precision::F32, guarded).unwrap(), &expected, 1e-3);
        }
    }
}

#[test]
fn a_fault_in_the_branch_that_is_taken_is_named() {
    for (term, words) in [
        ("where(x < 0, root, 0)", "`sqrt` needs"),
        ("where(x[0] > 0, log(b), 0)", "`log` needs"),
        ("where(t > 2, log(b), 0)", "but it is -2 at step 3"),
        ("where(t > 2, u, 0)", "the input `u` is missing at step 4"),
        ("where(x[0] > 0, m[t], 0)", "`m` has 4 rows"),
        ("where(t < 4, x / u, 0)", "other than 0"),
        ("where(x > 0, normal(0, 1), 1)", "not distributions"),
        ("log1p(x)", "`log1p(v)` needs"),
        ("max(0, floor(x) / floor(x))", "0 / 0"),
    ] {
        for engine in engines() {
            assert_refused(with_term(engine, Precision::F32, term), &[words]);
        }
    }
}

#[test]
fn an_overflow_is_not_lost_in_a_bound() {
    let lost = "exp(99 + x) * exp(99 + x) * floor(sigmoid(x))";
    for engine in engines() {
        let term = format!("min(1, max(0, sin({lost})))");
        assert_refused(with_term(engine, Precision::F32, &term), &["not a number"]);
        let share = with_term(engine, Precision::F32, "exp(200 + x) / (1 + exp(200 + x))").unwrap();
        assert_close("a saturated share", &share, &with_term(engine, Precision::F32, "2").unwrap(), 1e-4);
    }
}

#[test]
fn the_functions_have_their_values_at_every_level() {
    for (formula, value) in [
        ("floor(-2.5 + z)", -3.0),
        ("round(2.5 + z) + round(3.5 + z) + round(-0.6 + z)", 5.0),
        ("1e9 * log1p(1e-9 + z) + 1e9 * expm1(1e-9 + z)", 2.0),
        ("lgamma(0.5 + z)", 0.5 * std::f64::consts::PI.ln()),
        ("normal_cdf(1.959963984540054 + z) + 1e15 * normal_cdf(z - 8)", 0.975 + 0.622_096_057_427_178),
        ("(z < 0) + 2 * (z <= 0) + 4 * (z > 0) + 8 * (z >= 0) + 16 * (z == 0) + 32 * (z != 0)", 26.0),
    ] {
        let text = format!(
            "[model]\nstate = 1\ninitial = 'normal(0, 0)'\ntransition = 'normal(x, 1)'\n\
             observation = 'normal({formula}, 1)'\n[let]\nz = "
        );
        for (z, engine, precision, tolerance) in [
            ("0", &*CPU, Precision::F64, 1e-12),
            ("'x'", &CPU, Precision::F32, 1e-5),
            ("'x'", &GPU, Precision::F32, 1e-5),
        ] {
            let model: Model = format!("{text}{z}").parse().unwrap();
            let filter = engine.filter(&model, &series(&[value + 1.0], 1)).method(Method::Smc).particles(1);
            let found = run(filter.precision(precision), 1).bound;
            assert_close(formula, &[found], &[bell(1.0, 0.0, 1.0).ln()], tolerance);
        }
    }
}

#[test]
fn a_test_of_the_time_is_linear_and_one_of_the_state_is_not() {
    let timed = model(1, "normal(where(t > 0, 0.5 * x, x / t), 1)", "normal(x, 1)", "");
    let exact = joint_gaussian(&[0.5], &[1.0], &[1.0], &Y);
    assert_close("kalman", &[kalman(&timed, &series(&Y, 1))], &[exact], 1e-12);
    for mean in ["where(x > 0, x, 0.5 * x)", "x + (x > 0)", "floor(x)", "round(x)", "x * (x == 1)"] {
        let model = model(1, &format!("normal({mean}, 1)"), "normal(x, 1)", "");
        assert_refused(CPU.filter(&model, &series(&Y, 1)).method(Method::Kalman).build(), &["not linear"]);
    }
    let threshold = model(1, "normal(where(x > 0, 0.9 * x - 1, -0.5 * x), 1)", "normal(x, 1)", "");
    let grid = Grid {
        reach: 8.0,
        points: 400,
        first: [0.0, 1.0],
        next: &|_, x| [if x > 0.0 { 0.9 * x - 1.0 } else { -0.5 * x }, 1.0],
        density: &|y, x| bell(y, x, 1.0),
    };
    for engine in engines() {
        let filter = engine.filter(&threshold, &series(&Y, 1)).method(Method::Lookahead).particles(256);
        assert_unbiased("a threshold", &run(filter, 64), grid.filter(&Y).0, 0.01);
    }
}

#[test]
fn a_file_s_own_network_hides_a_newer_function() {
    let model = model(1, "normal(round(x), 1)", "normal(x, 1)", "[networks]\nround = { layers = [1, 1] }");
    assert!(kalman(&model, &series(&Y, 1)).is_finite());
}

#[test]
fn a_fit_finds_the_maximum_across_a_jump_or_says_that_it_cannot() {
    // Each state is new, and all that is seen of it is its side of `c`: the maximum has Φ(m − c) = 3/4.
    let sides: Vec<f64> = (0..40).map(|row| f64::from(row % 4 > 0)).collect();
    let sided = |params: &str| -> Model {
        let laws = "origin = 0\ntransition = 'normal(m, 1)'\nobservation = 'normal(x > c, 0.2)'";
        format!("[model]\nstate = 1\n{laws}\n[params]\n{params}").parse().unwrap()
    };
    let fit = |model: &Model, method: Method| {
        CPU.filter(model, &series(&sides, 1))
            .method(method)
            .build()
            .unwrap()
            .fit(&FitOptions::default())
            .unwrap()
    };
    let [learned_mean, learned_threshold] =
        ["m = 0\nc = { value = 0, fixed = true }", "m = { value = 0, fixed = true }\nc = 0"].map(sided);
    for (model, name, expected) in [(&learned_mean, "m", 0.6745), (&learned_threshold, "c", -0.6745)] {
        // A third of the estimate's standard error, which is 0.215.
        let found = fit(model, Method::Auto).params.get(name).unwrap().values().to_vec();
        assert_close(name, &found, &[expected], 0.07);
    }
    let warns = |model: &Model, gradient: Gradient| {
        let filter = CPU.filter(model, &series(&sides, 1)).method(Method::Smc).particles(64);
        codes(&run(filter.gradient(gradient), 1).diagnostics).contains(&"missed-jumps")
    };
    assert!(warns(&learned_mean, Gradient::Path) && warns(&learned_threshold, Gradient::Score));
    assert!(!warns(&learned_mean, Gradient::Score));
    let change =
        model(1, "normal(0, 1)", "normal(x + where(t > start, b, 0), 1)", "[params]\nstart = 9\nb = 0");
    assert_eq!(codes(&fit(&change, Method::Auto).diagnostics), ["stepwise"]);
}
