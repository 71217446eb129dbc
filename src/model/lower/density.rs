//! The log densities of observations, in a saddle-point form: Stirling remainders and deviances,
//! none of them much larger than the result, so that nothing cancels in f32.

use std::f64::consts::TAU;

use super::Family;
use crate::graph::{Func, Graph, Id, LOG_ZERO};

/// A larger `size` or `df` gives the same density, the Poisson or the normal, and might not fit in f32.
const ENDLESS: f64 = 1e24;
/// Past this logit the log of the smaller chance is a straight line, and the chance itself soon underflows.
const CERTAIN_LOGIT: f64 = 60.0;
/// A value of a gamma or a beta distribution is raised to this for the particles, since f32 may flush one far smaller.
const LEAST: f64 = 1e-25;
/// Where I₀'s power series gives way to its asymptotic one, and how many terms of each f64 needs there.
const BESSEL_SWITCH: f64 = 20.0;
const BESSEL_TERMS: [u32; 2] = [36, 18];

impl Family {
    /// log p(y), coordinate by coordinate, for a y within the support.
    pub(super) fn log_density(self, graph: &mut Graph, y: Id) -> Id {
        let terms = match self {
            Self::StudentT { df, mean, scale } => student_t(graph, y, df, mean, scale),
            Self::Poisson { rate } => {
                let excess = graph.sub(rate, y);
                poisson(graph, y, rate, excess)
            }
            Self::NegativeBinomial { mean, size } => negative_binomial(graph, y, mean, size),
            Self::Binomial { trials, chance, is_logit } if graph.as_number(trials) == Some(1.0) => {
                return bernoulli(graph, y, chance, is_logit);
            }
            Self::Binomial { mut trials, chance, is_logit } => {
                let mut terms = Vec::new();
                if graph.varies(trials) {
                    // A particle with too few trials cannot have made the count, and loses its weight.
                    let (is_short, none) = (graph.map(Func::Greater, &[y, trials]), graph.number(LOG_ZERO));
                    terms.push(graph.masked(is_short, none));
                    trials = graph.map(Func::Max, &[trials, y]);
                }
                terms.extend(if is_logit {
                    binomial_of_logit(graph, y, trials, chance)
                } else {
                    let chances = [chance, graph.complement(chance)];
                    binomial(graph, y, trials, chances)
                });
                terms
            }
            Self::Gamma { shape, rate } => gamma(graph, y, shape, rate),
            Self::Exponential { rate } => {
                let (gain, loss) = (graph.log(rate), graph.mul(rate, y));
                net(graph, &[gain], &[loss])
            }
            Self::Beta { a, b } => beta(graph, y, a, b),
            Self::VonMises { mean, concentration } => von_mises(graph, y, mean, concentration),
            Self::LogNormal { .. } | Self::Own { .. } => {
                unreachable!("{self:?} is taken over all its columns")
            }
        };
        graph.total(&terms)
    }
}

/// S(z) = log z! − (z log z − z).
fn stirling(graph: &mut Graph, z: Id) -> Id {
    graph.with_number(Func::Stirling, z, 0.0)
}

/// The terms of Σ `gains` − Σ `losses`.
fn net(graph: &mut Graph, gains: &[Id], losses: &[Id]) -> Vec<Id> {
    gains.iter().copied().chain(losses.iter().map(|&loss| graph.neg(loss))).collect()
}

/// −S(y) − D(y, rate), where `excess` is rate − y.
fn poisson(graph: &mut Graph, y: Id, rate: Id, excess: Id) -> Vec<Id> {
    let losses = [stirling(graph, y), graph.map(Func::Deviance, &[y, rate, excess])];
    net(graph, &[], &losses)
}

