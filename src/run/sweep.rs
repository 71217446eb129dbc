//! Steps a batch of lanes forward and back on one machine, with the host's share of each step.

use std::sync::Arc;

use super::mixtures::Mixtures;
use super::resample::{self, Resampler};
use super::tape::{Entry, Tape, append};
use super::watch::Watch;
use super::weights::{Unusable, Weights};
use crate::backend::cpu::convert;
use crate::backend::{Frame, Interpreter, Machine, Real, Supplier};
use crate::error::{Remedy, Result};
use crate::graph::code::Program;
use crate::graph::{Input, Level};
use crate::host::feeder::failure;
use crate::host::series::Place;
use crate::host::substeps::Fault;
use crate::method::kind::{Ancestry, StepKind};
use crate::method::plan::{Plan, StepPlan};
use crate::random::{Key, key_at, noise_stream};
use crate::settings::Method;

/// One run of the filter over one sequence.
#[derive(Default)]
pub(crate) struct Lane<T> {
    key: Key,
    pub(crate) weights: Weights<T>,
    pub(crate) log_estimate: f64,
    pub(crate) watch: Watch,
    pub(crate) mixtures: Mixtures,
    resamples: bool,
}

/// What the host keeps of each step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Keep {
    Nothing,
    /// The particles, until the next step.
    Particles,
    /// All that the backward pass needs, until the next start.
    History,
}

/// The place in the data of each lane's present step.
pub(crate) type Locate<'a> = &'a dyn Fn(usize) -> Place<'a>;

pub(crate) struct Sweep<T> {
    plan: Arc<Plan>,
    pub(crate) machine: Box<dyn Machine<T>>,
    pub(crate) lanes: Vec<Lane<T>>,
    /// The largest mean square, in sds, of a cloud that went through half precision.
    pub(crate) f16_mean_square: f64,
    keep: Keep,
    pub(crate) tape: Tape<T>,
    interpreter: Interpreter<T>,
    resampler: Resampler,
    /// The adjoints of the log weights of the step last retreated from.
    weight_adjoints: Vec<f64>,
    /// The adjoints of the normalised log weights of the step before that one.
    carried_adjoints: Vec<f64>,
    /// How many lanes have an adjoint in the state's port.
    lanes_with_adjoint: usize,
}

impl<T: Real> Sweep<T> {
    pub(crate) fn new(plan: &Arc<Plan>, machine: Box<dyn Machine<T>>, keep: Keep, parallel: bool) -> Self {
        let (mut interpreter, mut resampler) = (Interpreter::default(), Resampler::default());
        interpreter.parallel = parallel;
        resampler.parallel = parallel;
        Self {
            plan: Arc::clone(plan),
            machine,
            lanes: Vec::new(),
            f16_mean_square: 0.0,
            keep,
            tape: Tape::default(),
            interpreter,
            resampler,
            weight_adjoints: Vec::new(),
            carried_adjoints: Vec::new(),
            lanes_with_adjoint: 0,
        }
    }

    /// Begins a lane for each key and its watch, for at most `steps` steps if they are kept.
    pub(crate) fn start(&mut self, lanes: impl Iterator<Item = (Key, Watch)>, steps: usize) {
        let (mut count, forgets_logs) = (0, self.keep == Keep::Nothing && !self.plan.reads_log_weights());
        for (key, watch) in lanes {
            if self.lanes.len() == count {
                self.lanes.push(Lane::default());
            }
            let lane = &mut self.lanes[count];
            *lane = Lane { key, watch, weights: std::mem::take(&mut lane.weights), ..Lane::default() };
            lane.weights.forgets_logs = forgets_logs;
            count += 1;
        }
        self.lanes.truncate(count);
        self.tape.clear();
        if self.keep == Keep::History {
            let rows = steps * count * self.plan.settings.particles;
            self.tape.values.reserve_exact(rows * self.plan.tape_width());
            self.tape.ancestors.reserve_exact(rows);
        }
        self.carried_adjoints.clear();
        self.f16_mean_square = 0.0;
        self.lanes_with_adjoint = 0;
    }

    fn enter(&mut self, step: usize, lanes: usize) -> Frame {
        let frame = Frame { lanes, rows: self.plan.settings.particles, stream: noise_stream(step) };
        self.machine.set_frame(frame);
        for (key, lane) in self.machine.keys_mut().iter_mut().zip(&self.lanes) {
            *key = key_at(lane.key, step);
        }
        frame
    }

