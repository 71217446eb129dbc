//! Faults that users of other particle filters have met.

use vmpf::{Data, Engine, ErrorKind, Gradient, Method, Model, Precision};

use crate::reference::joint_gaussian;
use crate::support::*;

const GUIDED: &str =
    "[proposals]\ndefault = 'product(prior, normal(y, 1.5))'\nindependent = 'normal(y / 2, 1.3)'";
const IDENTITY: [f64; 4] = [1.0, 0.0, 0.0, 1.0];

fn walk() -> Model {
    model(1, "normal(a * x, q)", "normal(x, 1)", &format!("[params]\na = 0.9\nq = 1\n{GUIDED}"))
}

fn assert_likelihood(name: &str, model: &Model, data: &Data, exact: f64) {
    assert_close(name, &[kalman(model, data)], &[exact], 1e-10);
    for engine in engines() {
        for (method, proposal) in
            [(Method::Mpf, "default"), (Method::Smc, "default"), (Method::Tmc, "independent")]
        {
            assert_unbiased(
                name,
                &run(engine.filter(model, data).method(method).proposal(proposal).particles(7), 20_000),
                exact,
                0.02,
            );
        }
    }
}

#[test]
fn missing_steps_are_integrated_out() {
    let y = [GAP, GAP, 0.3];
    assert_likelihood("two gaps", &walk(), &series(&y, 1), joint_gaussian(&[0.9], &[1.0], &[1.0], &y));
    assert_eq!(kalman(&walk(), &series(&[GAP; 3], 1)), 0.0);
    for engine in engines() {
        assert_eq!(run(engine.filter(&walk(), &series(&[GAP; 3], 1)).particles(7), 4).bound, 0.0);
    }
}

#[test]
fn missing_coordinates_are_integrated_out() {
    let y = [1.0, GAP, GAP, 2.0];
    for (observation, r) in
        [("normal(x, 1)", IDENTITY), ("mvnormal(x, cov = [[1, 0.6], [0.6, 2]])", [1.0, 0.6, 0.6, 2.0])]
    {
        let exact = joint_gaussian(&IDENTITY, &IDENTITY, &r, &y);
        assert_likelihood(observation, &model(2, "normal(x, 1)", observation, GUIDED), &series(&y, 2), exact);
    }
}

#[test]
fn a_matrix_that_is_not_symmetric_is_not_transposed() {
    let (y, q) = ([-0.5, 2.0, 0.9, 0.4, 1.2, -0.3], [1.0, -0.4, -0.4, 0.5]);
    let transition = "mvnormal([[0.9, 0.5], [0, 0.3]] @ x, cov = [[1, -0.4], [-0.4, 0.5]])";
    let exact = joint_gaussian(&[0.9, 0.5, 0.0, 0.3], &q, &IDENTITY, &y);
    assert!((exact - joint_gaussian(&[0.9, 0.0, 0.5, 0.3], &q, &IDENTITY, &y)).abs() > 0.2);
    assert_likelihood("asymmetric", &model(2, transition, "normal(x, 1)", GUIDED), &series(&y, 2), exact);
}

#[test]
fn sequences_of_unequal_length_add_up() {
    let (short, long) = ([0.3, 1.0, -0.4], [0.5, 0.1, 1.2, 2.0, 1.1]);
    for engine in engines() {
        // Random numbers follow a sequence's place, so a blank one holds the place of each in turn.
        let [both, first, second] =
            [[&short[..], &long], [&short, &[GAP]], [&[GAP], &long]].map(|sequences| {
                let filter = engine.filter(&walk(), &Data::from_sequences(&sequences, 1).unwrap());
                let estimate = run(filter.particles(7).gradient(Gradient::Biased), 3);
                [vec![estimate.bound], gradient_of(&estimate)].concat()
            });
        assert_close(
            "the sum",
            &both,
            &first.iter().zip(&second).map(|(a, b)| a + b).collect::<Vec<f64>>(),
            1e-5,
        );
    }
}

#[test]
fn an_outlier_gives_a_finite_value_and_a_warning_with_its_step() {
    for engine in engines() {
        let estimate = run(engine.filter(&walk(), &series(&[0.0, 1e6, 0.0], 1)).proposal("bootstrap"), 4);
        // The nearest particle is a few units from 0.
        assert!((estimate.bound / -5e11 - 1.0).abs() < 1e-4, "{}", estimate.bound);
        assert!(estimate.warnings[0].contains("fell to 1.0 of 1024 at step 1"), "{:?}", estimate.warnings);
        let guided = run(
            engine.filter(&walk(), &series(&[0.0, 1e6, 0.0], 1)).particles(7).gradient(Gradient::Biased),
            4,
        );
        assert!((-1e12..-1e11).contains(&guided.bound), "{}", guided.bound);
        assert_eq!(gradient_of(&guided).iter().filter(|slope| slope.is_finite()).count(), 2);
    }
}

fn attempt(engine: &Engine, model: &Model, data: &Data) -> vmpf::Result<f64> {
    Ok(engine.filter(model, data).particles(7).build()?.bound(2)?.bound)
}

