//! The three stages of Σ_j w_j 2^(−|x_i − m_j|²). On each axis the Gaussian is a
//! convolution of a narrow one from m to a node, a wide one between nodes, and a narrow one from a node to x.

use std::array::from_fn;
use std::f64::consts::{LN_2, PI};

use fearless_simd::prelude::*;

use super::survey::Bounds;
use crate::backend::cpu::math::exp;
use crate::backend::cpu::simd::{Vector, load, splat, vectorized};
use crate::backend::cpu::{Isa, Real, Rows, for_each_part};

const NODES_PER_UNIT: f64 = 3.25;
/// A narrow Gaussian's share of the variance. The trapezoid rule is then off by 5·10⁻⁷ for each of them.
const NARROW: f64 = 0.115;
/// The nodes on an axis that a point meets, and how many of them come before its cell.
const WINDOW: usize = 16;
const BEFORE: usize = WINDOW / 2 - 1;
/// The wide Gaussian reaches this many nodes to each side.
const BAND: usize = 36;
/// Beyond this many nodes from 0, f64 would place a point badly.
const FARTHEST: f64 = 1e9;

/// The points that are in hand at once. Where the nodes do not fit the cache, they go in the order of their cells.
const CHUNK: usize = 1 << 14;
const CACHED_NODES: usize = 1 << 15;
/// Groups of points spread onto nodes of their own, added in order, so the threads do not affect the result.
const MAX_GROUPS: usize = 32;
const GROUP_NODES_PER_POINT: usize = 8;

/// The nodes that the points within some bounds meet. The last axis is the fastest.
pub(super) struct Grid<const D: usize> {
    bounds: Bounds<D>,
    /// The number, counted from 0 in space, of the first cell.
    first: [f64; D],
    counts: [usize; D],
    parallel: bool,
}

/// A point's first node, and how far into its cell it lies.
struct Place<const D: usize> {
    point: u32,
    node: u32,
    fractions: [f64; D],
}

/// At a point: the sum of the terms, and of each times the way from the point to its source.
#[derive(Clone, Copy)]
pub(super) struct Reading<const D: usize> {
    pub(super) value: f64,
    pub(super) pull: [f64; D],
}

impl<const D: usize> Reading<D> {
    pub(super) const ZERO: Self = Self { value: 0.0, pull: [0.0; D] };
}

impl<const D: usize> Grid<D> {
    /// The nodes on each axis, unless the bounds are too far from 0.
    pub(super) fn extent(bounds: &Bounds<D>) -> Option<[f64; D]> {
        let [low, high] = [bounds.low, bounds.high].map(|face| face.map(|at| at * NODES_PER_UNIT));
        (low.iter().chain(&high).all(|at| at.abs() < FARTHEST))
            .then(|| from_fn(|k| (high[k] - low[k].floor()).floor() + WINDOW as f64))
    }

    pub(super) fn over(bounds: Bounds<D>, parallel: bool) -> Self {
        let counts =
            Self::extent(&bounds).expect("the route has counted the nodes").map(|count| count as usize);
        Self { bounds, first: bounds.low.map(|at| (at * NODES_PER_UNIT).floor()), counts, parallel }
    }

    fn nodes(&self) -> usize {
        self.counts.iter().product()
    }

    /// Of the points within the bounds.
    fn places<T: Real>(&self, points: &[[T; D]]) -> Vec<Place<D>> {
        let mut places = Vec::with_capacity(points.len());
        for (point, coordinates) in (0..).zip(points).filter(|(_, point)| self.bounds.holds(point)) {
            let (mut node, mut fractions) = (0, [0.0; D]);
            for (k, fraction) in fractions.iter_mut().enumerate() {
                let at = coordinates[k].get() * NODES_PER_UNIT - self.first[k];
                (node, *fraction) = (node * self.counts[k] as u32 + at as u32, at - f64::from(at as u32));
            }
            places.push(Place { point, node, fractions });
        }
        if D > 1 && self.nodes() > CACHED_NODES {
            places.sort_unstable_by_key(|place| place.node);
        }
        places
    }

