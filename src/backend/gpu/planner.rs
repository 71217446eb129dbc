//! Turns a segment into dispatches, once for each machine.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::dispatch::{Dispatch, Grid, Job};
use super::fuse::{self, Run, Unit};
use super::memory::{Memory, Tensor};
use super::shader::Shader;
use super::submit::Submitter;
use super::tuning::Tuning;
use crate::error::Result;
use crate::graph::code::{Code, Instruction, Operand, Segment, Source};
use crate::graph::{Id, Op, Sink, SinkKind};

/// The rows summed by one thread, for a total and for a scatter. With the most rows in a part,
/// and `SCATTER_SPAN` coordinates, these keep the loops within their budget.
const TOTAL_BLOCK: usize = 256;
const SCATTER_BLOCK: usize = 1024;
const SCATTER_SPAN: usize = 8;
/// The most blocks, and block sums, that are in hand at once.
const MAX_BLOCKS: usize = 1 << 14;
const MAX_BLOCK_SUMS: usize = 1 << 22;
/// A load or store, in operations on one number.
const ACCESS_WORK: usize = 16;

/// A dispatch before it is bound.
pub(super) struct Launch<'b> {
    pub(super) shader: Shader,
    pub(super) reads: Vec<&'b wgpu::Buffer>,
    pub(super) writes: Vec<&'b wgpu::Buffer>,
    pub(super) job: Job,
    pub(super) grid: Grid,
    pub(super) thread_work: usize,
}

/// Where sums over rows go: a buffer, lane 0's place in it, and the stride between lanes, 0 for one sum of all.
struct Target<'b> {
    buffer: &'b wgpu::Buffer,
    offset: usize,
    stride: usize,
    overwrites: bool,
}

pub(super) struct Planner<'a> {
    pub(super) code: &'a Code,
    pub(super) memory: &'a mut Memory,
    pub(super) tuning: Tuning,
    submitter: &'a Submitter,
    /// The segment's own values that are still needed, with their widths.
    held: BTreeMap<Id, (usize, Tensor)>,
    pub(super) dispatches: Vec<Dispatch>,
}

impl<'a> Planner<'a> {
    pub(super) fn plan(
        code: &'a Code,
        segment: &Segment,
        memory: &'a mut Memory,
        submitter: &'a Submitter,
    ) -> Result<Vec<Dispatch>> {
        let mut planner = Self {
            code,
            tuning: memory.gpu.tuning,
            memory,
            submitter,
            held: BTreeMap::new(),
            dispatches: Vec::new(),
        };
        let units = fuse::units(code, segment);
        let last_use: BTreeMap<Id, usize> = units
            .iter()
            .enumerate()
            .flat_map(|(at, unit)| unit.inputs().into_iter().map(move |id| (id, at)))
            .collect();
        let sunk: BTreeSet<Id> =
            segment.sinks.iter().flat_map(|sink| &sink.args).filter_map(|arg| arg.value()).collect();
        for (at, unit) in units.iter().enumerate() {
            match unit {
                Unit::Run(run) => planner.map(run)?,
                Unit::Single(instruction) => planner.single(instruction)?,
            }
            unit.inputs()
                .into_iter()
                .filter(|id| last_use[id] == at && !sunk.contains(id))
                .for_each(|id| planner.release(id));
        }
        segment.sinks.iter().try_for_each(|sink| planner.sink(sink))?;
        sunk.into_iter().for_each(|id| planner.release(id));
        Ok(planner.dispatches)
    }

    fn release(&mut self, id: Id) {
        if let Some((width, tensor)) = self.held.remove(&id) {
            self.memory.give_back(width, tensor);
        }
    }

    fn tensor(&mut self, id: Id) -> Result<Tensor> {
        match self.code.ports.get(&id) {
            Some(&width) => self.memory.port(id, width),
            None => Ok(Arc::clone(&self.held[&id].1)),
        }
    }

    fn tensors(&mut self, args: &[Operand]) -> Result<Vec<Tensor>> {
        args.iter().filter_map(|arg| arg.value()).map(|id| self.tensor(id)).collect()
    }

    fn output(&mut self, instruction: &Instruction) -> Result<Tensor> {
        if !self.code.ports.contains_key(&instruction.id) {
            self.held.insert(instruction.id, (instruction.width, self.memory.take(instruction.width)?));
        }
        self.tensor(instruction.id)
    }

    /// Lane 0's place among the feeds, and the stride between lanes.
    fn feed(&self, operand: Operand) -> (usize, usize) {
        let Source::Feed(level, offset) = operand.source else {
            unreachable!("matrices and sinks are feeds")
        };
        (self.memory.region(level).start + offset, self.memory.region(level).stride)
    }

