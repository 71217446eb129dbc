//! Estimates, parameters and measures, worded for people and keyed for programs.

use std::io::{self, Write};

use serde_json::{Value, json};
use vmpf::{Estimate, Method, Param};

use crate::table::write_aligned;

/// Arrays with more values than this are summarised.
const LONGEST_LISTED: usize = 8;

/// A number to `digits` significant digits, or to all those before the point.
pub(crate) fn rounded(value: f64, digits: usize) -> String {
    if value == 0.0 || !value.is_finite() {
        return value.to_string();
    }
    match value.abs().log10().floor() as i32 {
        exponent @ -4..=8 => format!("{value:.*}", (digits as i32 - 1 - exponent).max(0) as usize),
        _ => format!("{value:.*e}", digits - 1),
    }
}

/// A log-likelihood, whose differences matter more than its size.
pub(crate) fn nats(value: f64) -> String {
    if value.abs() < 1e9 { format!("{value:.4}") } else { format!("{value:.6e}") }
}

pub(crate) fn with_error(value: f64, standard_error: Option<f64>) -> String {
    match standard_error {
        Some(error) => format!("{} ± {}", nats(value), nats(error)),
        None => nats(value),
    }
}

pub(crate) fn duration(seconds: f64) -> String {
    match seconds {
        ..1e-3 => format!("{} µs", rounded(seconds * 1e6, 3)),
        ..1.0 => format!("{} ms", rounded(seconds * 1e3, 3)),
        _ => format!("{} s", rounded(seconds, 3)),
    }
}

pub(crate) fn megabytes(bytes: u64) -> String {
    format!("{:.2} MB", bytes as f64 / 1e6)
}

pub(crate) fn counted(count: impl Into<u64>, noun: &str) -> String {
    match count.into() {
        1 => format!("1 {noun}"),
        count => format!("{count} {noun}s"),
    }
}

pub(crate) fn estimate_json(estimate: &Estimate, seed: u64, first_replicate: Option<u64>) -> Value {
    let mut object = json!({
        "bound": estimate.bound,
        "standard_error": estimate.standard_error,
        "log_likelihood": estimate.log_likelihood,
        "per_step": estimate.per_step,
        "steps": estimate.steps,
        "sequences": estimate.sequences,
        "particles": estimate.particles,
        "replicates": estimate.replicates,
        "method": estimate.method.to_string(),
        "device": estimate.device,
        "seconds": estimate.seconds,
        "seed": seed,
        "first_replicate": first_replicate.unwrap_or(0),
        "is_bound": estimate.is_bound,
        "log_estimates": estimate.log_estimates,
    });
    if let Some(gradient) = &estimate.gradient {
        object["gradient"] = json!(gradient);
    }
    object
}

pub(crate) fn write_estimate(out: &mut dyn Write, estimate: &Estimate) -> io::Result<()> {
    let mut rows = Vec::new();
    let mut row = |label: &str, text: String| rows.push([label.to_owned(), text]);
    let mut method = estimate.method.to_string();
    if estimate.method == Method::Kalman {
        row("log-likelihood", format!("{} (exact)", nats(estimate.log_likelihood)));
    } else {
        let mean = with_error(estimate.bound, estimate.standard_error);
        if estimate.is_bound {
            row("bound", mean);
        } else {
            row("estimate", format!("{mean} (no bound: {method} can overshoot log p(y))"));
        }
        row("log-likelihood", nats(estimate.log_likelihood));
        let particles = counted(estimate.particles as u64, "particle");
        method = format!("{method}, {particles}, {}", counted(estimate.replicates as u64, "replicate"));
    }
    let mut extent = counted(estimate.steps as u64, "step");
    if estimate.sequences > 1 {
        extent = format!("{extent} in {} sequences", estimate.sequences);
    }
    row("per step", format!("{} over {extent}", nats(estimate.per_step)));
    row("method", method);
    row("device", estimate.device.clone());
    row("time", duration(estimate.seconds));
    write_aligned(out, 2, &rows)
}

fn describe(shape: &[usize], values: &[f64]) -> String {
    if values.len() <= LONGEST_LISTED {
        return nested(shape, values);
    }
    let sizes: Vec<_> = shape.iter().map(usize::to_string).collect();
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    let least = values.iter().copied().fold(f64::INFINITY, f64::min);
    let most = values.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    let [mean, least, most] = [mean, least, most].map(|value| rounded(value, 4));
    format!("{} values: mean {mean}, from {least} to {most}", sizes.join(" × "))
}

fn nested(shape: &[usize], values: &[f64]) -> String {
    let Some((_, inner)) = shape.split_first() else { return rounded(values[0], 6) };
    let parts = values.chunks(inner.iter().product::<usize>().max(1)).map(|part| nested(inner, part));
    format!("[{}]", parts.collect::<Vec<_>>().join(", "))
}

/// Writes a table with a row for each parameter; `remark` may add a word after its value.
pub(crate) fn write_params<'a>(
    out: &mut dyn Write,
    heading: &str,
    params: impl Iterator<Item = &'a Param>,
    remark: impl Fn(&Param) -> &'static str,
) -> io::Result<()> {
    let mut rows = vec![["parameter".to_owned(), heading.to_owned()]];
    rows.extend(params.map(|param| {
        [param.name().to_owned(), format!("{} {}", describe(param.shape(), param.values()), remark(param))]
    }));
    writeln!(out)?;
    write_aligned(out, 2, &rows)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_arrays_are_listed_and_large_ones_summarised() {
        assert_eq!(describe(&[], &[-38.329_04]), "-38.3290");
        assert_eq!(describe(&[2, 1], &[0.0, 2e-7]), "[[0], [2.00000e-7]]");
        let values: Vec<f64> = (1..=12).map(f64::from).collect();
        assert_eq!(describe(&[3, 4], &values), "3 × 4 values: mean 6.500, from 1.000 to 12.00");
    }
}
