//! A linear Gaussian model's matrices at each step. They are nodes of the graph, which the host's levels feed.

use std::sync::Arc;

use crate::error::{Error, ErrorKind, Result};
use crate::graph::code::{Code, Source};
use crate::graph::{Affine, Graph, Id, Input, Level, Op};
use crate::host::feeder::Feeder;
use crate::host::levels::Levels;
use crate::host::problem::Problem;
use crate::host::series::{Origin, Series};
use crate::model::Params;
use crate::model::lower::{Distribution, Gaussian, Lowering};

/// The two equations of a step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Equation {
    State,
    Observation,
}

/// Where a value stands in the record of its level.
#[derive(Clone, Copy)]
pub(super) struct Slot {
    level: Level,
    start: usize,
    width: usize,
    /// Whether a free parameter reaches it.
    pub(super) is_learned: bool,
}

/// N(matrix · x + offset, G Gᵀ), where G = diag(sd) · factor, which need not be triangular. The first state has no matrix.
#[derive(Clone, Copy)]
pub(super) struct Slots {
    pub(super) matrix: Option<Slot>,
    pub(super) offset: Slot,
    pub(super) sd: Slot,
    pub(super) factor: Option<Slot>,
}

/// The entries of a matrix that are not 0, as a column and a value, row by row.
#[derive(Default)]
pub(super) struct Sparse {
    ends: Vec<usize>,
    entries: Vec<(usize, f64)>,
}

/// One equation at one step.
#[derive(Clone, Copy)]
pub(super) struct Linear<'a> {
    /// Correlated observation errors are carried as more coordinates after the state's, and this reads them too.
    pub(super) matrix: &'a Sparse,
    pub(super) offset: &'a [f64],
    pub(super) sd: &'a [f64],
    pub(super) factor: Option<&'a [f64]>,
}

/// The constants, then a record for each step of a block: the values, or their adjoints.
#[derive(Default)]
pub(super) struct Records([Vec<f64>; 2]);

pub(super) struct System {
    pub(super) levels: Arc<Levels>,
    feeder: Feeder,
    d: usize,
    /// For the first step and the later ones, by equation.
    slots: [[Slots; 2]; 2],
    /// The first state's coordinates, the `diffuse` ones first.
    first_order: Vec<usize>,
    pub(super) diffuse: usize,
    values: Records,
    matrices: [Sparse; 2],
    /// 0, 1, 2, … as far as a block has steps; empty if no step needs any work.
    rows: Vec<usize>,
    stride: usize,
    block_start: usize,
    step: usize,
}

impl Sparse {
    fn fill(&mut self, dense: &[f64], d: usize, reads_errors: bool) {
        self.entries.clear();
        self.ends.clear();
        self.ends.push(0);
        for (k, row) in dense.chunks_exact(d).enumerate() {
            self.entries.extend(row.iter().copied().enumerate().filter(|&(_, value)| value != 0.0));
            self.entries.extend(reads_errors.then_some((d + k, 1.0)));
            self.ends.push(self.entries.len());
        }
    }

    #[inline]
    pub(super) fn row(&self, k: usize) -> &[(usize, f64)] {
        &self.entries[self.ends[k]..self.ends[k + 1]]
    }
}

impl Linear<'_> {
    #[inline]
    pub(super) fn mean(&self, k: usize, x: &[f64]) -> f64 {
        self.matrix.row(k).iter().fold(self.offset[k], |sum, &(l, weight)| sum + weight * x[l])
    }

    /// Whether column `j` of G is not all zeros.
    #[inline]
    pub(super) fn has_source(&self, j: usize) -> bool {
        let n = self.sd.len();
        self.factor.map_or(self.sd[j] != 0.0, |factor| (0..n).any(|k| self.sd[k] * factor[k * n + j] != 0.0))
    }

    /// The sd of the noise that belongs to row `k` alone.
    #[inline]
    pub(super) fn own_sd(&self, k: usize) -> f64 {
        if self.factor.is_some() { 0.0 } else { self.sd[k] }
    }
}

/// The transition and the observation at `x`, unless either is not linear and Gaussian.
fn linear_laws(problem: &Problem, lowering: &mut Lowering<'_>, x: Id) -> Result<[Gaussian; 2]> {
    let spec = problem.model.spec();
    let (f, g) = (lowering.transition(x)?, lowering.observation(x)?);
    let (span, fault) = match (f.nonlinearity(&lowering.graph), g.merged(&mut lowering.graph)) {
        (Some(fault), _) => (spec.transition.span, fault),
        (None, Distribution::Gaussian(g)) => match g.nonlinearity(&lowering.graph) {
            Some(fault) => (spec.observation.span, fault),
            None => return Ok([f, g]),
        },
        (None, _) => (spec.observation.span, "this is not Gaussian"),
    };
    let method = if problem.traits.is_diffuse { "lookahead" } else { "auto" };
    Err(spec.source.error(
        span,
        format!("`kalman` needs a linear Gaussian model, but {fault}; use the setting `method = {method}`"),
    ))
}

