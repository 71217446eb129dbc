//! Engines, files and statistical assertions.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use vmpf::{Data, Device, Engine, Estimate, FilterBuilder, Method, Model};

pub const GAP: f64 = f64::NAN;
/// A right estimate is further than this many standard errors from the truth once in 16,000 times.
pub const ERRORS: f64 = 4.0;

pub static CPU: LazyLock<Engine> = LazyLock::new(|| Engine::new(Device::Cpu).unwrap());
/// With no adapter, the error says how to get one.
pub static GPU: LazyLock<Engine> =
    LazyLock::new(|| Engine::new(Device::Gpu).unwrap_or_else(|error| panic!("{error}")));

pub fn engines() -> [&'static Engine; 2] {
    [&CPU, &GPU]
}

pub fn path(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(relative)
}

pub fn outside(name: &str) -> PathBuf {
    Path::new(&std::env::var_os("VMPF_DATA").expect("set VMPF_DATA to the folder with the paper's data"))
        .join(name)
}

fn read(model: PathBuf, data: PathBuf) -> (Model, Data) {
    let model = Model::from_file(model).unwrap();
    let data = model.read_data(data).unwrap();
    (model, data)
}

pub fn gallery(name: &str) -> (Model, Data) {
    read(path(&format!("models/{name}.toml")), path(&format!("data/{name}.csv")))
}

pub fn precision_case(name: &str) -> (Model, Data) {
    read(
        path(&format!("tests/cases/precision/{name}.toml")),
        path(&format!("tests/cases/precision/{name}.csv")),
    )
}

pub fn codes(warnings: &[vmpf::Warning]) -> Vec<&str> {
    warnings.iter().map(|warning| warning.code).collect()
}

pub fn linear(setting: &str) -> (Model, Data) {
    read(path(&format!("data/lgssm/{setting}/model.toml")), path(&format!("data/lgssm/{setting}/y.csv")))
}

pub fn on_real_data(model: &str, data: &str) -> (Model, Data) {
    read(path(&format!("models/{model}.toml")), outside(data))
}

/// A model whose first state is standard normal. `rest` is the file's other tables.
pub fn model(state: usize, transition: &str, observation: &str, rest: &str) -> Model {
    let head = format!("[model]\nstate = {state}\ninitial = 'normal(0, 1)'\n");
    let text = format!("{head}transition = '{transition}'\nobservation = '{observation}'\n{rest}");
    text.parse().unwrap_or_else(|error| panic!("{error}"))
}

pub fn series(values: &[f64], columns: usize) -> Data {
    Data::from_slice(values, columns).unwrap()
}

#[track_caller]
pub fn run(filter: FilterBuilder, replicates: usize) -> Estimate {
    filter.build().and_then(|mut filter| filter.bound(replicates)).unwrap_or_else(|error| panic!("{error}"))
}

pub fn kalman(model: &Model, data: &Data) -> f64 {
    run(CPU.filter(model, data).method(Method::Kalman), 1).bound
}

pub fn gradient_of(estimate: &Estimate) -> Vec<f64> {
    estimate
        .gradient
        .iter()
        .flat_map(|gradient| gradient.iter())
        .flat_map(|param| param.values().to_vec())
        .collect()
}

pub fn mean_and_error(samples: impl IntoIterator<Item = f64>) -> (f64, f64) {
    let samples: Vec<f64> = samples.into_iter().collect();
    let count = samples.len() as f64;
    let mean = samples.iter().sum::<f64>() / count;
    (
        mean,
        (samples.iter().map(|sample| (sample - mean).powi(2)).sum::<f64>() / (count * (count - 1.0))).sqrt(),
    )
}

/// The samples' mean is `expected`, and their standard error is under `precision`, so that this could fail.
#[track_caller]
pub fn assert_mean(name: &str, samples: impl IntoIterator<Item = f64>, expected: f64, precision: f64) {
    let (mean, error) = mean_and_error(samples);
    assert!((mean - expected).abs() <= ERRORS * error, "{name}: {mean} ± {error}, expected {expected}");
    assert!(error < precision, "{name}: a standard error of {error} is too large to test with");
}

/// The mean of p̂ is exp(`exact`), and `log_likelihood` is its log.
#[track_caller]
pub fn assert_unbiased(name: &str, estimate: &Estimate, exact: f64, precision: f64) {
    let ratios = || estimate.log_estimates.iter().map(|log| (log - exact).exp());
    assert_mean(&format!("{name}, {} on {}", estimate.method, estimate.device), ratios(), 1.0, precision);
    assert!((estimate.log_likelihood - exact - mean_and_error(ratios()).0.ln()).abs() < 1e-9);
}

/// Each entry agrees to `tolerance` times the larger of its size and 1.
#[track_caller]
pub fn assert_close(name: &str, found: &[f64], expected: &[f64], tolerance: f64) {
    assert!(found.len() == expected.len() && !found.is_empty(), "{name}: {found:?} against {expected:?}");
    for (at, (found, expected)) in found.iter().zip(expected).enumerate() {
        assert!(
            expected.is_finite() && (found - expected).abs() <= tolerance * expected.abs().max(1.0),
            "{name}, entry {at}: {found}, expected {expected}"
        );
    }
}

/// The message of a failure, which must have all of `words`.
#[track_caller]
pub fn assert_refused<T: std::fmt::Debug>(result: vmpf::Result<T>, words: &[&str]) -> vmpf::ErrorKind {
    let error = result.expect_err(&format!("expected an error with {words:?}"));
    assert!(words.iter().all(|word| error.to_string().contains(word)), "{words:?} are not all in: {error}");
    error.kind()
}
