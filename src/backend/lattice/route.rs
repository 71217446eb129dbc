//! Chooses a lane's lattice: its form, and how many outliers it leaves to the exact kernel.

use super::costs::Costs;
use super::survey::{Layout, Survey};
use super::{three_stage, two_stage};
use crate::backend::Real;

/// A caller who asks for a lattice gets one of up to this many nodes even where it is slower, by the size of the state.
const ALWAYS_NODES: [f64; 3] = [1024.0, 16_384.0, 131_072.0];
/// No lattice has fewer nodes on an axis.
const FEWEST_NODES: f64 = 16.0;
/// Finding the outliers, for each coordinate of each particle, in the unit of [`Costs`].
const TRIMMING: f64 = 25.0;

#[derive(Clone, Copy)]
pub(super) enum Stages {
    Two,
    /// It gives up if more rows than this are beyond its reach.
    Three {
        most_missed: usize,
    },
}

pub(super) struct Route<const D: usize> {
    pub(super) stages: Stages,
    pub(super) layout: Layout<D>,
}

/// What a lattice must beat, and the forms that it may take.
pub(super) struct Wishes {
    costs: &'static Costs,
    n: f64,
    d: usize,
    own_sd: bool,
    always: bool,
    allows_three: bool,
    limit: f64,
}

impl Wishes {
    pub(super) fn new<T>(costs: &'static Costs, n: usize, d: usize, own_sd: bool, always: bool) -> Self {
        let n = n as f64;
        let roomy = costs.two_stages(n, ALWAYS_NODES[d - 1], d) + 2.0 * costs.rectangle(n, 1.0, d);
        let allowance = if always { roomy } else { 0.0 };
        // Three stages are only as good as f32, so f64 must ask for them.
        let allows_three = !own_sd && d >= costs.three_stages_from && (always || size_of::<T>() == 4);
        Self { costs, n, d, own_sd, always, allows_three, limit: costs.exact(n, d, own_sd).max(allowance) }
    }

    fn least_cost(&self) -> f64 {
        let nodes = FEWEST_NODES.powi(self.d as i32);
        let three =
            if self.allows_three { self.costs.three_stages(self.n, nodes, self.d) } else { f64::INFINITY };
        three.min(self.costs.two_stages(self.n, nodes, self.d))
    }

    /// Whether the operands are worth a look.
    pub(super) fn may_pay(&self) -> bool {
        self.least_cost() < self.limit
    }

    fn outlier_cost<const D: usize>(&self, layout: &Layout<D>) -> f64 {
        let beyond = |limits: usize| self.costs.rectangle((limits * D * layout.trim) as f64, self.n, D);
        beyond(2) + beyond(2 + usize::from(self.own_sd))
    }

    /// The cheapest of `layouts` by `cost`, if it is within the limit.
    fn cheapest<const D: usize>(
        &self,
        layouts: &[Layout<D>],
        cost: impl Fn(&Layout<D>) -> Option<f64>,
    ) -> Option<(f64, Layout<D>)> {
        (layouts.iter().filter(|layout| layout.is_proper()))
            .filter_map(|layout| Some((cost(layout)? + self.outlier_cost(layout), *layout)))
            .filter(|(cost, _)| *cost <= self.limit)
            .min_by(|a, b| a.0.total_cmp(&b.0))
    }

    /// The lattices to try, in order.
    pub(super) fn routes<T: Real, const D: usize>(&self, survey: &Survey<'_, T, D>) -> Vec<Route<D>> {
        let Self { costs, n, .. } = *self;
        let best = |layouts: &[Layout<D>]| {
            let two = |layout: &Layout<D>| {
                Some(costs.two_stages(n, two_stage::nodes::<T, D>(layout, self.own_sd)?, D))
            };
            let three =
                |layout: &Layout<D>| Some(costs.three_stages(n, three_stage::nodes(survey, layout)?, D));
            [self.cheapest(layouts, two), self.cheapest(layouts, three).filter(|_| self.allows_three)]
        };
        let mut layouts = vec![survey.whole()];
        let cost = best(&layouts).iter().flatten().fold(self.limit, |least, (cost, _)| least.min(*cost));
        if cost - self.least_cost() > 4.0 * TRIMMING * n * D as f64 || self.always && cost == self.limit {
            layouts.extend(survey.trimmed());
        }
        let [two, three] = best(&layouts);
        let next_best = two.map_or(self.limit, |(cost, _)| cost);
        let stages = Stages::Three { most_missed: costs.rows_within(next_best, n, D) };
        let three = three.filter(|(cost, _)| *cost <= next_best).map(|(_, layout)| Route { stages, layout });
        three.into_iter().chain(two.map(|(_, layout)| Route { stages: Stages::Two, layout })).collect()
    }
}
