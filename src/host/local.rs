//! The model's formulas and their derivatives at one given state for each step, in f64.
//!
//! The state enters the graph at the step level, so all the steps of a series are rows of one program.

use std::ops::Range;
use std::sync::Arc;

use super::feeder::Feeder;
use super::levels::Levels;
use super::problem::Problem;
use super::series::Series;
use crate::error::Result;
use crate::graph::code::Code;
use crate::graph::{Func, Graph, Id, Input, Level, Op};
use crate::model::lower::{Distribution, Family, Gaussian, Lowering};
use crate::model::{Model, Params};

/// What can be asked at the given states. Each has the outputs that its line lists, in order.
#[derive(Clone, Copy)]
pub(crate) enum Query {
    /// The first state's Lᵀ, sd and mean.
    Start,
    /// The transition's Lᵀ and sd.
    Spread,
    /// The transition's mean.
    Mean,
    /// The gradient of one coordinate of that mean.
    MeanSlope,
    /// log g(y | x).
    Density,
    /// The gradient of log g, and one row of its Hessian.
    DensityBend,
}

/// A Gaussian as x = mean + L z, with z standard normal and no coordinate of z that is sure to be idle.
#[derive(Clone, Debug)]
pub(crate) struct Innovations {
    /// The coordinate of the state that each coordinate of z is the first to move.
    coordinates: Vec<usize>,
    state: usize,
    /// The prior precision of each coordinate of z: 1, or 0 where the start is diffuse.
    pub(crate) precisions: Vec<f64>,
}

impl Innovations {
    pub(crate) fn of(gaussian: &Gaussian, state: usize) -> Self {
        let is_random = |&k: &usize| gaussian.factor.is_some() || !gaussian.deterministic[k];
        let mut coordinates: Vec<usize> = (0..state).filter(is_random).collect();
        if coordinates.is_empty() {
            // A graph has no empty vectors. This one's column of L is 0.
            coordinates.push(0);
        }
        let precisions =
            coordinates.iter().map(|&k| f64::from(gaussian.diffuse.get(k) != Some(&true))).collect();
        Self { coordinates, state, precisions }
    }

    pub(crate) fn rank(&self) -> usize {
        self.coordinates.len()
    }

    /// The matrix whose rows pick the coordinates that are drawn.
    pub(crate) fn selection(&self, graph: &mut Graph) -> Id {
        graph.literal(self.coordinates.iter().flat_map(|&k| (0..self.state).map(move |l| f64::from(k == l))))
    }

    /// Lᵀ for `gaussian`, with `sd` for its own, which must not vary by particle.
    pub(crate) fn root(&self, graph: &mut Graph, gaussian: &Gaussian, sd: Id) -> Id {
        let unscaled = match gaussian.factor {
            Some(factor) => graph.transpose(factor, self.state),
            None => self.selection(graph),
        };
        if graph[sd].width == 1 || self.rank() == 1 {
            return graph.mul(unscaled, sd);
        }
        let ones = graph.literal(vec![1.0; self.rank()]);
        let rows = graph.mat_mul(ones, sd, 1);
        graph.mul(unscaled, rows)
    }
}

/// The programs of a [`Local`], and what the formulas say about their derivatives.
#[derive(Debug)]
pub(crate) struct LocalPlan {
    levels: Arc<Levels>,
    model: Model,
    /// For each query, where its outputs stand in a step's record.
    outputs: Vec<Vec<Range<usize>>>,
    pub(crate) state: usize,
    pub(crate) substeps: usize,
    pub(crate) first: Innovations,
    pub(crate) later: Innovations,
    /// The coordinates of the state that the observation reads.
    pub(crate) seen: Vec<usize>,
    /// Those of them in which the twist follows log g.
    pub(crate) steered: Vec<usize>,
    pub(crate) mean_is_affine: bool,
    pub(crate) sd_varies: bool,
    /// Whether each parameter of the observation's distribution is affine in the state.
    pub(crate) observation_is_affine: bool,
    /// Whether the formulas have none of the usual causes of several modes: a curved mean, an sd of the state,
    /// heavy tails, or an observation that two states can share or explain in two ways.
    pub(crate) is_plain: bool,
    pub(crate) has_heavy_tails: bool,
}

/// The gradient in `x` of the product of `value` and `seed`.
fn pulled_back(graph: &mut Graph, value: Id, seed: Id, x: Id) -> Id {
    let adjoints = graph.reverse(Level::Step, &[(value, seed)], &|input| input == Input::Guide(0));
    let adjoint = adjoints.inputs.first().map_or_else(|| graph.number(0.0), |&(_, adjoint)| adjoint);
    graph.spread(adjoint, Level::Step, graph[x].width)
}

