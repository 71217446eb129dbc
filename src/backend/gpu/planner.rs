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
use crate::graph::{Id, Op};

/// A load or store, in operations on one number.
pub(super) const ACCESS_WORK: usize = 16;

/// A dispatch before it is bound.
pub(super) struct Launch<'b> {
    pub(super) shader: Shader,
    pub(super) reads: Vec<&'b wgpu::Buffer>,
    pub(super) writes: Vec<&'b wgpu::Buffer>,
    pub(super) job: Job,
    pub(super) grid: Grid,
    pub(super) thread_work: usize,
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

    pub(super) fn tensors(&mut self, args: &[Operand]) -> Result<Vec<Tensor>> {
        args.iter().filter_map(|arg| arg.value()).map(|id| self.tensor(id)).collect()
    }

    fn output(&mut self, instruction: &Instruction) -> Result<Tensor> {
        if !self.code.ports.contains_key(&instruction.id) {
            self.held.insert(instruction.id, (instruction.width, self.memory.take(instruction.width)?));
        }
        self.tensor(instruction.id)
    }

    /// Lane 0's place among the feeds, and the stride between lanes.
    pub(super) fn feed(&self, operand: Operand) -> (usize, usize) {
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
}
