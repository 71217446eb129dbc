//! What a simulator cannot do, and what it says then.

use vmpf::{ErrorKind, FitOptions, Gradient, Method, Model, Precision, Resampling, SimulateOptions};

use super::{parsed, smc};
use crate::support::*;

/// A count `n` that `step` moves, with a draw named `flow`.
fn counter(origin: &str, step: &str, flow: &str) -> String {
    format!(
        "[model]\nstate = ['n']\norigin = '{origin}'\nsubsteps = 2\ntransition = '{step}'\n\
         observation = 'normal(n, 1e9)'\n[draws]\nflow = '{flow}'\n"
    )
}

#[test]
fn an_impossible_argument_names_the_draw_the_step_and_the_value() {
    let data = series(&[0.0; 4], 1);
    for (origin, step, flow, rule, value) in [
        (
            "7",
            "n - 2 + 0 * flow",
            "binomial(n, 0.5)",
            "number of trials must be a whole number",
            "-1 at step 2",
        ),
        ("2.5", "flow", "binomial(n, 0.5)", "number of trials must be a whole number", "2.5 at step 0"),
        ("0", "n + 1 + 0 * flow", "bernoulli(n * 0.4)", "probability must be from 0 to 1", "1.2"),
        ("0", "sum(flow)", "poisson([1, 1 + 0 * n - t, 5])", "rate must be 0 or more", "-1 at step 2"),
        ("0", "flow", "gamma(1, 3 - t)", "rate must be positive", "0 at step 3"),
        ("0", "flow", "normal(0, 0.75 - time)", "sd must be 0 or more", "-0.25 at step 2"),
        ("0", "flow", "categorical([0.5, 0.75 + n])", "sum of the probabilities must be 1", "1.25 at step 0"),
        ("flow", "n", "uniform(2, 1)", "`high` − `low` must be 0 or more", "-1"),
    ] {
        let (model, words) =
            (parsed(&counter(origin, step, flow)), ["the draw `flow`", rule, &format!("it is {value}")]);
        for engine in engines() {
            assert_eq!(
                assert_refused(smc(engine, &model, &data, 600).build().unwrap().bound(2), &words),
                ErrorKind::Model
            );
        }
        let mut options = SimulateOptions::default();
        options.steps = 4;
        assert_refused(model.simulate(&options), &words);
    }
}

#[test]
fn a_count_too_large_for_f32_is_an_error_or_takes_f64() {
    let data = series(&[0.0; 4], 1);
    for (origin, step, flow, subject) in [
        ("16777217", "flow", "binomial(n, 0.5)", "the number of trials in the draw `flow`"),
        ("0", "0.5 * flow", "poisson(2e7)", "the draw `flow`"),
        ("16777000", "n + flow", "poisson(50)", "the count `n`"),
        ("2e7", "n + flow", "bernoulli(0.5)", "the count `n`"),
        ("5e7", "n - round(flow)", "gamma(2, 2)", "the count `n`"),
    ] {
        let model = parsed(&counter(origin, step, flow));
        for engine in engines() {
            let words = [subject, "must be under 16777216", "`precision = f64`"];
            assert_refused(smc(engine, &model, &data, 64).build().unwrap().bound(1), &words);
        }
        assert_eq!(
            run(CPU.filter(&model, &data).method(Method::Auto), 1).choice.unwrap().precision,
            Precision::F64
        );
    }
}

#[test]
fn f32_keeps_a_tiny_chance_and_tells_of_steps_that_it_loses() {
    for (step, flow) in [
        ("n - flow", "binomial(n, 1 - exp(-1e-9 * dt))"),
        ("flow", "binomial(n, exp(-1e-9 * dt))"),
        ("flow", "binomial(n, exp(-1e-16 * n * dt))"),
        ("flow", "binomial(n, logit = log(200 * n))"),
    ] {
        let rare = counter("1e7", step, flow).replace("normal(n, 1e9)", "bernoulli(n == 1e7)");
        for engine in engines() {
            let estimate = run(smc(engine, &parsed(&rare), &series(&[1.0], 1), 4096), 32);
            assert_unbiased(flow, &estimate, -0.01, 5e-4);
        }
    }
    let drift = |origin: f64| {
        let text = format!(
            "[model]\nstate = 1\norigin = {origin}\nsubsteps = 1000\ntransition = 'x + dt'\nobservation = 'normal(x, 3)'"
        );
        let data = series(&[1.0, 2.0, 3.0, 4.0].map(|time| origin + time), 1);
        run(smc(&CPU, &parsed(&text), &data, 16), 1).diagnostics
    };
    assert_eq!((codes(&drift(1e5)), codes(&drift(10.0))), (vec!["f32-rounding"], vec![]));
}

