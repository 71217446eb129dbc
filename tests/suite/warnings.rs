//! A wrong estimate draws a warning whose remedy works, and a right one draws none.

use vmpf::{Data, ErrorKind, Method, Model, Precision, StateOptions, States, Warning};

use crate::lookahead::simulated;
use crate::support::*;

fn states(filter: vmpf::FilterBuilder) -> States {
    filter.build().unwrap().states(&StateOptions::default()).unwrap()
}

fn streamed(model: &Model, data: &Data) -> Vec<Warning> {
    let mut stream = CPU.stream(model, 1).method(Method::Smc).build().unwrap();
    data.values(0).iter().for_each(|&y| drop(stream.step(&[y], &[]).unwrap()));
    stream.take_diagnostics()
}

#[track_caller]
fn find<'a>(warnings: &'a [Warning], code: &str) -> &'a Warning {
    warnings
        .iter()
        .find(|warning| warning.code == code)
        .unwrap_or_else(|| panic!("no {code} in {warnings:?}"))
}

#[test]
fn a_narrow_proposal_has_a_heavy_tail() {
    let (model, data) = precision_case("narrow_proposal");
    assert_close("exact", &[kalman(&model, &data)], &[-9.5147], 1e-5);
    for engine in engines() {
        for seed in 0..4 {
            let estimate = run(engine.filter(&model, &data).particles(4096).seed(seed), 8);
            let warning = find(&estimate.diagnostics, "heavy-tail");
            assert_eq!(warning.step, Some(0));
            assert!(
                warning.message.contains("`method = kalman`") && !warning.message.contains("--"),
                "{warning}"
            );
            assert!(estimate.warnings.contains(&warning.message));
            find(&states(engine.filter(&model, &data).particles(4096).seed(seed)).diagnostics, "heavy-tail");
        }
    }
}

#[test]
fn a_coordinate_with_little_or_no_noise_collapses() {
    let (fixed, sales) = precision_case("static");
    for engine in engines() {
        let warnings = states(engine.filter(&fixed, &sales).method(Method::Smc)).diagnostics;
        assert!(find(&warnings, "collapse").message.contains("`method = kalman`"));
    }
    for noise in ["0", "1e-6"] {
        let transition = format!("normal([x[0] + x[1] / 10, x[1]], {noise})");
        let model = model(2, &transition, "student_t(5, x[0], 1)", "");
        let data = simulated(&model, 300, 2);
        let bound = run(CPU.filter(&model, &data).method(Method::Smc), 1).diagnostics;
        assert!(find(&bound, "collapse").message.contains("`method = auto`"));
        assert!(find(&streamed(&model, &data), "collapse").step.is_some());
        assert_eq!(run(CPU.filter(&model, &data).method(Method::Auto), 8).warnings, [""; 0]);
    }
}

#[test]
fn steps_that_f32_cannot_resolve_are_warned_of_or_avoided() {
    let (model, data) = precision_case("drift");
    for engine in engines() {
        find(&run(engine.filter(&model, &data).method(Method::Smc), 2).diagnostics, "f32-rounding");
        find(
            &states(engine.filter(&model, &data).method(Method::Smc).particles(64)).diagnostics,
            "f32-rounding",
        );
    }
    find(&streamed(&model, &data), "f32-rounding");
    let double = CPU.filter(&model, &data).method(Method::Smc).precision(Precision::F64);
    for filter in [double, CPU.filter(&model, &data).method(Method::Auto)] {
        let (estimate, table) = (run(filter.clone(), 4), states(filter));
        assert!((estimate.log_likelihood + 4802.02).abs() < 0.02, "{estimate:?}");
        assert!(table.rows[999].state[0].sd > 0.02);
        assert_eq!([estimate.warnings, table.warnings].concat(), [""; 0]);
    }
}

#[test]
fn right_answers_stay_quiet() {
    let far = "[model]\nstate = 1\ninitial = 'normal(1e6, 30)'\ntransition = 'normal(x, 20)'\nobservation = 'normal(x, 30)'";
    let far: Model = far.parse().unwrap();
    let known = model(3, "normal([0.5 * x[0], x[0], 0.5 * x[2] + 1], [1, 0, 0])", "normal(sum(x), 1)", "");
    let mut cases = ["nile", "counts", "robust", "seasonal"].map(gallery).to_vec();
    cases.extend([(far.clone(), simulated(&far, 100, 0)), (known.clone(), simulated(&known, 200, 0))]);
    for (index, (model, data)) in cases.iter().enumerate() {
        for proposal in model.proposals().into_iter().filter(|&name| name != "independent") {
            for seed in 0..4 {
                let filter = CPU.filter(model, data).method(Method::Smc).proposal(proposal).seed(seed);
                let warnings = [run(filter.clone(), 8).warnings, states(filter).warnings].concat();
                assert_eq!(warnings, [""; 0], "case {index}, {proposal}, seed {seed}");
            }
        }
    }
}

