//! Estimates of log p(y) against exact values.

use std::f64::consts::PI;

use libm::lgamma;
use vmpf::{Engine, Method, Model, Precision, Resampling};

use crate::reference::{bell, volatility_quadrature};
use crate::support::*;

/// From statsmodels' Kalman filter.
const NILE: f64 = -638.8124;
const LINEAR: [(&str, f64); 6] = [
    ("dx1_dy1_sparse", -18.853636),
    ("dx4_dy4_sparse", -78.674700),
    ("dx25_dy1_sparse", -14.591419),
    ("dx25_dy1_dense", -45.750586),
    ("dx25_dy25_sparse", -443.730958),
    ("dx25_dy25_dense", -695.954209),
];

#[test]
fn kalman_gives_the_published_values() {
    let (mut nile, flow) = gallery("nile");
    assert!((kalman(&nile, &flow) - NILE).abs() < 1e-4);
    nile.set("q", 60.0).and_then(|()| nile.set("r", 90.0)).unwrap();
    assert!((kalman(&nile, &flow) + 642.9007).abs() < 1e-4);
    for (setting, exact) in LINEAR {
        let (model, data) = linear(setting);
        assert!((kalman(&model, &data) - exact).abs() < 1e-5, "{setting}");
    }
}

#[test]
fn the_nile_s_likelihood_is_kalman_s() {
    let (model, data) = gallery("nile");
    for engine in engines() {
        // The methods that do not form pairs are cheap enough to hold to a few percent.
        for (method, proposal, particles, replicates, precision) in [
            (Method::Mpf, "bootstrap", 400, 1024, 0.02),
            (Method::Smc, "guided", 400, 1024, 0.02),
            (Method::Mpf, "guided", 200, 384, 0.045),
            (Method::Tmc, "independent", 300, 256, 0.07),
        ] {
            let filter = engine.filter(&model, &data).method(method).proposal(proposal);
            assert_unbiased(proposal, &run(filter.particles(particles), replicates), NILE, precision);
        }
    }
}

#[test]
fn the_linear_settings_likelihoods_are_kalman_s() {
    for (setting, exact) in &LINEAR[..2] {
        let (model, data) = linear(setting);
        for engine in engines() {
            // The proposal starts as the prior, but the engine cannot know that it stays so, and forms both mixtures.
            assert_unbiased(setting, &run(engine.filter(&model, &data).particles(1500), 48), *exact, 0.15);
        }
    }
}

#[test]
#[ignore = "needs VMPF_DATA"]
fn the_pound_s_likelihood_is_that_of_quadrature() {
    let (model, data) = on_real_data("pound_dollar", "pound_dollar.csv");
    assert!((volatility_quadrature([-0.9183, 0.9743, 0.1697], data.values(0)) + 918.6525).abs() < 1e-3);
    for engine in engines() {
        assert_unbiased("pound", &run(engine.filter(&model, &data).particles(2048), 32), -918.6525, 0.15);
    }
}

/// Two runs on the same random numbers part when a rounding changes an ancestor, so few may differ.
/// Those that do are at worst independent runs.
fn assert_mostly_equal(name: &str, found: &[f64], expected: &[f64]) {
    let equal = found.iter().zip(expected).filter(|(a, b)| (*a - *b).abs() < 2e-5 * b.abs()).count();
    let sd_of_difference = mean_and_error(expected.to_vec()).1 * (2.0 * expected.len() as f64).sqrt();
    let are_near = found.iter().zip(expected).all(|(a, b)| (a - b).abs() <= ERRORS * sd_of_difference);
    assert!(
        found.len() == expected.len() && are_near && 4 * equal >= 3 * expected.len(),
        "{name}: {found:?} against {expected:?}"
    );
}

#[test]
#[ignore = "needs VMPF_DATA"]
fn both_volatility_models_run_on_the_exchange_rates() {
    for name in ["volatility", "volatility_triangular"] {
        let (model, data) = on_real_data(name, "FRB_H10.csv");
        assert_eq!((data.steps(), data.columns().len()), (119, 22));
        let logs = |engine: &Engine, precision| {
            run(engine.filter(&model, &data).particles(4).precision(precision), 8).log_estimates
        };
        for engine in engines() {
            assert_mostly_equal(name, &logs(engine, Precision::F32), &logs(&CPU, Precision::F64));
        }
    }
}

#[test]
fn each_gallery_model_gives_the_same_on_every_back_end() {
    for name in ["seasonal", "counts", "bearings", "robust"] {
        let (model, data) = gallery(name);
        let logs = |engine: &Engine, precision| {
            run(engine.filter(&model, &data).particles(8).precision(precision), 16).log_estimates
        };
        for engine in engines() {
            assert_mostly_equal(name, &logs(engine, Precision::F32), &logs(&CPU, Precision::F64));
        }
    }
}

