//! Mixtures through a lattice, against the exact kernel and Kalman's smoother.

use vmpf::{Data, FilterBuilder, Gradient, Method, Mixture, Model, Precision, StateOptions, States};

use crate::support::*;

const PROPOSALS: &str = "[params]\na = 0.7\nq = { value = 0.9, range = 'positive' }\n\
    [proposals]\ndefault = 'normal(0.5 * a * x + 0.5 * y, 0.8 * q)'\nfree = 'normal(y, 1.2)'";

fn job(d: usize, transition: &str) -> (Model, Data) {
    let values: Vec<f64> = (0..3 * d).map(|at| 1.5 * (1.3 * at as f64).sin()).collect();
    (model(d, transition, "normal(x, 1)", PROPOSALS), series(&values, d))
}

fn smoothed(filter: FilterBuilder) -> States {
    let mut options = StateOptions::default();
    options.smooth = true;
    filter.build().and_then(|mut filter| filter.states(&options)).unwrap_or_else(|error| panic!("{error}"))
}

fn moments(states: &States) -> Vec<f64> {
    states.rows.iter().flat_map(|row| &row.smoothed).flat_map(|state| [state.mean, state.sd]).collect()
}

/// Under `tmc`, and in a single later step of `mpf`, the mixtures move no particle, so both ways weigh the same ones.
#[test]
fn estimates_gradients_and_smoothed_states_are_the_exact_kernel_s() {
    let transitions = [
        (1, "normal(a * x, q)"),
        (1, "normal(a * x, q * sqrt(1 + 0.3 * x^2))"),
        (2, "mvnormal(a * x, cov = q * [[1, -0.6], [-0.6, 0.8]])"),
        (2, "normal(a * x, q * sqrt(1 + 0.3 * x^2))"),
        (3, "normal(a * x, q * [1, 1.3, 0.8])"),
    ];
    for (index, (d, transition)) in transitions.into_iter().enumerate() {
        let (model, long) = job(d, transition);
        let short = series(&long.values(0)[..2 * d], d);
        for engine in engines().into_iter().take(if index == 0 { 2 } else { 1 }) {
            let filters = [
                engine.filter(&model, &long).method(Method::Tmc).proposal("free"),
                engine.filter(&model, &short).method(Method::Mpf),
            ];
            for filter in filters.map(|filter| filter.particles(300)) {
                let [lattice, exact] =
                    [Mixture::Lattice, Mixture::Exact].map(|way| filter.clone().mixture(way));
                for gradient in [Gradient::Biased, Gradient::Score] {
                    let [found, exact] =
                        [&lattice, &exact].map(|filter| run(filter.clone().gradient(gradient), 2));
                    let name = format!("{transition}, {}, {gradient}, {}", found.method, found.device);
                    assert_eq!(
                        (found.mixtures.exact, found.mixtures.lattice),
                        (0, exact.mixtures.exact),
                        "{name}"
                    );
                    assert_eq!(exact.mixtures.used(), Some(Mixture::Exact));
                    assert!((found.bound - exact.bound).abs() < 1e-4, "{name}");
                    assert_close(&name, &gradient_of(&found), &gradient_of(&exact), 1e-4);
                }
                let (found, exact) = (smoothed(lattice), smoothed(exact));
                assert_eq!(found.mixtures.used(), Some(Mixture::Lattice));
                assert_close(transition, &moments(&found), &moments(&exact), 1e-4);
            }
        }
    }
}

#[test]
fn auto_takes_the_lattice_only_where_it_is_cheaper() {
    let used = |d: usize, transition: &str, particles: usize| {
        let (model, data) = job(d, transition);
        run(CPU.filter(&model, &data).method(Method::Tmc).proposal("free").particles(particles), 1)
            .mixtures
            .used()
    };
    assert_eq!(used(1, "normal(a * x, q)", 4096), Some(Mixture::Lattice));
    assert_eq!(used(3, "normal(a * x, q)", 30_000), Some(Mixture::Lattice));
    assert_eq!(used(1, "normal(a * x, q)", 256), Some(Mixture::Exact));
    assert_eq!(used(2, "normal(a * x, 0.001 * q)", 4096), Some(Mixture::Exact));
    assert_eq!(used(4, "normal(a * x, q)", 4096), Some(Mixture::Exact));
}

