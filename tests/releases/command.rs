//! Replays each release's `record.json`, which `scripts/record_release.py` made with its binary.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

fn paths_in(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path())
}

/// Calls `check` on each entry of that part of every record, with a fresh copy of the release's files.
fn for_each_entry(part: &str, mut check: impl FnMut(&Path, &str, &Value)) {
    let mut count = 0;
    for release in
        paths_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/releases")).filter(|path| path.is_dir())
    {
        let record: Value = serde_json::from_slice(&fs::read(release.join("record.json")).unwrap()).unwrap();
        // That release had no sampler.
        if part == "samples" && release.ends_with("0.1.0") {
            continue;
        }
        for (key, entry) in record[part].as_object().unwrap() {
            let folder = TempDir::new().unwrap();
            for file in paths_in(&release.join("files")) {
                fs::copy(&file, folder.path().join(file.file_name().unwrap())).unwrap();
            }
            check(folder.path(), key, entry);
            count += 1;
        }
    }
    assert!(count > 0, "no release records any {part}");
}

/// The standard output of a call that must succeed. It may end in `< FILE`.
fn run(folder: &Path, line: &str) -> String {
    let (arguments, input) = match line.split_once(" < ") {
        Some((arguments, file)) => (arguments, File::open(folder.join(file)).unwrap().into()),
        None => (line, Stdio::null()),
    };
    let mut command = Command::new(env!("CARGO_BIN_EXE_vmpf"));
    let output = command.args(arguments.split(' ')).current_dir(folder).stdin(input).output().unwrap();
    assert!(output.status.success(), "vmpf {line}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn json(folder: &Path, line: &str) -> Value {
    serde_json::from_str(&run(folder, &format!("{line} --json"))).unwrap()
}

/// Whether each number of `released` is in `found` too, to `tolerance` times the larger of its size and 1.
fn is_near(found: &Value, released: &Value, tolerance: f64) -> bool {
    match released {
        Value::Object(entries) => entries.iter().all(|(key, entry)| is_near(&found[key], entry, tolerance)),
        Value::Array(entries) => found.as_array().is_some_and(|found| {
            found.len() == entries.len() && found.iter().zip(entries).all(|(a, b)| is_near(a, b, tolerance))
        }),
        _ => {
            let released = released.as_f64().unwrap();
            found
                .as_f64()
                .is_some_and(|found| (found - released).abs() <= tolerance * released.abs().max(1.0))
        }
    }
}

type Kinds = BTreeMap<String, BTreeSet<&'static str>>;

fn gather_kinds(value: &Value, path: String, kinds: &mut Kinds) {
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(entries) => {
            entries.iter().for_each(|entry| gather_kinds(entry, format!("{path}/*"), kinds));
            "array"
        }
        Value::Object(entries) => {
            entries.iter().for_each(|(key, entry)| gather_kinds(entry, format!("{path}/{key}"), kinds));
            "object"
        }
    };
    kinds.entry(path).or_default().insert(kind);
}

/// What would trip a reader of the released `form`: a table's header, or JSON's types by path.
/// Columns may be added at the end and keys anywhere, and a `null` may gain a value.
fn breaks(text: &str, form: &Value) -> Vec<String> {
    if let Some(released) = form.as_str() {
        let header = text.lines().next().unwrap_or_default();
        let is_kept = format!("{header},").starts_with(&format!("{released},"));
        return if is_kept {
            Vec::new()
        } else {
            vec![format!("the columns were {released}, and are {header}")]
        };
    }
    let mut kinds = Kinds::new();
    for document in serde_json::Deserializer::from_str(text).into_iter() {
        gather_kinds(&document.unwrap(), String::new(), &mut kinds);
    }
    let changed = |(path, released): (&String, &Value)| {
        let (released, found) = (released.as_str().unwrap(), kinds.get(path));
        let is_kept = found.is_some_and(|found| {
            released == "null"
                || found.iter().all(|kind| released.contains(kind))
                    && found.iter().any(|&kind| kind != "null")
        });
        (!is_kept).then(|| format!("{path} was {released}, and is {found:?}"))
    };
    form.as_object().unwrap().iter().filter_map(changed).collect()
}

