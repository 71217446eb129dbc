//! The look-ahead filter and the `path` gradient, against Kalman's filter and quadrature.

use vmpf::{Data, Gradient, Method, Model, SimulateOptions, StateOptions};

use crate::reference::{Grid, bell};
use crate::support::*;

fn sd(values: &[f64]) -> f64 {
    mean_and_error(values.iter().copied()).1 * (values.len() as f64).sqrt()
}

pub fn simulated(model: &Model, steps: usize, seed: u64) -> Data {
    let mut options = SimulateOptions::default();
    (options.steps, options.seed) = (steps, seed);
    let drawn = model.simulate(&options).unwrap();
    series(&drawn.observations, drawn.columns.len())
}

pub fn van_drivers() -> (Model, Data) {
    let (mut model, data) = gallery("van_drivers");
    model.set("q", 0.025).and_then(|()| model.set("effect", -0.28)).unwrap();
    (model, data)
}

pub fn poisson(y: f64, rate: f64) -> f64 {
    (1..=y as u32).fold((-rate).exp(), |density, k| density * rate / f64::from(k))
}

#[test]
fn one_particle_gives_kalman_s_value_on_any_linear_model() {
    let y = [0.3, -0.2, 1.0, GAP, GAP, GAP, -0.5, 0.6, 2.0, 1.5];
    let with_input = Data::from_sequences(&[&y, &y[..4], &y[6..]], 2).unwrap();
    let with_input = with_input.with_input("u", &[0.0, 1.0, 0.0, 2.0, 1.0, 1.0, 0.5, 3.0, 0.0]).unwrap();
    let correlated = model(
        2,
        "mvnormal([[0.9, 0.4], [0, cos(t)]] @ x + u, cov = [[1, 0.5], [0.5, 2]], scale = u)",
        "mvnormal([x[0], sum(x)], cov = [[0.3, -0.1], [-0.1, 0.2]])",
        "[data]\ninputs = ['u']",
    );
    let singular = model(2, "mvnormal(x, cov = [[1, 2], [2, 4]])", "normal(x, 0.5)", "");
    let cases = [
        gallery("nile"),
        gallery("seasonal"),
        linear("dx25_dy25_dense"),
        linear("dx25_dy1_sparse"),
        precision_case("drift"),
        precision_case("static"),
        (correlated, with_input),
        (singular, series(&y, 2)),
    ];
    for (index, (model, data)) in cases.iter().enumerate() {
        let exact = kalman(model, data);
        for engine in engines() {
            let estimate = run(engine.filter(model, data).method(Method::Lookahead).particles(1), 3);
            let name = format!("case {index} on {}", estimate.device);
            assert!(
                estimate.log_estimates.iter().all(|run| (run - exact).abs() < 2e-3),
                "{name}: {estimate:?}, not {exact}"
            );
            assert_eq!(estimate.warnings, [""; 0], "{name}");
        }
    }
}

#[test]
fn a_diffuse_start_has_durbin_and_koopman_s_likelihood() {
    let text = "[model]\nstate = 1\ninitial = 'diffuse'\ntransition = 'normal(x, 38.33)'\nobservation = 'normal(x, 122.88)'";
    let (model, data): (Model, _) = (text.parse().unwrap(), gallery("nile").1);
    for engine in engines() {
        // From statsmodels, with `use_exact_diffuse`.
        let filter = |data| engine.filter(&model, data).method(Method::Lookahead).particles(2);
        assert_close("diffuse", &[run(filter(&data), 1).bound], &[-633.4646], 1e-6);
        assert_refused(filter(&series(&[GAP, GAP], 1)).build().unwrap().bound(1), &["do not determine"]);
    }
}

