//! Random linear Gaussian models, each as a model file and as one joint Gaussian of all states and readings.

use nalgebra::{DMatrix, DVector};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};
use vmpf::{Data, Model};

use crate::support::{GAP, series};

const STEPS: usize = 9;
type Matrix = DMatrix<f64>;

struct Random(Xoshiro256PlusPlus);

impl Random {
    fn below(&mut self, count: usize) -> usize {
        self.0.next_u32() as usize % count
    }

    /// Sizes from 0.3 to 1, and one in `zeros` is 0.
    fn matrix(&mut self, rows: usize, columns: usize, zeros: usize) -> Matrix {
        Matrix::from_fn(rows, columns, |_, _| {
            let size = if self.below(zeros) == 0 { 0.0 } else { (300 + self.below(700)) as f64 / 1000.0 };
            if self.below(2) == 0 { size } else { -size }
        })
    }
}

fn listed(count: usize, item: impl Fn(usize) -> String) -> String {
    format!("[{}]", (0..count).map(item).collect::<Vec<_>>().join(", "))
}

fn written(matrix: &Matrix) -> String {
    listed(matrix.nrows(), |k| listed(matrix.ncols(), |l| format!("{:?}", matrix[(k, l)])))
}

/// A covariance, as diag(sd) · root times its transpose.
struct Noise {
    name: char,
    sd: Matrix,
    root: Matrix,
    /// `normal`, `chol` or `cov`.
    kind: usize,
}

impl Noise {
    fn new(name: char, n: usize, random: &mut Random) -> Self {
        let kind = if n == 1 { 0 } else { random.below(3) };
        let rank = 1 + random.below(n);
        let root = match kind {
            0 => Matrix::identity(n, n),
            1 => random.matrix(n, n, 5).lower_triangle().abs(),
            // A rank that no small change raises, for the sake of differences.
            _ if rank == 1 => random.matrix(n, 1, 4),
            _ => random.matrix(n, rank, 1000),
        };
        Self { name, sd: random.matrix(n, 1, 4).abs(), root, kind }
    }

    fn factor(&self) -> Matrix {
        Matrix::from_diagonal(&self.sd.column(0)) * &self.root
    }

    /// `sd` may change the formula of a coordinate's sd. Zeros are written out, and all else is a parameter.
    fn formula(&self, mean: &str, sd: impl Fn(usize, String) -> String) -> String {
        let (name, (n, rank)) = (self.name, self.root.shape());
        let sd = listed(n, |k| {
            sd(k, if self.sd[k] == 0.0 { "tiny".into() } else { format!("{name}_sd[{k}][0]") })
        });
        let entry = |k: usize, l: usize| match self.kind {
            1 if k < l || k == l && self.root[(k, l)] == 0.0 => "0".into(),
            1 => format!("{name}[{k}][{l}]"),
            _ => (0..rank)
                .map(|j| format!("{name}[{k}][{j}] * {name}[{l}][{j}]"))
                .collect::<Vec<_>>()
                .join(" + "),
        };
        let matrix = listed(n, |k| listed(n, |l| entry(k, l)));
        match self.kind {
            0 => format!("normal({mean}, {sd})"),
            1 => format!("mvnormal({mean}, chol = {matrix}, scale = {sd})"),
            _ => format!("mvnormal({mean}, cov = {matrix}, scale = {sd})"),
        }
    }
}

/// x ← (A + s B) x + c + noise, and y = (H + s J) x + e·s + noise, where s is sin t or else 0.
pub struct Case {
    /// A, B, c, H, J, e and the first mean.
    matrices: [Matrix; 7],
    /// Of the first state, the transition and the observation.
    noises: [Noise; 3],
    is_steady: bool,
    is_stationary: bool,
    pub diffuse: Vec<usize>,
    y: Vec<f64>,
}

/// Of all states, step after step.
pub struct Posterior {
    pub log_likelihood: f64,
    pub mean: DVector<f64>,
    pub covariance: Matrix,
}

impl Case {
    /// The first `count` of those whose readings are not redundant, and determine what is diffuse.
    pub fn regular(count: usize) -> impl Iterator<Item = (Self, Posterior)> {
        let mut random = Random(Xoshiro256PlusPlus::seed_from_u64(1));
        let cases = std::iter::repeat_with(move || Self::new(&mut random));
        cases.filter_map(|case| case.posterior().map(|posterior| (case, posterior))).take(count)
    }

