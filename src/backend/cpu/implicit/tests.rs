use std::f64::consts::SQRT_2;

use super::Mixture;
use crate::backend::Real;
use crate::graph::LOG_ZERO;

/// Its values are those of f32, so that both number types start alike.
#[derive(Clone)]
struct Cloud {
    /// The log weights, the means and the sds.
    fields: [Vec<f64>; 3],
    d: usize,
}

fn normals(count: usize, stream: u32, shape: impl Fn(f64) -> f64) -> Vec<f64> {
    let mut values = vec![0.0; count];
    f64::normals([5, 6], stream, 0, &mut values);
    values.into_iter().map(|z| f64::from(shape(z) as f32)).collect()
}

fn lower(z: f64) -> f64 {
    0.5 * libm::erfc(-z / SQRT_2)
}

impl Cloud {
    /// The means are `width` sds apart, and the sds near `unit`. Some weights are 0.
    fn new(n: usize, d: usize, width: f64, unit: f64) -> Self {
        let log_weights = normals(n, 1, |z| if n > 4 && z < -1.3 { LOG_ZERO } else { 3.0 * z });
        Self {
            fields: [
                log_weights,
                normals(n * d, 2, |z| unit * width * z),
                normals(n * d, 3, |z| unit * (0.4 * z).exp()),
            ],
            d,
        }
    }

    fn mixture(&self) -> Mixture<'_> {
        let [log_weights, mean, sd] = &self.fields;
        Mixture { log_weights, mean, sd, d: self.d }
    }

    /// The conditional CDF of coordinate `k` on one side, straight from its definition.
    fn tail(&self, x: &[f64], k: usize, side: f64) -> f64 {
        let ([log_weights, mean, sd], d) = (&self.fields, self.d);
        let z = |j: usize, l: usize| (x[l] - mean[j * d + l]) / sd[j * d + l];
        let log = |j: usize| {
            log_weights[j] - (0..k).map(|l| 0.5 * z(j, l).powi(2) + sd[j * d + l].ln()).sum::<f64>()
        };
        let (all, peak) = (0..log_weights.len(), (0..log_weights.len()).map(log).fold(f64::MIN, f64::max));
        all.clone().map(|j| (log(j) - peak).exp() * lower(side * z(j, k))).sum::<f64>()
            / all.map(|j| (log(j) - peak).exp()).sum::<f64>()
    }

    /// Noise with some draws as far out as `far`.
    fn noise(&self, far: f64) -> Vec<f64> {
        let mut noise = normals(self.fields[1].len(), 4, |z| z);
        noise
            .iter_mut()
            .step_by(5)
            .zip([-far, far].into_iter().cycle())
            .for_each(|(noise, far)| *noise = far);
        noise
    }

    fn invert<T: Real>(&self, noise: &[f64]) -> Vec<f64> {
        let mut x = vec![0.0; noise.len()];
        self.mixture().invert::<T>(noise, &mut x, true);
        x
    }

    fn pull_back<T: Real>(&self, adjoint: &[f64], x: &[f64]) -> Vec<f64> {
        let mut out = vec![0.0; self.fields[0].len() * (1 + 2 * self.d)];
        self.mixture().pull_back::<T>(adjoint, x, &mut out, true);
        out
    }
}

#[test]
fn inverted_draws_have_the_conditional_cdfs_of_their_noise() {
    for (n, d) in [(1, 2), (3, 1), (17, 9), (131, 3)] {
        for (width, unit) in [(0.0, 1.0), (1.0, 1e-9), (8.0, 1e9), (300.0, 1.0)] {
            let cloud = Cloud::new(n, d, width, unit);
            let (near, far) = (cloud.noise(7.0), cloud.noise(25.0));
            let runs = [(cloud.invert::<f64>(&far), far, 1e-12), (cloud.invert::<f32>(&near), near, 2e-6)];
            for (x, noise, tolerance) in runs {
                for (at, noise) in noise.iter().enumerate() {
                    let (side, k) = (-noise.signum(), at % d);
                    let error = cloud.tail(&x[at - k..], k, side) / lower(side * noise) - 1.0;
                    // The rounding of x itself, and of z², moves a tail by this much.
                    let allowed = tolerance * (1.0 + noise.abs()) * (1.0 + noise.abs() + width);
                    assert!(
                        error.abs() < allowed,
                        "{n} × {d}, width {width}, entry {at}: {error:e} for {noise}"
                    );
                }
            }
        }
    }
}

