//! Fits that climb to the maximum, against statsmodels, quadrature and closed forms.

use std::ops::ControlFlow;

use vmpf::{Data, Engine, ErrorKind, Filter, Fit, FitOptions, Method, Model, SimulateOptions, Standing};

use crate::reference::{bell, local_level, volatility_quadrature};
use crate::support::*;

fn auto(engine: &Engine, model: &Model, data: &Data) -> Filter {
    engine.filter(model, data).method(Method::Auto).build().unwrap_or_else(|error| panic!("{error}"))
}

/// A fit that must converge.
#[track_caller]
fn climb(filter: &mut Filter) -> Fit {
    let fit = filter.fit(&FitOptions::default()).unwrap_or_else(|error| panic!("{error}"));
    assert_eq!(fit.converged, Some(true), "{:?} at {:?}", fit.warnings, fit.params);
    fit
}

fn started(model: &Model, values: &[(&str, f64)]) -> Model {
    let mut model = model.clone();
    values.iter().for_each(|&(name, value)| model.set(name, value).unwrap());
    model
}

/// The model, then with all its values ten times as large and as small. Those in [-1, 1] cannot be larger.
fn starts(model: &Model, data: &Data) -> [Model; 3] {
    let params = auto(&CPU, model, data).params().clone();
    [1.0, 10.0, 0.1].map(|factor| {
        let mut model = model.clone();
        for param in params.iter() {
            let value = factor * param.values()[0];
            model.set(param.name(), value).or_else(|_| model.set(param.name(), 0.99)).unwrap();
        }
        model
    })
}

fn value(fit: &Fit, name: &str) -> f64 {
    fit.params.get(name).unwrap().values()[0]
}

/// Each row is a name, a value and its standard error; an error of 0 stands for a boundary.
#[track_caller]
fn assert_table(fit: &Fit, rows: &[(&str, f64, f64)], errors_off: f64) {
    assert!(fit.warnings.is_empty() && fit.estimate.warnings.is_empty(), "{fit:?}");
    assert_eq!(fit.uncertainties.len(), rows.len());
    for (found, &(name, value, error)) in fit.uncertainties.iter().zip(rows) {
        assert_eq!(found.name, name);
        if error == 0.0 {
            assert!(found.standing == Standing::LowerBoundary && found.value < 1e-6, "{found:?}");
            assert!(found.standard_error.is_none() && found.interval.is_none());
            continue;
        }
        assert!((found.value - value).abs() < errors_off * error, "{found:?}");
        assert!(found.standard_error.is_some_and(|own| (own / error - 1.0).abs() < 0.15), "{found:?}");
        assert!(found.interval.is_some_and(|[low, high]| low < value && value < high), "{found:?}");
    }
}

#[test]
fn linear_models_reach_the_maxima_and_errors_of_statsmodels() {
    type Rows = &'static [(&'static str, f64, f64)];
    let cases: [(&str, &str, f64, Rows); 5] = [
        ("nile", "nile", -638.8123, &[("q", 38.09, 16.7), ("r", 122.95, 12.8)]),
        (
            "airline",
            "airline",
            217.4204,
            &[
                ("level", 0.02645, 0.0036),
                ("slope", 0.0, 0.0),
                ("season", 0.00801, 0.0027),
                ("r", 0.01138, 0.0057),
            ],
        ),
        (
            "inflation",
            "us_macro",
            -456.0756,
            &[("mu", 3.693, 0.98), ("phi", 0.9340, 0.031), ("theta", -0.5754, 0.070), ("q", 2.283, 0.113)],
        ),
        (
            "sunspots",
            "sunspots",
            -1305.1598,
            &[
                ("mu", 49.68, 2.83),
                ("a", 1.4584, 0.046),
                ("b", -0.7534, 0.045),
                ("q", 14.62, 0.98),
                ("r", 4.158, 0.91),
            ],
        ),
        (
            "gdp",
            "us_macro",
            672.6035,
            &[("level", 0.007622, 0.00058), ("slope", 0.002047, 0.00079), ("r", 0.0, 0.0)],
        ),
    ];
    for (name, file, maximum, rows) in cases {
        let model = Model::from_file(path(&format!("models/{name}.toml"))).unwrap();
        let data = model.read_data(path(&format!("data/{file}.csv"))).unwrap();
        for model in starts(&model, &data) {
            let fit = climb(&mut auto(&CPU, &model, &data));
            assert!((fit.estimate.log_likelihood - maximum).abs() < 1e-3, "{name}: {fit:?}");
            assert!((fit.aic.unwrap() - 2.0 * (rows.len() as f64 - maximum)).abs() < 2e-3);
            assert_table(&fit, rows, 0.02);
        }
    }
}

