//! The observation's distribution, and its log density at a row of data: with gaps, censored values and extra zeros.

use std::f64::consts::TAU;

use super::{Condition, Distribution, Family, Gaussian, Lowering, Scope};
use crate::error::Result;
use crate::graph::{Func, Graph, Id, Input};
use crate::model::formula::{Expr, ExprKind};
use crate::model::source::Span;

/// No angle in radians is this many turns from 0, unless it was summed up; most series in degrees have one that is.
const MOST_TURNS: f64 = 16.0;

/// The data that a distribution is for: the whole row, or one column of it.
#[derive(Clone, Copy)]
pub(super) struct Cells {
    pub(super) y: Id,
    /// 1 where y has a value or a limit; `None` if it has a value everywhere.
    pub(super) present: Option<Id>,
    /// As [`Input::Side`]; `None` if nothing is censored.
    side: Option<Id>,
    column: Option<usize>,
}

impl Cells {
    fn of_column(self, graph: &mut Graph, column: usize) -> Self {
        let mut part = |row: Id| graph.slice(row, column, 1);
        Self {
            y: part(self.y),
            present: self.present.map(&mut part),
            side: self.side.map(part),
            column: Some(column),
        }
    }

    /// The sum of `each` over the cells that are present.
    fn total(self, graph: &mut Graph, each: Id) -> Id {
        let each = self.present.map_or(each, |present| graph.masked(present, each));
        graph.sum_over(each, graph[self.y].width)
    }

    /// Those of them where `flag` is 0.
    fn without(self, graph: &mut Graph, flag: Id) -> Self {
        let rest = graph.complement(flag);
        Self { present: Some(self.present.map_or(rest, |present| graph.mul(present, rest))), ..self }
    }

    /// Those of them that are not censored.
    fn exact(self, graph: &mut Graph) -> Self {
        let Some(side) = self.side else { return self };
        let is_censored = graph.map(Func::Abs, &[side]);
        Self { side: None, ..self.without(graph, is_censored) }
    }
}