#[test]
fn the_adjoint_is_that_of_finite_differences_far_into_the_tails() {
    for (n, d, width, far) in
        [(1, 2, 1.0, 7.0), (6, 1, 1.0, 25.0), (9, 3, 0.5, 25.0), (19, 4, 1.5, 7.0), (7, 2, 40.0, 7.0)]
    {
        let cloud = Cloud::new(n, d, width, 1.0);
        let (noise, adjoint) = (cloud.noise(far), normals(n * d, 5, |z| z));
        let found = cloud.pull_back::<f64>(&adjoint, &cloud.invert::<f64>(&noise));
        for (at, found) in found.iter().enumerate() {
            let (j, place) = (at / (1 + 2 * d), at % (1 + 2 * d));
            let (field, entry) =
                if place == 0 { (0, j) } else { (1 + (place - 1) / d, j * d + (place - 1) % d) };
            let moved = |by: f64| {
                let mut cloud = cloud.clone();
                cloud.fields[field][entry] += by;
                cloud.invert::<f64>(&noise).iter().zip(&adjoint).map(|(x, adjoint)| x * adjoint).sum::<f64>()
            };
            let expected = (moved(1e-6) - moved(-1e-6)) / 2e-6;
            assert!(
                (found - expected).abs() < 2e-6 * (1.0 + expected.abs()),
                "{n} × {d}, entry {at}: {found} for {expected}"
            );
        }
    }
}

#[test]
fn the_adjoint_of_each_draw_keeps_its_digits_in_f32() {
    for (n, d, width, unit) in
        [(4, 22, 1.0, 1.0), (37, 3, 3.0, 1e-9), (150, 1, 1.0, 1e9), (150, 5, 300.0, 1.0)]
    {
        let cloud = Cloud::new(n, d, width, unit);
        let x: Vec<f64> =
            cloud.invert::<f64>(&cloud.noise(7.0)).iter().map(|&x| f64::from(x as f32)).collect();
        // One draw at a time, so that an error in a tail cannot hide behind the others.
        for draw in (0..n).step_by(n.div_ceil(30) | 1) {
            let mut adjoint = vec![0.0; n * d];
            adjoint[draw * d..][..d].copy_from_slice(&normals(d, 5, |z| z / unit));
            let (found, expected) =
                (cloud.pull_back::<f32>(&adjoint, &x), cloud.pull_back::<f64>(&adjoint, &x));
            let unit_of = |at: usize| if at.is_multiple_of(1 + 2 * d) { 1.0 } else { unit };
            let size: f64 = expected.iter().enumerate().map(|(at, value)| value.abs() * unit_of(at)).sum();
            let error: f64 = (0..found.len()).map(|at| (found[at] - expected[at]).abs() * unit_of(at)).sum();
            assert!(error < 3e-5 * size, "{n} × {d}, draw {draw}: {error:e} of {size:e}");
        }
    }
}

#[test]
fn a_draw_where_every_density_underflows_moves_with_its_nearest_component() {
    let cloud = Cloud { fields: [vec![0.0, 0.0], vec![0.0, 1.0], vec![1.0, 1.0]], d: 1 };
    let (adjoint, x) = ([1.0, 0.0], [1001.0, 0.0]);
    // The tail is w φ(z) / z, so dx = dm + z ds + d(log w) / z, where w is normalised.
    let expected = [-0.5e-3, 0.0, 0.0, 0.5e-3, 1.0, 1000.0f64];
    for found in [cloud.pull_back::<f64>(&adjoint, &x), cloud.pull_back::<f32>(&adjoint, &x)] {
        let agree = found
            .iter()
            .zip(expected)
            .all(|(found, expected)| (found - expected).abs() <= 1e-5 * expected.abs());
        assert!(agree, "{found:?}");
    }
}