/// Makes a feed of each part of `law` in one of the records.
fn place(
    graph: &mut Graph,
    code: &mut Code,
    record: usize,
    law: &Gaussian,
    shape: (usize, Option<usize>),
    is_learned: &dyn Fn(Input) -> bool,
) -> Slots {
    let (height, columns) = shape;
    let (matrix, offset) = match columns.map(|d| graph.affine(law.mean, height, d)) {
        Some(Affine { matrix, offset }) => (Some(matrix), offset),
        None => (None, graph.widen(law.mean, height)),
    };
    let sd = graph.widen(law.sd, height);
    let factor =
        law.factor.map(|factor| graph.factored(factor).map_or(factor, |matrix| graph.sorted_root(matrix)));
    let mut slot = |id: Id| {
        let id = graph.resolve(id);
        let Source::Feed(level, start) = code.operand(graph, id, record).source else {
            unreachable!("no part of a linear model varies by particle")
        };
        let inputs = graph.needed([id], |_| false);
        let is_learned =
            inputs.iter().any(|&id| matches!(graph[id].op, Op::Input(input) if is_learned(input)));
        let layout = if level == Level::Constant { &mut code.constants } else { &mut code.steps[record] };
        layout.sunk.extend(is_learned.then_some(id));
        Slot { level, start, width: graph[id].width, is_learned }
    };
    Slots { matrix: matrix.map(&mut slot), offset: slot(offset), sd: slot(sd), factor: factor.map(slot) }
}

impl System {
    pub(super) fn new(problem: &Problem) -> Result<Self> {
        let (d, p) = (problem.sizes.state, problem.sizes.observed);
        let is_learned =
            |input| matches!(input, Input::Param(index) if !problem.declared.entries[index].fixed);
        let (mut lowering, mut code) = (problem.lowering(), Code::new(Level::Particle, 2));
        let x = lowering.graph.input(Input::State, d);
        let [f, g] = linear_laws(problem, &mut lowering, x)?;
        let later_checks = std::mem::take(&mut lowering.checks);
        let (first, _) = lowering.first()?;
        lowering.observation(x)?;
        let checks = [std::mem::take(&mut lowering.checks), later_checks];
        let mut slots = |record: usize, law: &Gaussian, shape| {
            place(&mut lowering.graph, &mut code, record, law, shape, &is_learned)
        };
        let slots = [
            [slots(0, &first, (d, None)), slots(0, &g, (p, Some(d)))],
            [slots(1, &f, (d, Some(d))), slots(1, &g, (p, Some(d)))],
        ];
        let levels = Arc::new(Levels::new(lowering, code, &checks, &is_learned));
        let stride = levels.particle.step_width();
        let is_steady = stride == 0 && levels.records.iter().all(|record| record.checks.is_empty());
        let rows: Vec<usize> = (0..if is_steady { 0 } else { levels.steps_at_once() }).collect();
        let mut first_order: Vec<usize> = (0..d).collect();
        first_order.sort_by_key(|&k| first.diffuse.get(k) != Some(&true));
        Ok(Self {
            feeder: Feeder::new(&levels, &problem.model),
            d,
            slots,
            first_order,
            diffuse: first.diffuse.iter().filter(|&&is_diffuse| is_diffuse).count(),
            values: Records([levels.particle.constants.width, rows.len() * stride].map(|len| vec![0.0; len])),
            matrices: Default::default(),
            rows,
            stride,
            block_start: 0,
            step: 0,
            levels,
        })
    }

    pub(super) fn set_params(&mut self, params: &Params) -> Result<()> {
        self.feeder.set_params(params)?;
        self.feeder.constants(&mut self.values.0[0])?;
        self.step = 1;
        self.find_zeros(Level::Constant);
        Ok(())
    }