/// With h = df/2, the log of Γ(h + ½) / (Γ(h) √h) is S(h + ½) − S(h) + (h − ½) log(1 + 1/df) − ½.
fn student_t(graph: &mut Graph, y: Id, df: Id, mean: Id, scale: Id) -> Vec<Id> {
    let df = graph.with_number(Func::Min, df, ENDLESS);
    let (half, inverse) = (graph.scale(df, 0.5), graph.reciprocal(df));
    let (above, below) = (graph.offset(half, 0.5), graph.offset(half, -0.5));
    let (error, root) = (graph.sub(y, mean), graph.map(Func::Sqrt, &[df]));
    let reach = graph.mul(scale, root);
    let distance = graph.div(error, reach);
    let square = graph.square(distance);
    let [step, tail] = [inverse, square].map(|value| graph.map(Func::Log1p, &[value]));
    let gains = [stirling(graph, above), graph.mul(below, step), graph.number(-0.5 - 0.5 * TAU.ln())];
    let losses = [stirling(graph, half), graph.log(scale), graph.mul(tail, above)];
    net(graph, &gains, &losses)
}

/// size / (y + size) times the binomial chance of `size` successes and y failures.
fn negative_binomial(graph: &mut Graph, y: Id, mean: Id, size: Id) -> Vec<Id> {
    let size = graph.with_number(Func::Min, size, ENDLESS);
    let trials = graph.add(y, size);
    let (log_size, log_trials) = (graph.log(size), graph.log(trials));
    // At y = 0 the two slopes would cancel, and for a small size swamp the rest.
    let log_share = graph.sub(log_size, log_trials);
    let gains = [stirling(graph, trials), graph.masked(y, log_share)];
    let deviance = graph.map(Func::SizedDeviance, &[y, mean, size]);
    let losses = [stirling(graph, size), stirling(graph, y), deviance];
    net(graph, &gains, &losses)
}

fn bernoulli(graph: &mut Graph, y: Id, chance: Id, is_logit: bool) -> Id {
    if !is_logit {
        let choices = [y, chance, graph.complement(chance)];
        let of_outcome = graph.map(Func::Select, &choices);
        return graph.with_number(Func::LogRatio, of_outcome, 1.0);
    }
    // log σ(±logit), by the outcome.
    let sign = graph.scale(y, -2.0);
    let sign = graph.offset(sign, 1.0);
    let against = graph.mul(chance, sign);
    let loss = graph.map(Func::Softplus, &[against]);
    graph.neg(loss)
}

/// Two Poisson counts, given their sum. `chances` are those of a success and of a failure.
fn binomial(graph: &mut Graph, y: Id, trials: Id, chances: [Id; 2]) -> Vec<Id> {
    let failures = graph.sub(trials, y);
    let expected = chances.map(|chance| graph.mul(chance, trials));
    // The two excesses are opposite, and that of the smaller count has the less rounding.
    let choices = [
        graph.map(Func::Greater, &[failures, y]),
        graph.sub(expected[0], y),
        graph.sub(failures, expected[1]),
    ];
    let excess = graph.map(Func::Select, &choices);
    let shortfall = graph.neg(excess);
    let whole = vec![stirling(graph, trials)];
    [whole, poisson(graph, y, expected[0], excess), poisson(graph, failures, expected[1], shortfall)].concat()
}

fn binomial_of_logit(graph: &mut Graph, y: Id, trials: Id, logit: Id) -> Vec<Id> {
    let held = graph.with_number(Func::Min, logit, CERTAIN_LOGIT);
    let held = graph.with_number(Func::Max, held, -CERTAIN_LOGIT);
    let chances = [held, graph.neg(held)].map(|logit| graph.map(Func::Sigmoid, &[logit]));
    let size = graph.map(Func::Abs, &[logit]);
    let beyond = graph.offset(size, -CERTAIN_LOGIT);
    let beyond = graph.with_number(Func::Max, beyond, 0.0);
    let choices = [logit, graph.sub(y, trials), graph.neg(y)];
    let slope = graph.map(Func::Select, &choices);
    [binomial(graph, y, trials, chances), vec![graph.mul(beyond, slope)]].concat()
}

/// y, but no less than [`LEAST`]; and what that takes from the log of a density that goes as y^`power` / y.
fn raised(graph: &mut Graph, y: Id, power: Id) -> (Id, Id) {
    let raised = graph.with_number(Func::Max, y, LEAST);
    let [log_y, log_raised] = [y, raised].map(|value| graph.log(value));
    let gap = graph.sub(log_y, log_raised);
    let term = graph.mul(power, gap);
    (raised, graph.sub(term, log_y))
}

