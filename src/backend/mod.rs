//! What a device must do to run the programs of a level, and the stages that the host runs between.

pub(crate) mod cpu;
pub(crate) mod gpu;
#[cfg(test)]
mod tests;

pub(crate) use cpu::Real;

use crate::error::{Result, fail};
use crate::graph::code::{Instruction, Program, Stage};
use crate::graph::{Id, Level, Op};
use crate::random::Key;

/// Sinkhorn's iteration takes tens at the default ε.
const MAX_ITERATIONS: usize = 10_000;

/// The extent of the work in hand. A lane is one run of a filter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Frame {
    pub(crate) lanes: usize,
    /// In each lane.
    pub(crate) rows: usize,
    /// The noise's counter for this step.
    pub(crate) stream: u32,
}

/// A device's buffers for one [`Code`](crate::graph::code::Code). The host sees values by rows,
/// lane after lane, and only those of the current frame.
pub(crate) trait Machine<T: Real>: Send {
    fn set_frame(&mut self, frame: Frame);
    fn keys_mut(&mut self) -> &mut [Key];
    /// Each row's ancestor within its lane, in ascending order.
    fn indices_mut(&mut self) -> &mut [u32];
    /// A lane's record of feeds; `None` past the first lane if all lanes share one.
    fn feeds_mut(&mut self, level: Level, lane: usize) -> Option<&mut [T]>;
    /// The caller must fill all of it, unless it has just fetched it.
    fn port_mut(&mut self, id: Id) -> &mut [T];
    fn run(&mut self, segment: usize) -> Result<()>;
    /// Makes ports, and the adjoints of the feeds of some levels, readable.
    fn fetch(&mut self, ports: &[Id], adjoints: &[Level]) -> Result<()>;
    fn port(&self, id: Id) -> &[T];
    /// The adjoints of a record, as with `feeds_mut`. The caller leaves zeros in them.
    fn adjoints_mut(&mut self, level: Level, lane: usize) -> Option<&mut [T]>;
    /// Moves a value to another port of the same width; `from` is left undefined.
    fn carry(&mut self, from: Id, to: Id) -> Result<()>;
}

/// Runs programs, with the scratch space that their host stages need.
#[derive(Default)]
pub(crate) struct Interpreter {
    /// Whether host stages may use the current thread pool.
    pub(crate) parallel: bool,
    operands: Vec<Vec<f64>>,
    result: Vec<f64>,
    settled: Vec<bool>,
}

impl Interpreter {
    pub(crate) fn run<T: Real>(
        &mut self,
        machine: &mut dyn Machine<T>,
        program: &Program,
        frame: Frame,
    ) -> Result<()> {
        for stage in &program.stages {
            match stage {
                Stage::Device(segment) => machine.run(*segment)?,
                Stage::Host(instruction) => self.mixture_cdf(machine, instruction, frame)?,
                Stage::Solve(instruction, body) => self.solve(machine, instruction, *body, frame)?,
            }
        }
        Ok(())
    }

    fn mixture_cdf<T: Real>(
        &mut self,
        machine: &mut dyn Machine<T>,
        instruction: &Instruction,
        frame: Frame,
    ) -> Result<()> {
        let (ports, count) = ports_of(instruction);
        machine.fetch(&ports[..count], &[])?;
        self.operands.resize_with(ports.len(), Vec::new);
        let (n, d) = (frame.rows, instruction.args[0].width);
        for lane in 0..frame.lanes {
            for ((operand, arg), &id) in self.operands.iter_mut().zip(&instruction.args).zip(&ports) {
                operand.clear();
                operand.extend(
                    machine.port(id)[lane * n * arg.width..][..n * arg.width].iter().map(|v| v.get()),
                );
            }
            let [log_weights, mean, sd] = [3, 2, 1].map(|back| self.operands[count - back].as_slice());
            let mixture = cpu::implicit::Mixture { log_weights, mean, sd, d };
            self.result.clear();
            self.result.resize(n * instruction.width, 0.0);
            if instruction.op == Op::InverseCdf {
                mixture.invert(&self.operands[0], &mut self.result, self.parallel);
            } else {
                mixture.pull_back(&self.operands[0], &self.operands[1], &mut self.result, self.parallel);
            }
            cpu::convert(&self.result, &mut machine.port_mut(instruction.id)[lane * self.result.len()..]);
        }
        Ok(())
    }

    fn solve<T: Real>(
        &mut self,
        machine: &mut dyn Machine<T>,
        instruction: &Instruction,
        body: usize,
        frame: Frame,
    ) -> Result<()> {
        let ([start, guess, next, residual, _], _) = ports_of(instruction);
        machine.fetch(&[start], &[])?;
        self.result.clear();
        self.result.extend(machine.port(start).iter().map(|value| value.get()));
        self.settled.clear();
        self.settled.resize(frame.lanes, false);
        for _ in 0..MAX_ITERATIONS {
            cpu::convert(&self.result, machine.port_mut(guess));
            machine.run(body)?;
            machine.fetch(&[next, residual], &[])?;
            let lanes = machine.port(next).chunks(frame.rows).zip(machine.port(residual).chunks(frame.rows));
            // A lane stops by itself, so that its result does not depend on its neighbours.
            for ((next, residuals), (current, settled)) in
                lanes.zip(self.result.chunks_mut(frame.rows).zip(&mut self.settled))
            {
                if !*settled {
                    cpu::convert(next, current);
                    let residual: f64 = residuals.iter().map(|value| value.get()).sum();
                    *settled = residual <= 1.0 || residual.is_nan();
                }
            }
            if !self.settled.contains(&false) {
                cpu::convert(&self.result, machine.port_mut(instruction.id));
                return Ok(());
            }
        }
        fail!(
            Numerical,
            "the transport plan did not converge in {MAX_ITERATIONS} iterations: raise --epsilon or --tolerance"
        )
    }
}

/// The operands of a host stage, and how many there are.
fn ports_of(instruction: &Instruction) -> ([Id; 5], usize) {
    let port = |position: usize| instruction.args.get(position).and_then(|arg| arg.value());
    (std::array::from_fn(|position| port(position).unwrap_or(instruction.id)), instruction.args.len())
}
