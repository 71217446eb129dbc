//! Draws from each distribution, made of the graph's samplers.
//!
//! A continuous draw is a smooth function of its parameters and of noise, so the gradient passes through it. What
//! cannot be written so leaves a *score*: a term whose derivative is that of the draw's log probability.

use super::calls::Call;
use super::{Condition, Gaussian, Lowering};
use crate::error::Result;
use crate::graph::{Func, Id, Sampler};
use crate::limits::{MAX_DRAWS, MAX_STATE, MAX_SUBSTEPS};
use crate::model::formula::{Expr, ExprKind};
use crate::random::IDENTITY_BITS;

/// Under every positive number that matters. A bound on this side of 0 is broken by NaN too.
const TINY: f64 = 1e-30;
const NOT_NEGATIVE: Condition = Condition::Between(-TINY, 3e38);
/// A quotient may be a few units in the last place over 1.
const PROBABILITY: Condition = Condition::Between(-TINY, 1.0 + 1e-6);
/// Probabilities that are written to three digits may miss a sum of 1 by this much.
const SUM_OF_ONE: Condition = Condition::Between(0.995, 1.005);

// Each coordinate of the state may be a draw too, and a draw takes up to two identities.
const _: () =
    assert!(2 * (MAX_DRAWS + MAX_STATE) <= 1 << IDENTITY_BITS && MAX_SUBSTEPS < 1 << (32 - IDENTITY_BITS));

/// One draw of the model.
#[derive(Clone, Copy)]
pub(super) struct Draw<'d> {
    /// For messages: "the draw `infected`".
    pub(super) subject: &'d str,
    /// Tells it from the others. It may take two samplers, each with an identity of its own.
    pub(super) number: usize,
    /// Its coordinates are independent, so it is not broadcast to the size that is wanted, but drawn at that size.
    pub(super) width: usize,
}

