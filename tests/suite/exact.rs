//! Linear Gaussian models of every kind, against published values and dense algebra.

mod dense;
mod gradient;
mod starts;

use vmpf::{Data, ErrorKind, Method, Model, StateOptions, States, Summary};

use crate::support::*;
use dense::{Case, Posterior};

fn opened(model: &str, data: &str) -> (Model, Data) {
    let model = Model::from_file(path(model)).unwrap();
    let data = model.read_data(path(data)).unwrap();
    (model, data)
}

fn exact_case(name: &str) -> (Model, Data) {
    opened(&format!("tests/cases/exact/{name}.toml"), &format!("tests/cases/exact/{name}.csv"))
}

/// A model file with some words replaced.
fn edited(file: &str, from: &str, to: &str) -> Model {
    let text = std::fs::read_to_string(path(file)).unwrap();
    assert!(text.contains(from));
    text.replace(from, to).parse().unwrap()
}

fn with(mut model: Model, values: &[(&str, f64)]) -> Model {
    values.iter().for_each(|&(name, value)| model.set(name, value).unwrap());
    model
}

fn states(model: &Model, data: &Data, paths: usize) -> vmpf::Result<States> {
    let mut options = StateOptions::default();
    (options.smooth, options.paths) = (true, paths);
    CPU.filter(model, data).method(Method::Kalman).build()?.states(&options)
}

fn moments<'a>(summaries: impl IntoIterator<Item = &'a Summary>) -> Vec<f64> {
    summaries.into_iter().flat_map(|x| [x.mean, x.sd]).collect()
}

fn smoothed(model: &Model, data: &Data) -> Vec<f64> {
    moments(states(model, data, 0).unwrap().rows.iter().flat_map(|row| &row.smoothed))
}

#[test]
fn published_likelihoods_are_met() {
    let diffuse = edited("models/nile.toml", "normal(1100, 200)", "diffuse");
    let at_maximum = [("level", 0.02645), ("slope", 1e-14), ("season", 0.00801), ("r", 0.01138)];
    let (airline, passengers) = gallery("airline");
    for ((model, data), expected) in [
        (exact_case("ar"), -118.2193),
        (exact_case("rank_one"), -1520.8094),
        ((with(diffuse, &[("q", 38.33), ("r", 122.88)]), gallery("nile").1), -633.4646),
        (gallery("airline"), -10.9212),
        ((with(airline, &at_maximum), passengers), 217.4204),
        (opened("models/inflation.toml", "data/us_macro.csv"), -489.2759),
        (gallery("sunspots"), -1400.6343),
        (opened("models/gdp.toml", "data/us_macro.csv"), 639.3053),
    ] {
        let found = kalman(&model, &data);
        assert!((found - expected).abs() < 1e-4, "{found}, expected {expected}");
    }
}

#[test]
fn a_wide_start_keeps_every_digit() {
    let file = "tests/cases/exact/wide_start.toml";
    let (wide, data) = opened(file, "data/nile.csv");
    assert!((kalman(&with(wide.clone(), &[("s0", 1e8)]), &data) + 1325.0512).abs() < 1e-4);
    let diffuse = edited(file, "normal(0, s0)", "diffuse");
    let (limit, expected) = (kalman(&diffuse, &data), smoothed(&diffuse, &data));
    assert_close("the first slope", &expected[2..4], &[-0.00483, 0.00930], 5e-6);
    for s0 in [1e8, 1e15, 1e40, 1e200] {
        let model = with(wide.clone(), &[("s0", s0)]);
        assert_close("the likelihood", &[kalman(&model, &data) + 2.0 * s0.ln()], &[limit], 1e-13);
        assert_close("the smoother", &smoothed(&model, &data), &expected, 1e-13);
    }
}

#[test]
fn random_models_agree_with_dense_algebra() {
    for (case, Posterior { log_likelihood, mean, covariance }) in Case::regular(400) {
        let sds = covariance.diagonal().map(|variance| variance.max(0.0).sqrt());
        let expected: Vec<f64> = mean.iter().zip(&sds).flat_map(|(&mean, &sd)| [mean, sd]).collect();
        // A diffuse start is the limit of a wide one, and an sd of 0 that of a tiny one.
        for (wide, tiny) in [(None, 0.0), (Some(1e12), 0.0), (Some(1e60), 1e-12), (None, 1e-12)] {
            let (model, name) =
                (case.model(wide, tiny), format!("{wide:?}, {tiny}: {}", case.text(wide, tiny)));
            let found = kalman(&model, &case.data()) + wide.map_or(0.0, f64::ln) * case.diffuse.len() as f64;
            assert_close(&name, &[found], &[log_likelihood], 1e-8);
            // The dense sd of a known coordinate is the root of a rounding error.
            assert_close(&name, &smoothed(&model, &case.data()), &expected, 2e-5);
        }
    }
}

#[test]
fn paths_are_draws_from_the_dense_posterior() {
    for (case, posterior) in Case::regular(12) {
        let paths = states(&case.model(None, 0.0), &case.data(), 4000).unwrap().paths;
        let weights = posterior.mean.map_with_location(|k, _, _| (k as f64).cos());
        let (mean, sd) =
            (weights.dot(&posterior.mean), weights.dot(&(posterior.covariance * &weights)).sqrt());
        if sd > 1e-3 {
            let scores = || {
                paths.iter().map(|path| {
                    (path.states.iter().zip(&weights).map(|(x, w)| x * w).sum::<f64>() - mean) / sd
                })
            };
            assert_mean("the mean", scores(), 0.0, 0.02);
            assert_mean("the variance", scores().map(|z| z * z), 1.0, 0.03);
        }
    }
}

