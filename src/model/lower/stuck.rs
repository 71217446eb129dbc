//! Steps at which a state's distribution has no density, as a random walk has none where `dt` is 0.

use super::Gaussian;
use crate::graph::{Func, Graph, Id, Level, Op};

/// The factors of `id` that change with the step but not with the particle.
fn step_factors(graph: &Graph, id: Id) -> Vec<Id> {
    let (mut open, mut found) = (std::collections::BTreeSet::from([id]), Vec::new());
    while let Some(id) = open.pop_last() {
        let node = &graph[id];
        match (node.level, &node.op) {
            (Level::Constant, _) => {}
            (Level::Step, _) => found.push(id),
            (_, Op::Map(Func::Mul)) => open.extend(&node.args),
            (_, Op::Map(Func::SubMul)) => open.extend([node.args[2]]),
            (_, Op::Spread | Op::Map(Func::Sqrt | Func::Abs | Func::Div)) => open.extend([node.args[0]]),
            _ => {}
        }
    }
    found
}

impl Gaussian {
    /// 1 at the steps where a coordinate that is otherwise random has no spread, and else 0.
    /// `None` if no step differs from the others in that.
    pub(crate) fn stuck(&self, graph: &mut Graph) -> Option<Id> {
        let mut spreads = step_factors(graph, self.sd);
        if let Some(factor) = self.factor.filter(|&factor| graph[factor].level == Level::Step) {
            spreads.push(graph.diagonal_of(factor, self.width(graph)));
        }
        let random = self.random_mask(graph);
        let mut counts = Vec::new();
        for spread in spreads {
            let size = graph.map(Func::Abs, &[spread]);
            let has_size = graph.with_number(Func::Greater, size, 0.0);
            let is_zero = graph.complement(has_size);
            let is_zero = random.map_or(is_zero, |random| graph.mul(is_zero, random));
            counts.push(graph.sum(is_zero));
        }
        let count = counts.into_iter().reduce(|a, b| graph.add(a, b))?;
        Some(graph.with_number(Func::Greater, count, 0.0))
    }

    /// Itself, but with a density where `stuck` is 1, so that formulas whose value is not used there stay finite.
    pub(crate) fn loosened(&self, graph: &mut Graph, stuck: Id) -> Self {
        let extra = self.random_mask(graph).map_or(stuck, |random| graph.mul(random, stuck));
        let factor = self.factor.map(|factor| {
            let identity = graph.triangle(self.width(graph), 0.0, 1.0);
            let extra = graph.mul(identity, stuck);
            graph.add(factor, extra)
        });
        Self { sd: graph.add(self.sd, extra), factor, ..self.clone() }
    }
}
