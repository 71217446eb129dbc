//! The state as x = mean + root · z, where the sources z are independent, and what a step does to that.
//!
//! The first sources are diffuse, and the rest are standard normal. No covariance is ever formed or subtracted.

use super::history::{Cause, History, Move};
use super::matrix::{Compressor, Matrix, Mirror, Turn, length, padded};
use super::system::{Equation, Linear, System};
use crate::host::summary::Summary;

/// A smaller weight is a rounded 0, such as sin π. It must not pass for news of a diffuse source.
const ROUNDED_WEIGHT: f64 = 1e-12;
/// What rounding may leave of a value that the filter has computed, and of one that data and model agree on.
const ROUNDING: f64 = 1e-13;
const AGREEMENT: f64 = 1e-9;
const OVERFLOW: f64 = 1e300;
const HALF_LOG_TAU: f64 = 0.918_938_533_204_672_7;

pub(super) struct Belief {
    d: usize,
    /// The state's coordinates, then the step's observation errors if those are correlated.
    pub(super) mean: Vec<f64>,
    pub(super) root: Matrix,
    pub(super) diffuse: usize,
    /// The largest mean so far, whose rounding any later one may carry.
    largest_mean: f64,
    /// Of one reading on each source.
    loadings: Vec<f64>,
    spare: (Vec<f64>, Matrix),
    compressor: Compressor,
}

/// The sources pile up to this many before they are compressed, which is the dearest operation.
fn most_sources(d: usize) -> usize {
    d + (d - 1).max(3)
}

/// `loadings` are on the sources, of which the first `diffuse` have no bounds.
pub(super) fn summary(mean: f64, loadings: &[f64], diffuse: usize) -> Summary {
    let is_unknown = loadings[..diffuse].iter().any(|&loading| loading != 0.0);
    Summary::normal(mean, if is_unknown { f64::INFINITY } else { length(loadings) })
}

#[inline]
fn combine(root: &Matrix, diffuse: usize, terms: &[(usize, f64)], out: &mut [f64]) {
    root.combine(terms, out);
    if diffuse > 0 && terms.iter().any(|term| term.1.abs() < ROUNDED_WEIGHT) {
        let clear: Vec<(usize, f64)> =
            terms.iter().copied().filter(|term| term.1.abs() >= ROUNDED_WEIGHT).collect();
        let mut sums = vec![0.0; padded(diffuse)];
        root.combine(&clear, &mut sums);
        out[..diffuse].copy_from_slice(&sums[..diffuse]);
    }
}

impl Belief {
    pub(super) fn new(d: usize, system: &System) -> Self {
        let root = Matrix::new(system.diffuse + most_sources(d) + d + system.errors() + 1);
        Self {
            d,
            mean: Vec::new(),
            diffuse: 0,
            largest_mean: 0.0,
            loadings: vec![0.0; root.most_columns()],
            spare: (Vec::new(), root.clone()),
            root,
            compressor: Compressor::default(),
        }
    }

    /// Moves on to the step that `system` is at. False if the state has overflowed.
    pub(super) fn predict(&mut self, system: &System, is_first: bool, history: &mut History) -> bool {
        let (d, law) = (self.d, system.equation(Equation::State));
        let (mean, root) = &mut self.spare;
        mean.clear();
        if is_first {
            (self.diffuse, self.largest_mean) = (system.diffuse, 0.0);
            mean.extend(law.offset);
            root.reset(d, 0);
        } else {
            mean.extend((0..d).map(|k| law.mean(k, &self.mean)));
            root.reset(d, self.root.width);
            root.for_each_row(|k, row| combine(&self.root, self.diffuse, law.matrix.row(k), row));
        }
        std::mem::swap(mean, &mut self.mean);
        std::mem::swap(root, &mut self.root);
        self.add_noise(system, Equation::State, law, history);
        if !(self.root.is_within(OVERFLOW) && self.mean.iter().all(|mean| mean.abs() <= OVERFLOW)) {
            return false;
        }
        self.largest_mean = self.mean.iter().fold(self.largest_mean, |largest, mean| largest.max(mean.abs()));
        let from = self.root.width;
        if from - self.diffuse > most_sources(d) {
            self.root.compress(self.diffuse, &mut self.compressor, |turn| match turn {
                Turn::Reflect(v, beta) => {
                    let at = history.store(v);
                    history.moves.push(Move::Reflect { at, beta });
                }
                Turn::Swap(a, b) => history.moves.push(Move::Swap(a, b)),
            });
            history.moves.push(Move::Narrow { from });
        }
        if let errors @ 1.. = system.errors() {
            self.mean.resize(d + errors, 0.0);
            self.root.set_height(d + errors);
            self.add_noise(system, Equation::Observation, system.equation(Equation::Observation), history);
        }
        true
    }

