//! States and forecasts over draws, against a model that has the parameter in its state.

use vmpf::{Draws, Method, Model, StateOptions, Summary};

use super::{WAVE, auto, options};
use crate::support::{CPU, assert_refused, model, series};

fn drifting() -> Model {
    model(
        1,
        "normal(x + drift, 1)",
        "normal(x, 1)",
        "[params]\ndrift = { value = 0, prior = 'normal(0, 1)' }",
    )
}

#[test]
fn a_forecast_over_the_posterior_is_that_of_the_joint_model() {
    let data = series(&WAVE[..4], 1);
    let mut wanted = StateOptions::default();
    (wanted.smooth, wanted.forecast) = (true, 12);
    let joint = model(2, "normal([x[0] + x[1], x[1]], [1, 0])", "normal(x[0], 1)", "");
    let exact = CPU.filter(&joint, &data).method(Method::Kalman).build().unwrap().states(&wanted).unwrap();

    let mut filter = auto(&drifting(), &data).build().unwrap();
    let posterior = filter.sample(&options(Some(500), Some(0))).unwrap();
    let last = |states: &vmpf::States| states.rows.last().unwrap().observation[0];
    assert!(last(&filter.states(&wanted).unwrap()).sd < 0.6 * last(&exact).sd);

    wanted.paths = 7;
    for filter in [filter, CPU.filter(&drifting(), &data).method(Method::Smc).particles(256).build().unwrap()]
    {
        wanted.replicates = Some(200);
        let mixed = filter.states_over(&posterior.draws, &wanted).unwrap();
        // The mean of 200 draws has an error of 0.07 sds at most, and a quantile not much more.
        let agree = |own: Summary, exact: Summary| {
            let pairs = [
                (own.mean, exact.mean),
                (own.sd, exact.sd),
                (own.q05, exact.q05),
                (own.q50, exact.q50),
                (own.q95, exact.q95),
            ];
            assert!(
                pairs.iter().all(|(own, right)| (own - right).abs() < 0.3 * exact.sd),
                "{own:?}, expected {exact:?}"
            );
        };
        agree(last(&mixed), last(&exact));
        agree(mixed.rows[0].smoothed[0], exact.rows[0].smoothed[0]);
        assert!(mixed.paths.iter().map(|path| path.path).eq(0..7) && mixed.warnings.is_empty());
    }
}

#[test]
fn quantiles_and_residuals_are_those_of_the_mixture() {
    let filter = auto(&drifting(), &series(&[f64::NAN, 40.0], 1)).build().unwrap();
    let mut wanted = StateOptions::default();
    wanted.residuals = true;
    let draws = Draws::new(vec!["drift".into()], 1, vec![-40.0, 40.0]).unwrap();
    let row = filter.states_over(&draws, &wanted).unwrap().rows.remove(1);
    // Each half is normal with variance 3, so the 5% quantile is the lower one's 10%, and 40 is the 75% quantile.
    let (predicted, end) = (row.predicted[0], 40.0 + 1.281_551_6 * 3.0_f64.sqrt());
    assert!((predicted.q05 + end).abs() < 1e-3 && (predicted.q95 - end).abs() < 1e-3, "{predicted:?}");
    assert!(
        (predicted.sd - 1603.0_f64.sqrt()).abs() < 1e-9
            && (row.residuals[0].unwrap() - 0.674_49).abs() < 1e-5
    );
}

#[test]
fn draws_of_another_model_are_refused() {
    let model = model(
        1,
        "normal(x, q)",
        "normal(x, 1)",
        "[params]\nq = { value = 1, range = 'positive' }\nlevel = [1, 2]",
    );
    let filter = auto(&model, &series(&WAVE, 1)).build().unwrap();
    for (name, words) in [
        ("levels", "did you mean `level`?"),
        ("level[2]", "`level[0]` to `level[1]`"),
        ("q", "draw number 2: parameter `q` must be positive"),
    ] {
        let draws = Draws::new(vec![name.into()], 1, vec![1.0, -1.0]).unwrap();
        assert_refused(filter.states_over(&draws, &StateOptions::default()), &[words]);
    }
    assert_refused(Draws::new(vec!["q".into()], 2, vec![1.0; 3]), &["do not fill 2 chains"]);
    assert_refused(Draws::new(vec!["q".into()], 1, vec![f64::NAN]), &["no finite value for `q`"]);
}