#[test]
fn every_observation_has_its_textbook_density() {
    let choose = |n: f64, k: f64| lgamma(n + 1.0) - lgamma(k + 1.0) - lgamma(n - k + 1.0);
    let (x, p) = (0.25_f64, 1.0 / (1.0 + (-0.25_f64).exp()));
    let student = lgamma(2.0)
        - lgamma(1.5)
        - 0.5 * (3.0 * PI * 4.0).ln()
        - 2.0 * (1.0 + (4.75_f64 / 2.0).powi(2) / 3.0).ln();
    let cases = [
        ("normal(x, 2)", 5.0, bell(5.0, x, 2.0).ln()),
        ("mvnormal(x, cov = 4, scale = 4 * x + 1)", 5.0, bell(5.0, x, 4.0).ln()),
        ("student_t(3, x, 2)", 5.0, student),
        ("poisson(8 * x)", 5.0, 5.0 * 2.0_f64.ln() - 2.0 - lgamma(6.0)),
        ("poisson(4e6 * x)", 1_001_000.0, 1_001_000.0 * 1e6_f64.ln() - 1e6 - lgamma(1_001_001.0)),
        ("negative_binomial(8 * x, 3)", 5.0, choose(7.0, 5.0) + 3.0 * 0.6_f64.ln() + 5.0 * 0.4_f64.ln()),
        ("binomial(9, x)", 5.0, choose(9.0, 5.0) + 5.0 * x.ln() + 4.0 * (1.0 - x).ln()),
        ("binomial(9, logit = x)", 5.0, choose(9.0, 5.0) + 5.0 * p.ln() + 4.0 * (1.0 - p).ln()),
        ("bernoulli(x)", 0.0, (1.0 - x).ln()),
        ("bernoulli(logit = x)", 1.0, p.ln()),
        ("bernoulli(logit = 800 * x)", 0.0, -200.0),
    ];
    for (observation, y, expected) in cases {
        let text = format!(
            "[model]\nstate = 1\ninitial = 'normal({x}, 1e-14)'\ntransition = 'normal(x, 1)'\nobservation = '{observation}'"
        );
        let model: Model = text.parse().unwrap();
        for (engine, precision, tolerance) in
            [(&*CPU, Precision::F64, 1e-8), (&CPU, Precision::F32, 5e-5), (&GPU, Precision::F32, 5e-5)]
        {
            let estimate =
                run(engine.filter(&model, &series(&[y, GAP], 1)).particles(3).precision(precision), 1);
            assert_close(
                &format!("{observation} in {precision} on {}", estimate.device),
                &[estimate.bound],
                &[expected],
                tolerance,
            );
        }
    }
}

#[test]
fn a_hundred_thousand_steps_in_f32_stay_with_kalman() {
    let (model, flow) = gallery("nile");
    let data = series(&flow.values(0).repeat(1000), 1);
    let exact = kalman(&model, &data);
    // Each hundred steps add a nearly normal error, whose mean is minus half its variance, since p̂ is unbiased.
    let stretch = series(&flow.values(0).repeat(2), 1);
    for (engine, particles) in [(&*CPU, 2000), (&*GPU, 250)] {
        let filter = |engine: &Engine, data| engine.filter(&model, data).particles(particles);
        let (short, count) =
            (run(filter(&CPU, &stretch).seed(1).precision(Precision::F64), 1000), 1000.0_f64);
        let once = run(filter(&CPU, &flow).seed(1).precision(Precision::F64), 1000);
        let second_hundreds =
            short.log_estimates.iter().zip(&once.log_estimates).map(|(both, first)| both - first);
        let (mean, error) = mean_and_error(second_hundreds);
        let loss = mean - (kalman(&model, &stretch) - kalman(&model, &flow));
        let found = run(filter(engine, &data), 1).bound;
        let sd = error * count * 2.0_f64.sqrt();
        assert!(
            (found - exact - count * loss).abs() < ERRORS * sd,
            "{found} against {exact} + {} ± {sd}",
            count * loss
        );
    }
}

#[test]
fn half_precision_is_close_on_a_narrow_cloud_and_warns_of_a_wide_one() {
    let data = series(&[0.3, -0.4, 0.8, 0.1], 1);
    for engine in engines() {
        for (sd, is_wide) in [(0.7, false), (0.002, true)] {
            let model = model(
                1,
                &format!("normal(x, {sd})"),
                "normal(x, 1)",
                "[proposals]\ndefault = 'normal(y, 1)'",
            );
            let [half, single] = [Precision::F16, Precision::F32].map(|precision| {
                let filter =
                    engine.filter(&model, &data).method(Method::Tmc).resampling(Resampling::Multinomial);
                run(filter.particles(2000).precision(precision), 2)
            });
            assert_eq!(
                half.warnings.iter().any(|warning| warning.contains("too wide for f16")),
                is_wide,
                "{:?}",
                half.warnings
            );
            assert!(half.bound.is_finite() && single.bound.is_finite());
            assert!(
                half.bound != single.bound && (is_wide || (half.bound - single.bound).abs() < 1e-3),
                "{} against {}",
                half.bound,
                single.bound
            );
        }
    }
}

#[test]
fn data_that_f32_would_blur_earn_a_warning() {
    let model = model(1, "normal(x, 0.1)", "normal(level + x, 0.3)", "[params]\nlevel = 0");
    for (level, precision, warns) in
        [(5.4e6, Precision::F32, true), (5.4e6, Precision::F64, false), (5.4e3, Precision::F32, false)]
    {
        let (mut model, data) =
            (model.clone(), series(&[0.12, -0.36, GAP, 0.4, 0.05, 0.3].map(|y| level + y), 1));
        model.set("level", level).unwrap();
        let mut filter = CPU.filter(&model, &data).precision(precision).build().unwrap();
        for warnings in
            [filter.bound(2).unwrap().warnings, filter.states(&Default::default()).unwrap().warnings]
        {
            assert_eq!(
                warnings.iter().any(|warning| warning.contains("seven digits")),
                warns,
                "{warnings:?}"
            );
        }
    }
}
