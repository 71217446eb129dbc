//! The exact filter, smoother and forecasts, for any model whose formulas are linear and Gaussian.

use nalgebra::{DMatrix, DVector};
use rand_distr::{Distribution as _, StandardNormal};

use super::laws::{Law, Laws};
use super::problem::Problem;
use super::series::Series;
use super::summary::Summary;
use crate::data::Data;
use crate::error::Result;
use crate::graph::LOG_ZERO;
use crate::model::Params;
use crate::model::lower::Distribution;
use crate::random::HostRng;

pub(crate) const DEVICE: &str = "cpu (exact, f64)";

/// The length of the steps that measure a linear map. A long one loses less to a large intercept.
const PROBE: f64 = 65536.0;

#[derive(Clone)]
pub(crate) struct Belief {
    mean: DVector<f64>,
    covariance: DMatrix<f64>,
}

/// N(matrix·x + offset, noise).
struct Linear {
    matrix: DMatrix<f64>,
    offset: DVector<f64>,
    noise: DMatrix<f64>,
}

/// What the smoother needs of a step.
pub(crate) struct Passage {
    matrix: DMatrix<f64>,
    predicted: Belief,
    filtered: Belief,
}

pub(crate) struct Kalman {
    laws: Laws,
    /// The origin, then a step along each axis.
    probes: Vec<f64>,
    belief: Belief,
    pub(crate) log_likelihood: f64,
}

impl Belief {
    fn through(&self, map: &Linear) -> Self {
        let covariance = &map.matrix * &self.covariance * map.matrix.transpose() + &map.noise;
        Self { mean: &map.matrix * &self.mean + &map.offset, covariance: covariance.symmetric_part() }
    }

    fn summaries(&self) -> Vec<Summary> {
        self.mean
            .iter()
            .zip(&self.covariance.diagonal())
            .map(|(&mean, variance)| Summary::normal(mean, variance.max(0.0).sqrt()))
            .collect()
    }

    fn is_finite(&self) -> bool {
        self.mean.iter().chain(&self.covariance).all(|value| value.is_finite())
    }
}

/// A covariance as diag(s) V diag(λ) Vᵀ diag(s), where s are its sds: the rank is then judged
/// free of the coordinates' units. Returns diag(s^`power`) V diag(λ^(`power`/2)), with 0 for what is singular.
fn root(covariance: &DMatrix<f64>, power: i32) -> DMatrix<f64> {
    let scale = |power: i32| {
        DMatrix::from_diagonal(
            &covariance
                .diagonal()
                .map(|variance| if variance > 0.0 { variance.sqrt().powi(power) } else { 0.0 }),
        )
    };
    let eigen = (scale(-1) * covariance * scale(-1)).symmetric_eigen();
    let values = eigen.eigenvalues.map(|value| if value > 1e-13 { value.sqrt().powi(power) } else { 0.0 });
    scale(power) * eigen.eigenvectors * DMatrix::from_diagonal(&values)
}

impl Kalman {
    pub(crate) fn new(problem: &Problem, params: &Params) -> Result<Self> {
        let (laws, spec, d) = (Laws::new(problem, params)?, problem.model.spec(), problem.sizes.state);
        for (law, formula) in [(Law::Transition, &spec.transition), (Law::Observation, &spec.observation)] {
            let graph = &laws.levels.graph;
            let fault = match laws.distribution(law) {
                Distribution::Other(..) => "this is not Gaussian",
                Distribution::Gaussian(gaussian) if !graph.is_affine(gaussian.mean) => {
                    "this mean is not linear in `x`"
                }
                Distribution::Gaussian(gaussian) if graph.varies(gaussian.sd) => "this sd depends on `x`",
                Distribution::Gaussian(_) => continue,
            };
            return Err(spec.source.error(
                formula.span,
                format!("`kalman` needs a linear Gaussian model, but {fault}; use --method mpf"),
            ));
        }
        if problem.traits.is_diffuse {
            crate::error::fail!(Model, "`kalman` cannot start diffuse");
        }
        let probes = (0..(d + 1) * d).map(|e| if e / d == e % d + 1 { PROBE } else { 0.0 }).collect();
        let belief = Belief { mean: DVector::zeros(d), covariance: DMatrix::zeros(d, d) };
        Ok(Self { laws, probes, belief, log_likelihood: 0.0 })
    }

    fn linear(&mut self, law: Law, now: Series<'_>) -> Result<Linear> {
        let sizes = self.laws.sizes;
        let (width, values) = (
            if law == Law::Observation { sizes.observed } else { sizes.state },
            self.laws.evaluate(law, now, &self.probes)?,
        );
        let (mean, sd) = (values[0], values[1]);
        let noise = match values.get(2) {
            Some(factor) => {
                let root = DMatrix::from_fn(width, width, |k, l| sd.at(0, k) * factor.all[k * width + l]);
                &root * root.transpose()
            }
            None => DMatrix::from_diagonal(&DVector::from_fn(width, |k, _| sd.at(0, k).powi(2))),
        };
        let matrix = DMatrix::from_fn(width, sizes.state, |k, l| (mean.at(l + 1, k) - mean.at(0, k)) / PROBE);
        Ok(Linear { matrix, offset: DVector::from_fn(width, |k, _| mean.at(0, k)), noise })
    }

    fn predict(&mut self, now: Series<'_>) -> Result<DMatrix<f64>> {
        let map = self.linear(if now.first_step == 0 { Law::First } else { Law::Transition }, now)?;
        self.belief = self.belief.through(&map);
        if !self.belief.is_finite() {
            return Err(now.place().overflow("the state"));
        }
        Ok(map.matrix)
    }

