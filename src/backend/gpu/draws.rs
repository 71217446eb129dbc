//! The dispatches of a simulator: its draws, and the body of its loop at a given substep.

use std::borrow::Cow;

use super::dispatch::{Dispatch, Job};
use super::memory::{Memory, Tensor};
use super::planner::{Launch, Planner};
use crate::error::Result;
use crate::graph::code::Code;
use crate::graph::substeps::Substep;
use crate::graph::{Level, Sampler};
use crate::random::IDENTITY_BITS;

impl Planner<'_> {
    pub(super) fn draw(
        &mut self,
        sampler: Sampler,
        identity: u32,
        width: usize,
        args: &[Tensor],
        out: &Tensor,
    ) -> Result<()> {
        let is = |wanted: Sampler| usize::from(sampler == wanted);
        let constants = [
            ("WIDTH", width),
            ("ARGUMENTS", args.len()),
            ("NORMAL", is(Sampler::Normal)),
            ("UNIFORM", is(Sampler::Uniform)),
            ("LOG_GAMMA", is(Sampler::LogGamma)),
            ("POISSON", is(Sampler::Poisson)),
            ("BINOMIAL", is(Sampler::Binomial)),
        ];
        let keys = self.memory.keys.clone();
        self.memory.parts().try_for_each(|part| {
            self.launch(Launch {
                shader: self.shader("draw.wgsl", &constants),
                reads: [&keys].into_iter().chain(args.iter().map(|arg| &arg[part])).collect(),
                writes: vec![&out[part]],
                job: Job { draw: identity, ..self.memory.job(part, part) },
                grid: self.grid(move |job| (job.lanes * job.rows) as usize * width),
                thread_work: if args.is_empty() { 300 } else { 1500 },
            })
        })
    }
}

/// `dispatch` with the random numbers and the step record of a substep. The step records stand last among the feeds,
/// and a loop's body has no kernel that gives `feed_offset` another meaning.
pub(super) fn in_substep<'d>(
    dispatch: &'d Dispatch,
    substep: Substep,
    code: &Code,
    memory: &Memory,
) -> Cow<'d, Dispatch> {
    if substep == Substep::default() {
        return Cow::Borrowed(dispatch);
    }
    let mut job = dispatch.job;
    job.draw |= substep.number << IDENTITY_BITS;
    if job.feed_offset as usize >= memory.region(Level::Step).start {
        job.feed_offset += (substep.slot * code.step_width()) as u32;
    }
    Cow::Owned(Dispatch { job, ..dispatch.clone() })
}