    pub(super) fn shader(&self, file: &'static str, constants: &[(&'static str, usize)]) -> Shader {
        Shader::new(file, self.tuning.threads, constants)
    }

    /// The workgroups for this many threads.
    pub(super) fn grid(&self, count: impl Fn(&Job) -> usize + Send + Sync + 'static) -> Grid {
        let threads = self.tuning.threads;
        Arc::new(move |job| count(job).div_ceil(threads))
    }

    pub(super) fn thread_for_each_row(&self) -> Grid {
        self.grid(|job| (job.lanes * job.rows) as usize)
    }

    pub(super) fn bind(&self, launch: Launch<'_>) -> Result<Dispatch> {
        let pipeline = self.memory.gpu.pipeline(&launch.shader, launch.reads.len(), launch.writes.len())?;
        let bind_group = self.submitter.bind(&pipeline, &[launch.reads, launch.writes].concat())?;
        let group_work = (launch.thread_work.max(1) * launch.shader.constant("THREADS")) as f64;
        Ok(Dispatch {
            pipeline,
            bind_group,
            job: launch.job,
            grid: launch.grid,
            window: 0,
            group_work,
            joins_lanes: false,
        })
    }

    pub(super) fn launch(&mut self, launch: Launch<'_>) -> Result<()> {
        self.dispatches.push(self.bind(launch)?);
        Ok(())
    }

    fn map(&mut self, run: &Run<'_>) -> Result<()> {
        let inputs = run.inputs.iter().map(|&id| self.tensor(id)).collect::<Result<Vec<_>>>()?;
        let outputs = run.outputs.iter().map(|output| self.output(output)).collect::<Result<Vec<_>>>()?;
        let ([constants, steps], [before, each, after], feeds) =
            (self.memory.regions, run.calls(), self.memory.feeds.clone());
        let sizes = [
            ("WIDTH", run.width),
            ("INPUTS", inputs.len()),
            ("OUTPUTS", outputs.len()),
            ("CONSTANT_STRIDE", constants.stride),
            ("STEP_STRIDE", steps.stride),
        ];
        let shader = self
            .shader("map.wgsl", &sizes)
            .splice("BEFORE", before)
            .splice("EACH", each)
            .splice("AFTER", after);
        self.memory.parts().try_for_each(|part| {
            self.launch(Launch {
                shader: shader.clone(),
                reads: [&feeds].into_iter().chain(inputs.iter().map(|input| &input[part])).collect(),
                writes: outputs.iter().map(|output| &output[part]).collect(),
                job: Job { feed_offset: steps.start as u32, ..self.memory.job(part, part) },
                grid: self.thread_for_each_row(),
                thread_work: run.width
                    * (4 * run.members.len() + ACCESS_WORK * (inputs.len() + outputs.len())),
            })
        })
    }

    fn single(&mut self, instruction: &Instruction) -> Result<()> {
        let (args, out, width) =
            (self.tensors(&instruction.args)?, self.output(instruction)?, instruction.width);
        let mut parts = self.memory.parts();
        match instruction.op {
            Op::Noise => parts.try_for_each(|part| self.noise(part, width, &out)),
            Op::Draw(sampler, identity) => self.draw(sampler, identity, width, &args, &out),
            Op::Linear => parts.try_for_each(|part| self.linear(part, instruction, &args[0], &out)),
            Op::Gather | Op::First => {
                parts.try_for_each(|part| self.gather(part, instruction, &args[0], &out))
            }
            Op::Scatter => parts.try_for_each(|part| self.scatter(part, width, &args[0], &out)),
            Op::Average => self.average(width, &args[0], &out),
            _ => self.pair(instruction, &args, &out),
        }
    }

    fn noise(&mut self, part: usize, width: usize, out: &Tensor) -> Result<()> {
        let (keys, job) = (self.memory.keys.clone(), self.memory.job(part, part));
        let grid = self.grid(move |job| job.lanes as usize * (job.rows as usize * width).div_ceil(2));
        self.launch(Launch {
            shader: self.shader("noise.wgsl", &[("WIDTH", width)]),
            reads: vec![&keys],
            writes: vec![&out[part]],
            job,
            grid,
            thread_work: 200,
        })
    }

    fn linear(
        &mut self,
        part: usize,
        instruction: &Instruction,
        vectors: &Tensor,
        out: &Tensor,
    ) -> Result<()> {
        let ((offset, stride), inner, width) =
            (self.feed(instruction.args[1]), instruction.args[0].width, instruction.width);
        let ((most_rows, most_span), feeds) = (self.tuning.linear_tile, self.memory.feeds.clone());
        let span = width.div_ceil(width.div_ceil(most_span));
        let is_small = self.memory.stride() * width.div_ceil(span) < most_rows * self.tuning.busy_threads;
        let rows = if stride > 0 || is_small { 1 } else { most_rows };
        self.launch(Launch {
            shader: self.shader(
                "linear.wgsl",
                &[
                    ("INNER", inner),
                    ("WIDTH", width),
                    ("ROWS", rows),
                    ("SPAN", span),
                    ("RECORD_STRIDE", stride),
                ],
            ),
            reads: vec![&feeds, &vectors[part]],
            writes: vec![&out[part]],
            job: Job { feed_offset: offset as u32, ..self.memory.job(part, part) },
            grid: self
                .grid(move |job| ((job.lanes * job.rows) as usize).div_ceil(rows) * width.div_ceil(span)),
            thread_work: inner * (2 * rows * span + ACCESS_WORK * (rows + span)),
        })
    }

    /// Writes part `own`.
    fn gather(&mut self, own: usize, instruction: &Instruction, values: &Tensor, out: &Tensor) -> Result<()> {
        let (is_first, indices) = (instruction.op == Op::First, Arc::clone(&self.memory.indices));
        self.memory.parts().take(if is_first { 1 } else { usize::MAX }).try_for_each(|other| {
            self.launch(Launch {
                shader: self
                    .shader("gather.wgsl", &[("WIDTH", instruction.width), ("FIRST", usize::from(is_first))]),
                reads: vec![&values[other], &indices[own]],
                writes: vec![&out[own]],
                job: self.memory.job(own, other),
                grid: self.thread_for_each_row(),
                thread_work: 2 * ACCESS_WORK * (instruction.width + 1),
            })
        })
    }

    /// Sums blocks of rows of one part: `right`'s, or its outer products with `left`'s.
    fn row_sums(
        &self,
        job: Job,
        block: usize,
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
        let grid = self.grid(move |job| blocks(job) as usize * tiles);
        self.bind(Launch {
            shader: self.shader("row_sums.wgsl", &sizes),
            reads: vec![left_buffer, right.0],
            writes: vec![sums],
            job,
            grid,
            thread_work: block * tile * 2 * ACCESS_WORK,
        })
    }

    /// Passes on the children of part `other`.
    fn scatter(&mut self, other: usize, width: usize, values: &Tensor, out: &Tensor) -> Result<()> {
        let blocks = self.memory.capacity.lanes * self.memory.rows(other).len().div_ceil(SCATTER_BLOCK);
        let (sums, indices) =
            (self.memory.scratch("block sums", blocks * width)?, Arc::clone(&self.memory.indices));
        if self.memory.rows(other).len() >= SCATTER_BLOCK {
            let job = Job { range_end: blocks as u32, ..self.memory.job(other, other) };
            self.dispatches.push(self.row_sums(job, SCATTER_BLOCK, None, (&values[other], width), &sums)?);
        }
        self.memory.parts().try_for_each(|own| {
            self.launch(Launch {
                shader: self.shader(
                    "scatter.wgsl",
                    &[("WIDTH", width), ("BLOCK", SCATTER_BLOCK), ("SPAN", SCATTER_SPAN)],
                ),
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
                    TOTAL_BLOCK,
                    left.map(|(tensor, width)| (&tensor[part], width)),
                    (&right.0[part], right.1),
                    &sums,
                )?;
                let over_blocks = self.bind(Launch {
                    shader: self.shader(
                        "total.wgsl",
                        &[("WIDTH", width), ("BLOCK", TOTAL_BLOCK), ("RECORD_STRIDE", target.stride)],
                    ),
                    reads: vec![&sums],
                    writes: vec![target.buffer],
                    job,
                    grid: self.grid(move |job| job.lanes as usize * width),
                    thread_work: ACCESS_WORK
                        * (2 + if joins_lanes { blocks } else { blocks / lanes }.min(at_once)),
                })?;
                self.dispatches
                    .extend([by_blocks, over_blocks].map(|dispatch| Dispatch { joins_lanes, ..dispatch }));
            }
        }
        Ok(())
    }

    fn average(&mut self, width: usize, values: &Tensor, out: &Tensor) -> Result<()> {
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

    fn sink(&mut self, sink: &Sink<Operand>) -> Result<()> {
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
