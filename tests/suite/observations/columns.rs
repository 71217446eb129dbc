//! `[model.observation]`.

use vmpf::{Data, Gradient, Method, Model};

use super::simulated;
use crate::reference::{Grid, bell};
use crate::support::*;

fn tabled(columns: &str) -> vmpf::Result<Model> {
    format!("[model]\nstate = 1\ninitial = 'normal(0, 1)'\ntransition = 'normal(0.8 * x, 0.5)'\n[model.observation]\n{columns}").parse()
}

fn read(model: &Model, text: &str) -> Data {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(file.path(), text).unwrap();
    model.read_data(file.path()).unwrap()
}

const MIXED: &str = "level = 'normal(x, error)'\ncount = 'poisson(exp(x + b))'\n[params]\nb = 0.5\n[data]\ninputs = ['error']";
const TABLE: &str = "t,count,error,level\n0,2,0.5,0.3\n1,NA,0.5,-0.2\n2,0,NA,NA\n3,NA,NA,NA\n4,5,0.5,<1\n";

#[test]
fn each_column_has_its_own_distribution_and_its_own_gaps() {
    let exact = |b: f64| {
        let poisson = |y: f64, x: f64| (y * (x + b) - (x + b).exp() - libm::lgamma(y + 1.0)).exp();
        let density = |step: f64, x: f64| match step as usize {
            0 => poisson(2.0, x) * bell(0.3, x, 0.5),
            1 => bell(-0.2, x, 0.5),
            2 => poisson(0.0, x),
            3 => 1.0,
            _ => poisson(5.0, x) * 0.5 * libm::erfc((x - 1.0) / 0.5 / 2f64.sqrt()),
        };
        let grid = Grid {
            reach: 6.0,
            points: 120,
            first: [0.0, 1.0],
            next: &|_, x| [0.8 * x, 0.5],
            density: &density,
        };
        grid.filter(&[0.0, 1.0, 2.0, 3.0, 4.0]).0
    };
    let model = tabled(MIXED).unwrap();
    let data = read(&model, TABLE);
    assert_unbiased(
        "the bootstrap",
        &run(CPU.filter(&model, &data).method(Method::Smc), 64),
        exact(0.5),
        0.01,
    );
    for engine in engines() {
        let filter = engine.filter(&model, &data).method(Method::Lookahead).particles(1024);
        let estimate = run(filter.gradient(Gradient::Path), 32);
        assert_unbiased("the look-ahead", &estimate, exact(0.5), 0.005);
        assert_close("its slope", &gradient_of(&estimate), &[(exact(0.501) - exact(0.499)) / 0.002], 0.05);
    }
}

#[test]
fn normal_columns_are_one_gaussian_to_the_kalman_filter_and_to_a_simulation() {
    let table = tabled("a = 'normal(x, 1)'\nb = 'normal(2 * x + t, 3)'").unwrap();
    let vector = model(1, "normal(0.8 * x, 0.5)", "normal([x, 2 * x + t], [1, 3])", "");
    let data = series(&[0.1, 0.5, GAP, 2.0, 1.0, GAP], 2);
    assert_close("kalman", &[kalman(&table, &data)], &[kalman(&vector, &data)], 1e-12);
    assert_close("draws", &simulated(&table, 4).unwrap(), &simulated(&vector, 4).unwrap(), 1e-12);
}

#[test]
fn a_table_that_does_not_fit_its_data_is_refused() {
    let model = tabled(MIXED).unwrap();
    let bound = |data: &Data| CPU.filter(&model, data).method(Method::Smc).build()?.bound(1);
    assert_refused(
        bound(&read(&model, &TABLE.replace("2,0,", "2,0.5,"))),
        &["a count", "line 4, column `count`"],
    );
    assert_refused(
        bound(&read(&model, &TABLE.replace("2,0,", "2,<3,"))),
        &["censored", "line 4, column `count`"],
    );
    assert_refused(
        bound(&read(&model, &TABLE.replace("NA,0.5", "NA,NA"))),
        &["`error` is missing", "line 3"],
    );
    let turned = tabled(&format!("{MIXED}\nobserved = ['count', 'level']")).unwrap();
    let data = read(&turned, TABLE);
    assert_refused(bound(&data), &["[level, count], in this order"]);
    let found = run(CPU.filter(&turned, &data).method(Method::Smc), 1).bound;
    assert_close("another order", &[found], &[bound(&read(&model, TABLE)).unwrap().bound], 1e-5);
    assert_refused(tabled(&format!("{MIXED}\nobserved = ['count']")), &["`level` is not among"]);
    assert_refused(
        tabled(&format!("{MIXED}\nobserved = ['count', 'level', 'c']")),
        &["`c` needs a distribution"],
    );
}
