//! Draws of observations, and what can be said of a cloud of them.

use std::f64::consts::{PI, TAU};

use rand::RngExt;
use rand_distr::{Beta, Binomial, Distribution as _, Exp1, Gamma, Poisson, StandardNormal, StudentT};

use super::laws::Values;
use super::summary::Summary;
use crate::model::lower::{Distribution, Family};
use crate::random::HostRng;

/// Past this concentration a von Mises distribution is normal to within 10⁻⁷, and its own sampler loses digits.
const NEARLY_NORMAL: f64 = 1e7;

/// `rows` rows of `width` draws, with NaN where a parameter is too large to draw with. `values` are those of the
/// distribution's nodes. The columns must be independent.
pub(super) fn draw(
    distribution: &Distribution,
    values: &[Values<'_>],
    [rows, width]: [usize; 2],
    rng: &mut HostRng,
) -> Vec<f64> {
    let mut first = 0;
    let with_values = |part| {
        let own = &values[first..][..Distribution::nodes(part).len()];
        first += own.len();
        (part, own)
    };
    let parts: Vec<_> = distribution.parts().iter().map(with_values).collect();
    let mut draws = Vec::with_capacity(rows * width);
    for (row, k) in (0..rows).flat_map(|row| (0..width).map(move |k| (row, k))) {
        let (part, values) = parts[k.min(parts.len() - 1)];
        draws.push(draw_one(part, &|which| values[which].at(row, k), rng).unwrap_or(f64::NAN));
    }
    // Angles are given within half a turn of their mean direction, so that their mean and quantiles make sense.
    for k in (0..width).filter(|&k| distribution.of_column(k).is_angle()) {
        let total =
            |function: fn(f64) -> f64| draws[k..].iter().step_by(width).map(|&angle| function(angle)).sum();
        let direction = f64::atan2(total(f64::sin), total(f64::cos));
        draws[k..].iter_mut().step_by(width).for_each(|angle| *angle = turned_to(direction, *angle));
    }
    draws
}

/// `angle`, by whole turns as near to `direction` as it goes.
pub(crate) fn turned_to(direction: f64, angle: f64) -> f64 {
    angle - TAU * ((angle - direction) / TAU).round()
}

/// The summaries of the columns' draws, but nothing is known of a column that cannot be drawn.
pub(crate) fn known(distribution: &Distribution, drawn: Vec<Summary>) -> Vec<Summary> {
    let of_column = |(k, summary)| {
        if distribution.of_column(k).own_density().is_some() { Summary::UNKNOWN } else { summary }
    };
    drawn.into_iter().enumerate().map(of_column).collect()
}

fn draw_one(distribution: &Distribution, parameter: &dyn Fn(usize) -> f64, rng: &mut HostRng) -> Option<f64> {
    let normal = |rng: &mut HostRng| parameter(0) + parameter(1) * rng.sample::<f64, _>(StandardNormal);
    let poisson = |rate: f64, rng: &mut HostRng| {
        if rate == 0.0 { Some(0.0) } else { Poisson::new(rate).ok().map(|law| law.sample(rng)) }
    };
    let family = match distribution {
        Distribution::Gaussian(_) => return Some(normal(rng)),
        Distribution::Inflated { .. } if rng.random::<f64>() < parameter(0) => return Some(0.0),
        Distribution::Inflated { rest, .. } => return draw_one(rest, &|which| parameter(which + 1), rng),
        Distribution::Columns(_) => unreachable!("a column has one distribution"),
        Distribution::Other(family, _) => family,
    };
    match *family {
        Family::StudentT { .. } => {
            Some(parameter(1) + parameter(2) * StudentT::new(parameter(0)).ok()?.sample(rng))
        }
        Family::Poisson { .. } => poisson(parameter(0), rng),
        Family::NegativeBinomial { .. } => {
            poisson(parameter(0) * Gamma::new(parameter(1), 1.0 / parameter(1)).ok()?.sample(rng), rng)
        }
        Family::Binomial { is_logit, .. } => {
            let chance = if is_logit { 1.0 / (1.0 + (-parameter(1)).exp()) } else { parameter(1) };
            let trials = (parameter(0) < 1e18).then(|| parameter(0) as u64)?;
            Some(Binomial::new(trials, chance).ok()?.sample(rng) as f64)
        }
        Family::LogNormal { .. } => Some(normal(rng).exp()),
        Family::Exponential { .. } => Some(rng.sample::<f64, _>(Exp1) / parameter(0)),
        // These two are kept off the ends of their support, which a small shape would round them to.
        Family::Gamma { .. } => {
            Some((Gamma::new(parameter(0), 1.0).ok()?.sample(rng) / parameter(1)).max(f64::MIN_POSITIVE))
        }
        Family::Beta { .. } => Some(
            Beta::new(parameter(0), parameter(1))
                .ok()?
                .sample(rng)
                .clamp(f64::MIN_POSITIVE, 1f64.next_down()),
        ),
        Family::VonMises { .. } => Some(parameter(0) + von_mises(parameter(1), rng)),
        // Whoever needs a true draw has refused it.
        Family::Own { .. } => Some(0.0),
    }
}

/// About 0, by Best and Fisher's rejection from a wrapped Cauchy distribution, which takes two draws in three or more.
fn von_mises(concentration: f64, rng: &mut HostRng) -> f64 {
    if concentration > NEARLY_NORMAL {
        return rng.sample::<f64, _>(StandardNormal) / concentration.sqrt();
    }
    let concentration = concentration.max(1e-12);
    let r = (1.0 + 1f64.hypot(2.0 * concentration)) / (2.0 * concentration);
    loop {
        let angle = PI * (2.0 * rng.random::<f64>() - 1.0);
        let cosine = (1.0 + r * angle.cos()) / (r + angle.cos());
        let c = concentration * (r - cosine);
        if rng.random::<f64>() <= c * (1.0 - c).exp() {
            return cosine.clamp(-1.0, 1.0).acos().copysign(angle);
        }
    }
}
