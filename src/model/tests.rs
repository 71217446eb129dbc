//! Model files, from their text to their parameters' values.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;

pub(crate) fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// Five lines, so what is added starts on line 6.
const HEAD: &str =
    "[model]\nstate = 2\norigin = 0\ntransition = 'normal(x, 1)'\nobservation = 'normal(x, 1)'\n";
const SIZES: Sizes = Sizes { state: 2, observed: 3, steps: 4 };

fn with(rest: &str) -> Result<Model> {
    format!("{HEAD}{rest}").parse()
}

fn resolved(model: &Model) -> String {
    serde_json::to_string(&model.resolve(SIZES, 0).unwrap()).unwrap().replace(".0", "")
}

#[track_caller]
fn refused<T: std::fmt::Debug>(result: Result<T>, expected: &str) -> ErrorKind {
    let error = result.unwrap_err();
    assert!(error.to_string().contains(expected), "expected {expected:?} in: {error}");
    error.kind()
}

#[test]
fn a_file_is_read_with_the_matrices_beside_it() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/data/lgssm/dx25_dy1_dense/model.toml");
    let model = Model::from_file(path).unwrap();
    assert_eq!(model.proposals(), ["default", "independent", "bootstrap"]);
    let params = model.resolve(Sizes { state: 25, observed: 1, steps: 10 }, 0).unwrap();
    let found: Vec<_> = params.iter().map(|param| (param.name(), param.shape(), param.is_fixed())).collect();
    assert_eq!(found[..3], [("A", &[25, 25][..], true), ("C", &[1, 25], true), ("m", &[10, 25], false)]);
}

#[test]
fn mistakes_in_tables_are_placed_and_explained() {
    for (rest, expected) in [
        ("[parms]", "6:2: unknown table `parms` in the model file; did you mean `params`?"),
        ("intial = 1", "6:1: unknown key `intial` in [model]; did you mean `initial`?"),
        ("initial = 'normal(0, 1)'", "3:1: give `initial` or `origin`, not both"),
        ("[let]\na = exp(x)", "7:5: not valid TOML"),
        ("[let]\na =\u{a0}1", "special space"),
        ("[let]\na = \u{201c}exp(x)\u{201d}", "curly quotes"),
        ("[let]\na = 'sigam'\n[params]\nsigma = 1", "7:6: unknown name `sigam`; did you mean `sigma`?"),
        ("[let]\na = '(sqr(x))'", "7:7: unknown function `sqr`; did you mean `sqrt`?"),
        ("[let]\na = 'exp'", "`exp` is a function"),
        ("[let]\na = 'x(1)'", "`x` is not a function"),
        ("[let]\na = nan", "must be finite"),
        ("[let]\na = 'b'\nb = '1 + a'", "8:10: `a` is defined by itself: a -> b -> a"),
        ("[let]\na = 1\n[params]\na = 1", "it is already a parameter"),
        ("[data]\ninputs = ['u', 't']", "7:16: `t` cannot name an input"),
        ("[data]\ntransform = 'returns'", "log-returns"),
        ("[data]\nobserved = ['a']\nexclude = ['b']", "not both"),
        ("[data]\nstep = '1 moth'", "7:8: `1 moth` is not a step"),
        ("[data]\nstep = 0", "`0` is not a step"),
        ("[let]\na = 'dt(1)'", "`dt` is not a function"),
        ("[networks]\nexp = { layers = [1, 1] }", "built-in function"),
        ("[networks]\nf = { layers = [1] }", "at least two widths"),
        ("[networks]\nf = { layers = [1, 0] }", "7:20: `layers` takes whole numbers"),
        ("[networks]\nf = { layers = [1, 1], activation = 'tan' }", "did you mean `tanh`?"),
        ("[proposals]\nbootstrap = 'prior'", "choose another name"),
    ] {
        assert_eq!(refused(with(rest), expected), ErrorKind::Model);
    }
    refused("".parse::<Model>(), "no [model] table");
    refused("state = 1".parse::<Model>(), "belongs under a line `[model]`");
    refused("format = 3\n[future]".parse::<Model>(), "from a newer vmpf");
    assert!(
        format!("format = 1\n{HEAD}[params]\nsd = 1\n[let]\na = 'sd * sd(prior)'").parse::<Model>().is_ok()
    );
}