#[test]
fn a_set_that_fails_is_named_and_the_others_can_be_had() {
    let model = model(1, "normal(x, q - t * fall)", "normal(x, 1)", "[params]\nq = 1\nfall = 0");
    let data = series(&[0.1, 0.5, -0.3], 1);
    for (engine, method) in
        [(&*CPU, Method::Smc), (&*GPU, Method::Smc), (&*CPU, Method::Kalman), (&*CPU, Method::Lookahead)]
    {
        let mut filter = engine.filter(&model, &data).method(method).particles(16).build().unwrap();
        let mut sets = vec![filter.params().clone(); 5];
        sets[1]
            .set("fall", 0.6)
            .and_then(|()| sets[3].set("q", -1.0))
            .and_then(|()| sets[4].set("q", 2.0))
            .unwrap();
        let error = filter.bound_each(&sets, 2).unwrap_err();
        assert_eq!((error.kind(), error.parameter_set(), error.step()), (ErrorKind::Model, Some(1), Some(2)));
        assert!(error.to_string().starts_with("parameter set 1: "), "{error}");
        for (index, result) in filter.try_bound_each(&sets, 2).unwrap().into_iter().enumerate() {
            filter.set_params(&sets[index]).unwrap();
            match (result, filter.bound(2)) {
                (Ok(found), Ok(alone)) => assert_eq!(found.log_estimates, alone.log_estimates),
                (Err(found), Err(alone)) => {
                    assert_eq!((found.parameter_set(), alone.parameter_set()), (Some(index), None))
                }
                (found, alone) => panic!("set {index}: {found:?} against {alone:?}"),
            }
        }
    }
}

#[test]
fn a_fit_does_not_resume_with_another_model() {
    let text = |start: &str, lets: &str| {
        format!(
            "[model]\nstate = 1\n{start}\ntransition = 'normal(a, b)'\nobservation = 'normal(x, 1)'\n[let]\n{lets}\n[params]\nq = 1"
        )
    };
    let folder = tempfile::tempdir().unwrap();
    let mut options = vmpf::FitOptions::default();
    options.schedule = Some("0.01x2".parse().unwrap());
    (options.checkpoint, options.resume) = (Some(folder.path().join("fit.safetensors")), true);
    let fit = |text: String| {
        CPU.filter(&text.parse().unwrap(), &series(&[0.1, 0.2], 1)).particles(4).build()?.fit(&options)
    };
    fit(text("origin = '0'", "a = 'q'\nb = '2 * q'")).unwrap();
    assert_refused(fit(text("origin = '0'", "b = 'q'\na = '2 * q'")), &["the model", "a = 2*q, b = q now"]);
}

#[cfg(feature = "cli")]
#[test]
fn the_command_says_what_it_chose_which_gradient_it_gives_and_each_warning_s_code() {
    use crate::command::{Folder, NILE, text};
    let folder = Folder::new();
    assert!(text(&folder.run(&format!("bound {NILE}")).stderr).contains("chose --method lookahead -n 16"));
    let biased = folder.run(&format!("bound {NILE} --set q=60,r=90 --gradient"));
    assert!(
        text(&biased.stdout).contains("gradient of the bound (biased)")
            && text(&biased.stderr).contains("--gradient score")
    );
    let path = folder.json(&format!("bound {NILE} --set q=60,r=90 --method lookahead --gradient"));
    assert_eq!((&path["estimator"], &path["gradient_of"]), (&"path".into(), &"log_likelihood".into()));
    folder.write("outlier.csv", "volume\n1120\n9000\n");
    let warning = &folder.json("bound nile.toml outlier.csv --method smc")["warnings"][0];
    assert_eq!((&warning["code"], &warning["step"]), (&"low-ess".into(), &1.into()));
    assert!(warning["message"].as_str().unwrap().contains("--method kalman"));
}

#[cfg(all(feature = "cli", target_os = "linux"))]
#[test]
fn many_correlated_columns_with_gaps_stay_within_the_memory_or_are_refused() {
    let folder = crate::command::Folder::new();
    let rows = (0..300).map(|row| {
        (0..400).map(|k| if k == row { "NA" } else { "0.5" }).collect::<Vec<_>>().join(",") + "\n"
    });
    folder.write("wide.csv", rows.collect::<String>());
    let params = "[params]\nL = { value = 1, shape = ['Y', 'Y'], range = 'cholesky' }";
    let head = "[model]\nstate = 1\ninitial = 'normal(0, 1)'\ntransition = 'normal(x, 1)'";
    folder.write("wide.toml", format!("{head}\nobservation = 'mvnormal(x, chol = L)'\n{params}"));
    let output = folder
        .command("bound wide.toml wide.csv --method smc -n 8")
        .env("VMPF_MEMORY_MB", "200")
        .output()
        .unwrap();
    crate::command::assert_fails(&output, 1, &["200 MB are available", "observed columns"]);
}
