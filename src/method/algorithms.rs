//! One step of each of the paper's algorithms, as a graph. Weights are logs, and are scaled so that
//! their mean is the step's factor of p̂.

use super::detour::Parent;
use super::kind::{Ancestry, Coverage};
use super::twisted::{Guide, Tilted};
use crate::error::Result;
use crate::graph::{Func, Graph, Id, Input, Op, Reach};
use crate::host::problem::Problem;
use crate::host::substeps::{Loop, Passage};
use crate::model::lower::{Gaussian, Lowering, MixtureOptions};
use crate::settings::{Gradient, Method, Mixture, Precision, Resampling, Settings};

/// With fewer particles no lattice is worth a look.
const LATTICE_PARTICLES: usize = 1024;

/// The new particles and their log weights.
#[derive(Clone, Copy)]
pub(super) struct Weighted {
    pub(super) x: Id,
    pub(super) log_weight: Id,
}

pub(super) struct Step<'a, 'b> {
    pub(super) model: &'b mut Lowering<'a>,
    pub(super) problem: &'b Problem,
    pub(super) settings: Settings,
    pub(super) coverage: Coverage,
    /// Of each cloud that went through half precision: see `Gaussian::log_mixture`.
    pub(super) f16_mean_squares: Vec<Id>,
    /// Where the transition has no density, a particle stays in its place and draws no ancestor.
    pub(super) keeps_place: bool,
}

impl Step<'_, '_> {
    /// Lines 1 and 2 of every algorithm.
    pub(super) fn first(&mut self) -> Result<Weighted> {
        if self.settings.method == Method::Lookahead {
            return self.look_ahead(None);
        }
        let (prior, origin) = self.model.first()?;
        let (prior, proposal, detour) = self.with_proposal(prior, origin, Parent::Given)?;
        let x = self.draw(&proposal);
        let ratio = self.own_ratio(x, &prior, &proposal);
        let (x, ratio) = self.or_detour(x, ratio, detour);
        self.observe(x, ratio)
    }

    pub(super) fn later(&mut self, ancestry: Ancestry) -> Result<Weighted> {
        match (self.settings.method, ancestry) {
            (Method::Lookahead, _) => self.look_ahead(Some(ancestry)),
            (Method::Tmc, _) if self.coverage != Coverage::Unguided => self.independent(Reach::All),
            (Method::Ipf, _) if self.coverage != Coverage::Unguided => {
                self.independent(Reach::Band(self.settings.permutations))
            }
            (_, Ancestry::Kept) => self.importance(),
            (_, Ancestry::Mixed) => self.either(),
            (Method::Mpf, Ancestry::Drawn) => self.marginal(),
            (Method::Dpf, Ancestry::Drawn) => self.transported(),
            (_, Ancestry::Drawn) => self.sequential(),
        }
    }

    /// Algorithm 1 for a model that can only be simulated, whose transition is then the proposal. `ancestry` is
    /// `None` at the first step.
    pub(super) fn simulated(
        &mut self,
        repeated: &Loop,
        ancestry: Option<Ancestry>,
    ) -> Result<(Weighted, Passage)> {
        let ancestor = ancestry.map(|ancestry| self.ancestor(ancestry));
        let (passage, ratio) = (repeated.passage(self.model, ancestor)?, self.graph().number(0.0));
        let weighted = self.observe(passage.x, ratio)?;
        Ok((ancestry.map_or(weighted, |ancestry| self.inheriting(weighted, ancestry)), passage))
    }

    /// Algorithm 1, sequential Monte Carlo.
    fn sequential(&mut self) -> Result<Weighted> {
        let previous = self.previous();
        let ancestor = self.graph().across(Op::Gather, previous); // line 6
        let extended = self.extend(ancestor)?; // lines 7 and 8
        Ok(self.inheriting(extended, Ancestry::Drawn))
    }

    /// The twisted filter. Particles are offsets from the most probable path. Each is weighed by how well it
    /// will explain the data ahead, and the next step takes that guess back.
    fn look_ahead(&mut self, ancestry: Option<Ancestry>) -> Result<Weighted> {
        let guide = Guide::new(&mut self.model.graph, self.model.sizes.state);
        let ancestor = ancestry.map(|ancestry| self.ancestor(ancestry));
        let f = match ancestor.map(|offset| self.model.graph.add(offset, guide.path_before)) {
            Some(before) => self.model.transition(before)?,
            None => self.model.first()?.0,
        };
        let Tilted { offset, log_ratio } = guide.draw(self.graph(), &f, ancestor);
        let x = self.graph().add(offset, guide.path);
        let g = self.model.log_observation(x, self.coverage != Coverage::Complete)?;
        let graph = self.graph();
        let mut guess = guide.ahead.at(graph, offset);
        if let Some(ancestor) = ancestor {
            let old_guess = guide.ahead_before.at(graph, ancestor);
            guess = graph.sub(guess, old_guess);
        }
        let terms = [guess, log_ratio, graph.recentred(g, &[offset])];
        let weighted = Weighted { x: offset, log_weight: graph.total(&terms) };
        Ok(ancestry.map_or(weighted, |ancestry| self.inheriting(weighted, ancestry)))
    }

