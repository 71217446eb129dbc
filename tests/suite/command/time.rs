//! Dates, gaps, panels and uneven times, against statsmodels' Kalman filter.

use super::*;

impl Folder {
    /// With the files of `tests/cases/GROUP` too.
    pub(super) fn with_cases(group: &str) -> Self {
        let folder = Self::new();
        for file in fs::read_dir(path(&format!("tests/cases/{group}"))).unwrap().flatten() {
            fs::copy(file.path(), folder.0.path().join(file.file_name())).unwrap();
        }
        folder
    }

    /// The exact log p(y) of a `bound`, which must have no warning.
    #[track_caller]
    pub(super) fn assert_exact(&self, line: &str, expected: f64) {
        let result = self.json(&format!("bound {line} --method kalman"));
        assert!((result["log_likelihood"].as_f64().unwrap() - expected).abs() < 1e-4, "{line}: {result}");
        assert_eq!(result["warnings"], json!([]), "{line}");
    }

    /// The same by particles, to four standard errors, which must be small.
    #[track_caller]
    pub(super) fn assert_estimates(&self, line: &str, expected: f64) -> Value {
        let result = self.json(&format!("bound {line} --replicates 16"));
        let [estimate, error] = ["log_likelihood", "standard_error"].map(|key| result[key].as_f64().unwrap());
        assert!(error < 0.15 && (estimate - expected).abs() < 4.0 * error + 1e-4, "{line}: {result}");
        result
    }

    #[track_caller]
    pub(super) fn assert_warns(&self, line: &str, code: &str, words: &str) {
        let output = self.run(&format!("{line} --json"));
        let result: Value = serde_json::from_slice(&output.stdout).unwrap();
        let warnings = result["warnings"].as_array().unwrap();
        let message =
            warnings.iter().find(|warning| warning["code"] == code).expect(line)["message"].as_str().unwrap();
        assert!(
            message.contains(words) && text(&output.stderr).contains(&format!("warning: {message}")),
            "{message}"
        );
    }

