//! Numbers, measures and parameters, worded for people.

use crate::Param;

/// Arrays with more values than this are summarised.
const LONGEST_LISTED: usize = 8;

/// A number to `digits` significant digits, or to all those before the point.
pub fn rounded(value: f64, digits: usize) -> String {
    if value == 0.0 || !value.is_finite() {
        return value.to_string();
    }
    match value.abs().log10().floor() as i32 {
        exponent @ -4..=8 => format!("{value:.*}", (digits as i32 - 1 - exponent).max(0) as usize),
        _ => format!("{value:.*e}", digits - 1),
    }
}

/// A log-likelihood, whose differences matter more than its size.
pub fn nats(value: f64) -> String {
    if value.abs() < 1e9 { format!("{value:.4}") } else { format!("{value:.6e}") }
}

pub(super) fn with_error(value: f64, standard_error: Option<f64>) -> String {
    match standard_error {
        Some(error) => format!("{} ± {}", nats(value), nats(error)),
        None => nats(value),
    }
}

/// A time, in the unit that suits its size.
pub fn duration(seconds: f64) -> String {
    match seconds {
        ..1e-3 => format!("{} µs", rounded(seconds * 1e6, 3)),
        ..1.0 => format!("{} ms", rounded(seconds * 1e3, 3)),
        _ => format!("{} s", rounded(seconds, 3)),
    }
}

/// A size in millions of bytes.
pub fn megabytes(bytes: u64) -> String {
    format!("{:.2} MB", bytes as f64 / 1e6)
}

/// "1 step" or "2 steps".
pub fn counted(count: impl Into<u64>, noun: &str) -> String {
    match count.into() {
        1 => format!("1 {noun}"),
        count => format!("{count} {noun}s"),
    }
}

/// Lines of text in columns, of which the first `left` are flush left and the others flush right.
pub fn aligned(left: usize, rows: &[impl AsRef<[String]>]) -> String {
    let columns = rows.first().map_or(0, |row| row.as_ref().len());
    let widest =
        |column: usize| rows.iter().map(|row| row.as_ref()[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..columns).map(widest).collect();
    let line = |row: &[String]| {
        let cells = row.iter().zip(&widths).enumerate().map(|(column, (text, width))| {
            let padding = " ".repeat(width - text.chars().count());
            if column < left { format!("{text}{padding}") } else { format!("{padding}{text}") }
        });
        format!("{}\n", cells.collect::<Vec<_>>().join("  ").trim_end())
    };
    rows.iter().map(|row| line(row.as_ref())).collect()
}

pub(super) fn describe(shape: &[usize], values: &[f64]) -> String {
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

/// Lines of text with a row for each parameter; `remark` may add a word after its value.
pub(super) fn param_lines<'a>(
    heading: &str,
    params: impl Iterator<Item = &'a Param>,
    remark: impl Fn(&Param) -> &'static str,
) -> String {
    let mut rows = vec![["parameter".to_owned(), heading.to_owned()]];
    rows.extend(params.map(|param| {
        [param.name().to_owned(), format!("{} {}", describe(param.shape(), param.values()), remark(param))]
    }));
    aligned(2, &rows)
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
