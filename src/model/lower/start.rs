//! The first state's distribution: written out, stationary, or diffuse in some coordinates or all.

use super::{Condition, Gaussian, Lowering};
use crate::error::Result;
use crate::graph::{Affine, Func, Id, Input};
use crate::model::formula::Expr;
use crate::model::source::Span;
use crate::model::spec::NamedStart;

const STABLE: &str = "for a `stationary` start the transition must be stable, with every eigenvalue inside the \
                      unit circle (a level or a trend can start `diffuse`)";

impl Lowering<'_> {
    pub(super) fn initial(&mut self, formula: &Expr) -> Result<Gaussian> {
        let diffuse = self.diffuse_coordinates(formula.span)?;
        let known = self.graph.literal(diffuse.iter().map(|&is_diffuse| f64::from(!is_diffuse)));
        let mut first = match self.spec.named_start() {
            Some(NamedStart::Diffuse) => {
                Gaussian::new(self.graph.number(0.0), self.graph.number(1.0), None, formula.span)
            }
            Some(NamedStart::Stationary) => self.stationary(&diffuse, known, formula.span)?,
            None => {
                let written = self.gaussian(formula)?;
                let whole = self.around_diffuse(written, &diffuse);
                self.fit_state(whole, formula.span)?
            }
        };
        first.deterministic.resize(self.sizes.state, false);
        if diffuse.contains(&true) {
            let graph = &mut self.graph;
            let one = graph.number(1.0);
            first.factor = first.marginal(graph, known, self.sizes.state).factor;
            first.mean = graph.masked(known, first.mean);
            first.sd = graph.map(Func::Select, &[known, first.sd, one]);
            first.deterministic.iter_mut().zip(&diffuse).for_each(|(fixed, &diffuse)| *fixed &= !diffuse);
            first.diffuse = diffuse;
        }
        Ok(first)
    }

    fn diffuse_coordinates(&self, initial: Span) -> Result<Vec<bool>> {
        let (d, is_named) = (self.sizes.state, self.spec.named_start() == Some(NamedStart::Diffuse));
        let mut diffuse = vec![is_named && self.spec.diffuse.is_empty(); d];
        for &(k, span) in &self.spec.diffuse {
            if k >= d {
                return self
                    .refuse(span, format!("index {k} is outside a state of {d}; indices count from 0"));
            }
            diffuse[k] = true;
        }
        if is_named && diffuse.contains(&false) {
            return self.refuse(
                initial,
                "`diffuse` lists only some coordinates, so `initial` must give the others: write a distribution, \
                 or \"stationary\"",
            );
        }
        Ok(diffuse)
    }

    /// A distribution of just the coordinates that are not diffuse, moved to their places in the state.
    fn around_diffuse(&mut self, written: Gaussian, diffuse: &[bool]) -> Gaussian {
        let (graph, d) = (&mut self.graph, diffuse.len());
        let places: Vec<usize> = (0..d).filter(|&k| !diffuse[k]).collect();
        let n = places.len();
        if written.width(graph) != n || n == 1 || n == d {
            return written;
        }
        // By windows, which keep a deterministic coordinate recognisable.
        let [mean, sd] = [written.mean, written.sd].map(|values| {
            let (values, mut parts) = (graph.widen(values, n), vec![graph.number(0.0); d]);
            places.iter().enumerate().for_each(|(k, &place)| parts[place] = graph.slice(values, k, 1));
            graph.concatenate(&parts)
        });
        let factor = written.factor.map(|factor| {
            let placing = graph.literal((0..n * d).map(|e| f64::from(places[e / d] == e % d)));
            let (rows, placing_t) = (graph.mat_mul(factor, placing, n), graph.transpose(placing, n));
            graph.mat_mul(placing_t, rows, n)
        });
        Gaussian::new(mean, sd, factor, written.span)
    }

    /// The distribution that the transition leaves as it is, in the coordinates where `known` is 1.
    fn stationary(&mut self, diffuse: &[bool], known: Id, span: Span) -> Result<Gaussian> {
        let d = self.sizes.state;
        let x = self.graph.input(Input::State, d);
        let step = self.transition(x)?;
        self.check_steady(&step, diffuse)?;
        let graph = &mut self.graph;
        let Affine { matrix, offset } = graph.affine(step.mean, d, d);
        let (offset, sd) = (graph.masked(known, offset), graph.masked(known, step.sd));
        let ones = graph.literal(vec![1.0; d]);
        if step.factor.is_none() && graph.is_elementwise(step.mean, d) {
            let slope = graph.mat_vec(matrix, ones);
            let slope = graph.masked(known, slope);
            let (below, above) = (graph.complement(slope), graph.offset(slope, 1.0));
            let loss = graph.mul(below, above);
            let root = graph.map(Func::Sqrt, &[loss]);
            let gain = graph.reciprocal(root);
            let (mean, sd) = (graph.div(offset, below), graph.mul(sd, gain));
            self.require(gain, Condition::Finite, span, STABLE);
            return Ok(Gaussian { deterministic: step.deterministic, ..Gaussian::new(mean, sd, None, span) });
        }
        let known_rows = graph.mat_mul(known, ones, 1);
        let matrix = graph.masked(known_rows, matrix);
        if diffuse.contains(&true) {
            let (unknown, sizes) = (graph.complement(known), graph.map(Func::Abs, &[matrix]));
            let pull = graph.mat_vec(sizes, unknown);
            let rule = "for a `stationary` start, the weight of the diffuse coordinates in the others' means must be 0";
            self.require(pull, Condition::Zero, span, rule);
        }
        let graph = &mut self.graph;
        let noise = Gaussian::new(offset, sd, step.factor, span).covariance(graph, d);
        let (one, transposed) = (graph.number(1.0), graph.transpose(matrix, d));
        let (mean, covariance) = (graph.stein(matrix, one, offset), graph.stein(matrix, transposed, noise));
        let factor = graph.cholesky(covariance);
        for value in [mean, covariance] {
            self.require(value, Condition::Finite, span, STABLE);
        }
        Ok(Gaussian::new(mean, one, Some(factor), span))
    }

    /// Refuses a transition that is not linear, or that changes from step to step by more than the step's length.
    fn check_steady(&self, step: &Gaussian, diffuse: &[bool]) -> Result<()> {
        let dt = self.spec.data.inputs.len();
        let changes = |input: Input, k: usize| input == Input::Time || input == Input::Covariates && k != dt;
        let counts = |id: Id| {
            let changing = self.graph.coordinates_reached(id, changes);
            let is_vector = changing.len() == diffuse.len();
            changing.iter().enumerate().any(|(k, &is_changing)| is_changing && !(is_vector && diffuse[k]))
        };
        let fault = match step.nonlinearity(&self.graph) {
            Some(fault) => format!("a linear transition, but {fault}"),
            None if step.nodes().into_iter().any(counts) => {
                "a transition that is the same at every step, but this one depends on the time or on an input"
                    .into()
            }
            None => return Ok(()),
        };
        self.refuse(
            self.spec.transition.span,
            format!("a `stationary` start needs {fault}: give `initial` a distribution"),
        )
    }
}
