//! Evaluates a model's formulas into graph nodes, checking their sizes on the way.

mod branch;
mod calls;
mod check;
mod covariates;
mod density;
mod distribution;
mod domain;
mod draws;
mod families;
mod flow;
mod gaussian;
mod indexing;
mod observation;
mod reach;
mod simulator;
mod spread;
mod start;
mod stuck;

use std::collections::{HashMap, HashSet};
use std::fmt::Display;

pub(crate) use check::{Check, Condition};
pub(crate) use distribution::{Distribution, Family};
pub(crate) use flow::Flow;
pub(crate) use gaussian::{Gaussian, MixtureOptions};
pub(crate) use reach::{Effect, Outline};
pub(crate) use simulator::{F32_COUNTS, Simulated};

use self::observation::Cells;
use super::formula::{Expr, ExprKind, Operator};
use super::source::Span;
use super::spec::{Sizes, Spec, Start};
use crate::Params;
use crate::error::Result;
use crate::graph::{Func, Graph, Id, Input};

#[derive(Clone, Debug)]
struct Tensor {
    id: Id,
    /// Empty for a number.
    shape: Vec<usize>,
}

impl Display for Tensor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let sizes: Vec<String> = self.shape.iter().map(usize::to_string).collect();
        match sizes.len() {
            0 => write!(f, "a number"),
            1 => write!(f, "a vector of {}", sizes[0]),
            2 => write!(f, "a {} matrix", sizes.join(" × ")),
            _ => write!(f, "a {} array", sizes.join(" × ")),
        }
    }
}

#[derive(Clone, Debug)]
enum Term {
    Tensor(Tensor),
    Distribution(Distribution),
}

/// What `x`, `y` and `prior` mean in the formula at hand.
#[derive(Default)]
struct Scope {
    x: Option<Id>,
    /// Set in proposals, which may also read y.
    prior: Option<Gaussian>,
    lets: HashMap<String, Term>,
    /// In an observation, the data that its distribution is for.
    cells: Option<Cells>,
    /// Within `log_density`, those data's values.
    y: Option<Id>,
    /// Within `where`: 1 where the branch at hand is taken, and else 0.
    guard: Option<Id>,
    draws: HashMap<String, Id>,
    /// What those draws add to the gradient: see `draws`.
    scores: Vec<Id>,
    /// A formula asked for x where there is none.
    lacked_x: bool,
    /// `time` is when the step starts, and not the time of the row at which it ends.
    before_step: bool,
}

pub(crate) struct Lowering<'a> {
    pub(crate) graph: Graph,
    /// What must hold for the formulas evaluated since this was last emptied.
    pub(crate) checks: Vec<Check>,
    /// The formula that each node first came from.
    pub(crate) places: HashMap<Id, Span>,
    pub(crate) sizes: Sizes,
    /// In a stream: the parameters that were given one number for every step, so that any row will do.
    pub(crate) endless: Vec<usize>,
    /// The steps with gaps may also have censored values.
    pub(crate) may_be_censored: bool,
    /// The columns of the row of inputs that some formula reads outside every branch of `where`.
    pub(crate) plain_inputs: HashSet<usize>,
    /// How often a `[let]` formula has been evaluated anew, for a branch or an exponent.
    rereadings: usize,
    /// A count of this size is too large for the particles' arithmetic.
    pub(crate) most_count: f64,
    /// The values in which a formula is not smooth.
    edges: Vec<flow::Edge>,
    /// Sds that are positive if the other checks hold.
    checked: HashSet<Id>,
    spec: &'a Spec,
    params: &'a Params,
    scope: Scope,
}

impl<'a> Lowering<'a> {
    pub(crate) fn new(spec: &'a Spec, params: &'a Params, sizes: Sizes) -> Self {
        let (graph, scope) = (Graph::default(), Scope::default());
        Self {
            graph,
            checks: Vec::new(),
            places: HashMap::new(),
            endless: Vec::new(),
            plain_inputs: HashSet::new(),
            rereadings: 0,
            may_be_censored: false,
            most_count: simulator::F64_COUNTS,
            edges: Vec::new(),
            checked: HashSet::new(),
            sizes,
            spec,
            params,
            scope,
        }
    }

