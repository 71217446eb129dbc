//! The twist of the look-ahead filter: for each step, a Gaussian ψ_t(x) that stands for p(y_t, …, y_T | x_t).
//!
//! Damped Newton steps find the most probable path x̂, and their last backward pass is the twist. It is a
//! function of the parameters and the data alone, so a run never depends on the runs before it.

mod backward;
mod expansion;
mod newton;
mod start;

use std::ops::Range;
use std::sync::Arc;

use backward::Bend;
use newton::{Path, Search};

use super::local::{Local, LocalPlan};
use super::series::Series;
use crate::error::{Error, ErrorKind, Result};
use crate::model::Params;

/// Another mode counts if it is within this many nats of the best, and this many sds from it at some step.
const RIVAL_NATS: f64 = 3.0;
const RIVAL_SDS: f64 = 6.0;
/// The numbers that a search holds for each step, in matrices of the state's size, with the guide's own.
const MATRICES_PER_STEP: usize = 8;
const VECTORS_PER_STEP: usize = 24;

/// Where a quadratic `slope`·u − ½ uᵀ `curvature` u stands in a row of the guide.
#[derive(Clone)]
pub(crate) struct Quadratic {
    pub(crate) slope: Range<usize>,
    pub(crate) curvature: Range<usize>,
}

/// What the particles are told at a step. Each quadratic is in the offset from its own step's x̂.
#[derive(Clone)]
pub(crate) struct GuideLayout {
    pub(crate) path: Range<usize>,
    /// log p(y_{t+1}, …, y_T | x_t), roughly.
    pub(crate) ahead: Quadratic,
    /// The previous step's `path` and `ahead`.
    pub(crate) path_before: Range<usize>,
    pub(crate) ahead_before: Quadratic,
    /// log ψ_t.
    pub(crate) twist: Quadratic,
    /// The transition's sd at the previous x̂.
    pub(crate) sd: Range<usize>,
    pub(crate) width: usize,
}

impl GuideLayout {
    pub(crate) fn new(d: usize) -> Self {
        let mut width = 0;
        let mut next = |len: usize| {
            width += len;
            width - len..width
        };
        let (path, path_before, sd) = (next(d), next(d), next(d));
        let [ahead, ahead_before, twist] =
            [(); 3].map(|()| Quadratic { slope: next(d), curvature: next(d * d) });
        Self { path, ahead, path_before, ahead_before, twist, sd, width }
    }
}

/// Why a twist may serve poorly. The estimate is unbiased all the same.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Trouble {
    /// Newton's method stopped short; it had most left to gain at this step.
    NotConverged { step: usize },
    /// No path had finite derivatives, so there is no twist.
    NoPath,
    /// Another path is about as probable, and furthest away at this step.
    SeveralModes { step: usize },
}

pub(crate) struct Twister {
    local: Local,
}

impl Twister {
    pub(crate) fn new(plan: &Arc<LocalPlan>) -> Self {
        Self { local: Local::new(plan) }
    }

    /// The memory that the twist of one step takes while it is found.
    pub(crate) fn step_bytes(d: usize) -> f64 {
        ((MATRICES_PER_STEP * d + VECTORS_PER_STEP) * d * size_of::<f64>()) as f64
    }

    pub(crate) fn set_params(&mut self, params: &Params) -> Result<()> {
        self.local.set_params(params)
    }

    /// Writes a row of `guide` for each step of `series`, which must begin its sequence.
    pub(crate) fn find(&mut self, series: Series<'_>, guide: &mut Vec<f64>) -> Result<Option<Trouble>> {
        let plan = Arc::clone(&self.local.plan);
        let layout = GuideLayout::new(plan.state);
        guide.clear();
        guide.resize(series.steps * layout.width, 0.0);
        let mut search = Search::new(&mut self.local, series, guide);
        let paths = search.modes();
        let best = paths.iter().min_by(|a, b| a.cost.total_cmp(&b.cost));
        let pass = best.and_then(|path| search.twist_at(path, Bend::Clipped));
        let mut is_determined =
            || best.zip(pass).is_some_and(|(path, pass)| pass.is_determined && !search.runs_away(path, pass));
        if plan.first.precisions.contains(&0.0) && !is_determined() {
            let message = "`lookahead` cannot take this diffuse start: the data do not determine it. Give those \
                           coordinates a distribution in `initial`";
            return Err(series.row(series.steps - 1).place().mark(Error::new(ErrorKind::Model, message)));
        }
        let (Some(best), Some(_)) = (best, pass) else {
            // With ψ = 1 this is the bootstrap filter.
            guide.fill(0.0);
            guide.chunks_exact_mut(layout.width).for_each(|row| row[layout.sd.clone()].fill(1.0));
            return Ok(Some(Trouble::NoPath));
        };
        for step in 1..series.steps {
            let (before, row) = guide[(step - 1) * layout.width..].split_at_mut(layout.width);
            for (from, to) in [
                (&layout.path, &layout.path_before),
                (&layout.ahead.slope, &layout.ahead_before.slope),
                (&layout.ahead.curvature, &layout.ahead_before.curvature),
            ] {
                row[to.clone()].copy_from_slice(&before[from.clone()]);
            }
        }
        let rivals =
            paths.iter().filter(|path| path.unfinished.is_none() && path.cost < best.cost + RIVAL_NATS);
        let modes = rivals
            .filter_map(|path| far_step(path, guide, &layout))
            .map(|step| Trouble::SeveralModes { step })
            .next();
        Ok(best.unfinished.map(|step| Trouble::NotConverged { step }).or(modes))
    }
}

/// The step at which `path` is furthest from the guide's, if the particles would not reach it there.
fn far_step(path: &Path, guide: &[f64], layout: &GuideLayout) -> Option<usize> {
    let d = layout.path.len();
    let distances = guide.chunks_exact(layout.width).zip(path.states.chunks_exact(d)).map(|(row, x)| {
        let offset = |k: usize| x[k] - row[layout.path.start + k];
        let entries = row[layout.twist.curvature.clone()].iter().enumerate();
        entries.map(|(at, curvature)| offset(at / d) * curvature * offset(at % d)).sum::<f64>()
    });
    let (step, squared) = distances.enumerate().max_by(|a, b| a.1.total_cmp(&b.1))?;
    (squared > RIVAL_SDS * RIVAL_SDS).then_some(step)
}
