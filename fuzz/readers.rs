//! Any bytes must give a result or an error. `fuzz/run` names the reader in `VMPF_FUZZ`.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;

use tempfile::NamedTempFile;
use vmpf::{Data, DataOptions, Device, Engine, Gradient, Method, Model, Params, RowReader, Transform};

static READER: LazyLock<String> = LazyLock::new(|| std::env::var("VMPF_FUZZ").expect("start it by fuzz/run"));
static FILE: LazyLock<NamedTempFile> = LazyLock::new(|| NamedTempFile::new().expect("a temporary file"));
static PAST: LazyLock<NamedTempFile> = LazyLock::new(|| NamedTempFile::new().expect("a temporary file"));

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

/// Its options make the readers count `dt` and `time`.
static TIMED: LazyLock<Model> = LazyLock::new(|| {
    let text = "[model]\nstate = 1\norigin = 0\ntransition = 'normal(x + time, dt)'\nobservation = 'normal(x, 1)'";
    text.parse().expect("a model")
});

fn data(path: &Path, bytes: &[u8]) {
    let mut options = if bytes.len() % 3 == 0 { TIMED.data_options() } else { DataOptions::default() };
    match bytes.len() % 4 {
        1 => options.transform = Some(Transform::LogReturns),
        2 => options.sequence = Some("id".into()),
        _ => {}
    }
    // Steps are long, or a gap of a few digits would take seconds to fill.
    options.step = ["1000", "1 month", "20 business days"].get(bytes.len() % 7).map(|&step| step.into());
    if let Ok(data) = Data::from_file(path, &options) {
        for at in 0..data.sequences() {
            assert!(data.values(at).iter().all(|value| !value.is_infinite()));
            data.time_label(at, data.times(at).len() + 3);
        }
        // Without its last row, the file is the past of itself.
        let cut = bytes.trim_ascii_end().iter().rposition(|&byte| byte == b'\n').unwrap_or(0);
        std::fs::write(PAST.path(), &bytes[..cut]).expect("room for a temporary file");
        drop(Data::from_file(PAST.path(), &options).and_then(|past| past.with_future(path, 1, &options)));
    }
    RowReader::new(bytes, "the stream", &options).into_iter().flatten().take(10_000).for_each(drop);
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    std::fs::write(FILE.path(), bytes).expect("room for a temporary file");
    match READER.as_str() {
        "model" => drop(model(FILE.path())),
        "checkpoint" => drop(Params::from_file(FILE.path())),
        _ => data(FILE.path(), bytes),
    }
});