/// The sds are those of a plain f64 implementation of the method, at N = 16 and 64.
fn assert_spread(name: &str, (model, data): (Model, Data), exact: f64, sds: [f64; 2]) {
    for engine in engines() {
        for (particles, expected) in [16, 64].into_iter().zip(sds) {
            let estimate = run(
                engine.filter(&model, &data).method(Method::Lookahead).particles(particles),
                16_384 / particles,
            );
            let (found, name) = (sd(&estimate.log_estimates), format!("{name}, N = {particles}"));
            assert!(
                (found / expected - 1.0).abs() < 1.0 / 3.0,
                "{name}: an sd of {found} on {}",
                estimate.device
            );
            assert_unbiased(&name, &estimate, exact, 0.1 * expected.max(0.1));
            assert_eq!(estimate.warnings, [""; 0], "{name}");
        }
    }
}

#[test]
fn the_spread_on_counts_and_bearings_is_the_reference_s() {
    assert_spread("van drivers", van_drivers(), -499.103, [0.063, 0.031]);
    assert_spread("bearings", gallery("bearings"), 180.006, [0.042, 0.022]);
}

#[test]
fn the_spread_under_heavy_tails_is_the_reference_s() {
    let (model, data) = gallery("robust");
    // Γ(1.75) / (Γ(1.25) √(2.5 π)).
    let student =
        |y: f64, x: f64| 0.361_808_7 / 0.4 * (1.0 + ((y - 20.0 - x) / 0.4).powi(2) / 2.5).powf(-1.75);
    let grid =
        Grid { reach: 14.0, points: 400, first: [0.0, 2.0], next: &|_, x| [x, 0.25], density: &student };
    let exact = grid.filter(data.values(0)).0;
    assert_spread("robust", (model, data), exact, [0.46, 0.26]);
}

#[test]
#[ignore = "needs VMPF_DATA"]
fn the_spread_on_the_pound_is_the_reference_s() {
    assert_spread("pound", on_real_data("pound_dollar", "pound_dollar.csv"), -918.6525, [0.39, 0.20]);
}

#[test]
fn a_curved_mean_and_an_sd_of_the_state_leave_p_hat_unbiased() {
    let model = model(1, "normal(0.7 * x + sin(x), 0.3 + 0.4 * sigmoid(2 * x))", "poisson(exp(x))", "");
    let y = [1.0, 0.0, 4.0, GAP, 9.0, 12.0, 5.0, 7.0];
    let next = |_, x: f64| [0.7 * x + x.sin(), 0.3 + 0.4 / (1.0 + (-2.0 * x).exp())];
    let grid = Grid {
        reach: 7.0,
        points: 400,
        first: [0.0, 1.0],
        next: &next,
        density: &|y, x| poisson(y, x.exp()),
    };
    for engine in engines() {
        for threshold in [0.0, 0.9, 1.0] {
            let filter = engine.filter(&model, &series(&y, 1)).method(Method::Lookahead).particles(4);
            assert_unbiased(
                "curved",
                &run(filter.ess_threshold(threshold), 20_000),
                grid.filter(&y).0,
                0.005,
            );
        }
    }
}

#[test]
fn with_no_path_for_newton_it_warns_and_is_the_bootstrap_filter() {
    // The rate is 0, and flat, on each path that a search starts from.
    let model = model(1, "normal(x, 1)", "poisson(max(x - 1.5, 0))", "");
    let y = [0.0, 1.0];
    let density = |y, x: f64| poisson(y, (x - 1.5).max(0.0));
    let grid =
        Grid { reach: 9.0, points: 1800, first: [0.0, 1.0], next: &|_, x| [x, 1.0], density: &density };
    for engine in engines() {
        let estimate =
            run(engine.filter(&model, &series(&y, 1)).method(Method::Lookahead).particles(256), 500);
        assert_unbiased("no path", &estimate, grid.filter(&y).0, 0.02);
        assert_eq!(codes(&estimate.diagnostics), ["newton-failed"]);
    }
}

