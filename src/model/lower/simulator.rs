//! A state that is simulated: its start, and one substep.

use super::draws::Draw;
use super::{Condition, Gaussian, Lowering, Scope, Tensor};
use crate::error::Result;
use crate::graph::{Func, Id, Input};
use crate::limits::MAX_WIDTH;
use crate::model::formula::{Expr, ExprKind};
use crate::model::source::Span;
use crate::model::spec::Start;

/// From this on, f32 skips whole numbers.
pub(crate) const F32_COUNTS: f64 = (1u64 << 24) as f64;
pub(super) const F64_COUNTS: f64 = (1u64 << 53) as f64;

/// A state, and the terms whose derivatives are those of the log probability of its draws.
pub(crate) struct Simulated {
    pub(crate) x: Id,
    pub(crate) scores: Vec<Id>,
}

impl Lowering<'_> {
    /// For whoever asks a simulator for its Gaussian.
    pub(super) fn refuse_if_simulated(&self) -> Result<()> {
        if !self.spec.is_simulated() {
            return Ok(());
        }
        self.refuse(
            self.spec.transition.span,
            format!(
                "this needs a Gaussian transition, but {}: use the setting `method = smc`",
                self.spec.why_simulated()
            ),
        )
    }

    /// The origin, or else the first state itself.
    pub(crate) fn simulated_start(&mut self) -> Result<Simulated> {
        let (Start::Initial(formula) | Start::Origin(formula)) = &self.spec.start;
        let span = self.spec.diffuse.first().map_or(formula.span, |&(_, span)| span);
        if self.spec.named_start().is_some() || !self.spec.diffuse.is_empty() {
            let why = self.spec.why_simulated();
            return self.refuse(span, format!("this start needs a Gaussian transition, but {why}: give `initial` a distribution, or an `origin`"));
        }
        self.scope = Scope { before_step: self.has_origin(), ..Scope::default() };
        self.simulated(formula, "the first state")
    }

    /// The row of inputs is the substep's own here, so its time is that of the start.
    pub(crate) fn substep(&mut self, x: Id) -> Result<Simulated> {
        self.scope = Scope { x: Some(x), ..Scope::default() };
        let next = self.simulated(&self.spec.transition, "the transition")?;
        let mut start = 0;
        for part in self.graph.parts(next.x) {
            let width = self.graph[part].width;
            if self.graph.is_count(part) {
                let name = self.spec.data.states.get(start).filter(|_| width == 1);
                let name =
                    name.map_or("a count in the state".to_owned(), |name| format!("the count `{name}`"));
                let span = self.places.get(&part).copied().unwrap_or(self.spec.transition.span);
                self.require_countable(part, span, &name);
            }
            start += width;
        }
        Ok(next)
    }

    fn simulated(&mut self, formula: &Expr, what: &str) -> Result<Simulated> {
        let (spec, d) = (self.spec, self.sizes.state);
        for number in spec.draws_behind(formula) {
            let (name, formula) = &spec.simulator.draws[number];
            let id = self.draw(formula, Draw { subject: &format!("the draw `{name}`"), number, width: 1 })?;
            self.scope.draws.insert(name.clone(), id);
        }
        // A distribution in place of a value is a draw with no name.
        let value = |this: &mut Self, formula: &Expr, position: usize, width: usize| {
            let number = spec.simulator.draws.len() + position;
            match spec.is_drawable(formula) {
                true => this.draw(formula, Draw { subject: what, number, width }),
                false => this.vector(formula),
            }
        };
        let x = match &spec.unaliased(formula).kind {
            ExprKind::List(items) if items.len() <= d => {
                let parts = items.iter().enumerate().map(|(position, item)| value(self, item, position, 1));
                let parts = parts.collect::<Result<Vec<Id>>>()?;
                let is_by_name = spec.simulator.is_table && std::ptr::eq(formula, &spec.transition);
                for (item, &part) in items.iter().zip(&parts).filter(|_| is_by_name) {
                    self.fit_width(item.span, self.graph[part].width, 1, "a coordinate")?;
                }
                self.graph.join(&parts)
            }
            _ => value(self, formula, 0, d)?,
        };
        self.fit_width(formula.span, self.graph[x].width, d, "the state")?;
        Ok(Simulated { x: self.graph.widen(x, d), scores: std::mem::take(&mut self.scope.scores) })
    }

    /// The sizes of the parts that the transition is written in.
    pub(crate) fn part_widths(&self) -> Result<Vec<usize>> {
        let mut own = Lowering::new(self.spec, self.params, self.sizes);
        let x = own.graph.input(Input::State, self.sizes.state);
        let next = own.substep(x)?.x;
        Ok(own.graph.parts(next).into_iter().map(|part| own.graph[part].width).collect())
    }

    /// The nodes that the first state and a later one are made from, whichever kind the model is.
    pub(crate) fn state_nodes(&mut self, x: Id) -> Result<[Vec<Id>; 2]> {
        if !self.spec.is_simulated() {
            return Ok([self.first()?.0.nodes(), self.transition(x)?.nodes()]);
        }
        let (start, x) = (self.simulated_start()?.x, self.after_reset(x)?);
        let later = self.substep(x)?.x;
        let first = if self.has_origin() { vec![start, later] } else { vec![start] };
        Ok([first, vec![later]])
    }

    /// For those who ask a simulator about its observation alone, its laws are this walk from `x`.
    pub(crate) fn stand_in(&mut self, x: Id) -> Gaussian {
        let walk = Gaussian::new(x, self.graph.number(1.0), None, self.spec.transition.span);
        Gaussian { deterministic: vec![false; self.sizes.state], ..walk }
    }

    /// A row's state, as the next transition finds it.
    pub(crate) fn after_reset(&mut self, x: Id) -> Result<Id> {
        let (d, reset) = (self.sizes.state, &self.spec.simulator.reset);
        let mut keeps = vec![1.0; d];
        for &(k, span) in reset {
            let Some(keep) = keeps.get_mut(k) else {
                return self
                    .refuse(span, format!("index {k} is outside a state of {d}; indices count from 0"));
            };
            *keep = 0.0;
        }
        if reset.is_empty() {
            return Ok(x);
        }
        let keeps = self.graph.literal(keeps);
        Ok(self.graph.masked(keeps, x))
    }

    pub(super) fn drawn(&self, name: &str, span: Span) -> Result<Tensor> {
        match self.scope.draws.get(name) {
            Some(&id) if self.graph[id].width == 1 => Ok(Tensor { id, shape: Vec::new() }),
            Some(&id) => Ok(self.as_vector(id)),
            None => self.refuse(
                span,
                format!(
                    "the draw `{name}` is only known to the transition and the start: to observe it, add it to a \
                     coordinate of the state, and list that under `reset`"
                ),
            ),
        }
    }

    pub(super) fn require_countable(&mut self, count: Id, span: Span, subject: &str) {
        let most = self.most_count;
        let (kind, remedy) = match most == F32_COUNTS {
            true => ("f32", ": use the setting `precision = f64`, on the CPU"),
            false => ("f64", ""),
        };
        let rule = format!("{subject} must be under {most}, from where {kind} skips whole numbers");
        self.require_as_written(count, Condition::Between(-most, most), span, rule, remedy);
    }

    /// Row `at` of a table, where each particle has an index of its own, as a regime is.
    pub(super) fn picked(&mut self, table: &Tensor, at: Id, [base, index]: [&Expr; 2]) -> Result<Id> {
        let length = table.shape[0];
        if table.shape.len() > 2 || length > MAX_WIDTH {
            let message =
                format!("an index of the state picks from a vector or a matrix of up to {MAX_WIDTH} rows");
            return self.refuse(base.span, format!("{message}, but this is {table}"));
        }
        let what = format!("`{}` has {length} rows", self.spec.source.text(base.span));
        self.require(at, Condition::Index(length), index.span, &what);
        let graph = &mut self.graph;
        let numbers = graph.literal((0..length).map(|k| k as f64));
        let is_chosen = graph.map(Func::Equal, &[at, numbers]);
        if graph[table.id].width == length {
            let chosen = graph.masked(is_chosen, table.id);
            return Ok(graph.sum(chosen));
        }
        if !graph.varies(table.id) {
            return Ok(graph.linear(is_chosen, table.id));
        }
        let width = graph[table.id].width / length;
        let rows = (0..length).map(|k| {
            let (flag, row) = (graph.slice(is_chosen, k, 1), graph.slice(table.id, k * width, width));
            graph.masked(flag, row)
        });
        let rows: Vec<Id> = rows.collect();
        Ok(graph.total(&rows))
    }

    /// 1 − exp(v) as −expm1(v). Simulators turn rates into chances so, and in f32 a small one would come out as 0.
    pub(super) fn chance_of_rate(&mut self, [one, power]: &[Tensor; 2]) -> Option<Tensor> {
        let [_] = self.graph.operands_of(Func::Exp, power.id).filter(|_| self.spec.is_simulated())?;
        self.graph.as_number(one.id).filter(|&number| number == 1.0)?;
        Some(Tensor { id: self.graph.chance_against(power.id), shape: power.shape.clone() })
    }
}
