//! `vmpf init`: a gallery model and sample data, from copies built into the program.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, bail};
use clap::builder::PossibleValuesParser;
use vmpf::report::internal::aligned;
use vmpf::report::{GalleryEntry, gallery};

use crate::output::{Output, cannot_write, temporary_beside};

const EXAMPLES: &str = "\
Examples:
  vmpf init
  vmpf init nile";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The model to write; leave it out to list the gallery
    #[arg(value_parser = PossibleValuesParser::new(gallery().iter().map(GalleryEntry::name)))]
    name: Option<String>,
}

fn write_into(entry: &GalleryEntry, folder: &Path) -> Result<()> {
    let paths = [format!("{}.toml", entry.name()), entry.data_file()].map(|name| folder.join(name));
    if let Some(path) = paths.iter().find(|path| path.symlink_metadata().is_ok()) {
        bail!("{} already exists, so nothing was written: move it, or use another folder", path.display());
    }
    let mut staged = Vec::new();
    for (path, text) in paths.iter().zip([entry.model_text(), &entry.data_text()?]) {
        let mut file = temporary_beside(path).with_context(|| cannot_write(path))?;
        file.write_all(text.as_bytes()).with_context(|| cannot_write(path))?;
        staged.push((file, path));
    }
    for (file, path) in staged {
        file.persist_noclobber(path).map_err(|failure| failure.error).with_context(|| cannot_write(path))?;
    }
    Ok(())
}

fn advice(entry: &GalleryEntry) -> String {
    let name = entry.name();
    let data = entry.data_file();
    let origin = if entry.is_simulated() { " (simulated data)" } else { "" };
    let particles = entry.quick_particles().map(|count| format!(" -n {count}")).unwrap_or_default();
    let schedule = entry.quick_schedule().map(|phases| format!(" --schedule {phases}")).unwrap_or_default();
    let job = format!("{name}.toml {data}{particles}");
    let has_priors = entry.model_text().contains("prior = ");
    let sample =
        if has_priors { format!("\n  vmpf sample {job} -o {name}_draws.csv") } else { String::new() };
    format!(
        "Wrote {name}.toml and {data}{origin}. Try:\n  vmpf bound {job}\n  \
         vmpf fit {job}{schedule} -o {name}.safetensors\n  \
         vmpf filter {job} --params {name}.safetensors --smooth --plot {name}.png -o {name}_states.csv{sample}"
    )
}

pub(crate) fn run(args: &Args) -> Result<()> {
    if let Some(entry) = gallery().iter().find(|entry| Some(entry.name()) == args.name.as_deref()) {
        write_into(entry, Path::new(""))?;
        return Output::Stdout.write(|out| Ok(writeln!(out, "{}", advice(entry))?));
    }
    let rows: Vec<_> =
        gallery().iter().map(|entry| [entry.name(), entry.about()].map(String::from)).collect();
    Output::Stdout.write(|out| {
        write!(out, "{}", aligned(2, &rows))?;
        Ok(writeln!(out, "\n`vmpf init NAME` writes the model and sample data to the working directory.")?)
    })
}

#[cfg(test)]
mod tests {
    use vmpf::{Device, Engine, Model};

    use super::*;

    #[test]
    fn every_written_sample_runs_with_its_written_model() {
        let folder = tempfile::tempdir().unwrap();
        let engine = Engine::new(Device::Cpu).unwrap();
        for entry in gallery() {
            write_into(entry, folder.path()).unwrap();
            let model = Model::from_file(folder.path().join(format!("{}.toml", entry.name()))).unwrap();
            let data = model.read_data(folder.path().join(entry.data_file())).unwrap();
            // As a bare call runs it.
            let method =
                if model.proposals().contains(&"default") { vmpf::Method::Mpf } else { vmpf::Method::Auto };
            let estimate =
                engine.filter(&model, &data).method(method).particles(16).build().unwrap().bound(1).unwrap();
            assert!(estimate.bound.is_finite() && estimate.steps >= 14, "{}", entry.name());
        }
    }

    #[test]
    fn nothing_is_written_when_either_file_exists() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("nile.csv"), "mine").unwrap();
        assert!(write_into(&gallery()[0], folder.path()).is_err());
        assert_eq!(std::fs::read_to_string(folder.path().join("nile.csv")).unwrap(), "mine");
        assert!(!folder.path().join("nile.toml").exists());
    }
}
