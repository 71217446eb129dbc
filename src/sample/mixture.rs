//! Mixtures of multivariate Student-t distributions, and moves that are reversible with respect to them.

use std::f64::consts::PI;

use nalgebra::DMatrix;
use rand_distr::{Distribution, Gamma, StandardNormal};
use serde::{Deserialize, Serialize};

use crate::random::HostRng;
use crate::run::estimate::log_mean_exp;
use crate::run::resample::uniform;
use crate::vector::{add_multiple, dot};

/// A value that strays is more than c of its sds away with a chance of (1 + c / `STRAY_SCALE`)^−`STRAY_POWER`.
const STRAY_SCALE: f64 = 3.0;
const STRAY_POWER: f64 = 0.6;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Student {
    pub(super) df: f64,
    pub(super) centre: Vec<f64>,
    /// The Cholesky factor of the scale matrix, by rows.
    root: Vec<f64>,
    /// The log density at the centre.
    pub(super) peak: f64,
    /// For a [`straying`](Self::straying) one, the scale of each coordinate given the others; else empty.
    given_others: Vec<f64>,
}

/// The weights add up to 1.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Mixture(pub(super) Vec<(f64, Student)>);

/// The more coordinates there are, the more of the draws a heavy tail would waste.
pub(super) fn usual_df(count: usize) -> f64 {
    5.0 + 0.5 * count as f64
}

/// The log density at the centre, where the scale is 1.
fn log_constant(df: f64, count: usize) -> f64 {
    libm::lgamma(0.5 * (df + count as f64)) - libm::lgamma(0.5 * df) - 0.5 * count as f64 * (df * PI).ln()
}

impl Student {
    fn new(df: f64, centre: Vec<f64>, root: Vec<f64>) -> Self {
        let log_volume: f64 = root.iter().step_by(centre.len() + 1).map(|pivot| pivot.ln()).sum();
        Self { df, peak: log_constant(df, centre.len()) - log_volume, centre, root, given_others: Vec::new() }
    }

    pub(super) fn upright(df: f64, centre: Vec<f64>, scales: &[f64]) -> Self {
        let d = centre.len();
        Self::new(
            df,
            centre,
            (0..d * d).map(|at| if at % d == at / d { scales[at % d] } else { 0.0 }).collect(),
        )
    }

    /// `None` unless `scale` is positive definite. Only its lower triangle is read.
    pub(super) fn of_scale(df: f64, centre: Vec<f64>, scale: DMatrix<f64>) -> Option<Self> {
        let root = scale.cholesky()?.unpack().transpose();
        let student = Self::new(df, centre, root.as_slice().to_vec());
        student.is_whole(student.centre.len()).then_some(student)
    }

    pub(super) fn scale(&self) -> DMatrix<f64> {
        let root = DMatrix::from_row_slice(self.centre.len(), self.centre.len(), &self.root);
        &root * root.transpose()
    }

    pub(super) fn widened(&self, df: f64, factor: f64) -> Self {
        Self::new(df, self.centre.clone(), self.root.iter().map(|entry| entry * factor).collect())
    }

    /// The same, but that one coordinate, chosen at random, has a very long tail given the others. A Student-t sends
    /// all far out together, and so misses the tail of one value of which the data say little.
    pub(super) fn straying(&self) -> Self {
        let d = self.centre.len();
        let mut inverse = DMatrix::identity(d, d);
        DMatrix::from_row_slice(d, d, &self.root).solve_lower_triangular_unchecked_mut(&mut inverse);
        Self {
            given_others: inverse.column_iter().map(|column| column.norm().recip()).collect(),
            ..self.clone()
        }
    }

    pub(super) fn is_whole(&self, count: usize) -> bool {
        [0, count].contains(&self.given_others.len())
            && (self.centre.len(), self.root.len()) == (count, count * count)
            && self.df >= 1.0
            && self.centre.iter().chain(&self.root).chain([&self.peak]).all(|number| number.is_finite())
    }

    /// Writes the coordinates of `theta` in which the scale is 1, and returns their sum of squares.
    pub(super) fn whiten(&self, theta: &[f64], white: &mut Vec<f64>) -> f64 {
        white.clear();
        for (k, row) in self.root.chunks_exact(theta.len()).enumerate() {
            white.push((theta[k] - self.centre[k] - dot(row, white)) / row[k]);
        }
        dot(white, white).min(f64::MAX)
    }

    pub(super) fn log_density(&self, squares: f64) -> f64 {
        self.peak - 0.5 * (self.df + self.centre.len() as f64) * (squares / self.df).ln_1p()
    }

    /// Turns whitened coordinates into each one's distance from its centre given the others, in its scale given them.
    fn isolate(&self, white: &mut [f64]) {
        for (k, row) in self.root.chunks_exact(white.len()).enumerate().rev() {
            white[k] /= row[k];
            let own = white[k];
            add_multiple(&mut white[..k], -own, row);
        }
        white.iter_mut().zip(&self.given_others).for_each(|(distance, scale)| *distance *= scale);
    }

