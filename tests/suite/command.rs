//! The command's contract: its keys, columns, exit statuses and files.

mod bench;
mod covariates;
mod files;
mod names;
mod time;

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Output, Stdio};

use serde_json::{Value, json};

use crate::support::{outside, path};

pub const NILE: &str = "nile.toml nile.csv";

/// A temporary folder that starts with the Nile's model and data.
pub struct Folder(pub tempfile::TempDir);

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

#[track_caller]
pub fn assert_fails(output: &Output, status: i32, words: &[&str]) {
    let message = text(&output.stderr);
    assert_eq!(output.status.code(), Some(status), "{message}");
    assert!(
        words.iter().all(|word| message.contains(word)) && !message.contains("panicked"),
        "{words:?} in: {message}"
    );
}

impl Folder {
    pub fn new() -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        folder.succeed("init nile");
        folder
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.path().join(name)).unwrap_or_default()
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_vmpf"));
        command.args(line.split_whitespace()).current_dir(self.0.path()).stdin(Stdio::null());
        command
    }

    pub fn run(&self, line: &str) -> Output {
        self.command(line).output().unwrap()
    }

    #[track_caller]
    pub fn succeed(&self, line: &str) -> String {
        let output = self.run(line);
        assert!(output.status.success(), "vmpf {line}: {}", text(&output.stderr));
        text(&output.stdout)
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.succeed(&format!("{line} --json"))).unwrap()
    }
}

#[track_caller]
fn assert_keys(object: &Value, keys: &str) {
    keys.split_whitespace().for_each(|key| assert!(!object[key].is_null(), "no `{key}` in {object}"));
}

#[test]
fn the_json_has_its_promised_keys() {
    let (folder, shared) = (
        Folder::new(),
        "bound standard_error log_likelihood per_step steps sequences particles replicates method device seconds",
    );
    let bound = folder.json(&format!("bound {NILE} --gradient score -n 64 --device gpu"));
    assert_keys(&bound, shared);
    assert_keys(&bound["gradient"], "q r");
    assert!(
        bound["device"].as_str().unwrap().starts_with("gpu")
            && bound["replicates"] == 8
            && bound["method"] == "mpf"
    );
    let fit = folder.json(&format!("fit {NILE} --schedule 0.01x5 --fix r"));
    assert_keys(&fit, shared);
    assert!(fit["warnings"].is_array());
    assert_eq!(
        (&fit["iterations"], &fit["particles"], &fit["params"]["r"]),
        (&json!(5), &json!(256), &json!(122.878))
    );
    let bench = folder.json(&format!("bench {NILE} -n 64,128"));
    assert_keys(&bench["results"][0], "particles seconds first_call_seconds bound");
    assert_eq!(bench["results"][1]["particles"], 128);
}

#[test]
fn a_sound_run_s_json_has_an_empty_list_of_warnings() {
    let folder = Folder::new();
    for line in [
        "bound nile.toml nile.csv --method kalman",
        "filter nile.toml nile.csv --method kalman",
        "bench nile.toml nile.csv --method kalman",
        "simulate nile.toml --steps 2",
        "devices",
    ] {
        assert_eq!(folder.json(line)["warnings"], json!([]), "{line}");
    }
}

#[test]
fn a_stream_s_warning_is_on_the_json_line_of_its_row() {
    let folder = Folder::new();
    // The time column has the name of the key, and must not be lost to it.
    folder.write("rows.csv", "warnings,volume\n2020-01-01,1120\n2020-01-02,1160\n2020-01-03,9000\n");
    let rows = fs::File::open(folder.0.path().join("rows.csv")).unwrap();
    let output = folder.command("filter nile.toml - --json").stdin(rows).output().unwrap();
    let lines: Vec<Value> = text(&output.stdout).lines().map(|line| line.parse().unwrap()).collect();
    assert_eq!(lines[0]["data_warnings"], "2020-01-01");
    assert!(lines[..2].iter().all(|line| line["warnings"] == json!([])), "{lines:?}");
    let warning = &lines[2]["warnings"][0];
    assert_keys(warning, "code message step");
    assert_fails(&output, 0, &[&format!("warning: {}\n", warning["message"].as_str().unwrap())]);
}

