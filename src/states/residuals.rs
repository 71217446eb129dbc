//! One-step predictions of the observations, and residuals that are standard normal if the model is right.
//!
//! With particles, a residual is the normal score of the observation's rank among draws from its prediction.
//! Ties are broken at random, which for counts gives the randomised quantile residual (Dunn and Smyth 1996).

use std::f64::consts::{SQRT_2, TAU};

use super::table::StateRow;
use super::tracker::Tracker;
use crate::error::Result;
use crate::host::laws::{Law, Laws};
use crate::host::observations;
use crate::host::series::Series;
use crate::host::summary::Summary;
use crate::model::lower::Distribution;
use crate::random::{HostRng, Purpose};
use crate::run::filter::Filter;
use crate::run::placement::Number;
use crate::run::resample::uniform;

/// A table draws about this many values in all, within these bounds for each step.
const ALL_DRAWS: usize = 1 << 23;
const FEWEST_DRAWS: usize = 1 << 11;
const MOST_DRAWS: usize = 1 << 14;
/// Past all the draws, a score goes on along the line through the most extreme draw and this share of them.
const TAIL: f64 = 0.02;

/// What a step's row says of its observation, before it is seen.
#[derive(Default)]
pub(super) struct Prediction {
    columns: Vec<Summary>,
    residuals: Vec<Option<f64>>,
}

impl Prediction {
    fn new(mut columns: Vec<Summary>, residuals: Vec<Option<f64>>, now: Series<'_>) -> Self {
        // An input may be blank where the values that it bears on are missing. It then had a stand-in.
        if now.inputs.iter().any(|input| input.is_nan()) {
            let missing = columns.iter_mut().zip(now.observed).filter(|(_, y)| y.is_nan());
            missing.for_each(|(column, _)| *column = Summary::UNKNOWN);
        }
        Self { columns, residuals }
    }

    /// From the Kalman filter. A column that is exactly known, or still diffuse, has no residual.
    pub(super) fn normal(columns: Vec<Summary>, now: Series<'_>) -> Self {
        let residual = |(column, y): (&Summary, &f64)| {
            Some((y - column.mean) / column.sd)
                .filter(|residual| residual.is_finite() && column.sd.is_finite())
        };
        let residuals = columns.iter().zip(now.observed).map(residual).collect();
        Self::new(columns, residuals, now)
    }

    /// Where nothing can be said, as before a diffuse start is determined.
    pub(super) fn unknown(now: Series<'_>) -> Self {
        Self::normal(vec![Summary::UNKNOWN; now.observed.len()], now)
    }

    pub(super) fn add_to(self, row: StateRow) -> StateRow {
        StateRow { predicted: self.columns, residuals: self.residuals, ..row }
    }
}

pub(super) struct Predictor {
    laws: Laws,
    draws: usize,
    rng: HostRng,
}

impl Predictor {
    pub(super) fn new(filter: &Filter) -> Result<Self> {
        let width = filter.problem.sizes.state + filter.problem.sizes.observed;
        let laws = Laws::new(&filter.problem, &filter.params)?;
        let own: Option<Vec<_>> =
            laws.distribution(Law::Observation).parts().iter().map(Distribution::own_density).collect();
        if let Some(spans) = own {
            let message = "residuals need draws of the observation, and a `log_density` cannot be drawn from: use a \
                           built-in distribution, or leave out the setting `residuals`";
            return Err(filter.problem.model.spec().source.error(spans[0], message));
        }
        Ok(Self {
            laws,
            draws: (ALL_DRAWS / (filter.data.steps() * width)).clamp(FEWEST_DRAWS, MOST_DRAWS),
            rng: HostRng::new(filter.choices.seed, Purpose::Residuals, filter.choices.first_replicate),
        })
    }

    /// Of the step `now`. Unless that is the first, `tracker` must have just filtered the step before it.
    pub(super) fn predict<T: Number>(&mut self, tracker: &Tracker<T>, now: Series<'_>) -> Result<Prediction> {
        let Self { laws, draws, rng } = self;
        let x = match now.first_step.checked_sub(1) {
            Some(before) => {
                let previous = tracker.last_draws(before, *draws, rng);
                laws.draw(Law::Transition, now, &previous, rng)?
            }
            None => laws.draw(Law::First, now, &vec![0.0; *draws * laws.sizes.state], rng)?,
        };
        let drawn = laws.draw(Law::Observation, now, &x, rng)?;
        let width = now.observed.len();
        let observation = laws.distribution(Law::Observation);
        let columns = observations::known(observation, Summary::of_cloud(&drawn, width, |_| 1.0));
        let residual = |(column, &y): (usize, &f64)| {
            let (mut draws, mut value) =
                (drawn[column..].iter().step_by(width).copied().collect::<Vec<_>>(), now.written(column));
            if y.is_infinite() {
                // A censored value ties with all the draws that are past its limit.
                draws
                    .iter_mut()
                    .for_each(|draw| *draw = if y < 0.0 { draw.max(value) } else { draw.min(value) });
            } else if observation.of_column(column).is_angle() {
                value = observations::turned_to(columns[column].mean, value);
            }
            (!y.is_nan() && columns[column] != Summary::UNKNOWN)
                .then(|| normal_score(value, &mut draws, uniform(rng)))
        };
        let residuals = now.observed.iter().enumerate().map(residual).collect();
        Ok(Prediction::new(columns, residuals, now))
    }
}

/// Φ⁻¹ of the rank of `y` among `draws`, with the `jitter` from 0 to 1 that places it among its ties.
fn normal_score(y: f64, draws: &mut [f64], jitter: f64) -> f64 {
    let count = draws.len() as f64;
    let below = draws.iter().filter(|&&draw| draw < y).count() as f64;
    let ties = draws.iter().filter(|&&draw| draw == y).count() as f64;
    if ties > 0.0 || (0.0 < below && below < count) {
        return inverse_normal((below + 0.5 + jitter * ties) / (count + 1.0));
    }
    // Turned so that `y` is below all draws.
    let side = if below == 0.0 { 1.0 } else { -1.0 };
    draws.iter_mut().for_each(|draw| *draw *= side);
    let (outer, &mut inner, _) = draws.select_nth_unstable_by((TAIL * count) as usize, f64::total_cmp);
    let edge = outer.iter().copied().fold(inner, f64::min);
    let [at_edge, at_inner] = [0.5 / (count + 1.0), TAIL].map(inverse_normal);
    let beyond = if inner > edge { (side * y - edge) * (at_inner - at_edge) / (inner - edge) } else { 0.0 };
    side * (at_edge + beyond)
}

/// By Newton's method, which from 0 closes in from one side.
pub(crate) fn inverse_normal(probability: f64) -> f64 {
    let mut z = 0.0f64;
    for _ in 0..100 {
        let step = (0.5 * libm::erfc(-z / SQRT_2) - probability) * TAU.sqrt() * (0.5 * z * z).exp();
        z -= step;
        if step.abs() < 1e-9 {
            break;
        }
    }
    z
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scores_among_normal_quantiles_are_the_values_themselves_even_past_them_all() {
        assert!((inverse_normal(0.975) - 1.959_963_985).abs() < 1e-8);
        let quantiles: Vec<f64> =
            (0..4096).map(|rank| inverse_normal((f64::from(rank) + 0.5) / 4096.0)).collect();
        for y in [-9.0, -1.3, 0.2, 2.0, 6.0] {
            let score = normal_score(y, &mut quantiles.clone(), 0.5);
            assert!((score - y).abs() < 0.01 * y.abs().max(1.0), "{score} for {y}");
        }
    }
}
