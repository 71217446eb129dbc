//! The constructors of the distributions of positive values, shares and angles, of extra zeros, and of a density of
//! the user's own.

use super::calls::Call;
use super::{Condition, Distribution, Family, Lowering};
use crate::error::Result;
use crate::graph::{Func, Id, Input, LOG_ZERO};
use crate::model::formula::Expr;

/// For the log of a median of 0. No value has any density there, and the square of its distance still fits f32.
const LOG_OF_NO_MEDIAN: f64 = -1e18;

impl Lowering<'_> {
    pub(super) fn continuous(&mut self, call: Call<'_>) -> Result<Family> {
        Ok(match call.name {
            "lognormal" => {
                let formulas = self.required(call, ["mean", "sd"])?;
                let (mean, sd) = (self.logarithm(formulas[0], LOG_OF_NO_MEDIAN)?, self.vector(formulas[1])?);
                self.common_shape(&[self.as_vector(mean), self.as_vector(sd)], call.span)?;
                self.require(sd, Condition::Positive, formulas[1].span, "the sd must be positive");
                Family::LogNormal { mean, sd }
            }
            "gamma" => {
                let [shape, rate] = self.positives(call, ["shape", "rate"])?;
                Family::Gamma { shape, rate }
            }
            "exponential" => Family::Exponential { rate: self.positives(call, ["rate"])?[0] },
            "beta" => {
                let [a, b] = self.positives(call, ["a", "b"])?;
                Family::Beta { a, b }
            }
            "von_mises" => {
                let formulas = self.required(call, ["mean", "concentration"])?;
                let [mean, concentration] = self.vectors(formulas, call.span)?;
                let rule = "the concentration must be 0 or more";
                self.require(concentration, Condition::NotNegative, formulas[1].span, rule);
                Family::VonMises { mean, concentration }
            }
            name => return self.refuse(call.span, format!("`{name}` is not a function")),
        })
    }

    fn positives<const N: usize>(&mut self, call: Call<'_>, names: [&str; N]) -> Result<[Id; N]> {
        let formulas = self.required(call, names)?;
        let values = self.vectors(formulas, call.span)?;
        for ((value, formula), name) in values.iter().zip(formulas).zip(names) {
            let rule = format!("the `{name}` of `{}` must be positive", call.name);
            self.require(*value, Condition::Positive, formula.span, &rule);
        }
        Ok(values)
    }

    /// A vector that is the log of something, and so may have a term log 0. It is then `at_zero`.
    fn logarithm(&mut self, formula: &Expr, at_zero: f64) -> Result<Id> {
        let mut factors = Vec::new();
        let value = self.exponent(formula, &mut factors)?;
        let (value, at_zero) = (self.vector_of(value, formula.span)?, self.graph.number(at_zero));
        Ok(factors
            .into_iter()
            .fold(value, |value, factor| self.graph.map(Func::Select, &[factor, value, at_zero])))
    }

    pub(super) fn zero_inflated(&mut self, call: Call<'_>) -> Result<Distribution> {
        let [p, formula] = self.required(call, ["p", "distribution"])?;
        let (chance, rest) = (self.vector(p)?, self.distribution(formula)?);
        self.require(chance, Condition::Probability, p.span, "a probability must be from 0 to 1");
        let is_plain = match &rest {
            Distribution::Gaussian(gaussian) => gaussian.factor.is_none(),
            Distribution::Other(..) => rest.own_density().is_none() && !rest.is_angle(),
            _ => false,
        };
        if !is_plain {
            let message =
                "`zero_inflated` takes no `mvnormal`, `von_mises`, `log_density` or `zero_inflated`";
            return self.refuse(formula.span, message);
        }
        let parts: Vec<_> =
            [vec![chance], rest.nodes()].concat().into_iter().map(|id| self.as_vector(id)).collect();
        self.common_shape(&parts, call.span)?;
        Ok(Distribution::Inflated { chance, rest: Box::new(rest) })
    }

    /// `log_density(FORMULA)`. The formula is not checked for a column that is missing.
    pub(super) fn own_density(&mut self, call: Call<'_>) -> Result<Family> {
        let [formula] = self.required(call, ["formula"])?;
        let Some(cells) = self.scope.cells else {
            return self.refuse(call.span, "`log_density` is for observations only");
        };
        let checks_before = self.checks.len();
        // What the [let] names make of `y` holds for these cells alone.
        let outer = (self.scope.y.replace(cells.y), std::mem::take(&mut self.scope.lets));
        let value = self.under(cells.present, |this| this.logarithm(formula, LOG_ZERO));
        (self.scope.y, self.scope.lets) = outer;
        let (value, graph) = (value?, &mut self.graph);
        if !graph.coordinates_reached(value, |input, _| input == Input::Observed).contains(&true) {
            return self.refuse(formula.span, "a `log_density` is a formula in `y`, the observed value");
        }
        if let Some(present) = cells.present.filter(|_| self.mixes_columns(value, cells.y)) {
            let (any, checks) = (self.graph.peak(present), self.checks.len());
            let is_like_the_rest = self.graph.map(Func::Equal, &[present, any]);
            let fault = "this `log_density` joins its columns, so a row needs all of them or none, but one is missing";
            self.require_of_cells(is_like_the_rest, Condition::Holds, cells, call.span, fault);
            // It explains any fault that the formula then has.
            let added = self.checks.len() - checks;
            self.checks[checks_before..].rotate_right(added);
        }
        Ok(Family::Own { value })
    }

    /// Whether `value` is anything but a function of each column of `y` by itself.
    fn mixes_columns(&self, value: Id, y: Id) -> bool {
        let width = self.graph[y].width;
        let reaches_another = |column: usize| {
            let reached =
                self.graph.coordinates_reached(value, |input, k| input == Input::Observed && k == column);
            reached.iter().enumerate().any(|(k, &is_reached)| is_reached && k != column)
        };
        width > 1 && (self.graph[value].width != width || (0..width).any(reaches_another))
    }
}
