//! A start for Newton's method that follows the data: the means of an iterated extended Kalman filter.

use nalgebra::{DMatrix, DVector};

use super::backward::Bend;
use super::expansion::Expansion;
use crate::host::local::{Local, Query};
use crate::host::series::Series;

const ITERATIONS: usize = 4;
const MOST_HALVINGS: i32 = 30;
/// An update ends when an iteration gains less than this, in nats.
const SETTLED: f64 = 0.05;
/// Stands in for a diffuse coordinate's.
const WIDE_VARIANCE: f64 = 1e6;
/// Two filters have met when their means are this many sds apart.
const MET: f64 = 1e-3;

/// How a filter is made to find another mode than the rest.
#[derive(Clone, Copy)]
pub(super) struct Temper {
    /// It starts this many sds from the first state's mean.
    side: f64,
    /// It takes the transition's noise to be this many times as large.
    noise: f64,
}

pub(super) const EITHER_SIDE: [Temper; 2] =
    [Temper { side: 1.0, noise: 1.0 }, Temper { side: -1.0, noise: 1.0 }];
/// Under heavy tails the others take a shift of level for a run of outliers. This one follows it.
pub(super) const NIMBLE: Temper = Temper { side: 0.0, noise: 30.0 };

struct Belief {
    mean: DVector<f64>,
    covariance: DMatrix<f64>,
}

/// Once the filter meets the `other` means, it takes those.
pub(super) fn filtered_means(
    local: &mut Local,
    series: Series<'_>,
    temper: Temper,
    other: &[f64],
) -> Option<Vec<f64>> {
    let plan = std::sync::Arc::clone(&local.plan);
    let d = plan.state;
    let mut expansion = Expansion::default();
    let mut means = Vec::with_capacity(series.steps * d);
    let mut belief = Belief { mean: DVector::zeros(d), covariance: DMatrix::zeros(d, d) };
    for (step, now) in series.each().enumerate() {
        let before = belief.mean.as_slice();
        expansion.set_roots(local, now, before)?;
        let precisions = &plan.innovations(step).precisions;
        let mut root =
            DMatrix::from_column_slice(d, precisions.len(), &expansion.roots[..d * precisions.len()]);
        if step == 0 {
            let mean = DVector::from_column_slice(local.ask(Query::Start, now, before)?.get(2, 0));
            belief.mean = mean + &root * DVector::from_column_slice(precisions) * temper.side;
            for (mut column, _) in
                root.column_iter_mut().zip(precisions).filter(|(_, precision)| **precision == 0.0)
            {
                column *= WIDE_VARIANCE.sqrt();
            }
        } else {
            root *= temper.noise;
            expansion.set_jacobians(local, now, before)?;
            let jacobian = DMatrix::from_row_slice(d, d, &expansion.jacobians);
            belief.mean = DVector::from_column_slice(local.ask(Query::Mean, now, before)?.get(0, 0));
            belief.covariance = &jacobian * &belief.covariance * jacobian.transpose();
        }
        belief.covariance += &root * root.transpose();
        // An observation that cannot be expanded here is passed over.
        belief = updated(local, now, &belief, &mut expansion).unwrap_or(belief);
        means.extend(&belief.mean);
        let is_near =
            |k: usize| (belief.mean[k] - other[step * d + k]).abs() <= MET * belief.covariance[(k, k)].sqrt();
        if !other.is_empty() && (0..d).all(is_near) {
            means.extend(&other[means.len()..]);
            break;
        }
    }
    Some(means)
}

/// Newton's method on one observation, in x = mean + P η, which needs no inverse of P.
fn updated(local: &mut Local, now: Series<'_>, prior: &Belief, expansion: &mut Expansion) -> Option<Belief> {
    let plan = std::sync::Arc::clone(&local.plan);
    let (d, steered) = (plan.state, &plan.steered);
    let (mut eta, mut x) = (DVector::zeros(d), prior.mean.clone());
    let mut cost = -local.log_density(now, x.as_slice())?;
    let mut system = DMatrix::identity(d, d).lu();
    for _ in 0..ITERATIONS {
        expansion.set_observations(local, now, x.as_slice())?;
        expansion.make_concave(steered.len(), Bend::Mirrored);
        let mut curvature = DMatrix::zeros(d, d);
        for (at, &value) in expansion.curvatures.iter().enumerate() {
            curvature[(steered[at / steered.len()], steered[at % steered.len()])] = value;
        }
        system = (DMatrix::identity(d, d) + curvature * &prior.covariance).lu();
        let direction = system.solve(&(DVector::from_column_slice(&expansion.gradients) - &eta))?;
        let before = cost;
        for halvings in 0..MOST_HALVINGS {
            let trial = &eta + &direction * 0.5f64.powi(halvings);
            let offset = &prior.covariance * &trial;
            let point = &prior.mean + &offset;
            let found =
                local.log_density(now, point.as_slice()).map(|density| 0.5 * trial.dot(&offset) - density);
            if let Some(found) = found.filter(|&found| found <= cost) {
                (eta, x, cost) = (trial, point, found);
                break;
            }
        }
        if before - cost < SETTLED {
            break;
        }
    }
    Some(Belief { mean: x, covariance: (&prior.covariance * system.try_inverse()?).symmetric_part() })
}
