//! Gradients against finite differences, quadrature and the exact score.

use vmpf::{Data, Engine, FilterBuilder, Gradient, Method, Model, Precision, Resampling, Value};

use crate::reference::{bell, local_level};
use crate::support::*;

type Estimator = (Method, Gradient, Resampling);
const IWVI: Estimator = (Method::Iwvi, Gradient::Unbiased, Resampling::Multinomial);
const TMC: Estimator = (Method::Tmc, Gradient::Unbiased, Resampling::Multinomial);
const IPF: Estimator = (Method::Ipf, Gradient::Biased, Resampling::Multinomial);
const DPF: Estimator = (Method::Dpf, Gradient::Biased, Resampling::Multinomial);
const SMC: Estimator = (Method::Smc, Gradient::Biased, Resampling::Systematic);
const BIASED: Estimator = (Method::Mpf, Gradient::Biased, Resampling::Multinomial);
const IMPLICIT: Estimator = (Method::Mpf, Gradient::Unbiased, Resampling::InverseCdf);
const ALL: [Estimator; 7] = [IWVI, TMC, IPF, DPF, SMC, BIASED, IMPLICIT];

fn with(filter: FilterBuilder, (method, gradient, resampling): Estimator) -> FilterBuilder {
    let filter = filter.method(method).gradient(gradient).resampling(resampling).particles(5).seed(3);
    if matches!(method, Method::Tmc | Method::Ipf) { filter.proposal("independent") } else { filter }
}

/// Central differences at a fixed seed, with a step too short to change an ancestor. `None` where a
/// value cannot move, as above a Cholesky factor's diagonal.
fn differences(filter: FilterBuilder) -> Vec<Option<f64>> {
    let (mut filter, step) = (filter.build().unwrap(), 1e-6);
    let start = filter.params().clone();
    let mut slopes = Vec::new();
    for param in start.iter().filter(|param| !param.is_fixed()) {
        for at in 0..param.values().len() {
            let moved = |by: f64| {
                let (mut params, mut values) = (start.clone(), param.values().to_vec());
                values[at] += by;
                params.set(param.name(), Value::array(param.shape(), values).unwrap()).ok().map(|()| params)
            };
            let ends =
                moved(step).zip(moved(-step)).map(|(up, down)| filter.bound_each(&[up, down], 2).unwrap());
            slopes.push(ends.map(|ends| (ends[0].bound - ends[1].bound) / (2.0 * step)));
        }
    }
    slopes
}

/// The whole gradient in f64 against finite differences, and in f32 on each back end against that.
fn check(
    name: &str,
    model: &Model,
    data: &Data,
    estimators: &[Estimator],
    adapt: impl Fn(FilterBuilder) -> FilterBuilder,
) {
    for &estimator in estimators {
        let (name, is_transport) = (format!("{name}, {estimator:?}"), estimator == DPF);
        let on = |engine: &Engine, precision, tolerance| {
            let filter = adapt(with(engine.filter(model, data), estimator)).precision(precision);
            if is_transport { filter.transport_tolerance(tolerance) } else { filter }
        };
        let exact = gradient_of(&run(on(&CPU, Precision::F64, 1e-13), 2));
        let slopes = differences(on(&CPU, Precision::F64, 1e-13));
        let (found, expected): (Vec<f64>, Vec<f64>) =
            exact.iter().zip(&slopes).filter_map(|(&found, &slope)| Some((found, slope?))).unzip();
        assert!(exact.len() == slopes.len() && 4 * found.len() > 3 * exact.len());
        assert_close(&name, &found, &expected, 2e-6);
        for engine in engines() {
            let estimate = run(on(engine, Precision::F32, 1e-5), 2);
            assert_close(&format!("{name} on {}", estimate.device), &gradient_of(&estimate), &exact, 1e-3);
        }
    }
}

fn sensors() -> Data {
    series(&[0.3, -0.2, 1.0, 0.4, 0.1, GAP, -0.5, 0.6], 2)
}

