//! Indices, slices and lists.

use super::{Condition, Lowering, Tensor};
use crate::error::Result;
use crate::graph::{Id, Input, Level, Op};
use crate::limits::MAX_WIDTH;
use crate::model::formula::{Expr, ExprKind};
use crate::model::source::Span;

impl Lowering<'_> {
    /// The length of the first axis, and the size of what each index picks.
    fn axis(&self, base: &Tensor, span: Span) -> Result<(usize, usize)> {
        match base.shape.first() {
            Some(&length) => Ok((length, self.graph[base.id].width / length)),
            None => self.refuse(span, "this is a number, which has no index"),
        }
    }

    /// A written-out position from 0 to `last`.
    fn position(&mut self, formula: &Expr, last: usize, base: &Tensor) -> Result<usize> {
        let id = self.tensor(formula)?.id;
        match self.graph.as_number(id) {
            Some(at) if at >= 0.0 && at <= last as f64 && at.fract() == 0.0 => Ok(at as usize),
            Some(at) => {
                self.refuse(formula.span, format!("index {at} is outside {base}; indices count from 0"))
            }
            None => self.refuse(formula.span, "this index must be a whole number, written out"),
        }
    }

    pub(super) fn index(&mut self, base: &Expr, index: &Expr) -> Result<Tensor> {
        let table = self.tensor(base)?;
        let (length, width) = self.axis(&table, base.span)?;
        let at = self.tensor(index)?.id;
        let is_row_of_table =
            self.graph[at].level == Level::Step && self.graph[table.id].level == Level::Constant;
        let id = if is_row_of_table && self.graph[at].width == 1 {
            let what = format!("`{}` has {length} rows", self.spec.source.text(base.span));
            let is_endless = matches!(self.graph[table.id].op, Op::Input(Input::Param(index)) if self.endless.contains(&index));
            self.require(
                at,
                Condition::Index(if is_endless { usize::MAX } else { length }),
                index.span,
                &what,
            );
            self.graph.lookup(table.id, at, width)
        } else if self.spec.is_simulated() && self.graph.varies(at) && self.graph[at].width == 1 {
            self.picked(&table, at, [base, index])?
        } else {
            let at = self.position(index, length - 1, &table)?;
            self.graph.slice(table.id, at * width, width)
        };
        Ok(Tensor { id, shape: table.shape[1..].to_vec() })
    }

    pub(super) fn slice(
        &mut self,
        base: &Expr,
        start: Option<&Expr>,
        end: Option<&Expr>,
        span: Span,
    ) -> Result<Tensor> {
        let mut tensor = self.tensor(base)?;
        let (length, width) = self.axis(&tensor, base.span)?;
        let start = start.map_or(Ok(0), |start| self.position(start, length, &tensor))?;
        let end = end.map_or(Ok(length), |end| self.position(end, length, &tensor))?;
        if start >= end {
            return self.refuse(span, format!("the slice {start}:{end} is empty"));
        }
        tensor.shape[0] = end - start;
        Ok(Tensor {
            id: self.graph.slice(tensor.id, start * width, (end - start) * width),
            shape: tensor.shape,
        })
    }

    /// Concatenates; but a list of lists, `[[a, b], [c, d]]`, is a matrix.
    pub(super) fn list(&mut self, items: &[Expr], span: Span) -> Result<Tensor> {
        let part = |(k, item)| self.as_part(k, items.len(), |this| this.vector(item));
        let parts = items.iter().enumerate().map(part).collect::<Result<Vec<Id>>>()?;
        let widths: Vec<usize> = parts.iter().map(|&part| self.graph[part].width).collect();
        if !(1..=MAX_WIDTH).contains(&widths.iter().sum()) {
            return self.refuse(span, format!("a list must hold from 1 to {MAX_WIDTH} numbers"));
        }
        let numbers: Option<Vec<f64>> = parts.iter().map(|&part| self.graph.as_number(part)).collect();
        let id = match numbers {
            Some(numbers) => self.graph.literal(numbers),
            None if self.spec.is_simulated() => self.graph.join(&parts),
            None => self.graph.concatenate(&parts),
        };
        let is_nested = items.iter().all(|item| matches!(item.kind, ExprKind::List(_)));
        if is_nested && widths.iter().all(|&width| width == widths[0]) {
            return Ok(Tensor { id, shape: vec![widths.len(), widths[0]] });
        }
        Ok(self.as_vector(id))
    }
}