#[test]
fn advice_comes_where_a_flag_or_a_fit_would_mislead() {
    let folder = Folder::new();
    for (line, words) in [
        ("bound --method iwvi --resampling residual", "`iwvi` has no use for --resampling"),
        ("bound --method kalman -n 8", "`kalman` has no use for --particles"),
        ("fit --gradient biased --schedule 0.01x2", "does not lead to the maximum likelihood"),
    ] {
        assert_fails(&folder.run(&format!("{line} {NILE}")), 0, &[words]);
    }
}

#[test]
fn a_simulation_is_read_back_by_a_model_of_several_sequences() {
    let folder = Folder::new();
    folder.write("nile.toml", text(&folder.read("nile.toml")) + "sequence = 'river'\n");
    folder.succeed("simulate nile.toml --steps 5 -o drawn.csv");
    assert_eq!(folder.json("bound nile.toml drawn.csv")["steps"], 5);
}

#[test]
fn filter_writes_its_promised_columns() {
    let five =
        |name: &str| ["mean", "sd", "q05", "q50", "q95"].map(|part| format!("{name}_{part}")).join(",");
    for method in ["mpf", "kalman"] {
        let table =
            Folder::new().succeed(&format!("filter {NILE} --smooth --forecast 2 -n 64 --method {method}"));
        let lines: Vec<&str> = table.lines().collect();
        assert_eq!(
            lines[0],
            format!("step,year,{},ess,log_likelihood,{},{}", five("x0"), five("x0_smooth"), five("y0"))
        );
        assert!(lines.len() == 103 && lines[1].starts_with("0,1871,") && lines[102].starts_with("101,1972,"));
    }
}

#[test]
fn a_pipe_gets_each_row_s_answer_before_it_sends_the_next() {
    let folder = Folder::new();
    let (batch, data) = (folder.succeed(&format!("filter {NILE}")), text(&folder.read("nile.csv")));
    let mut child = folder
        .command("filter nile.toml -")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let (mut input, mut answers) =
        (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()).lines());
    let (mut rows, mut expected) = (data.lines(), batch.lines());
    writeln!(input, "{}", rows.next().unwrap()).unwrap();
    for (index, row) in rows.enumerate() {
        writeln!(input, "{row}").unwrap();
        for _ in 0..if index == 0 { 2 } else { 1 } {
            assert_eq!(answers.next().unwrap().unwrap(), expected.next().unwrap());
        }
    }
    drop(input);
    assert!(child.wait().unwrap().success() && expected.next().is_none());
}

#[test]
fn wrong_usage_exits_with_2_and_a_failure_with_1() {
    let folder = Folder::new();
    folder.write("bad.csv", "year,volume\n1871,1120\n1872,11x0\n");
    folder.write(
        "other.toml",
        text(&folder.read("nile.toml")).replace("q = {", "sigma = {").replace("x, q", "x, sigma"),
    );
    folder.succeed(&format!("fit {NILE} --schedule 0.01x1 -o fit.safetensors"));
    for (line, status, word) in [
        ("bound nile.toml nile.csv --method smc --gradient unbiased", 2, "discrete ancestor"),
        ("bound nile.toml nile.csv --device gpu --precision f64", 2, "CPU only"),
        ("bound nile.toml nile.csv --proposal guide", 2, "did you mean `guided`"),
        ("bound nile.toml nile.csv -o nile.csv", 2, "an input of this run"),
        ("bound nile.toml nile.csv --set q=-1", 1, "`q`"),
        ("bound nile.toml nile.csv --adapter nonesuch", 1, "no adapter has `nonesuch`"),
        ("bound nile.toml absent.csv", 1, "absent.csv"),
        ("bound nile.toml bad.csv", 1, "line 3"),
        ("bound other.toml nile.csv --params fit.safetensors", 1, "`q`"),
    ] {
        let output = folder.run(line);
        assert_fails(&output, status, &[word]);
        assert!(output.stdout.is_empty());
    }
}

