//! A fit's standard errors, intervals and profiles, as text and JSON.

use serde_json::{Value, json};

use super::format::{aligned, describe, nats, rounded};
use crate::model::Range;
use crate::{Fit, Param, Profile, Standing, Uncertainty};

/// Adds `standard_errors` and `intervals`, and the names of the values that have neither.
pub(super) fn add_keys(object: &mut Value, fit: &Fit) {
    let by_name = |of_value: &dyn Fn(&Uncertainty) -> Value, of_zero: Value| {
        let shaped = |param: &Param| {
            let is_learned = fit.learned.contains(&param.name);
            // What a learned parameter has no figure for is a zero of a Cholesky factor.
            let mut cells = vec![if is_learned { of_zero.clone() } else { Value::Null }; param.values.len()];
            values_of(fit, param).for_each(|value| cells[value.index] = of_value(value));
            (param.name.clone(), nested(&param.shape, &cells))
        };
        let free = fit.params.iter().filter(|param| !param.fixed);
        if fit.uncertainties.is_empty() { Value::Null } else { Value::Object(free.map(shaped).collect()) }
    };
    object["standard_errors"] = by_name(&|value| json!(value.standard_error), json!(0.0));
    object["intervals"] = by_name(&|value| json!(value.interval), json!([0.0, 0.0]));
    let names = |standings: [Standing; 2]| {
        let named = fit.uncertainties.iter().filter(|value| standings.contains(&value.standing));
        json!(named.map(|value| &value.name).collect::<Vec<_>>())
    };
    object["at_boundary"] = names([Standing::LowerBoundary, Standing::UpperBoundary]);
    object["not_identified"] = names([Standing::Confounded, Standing::NoEffect]);
}

fn values_of<'a>(fit: &'a Fit, param: &'a Param) -> impl Iterator<Item = &'a Uncertainty> {
    fit.uncertainties.iter().filter(|value| value.parameter == param.name)
}

fn nested(shape: &[usize], cells: &[Value]) -> Value {
    match shape {
        [] => cells[0].clone(),
        [_, inner @ ..] => cells.chunks(inner.iter().product()).map(|part| nested(inner, part)).collect(),
    }
}

/// At least `least` digits, and enough to show a change of `step`.
pub(super) fn digits(value: f64, step: f64, least: usize) -> usize {
    ((value.abs().log10().floor() - step.log10().floor() + 2.0) as usize).clamp(least, 17)
}

pub(super) fn interval_text([low, high]: [f64; 2]) -> String {
    let step = if (high - low).is_finite() { (high - low) / 4.0 } else { f64::MAX };
    let [low, high] = [low, high].map(|end| rounded(end, digits(end, step, 4)).replace("inf", "∞"));
    format!("{low} to {high}")
}

/// Why a value has no standard error.
pub(super) fn remark(value: &Uncertainty, range: Range) -> String {
    match (value.standing, range) {
        (Standing::LowerBoundary, Range::Interval(end, _))
        | (Standing::UpperBoundary, Range::Interval(_, end)) => {
            format!("at the boundary, {end}")
        }
        (Standing::LowerBoundary | Standing::UpperBoundary, Range::Real) => "at a boundary".into(),
        (Standing::LowerBoundary, _) => "at the boundary, 0".into(),
        (Standing::UpperBoundary, _) => "at the boundary, ∞".into(),
        (Standing::Confounded, _) => "not identified: others can make up for it".into(),
        _ => "not identified: it has no effect".into(),
    }
}

/// A row for each learned value, and one for each other parameter.
pub(super) fn table(fit: &Fit) -> String {
    let mut rows = vec![["parameter", "value", "std. error", "95% interval"].map(String::from)];
    for param in fit.params.iter() {
        rows.extend(values_of(fit, param).map(|value| {
            let shown = digits(value.value, value.standard_error.unwrap_or(f64::MAX), 6);
            [
                value.name.clone(),
                rounded(value.value, shown),
                value.standard_error.map_or_else(String::new, |error| rounded(error, 3)),
                value.interval.map_or_else(|| remark(value, param.range), interval_text),
            ]
        }));
        if !fit.learned.contains(&param.name) {
            let remark = if param.fixed { "fixed" } else { "not learned: it has no effect" };
            rows.push([
                param.name.clone(),
                describe(&param.shape, &param.values),
                String::new(),
                remark.into(),
            ]);
        }
    }
    aligned(4, &rows)
}

pub(super) fn profile_lines(profile: &Profile) -> String {
    let Profile { name, values, log_likelihoods, interval, .. } = profile;
    let step = values.windows(2).map(|pair| pair[1] - pair[0]).fold(f64::MAX, f64::min);
    let mut rows = vec![[name.clone(), "log-likelihood".to_owned()]];
    let row =
        |(&value, &height): (&f64, &f64)| [rounded(value, digits(value, step, 4).min(12)), nats(height)];
    rows.extend(values.iter().zip(log_likelihoods).map(row));
    format!("Profile of {name}: 95% interval {}\n\n{}", interval_text(*interval), aligned(1, &rows))
}
