//! The CPU back end: the shaders' kernels under the same names, with SIMD and threads.
//! In f64 it runs the host's levels too, and is the oracle for everything else.

mod band;
mod blocks;
mod buffer;
mod draw;
mod factor;
pub(crate) mod implicit;
mod map;
pub(crate) mod math;
mod matrix;
pub(crate) mod noise;
mod normal;
mod pair;
mod pair_back;
mod pair_few;
mod pair_low;
mod pair_plain;
mod registers;
mod rows;
mod samplers;
mod scores;
pub(crate) mod simd;
mod small;
mod stein;
pub(crate) mod term;

use std::ops::Range;
use std::sync::{Arc, Mutex};

pub(crate) use buffer::{Buffer, PARALLEL_WORK, Rows, for_each_part, with_scratch};
use map::Flat;
use pair_back::PairsBack;
pub(crate) use registers::Compiled;
use registers::{Arg, Place, Task};
use rows::View;
use scores::Pairs;
use simd::vectorized;
pub(crate) use simd::{Isa, Real, convert};

use super::{Frame, Machine, Processor};
use crate::error::Result;
use crate::graph::code::Code;
use crate::graph::substeps::{Substep, Substeps};
use crate::graph::{Form, Id, Level, Op, Reach, Sink, SinkKind};
use crate::random::Key;

/// All lanes share one record of feeds: a piece small enough for the cache never needs more.
pub(crate) struct Cpu<T> {
    compiled: Arc<Compiled>,
    state: State<T>,
    /// Idle machines for blocks of its rows: see `blocks`.
    helpers: Mutex<Vec<Self>>,
}

struct State<T> {
    frame: Frame,
    /// The place in its lane of the first row.
    first_row: usize,
    substep: u32,
    /// Where the record in use starts among the `feeds` of each level.
    slots: [usize; 2],
    parallel: bool,
    registers: Vec<Buffer<T>>,
    /// The constant record, then the step's.
    feeds: [Buffer<T>; 2],
    adjoints: [Buffer<T>; 2],
    /// The rows for which the tiles of constants are current.
    tiled_rows: usize,
    keys: Vec<Key>,
    indices: Vec<u32>,
    /// The pair kernel's column sums, and its biases for the dot form.
    pair_scratch: [Buffer<T>; 2],
}

impl<T: Real> Cpu<T> {
    /// With `parallel`, large kernels use the thread pool that the caller runs in.
    pub(crate) fn new(compiled: &Arc<Compiled>, parallel: bool) -> Self {
        let records = || [compiled.constant_width, compiled.slots * compiled.step_width].map(Buffer::zeros);
        let state = State {
            frame: Frame::default(),
            first_row: 0,
            substep: 0,
            slots: [0; 2],
            parallel,
            registers: vec![Buffer::default(); compiled.widths.len()],
            feeds: records(),
            adjoints: records(),
            tiled_rows: 0,
            keys: Vec::new(),
            indices: Vec::new(),
            pair_scratch: Default::default(),
        };
        Self { compiled: Arc::clone(compiled), state, helpers: Mutex::default() }
    }

    fn record_width(&self, level: Level) -> usize {
        let Compiled { constant_width, slots, step_width, .. } = *self.compiled;
        if level == Level::Constant { constant_width } else { slots * step_width }
    }

    fn port_extent(&self, id: Id) -> (usize, usize) {
        let register = self.compiled.ports[id.0];
        (register, self.state.count() * self.compiled.widths[register])
    }
}

impl<T: Real> State<T> {
    fn count(&self) -> usize {
        self.frame.lanes * self.frame.rows
    }

