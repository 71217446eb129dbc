//! Finds the particles on which ascending points fall, when the weights are laid end to end. No branch
//! here depends on a single weight, since the processor could not predict it.

use fearless_simd::prelude::*;
use fearless_simd::{f64x8, u32x8};

use super::weights::{BLOCK, Weights};
use crate::backend::Real;

/// Points and running sums are taken this many at a time.
pub(super) const GROUP: usize = 8;
/// The scratch space that a block's running sums need.
pub(super) const SUMS: usize = BLOCK + GROUP;

#[inline(always)]
pub(super) fn widened<T: Real, S: Simd>(simd: S, group: &[T; GROUP]) -> f64x8<S> {
    f64x8::load_array(simd, group.map(T::get))
}

/// A running sum or maximum, by groups: each result is the one a group before, joined with the eight
/// values since.
pub(super) struct Scan<V> {
    /// The last group's windows of 1, 2 and 4 values, and its results.
    before: [V; 4],
}

impl<V: Copy> Scan<V> {
    #[inline(always)]
    pub(super) fn from_zero(zero: V) -> Self {
        Self { before: [zero; 4] }
    }

    #[inline(always)]
    fn next<S: Simd>(&mut self, ones: V, join: impl Fn(V, V) -> V) -> V
    where
        V: SimdBase<S>,
    {
        let twos = join(ones, self.before[0].slide::<7>(ones));
        let fours = join(twos, self.before[1].slide::<6>(twos));
        let all = join(self.before[3], join(fours, self.before[2].slide::<4>(fours)));
        self.before = [ones, twos, fours, all];
        all
    }
}

impl<S: Simd> Scan<f64x8<S>> {
    /// The next running sums, of values that come to about `total` in the end. Each value is first rounded to
    /// the last place of twice that total. Their sums are then exact in any order, so they never fall,
    /// and a value of 0 adds nothing.
    #[inline(always)]
    pub(super) fn sums(&mut self, values: f64x8<S>, total: f64) -> f64x8<S> {
        self.next(
            (values + 2.0 * total) - 2.0 * total,
            #[inline(always)]
            |a, b| a + b,
        )
    }
}

/// Writes `finish` of the running sums within a block, and returns the block's last particle with some weight.
#[inline(always)]
fn running_sums<T: Real, S: Simd>(
    simd: S,
    weights: &Weights<T>,
    block: usize,
    out: &mut [f64],
    finish: impl Fn(f64x8<S>) -> f64x8<S>,
) -> usize {
    let ((values, last), share) = (weights.up_to_last_alive(block), weights.shares()[block]);
    let mut scan = Scan::from_zero(f64x8::splat(simd, 0.0));
    for (values, out) in values.iter().zip(out.as_chunks_mut::<GROUP>().0) {
        finish(scan.sums(widened(simd, values), share.sum) + share.start).store_array(out);
    }
    last
}

/// Writes for each place in `out` the particle on which its point falls. `points` ascend, are less than the
/// total weight, and go on for a group past the end of `out`.
#[inline(always)]
pub(super) fn locate<T: Real, S: Simd>(
    simd: S,
    weights: &Weights<T>,
    points: &[f64],
    sums: &mut [f64],
    out: &mut [u32],
) {
    let (shares, mut done) = (weights.shares(), 0);
    while done < out.len() {
        let block = shares.partition_point(|share| share.end() <= points[done]);
        let count = match shares.get(block + 1) {
            Some(next) => points[done..out.len()].partition_point(|&point| point < next.start),
            None => out.len() - done,
        };
        let last = running_sums(
            simd,
            weights,
            block,
            sums,
            #[inline(always)]
            |sums| sums,
        );
        // However the sums were rounded, no point passes the last particle.
        sums[last..last + GROUP].fill(f64::INFINITY);
        merge(simd, &points[done..], count, sums, (block * BLOCK) as u32, &mut out[done..]);
        done += count;
    }
}

