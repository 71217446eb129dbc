//! The code of all three levels: given the particles' programs, the host programs that feed them
//! and that take their adjoints back to the parameters.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::{Arc, OnceLock};

use crate::backend::cpu::Compiled;
use crate::graph::code::{Code, Layout, Program, Request};
use crate::graph::{Graph, Id, Input, Level};
use crate::model::lower::{Check, Effect, Lowering, Outline};
use crate::model::source::Span;

/// The most steps that are evaluated together, and about how many numbers they may hold.
const STEPS_AT_ONCE: usize = 256;
const NUMBERS_AT_ONCE: usize = 1 << 20;

/// The host's work for one record of feeds.
#[derive(Debug, Default)]
pub(crate) struct HostPrograms {
    pub(crate) forward: Program,
    pub(crate) backward: Program,
    pub(crate) checks: Vec<Check>,
    /// The columns of the row of inputs that the programs read.
    pub(crate) inputs_read: Vec<usize>,
}

#[derive(Debug)]
pub(crate) struct Levels {
    pub(crate) particle: Code,
    pub(crate) step: Code,
    /// For the CPU, by level.
    compiled: [Arc<Compiled>; 3],
    pub(crate) constants: HostPrograms,
    pub(crate) records: Vec<HostPrograms>,
    /// Each parameter that the gradient reaches, with its adjoint.
    pub(crate) gradients: Vec<(usize, Id)>,
    pub(crate) places: HashMap<Id, Span>,
    /// The inputs that are read outside every branch of `where`. The others have checks of their own for blanks.
    pub(crate) plain_inputs: HashSet<usize>,
    pub(crate) graph: Graph,
    /// For a model with inputs, with the effect of each once it has been asked for.
    outline: Option<(Outline, Vec<OnceLock<Effect>>)>,
}

fn host_programs(
    graph: &mut Graph,
    code: &mut Code,
    layouts: &[&Layout],
    checks: Vec<Check>,
    wanted: &dyn Fn(Input) -> bool,
) -> (HostPrograms, Vec<(Input, Id)>) {
    let feeds = layouts.iter().flat_map(|layout| layout.places.keys().copied());
    let outputs: Vec<Id> = feeds.chain(checks.iter().map(|check| check.value)).collect();
    let sunk: BTreeSet<Id> = layouts.iter().flat_map(|layout| layout.sunk.iter().copied()).collect();
    let forward = code.program(graph, &Request { outputs: &outputs, ..Request::default() });
    let read =
        forward.input(Input::Covariates).map(|row| graph.coordinates_read(&outputs, row)).unwrap_or_default();
    let inputs_read = (0..read.len()).filter(|&column| read[column]).collect();
    let seeds: Vec<(Id, Id)> =
        sunk.iter().map(|&feed| (feed, graph.input(Input::Seed(feed), graph[feed].width))).collect();
    let adjoints = graph.reverse(code.level, &seeds, wanted);
    let outputs: Vec<Id> = adjoints.inputs.iter().map(|&(_, adjoint)| adjoint).collect();
    let backward =
        code.program(graph, &Request { outputs: &outputs, sinks: &adjoints.sinks, ..Request::default() });
    (HostPrograms { forward, backward, checks, inputs_read }, adjoints.inputs)
}

impl Levels {
    /// `checks` has a list for each of the particle level's step records.
    pub(crate) fn new(
        lowering: Lowering<'_>,
        particle: Code,
        checks: &[Vec<Check>],
        wanted: &dyn Fn(Input) -> bool,
    ) -> Self {
        let effects: Vec<_> = (0..lowering.input_width()).map(|_| OnceLock::new()).collect();
        let outline = (!effects.is_empty())
            .then(|| lowering.outline().ok())
            .flatten()
            .map(|outline| (outline, effects));
        let Lowering { mut graph, places, plain_inputs, .. } = lowering;
        let at_level = |graph: &Graph, checks: &[Check], level: Level| {
            let mut unique: Vec<Check> = Vec::new();
            for check in checks.iter().filter(|check| graph[check.value].level == level) {
                if !unique.contains(check) {
                    unique.push(check.clone());
                }
            }
            unique
        };
        let (mut step, mut constant) = (Code::new(Level::Step, 0), Code::new(Level::Constant, 0));
        let mut records = Vec::new();
        for (layout, checks) in particle.steps.iter().zip(checks) {
            let checks = at_level(&graph, checks, Level::Step);
            records.push(host_programs(&mut graph, &mut step, &[layout], checks, wanted).0);
        }
        let layouts = [&particle.constants, &step.constants];
        let checks = at_level(&graph, &checks.concat(), Level::Constant);
        let (constants, inputs) = host_programs(&mut graph, &mut constant, &layouts, checks, wanted);
        let gradient = |(input, adjoint): (Input, Id)| {
            if let Input::Param(index) = input { Some((index, adjoint)) } else { None }
        };
        let gradients = inputs.into_iter().filter_map(gradient).collect();
        let compiled = [&constant, &step, &particle].map(Compiled::new);
        Self { particle, step, compiled, constants, records, gradients, places, plain_inputs, graph, outline }
    }

    /// What a column of the row of inputs can affect.
    pub(crate) fn effect(&self, input: usize) -> Option<&Effect> {
        let (outline, effects) = self.outline.as_ref()?;
        Some(effects[input].get_or_init(|| outline.effect(Input::Covariates, input..input + 1)))
    }

    pub(crate) fn compiled(&self, level: Level) -> &Arc<Compiled> {
        &self.compiled[level as usize]
    }

    /// How many steps the host evaluates together: fewer where a step holds large matrices.
    pub(crate) fn steps_at_once(&self) -> usize {
        (NUMBERS_AT_ONCE / self.compiled(Level::Step).row_numbers.max(1)).clamp(1, STEPS_AT_ONCE)
    }

    /// The memory of the constant and step levels, for each worker.
    pub(crate) fn host_bytes(&self) -> f64 {
        let [constant, step] = [Level::Constant, Level::Step].map(|level| self.compiled(level));
        // Besides its registers, the step level has a record of constants, its adjoints and its tiles.
        let records = 3 * self.step.constants.width;
        ((constant.row_numbers + records + step.row_numbers * self.steps_at_once()) * size_of::<f64>()) as f64
    }

    /// The place of the smallest formula that the value of `id` is, or is made from.
    pub(crate) fn place_of(&self, id: Id) -> Option<Span> {
        self.graph.needed([id], |_| false).iter().rev().find_map(|id| self.places.get(id).copied())
    }
}
