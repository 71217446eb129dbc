//! The figure of a fit: its objective and its values from iteration to iteration, and its profiles.

use super::axis::Scale;
use super::chart::{Figure, Grid, Panel, Style};
use super::parts::{BLUE, GREEN, NORMAL_95, ORANGE, SLATE, band, curve, ends, panel};
use crate::fit::trace::traced;
use crate::report::fit::gradient_name;
use crate::report::format::{counted, nats, rounded, with_error};
use crate::report::uncertainty::{interval_text, remark};
use crate::{Fit, Param, Profile, Progress};

/// More iterations than this are drawn faintly, under this many local means.
const MEANS: usize = 120;
/// In nats. A fit that starts at its maximum must look level.
const LEAST_SPAN: f64 = 0.1;

/// What the plot of a fit keeps of one iteration. Make it from a [`Progress`].
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct TrainingPoint {
    /// Iterations done, this one included.
    pub iteration: u64,
    /// The bound on this batch; `None` when the iteration was skipped.
    pub bound: Option<f64>,
    /// The bound on the validation data in nats a step, when an epoch has just ended.
    pub validation: Option<f64>,
    traced: Vec<f64>,
}

impl From<&Progress> for TrainingPoint {
    fn from(progress: &Progress) -> Self {
        let Progress { iteration, bound, validation, .. } = *progress;
        Self { iteration, bound, validation, traced: progress.traced.clone() }
    }
}

fn over(history: &[TrainingPoint], pick: impl Fn(&TrainingPoint) -> Option<f64>) -> Vec<(f64, f64)> {
    history.iter().filter_map(|point| Some((point.iteration as f64, pick(point)?))).collect()
}

/// The objective, its later part enlarged, and the validation score.
fn objective(name: &str, history: &[TrainingPoint]) -> Vec<Panel> {
    let of = |title: String, points: &[(f64, f64)]| {
        let each = || points.iter().copied();
        let means = points.chunks(points.len().div_ceil(MEANS).max(1)).map(|chunk| {
            let count = chunk.len() as f64;
            chunk.iter().fold((0.0, 0.0), |sum, point| (sum.0 + point.0 / count, sum.1 + point.1 / count))
        });
        let series = match points.len() > MEANS {
            true => [
                curve("each iteration", BLUE, Style::Faint, each()),
                curve("local mean", BLUE, Style::Line, means),
            ],
            false => [Style::Line, Style::Dots].map(|style| curve("", BLUE, style, each())),
        };
        let range = ends(each().map(|point| point.1))
            .filter(|[low, high]| high - low < LEAST_SPAN)
            .map(|[low, high]| [-1.0, 1.0].map(|side| (low + high + side * LEAST_SPAN) / 2.0));
        Panel { range, ..panel(title, 170.0, series.into()) }
    };
    let bounds = over(history, |point| point.bound);
    let mut panels = vec![of(format!("{name} (nats)"), &bounds)];
    // The early climb often dwarfs the rest, which is where convergence is judged.
    let spread = |points: &[(f64, f64)]| ends(points.iter().map(|point| point.1)).map_or(0.0, |[a, b]| b - a);
    let settled = &bounds[bounds.len() / 5..];
    if settled.len() > 20 && spread(&bounds) > 3.0 * spread(settled) {
        panels.push(of(format!("{name}, without the first fifth"), settled));
    }
    let scores = over(history, |point| point.validation);
    if !scores.is_empty() {
        let series = vec![curve("", ORANGE, Style::Line, scores.into_iter())];
        panels.push(panel("Validation (nats a step)", 150.0, series));
    }
    panels
}