    /// `series` in the parts that can be loaded at once.
    pub(super) fn blocks<'a>(
        &self,
        series: Series<'a>,
    ) -> impl DoubleEndedIterator<Item = Series<'a>> + use<'a> {
        let size = if self.rows.is_empty() { series.steps.max(1) } else { self.rows.len() };
        (0..series.steps).step_by(size).map(move |start| series.rows(start..series.steps.min(start + size)))
    }

    /// The rows of a block that each record serves.
    fn rows_by_record<'a>(
        rows: &'a [usize],
        block: Series<'_>,
    ) -> impl Iterator<Item = (usize, &'a [usize])> {
        let rows = &rows[..block.steps.min(rows.len())];
        let parts: [&[usize]; 2] = rows.split_at(usize::from(block.first_step == 0).min(rows.len())).into();
        parts.into_iter().enumerate()
    }

    /// Evaluates and checks all that changes from step to step.
    pub(super) fn load(&mut self, block: Series<'_>) -> Result<()> {
        if !block.limits.is_empty()
            && let Some(at) = block.observed.iter().position(|y| y.is_infinite())
        {
            let width = block.observed.len() / block.steps;
            let mut place = block.row(at / width).place();
            place.column = Some(at % width);
            let message = format!(
                "`kalman` needs exact values, but the one at {place} is censored: use the setting `method = {}`",
                if matches!(block.origin, Origin::Table(_)) { "auto" } else { "smc" }
            );
            return Err(place.mark(Error::new(ErrorKind::Data, message)));
        }
        self.block_start = block.first_step;
        Self::rows_by_record(&self.rows, block)
            .try_for_each(|(record, rows)| self.feeder.steps(record, block, rows, &mut self.values.0[1]))
    }

    /// Turns to a step of the block that is loaded.
    #[inline]
    pub(super) fn select(&mut self, step: usize) {
        self.step = step;
        if self.stride > 0 {
            self.find_zeros(Level::Step);
        }
    }

    fn find_zeros(&mut self, level: Level) {
        for equation in [Equation::State, Equation::Observation] {
            let Slots { matrix, factor, .. } = *self.slots(equation);
            if let Some(matrix) = matrix.filter(|matrix| matrix.level == level) {
                let dense = &self.values.0[level as usize][self.range(matrix)];
                self.matrices[equation as usize].fill(
                    dense,
                    self.d,
                    equation == Equation::Observation && factor.is_some(),
                );
            }
        }
    }

    #[inline]
    pub(super) fn slots(&self, equation: Equation) -> &Slots {
        &self.slots[usize::from(self.step > 0)][equation as usize]
    }

    #[inline]
    fn range(&self, slot: Slot) -> std::ops::Range<usize> {
        let start = slot.start
            + if slot.level == Level::Step { (self.step - self.block_start) * self.stride } else { 0 };
        start..start + slot.width
    }

    #[inline]
    pub(super) fn equation(&self, equation: Equation) -> Linear<'_> {
        let (slots, values) =
            (self.slots(equation), |slot: Slot| &self.values.0[slot.level as usize][self.range(slot)]);
        Linear {
            matrix: &self.matrices[equation as usize],
            offset: values(slots.offset),
            sd: values(slots.sd),
            factor: slots.factor.map(values),
        }
    }

    /// The columns of an equation's G that are not zeros, in the order in which they join the filter's.
    #[inline]
    pub(super) fn sources<'a>(&'a self, equation: Equation, law: Linear<'a>) -> impl Iterator<Item = usize> {
        let is_first = self.step == 0 && equation == Equation::State;
        (0..law.sd.len())
            .map(move |j| if is_first { self.first_order[j] } else { j })
            .filter(move |&j| law.has_source(j))
    }

    /// The coordinates that correlated observation errors add to the state's.
    pub(super) fn errors(&self) -> usize {
        let Slots { sd, factor, .. } = self.slots(Equation::Observation);
        factor.map_or(0, |_| sd.width)
    }
}

/// The way back to the parameters.
impl System {
    /// Whether the gradient needs the adjoint of an equation's matrix.
    pub(super) fn learns_matrix(&self, equation: Equation) -> bool {
        self.slots[1][equation as usize].matrix.is_some_and(|matrix| matrix.is_learned)
    }

    /// Makes `adjoints` zeros.
    pub(super) fn clear(&self, adjoints: &mut Records) {
        for (adjoints, values) in adjoints.0.iter_mut().zip(&self.values.0) {
            adjoints.clear();
            adjoints.resize(values.len(), 0.0);
        }
    }

    /// The adjoint of a value at this step, if the gradient needs it.
    #[inline]
    pub(super) fn adjoint<'a>(
        &self,
        adjoints: &'a mut Records,
        slot: impl Into<Option<Slot>>,
    ) -> Option<&'a mut [f64]> {
        let slot = slot.into().filter(|slot| slot.is_learned)?;
        Some(&mut adjoints.0[slot.level as usize][self.range(slot)])
    }

    /// Passes on the adjoints of a block's steps, and leaves zeros in their place.
    pub(super) fn unload(&mut self, block: Series<'_>, adjoints: &mut Records) -> Result<()> {
        Self::rows_by_record(&self.rows, block)
            .try_for_each(|(record, rows)| self.feeder.steps_back(record, block, rows, &adjoints.0[1]))?;
        adjoints.0[1].iter_mut().take(block.steps * self.stride).for_each(|value| *value = 0.0);
        Ok(())
    }

    /// For each of `count` parameters; empty where the gradient does not reach.
    pub(super) fn gradient(&mut self, adjoints: &Records, count: usize) -> Result<Vec<Vec<f64>>> {
        self.feeder.gradient(&adjoints.0[0], count)
    }
}