#[test]
fn with_no_adapter_gpu_fails_with_advice_and_auto_runs_on_the_cpu() {
    let folder = Folder::new();
    let without = |device: &str| {
        folder
            .command(&format!("bound {NILE} --proposal guided -n 4096 --replicates 1 --device {device}"))
            .env("WGPU_BACKEND", "noop")
            .output()
            .unwrap()
    };
    assert_fails(&without("gpu"), 1, &["mesa-vulkan-drivers"]);
    let auto = without("auto");
    assert!(auto.status.success() && text(&auto.stderr).contains("on the CPU"));
}

#[test]
fn every_instruction_set_gives_the_same_gradient() {
    let (folder, files) =
        (Folder::new(), ["model.toml", "y.csv"].map(|name| path("data/lgssm/dx4_dy4_sparse").join(name)));
    let numbers = |bits: &str, precision: &str| {
        let line = format!(
            "bound --method tmc --proposal independent -n 301 --gradient --precision {precision} --device cpu --json"
        );
        let output = folder.command(&line).args(&files).env("VMPF_SIMD_BITS", bits).output().unwrap();
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        let rows: Vec<Vec<f64>> = serde_json::from_value(report["gradient"]["s"].clone()).unwrap();
        [rows.concat(), vec![report["bound"].as_f64().unwrap()]].concat()
    };
    for bits in ["128", "256", "512"] {
        crate::support::assert_close(bits, &numbers(bits, "f32"), &numbers("512", "f64"), 1e-4);
    }
}

#[test]
fn a_fit_s_history_has_the_gradient_s_variance_when_there_are_replicates() {
    let folder = Folder::new();
    for (replicates, has_variance) in [(1, false), (4, true)] {
        folder.succeed(&format!("fit {NILE} -n 32 --schedule 0.01x3 --replicates {replicates} --history history.csv --plot fit.svg"));
        let history = text(&folder.read("history.csv"));
        let rows: Vec<Vec<&str>> = history.lines().map(|line| line.split(',').collect()).collect();
        assert_eq!(
            rows[0].join(","),
            "iteration,epoch,learning_rate,bound,gradient_norm,gradient_variance,validation"
        );
        assert!(
            rows.len() == 4 && rows[3][5].parse::<f64>().is_ok_and(|variance| variance > 0.0) == has_variance
        );
        assert!(text(&folder.read("fit.svg")).contains("</svg>"));
    }
}

#[test]
fn a_piano_roll_is_trained_on_one_split_chosen_on_another_and_scored_on_all() {
    let (folder, chord) = (Folder::new(), json!([60, 64, 67]));
    folder.write("roll.json", json!({"train": [[chord, chord], [chord, [], chord]], "valid": [[chord]], "test": [[chord, chord, [72], []]]}).to_string());
    folder.write("model.toml", fs::read(path("models/deep_markov.toml")).unwrap());
    let before = folder.json("bound model.toml roll.json -n 4");
    let fit = folder.json("fit model.toml roll.json -n 4 --schedule 0.003x20 -o fit.safetensors");
    let after = folder.json("bound model.toml roll.json -n 4 --params fit.safetensors");
    assert_eq!((&before["steps"], &fit["steps"], &fit["iterations"]), (&json!(4), &json!(5), &json!(40)));
    assert_keys(&fit["splits"], "train valid test");
    assert!(
        after["per_step"].as_f64() > before["per_step"].as_f64().map(|nats| nats / 2.0),
        "{before} then {after}"
    );
}

#[test]
#[ignore = "needs VMPF_DATA"]
fn an_epoch_on_the_chorales_learns_their_range() {
    let output = Folder::new()
        .command("fit -n 4 --schedule 0.001x1 --json")
        .args([path("models/deep_markov.toml"), outside("music/jsb.json")])
        .output()
        .unwrap();
    let fit: Value = serde_json::from_slice(&output.stdout).unwrap();
    // Tossing a coin for each key gives −61.
    assert!(fit["sequences"] == 229 && fit["splits"]["test"]["per_step"].as_f64().unwrap() > -14.0);
}