    fn refuse<T>(&self, span: Span, message: impl Display) -> Result<T> {
        Err(self.spec.source.error(span, message))
    }

    /// The distribution of the first state, and the origin if there is one.
    pub(crate) fn first(&mut self) -> Result<(Gaussian, Option<Id>)> {
        self.refuse_if_simulated()?;
        self.scope = Scope::default();
        match &self.spec.start {
            Start::Initial(formula) => Ok((self.initial(formula)?, None)),
            Start::Origin(formula) => {
                self.scope.before_step = true;
                let origin = self.vector(formula)?;
                self.fit_width(formula.span, self.graph[origin].width, self.sizes.state, "the state")?;
                let origin = self.graph.widen(origin, self.sizes.state);
                Ok((self.step_from(origin)?, Some(origin)))
            }
        }
    }

    pub(crate) fn has_origin(&self) -> bool {
        matches!(self.spec.start, Start::Origin(_))
    }

    /// From the state `x` of the row before.
    pub(crate) fn transition(&mut self, x: Id) -> Result<Gaussian> {
        self.refuse_if_simulated()?;
        let x = self.after_reset(x)?;
        self.step_from(x)
    }

    fn step_from(&mut self, x: Id) -> Result<Gaussian> {
        self.scope = Scope { x: Some(x), before_step: true, ..Scope::default() };
        self.state_distribution(&self.spec.transition)
    }

    /// The proposal `formula`, or `prior` if it needs an `x` that there is not.
    pub(crate) fn proposal(&mut self, formula: &Expr, x: Option<Id>, prior: &Gaussian) -> Result<Gaussian> {
        self.scope = Scope { x, prior: Some(prior.clone()), before_step: x.is_some(), ..Scope::default() };
        let checks_before = self.checks.len();
        match self.state_distribution(formula) {
            Err(_) if self.scope.lacked_x => {
                self.checks.truncate(checks_before);
                Ok(prior.clone())
            }
            proposal => self.follow_deterministic(proposal?, prior, formula.span),
        }
    }

    fn state_distribution(&mut self, formula: &Expr) -> Result<Gaussian> {
        let gaussian = self.gaussian(formula)?;
        self.fit_state(gaussian, formula.span)
    }

    fn fit_state(&mut self, mut gaussian: Gaussian, span: Span) -> Result<Gaussian> {
        self.fit_width(span, gaussian.width(&self.graph), self.sizes.state, "the state")?;
        self.fit_factor(&gaussian, self.sizes.state, "the state")?;
        let zeros = self.require_spread(&gaussian, true);
        gaussian.deterministic = zeros.into_iter().cycle().take(self.sizes.state).collect();
        Ok(gaussian)
    }

    fn fit_width(&self, span: Span, width: usize, wanted: usize, what: &str) -> Result<()> {
        if width == wanted || width == 1 {
            return Ok(());
        }
        self.refuse(span, format!("this has size {width}, but {what} has size {wanted}"))
    }

    fn distribution(&mut self, formula: &Expr) -> Result<Distribution> {
        match self.term(formula)? {
            Term::Distribution(distribution) => Ok(distribution),
            Term::Tensor(tensor) => self.refuse(
                formula.span,
                format!("expected a distribution such as `normal(mean, sd)`, but this is {tensor}"),
            ),
        }
    }

    fn gaussian(&mut self, formula: &Expr) -> Result<Gaussian> {
        match self.distribution(formula)? {
            Distribution::Gaussian(gaussian) => Ok(gaussian),
            _ => self.refuse(
                formula.span,
                "this must be a `normal` or `mvnormal`; the others are for observations and draws",
            ),
        }
    }

    fn tensor(&mut self, formula: &Expr) -> Result<Tensor> {
        match self.term(formula)? {
            Term::Tensor(tensor) => Ok(tensor),
            Term::Distribution(_) => self.refuse(
                formula.span,
                "expected numbers, but this is a distribution; use `mean(…)` or `sd(…)` of it, or name a draw from it in [draws]",
            ),
        }
    }

    /// A number or a vector. A matrix of one row or column, as a CSV file gives, counts as one.
    fn vector(&mut self, formula: &Expr) -> Result<Id> {
        let tensor = self.tensor(formula)?;
        self.vector_of(tensor, formula.span)
    }