#[test]
fn under_chaos_the_gradient_is_doubted_and_a_fit_takes_differences() {
    let model = parsed(
        "[model]\nstate = ['n']\norigin = 7\ntransition = 'n * exp(growth - n + noise)'\n\
         observation = 'poisson(10 * n)'\n[draws]\nnoise = 'normal(0, 0.3)'\n[params]\ngrowth = 3.6",
    );
    let counts = [
        5, 92, 0, 12, 117, 0, 3, 42, 27, 68, 0, 17, 127, 0, 7, 125, 0, 0, 16, 179, 0, 0, 2, 38, 108, 0, 5,
        127, 0, 3, 94, 1, 18, 142, 0, 2, 23, 93, 1, 45, 9, 185, 0, 0, 2, 11, 156, 0, 0, 8,
    ];
    let data = series(&counts.map(f64::from), 1);
    let along_paths = run(smc(&CPU, &model, &data, 4096).gradient(Gradient::Path), 8);
    assert!(codes(&along_paths.diagnostics).contains(&"wild-gradient"));

    let fit =
        CPU.filter(&model, &data).method(Method::Auto).build().unwrap().fit(&FitOptions::default()).unwrap();
    assert!(fit.converged == Some(true) && fit.warnings.is_empty(), "{:?}", fit.warnings);
    // The likelihood itself must fall on both sides, here two standard errors away.
    let mut filter = smc(&CPU, &model, &data, 8192).build().unwrap();
    let sets = [-0.15, 0.15].map(|step| {
        let mut set = fit.params.clone();
        set.set("growth", set.get("growth").unwrap().values()[0] + step).unwrap();
        set
    });
    for side in filter.bound_each(&sets, 8).unwrap() {
        assert!(side.log_likelihood < fit.estimate.log_likelihood - 0.5, "{}", side.log_likelihood);
    }
}

#[test]
fn a_row_that_no_particle_explains_is_named_and_spoils_only_its_own_set() {
    let text = counter("5", "n - flow", "binomial(n, p * dt)").replace("normal(n, 1e9)", "poisson(n)");
    let (model, data) = (parsed(&(text + "[params]\np = 0.1")), series(&[0.0, 4.0, 3.0], 1));
    for engine in engines() {
        let mut filter = smc(engine, &model, &data, 256).build().unwrap();
        let sets = [0.1, 2.0, 0.1, 3.0].map(|p| {
            let mut set = filter.params().clone();
            set.set("p", p).unwrap();
            set
        });
        let [good, hopeless, again, undefined] = filter.try_bound_each(&sets, 2).unwrap().try_into().unwrap();
        assert_eq!(good.unwrap().bound, again.unwrap().bound);
        assert_eq!(
            assert_refused(hopeless, &["set 1", "no particle can explain the row at step 1"]),
            ErrorKind::Numerical
        );
        assert_refused(undefined, &["set 3", "`flow`", "it is 1.5 at step 0"]);
    }
}

#[test]
fn what_needs_a_density_names_what_works() {
    let (model, data) = gallery("flu");
    let filter = || CPU.filter(&model, &data).particles(64);
    for method in [Method::Kalman, Method::Lookahead, Method::Tmc, Method::Ipf, Method::Dpf] {
        assert_refused(filter().method(method).build(), &[&format!("`{method}` needs"), "`method = smc`"]);
    }
    for gradient in [Gradient::Score, Gradient::Unbiased] {
        assert_refused(filter().gradient(gradient).build(), &["transition density", "`gradient = path`"]);
    }
    assert_refused(filter().resampling(Resampling::InverseCdf).build(), &["transition density"]);
    assert_eq!(run(filter().gradient(Gradient::Path), 1).method, Method::Smc);

    let whole = parsed(&(counter("size", "n - flow", "binomial(n, 0.1)") + "[params]\nsize = 20"));
    let fit = CPU.filter(&whole, &data).method(Method::Auto).build().unwrap().fit(&FitOptions::default());
    assert_refused(fit, &["must be whole", "`size`", "`fixed = true`"]);
}

#[test]
fn mistakes_in_the_file_are_explained() {
    let good = counter("1", "n + flow", "poisson(1)");
    let entries = "observation = 'normal(n, 1)'\n[model.transition]\n";
    let as_table = |formulas: &str| format!("[model]\nstate = ['n', 'm']\norigin = 0\n{entries}{formulas}");
    for (text, words) in [
        (good.replace("substeps = 2", "substeps = 100001"), "a whole number from 1 to 100000"),
        (good.replace("substeps = 2", "reset = ['m']"), "unknown reset `m`"),
        (good.replace("substeps = 2", "reset = [1]"), "index 1 is outside a state of 1"),
        (good.replace("origin = '1'", "initial = '1'\nstart = 0"), "`start` is the time of `origin`"),
        (good.replace("origin = '1'", "initial = 'stationary'"), "needs a Gaussian transition"),
        (good.replace("poisson(1)", "2 * n"), "any other formula belongs in [let]"),
        (good.replace("poisson(1)", "poisson(flow)"), "`flow` is defined by itself"),
        (good.replace("poisson(1)", "categorical(0.5)"), "the list of all the probabilities"),
        (good.replace("poisson(1)", "poisson([1, 2])"), "this has size 2, but the state has size 1"),
        (good.replace("n + flow", "n + poisson(1)"), "name a draw from it in [draws]"),
        (good.replace("n + flow", "n + flwo"), "did you mean `flow`"),
        (good.replace("normal(n, 1e9)", "normal(flow, 1)"), "list that under `reset`"),
        (good.clone() + "[proposals]\ndefault = 'normal(y, 1)'", "`proposal = bootstrap`"),
        (as_table("n = 'n'"), "no formula for `m`"),
        (as_table("n = 'n'\nm = 'x'"), "this has size 2, but a coordinate has size 1"),
        (as_table("n = 'n'\nm = 'm'\nsubsteps = 2"), "`substeps` belongs under `[model]`"),
    ] {
        let built = text.parse::<Model>().and_then(|model| CPU.filter(&model, &series(&[1.0], 1)).build());
        assert_eq!(assert_refused(built, &[words]), ErrorKind::Model);
    }
}
