//! Steps a batch of lanes forward and back on one machine, with the host's share of each step.

use std::sync::Arc;

use super::methods::Ancestry;
use super::plan::{Plan, StepPlan};
use super::prelude::failure;
use super::resample::{self, Resampler};
use super::weights::{Unusable, Weights};
use crate::backend::{Frame, Interpreter, Machine, Real};
use crate::error::{Result, fail};
use crate::graph::{Input, Level};
use crate::random::{Key, key_at, noise_stream};
use crate::settings::Method;

/// One run of the filter over one sequence.
#[derive(Default)]
pub(super) struct Lane<T> {
    key: Key,
    pub(super) weights: Weights<T>,
    pub(super) log_estimate: f64,
    /// The lowest effective sample size so far, and its step.
    pub(super) thinnest: (f64, usize),
    resamples: bool,
}

/// What the host keeps of each step.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd)]
pub(super) enum Keep {
    Nothing,
    /// The particles, until the next step.
    Particles,
    /// All that the backward pass needs, until the next start.
    History,
}

/// Where a step stands on the tape.
#[derive(Clone, Copy)]
struct Mark {
    record: usize,
    ancestry: Ancestry,
    lanes: usize,
    /// The particles, their weights, the normalised logs of those, then the plan's saved values.
    values: usize,
    indices: usize,
    flags: usize,
}

#[derive(Default)]
struct Tape<T> {
    marks: Vec<Mark>,
    values: Vec<T>,
    indices: Vec<u32>,
    flags: Vec<bool>,
}

pub(super) struct Sweep<T> {
    plan: Arc<Plan>,
    pub(super) machine: Box<dyn Machine<T>>,
    pub(super) lanes: Vec<Lane<T>>,
    /// The largest mean square, in sds, of a cloud that went through half precision.
    pub(super) widest: f64,
    keep: Keep,
    tape: Tape<T>,
    interpreter: Interpreter,
    resampler: Resampler,
    /// The adjoints of the log weights of the step last retreated from, and of the normalised ones before it.
    weight_adjoints: Vec<f64>,
    carried_adjoints: Vec<f64>,
    /// How many lanes have an adjoint in the state's port.
    lanes_with_adjoint: usize,
}

impl<T: Real> Sweep<T> {
    pub(super) fn new(plan: &Arc<Plan>, machine: Box<dyn Machine<T>>, keep: Keep, parallel: bool) -> Self {
        let (mut interpreter, mut resampler) = (Interpreter::default(), Resampler::default());
        (interpreter.parallel, resampler.parallel) = (parallel, parallel);
        Self {
            plan: Arc::clone(plan),
            machine,
            lanes: Vec::new(),
            widest: 0.0,
            keep,
            tape: Tape::default(),
            interpreter,
            resampler,
            weight_adjoints: Vec::new(),
            carried_adjoints: Vec::new(),
            lanes_with_adjoint: 0,
        }
    }

    /// Begins a lane for each key, for at most `steps` steps if they are kept.
    pub(super) fn start(&mut self, keys: impl Iterator<Item = Key>, steps: usize) {
        let mut count = 0;
        for key in keys {
            if self.lanes.len() == count {
                self.lanes.push(Lane::default());
            }
            let lane = &mut self.lanes[count];
            (lane.key, lane.log_estimate, lane.thinnest) = (key, 0.0, (f64::INFINITY, 0));
            count += 1;
        }
        self.lanes.truncate(count);
        self.clear_tape();
        if self.keep == Keep::History {
            let rows = steps * count * self.plan.settings.particles;
            self.tape.values.reserve_exact(rows * self.plan.tape_width());
            self.tape.indices.reserve_exact(rows);
        }
        self.carried_adjoints.clear();
        (self.widest, self.lanes_with_adjoint) = (0.0, 0);
    }

    fn clear_tape(&mut self) {
        self.tape.marks.clear();
        self.tape.values.clear();
        self.tape.indices.clear();
        self.tape.flags.clear();
    }

    fn enter(&mut self, step: usize, lanes: usize) -> Frame {
        let frame = Frame { lanes, rows: self.plan.settings.particles, stream: noise_stream(step) };
        self.machine.set_frame(frame);
        self.machine
            .keys_mut()
            .iter_mut()
            .zip(&self.lanes)
            .for_each(|(key, lane)| *key = key_at(lane.key, step));
        frame
    }