#[test]
fn each_parameter_set_has_its_own_twist() {
    let (model, data) = gallery("counts");
    for engine in engines() {
        let mut filter =
            engine.filter(&model, &data).method(Method::Lookahead).particles(32).build().unwrap();
        let mut sets = vec![filter.params().clone(); 3];
        sets.iter_mut().zip([0.05, 0.2, 0.6]).for_each(|(set, sigma)| set.set("sigma", sigma).unwrap());
        for (set, together) in sets.iter().zip(filter.bound_each(&sets, 2).unwrap()) {
            filter.set_params(set).unwrap();
            // A GPU rounds otherwise where its lanes have constants of their own.
            assert_close("a set", &filter.bound(2).unwrap().log_estimates, &together.log_estimates, 1e-7);
        }
    }
}

#[test]
fn its_states_paths_and_forecasts_are_kalman_s() {
    // The bootstrap filter serves the Nile's filtered states, and collapses on the static model.
    let (fixed, sales) = (model(2, "normal([x[0] + x[1], x[1]], 0)", "normal(x[0], 0.3)", ""), 60);
    let fixed_data = simulated(&fixed, sales, 1);
    for (model, data) in [gallery("nile"), (fixed, fixed_data)] {
        let mut options = StateOptions::default();
        (options.smooth, options.forecast, options.paths) = (true, 2, 400);
        let exact =
            CPU.filter(&model, &data).method(Method::Kalman).build().unwrap().states(&options).unwrap();
        for engine in engines() {
            let mut filter =
                engine.filter(&model, &data).method(Method::Lookahead).particles(2048).build().unwrap();
            let found = filter.states(&options).unwrap();
            assert_eq!(found.warnings, [""; 0]);
            for (found, exact) in found.rows.iter().zip(&exact.rows) {
                let all = |row: &vmpf::StateRow| [&row.state[..], &row.smoothed, &row.observation].concat();
                assert_eq!(all(found).len(), all(exact).len());
                // At its worst step the bootstrap filter has about 200 effective particles.
                for (found, exact) in all(found).iter().zip(all(exact)) {
                    let tolerance = ERRORS * exact.sd / 200f64.sqrt();
                    assert!(
                        (found.mean - exact.mean).abs().max((found.sd - exact.sd).abs()) < tolerance,
                        "{found:?}, {exact:?}"
                    );
                }
            }
            let first = exact.rows[0].smoothed[0];
            assert_mean("paths", found.paths.iter().map(|path| path.states[0]), first.mean, first.sd / 15.0);
        }
    }
}

/// Central differences of `log_likelihood` in each parameter.
fn differences<const N: usize>(at: [f64; N], log_likelihood: impl Fn([f64; N]) -> f64) -> [f64; N] {
    std::array::from_fn(|k| {
        let [up, down] = [1e-5, -1e-5]
            .map(|step| log_likelihood(std::array::from_fn(|l| at[l] + if l == k { step } else { 0.0 })));
        (up - down) / 2e-5
    })
}

fn assert_path_gradient(model: &Model, data: &Data, expected: &[f64]) {
    for engine in engines() {
        for (method, threshold) in
            [(Method::Lookahead, 0.5), (Method::Lookahead, 1.0), (Method::Smc, 1.0), (Method::Smc, 0.5)]
        {
            let builder = engine.filter(model, data).method(method).ess_threshold(threshold).particles(4096);
            let mut filter = builder.gradient(Gradient::Path).build().unwrap();
            let runs: Vec<Vec<f64>> = (0..24)
                .map(|run| {
                    filter.set_first_replicate(2 * run);
                    gradient_of(&filter.bound(2).unwrap())
                })
                .collect();
            for (k, &expected) in expected.iter().enumerate() {
                assert_mean(
                    &format!("{method} at {threshold}, entry {k}"),
                    runs.iter().map(|run| run[k]),
                    expected,
                    0.06,
                );
            }
        }
    }
}

