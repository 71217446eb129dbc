//! A plan on a device: the machines that run it, and the memory that they take.

use std::sync::Arc;

use super::engine::Engine;
use crate::backend::cpu::{Cpu, PARALLEL_WORK};
use crate::backend::gpu::{Capacity, Gpu, GpuMachine};
use crate::backend::{Machine, Real};
use crate::error::{ErrorKind, Result, fail};
use crate::graph::Level;
use crate::host::problem::Problem;
use crate::method::plan::{Backward, Needs, Plan};
use crate::settings::{Device, Method};

/// A tape of at most this many numbers stays in the cache, where keeping a value beats computing it again.
const SMALL_TAPE: usize = 1 << 22;
/// A particle's share of a usual lattice's sums and nodes.
const LATTICE_BYTES_PER_AXIS: f64 = 48.0;
/// The host's weights and their logs, draws, ancestors and adjoints.
const HOST_BYTES_PER_PARTICLE: f64 = 48.0;

/// What `auto` supposes of a laptop, whatever the machine, so that its choice depends on the job alone.
/// The rates are in operations on one number, each second.
const CPU_RATE: f64 = 2e10;
const GPU_RATE: f64 = 2e11;
const START_SECONDS: f64 = 0.5;
const ROUND_TRIP_SECONDS: f64 = 1e-3;
const SECONDS_TO_MOVE_A_NUMBER: f64 = 1e-9;
/// The iterations of a transport plan, each of which is a round trip.
const TRANSPORT_TRIPS: f64 = 20.0;
/// How many times as fast a GPU's step must promise to be.
const LEAST_GAIN: f64 = 1.5;

/// All that a plan is expected to be asked for.
#[derive(Clone, Copy)]
pub(crate) struct Workload {
    /// At a time.
    pub(crate) lanes: usize,
    /// One after another, over all calls.
    pub(crate) steps: usize,
}

impl Workload {
    /// Whether a hardware GPU would finish it sooner, start-up included. The host's own work is the same for both.
    fn pays_for_a_gpu(self, plan: &Plan) -> bool {
        let (lanes, has_backward) = (self.lanes as f64, plan.needs.backward != Backward::None);
        let work = plan.lane_work().total * lanes;
        let passes = if has_backward { 2.0 } else { 1.0 };
        let trips = passes * if plan.settings.method == Method::Dpf { TRANSPORT_TRIPS } else { 1.0 };
        // Ancestors and weights go up, and weights come down. A tape goes both ways.
        let moved = 3 + if has_backward { 2 * plan.tape_width() } else { 0 };
        let moving = lanes * (plan.settings.particles * moved) as f64 * SECONDS_TO_MOVE_A_NUMBER;
        let (on_cpu, on_gpu) = (work / CPU_RATE, work / GPU_RATE + trips * ROUND_TRIP_SECONDS + moving);
        on_cpu > LEAST_GAIN * on_gpu && (on_cpu - on_gpu) * self.steps as f64 > START_SECONDS
    }
}

/// A number type, with the machines that work in it.
pub(crate) trait Number: Real {
    fn on_gpu(machine: GpuMachine) -> Result<Box<dyn Machine<Self>>>;
}

impl Number for f32 {
    fn on_gpu(machine: GpuMachine) -> Result<Box<dyn Machine<Self>>> {
        Ok(Box::new(machine))
    }
}

impl Number for f64 {
    fn on_gpu(_: GpuMachine) -> Result<Box<dyn Machine<Self>>> {
        fail!(Usage, "the setting `precision = f64` runs on the CPU only: use the setting `device = cpu`")
    }
}

#[derive(Clone)]
pub(crate) struct Placement {
    pub(crate) engine: Engine,
    pub(crate) gpu: Option<Arc<Gpu>>,
    pub(crate) plan: Arc<Plan>,
    /// Whether one lane is enough work to share among threads.
    pub(crate) parallel: bool,
}