    fn vector_of(&self, tensor: Tensor, span: Span) -> Result<Id> {
        if tensor.shape.iter().filter(|&&size| size > 1).count() > 1 {
            return self.refuse(span, format!("expected a number or a vector, but this is {tensor}"));
        }
        Ok(tensor.id)
    }

    fn as_vector(&self, id: Id) -> Tensor {
        Tensor { id, shape: vec![self.graph[id].width] }
    }

    fn term(&mut self, formula: &Expr) -> Result<Term> {
        let span = formula.span;
        let term = match &formula.kind {
            ExprKind::Number(value) => {
                Term::Tensor(Tensor { id: self.graph.number(*value), shape: Vec::new() })
            }
            ExprKind::Name(name) => self.name(name, span)?,
            ExprKind::Negate(operand) => {
                let operand = self.tensor(operand)?;
                Term::Tensor(self.elementwise(Func::Neg, &[operand], span)?)
            }
            ExprKind::Binary(operator, left, right) => {
                let both = |this: &mut Self| Ok([this.tensor(left)?, this.tensor(right)?]);
                let operands = if *operator == Operator::MatVec { self.as_whole(both) } else { both(self) }?;
                Term::Tensor(self.binary(*operator, operands, span)?)
            }
            ExprKind::Index(base, index) => Term::Tensor(self.as_whole(|this| this.index(base, index))?),
            ExprKind::Slice(base, start, end) => {
                Term::Tensor(self.as_whole(|this| this.slice(base, start.as_deref(), end.as_deref(), span))?)
            }
            ExprKind::List(items) => Term::Tensor(self.list(items, span)?),
            ExprKind::Call { name, arguments } => self.call(name, arguments, span)?,
        };
        if let Term::Tensor(tensor) = &term {
            self.places.entry(tensor.id).or_insert(span);
        }
        Ok(term)
    }

    fn name(&mut self, name: &str, span: Span) -> Result<Term> {
        let scalar = |id: Id| Term::Tensor(Tensor { id, shape: Vec::new() });
        let vector = match (name, &self.scope.prior) {
            ("pi", _) => return Ok(scalar(self.graph.number(std::f64::consts::PI))),
            ("t", _) => return Ok(scalar(self.graph.input(Input::Time, 1))),
            ("prior", Some(prior)) => return Ok(Term::Distribution(Distribution::Gaussian(prior.clone()))),
            ("y", Some(_)) => self.graph.input(Input::Observed, self.sizes.observed),
            ("y", None) if let Some(y) = self.scope.y => y,
            ("y", None) => {
                return self.refuse(span, "only a proposal may use `y`, or the formula of a `log_density`");
            }
            ("prior", None) => return self.refuse(span, "only a proposal may use `prior`"),
            ("x", _) => self.state(name, span)?,
            _ => {
                if let Some(k) = self.spec.data.states.iter().position(|state| state == name) {
                    let x = self.state(name, span)?;
                    return Ok(scalar(self.graph.slice(x, k, 1)));
                }
                if let Some(covariate) = self.spec.covariates.get(name) {
                    let time = self.time();
                    return Ok(scalar(self.interpolated(covariate, time, span)));
                }
                if self.spec.simulator.draws.iter().any(|(draw, _)| draw == name) {
                    return self.drawn(name, span).map(Term::Tensor);
                }
                let inputs = &self.spec.data.inputs;
                if let Some(column) = inputs.iter().position(|input| input == name) {
                    return Ok(scalar(self.input(column, span)));
                }
                let is_let = self.spec.lets.iter().any(|(known, _)| known == name);
                return match (self.param(name), name) {
                    (Some(param), _) => Ok(Term::Tensor(param)),
                    (None, "dt") if !is_let => Ok(scalar(self.covariate(inputs.len()))),
                    (None, "time") if !is_let => Ok(scalar(self.time())),
                    (None, _) => self.named_formula(name, span),
                };
            }
        };
        Ok(Term::Tensor(self.as_vector(vector)))
    }

    /// The whole state, for a formula that says `name`.
    fn state(&mut self, name: &str, span: Span) -> Result<Id> {
        self.scope.lacked_x |= self.scope.x.is_none();
        let Some(x) = self.scope.x else {
            return self.refuse(span, format!("there is no `{name}` before the first state"));
        };
        Ok(x)
    }