    /// Takes one step. Step 0 begins a new sequence.
    pub(crate) fn step(&mut self, now: Series<'_>) -> Result<Passage> {
        let y = now.observed;
        if now.first_step == 0 {
            self.log_likelihood = 0.0;
        }
        let matrix = self.predict(now)?;
        let predicted = self.belief.clone();
        let present: Vec<usize> = (0..y.len()).filter(|&k| !y[k].is_nan()).collect();
        if !present.is_empty() {
            let all = self.linear(Law::Observation, now)?;
            let noise = all.noise.select_rows(&present).select_columns(&present);
            let map = Linear {
                matrix: all.matrix.select_rows(&present),
                offset: all.offset.select_rows(&present),
                noise,
            };
            let expected = predicted.through(&map);
            let error = DVector::from_iterator(present.len(), present.iter().map(|&k| y[k])) - expected.mean;
            let Some(factor) = expected.covariance.cholesky() else {
                let place = now.place();
                return Err(place
                    .numerical(format!("the observation's covariance is singular to rounding at {place}")));
            };
            let log_density = -0.5
                * (error.dot(&factor.solve(&error))
                    + factor.ln_determinant()
                    + present.len() as f64 * std::f64::consts::TAU.ln());
            if log_density.is_nan() || log_density <= LOG_ZERO / 10.0 {
                let place = now.place();
                return Err(place.numerical(format!(
                    "the density is 0 at {place}: the model cannot have made this observation"
                )));
            }
            // Joseph's form keeps the covariance positive.
            let gain = factor.solve(&(&map.matrix * &predicted.covariance)).transpose();
            let kept = DMatrix::identity(gain.nrows(), gain.nrows()) - &gain * &map.matrix;
            let covariance =
                &kept * &predicted.covariance * kept.transpose() + &gain * map.noise * gain.transpose();
            self.belief = Belief { mean: &predicted.mean + gain * error, covariance };
            self.log_likelihood += log_density;
        }
        Ok(Passage { matrix, predicted, filtered: self.belief.clone() })
    }

    /// Each coordinate of the state, as it is now believed to be.
    pub(crate) fn summaries(&self) -> Vec<Summary> {
        self.belief.summaries()
    }

    /// Takes one step past the data, and returns the distribution of its observation.
    pub(crate) fn forecast(&mut self, now: Series<'_>) -> Result<Vec<Summary>> {
        self.predict(now)?;
        let map = self.linear(Law::Observation, now)?;
        Ok(self.belief.through(&map).summaries())
    }
}

/// Rauch, Tung and Striebel's gain, with a pseudo-inverse for deterministic coordinates.
fn smoothing_gain(now: &Passage, next: &Passage) -> DMatrix<f64> {
    let inverse_root = root(&next.predicted.covariance, -1);
    &now.filtered.covariance * next.matrix.transpose() * &inverse_root * inverse_root.transpose()
}

pub(crate) fn smooth(passages: &[Passage]) -> Vec<Vec<Summary>> {
    let mut rows = vec![Vec::new(); passages.len()];
    let mut smoothed = passages[passages.len() - 1].filtered.clone();
    for (step, now) in passages.iter().enumerate().rev() {
        if let Some(next) = passages.get(step + 1) {
            let gain = smoothing_gain(now, next);
            let covariance = &now.filtered.covariance
                + &gain * (&smoothed.covariance - &next.predicted.covariance) * gain.transpose();
            smoothed = Belief {
                mean: &now.filtered.mean + gain * (&smoothed.mean - &next.predicted.mean),
                covariance,
            };
        }
        rows[step] = smoothed.summaries();
    }
    rows
}

/// `count` exact draws of the whole path, each by steps.
pub(crate) fn paths(passages: &[Passage], count: usize, rng: &mut HostRng) -> Vec<Vec<f64>> {
    let d = passages[0].filtered.mean.len();
    let (mut paths, mut later) = (vec![vec![0.0; passages.len() * d]; count], DMatrix::zeros(d, count));
    for (step, now) in passages.iter().enumerate().rev() {
        let mut covariance = now.filtered.covariance.clone();
        let mut draws = DMatrix::from_fn(d, count, |k, _| now.filtered.mean[k]);
        if let Some(next) = passages.get(step + 1) {
            let gain = smoothing_gain(now, next);
            covariance -= &gain * &next.predicted.covariance * gain.transpose();
            draws += gain * DMatrix::from_fn(d, count, |k, path| later[(k, path)] - next.predicted.mean[k]);
        }
        draws += root(&covariance.symmetric_part(), 1)
            * DMatrix::from_fn(d, count, |_, _| StandardNormal.sample(rng));
        paths
            .iter_mut()
            .zip(draws.column_iter())
            .for_each(|(path, draw)| path[step * d..][..d].copy_from_slice(draw.as_slice()));
        later = draws;
    }
    paths
}

/// log p(y) for each sequence.
pub(crate) fn log_likelihoods(problem: &Problem, params: &Params, data: &Data) -> Result<Vec<f64>> {
    let mut kalman = Kalman::new(problem, params)?;
    let of_sequence = |sequence: usize| {
        Series::of(data, sequence).each().try_for_each(|now| kalman.step(now).map(drop))?;
        Ok(kalman.log_likelihood)
    };
    (0..data.sequences()).map(of_sequence).collect()
}
