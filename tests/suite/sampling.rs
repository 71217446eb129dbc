//! Posteriors and evidence, against quadrature, the priors' own quantiles and published values.

mod command;
mod runs;
mod states;

use serde_json::Value;
use vmpf::{Data, Draws, FilterBuilder, Method, Model, Posterior, SampleOptions};

use crate::support::{
    CPU, ERRORS, GAP, GPU, assert_close, assert_mean, assert_refused, codes, gallery, model, on_real_data,
    path, series,
};

/// Long beside the chains' memory, so that their means are independent.
const BATCHES: usize = 40;

fn nile() -> (Model, Data) {
    (Model::from_file(path("models/nile_priors.toml")).unwrap(), gallery("nile").1)
}

fn auto(model: &Model, data: &Data) -> FilterBuilder {
    CPU.filter(model, data).method(Method::Auto)
}

fn options(draws: Option<usize>, warmup: Option<usize>) -> SampleOptions {
    let mut options = SampleOptions::default();
    (options.draws, options.warmup) = (draws, warmup);
    options
}

#[track_caller]
fn sample(filter: FilterBuilder) -> Posterior {
    filter
        .build()
        .and_then(|filter| filter.sample(&SampleOptions::default()))
        .unwrap_or_else(|error| panic!("{error}"))
}

#[track_caller]
fn assert_expectation(
    posterior: &Posterior,
    name: &str,
    of: impl Fn(f64) -> f64,
    expected: f64,
    precision: f64,
) {
    let (names, values) = (posterior.draws.names(), posterior.draws.values());
    let at = names.iter().position(|own| own == name).unwrap();
    let column: Vec<f64> = values[at..].iter().step_by(names.len()).map(|&value| of(value)).collect();
    let means = column
        .chunks_exact(column.len() / BATCHES)
        .map(|batch| batch.iter().sum::<f64>() / batch.len() as f64);
    assert_mean(name, means, expected, precision);
}

/// `moments` are means and sds. The evidence is known to within `known_to`.
#[track_caller]
fn assert_posterior(posterior: &Posterior, moments: &[(&str, f64, f64)], evidence: f64, known_to: f64) {
    for &(name, mean, sd) in moments {
        assert_expectation(posterior, name, |value| (value - mean) / sd, 0.0, 0.1);
        assert_expectation(posterior, name, |value| ((value - mean) / sd).powi(2), 1.0, 0.3);
    }
    let (found, error) = (posterior.log_evidence.unwrap(), posterior.log_evidence_error.unwrap());
    assert!(
        (found - evidence).abs() < ERRORS * error + known_to && error < 0.06,
        "{found} ± {error}, expected {evidence}"
    );
}