/// The parameters of an observation that the twist follows: the mean alone, if the scale has coordinates of its own.
/// The most probable path would put the mean on the data and that scale near 0, far from where the posterior's mass is.
fn steering(graph: &Graph, observation: &Distribution, x: Id) -> Vec<Id> {
    let (mean, scale) = match *observation {
        Distribution::Gaussian(Gaussian { mean, sd, .. })
        | Distribution::Other(Family::LogNormal { mean, sd }, _) => (mean, sd),
        Distribution::Other(Family::StudentT { mean, scale, .. }, _) => (mean, scale),
        Distribution::Columns(ref columns) => {
            return columns.iter().flat_map(|column| steering(graph, column, x)).collect();
        }
        _ => return observation.nodes(),
    };
    let [of_mean, of_scale] = [mean, scale].map(|id| graph.coordinates_read(&[id], x));
    let are_apart = of_mean.iter().zip(&of_scale).all(|(mean, scale)| !(mean & scale));
    if graph.varies(mean) && are_apart { vec![mean] } else { observation.nodes() }
}

/// Whether the way from the state to `roots` has a step that is not monotone, or a product of two of its values.
fn may_fold(graph: &Graph, roots: &[Id]) -> bool {
    let is_monotone = |id: Id| match graph[id].op {
        Op::Input(_) | Op::Spread | Op::Window(_) | Op::Sum | Op::Linear => true,
        Op::Map(Func::Neg | Func::Add | Func::Sub) => true,
        Op::Map(Func::Exp | Func::Log | Func::Sqrt | Func::Sigmoid | Func::Softplus) => true,
        Op::Map(Func::Expm1 | Func::Log1p | Func::NormalCdf) => true,
        Op::Map(Func::Select) => !graph.varies(graph[id].args[0]),
        Op::Map(Func::Mul | Func::MulAdd) => !graph[id].args[..2].iter().all(|&arg| graph.varies(arg)),
        Op::Map(Func::SubMul) => !graph.varies(graph[id].args[2]),
        _ => false,
    };
    graph
        .needed(roots.iter().copied(), |id| !graph.varies(id))
        .into_iter()
        .any(|id| graph.varies(id) && !is_monotone(id))
}

impl LocalPlan {
    pub(crate) fn new(problem: &Problem, has_gaps: bool) -> Result<Arc<Self>> {
        let mut lowering = problem.lowering();
        let d = problem.sizes.state;
        let particle = lowering.graph.input(Input::State, d);
        let law_from = |lowering: &mut Lowering<'_>, x: Option<Id>| match x {
            _ if problem.is_simulated() => {
                let x = x.unwrap_or_else(|| lowering.graph.number(0.0));
                Ok(lowering.stand_in(x))
            }
            Some(x) => lowering.transition(x),
            None => lowering.first().map(|(first, _)| first),
        };
        let (of_particle, observation) =
            (law_from(&mut lowering, Some(particle))?, lowering.observation(particle)?);
        let observed = observation.nodes();
        let [x, direction] = [0, d].map(|offset| lowering.graph.input(Input::Guide(offset), d));
        let (start, transition) = (law_from(&mut lowering, None)?, law_from(&mut lowering, Some(x))?);
        let density = lowering.log_observation(x, has_gaps)?;
        let (first, later) = (Innovations::of(&start, d), Innovations::of(&of_particle, d));

