//! Damped Newton steps to the most probable path.
//!
//! A path is the result of its innovations z, so deterministic coordinates constrain nothing. Its cost is
//! ½ Σ|z|² − Σ log g. Where the sd depends on the state it is held during a search, and refreshed between searches.

use std::sync::Arc;

use super::backward::{Backward, Bend, Pass, Policy, add_multiple};
use super::expansion::{Expansion, transitions};
use super::start;
use crate::host::local::{Local, LocalPlan, Query};
use crate::host::series::Series;
use crate::vector::dot;

const MOST_ROUNDS: usize = 100;
/// The first step toward a count of a million from a rate of 1 is 10⁵ times too long.
const MOST_HALVINGS: i32 = 40;
/// A search ends when a step promises less than this, in nats.
const SETTLED: f64 = 1e-5;
/// One that is stopped while a step promises more than this has failed. A kink in a formula stops it sooner.
const UNFINISHED: f64 = 1.0;
/// A step is taken if it gives this share of what it promises.
const SUFFICIENT: f64 = 0.05;
const SD_REFRESHES: usize = 3;
/// A probe goes as far as should raise the cost by this much. A step that promises less than the least has no direction.
const PROBE_NATS: f64 = 2.0;
const LEAST_PROMISE: f64 = 1e-12;

/// Each vector has the state's size for each step.
#[derive(Clone)]
pub(super) struct Path {
    pub(super) states: Vec<f64>,
    pub(super) innovations: Vec<f64>,
    /// The transition's mean less the state.
    pub(super) gaps: Vec<f64>,
    pub(super) cost: f64,
    /// If the search failed, the step with most left to gain.
    pub(super) unfinished: Option<usize>,
}

pub(super) struct Search<'a> {
    local: &'a mut Local,
    plan: Arc<LocalPlan>,
    series: Series<'a>,
    guide: &'a mut [f64],
    expansion: Expansion,
    policy: Policy,
    /// Each step's mean at a previous state of 0: the first step's, and all if the mean is affine.
    intercepts: Vec<f64>,
    /// Whether log g has curved upward on any path so far.
    was_convex: bool,
    /// The last backward pass, if it is the twist of the last path that a search returned.
    last_pass: Option<Pass>,
}

impl<'a> Search<'a> {
    pub(super) fn new(local: &'a mut Local, series: Series<'a>, guide: &'a mut [f64]) -> Self {
        Self {
            plan: Arc::clone(&local.plan),
            local,
            series,
            guide,
            expansion: Expansion::default(),
            policy: Policy::default(),
            intercepts: Vec::new(),
            was_convex: false,
            last_pass: None,
        }
    }

    /// The ends of the searches from the path with no noise, and, unless that must be the only mode, from
    /// the means of a few filters.
    pub(super) fn modes(&mut self) -> Vec<Path> {
        if self.prepare().is_none() {
            return Vec::new();
        }
        let mut paths: Vec<Path> = self.quiet_path().and_then(|path| self.climb(path)).into_iter().collect();
        let is_only = self.plan.is_plain && !self.was_convex;
        if is_only && paths.first().is_some_and(|path| path.unfinished.is_none()) {
            return paths;
        }
        let mut means = Vec::new();
        for temper in start::EITHER_SIDE {
            means = start::filtered_means(self.local, self.series, temper, &means).unwrap_or_default();
            paths.extend(self.climb_from(&means));
        }
        if self.plan.has_heavy_tails {
            means = start::filtered_means(self.local, self.series, start::NIMBLE, &[]).unwrap_or_default();
            paths.extend(self.climb_from(&means));
        }
        self.last_pass = None;
        paths
    }

    /// Leaves the twist at `path` in the guide.
    pub(super) fn twist_at(&mut self, path: &Path, bend: Bend) -> Option<Pass> {
        self.last_pass.or_else(|| self.refresh_roots(&path.states).and_then(|()| self.backward(path, bend)))
    }

    /// Whether the cost stays flat for sds along the step of `pass`, which is the last one. A search then ended
    /// only because its gains dwindled, as for a diffuse rate whose counts are all 0.
    pub(super) fn runs_away(&mut self, path: &Path, pass: Pass) -> bool {
        let mut far = self.blank();
        let length = (PROBE_NATS / pass.promise).sqrt();
        let is_settled = pass.promise > LEAST_PROMISE && path.unfinished.is_none();
        is_settled
            && self.roll_out(path, length, &mut far).is_some()
            && far.cost < path.cost + 0.1 * PROBE_NATS
    }

    /// Evaluates what no path changes.
    fn prepare(&mut self) -> Option<()> {
        let (d, series) = (self.plan.state, self.series);
        let zeros = vec![0.0; series.steps * d];
        self.intercepts.extend(self.local.ask(Query::Start, series.row(0), &zeros)?.get(2, 0));
        if self.plan.mean_is_affine {
            self.expansion.set_jacobians(self.local, series, &zeros)?;
            let (later, _) = transitions(series);
            let means = self.local.ask(Query::Mean, later, &zeros)?;
            (0..later.steps).for_each(|row| self.intercepts.extend(means.get(0, row)));
        }
        if self.plan.sd_varies { Some(()) } else { self.expansion.set_roots(self.local, series, &zeros) }
    }

    fn refresh_roots(&mut self, states: &[f64]) -> Option<()> {
        if self.plan.sd_varies { self.expansion.set_roots(self.local, self.series, states) } else { Some(()) }
    }

