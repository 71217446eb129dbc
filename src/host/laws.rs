//! The model's own distributions at given states, on the host in f64: for
//! simulation, forecasts and backward sampling.

use std::sync::Arc;

use rand::Rng;
use rand_distr::{Distribution as _, StandardNormal};

use super::feeder::{Feeder, failure};
use super::levels::Levels;
use super::observations;
use super::problem::Problem;
use super::series::Series;
use super::simulator::Simulator;
use crate::backend::cpu::Cpu;
use crate::backend::{Frame, Interpreter, Machine};
use crate::data::Data;
use crate::error::Result;
use crate::graph::code::{Code, Operand, Program, Request, Source};
use crate::graph::{Input, Level};
use crate::model::lower::{Check, Distribution, Gaussian};
use crate::model::spec::{Sizes, Start};
use crate::model::{Model, Params};
use crate::random::HostRng;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Law {
    First,
    Transition,
    Observation,
}

struct Formula {
    distribution: Distribution,
    program: Program,
    /// The distribution's parameters.
    operands: Vec<Operand>,
    /// Those on values that depend on the state.
    checks: Vec<Check>,
}

pub(crate) struct Laws {
    pub(crate) sizes: Sizes,
    model: Model,
    formulas: Vec<Formula>,
    feeder: Feeder,
    machine: Cpu<f64>,
    /// The constant record, then the step's.
    records: [Vec<f64>; 2],
    /// Draws the states, where they have no Gaussians.
    simulator: Option<Simulator<f64>>,
}

/// One parameter of a distribution, at each of the states.
#[derive(Clone, Copy)]
pub(crate) struct Values<'a> {
    pub(crate) all: &'a [f64],
    width: usize,
    stride: usize,
}

impl Values<'_> {
    pub(crate) fn at(&self, row: usize, k: usize) -> f64 {
        self.all[row * self.stride + k.min(self.width - 1)]
    }
}

impl Laws {
    pub(crate) fn new(problem: &Problem, params: &Params) -> Result<Self> {
        let (mut lowering, mut code) = (problem.lowering(), Code::new(Level::Particle, 3));
        let x = lowering.graph.input(Input::State, problem.sizes.state);
        let (mut formulas, mut all_checks) = (Vec::new(), Vec::new());
        for law in [Law::First, Law::Transition, Law::Observation] {
            let distribution = match law {
                Law::First | Law::Transition if problem.is_simulated() => {
                    Distribution::Gaussian(lowering.stand_in(x))
                }
                Law::First => Distribution::Gaussian(lowering.first()?.0),
                Law::Transition => Distribution::Gaussian(lowering.transition(x)?),
                Law::Observation => lowering.observation(x)?,
            };
            let graph = &lowering.graph;
            let record = law as usize;
            let nodes = distribution.nodes();
            let checks: Vec<Check> =
                lowering.checks.iter().filter(|check| graph.varies(check.value)).cloned().collect();
            let outputs: Vec<_> = nodes
                .iter()
                .copied()
                .filter(|&id| graph.varies(id))
                .chain(checks.iter().map(|check| check.value))
                .collect();
            let program = code.program(graph, &Request { outputs: &outputs, record, ..Request::default() });
            let operands = nodes.iter().map(|&id| code.operand(graph, id, record)).collect();
            formulas.push(Formula { distribution, program, operands, checks });
            all_checks.push(std::mem::take(&mut lowering.checks));
        }
        let levels = Arc::new(Levels::new(lowering, code, &all_checks, &|_| false));
        let mut feeder = Feeder::new(&levels, &problem.model);
        let mut machine = Cpu::new(levels.compiled(Level::Particle), false);
        let mut records =
            [levels.particle.constants.width, levels.particle.step_width()].map(|width| vec![0.0; width]);
        feeder.set_params(params)?;
        feeder.constants(&mut records[0])?;
        machine.feeds_mut(Level::Constant, 0).unwrap_or_default().copy_from_slice(&records[0]);
        let mut simulator = problem.is_simulated().then(|| Simulator::new(problem)).transpose()?;
        simulator.iter_mut().try_for_each(|simulator| simulator.set_params(params))?;
        Ok(Self {
            sizes: problem.sizes,
            model: problem.model.clone(),
            formulas,
            feeder,
            machine,
            records,
            simulator,
        })
    }

    pub(crate) fn distribution(&self, law: Law) -> &Distribution {
        &self.formulas[law as usize].distribution
    }

