//! Likelihoods, gradients, states and maxima of simulators that have exact ones.

use vmpf::{Data, FitOptions, Gradient, Method, Model, StateOptions};

use super::{parsed, smc};
use crate::reference::bell;
use crate::support::*;

/// The likelihood and the `path` gradient against `exact`, a function of all the parameters in order.
fn assert_agrees(
    name: &str,
    model: &Model,
    data: &Data,
    (particles, precision): (usize, f64),
    exact: impl Fn(&[f64]) -> f64,
) {
    for engine in engines() {
        let mut filter =
            smc(engine, model, data, particles).gradient(Gradient::Path).ess_threshold(0.7).build().unwrap();
        let theta: Vec<f64> = filter.params().iter().flat_map(|param| param.values().to_vec()).collect();
        let replicate = |first: u64| {
            filter.set_first_replicate(2 * first);
            filter.bound(2).unwrap_or_else(|error| panic!("{error}"))
        };
        let runs: Vec<_> = (0..16).map(replicate).collect();
        let ratios = runs.iter().flat_map(|run| &run.log_estimates).map(|log| (log - exact(&theta)).exp());
        assert_mean(name, ratios, 1.0, 0.02);
        for at in 0..theta.len() {
            let side = |step: f64| {
                let mut moved = theta.clone();
                moved[at] += step;
                exact(&moved)
            };
            let (slopes, slope) =
                (runs.iter().map(|run| gradient_of(run)[at]), (side(1e-5) - side(-1e-5)) / 2e-5);
            assert_mean(&format!("{name}, slope {at} on {}", runs[0].device), slopes, slope, precision);
        }
    }
}

fn log_factorial(k: usize) -> f64 {
    libm::lgamma(k as f64 + 1.0)
}

fn poisson(k: usize, mean: f64) -> f64 {
    (k as f64 * mean.ln() - mean - log_factorial(k)).exp()
}

fn binomial(k: usize, n: usize, p: f64) -> f64 {
    let Some(rest) = n.checked_sub(k) else { return 0.0 };
    (log_factorial(n) - log_factorial(k) - log_factorial(rest)).exp()
        * p.powi(k as i32)
        * (1.0 - p).powi(rest as i32)
}

/// Normalises `weights`, and returns the log of their sum.
fn absorb(weights: &mut [f64]) -> f64 {
    let total: f64 = weights.iter().sum();
    weights.iter_mut().for_each(|weight| *weight /= total);
    total.ln()
}

#[test]
fn a_population_that_comes_and_goes_has_the_likelihood_and_the_score_of_the_exact_sum() {
    let model = parsed(
        "[model]
        state = ['n']
        origin = 'founders'
        substeps = 3
        transition = 'n - deaths + arrivals'
        observation = 'binomial(n, seen)'
        [draws]
        founders = 'poisson(first)'
        deaths = 'binomial(n, 1 - exp(-death * dt))'
        arrivals = 'poisson(inflow * (1 + 0.5 * cos(time)) * dt)'
        [params]
        first = 12
        death = 0.6
        inflow = 5
        seen = 0.7",
    );
    let counts = [8, 8, 4, 3];
    let exact = |theta: &[f64]| {
        let states = || 0..50;
        let (mut law, mut total): (Vec<f64>, f64) = (states().map(|n| poisson(n, theta[0])).collect(), 0.0);
        for (row, &count) in counts.iter().enumerate() {
            for time in [0.0, 1.0, 2.0].map(|substep| row as f64 - 1.0 + substep / 3.0) {
                let (stays, mean) = ((-theta[1] / 3.0).exp(), theta[2] * (1.0 + 0.5 * time.cos()) / 3.0);
                let left: Vec<f64> =
                    states().map(|k| states().map(|n| law[n] * binomial(k, n, stays)).sum()).collect();
                law = states().map(|n| (0..=n).map(|k| left[k] * poisson(n - k, mean)).sum()).collect();
            }
            states().for_each(|n| law[n] *= binomial(count, n, theta[3]));
            total += absorb(&mut law);
        }
        total
    };
    assert_agrees("population", &model, &series(&counts.map(|count| count as f64), 1), (24_576, 0.05), exact);
}

const REGIMES: &str = "
    [model]
    state = ['regime']
    initial = 'categorical([0.5, 0.3, 0.2])'
    transition = 'categorical(P[regime])'
    observation = 'normal(level[regime], 0.8)'
    [let]
    P = '[[stay, 1 - stay, 0], [0.1, 0.7, 0.2], [0.3, 0.1, 0.6]]'
    [params]
    stay = 0.8
    level = [-1, 0.5, 2]";
const LEVELS: [f64; 6] = [-0.7, 0.9, 2.2, GAP, 1.4, -1.2];

/// The forward algorithm, with the regime of one step held if it is `given`.
fn regimes(theta: &[f64], given: Option<(usize, usize)>) -> f64 {
    let moves = [[theta[0], 1.0 - theta[0], 0.0], [0.1, 0.7, 0.2], [0.3, 0.1, 0.6]];
    let (mut law, mut total) = ([0.5, 0.3, 0.2], 0.0);
    for (step, y) in LEVELS.into_iter().enumerate() {
        for (k, weight) in law.iter_mut().enumerate() {
            *weight *= if y.is_nan() { 1.0 } else { bell(y, theta[1 + k], 0.8) };
            *weight *= f64::from(given.is_none_or(|given| given.0 != step || given.1 == k));
        }
        total += absorb(&mut law);
        law = [0, 1, 2].map(|to| (0..3).map(|from| law[from] * moves[from][to]).sum());
    }
    total
}