    #[inline(always)]
    fn view(&self, arg: &Arg) -> View<'_, T> {
        match arg.place {
            Place::Register(register) | Place::Tile(register) => {
                View { values: &self.registers[register], width: arg.width, stride: arg.width }
            }
            Place::Feed(level, offset) => {
                let start = self.slots[level as usize] + offset;
                View { values: &self.feeds[level as usize][start..], width: arg.width, stride: 0 }
            }
        }
    }

    fn perform(&mut self, task: &Task) {
        let count = if task.is_tile { self.count().min(task.block_rows) } else { self.count() };
        let rows = Rows { count, width: task.width, parallel: self.parallel };
        if let (Op::Window(_), &[_, Arg { place: Place::Register(whole), .. }]) = (&task.op, &task.args[..]) {
            self.registers.swap(whole, task.out);
        }
        let mut out = std::mem::take(&mut self.registers[task.out]);
        out.fit(count * task.width);
        if let Op::Map(func) = task.op {
            let flat = |position: usize| {
                let arg = task.args.get(position).unwrap_or(&task.args[0]);
                Flat { values: self.view(arg).values, repeats: matches!(arg.place, Place::Tile(_)) }
            };
            map::map(func, [flat(0), flat(1), flat(2)], rows, &mut out);
        } else {
            self.compute(task, rows, &mut out);
        }
        self.registers[task.out] = out;
    }

    fn compute(&mut self, task: &Task, rows: Rows, out: &mut [T]) {
        let (n, arg) = (self.frame.rows, |position: usize| self.view(&task.args[position]));
        match task.op {
            Op::Literal(ref bits) => {
                out.iter_mut().zip(bits.iter()).for_each(|(out, &bits)| *out = T::of(f64::from_bits(bits)))
            }
            Op::Spread => rows::spread(arg(0), rows, out),
            Op::Window(offset) if task.args.len() > 1 => {
                rows::add_part(arg(0), offset.unsigned_abs(), rows, out)
            }
            Op::Window(offset) => rows::window(arg(0), offset, rows, out),
            Op::Sum => rows::sum(arg(0), rows, out),
            Op::Peak => rows::peak(arg(0), rows, out),
            Op::Interpolate(ref curve) => {
                let pairs = out.iter_mut().zip(arg(0).values).take(rows.count * rows.width);
                pairs.for_each(|(out, time)| *out = T::of(curve.at(time.get())));
            }
            Op::Lookup => rows::lookup(arg(0), arg(1).values, rows, out),
            Op::Gather => rows::gather(arg(0).values, Some(&self.indices), n, rows, out),
            Op::First => rows::gather(arg(0).values, None, n, rows, out),
            Op::Scatter => rows::scatter(arg(0).values, &self.indices, n, rows, out),
            Op::Average => rows::average(arg(0).values, n, rows, out),
            Op::Linear => matrix::linear(arg(0), arg(1).values, rows, out),
            Op::MatMul(inner) => matrix::mat_mul(arg(0), arg(1), inner, rows, out),
            Op::Transpose(height) => {
                matrix::each_matrix(arg(0), rows, out, |from, out| matrix::transpose(from, height, out))
            }
            Op::Cholesky => matrix::each_matrix(arg(0), rows, out, factor::cholesky),
            Op::Stein => stein::stein([arg(0), arg(1), arg(2)], rows, out),
            Op::Inverse => matrix::each_matrix(arg(0), rows, out, factor::invert_triangle),
            Op::Draw(sampler, identity) => self.draw(sampler, identity, task, out),
            Op::Noise => self.noise(Rows { count: n, ..rows }, out),
            Op::Pair(form, reach) | Op::PairBack(form, reach) => self.pair(task, form, reach, out),
            Op::Map(_)
            | Op::Input(_)
            | Op::Custom(_)
            | Op::InverseCdf
            | Op::ImplicitBack
            | Op::Guess(_)
            | Op::Solve => {
                unreachable!("{:?} is not a kernel of its own", task.op)
            }
        }
    }

    fn noise(&self, lane: Rows, out: &mut [T]) {
        for (index, &key) in self.keys[..self.frame.lanes].iter().enumerate() {
            lane.divide(&mut out[index * lane.count * lane.width..], 8 * lane.width, |range, out| {
                // Whole vectors where there is room: the next lane overwrites the excess.
                let len = (range.len() * lane.width).next_multiple_of(simd::MAX_LANES).min(out.len());
                T::normals(key, self.frame.stream, range.start * lane.width / 2, &mut out[..len]);
            });
        }
    }

    fn pair(&mut self, task: &Task, form: Form, reach: Reach, out: &mut [T]) {
        let (n, d, parallel) = (self.frame.rows, task.args[0].width, self.parallel);
        let [mut partial_sums, mut dot_bias] = std::mem::take(&mut self.pair_scratch);
        for first in (0..self.count()).step_by(n) {
            let arg = |position: usize| {
                &self.view(&task.args[position]).values[first * task.args[position].width..]
            };
            let last = |wanted: Form| (form == wanted).then(|| arg(task.args.len() - 1));
            let pairs = Pairs {
                x: arg(0),
                bias: arg(1),
                mean: arg(2),
                precision: last(Form::PerComponent),
                dot_bias: None,
                n,
                d,
            };
            let shifts =
                if let Reach::Band(count) = reach { Some(&self.indices[first..first + count]) } else { None };
            let out = &mut out[first * task.width..];
            if let Op::Pair(..) = task.op {
                match shifts {
                    None => pairs.with_dots(&mut dot_bias).forward(parallel, out),
                    Some(_) => pairs.forward_plain(shifts, parallel, out),
                }
                continue;
            }
            let back = PairsBack { pairs, state: arg(3), weight: arg(4) };
            match (shifts, last(Form::Tilted)) {
                (None, None) => PairsBack { pairs: pairs.with_dots(&mut dot_bias), ..back }.backward(
                    parallel,
                    &mut partial_sums,
                    out,
                ),
                (_, tilt) => back.backward_plain(shifts, tilt, parallel, out),
            }
        }
        self.pair_scratch = [partial_sums, dot_bias];
    }

    fn sink(&mut self, sink: &Sink<Arg>) {
        let Place::Feed(level, offset) = sink.feed.place else { unreachable!("only feeds have sinks") };
        let mut adjoints = std::mem::take(&mut self.adjoints[level as usize]);
        let (out, arg) = (&mut adjoints[self.slots[level as usize] + offset..], |position: usize| {
            self.view(&sink.args[position])
        });
        match sink.kind {
            SinkKind::Sum => rows::add_rows(arg(0).values, self.count(), sink.feed.width, out),
            SinkKind::Outer => matrix::add_outer(arg(0), arg(1), self.count(), out),
            SinkKind::Row => {
                rows::add_to_table(arg(0).values, arg(1), self.count(), &mut out[..sink.feed.width])
            }
        }
        self.adjoints[level as usize] = adjoints;
    }
}

