//! Two calls of the pair kernel: from the components to the nodes, and from the nodes to the rows.
//!
//! On each axis, with H twice the largest precision, h′ = hH/(H − h) and nodes z a distance δ apart,
//! 2^(−h(x − m)²) ≈ δ √((h′ + H) ln 2 / π) Σ_z 2^(−h′(z − m)²) 2^(−H(x − z)²).
//! As a function of z, a term is a Gaussian with mean m + ρ(x − m), where ρ = 1 − h/H, and precision H/ρ.

use std::f64::consts::{LN_2, PI};

use super::pairs::{Back, Pairs};
use super::survey::{Layout, PASS_CHUNK, Survey};
use super::tiles::Tiler;
use crate::backend::Real;
use crate::backend::cpu::{convert, for_each_part};
use crate::error::Result;
use crate::graph::LOG_ZERO;

/// The spacing, in the smallest sd, and the margin, in sds of a term: for f32, then for f64. A term is then off
/// by 5·10⁻⁷ and 5·10⁻¹² for each axis. A gradient sums terms of both signs, and needs those digits.
const FINENESS: [(f64, f64); 2] = [(0.55, 5.0), (0.42, 7.5)];
/// The spacing has so few bits, so that every node is exact.
const SPACING_BITS: i32 = 4;

/// Nodes at `first`, `first` + 1 … times the spacing.
#[derive(Clone, Copy)]
struct Axis {
    first: f64,
    count: f64,
    spacing: f64,
}

fn axes<T, const D: usize>(layout: &Layout<D>, own_sd: bool) -> [Axis; D] {
    let (spacing, margin) = FINENESS[usize::from(size_of::<T>() == 8)];
    let Layout { rows, means, sharpest, .. } = layout;
    std::array::from_fn(|k| {
        let sd = (2.0 * LN_2 * sharpest[k]).sqrt().recip();
        let (fraction, exponent) = libm::frexp(spacing * sd);
        let spacing = libm::ldexp(libm::ldexp(fraction, SPACING_BITS).floor(), exponent - SPACING_BITS);
        // With one sd, ρ is ½. With many it lies between ½ and 1.
        let (mut low, mut high) = (rows.low[k].midpoint(means.low[k]), rows.high[k].midpoint(means.high[k]));
        if own_sd {
            (low, high) = (low.min(rows.low[k]), high.max(rows.high[k]));
        }
        let margin = margin * sd * if own_sd { 0.5f64.sqrt() } else { 0.5 };
        let (first, last) = (((low - margin) / spacing).floor(), ((high + margin) / spacing).ceil());
        Axis { first, count: last - first + 1.0, spacing }
    })
}

/// How many nodes the layout takes; `None` if they are too far from 0 to be exact.
pub(super) fn nodes<T, const D: usize>(layout: &Layout<D>, own_sd: bool) -> Option<f64> {
    let digits = if size_of::<T>() == 8 { f64::MANTISSA_DIGITS } else { f32::MANTISSA_DIGITS };
    let farthest = libm::ldexp(1.0, digits as i32 - SPACING_BITS);
    let count =
        |axis: Axis| (-axis.first < farthest && axis.first + axis.count < farthest).then_some(axis.count);
    axes::<T, D>(layout, own_sd).into_iter().map(count).product()
}

fn positions<T: Real, const D: usize>(axes: &[Axis; D]) -> Vec<[T; D]> {
    let position = |mut index: usize| {
        axes.map(|Axis { first, count, spacing }| {
            let place = index % count as usize;
            index /= count as usize;
            T::of((first + place as f64) * spacing)
        })
    };
    (0..axes.iter().map(|axis| axis.count as usize).product()).map(position).collect()
}

/// The components as the nodes see them. Those outside the layout have no weight.
struct Narrowed<T, const D: usize> {
    bias: Vec<T>,
    precision: Vec<[T; D]>,
}