    fn choose_ancestry(&mut self, step: usize, lanes: usize) -> Ancestry {
        let settings = &self.plan.settings;
        let mut resampling = 0;
        for lane in &mut self.lanes[..lanes] {
            let is_due = !settings.is_adaptive()
                || lane.weights.ess < settings.ess_threshold * settings.particles as f64;
            lane.resamples = step > 0 && settings.resamples() && is_due;
            resampling += usize::from(lane.resamples);
        }
        match resampling {
            0 => Ancestry::Kept,
            all if all == lanes => Ancestry::Drawn,
            _ => Ancestry::Mixed,
        }
    }

    /// Takes the first `lanes` lanes through a step whose feeds are set. `name` words a lane's step.
    pub(super) fn advance(
        &mut self,
        step: usize,
        record: usize,
        lanes: usize,
        name: &dyn Fn(usize) -> String,
    ) -> Result<()> {
        let (frame, ancestry) = (self.enter(step, lanes), self.choose_ancestry(step, lanes));
        if self.keep < Keep::History {
            self.clear_tape();
        }
        let Self { plan, machine, tape, .. } = self;
        let (settings, program, n) = (&plan.settings, plan.step(record, ancestry), frame.rows);
        let mark = Mark {
            record,
            ancestry,
            lanes,
            values: tape.values.len(),
            indices: tape.indices.len(),
            flags: tape.flags.len(),
        };
        if program.forward.reads_indices {
            let indices = machine.indices_mut();
            for (out, lane) in indices.chunks_exact_mut(n).zip(&self.lanes) {
                let key = key_at(lane.key, step);
                match (settings.method, lane.resamples) {
                    (Method::Ipf, _) => resample::shifts(settings.permutations, key, step, out),
                    (_, true) => self.resampler.resample(settings.resampling, &lane.weights, key, step, out),
                    (_, false) => resample::identity(out),
                }
            }
            if self.keep == Keep::History {
                tape.indices.extend_from_slice(indices);
            }
        }
        for &(input, port) in program.forward.inputs.iter().filter(|(input, _)| *input != Input::State) {
            for (out, lane) in machine.port_mut(port).chunks_exact_mut(n).zip(&self.lanes) {
                match input {
                    Input::LogWeights => lane.weights.write_logs(out),
                    _ => out.fill(T::of(f64::from(lane.resamples))),
                }
            }
        }
        self.interpreter.run(machine.as_mut(), &program.forward, frame)?;
        machine
            .fetch(&program.reads[..program.reads.len() - usize::from(self.keep == Keep::Nothing)], &[])?;

        if let Some((row, code)) = program.fault.and_then(|fault| first_fault(machine.port(fault))) {
            let check = &program.checks[code.clamp(1, program.checks.len()) - 1];
            return Err(failure(&plan.problem.model, check, None, Some(name(row / n))));
        }
        if let Some(spread) = program.spread {
            self.widest = machine
                .port(spread)
                .iter()
                .step_by(n)
                .fold(self.widest, |widest, value| widest.max(value.get()));
        }
        for (index, (lane, logs)) in
            self.lanes.iter_mut().zip(machine.port(program.log_weight).chunks_exact(n)).enumerate()
        {
            match lane.weights.absorb(logs, self.interpreter.parallel) {
                Ok(factor) => lane.log_estimate += factor,
                Err(Unusable::AllZero) => fail!(
                    Numerical,
                    "every particle has weight 0 at {}: the model cannot have made this observation. Check the data and the parameters",
                    name(index)
                ),
                Err(Unusable::NotANumber) => fail!(
                    Numerical,
                    "a weight is not a number at {}: a formula overflowed or divided by 0 there",
                    name(index)
                ),
            }
            if lane.weights.ess < lane.thinnest.0 {
                lane.thinnest = (lane.weights.ess, step);
            }
        }
        if self.keep != Keep::Nothing {
            tape.push(mark, program, machine.as_ref(), &self.lanes[..lanes], n);
        }
        machine.carry(program.state, plan.state)
    }

    /// The first lane's particles and normalised weights at a step that is kept, counted from the oldest.
    pub(super) fn cloud(&self, kept: usize) -> (&[T], &[T]) {
        let (mark, n, d) =
            (self.tape.marks[kept], self.plan.settings.particles, self.plan.problem.sizes.state);
        (
            &self.tape.values[mark.values..][..n * d],
            &self.tape.values[mark.values + mark.lanes * n * d..][..n],
        )
    }

    pub(super) fn steps_kept(&self) -> usize {
        self.tape.marks.len()
    }

    /// The first lane's ancestors at a step; `None` if each particle came from its own place.
    pub(super) fn ancestors(&self, step: usize) -> Option<&[u32]> {
        let mark = self.tape.marks[step];
        let is_drawn = self.plan.step(mark.record, mark.ancestry).forward.reads_indices;
        is_drawn.then(|| &self.tape.indices[mark.indices..][..self.plan.settings.particles])
    }

