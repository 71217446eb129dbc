//! Tells a column that counts the rows from one that measures something, by its values alone.

use std::ops::RangeInclusive;

use super::cell::Cell;

/// Fewer counts than this may go up evenly by chance.
pub(super) const ROWS_OF_AN_INDEX: usize = 8;
/// The share of a gap by which a printed time may be off, as in 1990.083 for February.
const ROUNDING: f64 = 0.015;
const YEARS: RangeInclusive<f64> = 1500.0..=2100.0;
/// Years, and years with the month, and with the day: 2020, 202001, 20200131.
const DATE_SCALES: [f64; 3] = [1.0, 100.0, 10_000.0];

pub(super) fn holds_index(sample: &[Vec<Cell>], column: usize, has_name: bool) -> bool {
    let values: Vec<f64> = sample.iter().map_while(|cells| cells[column].text.parse().ok()).collect();
    is_index(&values, has_name) || are_unsorted_dates(values)
}

/// Years with none left out, or numbers such as 20200131, in any order.
fn are_unsorted_dates(mut values: Vec<f64>) -> bool {
    values.sort_by(f64::total_cmp);
    let is_date = |value: &f64| {
        let number = *value as u64;
        YEARS.contains(&(value / 10_000.0))
            && (1..=12).contains(&(number / 100 % 100))
            && (1..=31).contains(&(number % 100))
    };
    let are_years = values.iter().all(|year| YEARS.contains(year))
        && values.windows(2).all(|pair| pair[1] - pair[0] == 1.0);
    values.len() >= ROWS_OF_AN_INDEX && is_index(&values, true) && (are_years || values.iter().all(is_date))
}

/// Numbers that rise evenly, or whole ones that rise and look like dates. A named column needs more rows.
pub(super) fn is_index(values: &[f64], has_name: bool) -> bool {
    let &[first, second, ..] = values else { return false };
    if !values.is_sorted_by(|a, b| a < b) {
        return false;
    }
    if values.iter().any(|value| value.fract() != 0.0) {
        let gap = (values[values.len() - 1] - first) / (values.len() - 1) as f64;
        let is_in_line =
            |(row, value): (usize, &f64)| (value - first - row as f64 * gap).abs() < ROUNDING * gap;
        return values.len() >= ROWS_OF_AN_INDEX && values.iter().enumerate().all(is_in_line);
    }
    let is_even = values.windows(2).all(|pair| pair[1] - pair[0] == second - first);
    let is_dated =
        DATE_SCALES.iter().any(|scale| values.iter().all(|value| YEARS.contains(&(value / scale))));
    match values.len() {
        ROWS_OF_AN_INDEX.. => is_even || is_dated,
        rows => !has_name && is_even && second - first == 1.0 && (is_dated || rows >= 4),
    }
}
