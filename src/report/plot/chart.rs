//! Lays out a figure: its heading and legend, and grids of panels, one under the other.

use std::collections::BTreeSet;
use std::fmt;

use super::axis::{Axis, Scale, Tick};
use super::canvas::{Anchor, Canvas, Ink, Point};
use crate::Result;

const WIDTH: f32 = 960.0;
const MARGIN: f32 = 24.0;
const SMALL_TEXT: f32 = 11.0;
const DARK: Ink = Ink::solid(0x1f2933);
const MUTED: Ink = Ink::solid(0x616e7c);
const GRID: Ink = Ink::solid(0xe7eaee);
const RULE: Ink = Ink::solid(0xb0b8c1);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Style {
    Line,
    Dashed,
    Faint,
    Thin,
    Dots,
    /// The region between a sample's two heights.
    Band,
    /// An upright bar between them.
    Bars,
}

/// A horizontal position and two heights, which are equal except in a band. NaN leaves a gap.
pub(super) type Sample = [f64; 3];

pub(super) struct Series {
    /// Series with the same label share an entry in the legend; an empty one has none.
    pub(super) label: String,
    pub(super) colour: u32,
    pub(super) style: Style,
    pub(super) samples: Vec<Sample>,
}

pub(super) struct Panel {
    pub(super) title: String,
    pub(super) height: f32,
    pub(super) scale: Scale,
    /// The heights to show, if not all.
    pub(super) range: Option<[f64; 2]>,
    /// The scale of its own horizontal axis, if it has one.
    pub(super) across: Option<Scale>,
    pub(super) series: Vec<Series>,
}

/// Panels in rows, which as a rule share a horizontal axis.
pub(super) struct Grid {
    pub(super) x_label: String,
    pub(super) x_scale: Scale,
    pub(super) columns: usize,
    pub(super) panels: Vec<Panel>,
}

/// A plot, which can be written as SVG or as PNG.
pub struct Figure {
    pub(super) title: String,
    pub(super) subtitle: String,
    pub(super) grids: Vec<Grid>,
}

impl Panel {
    fn axis(&self) -> Axis<'_> {
        let samples = self.series.iter().flat_map(|series| &series.samples);
        match self.range {
            Some(range) => Axis::covering(&self.scale, range.into_iter(), 0.0),
            None => Axis::covering(&self.scale, samples.flat_map(|sample| [sample[1], sample[2]]), 0.06),
        }
    }

    fn ticks(&self) -> Vec<Tick> {
        // A stride may be 2.5 times what was asked, and one tick gives no scale.
        let (axis, most) = (self.axis(), ((self.height / 26.0) as usize).max(4));
        Some(axis.ticks(most)).filter(|ticks| ticks.len() > 2).unwrap_or_else(|| axis.ticks(most + 2))
    }
}

/// Merges samples that fall within one unit of width into their envelope, so that size does not grow with length.
fn thinned(run: &[[f32; 3]]) -> Vec<[f32; 3]> {
    let merge = |[x, bottom, top]: [f32; 3], next: [f32; 3]| [x, bottom.max(next[1]), top.min(next[2])];
    let columns = run.chunk_by(|a, b| a[0].floor() == b[0].floor());
    columns.filter_map(|column| column.iter().copied().reduce(merge)).collect()
}

