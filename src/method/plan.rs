//! The programs for every kind of step that a job can meet, made once.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::algorithms::Step;
use super::kind::{Ancestry, Coverage, StepKind};
use crate::error::Result;
use crate::graph::code::{Code, Program, Request};
use crate::graph::substeps::{Moment, Substeps};
use crate::graph::{Func, Graph, Id, Input, Level, Op};
use crate::host::levels::Levels;
use crate::host::local::LocalPlan;
use crate::host::problem::Problem;
use crate::host::substeps::{Fault, Loop};
use crate::host::twist::Twister;
use crate::model::lower::{Check, F32_COUNTS, Lowering};
use crate::settings::{Gradient, Method, Precision, Settings};

/// Weighing and resampling a particle, in operations on one number.
const HOST_WORK: f64 = 12.0;
/// What an operation in a loop of substeps counts for, since its operands are in the first cache.
const LOOP_SHARE: f64 = 0.3;

/// What the backward pass is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Backward {
    None,
    Gradient,
    /// The adjoints of the weights alone, under `score`: they are the marginal smoothing weights.
    Smoothing,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Needs {
    pub(crate) backward: Backward,
    pub(crate) has_gaps: bool,
    /// Keep every dear value for the backward pass, instead of computing it again.
    pub(crate) keeps_more: bool,
}

#[derive(Debug)]
pub(crate) struct StepPlan {
    pub(crate) forward: Program,
    pub(crate) state: Id,
    pub(crate) log_weight: Id,
    /// 1 + the position in `checks` of one that a particle breaks, or 0.
    pub(crate) fault: Option<Id>,
    /// For a simulator, the value that broke it.
    pub(crate) culprit: Option<Id>,
    pub(crate) checks: Vec<Check>,
    /// The mean square of a cloud that went through half precision.
    pub(crate) f16_mean_square: Option<Id>,
    /// What the backward pass is given besides the particles and weights.
    pub(crate) saved: Vec<Id>,
    /// All that the host reads after the forward pass; the state is last.
    reads: Vec<Id>,
    pub(crate) backward: Program,
    pub(crate) backward_takes_state: bool,
    pub(crate) state_adjoint: Option<Id>,
    pub(crate) weight_adjoint: Option<Id>,
}

impl StepPlan {
    /// What the host reads after the forward pass, with or without the particles.
    pub(crate) fn reads(&self, with_state: bool) -> &[Id] {
        &self.reads[..self.reads.len() - usize::from(!with_state)]
    }
}

/// About how many operations on one number a lane's step costs.
pub(crate) struct Work {
    pub(crate) dearest_kernel: f64,
    pub(crate) total: f64,
}

#[derive(Debug)]
pub(crate) struct Plan {
    pub(crate) problem: Problem,
    pub(crate) settings: Settings,
    pub(crate) needs: Needs,
    pub(crate) levels: Arc<Levels>,
    /// For `lookahead`: what finds its twist.
    pub(crate) local: Option<Arc<LocalPlan>>,
    /// For a simulator.
    pub(crate) substeps: Option<Arc<Substeps>>,
    /// By record, then by ancestry.
    steps: Vec<[Option<StepPlan>; 3]>,
    /// The ports of the previous particles and of their adjoint.
    pub(crate) state: Id,
    pub(crate) state_adjoint: Id,
}

struct Builder<'a> {
    problem: &'a Problem,
    settings: Settings,
    needs: Needs,
    lowering: Lowering<'a>,
    code: Code,
    repeated: Option<Loop>,
}

