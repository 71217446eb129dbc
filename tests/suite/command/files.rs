//! Files as other programs write them, and values that no result depends on.

use super::time::assert_near;
use super::*;

#[test]
fn files_from_pandas_and_excel_are_read_as_they_were_meant() {
    let folder = Folder::with_cases("files");
    folder.assert_exact("nile.toml pandas_series.csv --columns 0", -65.9269);
    folder.assert_exact("nile.toml pandas_series.csv", -65.9269);
    folder.assert_warns("bound nile.toml pandas_noindex.csv --method kalman", "doubtful-header", "line 1");
    folder.assert_exact("nile.toml yfinance.csv --columns Close", -12.4490);
    folder.assert_exact("nile.toml nile.xlsx", -638.8124);
    folder.assert_exact("nile.toml nile.xlsx --sheet 3", -65.9269);
    folder.assert_exact("varying.toml varying.csv", -87.8349);
    folder.assert_exact("varying.toml varying.csv --set A=A.npy", -87.8349);
}

#[test]
fn an_input_is_not_checked_where_the_reading_is_missing() {
    let folder = Folder::with_cases("files");
    let blank = text(&folder.read("accuracy.csv"));
    for filler in ["NA,NA", ",", "NA,0", "NA,-999"] {
        folder.write("filled.csv", blank.replace("NA,NA", filler));
        folder.assert_exact("accuracy.toml filled.csv", -89.6254);
        folder.assert_estimates("accuracy.toml filled.csv --method smc", -89.6254);
        folder.assert_estimates("accuracy.toml filled.csv --method lookahead", -89.6254);
    }
    folder.assert_estimates("accuracy.toml accuracy.csv --method mpf -n 256 --device gpu", -89.6254);
    assert_near(
        &folder.stream("accuracy.toml - --method kalman", "accuracy.csv")[49]["log_likelihood"],
        -89.6254,
        1e-4,
    );

    folder.write("needed.csv", blank.replacen("NA,NA", "1,NA", 1));
    for method in ["kalman", "smc", "lookahead", "auto"] {
        let output = folder.run(&format!("bound accuracy.toml needed.csv --method {method}"));
        assert_fails(&output, 1, &["needed.csv line 7, column `acc`"]);
    }
    folder.write(
        "moving.toml",
        text(&folder.read("accuracy.toml")).replace("normal(x, 0.5)", "normal(x, acc)"),
    );
    assert_fails(&folder.run("bound moving.toml accuracy.csv"), 1, &["line 7, column `acc`"]);
}

#[test]
fn each_column_has_its_own_inputs_and_the_gradient_ignores_the_idle_ones() {
    let folder = Folder::new();
    let rows = |idle: &str| {
        format!("a,b,u,v\n1,2,1,2\nNA,1,{idle},1\n2,NA,3,{idle}\nNA,NA,{idle},{idle}\n1,0,2,2\n")
    };
    for observation in [
        "normal([x + log(u) * k, x], k * sqrt([u, v]))",
        "normal([[u], [v]] @ x, k)",
        "mvnormal(x, cov = k * [[u, 0.1 * sqrt(u * v)], [0.1 * sqrt(u * v), v]])",
        "binomial([u, v] + 2, logit = k * x)",
    ] {
        let model = "state = 1\ninitial = 'normal(0, 1)'\ntransition = 'normal(x, 1)'";
        let rest = "[params]\nk = 0.7\n[data]\ninputs = ['u', 'v']";
        folder.write("two.toml", format!("[model]\n{model}\nobservation = '{observation}'\n{rest}"));
        let results = ["5", "NA", "-7"].map(|idle| {
            folder.write("two.csv", rows(idle));
            folder.json("bound two.toml two.csv --method smc --gradient biased --precision f64 -n 64")
        });
        for result in &results[1..] {
            assert_near(&result["bound"], results[0]["bound"].as_f64().unwrap(), 1e-9);
            assert_near(&result["gradient"]["k"], results[0]["gradient"]["k"].as_f64().unwrap(), 1e-9);
        }
        folder.write("two.csv", rows("NA").replace("NA,1,NA,1", "NA,1,NA,NA"));
        assert_fails(&folder.run("bound two.toml two.csv --method smc"), 1, &["line 3, column `v`"]);
    }
}

#[test]
fn the_first_dt_may_be_blank() {
    let folder = Folder::with_cases("time");
    folder.assert_exact("velocity.toml velocity.csv", -108.1255);
    folder.assert_estimates("velocity.toml velocity.csv --method smc -n 8192", -108.1255);
    folder.assert_estimates("velocity.toml velocity.csv", -108.1255);
    folder.assert_estimates("velocity.toml velocity.csv --gradient path --method lookahead", -108.1255);
    folder.succeed("filter velocity.toml velocity.csv --smooth --paths 2 --json");
}

#[test]
fn nothing_is_fitted_to_a_column_with_no_values() {
    let folder = Folder::new();
    folder.write("empty.csv", "year,volume,other\n1871,NA,1\n1872,NA,2\n");
    assert_fails(
        &folder.run("fit nile.toml empty.csv"),
        1,
        &["every value is missing in the column `volume`"],
    );
    folder.write("own.toml", text(&folder.read("nile.toml")).replace("normal(x, r)", "normal(x, [r, 100])"));
    assert_fails(&folder.run("fit own.toml empty.csv --columns volume,other"), 1, &["`r` cannot be fitted"]);
    folder.succeed("fit nile.toml empty.csv --columns volume,other --schedule 0.01x2 -n 16");
}
