//! What is asked of a Gaussian's spread, by its draws, its density, a proposal and a product.

use super::{Condition, Gaussian, Lowering};
use crate::error::Result;
use crate::graph::{Func, Id, Level};
use crate::model::source::Span;

const NO_DENSITY: &str = ": there is no density there. Draws alone are taken by the setting `method = smc` with the \
                          setting `proposal = bootstrap`, without the `score` gradient";
const EXACT: &str = ": an exact observation needs a linear Gaussian model and the setting `method = kalman`";

impl Lowering<'_> {
    pub(super) fn fit_factor(&self, gaussian: &Gaussian, wanted: usize, what: &str) -> Result<()> {
        gaussian
            .factor
            .map_or(Ok(()), |_| self.fit_width(gaussian.span, gaussian.width(&self.graph), wanted, what))
    }

    /// Requires an sd of 0 or more. Returns the coordinates of a state in which it is the constant 0.
    pub(super) fn require_spread(&mut self, gaussian: &Gaussian, is_state: bool) -> Vec<bool> {
        let entries = &self.params.entries;
        let fixed = |index: usize| entries[index].fixed.then(|| entries[index].values.as_slice());
        let zeros = if is_state { self.graph.zeros(gaussian.sd, fixed) } else { vec![false] };
        let text = self.spec.source.text(gaussian.span);
        let mut sd = gaussian.sd;
        if zeros.contains(&true) {
            let mask = self.graph.literal(zeros.iter().map(|&zero| f64::from(zero)));
            let still_zero = self.graph.masked(mask, sd);
            let rule =
                format!("the sd `{text}` must stay 0 in the coordinates that were built as deterministic");
            self.require(still_zero, Condition::Zero, gaussian.span, &rule);
            sd = self.graph.add(sd, mask);
        }
        if !self.checked.contains(&sd) {
            self.require(
                sd,
                Condition::NotNegative,
                gaussian.span,
                &format!("the sd `{text}` must be positive"),
            );
        }
        zeros
    }

    /// For whoever takes the density of a state's distribution, in the coordinates that are not deterministic.
    pub(crate) fn require_density(&mut self, gaussian: &Gaussian) {
        let mut random = gaussian.clone();
        if let Some(mask) = gaussian.random_mask(&mut self.graph) {
            random = gaussian.marginal(&mut self.graph, mask, self.sizes.state);
        }
        self.require_regular(&random, NO_DENSITY);
    }

    /// For whoever takes the density of an observation.
    pub(crate) fn require_noise(&mut self, gaussian: &Gaussian) {
        self.require_regular(gaussian, EXACT);
    }

    fn require_regular(&mut self, gaussian: &Gaussian, remedy: &'static str) {
        let (span, text) = (gaussian.span, self.spec.source.text(gaussian.span));
        if !self.checked.contains(&gaussian.sd) {
            let rule = format!("the sd `{text}` must be positive");
            self.require_or(gaussian.sd, Condition::NotZero, span, &rule, remedy);
        }
        if let Some(factor) = gaussian.factor {
            let inverse = self.inverse_diagonal(factor);
            self.require_or(
                inverse,
                Condition::Finite,
                span,
                "this covariance must be positive definite",
                remedy,
            );
        }
    }

    /// Finite unless the triangle is singular.
    fn inverse_diagonal(&mut self, factor: Id) -> Id {
        let diagonal = self.graph.diagonal_of(factor, self.graph[factor].width.isqrt());
        self.graph.reciprocal(diagonal)
    }

    /// Makes `proposal` agree with `prior` in the coordinates that the model does not draw.
    pub(super) fn follow_deterministic(
        &mut self,
        mut proposal: Gaussian,
        prior: &Gaussian,
        span: Span,
    ) -> Result<Gaussian> {
        if proposal
            .deterministic
            .iter()
            .zip(&prior.deterministic)
            .any(|(&proposed, &modelled)| proposed && !modelled)
        {
            return self
                .refuse(span, "this proposal has an sd of 0 in a coordinate that the model draws at random");
        }
        if proposal.nodes() == prior.nodes() || prior.has_density() {
            return Ok(proposal);
        }
        if proposal.factor.is_some() {
            return self.refuse(span, "with deterministic coordinates, a proposal must be a `normal`");
        }
        if let Some(mask) = prior.random_mask(&mut self.graph) {
            proposal.mean = self.graph.map(Func::Select, &[mask, proposal.mean, prior.mean]);
            proposal.sd = self.graph.masked(mask, proposal.sd);
            proposal.deterministic.clone_from(&prior.deterministic);
        }
        Ok(proposal)
    }

    /// The normalised product, in the form of a Kalman update, which takes an sd of 0 too.
    pub(super) fn product(&mut self, a: &Gaussian, b: &Gaussian, span: Span) -> Result<Gaussian> {
        let (width_a, width_b) = (a.width(&self.graph), b.width(&self.graph));
        let n = width_a.max(width_b);
        if width_a.min(width_b) != 1 && width_a != width_b {
            return self
                .refuse(span, format!("the sizes do not fit: Gaussians of size {width_a} and {width_b}"));
        }
        for side in [a, b] {
            let zeros = self.require_spread(side, true);
            let mask = self.graph.literal(zeros.iter().map(|&zero| f64::from(zero)));
            let sd = if zeros.contains(&true) { self.graph.add(side.sd, mask) } else { side.sd };
            self.require_regular(&Gaussian::new(side.mean, sd, None, side.span), "");
        }
        let graph = &mut self.graph;
        let gap = graph.sub(b.mean, a.mean);
        if a.factor.is_none() && b.factor.is_none() {
            let (variance_a, variance_b) = (graph.square(a.sd), graph.square(b.sd));
            let variance = graph.add(variance_a, variance_b);
            let root = graph.map(Func::Sqrt, &[variance]);
            let share = graph.div(a.sd, root);
            let gain = graph.square(share);
            let shift = graph.mul(gap, gain);
            let sd = graph.mul(share, b.sd);
            // Both factors were checked above, so their product needs no check for each particle.
            self.checked.insert(sd);
            return Ok(Gaussian::new(graph.add(shift, a.mean), sd, None, span));
        }
        if graph[a.sd].level.max(graph[b.sd].level) == Level::Particle {
            return self.refuse(span, "in a product with an `mvnormal`, no sd or scale may depend on `x`");
        }
        let (cov_a, cov_b) = (a.covariance(graph, n), b.covariance(graph, n));
        let sum = graph.add(cov_a, cov_b);
        let root = graph.cholesky(sum);
        let inverse = graph.inverse(root);
        let inverse_t = graph.transpose(inverse, n);
        let gain = graph.sandwich(cov_a, inverse_t, inverse);
        let (covariance, gap) = (graph.mat_mul(gain, cov_b, n), graph.widen(gap, n));
        let (shift, factor) = (graph.mat_vec(gain, gap), graph.cholesky(covariance));
        let product = Gaussian::new(graph.add(shift, a.mean), graph.number(1.0), Some(factor), span);
        let inverse = self.inverse_diagonal(factor);
        self.require(
            inverse,
            Condition::Finite,
            span,
            "this product must have a positive definite covariance",
        );
        Ok(product)
    }
}