    fn new(random: &mut Random) -> Self {
        let (d, p) = (1 + random.below(5), 1 + random.below(3));
        let is_steady = random.below(2) == 0;
        let is_stationary = is_steady && random.below(2) == 0;
        let share = random.below(3);
        let diffuse: Vec<usize> = (0..d).filter(|_| random.below(2) < share).collect();
        let shapes = [(d, d), (d, d), (d, 1), (p, d), (p, d), (p, 1), (d, 1)];
        let mut matrices = shapes.map(|(rows, columns)| random.matrix(rows, columns, 3));
        matrices[0] /= if is_stationary { d as f64 } else { (d as f64).sqrt() };
        matrices[1] /= d as f64;
        for (k, &l) in (0..d)
            .filter(|k| is_stationary && !diffuse.contains(k))
            .flat_map(|k| diffuse.iter().map(move |l| (k, l)))
        {
            matrices[0][(k, l)] = 0.0;
        }
        let noises = [('P', d), ('Q', d), ('R', p)].map(|(name, n)| Noise::new(name, n, random));
        let y = random.matrix(STEPS * p, 1, 5).iter().map(|&y| if y == 0.0 { GAP } else { y }).collect();
        Self { matrices, noises, is_steady, is_stationary, diffuse, y }
    }

    pub fn data(&self) -> Data {
        series(&self.y, self.y.len() / STEPS)
    }

    pub fn model(&self, wide: Option<f64>, tiny: f64) -> Model {
        self.text(wide, tiny).parse().unwrap_or_else(|error| panic!("{error}"))
    }

    /// `wide` is an sd to stand for what is diffuse, in a way that keeps `wide`^(their number) times the likelihood.
    /// `tiny` stands for each sd of 0.
    pub fn text(&self, wide: Option<f64>, tiny: f64) -> String {
        let ([first, step, reading], d) = (&self.noises, self.matrices[0].nrows());
        let s = if self.is_steady { "0" } else { "sin(t)" };
        let is_held = |k, l| self.is_stationary && !self.diffuse.contains(&k) && self.diffuse.contains(&l);
        let mask = written(&Matrix::from_fn(d, d, |k, l| f64::from(!is_held(k, l))));
        let plain = |_, sd| sd;
        let start = match wide {
            None if self.is_stationary => "stationary".to_owned(),
            None => first.formula("m", plain),
            Some(wide) => {
                let (mean, mut root) = self.first();
                root = root.resize_horizontally(2 * d, 0.0);
                self.diffuse.iter().for_each(|&k| root[(k, d + k)] = 1.0);
                let scale =
                    listed(d, |k| format!("{:e}", if self.diffuse.contains(&k) { wide } else { 1.0 }));
                let covariance = if d == 1 {
                    format!("{:?}", root.norm_squared())
                } else {
                    written(&(&root * root.transpose()))
                };
                format!("mvnormal({}, cov = {covariance}, scale = {scale})", written(&mean))
            }
        };
        let mut lines = vec![
            format!("[model]\nstate = {d}\ninitial = '{start}'"),
            format!("diffuse = {:?}", if wide.is_none() { &self.diffuse[..] } else { &[] }),
            format!(
                "transition = '{}'",
                step.formula(
                    &format!(
                        "(A * {mask}) @ x{} + c",
                        if self.is_steady { "" } else { " + sin(t) * (B @ x)" }
                    ),
                    plain
                )
            ),
            format!("observation = '{}'", reading.formula(&format!("(H + {s} * J) @ x + e * {s}"), plain)),
            format!("[params]\ntiny = {{ value = {tiny:?}, fixed = true }}"),
        ];
        lines.extend(
            "ABcHJem"
                .chars()
                .zip(&self.matrices)
                .map(|(name, matrix)| format!("{name} = {}", written(matrix))),
        );
        for Noise { name, sd, root, .. } in &self.noises {
            lines.push(format!("{name} = {}\n{name}_sd = {}", written(root), written(sd)));
        }
        lines.join("\n")
    }

