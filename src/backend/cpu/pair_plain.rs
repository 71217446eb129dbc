//! The pair kernel as its formulas read, a pair at a time. It serves the banded and tilted forms,
//! and is what the tuned kernels are tested against.

use super::buffer::{Rows, with_scratch};
use super::pair_back::PairsBack;
use super::scores::Pairs;
use super::simd::Real;
use crate::graph::LOG_ZERO;

impl<T: Real> Pairs<'_, T> {
    fn score(&self, i: usize, j: usize) -> T {
        let (x, mean) = (&self.x[i * self.d..][..self.d], &self.mean[j * self.d..][..self.d]);
        let terms = x
            .iter()
            .zip(mean)
            .enumerate()
            .map(|(k, (&x, &mean))| (x - mean) * self.precision_at(j, k) * (x - mean));
        terms.fold(self.bias[j], |score, term| score - term)
    }

    fn precision_at(&self, j: usize, k: usize) -> T {
        self.precision.map_or(T::of(1.0), |precision| precision[j * self.d + k])
    }

    /// The offsets from a row to its columns, modulo n: the given shifts, or all.
    fn offsets<'s>(&self, shifts: Option<&'s [u32]>) -> impl Iterator<Item = usize> + Clone + 's {
        (0..shifts.map_or(self.n, <[u32]>::len)).map(move |l| shifts.map_or(l, |shifts| shifts[l] as usize))
    }

    fn cost(&self, shifts: Option<&[u32]>) -> usize {
        shifts.map_or(self.n, <[u32]>::len) * (self.d + 8) * 4
    }

    pub(super) fn forward_plain(&self, shifts: Option<&[u32]>, parallel: bool, out: &mut [T]) {
        Rows { count: self.n, width: 2, parallel }.divide(out, self.cost(shifts), |rows, out| {
            for (i, out) in rows.zip(out.chunks_exact_mut(2)) {
                let (mut shift, mut sum) = (T::of(LOG_ZERO).get(), 0.0);
                for offset in self.offsets(shifts) {
                    let score = self.score(i, (i + offset) % self.n).get();
                    if score > shift {
                        (shift, sum) = (score, sum * (shift - score).exp2() + 1.0);
                    } else {
                        sum += (score - shift).exp2();
                    }
                }
                out.copy_from_slice(&[T::of(shift), T::of(sum)]);
            }
        });
    }
}

impl<T: Real> PairsBack<'_, T> {
    pub(super) fn backward_plain(
        &self,
        shifts: Option<&[u32]>,
        tilt: Option<&[T]>,
        parallel: bool,
        out: &mut [T],
    ) {
        let Pairs { x, mean, n, d, .. } = self.pairs;
        let width = d + self.column_fields();
        let gap = |i: usize, j: usize, k: usize| (x[i * d + k] - mean[j * d + k]).get();
        // E_ij and Q_ij.
        let term = |i: usize, j: usize| {
            let term = (self.pairs.score(i, j) - self.state[2 * i]).get().exp2();
            let along = tilt.map_or(0.0, |tilt| (0..d).map(|k| tilt[i * d + k].get() * gap(i, j, k)).sum());
            (term, term * (self.weight[i].get() - along))
        };
        Rows { count: n, width, parallel }.divide(out, 4 * self.pairs.cost(shifts), |rows, out| {
            with_scratch(width, |sums: &mut [f64]| {
                for (own, out) in rows.zip(out.chunks_exact_mut(width)) {
                    sums[..width].fill(0.0);
                    for offset in self.pairs.offsets(shifts) {
                        let (column, row) = ((own + offset) % n, (own + n - offset) % n);
                        let ((_, as_row), (term, as_column)) = (term(own, column), term(row, own));
                        sums[d] += as_column;
                        for k in 0..d {
                            sums[k] -=
                                as_row * self.pairs.precision_at(column, k).get() * gap(own, column, k);
                            sums[d + 1 + k] += as_column * gap(row, own, k);
                            if let Some(tilt) = tilt {
                                sums[d + 1 + k] +=
                                    term * tilt[row * d + k].get() * (0.5 * std::f64::consts::LOG2_E);
                            } else if self.pairs.precision.is_some() {
                                sums[2 * d + 1 + k] += as_column * gap(row, own, k).powi(2);
                            }
                        }
                    }
                    super::simd::convert(&sums[..width], out);
                }
            });
        });
    }
}