#[test]
fn the_path_gradient_is_kalman_s_with_a_deterministic_coordinate() {
    let lagged = |[a, q, r]: [f64; 3]| {
        let params = format!("[params]\na = {a}\nq = {q}\nr = {r}");
        model(2, "normal([a * x[0] - 0.3 * x[1], x[0]], [q, 0])", "normal(x[0] + 0.5 * x[1], r)", &params)
    };
    let (at, data) = ([0.8, 0.7, 0.9], series(&[0.4, 1.9, 2.6, GAP, 0.7, -1.1, -2.0, 0.3], 1));
    assert_path_gradient(&lagged(at), &data, &differences(at, |at| kalman(&lagged(at), &data)));
}

#[test]
fn the_path_gradient_is_that_of_quadrature_on_counts() {
    let model = model(
        1,
        "normal(a * x, q * exp(x / 5))",
        "poisson(exp(x + m))",
        "[params]\na = 0.8\nq = 0.5\nm = 0.6",
    );
    let y = [1.0, 3.0, 6.0, 2.0, GAP, 0.0, 1.0];
    let exact = |[a, q, m]: [f64; 3]| {
        let (next, density) =
            (|_, x: f64| [a * x, q * (x / 5.0).exp()], |y, x: f64| poisson(y, (x + m).exp()));
        Grid { reach: 7.0, points: 300, first: [0.0, 1.0], next: &next, density: &density }.filter(&y).0
    };
    assert_path_gradient(&model, &series(&y, 1), &differences([0.8, 0.5, 0.6], exact));
}

#[test]
fn auto_is_right_on_the_van_drivers_and_its_choice_repeats_it() {
    let (model, data) = van_drivers();
    for engine in engines() {
        let estimate = run(engine.filter(&model, &data).method(Method::Auto), 8);
        assert!(
            (estimate.log_likelihood + 499.103).abs() < 0.1 && estimate.warnings.is_empty(),
            "{estimate:?}"
        );
        let choice = estimate.choice.unwrap();
        let repeat = engine.filter(&model, &data).method(choice.method).particles(choice.particles.unwrap());
        assert_eq!(run(repeat, 8).log_estimates, estimate.log_estimates);
        let shard = run(engine.filter(&model, &data).method(Method::Auto).first_replicate(5), 3);
        assert_eq!(shard.log_estimates, estimate.log_estimates[5..]);
    }
}

#[test]
fn auto_is_right_where_there_are_several_modes() {
    let growth =
        model(1, "normal(x / 2 + 25 * x / (1 + x^2) + 8 * cos(1.2 * t), 3)", "normal(x^2 / 20, 1)", "");
    let next = |t: f64, x: f64| [x / 2.0 + 25.0 * x / (1.0 + x * x) + 8.0 * (1.2 * t).cos(), 3.0];
    let of_growth = Grid {
        reach: 40.0,
        points: 800,
        first: [0.0, 1.0],
        next: &next,
        density: &|y, x| bell(y, x * x / 20.0, 1.0),
    };
    // Here the sign is never seen, and one mode alone gives a steady estimate that is too low.
    let mirrored = model(1, "normal(x, 0.05)", "normal((x - 0.1)^2, 0.3)", "");
    let of_mirrored = Grid {
        reach: 5.0,
        points: 800,
        first: [0.0, 1.0],
        next: &|_, x| [x, 0.05],
        density: &|y, x| bell(y, (x - 0.1).powi(2), 0.3),
    };
    let cases = [
        (&growth, simulated(&growth, 60, 3), of_growth),
        (&mirrored, series(&[2.1, 1.8, 2.3, 2.0, 2.2, 1.9], 1), of_mirrored),
    ];
    for (model, data, grid) in cases {
        let exact = grid.filter(data.values(0)).0;
        let alone = run(CPU.filter(model, &data).method(Method::Lookahead).particles(256), 8);
        assert!(
            alone.log_likelihood < exact - 0.4 && !alone.warnings.is_empty(),
            "{alone:?} against {exact}"
        );
        let estimate = run(CPU.filter(model, &data).method(Method::Auto), 16);
        assert_unbiased("several modes", &estimate, exact, 0.1);
        assert_eq!((estimate.method, estimate.warnings.len()), (Method::Smc, 0));
    }
}

