//! The pair kernel for a rectangle of rows and columns. The back ends' kernels are square, so the
//! rectangle is cut into square tiles, each a lane of a small machine on the same device.

use std::collections::BTreeMap;
use std::f64::consts::LN_2;
use std::ops::Range;

use super::costs::Costs;
use super::pairs::{Pairs, Sums, join};
use crate::backend::cpu::for_each_part;
use crate::backend::{Frame, Machine, Processor, Real};
use crate::error::Result;
use crate::graph::code::{Code, Instruction, Operand, Segment, Source};
use crate::graph::{Form, Func, Id, LOG_ZERO, Level, Op, Reach};

const X: Id = Id(0);
const BIAS: Id = Id(1);
const MEAN: Id = Id(2);
const PRECISION: Id = Id(3);
const STATE: Id = Id(4);
const WEIGHT: Id = Id(5);
const ADJOINTS: Id = Id(6);

/// The pairs that are worth a task of their own.
const TASK_PAIRS: usize = 1 << 20;

/// The machines made so far, by the size of the state and the side of their tiles.
pub(super) type Crews<T> = BTreeMap<(usize, usize), Vec<Box<dyn Machine<T>>>>;

pub(super) struct Tiler<'a, T> {
    pub(super) parent: &'a dyn Machine<T>,
    pub(super) crews: &'a mut Crews<T>,
    pub(super) costs: &'a Costs,
    pub(super) parallel: bool,
}

/// Segment 0 is the pair kernel, and segment 1 its adjoint. They take a precision for each column even if all
/// are the same, since scaling the points instead would round them.
fn code(d: usize, processor: Processor) -> Code {
    let mut code = Code::new(Level::Particle, 1);
    let ports =
        [(X, d), (BIAS, 1), (MEAN, d), (PRECISION, d), (STATE, 2), (WEIGHT, 1), (ADJOINTS, 1 + 3 * d)];
    code.ports.extend(ports);
    code.constants.width = 1;
    let operand = |(id, width)| Operand { source: Source::Value(id), width };
    let [x, bias, mean, precision, mut state, mut weight, _] = ports.map(operand);
    let kernel = Op::Pair(Form::PerComponent, Reach::All);
    let forward = Instruction { id: STATE, op: kernel, args: vec![x, bias, mean, precision], width: 2 };
    let mut backward = Vec::new();
    if processor != Processor::Cpu {
        // A shader's adjoint may rely on a row's state being that of the columns in its lane. So it gets the
        // tile's own, and g times 2^(that shift − the whole row's).
        let mut push = |op: Op, args: &[Operand], width: usize| {
            let id = Id(ports.len() + backward.len());
            backward.push(Instruction { id, op, args: args.to_vec(), width });
            operand((id, width))
        };
        let own = push(forward.op.clone(), &forward.args, 2);
        let [own_shift, shift] = [own, state].map(|state| push(Op::Window(0), &[state], 1));
        let ln_2 = Operand { source: Source::Feed(Level::Constant, 0), width: 1 };
        let log_share = push(Op::Map(Func::SubMul), &[own_shift, shift, ln_2], 1);
        let share = push(Op::Map(Func::Exp), &[log_share], 1);
        (state, weight) = (own, push(Op::Map(Func::Mul), &[weight, share], 1));
    }
    let (op, args) =
        (Op::PairBack(Form::PerComponent, Reach::All), vec![x, bias, mean, state, weight, precision]);
    backward.push(Instruction { id: ADJOINTS, op, args, width: 1 + 3 * d });
    code.segments =
        [vec![forward], backward].map(|instructions| Segment { instructions, ..Segment::default() }).into();
    code
}

/// Some of the rows and columns.
#[derive(Clone)]
struct Part {
    rows: Range<usize>,
    columns: Range<usize>,
}

/// A piece of the longer side, with its own sums, and its share of those of the shorter side.
struct Task<'a> {
    part: Part,
    own: &'a mut [f64],
    common: Vec<f64>,
    outcome: Result<()>,
}

fn pieces(whole: Range<usize>, length: usize) -> impl Iterator<Item = Range<usize>> {
    whole.clone().step_by(length).map(move |start| start..whole.end.min(start + length))
}