#[test]
fn dt_and_time_are_built_in_unless_the_file_has_its_own() {
    let used = |start: &str, rest: &str| {
        let text = format!(
            "format = 2\n[model]\nstate = 1\n{start}\ntransition = 'normal(x, s)'\nobservation = 'normal(x, 1)'\n{rest}"
        );
        let clock = text.parse::<Model>().unwrap().data_options().clock;
        (clock.dt, clock.time, clock.first_dt)
    };
    let initial = "initial = 'normal(0, 1)'";
    assert_eq!(used(initial, "[let]\ns = 'sqrt(dt)'\nunused = 'time'"), (true, false, false));
    assert_eq!(used("origin = 0", "[let]\ns = 'sqrt(dt)'"), (true, false, true));
    assert_eq!(used(initial, "[let]\ns = 'dt * time'\ndt = 2"), (false, true, false));
    assert_eq!(
        used(initial, "[let]\ns = 'dt * time'\n[params]\ntime = 1\n[data]\ninputs = ['dt']"),
        (false, false, false)
    );
    let options = with("[data]\ntime = 'day'\nstep = 0.5\nsheet = 2").unwrap().data_options();
    assert_eq!([options.time, options.step, options.sheet].map(Option::unwrap), ["day", "0.5", "2"]);
}

