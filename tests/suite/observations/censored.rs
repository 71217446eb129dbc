//! Cells such as `<0.5`.

use std::cmp::Ordering::{Equal, Greater, Less};
use std::f64::consts::SQRT_2;

use vmpf::{Data, DataOptions, Gradient, Method, RowReader, StateOptions, Transform};

use super::{case, held};
use crate::reference::bell;
use crate::support::*;

fn read(text: &str, options: &DataOptions) -> vmpf::Result<Data> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(file.path(), text).unwrap();
    Data::from_file(file.path(), options)
}

#[test]
fn a_limit_is_read_as_numbers_are_and_never_as_a_value() {
    let mut options = DataOptions::default();
    let expected = series(&[0.5, 2.0, 100.0], 1).with_censoring(&[Less, Equal, Greater]).unwrap();
    assert_eq!(
        (expected.values(0), expected.limits(0)),
        (&[-f64::INFINITY, 2.0, f64::INFINITY][..], &[0.5, 0.0, 100.0][..])
    );
    for text in [
        "<0.5\n2\n>100\n",
        "y\n< 0.5\n2\n>=1e2\n",
        "year;y\n2003;≥100\n2001;\"<0,5\"\n2002;2\n",
        "site,y\na,<0.5\nb,2\nc,>100\n",
    ] {
        let data = read(text, &options).unwrap();
        assert_eq!((data.values(0), data.limits(0)), (expected.values(0), expected.limits(0)), "{text}");
    }
    assert_eq!(read("region,<5,>65\na,1,2\n", &options).unwrap().columns(), ["<5", ">65"]);
    assert_refused(read("t,y\n1,2\n2,<LOD\n", &options), &["line 3", "no number for its limit"]);
    options.transform = Some(Transform::Log);
    assert_eq!(read("y\n3\n<1\n>1e1\n", &options).unwrap().limits(0), [0.0, 0.0, 10f64.ln()]);
    options.transform = Some(Transform::Diff);
    assert_refused(read("y\n3\n<1\n", &options), &["line 3", "censored"]);
    (options.transform, options.inputs) = (None, vec!["u".into()]);
    assert_refused(read("y,u\n3,1\n1,<2\n", &options), &["line 3, column `u`", "only an observed value"]);
}

#[test]
fn a_censored_value_has_the_chance_of_its_side() {
    let cdf = |z: f64| (0.5 * libm::erfc(-z / SQRT_2)).ln();
    // The last limit is 30 sds out.
    let exact = |a: f64, b: f64| cdf((0.5 - a) / b) + bell(2.0, a, b).ln() + cdf((a - 16.0) / b);
    let slopes = [[1e-5, 0.0], [0.0, 1e-5]]
        .map(|[da, db]| (exact(1.0 + da, 0.5 + db) - exact(1.0 - da, 0.5 - db)) / 2e-5);
    for (formula, values, stretch) in
        [("normal(u, v)", [0.5, 2.0, 16.0], 0.0), ("lognormal(u, v)", [0.5, 2.0, 16.0].map(f64::exp), 2.0)]
    {
        let data = series(&values, 3).with_censoring(&[Less, Equal, Greater]).unwrap();
        for engine in engines() {
            let filter = engine.filter(&held(formula, [1.0, 0.5]), &data).method(Method::Smc).particles(1);
            let estimate = run(filter.gradient(Gradient::Biased), 1);
            let found = [vec![estimate.bound], gradient_of(&estimate)].concat();
            assert_close(formula, &found, &[exact(1.0, 0.5) - stretch, slopes[0], slopes[1]], 1e-5);
        }
    }
}

#[test]
fn a_stream_takes_them_as_a_file_does() {
    let (model, data) = case("censored", "censored");
    let expected = CPU
        .filter(&model, &data)
        .method(Method::Smc)
        .build()
        .unwrap()
        .states(&StateOptions::default())
        .unwrap();
    let text = std::fs::read(path("tests/cases/observations/censored.csv")).unwrap();
    let [mut by_rows, mut by_sides] =
        [0; 2].map(|_| CPU.stream(&model, 1).method(Method::Smc).build().unwrap());
    let rows: Vec<_> =
        RowReader::new(&text[..], "a pipe", &model.data_options()).unwrap().map(Result::unwrap).collect();
    assert!(rows.len() == expected.rows.len() && rows.iter().any(|row| !row.limits.is_empty()));
    for (row, expected) in rows.iter().zip(&expected.rows) {
        let (value, side) = row
            .limits
            .first()
            .map_or((row.observed[0], Equal), |&limit| (limit, row.observed[0].total_cmp(&0.0)));
        if side != Equal {
            assert_refused(by_rows.step(&row.observed, &[]), &["step_row"]);
        }
        assert_eq!(&by_rows.step_row(row).unwrap(), expected);
        assert_eq!(&by_sides.step_censored(&[value], &[side], &[]).unwrap(), expected);
    }
}

#[test]
fn whatever_needs_exact_values_refuses_them() {
    let data = series(&[1.0; 4], 2).with_censoring(&[Equal, Equal, Equal, Less]).unwrap();
    for (formula, method) in [
        ("normal(x, 1)", Method::Kalman),
        ("mvnormal(x, cov = [[1, 0.5], [0.5, 1]])", Method::Smc),
        ("student_t(3, x, 1)", Method::Lookahead),
        ("zero_inflated(0.5, normal(x, 1))", Method::Smc),
        ("log_density(-abs(y - x))", Method::Mpf),
    ] {
        let model = model(1, "normal(x, 1)", formula, "");
        let bound = CPU.filter(&model, &data).method(method).particles(4).build().unwrap().bound(1);
        assert_refused(bound, &["censored", "step 1 (column `y1`)"]);
    }
    let mut stream =
        CPU.stream(&model(1, "normal(x, 1)", "normal(x, 1)", ""), 1).method(Method::Kalman).build().unwrap();
    assert_refused(stream.step_censored(&[1.0], &[Greater], &[]), &["`kalman` needs exact values"]);
}

#[test]
fn their_residuals_are_standard_normal() {
    let model = held("normal(u, v)", [1.0, 2.0]);
    let draws = super::simulated(&model, 400).unwrap();
    let (values, sides): (Vec<f64>, Vec<_>) =
        draws.iter().map(|&y| if y < 1.0 { (1.0, Less) } else { (y, Equal) }).unzip();
    let (data, mut options) = (series(&values, 1).with_censoring(&sides).unwrap(), StateOptions::default());
    options.residuals = true;
    let states =
        CPU.filter(&model, &data).method(Method::Smc).particles(1).build().unwrap().states(&options).unwrap();
    let residuals = || states.rows.iter().map(|row| row.residuals[0].unwrap());
    assert_mean("their mean", residuals(), 0.0, 0.06);
    assert_mean("their variance", residuals().map(|z| z * z), 1.0, 0.09);
}