#[test]
fn a_replicate_is_the_same_in_any_batch() {
    let (model, data) = job(1, "normal(a * x, q)");
    for engine in engines() {
        let filter = engine.filter(&model, &data).particles(6000);
        let (batch, alone) = (run(filter.clone(), 5), run(filter.first_replicate(3), 1));
        assert!(alone.mixtures.lattice > 0 && batch.mixtures.lattice == 5 * alone.mixtures.lattice);
        assert_eq!(batch.log_estimates[3], alone.log_estimates[0]);
    }
}

#[test]
fn f64_loses_nothing_to_the_lattice_that_it_takes_by_itself() {
    let (model, data) = job(1, "normal(a * x, q)");
    let filter = CPU.filter(&model, &data).particles(4096).precision(Precision::F64);
    let (found, exact) = (run(filter.clone(), 1), run(filter.mixture(Mixture::Exact), 1));
    assert_eq!(found.mixtures.used(), Some(Mixture::Lattice));
    assert!((found.bound - exact.bound).abs() < 1e-10);
}

#[test]
fn the_nile_s_smoothed_states_are_kalman_s() {
    let (model, data) = gallery("nile");
    let data = series(&data.values(0)[..32], 1);
    let exact = moments(&smoothed(CPU.filter(&model, &data).method(Method::Kalman)));
    let runs: Vec<States> =
        (0..12).map(|seed| smoothed(CPU.filter(&model, &data).particles(8000).seed(seed))).collect();
    assert!(runs.iter().all(|run| run.mixtures.lattice == 31));
    let runs: Vec<Vec<f64>> = runs.iter().map(moments).collect();
    // The mean and the sd at the start, at the dam, and late.
    for at in [0, 1, 54, 55, 60, 61] {
        assert_mean(&format!("moment {at}"), runs.iter().map(|run| run[at]), exact[at], 2.0);
    }
}

#[cfg(feature = "cli")]
#[test]
fn the_command_says_which_way_it_took() {
    use crate::command::{Folder, NILE, assert_fails, text};
    let folder = Folder::new();
    let rows: Vec<String> = text(&folder.read("nile.csv")).lines().take(6).map(str::to_owned).collect();
    folder.write("nile.csv", rows.join("\n"));
    let guided = format!("{NILE} --proposal guided");
    for (line, used, note) in [
        (format!("bound {guided} -n 4096"), Some("lattice"), ""),
        (format!("bound {guided} -n 4096 --mixture exact"), Some("exact"), ""),
        (format!("bound {guided} -n 64 --mixture lattice"), Some("lattice"), ""),
        (
            format!("bound {NILE} --method tmc --proposal independent -n 64 --set q=0.001 --mixture lattice"),
            Some("exact"),
            "fell back",
        ),
        (format!("bound {NILE} --method smc --mixture lattice"), None, "no use for --mixture"),
        (format!("filter {NILE} -n 4096 --smooth"), Some("lattice"), ""),
        (format!("fit {NILE} -n 64 --method mpf --schedule 0.01x2 --mixture lattice"), Some("lattice"), ""),
    ] {
        let output = folder.run(&format!("{line} --json"));
        let (said, json) =
            (text(&output.stderr), serde_json::from_slice::<serde_json::Value>(&output.stdout));
        assert_eq!(json.expect(&said)["mixture"].as_str(), used, "{line}");
        assert!(said.contains(note) && said.contains("--mixture") != note.is_empty(), "{line}: {said}");
    }
    assert_eq!(folder.json(&format!("bench {guided} -n 4096"))["results"][0]["mixture"], "exact");
    assert_fails(&folder.run(&format!("bound {NILE} --mixture fast")), 2, &["auto, exact, lattice"]);
}
