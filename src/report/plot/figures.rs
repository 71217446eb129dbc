//! What each command's figure shows.

use super::axis::Scale;
use super::chart::{Figure, Panel, Sample, Series, Style};
use crate::report::format::{counted, with_error};
use crate::report::states::coordinate_name;
use crate::{Data, Fit, Progress, StateRow, States, Summary};

pub(super) const BLUE: u32 = 0x2166ac;
pub(super) const ORANGE: u32 = 0xd9660b;
pub(super) const GREEN: u32 = 0x12866f;
pub(super) const PURPLE: u32 = 0x7b4fa3;
pub(super) const SLATE: u32 = 0x3e4c59;
const GREY: u32 = 0x7b8794;

const MOST_COLUMNS: usize = 3;
const MOST_COORDINATES: usize = 4;
const MOST_PATHS: usize = 20;

pub(super) fn curve(
    label: &str,
    colour: u32,
    style: Style,
    points: impl Iterator<Item = (f64, f64)>,
) -> Series {
    Series { label: label.into(), colour, style, samples: points.map(|(x, y)| [x, y, y]).collect() }
}

pub(super) fn panel(title: impl Into<String>, height: f32, series: Vec<Series>) -> Panel {
    Panel { title: title.into(), height, scale: Scale::Linear, range: None, across: None, series }
}

/// The 5% to 95% band and the mean of the rows that have a summary. Step 0 is drawn at `origin`.
fn estimate(
    label: &str,
    colour: u32,
    rows: &[StateRow],
    origin: f64,
    pick: impl Fn(&StateRow) -> Option<&Summary>,
) -> [Series; 2] {
    let summaries = || {
        rows.iter()
            .filter_map(|row| Some((origin + row.step as f64, pick(row).filter(|x| x.sd.is_finite())?)))
    };
    let samples: Vec<Sample> = summaries().map(|(x, summary)| [x, summary.q05, summary.q95]).collect();
    [
        Series { label: label.into(), colour, style: Style::Band, samples },
        curve(label, colour, Style::Line, summaries().map(|(x, summary)| (x, summary.mean))),
    ]
}

struct TimeAxis {
    scale: Scale,
    /// The position of step 0.
    origin: f64,
}

/// Years go on a numeric axis, to get round ticks.
fn time_axis(mut labels: Vec<String>, observed_steps: usize) -> TimeAxis {
    if labels.iter().all(String::is_empty) {
        return TimeAxis { scale: Scale::Whole, origin: 0.0 };
    }
    if let Ok(first) = labels[0].parse::<i32>()
        && labels.iter().zip(i64::from(first)..).all(|(label, expected)| label.parse() == Ok(expected))
    {
        return TimeAxis { scale: Scale::Whole, origin: first.into() };
    }
    for (ahead, label) in
        labels.iter_mut().skip(observed_steps).enumerate().filter(|(_, label)| label.is_empty())
    {
        *label = format!("+{}", ahead + 1);
    }
    TimeAxis { scale: Scale::Named(labels), origin: 0.0 }
}