#[test]
fn every_operation_has_its_derivative() {
    let rest = "
        [params]
        A = [[0.7, 0.3], [-0.1, 0.5]]
        q = { value = [0.6, 0.8], range = 'positive' }
        power = 1.3
        m = { shape = ['T', 'X'], value = 0.1 }
        effect = [0.2, -0.3]
        [networks]
        f = { layers = [2, 3, 2], activation = 'tanh' }
        g = { layers = [2, 3, 4], activation = 'leaky_relu' }
        h = { layers = [2, 3, 1], activation = 'relu' }
        [let]
        waves = '[sin(x[1]) * cos(x[0]), atan2(x[0], 2 + abs(x[1]))] / pi'
        kinks = 'min(x, 0.3) - max(x, -q) + min(x) / 5 - max(x) / 7 + sum(x) / 9'
        curves = 'log(1 + x^2) - sqrt(softplus(x)) + (1 + sigmoid(x))^power + tanh(-x)'
        [proposals]
        default = 'product(prior, normal(g(y)[:2] + m[t] + mean(prior) / 4, sd(prior) + exp(g(y)[2:] / 2)))'
        independent = 'normal(m[t] + y / 2, 1.5 * q)'
        [data]
        inputs = ['day']";
    let transition = "normal(A @ x + f(x) / 3 + (waves + kinks + curves) / 4, q * exp(x / 9))";
    let model = model(2, transition, "normal(x + effect[day], 1 + h(x)^2)", rest);
    check(
        "operations",
        &model,
        &sensors().with_input("day", &[0.0, 1.0, 1.0, 0.0]).unwrap(),
        &ALL,
        |filter| filter,
    );
}

#[test]
fn full_rank_gaussians_have_their_derivatives() {
    let rest = "
        [params]
        A = [[0.9, 0.5], [0, 0.3]]
        L = { value = [[1.1, 0], [-0.4, 0.9]], range = 'cholesky' }
        spread = [0.7, 0.5, 0.2]
        size = [1.2, 0.8]
        [let]
        Q = '[[spread[0], spread[2]], [spread[2], spread[1]]]'
        [proposals]
        default = 'product(prior, mvnormal(y, chol = L))'
        independent = 'mvnormal(y / 2, chol = L, scale = size)'";
    let model =
        model(2, "mvnormal(A @ x, cov = Q, scale = size)", "mvnormal(x, chol = L, scale = exp(x / 5))", rest);
    check("full rank", &model, &sensors(), &[IWVI, TMC, BIASED, IMPLICIT], |filter| filter);
}

#[test]
fn every_observation_has_its_derivative() {
    for observation in [
        "student_t(3 + a * x^2, x, b)",
        "poisson(b * exp(a * x))",
        "negative_binomial(exp(a * x), b + x^2)",
        "binomial(4, b * sigmoid(a * x))",
        "binomial(4, logit = a * x + b)",
        "bernoulli(b * sigmoid(a * x))",
        "bernoulli(logit = a * x + b)",
    ] {
        let model = model(1, "normal(a * x, b)", observation, "[params]\na = 0.6\nb = 0.8");
        let y = if observation.starts_with("bernoulli") { 1.0 } else { 3.0 };
        check(observation, &model, &series(&[1.0, GAP, 0.0, y], 1), &[IWVI, IMPLICIT], |filter| filter);
    }
}

#[test]
fn lanes_that_differ_on_resampling_have_their_derivatives() {
    let rest = "[params]\na = 0.6\ns = 0.8\n[proposals]\ndefault = 'normal(a * y + mean(prior) / 2, s)'";
    let data =
        Data::from_sequences(&[&[0.3, 1.4, -0.6], &[0.1, 0.2, GAP, 2.0, 0.5], &[1.0, -1.0, 0.4, 0.0]], 1)
            .unwrap();
    check("adaptive", &model(1, "normal(a * x, s)", "normal(x, 1)", rest), &data, &[SMC, BIASED], |filter| {
        filter.ess_threshold(0.8)
    });
}

const TWO_STEPS: [f64; 2] = [0.0, 2.0];

/// E log p̂ of `mpf` with two particles on the model below, by the trapezoid rule over its four draws.
fn expected_bound(shift: f64) -> f64 {
    let nodes: Vec<(f64, f64)> =
        (-12..=12).map(|k| 0.45 * f64::from(k)).map(|z| (z, 0.45 * bell(z, 0.0, 1.0))).collect();
    let mut total = 0.0;
    for (&(z0, mass0), &(z1, mass1)) in nodes.iter().flat_map(|a| nodes.iter().map(move |b| (a, b))) {
        let first = [z0 + shift, z1 + shift];
        let v = first.map(|x| bell(x, 0.0, 1.0) * bell(TWO_STEPS[0], x, 1.0) / bell(x, shift, 1.0));
        let w = v.map(|weight| weight / (v[0] + v[1]));
        let mixture = |x: f64, shift: f64| (0..2).map(|j| w[j] * bell(x, first[j] + shift, 1.0)).sum::<f64>();
        let draws =
            (0..2).flat_map(|j| nodes.iter().map(move |&(z, mass)| (first[j] + shift + z, w[j] * mass)));
        let second: Vec<(f64, f64)> = draws
            .map(|(x, mass)| (mixture(x, 0.0) * bell(TWO_STEPS[1], x, 1.0) / mixture(x, shift), mass))
            .collect();
        let later: f64 = second
            .iter()
            .flat_map(|a| second.iter().map(move |b| a.1 * b.1 * ((a.0 + b.0) / 2.0).ln()))
            .sum();
        total += mass0 * mass1 * (((v[0] + v[1]) / 2.0).ln() + later);
    }
    total
}

