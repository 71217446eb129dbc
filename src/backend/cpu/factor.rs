//! The factorisations of the host's levels.

use super::simd::Real;

/// A pivot above this share of its variance is not compared with its rounding error.
const CLEAR_PIVOT: f64 = 1e-6;

/// About how far rounding may have moved pivot `i`: the variance of x_i − Σ w_k x_k, the regression on the
/// earlier coordinates, is known no better than its terms are.
fn pivot_error<T: Real>(matrix: &[T], factor: &[T], i: usize) -> f64 {
    let n = matrix.len().isqrt();
    let sd = |k: usize| matrix[k * (n + 1)].get().abs().sqrt();
    let mut weights: Vec<f64> = factor[i * n..][..i].iter().map(|value| value.get()).collect();
    let mut size = sd(i);
    for k in (0..i).rev().filter(|&k| factor[k * (n + 1)].get() > 0.0) {
        let weight = weights[k] / factor[k * (n + 1)].get();
        size += weight.abs() * sd(k);
        weights[..k].iter_mut().zip(&factor[k * n..]).for_each(|(rest, value)| *rest -= weight * value.get());
    }
    16.0 * f64::EPSILON * size * size
}

/// Of a positive semi-definite matrix: a coordinate that the earlier ones determine gets a column of zeros.
/// The model's checks refuse any other matrix.
pub(super) fn cholesky<T: Real>(matrix: &[T], out: &mut [T]) {
    let n = matrix.len().isqrt();
    out.fill(T::ZERO);
    for i in 0..n {
        let variance = matrix[i * (n + 1)].get();
        let mut left = variance;
        for j in 0..i {
            let pivot = out[j * (n + 1)].get();
            if pivot == 0.0 {
                continue;
            }
            let known: f64 = (0..j).map(|k| (out[i * n + k] * out[j * n + k]).get()).sum();
            // Both triangles count alike, as they do in the adjoint.
            let mut entry = ((matrix[i * n + j] + matrix[j * n + i]).get() * 0.5 - known) / pivot;
            // A small pivot magnifies rounding, which must not add to the variance.
            if entry * entry > left {
                entry = left.max(0.0).sqrt().copysign(entry);
            }
            left -= entry * entry;
            out[i * n + j] = T::of(entry);
        }
        let is_zero = left <= CLEAR_PIVOT * variance && left < pivot_error(matrix, out, i);
        out[i * (n + 1)] = if is_zero { T::ZERO } else { T::of(left.sqrt()) };
    }
}

pub(super) fn invert_triangle<T: Real>(triangle: &[T], out: &mut [T]) {
    let n = triangle.len().isqrt();
    out.fill(T::ZERO);
    for i in 0..n {
        let (above, row) = out.split_at_mut(i * n);
        let pivot = T::of(1.0) / triangle[i * n + i];
        for k in 0..i {
            let factor = -triangle[i * n + k] * pivot;
            row.iter_mut().zip(&above[k * n..][..=k]).for_each(|(sum, value)| *sum += factor * *value);
        }
        row[i] = pivot;
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::DMatrix;
    use rand_distr::{Distribution, StandardNormal};

    use super::*;
    use crate::random::{HostRng, Purpose};

    #[test]
    fn a_covariance_of_any_rank_and_units_gets_that_many_columns() {
        let mut rng = HostRng::new(1, Purpose::Simulate, 0);
        let mut normal = || -> f64 { StandardNormal.sample(&mut rng) };
        for case in 0..2000 {
            let n = 1 + case % 7;
            let rank = case / 7 % (n + 1);
            let units: Vec<f64> = (0..n).map(|_| (10.0 * normal()).exp()).collect();
            let root = DMatrix::from_fn(n, rank, |k, _| units[k] * normal());
            let covariance = &root * root.transpose();
            let mut factor = vec![0.0; n * n];
            cholesky(covariance.as_slice(), &mut factor);
            let factor = DMatrix::from_row_slice(n, n, &factor);
            assert_eq!(factor.diagonal().iter().filter(|&&pivot| pivot > 0.0).count(), rank, "case {case}");
            let error = &factor * factor.transpose() - &covariance;
            for (k, l) in (0..n * n).map(|e| (e / n, e % n)) {
                assert!(error[(k, l)].abs() < 1e-7 * units[k] * units[l], "case {case}: {error}");
            }
        }
    }
}
