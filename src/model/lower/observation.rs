//! The log densities of observations, written so that large counts do not cancel in f32.

use super::{Condition, Gaussian, Lowering};
use crate::error::Result;
use crate::graph::{Func, Graph, Id, Input};
use crate::model::source::Span;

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
            Distribution::Gaussian(gaussian) => return Ok(gaussian.log_density(&mut self.graph, y, present)),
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
        let terms = match family {
            Family::StudentT { df, mean, scale } => student_t(graph, y, df, mean, scale),
            Family::Poisson { rate } => {
                let saturated = log_poisson_at_mean(graph, y);
                vec![saturated, poisson_deviance(graph, y, rate)]
            }
            Family::NegativeBinomial { mean, size } => negative_binomial(graph, y, mean, size),
            Family::Binomial { trials, chance, is_logit } => binomial(graph, y, trials, chance, is_logit),
        };
        let each = graph.total(&terms);
        let each = present.map_or(each, |present| graph.masked(present, each));
        Ok(graph.sum_over(each, width))
    }
}

fn log_factorial(graph: &mut Graph, count: Id) -> Id {
    let next = graph.offset(count, 1.0);
    graph.map(Func::LogGamma, &[next])
}

/// count · log(value / count), which is 0 at a count of 0.
fn count_log_ratio(graph: &mut Graph, count: Id, value: Id) -> Id {
    let nonzero = graph.with_number(Func::Max, count, 1.0);
    let ratio = graph.map(Func::LogRatio, &[value, nonzero]);
    graph.mul(count, ratio)
}

/// log Poisson(y; y) = y log y − y − log y!.
fn log_poisson_at_mean(graph: &mut Graph, y: Id) -> Id {
    let one = graph.number(1.0);
    let terms = [count_log_ratio(graph, y, one), y, log_factorial(graph, y)];
    let sum = graph.total(&terms);
    graph.neg(sum)
}

/// log Poisson(y; rate) − log Poisson(y; y).
fn poisson_deviance(graph: &mut Graph, y: Id, rate: Id) -> Id {
    let (gain, excess) = (count_log_ratio(graph, y, rate), graph.sub(rate, y));
    graph.sub(gain, excess)
}

fn student_t(graph: &mut Graph, y: Id, df: Id, mean: Id, scale: Id) -> Vec<Id> {
    let half = graph.scale(df, 0.5);
    let power = graph.offset(half, 0.5);
    let (error, root) = (graph.sub(y, mean), graph.map(Func::Sqrt, &[df]));
    let (z, area) = (graph.div(error, scale), graph.scale(root, std::f64::consts::PI.sqrt()));
    let square = graph.square(z);
    let square = graph.div(square, df);
    let tail = graph.map(Func::Log1p, &[square]);
    let tail = graph.mul(tail, power);
    let losses = [graph.map(Func::LogGamma, &[half]), graph.log(area), graph.log(scale), tail];
    let mut terms = losses.map(|loss| graph.neg(loss)).to_vec();
    terms.push(graph.map(Func::LogGamma, &[power]));
    terms
}

fn negative_binomial(graph: &mut Graph, y: Id, mean: Id, size: Id) -> Vec<Id> {
    let (y_and_size, mean_and_size) = (graph.add(y, size), graph.add(mean, size));
    let odds = graph.div(mean, size);
    let rest = graph.map(Func::Log1p, &[odds]);
    // log(m / (m + r)): as −log1p(r/m) where m is the larger, since the sum has rounded r away.
    let larger = graph.map(Func::Max, &[mean, size]);
    let inverse_odds = graph.div(size, larger);
    let near_one = graph.map(Func::Log1p, &[inverse_odds]);
    let choices = [
        graph.map(Func::Greater, &[mean, size]),
        graph.neg(near_one),
        graph.map(Func::LogRatio, &[mean, mean_and_size]),
    ];
    let share = graph.map(Func::Select, &choices);
    let losses = [graph.map(Func::LogGamma, &[size]), log_factorial(graph, y), graph.mul(size, rest)];
    let mut terms = losses.map(|loss| graph.neg(loss)).to_vec();
    terms.extend([graph.map(Func::LogGamma, &[y_and_size]), graph.mul(y, share)]);
    terms
}

fn binomial(graph: &mut Graph, y: Id, trials: Id, chance: Id, is_logit: bool) -> Vec<Id> {
    if is_logit && graph.as_number(trials) == Some(1.0) {
        // log σ(±logit), by the outcome.
        let sign = graph.scale(y, -2.0);
        let sign = graph.offset(sign, 1.0);
        let against = graph.mul(chance, sign);
        let loss = graph.map(Func::Softplus, &[against]);
        return vec![graph.neg(loss)];
    }
    let failures = graph.sub(trials, y);
    let chances = if is_logit {
        let negated = graph.neg(chance);
        [chance, negated].map(|logit| graph.map(Func::Sigmoid, &[logit]))
    } else {
        [chance, graph.complement(chance)]
    };
    // Two Poisson counts, given their sum.
    let whole = log_poisson_at_mean(graph, trials);
    let mut terms = vec![graph.neg(whole)];
    for (count, chance) in [y, failures].into_iter().zip(chances) {
        let expected = graph.mul(chance, trials);
        terms.extend([log_poisson_at_mean(graph, count), poisson_deviance(graph, count, expected)]);
    }
    terms
}