    /// The first state's mean and a root of its covariance, with zeros for what is diffuse.
    fn first(&self) -> (Matrix, Matrix) {
        let d = self.matrices[0].nrows();
        let known = Matrix::from_fn(d, d, |k, l| f64::from(k == l && !self.diffuse.contains(&k)));
        if !self.is_stationary {
            return (&known * &self.matrices[6], &known * self.noises[0].factor());
        }
        let (a, noise) = (&known * &self.matrices[0], &known * self.noises[1].factor());
        let mean = (Matrix::identity(d, d) - &a).try_inverse().unwrap() * &known * &self.matrices[2];
        let stacked = (&noise * noise.transpose()).reshape_generic(nalgebra::Dyn(d * d), nalgebra::Dyn(1));
        let stacked = (Matrix::identity(d * d, d * d) - a.kronecker(&a)).lu().solve(&stacked).unwrap();
        let eigen = Matrix::from_column_slice(d, d, stacked.as_slice()).symmetric_eigen();
        (
            mean,
            known
                * eigen.eigenvectors
                * Matrix::from_diagonal(&eigen.eigenvalues.map(|value| value.max(0.0).sqrt())),
        )
    }

    /// By generalised least squares for the diffuse coordinates. Their flat prior is the same with a standard
    /// normal added, which keeps the readings' covariance regular.
    fn posterior(&self) -> Option<Posterior> {
        let [a, b, c, h, j, e, _] = &self.matrices;
        let ((p, d), unknowns) = (h.shape(), self.diffuse.len());
        // Each value is a row: its mean, its loadings on what is diffuse, then those on all the noise.
        let (width, mut used) = (1 + unknowns + STEPS * (d + p), 1 + unknowns);
        let mut noisy = |mut rows: Matrix, offset: &Matrix, factor: Matrix| {
            rows.set_column(0, &(rows.column(0) + offset));
            rows.columns_mut(used, factor.ncols()).copy_from(&factor);
            used += factor.ncols();
            rows
        };
        let (mean, root) = self.first();
        let mut x = noisy(Matrix::zeros(d, width), &mean, root);
        self.diffuse.iter().enumerate().for_each(|(column, &k)| x[(k, 1 + column)] = 1.0);
        let (mut states, mut readings) = (Matrix::zeros(STEPS * d, width), Matrix::zeros(STEPS * p, width));
        for t in 0..STEPS {
            let s = if self.is_steady { 0.0 } else { (t as f64).sin() };
            if t > 0 {
                x = noisy((a + b * s) * x, c, self.noises[1].factor());
            }
            states.rows_mut(t * d, d).copy_from(&x);
            readings.rows_mut(t * p, p).copy_from(&noisy(
                (h + j * s) * &x,
                &(e * s),
                self.noises[2].factor(),
            ));
        }
        let present: Vec<usize> = (0..self.y.len()).filter(|&k| !self.y[k].is_nan()).collect();
        let readings = readings.select_rows(&present);
        let error =
            DVector::from_iterator(present.len(), present.iter().map(|&k| self.y[k])) - readings.column(0);
        // The inverse, and the log of the determinant.
        let regular = |matrix: Matrix| {
            if matrix.is_empty() {
                return Some((matrix, 0.0));
            }
            let factor = matrix.clone().cholesky()?;
            (matrix.norm().max(1.0) * factor.inverse().norm() < 1e5)
                .then(|| (factor.inverse(), factor.ln_determinant()))
        };
        let (on_states, on_readings) = (states.columns(1, width - 1), readings.columns(1, width - 1));
        let (precision, log_spread) = regular(on_readings * on_readings.transpose())?;
        let design = readings.columns(1, unknowns);
        let (uncertainty, log_information) = regular(design.transpose() * &precision * design)?;
        let estimate = &uncertainty * design.transpose() * &precision * &error;
        let residual = error - design * &estimate;
        let squares = residual.dot(&(&precision * &residual));
        let gain = on_states * on_readings.transpose() * precision;
        let left = on_states - &gain * on_readings;
        let unexplained = left.columns(0, unknowns);
        Some(Posterior {
            log_likelihood: -0.5
                * (present.len() as f64 * std::f64::consts::TAU.ln()
                    + log_spread
                    + log_information
                    + squares),
            mean: states.column(0) + states.columns(1, unknowns) * estimate + gain * residual,
            covariance: &left * left.transpose() + unexplained * uncertainty * unexplained.transpose(),
        })
    }
}
