//! `vmpf bench`: its checks, its account of a step, and its tuning.

use serde_json::{Value, json};

use super::{Folder, NILE, assert_fails, assert_keys, text};

#[test]
fn bench_checks_and_times_each_device() {
    let folder = Folder::new();
    // A budget of nothing is used up on any machine, which leaves the one timing that each device is owed.
    let report = folder.json("bench -n 64,128 --budget 0 --plot bench.png");
    let devices = report["devices"].as_array().unwrap();
    assert!(
        report["passed"] == true && devices.len() >= 2 && folder.read("bench.png").starts_with(b"\x89PNG")
    );
    assert!(devices.iter().all(|device| device["checks"].as_array().unwrap().len() > 20));
    let timed: Vec<_> = devices.iter().filter(|device| device["results"] != json!([])).collect();
    assert!(timed.len() >= 2, "the CPU and the best adapter are timed: {report}");
    let codes: Vec<_> =
        report["warnings"].as_array().unwrap().iter().map(|warning| &warning["code"]).collect();
    assert_eq!(codes, vec!["out-of-time"; timed.len()]);
    for device in timed {
        let [result] = &device["results"].as_array().unwrap()[..] else { panic!("{device}") };
        assert_keys(result, "state gradient particles pairs_per_second step_seconds memory_bytes");
        assert_eq!(result["particles"], 64);
        assert_eq!(result["traffic"].is_null(), device["device"].as_str().unwrap().starts_with("cpu"));
    }
}

#[test]
fn bench_accounts_for_each_step_on_a_gpu() {
    let report = Folder::new().json(&format!("bench {NILE} --method smc -n 1000 --device gpu"));
    let traffic = &report["results"][0]["traffic"];
    assert_keys(traffic, "submissions dispatches device_share flight_share");
    assert_eq!(traffic["waits"], 1.0);
    // Ancestors go up, and log weights come down.
    for key in ["bytes_up", "bytes_down"] {
        assert!((3900.0..4500.0).contains(&traffic[key].as_f64().unwrap()), "{traffic}");
    }
}

#[test]
fn a_kernel_that_does_not_compile_is_one_clean_error() {
    let output = Folder::new()
        .command(&format!("bound {NILE} -n 64 --device gpu"))
        .env("VMPF_POSE", "discrete,broken")
        .output();
    assert_fails(&output.unwrap(), 1, &["could not compile the kernel `noise.wgsl`", "--device cpu"]);
}

#[test]
#[ignore = "compiles every kernel several times"]
fn a_tuning_is_found_and_used_and_the_answers_agree() {
    let folder = Folder::new();
    let run = |line: &str| -> Value {
        let mut command = folder.command(&format!("{line} --device gpu --json"));
        let output = command.env("VMPF_CACHE_DIR", "cache").env("WGPU_BACKEND", "vulkan").output().unwrap();
        assert!(output.status.success(), "{}", text(&output.stderr));
        serde_json::from_slice(&output.stdout).unwrap()
    };
    let bound = || {
        run(&format!("bound {NILE} --method tmc --proposal independent -n 1500 --replicates 1"))["bound"]
            .as_f64()
            .unwrap()
    };
    let before = bound();
    let tuning = run("bench --tune --budget 0")["devices"][0]["tuning"].take();
    assert!(tuning["attempts"][0]["ratio"].as_f64().unwrap() > 0.0, "{tuning}");
    let mut files =
        std::fs::read_dir(folder.0.path().join("cache")).unwrap().map(|entry| entry.unwrap().path());
    let file = files.find(|path| path.extension().is_some_and(|extension| extension == "json")).unwrap();
    assert_eq!(serde_json::from_slice::<Value>(&std::fs::read(&file).unwrap()).unwrap(), tuning["choices"]);
    std::fs::write(file, r#"{"pair_threads": 32, "pair_rows": 8}"#).unwrap();
    assert!((bound() - before).abs() < 1e-3);
    assert_fails(&folder.run("bench --tune --device cpu"), 2, &["--tune"]);
}
