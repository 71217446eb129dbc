//! The look-ahead filter's guide as graph nodes, and a draw from a Gaussian that it has tilted.

use std::ops::Range;

use crate::graph::{Func, Graph, Id, Input};
use crate::host::local::Innovations;
use crate::host::twist::{self, GuideLayout};
use crate::model::lower::Gaussian;

/// A particle's sd is taken to be at most this many times the path's, which may be 0.
const LARGEST_SD_RATIO: f64 = 1e6;

#[derive(Clone, Copy)]
pub(super) struct Quadratic {
    slope: Id,
    curvature: Id,
}

/// See [`GuideLayout`]. No derivative passes through any of it.
pub(super) struct Guide {
    pub(super) path: Id,
    pub(super) ahead: Quadratic,
    pub(super) path_before: Id,
    pub(super) ahead_before: Quadratic,
    twist: Quadratic,
    sd: Id,
}

/// A draw, as its offset from the path, and log f / q there.
pub(super) struct Tilted {
    pub(super) offset: Id,
    pub(super) log_ratio: Id,
}

impl Quadratic {
    pub(super) fn at(self, graph: &mut Graph, offset: Id) -> Id {
        let half = graph.scale(self.curvature, -0.5);
        let bent = graph.linear(offset, half);
        let factor = graph.add(bent, self.slope);
        let terms = graph.mul(factor, offset);
        graph.sum(terms)
    }
}

/// A product of matrices; of two numbers, the cheaper elementwise one.
fn product(graph: &mut Graph, a: Id, b: Id, inner: usize) -> Id {
    if graph[a].width == 1 || graph[b].width == 1 { graph.mul(a, b) } else { graph.mat_mul(a, b, inner) }
}

/// R⁻¹, where `matrix` is R Rᵀ.
fn inverse_root(graph: &mut Graph, matrix: Id) -> Id {
    if graph[matrix].width == 1 {
        let root = graph.map(Func::Sqrt, &[matrix]);
        return graph.reciprocal(root);
    }
    let root = graph.cholesky(matrix);
    graph.inverse(root)
}

fn diagonal(graph: &mut Graph, matrix: Id, n: usize) -> Id {
    if n == 1 { matrix } else { graph.diagonal_of(matrix, n) }
}

impl Guide {
    pub(super) fn new(graph: &mut Graph, d: usize) -> Self {
        let layout = GuideLayout::new(d);
        let mut input = |place: Range<usize>| graph.input(Input::Guide(place.start), place.len());
        let [path, path_before, sd] = [layout.path, layout.path_before, layout.sd].map(&mut input);
        let [ahead, ahead_before, twist] =
            [layout.ahead, layout.ahead_before, layout.twist].map(|twist::Quadratic { slope, curvature }| {
                Quadratic { slope: input(slope), curvature: input(curvature) }
            });
        Self { path, ahead, path_before, ahead_before, twist, sd }
    }

    /// Draws from q ∝ f ψ. With x = m + L z and u = m − x̂, z has the precision M = I + LᵀΩL and the mean
    /// M⁻¹Lᵀ(b − Ω u). `ancestor` is the offset that the mean of `f` was taken at.
    pub(super) fn draw(&self, graph: &mut Graph, f: &Gaussian, ancestor: Option<Id>) -> Tilted {
        let d = graph[self.path].width;
        let innovations = Innovations::of(f, d);
        let rank = innovations.rank();
        let sd_varies = graph.varies(f.sd);
        let root_t = innovations.root(graph, f, if sd_varies { self.sd } else { f.sd });
        let root = graph.transpose(root_t, rank);
        let bent = product(graph, self.twist.curvature, root, d);
        let added = product(graph, root_t, bent, d);
        let precisions = &innovations.precisions;
        let prior = graph.literal(
            (0..rank * rank).map(|at| if at % (rank + 1) == 0 { precisions[at / rank] } else { 0.0 }),
        );
        let precision = graph.add(added, prior);
        let whitener = inverse_root(graph, precision);
        let whitener_t = graph.transpose(whitener, rank);
        let covariance = product(graph, whitener_t, whitener, rank);
        let pull = product(graph, self.twist.slope, root, d);
        let [shift, gain] = [pull, bent].map(|factor| product(graph, factor, covariance, rank));

        let noise = graph.noise(rank);
        let offsets: Vec<Id> = ancestor.into_iter().chain([noise]).collect();
        let gap = graph.sub(f.mean, self.path);
        let feedback = graph.linear(gap, gain);
        let mut centre = graph.sub(shift, feedback);
        let mut scatter = graph.linear(noise, whitener);
        let mut scales = diagonal(graph, whitener, rank);
        if sd_varies {
            // With ρ times the path's sd, M = 1 + ω becomes 1 + ρ²ω, and the pull ρ times as large. Taken
            // coordinate by coordinate, this is exact where M is diagonal; the weights are exact anyway.
            let ratio = self.sd_ratio(graph, f, &innovations);
            let [precision, added] = [precision, added].map(|matrix| diagonal(graph, matrix, rank));
            let squared = graph.square(ratio);
            let own = graph.mul(squared, added);
            let own = graph.offset(own, 1.0);
            let widening = graph.div(precision, own);
            let (reach, root) = (graph.mul(ratio, widening), graph.map(Func::Sqrt, &[widening]));
            centre = graph.mul(centre, reach);
            scatter = graph.mul(scatter, root);
            scales = graph.mul(scales, root);
        }
        let z = graph.add(scatter, centre);
        let step = Self::coloured(graph, f, &innovations, z);
        let offset = graph.add(step, gap);

        let z = graph.recentred(z, &offsets);
        let (mut above, below) = (graph.map(Func::LogBell, &[z]), graph.map(Func::LogBell, &[noise]));
        if precisions.contains(&0.0) {
            let is_proper = graph.literal(precisions.iter().copied());
            above = graph.masked(is_proper, above);
        }
        let (ratios, log_scales) = (graph.sub(above, below), graph.log(scales));
        let sums = [graph.sum(ratios), graph.sum(log_scales)];
        Tilted { offset: graph.recentred(offset, &offsets), log_ratio: graph.total(&sums) }
    }

    /// For each coordinate of z, the particle's sd over the path's.
    fn sd_ratio(&self, graph: &mut Graph, f: &Gaussian, innovations: &Innovations) -> Id {
        let on_path = graph.with_number(Func::Max, self.sd, 1e-30);
        let ratio = graph.div(f.sd, on_path);
        let ratio = graph.with_number(Func::Min, ratio, LARGEST_SD_RATIO);
        if innovations.rank() == graph[ratio].width {
            return ratio;
        }
        let selection = innovations.selection(graph);
        graph.mat_vec(selection, ratio)
    }

    /// L z, with each particle's own sd.
    fn coloured(graph: &mut Graph, f: &Gaussian, innovations: &Innovations, z: Id) -> Id {
        let unscaled = match f.factor {
            Some(factor) => graph.mat_vec(factor, z),
            None if innovations.rank() == f.deterministic.len() => z,
            None => {
                let selection = innovations.selection(graph);
                graph.linear(z, selection)
            }
        };
        graph.mul(unscaled, f.sd)
    }
}
