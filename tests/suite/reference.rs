//! Right answers, by methods that share nothing with the product.

use std::f64::consts::TAU;

use nalgebra::{DMatrix, DVector};

pub fn bell(x: f64, mean: f64, sd: f64) -> f64 {
    (-0.5 * ((x - mean) / sd).powi(2)).exp() / (sd * TAU.sqrt())
}

/// log p(y) for x_0 ~ N(0, I), x_t ~ N(A x, Q) and y_t ~ N(x_t, R), as one Gaussian over all of y that is present.
pub fn joint_gaussian(a: &[f64], q: &[f64], r: &[f64], y: &[f64]) -> f64 {
    let d = a.len().isqrt();
    let [a, q, r] = [a, q, r].map(|values| DMatrix::from_row_slice(d, d, values));
    let (mut covariance, mut state) = (DMatrix::zeros(y.len(), y.len()), DMatrix::identity(d, d));
    for s in (0..y.len()).step_by(d) {
        let mut across = state.clone();
        for t in (s..y.len()).step_by(d) {
            let block = if s == t { &across + &r } else { across.clone() };
            covariance.view_mut((t, s), (d, d)).copy_from(&block);
            covariance.view_mut((s, t), (d, d)).copy_from(&block.transpose());
            across = &a * across;
        }
        state = &a * state * a.transpose() + &q;
    }
    let present: Vec<usize> = (0..y.len()).filter(|&at| !y[at].is_nan()).collect();
    let factor = covariance.select_rows(&present).select_columns(&present).cholesky().unwrap();
    let y = DVector::from_column_slice(y).select_rows(&present);
    -0.5 * (y.dot(&factor.solve(&y)) + factor.ln_determinant() + y.len() as f64 * TAU.ln())
}

/// log p(y) of `models/nile.toml`, by the scalar Kalman recursion.
pub fn local_level(q: f64, r: f64, y: &[f64]) -> f64 {
    let (mut mean, mut variance) = (1100.0, 200.0 * 200.0);
    let step = |&y: &f64| {
        let spread: f64 = variance + r * r;
        let log_density = bell(y, mean, spread.sqrt()).ln();
        mean += variance / spread * (y - mean);
        variance = variance * r * r / spread + q * q;
        log_density
    };
    y.iter().map(step).sum()
}

/// log p(y) of `models/pound_dollar.toml`, on a grid of states.
pub fn volatility_quadrature([mu, phi, sigma]: [f64; 3], y: &[f64]) -> f64 {
    let (stationary, points) = (sigma / (1.0 - phi * phi).sqrt(), 200);
    let spacing = 14.0 * stationary / points as f64;
    let grid = DVector::from_fn(points, |i, _| mu - 7.0 * stationary + spacing * i as f64);
    let moves =
        DMatrix::from_fn(points, points, |i, j| spacing * bell(grid[i], mu + phi * (grid[j] - mu), sigma));
    let mut mass = grid.map(|x| spacing * bell(x, mu, stationary));
    let step = |&y: &f64| {
        let joint = mass.zip_map(&grid, |mass, x| mass * bell(y, 0.0, (x / 2.0).exp()));
        mass = &moves * (&joint / joint.sum());
        joint.sum().ln()
    };
    y.iter().map(step).sum()
}

/// A model of one coordinate, on `points` states from −`reach` to `reach`.
pub struct Grid<'a> {
    pub reach: f64,
    pub points: usize,
    /// The mean and sd of the first state.
    pub first: [f64; 2],
    /// The mean and sd of the next state, from the step's number and the state before.
    pub next: &'a dyn Fn(f64, f64) -> [f64; 2],
    /// The density of an observation at a state.
    pub density: &'a dyn Fn(f64, f64) -> f64,
}

impl Grid<'_> {
    /// log p(y), and the filtered mean and sd at each step.
    pub fn filter(&self, y: &[f64]) -> (f64, Vec<[f64; 2]>) {
        let spacing = 2.0 * self.reach / self.points as f64;
        let grid = DVector::from_fn(self.points, |i, _| spacing * (i as f64 + 0.5) - self.reach);
        let mut mass = grid.map(|x| spacing * bell(x, self.first[0], self.first[1]));
        let (mut total, mut moments) = (0.0, Vec::new());
        for (step, &y) in y.iter().enumerate() {
            if step > 0 {
                let mut moved = DVector::zeros(self.points);
                for (&from, &mass) in grid.iter().zip(&mass).filter(|(_, mass)| **mass > 1e-18) {
                    let [mean, sd] = (self.next)(step as f64, from);
                    moved.zip_apply(&grid, |sum, x| *sum += mass * spacing * bell(x, mean, sd));
                }
                mass = moved;
            }
            if !y.is_nan() {
                mass.zip_apply(&grid, |mass, x| *mass *= (self.density)(y, x));
            }
            total += mass.sum().ln();
            mass /= mass.sum();
            let mean = mass.dot(&grid);
            moments.push([mean, mass.dot(&grid.map(|x| (x - mean).powi(2))).sqrt()]);
        }
        (total, moments)
    }
}
