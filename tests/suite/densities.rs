//! Each observation's log density and gradient against mpmath, whichever arguments depend on the state.

use std::collections::BTreeMap;

use vmpf::{Engine, Gradient, Method, Model, Precision};

use crate::support::*;

/// Made by `scripts/log_densities.py`, which describes the rows.
const TABLE: &str = include_str!("../fixtures/log-densities.csv");
const NAMES: [&str; 3] = ["a", "b", "c"];

struct Row {
    y: f64,
    point: Vec<f64>,
    log_p: f64,
    gradient: Vec<f64>,
    /// The Hessian's diagonal.
    curvature: Vec<f64>,
}

fn table() -> BTreeMap<&'static str, Vec<Row>> {
    let mut table = BTreeMap::<_, Vec<Row>>::new();
    for line in TABLE.lines() {
        let (formula, numbers) = line.split_once(';').unwrap();
        let mut numbers = numbers.split(';').map(|number| number.parse::<f64>().unwrap());
        let mut take = |count: usize| numbers.by_ref().take(count).collect::<Vec<f64>>();
        let count = formula.split(',').count();
        let (y, point, log_p, gradient) = (take(1)[0], take(count), take(1)[0], take(count));
        let curvature = (0..count).map(|k| take(k + 1)[k]).collect();
        table.entry(formula).or_default().push(Row { y, point, log_p, gradient, curvature });
    }
    table
}

/// A model whose state is exactly its parameters. Bit k of `from_state` has argument k read from the state.
fn model_of(formula: &str, count: usize, from_state: usize) -> Model {
    let (mut observation, mut state, mut params) = (formula.to_owned(), vec!["0"], String::new());
    for (k, name) in NAMES[..count].iter().enumerate() {
        params += &format!("{name} = 1\n");
        if from_state >> k & 1 == 1 {
            for end in [',', ')'] {
                observation =
                    observation.replace(&format!("{name}{end}"), &format!("x[{}]{end}", state.len()));
            }
            state.push(name);
        }
    }
    let head = format!("[model]\nstate = {}\ninitial = 'normal([{}], 0)'", state.len(), state.join(", "));
    let text =
        format!("{head}\ntransition = 'normal(x, 1)'\nobservation = '{observation}'\n[params]\n{params}");
    text.parse().unwrap_or_else(|error| panic!("{error}"))
}

/// The value and each slope, as what was found, what is right, and the error that is allowed.
fn compare(engine: &Engine, precision: Precision, model: &mut Model, row: &Row) -> Vec<[f64; 3]> {
    NAMES.iter().zip(&row.point).for_each(|(name, &value)| model.set(name, value).unwrap());
    let filter = engine.filter(model, &series(&[row.y], 1)).method(Method::Smc).particles(1);
    let estimate = run(filter.precision(precision).gradient(Gradient::Biased), 1);
    let finer = if precision == Precision::F64 { 1e-5 } else { 1.0 };
    let mut results = vec![[estimate.bound, row.log_p, finer * (2e-6 * row.log_p.abs()).max(0.01)]];
    for (k, found) in gradient_of(&estimate).into_iter().enumerate() {
        // A relative part; nats for a change of the argument's own size; and what rounding the argument does.
        let (size, slope) = (row.point[k].abs(), row.gradient[k]);
        let nats = 1e-4 + 1e-6 * row.log_p.abs();
        let allowed = 1e-4 * slope.abs() + nats / size.max(1.0) + 2e-7 * row.curvature[k].abs() * size;
        results.push([found, slope, finer * allowed]);
    }
    assert_eq!(results.len(), 1 + row.point.len());
    results
}

fn sweep(engine: &Engine, precision: Precision) {
    let (table, mut wrong) = (table(), Vec::new());
    assert_eq!(table.len(), 9);
    for (formula, rows) in table {
        let count = rows[0].point.len();
        for from_state in 0..1 << count {
            let mut model = model_of(formula, count, from_state);
            let fits = |row: &&Row| (0..count).all(|k| from_state >> k & 1 == 0 || row.point[k] < 1e38);
            for row in rows.iter().filter(fits) {
                for (at, [found, right, allowed]) in
                    compare(engine, precision, &mut model, row).iter().enumerate()
                {
                    let is_close = (found - right).abs() <= *allowed;
                    if !is_close {
                        let place =
                            format!("{formula} at {:?}, y = {}, state {from_state:b}", row.point, row.y);
                        wrong.push(format!("{place}, entry {at}: {found:e}, not {right:e} ± {allowed:.1e}"));
                    }
                }
            }
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn densities_hold_in_f64() {
    sweep(&CPU, Precision::F64);
}

#[test]
fn densities_hold_in_f32_on_the_cpu() {
    sweep(&CPU, Precision::F32);
}

#[test]
fn densities_hold_on_the_gpu() {
    sweep(&GPU, Precision::F32);
}

#[test]
fn no_trials_have_no_successes_for_certain() {
    for observation in ["binomial(0, logit = a * x)", "binomial(0 * x, sigmoid(a * x) / 2)"] {
        let model = model(1, "normal(x, 1)", observation, "[params]\na = 1");
        for engine in engines() {
            let filter = engine.filter(&model, &series(&[0.0], 1)).particles(3);
            let estimate = run(filter.gradient(Gradient::Biased), 1);
            assert_close(observation, &[estimate.bound, gradient_of(&estimate)[0]], &[0.0, 0.0], 1e-5);
        }
    }
}

#[test]
fn a_count_that_its_mean_rules_out_has_no_weight() {
    for observation in
        ["poisson(0 * x)", "negative_binomial(0 * x, 2)", "binomial(3, 0 * x)", "bernoulli(0 * x)"]
    {
        for engine in engines() {
            let filter = engine.filter(&model(1, "normal(x, 1)", observation, ""), &series(&[0.0, 1.0], 1));
            assert_refused(filter.particles(3).build().and_then(|mut filter| filter.bound(1)), &["step 1"]);
        }
    }
}
