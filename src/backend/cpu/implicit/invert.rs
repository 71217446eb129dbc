//! Solves u_k = Φ(noise) for each coordinate in turn, by Halley's method on the log of the nearer tail, within a bracket.

use std::f64::consts::SQRT_2;
use std::ops::Range;

use fearless_simd::prelude::*;

use super::shares::{
    Components, Coordinate, DRAWS, LogShares, each, exp2_or_zero, load_four, signed_tails, totals,
};
use crate::backend::cpu::simd::{Real, Vector, load, splat};

/// Bisection alone needs fewer.
const MAX_STEPS: usize = 200;

pub(super) fn scratch_len<T>(components: &Components<T>) -> usize {
    2 * DRAWS * components.padded
}

/// The mixture at a point, with shares that are not normalised.
#[derive(Clone, Copy)]
struct Point {
    tail: f64,
    density: f64,
    slope: f64,
}

/// The search for one draw's coordinate.
#[derive(Clone, Copy)]
struct Search {
    x: f64,
    low: f64,
    high: f64,
    /// 1 if the nearer tail is the lower one, else −1.
    side: f64,
    /// That tail at the root.
    target: f64,
    /// The least sd among the components with a share.
    narrowest: f64,
    last_step: f64,
    is_settled: bool,
}

impl Search {
    fn step<T: Real>(&mut self, Point { tail, density, slope }: Point) {
        if self.is_settled {
            return;
        }
        let excess = (tail / self.target).ln() * self.side;
        if excess < 0.0 {
            self.low = self.x;
        } else if excess > 0.0 {
            self.high = self.x;
        }
        let newton = excess * tail / density;
        let bend = 0.5 * newton * (slope / density - self.side * density / tail);
        let halley = self.x - newton / (1.0 - bend.clamp(-0.5, 0.5));
        let is_good =
            (self.low..=self.high).contains(&halley) && (halley - self.x).abs() <= 0.5 * self.last_step;
        let next = if is_good { halley } else { f64::midpoint(self.low, self.high) };
        // Halley's step leaves an error of about its own cube.
        let (rounding, short) = if size_of::<T>() == 4 { (1e-7, 2e-3) } else { (2e-16, 1e-5) };
        let is_near = is_good && bend.abs() < short;
        let enough = rounding * next.abs() + self.narrowest * if is_near { short } else { rounding };
        self.last_step = (next - self.x).abs();
        self.is_settled = self.last_step <= enough || next.is_nan();
        self.x = T::of(next).get();
    }
}

/// One coordinate of four draws.
struct Stage<'a, T> {
    coordinate: Coordinate<'a, T>,
    logs: &'a LogShares<'a, T>,
    shares: &'a [T],
}

