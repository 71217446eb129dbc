//! Groups a segment's elementwise operations into runs, and writes each run's calls for `map.wgsl`.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use super::device::STORAGE_BUFFERS;
use crate::graph::code::{Code, Instruction, Operand, Segment, Source};
use crate::graph::{Id, Level, Op};

/// Keeps a run's shader quick to compile.
const MAX_RUN: usize = 128;

pub(super) enum Unit<'a> {
    Single(&'a Instruction),
    Run(Run<'a>),
}

/// Operations over one width, computed in registers.
#[derive(Clone, Default)]
pub(super) struct Run<'a> {
    pub(super) width: usize,
    pub(super) members: Vec<&'a Instruction>,
    pub(super) inputs: Vec<Id>,
    /// The members whose values are needed elsewhere.
    pub(super) outputs: Vec<&'a Instruction>,
}

fn is_fold(instruction: &Instruction) -> bool {
    matches!(instruction.op, Op::Sum | Op::Peak)
}

/// The width that an operation loops over, if it can be part of a run.
fn loop_width(instruction: &Instruction) -> Option<usize> {
    match instruction.op {
        Op::Map(_) | Op::Spread | Op::Window(_) => Some(instruction.width),
        Op::Sum | Op::Peak => Some(instruction.args[0].width),
        _ => None,
    }
}

fn values_of(instruction: &Instruction) -> impl Iterator<Item = Id> {
    instruction.args.iter().filter_map(|arg| arg.value())
}

impl<'a> Run<'a> {
    fn member(&self, id: Id) -> Option<usize> {
        self.members.iter().position(|member| member.id == id)
    }

    /// The run with `next` in it too, if it fits. `uses` counts the readers of each value.
    fn with(&self, next: &'a Instruction, uses: &BTreeMap<Id, usize>) -> Option<Self> {
        let width = loop_width(next).filter(|&width| self.members.is_empty() || width == self.width)?;
        // A fold is known only after the loop, and a window reads other coordinates than its own.
        let is_unready = |id: Id| {
            self.member(id).is_some_and(|at| is_fold(self.members[at]) || matches!(next.op, Op::Window(_)))
        };
        if self.members.len() == MAX_RUN || values_of(next).any(is_unready) {
            return None;
        }
        let mut run = Self { width, ..self.clone() };
        for id in values_of(next) {
            if run.member(id).is_none() && !run.inputs.contains(&id) {
                run.inputs.push(id);
            }
        }
        run.members.push(next);
        run.outputs.push(next);
        let uses_within = |id: Id| {
            run.members.iter().flat_map(|member| values_of(member)).filter(|&read| read == id).count()
        };
        run.outputs.retain(|output| uses_within(output.id) < uses[&output.id]);
        (1 + run.inputs.len() + run.outputs.len() <= STORAGE_BUFFERS).then_some(run)
    }

    fn input(&self, id: Id) -> usize {
        self.inputs.iter().position(|&input| input == id).unwrap_or_default()
    }

    /// The lines before the loop over coordinates, in it, and after it.
    pub(super) fn calls(&self) -> [String; 3] {
        let [mut before, mut each, mut after] = [const { String::new() }; 3];
        let mut loaded: Vec<Operand> = Vec::new();
        for (at, member) in self.members.iter().enumerate() {
            let mut name = |arg: &Operand| {
                if let Some(at) = arg.value().and_then(|id| self.member(id)) {
                    return format!("value_{at}");
                }
                if !loaded.contains(arg) {
                    let (lines, k, place) =
                        if arg.width == 1 { (&mut before, "", "row") } else { (&mut each, " + k", "at") };
                    let load = match arg.source {
                        Source::Value(id) => format!("input_{}[{place}]", self.input(id)),
                        Source::Feed(Level::Constant, offset) => format!("feeds[constants + {offset}u{k}]"),
                        Source::Feed(_, offset) => format!("feeds[steps + {offset}u{k}]"),
                    };
                    let _ = writeln!(lines, "let operand_{} = {load};", loaded.len());
                    loaded.push(*arg);
                }
                format!("operand_{}", loaded.iter().position(|known| known == arg).unwrap_or_default())
            };
            let first = &member.args[0];
            let line = match (&member.op, first.value()) {
                (Op::Map(func), _) => {
                    let args: Vec<String> = member.args.iter().map(name).collect();
                    format!(
                        "let value_{at} = op_{}({});",
                        format!("{func:?}").to_lowercase(),
                        args.join(", ")
                    )
                }
                (Op::Window(offset), Some(id)) => {
                    let (input, window) = (self.input(id), format!("k, {offset}, {}", first.width));
                    format!(
                        "let value_{at} = windowed(input_{input}[window_place({window}, row)], {window});"
                    )
                }
                (Op::Sum, _) => format!("value_{at} += {};", name(first)),
                (Op::Peak, _) => {
                    format!("value_{at} = select(op_max(value_{at}, {0}), {0}, k == 0u);", name(first))
                }
                _ => format!("let value_{at} = {};", name(first)),
            };
            let _ = writeln!(each, "{line}");
            if is_fold(member) {
                let _ = writeln!(before, "var value_{at} = 0.0;");
            }
            if let Some(output) = self.outputs.iter().position(|output| output.id == member.id) {
                let (lines, place) = if is_fold(member) { (&mut after, "row") } else { (&mut each, "at") };
                let _ = writeln!(lines, "output_{output}[{place}] = value_{at};");
            }
        }
        [before, each, after]
    }
}

impl Unit<'_> {
    /// The tensors that it reads.
    pub(super) fn inputs(&self) -> Vec<Id> {
        match self {
            Self::Single(instruction) => values_of(instruction).collect(),
            Self::Run(run) => run.inputs.clone(),
        }
    }
}

/// The segment's instructions in an order that makes runs long.
pub(super) fn units<'a>(code: &Code, segment: &'a Segment) -> Vec<Unit<'a>> {
    let mut uses: BTreeMap<Id, usize> = BTreeMap::new();
    let sunk = segment.sinks.iter().flat_map(|sink| &sink.args).filter_map(|arg| arg.value());
    for id in segment.instructions.iter().flat_map(values_of).chain(sunk).chain(code.ports.keys().copied()) {
        *uses.entry(id).or_default() += 1;
    }
    let mut waiting: Vec<&Instruction> = segment.instructions.iter().collect();
    let mut unknown: BTreeSet<Id> = waiting.iter().map(|each| each.id).collect();
    let mut units = Vec::new();
    while !waiting.is_empty() {
        // A run starts with the first that waits, and takes in whatever fits and is ready by then.
        let mut run = Run::default();
        waiting.retain(|&next| {
            let is_ready = !values_of(next).any(|id| unknown.contains(&id));
            if is_ready && loop_width(next).is_none() && !values_of(next).any(|id| run.member(id).is_some()) {
                units.push(Unit::Single(next));
            } else if let Some(longer) = is_ready.then(|| run.with(next, &uses)).flatten() {
                run = longer;
            } else {
                return true;
            }
            !unknown.remove(&next.id)
        });
        if !run.members.is_empty() {
            units.push(Unit::Run(run));
        }
    }
    units
}
