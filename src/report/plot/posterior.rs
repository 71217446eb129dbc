//! The figure of a posterior: for each value, the chains' traces, and the posterior over the prior.

use super::axis::Scale;
use super::chart::{Figure, Grid, Panel, Series, Style};
use super::parts::{BLUE, GREEN, ORANGE, PURPLE, SLATE, curve, panel};
use crate::Posterior;
use crate::model::prior::Law;
use crate::sample::{quantile, sorted};

const MOST_VALUES: usize = 24;
const CHAIN_COLOURS: [u32; 4] = [BLUE, ORANGE, GREEN, PURPLE];
/// More would hide all chains but the last.
const TRACE_POINTS: usize = 200;
const BINS: usize = 28;
const PRIOR_POINTS: usize = 160;
/// A long tail is cut off at this many times the distance between the 10% and 90% quantiles.
const REACH: f64 = 2.5;
/// The prior is shown over this share of the draws' range to either side.
const MARGIN: f64 = 0.2;

/// The range of the draws that is shown.
fn bulk(sorted: &[f64]) -> [f64; 2] {
    let [least, low, high, most] = [0.0, 0.1, 0.9, 1.0].map(|share| quantile(sorted, share));
    let [least, most] = [least.max(low - REACH * (high - low)), most.min(high + REACH * (high - low))];
    if least < most {
        [least, most]
    } else {
        [least - 1e-3 * least.abs(), most + 1e-3 * most.abs().max(1e-300)]
    }
}

fn traces(values: &[f64], length: usize) -> Vec<Series> {
    let trace = |(number, (chain, colour)): (usize, (&[f64], u32))| {
        let points = chain.iter().enumerate().step_by(length.div_ceil(TRACE_POINTS));
        curve(
            &format!("chain {number}"),
            colour,
            Style::Thin,
            points.map(|(draw, &value)| (draw as f64, value)),
        )
    };
    values.chunks(length).zip(CHAIN_COLOURS).enumerate().map(trace).collect()
}

/// The histogram's outline and the prior, both as densities, and the height to show.
fn densities(sorted: &[f64], [low, high]: [f64; 2], prior: &Law) -> (Vec<Series>, f64) {
    let edge = |bin: usize| low + (high - low) * bin as f64 / BINS as f64;
    let below =
        |bin: usize| sorted.partition_point(|&value| value < edge(bin) || (bin == BINS && value <= high));
    let density =
        |bin: usize| (below(bin + 1) - below(bin)) as f64 / sorted.len() as f64 * BINS as f64 / (high - low);
    let tops = (0..BINS).map(|bin| (0.5 * (edge(bin) + edge(bin + 1)), density(bin)));
    let outline: Vec<_> =
        [(low, density(0))].into_iter().chain(tops).chain([(high, density(BINS - 1))]).collect();

    let ends = prior.support.ends();
    let (from, to) =
        ((low - MARGIN * (high - low)).max(ends[0]), (high + MARGIN * (high - low)).min(ends[1]));
    let places = (0..PRIOR_POINTS).map(|at| from + (to - from) * (at as f64 + 0.5) / PRIOR_POINTS as f64);
    let prior = places.map(|x| (x, prior.log_density(x, [(x - ends[0]).ln(), (ends[1] - x).ln()]).exp()));
    let samples = outline.iter().map(|&(x, height)| [x, 0.0, height]).collect();
    let series = vec![
        Series { label: "posterior".into(), colour: BLUE, style: Style::Band, samples },
        curve("posterior", BLUE, Style::Line, outline.iter().copied()),
        curve("prior", SLATE, Style::Dashed, prior),
    ];
    (series, 1.15 * outline.iter().map(|point| point.1).fold(0.0, f64::max))
}

pub(in crate::report) fn posterior(title: String, mut subtitle: String, posterior: &Posterior) -> Figure {
    let Posterior { draws, summary, priors, .. } = posterior;
    // Where not all fit, those that have converged least are shown.
    let mut shown: Vec<usize> = (0..summary.len()).collect();
    shown.sort_by(|&a, &b| summary[b].r_hat.total_cmp(&summary[a].r_hat));
    shown.truncate(MOST_VALUES);
    shown.sort_unstable();
    let height = if shown.len() <= 4 { 150.0 } else { 90.0 };
    let mut panels = Vec::new();
    for at in shown {
        let (marginal, values) = (&summary[at], draws.column(at));
        let in_order = sorted(&values);
        let (range, name) = (bulk(&in_order), &marginal.name);
        let heading = format!("{name}: ESS {:.0}, R-hat {:.3}", marginal.ess, marginal.r_hat);
        let (series, top) = densities(&in_order, range, &priors[at]);
        panels.extend([
            Panel {
                range: Some(range),
                across: Some(Scale::Whole),
                ..panel(heading, height, traces(&values, draws.per_chain()))
            },
            Panel {
                range: Some([0.0, top]),
                across: Some(Scale::Linear),
                ..panel(format!("Density of {name}"), height, series)
            },
        ]);
    }
    if summary.len() > MOST_VALUES {
        subtitle += &format!("; the {MOST_VALUES} of {} values with the highest R-hat", summary.len());
    }
    if draws.chains() > CHAIN_COLOURS.len() {
        subtitle += &format!("; traces of the first {}", CHAIN_COLOURS.len());
    }
    let grid = Grid { x_label: String::new(), x_scale: Scale::Linear, columns: 2, panels };
    Figure { title, subtitle, grids: vec![grid] }
}