impl Plan {
    pub(crate) fn new(problem: &Problem, settings: Settings, needs: Needs) -> Result<Self> {
        problem.check(&settings)?;
        let mut lowering = problem.lowering();
        let mut code = Code::new(Level::Particle, StepKind::COUNT + usize::from(problem.is_simulated()));
        if settings.precision != Precision::F64 {
            lowering.most_count = F32_COUNTS;
        }
        let learned: &dyn Fn(Input) -> bool = &|input| is_learned(problem, input);
        let repeated = (problem.is_simulated())
            .then(|| {
                Loop::new(
                    problem,
                    &mut lowering,
                    &mut code,
                    (needs.backward == Backward::Gradient).then_some(learned),
                )
            })
            .transpose()?;
        let mut builder = Builder { problem, settings, needs, lowering, code, repeated };
        let (mut steps, mut checks) = (Vec::new(), Vec::new());
        for kind @ StepKind { is_first, coverage } in StepKind::all() {
            let occurs = match coverage {
                Coverage::Complete => true,
                Coverage::Gaps => needs.has_gaps,
                Coverage::Unguided => needs.has_gaps && problem.traits.y_read(is_first).contains(&true),
            };
            let (mut variants, mut host_checks) = ([None, None, None], Vec::new());
            for ancestry in [Ancestry::Drawn, Ancestry::Kept, Ancestry::Mixed] {
                let usual = if !is_first && settings.resamples() { Ancestry::Drawn } else { Ancestry::Kept };
                if occurs && (ancestry == usual || !is_first && settings.is_adaptive()) {
                    variants[ancestry as usize] = Some(builder.step(kind, ancestry)?);
                    host_checks.append(&mut builder.lowering.checks);
                }
            }
            steps.push(variants);
            checks.push(host_checks);
        }
        let Builder { mut lowering, mut code, repeated, .. } = builder;
        let (substeps, host_checks) =
            repeated.map(|repeated| (repeated.substeps, repeated.host_checks)).unzip();
        checks.extend(host_checks);
        let d = problem.sizes.state;
        let [state, state_adjoint] =
            [Input::State, Input::StateAdjoint].map(|input| lowering.graph.input(input, d));
        code.ports.extend([(state, d), (state_adjoint, d)]);
        let levels = Arc::new(Levels::new(lowering, code, &checks, learned));
        let local = (settings.method == Method::Lookahead)
            .then(|| LocalPlan::new(problem, needs.has_gaps))
            .transpose()?;
        Ok(Self {
            problem: problem.clone(),
            settings,
            needs,
            levels,
            local,
            substeps,
            steps,
            state,
            state_adjoint,
        })
    }

    pub(crate) fn step(&self, kind: StepKind, ancestry: Ancestry) -> &StepPlan {
        self.steps[kind.record()][ancestry as usize]
            .as_ref()
            .expect("every kind of step that the data have is planned")
    }

    /// Whether any step's forward pass reads the log weights of the step before.
    pub(crate) fn reads_log_weights(&self) -> bool {
        self.steps.iter().flatten().flatten().any(|step| step.forward.input(Input::LogWeights).is_some())
    }

    /// The numbers for each particle that a step leaves for the backward pass.
    pub(crate) fn tape_width(&self) -> usize {
        let saved = |step: &StepPlan| step.saved.iter().map(|&id| self.levels.graph[id].width).sum();
        // Besides the particle: its weight, the log of that, and its ancestor.
        self.problem.sizes.state + 3 + self.steps.iter().flatten().flatten().map(saved).max().unwrap_or(0)
    }

    /// The memory of the host's levels for each worker, with the twist of a sequence of `steps` steps.
    pub(crate) fn host_bytes(&self, steps: usize) -> f64 {
        let twist =
            |local: &Arc<LocalPlan>| local.host_bytes() + steps as f64 * Twister::step_bytes(local.state);
        self.levels.host_bytes() + self.local.as_ref().map_or(0.0, twist)
    }

    /// About how many operations one particle takes in a usual step, with the host's share.
    pub(crate) fn particle_step_work(&self) -> f64 {
        let kinds = self.steps.iter().flatten().flatten().count();
        self.levels.particle.row_cost(self.settings.particles).1 as f64 / kinds as f64
            + self.loop_work()
            + HOST_WORK
    }

