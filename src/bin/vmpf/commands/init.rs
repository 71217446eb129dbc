//! `vmpf init`: a gallery model and sample data, from copies built into the program.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, bail};
use clap::builder::PossibleValuesParser;
use serde_json::json;
use vmpf::{Data, Model, SimulateOptions};

use crate::output::{Output, cannot_write, temporary_beside};
use crate::table::write_aligned;

const EXAMPLES: &str = "\
Examples:
  vmpf init
  vmpf init nile";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The model to write; leave it out to list the gallery
    #[arg(value_parser = PossibleValuesParser::new(GALLERY.iter().map(|entry| entry.name)))]
    name: Option<String>,
}

/// Where sample data come from. Real data that may not be passed on are simulated from their model.
enum Sample {
    Real(&'static str),
    Simulated(&'static str),
    Returns,
    ExchangeRates,
    PianoRolls,
}

struct Entry {
    name: &'static str,
    model: &'static str,
    about: &'static str,
    sample: Sample,
}

macro_rules! embedded {
    ($($path:literal),+) => { include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/", $($path),+)) };
}

macro_rules! entry {
    ($name:literal, $about:literal, $sample:expr) => {
        Entry { name: $name, model: embedded!("models/", $name, ".toml"), about: $about, sample: $sample }
    };
}

const GALLERY: &[Entry] = &[
    entry!("nile", "a drifting level: the Nile's annual flow", Sample::Real(embedded!("data/nile.csv"))),
    entry!("seasonal", "a trend with seasons", Sample::Simulated(embedded!("data/seasonal.csv"))),
    entry!("counts", "Poisson counts with an input column", Sample::Simulated(embedded!("data/counts.csv"))),
    entry!("bearings", "tracking from bearings alone", Sample::Simulated(embedded!("data/bearings.csv"))),
    entry!("robust", "a level among outliers (Student-t)", Sample::Simulated(embedded!("data/robust.csv"))),
    entry!("pound_dollar", "stochastic volatility of daily returns", Sample::Returns),
    entry!("volatility", "volatility of several exchange rates", Sample::ExchangeRates),
    entry!("volatility_triangular", "the same, with correlated returns", Sample::ExchangeRates),
    entry!("deep_markov", "a deep Markov model of piano rolls", Sample::PianoRolls),
];

fn observations(model: &Model, steps: usize, columns: usize) -> Result<Vec<f64>> {
    let mut options = SimulateOptions::default();
    options.steps = steps;
    // Not the default seed, at which a network would start from the very weights that made its data.
    options.seed = 1;
    options.like = Some(Data::from_slice(&vec![0.0; steps * columns], columns)?);
    Ok(model.simulate(&options)?.observations)
}

fn returns(model: &Model) -> Result<String> {
    let rows: Vec<_> = observations(model, 500, 1)?.iter().map(|value| format!("{value:.5}")).collect();
    Ok(format!("return\n{}\n", rows.join("\n")))
}

/// Monthly prices whose log-returns are the model's draws. The columns that it excludes are there, and constant.
fn exchange_rates(model: &Model) -> Result<String> {
    const CURRENCIES: [&str; 4] = ["rate_a", "rate_b", "rate_c", "rate_d"];
    let excluded = model.data_options().exclude;
    let names: Vec<_> = CURRENCIES.into_iter().chain(excluded.iter().map(String::as_str)).collect();
    let draws = observations(model, 119, CURRENCIES.len())?;
    let mut prices = vec![1.0; names.len()];
    let mut lines = vec![format!("date,{}", names.join(","))];
    for (month, returns) in [&[0.0][..]].into_iter().chain(draws.chunks(CURRENCIES.len())).enumerate() {
        prices.iter_mut().zip(returns).for_each(|(price, change): (&mut f64, _)| *price *= change.exp());
        let cells: Vec<_> = prices.iter().map(|price| format!("{price:.6}")).collect();
        lines.push(format!("{}-{:02},{}", 2001 + month / 12, month % 12 + 1, cells.join(",")));
    }
    Ok(lines.join("\n") + "\n")
}

/// One run cut into pieces, so that all come from the same network.
fn piano_rolls(model: &Model) -> Result<String> {
    const KEYS: usize = 88;
    const LOWEST_NOTE: usize = 21;
    const STEPS: usize = 16;
    let notes =
        |keys: &[f64]| (0..KEYS).filter(|&key| keys[key] > 0.5).map(|key| key + LOWEST_NOTE).collect();
    let chords: Vec<Vec<usize>> = observations(model, 12 * STEPS, KEYS)?.chunks(KEYS).map(notes).collect();
    let pieces: Vec<_> = chords.chunks(STEPS).collect();
    Ok(format!("{}\n", json!({ "train": pieces[..8], "valid": pieces[8..10], "test": pieces[10..] })))
}

impl Entry {
    fn data_file(&self) -> String {
        format!("{}.{}", self.name, if matches!(self.sample, Sample::PianoRolls) { "json" } else { "csv" })
    }

    fn data(&self) -> Result<String> {
        match self.sample {
            Sample::Real(text) | Sample::Simulated(text) => Ok(text.to_owned()),
            Sample::Returns => returns(&self.model.parse()?),
            Sample::ExchangeRates => exchange_rates(&self.model.parse()?),
            Sample::PianoRolls => piano_rolls(&self.model.parse()?),
        }
    }

    fn write_into(&self, folder: &Path) -> Result<()> {
        let paths = [format!("{}.toml", self.name), self.data_file()].map(|name| folder.join(name));
        if let Some(path) = paths.iter().find(|path| path.symlink_metadata().is_ok()) {
            bail!(
                "{} already exists, so nothing was written: move it, or use another folder",
                path.display()
            );
        }
        let mut staged = Vec::new();
        for (path, text) in paths.iter().zip([self.model, &self.data()?]) {
            let mut file = temporary_beside(path).with_context(|| cannot_write(path))?;
            file.write_all(text.as_bytes()).with_context(|| cannot_write(path))?;
            staged.push((file, path));
        }
        for (file, path) in staged {
            file.persist_noclobber(path)
                .map_err(|failure| failure.error)
                .with_context(|| cannot_write(path))?;
        }
        Ok(())
    }

    fn advice(&self) -> String {
        let (name, data) = (self.name, self.data_file());
        let origin = if matches!(self.sample, Sample::Real(_)) { "" } else { " (simulated data)" };
        let (particles, schedule) = match self.sample {
            Sample::PianoRolls => (" -n 16", " --schedule 0.001x20"),
            Sample::ExchangeRates => ("", " --schedule 0.01x500"),
            _ => ("", ""),
        };
        let job = format!("{name}.toml {data}{particles}");
        format!(
            "Wrote {name}.toml and {data}{origin}. Try:\n  vmpf bound {job}\n  \
             vmpf fit {job}{schedule} -o {name}.safetensors\n  \
             vmpf filter {job} --params {name}.safetensors --smooth --plot {name}.png -o {name}_states.csv"
        )
    }
}

pub(crate) fn run(args: &Args) -> Result<()> {
    if let Some(entry) = GALLERY.iter().find(|entry| Some(entry.name) == args.name.as_deref()) {
        entry.write_into(Path::new(""))?;
        return Output::Stdout.write(|out| Ok(writeln!(out, "{}", entry.advice())?));
    }
    let rows: Vec<_> = GALLERY.iter().map(|entry| [entry.name, entry.about].map(String::from)).collect();
    Output::Stdout.write(|out| {
        write_aligned(out, 2, &rows)?;
        Ok(writeln!(out, "\n`vmpf init NAME` writes the model and sample data to the working directory.")?)
    })
}

#[cfg(test)]
mod tests {
    use vmpf::{Device, Engine};

    use super::*;

    #[test]
    fn every_written_sample_runs_with_its_written_model() {
        let folder = tempfile::tempdir().unwrap();
        let engine = Engine::new(Device::Cpu).unwrap();
        for entry in GALLERY {
            entry.write_into(folder.path()).unwrap();
            let model = Model::from_file(folder.path().join(format!("{}.toml", entry.name))).unwrap();
            let data = model.read_data(folder.path().join(entry.data_file())).unwrap();
            let estimate = engine.filter(&model, &data).particles(16).build().unwrap().bound(1).unwrap();
            assert!(estimate.bound.is_finite() && estimate.steps >= 32, "{}", entry.name);
        }
    }

    #[test]
    fn nothing_is_written_when_either_file_exists() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("nile.csv"), "mine").unwrap();
        assert!(GALLERY[0].write_into(folder.path()).is_err());
        assert_eq!(std::fs::read_to_string(folder.path().join("nile.csv")).unwrap(), "mine");
        assert!(!folder.path().join("nile.toml").exists());
    }
}
