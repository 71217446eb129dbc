//! The unconstrained coordinates θ in which Adam moves, and their chain rules.
//!
//! A positive value is exp θ, and one in an interval is low + (high − low) sigmoid θ. A Cholesky factor is
//! B = diag(exp θ_ii) (I + S)⁻¹, with S the strictly lower part of θ: a normal log density is quadratic in S, and
//! S does not change with the scale of the data.

use crate::model::{Param, Params, Range};
use crate::vector::{add_multiple, dot};

/// A start on an end of its interval moves in by this share of the width.
const NUDGE: f64 = 1e-3;
/// Keeps exp θ off zero and infinity.
const LARGEST_LOG: f64 = 700.0;

/// Where each learned parameter lies in the flat vector θ.
pub(super) struct Coordinates {
    blocks: Vec<Block>,
}

struct Block {
    entry: usize,
    place: std::ops::Range<usize>,
}

impl Coordinates {
    pub(super) fn new(params: &Params, learnable: &[bool]) -> Self {
        let mut end = 0;
        let blocks =
            params.iter().enumerate().filter(|&(entry, _)| learnable[entry]).map(|(entry, param)| {
                end += param.values.len();
                Block { entry, place: end - param.values.len()..end }
            });
        Self { blocks: blocks.collect() }
    }

    pub(super) fn length(&self) -> usize {
        self.blocks.last().map_or(0, |block| block.place.end)
    }

    pub(super) fn learned<'a>(&self, params: &'a Params) -> impl Iterator<Item = &'a Param> {
        self.blocks.iter().map(|block| &params.entries[block.entry])
    }

    /// The parameter that a coordinate belongs to.
    pub(super) fn owner<'a>(&self, params: &'a Params, coordinate: usize) -> &'a Param {
        &params.entries[self.blocks[self.blocks.partition_point(|block| block.place.end <= coordinate)].entry]
    }

    pub(super) fn unconstrain(&self, params: &Params) -> Vec<f64> {
        let mut theta = Vec::with_capacity(self.length());
        for Param { values, range, shape, .. } in self.learned(params) {
            match *range {
                Range::Real => theta.extend(values),
                Range::Positive => theta.extend(values.iter().map(|value| value.ln())),
                Range::Interval(low, high) => {
                    theta.extend(values.iter().map(|&value| unconstrain_interval(value, low, high)))
                }
                Range::Cholesky => theta.extend(unconstrain_cholesky(values, shape[0])),
            }
        }
        theta
    }

    /// Sets the learned parameters from `theta`, which is first kept from where they would round onto an end.
    pub(super) fn constrain(&self, theta: &mut [f64], params: &mut Params) {
        for block in &self.blocks {
            let Param { values, range, shape, .. } = &mut params.entries[block.entry];
            let theta = &mut theta[block.place.clone()];
            match *range {
                Range::Real => values.copy_from_slice(theta),
                Range::Positive => {
                    values.iter_mut().zip(theta).for_each(|(value, theta)| *value = exp(theta))
                }
                Range::Interval(low, high) => constrain_interval(theta, low, high, values),
                Range::Cholesky => {
                    let side = shape[0];
                    invert_unit_lower(theta, side, values);
                    for (i, row) in values.chunks_exact_mut(side).enumerate() {
                        let scale = exp(&mut theta[i * side + i]);
                        row[..=i].iter_mut().for_each(|value| *value *= scale);
                    }
                }
            }
        }
    }

    /// Writes the gradient in θ, from the one in each parameter's own units at `params`.
    pub(super) fn pull_back(&self, params: &Params, own: &[Vec<f64>], gradient: &mut [f64]) {
        for block in &self.blocks {
            let Param { values, range, shape, .. } = &params.entries[block.entry];
            let (own, gradient) = (&own[block.entry], &mut gradient[block.place.clone()]);
            let elements = gradient.iter_mut().zip(own).zip(values);
            match *range {
                Range::Real => gradient.copy_from_slice(own),
                Range::Positive => elements.for_each(|((gradient, own), value)| *gradient = own * value),
                Range::Interval(low, high) => elements.for_each(|((gradient, own), value)| {
                    *gradient = own * (value - low) * ((high - value) / (high - low));
                }),
                Range::Cholesky => pull_back_cholesky(values, own, shape[0], gradient),
            }
        }
    }

    /// Where a parameter is unbounded, scales the step `from` → `to` by its size, or by its start's if that is
    /// larger, so that the units of the data hardly matter. A start of 0 says nothing of them, and counts as 1.
    pub(super) fn stretch(&self, params: &Params, start: &[f64], from: &[f64], to: &mut [f64]) {
        for block in self.blocks.iter().filter(|block| params.entries[block.entry].range == Range::Real) {
            let place = || block.place.clone();
            for ((to, from), start) in to[place()].iter_mut().zip(&from[place()]).zip(&start[place()]) {
                let least = if *start == 0.0 { 1.0 } else { start.abs() };
                *to = from + (*to - from) * from.abs().max(least);
            }
        }
    }
}

