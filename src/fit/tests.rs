//! Whole fits of a model whose observations ignore the state, so that its likelihood and maximum are known.

use std::path::Path;

use super::checkpoint::Checkpoint;
use super::*;
use crate::{Device, Engine, ErrorKind, Model, Precision};

/// Mean 1003, and mean squared deviation 4.
const OBSERVED: [f64; 6] = [1001.0, 1005.0, 1005.0, 1001.0, 1001.0, 1005.0];
const POSITIVE: &str = "mu = 1000\nsigma = { value = 5, range = 'positive' }";

fn filter_on(params: &str, data: &Data) -> Filter {
    let text = format!(
        "[model]\nstate = 1\ninitial = 'normal(0, 1)'\ntransition = 'normal(x, 1)'\n\
         observation = 'normal(mu, sigma)'\n[params]\n{params}\nheld = {{ value = 7, fixed = true }}"
    );
    let model: Model = text.parse().unwrap();
    Engine::new(Device::Cpu)
        .unwrap()
        .filter(&model, data)
        .particles(2)
        .precision(Precision::F64)
        .build()
        .unwrap()
}

fn filter(params: &str) -> Filter {
    filter_on(params, &Data::from_slice(&OBSERVED, 1).unwrap())
}

fn three_sequences() -> Data {
    Data::from_sequences(&[&OBSERVED[..1], &OBSERVED[1..3], &OBSERVED[3..]], 1).unwrap()
}

fn options(schedule: &str, checkpoint: Option<&Path>) -> FitOptions {
    let checkpoint = checkpoint.map(Path::to_owned);
    FitOptions { schedule: Some(schedule.parse().unwrap()), checkpoint, ..FitOptions::default() }
}

fn value(params: &Params, name: &str) -> f64 {
    params.get(name).unwrap().values()[0]
}

