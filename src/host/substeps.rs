//! The programs that take a simulated state to the next row: the loop of substeps, the ways into it and out of it,
//! and the first fault that a particle meets on the way.

use std::sync::Arc;

use super::feeder::failure;
use super::problem::Problem;
use super::series::Place;
use crate::backend::{Machine, Real};
use crate::error::Result;
use crate::graph::code::{Code, Program, Request, Stage};
use crate::graph::substeps::{Moment, SUBSTEPS_AT_ONCE, Substeps, SubstepsBack};
use crate::graph::{Func, Graph, Id, Input, LOG_ZERO, Level};
use crate::model::Model;
use crate::model::lower::{Check, Lowering, Simulated};

/// The first check that each particle breaks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fault {
    /// 1 + its position in a list of checks, or 0.
    pub(crate) code: Id,
    /// The value that broke it.
    pub(crate) value: Id,
}

impl Fault {
    fn of(graph: &mut Graph, check: &Check, position: usize) -> Self {
        let (breaches, mut value) = (check.condition.breaches(graph, check.value), check.value);
        if graph[value].width > 1 {
            let choices = [breaches, value, graph.number(LOG_ZERO)];
            let broken = graph.map(Func::Select, &choices);
            value = graph.peak(broken);
        }
        let (is_broken, code) = (graph.sum(breaches), graph.number(position as f64 + 1.0));
        Self { code: graph.masked(is_broken, code), value }
    }

    fn first(graph: &mut Graph, faults: Vec<Self>) -> Option<Self> {
        faults.into_iter().reduce(|first, second| Self {
            code: graph.map(Func::Select, &[first.code, first.code, second.code]),
            value: graph.map(Func::Select, &[first.code, first.value, second.value]),
        })
    }

    /// Fails if a particle has one. `place` is that of a row of the machine.
    pub(crate) fn check<'p, T: Real>(
        self,
        machine: &mut dyn Machine<T>,
        model: &Model,
        checks: &[Check],
        place: impl Fn(usize) -> Place<'p>,
    ) -> Result<()> {
        let codes = machine.port(self.code);
        let Some(row) = codes.iter().position(|&code| code > T::ZERO) else { return Ok(()) };
        let check = &checks[(codes[row].get() as usize).clamp(1, checks.len()) - 1];
        machine.fetch(&[self.value], &[])?;
        // By way of its shortest digits, so that 1.2 in f32 is not told as 1.2000000476837158.
        let value = machine.port(self.value)[row].get();
        let short = (size_of::<T>() == size_of::<f32>()).then(|| (value as f32).to_string().parse().ok());
        Err(failure(model, check, short.flatten().or(Some(value)), Some(place(row))))
    }
}

/// A model's loop. A fault goes round it as two more parts, after those of the state.
pub(crate) struct Loop {
    pub(crate) substeps: Arc<Substeps>,
    /// Those of a substep's feeds.
    pub(crate) host_checks: Vec<Check>,
    checks: Vec<Check>,
    widths: Vec<usize>,
}

/// How a step's particles come about.
pub(crate) struct Passage {
    pub(crate) x: Id,
    /// The parts that enter the loop; none for a first state that is drawn as it is.
    starts: Vec<Id>,
    /// The same for the state alone, with their derivatives.
    sources: Vec<Id>,
    /// Of the draws outside the loop.
    scores: Vec<Id>,
    /// How many of the lowering's checks come before the loop.
    checks_before: usize,
}

fn parts(graph: &mut Graph, moment: Moment, widths: &[usize]) -> Vec<Id> {
    widths.iter().enumerate().map(|(k, &width)| graph.input(Input::Part(moment, k), width)).collect()
}

fn cut(graph: &mut Graph, x: Id, widths: &[usize]) -> Vec<Id> {
    let mut end = 0;
    let part = |&width: &usize| {
        end += width;
        graph.slice(x, end - width, width)
    };
    widths.iter().map(part).collect()
}

/// The adjoint of each part at `moment`, among those `found`.
fn adjoints_of(graph: &mut Graph, found: &[(Input, Id)], moment: Moment, widths: &[usize]) -> Vec<Id> {
    let adjoint = |(k, &width)| match found.iter().find(|(input, _)| *input == Input::Part(moment, k)) {
        Some(&(_, adjoint)) => adjoint,
        None => graph.literal(vec![0.0; width]),
    };
    widths.iter().enumerate().map(adjoint).collect()
}

