//! The command under kills, full disks, closed pipes and caps on memory.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Output, Stdio};
use std::time::Duration;

use crate::command::{Folder, NILE, assert_fails, text};
use crate::support::path;

/// Runs the command from a shell that first runs `setup`.
fn after(folder: &Folder, setup: &str, line: &str) -> Output {
    let script = format!("{setup}; exec \"$0\" {line}");
    Command::new("sh")
        .args(["-c", &script, env!("CARGO_BIN_EXE_vmpf")])
        .current_dir(folder.0.path())
        .output()
        .unwrap()
}

/// Breaks a fit with each signal in turn, and compares its end with an unbroken one's. Returns false,
/// having shown nothing, if the fit was over before a signal arrived.
fn break_and_resume(iterations: u64) -> bool {
    let folder = Folder::new();
    let line = |name: &str| {
        let schedule = format!("--schedule 0.05x{},0.01x{}", iterations / 4, iterations - iterations / 4);
        format!(
            "fit {NILE} -n 64 {schedule} --checkpoint-every 0.02 -o {name}.safetensors --history {name}.csv --resume"
        )
    };
    folder.succeed(&line("alone"));
    let (end, saved) = (folder.read("alone.safetensors"), || folder.read("broken.safetensors"));
    for signal in ["-KILL", "-INT", "-KILL", "-TERM"] {
        let mut child =
            folder.command(&line("broken")).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let mut is_running = || child.try_wait().unwrap().is_none();
        for _ in 0..2 {
            let before = saved();
            while saved() == before && is_running() {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
        if is_running() {
            let kill = format!("kill {signal} {}", child.id());
            assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
        }
        let output = child.wait_with_output().unwrap();
        match signal {
            _ if saved() == end => return false,
            "-KILL" => assert_eq!(output.status.signal(), Some(9), "{output:?}"),
            _ => assert_fails(&output, 1, &["interrupted", "--resume"]),
        }
    }
    folder.succeed(&line("broken"));
    assert!(saved() == end, "the checkpoints differ");
    assert!(folder.read("broken.csv") == folder.read("alone.csv"), "the histories differ");
    true
}

#[test]
fn a_fit_that_is_killed_and_resumed_ends_with_the_same_bytes() {
    // A fit that outruns the signals, on a fast or a busy machine, is tried again at greater length.
    assert!([1200, 6000, 30_000, 150_000].into_iter().any(break_and_resume));
}

#[test]
fn a_learning_rate_of_ten_gets_a_message_and_leaves_a_whole_checkpoint() {
    let folder = Folder::new();
    for device in ["cpu", "gpu"] {
        let output = folder
            .run(&format!("fit {NILE} -n 16 --schedule 10x12 -o {device}.safetensors --device {device}"));
        assert!(output.status.success() && text(&output.stderr).contains("learning rate"), "{output:?}");
        assert!(
            folder.json(&format!("bound {NILE} --method kalman --params {device}.safetensors"))["bound"]
                .is_f64()
        );
    }
}

#[test]
fn a_full_disk_is_a_failure_and_spoils_no_older_file() {
    let folder = Folder::new();
    for line in [
        format!("bound {NILE}"),
        format!("filter {NILE}"),
        "simulate nile.toml --steps 9".into(),
        "devices".into(),
        "--help".into(),
    ] {
        assert_fails(
            &folder.command(&line).stdout(File::create("/dev/full").unwrap()).output().unwrap(),
            1,
            &["No space left"],
        );
    }
    // A limit of 0 on the size of files fails a write just as a full disk does.
    for line in [
        format!("filter {NILE} -o older.png"),
        format!("filter {NILE} --plot older.png"),
        format!("fit {NILE} --schedule 0.01x2 -o older.png"),
    ] {
        folder.write("older.png", "precious");
        assert_fails(&after(&folder, "trap '' XFSZ; ulimit -f 0", &line), 1, &["cannot write", "older.png"]);
        assert_eq!(folder.read("older.png"), b"precious");
    }
}

#[test]
fn a_failed_run_leaves_an_older_output() {
    let folder = Folder::new();
    folder.write("wild.csv", "volume\n1000\n1e30\n");
    for command in ["bound", "filter", "fit"] {
        folder.write("older", "precious");
        assert_fails(&folder.run(&format!("{command} nile.toml wild.csv -o older")), 1, &["step 1"]);
        assert_eq!(folder.read("older"), b"precious");
    }
}

#[test]
fn no_command_writes_over_a_file_that_the_model_names() {
    let folder = Folder::new();
    folder.write("q.csv", "38\n");
    folder.write("nile.toml", text(&folder.read("nile.toml")).replace("value = 38.329", "file = 'q.csv'"));
    for start in ["bound", "filter", "fit", "bench"]
        .map(|command| format!("{command} {NILE}"))
        .into_iter()
        .chain(["simulate nile.toml --steps 3".into(), "filter nile.toml -".into()])
    {
        assert_fails(&folder.run(&format!("{start} -o q.csv")), 2, &["an input of this run"]);
    }
    assert_eq!(folder.read("q.csv"), b"38\n");
}

#[test]
fn a_stream_ended_by_a_signal_keeps_its_rows() {
    let folder = Folder::new();
    let mut child = folder
        .command("filter nile.toml - -o rows.csv")
        .stdin(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let mut pipe = child.stdin.take().unwrap();
    pipe.write_all(&folder.read("nile.csv")).unwrap();
    let expected = folder.succeed(&format!("filter {NILE}"));
    let files =
        || std::fs::read_dir(folder.0.path()).unwrap().filter_map(|entry| entry.ok()?.metadata().ok());
    while files().all(|file| file.len() != expected.len() as u64) {
        assert!(child.try_wait().unwrap().is_none());
        std::thread::sleep(Duration::from_millis(20));
    }
    assert!(
        Command::new("sh").args(["-c", &format!("kill -INT {}", child.id())]).status().unwrap().success()
    );
    assert!(child.wait().unwrap().success());
    assert_eq!((text(&folder.read("rows.csv")), files().count()), (expected, 3));
}

#[test]
fn a_closed_pipe_ends_the_output_quietly() {
    let folder = Folder::new();
    let mut child = folder
        .command("simulate nile.toml --steps 20000")
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}

#[test]
fn under_a_cap_on_memory_a_job_too_large_is_refused_before_it_starts() {
    let folder = Folder::new();
    folder.write(
        "deep.toml",
        text(&folder.read("nile.toml"))
            .replace("normal(x, q)", &format!("normal({}x{}, q)", "(".repeat(99_999), ")".repeat(99_999))),
    );
    File::create(folder.0.path().join("huge.csv")).unwrap().set_len(3 << 30).unwrap();
    for (line, word) in [
        (format!("bound {NILE} -n 60000000"), "lower --particles"),
        (format!("bound {NILE} -n 99999999999"), "lower --particles"),
        (format!("bound {NILE} -n 2000000 --gradient biased"), "lower --particles"),
        (format!("bound {NILE} --replicates 99999999999"), "lower --replicates"),
        (format!("filter {NILE} -n 2000000 --smooth"), "lower --particles"),
        (format!("filter {NILE} --paths 99999999"), "lower --paths"),
        (format!("filter {NILE} --forecast 9999999"), "--forecast"),
        ("simulate nile.toml --steps 99999999999".into(), "lower --steps"),
        ("bound deep.toml nile.csv".into(), "100"),
        ("bound nile.toml huge.csv".into(), "limit"),
    ] {
        assert_fails(&after(&folder, "ulimit -v 1000000", &line), 1, &[word]);
    }
}

/// The most memory, in MB, that the command has held by the time it ends.
fn peak_megabytes(mut command: Command) -> f64 {
    let mut child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    let (status, mut peak) = (format!("/proc/{}/status", child.id()), 0.0);
    while child.try_wait().unwrap().is_none() {
        let lines = std::fs::read_to_string(&status).unwrap_or_default();
        let kilobytes = lines
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:")?.trim_end_matches("kB").trim().parse::<f64>().ok());
        peak = kilobytes.map_or(peak, |kilobytes| kilobytes / 1024.0);
        std::thread::sleep(Duration::from_millis(5));
    }
    assert!(child.wait().unwrap().success() && peak > 1.0);
    peak
}

#[test]
fn a_long_gradient_takes_memory_of_order_t_n_d() {
    let folder = Folder::new();
    folder.succeed("simulate nile.toml --steps 1000 -o long.csv");
    // T·N·d numbers are 16 MB; one N × N array would be 67 MB, and one for each step 67 GB.
    for (device, allowed) in [("cpu", 160.0), ("gpu", 350.0)] {
        let peak = peak_megabytes(folder.command(&format!(
            "bound nile.toml long.csv -n 4096 --gradient score --replicates 1 --device {device}"
        )));
        assert!(peak < allowed, "{device}: {peak} MB");
    }
}

#[test]
fn no_array_of_pairs_exists_in_twenty_five_dimensions() {
    let (folder, setting) = (Folder::new(), path("data/lgssm/dx25_dy25_sparse"));
    let rows = std::fs::read_to_string(setting.join("y.csv")).unwrap();
    folder.write("two.csv", rows.lines().take(3).collect::<Vec<_>>().join("\n"));
    for device in ["cpu", "gpu"] {
        // N × N numbers would be a gigabyte.
        let mut command = folder.command(&format!("bound -n 16384 --replicates 1 --device {device}"));
        command.arg(setting.join("model.toml")).arg("two.csv");
        assert!(peak_megabytes(command) < 300.0, "{device}");
    }
}
