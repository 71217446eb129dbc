//! Covariates in formulas: interpolated on the host, and never extrapolated.

use super::{Condition, Lowering};
use crate::data::{CLOCK_COLUMNS, Covariate};
use crate::graph::{Func, Id};
use crate::model::source::Span;

/// A time may be outside the table by this share of its usual interval, for the rounding of labels.
const SLACK: f64 = 1e-6;

impl Lowering<'_> {
    /// The covariate at `time`, which is within the step at hand, and counted as the formulas' `time` is.
    pub(super) fn interpolated(&mut self, covariate: &Covariate, mut time: Id, span: Span) -> Id {
        let table = &self.spec.covariates;
        if table.is_dated {
            let column = self.spec.data.inputs.len() + CLOCK_COLUMNS.len();
            let (day, days) = (self.covariate(column), self.covariate(column + 1));
            time = self.graph.map(Func::MulAdd, &[days, time, day]);
        }
        let points = covariate.curve.points();
        let (first, last) = (points[0][0], points[points.len() - 1][0]);
        let slack =
            SLACK * (last - first) / points.len() as f64 + 8.0 * f64::EPSILON * first.abs().max(last.abs());
        let [earliest, latest] = [first - slack, last + slack].map(|end| self.graph.number(end));
        let sides = [([earliest, time], "starts", "before"), ([time, latest], "ends", "after")];
        for ((operands, verb, side), label) in sides.into_iter().zip(&covariate.ends) {
            let is_outside = self.graph.map(Func::Greater, &operands);
            let is_inside = self.graph.complement(is_outside);
            let fault = format!(
                "the covariate `{}` {verb} at {label} in {}, but is needed {side} that",
                covariate.name, table.name
            );
            let remedy = match self.scope.before_step {
                true => ": a transition reads it at the start of its step, and it is never extrapolated",
                false => ": it is never extrapolated",
            };
            self.require_or(is_inside, Condition::Holds, span, &fault, remedy);
        }
        self.graph.interpolate(&covariate.curve, time)
    }
}