fn exp(theta: &mut f64) -> f64 {
    *theta = theta.clamp(-LARGEST_LOG, LARGEST_LOG);
    theta.exp()
}

fn logit(value: f64, low: f64, high: f64) -> f64 {
    (value - low).ln() - (high - value).ln()
}

pub(super) fn unconstrain_interval(value: f64, low: f64, high: f64) -> f64 {
    match value {
        _ if value <= low => logit(NUDGE, 0.0, 1.0),
        _ if value >= high => -logit(NUDGE, 0.0, 1.0),
        _ => logit(value, low, high),
    }
}

pub(super) fn constrain_interval(theta: &mut [f64], low: f64, high: f64, values: &mut [f64]) {
    // Inside in f32 too, where kernels see the value and may flush a subnormal, unless f32 is too coarse for it.
    let above = |end: f64| f64::from((end as f32).next_up().max(end as f32 + f32::MIN_POSITIVE));
    let (least, most) = match (above(low), -above(-high)) {
        (least, most) if low < least && least < most && most < high => (least, most),
        _ => (low.next_up(), high.next_down()),
    };
    let (lowest, highest) = (logit(least, low, high), logit(most, low, high));
    for (value, theta) in values.iter_mut().zip(theta) {
        *theta = theta.max(lowest).min(highest);
        *value = (low + (high - low) / (1.0 + (-*theta).exp())).max(least).min(most);
    }
}

/// U = (I + S)⁻¹ for the strictly lower part S of `matrix`, by rows: U_i = e_i − Σ_{k<i} S_ik U_k.
fn invert_unit_lower(matrix: &[f64], side: usize, inverse: &mut [f64]) {
    for i in 0..side {
        let (above, rest) = inverse.split_at_mut(i * side);
        let row = &mut rest[..side];
        row.fill(0.0);
        row[i] = 1.0;
        for (k, earlier) in above.chunks_exact(side).enumerate() {
            add_multiple(&mut row[..=k], -matrix[i * side + k], earlier);
        }
    }
}

fn unconstrain_cholesky(factor: &[f64], side: usize) -> Vec<f64> {
    let diagonal = |i: usize| factor[i * side + i];
    let unit: Vec<f64> = factor.iter().enumerate().map(|(at, value)| value / diagonal(at / side)).collect();
    let mut theta = vec![0.0; factor.len()];
    invert_unit_lower(&unit, side, &mut theta);
    (0..side).for_each(|i| theta[i * side + i] = diagonal(i).ln());
    theta
}