    /// After `retreat`, the adjoints of that step's log weights.
    pub(super) fn weight_adjoints(&self) -> &[f64] {
        &self.weight_adjoints
    }

    /// Passes the adjoint of log p̂ back through a step whose feeds are set; steps go from last to
    /// first. The adjoints of the feeds of `levels` are then readable.
    pub(super) fn retreat(&mut self, step: usize, levels: &[Level]) -> Result<()> {
        let mark = self.tape.marks[step];
        let frame = self.enter(step, mark.lanes);
        let Self { plan, machine, tape, .. } = self;
        let (program, n, d) = (plan.step(mark.record, mark.ancestry), frame.rows, plan.problem.sizes.state);
        let rows = mark.lanes * n;
        let (state, rest) = tape.values[mark.values..].split_at(rows * d);
        let (weights, mut saved) = (&rest[..rows], &rest[2 * rows..]);

        // log p̂ has log Σv, and the next step has log w = log v − log Σv.
        self.carried_adjoints.resize(rows, 0.0);
        self.weight_adjoints.clear();
        for (carried, weights) in self.carried_adjoints.chunks_exact(n).zip(weights.chunks_exact(n)) {
            let rest = 1.0 - carried.iter().sum::<f64>();
            self.weight_adjoints
                .extend(carried.iter().zip(weights).map(|(carried, weight)| carried + rest * weight.get()));
        }

        if program.backward.reads_indices {
            machine.indices_mut().copy_from_slice(&tape.indices[mark.indices..][..rows]);
        }
        if program.backward_takes_state {
            machine.port_mut(program.state).copy_from_slice(state);
        }
        for &id in &program.saved {
            let port = machine.port_mut(id);
            port.copy_from_slice(&saved[..port.len()]);
            saved = &saved[port.len()..];
        }
        let before = tape.marks[step.saturating_sub(1)];
        for &(input, port) in &program.backward.inputs {
            match input {
                Input::State => {
                    machine.port_mut(port).copy_from_slice(&tape.values[before.values..][..rows * d])
                }
                Input::LogWeights => {
                    machine
                        .port_mut(port)
                        .copy_from_slice(&tape.values[before.values + before.lanes * n * (d + 1)..][..rows]);
                }
                Input::Resampled => {
                    let lanes = machine.port_mut(port).chunks_exact_mut(n);
                    lanes
                        .zip(&tape.flags[mark.flags..])
                        .for_each(|(out, &flag)| out.fill(T::of(f64::from(flag))));
                }
                Input::WeightAdjoint => {
                    crate::backend::cpu::convert(&self.weight_adjoints, machine.port_mut(port))
                }
                // A lane's last particles have no adjoint yet.
                _ if self.lanes_with_adjoint < mark.lanes => {
                    if self.lanes_with_adjoint > 0 {
                        machine.fetch(&[port], &[])?;
                    }
                    machine.port_mut(port)[self.lanes_with_adjoint * n * d..].fill(T::ZERO);
                }
                _ => {}
            }
        }
        self.interpreter.run(machine.as_mut(), &program.backward, frame)?;
        machine.fetch(program.weight_adjoint.as_slice(), levels)?;
        self.carried_adjoints.clear();
        if let Some(adjoint) = program.weight_adjoint {
            self.carried_adjoints.extend(machine.port(adjoint).iter().map(|value| value.get()));
        }
        self.lanes_with_adjoint = program.state_adjoint.map_or(0, |_| mark.lanes);
        program.state_adjoint.map_or(Ok(()), |adjoint| machine.carry(adjoint, plan.state_adjoint))
    }
}

impl<T: Real> Tape<T> {
    fn push(
        &mut self,
        mark: Mark,
        program: &StepPlan,
        machine: &dyn Machine<T>,
        lanes: &[Lane<T>],
        n: usize,
    ) {
        self.marks.push(mark);
        self.flags.extend(lanes.iter().map(|lane| lane.resamples));
        self.values.extend_from_slice(machine.port(program.state));
        for lane in lanes {
            self.values.extend(lane.weights.normalised().map(T::of));
        }
        for lane in lanes {
            let start = self.values.len();
            self.values.resize(start + n, T::ZERO);
            lane.weights.write_logs(&mut self.values[start..]);
        }
        for &id in &program.saved {
            self.values.extend_from_slice(machine.port(id));
        }
    }
}

/// The first row with a fault, and its code.
fn first_fault<T: Real>(codes: &[T]) -> Option<(usize, usize)> {
    codes.iter().position(|&code| code > T::ZERO).map(|row| (row, codes[row].get() as usize))
}
