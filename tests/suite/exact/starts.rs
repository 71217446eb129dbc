//! Stationary and diffuse starts, and Gaussians that have no density.

use vmpf::{Data, ErrorKind, Gradient, Method, Model, Precision, SimulateOptions, StateOptions};

use crate::support::*;

const Y: [f64; 6] = [0.4, -0.3, 1.0, 0.2, 0.7, 1.1];

/// `start` is the lines that give the first state.
fn starting(state: usize, start: &str, transition: &str, rest: &str) -> Model {
    let text = format!(
        "[model]\nstate = {state}\n{start}\ntransition = '{transition}'\nobservation = 'normal(sum(x), 1)'\n{rest}"
    );
    text.parse().unwrap_or_else(|error| panic!("{error}"))
}

fn attempt(model: &Model, data: &Data, method: Method) -> vmpf::Result<f64> {
    Ok(CPU.filter(model, data).method(method).particles(8).build()?.bound(1)?.bound)
}

#[test]
fn a_stationary_start_is_that_of_the_textbook_and_so_is_its_gradient() {
    let second_order = "mvnormal(c / (1 - a - b), cov = q^2 / ((1 + b) * (1 - a - b) * (1 + a - b)) * [[1 - b, a], [a, 1 - b]])";
    let cases = [
        (1, "normal(c + a * x, q)", "normal(c / (1 - a), q / sqrt((1 - a) * (1 + a)))"),
        (2, "normal([a, b] * (x - c) + c, [q, 1])", "normal(c, [q, 1] / sqrt((1 - [a, b]) * (1 + [a, b])))"),
        (2, "normal([c + a * x[0] + b * x[1], x[0]], [q, 0])", second_order),
        (2, "normal([[a, b], [1, 0]] @ x + [c, 0], [q, 0])", second_order),
        (
            2,
            "mvnormal(a * x, cov = [[1, q], [q, q^2]])",
            "mvnormal(0, chol = [[1, 0], [q, 0]] / sqrt((1 - a) * (1 + a)))",
        ),
    ];
    for (state, transition, written) in cases {
        for (a, b) in [(0.6, -0.3), (0.999_999, 1e-7)] {
            let params = format!("[params]\na = {a}\nb = {b}\nc = 0.2\nq = 0.7");
            let [found, expected] = ["stationary", written].map(|initial| {
                let model = starting(state, &format!("initial = '{initial}'"), transition, &params);
                let filter = CPU.filter(&model, &series(&Y, 1)).method(Method::Smc).particles(8);
                let estimate = run(filter.precision(Precision::F64).gradient(Gradient::Biased), 1);
                [vec![kalman(&model, &series(&Y, 1)), estimate.bound], gradient_of(&estimate)].concat()
            });
            assert_close(transition, &found, &expected, 1e-6);
        }
    }
}

#[test]
fn a_start_that_cannot_be_had_is_refused_with_its_reason() {
    let stationary = "initial = 'stationary'";
    for (start, transition, words) in [
        (stationary, "normal(x, 1)", "must be stable"),
        (stationary, "normal(-1.01 * x, 1)", "must be stable"),
        (stationary, "normal([2 * x[0] - x[1], x[0]], [1, 0])", "must be stable"),
        (stationary, "normal([[cos(1), sin(1)], [-sin(1), cos(1)]] @ x, 1)", "must be stable"),
        (stationary, "normal(tanh(x), 1)", "not linear"),
        (stationary, "normal(x / 2, exp(x))", "sd depends on `x`"),
        (stationary, "normal(x / 2 + sin(t), 1)", "the same at every step"),
        (
            "initial = 'stationary'\ndiffuse = [0]",
            "normal([x[0], x[0] + x[1] / 2], 1)",
            "diffuse coordinates",
        ),
        ("initial = 'diffuse'\ndiffuse = [0]", "normal(x, 1)", "must give the others"),
        ("initial = 'normal(0, 1)'\ndiffuse = [2]", "normal(x, 1)", "index 2 is outside"),
    ] {
        let model = starting(2, start, transition, "");
        assert_eq!(
            assert_refused(attempt(&model, &series(&Y, 1), Method::Kalman), &[words]),
            ErrorKind::Model
        );
    }
    for (start, words) in [
        ("initial = 'stationery'", "did you mean `stationary`"),
        ("origin = '0'\ndiffuse = [0]", "goes with `initial`"),
        ("initial = 'diffuse'\ndiffuse = true", "counted from 0"),
    ] {
        let text =
            format!("[model]\nstate = 1\n{start}\ntransition = 'normal(x, 1)'\nobservation = 'normal(x, 1)'");
        assert_refused(text.parse::<Model>(), &[words]);
    }
}

