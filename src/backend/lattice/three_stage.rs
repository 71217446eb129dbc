//! For a shared sd: spread the components over nearby nodes, convolve axis by axis, and read the rows off
//! nearby nodes. It runs on the host, in f64. The adjoint is the same from the rows to the components.

use super::grid::{Grid, Reading};
use super::pairs::Pairs;
use super::survey::{Layout, Survey};
use crate::backend::Real;

/// A pair up to 10 apart is good to 10⁻⁵, and one farther apart is off by under 2⁻¹¹⁷ of its weight.
/// So a sum is good if it is this share, 2⁻¹⁰⁰, of the total weight.
const SMALLEST_SUM: f64 = 8e-31;
/// Weights below 2 to this power of the heaviest count as 0: they are lost in such a sum, and would make denormals.
const LIGHTEST: f64 = -160.0;
/// Shifts are whole numbers near the heaviest bias, and must be exact in f32.
const LARGEST_BIAS: f64 = 1e6;
/// The nodes for each particle, and the range of their number, that memory is spent on.
const NODES_PER_PARTICLE: f64 = 16.0;
const MOST_NODES: [f64; 2] = [2e6, 3e7];

/// The most nodes that are in hand at any stage; `None` if this form cannot serve.
pub(super) fn nodes<T, const D: usize>(survey: &Survey<'_, T, D>, layout: &Layout<D>) -> Option<f64> {
    let (rows, means) = (Grid::extent(&layout.rows)?, Grid::extent(&layout.means)?);
    let nodes: f64 = (0..D).map(|k| rows[k].max(means[k])).product();
    let most = (NODES_PER_PARTICLE * survey.pairs.x.len() as f64).clamp(MOST_NODES[0], MOST_NODES[1]);
    (nodes <= most && survey.heaviest.abs() <= LARGEST_BIAS).then_some(nodes)
}

/// Writes the results for the components within the layout, and the rows that are within it and near enough to
/// their weight. Returns the other rows, unless there are too many.
pub(super) fn run<T: Real, const D: usize>(
    survey: &Survey<'_, T, D>,
    layout: &Layout<D>,
    most_missed: usize,
    out: &mut [T],
) -> Option<Vec<usize>> {
    let (Pairs { x, bias, mean, back, .. }, parallel) = (survey.pairs, survey.parallel);
    let (of_rows, of_means) = (Grid::over(layout.rows, parallel), Grid::over(layout.means, parallel));
    let scale = survey.heaviest.ceil();
    let weight = |column: usize| match bias[column].get() - scale {
        ..LIGHTEST => 0.0,
        log => log.exp2(),
    };
    let masses = of_means.spread(mean, &weight);
    let smallest = SMALLEST_SUM * (masses.iter().sum::<f64>() + 1.0);
    let field = of_means.convolve(masses, &of_rows);
    let bearable = |missed: Vec<usize>| (missed.len() <= most_missed).then_some(missed);
    let Some(back) = back else {
        let states = out.as_chunks_mut::<2>().0;
        of_rows.read::<_, _, false>(&field, x, states, |Reading { value, .. }| {
            let (sum, exponent) = if value >= smallest { libm::frexp(value) } else { (0.0, 0) };
            [T::of(scale + f64::from(exponent)), T::of(sum)]
        });
        return bearable(survey.those(|row| states[row][1] == T::ZERO));
    };

    let mut readings = vec![Reading::ZERO; x.len()];
    of_rows.read::<_, _, true>(&field, x, &mut readings, |reading| reading);
    drop(field);
    let (mut missed, mut shares) = (Vec::new(), vec![0.0; x.len()]);
    for (row, (out, reading)) in out.chunks_exact_mut(1 + 2 * D).zip(&readings).enumerate() {
        if reading.value >= smallest {
            shares[row] = back.weight[row].get() * (scale - back.state[row][0].get()).exp2();
            out[..D].copy_from_slice(&reading.pull.map(|pull| T::of(shares[row] * pull)));
        } else {
            missed.push(row);
        }
    }
    let missed = bearable(missed)?;
    let field = of_rows.convolve(of_rows.spread(x, &|row| shares[row]), &of_means);
    readings.fill(Reading::ZERO);
    of_means.read::<_, _, true>(&field, mean, &mut readings, |reading| reading);
    for (column, (out, reading)) in out.chunks_exact_mut(1 + 2 * D).zip(&readings).enumerate() {
        let weight = weight(column);
        out[D] = T::of(weight * reading.value);
        out[D + 1..].copy_from_slice(&reading.pull.map(|pull| T::of(weight * pull)));
    }
    Some(missed)
}