/// The data, the states and the effective sample size of the first sequence, whose rows `labels` names.
pub(in crate::report) fn states(title: String, data: &Data, states: &States, labels: Vec<String>) -> Figure {
    let rows = &states.rows[..labels.len()];
    let columns = data.columns().len();
    let coordinates = rows[0].state.len();
    let (past, future) = rows.split_at(data.values(0).len() / columns);
    let TimeAxis { scale: x_scale, origin } = time_axis(labels, past.len());
    let along = |values: &[f64], index: usize, width: usize| -> Vec<(f64, f64)> {
        values.chunks(width).enumerate().map(|(step, row)| (origin + step as f64, row[index])).collect()
    };
    let height = if columns + coordinates <= 3 { 190.0 } else { 125.0 };

    let mut panels = Vec::new();
    for (index, name) in data.columns().iter().enumerate().take(MOST_COLUMNS) {
        let values = along(data.values(0), index, columns);
        let limits = along(data.limits(0), index, columns).into_iter().zip(&values);
        let limits = limits.filter(|(_, value)| value.1.is_infinite()).map(|(limit, _)| limit);
        let exact = values.iter().copied().filter(|point| !point.1.is_infinite());
        let mut series =
            vec![curve("data", SLATE, Style::Dots, exact), curve("censored", ORANGE, Style::Dots, limits)];
        series.extend(estimate("forecast", GREEN, future, origin, |row| row.observation.get(index)));
        panels.push(panel(format!("Observed {name}"), height, series));
    }
    for index in 0..coordinates.min(MOST_COORDINATES) {
        let paths = states.paths.iter().filter(|path| path.sequence == 0).take(MOST_PATHS);
        let paths = paths.map(|path| along(&path.states, index, coordinates).into_iter());
        let mut series: Vec<_> = paths.map(|points| curve("paths", PURPLE, Style::Faint, points)).collect();
        series.extend(estimate("filtered", BLUE, past, origin, |row| row.state.get(index)));
        series.extend(estimate("smoothed", ORANGE, past, origin, |row| row.smoothed.get(index)));
        series.extend(estimate("forecast", GREEN, future, origin, |row| row.state.get(index)));
        series.sort_by_key(|series| series.style != Style::Band);
        panels.push(panel(format!("State {}", coordinate_name(&states.names, index)), height, series));
    }
    let sizes = || past.iter().filter_map(|row| Some((origin + row.step as f64, row.ess?)));
    if let Some(largest) = sizes().map(|(_, size)| size).reduce(f64::max) {
        let series = vec![curve("", GREY, Style::Line, sizes())];
        panels.push(Panel {
            range: Some([0.0, 1.05 * largest]),
            ..panel("Effective sample size", 85.0, series)
        });
    }

    let mut subtitle = "Means, with bands from the 5% to the 95% quantile".to_owned();
    let mut mention_cut = |shown: usize, all: usize, what: &str| {
        if all > shown {
            subtitle += &format!("; first {shown} of {all} {what}");
        }
    };
    mention_cut(1, data.sequences(), "sequences");
    mention_cut(MOST_COLUMNS, columns, "columns");
    mention_cut(MOST_COORDINATES, coordinates, "state coordinates");
    let x_label = data.time_column().unwrap_or("step").into();
    Figure { title, subtitle, x_label, x_scale, columns: 1, panels }
}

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
}

impl From<&Progress> for TrainingPoint {
    fn from(progress: &Progress) -> Self {
        Self { iteration: progress.iteration, bound: progress.bound, validation: progress.validation }
    }
}

