//! Where a simulator's parameters and draws lead, from step to step, by its formulas alone.

use super::Lowering;
use crate::error::Result;
use crate::graph::{Func, Id, Input, Op};
use crate::model::source::Span;

/// A value in which the model is not smooth.
#[derive(Clone, Copy)]
pub(super) struct Edge {
    value: Id,
    /// Where it is written, if it is a number of trials. Else it is compared or rounded.
    as_trials: Option<Span>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Flow {
    /// The learned parameters that move a value which is compared or rounded. The gradient misses that effect.
    pub(crate) jumping: Vec<usize>,
    /// One that moves a number of trials, which is written at this place.
    pub(crate) in_trials: Option<(usize, Span)>,
    /// For each coordinate of the state, whether the transition's draws reach it.
    pub(crate) renewed: Vec<bool>,
}

fn is_flat(op: &Op) -> bool {
    matches!(op, Op::Draw(..) | Op::Map(Func::Greater | Func::Equal | Func::Sign | Func::Floor | Func::Round))
}

impl Lowering<'_> {
    pub(super) fn note_jump(&mut self, value: Id) {
        self.edges.push(Edge { value, as_trials: None });
    }

    pub(super) fn note_trials(&mut self, value: Id, span: Span) {
        self.edges.push(Edge { value, as_trials: Some(span) });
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
            flow.jumping.extend(edges.iter().any(|edge| edge.as_trials.is_none()).then_some(index));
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
