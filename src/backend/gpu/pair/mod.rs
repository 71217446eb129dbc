//! Plans the pair kernel's dispatches: its passes, their packing, panels of columns, and splits.

mod band;
mod pass;

use std::sync::Arc;

use super::dispatch::{Dispatch, Job};
use super::memory::Tensor;
use super::planner::{ACCESS_WORK, Launch, Planner};
use super::shader::Shader;
use super::tuning::{LOOP_BUDGET, MAX_BUNDLES, WINDOW_ALIGNMENT};
use crate::error::Result;
use crate::graph::code::Instruction;
use crate::graph::{Form, Func, Op, Reach};
use pass::{Direction, Pairs, Pass, dot_limit};

/// The operands of the rows, or of the columns. One that a side lacks is any other, and is not read.
#[derive(Clone, Copy)]
struct Side<'t> {
    /// x, or m.
    points: &'t Tensor,
    /// The forward pass's shift and sum, or b.
    offsets: &'t Tensor,
    /// g.
    weights: &'t Tensor,
    /// t, or h.
    extras: &'t Tensor,
}

impl<'t> Side<'t> {
    /// The rows and the columns of `Op::Pair` or `Op::PairBack`.
    fn both(args: &'t [Tensor], is_back: bool) -> [Self; 2] {
        let (x, extras) = (&args[0], &args[args.len() - 1]);
        let [offsets, weights] = if is_back { [&args[3], &args[4]] } else { [x, x] };
        [
            Self { points: x, offsets, weights, extras },
            Self { points: &args[2], offsets: &args[1], weights, extras },
        ]
    }

    fn buffers(self, part: usize) -> [&'t wgpu::Buffer; 4] {
        [self.points, self.offsets, self.weights, self.extras].map(|tensor| &tensor[part])
    }
}

/// A pass with its operands.
struct Meeting<'t> {
    pass: Pass,
    own: Side<'t>,
    other: Side<'t>,
    wide_marks: &'t wgpu::Buffer,
}