    /// The operations of one particle in the substeps of a step. A backward pass takes them again.
    fn loop_work(&self) -> f64 {
        let Some(substeps) = &self.substeps else { return 0.0 };
        let bodies = substeps.back.iter().flat_map(|back| [substeps.body, back.body]).chain([substeps.body]);
        let instructions = bodies.flat_map(|body| &self.levels.particle.segments[body].instructions);
        LOOP_SHARE * (substeps.count * instructions.map(|each| each.cost(1)).sum::<usize>()) as f64
    }

    pub(crate) fn lane_work(&self) -> Work {
        let n = self.settings.particles;
        let (dearest, all) = self.levels.particle.row_cost(n);
        let looped = self.loop_work();
        Work {
            dearest_kernel: looped.max(dearest as f64) * n as f64,
            total: (all as f64 + looped) * n as f64,
        }
    }
}

fn is_learned(problem: &Problem, input: Input) -> bool {
    matches!(input, Input::Param(index) if !problem.declared.entries[index].fixed)
}

fn largest(graph: &mut Graph, values: impl IntoIterator<Item = Id>) -> Option<Id> {
    values.into_iter().reduce(|a, b| graph.map(Func::Max, &[a, b]))
}

/// The checks that vary by particle, and 1 + the position of one that a particle breaks, or 0.
fn fault_code(lowering: &mut Lowering<'_>) -> (Option<Id>, Vec<Check>) {
    let graph = &mut lowering.graph;
    let checks: Vec<Check> =
        lowering.checks.iter().filter(|check| graph.varies(check.value)).cloned().collect();
    let codes: Vec<Id> = (checks.iter().zip(1..))
        .map(|(check, code)| {
            let (broken, code) = (check.violations(graph), graph.number(f64::from(code)));
            graph.masked(broken, code)
        })
        .collect();
    (largest(graph, codes), checks)
}

