//! Where a lane's rows and components lie, and the boxes that a lattice may cover.

use std::array::from_fn;
use std::ops::Range;

use super::pairs::Pairs;
use crate::backend::Real;
use crate::backend::cpu::for_each_part;
use crate::graph::LOG_ZERO;

/// A component whose share of every row is below 2 to this power need not be covered.
const NEGLIGIBLE: f64 = -80.0;

/// The particles that are worth a thread of their own in a quick pass.
pub(super) const PASS_CHUNK: usize = 1 << 15;

/// A box. It holds no NaN.
#[derive(Clone, Copy)]
pub(super) struct Bounds<const D: usize> {
    pub(super) low: [f64; D],
    pub(super) high: [f64; D],
}

impl<const D: usize> Bounds<D> {
    const EMPTY: Self = Self { low: [f64::INFINITY; D], high: [f64::NEG_INFINITY; D] };

    #[inline]
    fn include(&mut self, point: [f64; D]) {
        for (k, value) in point.into_iter().enumerate() {
            self.low[k] = if value < self.low[k] { value } else { self.low[k] };
            self.high[k] = if value > self.high[k] { value } else { self.high[k] };
        }
    }

    fn union(self, other: Self) -> Self {
        Self {
            low: from_fn(|k| self.low[k].min(other.low[k])),
            high: from_fn(|k| self.high[k].max(other.high[k])),
        }
    }

    #[inline]
    pub(super) fn holds<T: Real>(&self, point: &[T; D]) -> bool {
        (0..D).all(|k| self.low[k] <= point[k].get() && point[k].get() <= self.high[k])
    }

    fn is_proper(&self) -> bool {
        (0..D).all(|k| (0.0..f64::INFINITY).contains(&(self.high[k] - self.low[k])))
    }

    /// For each of the ascending `trims`, the box that leaves that many of `points` beyond each of its faces.
    fn trimmed<'a, T: Real>(points: impl Iterator<Item = &'a [T; D]> + Clone, trims: &[usize]) -> Vec<Self> {
        let mut boxes = vec![Self::EMPTY; trims.len()];
        for (k, sign) in (0..D).flat_map(|k| [(k, 1.0), (k, -1.0)]) {
            let mut values: Vec<f64> = points.clone().map(|point| sign * point[k].get()).collect();
            let Some(middle) = values.len().checked_sub(1).map(|last| last / 2) else { break };
            for (bounds, trim) in boxes.iter_mut().zip(trims).rev() {
                let rank = middle.min(*trim);
                let face = if sign > 0.0 { &mut bounds.low } else { &mut bounds.high };
                face[k] = sign * *values.select_nth_unstable_by(rank, f64::total_cmp).1;
                values.truncate(rank + 1);
            }
        }
        boxes
    }
}

/// What a lattice covers.
#[derive(Clone, Copy)]
pub(super) struct Layout<const D: usize> {
    pub(super) rows: Bounds<D>,
    pub(super) means: Bounds<D>,
    /// The largest precision on each axis.
    pub(super) sharpest: [f64; D],
    /// At most this many points lie beyond each of those limits.
    pub(super) trim: usize,
}

impl<const D: usize> Layout<D> {
    #[inline]
    pub(super) fn holds_component<T: Real>(&self, pairs: &Pairs<'_, T, D>, column: usize) -> bool {
        let precision = pairs.precision_of(column);
        self.means.holds(&pairs.mean[column]) && (0..D).all(|k| precision[k] <= self.sharpest[k])
    }

    pub(super) fn is_proper(&self) -> bool {
        self.rows.is_proper() && self.means.is_proper() && self.sharpest.iter().all(|h| h.is_normal())
    }
}

pub(super) struct Survey<'a, T, const D: usize> {
    pub(super) pairs: Pairs<'a, T, D>,
    pub(super) parallel: bool,
    /// The largest bias.
    pub(super) heaviest: f64,
    rows: Bounds<D>,
    /// A score below this is negligible in any row.
    floor: f64,
}

/// The results of `work` on chunks of `count` particles, in order.
fn by_chunks<R: Send>(count: usize, parallel: bool, work: impl Fn(Range<usize>) -> R + Sync) -> Vec<R> {
    let mut results: Vec<Option<R>> = (0..count.div_ceil(PASS_CHUNK)).map(|_| None).collect();
    for_each_part(parallel, results.iter_mut().enumerate(), |(chunk, result)| {
        *result = Some(work(chunk * PASS_CHUNK..count.min((chunk + 1) * PASS_CHUNK)));
    });
    results.into_iter().flatten().collect()
}

