//! Runs a program on a machine, with the stages that the host takes between the device's segments.

use super::cpu::{convert, implicit};
use super::lattice::Lattice;
use super::substeps::{self, Supplier};
use super::{Frame, Machine, Real};
use crate::error::{Result, fail};
use crate::graph::code::{Instruction, Program, Stage};
use crate::graph::{Id, Op};

/// Sinkhorn's iteration takes tens at the default ε.
const MAX_ITERATIONS: usize = 10_000;

/// Runs programs, with the scratch space that their host stages need.
#[derive(Default)]
pub(crate) struct Interpreter<T> {
    /// Whether host stages may use the current thread pool.
    pub(crate) parallel: bool,
    pub(crate) lattice: Lattice<T>,
    operands: Vec<Vec<f64>>,
    result: Vec<f64>,
    settled: Vec<bool>,
}

impl<T: Real> Interpreter<T> {
    pub(crate) fn run(
        &mut self,
        machine: &mut dyn Machine<T>,
        program: &Program,
        frame: Frame,
    ) -> Result<()> {
        self.run_supplied(machine, program, frame, &mut substeps::no_substeps)
    }

    /// For a program that may have a loop of substeps, whose feeds come from `supplier`.
    pub(crate) fn run_supplied(
        &mut self,
        machine: &mut dyn Machine<T>,
        program: &Program,
        frame: Frame,
        supplier: Supplier<'_, T>,
    ) -> Result<()> {
        substeps::load_first(machine, program, supplier)?;
        for stage in &program.stages {
            crate::interrupt::check();
            match stage {
                Stage::Device(segment) => machine.run(*segment)?,
                Stage::Host(instruction) => self.mixture_cdf(machine, instruction, frame)?,
                Stage::Lattice(instruction, exact) => {
                    self.lattice.run(machine, (instruction, *exact), frame, self.parallel)?;
                }
                Stage::Solve(instruction, body) => self.solve(machine, instruction, *body, frame)?,
                Stage::Repeat(repeated, starts) => substeps::forward(machine, repeated, starts, supplier)?,
                Stage::RepeatBack(repeated, [starts, adjoints]) => {
                    substeps::backward(machine, repeated, starts, adjoints, supplier)?
                }
            }
        }
        Ok(())
    }

    fn mixture_cdf(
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
            let mixture = implicit::Mixture { log_weights, mean, sd, d };
            self.result.clear();
            self.result.resize(n * instruction.width, 0.0);
            if instruction.op == Op::InverseCdf {
                mixture.invert::<T>(&self.operands[0], &mut self.result, self.parallel);
            } else {
                mixture.pull_back::<T>(&self.operands[0], &self.operands[1], &mut self.result, self.parallel);
            }
            convert(&self.result, &mut machine.port_mut(instruction.id)[lane * self.result.len()..]);
        }
        Ok(())
    }

    fn solve(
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
            convert(&self.result, machine.port_mut(guess));
            machine.run(body)?;
            machine.fetch(&[next, residual], &[])?;
            let lanes = machine.port(next).chunks(frame.rows).zip(machine.port(residual).chunks(frame.rows));
            // A lane stops by itself, so that its result does not depend on its neighbours.
            for ((next, residuals), (current, settled)) in
                lanes.zip(self.result.chunks_mut(frame.rows).zip(&mut self.settled))
            {
                if !*settled {
                    convert(next, current);
                    let residual: f64 = residuals.iter().map(|value| value.get()).sum();
                    *settled = residual <= 1.0 || residual.is_nan();
                }
            }
            if !self.settled.contains(&false) {
                convert(&self.result, machine.port_mut(instruction.id));
                return Ok(());
            }
        }
        fail!(
            Numerical,
            "the transport plan did not converge in {MAX_ITERATIONS} iterations: raise the setting \
             `transport_epsilon` or the setting `transport_tolerance`"
        )
    }
}

/// The operands of a host stage, and how many there are.
fn ports_of(instruction: &Instruction) -> ([Id; 5], usize) {
    let port = |position: usize| instruction.args.get(position).and_then(|arg| arg.value());
    (std::array::from_fn(|position| port(position).unwrap_or(instruction.id)), instruction.args.len())
}