#[test]
fn what_is_still_diffuse_has_an_infinite_sd_and_no_cells() {
    let (model, data) = gallery("airline");
    let found = states(&model, &data, 0).unwrap();
    let unknown = |step: usize| found.rows[step].state.iter().filter(|x| x.sd == f64::INFINITY).count();
    assert_eq!([unknown(0), unknown(11), unknown(12)], [13, 13, 0]);
    assert!(moments(found.rows.iter().flat_map(|row| &row.smoothed)).iter().all(|value| value.is_finite()));
    #[cfg(feature = "report")]
    {
        let report = vmpf::report::StateReport::new(&data, &found).unwrap();
        let first = report.table().rows().next().unwrap().split_off(2);
        assert!(first[..65].iter().all(|cell| *cell == vmpf::report::Cell::Empty));
    }

    // sin π is not quite 0, but the second coordinate is never seen.
    let text = "[model]\nstate = 2\ninitial = 'diffuse'\nobservation = 'normal(x[0], 1)'\n\
                transition = 'normal([[cos(pi), sin(pi)], [-sin(pi), cos(pi)]] @ x, 1)'";
    let (hidden, data) = (text.parse::<Model>().unwrap(), series(&[0.3, -0.5, 1.0, -2.0], 1));
    let alone =
        text.replace("state = 2", "state = 1").replace("[[cos(pi), sin(pi)], [-sin(pi), cos(pi)]] @ x", "-x");
    assert_close("unseen", &[kalman(&hidden, &data)], &[kalman(&alone.parse().unwrap(), &data)], 1e-12);
    let rows = states(&hidden, &data, 0).unwrap().rows;
    assert!(rows.iter().all(|row| row.smoothed[0].sd < 1.0 && row.smoothed[1].sd == f64::INFINITY));
    assert_refused(states(&hidden, &data, 1), &["do not determine", "x[1]"]);
}

#[test]
fn an_exact_reading_that_is_known_adds_nothing_and_an_impossible_one_is_named() {
    // The third coordinate is always the sum of the others, which no single number of the filter shows.
    let transition = "mvnormal([0.6 * x[0] - 0.3 * x[1], 0.2 * x[0] + 0.7 * x[1], 0.8 * x[0] + 0.4 * x[1]], \
                      chol = [[1, 0, 0], [0.3, 0.7, 0], [1.3, 0.7, 0]])";
    let observation = "normal([x[0] + 0.1 * x[2], x[2] - x[0] - x[1], 3 * x[0] + 0.3 * x[2] + 1], 0)";
    let model = model(3, transition, observation, "");
    let reading = |t: usize| (t as f64).sin();
    let mut rows: Vec<f64> = (0..30_000).flat_map(|t| [reading(t), 0.0, 3.0 * reading(t) + 1.0]).collect();
    rows[1] = GAP;
    let fewer: Vec<f64> = rows.chunks(3).flat_map(|row| [row[0], GAP, GAP]).collect();
    assert_close(
        "redundant",
        &[kalman(&model, &series(&rows, 3))],
        &[kalman(&model, &series(&fewer, 3))],
        1e-12,
    );
    for column in [1, 2] {
        let mut rows = rows[..30].to_vec();
        rows[3 * 7 + column] += 1e-5;
        let data = series(&rows, 3);
        let words = ["step 7", &data.columns()[column], "cannot have made"];
        assert_eq!(assert_refused(states(&model, &data, 0), &words), ErrorKind::Numerical);
    }
}

#[test]
fn thousands_of_columns_are_their_mean() {
    let (columns, steps) = (4000, 20);
    let rows: Vec<f64> =
        (0..columns * steps).map(|e| (e as f64).sin() + (e / columns) as f64 / 10.0).collect();
    let means: Vec<f64> = rows.chunks(columns).map(|row| row.iter().sum::<f64>() / columns as f64).collect();
    let [many, one] =
        ["1", "1 / sqrt(4000)"].map(|sd| model(1, "normal(x, 0.1)", &format!("normal(x, {sd})"), ""));
    let (data, n) = (series(&rows, columns), columns as f64);
    let scatter: f64 = rows.iter().enumerate().map(|(e, y)| (y - means[e / columns]).powi(2)).sum();
    let rest = -0.5 * (scatter + steps as f64 * ((n - 1.0) * std::f64::consts::TAU.ln() + n.ln()));
    assert_close(
        "the likelihood",
        &[kalman(&many, &data)],
        &[kalman(&one, &series(&means, 1)) + rest],
        1e-12,
    );
    assert_close("the smoother", &smoothed(&many, &data), &smoothed(&one, &series(&means, 1)), 1e-12);
}

#[test]
fn a_stream_and_a_forecast_follow_the_filter() {
    let (model, data) = gallery("airline");
    let mut gapped = data.values(0).to_vec();
    gapped[141..].fill(GAP);
    let mut options = StateOptions::default();
    options.forecast = 3;
    let filter = CPU.filter(&model, &series(&gapped[..141], 1)).method(Method::Kalman);
    let rows = filter.build().unwrap().states(&options).unwrap().rows;
    let mut stream = CPU.stream(&model, 1).method(Method::Kalman).build().unwrap();
    for (row, y) in rows.iter().zip(gapped) {
        assert_eq!(stream.step(&[y], &[]).unwrap().state, row.state);
    }
    // The density of the next value under the forecast is what that value adds to the likelihood.
    let Summary { mean, sd, .. } = rows[141].observation[0];
    let added = -0.5 * (((data.values(0)[141] - mean) / sd).powi(2) + (std::f64::consts::TAU * sd * sd).ln());
    let [before, after] = [141, 142].map(|steps| kalman(&model, &series(&data.values(0)[..steps], 1)));
    assert_close("the forecast", &[added], &[after - before], 1e-10);
}