impl Series {
    /// Draws samples that are already in the canvas's units.
    fn draw(&self, canvas: &mut Canvas, placed: &[[f32; 3]]) {
        let ink = |opacity| Ink { colour: self.colour, opacity };
        let is_gap = |sample: &[f32; 3]| sample.iter().any(|value| value.is_nan());
        if self.style == Style::Bars {
            for &[x, bottom, top] in placed.iter().filter(|sample| !is_gap(sample)) {
                canvas.line(vec![[x, bottom], [x, top]], ink(0.85), 5.0, false);
            }
            return;
        }
        if self.style == Style::Dots {
            let (radius, grain) = match placed.len() {
                ..400 => (2.2, 0.1),
                400..4000 => (1.3, 0.1),
                _ => (0.9, 1.5),
            };
            let cells = placed.iter().filter(|sample| !is_gap(sample));
            let cells: BTreeSet<_> =
                cells.map(|&[x, y, _]| [x, y].map(|value| (value / grain).round() as i32)).collect();
            let centres = cells.into_iter().map(|cell| cell.map(|index| index as f32 * grain)).collect();
            return canvas.dots(centres, ink(0.85), radius);
        }
        for run in placed.split(is_gap).map(thinned) {
            match (self.style, &run[..]) {
                (_, []) => {}
                (Style::Band, &[[x, bottom, top]]) => {
                    canvas.line(vec![[x, bottom], [x, top]], ink(0.2), 10.0, false)
                }
                (Style::Band, _) => {
                    let lower = run.iter().map(|&[x, bottom, _]| [x, bottom]);
                    canvas.area(
                        lower.chain(run.iter().rev().map(|&[x, _, top]| [x, top])).collect(),
                        ink(0.18),
                    );
                }
                (_, &[[x, y, _]]) => canvas.dots(vec![[x, y]], ink(1.0), 2.5),
                (style, _) => {
                    let mut points: Vec<Point> =
                        run.iter().flat_map(|&[x, bottom, top]| [[x, bottom], [x, top]]).collect();
                    points.dedup();
                    let opacity = if style == Style::Faint { 0.3 } else { 1.0 };
                    let width = match style {
                        Style::Faint | Style::Thin => 0.8,
                        _ if points.len() > 600 => 1.0,
                        _ => 1.7,
                    };
                    canvas.line(points, ink(opacity), width, style == Style::Dashed);
                }
            }
        }
    }
}

impl fmt::Debug for Figure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Figure").field("title", &self.title).finish_non_exhaustive()
    }
}

impl Figure {
    /// The text of an SVG file.
    pub fn to_svg(&self) -> String {
        self.draw().to_svg()
    }

    /// The bytes of a PNG file. Its built-in font has Latin, Greek and Cyrillic letters.
    pub fn to_png(&self) -> Result<Vec<u8>> {
        self.draw().to_png()
    }

    fn panels(&self) -> impl Iterator<Item = &Panel> {
        self.grids.iter().flat_map(|grid| &grid.panels)
    }

    fn series(&self) -> impl Iterator<Item = &Series> {
        self.panels().flat_map(|panel| &panel.series).filter(|series| !series.samples.is_empty())
    }

    /// Draws the title and the legend, and returns the height that they take.
    fn draw_heading(&self, canvas: &mut Canvas) -> f32 {
        let room = WIDTH - 2.0 * MARGIN;
        canvas.text(&canvas.shortened(&self.title, 17.0, room), [MARGIN, 34.0], 17.0, Anchor::Start, DARK);
        canvas.text(
            &canvas.shortened(&self.subtitle, 12.0, room),
            [MARGIN, 54.0],
            12.0,
            Anchor::Start,
            MUTED,
        );
        let (mut x, mut y) = (MARGIN, 76.0);
        let mut listed = BTreeSet::from([""]);
        for first in self.series().filter(|series| listed.insert(&series.label)) {
            let label = canvas.shortened(&first.label, SMALL_TEXT, room - 50.0);
            let width = canvas.text_width(&label, SMALL_TEXT) + 50.0;
            if x + width > WIDTH {
                (x, y) = (MARGIN, y + 18.0);
            }
            for style in [Style::Band, Style::Faint, Style::Thin, Style::Line, Style::Dashed, Style::Dots] {
                let Some(series) =
                    self.series().find(|series| series.label == first.label && series.style == style)
                else {
                    continue;
                };
                match style {
                    Style::Band => {
                        series.draw(canvas, &[[x, y + 6.0, y - 6.0], [x + 22.0, y + 6.0, y - 6.0]])
                    }
                    Style::Dots => series.draw(canvas, &[[x + 11.0, y, y]]),
                    _ => series.draw(canvas, &[[x, y, y], [x + 22.0, y, y]]),
                }
            }
            canvas.text(&label, [x + 28.0, y + 4.0], SMALL_TEXT, Anchor::Start, DARK);
            x += width;
        }
        if x > MARGIN { y + 8.0 } else { 60.0 }
    }

    fn draw(&self) -> Canvas {
        let mut canvas = Canvas::new([WIDTH, 0.0]);
        let mut bottom = self.draw_heading(&mut canvas);
        let labels = self.panels().flat_map(Panel::ticks);
        let gutter =
            labels.map(|tick| canvas.text_width(&tick.label, SMALL_TEXT)).fold(0.0, f32::max).ceil() + 8.0;
        for grid in self.grids.iter().filter(|grid| !grid.panels.is_empty()) {
            bottom = grid.draw(&mut canvas, bottom, gutter);
        }
        canvas.size[1] = bottom + 16.0;
        canvas
    }
}

