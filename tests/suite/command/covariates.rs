//! Covariates on their own times, against the same values worked out by hand and given as inputs.

use std::fs::{File, create_dir};

use vmpf::{Method, Model};

use super::{Folder, assert_fails, text};
use crate::support::{CPU, GAP, assert_close, assert_refused, kalman, series};

const MODEL: &str = "[model]\nstate = 1\norigin = 'rain'\ntransition = 'normal(a * x + rain, 1)'\n\
                     observation = 'normal(x + heat, 1)'\n[params]\na = 0.5\n";
const Y: [f64; 3] = [4.0, 9.0, 7.0];

/// `rain` at the start of each step, and `heat` at its end.
fn by_hand(rain: [f64; 3], heat: [f64; 3]) -> f64 {
    let model = format!("{MODEL}[data]\ninputs = ['rain', 'heat']").parse().unwrap();
    kalman(&model, &series(&Y, 1).with_input("rain", &rain).unwrap().with_input("heat", &heat).unwrap())
}

/// The model and its table are in a folder of their own.
fn folder(table: &str, times: [&str; 3]) -> Folder {
    let folder = Folder::new();
    create_dir(folder.0.path().join("in")).unwrap();
    folder.write("in/m.toml", format!("{MODEL}[covariates]\nfile = 'table.csv'"));
    folder.write("in/table.csv", table);
    let rows = times.iter().zip(Y).map(|(time, y)| format!("{time},{y}\n"));
    folder.write("y.csv", format!("time,y\n{}", rows.collect::<String>()));
    folder
}

const NUMBERS: &str = "time,site,Rain,heat\n0,a,0,8\n2.5,a,5,NA\n4,a,2,0\n";

#[test]
fn a_transition_reads_them_at_its_start_and_an_observation_at_its_row() {
    let dates = "date;heat;rain\n30.04.2024;120;0\n31.01.2024;30;9,0\n01.01.2024;0;6\n";
    for (table, times, flags, expected) in [
        (NUMBERS, ["1", "2", "3.5"], "", by_hand([0.0, 2.0, 4.0], [6.0, 4.0, 1.0])),
        (dates, ["2024-01-21", "2024-01-31", "2024-02-20"], "", by_hand([7.0, 8.0, 9.0], [20.0, 30.0, 50.0])),
        (
            dates,
            ["2024-02", "2024-03", "2024-04"],
            "--step month",
            by_hand([6.0, 8.9, 6.0], [31.0, 60.0, 91.0]),
        ),
        (
            dates,
            ["2024-01-08", "2024-01-09", "2024-01-10"],
            "--step b",
            by_hand([6.4, 6.7, 6.8], [7.0, 8.0, 9.0]),
        ),
    ] {
        let folder = folder(table, times);
        let line = format!("in/m.toml y.csv --method kalman {flags}");
        assert_close(
            times[0],
            &[folder.json(&format!("bound {line}"))["bound"].as_f64().unwrap()],
            &[expected],
            1e-9,
        );
        let mut stream = folder.command(&format!("filter {}", line.replace("y.csv", "-")));
        let streamed = stream.stdin(File::open(folder.0.path().join("y.csv")).unwrap()).output().unwrap();
        assert_eq!(
            text(&streamed.stdout),
            folder.succeed(&format!("filter {line}")),
            "{}",
            text(&streamed.stderr)
        );
        folder.succeed("simulate in/m.toml --steps 3 -o simulated.csv");
        folder.succeed("bound in/m.toml simulated.csv --method smc -n 16");
    }
}

#[test]
fn they_are_never_extrapolated() {
    let early = folder(NUMBERS, ["0.5", "1.5", "2.5"]);
    assert_fails(
        &early.run("bound in/m.toml y.csv"),
        1,
        &["`rain` starts at 0", "y.csv line 2", "start of its step"],
    );
    let folder = folder(NUMBERS, ["1", "2", "3"]);
    folder.succeed("filter in/m.toml y.csv --forecast 1");
    folder.write("long.csv", "time,y\n1,0\n2,0\n3,0\n4,0\n5,0\n");
    let mut stream = folder.command("filter in/m.toml -");
    for output in [
        folder.run("filter in/m.toml y.csv --forecast 2"),
        folder.run("filter in/m.toml y.csv --forecast 2 --method kalman"),
        folder.run("simulate in/m.toml --steps 5"),
        folder.run("bound in/m.toml long.csv --method smc --device gpu"),
        stream.stdin(File::open(folder.0.path().join("long.csv")).unwrap()).output().unwrap(),
    ] {
        assert_fails(&output, 1, &["`heat` ends at 4", "step 4"]);
    }
}

#[test]
fn a_table_that_cannot_serve_is_refused() {
    for (table, words) in [
        ("time,rain,heat\n0,1,1\n2,1,1\n2,3,1\n9,1,1\n", "line 4: the time `2` is repeated"),
        ("week,day,rain,heat\n0,0,1,1\n2,14,1,1\n", "in `week` or in `day`"),
        ("time,rain,heat\n0,1,1\n9,1,1\n2,3,1\n", "times that rise"),
        ("time,rain,heat\n0,1,1\n9,wet,1\n", "line 3, column `rain`"),
        ("time,rain,heat\n0,NA,1\n9,NA,1\n", "every value is missing in `rain`"),
        ("time,rain,heats\n0,1,1\n9,1,1\n", "did you mean `heats`"),
        ("rain,heat\n0.5,1\n9,1\n", "no column of times"),
        ("date,rain,heat\n2020-01-01,1,1\n2021-01-01,1,1\n", "are dates, but those of the data are numbers"),
    ] {
        assert_fails(&folder(table, ["1", "2", "3"]).run("bound in/m.toml y.csv"), 1, &[words]);
    }
}

#[test]
fn a_fit_is_not_resumed_with_another_table() {
    let (folder, line) = (folder(NUMBERS, ["1", "2", "3"]), "fit in/m.toml y.csv -o a.safetensors --resume");
    folder.succeed(line);
    folder.succeed(line);
    assert_fails(&folder.run("bound in/m.toml y.csv -o in/table.csv"), 2, &["an input of this run"]);
    folder.write("in/table.csv", NUMBERS.replace("2.5", "2.6"));
    assert_fails(&folder.run(line), 1, &["the covariates", "`rain`"]);
}

#[test]
fn a_program_gives_them_beside_the_model_s_text() {
    let with = |times: &[f64]| {
        Model::with_covariates(MODEL, times, &[("heat", &[8.0, GAP, 0.0]), ("rain", &[0.0, 5.0, 2.0])])
    };
    let (model, data) =
        (with(&[0.0, 2.5, 4.0]).unwrap(), series(&Y, 1).with_times(&[1.0, 2.0, 3.5]).unwrap());
    let expected = by_hand([0.0, 2.0, 4.0], [6.0, 4.0, 1.0]);
    let mut stream = CPU.stream(&model, 1).method(Method::Kalman).build().unwrap();
    let rows =
        Y.iter().zip([[1.0, 1.0], [1.0, 2.0], [1.5, 3.5]]).map(|(&y, clock)| stream.step(&[y], &clock));
    let streamed = rows.map(Result::unwrap).fold(None, |_, row| row.log_likelihood).unwrap();
    assert_close("a table in memory", &[kalman(&model, &data), streamed], &[expected; 2], 1e-12);
    assert_refused(with(&[0.0, 2.5]), &["3 values", "2 times"]);
    assert_refused(with(&[0.0, 2.5, 1.0]), &["covariates", "never fall"]);
}