    pub(super) fn stream(&self, line: &str, file: &str) -> Vec<Value> {
        let input = fs::File::open(self.0.path().join(file)).unwrap();
        let output = self.command(&format!("filter {line} --json")).stdin(input).output().unwrap();
        assert!(output.status.success(), "{}", text(&output.stderr));
        text(&output.stdout).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    fn rows(&self, line: &str) -> Vec<Value> {
        self.json(&format!("filter {line} --method kalman"))["rows"].as_array().unwrap().clone()
    }

    fn with_dt(self) -> Self {
        self.write(
            "dt.toml",
            text(&self.read("nile.toml")).replace("normal(x, q)", "normal(x, q * sqrt(dt))"),
        );
        self
    }
}

#[track_caller]
pub(super) fn assert_near(value: &Value, expected: f64, tolerance: f64) {
    assert!((value.as_f64().unwrap() - expected).abs() < tolerance, "{value} is not {expected}");
}

#[test]
fn rows_with_dates_are_taken_in_time_order() {
    let folder = Folder::with_cases("time");
    for (file, column, next) in [("newest_first.csv", "date", "4/10/2024"), ("shuffled.csv", "year", "1971")]
    {
        folder.assert_exact(&format!("nile.toml {file}"), -638.8124);
        let forecast = &folder.rows(&format!("nile.toml {file} --forecast 1"))[100];
        assert_near(&forecast["y0_mean"], 798.37, 0.005);
        assert_eq!(forecast[column].to_string().trim_matches('"'), next);
    }
    assert!(
        text(&folder.run("bound nile.toml shuffled.csv --method kalman").stderr).contains("sorted by `year`")
    );
    assert_near(
        &folder.rows("nile.toml newest_first.csv --time none --forecast 1")[100]["y0_mean"],
        1111.0,
        2.0,
    );
    let rows = folder.stream("nile.toml - --method kalman", "newest_first.csv");
    assert_eq!(
        (&rows[0]["date"], &rows[1]["warnings"][0]["code"]),
        (&json!("4/9/2024"), &json!("time-order"))
    );
}

#[test]
fn panels_and_gaps_are_said_aloud_by_every_command() {
    let folder = Folder::with_cases("time");
    for line in [
        "bound nile.toml panel.csv --method kalman",
        "filter nile.toml panel.csv --method kalman",
        "fit nile.toml panel.csv --schedule 0.01x2 -n 16",
        "simulate nile.toml --data panel.csv",
    ] {
        folder.assert_warns(line, "several-series", "--sequence site");
    }
    folder.assert_exact("nile.toml panel.csv --sequence site", -574.2431);
    folder.assert_warns("bound nile.toml skipped_years.csv --method kalman", "time-gap", "--step 1");
    folder.assert_exact("nile.toml skipped_years.csv --step 1", -443.9343);
    let rows = folder.stream("nile.toml - --method kalman --step 1", "skipped_years.csv");
    assert_eq!(rows.len(), 100);
    assert_near(&rows[99]["log_likelihood"], -443.9343, 1e-4);
    assert_fails(&folder.run("bound nile.toml nile.csv --step often"), 2, &["`often` is not a step"]);
    assert_fails(&folder.run("bound nile.toml nile.csv --time yaer"), 1, &["did you mean `year`?"]);
}

#[test]
fn a_walk_whose_variance_grows_with_dt_needs_no_missing_rows() {
    let folder = Folder::with_cases("time").with_dt();
    folder.assert_exact("dt.toml skipped_years.csv", -443.9343);
    folder.assert_estimates("dt.toml skipped_years.csv --method mpf --proposal guided -n 256", -443.9343);
    assert_near(
        &folder.stream("dt.toml - --method kalman", "skipped_years.csv")[69]["log_likelihood"],
        -443.9343,
        1e-4,
    );

    folder.write("later.csv", "year\n1974\n");
    let rows = folder.rows("dt.toml skipped_years.csv --forecast 1 --future later.csv");
    let variance = rows[69]["x0_sd"].as_f64().unwrap().powi(2) + 4.0 * 38.329_f64.powi(2);
    assert_near(&rows[70]["x0_sd"], variance.sqrt(), 1e-3);
}

#[test]
fn time_is_the_start_of_a_step_and_the_row_s_own_in_the_observation() {
    let folder = Folder::new();
    folder.write(
        "clock.toml",
        "[model]\nstate = 2\norigin = 'time'\ntransition = 'normal([time, dt], 1e-9)'\nobservation = 'normal(time, 1e-9)'",
    );
    folder.write("times.csv", "t,y\n10,0\n12,0\n15,0\n17,0\n");
    let rows = &folder.json("simulate clock.toml --data times.csv --steps 5")["rows"];
    for (step, expected) in
        [[8., 2., 10.], [10., 2., 12.], [12., 3., 15.], [15., 2., 17.], [17., 2., 19.]].iter().enumerate()
    {
        ["x0", "x1", "y"]
            .iter()
            .zip(expected)
            .for_each(|(key, &value)| assert_near(&rows[step][key], value, 1e-6));
    }
    // A simulation has the times that the model needs to read it back.
    folder.succeed("simulate clock.toml --data times.csv -o again.csv");
    assert!(
        folder.json("bound clock.toml again.csv --method kalman")["log_likelihood"].as_f64().unwrap() > 0.0
    );
    folder.write("monthly.toml", text(&folder.read("nile.toml")) + "time = 'when'\nstep = '1 month'\n");
    folder.succeed("simulate monthly.toml --steps 3 -o monthly.csv");
    assert_eq!(folder.rows("monthly.toml monthly.csv")[2]["when"], "2001-03-01");
}

#[test]
fn a_future_is_matched_by_sequence_and_by_date() {
    let folder = Folder::with_cases("time");
    let rows = folder.rows("shops.toml shops.csv --forecast 2 --future shops_plan.csv");
    assert_near(&rows[41]["y0_mean"], 16.405, 1e-3);
    assert_near(&rows[83]["y0_mean"], 11.405, 1e-3);
    let rows = folder.rows("sales.toml sales.csv --forecast 4 --future calendar.csv");
    assert_near(&rows[43]["y0_mean"], 11.405, 1e-3);
    assert_eq!(rows[43]["date"], "2024-02-13");

    let beyond = folder.run("filter sales.toml sales.csv --forecast 5 --future calendar.csv");
    assert_fails(&beyond, 1, &["calendar.csv has no row for `2024-02-14`"]);
    folder.write("a.csv", "shop,promo\na,1\n");
    assert_fails(
        &folder.run("filter shops.toml shops.csv --forecast 1 --future a.csv"),
        1,
        &["sequence `b`"],
    );
}

#[test]
fn rows_at_one_time_share_a_state_under_every_method() {
    let folder = Folder::with_cases("time").with_dt();
    folder.assert_exact("dt.toml three_a_year.csv", -575.4412);
    folder.assert_estimates("dt.toml three_a_year.csv --method mpf --proposal guided -n 512", -575.4412);
    let proposals = "[proposals]\nguided = 'product(prior, normal(y, 0.3))'\nalone = 'normal(y, 0.5)'\n";
    folder.write("same.toml", text(&folder.read("same_time.toml")) + proposals);
    folder.assert_exact("same.toml same_time.csv", -5.6657);
    let exact = folder.rows("same.toml same_time.csv --smooth");
    for method in [
        "smc",
        "mpf",
        "lookahead",
        "smc --proposal guided",
        "mpf --proposal guided",
        "mpf --proposal guided --device gpu",
        "mpf --proposal guided --ess-threshold 0.7",
        "mpf --resampling inverse-cdf",
        "iwvi --proposal guided",
        "tmc --proposal alone",
        "ipf --permutations 8 --proposal alone",
    ] {
        let line = format!("same.toml same_time.csv -n 512 --method {method}");
        folder.assert_estimates(&line, -5.6657);
        let result = folder.json(&format!("filter {line} --smooth --replicates 8 --paths 800"));
        let paths = result["paths"].as_array().unwrap();
        for (step, exact) in exact.iter().enumerate() {
            let [mean, sd] = ["x0_smooth_mean", "x0_smooth_sd"].map(|key| exact[key].as_f64().unwrap());
            // The 4,096 particles, and the paths among them, are worth 400 independent draws or more.
            assert_near(&result["rows"][step]["x0_smooth_mean"], mean, 4.0 * sd / 20.0);
            let draws = paths.iter().skip(step).step_by(8).map(|row| row["x0"].as_f64().unwrap());
            assert_near(&json!(draws.sum::<f64>() / 800.0), mean, 4.0 * sd / 20.0);
        }
        assert!(paths.chunks(8).all(|path| path[1]["x0"] == path[2]["x0"]), "{method}");
    }
    let transported = "same.toml same_time.csv -n 64 --method dpf --proposal guided";
    folder.succeed(&format!("bound {transported}"));
    assert_fails(&folder.run(&format!("filter {transported} --smooth")), 2, &["--method smc"]);
}

/// The state shrinks even where no time passes, so its gradient must go through the particles there.
#[test]
fn the_gradient_passes_through_steps_of_no_length() {
    let folder = Folder::with_cases("time");
    for (state, transition) in [
        (1, "normal(a * x, q * sqrt(dt))"),
        (2, "mvnormal([a * x[0] + dt * x[1], x[1]], cov = q^2 * [[dt^3 / 3, dt^2 / 2], [dt^2 / 2, dt]])"),
    ] {
        folder.write(
            "shrink.toml",
            format!(
                "[model]\nstate = {state}\ninitial = 'normal(0, 1)'\ntransition = '{transition}'\n\
                 observation = 'normal(x[0], 0.5)'\n[params]\na = 0.8\nq = 0.7\n[data]\nobserved = ['pos']\n\
                 [proposals]\nguided = 'product(prior, normal(y, 2))'"
            ),
        );
        let exact = |set: String| {
            let result = folder.json(&format!("bound shrink.toml same_time.csv --method kalman --set {set}"));
            result["log_likelihood"].as_f64().unwrap()
        };
        let slopes = [("a", 0.8), ("q", 0.7)].map(|(name, at)| {
            (name, (exact(format!("{name}={}", at + 1e-4)) - exact(format!("{name}={}", at - 1e-4))) / 2e-4)
        });
        for method in
            ["mpf --gradient score", "mpf --gradient score --proposal guided", "mpf --gradient unbiased"]
        {
            let run = |seed| {
                folder
                    .json(&format!("bound shrink.toml same_time.csv -n 512 --seed {seed} --method {method}"))
            };
            let runs: Vec<Value> = (0..8).map(run).collect();
            for (name, slope) in slopes {
                let values = || runs.iter().map(|run| run["gradient"][name].as_f64().unwrap());
                let mean = values().sum::<f64>() / 8.0;
                let error = (values().map(|value| (value - mean).powi(2)).sum::<f64>() / 56.0).sqrt();
                assert!(
                    error < 0.2 && (mean - slope).abs() < 4.0 * error,
                    "{method}, {name}: {mean} ± {error}, not {slope}"
                );
            }
        }
    }
}

#[test]
fn a_row_s_number_gives_way_to_its_time() {
    let folder = Folder::new().with_dt();
    let bound = |flags: &str| {
        folder.json(&format!("bound dt.toml rows.csv --method kalman {flags}"))["bound"].clone()
    };
    for (number, time) in [("id", "time"), ("index", "t"), ("id", "day"), ("step", "time")] {
        folder.write("rows.csv", format!("{number},{time},volume\n1,0,1120\n2,1,1160\n3,5,963\n4,15,1210\n"));
        assert_eq!(bound(""), bound(&format!("--time {time}")), "{number},{time}");
        assert_ne!(bound(""), bound(&format!("--time {number}")));
    }
    folder.write("rows.csv", "id,time,volume\n1,0,1120\n1,1,1160\n1,5,963\n2,0,1210\n2,1,1160\n2,5,813\n");
    super::assert_fails(
        &folder.run("bound dt.toml rows.csv --method kalman"),
        1,
        &["--sequence id", "line 5"],
    );
}

#[test]
fn a_stream_reads_months_after_a_dot_as_a_file_does() {
    let folder = Folder::new().with_dt();
    for labels in [["2010.11", "2010.12", "2011.01"], ["2010.25", "2010.50", "2011.75"]] {
        folder.write(
            "rows.csv",
            format!("date,volume\n{},1120\n{},1160\n{},963\n", labels[0], labels[1], labels[2]),
        );
        let streamed = folder.stream("dt.toml - --method kalman", "rows.csv");
        assert_eq!(streamed[2]["log_likelihood"], folder.rows("dt.toml rows.csv")[2]["log_likelihood"]);
    }
}
