//! Any bytes must give a result or an error. `fuzz/run` names the reader in `VMPF_FUZZ`.

#![no_main]

use std::io::{Cursor, Write};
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
    let text =
        "[model]\nstate = 1\norigin = 0\ntransition = 'normal(x + time, dt)'\nobservation = 'normal(x, 1)'";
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
            let has_limit = |place: usize| data.limits(at).get(place).is_some_and(|limit| limit.is_finite());
            assert!(data.values(at).iter().enumerate().all(|(place, y)| !y.is_infinite() || has_limit(place)));
            data.time_label(at, data.times(at).len() + 3);
        }
        // Without its last row, the file is the past of itself.
        let cut = bytes.trim_ascii_end().iter().rposition(|&byte| byte == b'\n').unwrap_or(0);
        std::fs::write(PAST.path(), &bytes[..cut]).expect("room for a temporary file");
        drop(Data::from_file(PAST.path(), &options).and_then(|past| past.with_future(path, 1, &options)));
    }
    // As covariates, `Y` is the column `y` that most seeds have.
    let laws = "state = 1\norigin = 0\ntransition = 'normal(x + Y, 1)'\nobservation = 'normal(x, 1)'";
    drop(format!("[model]\n{laws}\n[covariates]\nfile = {path:?}").parse::<Model>());
    RowReader::new(bytes, "the stream", &options).into_iter().flatten().take(10_000).for_each(drop);
}

/// A workbook with these rows of XML. Changing a packed one would only ever break its checksums.
fn workbook(rows: &[u8]) -> Vec<u8> {
    let link = |role: &str, target: &str| {
        let kind = format!("http://schemas.openxmlformats.org/officeDocument/2006/relationships/{role}");
        format!(r#"<Relationships><Relationship Id="a" Type="{kind}" Target="{target}"/></Relationships>"#)
    };
    let styles = r#"<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="22"/><xf numFmtId="46"/></cellXfs></styleSheet>"#;
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (path, contents) in [
        ("_rels/.rels", link("officeDocument", "xl/workbook.xml").as_bytes()),
        ("xl/_rels/workbook.xml.rels", link("worksheet", "worksheets/s.xml").as_bytes()),
        ("xl/workbook.xml", br#"<workbook><sheets><sheet name="S" r:id="a"/></sheets></workbook>"#),
        ("xl/styles.xml", styles.as_bytes()),
        ("xl/sharedStrings.xml", b"<sst><si><t>date</t></si><si><t>y</t></si></sst>"),
        ("xl/worksheets/s.xml", &[b"<worksheet><sheetData>", rows, b"</sheetData></worksheet>"].concat()),
    ] {
        let stored =
            zip::write::SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
        archive.start_file(path, stored).expect("a part");
        archive.write_all(contents).expect("room in memory");
    }
    archive.finish().expect("an archive").into_inner()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let packed = (*READER == "table" && bytes.starts_with(b"<row")).then(|| workbook(bytes));
    let bytes = packed.as_deref().unwrap_or(bytes);
    std::fs::write(FILE.path(), bytes).expect("room for a temporary file");
    match READER.as_str() {
        "model" => drop(model(FILE.path())),
        "checkpoint" => drop(Params::from_file(FILE.path())),
        _ => data(FILE.path(), bytes),
    }
});
