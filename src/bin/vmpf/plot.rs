//! The file that a plot goes to, and its title.

use std::path::Path;

use anyhow::Result;
use vmpf::report::Figure;

use crate::console::usage;
use crate::output::{Files, Output, Staged};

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
        let bytes = if self.is_svg { figure.to_svg().into_bytes() } else { figure.to_png()? };
        self.output.stage(|out| Ok(out.write_all(&bytes)?))
    }
}

pub(crate) fn title(model: &Path, data: &Path) -> String {
    let [model, data] = [model, data].map(|path| path.file_name().unwrap_or_default().to_string_lossy());
    format!("{model} on {data}")
}
