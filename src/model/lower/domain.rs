//! What the elementwise functions ask of their operands, and the offsets in which `log` may be given 0.

use std::collections::HashSet;

use super::{Condition, Lowering, Tensor};
use crate::error::Result;
use crate::graph::{Func, Id};
use crate::model::formula::{Argument, Expr, ExprKind, Operator};
use crate::model::source::Span;

/// A value, what it must be, and that in words.
type Rule = (Id, Condition, &'static str);

impl<'a> Lowering<'a> {
    /// Requires the operands of `func` to be in its domain. Returns them, made harmless where a branch is not taken.
    pub(super) fn within_domain(&mut self, func: Func, mut args: Vec<Id>, span: Span) -> Vec<Id> {
        let mut rules = self.rules(func, &args);
        rules.retain(|&(value, condition, _)| !self.is_sure(value, condition));
        for &(value, condition, rule) in &rules {
            self.require(value, condition, span, rule);
        }
        let position = usize::from(matches!(func, Func::Div | Func::Atan2));
        let operand = args[position];
        let may_fail = !rules.is_empty() || matches!(func, Func::Exp | Func::Expm1 | Func::Atan2);
        let Some(taken) = self.taken(self.graph[operand].width).filter(|_| may_fail) else { return args };
        let (graph, mut keeps) = (&mut self.graph, taken);
        if graph[taken].level > graph[operand].level {
            // The operand stays at its own level, and is replaced wherever it breaks a rule. If the branch is
            // taken there, the check fails.
            if rules.is_empty() {
                return args;
            }
            let breaches: Vec<Id> = rules.iter().map(|rule| rule.1.breaches(graph, rule.0)).collect();
            let broken = graph.total(&breaches);
            keeps = graph.with_number(Func::Equal, broken, 0.0);
        }
        let one = graph.number(1.0);
        args[position] = graph.map(Func::Select, &[keeps, operand, one]);
        args
    }

    fn rules(&mut self, func: Func, args: &[Id]) -> Vec<Rule> {
        let (graph, is_guarded) = (&mut self.graph, self.scope.guard.is_some());
        let (a, b) = (args[0], args[args.len() - 1]);
        match func {
            Func::Log => vec![(a, Condition::Positive, "`log` needs a positive value")],
            Func::Sqrt => vec![(a, Condition::NotNegative, "`sqrt` needs a value of 0 or more")],
            Func::LogGamma => vec![(a, Condition::Positive, "`lgamma` needs a positive value")],
            Func::Log1p => {
                vec![(graph.offset(a, 1.0), Condition::Positive, "`log1p(v)` needs a positive 1 + v")]
            }
            Func::Div if is_guarded => vec![(b, Condition::NotZero, "a divisor must be other than 0")],
            // An infinity may yet give a number, as in 1 / (1 + k / x), but 0 / 0 has none on any device.
            Func::Div if graph.varies(b) && !graph.is_positive(a) && !graph.is_positive(b) => {
                let sizes = [a, b].map(|operand| graph.map(Func::Abs, &[operand]));
                vec![(graph.total(&sizes), Condition::Holds, "this is 0 / 0, or is made from no number,")]
            }
            Func::Pow => {
                let (power, mut rules) = (graph.as_number(b), Vec::new());
                if power.is_none_or(|power| power.fract() != 0.0) {
                    let whole = graph.map(Func::Floor, &[b]);
                    let fraction = graph.sub(b, whole);
                    let base = graph.masked(fraction, a);
                    rules.push((
                        base,
                        Condition::NotNegative,
                        "a fractional power needs a base of 0 or more",
                    ));
                }
                if is_guarded && power.is_none_or(|power| power < 0.0) {
                    let operands = [graph.neg(b), a, graph.number(1.0)];
                    let base = graph.map(Func::Select, &operands);
                    rules.push((base, Condition::NotZero, "a negative power needs a base other than 0"));
                }
                rules
            }
            _ => Vec::new(),
        }
    }

    pub(super) fn exp(&mut self, formula: &Expr, span: Span) -> Result<Tensor> {
        let mut factors = Vec::new();
        let power = self.exponent(formula, &mut factors)?;
        let mut value = self.elementwise(Func::Exp, &[power], span)?;
        value.id = factors.into_iter().fold(value.id, |product, factor| self.graph.mul(product, factor));
        Ok(value)
    }

    /// A formula whose exponential is wanted. A term `log(v)` of it, an offset, may have v = 0. There that term
    /// is left out, and v joins the `factors` of the exponential, which are 1 elsewhere.
    pub(super) fn exponent(&mut self, formula: &Expr, factors: &mut Vec<Id>) -> Result<Tensor> {
        if !self.has_offset(formula) {
            return self.tensor(formula);
        }
        if let Some(v) = logged(formula) {
            let Tensor { id, shape } = self.tensor(v)?;
            if self.is_sure(id, Condition::Positive) {
                return self.elementwise(Func::Log, &[Tensor { id, shape }], formula.span);
            }
            let rule = "`log` needs a positive value, or here 0";
            self.require(id, Condition::NotNegative, formula.span, rule);
            let one = self.graph.number(1.0);
            factors.push(self.graph.map(Func::Select, &[id, one, id]));
            let positive = self.graph.map(Func::Select, &[id, id, one]);
            return Ok(Tensor { id: self.graph.log(positive), shape });
        }
        match (&formula.kind, self.definition(formula)) {
            (_, Some(definition)) => {
                self.count_rereading(formula.span)?;
                self.exponent(definition, factors)
            }
            (ExprKind::Binary(operator, left, right), _) => {
                let left = self.exponent(left, factors)?;
                let right = if *operator == Operator::Add {
                    self.exponent(right, factors)
                } else {
                    self.tensor(right)
                }?;
                self.binary(*operator, [left, right], formula.span)
            }
            _ => self.tensor(formula),
        }
    }

    /// What `formula` stands for, if it is a `[let]` name.
    fn definition(&self, formula: &Expr) -> Option<&'a Expr> {
        let ExprKind::Name(name) = &formula.kind else { return None };
        self.spec.lets.iter().find(|(known, _)| known == name).map(|(_, definition)| definition)
    }

    fn has_offset(&self, formula: &Expr) -> bool {
        let (mut open, mut seen) = (vec![formula], HashSet::new());
        while let Some(term) = open.pop() {
            match &term.kind {
                _ if logged(term).is_some() => return true,
                ExprKind::Binary(Operator::Add, left, right) => open.extend([&**left, &**right]),
                ExprKind::Binary(Operator::Subtract, left, _) => open.push(left),
                ExprKind::Name(name) if seen.insert(name) => open.extend(self.definition(term)),
                _ => {}
            }
        }
        false
    }
}

/// The v of `log(v)`.
fn logged(formula: &Expr) -> Option<&Expr> {
    match &formula.kind {
        ExprKind::Call { name, arguments } if name == "log" => match &arguments[..] {
            [Argument { keyword: None, value }] => Some(value),
            _ => None,
        },
        _ => None,
    }
}
