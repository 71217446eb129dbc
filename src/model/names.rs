//! The names that a model file defines, and the check of every formula against them.

use std::collections::{HashMap, HashSet};

use super::formula::{Expr, ExprKind, too_tall};
use super::source::{Source, Span};
use super::spec::{NamedStart, Spec, Start};
use super::token::is_name;
use crate::data::{CLOCK_COLUMNS, ClockUse, Covariates};
use crate::error::{Error, Result};
use crate::limits::{MAX_FORMULA_HEIGHT, MAX_WIDTH};
use crate::suggest::did_you_mean;

const RESERVED: [&str; 5] = ["x", "y", "t", "pi", "prior"];
#[rustfmt::skip]
const FUNCTIONS: [&str; 23] = [
    "normal", "mvnormal", "student_t", "poisson", "negative_binomial", "binomial", "bernoulli",
    "exp", "log", "sqrt", "abs", "sin", "cos", "tanh", "sigmoid", "softplus", "atan2", "min", "max", "sum",
    "mean", "sd", "product",
];
/// Those of format 2, which a network of the same name hides.
#[rustfmt::skip]
const LATER_FUNCTIONS: &[&str] = &[
    "where", "floor", "round", "log1p", "expm1", "lgamma", "normal_cdf",
    "lognormal", "gamma", "exponential", "beta", "von_mises", "zero_inflated", "log_density",
    "uniform", "categorical",
];
/// The tables of states have columns of these names beside the coordinates'.
const OUTPUT_COLUMNS: [&str; 3] = ["step", "path", "sequence"];
/// A call or a `[let]` name counts as this many levels, since walking it takes more stack than an operator.
const CALL_HEIGHT: usize = 4;

fn is_built_in(name: &str) -> bool {
    RESERVED.contains(&name) || CLOCK_COLUMNS.contains(&name)
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Parameter,
    Network,
    Let,
    Draw,
    Input,
    State,
    Covariate,
}

impl Role {
    fn in_words(self) -> &'static str {
        match self {
            Role::Parameter => "a parameter",
            Role::Network => "a network",
            Role::Let => "a [let] formula",
            Role::Draw => "a draw",
            Role::Input => "an input",
            Role::Covariate => "a covariate",
            Role::State => "a coordinate of the state",
        }
    }
}

#[derive(Default)]
pub(super) struct Names(HashMap<String, Role>);

impl Names {
    pub(super) fn define(&mut self, source: &Source, name: &str, span: Span, role: Role) -> Result<()> {
        let fault = if !is_name(name) || (role != Role::Input && name.contains('.')) {
            "a name is made of letters, digits and `_`, and does not start with a digit".to_owned()
        } else if RESERVED.contains(&name) {
            format!("the names {} are reserved", RESERVED.join(", "))
        } else if role == Role::Network && FUNCTIONS.contains(&name) {
            "it is a built-in function".to_owned()
        } else if role == Role::State && OUTPUT_COLUMNS.contains(&name) {
            "the output has a column of that name".to_owned()
        } else if let Some(earlier) = self.0.insert(name.to_owned(), role) {
            format!("it is already {}", earlier.in_words())
        } else {
            return Ok(());
        };
        Err(source.error(span, format!("`{}` cannot name {}: {fault}", name.escape_debug(), role.in_words())))
    }

    /// Refuses unknown names, cycles, and trees too tall to walk, in formulas used or not.
    pub(super) fn check(&self, spec: &Spec) -> Result<()> {
        self.walk(spec, None).map(drop)
    }

    /// The names that formulas use and nothing defines, in the order in which they are met.
    pub(super) fn undefined(&self, spec: &Spec) -> Result<Vec<String>> {
        Ok(self.walk(spec, Some(Vec::new()))?.unwrap_or_default())
    }

    pub(super) fn define_covariates(&mut self, covariates: &Covariates) {
        self.0.extend(covariates.columns.iter().map(|column| (column.name.clone(), Role::Covariate)));
    }

