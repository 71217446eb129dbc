//! `vmpf sample`, and `vmpf filter --draws`.

#![cfg(feature = "cli")]

use crate::command::{Folder, NILE, assert_fails, text};
use crate::support::path;

const SAMPLE: &str = "sample priors.toml nile.csv --warmup 0";

fn folder() -> Folder {
    let folder = Folder::new();
    folder.write("priors.toml", std::fs::read(path("models/nile_priors.toml")).unwrap());
    folder
}

#[test]
fn the_json_the_draws_and_the_plot_are_as_promised_and_filter_reads_the_draws() {
    let folder = folder();
    let json = folder.json(&format!("{SAMPLE} --chains 3 --draws 20 -o draws.csv --plot posterior.svg"));
    for key in ["mean", "sd", "q05", "q50", "q95", "ess", "r_hat"] {
        assert!(json["summary"]["q"][key].is_f64() && json["summary"]["r"][key].is_f64(), "{key}");
    }
    assert!(["log_evidence", "log_evidence_error", "seconds"].iter().all(|&key| json[key].is_f64()));
    assert!(
        json["converged"] == false
            && json["warnings"][0]["message"].as_str().unwrap().contains("raise --draws")
    );
    assert!(text(&folder.read("posterior.svg")).contains("Density of r"));

    let draws = text(&folder.read("draws.csv"));
    let rows: Vec<Vec<&str>> = draws.lines().map(|line| line.split(',').collect()).collect();
    assert_eq!((rows.len(), &rows[0][..]), (61, &["chain", "draw", "q", "r", "log_likelihood"][..]));
    let [chain, draw, q, r, log_likelihood] = rows[60][..] else { panic!("{:?}", rows[60]) };
    let exact = folder.json(&format!("bound {NILE} --method kalman --set q={q},r={r}"));
    assert_eq!((chain, draw, log_likelihood.parse().ok()), ("2", "19", exact["log_likelihood"].as_f64()));

    folder.write("one.csv", format!("{}\n{}\n", rows[0].join(","), rows[60].join(",")));
    let plain = folder.json(&format!("filter {NILE} --method kalman --set q={q},r={r} --forecast 1"));
    assert_eq!(
        folder.json(&format!("filter {NILE} --draws one.csv --forecast 1"))["rows"][100],
        plain["rows"][100]
    );
    folder.succeed(&format!("filter {NILE} --draws draws.csv --smooth --plot states.svg"));
}

#[test]
fn a_killed_run_is_resumed_to_the_same_draws() {
    let folder = folder();
    let line = format!("{SAMPLE} --threads 1 --draws 1500");
    let unbroken = folder.succeed(&format!("{line} -o -"));
    let mut child = folder
        .command(&format!("{line} -o draws.csv --checkpoint-every 0"))
        .stderr(std::process::Stdio::null())
        .spawn()
        .unwrap();
    // The walkers make a checkpoint this large.
    while folder.read("draws.csv.checkpoint").len() < 10_000 && child.try_wait().unwrap().is_none() {
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    child.kill().and_then(|()| child.wait()).unwrap();
    folder.succeed(&format!("{line} --resume draws.csv"));
    assert_eq!(text(&folder.read("draws.csv")), unbroken);
}

#[test]
fn mistakes_are_named() {
    let folder = folder();
    assert_fails(
        &folder.run(&format!("sample {NILE}")),
        1,
        &["range = \"positive\", prior = \"lognormal(3.6, 1)\" }"],
    );
    assert_fails(&folder.run(&format!("{SAMPLE} --resume")), 2, &["give -o FILE"]);
    assert_fails(
        &folder.run(&format!("{SAMPLE} --resume absent.csv")),
        1,
        &["absent.csv.checkpoint", "no such file"],
    );
    assert_fails(&folder.run(&format!("{SAMPLE} -o nile.csv")), 2, &["an input of this run"]);
    assert_fails(&folder.run(&format!("{SAMPLE} --method dpf")), 2, &["biased", "--method auto"]);
    assert_fails(&folder.run(&format!("filter {NILE} --draws nile.csv")), 1, &["no such parameter"]);
    assert_fails(
        &folder.run("filter nile.toml - --draws nile.csv"),
        2,
        &["--draws does not work on a stream"],
    );
}
