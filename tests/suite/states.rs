//! Filtered, smoothed and forecast states, paths and streams.

use vmpf::{Data, FilterBuilder, Method, Model, SimulateOptions, StateOptions, StateRow, States, Summary};

use crate::support::*;

const RUNS: u64 = 24;

fn states(filter: FilterBuilder, smooth: bool, forecast: usize, paths: usize) -> States {
    let mut options = StateOptions::default();
    (options.smooth, options.forecast, options.paths) = (smooth, forecast, paths);
    filter.build().and_then(|mut filter| filter.states(&options)).unwrap_or_else(|error| panic!("{error}"))
}

fn summaries(row: &StateRow) -> Vec<Summary> {
    [&row.state[..], &row.smoothed, &row.observation].concat()
}

fn simulated(model: &Model, steps: usize, seed: u64) -> Vec<f64> {
    let mut options = SimulateOptions::default();
    (options.steps, options.seed) = (steps, seed);
    model.simulate(&options).unwrap().observations
}

#[test]
fn kalman_gives_the_nile_s_published_states() {
    let (model, data) = gallery("nile");
    let rows = states(CPU.filter(&model, &data).method(Method::Kalman), true, 0, 0).rows;
    assert_close(
        "statsmodels",
        &[rows[99].state[0].mean, rows[0].smoothed[0].mean, rows[99].log_likelihood.unwrap()],
        &[798.370, 1110.600, -638.8124],
        1e-6,
    );
}

fn coupled() -> (Model, Data) {
    let transition = "mvnormal([[0.9, 0.5], [0, 0.3]] @ x, cov = [[1, -0.4], [-0.4, 0.5]])";
    let model =
        model(2, transition, "normal(x, 1)", "[proposals]\ndefault = 'product(prior, normal(y, 1.5))'");
    (model, series(&[1.5, -1.0, GAP, GAP, 0.2, 1.4, 1.8, GAP], 2))
}

#[test]
fn particle_states_are_kalman_s() {
    let (model, data) = coupled();
    let exact = states(CPU.filter(&model, &data).method(Method::Kalman), true, 1, 0).rows;
    let numbers: [fn(Summary) -> f64; 5] = [|s| s.mean, |s| s.sd, |s| s.q05, |s| s.q50, |s| s.q95];
    for engine in engines() {
        for method in [Method::Mpf, Method::Smc] {
            let runs: Vec<States> = (0..4 * RUNS)
                .map(|seed| {
                    states(engine.filter(&model, &data).method(method).particles(2000).seed(seed), true, 1, 0)
                })
                .collect();
            // One statistic for each number, over all steps and coordinates: each alone would be hundreds of tests.
            for (index, number) in numbers.into_iter().enumerate() {
                let mut squares = Vec::new();
                for (step, row) in exact.iter().enumerate() {
                    for (at, expected) in summaries(row).into_iter().enumerate() {
                        let (mean, error) =
                            mean_and_error(runs.iter().map(|run| number(summaries(&run.rows[step])[at])));
                        assert!(error < 0.015);
                        squares.push(((mean - number(expected)) / error).powi(2));
                    }
                }
                // Twenty squared t statistics have a mean near 1.1; one of them at 8 standard errors would pass 3.
                let mean = squares.iter().sum::<f64>() / squares.len() as f64;
                assert!(mean < 3.0, "{method} on {}, number {index}: {squares:?}", runs[0].device);
            }
        }
    }
}

#[test]
#[ignore = "needs VMPF_DATA"]
fn the_pound_s_states_are_those_of_quadrature() {
    let (model, data) = on_real_data("pound_dollar", "pound_dollar.csv");
    for engine in engines() {
        let runs: Vec<States> = (0..12)
            .map(|seed| states(engine.filter(&model, &data).particles(400).seed(seed), true, 0, 0))
            .collect();
        assert_mean("the last filtered", runs.iter().map(|run| run.rows[944].state[0].mean), 0.1873, 0.015);
        assert_mean(
            "the first smoothed",
            runs.iter().map(|run| run.rows[0].smoothed[0].mean),
            -0.2423,
            0.015,
        );
    }
}

