//! Finds the column that tells apart several series in one table.

use std::cmp::Ordering;
use std::collections::{HashMap, HashSet};

use super::Time;

/// The column among `width`, whose cells' hashes `marks` holds row by row, and how many values it has.
/// `order` lists the rows by time. Observed columns, from `first_observed` on, need more proof.
pub(super) fn find(
    times: &[Time],
    order: &[usize],
    marks: &[u32],
    width: usize,
    first_observed: usize,
) -> Option<(usize, usize)> {
    let groups = || order.chunk_by(|&a, &b| times[a] == times[b]);
    let (repeats, largest) = (times.len() - groups().count(), groups().map(<[_]>::len).max()?);
    if repeats == 0 && order.is_sorted() {
        return None;
    }
    let series = |column: usize| {
        let mark = |row: usize| marks[row * width + column];
        let mut rows_of: HashMap<u32, usize> = HashMap::new();
        order.iter().for_each(|&row| *rows_of.entry(mark(row)).or_default() += 1);
        let count = rows_of.len();
        let left: usize = groups()
            .map(|rows| rows.len() - rows.iter().map(|&row| mark(row)).collect::<HashSet<_>>().len())
            .sum();
        let runs_in_file = 1 + (1..times.len()).filter(|&row| mark(row) != mark(row - 1)).count();
        let runs_in_time = 1 + order.windows(2).filter(|pair| mark(pair[0]) != mark(pair[1])).count();
        // Either the series share their times, or they stand in blocks that sorting would mix.
        let share_times = 5 * repeats >= times.len() && 20 * left <= repeats;
        let are_stacked = runs_in_file == count && runs_in_time > count;
        let is_plausible = 2 * count <= times.len() && (column < first_observed || count <= largest);
        (count > 1 && is_plausible && (share_times || are_stacked)).then_some((column, count))
    };
    (0..width).filter_map(series).min_by_key(|&(_, count)| count)
}

/// Whether the same times are gone through several times over, one long run after another.
pub(super) fn starts_again(times: &[Time], order: &[usize]) -> bool {
    let repeats = order.windows(2).filter(|pair| times[pair[0]] == times[pair[1]]).count();
    let moves = |way: Ordering| times.windows(2).filter(|pair| pair[0].cmp(&pair[1]) == way).count();
    let (rises, falls) = (moves(Ordering::Less), moves(Ordering::Greater));
    5 * repeats >= times.len() && rises.min(falls) > 0 && 3 * rises.min(falls) < rises.max(falls)
}