    /// Of either kind. `white` is scratch.
    fn log_density_at(&self, theta: &[f64], white: &mut Vec<f64>) -> f64 {
        let (squares, d) = (self.whiten(theta, white), theta.len());
        if self.given_others.is_empty() || squares == f64::MAX {
            return self.log_density(squares);
        }
        self.isolate(white);
        for term in white.iter_mut() {
            let of_others = (squares - *term * *term).max(0.0);
            *term = -0.5 * (self.df + (d - 1) as f64) * (of_others / self.df).ln_1p()
                - (1.0 + STRAY_POWER) * (term.abs() / STRAY_SCALE).ln_1p();
        }
        let constant =
            log_constant(self.df, d - 1) - log_constant(self.df, d) + (0.5 * STRAY_POWER / STRAY_SCALE).ln();
        self.peak + constant + log_mean_exp(white)
    }

    fn draw(&self, rng: &mut HostRng) -> Vec<f64> {
        let (mut theta, mut distances) = (self.step(&[], 1.0, rng), Vec::new());
        if !self.given_others.is_empty() {
            self.whiten(&theta, &mut distances);
            self.isolate(&mut distances);
            let axis = (uniform(rng) * theta.len() as f64) as usize;
            let distance = STRAY_SCALE * ((1.0 - uniform(rng)).powf(-STRAY_POWER.recip()) - 1.0);
            theta[axis] +=
                self.given_others[axis] * (distance.copysign(uniform(rng) - 0.5) - distances[axis]);
        }
        theta
    }

    /// A Student-t is a normal whose precision has a gamma distribution. This draws the precision given `white`, or
    /// given nothing if that is empty, and takes the Crank–Nicolson step that leaves that normal as it is.
    fn step(&self, white: &[f64], length: f64, rng: &mut HostRng) -> Vec<f64> {
        let shape = Gamma::new(0.5 * (self.df + white.len() as f64), 2.0)
            .expect("the degrees of freedom are positive");
        let reach = length * ((self.df + dot(white, white)) / shape.sample(rng)).sqrt();
        let kept = (1.0 - length * length).sqrt();
        let noise = StandardNormal.sample_iter(rng).take(self.centre.len()).enumerate();
        let moved: Vec<f64> = noise
            .map(|(k, noise): (usize, f64)| kept * white.get(k).unwrap_or(&0.0) + reach * noise)
            .collect();
        self.root
            .chunks_exact(moved.len())
            .zip(&self.centre)
            .map(|(row, centre)| centre + dot(row, &moved))
            .collect()
    }
}

impl Mixture {
    /// The weights need not be normalised.
    pub(super) fn new(parts: impl IntoIterator<Item = (f64, Student)>) -> Self {
        let parts: Vec<_> = parts.into_iter().collect();
        let total: f64 = parts.iter().map(|part| part.0).sum();
        Self(parts.into_iter().map(|(weight, student)| (weight / total, student)).collect())
    }

    /// What `change` makes of the parts, with weights that add up to `share`.
    pub(super) fn with(
        &self,
        share: f64,
        change: impl Fn(&Student) -> Student,
    ) -> impl Iterator<Item = (f64, Student)> {
        self.0.iter().map(move |(weight, student)| (share * weight, change(student)))
    }

    pub(super) fn is_whole(&self, count: usize) -> bool {
        !self.0.is_empty() && self.0.iter().all(|(weight, student)| *weight > 0.0 && student.is_whole(count))
    }

    fn log_terms(&self, theta: &[f64]) -> Vec<f64> {
        let mut white = Vec::with_capacity(theta.len());
        let term = |(weight, part): &(f64, Student)| weight.ln() + part.log_density_at(theta, &mut white);
        self.0.iter().map(term).collect()
    }

    pub(super) fn log_density(&self, theta: &[f64]) -> f64 {
        log_mean_exp(&self.log_terms(theta)) + (self.0.len() as f64).ln()
    }

    fn pick(&self, shares: impl Iterator<Item = f64>, rng: &mut HostRng) -> &Student {
        let mut left = uniform(rng);
        let passes = |(share, _): &(f64, _)| {
            left -= share;
            left < 0.0
        };
        &shares.zip(&self.0).find(passes).map_or(&self.0[0], |(_, part)| part).1
    }

    pub(super) fn draw(&self, rng: &mut HostRng) -> Vec<f64> {
        self.pick(self.0.iter().map(|part| part.0), rng).draw(rng)
    }

    /// A step within a part that is drawn given `theta`. `length` is at most 1, which forgets all but the radius.
    pub(super) fn step(&self, theta: &[f64], length: f64, rng: &mut HostRng) -> Vec<f64> {
        let (total, mut white) = (self.log_density(theta), Vec::new());
        let part = self.pick(self.log_terms(theta).into_iter().map(|term| (term - total).exp()), rng);
        part.whiten(theta, &mut white);
        if part.given_others.is_empty() { part.step(&white, length, rng) } else { part.draw(rng) }
    }
}