impl<'a, T: Real, const D: usize> Survey<'a, T, D> {
    pub(super) fn of(pairs: Pairs<'a, T, D>, parallel: bool) -> Self {
        let heavier = |a: (usize, f64), b: (usize, f64)| if b.1 > a.1 { b } else { a };
        let chunks = by_chunks(pairs.x.len(), parallel, |chunk| {
            let (mut rows, mut chief) = (Bounds::EMPTY, (0, f64::NEG_INFINITY));
            for own in chunk {
                rows.include(pairs.x[own].map(T::get));
                chief = heavier(chief, (own, pairs.bias[own].get()));
            }
            (rows, chief)
        });
        let rows = chunks.iter().map(|chunk| chunk.0).fold(Bounds::EMPTY, Bounds::union);
        let (chief, heaviest) = chunks.iter().map(|chunk| chunk.1).fold(chunks[0].1, heavier);
        // Every row's sum is at least the heaviest component's term at the farthest corner.
        let (mean, precision) = (pairs.mean[chief].map(T::get), pairs.precision_of(chief));
        let loss = |k: usize| precision[k] * (mean[k] - rows.low[k]).max(rows.high[k] - mean[k]).powi(2);
        let floor = (heaviest - (0..D).map(loss).sum::<f64>() + NEGLIGIBLE).max(0.5 * LOG_ZERO);
        Self { pairs, parallel, heaviest, rows, floor }
    }

    /// A NaN matters, so that it reaches the result.
    #[inline]
    fn matters(&self, column: usize) -> bool {
        let (mean, precision) = (self.pairs.mean[column].map(T::get), self.pairs.precision_of(column));
        let mut best = self.pairs.bias[column].get();
        for k in 0..D {
            let (below, above) = (self.rows.low[k] - mean[k], mean[k] - self.rows.high[k]);
            let gap = if below > above { below } else { above };
            best -= if gap < 0.0 { 0.0 } else { precision[k] * gap * gap };
        }
        best >= self.floor || best.is_nan()
    }

    /// The rows or columns of which `holds` is true.
    pub(super) fn those(&self, holds: impl Fn(usize) -> bool + Sync) -> Vec<usize> {
        let of_chunk = |chunk: Range<usize>| {
            let mut found = Vec::new();
            chunk.filter(|&own| holds(own)).for_each(|own| found.push(own));
            found
        };
        by_chunks(self.pairs.x.len(), self.parallel, of_chunk).concat()
    }

    /// The layout that leaves nothing out.
    pub(super) fn whole(&self) -> Layout<D> {
        let chunks = by_chunks(self.pairs.x.len(), self.parallel, |chunk| {
            let (mut means, mut precisions) = (Bounds::EMPTY, Bounds::EMPTY);
            for column in chunk {
                if self.matters(column) {
                    means.include(self.pairs.mean[column].map(T::get));
                    precisions.include(self.pairs.precision_of(column));
                }
            }
            [means, precisions]
        });
        let [means, precisions] =
            from_fn(|at| chunks.iter().map(|chunk| chunk[at]).fold(Bounds::EMPTY, Bounds::union));
        Layout { rows: self.rows, means, sharpest: precisions.high, trim: 0 }
    }

    /// Layouts that leave out 1, 4, 16 … points beyond each limit.
    pub(super) fn trimmed(&self) -> Vec<Layout<D>> {
        let Pairs { x, mean, precision, .. } = self.pairs;
        let trims: Vec<usize> = std::iter::successors(Some(1), |trim| Some(4 * trim))
            .take_while(|trim| 16 * trim <= x.len())
            .collect();
        let components = self.those(|column| self.matters(column));
        let of_components =
            |points: &[[T; D]]| Bounds::trimmed(components.iter().map(|&j| &points[j]), &trims);
        let (rows, means, precisions) =
            (Bounds::trimmed(x.iter(), &trims), of_components(mean), precision.map(of_components));
        let layout = |(at, &trim): (usize, &usize)| {
            let sharpest = precisions.as_ref().map_or([1.0; D], |precisions| precisions[at].high);
            Layout { rows: rows[at], means: means[at], sharpest, trim }
        };
        trims.iter().enumerate().map(layout).collect()
    }

    /// The components that matter, and that `layout` leaves out.
    pub(super) fn strays(&self, layout: &Layout<D>) -> Vec<usize> {
        self.those(|column| !layout.holds_component(&self.pairs, column) && self.matters(column))
    }
}