#[test]
fn paths_have_the_posterior_s_moments_and_its_correlation_in_time() {
    let (model, y) = (model(1, "normal(x, 1)", "normal(x, 1)", ""), [1.0, 3.0]);
    // The posterior's precision is [[3, −1], [−1, 2]], so its covariance is [[2, 1], [1, 3]] / 5, and its mean (1, 2).
    for (engine, method) in [(&*CPU, Method::Kalman), (&CPU, Method::Mpf), (&GPU, Method::Smc)] {
        let draws = |seed| {
            states(
                engine.filter(&model, &series(&y, 1)).method(method).particles(2000).seed(seed),
                false,
                0,
                400,
            )
            .paths
        };
        let runs: Vec<_> = (0..RUNS).map(draws).collect();
        let check = |of: fn(f64, f64) -> f64, expected| {
            let means = runs.iter().map(|paths| {
                paths.iter().map(|path| of(path.states[0] - 1.0, path.states[1] - 2.0)).sum::<f64>() / 400.0
            });
            assert_mean(&method.to_string(), means, expected, 0.025);
        };
        check(|a, _| a, 0.0);
        check(|_, b| b, 0.0);
        check(|a, _| a * a, 0.4);
        check(|a, b| a * b, 0.2);
        check(|_, b| b * b, 0.6);
    }
}

#[test]
fn forecast_intervals_cover_nine_times_in_ten() {
    let model = model(1, "normal(0.8 * x + sin(x), 0.6)", "student_t(5, x, exp(x / 6) / 2)", "");
    let worlds: Vec<Vec<f64>> = (0..1000).map(|seed| simulated(&model, 7, seed)).collect();
    let data = Data::from_sequences(&worlds.iter().map(|y| &y[..4]).collect::<Vec<_>>(), 1).unwrap();
    for engine in engines() {
        let rows = states(engine.filter(&model, &data).particles(500), false, 3, 0).rows;
        for step in 4..7 {
            let outcomes =
                || rows.chunks(7).zip(&worlds).map(|(rows, y)| (rows[step].observation[0], y[step]));
            assert_mean(
                "90%",
                outcomes().map(|(band, y)| f64::from(band.q05 < y && y < band.q95)),
                0.9,
                0.012,
            );
            assert_mean("the median", outcomes().map(|(band, y)| f64::from(y < band.q50)), 0.5, 0.02);
        }
    }
}

#[test]
fn a_stream_gives_the_batch_s_rows_and_outlives_a_bad_row() {
    let (model, data) = coupled();
    for (engine, method) in [(&*CPU, Method::Kalman), (&CPU, Method::Mpf), (&GPU, Method::Mpf)] {
        let mut stream = engine.stream(&model, 2).method(method).particles(2000).seed(5).build().unwrap();
        let mut step = |y: &[f64]| {
            assert_refused(stream.step(&y[..1], &[]), &["takes 2"]);
            stream.step(y, &[]).unwrap()
        };
        let streamed: Vec<StateRow> = data.values(0).chunks(2).map(&mut step).collect();
        assert_eq!(
            streamed,
            states(engine.filter(&model, &data).method(method).particles(2000).seed(5), false, 0, 0).rows
        );
    }
}

#[test]
fn simulated_counts_have_their_moments() {
    for (observation, mean, variance) in [
        ("poisson(3)", 3.0, 3.0),
        ("negative_binomial(3, 2)", 3.0, 7.5),
        ("binomial(8, 0.25)", 2.0, 1.5),
        ("bernoulli(logit = 0)", 0.5, 0.25),
        ("student_t(10, 1, 2)", 1.0, 5.0),
    ] {
        let y = simulated(&model(1, "normal(0, 1)", observation, ""), 20_000, 0);
        assert_mean(observation, y.iter().copied(), mean, 0.03);
        assert_mean(observation, y.iter().map(|y| y * y), variance + mean * mean, 0.3);
    }
}
