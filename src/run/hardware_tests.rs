//! Whole filters on a software adapter that poses as hardware.

use std::sync::Arc;

use crate::backend::gpu::tests::{check_portable, open_as, posing};
use crate::backend::gpu::{Capacity, GpuMachine, Tuning};
use crate::{Data, Device, Engine, ErrorKind, FilterBuilder, Gradient, Method, Mixture, Model};

/// A guided filter of `steps` steps, whose transition has this sd.
fn job(engine: &Engine, d: usize, sd: &str, steps: usize) -> FilterBuilder {
    let model: Model = format!(
        "model = {{ state = {d}, initial = 'normal(0, 1)', transition = 'normal(A @ x, {sd})', observation = 'normal(x, 1)' }}
         params.A = {{ value = {:?} }}
         params.q = 1.0
         proposals.default = 'normal((A @ x + y) / 2, 0.75)'",
        vec![vec![0.5 / d as f64; d]; d]
    )
    .parse()
    .unwrap();
    let values: Vec<f64> = (0..steps * d).map(|at| (at as f64).sin()).collect();
    engine.filter(&model, &Data::from_slice(&values, d).unwrap())
}

fn auto(pose: &str) -> Engine {
    Engine::assemble(Device::Auto, posing(pose), None)
}

#[test]
fn a_slow_round_trip_is_not_taken_for_a_slow_device() {
    for pose in ["integrated,35", "discrete,35"] {
        let engine = Engine::with_gpu(open_as(pose));
        let gpu = engine.open_gpu().unwrap();
        // The first step has no pairs, and takes one submission. The device is timed with two more.
        job(&engine, 1, "q", 2).particles(16_384).build().unwrap().bound(1).unwrap();
        let traffic = gpu.take_traffic(false);
        assert!(traffic.submissions <= 3 + 2 && traffic.waits == 2, "{pose}: {traffic:?}");
    }
}

#[test]
fn a_long_step_has_two_submissions_in_flight_and_gives_the_same_bytes() {
    let run = |first_rate: f64| {
        let gpu = open_as("integrated");
        let engine = Engine::with_gpu(
            gpu.retuned(Tuning { first_rate, panel: 64, busy_threads: 256, ..gpu.tuning }).unwrap(),
        );
        let estimate = job(&engine, 1, "q", 2).particles(2000).build().unwrap().bound(1).unwrap();
        (estimate.log_estimates, engine.open_gpu().unwrap().take_traffic(false).most_in_flight)
    };
    let (whole, sliced) = (run(1e12), run(1e8));
    assert_eq!((whole.1, sliced.1), (1, 2));
    assert_eq!(whole.0, sliced.0);
}

#[test]
fn a_warm_step_waits_once_each_way_and_makes_no_buffer() {
    let engine = Engine::with_gpu(open_as("integrated"));
    let (gpu, n, steps) = (engine.open_gpu().unwrap(), 300, 5);
    let mut filter = job(&engine, 2, "q", steps).particles(n).gradient(Gradient::Biased).build().unwrap();
    gpu.take_traffic(true);
    filter.bound(1).unwrap();
    gpu.take_traffic(true);
    filter.bound(1).unwrap();
    let traffic = gpu.take_traffic(false);
    assert_eq!((traffic.waits, traffic.buffers, traffic.pipelines), (2 * steps as u64, 0, 0), "{traffic:?}");
    assert!(
        traffic.bytes_down.min(traffic.bytes_up) > (4 * n * steps) as u64
            && traffic.dispatches > 10 * traffic.waits
    );
}

#[test]
fn auto_weighs_the_whole_job_against_the_start_of_a_gpu() {
    let takes_gpu_by = |mixture, method, n: usize, steps: usize, lanes: usize| {
        let engine = auto("integrated");
        let filter = job(&engine, 1, "q", 2).method(method).mixture(mixture).particles(n).build().unwrap();
        let workload = super::placement::Workload { lanes, steps };
        super::placement::Placement::device_for(&engine, filter.plan.as_ref().unwrap(), workload).is_some()
    };
    let takes_gpu = |method, n, steps, lanes| takes_gpu_by(Mixture::Exact, method, n, steps, lanes);
    // Some milliseconds in all; steps no longer than a round trip; and mostly the host's work.
    assert!(!takes_gpu(Method::Mpf, 4096, 10, 1));
    assert!(!takes_gpu(Method::Mpf, 1024, 1_000_000, 1));
    assert!(!takes_gpu(Method::Smc, 1 << 20, 1000, 1));
    assert!(takes_gpu(Method::Mpf, 16_384, 100, 1) && takes_gpu(Method::Mpf, 1024, 100, 256));
    assert!(!takes_gpu_by(Mixture::Auto, Method::Mpf, 16_384, 100, 1), "a lattice leaves a GPU little to do");
}

#[test]
fn a_kernel_that_does_not_compile_is_named_and_auto_takes_the_cpu() {
    let error =
        job(&Engine::with_gpu(open_as("discrete,broken")), 1, "q", 2).build().unwrap().bound(1).unwrap_err();
    let message = error.to_string();
    assert!(
        error.kind() == ErrorKind::Device && message.contains("could not compile the kernel `noise.wgsl`"),
        "{message}"
    );

    let cpu = Engine::new(Device::Cpu).unwrap();
    let filter = |engine: &Engine| {
        job(engine, 1, "q", 3).particles(4096).mixture(Mixture::Exact).build().unwrap().expecting(10_000)
    };
    let mut fallen = filter(&auto("discrete,broken"));
    for _ in 0..2 {
        let estimate = fallen.bound(2).unwrap();
        assert!(
            estimate.device.starts_with("cpu") && estimate.device.contains("the GPU failed"),
            "{}",
            estimate.device
        );
        assert_eq!(estimate.log_estimates, filter(&cpu).bound(2).unwrap().log_estimates);
    }
    let model = fallen.problem.model.clone();
    let mut stream =
        auto("discrete,broken").stream(&model, 1).particles(8192).mixture(Mixture::Exact).build().unwrap();
    assert!(stream.step(&[0.5], &[]).is_ok() && stream.device().contains("the GPU failed"));
}

/// For `scripts/check-amd`, which has the files compiled: they are named by tuning, d, form and kernel.
#[test]
fn the_kernels_of_large_jobs_are_valid_under_the_hardware_tunings() {
    let (cpu, folder) = (Engine::new(Device::Cpu).unwrap(), std::env::var_os("VMPF_HARDWARE_KERNELS"));
    for kind in ["integrated", "discrete"] {
        let gpu = Arc::new(open_as(kind));
        for (form, sd) in [("shared", "q"), ("own", "q + sigmoid(x)")] {
            for &d in if folder.is_some() { &[1, 4, 8, 16, 25, 32, 52, 88, 104][..] } else { &[25] } {
                let filter =
                    job(&cpu, d, sd, 2).particles(16_384).gradient(Gradient::Biased).build().unwrap();
                let capacity = Capacity { lanes: 1, rows: 16_384, ..Capacity::default() };
                let mut machine =
                    GpuMachine::new(&gpu, &filter.plan.unwrap().levels.particle, capacity).unwrap();
                for (at, (file, source)) in machine.sources().into_iter().enumerate() {
                    if let Some(folder) = &folder {
                        std::fs::write(
                            std::path::Path::new(folder).join(format!("{kind}-{d}-{form}-{at}-{file}")),
                            &source,
                        )
                        .unwrap();
                    } else {
                        check_portable(file, &source);
                    }
                }
            }
        }
    }
}
