//! Whole filters with tunings and twists that no caller could give them.

use std::sync::Arc;

use super::estimate::mean_and_variance;
use crate::backend::gpu::Tuning;
use crate::backend::gpu::tests::open;
use crate::{Data, Device, Engine, Gradient, Method, Model, Precision};

#[test]
fn a_lane_cut_into_parts_gives_the_oracle_s_gradient() {
    let model: Model = r#"
        [model]
        state = 2
        initial = "normal(0, 1)"
        transition = "normal(A @ x, q * exp(x / 9))"
        observation = "normal(x, 1)"
        [params]
        A = { value = [[0.9, 0.5], [0, 0.3]] }
        q = { value = 0.7, range = "positive" }
        [proposals]
        default = "normal(y, 2 * q)"
    "#
    .parse()
    .unwrap();
    let data = Data::from_slice(&[0.3, -0.2, 1.0, 0.4, 0.1, f64::NAN, -0.5, 0.6], 2).unwrap();
    let mut gpu = open();
    gpu.tuning = Tuning { part_rows: 256, ..Tuning::DISCRETE };
    let engines =
        [(Engine::with_gpu(gpu), Precision::F32), (Engine::new(Device::Cpu).unwrap(), Precision::F64)];
    for method in [Method::Tmc, Method::Ipf, Method::Dpf] {
        let [found, expected] = engines.clone().map(|(engine, precision)| {
            let filter = engine
                .filter(&model, &data)
                .method(method)
                .particles(700)
                .gradient(Gradient::Biased)
                .precision(precision);
            let estimate = filter.build().unwrap().bound(2).unwrap();
            let gradient = estimate.gradient.unwrap();
            gradient
                .iter()
                .flat_map(|param| param.values().to_vec())
                .chain([estimate.bound])
                .collect::<Vec<f64>>()
        });
        assert!(
            found.iter().zip(&expected).all(|(a, b)| (a - b).abs() < 1e-3),
            "{method}: {found:?} against {expected:?}"
        );
    }
}

#[test]
fn p_hat_is_unbiased_under_another_model_s_twist() {
    let model = |mean: &str, observation: &str| -> Model {
        let transition = format!("transition = 'normal([{mean}, x[0]], [0.8, 0])'");
        format!("[model]\nstate = 2\ninitial = 'normal(0, 1)'\n{transition}\nobservation = '{observation}'")
            .parse()
            .unwrap()
    };
    let right = model("0.7 * x[0] - 0.2 * x[1]", "normal(x[0] + 0.5 * x[1], 0.7)");
    let wrong = model("0.4 * x[0] + 0.3", "normal(x[0] - 0.4, 1.3)");
    let data = Data::from_slice(&[0.3, 1.4, f64::NAN, -0.8, -1.5], 1).unwrap();
    for device in [Device::Cpu, Device::Gpu] {
        let engine = Engine::new(device).unwrap_or_else(|error| panic!("{error}"));
        let build =
            |model: &Model, method| engine.filter(model, &data).method(method).particles(5).build().unwrap();
        let exact = build(&right, Method::Kalman).bound(1).unwrap().bound;
        let mut filter = build(&right, Method::Lookahead);
        Arc::get_mut(filter.plan.as_mut().unwrap()).unwrap().local =
            build(&wrong, Method::Lookahead).plan.unwrap().local.clone();
        let ratios: Vec<f64> =
            filter.bound(40_000).unwrap().log_estimates.iter().map(|log| (log - exact).exp()).collect();
        let (mean, variance) = mean_and_variance(&ratios);
        let error = (variance.unwrap() / ratios.len() as f64).sqrt();
        // The right twist would give no variance at all.
        assert!((0.002..0.02).contains(&error) && (mean - 1.0).abs() < 4.0 * error, "{mean} ± {error}");
    }
}