impl Lowering<'_> {
    fn cells(&mut self, gaps: bool) -> Cells {
        let mut input = |input: Input| self.graph.input(input, self.sizes.observed);
        Cells {
            y: input(Input::Observed),
            present: gaps.then(|| input(Input::Present)),
            side: (gaps && self.may_be_censored).then(|| input(Input::Side)),
            column: None,
        }
    }

    pub(crate) fn observation(&mut self, x: Id) -> Result<Distribution> {
        let cells = self.cells(true);
        self.observation_of(x, cells)
    }

    /// The size of the observation as it is written, before any broadcast to the data's.
    pub(crate) fn observation_width(&mut self, x: Id) -> Result<usize> {
        self.scope = Scope { x: Some(x), cells: Some(self.cells(true)), ..Scope::default() };
        Ok(self.distribution(&self.spec.observation)?.width(&self.graph))
    }

    /// log g(y | x). With `gaps`, the missing coordinates of y are integrated out, and the censored ones up to their limits.
    pub(crate) fn log_observation(&mut self, x: Id, gaps: bool) -> Result<Id> {
        let cells = self.cells(gaps);
        let distribution = self.observation_of(x, cells)?;
        Ok(self.log_density(&distribution, cells))
    }

    fn observation_of(&mut self, x: Id, cells: Cells) -> Result<Distribution> {
        self.scope = Scope { x: Some(x), ..Scope::default() };
        let formula = &self.spec.observation;
        let formulas = match &formula.kind {
            ExprKind::List(formulas) if !self.spec.columns.is_empty() => formulas,
            _ => return self.distribution_of(formula, cells, "the data's row"),
        };
        if formulas.len() != self.sizes.observed {
            let (given, wanted) = (formulas.len(), self.sizes.observed);
            return self
                .refuse(formula.span, format!("this table has {given} columns, but the data have {wanted}"));
        }
        let of_column = |(column, formula)| {
            let cells = cells.of_column(&mut self.graph, column);
            self.distribution_of(formula, cells, "a column")
        };
        Ok(Distribution::Columns(formulas.iter().enumerate().map(of_column).collect::<Result<_>>()?))
    }

    /// `what` names the `cells`.
    fn distribution_of(&mut self, formula: &Expr, cells: Cells, what: &str) -> Result<Distribution> {
        // A [let] name may stand for a `log_density`, which is one of the cells that it was first used for.
        self.scope.lets.retain(|_, term| matches!(term, super::Term::Tensor(_)));
        self.scope.cells = Some(cells);
        let (distribution, width) = (self.distribution(formula)?, self.graph[cells.y].width);
        let inner =
            if let Distribution::Inflated { rest, .. } = &distribution { rest } else { &distribution };
        if let Distribution::Gaussian(gaussian) = inner {
            self.fit_factor(gaussian, width, what)?;
            self.require_spread(gaussian, false);
        }
        self.fit_width(formula.span, distribution.width(&self.graph), width, what)?;
        Ok(distribution)
    }

    /// A check of a value for each of the `cells`, which names the column that breaks it.
    pub(super) fn require_of_cells(
        &mut self,
        value: Id,
        condition: Condition,
        cells: Cells,
        span: Span,
        rule: &str,
    ) {
        let Some(column) = cells.column else { return self.require_of_data(value, condition, span, rule) };
        let is_own = self.graph.literal((0..=column).map(|k| f64::from(k == column)));
        let operands = [is_own, value, self.graph.number(condition.example().unwrap_or_default())];
        let row = self.graph.map(Func::Select, &operands);
        self.require_of_data(row, condition, span, rule);
    }

    /// Summed over the `cells`.
    fn log_density(&mut self, distribution: &Distribution, cells: Cells) -> Id {
        match *distribution {
            Distribution::Columns(ref columns) => {
                let of_column = |(column, distribution)| {
                    let cells = cells.of_column(&mut self.graph, column);
                    self.log_density(distribution, cells)
                };
                let terms: Vec<Id> = columns.iter().enumerate().map(of_column).collect();
                self.graph.total(&terms)
            }
            Distribution::Gaussian(ref gaussian) => {
                self.require_noise(gaussian);
                let cells = if gaussian.factor.is_some() { self.uncensored(cells) } else { cells };
                log_normal(&mut self.graph, gaussian, cells)
            }
            Distribution::Other(family @ Family::LogNormal { mean, sd }, span) => {
                let y = self.supported(family, cells, span);
                let (graph, gaussian) = (&mut self.graph, Gaussian::new(mean, sd, None, span));
                let logs = Cells { y: graph.log(y), ..cells };
                let (density, exact) = (log_normal(graph, &gaussian, logs), cells.exact(graph));
                let stretch = exact.total(graph, logs.y);
                graph.sub(density, stretch)
            }
            Distribution::Other(Family::Own { value }, _) => {
                let (cells, graph) = (self.uncensored(cells), &mut self.graph);
                if graph[value].width == graph[cells.y].width {
                    return cells.total(graph, value);
                }
                let any = cells.present.map(|present| graph.peak(present));
                any.map_or(value, |any| graph.masked(any, value))
            }
            Distribution::Other(family, span) => {
                let cells = self.uncensored(cells);
                let y = self.supported(family, cells, span);
                let each = family.log_density(&mut self.graph, y);
                cells.total(&mut self.graph, each)
            }
            Distribution::Inflated { chance, ref rest } => {
                let cells = self.uncensored(cells);
                self.log_inflated(chance, rest, cells)
            }
        }
    }

    fn uncensored(&mut self, cells: Cells) -> Cells {
        if let Some(side) = cells.side {
            let is_exact = self.graph.with_number(Func::Equal, side, 0.0);
            let fault = "only `normal` and `lognormal` take a censored value, but there is one";
            self.require_of_cells(is_exact, Condition::Holds, cells, self.spec.observation.span, fault);
        }
        Cells { side: None, ..cells }
    }

    /// Requires y to be within the support, and returns it with such a value in each gap too.
    fn supported(&mut self, family: Family, cells: Cells, span: Span) -> Id {
        let (graph, mut y) = (&mut self.graph, cells.y);
        if let (Some(present), Family::LogNormal { .. } | Family::Gamma { .. } | Family::Beta { .. }) =
            (cells.present, family)
        {
            let half = graph.number(0.5);
            y = graph.map(Func::Select, &[present, y, half]);
        }
        let (condition, rule) = match family {
            Family::StudentT { .. } | Family::Own { .. } => return y,
            Family::Poisson { .. } | Family::NegativeBinomial { .. } | Family::Binomial { .. } => {
                (Condition::Count, "a count must be a whole number, 0 or more")
            }
            Family::LogNormal { .. } => {
                (Condition::Positive, "a `lognormal` value must be positive (`zero_inflated` takes zeros)")
            }
            Family::Gamma { .. } => {
                (Condition::Positive, "a `gamma` value must be positive (`zero_inflated` takes zeros)")
            }
            Family::Exponential { .. } => {
                (Condition::NotNegative, "an `exponential` value must be 0 or more")
            }
            Family::Beta { .. } => {
                (Condition::Between(0.0, 1.0), "a `beta` value must be above 0 and below 1")
            }
            Family::VonMises { .. } => (
                Condition::Between(-MOST_TURNS * TAU, MOST_TURNS * TAU),
                "a `von_mises` value must be in radians, not degrees, and within 16 turns of 0",
            ),
        };
        self.require_of_cells(y, condition, cells, span, rule);
        if let Family::Binomial { trials, .. } = family
            && !self.graph.varies(trials)
        {
            let over = self.graph.map(Func::Greater, &[y, trials]);
            let over = self.graph.masked(over, y);
            self.require_of_cells(
                over,
                Condition::Zero,
                cells,
                span,
                "a count cannot exceed the number of trials",
            );
        }
        y
    }

    /// A count of 0 may be one of `rest` too. A continuous `rest` never gives exactly 0.
    fn log_inflated(&mut self, chance: Id, rest: &Distribution, cells: Cells) -> Id {
        let graph = &mut self.graph;
        let is_zero = graph.with_number(Func::Equal, cells.y, 0.0);
        let [extra, usual] =
            [chance, graph.complement(chance)].map(|p| graph.with_number(Func::LogRatio, p, 1.0));
        if let Distribution::Other(family, span) = *rest
            && family.is_discrete()
        {
            let y = self.supported(family, cells, span);
            let graph = &mut self.graph;
            let each = family.log_density(graph, y);
            let usual = graph.add(usual, each);
            let choices = [is_zero, log_sum(graph, extra, usual), usual];
            let each = graph.map(Func::Select, &choices);
            return cells.total(graph, each);
        }
        let (each, others) =
            (graph.map(Func::Select, &[is_zero, extra, usual]), cells.without(graph, is_zero));
        let terms = [cells.total(graph, each), self.log_density(rest, others)];
        self.graph.total(&terms)
    }
}

