//! Lines, areas, dots and text, as SVG or as PNG in the built-in font.

use std::fmt::{self, Write};

use ab_glyph::{Font, FontRef, OutlineCurve};
use tiny_skia::{FillRule, LineJoin, Paint, Path, PathBuilder, Pixmap, Stroke, StrokeDash, Transform};

use crate::error::{Error, ErrorKind, Result, fail};

const FONT: &[u8] = include_bytes!(concat!(env!("CARGO_MANIFEST_DIR"), "/assets/DejaVuSans-subset.ttf"));
const PIXELS_PER_UNIT: f32 = 1.5;
const DASH: [f32; 2] = [5.0, 3.5];

pub(super) type Point = [f32; 2];

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Ink {
    /// 0xRRGGBB.
    pub(super) colour: u32,
    pub(super) opacity: f32,
}

impl Ink {
    pub(super) const fn solid(colour: u32) -> Self {
        Self { colour, opacity: 1.0 }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Anchor {
    Start,
    Middle,
    End,
}

enum Shape {
    Line { points: Vec<Point>, width: f32, dashed: bool },
    Area(Vec<Point>),
    Dots { centres: Vec<Point>, radius: f32 },
    Text { text: String, at: Point, size: f32, anchor: Anchor },
}

pub(super) struct Canvas {
    pub(super) size: Point,
    font: FontRef<'static>,
    shapes: Vec<(Shape, Ink)>,
}

/// Replaces what XML forbids or a single line cannot show.
fn printable(text: &str) -> String {
    text.replace(|letter: char| letter.is_control() || matches!(letter, '\u{fffe}' | '\u{ffff}'), " ")
}

impl Canvas {
    pub(super) fn new(size: Point) -> Self {
        let font = FontRef::try_from_slice(FONT).expect("the built-in font is sound");
        Self { size, font, shapes: Vec::new() }
    }

    pub(super) fn line(&mut self, points: Vec<Point>, ink: Ink, width: f32, dashed: bool) {
        self.shapes.push((Shape::Line { points, width, dashed }, ink));
    }

    pub(super) fn area(&mut self, outline: Vec<Point>, ink: Ink) {
        self.shapes.push((Shape::Area(outline), ink));
    }

    pub(super) fn dots(&mut self, centres: Vec<Point>, ink: Ink, radius: f32) {
        self.shapes.push((Shape::Dots { centres, radius }, ink));
    }

    /// `at` is on the baseline.
    pub(super) fn text(&mut self, text: &str, at: Point, size: f32, anchor: Anchor, ink: Ink) {
        self.shapes.push((Shape::Text { text: printable(text), at, size, anchor }, ink));
    }

    fn font_scale(&self, size: f32) -> f32 {
        size / self.font.units_per_em().unwrap_or(2048.0)
    }

    pub(super) fn text_width(&self, text: &str, size: f32) -> f32 {
        let advance = |letter| self.font.h_advance_unscaled(self.font.glyph_id(letter));
        text.chars().map(advance).sum::<f32>() * self.font_scale(size)
    }

    /// The text, cut short with an ellipsis if it is wider than `room`.
    pub(super) fn shortened(&self, text: &str, size: f32, room: f32) -> String {
        if self.text_width(text, size) <= room {
            return text.into();
        }
        let mut used = size;
        let fitting = text.chars().take_while(|letter| {
            used += self.text_width(letter.encode_utf8(&mut [0; 4]), size);
            used <= room
        });
        fitting.chain(['…']).collect()
    }

    pub(super) fn to_svg(&self) -> String {
        let mut svg = String::new();
        self.write_svg(&mut svg).expect("a string takes any text");
        svg
    }

    fn write_svg(&self, out: &mut String) -> fmt::Result {
        let [width, height] = self.size;
        writeln!(
            out,
            "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' viewBox='0 0 {width} {height}' \
             font-family='DejaVu Sans, Verdana, sans-serif' stroke-linejoin='round'>\n\
             <rect width='100%' height='100%' fill='white'/>"
        )?;
        let list =
            |points: &[Point]| points.iter().map(|[x, y]| format!("{x:.1},{y:.1} ")).collect::<String>();
        for (shape, Ink { colour, opacity }) in &self.shapes {
            let fill = format!("fill='#{colour:06x}' fill-opacity='{opacity}'");
            let stroke = format!("fill='none' stroke='#{colour:06x}' stroke-opacity='{opacity}'");
            match shape {
                Shape::Line { points, width, dashed } => {
                    let dash = if *dashed {
                        format!(" stroke-dasharray='{} {}'", DASH[0], DASH[1])
                    } else {
                        String::new()
                    };
                    writeln!(
                        out,
                        "<polyline {stroke} stroke-width='{width}'{dash} points='{}'/>",
                        list(points)
                    )?;
                }
                Shape::Area(outline) => writeln!(out, "<polygon {fill} points='{}'/>", list(outline))?,
                Shape::Dots { centres, radius } => {
                    let dots: String = centres.iter().map(|[x, y]| format!("M{x:.1} {y:.1}h.01")).collect();
                    writeln!(
                        out,
                        "<path {stroke} stroke-width='{}' stroke-linecap='round' d='{dots}'/>",
                        2.0 * radius
                    )?;
                }
                Shape::Text { text, at: [x, y], size, anchor } => {
                    let anchor = ["start", "middle", "end"][*anchor as usize];
                    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
                    writeln!(
                        out,
                        "<text x='{x:.1}' y='{y:.1}' font-size='{size}' text-anchor='{anchor}' {fill}>{text}</text>"
                    )?;
                }
            }
        }
        writeln!(out, "</svg>")
    }

    pub(super) fn to_png(&self) -> Result<Vec<u8>> {
        let [width, height] = self.size.map(|units| (units * PIXELS_PER_UNIT).ceil() as u32);
        let Some(mut pixmap) = Pixmap::new(width, height) else { fail!(Limit, "the plot is too large") };
        pixmap.fill(tiny_skia::Color::WHITE);
        let zoom = Transform::from_scale(PIXELS_PER_UNIT, PIXELS_PER_UNIT);
        for (shape, Ink { colour, opacity }) in &self.shapes {
            let Some(path) = self.path(shape) else { continue };
            let [_, red, green, blue] = colour.to_be_bytes();
            let mut paint = Paint::default();
            paint.set_color_rgba8(red, green, blue, (opacity * 255.0) as u8);
            if let Shape::Line { width, dashed, .. } = *shape {
                let dash = StrokeDash::new(DASH.into(), 0.0).filter(|_| dashed);
                let stroke = Stroke { width, dash, line_join: LineJoin::Round, ..Stroke::default() };
                pixmap.stroke_path(&path, &paint, &stroke, zoom, None);
            } else {
                pixmap.fill_path(&path, &paint, FillRule::Winding, zoom, None);
            }
        }
        pixmap
            .encode_png()
            .map_err(|cause| Error::new(ErrorKind::Io, format!("cannot encode the plot: {cause}")))
    }

    fn path(&self, shape: &Shape) -> Option<Path> {
        let mut path = PathBuilder::new();
        match shape {
            Shape::Line { points, .. } | Shape::Area(points) => {
                let ([x, y], rest) = points.split_first()?;
                path.move_to(*x, *y);
                rest.iter().for_each(|&[x, y]| path.line_to(x, y));
            }
            Shape::Dots { centres, radius } => {
                centres.iter().for_each(|&[x, y]| path.push_circle(x, y, *radius))
            }
            Shape::Text { text, at: [x, y], size, anchor } => {
                let left = x - self.text_width(text, *size) * [0.0, 0.5, 1.0][*anchor as usize];
                let scale = self.font_scale(*size);
                return self
                    .lettering(text)?
                    .transform(Transform::from_row(scale, 0.0, 0.0, -scale, left, *y));
            }
        }
        path.finish()
    }

    /// The outlines of a line of text, in the font's own units.
    fn lettering(&self, text: &str) -> Option<Path> {
        let mut path = PathBuilder::new();
        let mut pen = 0.0;
        for glyph in text.chars().map(|letter| self.font.glyph_id(letter)) {
            for curve in self.font.outline(glyph).iter().flat_map(|outline| &outline.curves) {
                let (OutlineCurve::Line(start, ..)
                | OutlineCurve::Quad(start, ..)
                | OutlineCurve::Cubic(start, ..)) = curve;
                if path.last_point() != Some((pen + start.x, start.y).into()) {
                    path.move_to(pen + start.x, start.y);
                }
                match curve {
                    OutlineCurve::Line(_, end) => path.line_to(pen + end.x, end.y),
                    OutlineCurve::Quad(_, a, end) => path.quad_to(pen + a.x, a.y, pen + end.x, end.y),
                    OutlineCurve::Cubic(_, a, b, end) => {
                        path.cubic_to(pen + a.x, a.y, pen + b.x, b.y, pen + end.x, end.y)
                    }
                }
            }
            pen += self.font.h_advance_unscaled(glyph);
        }
        path.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text_in_svg_and_is_painted_in_png() {
        let mut canvas = Canvas::new([200.0, 30.0]);
        canvas.text("</text><b>&\0σ", [100.0, 20.0], 12.0, Anchor::Start, Ink::solid(0));
        assert!(canvas.to_svg().contains(">&lt;/text&gt;&lt;b&gt;&amp; σ</text>"));
        let image = Pixmap::decode_png(&canvas.to_png().unwrap()).unwrap();
        let pixels = image.pixels().iter().enumerate().filter(|(_, pixel)| pixel.red() < 128);
        let dark_columns: Vec<_> = pixels.map(|(index, _)| index % 300).collect();
        assert!(dark_columns.len() > 100 && dark_columns.iter().all(|&column| column >= 150));
    }
}