fn segment(code: &mut Code, graph: &Graph, request: &Request<'_>) -> usize {
    match code.program(graph, request).stages[..] {
        [Stage::Device(segment)] => segment,
        _ => unreachable!("a substep is all for the device"),
    }
}

impl Loop {
    /// Its feeds take the last record of `code`. With `learned`, it has a backward pass for those inputs.
    /// Leaves `lowering` with no checks.
    pub(crate) fn new(
        problem: &Problem,
        lowering: &mut Lowering<'_>,
        code: &mut Code,
        learned: Option<&dyn Fn(Input) -> bool>,
    ) -> Result<Self> {
        let (spec, widths, record) = (problem.model.spec(), lowering.part_widths()?, code.steps.len() - 1);
        let state = parts(&mut lowering.graph, Moment::Before, &widths);
        let x = lowering.graph.join(&state);
        let Simulated { x, scores } = lowering.substep(x)?;
        let graph = &mut lowering.graph;
        let (checks, host_checks): (Vec<Check>, Vec<Check>) =
            lowering.checks.drain(..).partition(|check| graph.varies(check.value));

        let moved = cut(graph, x, &widths);
        let all_widths = [&widths[..], if checks.is_empty() { &[] } else { &[1, 1] }].concat();
        let [before, after] = [Moment::Before, Moment::After].map(|moment| parts(graph, moment, &all_widths));
        let mut faults: Vec<Fault> = carried_fault(&before, &widths).into_iter().collect();
        faults.extend(checks.iter().enumerate().map(|(position, check)| Fault::of(graph, check, position)));
        let fault = Fault::first(graph, faults).into_iter().flat_map(|fault| [fault.code, fault.value]);
        let next = graph.separate(&moved.iter().copied().chain(fault).collect::<Vec<Id>>());
        let body = segment(code, graph, &Request { outputs: &next, record, ..Request::default() });

        let count = spec.simulator.substeps;
        let in_hand = count.min(SUBSTEPS_AT_ONCE);
        let back = learned.map(|learned| {
            let (adjoints, of_weight) =
                (parts(graph, Moment::Adjoint, &widths), graph.input(Input::WeightAdjoint, 1));
            let of_scores = scores.iter().map(|&score| (score, of_weight));
            let seeds: Vec<(Id, Id)> =
                moved.iter().copied().zip(adjoints.iter().copied()).chain(of_scores).collect();
            let wanted = |input| matches!(input, Input::Part(Moment::Before, _)) || learned(input);
            let found = graph.reverse(Level::Particle, &seeds, &wanted);
            let earlier = adjoints_of(graph, &found.inputs, Moment::Before, &widths);
            let earlier = graph.separate(&earlier);
            let body =
                segment(code, graph, &Request { outputs: &earlier, sinks: &found.sinks, given: &[], record });
            let saved = (1..in_hand).map(|slot| parts(graph, Moment::Saved(slot), &widths)).collect();
            SubstepsBack { body, adjoints, earlier, saved }
        });
        let kept = back.iter().flat_map(|back| back.saved.iter().flatten().chain(&back.adjoints));
        code.ports.extend(before.iter().chain(&after).chain(kept).map(|&id| (id, graph[id].width)));

        // The columns after the substep's length are those that move with the time.
        let row = graph.input(Input::Covariates, spec.data.input_width());
        let read: Vec<Id> = next.iter().copied().chain(host_checks.iter().map(|check| check.value)).collect();
        let is_steady =
            !graph.coordinates_read(&read, row).iter().skip(spec.data.inputs.len() + 1).any(|&is| is);
        code.slots = 1 + if is_steady { 1 } else { in_hand };
        let substeps = Arc::new(Substeps { count, record, is_steady, body, before, next, after, back });
        Ok(Self { substeps, host_checks, checks, widths })
    }