    /// Takes the first `lanes` lanes through a step whose feeds are loaded.
    pub(crate) fn advance(
        &mut self,
        step: usize,
        kind: StepKind,
        lanes: usize,
        locate: Locate<'_>,
        supplier: Supplier<'_, T>,
    ) -> Result<()> {
        let frame = self.enter(step, lanes);
        let ancestry = self.choose_ancestry(step, lanes);
        let plan = Arc::clone(&self.plan);
        let program = plan.step(kind, ancestry);
        if self.keep != Keep::History {
            self.tape.clear();
        }
        let ancestors = if program.forward.reads_indices { self.draw_ancestors(step) } else { 0..0 };
        self.load_weights(program);
        self.run(&program.forward, frame, supplier)?;
        let is_looked_at = self.lanes[..lanes].iter().any(|lane| lane.watch.wants_cloud(step));
        self.machine.fetch(program.reads(is_looked_at || self.keep != Keep::Nothing), &[])?;
        self.check_faults(program, locate)?;
        self.absorb_weights(program, step, locate)?;
        if is_looked_at {
            self.show_clouds(program, step);
        }
        if self.keep != Keep::Nothing {
            self.record(kind, ancestry, lanes, ancestors);
        }
        self.machine.carry(program.state, plan.state)
    }

    fn run(&mut self, program: &Program, frame: Frame, supplier: Supplier<'_, T>) -> Result<()> {
        self.interpreter.lattice.served.clear();
        self.interpreter.run_supplied(self.machine.as_mut(), program, frame, supplier)?;
        let served = self.interpreter.lattice.served.iter().copied().chain(std::iter::repeat(0));
        for (lane, lattice) in self.lanes[..frame.lanes].iter_mut().zip(served) {
            lane.mixtures.add(Mixtures { lattice, exact: program.mixtures - lattice });
        }
        Ok(())
    }

    fn choose_ancestry(&mut self, step: usize, lanes: usize) -> Ancestry {
        let settings = &self.plan.settings;
        // Under a curved mean, a particle that has lost all weight can run off until it overflows.
        let drops_the_dead = self.plan.local.as_ref().is_some_and(|local| !local.mean_is_affine);
        let mut resampling = 0;
        for lane in &mut self.lanes[..lanes] {
            let is_due = !settings.is_adaptive()
                || lane.weights.ess < settings.ess_threshold * settings.particles as f64
                || drops_the_dead && lane.weights.values().0.contains(&T::ZERO);
            lane.resamples = step > 0 && settings.resamples() && is_due;
            if lane.resamples {
                resampling += 1;
                lane.watch.note_resampling(lane.weights.ess);
            }
        }
        match resampling {
            0 => Ancestry::Kept,
            all if all == lanes => Ancestry::Drawn,
            _ => Ancestry::Mixed,
        }
    }

    /// Returns where the ancestors stand on the tape.
    fn draw_ancestors(&mut self, step: usize) -> std::ops::Range<usize> {
        let settings = &self.plan.settings;
        let indices = self.machine.indices_mut();
        for (out, lane) in indices.chunks_exact_mut(settings.particles).zip(&self.lanes) {
            let key = key_at(lane.key, step);
            if settings.method == Method::Ipf {
                resample::shifts(settings.permutations, key, step, out);
            } else if lane.resamples {
                self.resampler.resample(settings.resampling, &lane.weights, key, step, out);
            } else {
                resample::identity(out);
            }
        }
        let kept = if self.keep == Keep::History { &*indices } else { &[] };
        append(&mut self.tape.ancestors, |store| store.extend_from_slice(kept))
    }

    /// The previous particles are in their port already, where the last step carried them.
    fn load_weights(&mut self, program: &StepPlan) {
        let n = self.plan.settings.particles;
        if let Some(port) = program.forward.input(Input::LogWeights) {
            for (out, lane) in self.machine.port_mut(port).chunks_exact_mut(n).zip(&self.lanes) {
                lane.weights.write_logs(out);
            }
        }
        if let Some(port) = program.forward.input(Input::Resampled) {
            fill_lanes(self.machine.port_mut(port), n, self.lanes.iter().map(|lane| lane.resamples));
        }
    }

