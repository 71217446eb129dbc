//! One-step predictions and their residuals.

use vmpf::{Data, Engine, Method, Model, StateOptions, StateRow};

use crate::lookahead::simulated;
use crate::support::*;

fn rows(engine: &Engine, model: &Model, data: &Data, method: Method) -> Vec<StateRow> {
    let mut options = StateOptions::default();
    options.residuals = true;
    engine.filter(model, data).method(method).particles(2048).build().unwrap().states(&options).unwrap().rows
}

fn residuals(rows: &[StateRow]) -> Vec<f64> {
    rows.iter().filter_map(|row| row.residuals[0]).collect()
}

#[test]
fn kalman_s_residuals_make_up_its_likelihood_and_the_particles_agree() {
    let (model, data) = gallery("nile");
    let mut y = data.values(0)[..40].to_vec();
    y[7] = GAP;
    let data = series(&y, 1);
    let exact = rows(&CPU, &model, &data, Method::Kalman);
    assert_close("the first", &[exact[0].residuals[0].unwrap()], &[20.0 / 200f64.hypot(122.878)], 1e-12);
    let log_density = |row: &StateRow| {
        Some(crate::reference::bell(row.residuals[0]?, 0.0, 1.0).ln() - row.predicted[0].sd.ln())
    };
    assert_close("the sum", &[exact.iter().filter_map(log_density).sum()], &[kalman(&model, &data)], 1e-12);
    for engine in engines() {
        for method in [Method::Smc, Method::Lookahead] {
            for (found, exact) in rows(engine, &model, &data, method).iter().zip(&exact) {
                // The level, known to 0.45 of a prediction's sd, rests on 200 effective particles or more.
                let tolerance = ERRORS * 0.45 / 200f64.sqrt();
                assert_eq!(found.residuals[0].is_none(), found.step == 7);
                let both = [found, exact].map(|row| {
                    [row.residuals[0].unwrap_or(0.0), row.predicted[0].q95 / exact.predicted[0].sd]
                });
                assert!(
                    (0..2).all(|k| (both[0][k] - both[1][k]).abs() < tolerance),
                    "{found:?} against {exact:?}"
                );
            }
        }
    }
}

#[test]
fn the_residuals_of_small_counts_are_standard_normal_only_under_their_own_model() {
    let of = |observation: &str| model(1, "normal(0.8 * x, 0.4)", observation, "");
    for observation in ["poisson(exp(x - 1))", "bernoulli(logit = x)", "negative_binomial(exp(x + 2), 1)"] {
        let data = simulated(&of(observation), 1500, 4);
        let found = residuals(&rows(&CPU, &of(observation), &data, Method::Smc));
        assert_mean(observation, found.iter().copied(), 0.0, 0.03);
        assert_mean(observation, found.iter().map(|z| z * z), 1.0, 0.05);
        assert_mean(observation, found.windows(2).map(|pair| pair[0] * pair[1]), 0.0, 0.03);
    }
    let spread_out = simulated(&of("negative_binomial(exp(x + 2), 1)"), 300, 4);
    let wrong = residuals(&rows(&CPU, &of("poisson(exp(x + 2))"), &spread_out, Method::Smc));
    let (variance, error) = mean_and_error(wrong.iter().map(|z| z * z));
    assert!(variance > 1.0 + ERRORS * error, "{variance} ± {error}");
}

#[test]
fn under_a_diffuse_start_they_begin_once_the_state_is_determined() {
    let text = "[model]\nstate = 2\ninitial = 'diffuse'\ntransition = 'normal([x[0] + x[1], x[1]], [0.3, 0])'\nobservation = 'normal(x[0], 1)'";
    let (model, data): (Model, _) = (text.parse().unwrap(), series(&[5.0, 7.5, 8.0, 11.2, 12.0, 15.1], 1));
    let [exact, found] =
        [Method::Kalman, Method::Lookahead].map(|method| residuals(&rows(&CPU, &model, &data, method)));
    assert_eq!(exact.len(), 4);
    assert_close("diffuse", &found, &exact, ERRORS / 2048f64.sqrt());
}

#[test]
fn nothing_is_predicted_from_a_blank_input() {
    let model = model(1, "normal(x, 0.5)", "normal(x, accuracy)", "[data]\ninputs = ['accuracy']");
    let data = series(&[0.3, GAP, GAP, 0.1], 1).with_input("accuracy", &[1.0, GAP, 2.0, 0.5]).unwrap();
    for method in [Method::Kalman, Method::Smc] {
        let is_known: Vec<bool> =
            rows(&CPU, &model, &data, method).iter().map(|row| row.predicted[0].sd.is_finite()).collect();
        assert_eq!(is_known, [true, false, true, true], "{method}");
    }
}