    /// From a row's state, or else from the model's start.
    pub(crate) fn passage(&self, lowering: &mut Lowering<'_>, from: Option<Id>) -> Result<Passage> {
        let Simulated { x, scores } = match from {
            Some(x) => Simulated { x: lowering.after_reset(x)?, scores: Vec::new() },
            None => lowering.simulated_start()?,
        };
        let (checks_before, is_drawn) = (lowering.checks.len(), from.is_none() && !lowering.has_origin());
        let graph = &mut lowering.graph;
        if is_drawn {
            let x = graph.each(x, graph[x].width);
            return Ok(Passage { x, starts: Vec::new(), sources: Vec::new(), scores, checks_before });
        }
        let sources = cut(graph, x, &self.widths);
        let mut starts = sources.clone();
        starts.resize(self.substeps.before.len(), graph.number(0.0));
        let x = graph.concatenate(&self.substeps.after[..self.widths.len()]);
        Ok(Passage { x, starts: graph.separate(&starts), sources, scores, checks_before })
    }

    /// The first fault of a step, and the checks that its code counts: the loop's, then those of `lowering`.
    pub(crate) fn fault(
        &self,
        lowering: &mut Lowering<'_>,
        passage: &Passage,
    ) -> (Option<Fault>, Vec<Check>) {
        let (graph, mut checks) = (&mut lowering.graph, self.checks.clone());
        let mut in_loop =
            carried_fault(&self.substeps.after, &self.widths).filter(|_| !passage.starts.is_empty());
        let mut faults = Vec::new();
        for (position, check) in lowering.checks.iter().enumerate() {
            faults.extend(in_loop.take_if(|_| position >= passage.checks_before));
            if graph.varies(check.value) {
                faults.push(Fault::of(graph, check, checks.len()));
                checks.push(check.clone());
            }
        }
        faults.extend(in_loop);
        let resolved = |Fault { code, value }, graph: &Graph| Fault {
            code: graph.resolve(code),
            value: graph.resolve(value),
        };
        (Fault::first(graph, faults).map(|fault| resolved(fault, graph)), checks)
    }

    /// The program for `request`, with the loop in it.
    pub(crate) fn forward(
        &self,
        code: &mut Code,
        graph: &Graph,
        passage: &Passage,
        request: &Request<'_>,
    ) -> Program {
        let rest = code.program(graph, request);
        if passage.starts.is_empty() {
            return rest;
        }
        code.program(
            graph,
            &Request { outputs: &passage.starts, record: request.record, ..Request::default() },
        )
        .then(Stage::Repeat(Arc::clone(&self.substeps), passage.starts.clone()), rest)
    }

    /// What comes back from the loop, and from the draws before it, for the step's own backward pass.
    pub(crate) fn seeds(&self, graph: &mut Graph, passage: &Passage) -> Vec<(Id, Id)> {
        let (adjoints, of_weight) =
            (parts(graph, Moment::Adjoint, &self.widths), graph.input(Input::WeightAdjoint, 1));
        let of_scores = passage.scores.iter().map(|&score| (score, of_weight));
        passage.sources.iter().copied().zip(adjoints).chain(of_scores).collect()
    }

    /// The same for a backward `request`, whose reverse pass has `found` the adjoints of the parts after the loop.
    pub(crate) fn backward(
        &self,
        code: &mut Code,
        graph: &mut Graph,
        passage: &Passage,
        found: &[(Input, Id)],
        request: &Request<'_>,
    ) -> Program {
        let rest = code.program(graph, request);
        if passage.starts.is_empty() {
            return rest;
        }
        let ends = adjoints_of(graph, found, Moment::After, &self.widths);
        let mut outputs = graph.separate(&[&passage.starts[..], &ends].concat());
        let ends = outputs[passage.starts.len()..].to_vec();
        // The scores within the loop read it.
        outputs.push(graph.input(Input::WeightAdjoint, 1));
        code.program(graph, &Request { outputs: &outputs, sinks: &[], ..*request })
            .then(Stage::RepeatBack(Arc::clone(&self.substeps), [passage.starts.clone(), ends]), rest)
    }
}

/// Among all the `parts` of a loop, after those of the state.
fn carried_fault(parts: &[Id], widths: &[usize]) -> Option<Fault> {
    if let [code, value] = parts[widths.len()..] { Some(Fault { code, value }) } else { None }
}
