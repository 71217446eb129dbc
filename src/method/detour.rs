//! The way around a step whose transition has no density, as where `dt` is 0: each particle is drawn from the
//! model's own law, as the bootstrap filter would draw it. Which steps those are may depend on the parameters,
//! so both ways are in the graph, and a value of the step chooses.

use super::algorithms::Step;
use super::kind::Ancestry;
use crate::error::Result;
use crate::graph::{Func, Id, Op, Reach};
use crate::model::lower::Gaussian;
use crate::settings::{Gradient, Method};

/// Which particle of the step before a new one comes from.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Parent {
    /// The one that was drawn for it.
    Drawn,
    /// The one in its own place, whose weight it keeps.
    Own,
    /// The one that the transition was given, with its weight accounted for elsewhere.
    Given,
}

#[derive(Clone, Copy)]
pub(super) struct Detour {
    stuck: Id,
    x: Id,
    log_weight: Id,
}

impl Step<'_, '_> {
    /// The transition `f` from `from` and the proposal, both with a density at every step, and the way around the
    /// steps where the true transition has none.
    pub(super) fn with_proposal(
        &mut self,
        f: Gaussian,
        from: Option<Id>,
        parent: Parent,
    ) -> Result<(Gaussian, Gaussian, Option<Detour>)> {
        let takes_density =
            self.is_guided() || parent != Parent::Given || self.settings.gradient == Some(Gradient::Score);
        let Some(stuck) = takes_density.then(|| f.stuck(self.graph())).flatten() else {
            let r = self.proposal(from, &f)?;
            return Ok((f, r, None));
        };
        let loose = f.loosened(self.graph(), stuck);
        let r = self.proposal(from, &loose)?;
        let r = if r.nodes() == loose.nodes() { r } else { r.loosened(self.graph(), stuck) };

        let (noise, log_weights, n) = (self.noise(), self.log_weights(), self.settings.particles as f64);
        self.keeps_place |= parent == Parent::Own;
        let graph = self.graph();
        let law = if parent == Parent::Drawn { f.gathered(graph) } else { f };
        let log_weight =
            if parent == Parent::Own { graph.offset(log_weights, n.ln()) } else { graph.number(0.0) };
        Ok((loose, r, Some(Detour { stuck, x: law.draw(graph, noise), log_weight })))
    }

    /// A particle and its log weight before the observation, by whichever way the step takes.
    pub(super) fn or_detour(&mut self, x: Id, ratio: Id, detour: Option<Detour>) -> (Id, Id) {
        let Some(Detour { stuck, x: other, log_weight }) = detour else { return (x, ratio) };
        let graph = self.graph();
        (graph.map(Func::Select, &[stuck, other, x]), graph.map(Func::Select, &[stuck, log_weight, ratio]))
    }

    /// log Σ_j v̄_j f(x | x_j), in which the parent's term is the only one where `f` has no density; and whether
    /// there can be such steps.
    pub(super) fn log_prediction(&mut self, x: Id, f: &Gaussian, ancestry: Option<Ancestry>) -> (Id, bool) {
        // A barycentre has no one parent.
        let stuck = f.stuck(self.graph()).filter(|_| self.settings.method != Method::Dpf);
        let Some(stuck) = stuck else { return (self.mixture(x, f, Reach::All), false) };
        let loose = f.loosened(self.graph(), stuck);
        let (mixture, log_weights) = (self.mixture(x, &loose, Reach::All), self.log_weights());
        let of_parent = match ancestry {
            None => self.graph().number(0.0),
            Some(Ancestry::Kept) => log_weights,
            Some(_) if self.keeps_place => log_weights,
            Some(_) => self.graph().across(Op::Gather, log_weights),
        };
        let graph = self.graph();
        (graph.map(Func::Select, &[stuck, of_parent, mixture]), true)
    }
}