    fn walk(&self, spec: &Spec, undefined: Option<Vec<String>>) -> Result<Option<Vec<String>>> {
        let lets = spec.named_formulas().map(|(name, formula)| (name.as_str(), formula)).collect();
        let mut walk = Walk { names: self, spec, lets, heights: HashMap::new(), open: Vec::new(), undefined };
        let (Start::Initial(start) | Start::Origin(start)) = &spec.start;
        let proposals = spec.proposals.iter().map(|(_, formula)| formula);
        let start = spec.named_start().is_none().then_some(start);
        for formula in start.into_iter().chain([&spec.transition, &spec.observation]).chain(proposals) {
            walk.height(formula, 0)?;
        }
        for (name, formula) in spec.named_formulas() {
            walk.height_of_let(name, formula.span, 0)?;
        }
        Ok(walk.undefined)
    }

    /// Which of the built-in `dt` and `time` the model reads. A name of the file's own hides either.
    pub(super) fn clock_use(&self, spec: &Spec) -> ClockUse {
        let reads = |formulas: &[&Expr], name| !self.0.contains_key(name) && mentions(spec, formulas, name);
        let (Start::Initial(start) | Start::Origin(start)) = &spec.start;
        let moves_first =
            matches!(spec.start, Start::Origin(_)) || spec.named_start() == Some(NamedStart::Stationary);
        let mut formulas = vec![start, &spec.observation];
        formulas.extend(spec.proposals.iter().map(|(_, formula)| formula));
        let outside_transition = reads(&formulas, "dt");
        formulas.push(&spec.transition);
        let covariates = spec.covariates.calendar();
        let (dt, time) = (reads(&formulas, "dt"), reads(&formulas, "time") || covariates.is_some());
        let first_dt = spec.data.start.is_none() && (outside_transition || (moves_first && (dt || time)));
        ClockUse { dt, time, first_dt, has_own_dt: self.0.contains_key("dt"), covariates }
    }
}

/// Whether `wanted` stands in one of the formulas, or in a `[let]` formula that they lead to.
fn mentions(spec: &Spec, formulas: &[&Expr], wanted: &str) -> bool {
    let lets: HashMap<&str, &Expr> =
        spec.named_formulas().map(|(name, formula)| (name.as_str(), formula)).collect();
    let (mut open, mut seen) = (formulas.to_vec(), HashSet::new());
    while let Some(formula) = open.pop() {
        if let ExprKind::Name(name) = &formula.kind
            && seen.insert(name.as_str())
        {
            open.extend(lets.get(name.as_str()));
        }
        open.extend(formula.children());
    }
    seen.contains(wanted)
}

struct Walk<'a> {
    names: &'a Names,
    spec: &'a Spec,
    lets: HashMap<&'a str, &'a Expr>,
    /// Of the `[let]` names already checked: each is walked once, however often it is used.
    heights: HashMap<&'a str, usize>,
    /// The `[let]` names being walked, outermost first.
    open: Vec<&'a str>,
    /// Where unknown names are gathered, if they are not to be refused.
    undefined: Option<Vec<String>>,
}

impl<'a> Walk<'a> {
    /// The height of `formula` with its `[let]` names written out; it lies `depth` levels down.
    fn height(&mut self, formula: &'a Expr, depth: usize) -> Result<usize> {
        let own = self.check_node(formula)?;
        let mut below = 0;
        if depth + own <= MAX_FORMULA_HEIGHT {
            if let ExprKind::Name(name) = &formula.kind {
                below = self.height_of_let(name, formula.span, depth + own)?;
            }
            for child in formula.children() {
                below = below.max(self.height(child, depth + own)?);
            }
        }
        if depth + own + below > MAX_FORMULA_HEIGHT {
            return Err(too_tall(&self.spec.source, formula.span));
        }
        Ok(own + below)
    }