impl Lowering<'_> {
    /// `formula` must be drawable.
    pub(super) fn draw(&mut self, formula: &Expr, mut draw: Draw<'_>) -> Result<Id> {
        let formula = self.spec.unaliased(formula);
        let ExprKind::Call { name, arguments } = &formula.kind else {
            unreachable!("a distribution is a call")
        };
        let call = Call { name, arguments, span: formula.span };
        match name.as_str() {
            "uniform" => {
                let [low, high] = self.arguments(call, ["low", "high"], &mut draw)?;
                let span = self.graph.sub(high.0, low.0);
                self.demand(draw, (span, high.1), NOT_NEGATIVE, "`high` − `low` must be 0 or more");
                let unit = self.sample(draw, 0, Sampler::Uniform, &[]);
                Ok(self.graph.map(Func::MulAdd, &[unit, span, low.0]))
            }
            "gamma" => {
                let [shape, rate] = self.arguments(call, ["shape", "rate"], &mut draw)?;
                self.demand(draw, shape, NOT_NEGATIVE, "the shape must be 0 or more");
                self.demand(draw, rate, Condition::Positive, "the rate must be positive");
                let mean = self.graph.div(shape.0, rate.0);
                Ok(self.gamma_with_mean(draw, 0, shape.0, mean))
            }
            "exponential" => {
                let [rate] = self.arguments(call, ["rate"], &mut draw)?;
                self.demand(draw, rate, Condition::Positive, "the rate must be positive");
                let unit = self.sample(draw, 0, Sampler::Uniform, &[]);
                let log = self.graph.with_number(Func::LogRatio, unit, 1.0);
                let scale = self.graph.neg(rate.0);
                Ok(self.graph.div(log, scale))
            }
            "lognormal" => {
                let [mean, sd] = self.arguments(call, ["mean", "sd"], &mut draw)?;
                let log = self.draw_gaussian(draw, &Gaussian::new(mean.0, sd.0, None, sd.1.span));
                Ok(self.graph.map(Func::Exp, &[log]))
            }
            "beta" => {
                let shapes = self.arguments(call, ["a", "b"], &mut draw)?;
                let [a, b] = [0, 1].map(|which| {
                    self.demand(draw, shapes[which], Condition::Positive, "a shape must be positive");
                    let terms =
                        [self.log_gamma(draw, which, shapes[which].0), self.graph.log(shapes[which].0)];
                    self.graph.total(&terms)
                });
                let logit = self.graph.sub(a, b);
                Ok(self.graph.map(Func::Sigmoid, &[logit]))
            }
            "student_t" => {
                let [df, mean, scale] = self.arguments(call, ["df", "mean", "scale"], &mut draw)?;
                self.demand(draw, df, Condition::Positive, "the degrees of freedom must be positive");
                self.demand(draw, scale, NOT_NEGATIVE, "the scale must be 0 or more");
                let shape = self.graph.scale(df.0, 0.5);
                let log_precision = self.log_gamma(draw, 1, shape);
                let log_sd = self.graph.scale(log_precision, -0.5);
                let (z, sd) =
                    (self.sample(draw, 0, Sampler::Normal, &[]), self.graph.map(Func::Exp, &[log_sd]));
                let standard = self.graph.mul(z, sd);
                Ok(self.graph.map(Func::MulAdd, &[standard, scale.0, mean.0]))
            }
            "poisson" => {
                let [rate] = self.arguments(call, ["rate"], &mut draw)?;
                self.demand(draw, rate, NOT_NEGATIVE, "the rate must be 0 or more");
                Ok(self.poisson(draw, rate))
            }
            "negative_binomial" => {
                let [mean, size] = self.arguments(call, ["mean", "size"], &mut draw)?;
                self.demand(draw, mean, NOT_NEGATIVE, "the mean must be 0 or more");
                self.demand(draw, size, Condition::Positive, "the size must be positive");
                let rate = self.gamma_with_mean(draw, 1, size.0, mean.0);
                Ok(self.poisson(draw, (rate, mean.1)))
            }
            "binomial" | "bernoulli" => self.successes(call, draw),
            "categorical" => self.category(call, draw),
            _ => {
                let gaussian = self.gaussian(formula)?;
                if gaussian.factor.is_some() || gaussian.width(&self.graph) > 1 {
                    draw.width = gaussian.width(&self.graph);
                }
                Ok(self.draw_gaussian(draw, &gaussian))
            }
        }
    }

    /// Each with its formula. A vector among them gives the draw its size.
    fn arguments<'e, const N: usize>(
        &mut self,
        call: Call<'e>,
        names: [&str; N],
        draw: &mut Draw<'_>,
    ) -> Result<[(Id, &'e Expr); N]> {
        self.sized(self.required(call, names)?, call, draw)
    }

    fn sized<'e, const N: usize>(
        &mut self,
        formulas: [&'e Expr; N],
        call: Call<'e>,
        draw: &mut Draw<'_>,
    ) -> Result<[(Id, &'e Expr); N]> {
        let values = self.vectors(formulas, call.span)?;
        draw.width =
            values.iter().map(|&id| self.graph[id].width).find(|&width| width > 1).unwrap_or(draw.width);
        Ok(std::array::from_fn(|position| (values[position], formulas[position])))
    }

    fn demand(&mut self, draw: Draw<'_>, (value, formula): (Id, &Expr), condition: Condition, rule: &str) {
        self.require_as_written(value, condition, formula.span, format!("in {}, {rule}", draw.subject), "");
    }

    fn sample(&mut self, draw: Draw<'_>, which: usize, sampler: Sampler, args: &[Id]) -> Id {
        self.graph.draw(sampler, (2 * draw.number + which) as u32, args, draw.width)
    }

    /// Says that the log probability of a draw has this `slope` in `parameter`.
    fn score(&mut self, parameter: Id, slope: Id) {
        let slope = self.graph.hold(slope);
        let terms = self.graph.mul(slope, parameter);
        let score = self.graph.sum(terms);
        self.scope.scores.push(score);
    }

    /// (count − mean) / variance. Where there is no variance, the count is its mean.
    fn surplus(&mut self, count: Id, mean: Id, variance: Id) -> Id {
        let (surplus, variance) =
            (self.graph.sub(count, mean), self.graph.with_number(Func::Max, variance, TINY));
        self.graph.div(surplus, variance)
    }

    fn draw_gaussian(&mut self, draw: Draw<'_>, gaussian: &Gaussian) -> Id {
        if !self.graph.is_positive(gaussian.sd) {
            let rule = format!("in {}, the sd must be 0 or more", draw.subject);
            self.require_as_written(gaussian.sd, NOT_NEGATIVE, gaussian.span, rule, "");
        }
        let noise = self.sample(draw, 0, Sampler::Normal, &[]);
        gaussian.draw(&mut self.graph, noise)
    }

    /// log r, for a gamma draw r whose mean is 1. The slope of its log density in the shape a is
    /// 1 + log r − r + log a − ψ(a), and the last two are 1/a − S′(a), with S as in [`Func::Stirling`].
    fn log_gamma(&mut self, draw: Draw<'_>, which: usize, shape: Id) -> Id {
        let log = self.sample(draw, which, Sampler::LogGamma, &[shape]);
        let graph = &mut self.graph;
        let (excess, safe) = (graph.map(Func::Expm1, &[log]), graph.with_number(Func::Max, shape, TINY));
        let (inverse, rest) = (graph.reciprocal(safe), graph.with_number(Func::Stirling, safe, 1.0));
        let terms = [graph.sub(log, excess), graph.sub(inverse, rest)];
        let slope = graph.total(&terms);
        let slope = graph.masked(shape, slope);
        self.score(shape, slope);
        log
    }

    /// The gradient follows the mean through the draw, which leaves only its spread to the score.
    fn gamma_with_mean(&mut self, draw: Draw<'_>, which: usize, shape: Id, mean: Id) -> Id {
        let log = self.log_gamma(draw, which, shape);
        let ratio = self.graph.map(Func::Exp, &[log]);
        self.graph.mul(ratio, mean)
    }

    fn poisson(&mut self, draw: Draw<'_>, (rate, formula): (Id, &Expr)) -> Id {
        let count = self.sample(draw, 0, Sampler::Poisson, &[rate]);
        self.require_countable(count, formula.span, draw.subject);
        let slope = self.surplus(count, rate, rate);
        self.score(rate, slope);
        count
    }

    fn successes(&mut self, call: Call<'_>, mut draw: Draw<'_>) -> Result<Id> {
        let [trials, p, logit] = if call.name == "binomial" {
            self.bind(call, ["n", "p", "logit"], 2)?
        } else {
            let [p, logit] = self.bind(call, ["p", "logit"], 1)?;
            [None, p, logit]
        };
        let (Some(formula), None) = (p.or(logit), p.and(logit)) else {
            return self.refuse(call.span, "give either `p` or `logit = …`");
        };
        if call.name == "binomial" && trials.is_none() {
            return self.refuse(call.span, "an argument is missing from `binomial(n, p)`");
        }
        let [n, (mut chance, _)] = self.sized([trials.unwrap_or(formula), formula], call, &mut draw)?;
        if trials.is_some() {
            self.note_trials(n.0, n.1.span);
            self.demand(draw, n, Condition::Count, "the number of trials must be a whole number, 0 or more");
            self.require_countable(n.0, n.1.span, &format!("the number of trials in {}", draw.subject));
        }
        if logit.is_some() {
            chance = self.graph.map(Func::Sigmoid, &[chance]);
        }
        self.demand(draw, (chance, formula), PROBABILITY, "the probability must be from 0 to 1");
        // The rarer outcome is the one that is drawn, since f32 loses a small 1 − p.
        let graph = &mut self.graph;
        let miss = graph.chance_against(chance);
        let miss = graph.with_number(Func::Max, miss, 0.0);
        let (hit, miss) = (graph.hold(chance), graph.hold(miss));
        let (rarer, is_likely) = (graph.map(Func::Min, &[hit, miss]), graph.map(Func::Greater, &[hit, miss]));
        let (rare, trials) = match trials {
            Some(_) => (self.sample(draw, 0, Sampler::Binomial, &[n.0, rarer]), n.0),
            None => {
                let unit = self.sample(draw, 0, Sampler::Uniform, &[]);
                (self.graph.map(Func::Greater, &[rarer, unit]), self.graph.number(1.0))
            }
        };
        let graph = &mut self.graph;
        let (others, mean, variance) =
            (graph.sub(trials, rare), graph.mul(trials, rarer), graph.mul(hit, miss));
        let count = graph.map(Func::Select, &[is_likely, others, rare]);
        let slope = self.surplus(rare, mean, variance);
        let opposite = self.graph.neg(slope);
        let slope = self.graph.map(Func::Select, &[is_likely, opposite, slope]);
        self.score(chance, slope);
        Ok(count)
    }

    /// Each category waits for an exponential time at its own rate, and the first wins. Unlike a running sum, this
    /// keeps the digits of a small probability wherever it stands.
    fn category(&mut self, call: Call<'_>, mut draw: Draw<'_>) -> Result<Id> {
        let wanted = draw.width;
        let [(chances, formula)] = self.arguments(call, ["p"], &mut draw)?;
        if self.graph[chances].width == 1 || wanted > 1 {
            let message = "`categorical` takes the list of all the probabilities, and draws one number";
            return self.refuse(call.span, message);
        }
        self.demand(draw, (chances, formula), PROBABILITY, "a probability must be from 0 to 1");
        let total = self.graph.sum(chances);
        let rule = format!("in {}, the sum of the probabilities must be 1", draw.subject);
        self.require_as_written(
            total,
            SUM_OF_ONE,
            formula.span,
            rule,
            ": for weights `w`, write `w / sum(w)`",
        );
        let unit = self.sample(draw, 0, Sampler::Uniform, &[]);
        let graph = &mut self.graph;
        let (held, below) = (graph.hold(chances), graph.neg(unit));
        let log = graph.map(Func::Log1p, &[below]);
        let wait = graph.neg(log);
        let speeds = graph.div(held, wait);
        let (fastest, numbers) = (graph.peak(speeds), graph.literal((0..draw.width).map(|k| k as f64)));
        let wins = graph.map(Func::Equal, &[speeds, fastest]);
        let winners = graph.mul(wins, numbers);
        let category = graph.peak(winners);
        let slope = self.surplus(wins, held, held);
        self.score(chances, slope);
        Ok(category)
    }
}