impl<T: Real, const D: usize> Narrowed<T, D> {
    fn new(survey: &Survey<'_, T, D>, layout: &Layout<D>, axes: &[Axis; D]) -> Self {
        let narrowed = |h: [f64; D]| {
            let rho = rho(layout, h);
            let squared = |k: usize| axes[k].spacing.powi(2) * 2.0 * layout.sharpest[k] / rho[k] * LN_2 / PI;
            (0.5 * (0..D).map(squared).product::<f64>().log2(), std::array::from_fn(|k| T::of(h[k] / rho[k])))
        };
        let (pairs, sharpest) = (&survey.pairs, narrowed(layout.sharpest));
        let mut bias = vec![T::ZERO; pairs.bias.len()];
        let mut precision = vec![sharpest.1; pairs.precision.map_or(1, <[_]>::len)];
        let mut precisions = precision.chunks_mut(PASS_CHUNK);
        let chunks = bias.chunks_mut(PASS_CHUNK).map(|bias| (bias, precisions.next().unwrap_or_default()));
        for_each_part(survey.parallel, chunks.enumerate(), |(chunk, (bias, precision))| {
            for (at, bias) in bias.iter_mut().enumerate() {
                let (column, mut gain) = (chunk * PASS_CHUNK + at, sharpest.0);
                let is_held = layout.holds_component(pairs, column);
                if is_held && pairs.precision.is_some() {
                    (gain, precision[at]) = narrowed(pairs.precision_of(column));
                }
                *bias = T::of(if is_held { pairs.bias[column].get() + gain } else { LOG_ZERO });
            }
        });
        Self { bias, precision }
    }
}

fn rho<const D: usize>(layout: &Layout<D>, precision: [f64; D]) -> [f64; D] {
    std::array::from_fn(|k| 1.0 - 0.5 * precision[k] / layout.sharpest[k])
}

/// Writes the results for the rows and components within the layout, and returns the other rows.
pub(super) fn run<T: Real, const D: usize>(
    tiler: &mut Tiler<'_, T>,
    survey: &Survey<'_, T, D>,
    layout: &Layout<D>,
    out: &mut [T],
) -> Result<Vec<usize>> {
    let pairs = survey.pairs;
    let missed = survey.those(|row| !layout.rows.holds(&pairs.x[row]));
    let axes = axes::<T, D>(layout, pairs.precision.is_some());
    let (nodes, Narrowed { bias, precision }) = (positions(&axes), Narrowed::new(survey, layout, &axes));
    let to_nodes =
        Pairs { x: &nodes, bias: &bias, mean: pairs.mean, precision: Some(&precision), back: None };
    let states = tiler.sums(to_nodes)?.rows;
    let states = states.as_chunks::<2>().0;
    let masses: Vec<T> = states.iter().map(|[shift, sum]| T::of(shift + sum.log2())).collect();
    let sharp = [layout.sharpest.map(|h| T::of(2.0 * h))];
    let to_rows = Pairs { x: pairs.x, bias: &masses, mean: &nodes, precision: Some(&sharp), back: None };
    let Some(back) = pairs.back else {
        convert(&tiler.sums(to_rows)?.rows, out);
        return Ok(missed);
    };

    let (state, weight) = back.without(&missed);
    let of_rows = tiler.sums(Pairs { back: Some(Back { state: &state, weight: &weight }), ..to_rows })?;
    let state: Vec<[T; 2]> = states.iter().map(|state| state.map(T::of)).collect();
    let shares = of_rows.columns.iter().step_by(1 + 2 * D);
    let weight: Vec<T> = shares.zip(states).map(|(share, [_, sum])| T::of(share / sum)).collect();
    let of_nodes = tiler.sums(Pairs { back: Some(Back { state: &state, weight: &weight }), ..to_nodes })?;
    let sums = of_rows.rows.chunks_exact(D).zip(of_nodes.columns.chunks_exact(1 + 2 * D));
    for (own, (out, (pull, moments))) in out.chunks_exact_mut(pairs.back_width()).zip(sums).enumerate() {
        convert(pull, out);
        if layout.holds_component(&pairs, own) {
            write_moments(layout, pairs.precision_of(own), moments, &mut out[D..]);
        }
    }
    Ok(missed)
}

/// Turns a component's moments of z − m into those of x − m, as many as `out` takes.
fn write_moments<T: Real, const D: usize>(
    layout: &Layout<D>,
    precision: [f64; D],
    moments: &[f64],
    out: &mut [T],
) {
    out[0] = T::of(moments[0]);
    for (k, rho) in rho(layout, precision).into_iter().enumerate() {
        out[1 + k] = T::of(moments[1 + k] / rho);
        if let Some(squares) = out.get_mut(1 + D + k) {
            let variance = rho / (4.0 * LN_2 * layout.sharpest[k]);
            *squares = T::of((moments[1 + D + k] - variance * moments[0]) / (rho * rho));
        }
    }
}
