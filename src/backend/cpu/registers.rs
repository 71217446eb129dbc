//! Gives each value of a level's code a register, and makes its broadcasts explicit.

use std::collections::HashMap;
use std::sync::Arc;

use super::buffer::Rows;
use crate::graph::code::{Code, Operand, Segment, Source};
use crate::graph::{Func, Id, Level, Op, Sink};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    Register(usize),
    /// A register that holds one block of a feed's row, repeated.
    Tile(usize),
    Feed(Level, usize),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Arg {
    pub(super) place: Place,
    pub(super) width: usize,
}

#[derive(Clone, Debug)]
pub(super) struct Task {
    pub(super) op: Op,
    pub(super) args: Vec<Arg>,
    pub(super) out: usize,
    pub(super) width: usize,
    /// Writes one block of rows only.
    pub(super) is_tile: bool,
    pub(super) block_rows: usize,
    pub(super) simple: Option<Simple>,
}

/// What a task comes to, for those that `small::run` takes.
#[derive(Clone, Copy, Debug)]
pub(super) enum Simple {
    /// Three registers, the first repeated for those that the function lacks.
    Map(Func, [usize; 3]),
    /// Each row's coordinates from this one on.
    Copy(Arg, usize),
    Fill(Arg),
    Sum(Arg),
}

impl Task {
    fn new(op: Op, args: Vec<Arg>, out: usize, width: usize, is_tile: bool) -> Self {
        let register = |position: usize| match args.get(position).unwrap_or(&args[0]).place {
            Place::Register(register) | Place::Tile(register) => register,
            Place::Feed(..) => unreachable!("a map's feeds are tiled"),
        };
        let simple = match op {
            Op::Map(func) => Some(Simple::Map(func, [0, 1, 2].map(register))),
            Op::Spread if args[0].width == 1 => Some(Simple::Fill(args[0])),
            Op::Spread => Some(Simple::Copy(args[0], 0)),
            Op::Window(skip @ 0..) if skip as usize + width <= args[0].width => {
                Some(Simple::Copy(args[0], skip as usize))
            }
            Op::Sum => Some(Simple::Sum(args[0])),
            _ => None,
        };
        Self { op, args, out, width, is_tile, block_rows: Rows::block(width), simple }
    }

    /// The sum of a whole and a part that `pad` has just padded, as one task that adds the part where the whole is:
    /// a window with that whole for a second operand. Joining d coordinates then takes d steps a row, not d².
    /// Neither operand may be read again.
    fn in_place_of(&self, pad: &Self) -> Option<Self> {
        let (&Op::Map(Func::Add), &Op::Window(offset @ ..=0), &[part]) = (&self.op, &pad.op, &pad.args[..])
        else {
            return None;
        };
        let is_padded = |arg: &&Arg| arg.place == Place::Register(pad.out);
        let whole = *self.args.iter().find(|arg| !is_padded(arg))?;
        let fits = part.width < self.width && offset.unsigned_abs() + part.width <= self.width;
        (fits && self.args.iter().any(|arg| is_padded(&arg)) && matches!(whole.place, Place::Register(_)))
            .then(|| Self::new(pad.op.clone(), vec![part, whole], self.out, self.width, false))
    }
}

#[derive(Debug, Default)]
pub(super) struct Routine {
    pub(super) tasks: Vec<Task>,
    pub(super) sinks: Vec<Sink<Arg>>,
}

/// A [`Code`] made ready for the CPU. Machines share it.
#[derive(Debug, Default)]
pub(crate) struct Compiled {
    pub(super) routines: Vec<Routine>,
    /// The tiles of constants, which need making only when those change.
    pub(super) constant_tiles: Vec<Task>,
    /// Each register's width.
    pub(super) widths: Vec<usize>,
    /// The register of each port, by id.
    pub(super) ports: Vec<usize>,
    pub(super) constant_width: usize,
    pub(super) step_width: usize,
    pub(super) slots: usize,
    /// The numbers in one row of all registers but the tiles.
    pub(crate) row_numbers: usize,
}

struct Allocator<'a> {
    code: &'a Code,
    compiled: Compiled,
    /// Spare registers, by whether they are tiles and by width.
    free: HashMap<(bool, usize), Vec<usize>>,
    constant_tiles: HashMap<(Operand, usize), usize>,
}

impl Compiled {
    pub(crate) fn new(code: &Code) -> Arc<Self> {
        let compiled = Self {
            constant_width: code.constants.width,
            step_width: code.step_width(),
            slots: code.slots,
            ..Self::default()
        };
        let mut allocator =
            Allocator { code, compiled, free: HashMap::new(), constant_tiles: HashMap::new() };
        for (id, &width) in &code.ports {
            let register = allocator.fresh(false, width);
            allocator.compiled.ports.resize(id.0 + 1, usize::MAX);
            allocator.compiled.ports[id.0] = register;
        }
        for segment in &code.segments {
            let routine = allocator.routine(segment);
            allocator.compiled.routines.push(routine);
        }
        Arc::new(allocator.compiled)
    }
}