fn stop_at(iteration: u64) -> impl FnMut(&Progress) -> ControlFlow<()> {
    move |progress| {
        if progress.iteration == iteration { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

fn recorded(filter: &mut Filter, options: &FitOptions) -> (Fit, Vec<Progress>) {
    let mut history = Vec::new();
    let fit = filter.fit_with(options, |progress| {
        history.push(progress.clone());
        ControlFlow::Continue(())
    });
    (fit.unwrap(), history)
}

#[test]
fn the_default_schedule_reaches_a_maximum_that_is_hundreds_away() {
    let mut filter = filter("mu = 400\nsigma = { value = 50, range = 'positive' }");
    let fit = filter.fit(&FitOptions::default()).unwrap();
    let maximum = -3.0 * ((8.0 * std::f64::consts::PI).ln() + 1.0);
    assert!((fit.estimate.bound - maximum).abs() < 0.3, "{} at {:?}", fit.estimate.bound, fit.params);
    assert_eq!(fit.learned, ["mu", "sigma"]);
    assert_eq!((value(&fit.params, "held"), fit.skipped, fit.interrupted), (7.0, 0, false));
    assert_eq!(filter.params(), &fit.params);
    assert!(fit.warnings.is_empty(), "{:?}", fit.warnings);
}

#[test]
fn the_default_schedule_suits_any_units() {
    for (unit, mu) in [(1.0, 0.0), (1e-8, 1e-5), (1e-8, -2e-6)] {
        let data =
            Data::from_slice(&OBSERVED.map(|y| (y - 1003.0) * 50.0 * unit + 1003.0 * unit), 1).unwrap();
        let start = format!("mu = {mu:e}\nsigma = {{ value = {:e}, range = 'positive' }}", 300.0 * unit);
        let fit = filter_on(&start, &data).fit(&FitOptions::default()).unwrap();
        let maximum = -3.0 * ((2.0 * std::f64::consts::PI * (100.0 * unit).powi(2)).ln() + 1.0);
        assert!((fit.estimate.bound - maximum).abs() < 0.01, "{} at {:?}", fit.estimate.bound, fit.params);
        assert!(fit.warnings.is_empty(), "{:?}", fit.warnings);
    }
}

#[test]
fn a_fit_that_is_still_climbing_says_so() {
    let mut filter = filter("mu = 1003\nsigma = { value = 1e30, range = 'positive' }");
    let warnings = filter.fit(&FitOptions::default()).unwrap().warnings;
    assert!(warnings.iter().any(|warning| warning.contains("`sigma` was still moving")), "{warnings:?}");
}

#[test]
fn each_phase_opens_with_a_step_of_its_rate() {
    let fit = filter(POSITIVE).fit(&options("0.5x1,0.125x1", None)).unwrap();
    assert!((value(&fit.params, "mu") - 1000.625).abs() < 1e-6);
    // Sigma falls from 5, which is above √13, to 3.03, which is under √10.25, and so it rises again.
    assert!((value(&fit.params, "sigma") - 5.0 * (-0.5_f64 + 0.125).exp()).abs() < 1e-6);
    // Clipped to a norm far under Adam's ε, a gradient hardly moves anything.
    let clipped = filter(POSITIVE).fit(&FitOptions { clip: Some(1e-12), ..options("0.5x1", None) }).unwrap();
    assert!((1e-6..1e-4).contains(&(value(&clipped.params, "mu") - 1000.0)));
}

#[test]
fn an_epoch_sees_each_sequence_once_and_the_best_epoch_is_kept() {
    let validation = Some(Data::from_slice(&[1001.0], 1).unwrap());
    let options = FitOptions { batch: Some(2), validation, ..options("0.05x40", None) };
    let (fit, history) = recorded(
        &mut filter_on("mu = 1000\nsigma = { value = 1, fixed = true }", &three_sequences()),
        &options,
    );
    assert!(
        history.chunks(2).all(|epoch| epoch[0].steps + epoch[1].steps == 6 && epoch[0].validation.is_none())
    );
    assert!(history.chunks(2).any(|epoch| epoch[0].steps != history[0].steps));
    let bound = |progress: &&Progress| progress.validation.unwrap_or(f64::MIN);
    let best = history.iter().max_by(|a, b| bound(a).total_cmp(&bound(b))).unwrap();
    assert_eq!(fit.best_epoch, Some(best.epoch));
    assert!(best.epoch < 40 && (value(&fit.params, "mu") - 1001.0).abs() < 0.06, "{:?}", fit.params);
}

#[test]
fn a_run_stopped_anywhere_resumes_to_the_same_bytes() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("fit.safetensors");
    // The second start steps to a negative sigma, so that skips and rollbacks are resumed too.
    for (params, validation) in [(POSITIVE, Some(three_sequences())), ("mu = 1003\nsigma = 2.5", None)] {
        let new_filter = || filter_on(params, &three_sequences());
        let options = FitOptions { validation, resume: true, ..options("3x2,0.1x2", Some(&path)) };
        let whole = new_filter().fit(&options).unwrap();
        assert!(whole.warnings[0].contains("started afresh"));
        assert_eq!(whole.skipped > 0, params != POSITIVE);
        let expected = std::fs::read(&path).unwrap();
        for stop in 1..=12 {
            std::fs::remove_file(&path).unwrap();
            let part = new_filter().fit_with(&options, stop_at(stop)).unwrap();
            assert_eq!((part.iterations, part.interrupted), (stop, stop < 12));
            assert_eq!(value(&Params::from_file(&path).unwrap(), "mu"), value(&part.params, "mu"));
            let (rest, history) = recorded(&mut new_filter(), &options);
            assert_eq!(history.len() as u64, 12 - stop);
            assert_eq!((&rest.params, rest.estimate.bound), (&whole.params, whole.estimate.bound));
            assert!(std::fs::read(&path).unwrap() == expected, "stopped at {stop}");
        }
        std::fs::remove_file(&path).unwrap();
    }
}

#[test]
fn resuming_another_run_is_refused_with_the_difference() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("fit.safetensors");
    let same = || FitOptions { resume: true, ..options("0.1x5", Some(&path)) };
    let fit = filter(POSITIVE).fit_with(&same(), stop_at(2)).unwrap();
    let saved = std::fs::read(&path).unwrap();
    for (mut filter, options, expected) in [
        (
            filter(POSITIVE),
            FitOptions { resume: true, ..options("0.1x6", Some(&path)) },
            "(0.1x5 then, 0.1x6 now)",
        ),
        (filter(POSITIVE), FitOptions { clip: Some(2.0), ..same() }, "the setting `clip` (none then, 2 now)"),
        (filter_on(POSITIVE, &three_sequences()), same(), "the data"),
        (filter("mu = 1000\nsigma = 5"), same(), "`sigma` (positive then,"),
    ] {
        let error = filter.fit(&options).unwrap_err();
        assert!(error.kind() == ErrorKind::Checkpoint && error.to_string().contains(expected), "{error}");
        assert_eq!(std::fs::read(&path).unwrap(), saved);
    }
    fit.params.save(&path).unwrap();
    assert!(filter(POSITIVE).fit(&same()).unwrap_err().to_string().contains("parameters only"));
}

#[test]
fn a_step_to_unusable_values_is_taken_back_at_half_the_rate() {
    let params = "mu = { value = 1003, fixed = true }\nsigma = 3";
    let (fit, history) = recorded(&mut filter(params), &options("4x4,0.02x300", None));
    let course: Vec<_> =
        history[..4].iter().map(|progress| (progress.bound.is_some(), progress.learning_rate)).collect();
    assert_eq!(course, [(true, 4.0), (false, 4.0), (false, 4.0), (true, 2.0)]);
    assert!((value(&fit.params, "sigma") - 2.0).abs() < 0.01);
    assert!(fit.warnings[0].starts_with("2 of 304 iterations were skipped"), "{:?}", fit.warnings);

    let fit = filter(params).fit(&options("4x1", None)).unwrap();
    assert_eq!(value(&fit.params, "sigma"), 3.0);
    assert!(fit.warnings[0].contains("taken back"));
}

#[test]
fn a_run_that_cannot_recover_says_so_and_leaves_a_whole_checkpoint() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("fit.safetensors");
    let options =
        FitOptions { checkpoint_interval: Some(Duration::ZERO), ..options("1e12x200", Some(&path)) };
    let error = filter("mu = { value = 1003, fixed = true }\nsigma = 3").fit(&options).unwrap_err();
    assert!(
        error.kind() == ErrorKind::Numerical && error.to_string().contains("lower learning rate"),
        "{error}"
    );
    assert_eq!(value(&Params::from_file(&path).unwrap(), "sigma"), 3.0);
}

