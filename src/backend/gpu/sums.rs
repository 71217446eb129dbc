//! Plans the sums over rows: totals, averages, and the adjoint of a gather.

use std::sync::Arc;

use super::dispatch::{Dispatch, Job};
use super::memory::Tensor;
use super::planner::{ACCESS_WORK, Launch, Planner};
use crate::error::Result;
use crate::graph::code::Operand;
use crate::graph::{Sink, SinkKind};

/// The rows of a block for a total, and the range of those for a scatter. With the most rows in a part,
/// and `SCATTER_SPAN` coordinates, these keep the loops within their budget.
const TOTAL_BLOCK: usize = 256;
const SCATTER_BLOCKS: (usize, usize) = (128, 1024);
/// A thread of a team takes at least this many terms.
const TERMS_FOR_A_THREAD: usize = 4;
const SCATTER_SPAN: usize = 8;
/// The most blocks, and block sums, that are in hand at once.
const MAX_BLOCKS: usize = 1 << 14;
const MAX_BLOCK_SUMS: usize = 1 << 22;

/// Where sums over rows go: a buffer, lane 0's place in it, and the stride between lanes, 0 for one sum of all.
struct Target<'b> {
    buffer: &'b wgpu::Buffer,
    offset: usize,
    stride: usize,
    overwrites: bool,
}