#[test]
fn the_van_drivers_reach_their_maximum() {
    let (model, data) = gallery("van_drivers");
    for model in starts(&model, &data) {
        let fit = climb(&mut auto(&CPU, &model, &data));
        assert!((fit.estimate.log_likelihood + 499.082).abs() < 0.1, "{fit:?}");
        assert_table(&fit, &[("q", 0.0234, 0.008), ("effect", -0.282, 0.152)], 0.3);
    }
}

#[test]
#[ignore = "needs VMPF_DATA"]
fn the_pound_reaches_its_maximum() {
    let (model, data) = on_real_data("pound_dollar", "pound_dollar.csv");
    for model in starts(&started(&model, &[("mu", 0.0), ("phi", 0.8), ("sigma", 0.5)]), &data) {
        let fit = climb(&mut auto(&CPU, &model, &data));
        let exact =
            volatility_quadrature(["mu", "phi", "sigma"].map(|name| value(&fit, name)), data.values(0));
        assert!(
            exact > -918.6507 - 0.1 && (fit.estimate.log_likelihood - exact).abs() < 0.1,
            "{exact}: {fit:?}"
        );
        assert_table(&fit, &[("mu", -0.919, 0.218), ("phi", 0.9741, 0.0123), ("sigma", 0.1715, 0.0368)], 0.4);
    }
}

#[test]
fn a_climb_on_the_gpu_takes_particles_and_finds_the_exact_maximum() {
    let (model, data) = gallery("nile");
    let fit = climb(&mut auto(&GPU, &started(&model, &[("q", 60.0), ("r", 90.0)]), &data));
    assert!(fit.estimate.method == Method::Lookahead && !fit.estimate.device.starts_with("cpu"), "{fit:?}");
    assert!(local_level(value(&fit, "q"), value(&fit, "r"), data.values(0)) > -638.8123 - 0.1);
}

#[test]
fn intervals_cover_the_truth_of_a_count_model() {
    const SERIES: u64 = 40;
    let rest = "[params]\nmu = 1.5\nphi = { value = 0.7, range = [-1, 1] }\nsigma = { value = 0.4, range = 'positive' }";
    let model = model(1, "normal(phi * x, sigma)", "poisson(exp(mu + x))", rest);
    let (mut covered, mut within_one) = ([0.0; 3], 0.0);
    for seed in 0..SERIES {
        let data = series(&simulated(&model, 100, seed), 1);
        let fit = climb(&mut CPU.filter(&model, &data).method(Method::Lookahead).seed(seed).build().unwrap());
        for ((found, truth), count) in fit.uncertainties.iter().zip([1.5, 0.7, 0.4]).zip(&mut covered) {
            *count += f64::from(found.interval.is_some_and(|[low, high]| low < truth && truth < high));
            within_one +=
                f64::from(found.standard_error.is_some_and(|error| (found.value - truth).abs() < error));
        }
    }
    let is_near = |count: f64, share: f64, of: f64| {
        (count - share * of).abs() <= ERRORS * (share * (1.0 - share) * of).sqrt()
    };
    assert!(covered.iter().all(|&count| is_near(count, 0.95, SERIES as f64)), "{covered:?}");
    assert!(is_near(covered.iter().sum(), 0.95, 3.0 * SERIES as f64), "{covered:?}");
    // So few series cannot show that 95% intervals are too wide, but they can show it of 68% ones.
    assert!(is_near(within_one, 0.6827, 3.0 * SERIES as f64), "{within_one}");
}

/// `fit` is within 0.1 nats of the top of `exact` along each axis, and has its height.
#[track_caller]
fn assert_summit(fit: &Fit, exact: impl Fn(&[f64]) -> f64) {
    let values: Vec<f64> = fit.uncertainties.iter().map(|found| found.value).collect();
    let height = exact(&values);
    assert!((fit.estimate.log_likelihood - height).abs() < 0.15, "{height}: {fit:?}");
    for (at, found) in fit.uncertainties.iter().enumerate() {
        let [low, high] = [-0.5, 0.5].map(|side| {
            let mut values = values.clone();
            values[at] += side * found.standard_error.unwrap();
            exact(&values) - height
        });
        assert!(
            low + high < 0.0 && (high - low).powi(2) / -(8.0 * (low + high)) < 0.1,
            "{found:?}: {low}, {high}"
        );
    }
}

