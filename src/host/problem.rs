//! A model at the sizes of its data, with its proposal chosen: what the methods have to work with.

use std::collections::BTreeSet;

use crate::data::Data;
use crate::error::{Result, fail};
use crate::graph::{Graph, Id, Input, Op};
use crate::model::formula::Expr;
use crate::model::lower::{Distribution, Flow, Lowering};
use crate::model::spec::Sizes;
use crate::model::{Model, Params};
use crate::suggest::did_you_mean;

#[derive(Clone, Debug)]
pub(crate) struct Problem {
    pub(crate) model: Model,
    pub(crate) sizes: Sizes,
    /// The parameters as the model gave them: their shapes, and which are fixed.
    pub(crate) declared: Params,
    /// Where the proposal stands in the model's list; `None` for the bootstrap.
    proposal: Option<usize>,
    pub(crate) is_stream: bool,
    /// Some value is censored, or in a stream may turn out to be.
    may_be_censored: bool,
    pub(crate) traits: Traits,
}

/// What the formulas say about which methods apply.
#[derive(Clone, Debug, Default)]
pub(crate) struct Traits {
    /// The coordinates of y that the proposal reads, in the first step and in later ones.
    reads_y: [Vec<bool>; 2],
    /// The positions of the parameters that the model itself reads.
    pub(crate) model_params: BTreeSet<usize>,
    pub(crate) has_own_params: bool,
    pub(crate) is_guided: bool,
    pub(crate) proposal_varies: bool,
    pub(crate) has_density: bool,
    pub(crate) transition_mixes: bool,
    pub(crate) proposal_mixes: bool,
    /// In some coordinate or all.
    pub(crate) is_diffuse: bool,
    pub(crate) is_linear_gaussian: bool,
    /// Of a simulator; else empty.
    pub(crate) flow: Flow,
}

impl Traits {
    /// Whether the transition's mixture can be formed.
    pub(crate) fn has_mixture(&self) -> bool {
        self.has_density && self.transition_mixes
    }

    /// For each coordinate of y, whether the proposal reads it.
    pub(crate) fn y_read(&self, is_first: bool) -> &[bool] {
        &self.reads_y[usize::from(!is_first)]
    }
}

fn params_in(graph: &Graph, roots: &[Id]) -> BTreeSet<usize> {
    let index = |id: Id| if let Op::Input(Input::Param(index)) = graph[id].op { Some(index) } else { None };
    graph.needed(roots.iter().copied(), |_| false).into_iter().filter_map(index).collect()
}

impl Problem {
    /// `steps` is `None` for a stream.
    pub(crate) fn new(
        model: &Model,
        observed: usize,
        steps: Option<usize>,
        proposal: Option<&str>,
        seed: u64,
    ) -> Result<Self> {
        let sizes = model.sizes(observed, steps.or(model.implied_steps()).unwrap_or(1))?;
        let position = |wanted: &str| model.spec().proposals.iter().position(|(name, _)| name == wanted);
        if let Some(name) = proposal.filter(|&name| name != "bootstrap" && position(name).is_none()) {
            fail!(Usage, "the model has no proposal `{name}`{}", did_you_mean(name, model.proposals()));
        }
        let mut problem = Self {
            model: model.clone(),
            sizes,
            declared: model.resolve(sizes, seed)?,
            proposal: position(proposal.unwrap_or("default")),
            is_stream: steps.is_none(),
            may_be_censored: steps.is_none(),
            traits: Traits::default(),
        };
        problem.traits = problem.examine()?;
        Ok(problem)
    }

    /// Takes in what `data` show beyond their sizes.
    pub(crate) fn for_data(mut self, data: &Data) -> Result<Self> {
        self.model.check_columns(data.columns())?;
        self.may_be_censored = data.is_censored();
        self.traits.is_linear_gaussian &= !self.may_be_censored;
        Ok(self)
    }

    pub(crate) fn proposal(&self) -> Option<&Expr> {
        self.proposal.map(|index| &self.model.spec().proposals[index].1)
    }

    pub(crate) fn proposal_name(&self) -> &str {
        self.proposal.map_or("bootstrap", |index| &self.model.spec().proposals[index].0)
    }

    pub(crate) fn is_simulated(&self) -> bool {
        self.model.spec().is_simulated()
    }

    pub(crate) fn lowering(&self) -> Lowering<'_> {
        let mut lowering = Lowering::new(self.model.spec(), &self.declared, self.sizes);
        lowering.may_be_censored = self.may_be_censored;
        if self.is_stream {
            lowering.endless = self.model.constant_over_time();
        }
        lowering
    }

    fn flow(&self) -> Result<Flow> {
        let mut lowering = self.lowering();
        let x = lowering.graph.input(Input::State, self.sizes.state);
        lowering.flow(x)
    }

    fn examine(&self) -> Result<Traits> {
        let mut lowering = self.lowering();
        let x = lowering.graph.input(Input::State, self.sizes.state);
        if self.is_simulated() {
            let roots = [lowering.state_nodes(x)?.concat(), lowering.observation(x)?.nodes()].concat();
            let model_params = params_in(&lowering.graph, &roots);
            return Ok(Traits { flow: self.flow()?, model_params, ..Traits::default() });
        }
        let y = lowering.graph.input(Input::Observed, self.sizes.observed);
        let ((first, origin), f, g) = (lowering.first()?, lowering.transition(x)?, lowering.observation(x)?);
        let (first_r, r) = match self.proposal() {
            Some(formula) => {
                (lowering.proposal(formula, origin, &first)?, lowering.proposal(formula, Some(x), &f)?)
            }
            None => (first.clone(), f.clone()),
        };
        let g = g.merged(&mut lowering.graph);
        let graph = &lowering.graph;
        let of_model = params_in(graph, &[first.nodes(), f.nodes(), g.nodes()].concat());
        let of_proposal = params_in(graph, &r.nodes());
        Ok(Traits {
            reads_y: [&first_r, &r].map(|proposal| graph.coordinates_read(&proposal.nodes(), y)),
            has_own_params: of_proposal
                .difference(&of_model)
                .any(|&index| !self.declared.entries[index].fixed),
            model_params: of_model,
            is_guided: f.nodes() != r.nodes(),
            proposal_varies: r.varies(graph),
            flow: if lowering.has_edges() { self.flow()? } else { Flow::default() },
            has_density: f.has_density(),
            transition_mixes: f.can_mix(graph),
            proposal_mixes: r.can_mix(graph),
            is_diffuse: first.diffuse.contains(&true),
            is_linear_gaussian: f.nonlinearity(graph).is_none()
                && matches!(&g, Distribution::Gaussian(g) if g.nonlinearity(graph).is_none()),
        })
    }
}