impl<T: Real> Tiler<'_, T> {
    /// Tasks divide the longer side. They do not depend on the threads, and are added in order.
    pub(super) fn sums<const D: usize>(&mut self, pairs: Pairs<'_, T, D>) -> Result<Sums> {
        let (rows, columns) = (pairs.x.len(), pairs.bias.len());
        let (side, long) = (self.costs.tile_side(rows.min(columns) as f64, D), rows.max(columns));
        let count = (rows.saturating_mul(columns) / TASK_PAIRS).clamp(1, self.costs.tasks);
        let [of_row, of_column] = if pairs.back.is_some() { [D, 1 + 2 * D] } else { [2, 0] };
        let mut total = Sums { rows: vec![0.0; rows * of_row], columns: vec![0.0; columns * of_column] };
        let by_rows = rows > columns;
        let (mut undivided, of_long, common) = match by_rows {
            true => (&mut total.rows[..], of_row, &mut total.columns),
            false => (&mut total.columns[..], of_column, &mut total.rows),
        };
        let mut tasks: Vec<Task<'_>> = Vec::new();
        for piece in pieces(0..long, long.div_ceil(count).next_multiple_of(side)) {
            let own;
            (own, undivided) = undivided.split_at_mut(piece.len() * of_long);
            let part = if by_rows {
                Part { rows: piece, columns: 0..columns }
            } else {
                Part { rows: 0..rows, columns: piece }
            };
            tasks.push(Task { part, own, common: vec![0.0; common.len()], outcome: Ok(()) });
        }
        let (crew, lanes) = (self.crews.entry((D, side)).or_default(), self.costs.batch_rows / side);
        while crew.len() < tasks.len() {
            let mut machine = self.parent.sibling(&code(D, self.parent.processor()), lanes, side)?;
            machine.feeds_mut(Level::Constant, 0).expect("lane 0 has a record")[0] = T::of(LN_2);
            crew.push(machine);
        }
        for_each_part(self.parallel, crew.iter_mut().zip(&mut tasks), |(machine, task)| {
            let sums =
                if by_rows { [&mut *task.own, &mut task.common] } else { [&mut task.common[..], task.own] };
            task.outcome = Batch { machine: machine.as_mut(), side, lanes }.sum(pairs, &task.part, sums);
        });
        for task in tasks {
            task.outcome?;
            if pairs.back.is_some() { add(common, &task.common) } else { join_states(common, &task.common) }
        }
        Ok(total)
    }
}

fn add<T: Real>(sums: &mut [f64], values: &[T]) {
    sums.iter_mut().zip(values).for_each(|(sum, value)| *sum += value.get());
}

fn join_states<T: Real>(totals: &mut [f64], states: &[T]) {
    for (total, state) in totals.as_chunks_mut().0.iter_mut().zip(states.as_chunks().0) {
        *total = join(*total, state.map(T::get));
    }
}

/// A machine that takes up to `lanes` tiles at a time.
struct Batch<'a, T> {
    machine: &'a mut dyn Machine<T>,
    side: usize,
    lanes: usize,
}

impl<T: Real> Batch<'_, T> {
    fn sum<const D: usize>(
        &mut self,
        pairs: Pairs<'_, T, D>,
        part: &Part,
        [row_sums, column_sums]: [&mut [f64]; 2],
    ) -> Result<()> {
        let side = self.side;
        let mut waiting = pieces(part.rows.clone(), side).flat_map(|rows| {
            pieces(part.columns.clone(), side).map(move |columns| Part { rows: rows.clone(), columns })
        });
        let (output, width) = if pairs.back.is_some() { (ADJOINTS, 1 + 3 * D) } else { (STATE, 2) };
        loop {
            let tiles: Vec<Part> = waiting.by_ref().take(self.lanes).collect();
            if tiles.is_empty() {
                return Ok(());
            }
            self.load(pairs, &tiles);
            self.machine.run(usize::from(pairs.back.is_some()))?;
            self.machine.fetch(&[output], &[])?;
            for (tile, results) in tiles.iter().zip(self.machine.port(output).chunks_exact(side * width)) {
                let (row, column) =
                    (tile.rows.start - part.rows.start, tile.columns.start - part.columns.start);
                if pairs.back.is_none() {
                    join_states(&mut row_sums[2 * row..], &results[..2 * tile.rows.len()]);
                    continue;
                }
                let of_rows = row_sums[row * D..].chunks_exact_mut(D).take(tile.rows.len());
                of_rows.zip(results.chunks_exact(width)).for_each(|(sums, own)| add(sums, own));
                let of_columns = column_sums[column * (1 + 2 * D)..].chunks_exact_mut(1 + 2 * D);
                for (sums, own) in of_columns.take(tile.columns.len()).zip(results.chunks_exact(width)) {
                    add(sums, &own[D..]);
                }
            }
        }
    }

    /// A short tile repeats its last row and column, with no weight.
    fn load<const D: usize>(&mut self, pairs: Pairs<'_, T, D>, tiles: &[Part]) {
        self.machine.set_frame(Frame { lanes: tiles.len(), rows: self.side, stream: 0 });
        let (rows, columns) =
            (tiles.iter().map(|tile| tile.rows.clone()), tiles.iter().map(|tile| tile.columns.clone()));
        self.fill(X, pairs.x, rows.clone(), None);
        self.fill(BIAS, pairs.bias.as_chunks().0, columns.clone(), Some([T::of(LOG_ZERO)]));
        self.fill(MEAN, pairs.mean, columns.clone(), None);
        match pairs.precision.unwrap_or(&[[T::of(1.0); D]]) {
            &[shared] => self.machine.port_mut(PRECISION).as_chunks_mut().0.fill(shared),
            own => self.fill(PRECISION, own, columns, None),
        }
        if let Some(back) = pairs.back {
            self.fill(STATE, back.state, rows.clone(), None);
            self.fill(WEIGHT, back.weight.as_chunks().0, rows, Some([T::ZERO]));
        }
    }

    fn fill<const WIDTH: usize>(
        &mut self,
        port: Id,
        values: &[[T; WIDTH]],
        ranges: impl Iterator<Item = Range<usize>>,
        pad: Option<[T; WIDTH]>,
    ) {
        for (lane, range) in
            self.machine.port_mut(port).as_chunks_mut().0.chunks_exact_mut(self.side).zip(ranges)
        {
            let (taken, rest) = lane.split_at_mut(range.len());
            rest.fill(pad.unwrap_or(values[range.end - 1]));
            taken.copy_from_slice(&values[range]);
        }
    }
}