impl Planner<'_> {
    /// The threads that share `sums` sums of this many terms each, and their constants for `team.wgsl`.
    fn team(&self, terms: usize, sums: usize) -> (usize, [(&'static str, usize); 3]) {
        let team = 1 << (terms / TERMS_FOR_A_THREAD).clamp(1, self.tuning.team).ilog2();
        (team, [("TEAM", team), ("HAS_TEAM", usize::from(team > 1)), ("SUMS", sums)])
    }

    /// Sums blocks of rows of one part: `right`'s, or its outer products with `left`'s. A block has at most `terms` rows in use.
    fn row_sums(
        &self,
        job: Job,
        (block, terms): (usize, usize),
        left: Option<(&wgpu::Buffer, usize)>,
        right: (&wgpu::Buffer, usize),
        sums: &wgpu::Buffer,
    ) -> Result<Dispatch> {
        let (tile, (left_buffer, left_width)) =
            (if left.is_some() { 4 } else { 1 }, left.unwrap_or((right.0, 1)));
        let tiles = left_width.div_ceil(tile) * right.1.div_ceil(tile);
        let sizes = [
            ("BLOCK", block),
            ("OUTER", usize::from(left.is_some())),
            ("LEFT", left_width),
            ("RIGHT", right.1),
            ("TILE", tile),
        ];
        let blocks = move |job: &Job| {
            (job.lanes * job.rows.div_ceil(block as u32)).min(job.range_end).saturating_sub(job.range_start)
        };
        let (team, team_sizes) = self.team(terms, tile * tile);
        let grid = self.grid(move |job| blocks(job) as usize * tiles * team);
        self.bind(Launch {
            shader: self.shader("row_sums.wgsl", &[&sizes[..], &team_sizes].concat()),
            reads: vec![left_buffer, right.0],
            writes: vec![sums],
            job,
            grid,
            thread_work: terms.div_ceil(team) * tile * 2 * ACCESS_WORK,
        })
    }

    /// Passes on the children of part `other`.
    pub(super) fn scatter(
        &mut self,
        other: usize,
        width: usize,
        values: &Tensor,
        out: &Tensor,
    ) -> Result<()> {
        // A parent of all sums the ends of two blocks, and all the blocks between.
        let rows = self.memory.rows(other).len();
        let block = rows.isqrt().next_power_of_two().clamp(SCATTER_BLOCKS.0, SCATTER_BLOCKS.1);
        let blocks = self.memory.capacity.lanes * rows.div_ceil(block);
        let (sums, indices) =
            (self.memory.scratch("block sums", blocks * width)?, Arc::clone(&self.memory.indices));
        if rows >= block {
            let job = Job { range_end: blocks as u32, ..self.memory.job(other, other) };
            self.dispatches.push(self.row_sums(job, (block, block), None, (&values[other], width), &sums)?);
        }
        self.memory.parts().try_for_each(|own| {
            self.launch(Launch {
                shader: self
                    .shader("scatter.wgsl", &[("WIDTH", width), ("BLOCK", block), ("SPAN", SCATTER_SPAN)]),
                reads: vec![&values[other], &indices[other], &sums],
                writes: vec![&out[own]],
                job: Job { resumes: u32::from(other > 0), ..self.memory.job(own, other) },
                grid: self.grid(move |job| (job.lanes * job.rows) as usize * width.div_ceil(SCATTER_SPAN)),
                thread_work: ACCESS_WORK * (40 + 3 * SCATTER_SPAN),
            })
        })
    }

    /// Sums over all rows, by blocks and then over the blocks.
    fn total(
        &mut self,
        left: Option<(&Tensor, usize)>,
        right: (&Tensor, usize),
        target: &Target<'_>,
    ) -> Result<()> {
        let (width, joins_lanes) = (left.map_or(1, |left| left.1) * right.1, target.stride == 0);
        let at_once = (MAX_BLOCK_SUMS.min(self.tuning.binding_bytes / 4) / width).clamp(1, MAX_BLOCKS);
        for part in self.memory.parts() {
            let (lanes, rows) = (self.memory.capacity.lanes, self.memory.rows(part).len());
            let blocks = if joins_lanes {
                (lanes * rows).div_ceil(TOTAL_BLOCK)
            } else {
                lanes * rows.div_ceil(TOTAL_BLOCK)
            };
            let sums = self.memory.scratch("block sums", blocks.min(at_once) * width)?;
            let terms = if joins_lanes { blocks } else { blocks / lanes }.min(at_once);
            let (team, team_sizes) = self.team(terms, 1);
            let sizes = [("WIDTH", width), ("BLOCK", TOTAL_BLOCK), ("RECORD_STRIDE", target.stride)];
            for start in (0..blocks).step_by(at_once) {
                let job = Job {
                    range_start: start as u32,
                    range_end: blocks.min(start + at_once) as u32,
                    resumes: u32::from(!target.overwrites || part + start > 0),
                    feed_offset: target.offset as u32,
                    ..self.memory.job(part, part)
                };
                let by_blocks = self.row_sums(
                    job,
                    (TOTAL_BLOCK, TOTAL_BLOCK.min(if joins_lanes { lanes * rows } else { rows })),
                    left.map(|(tensor, width)| (&tensor[part], width)),
                    (&right.0[part], right.1),
                    &sums,
                )?;
                let over_blocks = self.bind(Launch {
                    shader: self.shader("total.wgsl", &[sizes, team_sizes].concat()),
                    reads: vec![&sums],
                    writes: vec![target.buffer],
                    job,
                    grid: self.grid(move |job| job.lanes as usize * width * team),
                    thread_work: ACCESS_WORK * (2 + terms / team),
                })?;
                self.dispatches
                    .extend([by_blocks, over_blocks].map(|dispatch| Dispatch { joins_lanes, ..dispatch }));
            }
        }
        Ok(())
    }

    pub(super) fn average(&mut self, width: usize, values: &Tensor, out: &Tensor) -> Result<()> {
        let totals = self.memory.scratch("totals", self.memory.capacity.lanes * width)?;
        self.total(
            None,
            (values, width),
            &Target { buffer: &totals, offset: 0, stride: width, overwrites: true },
        )?;
        self.memory.parts().try_for_each(|part| {
            let (shader, job, grid) = (
                self.shader("average.wgsl", &[("WIDTH", width)]),
                self.memory.job(part, part),
                self.thread_for_each_row(),
            );
            self.launch(Launch {
                shader,
                reads: vec![&totals],
                writes: vec![&out[part]],
                job,
                grid,
                thread_work: 2 * ACCESS_WORK * width,
            })
        })
    }

    pub(super) fn sink(&mut self, sink: &Sink<Operand>) -> Result<()> {
        let (args, (offset, stride), adjoints) =
            (self.tensors(&sink.args)?, self.feed(sink.feed), self.memory.adjoints.clone());
        let arg = |position: usize| (&args[position], sink.args[position].width);
        let left = (sink.kind == SinkKind::Outer).then(|| arg(0));
        self.total(
            left,
            arg(args.len() - 1),
            &Target { buffer: &adjoints, offset, stride, overwrites: false },
        )
    }
}