/// A censored value has the chance of its side of the limit, Φ(±z). Only independent coordinates may have one.
fn log_normal(graph: &mut Graph, gaussian: &Gaussian, cells: Cells) -> Id {
    let exact = cells.exact(graph);
    let density = gaussian.log_density(graph, cells.y, exact.present);
    let Some(side) = cells.side else { return density };
    let (distance, scale) = (graph.sub(gaussian.mean, cells.y), graph.div(side, gaussian.sd));
    let z = graph.mul(distance, scale);
    let censored = Cells { present: Some(graph.map(Func::Abs, &[side])), ..cells };
    let each = graph.map(Func::LogNormalCdf, &[z]);
    let chance = censored.total(graph, each);
    graph.add(density, chance)
}

/// log(eᵃ + eᵇ), from the larger, which may be far from a [`LOG_ZERO`](crate::graph::LOG_ZERO).
fn log_sum(graph: &mut Graph, a: Id, b: Id) -> Id {
    let a_is_larger = graph.map(Func::Greater, &[a, b]);
    let [larger, smaller] = [[a, b], [b, a]].map(|[a, b]| graph.map(Func::Select, &[a_is_larger, a, b]));
    let gap = graph.sub(smaller, larger);
    let gain = graph.map(Func::Softplus, &[gap]);
    graph.add(larger, gain)
}
