//! Whether f32's rounding of the state, of its steps or of the data is large enough to change an answer.

use super::local::{Local, Query};
use super::problem::Problem;
use super::series::Series;
use super::simulator::Simulator;
use crate::error::Result;
use crate::model::Params;

/// An error matters if it moves the observation by a tenth of its scale, which bends log g by this much.
const HARMFUL_BEND: f64 = 0.01;
/// Independent roundings of one unit at each of T steps move log p̂ by 0.05 when this × √T units is harmful.
const RANDOM_UNITS: f64 = 0.6;
/// A step of fewer units than this is rounded alike in every particle.
const SHORT_STEP: f64 = 100.0;
/// Data whose changes are over this share of their size are far from blurred.
const PLAIN_CHANGES: f64 = 1e-3;

/// The copies of a particle that a simulator takes through a step.
const COPIES: usize = 15;

/// A particle, and the sd of the cloud that it was part of.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct Sample {
    pub(crate) step: usize,
    pub(crate) x: Vec<f64>,
    pub(crate) spread: Vec<f64>,
}

/// What f32 cannot resolve.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Blur {
    State { coordinate: usize, size: f64 },
    Observation { size: f64 },
}

/// A simulator in both precisions. Given the same random numbers, they differ by what f32 has rounded.
pub(crate) struct Twins(Simulator<f32>, Simulator<f64>);

impl Twins {
    pub(crate) fn new(problem: &Problem) -> Result<Self> {
        Ok(Self(Simulator::new(problem)?, Simulator::new(problem)?))
    }

    pub(crate) fn set_params(&mut self, params: &Params) -> Result<()> {
        self.0.set_params(params).and(self.1.set_params(params))
    }

    /// For each coordinate, what the errors of steps like `now` could add up to in a run of `length` steps.
    fn drift(&mut self, now: Series<'_>, sample: &Sample, length: f64) -> Option<Vec<f64>> {
        let (d, x) = (sample.x.len(), sample.x.repeat(COPIES));
        let (rounded, exact) =
            (self.0.draw(false, now, &x, [0; 2]).ok()?, self.1.draw(false, now, &x, [0; 2]).ok()?);
        let of_coordinate = |k: usize| {
            let column = || exact[k..].iter().step_by(d);
            let mean = column().sum::<f64>() / COPIES as f64;
            let variance = column().map(|x| (x - mean).powi(2)).sum::<f64>() / COPIES as f64;
            let mut errors: Vec<f64> =
                column().zip(rounded[k..].iter().step_by(d)).map(|(a, b)| b - a).collect();
            errors.sort_by(f64::total_cmp);
            // A rounding now and then sends a count another way. An error that is shared moves most of the copies.
            let shared = errors[COPIES / 4].max(0.0) - errors[COPIES - 1 - COPIES / 4].min(0.0);
            let memory = if variance > 0.0 {
                (sample.spread[k].powi(2) / variance).clamp(1.0, length)
            } else {
                length
            };
            shared * memory
                + if rounded[k..].iter().step_by(d).all(|&x| x == rounded[k]) {
                    (variance * length).sqrt()
                } else {
                    0.0
                }
        };
        Some((0..d).map(of_coordinate).collect())
    }
}

/// The distance between neighbouring f32 values of this size.
fn unit(value: f64) -> f64 {
    let size = value.abs() as f32;
    f64::from(size.next_up() - size)
}

impl Sample {
    /// False if even a whole unit of error at every step would be small beside the cloud.
    pub(crate) fn is_suspect(&self, coordinate: usize, steps: usize) -> bool {
        let x = self.x[coordinate];
        x != 0.0 && unit(x) * steps as f64 > 0.1 * self.spread[coordinate]
    }
}

/// False if no column is large beside its second differences, which stand in for its noise.
pub(crate) fn are_data_suspect(series: Series<'_>) -> bool {
    let (values, width) = (series.observed, series.observed.len() / series.steps);
    (0..width).any(|column| {
        let mut present = values[column..].iter().step_by(width).filter(|value| value.is_finite());
        let (Some(&(mut first)), Some(&(mut second))) = (present.next(), present.next()) else { return true };
        let (mut size, mut bend) = (first.abs(), 0.0);
        for &third in present {
            size += third.abs();
            bend += (third - 2.0 * second + first).abs();
            (first, second) = (second, third);
        }
        bend < PLAIN_CHANGES * size
    })
}

/// Looks at the step `now` of a run of `steps` steps. With `has_offsets` the particles are offsets from a
/// path, so only what is not affine in them is rounded at its full size.
pub(crate) fn find_blur(
    local: &mut Local,
    now: Series<'_>,
    sample: &Sample,
    steps: usize,
    has_offsets: bool,
    twins: Option<&mut Twins>,
) -> Option<Blur> {
    let plan = std::sync::Arc::clone(&local.plan);
    let rounds_steps = now.first_step > 0 && !(has_offsets && plan.mean_is_affine);
    let rounds_observation = !(has_offsets && plan.observation_is_affine);
    let (x, length) = (&sample.x, steps as f64);
    let random_units = if rounds_observation { RANDOM_UNITS * length.sqrt() } else { 0.0 };
    let mut errors: Vec<f64> = x.iter().map(|&x| random_units * unit(x)).collect();
    let roundings = steps * plan.substeps;
    if let Some(twins) = twins {
        let drift = rounds_steps.then(|| twins.drift(now, sample, length)).flatten().unwrap_or_default();
        errors.iter_mut().zip(drift).for_each(|(error, drift)| *error += drift);
    } else if rounds_steps {
        let sds = local.ask(Query::Spread, now, x)?.get(1, 0).to_vec();
        let means = local.ask(Query::Mean, now, x)?.get(0, 0);
        for (k, (&mean, &sd)) in means.iter().zip(&sds).enumerate() {
            // Noise lets the data correct an error, after about this many steps.
            let memory =
                if sd < unit(mean) { length } else { (sample.spread[k] / sd).powi(2).clamp(1.0, length) };
            if (mean - x[k]).abs() < SHORT_STEP * unit(mean) {
                errors[k] += (f64::from(mean as f32) - mean).abs() * memory;
            }
            if sd < unit(mean) {
                errors[k] += sd * length.sqrt();
            }
        }
    }
    let centre = local.log_density(now, x)?;
    let is_harmful = |sides: [Option<f64>; 2]| {
        sides[0].zip(sides[1]).is_some_and(|(up, down)| (up + down - 2.0 * centre).abs() > HARMFUL_BEND)
    };
    for &coordinate in plan.seen.iter().filter(|&&k| sample.is_suspect(k, roundings)) {
        let sides = [1.0, -1.0].map(|side| {
            let mut moved = x.clone();
            moved[coordinate] += side * errors[coordinate];
            local.log_density(now, &moved)
        });
        if is_harmful(sides) {
            return Some(Blur::State { coordinate, size: x[coordinate].abs() });
        }
    }
    let sides = [1.0, -1.0].map(|side| {
        let moved = |&y: &f64| if y.is_finite() { y + side * random_units * unit(y) } else { y };
        let moved: Vec<f64> = now.observed.iter().map(moved).collect();
        local.log_density(Series { observed: &moved, ..now }, x)
    });
    let size = (0..now.observed.len()).fold(0.0f64, |size, at| size.max(now.written(at).abs()));
    is_harmful(sides).then_some(Blur::Observation { size })
}