/// With G the gradient in B, θ̄_ii = Σ_j G_ij B_ij. From dU = −U dS U, S̄ is the strictly lower part of −Bᵀ G Uᵀ.
fn pull_back_cholesky(factor: &[f64], own: &[f64], side: usize, gradient: &mut [f64]) {
    for (i, row) in gradient.chunks_exact_mut(side).enumerate() {
        row.fill(0.0);
        for k in i..side {
            add_multiple(&mut row[..i], factor[k * side + i], &own[k * side..]);
        }
        // From the right, so that each element is replaced after its last use.
        for j in (0..i).rev() {
            row[j] = -dot(&row[..=j], &factor[j * side..]) / factor[j * side + j];
        }
        row[i] = dot(&own[i * side..][..=i], &factor[i * side..]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn params(entries: &[(Range, &[usize], &[f64])]) -> Params {
        let entries = entries.iter().map(|&(range, shape, values)| Param {
            name: format!("{range:?}"),
            shape: shape.to_vec(),
            values: values.to_vec(),
            range,
            fixed: false,
        });
        Params { entries: entries.collect() }
    }

    fn flat(params: &Params) -> Vec<f64> {
        params.iter().flat_map(|param| param.values.clone()).collect()
    }

    #[test]
    fn the_maps_are_inverses_and_finite_differences_confirm_the_chain_rules() {
        let factor = [2.0, 0.0, 0.0, 0.0, -0.7, 0.5, 0.0, 0.0, 0.3, 1.1, 1.5, 0.0, 0.9, -0.4, 0.6, 0.8];
        let start = params(&[
            (Range::Real, &[2], &[-3.0, 0.5]),
            (Range::Positive, &[], &[7.0]),
            (Range::Positive, &[2], &[0.1, 4.0]),
            (Range::Interval(-1.0, 3.0), &[2], &[-0.9, 2.0]),
            (Range::Cholesky, &[4, 4], &factor),
        ]);
        let coordinates = Coordinates::new(&start, &[true, false, true, true, true]);
        let theta = coordinates.unconstrain(&start);
        let moved = |at: usize, by: f64| {
            let (mut theta, mut params) = (theta.clone(), start.clone());
            theta[at] += by;
            coordinates.constrain(&mut theta, &mut params);
            flat(&params)
        };
        assert!(moved(0, 0.0).iter().zip(flat(&start)).all(|(back, value)| (back - value).abs() < 1e-13));

        let objective = |values: Vec<f64>| values.iter().map(|value| (value + 0.3).sin()).sum::<f64>();
        let own: Vec<Vec<f64>> =
            start.iter().map(|p| p.values.iter().map(|v| (v + 0.3).cos()).collect()).collect();
        let mut gradient = vec![f64::NAN; coordinates.length()];
        coordinates.pull_back(&start, &own, &mut gradient);
        for (at, gradient) in gradient.into_iter().enumerate() {
            let difference = (objective(moved(at, 1e-6)) - objective(moved(at, -1e-6))) / 2e-6;
            assert!((gradient - difference).abs() < 1e-7, "θ[{at}]: {gradient} against {difference}");
        }
    }

    #[test]
    fn values_stay_off_the_ends() {
        for (low, high) in [(0.0, 1.0), (-1.0, 1.0), (-0.3, 0.0), (1e9, 1e9 + 1.0), (-1e300, 1e300)] {
            let mut params =
                params(&[(Range::Interval(low, high), &[2], &[low, high]), (Range::Positive, &[], &[1.0])]);
            let coordinates = Coordinates::new(&params, &[true, true]);
            for mut theta in [coordinates.unconstrain(&params), vec![-1e4, 1e4, -1e4], vec![1e4, -1e4, 1e4]] {
                coordinates.constrain(&mut theta, &mut params);
                assert!(params.entries[1].values[0].is_normal());
                for &value in &params.entries[0].values {
                    assert!(low < value && value < high, "{value} in [{low}, {high}]");
                    assert!(high > 1.0 || ((low as f32) < value as f32 && (value as f32) < high as f32));
                }
            }
        }
    }
}
