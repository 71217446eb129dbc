//! Random operands for the pair kernel.

use super::case::Case;
use crate::graph::{Func, Id, LOG_ZERO, Level, Op, Reach};

/// Where a cloud stands and how wide it is, and how far the points are from the components, all in sds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cloud {
    pub(crate) centre: f64,
    pub(crate) width: f64,
    pub(crate) distance: f64,
}

pub(crate) const ORDINARY: Cloud = Cloud { centre: 0.0, width: 1.0, distance: 0.0 };

pub(crate) struct Mixture {
    pub(crate) case: Case,
    /// x, b, m and perhaps h.
    pub(crate) operands: Vec<Id>,
}

impl Mixture {
    pub(crate) fn new(lanes: usize, n: usize, d: usize, own_sd: bool, cloud: Cloud) -> Self {
        let mut case = Case::new(lanes, n);
        let means: Vec<f64> = case
            .normals(lanes * n * d)
            .iter()
            .map(|z| cloud.centre + cloud.width * z / (d as f64).powf(0.4))
            .collect();
        let points = case
            .normals(lanes * n * d)
            .iter()
            .zip(&means)
            .map(|(z, mean)| mean + cloud.distance + z / (d as f64).powf(0.4))
            .collect();
        let x = case.given(d, points);
        // Some weights are 0.
        let bias =
            case.random(1, |z| if n > 4 && z < -1.5 && cloud.width < 10.0 { LOG_ZERO } else { z - 8.0 });
        let mut operands = vec![x, bias, case.given(d, means)];
        operands.extend(own_sd.then(|| case.random(d, |z| (0.3 * z).exp())));
        Self { case, operands }
    }

    pub(crate) fn value(&mut self, reach: Reach) -> Id {
        self.case.graph.log2_mixture(
            self.operands[0],
            self.operands[1],
            self.operands[2],
            self.operands.get(3).copied(),
            reach,
        )
    }

    /// The value, and the mean over the columns of their shares of all rows, which must be 1.
    pub(crate) fn value_and_mean_share(&mut self) -> [Id; 2] {
        let value = self.value(Reach::All);
        let ones = self.case.given(1, vec![1.0; self.case.frame.lanes * self.case.frame.rows]);
        let graph = &mut self.case.graph;
        let bias = graph[self.operands[1]].op.clone();
        let shares =
            graph.reverse(Level::Particle, &[(value, ones)], &|input| Op::Input(input) == bias).inputs[0].1;
        [value, graph.across(Op::Average, shares)]
    }

    pub(crate) fn round_to_half(&mut self) {
        for at in [0, 2] {
            self.operands[at] = self.case.graph.map(Func::RoundHalf, &[self.operands[at]]);
        }
    }
}
