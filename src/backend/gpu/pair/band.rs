//! Plans the pair kernel over the shifts of `ipf`.

use std::sync::Arc;

use super::Meeting;
use super::pass::Direction;
use crate::backend::gpu::dispatch::Job;
use crate::backend::gpu::memory::PART_MULTIPLE;
use crate::backend::gpu::planner::{Launch, Planner};
use crate::backend::gpu::tuning::LOOP_BUDGET;
use crate::error::Result;

impl Planner<'_> {
    /// One pass of part `own` over its partners in part `other`.
    pub(super) fn band(
        &mut self,
        meeting: &Meeting<'_>,
        shifts: usize,
        own: usize,
        other: usize,
        out: &wgpu::Buffer,
    ) -> Result<()> {
        let (pass, indices) = (&meeting.pass, Arc::clone(&self.memory.indices));
        let (d, part_rows) = (pass.pairs.d, self.memory.rows(0).len());
        // A power of two, so that a range of shifts lies in one part of the indices.
        let span = (1 << ((LOOP_BUDGET - pass.output_width()) / (2 * d + 4)).ilog2()).min(PART_MULTIPLE);
        let mut sides = [meeting.own.buffers(own), meeting.other.buffers(other)];
        if pass.direction == Direction::ByColumns {
            sides.reverse();
        }
        let [[points, state, weights, _], [means, biases, _, precisions]] = sides;
        (0..shifts).step_by(span).try_for_each(|start| {
            let (count, range_start) = (span.min(shifts - start), (start % part_rows) as u32);
            self.launch(Launch {
                shader: self.shader("band.wgsl", &[pass.layout(), pass.role()].concat()),
                reads: vec![&indices[start / part_rows], points, state, weights, biases, means, precisions],
                writes: vec![out],
                job: Job {
                    range_start,
                    range_end: range_start + count as u32,
                    resumes: u32::from(other + start > 0),
                    ..self.memory.job(own, other)
                },
                grid: self.thread_for_each_row(),
                thread_work: 100 * count * (d + 1),
            })
        })
    }
}