    /// Algorithm 2, the marginal particle filter.
    fn marginal(&mut self) -> Result<Weighted> {
        let (previous, log_weights) = (self.previous(), self.log_weights()); // line 5
        let f = self.model.transition(previous)?;
        // The choice of an ancestor has no implicit gradient.
        let parent = if self.is_implicit() { Parent::Own } else { Parent::Drawn };
        let (f, r, detour) = self.with_proposal(f, Some(previous), parent)?;
        if f.nodes() == r.nodes() && !self.is_implicit() {
            // The two mixtures cancel, which leaves Algorithm 1.
            return self.sequential();
        }
        let x = self.draw_from_mixture(&r, log_weights); // lines 6 and 7
        let numerator = self.mixture(x, &f, Reach::All); // line 8
        let denominator = self.mixture(x, &r, Reach::All);
        let ratio = if numerator == denominator {
            self.graph().number(0.0)
        } else {
            self.graph().sub(numerator, denominator)
        };
        let (x, ratio) = self.or_detour(x, ratio, detour);
        self.observe(x, ratio)
    }

    /// Algorithm 3, independent particle filters, whose L permutations are random cyclic shifts;
    /// and with all N of them Algorithm 4, tensor Monte Carlo.
    fn independent(&mut self, reach: Reach) -> Result<Weighted> {
        let previous = self.previous();
        let f = self.model.transition(previous)?;
        let (f, r, detour) = self.with_proposal(f, Some(previous), Parent::Own)?;
        let (x, noise) = (self.draw(&r), self.noise()); // line 6
        let numerator = self.mixture(x, &f, reach); // line 7
        self.model.require_density(&r);
        let denominator = r.log_density_of_draw(self.graph(), noise);
        let (n, ratio) = (self.settings.particles as f64, self.graph().sub(numerator, denominator));
        let ratio =
            self.graph().offset(ratio, if let Reach::Band(l) = reach { (n / l as f64).ln() } else { 0.0 });
        let (x, ratio) = self.or_detour(x, ratio, detour);
        self.observe(x, ratio)
    }

    /// No resampling: each particle goes on by itself, and keeps its weight.
    fn importance(&mut self) -> Result<Weighted> {
        let previous = self.previous();
        let extended = self.extend(previous)?;
        Ok(self.inheriting(extended, Ancestry::Kept))
    }

    /// In a lane that does not resample, each particle is its own ancestor.
    fn ancestor(&mut self, ancestry: Ancestry) -> Id {
        let previous = self.previous();
        if ancestry == Ancestry::Kept { previous } else { self.graph().across(Op::Gather, previous) }
    }

    /// Adds what a particle takes over from its ancestor: its weight, unless it was drawn by that weight. Then it
    /// takes nothing but, for `path`, the gradient of the weight's log (Ścibior and Wood 2021).
    fn inheriting(&mut self, weighted: Weighted, ancestry: Ancestry) -> Weighted {
        let Settings { particles, gradient, .. } = self.settings;
        let log_weights = self.log_weights();
        let graph = self.graph();
        let kept = graph.offset(log_weights, (particles as f64).ln());
        let mut drawn = graph.number(0.0);
        if gradient == Some(Gradient::Path) {
            let chosen = graph.across(Op::Gather, log_weights);
            let held = graph.hold(chosen);
            drawn = graph.sub(chosen, held);
        }
        let inherited = match ancestry {
            Ancestry::Kept => kept,
            Ancestry::Drawn => drawn,
            Ancestry::Mixed => {
                let resampled = graph.input(Input::Resampled, 1);
                graph.map(Func::Select, &[resampled, drawn, kept])
            }
        };
        Weighted { log_weight: graph.add(weighted.log_weight, inherited), ..weighted }
    }

    /// Algorithm 1 with a transport plan's barycentres for ancestors.
    fn transported(&mut self) -> Result<Weighted> {
        let (previous, log_weights) = (self.previous(), self.log_weights());
        let Settings { particles, epsilon, tolerance, .. } = self.settings;
        let moved = if particles == 1 {
            previous
        } else {
            self.graph().transport(previous, log_weights, particles, epsilon, tolerance)
        };
        self.extend(moved)
    }

    fn either(&mut self) -> Result<Weighted> {
        let (drawn, kept) = (self.later(Ancestry::Drawn)?, self.later(Ancestry::Kept)?);
        let graph = self.graph();
        let resampled = graph.input(Input::Resampled, 1);
        let x = graph.map(Func::Select, &[resampled, drawn.x, kept.x]);
        Ok(Weighted {
            x,
            log_weight: graph.map(Func::Select, &[resampled, drawn.log_weight, kept.log_weight]),
        })
    }