/// shape / y times the Poisson chance of `shape` events at the mean rate · y.
fn gamma(graph: &mut Graph, y: Id, shape: Id, rate: Id) -> Vec<Id> {
    let (y, rest) = raised(graph, y, shape);
    let mean = graph.mul(rate, y);
    let excess = graph.sub(mean, shape);
    [poisson(graph, shape, mean, excess), vec![graph.log(shape), rest]].concat()
}

/// a b / ((a + b) y (1 − y)) times the binomial chance of a successes and b failures.
fn beta(graph: &mut Graph, y: Id, a: Id, b: Id) -> Vec<Id> {
    let (y, rest) = raised(graph, y, a);
    let (trials, other) = (graph.add(a, b), graph.complement(y));
    let (above, below) = (graph.mul(b, y), graph.mul(a, other));
    let excess = graph.sub(above, below);
    let (shortfall, means) = (graph.neg(excess), [y, other].map(|chance| graph.mul(trials, chance)));
    let gains = [stirling(graph, trials), graph.log(a), graph.log(b), rest];
    let losses = [graph.log(trials), graph.log(other)];
    [net(graph, &gains, &losses), poisson(graph, a, means[0], excess), poisson(graph, b, means[1], shortfall)]
        .concat()
}

/// κ (cos d − 1) is −2κ sin²(d/2), in which nothing cancels.
fn von_mises(graph: &mut Graph, y: Id, mean: Id, concentration: Id) -> Vec<Id> {
    let error = graph.sub(y, mean);
    let half = graph.scale(error, 0.5);
    let sine = graph.map(Func::Sin, &[half]);
    let (square, twice) = (graph.square(sine), graph.scale(concentration, 2.0));
    let losses = [graph.mul(square, twice), log_scaled_bessel(graph, concentration), graph.number(TAU.ln())];
    net(graph, &[], &losses)
}

/// log I₀(κ) − κ. It is seldom needed for each particle, so it is made of plain nodes, which bring their derivatives.
fn log_scaled_bessel(graph: &mut Graph, kappa: Id) -> Id {
    let (is_large, switch) =
        (graph.with_number(Func::Greater, kappa, BESSEL_SWITCH), graph.number(BESSEL_SWITCH));
    let [small, large] =
        [[switch, kappa], [kappa, switch]].map(|[a, b]| graph.map(Func::Select, &[is_large, a, b]));
    // Each variable is at most 1, so that the coefficients fit f32.
    let share = graph.scale(small, 1.0 / BESSEL_SWITCH);
    let (square, inverse) = (graph.square(share), graph.div(switch, large));
    let near = log_series(graph, square, BESSEL_TERMS[0], |k| (0.5 * BESSEL_SWITCH / k).powi(2));
    let far =
        log_series(graph, inverse, BESSEL_TERMS[1], |k| (2.0 * k - 1.0).powi(2) / (8.0 * k * BESSEL_SWITCH));
    let log_kappa = graph.log(large);
    let spread = graph.offset(log_kappa, TAU.ln());
    let spread = graph.scale(spread, 0.5);
    let choices = [is_large, graph.sub(far, spread), graph.sub(near, small)];
    graph.map(Func::Select, &choices)
}

/// log Σ c_k v^k, where c₀ = 1 and `ratio` gives c_k / c_(k−1).
fn log_series(graph: &mut Graph, v: Id, terms: u32, ratio: impl Fn(f64) -> f64) -> Id {
    let mut coefficients = vec![1.0];
    for k in 1..terms {
        coefficients.push(coefficients[k as usize - 1] * ratio(f64::from(k)));
    }
    let mut sum = graph.number(coefficients.pop().unwrap_or(1.0));
    for coefficient in coefficients.into_iter().rev() {
        let product = graph.mul(sum, v);
        sum = graph.offset(product, coefficient);
    }
    graph.log(sum)
}

#[cfg(test)]
mod tests;
