//! A model at the sizes of its data, with its proposal chosen: what the methods have to work with.

use std::collections::BTreeSet;

use super::methods::Sight;
use crate::error::{Result, fail};
use crate::graph::{Graph, Id, Input, Op};
use crate::model::formula::Expr;
use crate::model::lower::Lowering;
use crate::model::spec::Sizes;
use crate::settings::{Gradient, Method, Resampling, Settings};
use crate::suggest::did_you_mean;
use crate::{Model, Params};

#[derive(Clone, Debug)]
pub(super) struct Problem {
    pub(super) model: Model,
    pub(super) sizes: Sizes,
    /// The parameters as the model gave them: their shapes, and which are fixed.
    pub(super) declared: Params,
    /// Where the proposal stands in the model's list; `None` for the bootstrap.
    proposal: Option<usize>,
    is_stream: bool,
    pub(super) traits: Traits,
}

/// What the formulas say about which methods apply.
#[derive(Clone, Debug, Default)]
pub(super) struct Traits {
    /// The coordinates of y that the proposal reads, in the first step and in later ones.
    reads_y: [Vec<bool>; 2],
    pub(super) has_own_params: bool,
    is_guided: bool,
    proposal_varies: bool,
    has_density: bool,
    transition_mixes: bool,
    proposal_mixes: bool,
}

impl Traits {
    /// Whether the transition's mixture can be formed.
    pub(super) fn has_mixture(&self) -> bool {
        self.has_density && self.transition_mixes
    }

    pub(super) fn needs_y(&self, is_first: bool) -> bool {
        self.reads_y[usize::from(!is_first)].contains(&true)
    }

    pub(super) fn sight(&self, is_first: bool, y: &[f64]) -> Sight {
        if !y.iter().any(|value| value.is_nan()) {
            return Sight::Complete;
        }
        let lacks =
            self.reads_y[usize::from(!is_first)].iter().zip(y).any(|(&read, value)| read && value.is_nan());
        if lacks { Sight::Unguided } else { Sight::Gaps }
    }
}

fn params_in(graph: &Graph, roots: &[Id]) -> BTreeSet<usize> {
    let index = |id: Id| if let Op::Input(Input::Param(index)) = graph[id].op { Some(index) } else { None };
    graph.needed(roots.iter().copied(), |_| false).into_iter().filter_map(index).collect()
}

impl Problem {
    /// `steps` is `None` for a stream.
    pub(super) fn new(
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
            traits: Traits::default(),
        };
        problem.traits = problem.examine()?;
        Ok(problem)
    }

    pub(super) fn proposal(&self) -> Option<&Expr> {
        self.proposal.map(|index| &self.model.spec().proposals[index].1)
    }

    pub(super) fn proposal_name(&self) -> &str {
        self.proposal.map_or("bootstrap", |index| &self.model.spec().proposals[index].0)
    }

    pub(super) fn lowering(&self) -> Lowering<'_> {
        let mut lowering = Lowering::new(self.model.spec(), &self.declared, self.sizes);
        if self.is_stream {
            lowering.endless = self.model.constant_over_time();
        }
        lowering
    }

    fn examine(&self) -> Result<Traits> {
        let mut lowering = self.lowering();
        let x = lowering.graph.input(Input::State, self.sizes.state);
        let y = lowering.graph.input(Input::Observed, self.sizes.observed);
        let ((first, origin), f, g) = (lowering.first()?, lowering.transition(x)?, lowering.observation(x)?);
        let (first_r, r) = match self.proposal() {
            Some(formula) => {
                (lowering.proposal(formula, origin, &first)?, lowering.proposal(formula, Some(x), &f)?)
            }
            None => (first.clone(), f.clone()),
        };
        let graph = &lowering.graph;
        let of_model = params_in(graph, &[first.nodes(), f.nodes(), g.nodes()].concat());
        let of_proposal = params_in(graph, &r.nodes());
        Ok(Traits {
            reads_y: [&first_r, &r].map(|proposal| graph.coordinates_read(&proposal.nodes(), y)),
            has_own_params: of_proposal
                .difference(&of_model)
                .any(|&index| !self.declared.entries[index].fixed),
            is_guided: f.nodes() != r.nodes(),
            proposal_varies: r.varies(graph),
            has_density: f.has_density(),
            transition_mixes: f.can_mix(graph),
            proposal_mixes: r.can_mix(graph),
        })
    }

    fn independent_proposals(&self) -> Result<Vec<&str>> {
        let mut lowering = self.lowering();
        let x = lowering.graph.input(Input::State, self.sizes.state);
        let f = lowering.transition(x)?;
        let mut is_independent = |formula: &Expr| {
            lowering.proposal(formula, Some(x), &f).is_ok_and(|proposal| !proposal.varies(&lowering.graph))
        };
        let proposals = self.model.spec().proposals.iter();
        Ok(proposals.filter(|(_, formula)| is_independent(formula)).map(|(name, _)| name.as_str()).collect())
    }

    /// Refuses settings that need what the model does not have.
    pub(super) fn check(&self, settings: &Settings) -> Result<()> {
        let (method, traits) = (settings.method, &self.traits);
        let is_score = settings.gradient == Some(Gradient::Score);
        let is_independent = matches!(method, Method::Tmc | Method::Ipf);
        let needy = if is_score { "the `score` gradient".to_owned() } else { format!("`{method}`") };
        let way_out = if is_score { "--method smc with --gradient biased" } else { "--method smc or iwvi" };
        let refuse = |span, message: String| Err(self.model.spec().source.error(span, message));
        let transition = self.model.spec().transition.span;
        if !traits.has_density && (is_score || is_independent || method == Method::Mpf) {
            return refuse(
                transition,
                format!(
                    "{needy} needs a transition density, and there is none: a coordinate whose sd is 0 is deterministic, \
                 so a particle can only have come from its own ancestor. Use {way_out}"
                ),
            );
        }
        let is_implicit =
            settings.gradient == Some(Gradient::Unbiased) || settings.resampling == Resampling::InverseCdf;
        let mixes_proposal = method == Method::Mpf && (traits.is_guided || is_implicit);
        let unmixable = format!("{needy} cannot mix `mvnormal`s whose `scale` depends on `x`. Use {way_out}");
        if !traits.transition_mixes && (is_score || is_independent || mixes_proposal) {
            return refuse(transition, unmixable);
        }
        if let Some(formula) = self.proposal().filter(|_| mixes_proposal && !traits.proposal_mixes) {
            return refuse(formula.span, unmixable);
        }
        if is_independent && traits.proposal_varies {
            let others = self.independent_proposals()?;
            let hint = if others.is_empty() {
                "add one to [proposals]".to_owned()
            } else {
                format!("the model has: {}", others.join(", "))
            };
            fail!(
                Usage,
                "`{method}` needs a proposal that is independent of `x`, and `{}` is not: name one with --proposal ({hint})",
                self.proposal_name()
            );
        }
        Ok(())
    }
}