    /// A column of the row that holds the inputs, then the step's length and the row's time.
    fn covariate(&mut self, column: usize) -> Id {
        let row = self.graph.input(Input::Covariates, self.spec.data.input_width());
        self.graph.slice(row, column, 1)
    }

    fn time(&mut self) -> Id {
        let inputs = self.spec.data.inputs.len();
        let end = self.covariate(inputs + 1);
        if !self.scope.before_step {
            return end;
        }
        let dt = self.covariate(inputs);
        self.graph.sub(end, dt)
    }

    fn param(&mut self, name: &str) -> Option<Tensor> {
        let (index, param) = self.params.iter().enumerate().find(|(_, param)| param.name() == name)?;
        Some(Tensor {
            id: self.graph.input(Input::Param(index), param.values().len()),
            shape: param.shape().to_vec(),
        })
    }

    fn named_formula(&mut self, name: &str, span: Span) -> Result<Term> {
        if let Some(term) = self.scope.lets.get(name) {
            return Ok(term.clone());
        }
        let Some((_, formula)) = self.spec.lets.iter().find(|(known, _)| known == name) else {
            return self.refuse(span, format!("`{name}` is not a value"));
        };
        if self.scope.guard.is_some() {
            self.count_rereading(span)?;
        }
        let term = self.term(formula)?;
        self.scope.lets.insert(name.to_owned(), term.clone());
        Ok(term)
    }

    /// The shape that `operands` broadcast to.
    fn common_shape(&self, operands: &[Tensor], span: Span) -> Result<Vec<usize>> {
        let squeezed =
            |tensor: &Tensor| -> Vec<usize> { tensor.shape.iter().copied().filter(|&n| n > 1).collect() };
        let mut widest = &operands[0];
        for operand in &operands[1..] {
            let (have, other) = (squeezed(widest), squeezed(operand));
            if have.is_empty() && (!other.is_empty() || operand.shape.len() > widest.shape.len()) {
                widest = operand;
            } else if !other.is_empty() && have != other {
                return self.refuse(span, format!("the sizes do not fit: {widest} and {operand}"));
            }
        }
        if squeezed(widest).len() > 1 && operands.iter().any(|operand| self.graph.varies(operand.id)) {
            return self.refuse(
                span,
                "a matrix cannot depend on `x`; scale the vector instead, as in `x[0] * (A @ x)`",
            );
        }
        Ok(widest.shape.clone())
    }

    fn elementwise(&mut self, func: Func, operands: &[Tensor], span: Span) -> Result<Tensor> {
        let shape = self.common_shape(operands, span)?;
        let ids: Vec<Id> = operands.iter().map(|operand| operand.id).collect();
        if matches!(func, Func::Floor | Func::Round) {
            self.note_jump(&ids);
        }
        let ids = self.within_domain(func, ids, span);
        Ok(Tensor { id: self.graph.map(func, &ids), shape })
    }

    fn binary(&mut self, operator: Operator, operands: [Tensor; 2], span: Span) -> Result<Tensor> {
        let func = match operator {
            Operator::Add => Func::Add,
            Operator::Subtract if let Some(chance) = self.chance_of_rate(&operands) => return Ok(chance),
            Operator::Subtract => Func::Sub,
            Operator::Multiply => Func::Mul,
            Operator::Divide => Func::Div,
            Operator::Power => Func::Pow,
            Operator::Compare(comparison) => return self.compare(comparison, operands, span),
            Operator::MatVec => {
                let [matrix, v] = operands;
                let length = self.graph[v.id].width;
                let is_vector = v.shape.iter().filter(|&&size| size > 1).count() <= 1;
                if !is_vector || matrix.shape.len() > 2 || matrix.shape.last().unwrap_or(&1) != &length {
                    return self
                        .refuse(span, format!("the sizes do not fit: `@` cannot multiply {matrix} by {v}"));
                }
                if self.graph.varies(matrix.id) && self.graph[matrix.id].width > length {
                    return self.refuse(span, "a matrix cannot depend on `x`");
                }
                let id = self.graph.mat_vec(matrix.id, v.id);
                return Ok(self.as_vector(id));
            }
        };
        self.elementwise(func, &operands, span)
    }
}
