//! Gaussians as graph nodes: draws, densities and mixtures.

use std::f64::consts::{LN_2, LOG2_E};

use crate::graph::{Func, Graph, Id, Op, Reach};
use crate::model::source::Span;

const HALF_LOG_TAU: f64 = 0.918_938_533_204_672_7;

/// N(mean, diag(sd) L Lᵀ diag(sd)). `mean` and `sd` may have width 1 and be broadcast.
#[derive(Clone, Debug)]
pub(crate) struct Gaussian {
    pub(crate) mean: Id,
    pub(crate) sd: Id,
    /// L, which never varies by particle; `None` for the identity.
    pub(crate) factor: Option<Id>,
    /// For a state's distribution, the coordinates whose sd is the constant 0; else empty.
    pub(crate) deterministic: Vec<bool>,
    /// For the first state, the coordinates that are unknown, or empty if none is. They stand here as
    /// independent standard normals.
    pub(crate) diffuse: Vec<bool>,
    /// Where the sd is written.
    pub(crate) span: Span,
}

#[derive(Clone, Copy)]
pub(crate) struct MixtureOptions {
    pub(crate) reach: Reach,
    /// Round the centred operands to half precision.
    pub(crate) half: bool,
}

impl Gaussian {
    pub(super) fn new(mean: Id, sd: Id, factor: Option<Id>, span: Span) -> Self {
        Self { mean, sd, factor, deterministic: Vec::new(), diffuse: Vec::new(), span }
    }

    pub(super) fn width(&self, graph: &Graph) -> usize {
        self.factor
            .map_or(graph[self.mean].width.max(graph[self.sd].width), |factor| graph[factor].width.isqrt())
    }

    pub(crate) fn nodes(&self) -> Vec<Id> {
        [self.mean, self.sd].into_iter().chain(self.factor).collect()
    }

    pub(crate) fn varies(&self, graph: &Graph) -> bool {
        graph.varies(self.mean) || graph.varies(self.sd)
    }

    /// The pair kernel has no form for correlations that each component scales in its own way.
    pub(crate) fn can_mix(&self, graph: &Graph) -> bool {
        self.factor.is_none() || !graph.varies(self.sd)
    }