    /// What `score` differentiates in place of the weight: Σ_j v̄_j f(x | x_j) g(y | x), with x held.
    ///
    /// A particle whose step has no density cannot be held, since it moves with its parent and the parameters.
    /// The flag says that there may be such particles, whose adjoints must be passed on.
    pub(super) fn numerator(&mut self, x: Id, ancestry: Option<Ancestry>) -> Result<(Id, bool)> {
        let (held, previous) = (self.graph().hold(x), self.previous());
        let f = if ancestry.is_none() { self.model.first()?.0 } else { self.model.transition(previous)? };
        let (prediction, may_stick) = self.log_prediction(held, &f, ancestry);
        let moves = may_stick && self.settings.gradient == Some(Gradient::Score);
        Ok((self.observe(if moves { x } else { held }, prediction)?.log_weight, moves))
    }

    /// x ~ r(· | ancestor), with the weight f g / r.
    fn extend(&mut self, ancestor: Id) -> Result<Weighted> {
        let f = self.model.transition(ancestor)?;
        let (f, r, detour) = self.with_proposal(f, Some(ancestor), Parent::Given)?;
        let x = self.draw(&r);
        let ratio = self.own_ratio(x, &f, &r);
        let (x, ratio) = self.or_detour(x, ratio, detour);
        self.observe(x, ratio)
    }

    fn own_ratio(&mut self, x: Id, f: &Gaussian, r: &Gaussian) -> Id {
        if f.nodes() == r.nodes() {
            return self.graph().number(0.0);
        }
        self.model.require_density(f);
        self.model.require_density(r);
        let (noise, graph) = (self.noise(), &mut self.model.graph);
        let (above, below) = (f.log_density(graph, x, None), r.log_density_of_draw(graph, noise));
        graph.sub(above, below)
    }

    fn observe(&mut self, x: Id, ratio: Id) -> Result<Weighted> {
        let g = self.model.log_observation(x, self.coverage != Coverage::Complete)?;
        let log_weight = self.graph().add(ratio, g);
        Ok(Weighted { x, log_weight: self.graph().each(log_weight, 1) })
    }

    pub(super) fn is_guided(&self) -> bool {
        self.problem.proposal().is_some() && self.coverage != Coverage::Unguided
    }

    pub(super) fn proposal(&mut self, x: Option<Id>, prior: &Gaussian) -> Result<Gaussian> {
        match self.problem.proposal().filter(|_| self.is_guided()) {
            Some(formula) => self.model.proposal(formula, x, prior),
            None => Ok(prior.clone()),
        }
    }

    fn draw(&mut self, r: &Gaussian) -> Id {
        let noise = self.noise();
        let x = r.draw(self.graph(), noise);
        self.held_for_score(x)
    }

    fn draw_from_mixture(&mut self, r: &Gaussian, log_weights: Id) -> Id {
        let component = r.gathered(self.graph());
        let drawn = self.draw(&component);
        if !self.is_implicit() || !r.varies(self.graph()) {
            return drawn;
        }
        let (noise, drawn) =
            (self.noise(), (self.settings.resampling != Resampling::InverseCdf).then_some(drawn));
        let x = r.implicit_draw(self.graph(), log_weights, noise, drawn);
        self.held_for_score(x)
    }

    /// So that the numerator of `score` is the very node that the forward pass computes.
    fn held_for_score(&mut self, x: Id) -> Id {
        if self.settings.gradient == Some(Gradient::Score) { self.graph().hold(x) } else { x }
    }

    fn is_implicit(&self) -> bool {
        self.settings.gradient == Some(Gradient::Unbiased)
            || self.settings.resampling == Resampling::InverseCdf
    }

    pub(super) fn mixture(&mut self, x: Id, components: &Gaussian, reach: Reach) -> Id {
        self.model.require_density(components);
        let reach = if reach == Reach::All { self.whole_reach() } else { reach };
        let (log_weights, half) = (self.log_weights(), self.settings.precision == Precision::F16);
        let (value, spread) =
            components.log_mixture(self.graph(), x, log_weights, MixtureOptions { reach, half });
        self.f16_mean_squares.extend(spread);
        value
    }

    /// How a mixture of all components is summed.
    fn whole_reach(&self) -> Reach {
        match self.settings.mixture {
            _ if self.model.sizes.state > Reach::LATTICE_AXES => Reach::All,
            Mixture::Lattice => Reach::Lattice { always: true },
            Mixture::Auto if self.settings.particles >= LATTICE_PARTICLES => Reach::Lattice { always: false },
            _ => Reach::All,
        }
    }

    pub(super) fn graph(&mut self) -> &mut Graph {
        &mut self.model.graph
    }

    fn previous(&mut self) -> Id {
        self.model.graph.input(Input::State, self.model.sizes.state)
    }

    pub(super) fn log_weights(&mut self) -> Id {
        self.model.graph.input(Input::LogWeights, 1)
    }

    pub(super) fn noise(&mut self) -> Id {
        self.model.graph.noise(self.model.sizes.state)
    }
}
