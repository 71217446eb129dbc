//! Plans the pair kernel's dispatches: packing, panels of columns, splits, and bands.

use std::sync::Arc;

use super::dispatch::{Dispatch, Job};
use super::memory::{PART_MULTIPLE, Tensor};
use super::planner::{Launch, Planner};
use super::shader::Shader;
use super::tuning::{LOOP_BUDGET, MAX_QUADS, Tuning, WINDOW_ALIGNMENT};
use crate::error::Result;
use crate::graph::code::Instruction;
use crate::graph::{Form, Func, Op, Reach};

/// How a tensor goes into the quads: see `pack.wgsl`.
#[derive(Clone, Copy)]
struct Packed<'t> {
    tensor: &'t Tensor,
    width: usize,
    pad: Pad,
    is_half: bool,
}

#[derive(Clone, Copy)]
enum Pad {
    Zero = 0,
    Bias = 1,
    Shift = 2,
}

impl<'t> Packed<'t> {
    fn new(tensor: &'t Tensor, width: usize, pad: Pad) -> Self {
        Self { tensor, width, pad, is_half: false }
    }

    fn fields(&self) -> usize {
        if self.is_half { self.width.div_ceil(2) } else { self.width }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    /// A try at the forward sums with no running maximum.
    Unshifted,
    Forward,
    ByRows,
    ByColumns,
}

/// One pass over all pairs.
struct Pass<'t> {
    direction: Direction,
    own: Vec<&'t Tensor>,
    other: Vec<Packed<'t>>,
    d: usize,
    /// The numbers that a thread would hold for each of its rows.
    registers: usize,
    /// It takes `pair_wide.wgsl`, which holds none of them.
    is_wide: bool,
    quads: usize,
    /// It reads its quads through the uniform window.
    has_window: bool,
}

impl<'t> Pass<'t> {
    fn new(
        direction: Direction,
        form: Form,
        args: &'t [Tensor],
        d: usize,
        is_half: bool,
        tuning: &Tuning,
    ) -> Self {
        let (x, bias, mean, extra) = (&args[0], &args[1], &args[2], &args[args.len() - 1]);
        let extra_if = |wanted: Form| (form == wanted).then(|| Packed::new(extra, d, Pad::Zero));
        let columns =
            [Packed::new(bias, 1, Pad::Bias), Packed { is_half, ..Packed::new(mean, d, Pad::Zero) }];
        let columns = columns.into_iter().chain(extra_if(Form::PerComponent)).collect();
        let (mut own, other, registers) = match direction {
            Direction::Unshifted | Direction::Forward => (vec![x, x], columns, d),
            Direction::ByRows => (vec![x, &args[3], &args[4], extra], columns, 2 * d),
            Direction::ByColumns => {
                let rows = [
                    Packed::new(&args[3], 1, Pad::Shift),
                    Packed::new(&args[4], 1, Pad::Zero),
                    Packed::new(x, d, Pad::Zero),
                ];
                let registers = if form == Form::PerComponent { 4 * d } else { 2 * d };
                (vec![mean, bias, extra], rows.into_iter().chain(extra_if(Form::Tilted)).collect(), registers)
            }
        };
        let is_wide = registers >= tuning.wide_from && form != Form::Tilted;
        if is_wide {
            own.resize(3, x);
        }
        // At small d the exponentials are most of the work, so the rescaling is shared more widely.
        let quads = match (direction, d) {
            _ if is_wide => MAX_QUADS,
            (Direction::Forward, ..=2) => MAX_QUADS,
            (Direction::Forward, ..=8) => 2,
            _ => 1,
        };
        Self { direction, own, other, d, registers, is_wide, quads, has_window: false }
    }

    fn fields(&self) -> usize {
        self.other.iter().map(Packed::fields).sum()
    }

    fn file(&self) -> &'static str {
        match self.direction {
            _ if self.is_wide => "pair_wide.wgsl",
            Direction::Unshifted | Direction::Forward => "pair.wgsl",
            Direction::ByRows => "pair_back_rows.wgsl",
            Direction::ByColumns => "pair_back_columns.wgsl",
        }
    }
}

