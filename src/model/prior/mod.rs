//! A parameter's `prior`, as the model file gives it.

mod law;
mod tails;

use law::Family;
pub(crate) use law::Law;

use super::formula::{Argument, Expr, ExprKind, Operator};
use super::params::{Param, Range};
use super::source::{Source, Span};
use super::spec::{Extent, Fill, Giver, Spec};
use super::value::{Value, shape_in_words};
use crate::error::Result;
use crate::suggest::did_you_mean;

/// The values of a parameter are independent under it.
#[derive(Clone, Debug)]
pub(crate) struct Prior {
    family: Family,
    /// Each is a number, or has the parameter's shape.
    arguments: Vec<(Value, Span)>,
    pub(crate) span: Span,
}

impl Prior {
    /// Checks all that can be checked without the data.
    pub(super) fn read(source: &Source, formula: &Expr, range: Range, shape: &[Extent]) -> Result<Self> {
        let words = || Family::ALL.iter().map(|(_, word, _)| *word);
        let ExprKind::Call { name, arguments } = &formula.kind else {
            let message = "a `prior` is one distribution in quotes, such as \"normal(0, 1)\"";
            return Err(source.error(formula.span, message));
        };
        let Some(&(family, _, names)) = Family::ALL.iter().find(|(_, word, _)| word == name) else {
            let advice = match name.as_str() {
                "cauchy" | "half_cauchy" => {
                    "; write `student_t(1, 0, scale)`, which is cut to the range".into()
                }
                _ => did_you_mean(name, words()),
            };
            return Err(source.error(formula.span, format!("unknown prior `{name}`{advice}")));
        };
        let is_misnamed = |(argument, name): (&Argument, &&str)| {
            argument.keyword.as_ref().is_some_and(|keyword| keyword != name)
        };
        if arguments.len() != names.len() || arguments.iter().zip(names).any(is_misnamed) {
            return Err(source.error(formula.span, format!("this prior is `{name}({})`", names.join(", "))));
        }
        let read = |Argument { value, .. }: &Argument| {
            Ok((Value::from_literal(source, &worked_out(source, value)?)?, value.span))
        };
        let arguments = arguments.iter().map(read).collect::<Result<Vec<_>>>()?;
        let prior = Self { family, arguments, span: formula.span };

        let mut arrays = prior.arguments.iter().map(|(value, _)| &value.shape).filter(|own| !own.is_empty());
        let given = arrays.next().map_or(&[][..], Vec::as_slice);
        let length = |(axis, extent): (usize, &Extent)| match *extent {
            Extent::Number(length) => length,
            _ => given.get(axis).copied().unwrap_or(1),
        };
        // Where every argument is a number, one value stands for all.
        let shape: Vec<usize> =
            if given.is_empty() { Vec::new() } else { shape.iter().enumerate().map(length).collect() };
        prior.check_shape(source, &shape)?;
        for at in 0..shape.iter().product() {
            if let Some(range) = range.of_value(&shape, at) {
                prior.law(source, at, range)?;
            }
        }
        Ok(prior)
    }

    pub(crate) fn check_shape(&self, source: &Source, shape: &[usize]) -> Result<()> {
        match self.arguments.iter().find(|(value, _)| !value.shape.is_empty() && value.shape != shape) {
            Some((value, span)) => {
                let (given, wanted) = (shape_in_words(&value.shape), shape_in_words(shape));
                let message = format!(
                    "this is {given}, but the parameter is {wanted}: one number serves all its values"
                );
                Err(source.error(*span, message))
            }
            None => Ok(()),
        }
    }

    /// The prior of the value at this position, cut to `range`. The shape must have been checked.
    pub(crate) fn law(&self, source: &Source, at: usize, range: Range) -> Result<Law> {
        let mut arguments = [0.0; 3];
        for (argument, (value, _)) in arguments.iter_mut().zip(&self.arguments) {
            *argument = value.values[if value.shape.is_empty() { 0 } else { at }];
        }
        Law::new(self.family, arguments, range).map_err(|fault| source.error(self.span, fault))
    }
}