#[test]
fn impossible_data_are_an_error_that_names_the_step() {
    for engine in engines() {
        assert_refused(attempt(engine, &walk(), &series(&[0.0, 1e30, 0.0], 1)), &["step 1"]);
        assert_refused(attempt(engine, &walk(), &series(&[0.0, 0.0, 1e300], 1)), &["step 2"]);
        for (observation, y) in [
            ("poisson(exp(x))", -1.0),
            ("poisson(exp(x))", 0.5),
            ("bernoulli(logit = x)", 2.0),
            ("binomial(3, logit = x)", 4.0),
        ] {
            let refusal = attempt(engine, &model(1, "normal(x, 1)", observation, ""), &series(&[1.0, y], 1));
            assert_eq!(assert_refused(refusal, &["step 1", &y.to_string()]), ErrorKind::Data);
        }
    }
}

#[test]
fn impossible_parameters_are_an_error_that_names_them() {
    let mut unit_root = Model::from_file(path("models/pound_dollar.toml")).unwrap();
    let data = series(&[0.1, 0.2], 1);
    for engine in engines() {
        assert_refused(
            attempt(engine, &model(1, "normal(x, q)", "normal(x, 1)", "[params]\nq = -1"), &data),
            &["normal(x, q)", "-1"],
        );
        assert_refused(unit_root.set("phi", 1.0).and_then(|()| attempt(engine, &unit_root, &data)), &["phi"]);
        let indefinite =
            model(2, "mvnormal(x, cov = Q)", "normal(sum(x), 1)", "[params]\nQ = [[1, 2], [2, 1]]");
        assert_refused(attempt(engine, &indefinite, &data), &["cov = Q", "positive definite"]);
        for observation in [
            "normal(0, x)",
            "normal(log(x), 1)",
            "normal(sqrt(x), 1)",
            "normal(x^0.5, 1)",
            "student_t(x, 0, 1)",
        ] {
            assert_refused(attempt(engine, &model(1, "normal(x, 1)", observation, ""), &data), &["step 0"]);
        }
    }
}

#[test]
fn p_hat_is_unbiased_at_any_threshold() {
    let data = series(&[0.3, 1.0, -0.4, 1.5, 0.9], 1);
    for engine in engines() {
        for method in [Method::Mpf, Method::Smc] {
            let bounds = [0.0, 0.5, 1.0].map(|threshold| {
                let estimate = run(
                    engine.filter(&walk(), &data).method(method).particles(7).ess_threshold(threshold),
                    20_000,
                );
                assert_unbiased(&format!("threshold {threshold}"), &estimate, kalman(&walk(), &data), 0.01);
                estimate.bound
            });
            assert!(bounds[0] != bounds[1] && bounds[1] != bounds[2]);
        }
    }
}

fn assert_f32_gradient(d: usize, steps: usize, n: usize, size: f64) -> f64 {
    let model = model(d, "normal(a * x, q)", "normal(x, 1)", &format!("[params]\na = 0.9\nq = 1\n{GUIDED}"));
    let data = series(&(0..d * steps).map(|at| size * (at as f64).sin()).collect::<Vec<f64>>(), d);
    let [exact, cpu, gpu] = [(&CPU, Precision::F64), (&CPU, Precision::F32), (&GPU, Precision::F32)].map(
        |(engine, precision)| {
            let estimate = run(
                engine.filter(&model, &data).particles(n).precision(precision).gradient(Gradient::Biased),
                1,
            );
            [vec![estimate.bound], gradient_of(&estimate)].concat()
        },
    );
    [cpu, gpu]
        .iter()
        .for_each(|found| assert_close(&format!("d = {d}, T = {steps}, N = {n}"), found, &exact, 1e-3));
    exact[0] / steps as f64
}

#[test]
fn no_shape_is_special() {
    for (d, steps, n) in [(30, 5, 50), (1, 1, 1), (1, 3, 1), (3, 4, 13), (256, 2, 3)] {
        assert_f32_gradient(d, steps, n, 1.0);
    }
}

#[test]
fn the_gradient_holds_where_log_densities_are_in_the_thousands() {
    let per_step = assert_f32_gradient(147, 3, 2, 9.0);
    assert!((-4000.0..-2000.0).contains(&per_step), "{per_step}");
}

#[test]
fn nothing_is_extrapolated() {
    let with_input = model(1, "normal(x + u, 1)", "normal(x, 1)", "[data]\ninputs = ['u']");
    let gap = series(&[0.1, 0.2], 1)
        .with_input("u", &[1.0, GAP])
        .and_then(|data| attempt(&CPU, &with_input, &data));
    assert_eq!(assert_refused(gap, &["`u`"]), ErrorKind::Data);
    let short =
        model(1, "normal(x + m[t], 1)", "normal(x, 1)", "[params]\nm = { shape = ['T'], value = [1, 2] }");
    assert_refused(attempt(&CPU, &short, &series(&[0.1, 0.2, 0.3], 1)), &["`m`"]);
}

#[test]
fn a_deterministic_coordinate_serves_smc_and_is_refused_where_a_density_is_needed() {
    let model = model(2, "normal([0.5 * x[0] + 0.3 * x[1], x[0]], [1, 0])", "normal(x, 1)", GUIDED);
    let y = [0.4, -0.3, 1.0, 0.2, 0.7, 1.1];
    let exact = joint_gaussian(&[0.5, 0.3, 1.0, 0.0], &[1.0, 0.0, 0.0, 0.0], &IDENTITY, &y);
    for engine in engines() {
        let filter = engine.filter(&model, &series(&y, 2)).particles(7);
        [Method::Smc, Method::Iwvi].into_iter().for_each(|method| {
            assert_unbiased("a lag", &run(filter.clone().method(method), 20_000), exact, 0.02)
        });
        assert_refused(filter.build(), &["needs a transition density", "`method = kalman`"]);
    }
}