/// log p(y) on a grid of 300 states within ±`reach`, from a standard normal start.
fn on_grid(
    reach: f64,
    y: &[f64],
    mean: impl Fn(f64, f64) -> f64,
    sd: f64,
    density: impl Fn(f64, f64) -> f64,
) -> f64 {
    let step = reach / 150.0;
    let grid: Vec<f64> = (-150..150).map(|at| f64::from(at) * step).collect();
    let (mut weights, mut total): (Vec<f64>, f64) =
        (grid.iter().map(|&x| step * bell(x, 0.0, 1.0)).collect(), 0.0);
    for (t, &y) in y.iter().enumerate() {
        if t > 0 {
            let means: Vec<f64> = grid.iter().map(|&x| mean(x, t as f64)).collect();
            let moved = |&x: &f64| means.iter().zip(&weights).map(|(&m, w)| step * w * bell(x, m, sd)).sum();
            weights = grid.iter().map(moved).collect();
        }
        weights.iter_mut().zip(&grid).for_each(|(weight, &x)| *weight *= density(y, x));
        let sum: f64 = weights.iter().sum();
        weights.iter_mut().for_each(|weight| *weight /= sum);
        total += sum.ln();
    }
    total
}

fn simulated(model: &Model, steps: usize, seed: u64) -> Vec<f64> {
    let mut options = SimulateOptions::default();
    (options.steps, options.seed) = (steps, seed);
    model.simulate(&options).unwrap().observations
}

#[test]
fn a_model_with_several_modes_is_fitted_by_the_bootstrap_filter() {
    let rest = "[params]\nq = { value = 3, range = 'positive' }\nr = { value = 2, range = 'positive' }";
    let model =
        model(1, "normal(0.5 * x + 25 * x / (1 + x^2) + 8 * cos(1.2 * t), q)", "normal(x^2 / 20, r)", rest);
    let y = simulated(&model, 50, 1);
    let fit = climb(&mut auto(&CPU, &started(&model, &[("q", 6.0), ("r", 4.0)]), &series(&y, 1)));
    assert_eq!(fit.estimate.method, Method::Smc);
    let mean = |x: f64, t: f64| 0.5 * x + 25.0 * x / (1.0 + x * x) + 8.0 * (1.2 * t).cos();
    assert_summit(&fit, |p| on_grid(35.0, &y, mean, p[0], |y, x| bell(y, x * x / 20.0, p[1])));
}

#[test]
fn many_sequences_are_fitted_together() {
    let rest =
        "[params]\nphi = { value = 0.7, range = [-1, 1] }\nsigma = { value = 0.8, range = 'positive' }";
    let model = model(1, "normal(phi * x, sigma)", "normal(0, exp(x / 2))", rest);
    let sequences: Vec<Vec<f64>> =
        (0..30).map(|seed| simulated(&model, 3 + seed as usize % 8, seed)).collect();
    let data = Data::from_sequences(&sequences.iter().map(Vec::as_slice).collect::<Vec<_>>(), 1).unwrap();
    let fit = climb(&mut auto(&CPU, &started(&model, &[("phi", 0.07), ("sigma", 0.08)]), &data));
    let density = |y: f64, x: f64| bell(y, 0.0, (x / 2.0).exp());
    assert_summit(&fit, |p| sequences.iter().map(|y| on_grid(8.0, y, |x, _| p[0] * x, p[1], density)).sum());
}

/// Observations that ignore the state, whose estimates and errors have closed forms.
fn plain(observation: &str, params: &str) -> Model {
    model(1, "normal(0, 1)", observation, &format!("[params]\n{params}"))
}