impl Planner<'_> {
    pub(super) fn pair(&mut self, instruction: &Instruction, args: &[Tensor], out: &Tensor) -> Result<()> {
        let (Op::Pair(form, reach) | Op::PairBack(form, reach)) = instruction.op else {
            unreachable!("{:?} has no kernel", instruction.op)
        };
        let (is_back, d) = (matches!(instruction.op, Op::PairBack(..)), instruction.args[0].width);
        let is_rounded = |each: &Instruction| {
            each.op == Op::Map(Func::RoundHalf) && Some(each.id) == instruction.args[2].value()
        };
        let (tuning, n) = (self.tuning, self.memory.capacity.rows);
        let pairs = Pairs {
            form,
            d,
            is_half: !is_back && self.code.instructions().any(is_rounded),
            is_large: reach.is_whole() && n.saturating_mul(n).saturating_mul(d + 4) >= tuning.large_from,
        };
        let [rows, columns] = Side::both(args, is_back);
        let wide_marks = &self.memory.gpu.storage(self.memory.capacity.lanes)?;
        let meeting = |direction, own, other| Meeting {
            pass: Pass::new(pairs, direction, &tuning),
            own,
            other,
            wide_marks,
        };
        let first = meeting(if is_back { Direction::ByRows } else { Direction::Forward }, rows, columns);
        if first.pass.has_dots {
            self.mark_wide_lanes(&first)?;
        }
        let (spare, tilts) =
            (self.memory.take(1)?, self.memory.take(if form == Form::Tilted { d } else { 1 })?);
        if is_back {
            self.pass_by_rows(&first, reach, [out, &spare, &tilts])?;
            let extras = if form == Form::Tilted { &tilts } else { rows.extras };
            let scaled = Side { weights: &spare, extras, ..rows };
            self.pass(&meeting(Direction::ByColumns, columns, scaled), reach, out)?;
        } else if pairs.is_large && form == Form::Shared && d <= tuning.unshifted_to {
            self.pass(&meeting(Direction::Unshifted, rows, columns), reach, &spare)?;
            self.pass(&meeting(Direction::Rescue, Side { offsets: &spare, ..rows }, columns), reach, out)?;
        } else {
            self.pass(&first, reach, out)?;
        }
        self.memory.give_back(1, spare);
        self.memory.give_back(if form == Form::Tilted { d } else { 1 }, tilts);
        Ok(())
    }

    fn mark_wide_lanes(&mut self, meeting: &Meeting<'_>) -> Result<()> {
        let d = meeting.pass.pairs.d;
        self.memory.parts().try_for_each(|part| {
            self.launch(Launch {
                shader: self.shader("reach.wgsl", &[("D", d), ("LIMIT", dot_limit(d))]),
                reads: vec![&meeting.own.points[part], &meeting.other.points[part]],
                writes: vec![meeting.wide_marks],
                job: self.memory.job(part, part),
                grid: self.thread_for_each_row(),
                thread_work: 2 * ACCESS_WORK * d,
            })
        })
    }

    fn splits(&self, reach: Reach) -> usize {
        if reach.is_whole() { self.tuning.splits(self.memory.capacity.rows) } else { 1 }
    }

    fn split_sums(&mut self, pass: &Pass, splits: usize) -> Result<wgpu::Buffer> {
        self.memory.scratch("splits", splits * pass.output_width() * self.memory.stride())
    }

    /// The sums of part `own` over all parts.
    fn meet_all(
        &mut self,
        meeting: &Meeting<'_>,
        reach: Reach,
        own: usize,
        out: &wgpu::Buffer,
    ) -> Result<()> {
        self.memory.parts().try_for_each(|other| match reach {
            Reach::All | Reach::Lattice { .. } => self.sweep(meeting, own, other, out),
            Reach::Band(shifts) => self.band(meeting, shifts, own, other, out),
        })
    }

    fn pass(&mut self, meeting: &Meeting<'_>, reach: Reach, out: &Tensor) -> Result<()> {
        let (pass, splits) = (&meeting.pass, self.splits(reach));
        if splits == 1 {
            return self.memory.parts().try_for_each(|own| self.meet_all(meeting, reach, own, &out[own]));
        }
        let (sums, width) = (self.split_sums(pass, splits)?, pass.output_width());
        let constants =
            [("WIDTH", width), ("FIRST", pass.pairs.d), ("SHIFTED", usize::from(!pass.is_back()))];
        self.memory.parts().try_for_each(|own| {
            self.meet_all(meeting, reach, own, &sums)?;
            self.launch(Launch {
                shader: self.shader("merge.wgsl", &constants),
                reads: vec![&sums],
                writes: vec![&out[own]],
                job: Job { splits: splits as u32, ..self.memory.job(own, own) },
                grid: self.thread_for_each_row(),
                thread_work: 20 * splits * width,
            })
        })
    }

    /// Writes the rows' share of the adjoint, and their weights and tilts for the pass by columns.
    fn pass_by_rows(&mut self, meeting: &Meeting<'_>, reach: Reach, outputs: [&Tensor; 3]) -> Result<()> {
        let (Pairs { form, d, .. }, splits) = (meeting.pass.pairs, self.splits(reach));
        let sums = self.split_sums(&meeting.pass, splits)?;
        let constants = [("D", d), ("SPLITS", splits), ("TILTED", usize::from(form == Form::Tilted))];
        self.memory.parts().try_for_each(|own| {
            self.meet_all(meeting, reach, own, &sums)?;
            let [_, state, weights, tilts] = meeting.own.buffers(own);
            self.launch(Launch {
                shader: self.shader("renormalise.wgsl", &constants),
                reads: vec![&sums, state, weights, tilts],
                writes: outputs.iter().map(|tensor| &tensor[own]).collect(),
                job: self.memory.job(own, own),
                grid: self.thread_for_each_row(),
                thread_work: ACCESS_WORK * (splits + 1) * (d + 2),
            })
        })
    }

    /// Packs part `other`, and returns the buffer and its bundles for each lane.
    fn pack(&mut self, meeting: &Meeting<'_>, other: usize) -> Result<(wgpu::Buffer, usize)> {
        let pass = &meeting.pass;
        let bundles = self.memory.rows(other).len().div_ceil(pass.abreast * pass.bundles) * pass.bundles;
        let slack = if pass.has_window { self.tuning.window_bytes / 4 } else { 0 };
        let buffer = self
            .memory
            .scratch("bundles", self.memory.capacity.lanes * bundles * pass.vectors() * 4 + slack)?;
        let rows = bundles * pass.abreast;
        self.launch(Launch {
            shader: self.shader("pack.wgsl", &pass.layout()),
            reads: [meeting.wide_marks].into_iter().chain(meeting.other.buffers(other)).collect(),
            writes: vec![&buffer],
            job: self.memory.job(other, other),
            grid: self.grid(move |job| job.lanes as usize * rows),
            thread_work: 8 * ACCESS_WORK * pass.vectors() / pass.abreast,
        })?;
        Ok((buffer, bundles))
    }

    /// The most rows that a thread takes, in a batch that fills the device.
    fn most_rows(&self, pass: &Pass) -> usize {
        let tuning = &self.tuning;
        let most = if pass.is_wide {
            tuning.wide_rows
        } else {
            (tuning.pair_registers / pass.registers).min(tuning.pair_rows)
        };
        1 << most.max(1).ilog2()
    }

    /// The bundles that a thread meets in one dispatch.
    fn panel(&self, pass: &Pass, pair_work: usize) -> usize {
        let (tuning, d, rows) = (&self.tuning, pass.pairs.d, self.most_rows(pass));
        // The wide kernel first clears its sums, then loops over the coordinates twice for every few bundles.
        // In the others, staging a bundle takes each thread a few more iterations.
        let affordable = match (pass.is_wide, tuning.tile_bytes) {
            (true, _) => (LOOP_BUDGET - (2 * d + 1) * (rows + 2)) / (2 * d + 4) * pass.bundles,
            (false, 0) => LOOP_BUDGET,
            (false, _) => LOOP_BUDGET / (3 + pass.vectors().div_ceil(tuning.pair_threads)),
        };
        (tuning.columns(rows * pair_work) / pass.abreast).min(affordable).next_multiple_of(MAX_BUNDLES)
    }

    /// One pass of part `own` over part `other`.
    fn sweep(&mut self, meeting: &Meeting<'_>, own: usize, other: usize, out: &wgpu::Buffer) -> Result<()> {
        let (pass, tuning, (buffer, bundles)) = (&meeting.pass, self.tuning, self.pack(meeting, other)?);
        let (n, threads, splits) = (self.memory.rows(0).len(), tuning.pair_threads, self.splits(Reach::All));
        let filling = self.memory.stride() * splits / tuning.busy_threads;
        let rows = 1 << self.most_rows(pass).min(filling).min(n).max(1).ilog2();
        let lane_threads =
            if pass.has_window { threads } else { n.div_ceil(rows).next_power_of_two().min(threads) };
        let is_tiled = lane_threads == threads && !pass.is_wide && pass.direction != Direction::Rescue;
        let vectors = pass.vectors();
        let tile =
            if is_tiled { tuning.tile_bytes / (16 * vectors) / pass.bundles * pass.bundles } else { 0 };
        let group = rows.min(tuning.row_group);
        let shape = vec![
            ("ROWS", rows),
            ("GROUP", group),
            ("GROUPS", rows / group),
            ("LANE_THREADS", lane_threads),
            ("TILE", tile),
            ("WINDOW", if pass.has_window { tuning.window_bytes / 16 } else { 0 }),
        ];
        let pair_work = 3 * pass.registers + 20;
        let span = self.panel(pass, pair_work) * splits;
        let span = if pass.has_window { span.min(tuning.window_bundles(vectors)) } else { span };
        let lane_groups = self.memory.rows(own).len().div_ceil(lane_threads * rows) * splits;
        let dispatch = self.bind(Launch {
            shader: Shader::new(pass.file(), threads, &[pass.layout(), pass.role(), shape].concat()),
            reads: [&buffer, meeting.wide_marks].into_iter().chain(meeting.own.buffers(own)).collect(),
            writes: vec![out],
            job: Job { splits: splits as u32, ..self.memory.job(own, other) },
            grid: Arc::new(move |job| (job.lanes as usize).div_ceil(threads / lane_threads) * lane_groups),
            thread_work: 0,
        })?;
        for start in (0..bundles).step_by(span) {
            let end = bundles.min(start + span);
            let job = Job {
                range_start: start as u32,
                range_end: end as u32,
                resumes: u32::from(other + start > 0),
                ..dispatch.job
            };
            let group_work =
                (threads * rows * pass.abreast * (end - start).div_ceil(splits) * pair_work) as f64;
            if !pass.has_window {
                self.dispatches.push(Dispatch { job, group_work, ..dispatch.clone() });
                continue;
            }
            for lane in 0..self.memory.capacity.lanes {
                let byte = 16 * (lane * bundles + start) * vectors;
                let (first_group, feed_offset) =
                    ((lane * lane_groups) as u32, (byte % WINDOW_ALIGNMENT / 16) as u32);
                self.dispatches.push(Dispatch {
                    job: Job { first_group, feed_offset, ..job },
                    grid: Arc::new(move |job| if lane < job.lanes as usize { lane_groups } else { 0 }),
                    window: (byte - byte % WINDOW_ALIGNMENT) as u32,
                    group_work,
                    ..dispatch.clone()
                });
            }
        }
        Ok(())
    }
}