impl Planner<'_> {
    pub(super) fn pair(&mut self, instruction: &Instruction, args: &[Tensor], out: &Tensor) -> Result<()> {
        let (Op::Pair(form, reach) | Op::PairBack(form, reach)) = instruction.op else {
            unreachable!("{:?} has no kernel", instruction.op)
        };
        if let Reach::Band(shifts) = reach {
            return self.band(instruction, form, shifts, args, out);
        }
        let (is_forward, d) = (matches!(instruction.op, Op::Pair(..)), instruction.args[0].width);
        let is_rounded = |each: &Instruction| {
            each.op == Op::Map(Func::RoundHalf) && Some(each.id) == instruction.args[2].value()
        };
        let is_half = is_forward && self.code.instructions().any(is_rounded);
        let (tuning, n) = (self.tuning, self.memory.capacity.rows);
        let is_large = n.saturating_mul(n).saturating_mul(d + 4) >= tuning.large_from;
        let rescues = is_forward && is_large && form == Form::Shared && d <= tuning.unshifted_to;
        let unshifted = self.memory.take(1)?;
        let pass = |direction| {
            let pass = Pass::new(direction, form, args, d, is_half, &tuning);
            Pass { has_window: is_large && tuning.window_quads(pass.fields()) > 0, ..pass }
        };
        let passes = match (is_forward, rescues) {
            (false, _) => vec![pass(Direction::ByRows), pass(Direction::ByColumns)],
            (true, false) => vec![pass(Direction::Forward)],
            // A rescue seldom loops, so it should take few dispatches.
            (true, true) => vec![
                pass(Direction::Unshifted),
                Pass { own: vec![&args[0], &unshifted], has_window: false, ..pass(Direction::Forward) },
            ],
        };
        let (splits, width) = (tuning.splits(n), instruction.width);
        let partial = if splits > 1 {
            Some(self.memory.scratch("splits", splits * width * self.memory.stride())?)
        } else {
            None
        };
        let constants = [
            ("D", d),
            ("OUTPUT_WIDTH", width),
            ("OWN_SD", usize::from(form == Form::PerComponent)),
            ("TILTED", usize::from(form == Form::Tilted)),
            ("HALF", usize::from(is_half)),
        ];
        for own in self.memory.parts() {
            for pass in &passes {
                let is_try = pass.direction == Direction::Unshifted;
                let out = if is_try { &unshifted[own] } else { partial.as_ref().unwrap_or(&out[own]) };
                let role = [("UNSHIFTED", usize::from(is_try)), ("RESCUES", usize::from(rescues && !is_try))];
                let constants = [&constants[..], &role].concat();
                self.memory.parts().try_for_each(|other| self.sweep(pass, &constants, own, other, out))?;
            }
            if let Some(partial) = &partial {
                self.launch(Launch {
                    shader: self
                        .shader("merge.wgsl", &[("WIDTH", width), ("SHIFTED", usize::from(is_forward))]),
                    reads: vec![partial],
                    writes: vec![&out[own]],
                    job: Job { splits: splits as u32, ..self.memory.job(own, own) },
                    grid: self.thread_for_each_row(),
                    thread_work: 20 * splits * width,
                })?;
            }
        }
        self.memory.give_back(1, unshifted);
        Ok(())
    }

    /// Packs part `other`, and returns the buffer, its fields, and its quads for each lane.
    fn pack(&mut self, pass: &Pass<'_>, other: usize) -> Result<(wgpu::Buffer, usize, usize)> {
        let (fields, slack) = (pass.fields(), if pass.has_window { self.tuning.window_bytes / 4 } else { 0 });
        let quads = self.memory.rows(other).len().div_ceil(4 * pass.quads) * pass.quads;
        let (buffer, mut first) =
            (self.memory.scratch("quads", self.memory.capacity.lanes * quads * fields * 4 + slack)?, 0);
        for packed in &pass.other {
            let place =
                [("FIELDS", fields), ("FIRST", first), ("COUNT", packed.fields()), ("QUADS", pass.quads)];
            let form = [
                ("WIDTH", packed.width),
                ("PAD", packed.pad as usize),
                ("HALF", usize::from(packed.is_half)),
            ];
            self.launch(Launch {
                shader: self.shader("pack.wgsl", &[&place[..], &form].concat()),
                reads: vec![&packed.tensor[other]],
                writes: vec![&buffer],
                job: self.memory.job(other, other),
                grid: self.grid(move |job| job.lanes as usize * quads),
                thread_work: 128 * packed.width,
            })?;
            first += packed.fields();
        }
        Ok((buffer, fields, quads))
    }

    /// One pass of part `own` over part `other`.
    fn sweep(
        &mut self,
        pass: &Pass<'_>,
        constants: &[(&'static str, usize)],
        own: usize,
        other: usize,
        out: &wgpu::Buffer,
    ) -> Result<()> {
        let (tuning, n, (buffer, fields, quads)) =
            (self.tuning, self.memory.rows(0).len(), self.pack(pass, other)?);
        let (threads, splits) = (tuning.pair_threads, tuning.splits(self.memory.capacity.rows));
        let filling = self.memory.stride() * splits / tuning.busy_threads;
        let most_rows = if pass.is_wide {
            tuning.wide_rows
        } else {
            (tuning.pair_registers / pass.registers).min(tuning.pair_rows)
        };
        let rows = 1 << most_rows.min(filling).min(n).max(1).ilog2();
        let lane_threads =
            if pass.has_window { threads } else { n.div_ceil(rows).next_power_of_two().min(threads) };
        let is_tiled = lane_threads == threads && !pass.is_wide;
        let tile = if is_tiled { tuning.tile_bytes / (16 * fields) / pass.quads * pass.quads } else { 0 };
        let shape = [
            ("ROWS", rows),
            ("LANE_THREADS", lane_threads),
            ("QUADS", pass.quads),
            ("FIELDS", fields),
            ("TILE", tile),
            ("WINDOW", if pass.has_window { tuning.window_bytes / 16 } else { 0 }),
        ];
        let side = [
            ("BACK", usize::from(matches!(pass.direction, Direction::ByRows | Direction::ByColumns))),
            ("BY_COLUMNS", usize::from(pass.direction == Direction::ByColumns)),
        ];
        // The wide kernel first clears its sums, then loops over the coordinates twice for every few quads.
        // In the others, staging a quad takes each thread a few more iterations.
        let affordable = match (pass.is_wide, tile) {
            (true, _) => (LOOP_BUDGET - (2 * pass.d + 1) * (rows + 2)) / (2 * pass.d + 4) * pass.quads,
            (false, 0) => LOOP_BUDGET,
            (false, _) => LOOP_BUDGET / (3 + fields.div_ceil(threads)),
        };
        let span = (tuning.panel / 4).min(affordable).next_multiple_of(MAX_QUADS) * splits;
        let span = if pass.has_window { span.min(tuning.window_quads(fields)) } else { span };
        let lane_groups = self.memory.rows(own).len().div_ceil(lane_threads * rows) * splits;
        let dispatch = self.bind(Launch {
            shader: Shader::new(pass.file(), threads, &[constants, &shape, &side].concat()),
            reads: [&buffer].into_iter().chain(pass.own.iter().map(|tensor| &tensor[own])).collect(),
            writes: vec![out],
            job: Job { splits: splits as u32, ..self.memory.job(own, other) },
            grid: Arc::new(move |job| (job.lanes as usize).div_ceil(threads / lane_threads) * lane_groups),
            thread_work: 0,
        })?;
        for start in (0..quads).step_by(span) {
            let end = quads.min(start + span);
            let job = Job {
                range_start: start as u32,
                range_end: end as u32,
                resumes: u32::from(other + start > 0),
                ..dispatch.job
            };
            let group_work =
                (threads * rows * 4 * (end - start).div_ceil(splits) * (3 * pass.registers + 20)) as f64;
            if !pass.has_window {
                self.dispatches.push(Dispatch { job, group_work, ..dispatch.clone() });
                continue;
            }
            for lane in 0..self.memory.capacity.lanes {
                let byte = 16 * (lane * quads + start) * fields;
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

    fn band(
        &mut self,
        instruction: &Instruction,
        form: Form,
        shifts: usize,
        args: &[Tensor],
        out: &Tensor,
    ) -> Result<()> {
        let (is_back, d, indices) = (
            matches!(instruction.op, Op::PairBack(..)),
            instruction.args[0].width,
            Arc::clone(&self.memory.indices),
        );
        // A power of two, so that a range of shifts lies in one part of the indices.
        let span = (1 << ((LOOP_BUDGET - instruction.width) / (2 * d + 4)).ilog2()).min(PART_MULTIPLE);
        let part_rows = self.memory.rows(0).len();
        // The forward pass binds its points in place of the operands that it lacks.
        let (state, weight, precision) =
            (&args[if is_back { 3 } else { 0 }], &args[if is_back { 4 } else { 0 }], &args[args.len() - 1]);
        for own in self.memory.parts() {
            let mut resumes = false;
            for (by_columns, other) in
                (0..=usize::from(is_back)).flat_map(|side| (0..indices.len()).map(move |other| (side, other)))
            {
                let (rows, columns) = if by_columns == 1 { (other, own) } else { (own, other) };
                let own_sd = usize::from(form == Form::PerComponent);
                let constants = [
                    ("D", d),
                    ("WIDTH", instruction.width),
                    ("OWN_SD", own_sd),
                    ("BACK", usize::from(is_back)),
                    ("BY_COLUMNS", by_columns),
                ];
                for start in (0..shifts).step_by(span) {
                    let (count, range_start) = (span.min(shifts - start), (start % part_rows) as u32);
                    let of_rows = [&indices[start / part_rows], &args[0][rows], &state[rows], &weight[rows]];
                    self.launch(Launch {
                        shader: self.shader("band.wgsl", &constants),
                        reads: of_rows
                            .into_iter()
                            .chain([&args[1][columns], &args[2][columns], &precision[columns]])
                            .collect(),
                        writes: vec![&out[own]],
                        job: Job {
                            range_start,
                            range_end: range_start + count as u32,
                            resumes: u32::from(resumes),
                            ..self.memory.job(own, other)
                        },
                        grid: self.thread_for_each_row(),
                        thread_work: 100 * count * (d + 1),
                    })?;
                    resumes = true;
                }
            }
        }
        Ok(())
    }
}