    fn check_faults(&mut self, program: &StepPlan, locate: Locate<'_>) -> Result<()> {
        let n = self.plan.settings.particles;
        if let Some((code, value)) = program.fault.zip(program.culprit) {
            let (machine, model) = (self.machine.as_mut(), &self.plan.problem.model);
            return Fault { code, value }.check(machine, model, &program.checks, |row| locate(row / n));
        }
        let codes = program.fault.map_or(&[][..], |fault| self.machine.port(fault));
        if let Some(row) = codes.iter().position(|&code| code > T::ZERO) {
            let check = &program.checks[(codes[row].get() as usize).clamp(1, program.checks.len()) - 1];
            return Err(failure(&self.plan.problem.model, check, None, Some(locate(row / n))));
        }
        if let Some(port) = program.f16_mean_square {
            let of_lanes = self.machine.port(port).iter().step_by(n).map(|value| value.get());
            self.f16_mean_square = of_lanes.fold(self.f16_mean_square, f64::max);
        }
        Ok(())
    }

    fn absorb_weights(&mut self, program: &StepPlan, step: usize, locate: Locate<'_>) -> Result<()> {
        let logs = self.machine.port(program.log_weight).chunks_exact(self.plan.settings.particles);
        for (index, (lane, logs)) in self.lanes.iter_mut().zip(logs).enumerate() {
            lane.log_estimate += lane.weights.absorb(logs, self.interpreter.parallel).map_err(|fault| {
                let place = locate(index);
                place.numerical(match fault {
                    Unusable::AllZero if self.plan.problem.is_simulated() => format!(
                        "no particle can explain the row at {place}: every one has weight 0. Check the data and the \
                         parameters, let the observation allow for more, or raise the setting `particles`"
                    ),
                    Unusable::AllZero => format!(
                        "every particle has weight 0 at {place}: the model cannot have made this observation. \
                         Check the data and the parameters"
                    ),
                    Unusable::NotANumber => {
                        format!("a weight is not a number at {place}: a formula overflowed or divided by 0 there")
                    }
                })
                .cured_by(match fault {
                    Unusable::AllZero => self.plan.problem.is_simulated().then_some(Remedy::Particles),
                    Unusable::NotANumber => Some(Remedy::Headroom),
                })
            })?;
            lane.watch.see_weights(step, &lane.weights);
        }
        Ok(())
    }

    fn show_clouds(&mut self, program: &StepPlan, step: usize) {
        let d = self.plan.problem.sizes.state;
        let clouds = self.machine.port(program.state).chunks_exact(self.plan.settings.particles * d);
        for (lane, cloud) in
            self.lanes.iter_mut().zip(clouds).filter(|(lane, _)| lane.watch.wants_cloud(step))
        {
            lane.watch.see_cloud(step, cloud, d, &self.plan.problem.traits.flow.renewed);
        }
    }

    fn record(
        &mut self,
        kind: StepKind,
        ancestry: Ancestry,
        lanes: usize,
        ancestors: std::ops::Range<usize>,
    ) {
        let Self { plan, machine, tape, .. } = self;
        let program = plan.step(kind, ancestry);
        let lanes = &self.lanes[..lanes];
        let n = plan.settings.particles;
        let particles =
            append(&mut tape.values, |store| store.extend_from_slice(machine.port(program.state)));
        let weights = append(&mut tape.values, |store| {
            lanes.iter().for_each(|lane| store.extend(lane.weights.normalised().map(T::of)));
        });
        let log_weights =
            append(&mut tape.values, |store| store.resize(store.len() + lanes.len() * n, T::ZERO));
        for (out, lane) in tape.values[log_weights.clone()].chunks_exact_mut(n).zip(lanes) {
            lane.weights.write_logs(out);
        }
        let saved = append(&mut tape.values, |store| {
            program.saved.iter().for_each(|&id| store.extend_from_slice(machine.port(id)));
        });
        let resampled =
            append(&mut tape.resampled, |store| store.extend(lanes.iter().map(|lane| lane.resamples)));
        tape.entries.push(Entry {
            kind,
            ancestry,
            particles,
            weights,
            log_weights,
            saved,
            ancestors,
            resampled,
        });
    }