#[test]
fn vectors_and_cholesky_factors_have_the_errors_of_their_closed_forms() {
    // The mean is (1e6, -2), and the covariance is L Lᵀ with L = [[1e-3, 0], [3, 4]].
    let rows = [(1.0, 1.0), (1.0, -1.0), (-1.0, 1.0), (-1.0, -1.0)]
        .map(|(a, b)| [1e6 + 1e-3 * a, 3.0 * a + 4.0 * b - 2.0]);
    let data = series(&rows.as_flattened().repeat(25), 2);
    let params = "mu = [1e5, 0]\nL = { shape = [2, 2], value = 1, range = 'cholesky' }";
    let fit = climb(&mut auto(&CPU, &plain("mvnormal(mu, chol = L)", params), &data));
    let half = 200.0_f64.sqrt().recip();
    let rows = [
        ("mu[0]", 1e6, 1e-4),
        ("mu[1]", -2.0, 0.5),
        ("L[0][0]", 1e-3, 1e-3 * half),
        ("L[1][0]", 3.0, (0.045_f64 + 0.16).sqrt()),
        ("L[1][1]", 4.0, 4.0 * half),
    ];
    assert_table(&fit, &rows, 0.05);
}

#[test]
fn what_the_data_cannot_tell_is_named_and_the_rest_keeps_its_errors() {
    let (_, data) = gallery("nile");
    let text = "[model]\nstate = 1\ninitial = 'diffuse'\ntransition = 'normal(x, a * b)'\n\
        observation = 'normal(x + offset, r)'\n[params]\noffset = 3\na = { value = 2, range = 'positive' }\n\
        b = { value = 9, range = 'positive' }\nr = { value = 100, range = 'positive' }";
    let fit = climb(&mut auto(&CPU, &text.parse().unwrap(), &data));
    assert!((fit.estimate.log_likelihood + 633.4646).abs() < 1e-3);
    let standings: Vec<Standing> = fit.uncertainties.iter().map(|value| value.standing).collect();
    assert_eq!(
        standings,
        [Standing::NoEffect, Standing::Confounded, Standing::Confounded, Standing::Interior]
    );
    assert!((fit.uncertainties[3].standard_error.unwrap() - 12.8).abs() < 0.1, "{fit:?}");
    assert!(fit.warnings[0].contains("`a` and `b` apart") && fit.warnings[1].contains("`offset`"), "{fit:?}");
}

#[test]
fn a_likelihood_with_no_maximum_and_data_with_no_values_are_told() {
    let model =
        plain("normal(mu, r)", "mu = { value = 2, fixed = true }\nr = { value = 1, range = 'positive' }");
    let fit = auto(&CPU, &model, &series(&[2.0; 9], 1)).fit(&FitOptions::default()).unwrap();
    assert!(fit.converged == Some(false) && fit.uncertainties.is_empty(), "{fit:?}");
    assert!(fit.diagnostics[0].code == "not-converged" && fit.warnings[0].contains("`r`"), "{fit:?}");
    let outcome = auto(&CPU, &model, &series(&[GAP; 3], 1)).fit(&FitOptions::default());
    assert_eq!(assert_refused(outcome, &["nothing to fit"]), ErrorKind::Data);
}

#[test]
fn many_values_are_fitted_without_errors() {
    let means: Vec<f64> = (0..320).map(f64::from).collect();
    let values: Vec<f64> =
        [-1.0, 1.0].iter().flat_map(|off| means.iter().map(move |mean| mean + off)).collect();
    let model =
        plain("normal(mu, r)", "mu = { shape = ['Y'], value = 0 }\nr = { value = 9, range = 'positive' }");
    let fit = climb(&mut auto(&CPU, &model, &series(&values, means.len())));
    assert_close("means", fit.params.get("mu").unwrap().values(), &means, 1e-3);
    assert!(fit.uncertainties.is_empty() && fit.notes[0].contains("321 learned values"), "{:?}", fit.notes);
}