impl Builder<'_> {
    fn step(&mut self, kind: StepKind, ancestry: Ancestry) -> Result<StepPlan> {
        let StepKind { is_first, coverage } = kind;
        let Self { problem, settings, needs, .. } = *self;
        let mut step = Step {
            model: &mut self.lowering,
            problem,
            settings,
            coverage,
            f16_mean_squares: Vec::new(),
            keeps_place: false,
        };
        let (weighted, simulated) = match &self.repeated {
            Some(repeated) => {
                let (weighted, passage) = step.simulated(repeated, (!is_first).then_some(ancestry))?;
                (weighted, Some((repeated, passage)))
            }
            None if is_first => (step.first()?, None),
            None => (step.later(ancestry)?, None),
        };
        let mut f16_mean_squares = step.f16_mean_squares.clone();
        let is_score = needs.backward == Backward::Smoothing || settings.gradient == Some(Gradient::Score);
        let (objective, moves) = match (is_score, is_first) {
            (false, _) => (weighted.log_weight, true),
            // No weights come before the first, so smoothing asks nothing of its density.
            (true, true) if needs.backward == Backward::Smoothing => (weighted.log_weight, false),
            (true, _) => step.numerator(weighted.x, (!is_first).then_some(ancestry))?,
        };
        if needs.backward != Backward::None {
            f16_mean_squares = step.f16_mean_squares;
        }

        let (fault, culprit, checks) = match &simulated {
            Some((repeated, passage)) => {
                let (fault, checks) = repeated.fault(&mut self.lowering, passage);
                let (code, value) = fault.map(|Fault { code, value }| (code, value)).unzip();
                (code, value, checks)
            }
            None => {
                let (code, checks) = fault_code(&mut self.lowering);
                (code, None, checks)
            }
        };
        let graph = &mut self.lowering.graph;
        let f16_mean_square = largest(graph, f16_mean_squares);

        let mut seeds = Vec::new();
        if needs.backward != Backward::None {
            seeds.push((objective, graph.input(Input::WeightAdjoint, 1)));
            if moves {
                seeds.push((weighted.x, graph.input(Input::StateAdjoint, problem.sizes.state)));
            }
            seeds.extend(simulated.iter().flat_map(|(repeated, passage)| repeated.seeds(graph, passage)));
        }
        let wanted = |input: Input| match input {
            Input::LogWeights | Input::Part(Moment::After, _) => true,
            Input::State => moves,
            _ => needs.backward == Backward::Gradient && is_learned(problem, input),
        };
        let adjoints = graph.reverse(Level::Particle, &seeds, &wanted);
        let adjoint_of = |wanted: Input| {
            adjoints.inputs.iter().find(|(input, _)| *input == wanted).map(|&(_, id)| graph.resolve(id))
        };
        let (state_adjoint, weight_adjoint) = (adjoint_of(Input::State), adjoint_of(Input::LogWeights));

        let (state, log_weight) = (graph.resolve(weighted.x), graph.resolve(weighted.log_weight));
        let outputs: Vec<Id> = state_adjoint.into_iter().chain(weight_adjoint).collect();
        let roots = adjoints.sinks.iter().flat_map(|sink| &sink.args).chain(&outputs).copied();
        let roots = roots.chain(adjoints.inputs.iter().map(|&(_, adjoint)| adjoint));
        let mut keepable = worth_keeping(graph, &[state, log_weight], needs.keeps_more);
        keepable.insert(state);
        let given: Vec<Id> =
            graph.needed(roots, |id| keepable.contains(&id)).intersection(&keepable).copied().collect();
        let saved: Vec<Id> = given.iter().copied().filter(|&id| id != state).collect();

        let record = kind.record();
        let reads: Vec<Id> = fault
            .into_iter()
            .chain(f16_mean_square)
            .chain(saved.iter().copied())
            .chain([log_weight, state])
            .collect();
        let written: Vec<Id> = reads.iter().copied().chain(culprit).collect();
        let forward = Request { outputs: &written, record, ..Request::default() };
        let backward = Request { outputs: &outputs, sinks: &adjoints.sinks, given: &given, record };
        let code = &mut self.code;
        let forward = match &simulated {
            Some((repeated, passage)) => repeated.forward(code, graph, passage, &forward),
            None => code.program(graph, &forward),
        };
        let backward = match simulated.filter(|_| needs.backward != Backward::None) {
            Some((repeated, passage)) => {
                repeated.backward(code, graph, &passage, &adjoints.inputs, &backward)
            }
            None => code.program(graph, &backward),
        };
        let backward_takes_state = given.contains(&state);
        Ok(StepPlan {
            forward,
            state,
            log_weight,
            fault,
            culprit,
            checks,
            f16_mean_square,
            saved,
            reads,
            backward,
            backward_takes_state,
            state_adjoint,
            weight_adjoint,
        })
    }
}

/// The values of the forward pass that the backward pass should be given. The pair kernel's operands
/// are among them because far from every component their last bits decide which one has all of a row.
fn worth_keeping(graph: &Graph, outputs: &[Id], keeps_more: bool) -> BTreeSet<Id> {
    let mut kept = BTreeSet::new();
    for id in graph
        .needed(outputs.iter().copied(), |id| !graph.varies(id))
        .into_iter()
        .filter(|&id| graph.varies(id))
    {
        match graph[id].op {
            Op::Pair(..) => kept.extend(graph[id].args.iter().map(|&arg| graph.resolve(arg)).chain([id])),
            Op::Solve | Op::InverseCdf => kept.extend([id]),
            Op::Noise
            | Op::Linear
            | Op::Map(Func::Exp | Func::Sqrt | Func::Div | Func::Tanh | Func::Softplus)
                if keeps_more =>
            {
                kept.extend([id]);
            }
            _ => {}
        }
    }
    kept
}