#[test]
fn three_regimes_agree_with_the_forward_algorithm() {
    let (model, data, theta) = (parsed(REGIMES), series(&LEVELS, 1), [0.8, -1.0, 0.5, 2.0]);
    assert_agrees("regimes", &model, &data, (2048, 0.05), |theta| regimes(theta, None));
    let mut options = StateOptions::default();
    (options.smooth, options.paths, options.forecast, options.residuals) = (true, 20, 1, true);
    let smoothed = |step: usize, k: usize| (regimes(&theta, Some((step, k))) - regimes(&theta, None)).exp();
    for engine in engines() {
        let table =
            |seed| smc(engine, &model, &data, 2048).seed(seed).build().unwrap().states(&options).unwrap();
        let tables: Vec<_> = (0..12).map(table).collect();
        for step in [0, 3] {
            let expected = smoothed(step, 1) + 2.0 * smoothed(step, 2);
            assert_mean(
                "smoothed",
                tables.iter().map(|table| table.rows[step].smoothed[0].mean),
                expected,
                0.01,
            );
            let paths = tables.iter().flat_map(|table| &table.paths);
            assert_mean("paths", paths.map(|path| path.states[step]), expected, 0.06);
        }
        let ahead = 0.2 * smoothed(5, 0) + 1.1 * smoothed(5, 1) + 1.3 * smoothed(5, 2);
        assert_mean("forecast", tables.iter().map(|table| table.rows[6].state[0].mean), ahead, 0.01);
        assert_mean("prediction", tables.iter().map(|table| table.rows[0].predicted[0].mean), 0.05, 0.01);
        assert!(tables.iter().all(|table| table.diagnostics.is_empty()), "{:?}", tables[0].warnings);
    }
}

/// A Poisson count with a gamma mean is negative binomial.
#[test]
fn the_gradient_passes_through_a_gamma_draw_of_any_shape() {
    let model = parsed(
        "[model]\nstate = 2\norigin = 0\ntransition = 'gamma(shape, rate)'\nobservation = 'poisson(x)'\n\
         [params]\nshape = [0.3, 8]\nrate = 2",
    );
    let counts = [0, 6, 1, 2];
    let exact = |theta: &[f64]| {
        let term = |(at, &count): (usize, &usize)| {
            let (shape, rate, y) = (theta[at % 2], theta[2], count as f64);
            libm::lgamma(y + shape) - libm::lgamma(shape) - log_factorial(count) + shape * rate.ln()
                - (shape + y) * (rate + 1.0).ln()
        };
        counts.iter().enumerate().map(term).sum()
    };
    assert_agrees("gamma", &model, &series(&counts.map(|count| count as f64), 2), (2048, 0.05), exact);
}

#[test]
fn gaussian_substeps_and_a_reset_agree_with_the_kalman_filter() {
    let data = series(&[0.4, GAP, -0.9, 0.3], 1);
    let fine = model(
        1,
        "normal(x - pull * x * dt, q * sqrt(dt))",
        "normal(x, 0.5)",
        "substeps = 5\n[params]\npull = 0.8\nq = 0.7",
    );
    let exact = |theta: &[f64]| {
        let keeps = 1.0 - theta[0] / 5.0;
        let sd = theta[1] * ((0..5).map(|k| keeps.powi(2 * k)).sum::<f64>() / 5.0).sqrt();
        kalman(&model(1, &format!("normal({} * x, {sd})", keeps.powi(5)), "normal(x, 0.5)", ""), &data)
    };
    assert_agrees("substeps", &fine, &data, (2048, 0.02), exact);

    let [emptied, written] =
        [("[x[0], x[1] + x[0]]", "reset = [1]"), ("[x[0], x[0]]", "")].map(|(mean, rest)| {
            kalman(&model(2, &format!("normal({mean}, 1)"), "normal(x[1], 0.5)", rest), &data)
        });
    assert!((emptied - written).abs() < 1e-12);
}

/// The count is binomial given a rounded number of trials, so the likelihood is a staircase in `share`.
#[test]
fn a_fit_learns_a_parameter_that_is_rounded_and_a_gradient_says_that_it_cannot() {
    let model = parsed(
        "[model]\nstate = 1\norigin = 0\ntransition = 'binomial(round(2000 * share), 0.3)'\n\
         observation = 'normal(x, 15)'\n[params]\nshare = { value = 0.42, range = [0, 1] }",
    );
    let data = series(&[310.0, 285.0, 322.0, 296.0, 287.0], 1);
    let fit =
        CPU.filter(&model, &data).method(Method::Auto).build().unwrap().fit(&FitOptions::default()).unwrap();
    assert!(fit.converged == Some(true) && fit.warnings.is_empty(), "{:?}", fit.warnings);
    // Each row is nearly normal, with a mean of 600 share and a variance of 15² + 210.
    let (found, error) = (&fit.uncertainties[0], (435.0f64 / 5.0).sqrt() / 600.0);
    assert!((found.value - 0.5).abs() < 0.25 * error, "{found:?}");
    assert!((found.standard_error.unwrap() / error - 1.0).abs() < 0.15, "{found:?}");
    let estimate = run(smc(&CPU, &model, &data, 4096).gradient(Gradient::Path), 1);
    assert!(codes(&estimate.diagnostics).contains(&"missed-jumps"));
}
