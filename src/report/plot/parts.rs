//! What all figures are made of.

use super::axis::Scale;
use super::chart::{Panel, Sample, Series, Style};

pub(super) const BLUE: u32 = 0x2166ac;
pub(super) const ORANGE: u32 = 0xd9660b;
pub(super) const GREEN: u32 = 0x12866f;
pub(super) const PURPLE: u32 = 0x7b4fa3;
pub(super) const SLATE: u32 = 0x3e4c59;
pub(super) const GREY: u32 = 0x7b8794;

/// A standard normal is within this of 0 in 95% of its draws.
pub(super) const NORMAL_95: f64 = 1.959_964;

pub(super) fn curve(
    label: &str,
    colour: u32,
    style: Style,
    points: impl Iterator<Item = (f64, f64)>,
) -> Series {
    Series { label: label.into(), colour, style, samples: points.map(|(x, y)| [x, y, y]).collect() }
}

pub(super) fn band(label: &str, colour: u32, samples: impl Iterator<Item = Sample>) -> Series {
    Series { label: label.into(), colour, style: Style::Band, samples: samples.collect() }
}

pub(super) fn panel(title: impl Into<String>, height: f32, series: Vec<Series>) -> Panel {
    Panel { title: title.into(), height, scale: Scale::Linear, range: None, across: None, series }
}

/// The least and the greatest of the finite values.
pub(super) fn ends(values: impl Iterator<Item = f64>) -> Option<[f64; 2]> {
    let finite = values.filter(|value| value.is_finite()).map(|value| [value; 2]);
    finite.reduce(|[low, high], [value, _]| [low.min(value), high.max(value)])
}