/// The moments and the evidence of two parameters, from exact likelihoods at the middles of a grid.
fn quadrature<'a>(
    (model, data): (&Model, &Data),
    axes: [(&'a str, f64, f64, usize); 2],
    prior: impl Fn(f64, f64) -> f64,
) -> ([(&'a str, f64, f64); 2], f64) {
    let mut filter = CPU.filter(model, data).method(Method::Kalman).build().unwrap();
    let [first, second] = axes.map(|(_, low, high, count)| {
        (0..count).map(move |at| low + (high - low) * (at as f64 + 0.5) / count as f64)
    });
    let points: Vec<[f64; 2]> = first.flat_map(|a| second.clone().map(move |b| [a, b])).collect();
    let set = |point: &[f64; 2]| {
        let mut params = filter.params().clone();
        axes.iter().zip(point).for_each(|(axis, &value)| params.set(axis.0, value).unwrap());
        params
    };
    let estimates = filter.bound_each(&points.iter().map(set).collect::<Vec<_>>(), 1).unwrap();
    let weights: Vec<f64> =
        points.iter().zip(estimates).map(|(&[a, b], estimate)| prior(a, b) * estimate.bound.exp()).collect();
    let total: f64 = weights.iter().sum();
    let moment = |k: usize, power| {
        points.iter().zip(&weights).map(|(point, weight)| weight / total * point[k].powi(power)).sum::<f64>()
    };
    let cell: f64 = axes.iter().map(|&(_, low, high, count)| (high - low) / count as f64).product();
    (
        [0, 1].map(|k| (axes[k].0, moment(k, 1), (moment(k, 2) - moment(k, 1).powi(2)).sqrt())),
        (total * cell).ln(),
    )
}

fn normal(x: f64, mean: f64, sd: f64) -> f64 {
    (-0.5 * ((x - mean) / sd).powi(2)).exp() / (sd * std::f64::consts::TAU.sqrt())
}

const WAVE: [f64; 12] = [1.9, 3.1, 4.4, 2.7, 0.6, -1.8, -3.9, -4.6, -2.2, -0.9, 1.4, 3.3];

#[test]
fn r_hat_and_the_effective_sizes_are_arviz_s() {
    let text = std::fs::read_to_string(path("tests/fixtures/chain-diagnostics.json")).unwrap();
    let cases: Vec<Value> = serde_json::from_str(&text).unwrap();
    assert_eq!(cases.len(), 10);
    for case in cases {
        let chains: Vec<Vec<f64>> = serde_json::from_value(case["chains"].clone()).unwrap();
        let own = Draws::new(vec!["a".into()], chains.len(), chains.concat()).unwrap().summary().remove(0);
        let expected =
            ["mean", "sd", "q05", "ess", "ess_tail", "r_hat"].map(|key| case[key].as_f64().unwrap());
        assert_close(
            &case["name"].to_string(),
            &[own.mean, own.sd, own.q05, own.ess, own.ess_tail, own.r_hat],
            &expected,
            1e-9,
        );
    }
    let stuck = Draws::new(vec!["a".into()], 2, [[1.0; 6], [2.0; 6]].concat()).unwrap();
    assert_eq!(stuck.summary()[0].r_hat, f64::INFINITY);
}

#[test]
fn the_nile_s_posterior_is_the_same_under_kalman_and_a_noisy_smc() {
    let (model, data) = nile();
    let lognormal = |x: f64, mean: f64| normal(x.ln(), mean, 1.0) / x;
    let axes = [("q", 0.0, 160.0, 40), ("r", 60.0, 200.0, 20)];
    let (moments, evidence) = quadrature((&model, &data), axes, |q, r| lognormal(q, 3.5) * lognormal(r, 5.0));
    assert!((evidence + 642.286).abs() < 0.02);

    let exact = sample(auto(&model, &data));
    let noisy = sample(CPU.filter(&model, &data).method(Method::Smc).particles(100));
    assert!(exact.method == Method::Kalman && noisy.log_likelihood_sd > 0.7, "{}", noisy.log_likelihood_sd);
    for posterior in [exact, noisy] {
        assert_posterior(&posterior, &moments, evidence, 1e-3);
        assert!(posterior.converged && posterior.warnings.is_empty() && posterior.notes.is_empty());
        assert!(posterior.summary.iter().all(|own| own.ess >= 400.0 && own.r_hat < 1.01));
    }
}

/// The 5%, 50% and 95% quantiles are SciPy's.
#[test]
fn with_no_data_the_posterior_is_the_prior_cut_to_each_kind_of_range() {
    let (normal, half) = ([-1.644854, 0.0, 1.644854], [0.0627068, 0.67449, 1.959964]);
    type Quantiles<'a> = &'a [(&'a str, [f64; 3])];
    let cases: [(&str, &str, Quantiles); 5] = [
        (
            "value = [0, 0], prior = 'normal([1, 0], [2, sqrt(1)])'",
            "value = 1, range = 'positive', prior = 'normal(-1, 2)'",
            &[("a[0]", [-2.28971, 1.0, 4.28971]), ("a[1]", normal), ("b", [0.0886399, 1.03659, 3.31791])],
        ),
        (
            "value = 1, prior = 'student_t(1, 0, 1)'",
            "value = [1, 1], range = 'positive', prior = 'gamma([0.1, 1], [1, 4])'",
            &[
                ("a", [-6.31375, 0.0, 6.31375]),
                ("b[0]", [5.93071e-14, 0.000593391, 0.580435]),
                ("b[1]", [0.0128233, 0.173287, 0.748933]),
            ],
        ),
        (
            "value = 1, shape = [2, 2], range = 'cholesky', prior = 'normal(0, 1)'",
            "value = -0.5, range = [-1, 1], prior = 'beta(1 / 2, 0.5)'",
            &[("a[0][0]", half), ("a[1][0]", normal), ("a[1][1]", half), ("b", [0.00615583, 0.5, 0.993844])],
        ),
        (
            "value = 1, range = [0.5, 3], prior = 'lognormal(0, 1)'",
            "value = 1, range = 'positive', prior = 'student_t(3, 1, 2)'",
            &[("a", [0.550215, 1.14563, 2.62802]), ("b", [0.208866, 1.9279, 6.61517])],
        ),
        (
            "value = 2, range = [1, 4], prior = 'gamma(3, 2)'",
            "value = 0.5, range = [0.2, 0.9], prior = 'beta(2, 5)' }\nc = { value = 9, prior = 'uniform(-3, 2)' }\n\
             d = { value = 1, prior = 'half_normal(1)' }\ne = { value = 1, prior = 'exponential(4)'",
            &[
                ("a", [1.0613, 1.68589, 3.19159]),
                ("b", [0.213344, 0.345431, 0.619143]),
                ("c", [-2.75, -0.5, 1.75]),
                ("d", half),
                ("e", [0.0128233, 0.173287, 0.748933]),
            ],
        ),
    ];
    for (a, b, quantiles) in cases {
        let model = model(
            1,
            "normal(x + sum(b), 1)",
            "normal(x, 1)",
            &format!("[params]\na = {{ {a} }}\nb = {{ {b} }}"),
        );
        let posterior = sample(auto(&model, &series(&[GAP; 2], 1)));
        assert_eq!(posterior.draws.names().len(), quantiles.len());
        assert_posterior(&posterior, &[], 0.0, 0.0);
        for (name, quantiles) in quantiles {
            for (share, quantile) in [0.05, 0.5, 0.95].into_iter().zip(quantiles) {
                assert_expectation(&posterior, name, |value| f64::from(value < *quantile), share, 0.025);
            }
        }
        let has_cauchy = a.contains("student_t(1");
        assert_eq!(
            posterior
                .warnings
                .iter()
                .any(|warning| warning.contains("`a`") && warning.contains("long a tail")),
            has_cauchy
        );
    }
}

#[test]
fn two_modes_get_their_shares_with_a_gradient_and_without() {
    let params = "[params]\na = { value = -1, prior = 'normal(1, 2)' }\nr = { value = 1, range = 'positive', prior = 'half_normal(1)' }";
    let [linear, opaque] = ["x", "max(x, -1e9)"]
        .map(|x| model(1, "normal(0.8 * x, 1)", &format!("normal(a * {x}, 1 + r)"), params));
    let data = series(&WAVE, 1);
    let axes = [("a", -8.0, 8.0, 64), ("r", 0.0, 4.5, 45)];
    let (moments, evidence) =
        quadrature((&linear, &data), axes, |a, r| normal(a, 1.0, 2.0) * 2.0 * normal(r, 0.0, 1.0));
    for posterior in [sample(auto(&linear, &data)), sample(CPU.filter(&opaque, &data).method(Method::Smc))] {
        assert_posterior(&posterior, &moments, evidence, 0.005);
        assert!(posterior.warnings.is_empty(), "{:?}", posterior.warnings);
        assert!(
            matches!(&posterior.notes[..], [note] if note.contains("`a` has several modes")),
            "{:?}",
            posterior.notes
        );
    }
}

#[test]
fn points_where_the_model_is_undefined_are_rejected_and_counted_over_several_sequences() {
    let params = "[params]\nq = { value = 1, range = 'positive', prior = 'exponential(1)' }\nr = { value = 1, prior = 'normal(0, 1)' }";
    let model = model(1, "normal(0.8 * x, q)", "normal(2 * x, r)", params);
    let data = Data::from_sequences(&[&WAVE[..5], &WAVE[5..8], &WAVE[8..]], 1).unwrap();
    let axes = [("q", 0.0, 4.0, 40), ("r", 0.0, 4.0, 40)];
    let (moments, evidence) = quadrature((&model, &data), axes, |q, r| (-q).exp() * normal(r, 0.0, 1.0));
    let lookahead = CPU.filter(&model, &data).method(Method::Lookahead).precision(vmpf::Precision::F64);
    for posterior in [sample(auto(&model, &data)), sample(lookahead)] {
        assert_posterior(&posterior, &moments, evidence, 0.005);
        assert!(
            posterior.undefined > 100 && posterior.notes[0].contains("`r` must be positive"),
            "{:?}",
            posterior.notes
        );
        assert!(posterior.warnings.is_empty(), "{:?}", posterior.warnings);
    }
}

/// Over 200 steps, f32 overflows from |phi| = 1.25 or so. Over 2,000, a Kalman filter's f64 does.
#[test]
fn an_overflow_does_not_cut_the_posterior_in_silence() {
    let params = "[params]\nphi = { value = 0.5, prior = 'normal(0, 1)' }";
    let counts = model(1, "normal(phi * x, 0.3)", "poisson(exp(x))", params);
    let posterior = sample(auto(&counts, &series(&[GAP; 200], 1)));
    assert_posterior(&posterior, &[("phi", 0.0, 1.0)], 0.0, 0.0);
    assert!(posterior.warnings.is_empty(), "{:?}", posterior.warnings);

    let (linear, data) = (model(1, "normal(phi * x, 0.3)", "normal(x, 1)", params), series(&[GAP; 2000], 1));
    let cut = sample(CPU.filter(&linear, &data).method(Method::Kalman));
    assert_eq!(codes(&cut.diagnostics), ["cut-by-overflow"]);
}

#[test]
fn a_frequency_is_found_among_hundreds_of_summits() {
    let params = "[params]\nw = { value = 0.5, prior = 'uniform(0, 3.14)' }";
    let model = model(1, "normal(0 * x, 1)", "normal(x + sin(w * t), 1)", params);
    let values: Vec<f64> = (0..300).map(f64::from).map(|t| (2.2 * t).sin() + 2.0 * (t * t).sin()).collect();
    for seed in 0..8 {
        let filter = auto(&model, &series(&values, 1)).seed(seed).build().unwrap();
        let posterior = filter.sample(&options(Some(50), Some(0))).unwrap();
        // The posterior's sd is 0.0007, and the next summit is 0.02 away.
        assert!((posterior.summary[0].q50 - 2.2).abs() < 0.004, "{seed}: {:?}", posterior.summary);
        assert!(!codes(&posterior.diagnostics).contains(&"many-modes"), "{seed}");
    }
}

#[test]
fn a_start_that_is_impossible_is_left_behind() {
    for (observation, prior, least) in [
        ("normal(x, s)", "normal(0, 3)", 0.0),
        ("normal(x, s)", "half_normal(3)", 0.0),
        ("binomial(round(s + 3), sigmoid(x))", "uniform(-2.5, 20)", 1.5),
    ] {
        let params = format!("[params]\ns = {{ value = -1, prior = '{prior}' }}");
        let model = model(1, "normal(0.5 * x, 1)", observation, &params);
        let filter = auto(&model, &series(&[3.0, 0.0, 5.0], 1)).build().unwrap();
        let posterior = filter.sample(&options(Some(50), Some(0))).unwrap();
        assert!(posterior.draws.values().iter().all(|&s| s >= least), "{observation}");
    }
}

/// With no state to speak of, each mean has a normal posterior of its own.
#[test]
fn twenty_values_have_their_conjugate_posterior() {
    let model = model(
        1,
        "normal(0, 1)",
        "normal(m + 0 * x[0], 0.5)",
        "[params]\nm = { value = 0, shape = ['Y'], prior = 'normal(0, 2)' }",
    );
    let y: Vec<f64> = (0..20).map(|k| 3.0 * f64::from(k).sin()).collect();
    let posterior = sample(auto(&model, &series(&y, 20)));
    let (names, shrinkage) = (posterior.draws.names(), 4.0 / 4.25_f64);
    let moments: Vec<_> = names
        .iter()
        .zip(&y)
        .map(|(name, y)| (name.as_str(), shrinkage * y, 0.5 * shrinkage.sqrt()))
        .collect();
    assert_posterior(
        &posterior,
        &moments,
        y.iter().map(|&y| normal(y, 0.0, 4.25_f64.sqrt()).ln()).sum(),
        0.0,
    );
    assert!(names.len() == 20 && posterior.warnings.is_empty(), "{:?}", posterior.warnings);
}

#[test]
fn the_gpu_gives_the_posterior_too() {
    let params = "[params]\nm = { value = 0, prior = 'normal(0, 2)' }";
    let (model, data) = (model(1, "normal(x, 1)", "normal(m + x, 1)", params), series(&[1.5], 1));
    let filter = GPU.filter(&model, &data).method(Method::Smc).particles(8).build().unwrap();
    let posterior = filter.sample(&options(Some(600), Some(64))).unwrap();
    assert_posterior(
        &posterior,
        &[("m", 1.0, (4.0_f64 / 3.0).sqrt())],
        normal(1.5, 0.0, 6.0_f64.sqrt()).ln(),
        0.0,
    );
    assert!(posterior.device.starts_with("gpu"));
}

#[test]
fn what_cannot_be_trusted_is_said() {
    let (nile, data) = nile();
    let warnings = |filter: FilterBuilder, draws| {
        filter.build().unwrap().sample(&options(Some(draws), Some(0))).unwrap()
    };
    let noisy = warnings(CPU.filter(&nile, &data).method(Method::Smc).particles(8), 50);
    assert_eq!(codes(&noisy.diagnostics), ["not-converged", "rough-evidence"]);
    assert!(
        !noisy.converged && noisy.warnings[0].contains("raise the setting `particles`"),
        "{:?}",
        noisy.warnings
    );

    let text = std::fs::read_to_string(path("models/nile_priors.toml")).unwrap();
    let diffuse: Model = text.replace("normal(1100, 200)", "diffuse").parse().unwrap();
    assert_eq!(codes(&warnings(auto(&diffuse, &data), 20).diagnostics).last(), Some(&"diffuse-evidence"));
    let narrow: Model = text
        .replace("lognormal(3.5, 1)", "exponential(0.001)")
        .replace("lognormal(5, 1)", "lognormal(8, 0.1)")
        .parse()
        .unwrap();
    assert!(warnings(auto(&narrow, &data), 20).notes[0].contains("of `r` lies far out in the tail"));

    let fickle =
        model(1, "normal(x, 1)", "poisson(m + x)", "[params]\nm = { value = 3, prior = 'normal(2.5, 0.3)' }");
    let fickle = warnings(CPU.filter(&fickle, &series(&[2.0], 1)).method(Method::Smc).particles(64), 20);
    assert!(codes(&fickle.diagnostics).contains(&"sometimes-undefined"), "{:?}", fickle.warnings);
}

#[test]
fn what_has_no_posterior_is_refused() {
    let run = |filter: FilterBuilder| filter.build().unwrap().sample(&SampleOptions::default());
    let (mut with_priors, data) = nile();
    assert_refused(
        run(CPU.filter(&with_priors, &data).method(Method::Dpf)),
        &["`dpf` has a biased estimate"],
    );
    assert_refused(run(auto(&with_priors, &data).first_replicate(1)), &["the setting `seed`"]);
    assert_refused(
        auto(&with_priors, &data).build().unwrap().sample(&options(Some(3), None)),
        &["`draws` must be from 4"],
    );
    ["q", "r"].iter().for_each(|name| with_priors.fix(name).unwrap());
    assert_refused(run(auto(&with_priors, &data)), &["nothing to sample"]);

    // The lines that are shown can be pasted in, and a parameter that the model does not read needs none.
    let with = |params: &str| {
        model(1, "normal(a * x + m, q)", "normal(x, 1)", &format!("[params]\nunused = 1\n{params}"))
    };
    let bare = with(
        "m = 40 # a level\na = { value = 0.5, range = [-1, 1] }\nq = { value = 2, range = \"positive\" }",
    );
    let message = run(auto(&bare, &data)).unwrap_err().to_string();
    let (words, lines) = message.split_once('\n').unwrap();
    assert!(
        words.contains("a prior for `m`, `a`, `q`.")
            && lines.contains("m = { value = 40, prior = \"normal(40, 40)\" }"),
        "{message}"
    );
    let mended = auto(&with(lines), &series(&[1.0], 1)).build().unwrap().sample(&options(Some(4), Some(0)));
    assert_eq!(mended.unwrap().draws.names(), ["m", "a", "q"]);

    let network = model(1, "normal(f(x), 1)", "normal(x, 1)", "[networks]\nf = { layers = [1, 1] }");
    assert_refused(run(auto(&network, &data)), &["the setting `fix = f`"]);
    let impossible =
        model(1, "normal(x, 1)", "normal(x, r)", "[params]\nr = { value = 1, prior = 'uniform(-2, -1)' }");
    assert_refused(
        run(auto(&impossible, &series(&[1.0], 1))),
        &["`r` must be positive", "other values from the prior"],
    );
}

/// The reference values here and for the flu are from importance sampling with an effective size over 3,000.
#[test]
#[ignore = "needs VMPF_DATA"]
fn the_pound_s_posterior_is_the_reference_one() {
    let (model, data) = on_real_data("pound_dollar_priors", "pound_dollar.csv");
    let posterior = auto(&model, &data).build().unwrap().sample(&options(Some(400), Some(128))).unwrap();
    assert_posterior(&posterior, &[("phi", 0.9753, 0.0129), ("sigma", 0.1720, 0.0364)], -927.09, 0.03);
    assert_expectation(&posterior, "mu", |mu| mu, -0.867, 0.03);
    assert_eq!(posterior.method, Method::Lookahead);
}

#[test]
#[ignore = "takes several seconds"]
fn the_flu_s_posterior_is_the_reference_one() {
    let (model, data) = gallery("flu");
    let posterior = sample(auto(&model, &data));
    let moments = [("beta", 2.877, 0.315), ("to_bed", 1.020, 0.251), ("from_bed", 0.5195, 0.0382)];
    assert_posterior(&posterior, &moments, -66.19, 0.03);
    assert!(posterior.converged && posterior.warnings.is_empty(), "{:?}", posterior.warnings);
}

/// A coin's chance, seen through a threshold, has no gradient along any path. Its posterior is beta(2 + 3, 2 + 1).
#[test]
fn a_simulator_with_no_gradient_has_its_conjugate_posterior() {
    let head = "[model]\nstate = 1\norigin = 0\ntransition = 'u < p'\nobservation = 'bernoulli(x)'";
    let with = |keys: &str| {
        format!("{head}\n[draws]\nu = 'uniform(0, 1)'\n[params]\np = {{ value = 0.5{keys} }}")
            .parse::<Model>()
            .unwrap()
    };
    let data = series(&[1.0, 0.0, 1.0, 1.0], 1);
    let posterior = sample(auto(&with(", prior = 'beta(2, 2)'"), &data));
    assert_posterior(&posterior, &[("p", 0.625, (15.0_f64 / 576.0).sqrt())], (6.0_f64 / 105.0).ln(), 0.0);
    assert!(posterior.warnings.is_empty() && posterior.undefined == 0, "{:?}", posterior.warnings);
    assert_refused(
        auto(&with(""), &data).build().unwrap().sample(&options(None, None)),
        &["a prior for `p`"],
    );
}