#[test]
fn nothing_is_drawn_from_a_diffuse_start_and_a_name_of_one_s_own_hides_it() {
    let diffuse = starting(1, "initial = 'diffuse'", "normal(x, 1)", "");
    for method in [Method::Mpf, Method::Smc, Method::Dpf] {
        assert_refused(attempt(&diffuse, &series(&Y, 1), method), &["diffuse start", "`method = kalman`"]);
    }
    let mut options = SimulateOptions::default();
    options.steps = 3;
    assert_refused(diffuse.simulate(&options), &["diffuse start"]);
    let plain = kalman(&starting(1, "initial = 'normal(3, 2)'", "normal(x, 1)", ""), &series(&Y, 1));
    for name in ["diffuse", "stationary"] {
        let own = starting(
            1,
            &format!("initial = '{name}'"),
            "normal(x, 1)",
            &format!("[let]\n{name} = 'normal(3, 2)'"),
        );
        assert_eq!(kalman(&own, &series(&Y, 1)), plain);
    }
}

#[test]
fn a_transition_with_no_density_serves_whatever_only_draws_from_it() {
    let (data, guided) = (series(&Y, 1), "[proposals]\nguided = 'normal(y, 2)'");
    for (transition, words) in [
        ("mvnormal(x / 2, cov = [[0.09, 0.21], [0.21, 0.49]])", Some("positive definite")),
        ("mvnormal(x / 2, chol = [[0, 0], [1, 1]])", Some("positive definite")),
        ("normal(x / 2, abs(t - 2) / 4)", None),
    ] {
        let model = model(2, transition, "normal(sum(x), 1)", guided);
        let exact = kalman(&model, &data);
        for (engine, method) in [(&*CPU, Method::Mpf), (&*CPU, Method::Iwvi), (&*GPU, Method::Smc)] {
            let filter = engine.filter(&model, &data).method(method).particles(32);
            assert_unbiased(transition, &run(filter, 4000), exact, 0.02);
        }
        let filter = CPU.filter(&model, &data).method(Method::Smc).particles(50_000);
        for needy in
            [filter.clone().proposal("guided"), filter.clone().particles(8).gradient(Gradient::Score)]
        {
            // A step with no density among others is taken as the bootstrap filter would take it.
            match words {
                Some(words) => {
                    assert_refused(
                        needy.build().and_then(|mut filter| filter.bound(1)),
                        &[words, "`method = smc`"],
                    );
                }
                None => assert_unbiased(transition, &run(needy.particles(32), 4000), exact, 0.05),
            }
        }
        let mut options = StateOptions::default();
        (options.smooth, options.paths, options.forecast) = (true, 2, 1);
        let [found, expected] = [filter.clone(), filter.method(Method::Kalman)].map(|filter| {
            let states = filter.build().unwrap().states(&options).unwrap();
            states.rows.iter().flat_map(|row| &row.smoothed).map(|x| x.mean).collect::<Vec<f64>>()
        });
        assert_close(transition, &found, &expected, 0.06);
    }
    let sometimes = model(1, "normal(x, max(x, 0))", "normal(x, 1)", "");
    let mut filter = CPU.filter(&sometimes, &data).method(Method::Smc).build().unwrap();
    assert!(filter.bound(1).unwrap().bound.is_finite());
    for (smooth, paths) in [(true, 0), (false, 1)] {
        let mut options = StateOptions::default();
        (options.smooth, options.paths) = (smooth, paths);
        assert_refused(filter.states(&options), &["density", "step"]);
    }
}

#[test]
fn particles_send_an_exact_observation_to_the_kalman_filter() {
    for observation in ["normal(x, 0)", "normal(x, abs(t - 1))", "mvnormal(x, cov = [[1, 1], [1, 1]])"] {
        let model = model(2, "normal(x, 1)", observation, "");
        assert_refused(
            attempt(&model, &series(&Y, 2), Method::Smc),
            &["exact observation", "`method = kalman`"],
        );
    }
}

#[test]
fn beside_diffuse_coordinates_the_others_may_be_written_alone_or_be_stationary() {
    let value = |initial: &str| {
        let start = format!("initial = '{initial}'\ndiffuse = [1]");
        // Only the diffuse coordinate changes with the time.
        let transition =
            "mvnormal([x[0] / 2 + 1, x[1] + sin(t), x[2] / 2], cov = [[3, 1, 1.5], [1, 2, 0], [1.5, 0, 6]])";
        kalman(&starting(3, &start, transition, ""), &series(&Y, 1))
    };
    let whole = value("mvnormal([2, 7, 0], cov = [[4, 0.1, 2], [0.1, 3, 0], [2, 0, 8]])");
    let others = ["mvnormal([2, 0], cov = [[4, 2], [2, 8]])", "stationary"].map(value);
    assert_close("a block", &others, &[whole; 2], 1e-12);
}

#[test]
fn a_process_in_continuous_time_is_stationary_whatever_its_steps() {
    let file = tempfile::Builder::new().suffix(".csv").tempfile().unwrap();
    std::fs::write(file.path(), "time,level\n0,0.1\n0.5,0.3\n2,-1\n2.1,0\n5,2\n").unwrap();
    let transition = "normal(1 + exp(-dt / 3) * (x - 1), 2 * sqrt(1 - exp(-2 * dt / 3)))";
    let [found, expected] = ["stationary", "normal(1, 2)"].map(|initial| {
        let model = starting(1, &format!("initial = '{initial}'"), transition, "[data]\ntime = 'time'");
        kalman(&model, &model.read_data(file.path()).unwrap())
    });
    assert_close("uneven steps", &[found], &[expected], 1e-12);
}