/// The bound at each iteration with its local mean, the later part enlarged, and the validation score.
pub(in crate::report) fn training(title: String, fit: &Fit, history: &[TrainingPoint]) -> Figure {
    let bounds: Vec<_> =
        history.iter().filter_map(|point| Some((point.iteration as f64, point.bound?))).collect();
    let means: Vec<_> = bounds
        .chunks(bounds.len().div_ceil(120).max(1))
        .map(|chunk| {
            let count = chunk.len() as f64;
            chunk.iter().fold((0.0, 0.0), |sum, point| (sum.0 + point.0 / count, sum.1 + point.1 / count))
        })
        .collect();
    let from = |title: &str, start: f64| {
        let later =
            |points: &[(f64, f64)]| points[points.partition_point(|point| point.0 < start)..].to_vec();
        let series = vec![
            curve("each iteration", BLUE, Style::Faint, later(&bounds).into_iter()),
            curve("local mean", BLUE, Style::Line, later(&means).into_iter()),
        ];
        panel(title, 210.0, series)
    };
    let mut panels = vec![from("Bound (nats)", 0.0)];
    // The early climb often dwarfs the rest, which is where convergence is judged.
    let spread = |points: &[(f64, f64)]| {
        let values = || points.iter().map(|point| point.1);
        values().fold(f64::NEG_INFINITY, f64::max) - values().fold(f64::INFINITY, f64::min)
    };
    let settled = &bounds[bounds.len() / 5..];
    if settled.len() > 20 && spread(&bounds) > 3.0 * spread(settled) {
        panels.push(from("Bound, without the first fifth", settled[0].0));
    }
    let scores = history.iter().filter_map(|point| Some((point.iteration as f64, point.validation?)));
    if scores.clone().next().is_some() {
        panels.push(panel("Validation (nats a step)", 150.0, vec![curve("", ORANGE, Style::Line, scores)]));
    }
    let result = &fit.estimate;
    let subtitle = match fit.converged {
        Some(converged) => format!(
            "{} with the {} gradient; log-likelihood {} by {}",
            if converged { "Converged" } else { "Not converged" },
            crate::report::fit::gradient_name(fit),
            crate::report::format::nats(result.log_likelihood),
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
    Figure { title, subtitle, x_label: "iteration".into(), x_scale: Scale::Whole, columns: 1, panels }
}

/// One measurement of a benchmark.
pub struct Speed {
    /// What it ran on.
    pub device: String,
    /// Whether the gradient was computed too.
    pub gradient: bool,
    /// The number of particles.
    pub particles: usize,
    /// A time or a rate.
    pub value: f64,
}

/// The measurements at one size of the state.
pub struct SpeedColumn {
    /// The size of the state.
    pub state: usize,
    /// Pairs a second.
    pub throughput: Vec<Speed>,
    /// Seconds for a step.
    pub step_time: Vec<Speed>,
}

struct SpeedPanel<'a> {
    title: String,
    speeds: &'a [Speed],
}

/// A colour for each device, and dashes for the gradient.
fn speed_figure(title: String, subtitle: &str, columns: usize, height: f32, groups: &[SpeedPanel]) -> Figure {
    let mut devices: Vec<&str> = Vec::new();
    for speed in groups.iter().flat_map(|group| group.speeds) {
        if !devices.contains(&&*speed.device) {
            devices.push(&speed.device);
        }
    }
    let panels = groups.iter().map(|SpeedPanel { title, speeds }| {
        let mut series = Vec::new();
        for (&device, colour) in devices.iter().zip([BLUE, ORANGE, GREEN, PURPLE, SLATE].into_iter().cycle())
        {
            for gradient in [false, true] {
                let style = if gradient { Style::Dashed } else { Style::Line };
                let suffix = if gradient { ", with gradient" } else { "" };
                let chosen =
                    speeds.iter().filter(|speed| speed.device == device && speed.gradient == gradient);
                let mut points: Vec<_> = chosen.map(|speed| (speed.particles as f64, speed.value)).collect();
                points.sort_by(|a, b| a.0.total_cmp(&b.0));
                series.push(curve(&format!("{device}{suffix}"), colour, style, points.iter().copied()));
                series.push(curve("", colour, Style::Dots, points.into_iter()));
            }
        }
        Panel { scale: Scale::Log, ..panel(title, height, series) }
    });
    Figure {
        title,
        subtitle: subtitle.into(),
        x_label: "particles".into(),
        x_scale: Scale::Log,
        columns,
        panels: panels.collect(),
    }
}

/// The time of one job against the number of particles.
pub fn job_speed(title: String, speeds: &[Speed]) -> Figure {
    speed_figure(
        title,
        "Median of whole runs after a warm-up",
        1,
        380.0,
        &[SpeedPanel { title: "Seconds".into(), speeds }],
    )
}

/// A column for each state dimension: pairs a second above, and seconds for a step below.
pub fn machine_speed(columns: &[SpeedColumn]) -> Figure {
    let group =
        |what: &str, state: usize, speeds| SpeedPanel { title: format!("{what}, d = {state}"), speeds };
    let above = columns.iter().map(|column| group("Pairs a second", column.state, &column.throughput));
    let below = columns.iter().map(|column| group("Seconds for a step", column.state, &column.step_time));
    let groups: Vec<_> = above.chain(below).collect();
    let subtitle = "The marginal particle filter, with two N × N sums in each step";
    let mut figure = speed_figure("This machine's devices".into(), subtitle, columns.len(), 210.0, &groups);
    // One range along each row, so that the dimensions compare by eye.
    for row in figure.panels.chunks_mut(columns.len()) {
        let samples = || row.iter().flat_map(|panel| &panel.series).flat_map(|series| &series.samples);
        let [least, most] = [f64::min, f64::max].map(|pick| samples().map(|sample| sample[1]).reduce(pick));
        let range = least.zip(most).map(|(least, most)| [least / 1.4, most * 1.4]);
        row.iter_mut().for_each(|panel| panel.range = range);
    }
    figure
}