/// Counts, from `first` on, the sums that each of `count` points has passed. A group of points meets a group of
/// sums, and the one that ends lower makes way for the next. Later places in `out` may be overwritten.
#[inline(always)]
fn merge<S: Simd>(simd: S, points: &[f64], count: usize, sums: &[f64], first: u32, out: &mut [u32]) {
    let (points, sums) =
        (&points.as_chunks::<GROUP>().0[..count.div_ceil(GROUP)], sums.as_chunks::<GROUP>().0);
    let (whole, rest) = out.as_chunks_mut::<GROUP>();
    let (mut i, mut j, mut passed) = (0, 0, u32x8::splat(simd, first));
    // If the compiler saw that a group's last point is read by itself too, it would load the group in pieces.
    let (mut spare, again) = ([0; GROUP], &std::hint::black_box(points)[..points.len()]);
    while let (Some(points), Some(sums)) = (points.get(i), sums.get(j)) {
        let group = f64x8::load_array_ref(simd, points);
        let mut less = group.simd_ge(sums[0]).to_vector();
        for &sum in &sums[1..] {
            less += group.simd_ge(sum).to_vector();
        }
        let (low, high) = less.split();
        // A point that has not passed all earlier sums passes none of these, and keeps its count.
        passed = passed.min(first + (j * GROUP) as u32) - low.narrow(high).cast_unsigned();
        passed.store_array(whole.get_mut(i).unwrap_or(&mut spare));
        // Positive numbers are in the order of their bits, which are quicker to compare.
        let are_found = again[i][GROUP - 1].to_bits() < sums[GROUP - 1].to_bits();
        passed |= u32::from(are_found).wrapping_neg();
        (i, j) = (i + usize::from(are_found), j + usize::from(!are_found));
    }
    if points.len() > whole.len() {
        rest.iter_mut().zip(spare).for_each(|(out, particle)| *out = particle);
    }
}

/// The points (i + `offset`) / `density`, for i from `first` on.
#[derive(Clone, Copy)]
pub(super) struct Comb {
    pub(super) first: usize,
    pub(super) offset: f64,
    pub(super) density: f64,
}

impl Comb {
    #[inline(always)]
    fn points_below<S: Simd>(self, sums: f64x8<S>) -> f64x8<S> {
        ((sums * self.density - self.offset).ceil() - self.first as u32 as f64).max(0.0)
    }

    /// Writes the particle on which each point falls. Evenly spaced points need no search: a particle marks the
    /// place where its offspring begin, and a running maximum fills in the rest.
    #[inline(always)]
    pub(super) fn locate<T: Real, S: Simd>(
        self,
        simd: S,
        weights: &Weights<T>,
        places: &mut [f64],
        out: &mut [u32],
    ) {
        let shares = weights.shares();
        let place_of = |sum: f64| {
            ((sum * self.density - self.offset).ceil() - self.first as u32 as f64).max(0.0) as u32 as usize
        };
        let begun = shares.partition_point(|share| place_of(share.start) == 0);
        let first = shares[..begun].iter().rposition(|share| share.sum > 0.0).unwrap_or(0);
        out.fill(0);
        for (block, share) in shares.iter().enumerate().skip(first) {
            let place = place_of(share.start);
            if place >= out.len() {
                break;
            }
            if block > first && place == place_of(share.end()) {
                continue;
            }
            let last = running_sums(
                simd,
                weights,
                block,
                places,
                #[inline(always)]
                |sums| self.points_below(sums) + f64::ROUNDER,
            );
            out[place] = (block * BLOCK) as u32;
            // One with no offspring is overwritten by the next.
            for (place, next) in places[..last].iter().zip((block * BLOCK + 1) as u32..u32::MAX) {
                if let Some(mark) = out.get_mut(place.to_bits() as u32 as usize) {
                    *mark = next;
                }
            }
        }
        fill_between_marks(simd, out);
    }
}

/// Gives each place the largest mark so far.
#[inline(always)]
pub(super) fn fill_between_marks<S: Simd>(simd: S, marks: &mut [u32]) {
    let ((whole, rest), mut scan) = (marks.as_chunks_mut::<GROUP>(), Scan::from_zero(u32x8::splat(simd, 0)));
    for marks in &mut *whole {
        scan.next(
            u32x8::load_array_ref(simd, marks),
            #[inline(always)]
            |a, b| a.max(b),
        )
        .store_array(marks);
    }
    let mut latest = whole.last().map_or(0, |marks| marks[GROUP - 1]);
    for mark in rest {
        latest = latest.max(*mark);
        *mark = latest;
    }
}
