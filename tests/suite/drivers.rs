//! What `.ci/run` repeats on each driver, and what happens when a device is lost.

use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind};

use vmpf::{Device, Engine, ErrorKind, FitOptions, Method, Params, StateOptions};

use crate::support::*;

#[test]
fn a_whole_fit_and_filter() {
    let (mut model, flow) = gallery("nile");
    let data = series(&flow.values(0)[..30], 1);
    model.set("r", 600.0).and_then(|()| model.fix("q")).unwrap();
    let mut filter = GPU.filter(&model, &data).proposal("guided").particles(100).build().unwrap();
    let mut options = FitOptions::default();
    options.schedule = Some("0.15x10,0.03x20".parse().unwrap());
    model.load_params(&filter.fit(&options).unwrap().params).unwrap();
    let at = |r: f64| {
        let mut model = model.clone();
        model.set("r", r).unwrap();
        kalman(&model, &data)
    };
    assert!(kalman(&model, &data) > (50..300).map(|r| at(f64::from(r))).fold(f64::MIN, f64::max) - 0.3);

    let mut options = StateOptions::default();
    options.smooth = true;
    let exact =
        CPU.filter(&model, &data).method(Method::Kalman).build().unwrap().states(&options).unwrap().rows;
    let rows = |replicate| {
        filter.set_first_replicate(replicate);
        filter.states(&options).unwrap().rows
    };
    let runs: Vec<_> = (0..16).map(rows).collect();
    assert_mean(
        "smoothed",
        runs.iter().map(|rows| rows[10].smoothed[0].mean),
        exact[10].smoothed[0].mean,
        4.0,
    );
    assert_mean("filtered", runs.iter().map(|rows| rows[20].state[0].mean), exact[20].state[0].mean, 4.0);
}

#[test]
fn engines_open_run_and_close_on_several_threads_at_once() {
    let (model, data) = gallery("nile");
    let estimates = || {
        assert!(!Engine::adapters().is_empty(), "no adapter: run scripts/test, which installs one");
        let engine = Engine::new(Device::Gpu).unwrap();
        engine.filter(&model, &data).particles(32).build().unwrap().bound(2).unwrap().log_estimates
    };
    let alone = estimates();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..3).for_each(|_| assert_eq!(estimates(), alone)));
        }
    });
}

/// An engine on a device that the test can destroy.
fn own_device() -> (Engine, wgpu::Device) {
    let mut descriptor = wgpu::InstanceDescriptor::new_without_display_handle_from_env();
    descriptor.flags = wgpu::InstanceFlags::empty();
    let instance = wgpu::Instance::new(descriptor);
    let adapter = pollster::block_on(instance.request_adapter(&Default::default()))
        .expect("no adapter: run scripts/test, which installs one");
    let (device, queue) = pollster::block_on(adapter.request_device(&Default::default())).unwrap();
    (Engine::from_wgpu(device.clone(), queue).unwrap(), device)
}

#[test]
fn a_device_destroyed_during_a_fit_is_an_error_and_the_checkpoint_is_kept() {
    let ((model, data), folder) = (gallery("nile"), tempfile::tempdir().unwrap());
    let (engine, device) = own_device();
    let mut options = FitOptions::default();
    (options.schedule, options.checkpoint) =
        (Some("0.1x6".parse().unwrap()), Some(folder.path().join("fit.safetensors")));
    let mut filter = engine.filter(&model, &data).particles(16).build().unwrap();
    let outcome = filter.fit_with(&options, |progress| {
        if progress.iteration == 3 {
            device.destroy();
        }
        ControlFlow::Continue(())
    });
    assert_eq!(assert_refused(outcome, &["fit.safetensors"]), ErrorKind::Device);
    assert_eq!(filter.bound(1).unwrap_err().kind(), ErrorKind::Device);
    // The file has what the same fit had learned after three iterations.
    let mut unsaved = options.clone();
    unsaved.checkpoint = None;
    let stopped =
        own_device().0.filter(&model, &data).particles(16).build().unwrap().fit_with(&unsaved, |progress| {
            if progress.iteration == 3 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
    let values = |params: Params| ["q", "r"].map(|name| params.get(name).unwrap().values()[0]);
    let saved = values(Params::from_file(folder.path().join("fit.safetensors")).unwrap());
    assert_eq!(saved, values(stopped.unwrap().params));
    assert!(
        (saved[0] - 38.329).abs() > 0.1 && (saved[1] - 122.878).abs() > 0.1,
        "still the start: {saved:?}"
    );

    options.resume = true;
    let mut iterations = Vec::new();
    let resumed = CPU.filter(&model, &data).particles(16).build().unwrap().fit_with(&options, |progress| {
        iterations.push(progress.iteration);
        ControlFlow::Continue(())
    });
    assert!(resumed.is_ok() && iterations == [4, 5, 6], "{resumed:?}");
}

#[test]
fn a_device_destroyed_at_any_moment_gives_the_right_number_or_an_error() {
    let (model, data) = gallery("nile");
    // The delay only varies the moment: what is asserted holds for every one.
    for delay in [0, 1, 3, 7, 20] {
        let (engine, device) = own_device();
        let mut filter = engine.filter(&model, &data).particles(300).build().unwrap();
        let right = filter.bound(64).unwrap().log_estimates;
        let destroyer = std::thread::spawn(move || {
            std::thread::sleep(std::time::Duration::from_millis(delay));
            // wgpu panics, and destroys nothing, at a moment when the engine is reading a mapped buffer.
            while catch_unwind(AssertUnwindSafe(|| device.destroy())).is_err() {}
        });
        let error = loop {
            match filter.bound(64) {
                Ok(estimate) => assert_eq!(estimate.log_estimates, right),
                Err(error) => break error,
            }
        };
        assert_eq!(error.kind(), ErrorKind::Device, "{error}");
        destroyer.join().unwrap();
    }
}