#[test]
fn a_learning_rate_of_ten_is_not_passed_over_in_silence() {
    let fit = filter("mu = 1003\nsigma = { value = 1.9, range = 'positive' }")
        .fit(&options("10x20", None))
        .unwrap();
    assert!(fit.warnings[0].contains("far worse than it started"), "{:?}", fit.warnings);
}

#[test]
fn wrong_options_fail_before_any_iteration() {
    let folder = tempfile::tempdir().unwrap();
    let default = FitOptions::default;
    for (params, options, expected) in [
        (
            "mu = { value = 0, fixed = true }\nsigma = { value = 1, fixed = true }",
            default(),
            "nothing to learn",
        ),
        (POSITIVE, FitOptions { batch: Some(0), ..default() }, "the setting `batch`"),
        (POSITIVE, FitOptions { replicates: Some(0), ..default() }, "the setting `replicates`"),
        (POSITIVE, FitOptions { clip: Some(f64::NAN), ..default() }, "the setting `clip`"),
        (POSITIVE, FitOptions { resume: true, ..default() }, "the setting `resume`"),
        (POSITIVE, options("0.1x18446744073709551615", None), "lower the epochs"),
        (POSITIVE, options("0.1x1", Some(&folder.path().join("absent/fit"))), "cannot write"),
    ] {
        let error = filter(params).fit_with(&options, |_| panic!("an iteration ran")).unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
    }
}

#[test]
fn a_checkpoint_of_format_1_opens_whole() {
    let path = Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/checkpoint-v1.safetensors"));
    let checkpoint = Checkpoint::read(path).unwrap();
    let found: Vec<_> = checkpoint.params.iter().map(|param| (param.name(), param.is_fixed())).collect();
    assert_eq!(found, [("mu", false), ("sigma", false), ("held", true)]);
    // It was written after one step of 0.5 from mu = 1000 and sigma = 5, of three, with validation.
    assert!((value(&checkpoint.params, "mu") - 1000.5).abs() < 1e-6);
    assert!((value(&checkpoint.params, "sigma") - 5.0 * (-0.5_f64).exp()).abs() < 1e-6);
    let settings = serde_json::from_value(checkpoint.resume.unwrap()["settings"].take()).unwrap();
    let state = state::State::load(&Saved::read(path).unwrap(), &settings, 2, 3).unwrap();
    assert_eq!((state.counters.iterations, state.adam.steps, state.counters.best.unwrap().epoch), (1, 1, 1));
    assert_eq!((state.start[0], state.good[0], &state.best), (1000.0, 1000.0, &state.current));
    // The gradient in mu was 6 × 3 / 25.
    assert!((state.adam.mean[0] - 0.072).abs() < 1e-12);
}

#[test]
fn a_released_checkpoint_resumes_through_the_library() {
    let files = Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/releases/0.1.0/files"));
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("fit.safetensors");
    std::fs::copy(files.join("guided.safetensors"), &path).unwrap();
    let model = Model::from_file(files.join("guided.toml")).unwrap();
    let data = model.read_data(files.join("guided.csv")).unwrap();
    let filter = Engine::new(Device::Cpu).unwrap().filter(&model, &data).precision(Precision::F64).seed(5);
    let options =
        FitOptions { batch: Some(2), clip: Some(9.0), resume: true, ..options("0.002x600", Some(&path)) };
    let (fit, history) = recorded(&mut filter.build().unwrap(), &options);
    assert!(history[0].iteration > 2 && fit.iterations == 1200);
    let unbroken = Params::from_file(files.join("guided-whole.safetensors")).unwrap();
    for name in ["r", "share", "A", "L", "h.weight0"] {
        assert!((value(&fit.params, name) - value(&unbroken, name)).abs() < 1e-7, "{name}");
    }
}