#[test]
fn auto_filters_with_the_bootstrap_where_it_is_sound_and_else_with_a_better_method() {
    let counts = model(1, "normal(x, 0.01)", "poisson(exp(x + 3))", "");
    let y: Vec<f64> = (0..40).map(|step| f64::from(60 + 2 * step)).collect();
    let grid = Grid {
        reach: 3.0,
        points: 1500,
        first: [0.0, 1.0],
        next: &|_, x| [x, 0.01],
        density: &|y, x| poisson(y, (x + 3.0).exp()),
    };
    let states = |model: &Model, data: &Data| {
        CPU.filter(model, data)
            .method(Method::Auto)
            .build()
            .unwrap()
            .states(&StateOptions::default())
            .unwrap()
    };
    let found = states(&counts, &series(&y, 1));
    assert_eq!((found.choice.unwrap().method, found.warnings.len()), (Method::Lookahead, 0));
    for (row, [mean, sd]) in found.rows.iter().zip(grid.filter(&y).1) {
        assert!(
            (row.state[0].mean - mean).abs() < ERRORS * sd / row.ess.unwrap().sqrt(),
            "{row:?} against {mean}"
        );
    }
    for ((model, data), method) in [
        (gallery("nile"), Method::Smc),
        (gallery("counts"), Method::Smc),
        (precision_case("static"), Method::Kalman),
    ] {
        let found = states(&model, &data);
        assert_eq!((found.choice.unwrap().method, found.warnings.len()), (method, 0));
    }
}

#[test]
fn a_poor_twist_neither_wins_the_pilot_nor_lets_a_particle_overflow() {
    let spreading = model(1, "normal(0.9 * x, 0.5)", "normal(x, exp(x))", "");
    let of_spreading = Grid {
        reach: 7.0,
        points: 1400,
        first: [0.0, 1.0],
        next: &|_, x| [0.9 * x, 0.5],
        density: &|y, x| bell(y, x, x.exp()),
    };
    let wells = model(1, "normal(x + 0.3 * (x - x^3), 0.3)", "normal(x, 1.5)", "");
    let next = |_, x: f64| [x + 0.3 * (x - x.powi(3)), 0.3];
    let of_wells =
        Grid { reach: 6.0, points: 300, first: [0.0, 1.0], next: &next, density: &|y, x| bell(y, x, 1.5) };
    for (model, grid) in [(spreading, of_spreading), (wells, of_wells)] {
        for seed in 0..3 {
            let data = simulated(&model, 30, seed);
            let exact = grid.filter(data.values(0)).0;
            assert_unbiased("auto", &run(CPU.filter(&model, &data).method(Method::Auto), 32), exact, 0.1);
            // An unbiased estimate is this far over the truth once in 20,000 times at most.
            assert!(
                run(CPU.filter(&model, &data).method(Method::Lookahead), 8).log_likelihood < exact + 10.0
            );
        }
    }
}

#[test]
fn a_diffuse_rate_is_not_determined_by_counts_of_zero() {
    let text = "[model]\nstate = 1\ninitial = 'diffuse'\ntransition = 'normal(x, 0.2)'\nobservation = 'poisson(exp(x))'";
    let model: Model = text.parse().unwrap();
    let filter = |y: &[f64]| CPU.filter(&model, &series(y, 1)).method(Method::Auto).build().unwrap();
    assert_refused(filter(&[0.0; 5]).bound(1), &["do not determine"]);
    let rows = filter(&[0.0, 0.0, 3.0, 2.0]).states(&StateOptions::default()).unwrap().rows;
    assert_eq!(
        rows.iter().map(|row| row.state[0].sd.is_finite()).collect::<Vec<_>>(),
        [false, false, true, true]
    );
}
