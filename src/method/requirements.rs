//! What each method asks of a model.

use crate::error::{Result, fail};
use crate::graph::Input;
use crate::host::problem::Problem;
use crate::model::formula::Expr;
use crate::model::spec::Start;
use crate::settings::{Choices, Gradient, Method, Resampling, Settings};

impl Problem {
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

    /// A simulator has the bootstrap filter, and the same without resampling. With no proposal, that is `mpf` too.
    pub(crate) fn settle_simulator(&self, choices: &Choices) -> Result<Settings> {
        let (spec, method) = (self.model.spec(), choices.method);
        let (why, smc) = (spec.why_simulated(), "the setting `method = smc`");
        let (needy, need, way_out) = match (method, choices.gradient) {
            (Method::Kalman | Method::Lookahead, _) => (format!("`{method}`"), "a Gaussian transition", smc),
            (Method::Tmc | Method::Ipf, _) => (format!("`{method}`"), "a transition density", smc),
            (Method::Dpf, _) => {
                (format!("`{method}`"), "a transition that can start from a blend of states", smc)
            }
            (_, Some(gradient @ (Gradient::Score | Gradient::Unbiased))) if method != Method::Iwvi => (
                format!("the `{gradient}` gradient"),
                "a transition density",
                "the setting `gradient = path`",
            ),
            _ if choices.resampling == Some(Resampling::InverseCdf) => {
                ("`inverse-cdf`".to_owned(), "a transition density", "another resampling")
            }
            _ if self.proposal().is_some() => (
                format!("the proposal `{}`", self.proposal_name()),
                "a transition density",
                "the setting `proposal = bootstrap`",
            ),
            (Method::Mpf, _) => return Choices { method: Method::Smc, ..choices.clone() }.settle(),
            _ => return choices.settle(),
        };
        Err(spec
            .source
            .error(spec.transition.span, format!("{needy} needs {need}, but {why}: use {way_out}")))
    }

    /// Refuses settings that need what the model does not have.
    pub(crate) fn check(&self, settings: &Settings) -> Result<()> {
        if self.is_simulated() {
            return Ok(());
        }
        let (method, traits) = (settings.method, &self.traits);
        let is_score = settings.gradient == Some(Gradient::Score);
        let is_independent = matches!(method, Method::Tmc | Method::Ipf);
        let needy = if is_score { "the `score` gradient".to_owned() } else { format!("`{method}`") };
        // Only the Kalman filter takes every such model: an exact observation stops all particles.
        let way_out = if traits.is_linear_gaussian {
            "the setting `method = kalman`"
        } else if is_score {
            "the setting `gradient = path`, with the setting `method = lookahead` or the setting `method = smc`"
        } else if self.is_stream {
            "the setting `method = smc`"
        } else {
            "the setting `method = lookahead` or the setting `method = smc`"
        };
        let refuse = |span, message: String| Err(self.model.spec().source.error(span, message));
        let transition = self.model.spec().transition.span;
        if traits.is_diffuse && method != Method::Lookahead {
            let (Start::Initial(start) | Start::Origin(start)) = &self.model.spec().start;
            let way_out = match (traits.is_linear_gaussian, self.is_stream) {
                (true, _) => "use the setting `method = kalman`, or ",
                (false, false) => "use the setting `method = lookahead`, or ",
                (false, true) => "",
            };
            return refuse(
                start.span,
                format!(
                    "`{method}` cannot draw particles from a diffuse start: {way_out}give every coordinate a distribution in `initial`"
                ),
            );
        }
        let is_implicit =
            settings.gradient == Some(Gradient::Unbiased) || settings.resampling == Resampling::InverseCdf;
        let mixes_proposal = method == Method::Mpf && (traits.is_guided || is_implicit);
        if !traits.has_density && (is_score || is_independent || mixes_proposal) {
            return refuse(
                transition,
                format!(
                    "{needy} needs a transition density, and there is none: a coordinate whose sd is 0 is deterministic, \
                 so a particle can only have come from its own ancestor. Use {way_out}"
                ),
            );
        }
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
                "`{method}` needs a proposal that is independent of `x`, and `{}` is not: name one with the \
                 setting `proposal` ({hint})",
                self.proposal_name()
            );
        }
        Ok(())
    }
}
