//! The flu, the cholera and the recessions, against a plain NumPy filter and exact sums.

use vmpf::{FitOptions, Method};

use super::smc;
use crate::support::*;

#[test]
fn the_flu_and_the_recessions_have_their_likelihoods() {
    let recessions = vmpf::Model::from_file(path("models/recessions.toml")).unwrap();
    let growth = recessions.read_data(path("data/us_macro.csv")).unwrap();
    // The flu's value is itself good to 0.01.
    for ((model, data), expected) in [(gallery("flu"), -59.735), ((recessions, growth), 682.1995)] {
        for engine in engines() {
            let estimate = run(smc(engine, &model, &data, 1024), 24);
            assert_unbiased("bootstrap", &estimate, expected, 0.08);
            assert_eq!(estimate.warnings, [""; 0]);
        }
        let bare = run(CPU.filter(&model, &data).method(Method::Auto), 8);
        assert!(
            (bare.log_likelihood - expected).abs() < ERRORS * 0.3 / 8f64.sqrt() && bare.warnings.is_empty(),
            "{bare:?}"
        );
    }
}

#[test]
#[ignore = "takes several seconds"]
fn a_bare_fit_of_the_flu_reaches_the_maximum_from_far_off() {
    let (mut model, data) = gallery("flu");
    for (name, value) in [("beta", 1.5), ("to_bed", 0.5), ("from_bed", 1.0)] {
        model.set(name, value).unwrap();
    }
    let fit =
        CPU.filter(&model, &data).method(Method::Auto).build().unwrap().fit(&FitOptions::default()).unwrap();
    assert!(fit.converged == Some(true) && fit.warnings.is_empty(), "{:?}", fit.warnings);
    assert!((fit.estimate.log_likelihood + 59.35).abs() < 0.2, "{}", fit.estimate.log_likelihood);
    for (found, (value, error)) in fit.uncertainties.iter().zip([(2.78, 0.32), (0.98, 0.28), (0.524, 0.042)])
    {
        assert!((found.value - value).abs() < 0.4 * error, "{found:?}");
        assert!((found.standard_error.unwrap() / error - 1.0).abs() < 0.3, "{found:?}");
    }
}

#[test]
#[ignore = "needs VMPF_DATA"]
fn the_cholera_has_its_likelihood() {
    let text = std::fs::read_to_string(path("models/cholera.toml")).unwrap();
    let covariates = format!("'{}'", outside("cholera_covariates.csv").display());
    let model = super::parsed(&text.replace("\"../data/cholera_covariates.csv\"", &covariates));
    let estimate = run(smc(&CPU, &model, &model.read_data(outside("cholera.csv")).unwrap(), 5000), 8);
    // The value itself has an error of 0.2.
    let error = estimate.standard_error.unwrap().hypot(0.2);
    assert!((estimate.log_likelihood + 3748.2).abs() < ERRORS * error && error < 0.45, "{estimate:?}");
}
