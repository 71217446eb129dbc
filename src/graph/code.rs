//! Turns the nodes of one level into programs that a back end can run without the graph.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::substeps::Substeps;
use super::{Form, Graph, Id, Input, Level, Op, Reach, Sink};

/// A row on a lattice costs about as much as this many pairs, times 4 for each axis.
const LATTICE_PAIRS: usize = 128;

/// Where the feeds of one level stand in a flat record.
#[derive(Clone, Debug, Default)]
pub(crate) struct Layout {
    pub(crate) places: BTreeMap<Id, std::ops::Range<usize>>,
    /// The feeds that gather an adjoint, in a record of the same layout.
    pub(crate) sunk: BTreeSet<Id>,
    pub(crate) sunk_places: Vec<std::ops::Range<usize>>,
    pub(crate) width: usize,
}

impl Layout {
    fn place(&mut self, id: Id, width: usize) -> usize {
        let place = self.places.entry(id).or_insert_with(|| {
            // Matrices start on a cache line.
            let start = if width >= 256 { self.width.next_multiple_of(16) } else { self.width };
            self.width = start + width;
            start..self.width
        });
        place.start
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Source {
    /// A row for each particle or step.
    Value(Id),
    /// One row, at this offset in the record of a lower level.
    Feed(Level, usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Operand {
    pub(crate) source: Source,
    pub(crate) width: usize,
}

impl Operand {
    pub(crate) fn value(self) -> Option<Id> {
        match self.source {
            Source::Value(id) => Some(id),
            Source::Feed(..) => None,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Instruction {
    pub(crate) id: Id,
    pub(crate) op: Op,
    pub(crate) args: Vec<Operand>,
    pub(crate) width: usize,
}

impl Instruction {
    /// About how many operations on one number a row costs in a lane of `n`.
    pub(crate) fn cost(&self, n: usize) -> usize {
        match self.op {
            Op::Linear => self.width * self.args[0].width / 4,
            Op::Noise => 8 * self.width,
            Op::Draw(sampler, _) => sampler.cost() * self.width,
            Op::Pair(_, Reach::Band(count)) | Op::PairBack(_, Reach::Band(count)) => {
                count * (self.args[0].width + 8)
            }
            // With an sd for each component, a lattice in three dimensions seldom pays.
            Op::Pair(form, Reach::Lattice { .. }) | Op::PairBack(form, Reach::Lattice { .. })
                if form != Form::PerComponent || self.args[0].width < 3 =>
            {
                n.min(LATTICE_PAIRS << (2 * self.args[0].width)) * (self.args[0].width + 8) / 8
            }
            Op::Pair(..) | Op::PairBack(..) => n * (self.args[0].width + 8) / 8,
            _ => self.width,
        }
    }
}

/// Straight-line work for a device.
#[derive(Clone, Debug, Default)]
pub(crate) struct Segment {
    pub(crate) instructions: Vec<Instruction>,
    pub(crate) sinks: Vec<Sink<Operand>>,
}

#[derive(Clone, Debug)]
pub(crate) enum Stage {
    Device(usize),
    Host(Instruction),
    /// An [`Op::Solve`], with the segment that makes one iteration.
    Solve(Instruction, usize),
    /// The loop of substeps, from these parts.
    Repeat(Arc<Substeps>, Vec<Id>),
    /// Its adjoint, from the same parts and from the adjoints of those that it ends with.
    RepeatBack(Arc<Substeps>, [Vec<Id>; 2]),
    /// A pair kernel that may take a lattice, with the segment that runs it exactly.
    Lattice(Instruction, usize),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Program {
    pub(crate) stages: Vec<Stage>,
    /// What the caller must supply.
    pub(crate) inputs: Vec<(Input, Id)>,
    /// Whether it reads the ancestors, or the shifts that stand in their place.
    pub(crate) reads_indices: bool,
    /// How many forward pair kernels it has.
    pub(crate) mixtures: u64,
}

impl Program {
    pub(crate) fn input(&self, wanted: Input) -> Option<Id> {
        self.inputs.iter().find(|(input, _)| *input == wanted).map(|&(_, id)| id)
    }

    /// This program, then `between`, then `rest`.
    pub(crate) fn then(mut self, between: Stage, rest: Self) -> Self {
        self.stages.extend([between].into_iter().chain(rest.stages));
        self.inputs.extend(rest.inputs);
        self.reads_indices |= rest.reads_indices;
        self
    }
}

/// What a program is to compute.
#[derive(Default)]
pub(crate) struct Request<'a> {
    pub(crate) outputs: &'a [Id],
    pub(crate) sinks: &'a [Sink<Id>],
    /// Values that the caller supplies, so that they are not computed again.
    pub(crate) given: &'a [Id],
    /// Which of the step records it reads.
    pub(crate) record: usize,
}

/// All the programs of one level.
#[derive(Clone, Debug)]
pub(crate) struct Code {
    pub(crate) level: Level,
    pub(crate) segments: Vec<Segment>,
    /// The values that outlive a segment, with their widths. Each has a buffer of its own.
    pub(crate) ports: BTreeMap<Id, usize>,
    pub(crate) constants: Layout,
    pub(crate) steps: Vec<Layout>,
    /// The step records that a machine holds side by side: the row's, then those of some substeps.
    pub(crate) slots: usize,
}

impl Code {
    pub(crate) fn new(level: Level, step_records: usize) -> Self {
        let steps = vec![Layout::default(); step_records];
        Self {
            level,
            segments: Vec::new(),
            ports: BTreeMap::new(),
            constants: Layout::default(),
            steps,
            slots: 1,
        }
    }

    pub(crate) fn step_width(&self) -> usize {
        self.steps.iter().map(|layout| layout.width).max().unwrap_or(0)
    }

    pub(crate) fn instructions(&self) -> impl Iterator<Item = &Instruction> {
        self.segments.iter().flat_map(|segment| &segment.instructions)
    }

    pub(crate) fn may_take_lattice(&self) -> bool {
        self.instructions().any(|each| matches!(each.op, Op::Pair(_, Reach::Lattice { .. })))
    }

    /// The widest row that any buffer holds.
    pub(crate) fn max_width(&self) -> usize {
        self.instructions().map(|each| each.width).chain(self.ports.values().copied()).max().unwrap_or(1)
    }

    /// About how many operations on one number a row costs in a lane of `n`: in the dearest
    /// kernel, and in all of them.
    pub(crate) fn row_cost(&self, n: usize) -> (usize, usize) {
        let cost = |each: &Instruction| each.cost(n);
        (self.instructions().map(cost).max().unwrap_or(1), self.instructions().map(cost).sum())
    }

    fn layout(&mut self, level: Level, record: usize) -> &mut Layout {
        if level == Level::Constant { &mut self.constants } else { &mut self.steps[record] }
    }

    /// Where the value of `id` is found. A value of a lower level becomes a feed.
    pub(crate) fn operand(&mut self, graph: &Graph, id: Id, record: usize) -> Operand {
        let id = graph.resolve(id);
        let (level, width) = (graph[id].level, graph[id].width);
        if level == self.level {
            return Operand { source: Source::Value(id), width };
        }
        Operand { source: Source::Feed(level, self.layout(level, record).place(id, width)), width }
    }

    pub(crate) fn program(&mut self, graph: &Graph, request: &Request<'_>) -> Program {
        let level = self.level;
        let is_leaf = |id: Id| graph[id].level < level || request.given.contains(&id);
        let sunk = request.sinks.iter().flat_map(|sink| &sink.args);
        let mut program = Program::default();
        let (mut open, mut body) = (Segment::default(), Segment::default());
        let mut looping = BTreeSet::new();
        let mut ports: Vec<Id> = request.outputs.iter().map(|&id| graph.resolve(id)).collect();
        for id in graph.needed(request.outputs.iter().chain(sunk).copied(), is_leaf) {
            if is_leaf(id) {
                continue;
            }
            let node = &graph[id];
            let args: Vec<Operand> =
                node.args.iter().map(|&arg| self.operand(graph, arg, request.record)).collect();
            let values: Vec<Id> = args.iter().filter_map(|arg| arg.value()).collect();
            let instruction = Instruction { id, op: node.op.clone(), args, width: node.width };
            program.reads_indices |= matches!(
                node.op,
                Op::Gather | Op::Scatter | Op::Pair(_, Reach::Band(_)) | Op::PairBack(_, Reach::Band(_))
            );
            program.mixtures += u64::from(matches!(node.op, Op::Pair(..)));
            match node.op {
                Op::Input(input) => {
                    program.inputs.push((input, id));
                    ports.push(id);
                }
                Op::Guess(_) => drop(looping.insert(id)),
                Op::Solve | Op::InverseCdf | Op::ImplicitBack => {
                    ports.extend(values.into_iter().chain([id]));
                    program.stages.extend(self.close(graph, &mut open).map(Stage::Device));
                    program.stages.push(match self.close(graph, &mut body) {
                        Some(iteration) => Stage::Solve(instruction, iteration),
                        None => Stage::Host(instruction),
                    });
                }
                Op::Pair(_, Reach::Lattice { .. }) | Op::PairBack(_, Reach::Lattice { .. }) => {
                    ports.push(id);
                    program.stages.extend(self.close(graph, &mut open).map(Stage::Device));
                    open.instructions.push(instruction.clone());
                    program
                        .stages
                        .extend(self.close(graph, &mut open).map(|exact| Stage::Lattice(instruction, exact)));
                }
                _ if values.iter().any(|arg| looping.contains(arg)) => {
                    looping.insert(id);
                    body.instructions.push(instruction);
                }
                _ => open.instructions.push(instruction),
            }
        }
        for sink in request.sinks {
            let feed = self.operand(graph, sink.feed, request.record);
            let layout = self.layout(graph[sink.feed].level, request.record);
            if layout.sunk.insert(sink.feed) {
                layout.sunk_places.push(layout.places[&sink.feed].clone());
            }
            let args = sink.args.iter().map(|&arg| self.operand(graph, arg, request.record)).collect();
            open.sinks.push(Sink { kind: sink.kind, feed, args });
        }
        program.stages.extend(self.close(graph, &mut open).map(Stage::Device));
        self.ports.extend(ports.into_iter().map(|id| (id, graph[id].width)));
        program
    }

    /// Files `segment` away, and makes a port of each value that it reads but does not compute.
    fn close(&mut self, graph: &Graph, segment: &mut Segment) -> Option<usize> {
        if segment.instructions.is_empty() && segment.sinks.is_empty() {
            return None;
        }
        let own: BTreeSet<Id> = segment.instructions.iter().map(|each| each.id).collect();
        let read = segment
            .instructions
            .iter()
            .map(|each| &each.args)
            .chain(segment.sinks.iter().map(|sink| &sink.args));
        let outside = read.flatten().filter_map(|arg| arg.value()).filter(|id| !own.contains(id));
        self.ports.extend(outside.map(|id| (id, graph[id].width)));
        self.segments.push(std::mem::take(segment));
        Some(self.segments.len() - 1)
    }
}
