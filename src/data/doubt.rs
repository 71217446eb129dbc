//! What the first rows show to be doubtful about the way that a table was taken.

use super::Origin;
use super::cell::{Cell, Kind};
use super::index::{ROWS_OF_AN_INDEX, holds_index};
use crate::warning::Warning;

fn numbers(rows: &[Vec<Cell>], column: usize) -> Vec<f64> {
    rows.iter()
        .filter_map(|cells| cells[column].text.parse().ok())
        .filter(|value: &f64| value.is_finite())
        .collect()
}

/// Whether a first row of `0`, or `0,1,2`, is so unlike the others that it may be the names that pandas gives.
pub(super) fn starts_with_numbering(rows: &[Vec<Cell>], width: usize) -> bool {
    let [first, rest @ ..] = rows else { return false };
    let stands_out = |column: usize| {
        let values = numbers(rest, column);
        let mut moves: Vec<f64> = values.windows(2).map(|pair| (pair[1] - pair[0]).abs()).collect();
        moves.sort_by(f64::total_cmp);
        let Some(&usual) = moves.get(moves.len() / 2).filter(|_| moves.len() > 1) else { return false };
        let own = column as f64;
        let is_outside = values.iter().all(|&value| value > own) || values.iter().all(|&value| value < own);
        let mut cells = rest.iter().map(|cells| &cells[column]).filter(|cell| cell.kind() == Kind::Number);
        (is_outside && (values[0] - own).abs() > 3.0 * usual)
            || cells.all(|cell| cell.text.contains(['.', 'e']))
    };
    (0..width).all(|column| first[column].text == column.to_string())
        && (width == 1 || !holds_index(rows, 0, false))
        && 2 * (0..width).filter(|&column| stands_out(column)).count() >= width
}

pub(super) fn numbering(origin: &Origin, line: usize) -> Warning {
    let message = format!(
        "{} was taken as data, but is unlike the rest, and may be the header that pandas gives to columns with no \
         name: if so remove it, and if not put the columns' names above it",
        origin.row(line)
    );
    Warning::new("doubtful-header", message)
}

/// Whether a column goes one way, mostly by its smallest step: a count of days with the weekends left out.
pub(super) fn counts_along(rows: &[Vec<Cell>], column: usize) -> bool {
    let values = numbers(rows, column);
    let is_strict = values.is_sorted_by(|a, b| a < b) || values.is_sorted_by(|a, b| a > b);
    let moves = || values.windows(2).map(|pair| (pair[1] - pair[0]).abs());
    let least = moves().fold(f64::INFINITY, f64::min);
    is_strict
        && values.len() >= ROWS_OF_AN_INDEX
        && 3 * moves().filter(|length| *length < 1.02 * least).count() >= 2 * (values.len() - 1)
}

/// Whether a column never falls, and is not constant.
pub(super) fn rises(rows: &[Vec<Cell>], column: usize) -> bool {
    let values = numbers(rows, column);
    values.len() >= 4 && values.is_sorted() && values[0] < values[values.len() - 1]
}