/// Each traced value from its start, in the interval that it ends with.
fn traces(fit: &Fit, history: &[TrainingPoint]) -> Vec<Panel> {
    let learned = traced(&fit.params).enumerate().filter(|(_, (param, _))| fit.learned.contains(&param.name));
    let panels = learned.filter_map(|(column, (param, at))| {
        let (name, mut points) = (param.label(at), over(history, |point| point.traced.get(column).copied()));
        // A resumed fit has no values from before it stopped.
        if points.first()?.0 == 1.0 {
            points.splice(..0, fit.traced_start.get(column).map(|&start| (0.0, start)));
        }
        let span = [points.first()?.0, points.last()?.0];
        let own = fit.uncertainties.iter().find(|value| value.name == name);
        let value = rounded(param.values[at], 4);
        let title = match own.map(|own| (own, own.standard_error)) {
            Some((_, Some(error))) => format!("{name} = {value} ± {}", rounded(error, 2)),
            Some((own, None)) => format!("{name} is {}", remark(own, param.range)),
            None => format!("{name} = {value}"),
        };
        let interval = own.and_then(|own| own.interval);
        let within = interval.into_iter().flat_map(|[low, high]| span.map(|x| [x, low, high]));
        let series =
            vec![band("95% interval", GREEN, within), curve("", GREEN, Style::Line, points.into_iter())];
        Some(panel(title, 100.0, series))
    });
    panels.collect()
}

fn learned_values(fit: &Fit) -> usize {
    let learned = fit.params.iter().filter(|param| fit.learned.contains(&param.name));
    let free = |param: &Param| {
        (0..param.values.len()).filter(|&at| param.range.of_value(&param.shape, at).is_some()).count()
    };
    learned.map(free).sum()
}

fn profile(profile: &Profile) -> Option<Panel> {
    let Profile { name, values, log_likelihoods, interval, .. } = profile;
    let points = || values.iter().copied().zip(log_likelihoods.iter().copied());
    let level = ends(log_likelihoods.iter().copied())?[1] - NORMAL_95 * NORMAL_95 / 2.0;
    let cut = ends(values.iter().copied())?.into_iter().map(|x| (x, level));
    let series = vec![
        curve("1.92 nats under the maximum", SLATE, Style::Dashed, cut),
        curve("", ORANGE, Style::Line, points()),
        curve("", ORANGE, Style::Dots, points()),
    ];
    let title = format!("Profile of {name}: 95% interval {}", interval_text(*interval));
    Some(Panel { across: Some(Scale::Linear), ..panel(title, 160.0, series) })
}

pub(in crate::report) fn training(
    title: String,
    fit: &Fit,
    history: &[TrainingPoint],
    profiles: &[&Profile],
) -> Figure {
    let result = &fit.estimate;
    let mut subtitle = match fit.converged {
        Some(converged) => format!(
            "{} with the {} gradient; log-likelihood {} by {}",
            if converged { "Converged" } else { "Not converged" },
            gradient_name(fit),
            nats(result.log_likelihood),
            result.method,
        ),
        None => format!(
            "Trained with the {} gradient; final bound {} by {} with {}",
            fit.gradient,
            with_error(result.bound, result.standard_error),
            result.method,
            counted(result.particles as u64, "particle"),
        ),
    };
    let (traces, all) = (traces(fit, history), learned_values(fit));
    if (1..all).contains(&traces.len()) {
        subtitle += &format!("; {} of {all} values", traces.len());
    }
    let grid = |x_label: &str, most_columns: usize, panels: Vec<Panel>| {
        let columns = if panels.len() == 4 { 2 } else { panels.len() }.clamp(1, most_columns);
        Grid { x_label: x_label.into(), x_scale: Scale::Whole, columns, panels }
    };
    let grids = vec![
        grid(
            "iteration",
            1,
            objective(if fit.converged.is_some() { "Log-likelihood" } else { "Bound" }, history),
        ),
        grid("iteration", 3, traces),
        grid(
            "the parameter's value, against the greatest log-likelihood there",
            2,
            profiles.iter().copied().filter_map(profile).collect(),
        ),
    ];
    Figure { title, subtitle, grids }
}