impl Placement {
    pub(crate) fn device_for(engine: &Engine, plan: &Plan, workload: Workload) -> Option<Arc<Gpu>> {
        engine.gpu_for(workload.pays_for_a_gpu(plan), plan.settings.precision)
    }

    /// Gives `start` the plan on the device for `workload`. If that is a GPU that `auto` chose, and it fails
    /// or cannot hold the job, `start` is given the CPU.
    pub(crate) fn start<R>(
        engine: &Engine,
        plan: &Arc<Plan>,
        workload: Workload,
        mut start: impl FnMut(Self) -> Result<R>,
    ) -> Result<R> {
        let gpu = Self::device_for(engine, plan, workload);
        let may_fall_back = gpu.is_some() && engine.device() == Device::Auto;
        match start(Self::new(engine, gpu, plan)?) {
            Err(error) if may_fall_back && matches!(error.kind(), ErrorKind::Device | ErrorKind::Limit) => {
                if error.kind() == ErrorKind::Device {
                    engine.give_up_gpu();
                }
                start(Self::new(engine, None, plan)?)
            }
            outcome => outcome,
        }
    }

    fn new(engine: &Engine, gpu: Option<Arc<Gpu>>, plan: &Arc<Plan>) -> Result<Self> {
        let mut plan = Arc::clone(plan);
        let particles = plan.settings.particles;
        if gpu.is_none() && plan.needs.backward == Backward::Gradient {
            let roomy = Plan::new(&plan.problem, plan.settings, Needs { keeps_more: true, ..plan.needs })?;
            if roomy.tape_width().saturating_mul(particles).saturating_mul(plan.problem.sizes.steps)
                <= SMALL_TAPE
            {
                plan = Arc::new(roomy);
            }
        }
        let parallel = engine.threads() > 1 && plan.lane_work().dearest_kernel >= PARALLEL_WORK as f64;
        Ok(Self { engine: engine.clone(), gpu, plan, parallel })
    }

    pub(crate) fn problem(&self) -> &Problem {
        &self.plan.problem
    }

    pub(crate) fn describe(&self) -> String {
        self.engine.describe(self.gpu.as_deref())
    }

    pub(crate) fn machine<T: Number>(&self, capacity: Capacity) -> Result<Box<dyn Machine<T>>> {
        let Some(gpu) = &self.gpu else {
            return Ok(Box::new(Cpu::new(self.plan.levels.compiled(Level::Particle), self.parallel)));
        };
        let code = &self.plan.levels.particle;
        let mut machine = GpuMachine::new(gpu, code, capacity)?;
        // A kernel that fails to compile must do so while the CPU can still take over.
        if self.engine.device() == Device::Auto {
            machine.prepare(0..code.segments.len())?;
        }
        T::on_gpu(machine)
    }

    /// What makes a run that does not fit in memory smaller.
    pub(crate) fn what_to_lower(&self, keeps_steps: bool) -> &'static str {
        let code = &self.plan.levels.particle;
        if code.step_width() > self.plan.settings.particles * code.max_width() {
            "the number of observed columns, or the length of the data"
        } else if keeps_steps {
            "the setting `particles`, or the length of the data"
        } else {
            "the setting `particles`"
        }
    }

    /// The bytes that a lane takes when `kept_steps` steps are kept.
    pub(crate) fn lane_bytes<T>(&self, kept_steps: usize) -> f64 {
        let code = &self.plan.levels.particle;
        let n = self.plan.settings.particles as f64;
        // A GPU's ports have a copy on the host, and another on the way there.
        let copies =
            if self.gpu.is_some() { code.ports.values().sum::<usize>() + code.max_width() } else { 0 };
        let numbers = (self.plan.levels.compiled(Level::Particle).row_numbers + copies) as f64
            + kept_steps as f64 * (self.plan.tape_width() + 1) as f64;
        let axes = if code.may_take_lattice() { self.problem().sizes.state as f64 } else { 0.0 };
        n * (numbers * size_of::<T>() as f64 + HOST_BYTES_PER_PARTICLE + axes * LATTICE_BYTES_PER_AXIS)
    }
}
