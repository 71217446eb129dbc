//! Draws a simulator's states by the very programs of its filter: for simulation, forecasts, residuals, and the test
//! of f32's rounding.

use std::sync::Arc;

use super::feeder::Feeder;
use super::levels::Levels;
use super::problem::Problem;
use super::series::Series;
use super::substeps::{Fault, Loop};
use crate::backend::cpu::{Cpu, convert};
use crate::backend::{Frame, Interpreter, Machine, Real};
use crate::error::Result;
use crate::graph::code::{Code, Program, Request};
use crate::graph::substeps::Substeps;
use crate::graph::{Id, Input, Level};
use crate::model::lower::Check;
use crate::model::{Model, Params};
use crate::random::Key;

struct Move {
    program: Program,
    x: Id,
    fault: Option<Fault>,
    checks: Vec<Check>,
}

pub(super) struct Simulator<T> {
    model: Model,
    state: usize,
    /// To the first state, and to a later one. Each has the record of its position.
    moves: Vec<Move>,
    substeps: Arc<Substeps>,
    feeder: Feeder,
    machine: Cpu<T>,
}

impl<T: Real> Simulator<T> {
    pub(super) fn new(problem: &Problem) -> Result<Self> {
        let (mut lowering, mut code) = (problem.lowering(), Code::new(Level::Particle, 3));
        let repeated = Loop::new(problem, &mut lowering, &mut code, None)?;
        let state = lowering.graph.input(Input::State, problem.sizes.state);
        let (mut moves, mut host_checks) = (Vec::new(), Vec::new());
        for (record, from) in [None, Some(state)].into_iter().enumerate() {
            let passage = repeated.passage(&mut lowering, from)?;
            let (fault, checks) = repeated.fault(&mut lowering, &passage);
            let x = lowering.graph.resolve(passage.x);
            let outputs: Vec<Id> =
                fault.iter().flat_map(|fault| [fault.code, fault.value]).chain([x]).collect();
            let request = Request { outputs: &outputs, record, ..Request::default() };
            moves.push(Move {
                program: repeated.forward(&mut code, &lowering.graph, &passage, &request),
                x,
                fault,
                checks,
            });
            host_checks.push(std::mem::take(&mut lowering.checks));
        }
        host_checks.push(repeated.host_checks);
        let levels = Arc::new(Levels::new(lowering, code, &host_checks, &|_| false));
        let feeder = Feeder::new(&levels, &problem.model);
        let machine = Cpu::new(levels.compiled(Level::Particle), false);
        let (model, state) = (problem.model.clone(), problem.sizes.state);
        Ok(Self { model, state, moves, substeps: repeated.substeps, feeder, machine })
    }

    pub(super) fn set_params(&mut self, params: &Params) -> Result<()> {
        self.feeder.set_params(params)?;
        self.feeder.constants(self.machine.feeds_mut(Level::Constant, 0).unwrap_or_default())
    }

    /// A state of the step `now` for each row of `x`, which a first state does not read.
    pub(super) fn draw(&mut self, is_first: bool, now: Series<'_>, x: &[f64], key: Key) -> Result<Vec<f64>> {
        let Self { feeder, machine, substeps, .. } = self;
        let record = usize::from(!is_first);
        let Move { program, x: drawn, fault, checks } = &self.moves[record];
        let frame = Frame { lanes: 1, rows: x.len() / self.state, stream: 0 };
        machine.set_frame(frame);
        machine.keys_mut()[0] = key;
        feeder.steps(record, now, &[0], machine.feeds_mut(Level::Step, 0).unwrap_or_default())?;
        if let Some(port) = program.input(Input::State) {
            convert(x, machine.port_mut(port));
        }
        Interpreter::default().run_supplied(machine, program, frame, &mut |machine, exchange| {
            feeder.exchange(substeps, now, &exchange, machine, 0..1)
        })?;
        fault.map_or(Ok(()), |fault| fault.check(machine, &self.model, checks, |_| now.place()))?;
        let states: Vec<f64> = machine.port(*drawn).iter().map(|value| value.get()).collect();
        if states.iter().any(|value| !value.is_finite()) {
            return Err(now.place().overflow("the state"));
        }
        Ok(states)
    }
}
