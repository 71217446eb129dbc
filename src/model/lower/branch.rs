//! Comparisons and `where`. Both branches are computed, so each is evaluated under a *guard*, 1 where it is
//! taken. Where the guard is 0, its checks hold and its functions get harmless operands: an infinity there
//! would spoil the gradient, even times an adjoint of 0.

use super::{Condition, Lowering, Tensor, Term};
use crate::error::Result;
use crate::graph::{Func, Id};
use crate::limits::MAX_REREADINGS;
use crate::model::formula::{Comparison, Expr};
use crate::model::source::Span;

impl Lowering<'_> {
    pub(super) fn compare(
        &mut self,
        comparison: Comparison,
        operands: [Tensor; 2],
        span: Span,
    ) -> Result<Tensor> {
        let shape = self.common_shape(&operands, span)?;
        let [a, b] = operands.map(|operand| operand.id);
        self.note_jump(&[a, b]);
        let test = match comparison {
            Comparison::Greater | Comparison::AtMost => self.graph.map(Func::Greater, &[a, b]),
            Comparison::Less | Comparison::AtLeast => self.graph.map(Func::Greater, &[b, a]),
            Comparison::Equal | Comparison::Unequal => self.graph.map(Func::Equal, &[a, b]),
        };
        let is_opposite =
            matches!(comparison, Comparison::AtMost | Comparison::AtLeast | Comparison::Unequal);
        Ok(Tensor { id: if is_opposite { self.graph.complement(test) } else { test }, shape })
    }

    /// `where(test, a, b)`. Any number but 0 passes for true.
    pub(super) fn choice(&mut self, [test, a, b]: [&Expr; 3], span: Span) -> Result<Tensor> {
        let mut test = self.tensor(test)?;
        let is_flag = |func| self.graph.operands_of::<2>(func, test.id).is_some();
        if !is_flag(Func::Greater) && !is_flag(Func::Equal) {
            let is_zero = self.graph.with_number(Func::Equal, test.id, 0.0);
            test.id = self.graph.complement(is_zero);
        }
        let otherwise = self.graph.complement(test.id);
        let a = self.only_where(test.id, |this| this.branch(a))?;
        let b = self.only_where(otherwise, |this| this.branch(b))?;
        self.elementwise(Func::Select, &[test, a, b], span)
    }

    fn branch(&mut self, formula: &Expr) -> Result<Tensor> {
        let Term::Tensor(tensor) = self.term(formula)? else {
            let message = "`where` chooses between numbers, not distributions: put it in the arguments, as in \
                           `normal(where(test, a, b), sd)`";
            return self.refuse(formula.span, message);
        };
        Ok(tensor)
    }

    /// Evaluates formulas whose value is used only where `flag` is 1.
    pub(super) fn only_where<T>(&mut self, flag: Id, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let width = self.graph[flag].width;
        let outer = if width == 1 { self.scope.guard } else { self.taken(width) };
        let guard = outer.map_or(flag, |outer| self.graph.mul(outer, flag));
        self.under(Some(guard), work)
    }

    /// Evaluates formulas under another guard; under none, if their value counts whatever branch is taken.
    pub(super) fn under<T>(
        &mut self,
        guard: Option<Id>,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        if guard == self.scope.guard {
            return work(self);
        }
        let outer = (std::mem::replace(&mut self.scope.guard, guard), std::mem::take(&mut self.scope.lets));
        let result = work(self);
        (self.scope.guard, self.scope.lets) = outer;
        result
    }

    /// For a formula whose coordinates are not the guard's, as within `sum`: it counts if any of those does.
    pub(super) fn as_whole<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let guard = self.taken(1);
        self.under(guard, work)
    }

    /// For item `k` of a list of `count`.
    pub(super) fn as_part<T>(
        &mut self,
        k: usize,
        count: usize,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let guard = self.taken(count).map(|guard| match self.graph[guard].width {
            1 => guard,
            _ => self.graph.slice(guard, k, 1),
        });
        self.under(guard, work)
    }

    /// The guard, for a value of this width.
    pub(super) fn taken(&mut self, width: usize) -> Option<Id> {
        let guard = self.scope.guard?;
        Some(if self.graph[guard].width == width { guard } else { self.graph.peak(guard) })
    }

    /// An input may be blank where no branch that is taken reads it.
    pub(super) fn input(&mut self, column: usize, span: Span) -> Id {
        let value = self.covariate(column);
        if self.scope.guard.is_none() {
            self.plain_inputs.insert(column);
            return value;
        }
        let is_given = self.graph.map(Func::Equal, &[value, value]);
        let fault = format!("the input `{}` is missing", self.spec.data.inputs[column]);
        self.require_or(is_given, Condition::Holds, span, &fault, ", and the result depends on it");
        self.graph.masked(is_given, value)
    }

    /// Names that use each other in both branches of `where` double the work with each one.
    pub(super) fn count_rereading(&mut self, span: Span) -> Result<()> {
        self.rereadings += 1;
        if self.rereadings <= MAX_REREADINGS {
            return Ok(());
        }
        self.refuse(
            span,
            format!(
                "the [let] names are written out over {MAX_REREADINGS} times: use each in fewer branches"
            ),
        )
    }
}
