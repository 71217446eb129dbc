//! The paper's theorems, and the identities between its methods.

use vmpf::{Data, FilterBuilder, Method, Model, Resampling, StateOptions};

use crate::support::*;

const Y: [f64; 3] = [0.9, -0.3, 1.2];

fn drifting() -> Model {
    let proposals =
        "[proposals]\ndefault = 'normal((mean(prior) + y) / 2, 0.9)'\nindependent = 'normal(y / 2, 1.1)'";
    model(1, "normal(0.8 * x, 0.7)", "normal(x, 0.8)", proposals)
}

/// Every method whose p̂ is unbiased, with three particles.
fn methods(filter: &FilterBuilder) -> [FilterBuilder; 5] {
    let with = |method| filter.clone().method(method).particles(3);
    let independent = |method| with(method).proposal("independent");
    [
        with(Method::Mpf),
        with(Method::Smc),
        with(Method::Iwvi),
        independent(Method::Tmc),
        independent(Method::Ipf).permutations(2),
    ]
}

#[test]
fn the_mean_of_p_hat_is_the_likelihood() {
    let (model, data) = (drifting(), series(&Y, 1));
    for engine in engines() {
        let filter = engine.filter(&model, &data);
        for method in methods(&filter) {
            assert_unbiased("systematic", &run(method, 100_000), kalman(&model, &data), 0.005);
        }
        for scheme in
            [Resampling::Multinomial, Resampling::Stratified, Resampling::Residual, Resampling::InverseCdf]
        {
            let estimate = run(filter.clone().particles(3).resampling(scheme), 100_000);
            assert_unbiased(&scheme.to_string(), &estimate, kalman(&model, &data), 0.005);
        }
    }
}

/// Theorems 1 and 2, with h the last state, its square, and the first state.
#[test]
fn p_hat_times_the_weighted_average_of_h_has_the_mean_of_the_posterior() {
    let (model, mut options) = (drifting(), StateOptions::default());
    options.smooth = true;
    let moments = |filter: FilterBuilder| -> Vec<(f64, [f64; 3])> {
        let rows = filter.build().unwrap().states(&options).unwrap().rows;
        let of_run = |rows: &[vmpf::StateRow]| {
            let last = rows[2].state[0];
            (
                rows[2].log_likelihood.unwrap(),
                [last.mean, last.mean.powi(2) + last.sd.powi(2), rows[0].smoothed[0].mean],
            )
        };
        rows.chunks(Y.len()).map(of_run).collect()
    };
    let (exact, expected) = moments(CPU.filter(&model, &series(&Y, 1)).method(Method::Kalman))[0];
    for (engine, runs, precision) in [(&*CPU, 40_000, 0.01), (&*GPU, 500, 0.1)] {
        // Each sequence is a run of its own.
        let data = Data::from_sequences(&vec![&Y[..]; runs], 1).unwrap();
        for (index, method) in methods(&engine.filter(&model, &data)).into_iter().enumerate() {
            let found = moments(method);
            for (h, expected) in expected.into_iter().enumerate() {
                let products = found.iter().map(|(log, averages)| (log - exact).exp() * averages[h]);
                assert_mean(&format!("method {index}, function {h}"), products, expected, precision);
            }
        }
    }
}

/// Lemma 1. On one seed both methods have the same first step, and then draw the same particles.
#[test]
fn marginal_weights_have_the_mean_of_smc_s_and_vary_less() {
    for engine in engines() {
        let logs = |method, steps| {
            let filter = engine.filter(&drifting(), &series(&Y[..steps], 1)).method(method);
            run(filter.particles(3).resampling(Resampling::Multinomial), 100_000).log_estimates
        };
        let first = logs(Method::Smc, 1);
        assert_close("the first step", &logs(Method::Mpf, 1), &first, 1e-6);
        let [smc, mpf] = [Method::Smc, Method::Mpf].map(|method| {
            logs(method, 2).iter().zip(&first).map(|(both, first)| (both - first).exp()).collect::<Vec<f64>>()
        });
        let excess = |of: fn(f64) -> f64| smc.iter().zip(&mpf).map(move |(&smc, &mpf)| of(smc) - of(mpf));
        assert_mean("the mean weight", excess(|weight| weight), 0.0, 0.001);
        for (gain, error) in
            [mean_and_error(excess(|weight| weight * weight)), mean_and_error(excess(|weight| -weight.ln()))]
        {
            assert!(gain > 2.0 * ERRORS * error, "{gain} ± {error}");
        }
    }
}

#[test]
fn ipf_with_every_permutation_is_tmc() {
    for engine in engines() {
        let filter = engine.filter(&drifting(), &series(&Y, 1)).proposal("independent").particles(7);
        let ipf = |permutations| {
            run(filter.clone().method(Method::Ipf).permutations(permutations), 8).log_estimates
        };
        let tmc = run(filter.clone().method(Method::Tmc), 8).log_estimates;
        assert_close("L = N", &ipf(7), &tmc, 1e-5);
        assert!(ipf(6).iter().zip(&tmc).any(|(ipf, tmc)| (ipf - tmc).abs() > 1e-2));
    }
}

#[test]
fn mpf_with_the_bootstrap_proposal_is_smc() {
    // `disguised` is the prior in all but its formula, so both mixtures are formed.
    let rest = "[params]\nzero = 0\n[proposals]\ndisguised = 'normal(mean(prior) + zero, sd(prior))'";
    let model = model(1, "normal(0.8 * x, 0.7)", "normal(x, 0.8)", rest);
    for engine in engines() {
        let logs = |method, proposal| {
            run(engine.filter(&model, &series(&Y, 1)).method(method).proposal(proposal).particles(7), 8)
                .log_estimates
        };
        assert_eq!(logs(Method::Mpf, "bootstrap"), logs(Method::Smc, "bootstrap"));
        assert_close("disguised", &logs(Method::Mpf, "disguised"), &logs(Method::Smc, "bootstrap"), 1e-5);
    }
}

#[test]
fn transport_is_near_the_likelihood_and_says_that_it_is_no_bound() {
    let (model, data) = (drifting(), series(&Y, 1));
    for engine in engines() {
        let error = |epsilon| {
            let estimate = run(
                engine.filter(&model, &data).method(Method::Dpf).transport_epsilon(epsilon).particles(200),
                32,
            );
            assert!(!estimate.is_bound);
            ((estimate.log_likelihood - kalman(&model, &data)).abs(), estimate.standard_error.unwrap())
        };
        // The barycentres shrink the cloud by a share of about ε.
        let ((fine, error), (coarse, _)) = (error(0.02), error(5.0));
        assert!(fine < ERRORS * error && coarse > ERRORS * error, "{fine} and {coarse} ± {error}");
    }
}
