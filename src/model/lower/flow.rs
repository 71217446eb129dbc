//! Where a model's parameters and draws lead, from step to step, by its formulas alone.

use super::Lowering;
use crate::error::Result;
use crate::graph::{Func, Id, Input, Op};
use crate::model::source::Span;

/// A value in which the model is not smooth.
#[derive(Clone, Copy)]
pub(super) struct Edge {
    value: Id,
    /// The test or the rounding differs between particles, so that their average has no jump.
    varies: bool,
    /// Where it is written, if it is a number of trials. Else it is compared or rounded.
    as_trials: Option<Span>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Flow {
    /// The learned parameters that move a value which is compared or rounded. The gradient misses that effect.
    pub(crate) jumping: Vec<usize>,
    /// Those of them that move it even with the states held, so that the `score` gradient misses it too.
    thresholds: Vec<usize>,
    /// With a Gaussian transition, those that move only such values as no particle changes. The likelihood itself
    /// jumps with them, so they are not among `jumping`.
    pub(crate) stepwise: Vec<usize>,
    /// One that moves a number of trials, which is written at this place.
    pub(crate) in_trials: Option<(usize, Span)>,
    /// For each coordinate of the state, whether the transition's draws reach it.
    pub(crate) renewed: Vec<bool>,
}

impl Flow {
    /// The parameters for which a gradient misses some jumps. One that `holds_states` sees those of the states.
    pub(crate) fn missed(&self, holds_states: bool) -> &[usize] {
        if holds_states { &self.thresholds } else { &self.jumping }
    }
}

fn is_flat(op: &Op) -> bool {
    matches!(op, Op::Draw(..) | Op::Map(Func::Greater | Func::Equal | Func::Sign | Func::Floor | Func::Round))
}

impl Lowering<'_> {
    /// For the operands of one comparison or rounding.
    pub(super) fn note_jump(&mut self, values: &[Id]) {
        let varies = values.iter().any(|&value| self.graph.varies(value));
        self.edges.extend(values.iter().map(|&value| Edge { value, varies, as_trials: None }));
    }

    pub(super) fn note_trials(&mut self, value: Id, span: Span) {
        self.edges.push(Edge { value, varies: false, as_trials: Some(span) });
    }

    pub(crate) fn has_edges(&self) -> bool {
        !self.edges.is_empty()
    }

    /// Evaluates all the model's formulas, for a state `x`.
    pub(crate) fn flow(&mut self, x: Id) -> Result<Flow> {
        let [first, later] = self.state_nodes(x)?;
        self.observation(x)?;
        let renewed = self.spread_over_steps(&later, &|op| matches!(op, Op::Draw(..)).then_some(true));
        let mut flow = Flow { renewed, ..Flow::default() };
        let (roots, is_learned) = ([first, later].concat(), |index: usize| !self.params.entries[index].fixed);
        // Most models have no such parameter, which one look at all of them shows.
        if self.edges_moved(&roots, &is_learned).is_empty() {
            return Ok(flow);
        }
        for index in (0..self.params.entries.len()).filter(|&index| is_learned(index)) {
            let edges = self.edges_moved(&roots, &|other| other == index);
            let is_smoothed = self.spec.is_simulated() || edges.iter().any(|edge| edge.varies);
            if edges.iter().any(|edge| edge.as_trials.is_none()) {
                if is_smoothed { &mut flow.jumping } else { &mut flow.stepwise }.push(index);
            }
            if self.edges_moved(&[], &|other| other == index).iter().any(|edge| edge.varies) {
                flow.thresholds.push(index);
            }
            flow.in_trials = flow.in_trials.or(edges.iter().find_map(|edge| Some((index, edge.as_trials?))));
        }
        Ok(flow)
    }

    /// The edges whose values have a slope in some `wanted` parameter. `roots` are the states that steps make.
    fn edges_moved(&self, roots: &[Id], wanted: &dyn Fn(usize) -> bool) -> Vec<Edge> {
        if self.edges.is_empty() {
            return Vec::new();
        }
        let has_slope = |op: &Op| match *op {
            Op::Input(Input::Param(index)) => Some(wanted(index)),
            _ => is_flat(op).then_some(false),
        };
        let state = self.spread_over_steps(roots, &has_slope);
        let is_moved = |edge: &&Edge| self.marked(edge.value, &state, &has_slope).contains(&true);
        self.edges.iter().filter(is_moved).copied().collect()
    }

    fn marked(&self, root: Id, state: &[bool], verdict: &dyn Fn(&Op) -> Option<bool>) -> Vec<bool> {
        self.graph.coordinates_marked(root, |op, k| {
            if *op == Op::Input(Input::State) { Some(state[k]) } else { verdict(op) }
        })
    }

    /// The coordinates of the state that a mark reaches in the end.
    fn spread_over_steps(&self, roots: &[Id], verdict: &dyn Fn(&Op) -> Option<bool>) -> Vec<bool> {
        let mut state = vec![false; self.sizes.state];
        loop {
            let before = state.clone();
            for &root in roots {
                state
                    .iter_mut()
                    .zip(self.marked(root, &before, verdict))
                    .for_each(|(own, is_marked)| *own |= is_marked);
            }
            if state == before {
                return state;
            }
        }
    }
}