    /// The nodes' masses, which sum to the weight of the points within the bounds.
    pub(super) fn spread<T: Real>(
        &self,
        points: &[[T; D]],
        weight: &(impl Fn(usize) -> f64 + Sync),
    ) -> Vec<f64> {
        let affordable = (GROUP_NODES_PER_POINT * points.len() / self.nodes()).clamp(1, MAX_GROUPS);
        let length = points.len().div_ceil(affordable).next_multiple_of(CHUNK);
        let mut groups = vec![Vec::new(); points.len().div_ceil(length)];
        for_each_part(
            self.parallel,
            points.chunks(length).zip(&mut groups).enumerate(),
            |(group, (points, masses))| {
                *masses = vec![0.0; self.nodes()];
                for (first, points) in (group * length..).step_by(CHUNK).zip(points.chunks(CHUNK)) {
                    let places = self.places(points);
                    let weights: Vec<f64> =
                        places.iter().map(|place| weight(first + place.point as usize)).collect();
                    self.deposit(&places, &weights, masses);
                }
            },
        );
        let add = |mut total: Vec<f64>, masses: Vec<f64>| {
            total.iter_mut().zip(masses).for_each(|(total, mass)| *total += mass);
            total
        };
        groups.into_iter().reduce(add).unwrap_or_default()
    }

    /// The field of `masses` at the nodes of `to`. Each pass takes the slowest axis, and makes it the fastest.
    pub(super) fn convolve(&self, mut masses: Vec<f64>, to: &Self) -> Vec<f64> {
        let wide = 1.0 - 2.0 * NARROW;
        let band: [f64; 2 * BAND + 1] =
            from_fn(|at| (-((at as f64 - BAND as f64) / NODES_PER_UNIT).powi(2) / wide).exp2() / wide.sqrt());
        for k in 0..D {
            let (lines, width) = (masses.len() / self.counts[k], to.counts[k]);
            let offset = (to.first[k] - self.first[k]) as isize - BAND as isize;
            let mut next = vec![0.0; lines * width];
            Rows { count: lines, width, parallel: self.parallel }.divide(
                &mut next,
                width * BAND,
                |own, out| {
                    let mut padded = vec![0.0; width.next_multiple_of(WINDOW) + 2 * BAND];
                    for (line, out) in own.zip(out.chunks_exact_mut(width)) {
                        for (at, value) in padded.iter_mut().enumerate() {
                            let source =
                                at.checked_add_signed(offset).filter(|&source| source < self.counts[k]);
                            *value = source.map_or(0.0, |source| masses[source * lines + line]);
                        }
                        if padded.iter().any(|&value| value != 0.0) {
                            filter(&band, &padded, out);
                        }
                    }
                },
            );
            masses = next;
        }
        masses
    }

    /// Writes `result` of the field's reading at each point within the bounds. Without `PULL`, that has the value alone.
    pub(super) fn read<T: Real, R: Send, const PULL: bool>(
        &self,
        field: &[f64],
        points: &[[T; D]],
        out: &mut [R],
        result: impl Fn(Reading<D>) -> R + Sync,
    ) {
        for_each_part(self.parallel, points.chunks(CHUNK).zip(out.chunks_mut(CHUNK)), |(points, out)| {
            let places = self.places(points);
            for (place, reading) in places.iter().zip(self.sample::<PULL>(field, &places)) {
                out[place.point as usize] = result(reading);
            }
        });
    }

    /// The kernels take every state for one of three axes, whose first ones may have a single node.
    const PLANES: usize = if D > 2 { WINDOW } else { 1 };
    const LINES: usize = if D > 1 { WINDOW } else { 1 };

    /// From one plane to the next, and from one line to the next.
    fn strides(&self) -> [usize; 2] {
        [self.nodes() / self.counts[0], self.counts[D - 1]]
    }

    fn deposit(&self, places: &[Place<D>], weights: &[f64], masses: &mut [f64]) {
        let [plane_stride, line_stride] = self.strides();
        vectorized!(Isa::get(), simd => for (place, weight) in places.iter().zip(weights) {
            let [[planes, lines, along], _] = windows::<_, D, false>(simd, place);
            for (plane, of_plane) in planes[..Self::PLANES].iter().enumerate() {
                let first = place.node as usize + plane * plane_stride;
                for (line, of_line) in lines[..Self::LINES].iter().enumerate() {
                    let masses = &mut masses[first + line * line_stride..][..WINDOW];
                    add_scaled(simd, weight * of_plane * of_line, &along, masses);
                }
            }
        });
    }

