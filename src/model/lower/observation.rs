//! The log densities of observations, in a saddle-point form: Stirling remainders and deviances,
//! none of them much larger than the result, so that nothing cancels in f32.

use std::f64::consts::TAU;

use super::{Condition, Gaussian, Lowering};
use crate::error::Result;
use crate::graph::{Func, Graph, Id, Input};
use crate::model::source::Span;

/// A larger `size` or `df` gives the same density, the Poisson or the normal, and might not fit in f32.
const ENDLESS: f64 = 1e24;
/// Past this logit the log of the smaller chance is a straight line, and the chance itself soon underflows.
const CERTAIN_LOGIT: f64 = 60.0;

#[derive(Clone, Debug)]
pub(crate) enum Distribution {
    Gaussian(Gaussian),
    Other(Family, Span),
}

/// The distributions that only observations have. Coordinates are independent.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Family {
    StudentT { df: Id, mean: Id, scale: Id },
    Poisson { rate: Id },
    NegativeBinomial { mean: Id, size: Id },
    Binomial { trials: Id, chance: Id, is_logit: bool },
}

impl Distribution {
    /// The parameters, in the order in which they are declared above.
    pub(crate) fn nodes(&self) -> Vec<Id> {
        match *self {
            Self::Gaussian(ref gaussian) => gaussian.nodes(),
            Self::Other(Family::StudentT { df, mean, scale }, _) => vec![df, mean, scale],
            Self::Other(Family::Poisson { rate }, _) => vec![rate],
            Self::Other(Family::NegativeBinomial { mean, size }, _) => vec![mean, size],
            Self::Other(Family::Binomial { trials, chance, .. }, _) => vec![trials, chance],
        }
    }

    pub(super) fn width(&self, graph: &Graph) -> usize {
        match self {
            Self::Gaussian(gaussian) => gaussian.width(graph),
            Self::Other(..) => self.nodes().iter().map(|&id| graph[id].width).max().unwrap_or(1),
        }
    }
}

impl Lowering<'_> {
    /// log g(y | x). With `gaps`, the missing coordinates of y are integrated out.
    pub(crate) fn log_observation(&mut self, x: Id, gaps: bool) -> Result<Id> {
        let width = self.sizes.observed;
        let y = self.graph.input(Input::Observed, width);
        let present = gaps.then(|| self.graph.input(Input::Present, width));
        let (family, span) = match self.observation(x)? {
            Distribution::Gaussian(gaussian) => {
                self.require_noise(&gaussian);
                return Ok(gaussian.log_density(&mut self.graph, y, present));
            }
            Distribution::Other(family, span) => (family, span),
        };
        if !matches!(family, Family::StudentT { .. }) {
            self.require_of_data(y, Condition::Count, span, "a count must be a whole number, 0 or more");
        }
        if let Family::Binomial { trials, .. } = family {
            let over = self.graph.map(Func::Greater, &[y, trials]);
            let over = self.graph.masked(over, y);
            self.require_of_data(over, Condition::Zero, span, "a count cannot exceed the number of trials");
        }
        let graph = &mut self.graph;
        let each = family.log_density(graph, y);
        let each = present.map_or(each, |present| graph.masked(present, each));
        Ok(graph.sum_over(each, width))
    }
}

impl Family {
    /// log p(y), coordinate by coordinate.
    fn log_density(self, graph: &mut Graph, y: Id) -> Id {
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
            Self::Binomial { trials, chance, is_logit: true } => binomial_of_logit(graph, y, trials, chance),
            Self::Binomial { trials, chance, is_logit: false } => {
                let chances = [chance, graph.complement(chance)];
                binomial(graph, y, trials, chances)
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

#[cfg(test)]
mod tests;