/// The gradients of independent batches.
fn batches(filter: FilterBuilder, count: u64, replicates: usize) -> Vec<Vec<f64>> {
    let mut filter = filter.build().unwrap();
    let batch = |index: u64| {
        filter.set_first_replicate(index * replicates as u64);
        gradient_of(&filter.bound(replicates).unwrap())
    };
    (0..count).map(batch).collect()
}

#[test]
fn the_unbiased_gradient_is_that_of_the_expected_bound_and_the_biased_one_is_not() {
    let rest = "[params]\nshift = 0.5\n[proposals]\ndefault = 'normal(mean(prior) + shift, 1)'";
    let (model, data) = (model(1, "normal(x, 1)", "normal(x, 1)", rest), series(&TWO_STEPS, 1));
    let slope = (expected_bound(0.501) - expected_bound(0.499)) / 0.002;
    for engine in engines() {
        let samples = |estimator| {
            batches(with(engine.filter(&model, &data), estimator).particles(2), 32, 4000).concat()
        };
        assert_mean("inverse-cdf", samples(IMPLICIT), slope, 0.01);
        assert_mean(
            "multinomial",
            samples((Method::Mpf, Gradient::Unbiased, Resampling::Multinomial)),
            slope,
            0.01,
        );
        let (biased, error) = mean_and_error(samples(BIASED));
        assert!((biased - slope).abs() > 3.0 * ERRORS * error, "{biased} ± {error} against {slope}");
    }
}

#[test]
fn the_score_on_the_nile_is_the_exact_one() {
    let (mut model, data) = gallery("nile");
    model.set("q", 60.0).and_then(|()| model.set("r", 90.0)).unwrap();
    // Central differences of the exact likelihood, whose value here is statsmodels'.
    let at = |dq: f64, dr: f64| local_level(60.0 + dq, 90.0 + dr, data.values(0));
    assert!((at(0.0, 0.0) + 642.9007).abs() < 1e-4);
    let slopes = [(1e-3, 0.0), (0.0, 1e-3)].map(|(dq, dr)| (at(dq, dr) - at(-dq, -dr)) / 2e-3);
    for (engine, proposal) in [(&*CPU, "bootstrap"), (&CPU, "guided"), (&GPU, "bootstrap")] {
        let scores = batches(
            engine.filter(&model, &data).proposal(proposal).gradient(Gradient::Score).particles(1000),
            16,
            1,
        );
        for (at, exact) in slopes.into_iter().enumerate() {
            assert_mean(proposal, scores.iter().map(|score| score[at]), exact, 0.005);
        }
    }
}

#[test]
fn pairings_that_make_no_sense_are_refused_with_the_reason() {
    let (model, data) = gallery("nile");
    for (estimator, reason) in [
        ((Method::Smc, Gradient::Unbiased, Resampling::Multinomial), "discrete ancestor"),
        ((Method::Mpf, Gradient::Unbiased, Resampling::Systematic), "independent draws"),
        ((Method::Mpf, Gradient::Biased, Resampling::InverseCdf), "has none"),
        ((Method::Smc, Gradient::Biased, Resampling::InverseCdf), "names no ancestor"),
        ((Method::Iwvi, Gradient::Score, Resampling::Systematic), "does not form"),
    ] {
        assert_eq!(
            assert_refused(with(CPU.filter(&model, &data), estimator).build(), &[reason]),
            vmpf::ErrorKind::Usage
        );
    }
    let refusal = CPU.filter(&model, &data).method(Method::Tmc).build();
    assert_refused(refusal, &["independent of `x`", "(the model has: independent)"]);
}

#[test]
fn a_root_that_stays_at_zero_adds_nothing_to_the_gradient() {
    let (model, data) =
        (model(1, "normal(x, 1)", "normal(sqrt(a * t), 1)", "[params]\na = 4"), series(&[1.0, 3.0], 1));
    for engine in engines() {
        let estimate = run(engine.filter(&model, &data).gradient(Gradient::Biased), 1);
        // Only the second step counts: (y − √a) / (2√a).
        assert_close("sqrt", &gradient_of(&estimate), &[0.25], 1e-5);
    }
}
