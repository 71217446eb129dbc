//! A plan on a device: the machines that run it, and the memory that they take.

use std::sync::Arc;

use super::engine::Engine;
use crate::backend::cpu::{Cpu, PARALLEL_WORK};
use crate::backend::gpu::{Capacity, Gpu, GpuMachine};
use crate::backend::{Machine, Real};
use crate::error::{Result, fail};
use crate::graph::Level;
use crate::host::problem::Problem;
use crate::method::plan::{Backward, Needs, Plan};

/// A tape of at most this many numbers stays in the cache, where keeping a value beats computing it again.
const SMALL_TAPE: usize = 1 << 22;
/// The host's weights and their logs, draws, ancestors and adjoints.
const HOST_BYTES_PER_PARTICLE: f64 = 48.0;

/// A number type, with the machines that work in it.
pub(crate) trait Number: Real {
    fn gpu_machine(gpu: &Arc<Gpu>, plan: &Plan, capacity: Capacity) -> Result<Box<dyn Machine<Self>>>;
}

impl Number for f32 {
    fn gpu_machine(gpu: &Arc<Gpu>, plan: &Plan, capacity: Capacity) -> Result<Box<dyn Machine<Self>>> {
        Ok(Box::new(GpuMachine::new(gpu, &plan.levels.particle, capacity)?))
    }
}

impl Number for f64 {
    fn gpu_machine(_: &Arc<Gpu>, _: &Plan, _: Capacity) -> Result<Box<dyn Machine<Self>>> {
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
    /// The device for `lanes` lanes of `plan` at a time.
    pub(crate) fn device_for(engine: &Engine, plan: &Plan, lanes: usize) -> Option<Arc<Gpu>> {
        engine.gpu_for(plan.lane_work().total * lanes as f64, plan.settings.precision)
    }

    pub(crate) fn new(engine: &Engine, gpu: Option<Arc<Gpu>>, plan: &Arc<Plan>) -> Result<Self> {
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
        match &self.gpu {
            Some(gpu) => T::gpu_machine(gpu, &self.plan, capacity),
            None => Ok(Box::new(Cpu::new(self.plan.levels.compiled(Level::Particle), self.parallel))),
        }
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
        n * (numbers * size_of::<T>() as f64 + HOST_BYTES_PER_PARTICLE)
    }
}
