//! The figures of a benchmark.

use super::axis::Scale;
use super::chart::{Figure, Grid, Panel, Style};
use super::parts::{BLUE, GREEN, ORANGE, PURPLE, SLATE, curve, panel};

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
    let grid = Grid { x_label: "particles".into(), x_scale: Scale::Log, columns, panels: panels.collect() };
    Figure { title, subtitle: subtitle.into(), grids: vec![grid] }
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
    for row in figure.grids[0].panels.chunks_mut(columns.len()) {
        let samples = || row.iter().flat_map(|panel| &panel.series).flat_map(|series| &series.samples);
        let [least, most] = [f64::min, f64::max].map(|pick| samples().map(|sample| sample[1]).reduce(pick));
        let range = least.zip(most).map(|(least, most)| [least / 1.4, most * 1.4]);
        row.iter_mut().for_each(|panel| panel.range = range);
    }
    figure
}