#[test]
fn a_lost_key_a_changed_type_and_a_moved_column_are_breaks() {
    let form = serde_json::json!({ "/rows/*/ess": "null number", "/steps": "integer" });
    for (text, count) in [
        (r#"{"rows": [{"ess": 1.5, "new": 0}], "steps": 1}"#, 0),
        (r#"{"rows": [{"ess": null}], "steps": 1.0}"#, 2),
        (r#"{"rows": [{"ess": "1.5"}]}"#, 2),
    ] {
        assert_eq!(breaks(text, &form).len(), count, "{text}");
    }
    let counts = ["a,b,c\n", "a,c,b\n", "a,bc\n", ""].map(|text| breaks(text, &"a,b".into()).len());
    assert_eq!(counts, [0, 1, 1, 1]);
}

#[test]
fn released_calls_run_and_keep_their_keys_and_columns() {
    let mut broken = Vec::new();
    for_each_entry("calls", |folder, line, forms| {
        let printed = run(folder, line);
        for (file, form) in forms.as_object().unwrap() {
            let text =
                if file == "-" { printed.clone() } else { fs::read_to_string(folder.join(file)).unwrap() };
            broken.extend(breaks(&text, form).iter().map(|what| format!("vmpf {line}: in {file}, {what}")));
        }
    });
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn released_models_and_parameters_give_the_same_estimates() {
    for_each_entry("values", |folder, line, released| {
        let found = &json(folder, line)["log_estimates"];
        assert!(is_near(found, released, 1e-9), "vmpf {line}: {found}, and {released} in the release");
    });
}

fn assert_ends_as_released(name: &str, fit: &Value, released: &Value, tolerance: f64) {
    let keys = ["iterations", "method", "particles", "estimator", "converged"];
    for key in keys.into_iter().filter(|key| released.get(key).is_some()) {
        assert_eq!(fit[key], released[key], "{name}: {key}");
    }
    let (found, released) = (&fit["params"], &released["params"]);
    assert!(is_near(found, released, tolerance), "{name}: {found}, and {released} in the release");
}

#[test]
fn an_interrupted_fit_resumes_and_ends_where_the_release_s_did() {
    for_each_entry("fits", |folder, name, released| {
        let arguments = released["arguments"].as_str().unwrap();
        let fit = json(folder, &format!("fit {arguments} -o {name}.safetensors --resume --history rest.csv"));
        assert_ends_as_released(name, &fit, released, released["tolerance"].as_f64().unwrap());
        // A fit that started afresh would end there too.
        let history = fs::read_to_string(folder.join("rest.csv")).unwrap();
        let first = history.lines().nth(1).and_then(|row| row.split(',').next()?.parse::<u64>().ok());
        assert_eq!(first, Some(released["stopped_at"].as_u64().unwrap() + 1), "{name}");
    });
}

#[test]
fn a_finished_fit_resumes_to_its_own_values() {
    for_each_entry("fits", |folder, name, released| {
        let arguments = released["arguments"].as_str().unwrap();
        let fit = json(folder, &format!("fit {arguments} --resume {name}-whole.safetensors"));
        assert_ends_as_released(name, &fit, released, 1e-13);
    });
}

#[test]
fn a_sampler_resumes_from_each_phase_and_finds_the_release_s_posterior() {
    for_each_entry("samples", |folder, phase, released| {
        let [arguments, checkpoint] = ["arguments", "checkpoint"].map(|key| released[key].as_str().unwrap());
        // A checkpoint that is named must be taken up: the run cannot start afresh.
        let found = json(folder, &format!("sample {arguments} -o rest.csv --resume {checkpoint}"));
        for (name, then) in released["summary"].as_object().unwrap() {
            let [[mean, sd, ess], [old_mean, _, old_ess]] = [&found["summary"][name], then]
                .map(|summary| ["mean", "sd", "ess"].map(|key| summary[key].as_f64().unwrap()));
            let error = sd * (1.0 / ess + 1.0 / old_ess).sqrt();
            assert!(ess >= 400.0 && (mean - old_mean).abs() < 4.0 * error, "{phase}, {name}: {found}");
        }
    });
}
