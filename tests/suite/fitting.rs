//! Whole fits, against exact maxima and the paper.

use vmpf::{Engine, FilterBuilder, Fit, FitOptions, Gradient, Method, Model, Resampling};

use crate::reference::volatility_quadrature;
use crate::support::*;

fn fit(filter: FilterBuilder, schedule: Option<&str>) -> Fit {
    let mut options = FitOptions::default();
    options.schedule = schedule.map(|text| text.parse().unwrap());
    filter.build().and_then(|mut filter| filter.fit(&options)).unwrap_or_else(|error| panic!("{error}"))
}

fn started(model: &Model, values: &[(&str, f64)]) -> Model {
    let mut model = model.clone();
    values.iter().for_each(|&(name, value)| model.set(name, value).unwrap());
    model
}

#[test]
fn the_default_fit_finds_the_nile_s_maximum_from_poor_starts() {
    let (mut model, data) = gallery("nile");
    for (q, r) in [(300.0, 30.0), (2.0, 900.0)] {
        let fit = fit(CPU.filter(&started(&model, &[("q", q), ("r", r)]), &data), None);
        model.load_params(&fit.params).unwrap();
        assert!(
            fit.gradient == Gradient::Score && kalman(&model, &data) > -638.8123 - 0.3,
            "{:?}",
            fit.params
        );
    }
}

#[test]
#[ignore = "needs VMPF_DATA"]
fn the_default_fit_finds_the_pound_s_maximum_from_a_poor_start() {
    let (model, data) = on_real_data("pound_dollar", "pound_dollar.csv");
    let fit = fit(CPU.filter(&started(&model, &[("mu", 1.0), ("phi", 0.3), ("sigma", 1.0)]), &data), None);
    let values = ["mu", "phi", "sigma"].map(|name| fit.params.get(name).unwrap().values()[0]);
    assert!(volatility_quadrature(values, data.values(0)) > -918.6507 - 0.3, "{values:?}");
}

#[test]
fn the_paper_s_bounds_with_beta_held_are_reached() {
    let (mut model, data) = linear("dx25_dy25_sparse");
    model.fix("beta").unwrap();
    for (method, paper) in [(Method::Iwvi, -456.20), (Method::Smc, -453.32), (Method::Mpf, -451.85)] {
        let job = |engine: &Engine, model: &Model| {
            engine.filter(model, &data).method(method).particles(4).resampling(Resampling::Multinomial)
        };
        let mut fitted = model.clone();
        fitted.load_params(&fit(job(&CPU, &model), Some("0.01x10000,0.001x10000")).params).unwrap();
        for engine in engines() {
            let bound = run(job(engine, &fitted).seed(1), 20_000).bound;
            assert!((bound - paper).abs() < 0.4, "{method}: {bound}");
        }
    }
}

#[test]
fn every_method_trains_a_deep_markov_model_alike_on_both_back_ends() {
    let rest = "
        [networks]
        f = { layers = [3, 4, 6] }
        g = { layers = [3, 4, 2] }
        r = { layers = [2, 4, 6] }
        [proposals]
        default = 'product(prior, normal(r(y)[:3], exp(r(y)[3:] / 2)))'
        independent = 'normal(r(y)[:3], exp(r(y)[3:] / 2))'";
    let model = model(3, "normal(f(x)[:3], exp(f(x)[3:] / 2))", "bernoulli(logit = g(x))", rest);
    let data = vmpf::Data::from_sequences(&[&[1.0, 0.0].repeat(3), &[1.0, 0.0].repeat(5)], 2).unwrap();
    for method in [Method::Iwvi, Method::Smc, Method::Tmc, Method::Dpf, Method::Mpf] {
        let job = |engine: &Engine| {
            engine.filter(&model, &data).method(method).particles(4).proposal(if method == Method::Tmc {
                "independent"
            } else {
                "default"
            })
        };
        let before = run(job(&CPU), 256).bound;
        let [cpu, gpu] = engines().map(|engine| fit(job(engine), Some("0.03x20")).estimate);
        assert!(cpu.is_bound && cpu.bound > before + 5.0, "{method}: from {before} to {}", cpu.bound);
        assert!(
            (cpu.bound - gpu.bound).abs() < 0.1 * (cpu.bound - before),
            "{method}: {} against {}",
            cpu.bound,
            gpu.bound
        );
    }
}
