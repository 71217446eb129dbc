//! The code of all three levels: given the particles' programs, the host programs that feed them
//! and that take their adjoints back to the parameters.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use crate::backend::cpu::Compiled;
use crate::graph::code::{Code, Program, Request};
use crate::graph::{Graph, Id, Input, Level};
use crate::model::lower::{Check, Lowering};
use crate::model::source::Span;

/// The host's work for one record of feeds.
#[derive(Debug, Default)]
pub(super) struct HostPrograms {
    pub(super) forward: Program,
    pub(super) backward: Program,
    pub(super) checks: Vec<Check>,
}

#[derive(Debug)]
pub(super) struct Levels {
    pub(super) particle: Code,
    pub(super) step: Code,
    /// For the CPU: the constant, step and particle levels.
    pub(super) compiled: [Arc<Compiled>; 3],
    pub(super) constants: HostPrograms,
    pub(super) records: Vec<HostPrograms>,
    /// Each parameter that the gradient reaches, with its adjoint.
    pub(super) gradients: Vec<(usize, Id)>,
    pub(super) places: HashMap<Id, Span>,
    pub(super) graph: Graph,
}

fn host_programs(
    graph: &mut Graph,
    code: &mut Code,
    (mut outputs, sunk): (Vec<Id>, BTreeSet<Id>),
    checks: Vec<Check>,
    wanted: &dyn Fn(Input) -> bool,
) -> (HostPrograms, Vec<(Input, Id)>) {
    outputs.extend(checks.iter().map(|check| check.value));
    let forward = code.program(graph, &Request { outputs: &outputs, ..Request::default() });
    let seeds: Vec<(Id, Id)> =
        sunk.iter().map(|&feed| (feed, graph.input(Input::Seed(feed), graph[feed].width))).collect();
    let adjoints = graph.reverse(code.level, &seeds, wanted);
    let outputs: Vec<Id> = adjoints.inputs.iter().map(|&(_, adjoint)| adjoint).collect();
    let backward =
        code.program(graph, &Request { outputs: &outputs, sinks: &adjoints.sinks, ..Request::default() });
    (HostPrograms { forward, backward, checks }, adjoints.inputs)
}

impl Levels {
    /// `checks` has a list for each of the particle level's step records.
    pub(super) fn new(
        lowering: Lowering<'_>,
        particle: Code,
        checks: &[Vec<Check>],
        wanted: &dyn Fn(Input) -> bool,
    ) -> Self {
        let (mut graph, places) = (lowering.graph, lowering.places);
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
            let feeds = (layout.places.keys().copied().collect(), layout.sunk.clone());
            let checks = at_level(&graph, checks, Level::Step);
            records.push(host_programs(&mut graph, &mut step, feeds, checks, wanted).0);
        }
        let layouts = [&particle.constants, &step.constants];
        let feeds = layouts.iter().flat_map(|layout| layout.places.keys().copied()).collect();
        let sunk = layouts.iter().flat_map(|layout| layout.sunk.iter().copied()).collect();
        let checks = at_level(&graph, &checks.concat(), Level::Constant);
        let (constants, inputs) = host_programs(&mut graph, &mut constant, (feeds, sunk), checks, wanted);
        let gradient = |(input, adjoint): (Input, Id)| {
            if let Input::Param(index) = input { Some((index, adjoint)) } else { None }
        };
        let gradients = inputs.into_iter().filter_map(gradient).collect();
        let compiled = [&constant, &step, &particle].map(Compiled::new);
        Self { particle, step, compiled, constants, records, gradients, places, graph }
    }

    /// The place of the smallest formula that the value of `id` is, or is made from.
    pub(super) fn place_of(&self, id: Id) -> Option<Span> {
        self.graph.needed([id], |_| false).iter().rev().find_map(|id| self.places.get(id).copied())
    }
}