#[test]
fn a_parameter_file_may_have_three_axes() {
    let folder = tempfile::tempdir().unwrap();
    let save = |name: &str, shape: &str| {
        let header = format!("{{'descr': '|u1', 'fortran_order': True, 'shape': {shape}}}");
        let bytes = [b"\x93NUMPY\x01\0", &[header.len() as u8, 0][..], header.as_bytes(), &[1, 2, 3, 4]];
        std::fs::write(folder.path().join(name), bytes.concat()).unwrap();
        folder.path().join(name).display().to_string()
    };
    let (layers, layer) = (save("layers.npy", "(2, 1, 2)"), save("layer.npy", "(1, 2, 2)"));
    let mut model = with(&format!(
        "[params]\nA.file = '{layers}'\nB.file = '{layer}'\nC = {{ value = 0, shape = [1, 2, 2] }}"
    ))
    .unwrap();
    model.set("C", Value::parse(&layer).unwrap()).unwrap();
    assert_eq!(resolved(&model), r#"{"A":[[[1,3]],[[2,4]]],"B":[[1,3],[2,4]],"C":[[[1,3],[2,4]]]}"#);
    refused(model.set("B", Value::parse(&layers).unwrap()), "its value is a 2 × 1 × 2 array");
}

#[test]
fn mistakes_in_parameters_name_them() {
    for (line, expected) in [
        ("q = { value = 0, range = 'positive' }", "7:15: parameter `q` must be positive, but q = 0.0"),
        ("q = { value = [0, 1.5], range = [0, 1] }", "between 0 and 1, but q[1] = 1.5"),
        ("q = [1, -inf]", "`q` must be finite"),
        ("q = { value = [[1, 2], [2, 1]], range = 'cholesky' }", "lower triangular, but q[0][1] = 2.0"),
        ("q = { value = [[1, 0], [2, 0]], range = 'cholesky' }", "positive diagonal, but q[1][1] = 0.0"),
        ("q = { value = 1, range = 'cholesky' }", "must be square, not a number"),
        (
            "q = { value = [1, 2, 3], shape = ['X'] }",
            "must be a vector of 2 (X), but its value is a vector of 3",
        ),
        ("q = [[1, 2], [3]]", "7:14: this item is a vector of 1, but the first is a vector of 2"),
        ("q = { value = 1, range = [1, 0] }", "low below high"),
        ("q = { value = 1, range = [0, inf] }", "\"positive\""),
        ("q = { valu = 1 }", "did you mean `value`?"),
        ("q = { shape = [2] }", "needs a `value` or a `file`"),
        ("q = { file = 'absent.csv' }", "7:14: parameter `q`: "),
        ("q = '1 + 1'", "a formula belongs in [let]"),
        ("'f.bias0' = 1", "cannot name a parameter"),
    ] {
        refused(with(&format!("[params]\n{line}")), expected);
    }
    let huge = with("[params]\nq = { value = 0, shape = [60000000, 60000000] }").unwrap();
    assert_eq!(refused(huge.resolve(SIZES, 0), "`q`"), ErrorKind::Limit);
}

#[test]
fn a_name_is_found_in_every_kind_of_string() {
    for literal in [
        r#""\u03c0 + \tnope""#,
        "'π + nope'",
        "'''\nπ +\n  nope'''",
        "\"\"\"\nπ \\\n   \\\n + nope\\\n  \"\"\"",
    ] {
        let text = format!("{HEAD}[let]\n'π' = 3\na = {literal}\n").replace('\n', "\r\n");
        let message = text.parse::<Model>().unwrap_err().to_string();
        let lines: Vec<&str> = message.lines().collect();
        let marked = lines[1].chars().zip(lines[2].chars()).filter(|pair| pair.1 == '^').map(|pair| pair.0);
        assert_eq!(marked.collect::<String>(), "nope", "{message}");
    }
}

#[test]
fn chains_of_lets_are_bounded_in_either_order() {
    let chain = |count: usize| (1..=count).map(|at| format!("a{at} = 'a{0} + a{0}'\n", at - 1));
    assert!(with(&format!("[let]\na0 = 1\n{}", chain(80).collect::<String>())).is_ok());
    for lines in [chain(5000).collect::<String>(), chain(5000).rev().collect()] {
        refused(with(&format!("[let]\na0 = 1\n{lines}")), "too many operations");
    }
    refused(with(&format!("[let]\na = {}1{}", "[".repeat(5000), "]".repeat(5000))), "not valid TOML");
}

#[test]
fn values_are_spread_and_reshaped() {
    let mut model = with(
        "[params]\na = 0x10\nb = { value = 1, shape = ['Y'], range = [0, 1] }\nc = { value = [[1], [2]], shape = ['X'] }\n\
         d = { value = [[1_000]], shape = [] }\nL = { value = 3, shape = ['X', 'X'], range = 'cholesky' }\ne = [[1, 2]]",
    )
    .unwrap();
    assert_eq!(resolved(&model), r#"{"a":16,"b":[1,1,1],"c":[1,2],"d":1000,"L":[[3,0],[0,3]],"e":[[1,2]]}"#);
    model.set("e", 7.0).unwrap();
    model.set("L", Value::parse("[[1, 0], [-.5, 2]]").unwrap()).unwrap();
    refused(model.set("L", vec![vec![1.0, 0.0], vec![1.0]]), "differ in length");
    refused(model.set("a", vec![1.0, 2.0]), "`a` must be a number");
    refused(model.set("b", Vec::<f64>::new()), "a vector of 0");
    refused(model.set("l", 1.0), "did you mean `L`?");
    refused(Value::parse("1,5"), "not a number");
    assert!(resolved(&model).ends_with(r#""L":[[1,0],[-0.5,2]],"e":[[7,7]]}"#));

    let mut params = model.resolve(SIZES, 0).unwrap();
    params.set("L", 2.0).unwrap();
    refused(params.set("b", 2.0), "between 0 and 1");
    refused(params.set("c", vec![1.0]), "a vector of 2");
    assert_eq!(params.get("L").unwrap().values(), [2.0, 0.0, 0.0, 2.0]);
}

#[test]
fn values_for_each_step_are_never_extrapolated() {
    let mut model = with("[params]\nm = { value = 0, shape = ['T', 'Y'] }").unwrap();
    assert_eq!((model.implied_steps(), model.implied_observed()), (None, None));
    model.set("m", vec![vec![1.0; 3]; 3]).unwrap();
    assert_eq!((model.implied_steps(), model.implied_observed()), (Some(3), Some(3)));
    refused(model.resolve(SIZES, 0), "`m` has values for 3 steps, but 4 steps are needed");
    model.set("m", vec![vec![1.0; 3]; 6]).unwrap();
    assert_eq!(model.resolve(SIZES, 0).unwrap().entries[0].shape, [6, 3]);
}

#[test]
fn network_weights_are_glorot_uniform_and_follow_the_seed() {
    let mut model = with("[networks]\nf = { layers = [100, 200, 100] }\nff = { layers = [1, 1] }").unwrap();
    model.fix("f").unwrap();
    let params = model.resolve(SIZES, 1).unwrap();
    assert_eq!(
        params.iter().map(Param::is_fixed).collect::<Vec<_>>(),
        [true, true, true, true, false, false]
    );
    let weights = params.get("f.weight0").unwrap();
    assert_eq!(weights.shape(), [100, 200]);
    assert_eq!(params.get("f.bias0").unwrap().values(), [0.0; 200]);
    // A uniform on ±1 has variance 1/3, and its square has variance 4/45.
    let moment =
        |power| weights.values().iter().map(|w| (w / 0.02_f64.sqrt()).powi(power)).sum::<f64>() / 2e4;
    assert!(moment(1).abs() < 4.0 * (1.0 / 3.0 / 2e4_f64).sqrt());
    assert!((moment(2) - 1.0 / 3.0).abs() < 4.0 * (4.0 / 45.0 / 2e4_f64).sqrt());
    assert_ne!(weights.values(), params.get("f.weight1").unwrap().values());
    assert_eq!(params, model.resolve(SIZES, 1).unwrap());
    assert_ne!(params, model.resolve(SIZES, 2).unwrap());
}

#[test]
fn loaded_parameters_must_fit() {
    let params = |lines: &str| with(&format!("[params]\n{lines}")).unwrap().resolve(SIZES, 0).unwrap();
    let mut model =
        with("[params]\na = 1\nb = { value = 1, shape = ['Y'] }\nc = { value = 1, fixed = true }").unwrap();
    for (lines, expected) in [
        ("a = 2\nb = [1, 2, 3]\nz = 1", "no parameter `z`"),
        ("a = 2\nb = 1", "`b` must be a vector of Y, but its value is a number"),
        ("a = 2", "`b` is missing"),
    ] {
        assert_eq!(refused(model.load_params(&params(lines)), expected), ErrorKind::Checkpoint);
    }
    assert_eq!(resolved(&model), r#"{"a":1,"b":[1,1,1],"c":1}"#);
    model.load_params(&params("b = [4, 5]\na = 2")).unwrap();
    assert_eq!(refused(model.resolve(SIZES, 0), "`b` must be a vector of 3 (Y)"), ErrorKind::Checkpoint);
    model.set("b", 3.0).unwrap();
    assert_eq!(resolved(&model), r#"{"a":2,"b":[3,3,3],"c":1}"#);
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn a_damaged_file_gives_a_placed_error_or_whole_parameters(
        at in any::<prop::sample::Index>(),
        cut in 0..4_usize,
        inserted in r#"[-0-9a-z"'\\\[\]{}=,.σ\n ]{0,3}"#,
    ) {
        let mut text = format!("{HEAD}[params]\nL = {{ value = [[1, 0], [2, 3]], shape = ['X', 2], range = 'cholesky' }}\n\
            m = {{ value = 0.5, shape = ['T'], range = [0, 1] }}\n[let]\na = \"\"\"L @ x[0:2]\"\"\"\n[networks]\nf.layers = [2, 3]");
        let at = at.index(text.len() - cut);
        text.replace_range(at..at + cut, &inserted);
        match text.parse::<Model>().and_then(|model| model.resolve(SIZES, 0)) {
            Ok(params) => prop_assert!(params.iter().all(|p| p.values.len() == p.shape.iter().product::<usize>())),
            Err(error) => prop_assert!(error.to_string().starts_with("model:"), "{error}"),
        }
    }
}