        let graph = &mut lowering.graph;
        let [start_sd, start_mean, sd, mean] =
            [start.sd, start.mean, transition.sd, transition.mean].map(|id| graph.spread(id, Level::Step, d));
        let one = graph.number(1.0);
        let gradient = pulled_back(graph, density, one, x);
        let queries = [
            vec![first.root(graph, &start, start.sd), start_sd, start_mean],
            vec![later.root(graph, &transition, transition.sd), sd],
            vec![mean],
            vec![pulled_back(graph, mean, direction, x)],
            vec![density],
            vec![gradient, pulled_back(graph, gradient, direction, x)],
        ];
        let mut code = Code::new(Level::Particle, queries.len());
        let mut outputs = vec![Vec::new(); queries.len()];
        for (record, nodes) in queries.iter().enumerate() {
            for &id in nodes {
                let id = graph.resolve(id);
                let id = graph.spread(id, Level::Step, graph[id].width);
                code.operand(graph, id, record);
                outputs[record].push(code.steps[record].places[&id].clone());
            }
        }
        let read = graph.coordinates_read(&observed, particle);
        let steered = graph.coordinates_read(&steering(graph, &observation, particle), particle);
        let (mean_is_affine, sd_varies) = (graph.is_affine(of_particle.mean), graph.varies(of_particle.sd));
        let has_heavy_tails = observation.parts().iter().any(Distribution::may_have_heavy_tails);
        let varying = observed.iter().filter(|&&id| graph.varies(id)).count();
        Ok(Arc::new(Self {
            model: problem.model.clone(),
            outputs,
            state: d,
            substeps: problem.model.spec().simulator.substeps,
            first,
            later,
            seen: (0..d).filter(|&k| read[k]).collect(),
            steered: (0..d).filter(|&k| steered[k]).collect(),
            mean_is_affine,
            sd_varies,
            is_plain: mean_is_affine
                && !sd_varies
                && !has_heavy_tails
                && !observation.parts().iter().any(Distribution::is_angle)
                && varying <= 1
                && !may_fold(graph, &observed),
            has_heavy_tails,
            observation_is_affine: observed.iter().all(|&id| graph.is_affine(id)),
            // The particles check the formulas' domains. Here a state outside them is only a value that is not finite.
            levels: Arc::new(Levels::new(lowering, code, &vec![Vec::new(); queries.len()], &|_| false)),
        }))
    }

    pub(crate) fn innovations(&self, step: usize) -> &Innovations {
        if step == 0 { &self.first } else { &self.later }
    }

    /// The memory of a [`Local`], apart from its answers.
    pub(crate) fn host_bytes(&self) -> f64 {
        self.levels.host_bytes()
    }
}

pub(crate) struct Local {
    pub(crate) plan: Arc<LocalPlan>,
    feeder: Feeder,
    /// For each step, its state and a direction.
    guide: Vec<f64>,
    rows: Vec<usize>,
    records: Vec<f64>,
}

/// The outputs of a query at each step.
pub(crate) struct Answers<'a> {
    places: &'a [Range<usize>],
    records: &'a [f64],
    stride: usize,
}

impl<'a> Answers<'a> {
    pub(crate) fn get(&self, output: usize, row: usize) -> &'a [f64] {
        &self.records[row * self.stride..][self.places[output].clone()]
    }
}

impl Local {
    pub(crate) fn new(plan: &Arc<LocalPlan>) -> Self {
        let feeder = Feeder::new(&plan.levels, &plan.model);
        Self { plan: Arc::clone(plan), feeder, guide: Vec::new(), rows: Vec::new(), records: Vec::new() }
    }

    pub(crate) fn set_params(&mut self, params: &Params) -> Result<()> {
        self.feeder.set_params(params)
    }

    /// Answers a query that needs no coordinate, with a row of `states` for each step of `series`.
    pub(crate) fn ask(&mut self, query: Query, series: Series<'_>, states: &[f64]) -> Option<Answers<'_>> {
        self.ask_along(query, series, states, 0)
    }

    /// `None` if an answer is not finite.
    pub(crate) fn ask_along(
        &mut self,
        query: Query,
        series: Series<'_>,
        states: &[f64],
        coordinate: usize,
    ) -> Option<Answers<'_>> {
        let d = self.plan.state;
        self.guide.clear();
        self.guide.resize(series.steps * 2 * d, 0.0);
        for (row, x) in self.guide.chunks_exact_mut(2 * d).zip(states.chunks_exact(d)) {
            row[..d].copy_from_slice(x);
            row[d + coordinate] = 1.0;
        }
        self.rows.extend(self.rows.len()..series.steps);
        let stride = self.plan.levels.particle.step_width();
        if self.records.len() < series.steps * stride {
            self.records.resize(series.steps * stride, 0.0);
        }
        let guided = Series { guide: &self.guide, ..series };
        self.feeder.steps(query as usize, guided, &self.rows[..series.steps], &mut self.records).ok()?;
        Some(Answers { places: &self.plan.outputs[query as usize], records: &self.records, stride })
    }

    /// The sum of log g(y | x) over `series`; `None` where that is not finite, or stands for log 0.
    pub(crate) fn log_density(&mut self, series: Series<'_>, states: &[f64]) -> Option<f64> {
        let answers = self.ask(Query::Density, series, states)?;
        let sum: f64 = (0..series.steps).map(|row| answers.get(0, row)[0]).sum();
        (sum > crate::graph::LOG_ZERO / 10.0).then_some(sum)
    }
}
