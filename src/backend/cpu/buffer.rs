//! Aligned storage, scratch space, and the division of rows among threads.

use std::cell::RefCell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut, Range};

use rayon::prelude::*;

use super::simd::{MAX_LANES, Real};
use crate::interrupt;

/// Work worth waking a thread for, in units of about one vector lane's operation.
pub(crate) const PARALLEL_WORK: usize = 1 << 17;

#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
struct Line([u64; 8]);

/// Numbers that start on a cache line and end in at least a vector of slack.
#[derive(Clone, Default)]
pub(crate) struct Buffer<T> {
    lines: Vec<Line>,
    number: PhantomData<T>,
}

impl<T: Real> Buffer<T> {
    pub(crate) fn zeros(len: usize) -> Self {
        let mut buffer = Self { lines: Vec::new(), number: PhantomData };
        buffer.fit(len);
        buffer
    }

    /// Grows to hold `len` numbers, keeping those that it has.
    #[inline]
    pub(crate) fn fit(&mut self, len: usize) {
        let lines = ((len.next_multiple_of(MAX_LANES) + MAX_LANES) * size_of::<T>()) / size_of::<Line>();
        if self.lines.len() < lines {
            self.lines.resize(lines, Line([0; 8]));
        }
    }
}

impl<T: Real> Deref for Buffer<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        bytemuck::cast_slice(&self.lines)
    }
}

impl<T: Real> DerefMut for Buffer<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        bytemuck::cast_slice_mut(&mut self.lines)
    }
}

thread_local! {
    static SCRATCH: RefCell<Buffer<f64>> = RefCell::default();
}

/// Lends this thread's scratch space, with stale contents. `work` must not wait on other threads.
pub(crate) fn with_scratch<T: Real, R>(len: usize, work: impl FnOnce(&mut [T]) -> R) -> R {
    SCRATCH.with_borrow_mut(|scratch| {
        scratch.fit(len);
        work(bytemuck::cast_slice_mut(scratch))
    })
}

/// The rows that a kernel writes.
#[derive(Clone, Copy)]
pub(crate) struct Rows {
    pub(crate) count: usize,
    pub(crate) width: usize,
    /// Whether the current thread pool may be used.
    pub(crate) parallel: bool,
}

impl Rows {
    /// The rows in a block of about 1,024 numbers. Blocks start on a vector's boundary.
    pub(crate) fn block(width: usize) -> usize {
        2 * MAX_LANES * (32usize >> width.ilog2().min(5))
    }

    /// Calls `work` on ranges of rows, each with its part of `out`; in parallel if that pays,
    /// given the `cost` of a row. Every row's result must be the same however they are divided.
    #[inline]
    pub(crate) fn divide<T: Send>(
        self,
        out: &mut [T],
        cost: usize,
        work: impl Fn(Range<usize>, &mut [T]) + Sync,
    ) {
        if self.parallel && self.count * cost >= PARALLEL_WORK {
            self.in_parallel(out, cost, &work);
        } else {
            work(0..self.count, out);
        }
    }

    fn in_parallel<T: Send>(
        self,
        out: &mut [T],
        cost: usize,
        work: &(dyn Fn(Range<usize>, &mut [T]) + Sync),
    ) {
        let tasks = 8 * rayon::current_num_threads();
        let step = (PARALLEL_WORK / 4).div_ceil(cost).max(self.count / tasks).next_multiple_of(2 * MAX_LANES);
        out.par_chunks_mut(step * self.width).enumerate().for_each(|(index, part)| {
            if index * step < self.count {
                work(index * step..self.count.min((index + 1) * step), part);
            }
        });
    }
}

/// Does `work` on each of `parts`, in the current thread pool if `parallel` and there are several.
#[inline]
pub(crate) fn for_each_part<P: Send>(
    parallel: bool,
    parts: impl Iterator<Item = P>,
    work: impl Fn(P) + Sync,
) {
    if parallel && parts.size_hint().0 > 1 {
        let (work, stop) = (&work as &(dyn Fn(P) + Sync), interrupt::current());
        parts
            .collect::<Vec<P>>()
            .into_par_iter()
            .for_each(|part| interrupt::under(stop.clone(), || work(part)));
    } else {
        parts.for_each(work);
    }
}