    fn sample<const PULL: bool>(&self, field: &[f64], places: &[Place<D>]) -> Vec<Reading<D>> {
        let mut readings = Vec::with_capacity(places.len());
        vectorized!(Isa::get(), simd => for place in places {
            readings.push(self.reading::<_, PULL>(simd, field, place));
        });
        readings
    }

    #[inline(always)]
    fn reading<S: Simd, const PULL: bool>(&self, simd: S, field: &[f64], place: &Place<D>) -> Reading<D> {
        let ([plane_stride, line_stride], zero) = (self.strides(), splat::<f64, S>(simd, 0.0));
        let [values, slopes] = windows::<S, D, PULL>(simd, place);
        let (mut value, mut pull) = (zero, [zero; 3]);
        for at in (0..WINDOW).step_by(Vector::<f64, S>::LEN) {
            let (mut sum, mut by_plane, mut by_line) = (zero, zero, zero);
            for plane in 0..Self::PLANES {
                let (first, mut of_plane, mut sloped) =
                    (place.node as usize + plane * plane_stride + at, zero, zero);
                for line in 0..Self::LINES {
                    let nodes = load(simd, field, first + line * line_stride);
                    of_plane = nodes.mul_add(values[1][line], of_plane);
                    sloped = nodes.mul_add(slopes[1][line], sloped);
                }
                sum = of_plane.mul_add(values[0][plane], sum);
                by_plane = of_plane.mul_add(slopes[0][plane], by_plane);
                by_line = sloped.mul_add(values[0][plane], by_line);
            }
            let along = load(simd, &values[2], at);
            value = sum.mul_add(along, value);
            pull = [
                by_plane.mul_add(along, pull[0]),
                by_line.mul_add(along, pull[1]),
                sum.mul_add(load(simd, &slopes[2], at), pull[2]),
            ];
        }
        let mut reading = Reading { value: value.reduce_sum(), ..Reading::ZERO };
        if PULL {
            for (out, pull) in reading.pull.iter_mut().zip(&pull[3 - D..]) {
                *out = pull.reduce_sum();
            }
        }
        reading
    }
}

/// For three axes, the narrow Gaussian at a point's nodes, scaled to sum to 1. With `PULL`, the same times
/// (z − x)/`NARROW`, whose mean over a pair's terms is m − x.
#[inline(always)]
fn windows<S: Simd, const D: usize, const PULL: bool>(simd: S, place: &Place<D>) -> [[[f64; WINDOW]; 3]; 2] {
    let (len, height) = (Vector::<f64, S>::LEN, (LN_2 / (PI * NARROW)).sqrt() / NODES_PER_UNIT);
    let offsets: [f64; WINDOW] = from_fn(|at| at as f64 - BEFORE as f64);
    let (mut values, mut slopes) = ([[1.0; WINDOW]; 3], [[0.0; WINDOW]; 3]);
    for (axis, &fraction) in (3 - D..).zip(&place.fractions) {
        for at in (0..WINDOW).step_by(len) {
            let gap = (load(simd, &offsets, at) - fraction) * NODES_PER_UNIT.recip();
            let value = exp::<f64, S>(simd, gap * gap * (-LN_2 / NARROW)) * height;
            value.store_slice(&mut values[axis][at..at + len]);
            if PULL {
                (value * gap * NARROW.recip()).store_slice(&mut slopes[axis][at..at + len]);
            }
        }
    }
    [values, slopes]
}

#[inline(always)]
fn add_scaled<S: Simd>(simd: S, factor: f64, values: &[f64; WINDOW], sums: &mut [f64]) {
    let len = Vector::<f64, S>::LEN;
    for at in (0..WINDOW).step_by(len) {
        load(simd, values, at).mul_add(factor, load(simd, sums, at)).store_slice(&mut sums[at..at + len]);
    }
}

/// out_i = Σ_t band_t padded_(i + t).
fn filter(band: &[f64], padded: &[f64], out: &mut [f64]) {
    vectorized!(Isa::get(), simd => for (first, out) in (0..).step_by(WINDOW).zip(out.chunks_mut(WINDOW)) {
        let mut sums = [0.0; WINDOW];
        for (&factor, values) in band.iter().zip(padded[first..].array_windows()) {
            add_scaled(simd, factor, values, &mut sums);
        }
        out.copy_from_slice(&sums[..out.len()]);
    });
}