impl Allocator<'_> {
    fn fresh(&mut self, is_tile: bool, width: usize) -> usize {
        self.compiled.row_numbers += if is_tile { 0 } else { width };
        self.compiled.widths.push(width);
        self.compiled.widths.len() - 1
    }

    fn take(&mut self, is_tile: bool, width: usize) -> usize {
        self.free.entry((is_tile, width)).or_default().pop().unwrap_or_else(|| self.fresh(is_tile, width))
    }

    fn routine(&mut self, segment: &Segment) -> Routine {
        // A use is an operand at the width at which it is read.
        let read_as = |op: &Op, arg: &Operand, width: usize| {
            (*arg, if let Op::Map(_) = op { width } else { arg.width })
        };
        let mut last_use: HashMap<(Operand, usize), usize> = HashMap::new();
        for (position, each) in segment.instructions.iter().enumerate() {
            for arg in &each.args {
                last_use.insert((*arg, arg.width), position);
                last_use.insert(read_as(&each.op, arg, each.width), position);
            }
        }
        last_use.extend(
            segment.sinks.iter().flat_map(|sink| &sink.args).map(|arg| ((*arg, arg.width), usize::MAX)),
        );

        let mut routine = Routine::default();
        let mut held: HashMap<(Operand, usize), Place> = HashMap::new();
        for (position, each) in segment.instructions.iter().enumerate() {
            let mut args = Vec::new();
            for operand in &each.args {
                let direct = self.direct(operand, &held);
                let is_tile = operand.value().is_none();
                if !matches!(each.op, Op::Map(_)) || !is_tile && operand.width == each.width {
                    args.push(direct);
                    continue;
                }
                let key = (*operand, each.width);
                let spread = |out: usize| Task::new(Op::Spread, vec![direct], out, each.width, is_tile);
                let place = if let Source::Feed(Level::Constant, _) = operand.source {
                    if !self.constant_tiles.contains_key(&key) {
                        let register = self.fresh(true, each.width);
                        self.compiled.constant_tiles.push(spread(register));
                        self.constant_tiles.insert(key, register);
                    }
                    Place::Tile(self.constant_tiles[&key])
                } else {
                    *held.entry(key).or_insert_with(|| {
                        let register = self.take(is_tile, each.width);
                        routine.tasks.push(spread(register));
                        if is_tile { Place::Tile(register) } else { Place::Register(register) }
                    })
                };
                args.push(Arg { place, width: each.width });
            }
            let out = self.port(each.id).unwrap_or_else(|| {
                let register = self.take(false, each.width);
                held.insert(
                    (Operand { source: Source::Value(each.id), width: each.width }, each.width),
                    Place::Register(register),
                );
                register
            });
            let task = Task::new(each.op.clone(), args, out, each.width, false);
            let is_spent = |arg: &Operand| {
                let key = (*arg, arg.width);
                held.contains_key(&key) && last_use[&key] == position && arg.width == each.width
            };
            match routine.tasks.last_mut() {
                Some(last)
                    if each.args.iter().all(is_spent)
                        && let Some(fused) = task.in_place_of(last) =>
                {
                    *last = fused
                }
                _ => routine.tasks.push(task),
            }
            for key in
                each.args.iter().flat_map(|arg| [(*arg, arg.width), read_as(&each.op, arg, each.width)])
            {
                if last_use[&key] == position {
                    self.release(held.remove(&key));
                }
            }
        }
        for sink in &segment.sinks {
            let args = sink.args.iter().map(|arg| self.direct(arg, &held)).collect();
            routine.sinks.push(Sink { kind: sink.kind, feed: self.direct(&sink.feed, &held), args });
        }
        let mut left: Vec<Place> = held.into_values().collect();
        left.sort_by_key(|place| {
            if let Place::Register(register) | Place::Tile(register) = place { *register } else { 0 }
        });
        left.into_iter().for_each(|place| self.release(Some(place)));
        routine
    }

    fn port(&self, id: Id) -> Option<usize> {
        self.code.ports.contains_key(&id).then(|| self.compiled.ports[id.0])
    }

    /// The operand as it is stored.
    fn direct(&self, operand: &Operand, held: &HashMap<(Operand, usize), Place>) -> Arg {
        let place = match operand.source {
            Source::Feed(level, offset) => Place::Feed(level, offset),
            Source::Value(id) => {
                self.port(id).map_or_else(|| held[&(*operand, operand.width)], Place::Register)
            }
        };
        Arg { place, width: operand.width }
    }

    fn release(&mut self, place: Option<Place>) {
        if let Some(place @ (Place::Register(register) | Place::Tile(register))) = place {
            let key = (matches!(place, Place::Tile(_)), self.compiled.widths[register]);
            self.free.entry(key).or_default().push(register);
        }
    }
}