    /// The parameters of a law at each row of `x`, in the order of `Distribution::nodes`.
    pub(crate) fn evaluate(&mut self, law: Law, now: Series<'_>, x: &[f64]) -> Result<Vec<Values<'_>>> {
        let formula = &self.formulas[law as usize];
        let frame = Frame { lanes: 1, rows: x.len() / self.sizes.state, stream: 0 };
        self.feeder.steps(law as usize, now, &[0], &mut self.records[1])?;
        self.machine.set_frame(frame);
        self.machine.feeds_mut(Level::Step, 0).unwrap_or_default().copy_from_slice(&self.records[1]);
        if let Some(port) = formula.program.input(Input::State) {
            self.machine.port_mut(port).copy_from_slice(x);
        }
        Interpreter::default().run(&mut self.machine, &formula.program, frame)?;
        for check in &formula.checks {
            let values = self.machine.port(check.value);
            if let Some(k) = check.condition.broken_at(values) {
                return Err(failure(&self.model, check, Some(values[k]), Some(now.place())));
            }
        }
        let values = |&Operand { source, width }: &Operand| match source {
            Source::Value(id) => Values { all: self.machine.port(id), width, stride: width },
            Source::Feed(level, offset) => {
                Values { all: &self.records[level as usize][offset..][..width], width, stride: 0 }
            }
        };
        Ok(formula.operands.iter().map(values).collect())
    }

    /// Whether the state has no density at some step of `data`, at these parameters and whatever the state was;
    /// and whether that is so of every transition.
    pub(crate) fn is_degenerate(&mut self, data: &Data) -> Result<(bool, bool)> {
        let (d, mut somewhere, mut everywhere) = (self.sizes.state, false, true);
        for now in (0..data.sequences()).flat_map(|sequence| Series::of(data, sequence).each()) {
            let law = if now.first_step == 0 { Law::First } else { Law::Transition };
            self.feeder.steps(law as usize, now, &[0], &mut self.records[1])?;
            let Formula { distribution, operands, .. } = &self.formulas[law as usize];
            let has_zero = |position: usize, stride: usize, spared: &[bool]| match operands.get(position) {
                Some(&Operand { source: Source::Feed(level, offset), width }) => {
                    let values = &self.records[level as usize][offset..][..width];
                    (0..d).any(|k| values[k * stride % width] == 0.0 && !spared[k])
                }
                _ => false,
            };
            if let Distribution::Gaussian(Gaussian { deterministic, .. }) = distribution
                && (has_zero(1, 1, deterministic) || has_zero(2, d + 1, deterministic))
            {
                somewhere = true;
            } else {
                everywhere &= law == Law::First;
            }
        }
        Ok((somewhere, somewhere && everywhere))
    }

    /// As [`Self::evaluate`], for a transition whose density is to be taken. `None` if no particle has one.
    pub(crate) fn transition_density(
        &mut self,
        now: Series<'_>,
        x: &[f64],
    ) -> Result<Option<Vec<Values<'_>>>> {
        let d = self.sizes.state;
        let values = self.evaluate(Law::Transition, now, x)?;
        if (0..x.len() / d).all(|row| (0..d).any(|k| values[1].at(row, k) == 0.0))
            || values.get(2).is_some_and(|factor| (0..d).any(|k| factor.all[k * (d + 1)] == 0.0))
        {
            return Ok(None);
        }
        if values[1].all.contains(&0.0) {
            let place = now.place();
            return Err(place.numerical(format!(
                "paths are drawn with the transition's density, but for some particle its sd is 0 at {place}: \
                 keep the sd positive, or ask for the filtered states alone"
            )));
        }
        Ok(Some(values))
    }

    /// A draw from a law for each row of `x`.
    pub(crate) fn draw(
        &mut self,
        law: Law,
        now: Series<'_>,
        x: &[f64],
        rng: &mut HostRng,
    ) -> Result<Vec<f64>> {
        if let Some(simulator) = self.simulator.as_mut().filter(|_| law != Law::Observation) {
            return simulator.draw(law == Law::First, now, x, [rng.next_u32(), rng.next_u32()]);
        }
        if law == Law::First
            && matches!(self.distribution(law), Distribution::Gaussian(first) if first.diffuse.contains(&true))
        {
            let (Start::Initial(start) | Start::Origin(start)) = &self.model.spec().start;
            return Err(self.model.spec().source.error(
                start.span,
                "a diffuse start cannot be drawn from: to simulate, give every coordinate a distribution in `initial`. \
                 As it stands, the model can forecast from data, with the setting `method = kalman`",
            ));
        }
        let other =
            Some(self.distribution(law)).filter(|law| !matches!(law, Distribution::Gaussian(_))).cloned();
        let rows = x.len() / self.sizes.state;
        let width = if law == Law::Observation { self.sizes.observed } else { self.sizes.state };
        let values = self.evaluate(law, now, x)?;
        let draws = match other {
            Some(distribution) => observations::draw(&distribution, &values, [rows, width], rng),
            None => draw_gaussian(&values, [rows, width], rng),
        };
        if draws.iter().any(|draw| !draw.is_finite()) {
            return Err(now.place().overflow("a draw"));
        }
        Ok(draws)
    }
}

fn draw_gaussian(values: &[Values<'_>], [rows, width]: [usize; 2], rng: &mut HostRng) -> Vec<f64> {
    let mut draws = Vec::with_capacity(rows * width);
    for row in 0..rows {
        let noise: Vec<f64> = StandardNormal.sample_iter(&mut *rng).take(width).collect();
        let correlated = |k: usize| {
            values
                .get(2)
                .map_or(noise[k], |factor| (0..=k).map(|l| factor.all[k * width + l] * noise[l]).sum())
        };
        draws.extend((0..width).map(|k| values[0].at(row, k) + values[1].at(row, k) * correlated(k)));
    }
    draws
}
