//! Any bytes must give a result or an error. `fuzz/run` names the reader in `VMPF_FUZZ`.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;

use tempfile::NamedTempFile;
use vmpf::{Data, DataOptions, Device, Engine, Gradient, Method, Model, Params, RowReader, Transform};

static READER: LazyLock<String> = LazyLock::new(|| std::env::var("VMPF_FUZZ").expect("start it by fuzz/run"));
static FILE: LazyLock<NamedTempFile> = LazyLock::new(|| NamedTempFile::new().expect("a temporary file"));

/// A model that opens is also run, since its formulas meet their shapes only then.
fn model(path: &Path) -> vmpf::Result<()> {
    let (model, engine) = (Model::from_file(path)?, Engine::new(Device::Cpu)?);
    let mut data = Data::from_slice(&[1.0, f64::NAN, 0.0], 1)?;
    for name in &model.data_options().inputs {
        data = data.with_input(name, &[0.5, 1.0, 2.0])?;
    }
    let filter = || engine.filter(&model, &data).particles(3);
    for filter in [filter().gradient(Gradient::Biased), filter().method(Method::Kalman)] {
        if let Ok(estimate) = filter.build().and_then(|mut filter| filter.bound(1)) {
            assert!(estimate.bound.is_finite());
        }
    }
    Ok(())
}

fn data(path: &Path, bytes: &[u8]) {
    let mut options = DataOptions::default();
    match bytes.len() % 4 {
        1 => options.transform = Some(Transform::LogReturns),
        2 => options.sequence = Some("id".into()),
        _ => {}
    }
    if let Ok(data) = Data::from_file(path, &options) {
        assert!((0..data.sequences()).flat_map(|at| data.values(at)).all(|value| !value.is_infinite()));
    }
    RowReader::new(bytes, "the stream", &options).into_iter().flatten().for_each(drop);
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    std::fs::write(FILE.path(), bytes).expect("room for a temporary file");
    match READER.as_str() {
        "model" => drop(model(FILE.path())),
        "checkpoint" => drop(Params::from_file(FILE.path())),
        _ => data(FILE.path(), bytes),
    }
});