#[test]
fn a_profile_ends_where_a_search_of_the_plain_recursion_does() {
    let (model, data) = gallery("nile");
    let at_best_r = |q: f64| {
        (0..4000)
            .map(|r| local_level(q, 60.0 + 0.025 * f64::from(r), data.values(0)))
            .fold(f64::MIN, f64::max)
    };
    for (method, tolerance) in [(Method::Kalman, 0.005), (Method::Lookahead, 0.1)] {
        let mut filter = CPU.filter(&model, &data).method(method).build().unwrap();
        let fit = climb(&mut filter);
        let profile = filter.profile(&fit, "q").unwrap();
        assert!(profile.diagnostics.is_empty() && profile.values.len() > 6, "{profile:?}");
        assert!(profile.interval[0] < 38.0 && profile.interval[1] > 39.0);
        let limits = profile.interval.map(|q| (q, -638.8123 - 1.9207));
        for (q, height) in profile.values.iter().copied().zip(profile.log_likelihoods).chain(limits) {
            assert!((at_best_r(q) - height).abs() < tolerance, "{method} at {q}: {height}");
        }
        assert_refused(filter.profile(&fit, "qq"), &["no parameter `qq`"]);
        assert_refused(auto(&CPU, &model, &series(&[1.0, 9.0], 1)).profile(&fit, "q"), &["other data"]);
    }
}

#[test]
fn a_climb_stopped_anywhere_resumes_to_the_same_bytes() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("fit.safetensors");
    let mut options = FitOptions::default();
    (options.checkpoint, options.resume) = (Some(file.clone()), true);
    for (model, data) in [gallery("airline"), gallery("counts")] {
        let whole = auto(&CPU, &model, &data).fit(&options).unwrap();
        let expected = std::fs::read(&file).unwrap();
        std::fs::remove_file(&file).unwrap();
        for iteration in 1..=whole.iterations + 1 {
            let part = auto(&CPU, &model, &data).fit_with(&options, |_| ControlFlow::Break(())).unwrap();
            assert_eq!(part.iterations, iteration.min(whole.iterations));
            assert_eq!(part.interrupted, iteration < whole.iterations);
            if !part.interrupted {
                assert_eq!((&part.uncertainties, part.aic), (&whole.uncertainties, whole.aic));
            }
        }
        assert!(std::fs::read(&file).unwrap() == expected);
        let mut other = CPU.filter(&model, &data).method(Method::Auto).seed(1).build().unwrap();
        assert_refused(other.fit(&options), &["the setting `seed` (0 then, 1 now)"]);
        let mut scheduled = options.clone();
        scheduled.schedule = Some("0.1x3".parse().unwrap());
        assert_refused(auto(&CPU, &model, &data).fit(&scheduled), &["a schedule now"]);
        std::fs::remove_file(&file).unwrap();
    }
}

#[cfg(feature = "cli")]
#[test]
fn the_command_shows_errors_boundaries_and_profiles() {
    use crate::command::{Folder, assert_fails, text};

    let (folder, job) = (Folder::new(), "airline.toml airline.csv");
    folder.succeed("init airline");
    let output =
        folder.run(&format!("fit {job} -o fit.safetensors --history h.csv --plot fit.svg --profile slope"));
    let (printed, said) = (text(&output.stdout), text(&output.stderr));
    assert!(said.contains("chose --method kalman") && !said.contains("warning"), "{said}");
    for words in ["Converged in", "AIC", "at the boundary, 0", "Profile of slope: 95% interval 0 to"] {
        assert!(printed.contains(words), "{printed}");
    }
    let plot = text(&folder.read("fit.svg"));
    assert!(plot.contains("slope is at the boundary, 0") && plot.contains("level = 0.02645 ± "), "{plot}");
    let fit = folder.json(&format!("fit {job} --resume fit.safetensors --profile r"));
    assert_eq!(text(&folder.read("h.csv")).lines().count() as u64, 1 + fit["iterations"].as_u64().unwrap());
    assert!(fit["converged"] == true && fit["at_boundary"] == serde_json::json!(["slope"]), "{fit}");
    assert!(fit["standard_errors"]["slope"].is_null() && fit["standard_errors"]["r"].is_f64(), "{fit}");
    assert!(fit["intervals"]["r"][1].is_f64() && fit["profiles"]["r"]["interval"][1].is_f64(), "{fit}");
    for command in ["bound", "filter --smooth"] {
        folder.succeed(&format!("{command} {job} --params fit.safetensors"));
    }
    let trained = folder.json("fit nile.toml nile.csv --schedule 0.01x2");
    assert!(["converged", "aic", "standard_errors"].iter().all(|key| trained.get(key).unwrap().is_null()));
    for (flags, words) in
        [("--fix r", "`r` is fixed"), ("--schedule 0.1x2", "--method auto, without --schedule")]
    {
        assert_fails(&folder.run(&format!("fit nile.toml nile.csv --profile r {flags}")), 2, &[words]);
    }
}