/// The same numbers or lists, with their arithmetic done.
fn worked_out(source: &Source, formula: &Expr) -> Result<Expr> {
    let kind = match &formula.kind {
        ExprKind::List(items) => {
            ExprKind::List(items.iter().map(|item| worked_out(source, item)).collect::<Result<_>>()?)
        }
        _ => ExprKind::Number(number(source, formula)?),
    };
    Ok(Expr { kind, span: formula.span })
}

fn number(source: &Source, formula: &Expr) -> Result<f64> {
    let of = |part: &Expr| number(source, part);
    let value = match &formula.kind {
        ExprKind::Number(number) => *number,
        ExprKind::Name(name) if name == "pi" => std::f64::consts::PI,
        ExprKind::Negate(inner) => -of(inner)?,
        ExprKind::Binary(Operator::Add, left, right) => of(left)? + of(right)?,
        ExprKind::Binary(Operator::Subtract, left, right) => of(left)? - of(right)?,
        ExprKind::Binary(Operator::Multiply, left, right) => of(left)? * of(right)?,
        ExprKind::Binary(Operator::Divide, left, right) => of(left)? / of(right)?,
        ExprKind::Binary(Operator::Power, left, right) => of(left)?.powf(of(right)?),
        ExprKind::Call { name, arguments } if name == "log" && arguments.len() == 1 => {
            of(&arguments[0].value)?.ln()
        }
        ExprKind::Call { name, arguments } if name == "exp" && arguments.len() == 1 => {
            of(&arguments[0].value)?.exp()
        }
        ExprKind::Call { name, arguments } if name == "sqrt" && arguments.len() == 1 => {
            of(&arguments[0].value)?.sqrt()
        }
        ExprKind::Name(name) => {
            let message = format!(
                "a prior takes numbers, and no name such as `{name}`. For one that depends on other parameters, \
                 give `z` the prior \"normal(0, 1)\" and use `mean + sd * z` in the model"
            );
            return Err(source.error(formula.span, message));
        }
        _ => {
            let message = "a prior takes numbers, with + - * / ^, `log`, `exp` and `sqrt`, or lists of them";
            return Err(source.error(formula.span, message));
        }
    };
    if value.is_finite() { Ok(value) } else { Err(source.error(formula.span, "this is no finite number")) }
}

impl Spec {
    /// The line of `[params]` that gives `param` a broad prior around its value.
    pub(crate) fn line_with_prior(&self, param: &Param) -> String {
        let short = |value: f64| format!("{value:.1e}").parse::<f64>().unwrap_or(value);
        let mean =
            |of: fn(f64) -> f64| param.values.iter().map(|&v| of(v)).sum::<f64>() / param.values.len() as f64;
        let size = param.values.iter().fold(0.0, |most, value| value.abs().max(most));
        let prior = match param.range {
            Range::Positive => format!("lognormal({:.1}, 1)", mean(f64::ln)),
            Range::Interval(low, high) => format!("uniform({low}, {high})"),
            Range::Cholesky => format!("normal(0, {})", short(2.0 * size)),
            Range::Real => format!("normal({}, {})", short(mean(|value| value)), short(size.max(1.0))),
        };
        let (name, key) = (&param.name, format!("prior = \"{prior}\""));
        let written = self.params.iter().find(|own| own.name == *name).and_then(|own| match own.fill {
            Fill::Given(_, Giver::File(span)) => Some((self.source.line(span), self.source.text(span))),
            _ => None,
        });
        let (line, value) = written.filter(|(line, _)| line.len() <= 160).unwrap_or_default();
        let code = line.split('#').next().unwrap_or_default().trim();
        match code.split_once('=').filter(|(left, _)| left.trim() == name).map(|(_, right)| right.trim()) {
            Some(right) if right == value => format!("{name} = {{ value = {value}, {key} }}"),
            Some(right) if let Some(keys) = right.strip_suffix('}') => {
                format!("{name} = {}, {key} }}", keys.trim_end_matches([' ', ',']))
            }
            _ => format!("{name} = {{ ..., {key} }}"),
        }
    }
}
