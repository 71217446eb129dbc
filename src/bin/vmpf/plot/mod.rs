//! Plots. A figure is laid out as plain shapes, which are written as SVG or painted to PNG.

mod axis;
mod canvas;
mod chart;
mod figures;

use std::path::Path;

use anyhow::Result;

use crate::console::usage;
use crate::output::{Files, Output, Staged};
use chart::Figure;
pub(crate) use figures::{Speed, TrainingPoint, job_speed, machine_speed, states, training};

/// The file that `--plot` names.
pub(crate) struct PlotFile {
    output: Output,
    is_svg: bool,
}

impl PlotFile {
    pub(crate) fn plan(path: Option<&Path>, files: &mut Files) -> Result<Option<Self>> {
        let Some(path) = path else { return Ok(None) };
        let extension = path.extension().unwrap_or_default();
        let is_svg = extension.eq_ignore_ascii_case("svg");
        if !is_svg && !extension.eq_ignore_ascii_case("png") {
            usage!("--plot {}: the name must end in .svg or .png", path.display());
        }
        Ok(Some(Self { output: files.output("--plot", path)?, is_svg }))
    }

    pub(crate) fn stage(&self, figure: &Figure) -> Result<Staged> {
        let canvas = figure.draw()?;
        self.output.stage(|out| match self.is_svg {
            true => Ok(canvas.write_svg(out)?),
            false => Ok(out.write_all(&canvas.to_png()?)?),
        })
    }
}

pub(crate) fn title(model: &Path, data: &Path) -> String {
    let [model, data] = [model, data].map(|path| path.file_name().unwrap_or_default().to_string_lossy());
    format!("{model} on {data}")
}