    /// After `retreat`, the adjoints of that step's log weights.
    pub(crate) fn weight_adjoints(&self) -> &[f64] {
        &self.weight_adjoints
    }

    /// Passes the adjoint of log p̂ back through a step whose feeds are loaded; steps go from last to
    /// first. The adjoints of the feeds of `levels` are then readable.
    pub(crate) fn retreat(&mut self, step: usize, levels: &[Level], supplier: Supplier<'_, T>) -> Result<()> {
        let plan = Arc::clone(&self.plan);
        let kept = self.tape.step(step);
        let program = plan.step(kept.kind, kept.ancestry);
        let frame = self.enter(step, kept.resampled.len());
        self.adjoin_weights(step);
        self.restore(step, program)?;
        self.run(&program.backward, frame, supplier)?;
        self.machine.fetch(program.weight_adjoint.as_slice(), levels)?;
        self.carried_adjoints.clear();
        if let Some(adjoint) = program.weight_adjoint {
            self.carried_adjoints.extend(self.machine.port(adjoint).iter().map(|value| value.get()));
        }
        self.lanes_with_adjoint = program.state_adjoint.map_or(0, |_| frame.lanes);
        program.state_adjoint.map_or(Ok(()), |adjoint| self.machine.carry(adjoint, plan.state_adjoint))
    }

    /// log p̂ has log Σv, and the next step has log w = log v − log Σv.
    fn adjoin_weights(&mut self, step: usize) {
        let n = self.plan.settings.particles;
        let weights = self.tape.step(step).weights;
        self.carried_adjoints.resize(weights.len(), 0.0);
        self.weight_adjoints.clear();
        for (carried, weights) in self.carried_adjoints.chunks_exact(n).zip(weights.chunks_exact(n)) {
            let rest = 1.0 - carried.iter().sum::<f64>();
            self.weight_adjoints
                .extend(carried.iter().zip(weights).map(|(carried, weight)| carried + rest * weight.get()));
        }
    }

    /// Gives the machine all that the backward program of a step reads.
    fn restore(&mut self, step: usize, program: &StepPlan) -> Result<()> {
        let Self { plan, machine, tape, .. } = self;
        let n = plan.settings.particles;
        let (now, before) = (tape.step(step), tape.step(step.saturating_sub(1)));
        if program.backward.reads_indices {
            machine.indices_mut().copy_from_slice(now.ancestors);
        }
        if program.backward_takes_state {
            machine.port_mut(program.state).copy_from_slice(now.particles);
        }
        let mut saved = now.saved;
        for &id in &program.saved {
            saved = fill_from(machine.port_mut(id), saved);
        }
        let port_of = |input: Input| program.backward.input(input);
        // The step before may have had more lanes: the running ones are the first.
        for (input, kept) in [(Input::State, before.particles), (Input::LogWeights, before.log_weights)] {
            if let Some(port) = port_of(input) {
                fill_from(machine.port_mut(port), kept);
            }
        }
        if let Some(port) = port_of(Input::Resampled) {
            fill_lanes(machine.port_mut(port), n, now.resampled.iter().copied());
        }
        if let Some(port) = port_of(Input::WeightAdjoint) {
            convert(&self.weight_adjoints, machine.port_mut(port));
        }
        // The last particles of a lane have no adjoint yet.
        if let Some(port) =
            port_of(Input::StateAdjoint).filter(|_| self.lanes_with_adjoint < now.resampled.len())
        {
            if self.lanes_with_adjoint > 0 {
                machine.fetch(&[port], &[])?;
            }
            machine.port_mut(port)[self.lanes_with_adjoint * n * plan.problem.sizes.state..].fill(T::ZERO);
        }
        Ok(())
    }
}

/// Fills `port` from the start of `values`, and returns the rest of them.
fn fill_from<'a, T: Real>(port: &mut [T], values: &'a [T]) -> &'a [T] {
    let (taken, rest) = values.split_at(port.len());
    port.copy_from_slice(taken);
    rest
}

/// Gives all `n` rows of each lane its flag, as 1 or 0.
fn fill_lanes<T: Real>(port: &mut [T], n: usize, flags: impl Iterator<Item = bool>) {
    port.chunks_exact_mut(n).zip(flags).for_each(|(out, flag)| out.fill(T::of(f64::from(flag))));
}