    /// Why this is not N(A x + b, Q), if it is not.
    pub(crate) fn nonlinearity(&self, graph: &Graph) -> Option<&'static str> {
        if !graph.is_affine(self.mean) {
            return Some("this mean is not linear in `x`");
        }
        graph.varies(self.sd).then_some("this sd depends on `x`")
    }

    /// As far as the formulas tell: an sd may still be 0, or a covariance singular, for some values.
    pub(crate) fn has_density(&self) -> bool {
        !self.deterministic.contains(&true)
    }

    pub(super) fn marginal_sd(&self, graph: &mut Graph) -> Id {
        let Some(factor) = self.factor else { return self.sd };
        let (squares, ones) = (graph.square(factor), graph.literal(vec![1.0; self.width(graph)]));
        let variances = graph.mat_vec(squares, ones);
        let root = graph.map(Func::Sqrt, &[variances]);
        graph.mul(self.sd, root)
    }

    pub(super) fn covariance(&self, graph: &mut Graph, n: usize) -> Id {
        let mut root = graph.diagonal_matrix(self.sd, n);
        if let Some(matrix) = self.factor.and_then(|factor| graph.factored(factor)) {
            // Not by way of the factor, whose adjoint is poor where the matrix is nearly singular.
            let mirrored = graph.transpose(matrix, n);
            let twice = graph.add(matrix, mirrored);
            let symmetric = graph.scale(twice, 0.5);
            return graph.sandwich(root, symmetric, root);
        }
        if let Some(factor) = self.factor {
            root = graph.mat_mul(root, factor, n);
        }
        let transposed = graph.transpose(root, n);
        graph.mat_mul(root, transposed, n)
    }

    /// Each particle's ancestor's component.
    pub(crate) fn gathered(&self, graph: &mut Graph) -> Self {
        Self {
            mean: graph.across(Op::Gather, self.mean),
            sd: graph.across(Op::Gather, self.sd),
            ..self.clone()
        }
    }

    /// sd ⊙ L v.
    fn colour(&self, graph: &mut Graph, v: Id) -> Id {
        let correlated = self.factor.map_or(v, |factor| graph.mat_vec(factor, v));
        graph.mul(correlated, self.sd)
    }

    /// L⁻¹ (v / sd), times `gain`.
    fn whiten(&self, graph: &mut Graph, v: Id, gain: f64) -> Id {
        let sd = graph.scale(self.sd, 1.0 / gain);
        let scaled = graph.div(v, sd);
        let Some(factor) = self.factor else { return scaled };
        let (inverse, scaled) = (graph.inverse(factor), graph.widen(scaled, self.width(graph)));
        graph.mat_vec(inverse, scaled)
    }

    pub(crate) fn draw(&self, graph: &mut Graph, noise: Id) -> Id {
        let step = self.colour(graph, noise);
        graph.add(step, self.mean)
    }

    /// A draw from the mixture of all components that carries the implicit gradient: `drawn`, or
    /// else the solution of the conditional CDFs for `noise`.
    pub(crate) fn implicit_draw(
        &self,
        graph: &mut Graph,
        log_weights: Id,
        noise: Id,
        drawn: Option<Id>,
    ) -> Id {
        let d = graph[noise].width;
        let is_full = self.factor.is_some();
        let (mean, sd) = if is_full {
            (self.whiten(graph, self.mean, 1.0), graph.number(1.0))
        } else {
            (self.mean, self.sd)
        };
        let (mean, sd) = (graph.each(mean, d), graph.each(sd, d));
        let point = match drawn {
            Some(x) if is_full => self.whiten(graph, x, 1.0),
            Some(x) => x,
            None => graph.inverse_cdf(noise, log_weights, mean, sd),
        };
        let point = graph.implicit(point, log_weights, mean, sd);
        if is_full { self.colour(graph, point) } else { point }
    }

    /// The log of the normalising constant over `d` coordinates, or over those where `mask` is 1.
    fn log_normaliser(&self, graph: &mut Graph, d: usize, mask: Option<Id>) -> Id {
        let log_sd = graph.log(self.sd);
        let log_sd = mask.map_or(log_sd, |mask| graph.masked(mask, log_sd));
        let count = match mask {
            Some(mask) => graph.sum_over(mask, d),
            None => graph.number(d as f64),
        };
        let mut terms = vec![graph.sum_over(log_sd, d), graph.scale(count, HALF_LOG_TAU)];
        if let Some(factor) = self.factor {
            let diagonal = graph.diagonal_of(factor, d);
            let logs = graph.log(diagonal);
            terms.push(graph.sum(logs));
        }
        graph.total(&terms)
    }

    fn log_density_of_white(&self, graph: &mut Graph, z: Id, d: usize, mask: Option<Id>) -> Id {
        let bells = graph.map(Func::LogBell, &[z]);
        let (sum, normaliser) = (graph.sum_over(bells, d), self.log_normaliser(graph, d, mask));
        graph.sub(sum, normaliser)
    }

    /// 1 for each coordinate that is random, unless all are.
    pub(super) fn random_mask(&self, graph: &mut Graph) -> Option<Id> {
        (!self.has_density())
            .then(|| graph.literal(self.deterministic.iter().map(|&fixed| f64::from(!fixed))))
    }

    /// The marginal of the coordinates where `mask` is 1, with independent unit normals in the others.
    pub(super) fn marginal(&self, graph: &mut Graph, mask: Id, d: usize) -> Self {
        let one = graph.number(1.0);
        let is_zero_somewhere = !self.has_density();
        let sd = if is_zero_somewhere { graph.map(Func::Select, &[mask, self.sd, one]) } else { self.sd };
        let factor = self.factor.map(|factor| {
            let kept = Self::new(one, mask, Some(factor), self.span).covariance(graph, d);
            let dropped = graph.complement(mask);
            let dropped = graph.diagonal_matrix(dropped, d);
            let covariance = graph.add(kept, dropped);
            graph.cholesky(covariance)
        });
        Self::new(self.mean, sd, factor, self.span)
    }

    /// The log density of the coordinates of `x` that are random, and `present` if that is given.
    pub(crate) fn log_density(&self, graph: &mut Graph, x: Id, present: Option<Id>) -> Id {
        let (d, mask) = (graph[x].width, present.or_else(|| self.random_mask(graph)));
        let marginal = mask.map_or_else(|| self.clone(), |mask| self.marginal(graph, mask, d));
        let error = graph.sub(x, self.mean);
        let error = mask.map_or(error, |mask| graph.masked(mask, error));
        let z = marginal.whiten(graph, error, 1.0);
        marginal.log_density_of_white(graph, z, d, mask)
    }

    /// The log density of `self.draw(noise)`, without going through the draw's rounding.
    pub(crate) fn log_density_of_draw(&self, graph: &mut Graph, noise: Id) -> Id {
        let d = graph[noise].width;
        let Some(mask) = self.random_mask(graph) else {
            return self.log_density_of_white(graph, noise, d, None);
        };
        let z = graph.masked(mask, noise);
        self.marginal(graph, mask, d).log_density_of_white(graph, z, d, Some(mask))
    }

    /// log Σ_j w_j N(x_i; component j), and in half precision the mean square of the centred
    /// points, in sds, for the coordinate where it is largest.
    pub(crate) fn log_mixture(
        &self,
        graph: &mut Graph,
        x: Id,
        log_weights: Id,
        options: MixtureOptions,
    ) -> (Id, Option<Id>) {
        if !self.varies(graph) && !matches!(options.reach, Reach::Band(_)) {
            return (self.log_density(graph, x, None), None);
        }
        let (d, own_sd) = (graph[x].width, graph.varies(self.sd));
        // exp(−z²/2) = 2^(−(gain·z)²).
        let gain = (0.5 * LOG2_E).sqrt();
        let mut points = [x, self.mean];
        let mut unit = None;
        if !own_sd || options.half {
            // Centring comes first, so that scaling does not round away a cloud that is far from 0.
            // Any centre will do; unlike the average, one particle is not carried off by an outlier.
            let held = graph.hold(x);
            let centre = graph.across(if options.half { Op::Average } else { Op::First }, held);
            let sd = if own_sd { graph.hold(self.sd) } else { self.sd };
            let shared = Self { sd: graph.across(Op::Average, sd), ..self.clone() };
            for point in &mut points {
                let centred = graph.sub(*point, centre);
                *point = shared.whiten(graph, centred, gain);
            }
            unit = Some(shared.sd);
        }
        let mut spread = None;
        if options.half {
            let squares = graph.square(points[0]);
            let squares = graph.across(Op::Average, squares);
            let largest = graph.peak(squares);
            spread = Some(graph.scale(largest, 1.0 / (gain * gain)));
            points = points.map(|point| graph.map(Func::RoundHalf, &[point]));
        }
        let normaliser = self.log_normaliser(graph, d, None);
        let bias = if own_sd { graph.sub(log_weights, normaliser) } else { log_weights };
        let bias = graph.scale(bias, LOG2_E);
        let precision = own_sd.then(|| {
            let unit = unit.unwrap_or_else(|| graph.number(gain));
            let inverse = graph.div(unit, self.sd);
            let precision = graph.square(inverse);
            graph.each(precision, d)
        });
        let [x, mean] = points.map(|point| graph.each(point, d));
        let value = graph.log2_mixture(x, bias, mean, precision, options.reach);
        let value = graph.scale(value, LN_2);
        if own_sd {
            return (value, spread);
        }
        (graph.sub(value, normaliser), spread)
    }
}