    /// Zero for any other kind of name.
    fn height_of_let(&mut self, name: &'a str, used_at: Span, depth: usize) -> Result<usize> {
        let Some(&formula) = self.lets.get(name) else { return Ok(0) };
        if let Some(&height) = self.heights.get(name) {
            return Ok(height);
        }
        if let Some(first) = self.open.iter().position(|&open| open == name) {
            let cycle = self.open[first..].join(" -> ");
            return Err(self
                .spec
                .source
                .error(used_at, format!("`{name}` is defined by itself: {cycle} -> {name}")));
        }
        self.open.push(name);
        let height = self.height(formula, depth)?;
        self.open.pop();
        self.heights.insert(name, height);
        Ok(height)
    }

    /// The levels that this node alone counts for.
    fn check_node(&mut self, formula: &Expr) -> Result<usize> {
        let role = |name: &str| self.names.0.get(name).copied();
        match &formula.kind {
            ExprKind::Number(number) if !number.is_finite() => {
                Err(self.spec.source.error(formula.span, "a number in a formula must be finite"))
            }
            ExprKind::Name(name) => match role(name) {
                Some(Role::Let | Role::Draw) => Ok(CALL_HEIGHT),
                Some(Role::Parameter | Role::Input | Role::State | Role::Covariate) => Ok(1),
                None if is_built_in(name) => Ok(1),
                None if let Some(undefined) = &mut self.undefined => {
                    if undefined.len() < MAX_WIDTH && !undefined.contains(name) {
                        undefined.push(name.clone());
                    }
                    Ok(1)
                }
                _ => Err(self.unknown_name(name, formula.span)),
            },
            ExprKind::Call { name, .. } if self.is_function(name) => Ok(CALL_HEIGHT),
            ExprKind::Call { name, .. } => Err(self.unknown_function(name, formula.span)),
            _ => Ok(1),
        }
    }

    fn is_function(&self, name: &str) -> bool {
        FUNCTIONS.contains(&name)
            || LATER_FUNCTIONS.contains(&name)
            || self.names.0.get(name) == Some(&Role::Network)
    }

    fn unknown_name(&self, name: &str, span: Span) -> Error {
        let Spec { source, params, data, .. } = self.spec;
        if self.is_function(name) {
            return source
                .error(span, format!("`{name}` is a function, called as `{name}(...)`, and no parameter"));
        }
        let defined =
            params.iter().map(|param| &param.name).chain(self.spec.named_formulas().map(|(name, _)| name));
        let defined = defined.chain(&data.states).chain(&self.spec.covariates.header);
        let known = defined.chain(&data.inputs).map(String::as_str).chain(RESERVED).chain(CLOCK_COLUMNS);
        let is_start = matches!(&self.spec.start, Start::Initial(start) if start.span == span);
        let starts = NamedStart::ALL.into_iter().filter(|_| is_start).map(|(word, _)| word);
        source.error(span, format!("unknown name `{name}`{}", did_you_mean(name, known.chain(starts))))
    }

    fn unknown_function(&self, name: &str, call: Span) -> Error {
        let source = &self.spec.source;
        let span = source
            .text(call)
            .find(name)
            .map_or(call, |at| (call.start + at..call.start + at + name.len()).into());
        if self.names.0.contains_key(name) || is_built_in(name) {
            return source
                .error(span, format!("`{name}` is not a function: multiply with `*`, or index with `[ ]`"));
        }
        let known = self.spec.networks.iter().map(|network| network.name.as_str()).chain(FUNCTIONS);
        let known = known.chain(LATER_FUNCTIONS.iter().copied());
        if ["ifelse", "if_else", "if"].contains(&name) {
            return source.error(span, format!("unknown function `{name}`; a choice is `where(test, a, b)`"));
        }
        source.error(span, format!("unknown function `{name}`{}", did_you_mean(name, known)))
    }
}