impl<T: Real> Machine<T> for Cpu<T> {
    fn processor(&self) -> Processor {
        Processor::Cpu
    }

    fn sibling(&self, code: &Code, _: usize, _: usize) -> Result<Box<dyn Machine<T>>> {
        Ok(Box::new(Self::new(&Compiled::new(code), false)))
    }

    fn set_frame(&mut self, frame: Frame) {
        self.state.frame = frame;
    }

    fn keys_mut(&mut self) -> &mut [Key] {
        self.state.keys.resize(self.state.frame.lanes, Key::default());
        &mut self.state.keys
    }

    fn indices_mut(&mut self) -> &mut [u32] {
        self.state.indices.resize(self.state.count(), 0);
        &mut self.state.indices
    }

    fn feeds_mut(&mut self, level: Level, lane: usize) -> Option<&mut [T]> {
        if level == Level::Constant {
            self.state.tiled_rows = 0;
        }
        let width = self.record_width(level);
        (lane == 0).then(|| &mut self.state.feeds[level as usize][..width])
    }

    fn port_mut(&mut self, id: Id) -> &mut [T] {
        let (register, len) = self.port_extent(id);
        self.state.registers[register].fit(len);
        &mut self.state.registers[register][..len]
    }

    fn run(&mut self, segment: usize) -> Result<()> {
        let (routine, state) = (&self.compiled.routines[segment], &mut self.state);
        if state.tiled_rows < state.count() {
            self.compiled.constant_tiles.iter().for_each(|task| state.perform(task));
            state.tiled_rows = state.count();
        }
        let (mut tasks, count, isa) = (routine.tasks.as_slice(), state.count(), Isa::get());
        while let [task, rest @ ..] = tasks {
            if task.simple.is_some() && count <= task.block_rows {
                tasks = vectorized!(isa, simd => small::run(simd, tasks, state));
            } else {
                state.perform(task);
                tasks = rest;
            }
        }
        routine.sinks.iter().for_each(|sink| state.sink(sink));
        Ok(())
    }

    fn fetch(&mut self, _: &[Id], _: &[Level]) -> Result<()> {
        Ok(())
    }

    fn port(&self, id: Id) -> &[T] {
        let (register, len) = self.port_extent(id);
        &self.state.registers[register][..len]
    }

    fn adjoints_mut(&mut self, level: Level, lane: usize) -> Option<&mut [T]> {
        let width = self.record_width(level);
        (lane == 0).then(|| &mut self.state.adjoints[level as usize][..width])
    }

    fn carry(&mut self, from: Id, to: Id) -> Result<()> {
        self.state.registers.swap(self.compiled.ports[from.0], self.compiled.ports[to.0]);
        Ok(())
    }

    fn set_substep(&mut self, substep: Substep) {
        self.state.substep = substep.number;
        self.state.slots[Level::Step as usize] = substep.slot * self.compiled.step_width;
    }

    fn repeat(&mut self, substeps: &Substeps, block: Range<usize>) -> Result<()> {
        self.repeat_by_blocks(substeps, block)
    }
}
