//! Whole filters on tunings that no adapter here would be given.

use crate::backend::gpu::{Gpu, Tuning};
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
    let mut gpu = Gpu::open(None).unwrap_or_else(|error| panic!("{error}"));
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