impl<T: Real> Stage<'_, T> {
    /// Starts from the quantiles of the Gaussian with the mixture's moments, between the components' own quantiles.
    #[inline(always)]
    fn begin<S: Simd>(&self, simd: S, noise: [f64; DRAWS], mass: [f64; DRAWS]) -> [Search; DRAWS] {
        let (len, zero, huge) = (Vector::<T, S>::LEN, splat::<T, S>(simd, 0.0), splat::<T, S>(simd, T::HUGE));
        let centre = self.coordinate.mean[self.coordinate.mean.len() - 1];
        let [mut firsts, mut seconds] = [[zero; DRAWS]; 2];
        let [mut low, mut high, mut narrowest] = [[huge; DRAWS], [-huge; DRAWS], [huge; DRAWS]];
        for (vector, shares) in self.shares.chunks_exact(DRAWS * len).enumerate() {
            let (mean, sd) = (
                load(simd, self.coordinate.mean, vector * len),
                load(simd, self.coordinate.sd, vector * len),
            );
            let (gap, shares) = (mean - centre, load_four(simd, shares));
            let square = gap.mul_add(gap, sd * sd).min(huge);
            for i in 0..DRAWS {
                let (counts, quantile) = (shares[i].simd_gt(zero), sd.mul_add(T::of(noise[i]), mean));
                (firsts[i], seconds[i]) =
                    (shares[i].mul_add(gap, firsts[i]), shares[i].mul_add(square, seconds[i]));
                low[i] = counts.select(low[i].min(quantile), low[i]);
                high[i] = counts.select(high[i].max(quantile), high[i]);
                narrowest[i] = counts.select(narrowest[i].min(sd), narrowest[i]);
            }
        }
        let (firsts, seconds) = (totals::<T, S>(firsts), totals::<T, S>(seconds));
        each!(i => {
            let (low, high, offset) = (low[i].reduce_min().get(), high[i].reduce_max().get(), firsts[i] / mass[i]);
            let guess = centre.get() + offset + noise[i] * (seconds[i] / mass[i] - offset * offset).max(0.0).sqrt();
            Search {
                x: T::of(guess.max(low).min(high)).get(),
                low,
                high,
                side: -noise[i].signum(),
                target: 0.5 * libm::erfc(noise[i].abs() / SQRT_2) * mass[i],
                narrowest: narrowest[i].reduce_min().get(),
                last_step: 2.0 * (high - low),
                is_settled: false,
            }
        })
    }

    #[inline(always)]
    fn evaluate<S: Simd>(&self, simd: S, searches: &[Search; DRAWS]) -> [Point; DRAWS] {
        let (len, zero, coordinate) = (Vector::<T, S>::LEN, splat::<T, S>(simd, 0.0), self.coordinate);
        let x = each!(i => splat::<T, S>(simd, searches[i].x));
        let [mut whole, mut tails, mut densities, mut slopes] = [[zero; DRAWS]; 4];
        for (at, shares) in (0..).step_by(len).zip(self.shares.chunks_exact(DRAWS * len)) {
            let z = coordinate.z(simd, &x, at);
            let density =
                exp2_or_zero::<T, S>(simd, coordinate.times_density(simd, self.logs.at(simd, at), &z, at));
            let (shares, inverse_sd) = (load_four(simd, shares), load(simd, coordinate.inverse_sd, at));
            // The components that are in the tail but for their own nearer one.
            whole = each!(i => whole[i] + (z[i] * T::of(searches[i].side)).is_sign_negative().select(zero, shares[i]));
            densities = each!(i => densities[i] + density[i]);
            slopes = each!(i => (density[i] * z[i]).mul_add(inverse_sd, slopes[i]));
            let nearer = signed_tails::<T, S>(simd, &z, density, load(simd, coordinate.sd, at));
            tails = each!(i => tails[i] + nearer[i]);
        }
        let (whole, tails, height) = (totals::<T, S>(whole), totals::<T, S>(tails), coordinate.height());
        let (densities, slopes) = (totals::<T, S>(densities), totals::<T, S>(slopes));
        each!(i => Point {
            tail: whole[i] - searches[i].side * height * tails[i],
            density: height * densities[i],
            slope: -height * slopes[i],
        })
    }
}

/// `out` starts at the first of `draws`.
#[inline(always)]
pub(super) fn invert<T: Real, S: Simd>(
    simd: S,
    components: &Components<T>,
    noise: &[f64],
    draws: Range<usize>,
    scratch: &mut [T],
    out: &mut [f64],
) {
    let (d, size) = (components.d, DRAWS * components.padded);
    let (logs, shares) = scratch[..2 * size].split_at_mut(size);
    let mut mass = [0.0; DRAWS];
    for first in draws.clone().step_by(DRAWS) {
        let (rows, mut logs) =
            (first..draws.end.min(first + DRAWS), LogShares::first(simd, components, logs));
        for k in 0..d {
            // With one coordinate, all draws have the same shares.
            if d > 1 || first == draws.start {
                mass = logs.shares(simd, shares);
            }
            let stage = Stage { coordinate: components.coordinate(k), logs: &logs, shares };
            let mut searches = stage.begin(simd, components.of_draws(noise, &rows, k), mass);
            for _ in 0..MAX_STEPS {
                let points = stage.evaluate(simd, &searches);
                searches.iter_mut().zip(points).for_each(|(search, point)| search.step::<T>(point));
                if searches.iter().all(|search| search.is_settled) {
                    break;
                }
            }
            rows.clone().zip(&searches).for_each(|(row, search)| out[(row - draws.start) * d + k] = search.x);
            if k + 1 < d {
                logs.pass(simd, components.coordinate(k), each!(i => searches[i].x));
            }
        }
    }
}
