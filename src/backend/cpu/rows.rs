//! Kernels that move numbers between coordinates or between the rows of a lane.

use std::ops::Range;

use fearless_simd::prelude::*;

use super::buffer::{Rows, with_scratch};
use super::simd::{Isa, Real, Vector, head, load, splat, store, vectorized};

/// Sums over rows are made in blocks of this many, which bounds their rounding error.
pub(super) const SUM_BLOCK: usize = 256;

/// An operand by rows. A feed has a stride of 0.
#[derive(Clone, Copy)]
pub(super) struct View<'a, T> {
    pub(super) values: &'a [T],
    pub(super) width: usize,
    pub(super) stride: usize,
}

impl<'a, T> View<'a, T> {
    pub(super) fn row(&self, row: usize) -> &'a [T] {
        &self.values[row * self.stride..][..self.width]
    }
}

/// Row r of `out` is the `width` numbers that start at `start(r)`.
#[inline(always)]
pub(super) fn copy_rows<T: Real, S: Simd>(
    simd: S,
    from: &[T],
    width: usize,
    range: Range<usize>,
    out: &mut [T],
    start: impl Fn(usize) -> usize,
) {
    if width == 1 {
        return out.iter_mut().zip(range).for_each(|(out, row)| *out = from[start(row)]);
    }
    for (place, row) in range.enumerate() {
        let (start, mut k) = (start(row), 0);
        while k < width {
            store::<T, S>(load(simd, from, start + k), out, place * width + k);
            k += Vector::<T, S>::LEN;
        }
    }
}

#[inline(always)]
pub(super) fn fill_rows<T: Real, S: Simd>(
    simd: S,
    from: View<'_, T>,
    width: usize,
    range: Range<usize>,
    out: &mut [T],
) {
    if from.stride == 0 {
        return out[..range.len() * width].fill(from.values[0]);
    }
    for (place, row) in range.enumerate() {
        let (value, mut k) = (Vector::<T, S>::splat(simd, from.values[row]), 0);
        while k < width {
            store::<T, S>(value, out, place * width + k);
            k += Vector::<T, S>::LEN;
        }
    }
}

pub(super) fn spread<T: Real>(from: View<'_, T>, rows: Rows, out: &mut [T]) {
    if from.width > 1 {
        return window(from, 0, rows, out);
    }
    rows.divide(
        out,
        rows.width,
        |range, out| vectorized!(Isa::get(), simd => fill_rows(simd, from, rows.width, range, out)),
    );
}

pub(super) fn window<T: Real>(from: View<'_, T>, offset: isize, rows: Rows, out: &mut [T]) {
    let (skip, pad) = (offset.max(0) as usize, (-offset).max(0) as usize);
    rows.divide(out, rows.width, |range, out| {
        if pad == 0 && skip + rows.width <= from.width {
            let start = |row: usize| row * from.stride + skip;
            return vectorized!(Isa::get(), simd => copy_rows(simd, from.values, rows.width, range, out, start));
        }
        out[..range.len() * rows.width].fill(T::ZERO);
        if (from.width, from.stride) == (1, 1) {
            let places = out.chunks_exact_mut(rows.width).map(|row| &mut row[pad]);
            return places.zip(&from.values[range]).for_each(|(out, value)| *out = *value);
        }
        for (out, row) in out.chunks_mut(rows.width).zip(range) {
            out[pad..].iter_mut().zip(&from.row(row)[skip..]).for_each(|(out, value)| *out = *value);
        }
    });
}

/// Adds `part` to the coordinates from `start` on.
pub(super) fn add_part<T: Real>(part: View<'_, T>, start: usize, rows: Rows, out: &mut [T]) {
    rows.divide(out, rows.width, |range, out| {
        let wholes = out.chunks_exact_mut(rows.width);
        if (part.width, part.stride) == (1, 1) {
            return wholes.zip(&part.values[range]).for_each(|(whole, value)| whole[start] += *value);
        }
        wholes.zip(range).for_each(|(whole, row)| add_row(part.row(row), &mut whole[start..]));
    });
}

/// Calls `work` with each lane's share of `range`, the lane's first row, and that share's part of `out`.
#[inline(always)]
fn by_lanes<T>(
    range: Range<usize>,
    n: usize,
    width: usize,
    out: &mut [T],
    mut work: impl FnMut(Range<usize>, usize, &mut [T]),
) {
    let mut first = if range.start == 0 { 0 } else { range.start / n * n };
    while first < range.end {
        let share = first.max(range.start)..range.end.min(first + n);
        work(share.clone(), first, &mut out[(share.start - range.start) * width..]);
        first += n;
    }
}

/// Each row's ancestor in its lane of `n` rows, or without `ancestors` the lane's first row.
pub(super) fn gather<T: Real>(from: &[T], ancestors: Option<&[u32]>, n: usize, rows: Rows, out: &mut [T]) {
    let width = rows.width;
    rows.divide(out, 4 * width, |range, out| {
        by_lanes(range, n, width, out, |share, first, out| {
            let start =
                |row: usize| (first + ancestors.map_or(0, |ancestors| ancestors[row] as usize)) * width;
            vectorized!(Isa::get(), simd => copy_rows(simd, from, width, share, out, start));
        });
    });
}

