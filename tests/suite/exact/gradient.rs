//! The Kalman filter's gradient.

use vmpf::{Data, Gradient, Method, Model, Params, Value};

use super::dense::Case;
use super::{edited, opened, with};
use crate::support::*;

fn gradient(model: &Model, data: &Data) -> Vec<f64> {
    gradient_of(&run(CPU.filter(model, data).method(Method::Kalman).gradient(Gradient::Biased), 1))
}

/// Central differences of the fourth order, for each value that is not fixed.
fn differences(model: &Model, data: &Data, step: f64) -> Vec<f64> {
    let mut filter = CPU.filter(model, data).method(Method::Kalman).build().unwrap();
    let (centre, mut sets) = (filter.params().clone(), Vec::<Params>::new());
    for param in centre.iter().filter(|param| !param.is_fixed()) {
        for (k, steps) in
            (0..param.values().len()).flat_map(|k| [1.0, -1.0, 2.0, -2.0].map(|steps| (k, steps)))
        {
            let (mut set, mut values) = (centre.clone(), param.values().to_vec());
            values[k] += steps * step;
            set.set(param.name(), Value::array(param.shape(), values).unwrap()).unwrap();
            sets.push(set);
        }
    }
    let estimates = filter.bound_each(&sets, 1).unwrap();
    estimates
        .chunks(4)
        .map(|at| (8.0 * (at[0].bound - at[1].bound) - (at[2].bound - at[3].bound)) / (12.0 * step))
        .collect()
}

#[test]
fn the_nile_s_score_is_exact_whichever_gradient_is_asked_for() {
    let (model, data) = gallery("nile");
    let model = with(model, &[("q", 60.0), ("r", 90.0)]);
    for kind in [Gradient::Biased, Gradient::Unbiased, Gradient::Score] {
        let estimate = run(CPU.filter(&model, &data).method(Method::Kalman).gradient(kind), 8);
        assert_close("the score", &gradient_of(&estimate), &[0.0953, 0.3378], 5e-5);
    }
}

#[test]
fn it_is_that_of_differences_in_random_models() {
    for (case, posterior) in Case::regular(150) {
        let (model, data, name) = (case.model(None, 0.0), case.data(), case.text(None, 0.0));
        let (found, size) = (gradient(&model, &data), posterior.log_likelihood.abs().max(1.0));
        assert_close(&name, &found, &differences(&model, &data, 1e-4), 1e-7 * size);
        assert_close(&name, &gradient(&case.model(None, 1e-12), &data), &found, 1e-7 * size);
        let [wide, wider] = [1e10, 1e60].map(|sd| case.model(Some(sd), 0.0));
        assert_close(&name, &gradient(&wider, &data), &differences(&wide, &data, 1e-4), 1e-7 * size);
    }
}

#[test]
fn it_keeps_its_digits_as_an_sd_goes_to_zero() {
    for (model, data, name, position) in
        [("airline", "airline", "slope", 1), ("airline", "airline", "r", 3), ("gdp", "us_macro", "r", 2)]
    {
        let (model, data) = opened(&format!("models/{model}.toml"), &format!("data/{data}.csv"));
        // The likelihood is smooth in the variance, so the slope in the sd is proportional to the sd.
        let at = |sd: f64| with(model.clone(), &[(name, sd)]);
        let expected = 2.0 * (kalman(&at(1e-6), &data) - kalman(&at(1e-30), &data)) / 1e-12;
        let found = [1e-9, 1e-12, 1e-15, 1e-40].map(|sd| gradient(&at(sd), &data)[position] / sd);
        assert_close(name, &found, &[expected; 4], 2e-3);
        assert_close(name, &found, &[found[0]; 4], 1e-8);
    }
}

#[test]
fn it_passes_through_inputs_tables_and_sequences_longer_than_a_block() {
    let rows: String =
        (0..700).map(|k| format!("{},{},{}\n", k / 400, (f64::from(k) * 0.7).sin(), k % 3)).collect();
    let file = tempfile::Builder::new().suffix(".csv").tempfile().unwrap();
    std::fs::write(file.path(), format!("unit,level,kind\n{rows}")).unwrap();
    let rest = "[params]\na = 0.4\nq = 0.5\neffect = [0.1, -0.2, 0.3]\nheld = { value = 2, fixed = true }\nunused = 1\n\
                [data]\nobserved = ['level']\ninputs = ['kind']\nsequence = 'unit'";
    let model = model(
        1,
        "normal(tanh(a * kind) * x + effect[kind], q * kind)",
        "normal(x * (1 + a * cos(t)), q / held)",
        rest,
    );
    let data = model.read_data(file.path()).unwrap();
    assert_close("inputs", &gradient(&model, &data), &differences(&model, &data, 1e-4), 1e-7);
}

#[test]
fn one_filter_gives_each_set_its_own_gradient_even_after_a_failure() {
    let (model, data) = (
        edited("models/inflation.toml", "range = [-1, 1]", "fixed = false"),
        opened("models/inflation.toml", "data/us_macro.csv").1,
    );
    let mut filter =
        CPU.filter(&model, &data).method(Method::Kalman).gradient(Gradient::Score).build().unwrap();
    let sets = [0.5, 0.9, 1.5].map(|phi| {
        let mut set = filter.params().clone();
        set.set("phi", phi).unwrap();
        set
    });
    assert_refused(filter.bound_each(&sets, 1), &["must be stable"]);
    for (estimate, phi) in filter.bound_each(&sets[..2], 1).unwrap().iter().zip([0.5, 0.9]) {
        let expected = differences(&with(model.clone(), &[("phi", phi)]), &data, 1e-4);
        assert_close("ARMA", &gradient_of(estimate), &expected, 1e-7);
    }
}