impl Grid {
    /// As many ticks as have room for their labels.
    fn x_ticks(canvas: &Canvas, axis: &Axis, width: f32) -> Vec<Tick> {
        let attempt = |most: usize| {
            let ticks = axis.ticks(most).into_iter();
            ticks
                .map(|tick| Tick { label: canvas.shortened(&tick.label, SMALL_TEXT, 150.0), ..tick })
                .collect::<Vec<_>>()
        };
        let have_room = |pair: &[Tick]| {
            let labels =
                canvas.text_width(&pair[0].label, SMALL_TEXT) + canvas.text_width(&pair[1].label, SMALL_TEXT);
            (axis.share(pair[1].value) - axis.share(pair[0].value)) * width > labels / 2.0 + 20.0
        };
        (2..=11)
            .rev()
            .map(attempt)
            .find(|ticks| ticks.windows(2).all(have_room))
            .unwrap_or_else(|| attempt(1))
    }

    /// Draws from `bottom` down, with a `gutter` for the labels at each panel's left. Returns the new bottom.
    fn draw(&self, canvas: &mut Canvas, mut bottom: f32, gutter: f32) -> f32 {
        let pitch = (WIDTH - MARGIN) / self.columns as f32;
        let width = pitch - gutter - MARGIN;
        let across = |scale, panels: &[Panel]| {
            let samples = panels.iter().flat_map(|panel| &panel.series).flat_map(|series| &series.samples);
            Axis::covering(scale, samples.map(|sample| sample[0]), 9.0 / f64::from(width))
        };
        let shared = across(&self.x_scale, &self.panels);

        let rows = self.panels.len().div_ceil(self.columns);
        for (row, panels) in self.panels.chunks(self.columns).enumerate() {
            let top = bottom + if row > 0 && panels[0].across.is_some() { 54.0 } else { 36.0 };
            bottom = top + panels[0].height;
            for (column, panel) in panels.iter().enumerate() {
                let left = MARGIN + column as f32 * pitch + gutter;
                let own = panel.across.as_ref().map(|scale| across(scale, std::slice::from_ref(panel)));
                let (x_axis, y_axis) = (own.as_ref().unwrap_or(&shared), panel.axis());
                let x_of = |value| left + x_axis.share(value) * width;
                let y_of = |value| bottom - y_axis.share(value) * panel.height;
                canvas.text(
                    &canvas.shortened(&panel.title, 12.5, width),
                    [left, top - 9.0],
                    12.5,
                    Anchor::Start,
                    DARK,
                );
                for Tick { value, label } in panel.ticks() {
                    let y = y_of(value);
                    canvas.line(vec![[left, y], [left + width, y]], GRID, 1.0, false);
                    canvas.text(&label, [left - 7.0, y + 4.0], SMALL_TEXT, Anchor::End, MUTED);
                }
                for Tick { value, label } in &Self::x_ticks(canvas, x_axis, width) {
                    let x = x_of(*value);
                    canvas.line(vec![[x, top], [x, bottom]], GRID, 1.0, false);
                    if row + 1 == rows || own.is_some() {
                        let half = canvas.text_width(label, SMALL_TEXT) / 2.0 + 4.0;
                        canvas.text(
                            label,
                            [x.clamp(half, WIDTH - half), bottom + 17.0],
                            SMALL_TEXT,
                            Anchor::Middle,
                            MUTED,
                        );
                    }
                }
                canvas.line(vec![[left, bottom], [left + width, bottom]], RULE, 1.0, false);
                if row + 1 == rows {
                    let label = canvas.shortened(&self.x_label, 12.0, width);
                    canvas.text(&label, [left + width / 2.0, bottom + 38.0], 12.0, Anchor::Middle, DARK);
                }
                for series in &panel.series {
                    let place = |&[x, low, high]: &Sample| [x_of(x), y_of(low), y_of(high)];
                    series.draw(canvas, &series.samples.iter().map(place).collect::<Vec<_>>());
                }
            }
        }
        bottom + if self.x_label.is_empty() { 20.0 } else { 38.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_series_is_thinned_and_keeps_its_spike() {
        let height = |step: u32| if step == 54_321 { 7.0 } else { 100.0 };
        let run: Vec<_> =
            (0..100_000).map(|step| [step as f32 / 125.0, height(step), height(step)]).collect();
        let kept = thinned(&run);
        assert_eq!(kept.len(), 800);
        assert_eq!(kept[434], [434.0, 100.0, 7.0]);
    }
}