    /// Writes the mean of a step, given the states before it.
    #[inline(always)]
    fn mean(&mut self, d: usize, step: usize, states: &[f64], out: &mut [f64]) -> Option<()> {
        if step == 0 {
            out.copy_from_slice(&self.intercepts[..d]);
            return Some(());
        }
        let before = &states[(step - 1) * d..][..d];
        if self.plan.mean_is_affine {
            let jacobian = &self.expansion.jacobians[step * d * d..][..d * d];
            (0..d)
                .for_each(|k| out[k] = self.intercepts[step * d + k] + dot(&jacobian[k * d..][..d], before));
        } else {
            out.copy_from_slice(self.local.ask(Query::Mean, self.series.row(step), before)?.get(0, 0));
        }
        Some(())
    }

    fn blank(&self) -> Path {
        let zeros = vec![0.0; self.series.steps * self.plan.state];
        Path {
            states: zeros.clone(),
            innovations: zeros.clone(),
            gaps: zeros,
            cost: f64::INFINITY,
            unfinished: None,
        }
    }

    /// The path of z = 0.
    fn quiet_path(&mut self) -> Option<Path> {
        let d = self.plan.state;
        let mut path = self.blank();
        for step in 0..self.series.steps {
            let (before, rest) = path.states.split_at_mut(step * d);
            self.mean(d, step, before, &mut rest[..d])?;
        }
        self.refresh_roots(&path.states)?;
        path.cost = -self.local.log_density(self.series, &path.states)?;
        Some(path)
    }

    /// A path that the model can take: one whole Newton step from `states`, which need not be one.
    fn near(&mut self, states: &[f64]) -> Option<Path> {
        let d = self.plan.state;
        let mut given = Path { states: states.to_vec(), ..self.blank() };
        for (step, gap) in given.gaps.chunks_exact_mut(d).enumerate() {
            self.mean(d, step, states, gap)?;
            add_multiple(gap, -1.0, &states[step * d..][..d]);
        }
        self.refresh_roots(states)?;
        self.backward(&given, Bend::Mirrored)?;
        let mut path = self.blank();
        self.roll_out(&given, 1.0, &mut path).map(|()| path)
    }

    fn climb_from(&mut self, states: &[f64]) -> Option<Path> {
        let path = (!states.is_empty()).then(|| self.near(states))??;
        self.climb(path)
    }

    fn climb(&mut self, path: Path) -> Option<Path> {
        let mut path = self.newton(path)?;
        for _ in 0..if self.plan.sd_varies { SD_REFRESHES } else { 0 } {
            let Some(refreshed) = self.near(&path.states).and_then(|path| self.newton(path)) else { break };
            path = refreshed;
        }
        Some(path)
    }

    fn newton(&mut self, mut path: Path) -> Option<Path> {
        let mut trial = self.blank();
        let mut pass = self.backward(&path, Bend::Mirrored)?;
        for _ in 0..MOST_ROUNDS {
            if pass.promise < SETTLED {
                break;
            }
            let mut lengths = (0..MOST_HALVINGS).map(|halvings| 0.5f64.powi(halvings));
            let is_better = lengths.any(|length| {
                self.roll_out(&path, length, &mut trial).is_some()
                    && trial.cost < path.cost - SUFFICIENT * length * pass.promise
            });
            if !is_better {
                break;
            }
            std::mem::swap(&mut path, &mut trial);
            pass = self.backward(&path, Bend::Mirrored)?;
        }
        path.unfinished = (pass.promise > UNFINISHED).then_some(pass.weakest_step);
        self.last_pass = Some(pass);
        Some(path)
    }

    fn backward(&mut self, path: &Path, bend: Bend) -> Option<Pass> {
        if !self.plan.mean_is_affine {
            self.expansion.set_jacobians(self.local, self.series, &path.states)?;
        }
        self.expansion.set_observations(self.local, self.series, &path.states)?;
        self.was_convex |= self.expansion.make_concave(self.plan.steered.len(), bend);
        let Self { plan, expansion, policy, guide, .. } = self;
        Backward { plan, expansion, path, policy, guide }.run()
    }

    /// Follows the policy from `from`, with its shifts cut to `length`. `None` if that leaves the model's domain.
    fn roll_out(&mut self, from: &Path, length: f64, to: &mut Path) -> Option<()> {
        let prior_cost = match self.plan.state {
            1 => self.roll_out_at(1, from, length, to),
            d => self.roll_out_at(d, from, length, to),
        }?;
        to.cost = prior_cost - self.local.log_density(self.series, &to.states)?;
        to.cost.is_finite().then_some(())
    }

    #[inline(always)]
    fn roll_out_at(&mut self, d: usize, from: &Path, length: f64, to: &mut Path) -> Option<f64> {
        let mut cost = 0.0;
        let mut moved = vec![0.0; d];
        for step in 0..self.series.steps {
            let (before, rest) = to.states.split_at_mut(step * d);
            let (x, at) = (&mut rest[..d], step * d);
            self.mean(d, step, before, x)?;
            (0..d).for_each(|k| moved[k] = x[k] - from.states[at + k] - from.gaps[at + k]);
            let gap = &mut to.gaps[at..][..d];
            gap.fill(0.0);
            for (i, precision) in self.plan.innovations(step).precisions.iter().enumerate() {
                let row = (at + i) * d..(at + i + 1) * d;
                let z = from.innovations[at + i] + length * self.policy.shifts[at + i]
                    - dot(&self.policy.gains[row.clone()], &moved);
                to.innovations[at + i] = z;
                add_multiple(gap, -z, &self.expansion.roots[row]);
                cost += 0.5 * precision * z * z;
            }
            add_multiple(x, -1.0, gap);
        }
        Some(cost)
    }
}