    /// Gives the last rows the sources of an equation's noise.
    #[inline]
    fn add_noise(&mut self, system: &System, equation: Equation, law: Linear<'_>, history: &mut History) {
        let (root, n) = (&mut self.root, law.sd.len());
        let top = root.height - n;
        history.moves.push(Move::Widen { from: root.width, cause: Cause::Noise(equation) });
        for j in system.sources(equation, law) {
            let column = root.width;
            root.set_width(column + 1);
            match law.factor {
                None => root.row_mut(top + j)[column] = law.sd[j],
                Some(factor) => {
                    (0..n).for_each(|k| root.row_mut(top + k)[column] = law.sd[k] * factor[k * n + j])
                }
            }
        }
    }

    pub(super) fn summaries(&self) -> Vec<Summary> {
        (0..self.d).map(|k| summary(self.mean[k], self.root.row(k), self.diffuse)).collect()
    }

    /// Finds the loadings of observed column `k`, with its own noise after the sources. Returns how many there are.
    #[inline]
    fn load(&mut self, law: Linear<'_>, k: usize) -> usize {
        let (width, sd) = (self.root.width, law.own_sd(k));
        let loadings = &mut self.loadings[..padded(width + 1)];
        combine(&self.root, self.diffuse, law.matrix.row(k), loadings);
        loadings[width] = sd;
        width + usize::from(sd != 0.0)
    }

    /// The distribution of observed column `k`.
    pub(super) fn expect(&mut self, law: Linear<'_>, k: usize) -> Summary {
        let count = self.load(law, k);
        summary(law.mean(k, &self.mean), &self.loadings[..count], self.diffuse)
    }

    /// Whether an exact reading, whose loadings are found, says only what is known already.
    fn is_redundant(&self, law: Linear<'_>, k: usize, y: f64, error: f64) -> bool {
        let total = |size: &dyn Fn(usize) -> f64| {
            law.matrix.row(k).iter().map(|&(l, weight)| weight.abs() * size(l)).sum::<f64>()
        };
        let terms = y.abs() + law.offset[k].abs() + total(&|l| self.mean[l].abs());
        error.abs() <= AGREEMENT * terms + ROUNDING * total(&|_| self.largest_mean)
            && length(&self.loadings[..self.root.width]) <= ROUNDING * total(&|l| length(self.root.row(l)))
    }

    /// Takes in the reading `y` of column `k`, and returns its log density: −∞ if it is impossible.
    #[inline]
    pub(super) fn observe(&mut self, law: Linear<'_>, k: usize, y: f64, history: &mut History) -> f64 {
        let (from, error) = (self.root.width, y - law.mean(k, &self.mean));
        let width = self.load(law, k);
        if width == from && self.is_redundant(law, k, y, error) {
            return 0.0;
        }
        history.moves.push(Move::Widen { from, cause: Cause::Reading(k) });
        self.root.set_width(width);
        // Turn the sources so that the reading has only one: a diffuse one, if it has any.
        let (loadings, diffuse) = (&self.loadings[..padded(width)], self.diffuse);
        let is_diffuse = loadings[..diffuse].iter().any(|&loading| loading != 0.0);
        let at = history.store(loadings);
        let v = &mut history.numbers[at..];
        if is_diffuse {
            v[diffuse..].fill(0.0);
        }
        let Some(Mirror { mut column, value: spread, beta }) = Mirror::of(v) else {
            return f64::NEG_INFINITY;
        };
        if beta != 0.0 {
            self.root.reflect(v, beta);
            history.moves.push(Move::Reflect { at, beta });
        }
        if is_diffuse {
            // A diffuse source plus a finite one is as diffuse as it was, so it takes up the rest.
            let at = history.store(loadings);
            let weights = &mut history.numbers[at..];
            weights[..diffuse].fill(0.0);
            weights.iter_mut().for_each(|weight| *weight /= spread);
            self.root.shear(column, -1.0, weights);
            history.moves.push(Move::Shear { column, at });
            self.diffuse -= 1;
            self.swap(column, self.diffuse, history);
            column = self.diffuse;
        }
        // That source is now known.
        self.swap(column, width - 1, history);
        let (surprise, at) = (error / spread, history.numbers.len());
        self.root.for_each_row(|k, row| {
            let gain = std::mem::take(&mut row[width - 1]);
            self.mean[k] += gain * surprise;
            history.numbers.push(gain);
        });
        self.root.width = width - 1;
        history.moves.push(Move::Settle { at, spread, surprise, is_diffuse });
        -HALF_LOG_TAU - spread.abs().ln() - if is_diffuse { 0.0 } else { 0.5 * surprise * surprise }
    }

    #[inline]
    fn swap(&mut self, a: usize, b: usize, history: &mut History) {
        if a != b {
            self.root.swap(a, b);
            history.moves.push(Move::Swap(a, b));
        }
    }
}
