//! Which parts of a model a value can affect, by its formulas alone.

use super::{Distribution, Lowering};
use crate::error::Result;
use crate::graph::{Graph, Id, Input, Op};

/// The model's three laws, in a graph of their own.
#[derive(Debug)]
pub(crate) struct Outline {
    graph: Graph,
    /// The parameters of the first state's law, and of the transition.
    states: [Vec<Id>; 2],
    observation: Distribution,
    observed: usize,
}

#[derive(Debug)]
pub(crate) struct Effect {
    /// On the first state, and on later ones.
    moves: [bool; 2],
    /// On a row's density, if it has both columns of one of these pairs.
    pairs: Vec<[usize; 2]>,
}

impl Effect {
    /// Whether the value reaches only the observation, and only in columns that are missing.
    pub(crate) fn is_idle(&self, is_first: bool, is_missing: impl Fn(usize) -> bool) -> bool {
        !self.moves[usize::from(!is_first)]
            && !self.pairs.is_empty()
            && self.pairs.iter().all(|pair| pair.iter().any(|&column| is_missing(column)))
    }
}

impl Lowering<'_> {
    pub(crate) fn input_width(&self) -> usize {
        self.spec.data.input_width()
    }

    pub(crate) fn outline(&self) -> Result<Outline> {
        let mut own = Lowering::new(self.spec, self.params, self.sizes);
        let x = own.graph.input(Input::State, self.sizes.state);
        let states = own.state_nodes(x)?;
        let observation = own.observation(x)?;
        Ok(Outline { graph: own.graph, states, observation, observed: self.sizes.observed })
    }
}

impl Outline {
    /// Of the `coordinates` of `source`.
    pub(crate) fn effect(&self, source: Input, coordinates: std::ops::Range<usize>) -> Effect {
        let reached = |root: Id| {
            self.graph.coordinates_reached(root, |input, k| input == source && coordinates.contains(&k))
        };
        let moves = self.states.each_ref().map(|nodes| nodes.iter().any(|&id| reached(id).contains(&true)));
        let factor =
            if let Distribution::Gaussian(gaussian) = &self.observation { gaussian.factor } else { None };
        let (n, mut pairs) = (self.observed, Vec::new());
        let parts = self.observation.parts();
        let nodes =
            parts.iter().enumerate().flat_map(|(at, part)| part.nodes().into_iter().map(move |id| (at, id)));
        for (part, id) in nodes {
            let is_covariance = Some(id) == factor && self.graph[id].op == Op::Cholesky;
            let flags = reached(if is_covariance { self.graph[id].args[0] } else { id });
            for at in (0..flags.len()).filter(|&at| flags[at]) {
                match flags.len() {
                    _ if parts.len() > 1 => pairs.push([part; 2]),
                    1 => pairs.extend((0..n).map(|column| [column; 2])),
                    _ if is_covariance => pairs.push([at / n, at % n]),
                    _ if Some(id) == factor => pairs.push([at / n; 2]),
                    _ => pairs.push([at; 2]),
                }
            }
        }
        Effect { moves, pairs }
    }
}