/// `to[k] += from[k]`, where `from` has slack to read.
#[inline(always)]
fn add_row<T: Real>(from: &[T], to: &mut [T]) {
    to.iter_mut().zip(from).for_each(|(sum, value)| *sum += *value);
}

/// Adds the sum of `count` rows to `out[..width]`.
#[inline(always)]
fn add_rows_with<T: Real, S: Simd>(simd: S, from: &[T], count: usize, width: usize, out: &mut [T]) {
    let len = Vector::<T, S>::LEN;
    if width == 1 {
        let mut total = 0.0;
        for start in (0..count).step_by(SUM_BLOCK * len) {
            total += sum_of::<T, S>(simd, &from[start..], (count - start).min(SUM_BLOCK * len)).get();
        }
        return out[0] += T::of(total);
    }
    for start in (0..count).step_by(SUM_BLOCK) {
        let mut k = 0;
        while k < width {
            let mut sum = splat::<T, S>(simd, 0.0);
            for row in start..count.min(start + SUM_BLOCK) {
                sum += load(simd, from, row * width + k);
            }
            if k + len <= width {
                store::<T, S>(load(simd, out, k) + sum, out, k);
            } else {
                add_row(sum.as_slice(), &mut out[k..width]);
            }
            k += len;
        }
    }
}

pub(super) fn add_rows<T: Real>(from: &[T], count: usize, width: usize, out: &mut [T]) {
    vectorized!(Isa::get(), simd => add_rows_with(simd, from, count, width, out));
}

/// The sum over each row's children, who stand together since ancestors ascend.
pub(super) fn scatter<T: Real>(from: &[T], ancestors: &[u32], n: usize, rows: Rows, out: &mut [T]) {
    let width = rows.width;
    out[..rows.count * width].fill(T::ZERO);
    for first in (0..rows.count).step_by(n) {
        let mut child = first;
        for family in ancestors[first..first + n].chunk_by(|a, b| a == b) {
            let (children, sum) =
                (&from[child * width..], &mut out[(first + family[0] as usize) * width..][..width]);
            if family.len() == 1 {
                add_row(children, sum);
            } else {
                add_rows(children, family.len(), width, sum);
            }
            child += family.len();
        }
    }
}

pub(super) fn average<T: Real>(from: &[T], n: usize, rows: Rows, out: &mut [T]) {
    let width = rows.width;
    with_scratch(width, |mean: &mut [T]| {
        for first in (0..rows.count).step_by(n) {
            mean[..width].fill(T::ZERO);
            add_rows(&from[first * width..], n, width, mean);
            mean[..width].iter_mut().for_each(|sum| *sum /= T::of(n as f64));
            let lane = Rows { count: n, width, parallel: false };
            spread(View { values: mean, width, stride: 0 }, lane, &mut out[first * width..]);
        }
    });
}

/// The sum of the first `count` numbers, after which there is slack to read.
#[inline(always)]
fn sum_of<T: Real, S: Simd>(simd: S, values: &[T], count: usize) -> T {
    let len = Vector::<T, S>::LEN;
    let whole = count / len * len;
    let mut sum = head::<T, S>(simd, load(simd, values, whole), count - whole, 0.0);
    for part in values[..whole].chunks_exact(len) {
        sum += Vector::<T, S>::from_slice(simd, part);
    }
    sum.reduce_sum()
}

#[inline(always)]
pub(super) fn sum_each<T: Real, S: Simd>(simd: S, from: View<'_, T>, range: Range<usize>, out: &mut [T]) {
    for (out, row) in out.iter_mut().zip(range) {
        *out = sum_of::<T, S>(simd, &from.values[row * from.stride..], from.width);
    }
}

pub(super) fn sum<T: Real>(from: View<'_, T>, rows: Rows, out: &mut [T]) {
    rows.divide(
        out,
        from.width + 16,
        |range, out| vectorized!(Isa::get(), simd => sum_each(simd, from, range, out)),
    );
}

pub(super) fn peak<T: Real>(from: View<'_, T>, rows: Rows, out: &mut [T]) {
    let larger = |best: T, value: T| if value > best || value.get().is_nan() { value } else { best };
    rows.divide(out, 4 * from.width, |range, out| {
        for (out, row) in out.iter_mut().zip(range) {
            *out = from.row(row).iter().copied().fold(T::of(f64::NEG_INFINITY), larger);
        }
    });
}

/// Where row `index` of a table starts. The index is checked after the run, so here it is only kept in bounds.
pub(super) fn table_row<T: Real>(index: T, table_width: usize, width: usize) -> usize {
    (index.get() as usize).saturating_mul(width).min(table_width - width)
}

pub(super) fn lookup<T: Real>(table: View<'_, T>, index: &[T], rows: Rows, out: &mut [T]) {
    let start = |row: usize| table_row(index[row], table.width, rows.width);
    vectorized!(Isa::get(), simd => copy_rows(simd, table.values, rows.width, 0..rows.count, out, start));
}

pub(super) fn add_to_table<T: Real>(index: &[T], adjoint: View<'_, T>, count: usize, table: &mut [T]) {
    for (row, &index) in index[..count].iter().enumerate() {
        let start = table_row(index, table.len(), adjoint.width);
        add_row(adjoint.row(row), &mut table[start..]);
    }
}
