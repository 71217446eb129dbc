//! Priors in the model file.

use vmpf::Model;

use crate::support::{assert_refused, gallery, kalman, path};

fn with_param(line: &str) -> vmpf::Result<Model> {
    let head = "[model]\nstate = 1\ninitial = 'normal(0, 1)'\ntransition = 'normal(x, 1)'";
    format!("{head}\nobservation = 'normal(x, 1)'\n[params]\n{line}").parse()
}

#[test]
fn a_prior_leaves_the_likelihood_as_it_is() {
    let (plain, data) = gallery("nile");
    let with_priors = Model::from_file(path("models/nile_priors.toml")).unwrap();
    assert_eq!(kalman(&with_priors, &data), kalman(&plain, &data));
}

#[test]
fn a_wrong_prior_is_refused_at_its_place() {
    for (keys, words) in [
        ("value = 1, prior = 'normall(0, 1)'", "did you mean `normal`?"),
        ("value = 1, prior = 'cauchy(0, 1)'", "`student_t(1, 0, scale)`"),
        ("value = 1, prior = 3", "one distribution in quotes"),
        ("value = 1, prior = 'normal(0)'", "`normal(mean, sd)`"),
        ("value = 1, prior = 'gamma(2, scale = 3)'", "`gamma(shape, rate)`"),
        ("value = 1, prior = 'normal(0, 1 - 1)'", "`sd` must be positive"),
        ("value = 1, prior = 'normal(log(0), 1)'", "no finite number"),
        ("value = 1, prior = 'normal(m, 1)'", "no name such as `m`"),
        ("value = 1, prior = 'uniform(2, 1)'", "`low` must be below"),
        ("value = 1, range = 'positive', prior = 'uniform(-2, 0)'", "no probability"),
        ("value = 100, range = [100, 200], prior = 'normal(0, 1)'", "no probability"),
        ("value = -1, range = [-2, -1], prior = 'gamma(1, 1)'", "no probability"),
        ("value = 1, prior = 'normal([0, 1], 1)'", "a vector of 2, but the parameter is a number"),
        ("value = [1, 2, 3], prior = 'normal([0, 1], 1)'", "the parameter is a vector of 3"),
        ("value = 1, shape = ['Y'], prior = 'normal([0, 1], [1, 2, 3])'", "this is a vector of 3"),
        ("value = [1, 2], prior = 'normal(0, [1, -1])'", "`sd` must be positive"),
    ] {
        assert_refused(with_param(&format!("a = {{ {keys} }}")), &["model:7:", words]);
    }
}
