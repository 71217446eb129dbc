//! The groups of flags that subcommands share, and the library objects that they describe.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use vmpf::report::internal::{DataRequest, DataSource, Request, choice_settings};
use vmpf::{
    Choice, Data, DataOptions, Device, Engine, EngineOptions, Method, Mixture, Model, Params, Precision,
    Resampling, Split, Transform, Value,
};

use crate::console::{self, usage};
use crate::warnings::Warnings;

/// Parses one of the library's keyword enums, and lets help and completions list its words.
pub(crate) fn keyword<T>(names: &'static [&'static str]) -> impl TypedValueParser<Value = T>
where
    T: FromStr<Err = vmpf::Error> + Clone + Send + Sync + 'static,
{
    PossibleValuesParser::new(names).try_map(|word| word.parse::<T>())
}

pub(crate) fn count(text: &str) -> Result<usize, &'static str> {
    text.trim().parse().ok().filter(|&count| count > 0).ok_or("expected a whole number, 1 or more")
}

pub(crate) fn positive(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|&value: &f64| value > 0.0 && value.is_finite())
        .ok_or("expected a number above 0")
}

fn fraction(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|value| (0.0..=1.0).contains(value)).ok_or("expected a number from 0 to 1")
}

pub(crate) fn seconds(text: &str) -> Result<Duration, &'static str> {
    let duration = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.ok_or("expected a number of seconds, 0 or more")
}

/// The `NAME=VALUE` pairs of one `--set`.
#[derive(Clone, Debug, PartialEq)]
struct Assignments(Vec<(String, String)>);

/// A comma starts a new pair only before `NAME=`, since arrays and file names hold commas too.
fn assignments(text: &str) -> Result<Assignments, &'static str> {
    const EXPECTED: &str = "expected NAME=VALUE, such as q=40, mu=[-1,2] or A=matrix.csv";
    let is_name = |word: &str| {
        !word.is_empty() && word.chars().all(|letter| letter.is_alphanumeric() || "_.".contains(letter))
    };
    let mut pairs: Vec<(String, String)> = Vec::new();
    for piece in text.split(',') {
        match piece.split_once('=').filter(|(name, _)| is_name(name.trim())) {
            Some((name, value)) => pairs.push((name.trim().into(), value.trim_start().into())),
            None => pairs.last_mut().ok_or(EXPECTED)?.1.extend([",", piece]),
        }
    }
    if pairs.iter().any(|(_, value)| value.is_empty()) { Err(EXPECTED) } else { Ok(Assignments(pairs)) }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Parameters")]
#[group(requires = "model")]
pub(crate) struct ParamFlags {
    /// Load parameter values from a checkpoint that `vmpf fit` wrote
    #[arg(long, value_name = "FILE")]
    pub(crate) params: Option<PathBuf>,
    /// Override a parameter with a number, an array or a CSV file; wins over --params
    #[arg(long, value_name = "NAME=VALUE", value_parser = assignments)]
    set: Vec<Assignments>,
    /// Seed of all random numbers
    #[arg(long, default_value_t = 0)]
    pub(crate) seed: u64,
}

impl ParamFlags {
    fn pairs(&self) -> impl Iterator<Item = &(String, String)> {
        self.set.iter().flat_map(|assignments| &assignments.0)
    }

    /// The values of `--set`, any of which may name a file.
    pub(crate) fn value_files(&self) -> impl Iterator<Item = &Path> {
        self.pairs().map(|(_, value)| Path::new(value))
    }

    pub(crate) fn files(&self) -> impl Iterator<Item = &Path> {
        self.value_files().chain(self.params.as_deref())
    }

    pub(crate) fn model(&self, path: &Path, fixed: &[String]) -> Result<Model> {
        let mut model = Model::from_file(path)?;
        if let Some(checkpoint) = &self.params {
            model.load_params(&Params::from_file(checkpoint)?)?;
        }
        for (name, text) in self.pairs() {
            let set = Value::parse(text).and_then(|value| model.set(name, value));
            set.with_context(|| format!("--set {name}"))?;
        }
        for name in fixed {
            model.fix(name.trim()).with_context(|| format!("--fix {name}"))?;
        }
        Ok(model)
    }
}

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Data (overriding the model's [data])")]
#[group(requires = "data")]
pub(crate) struct DataFlags {
    /// The observed columns, in order
    #[arg(long, value_name = "NAMES", value_delimiter = ',', conflicts_with = "exclude")]
    columns: Option<Vec<String>>,
    /// Columns to leave out
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    exclude: Option<Vec<String>>,
    /// Transform the observed columns
    #[arg(long, value_parser = keyword::<Transform>(Transform::NAMES))]
    transform: Option<Transform>,
    /// The time column; none takes the rows as they come [default: guessed]
    #[arg(long, value_name = "NAME")]
    time: Option<String>,
    /// The spacing of the times, such as 1, "1 month" or "1 business day"; a skipped time is a missing row
    #[arg(long, value_name = "SPACING", allow_hyphen_values = true)]
    step: Option<String>,
    /// The column that tells independent series apart
    #[arg(long, value_name = "NAME")]
    sequence: Option<String>,
    /// The sheet of a workbook, by name or by number from 1 [default: the first with numbers]
    #[arg(long, value_name = "NAME")]
    pub(crate) sheet: Option<String>,
    /// The part of a piano-roll file [default: test; in fit, train]
    #[arg(long, value_parser = keyword::<Split>(Split::NAMES))]
    pub(crate) split: Option<Split>,
}

impl DataFlags {
    pub(crate) fn options(&self, model: &Model) -> DataOptions {
        let Self { columns, exclude, transform, time, step, sequence, sheet, split } = self.clone();
        DataRequest { columns, exclude, transform, time, step, sequence, sheet, split }.options(model)
    }

    /// Reads the data, and tells the user what was taken from the file.
    pub(crate) fn read(&self, model: &Model, path: &Path, warnings: &mut Warnings) -> Result<Data> {
        let data = data_file(path)?.read(&self.options(model))?;
        data.notes().iter().for_each(console::note);
        warnings.add(data.warnings());
        Ok(data)
    }
}

pub(crate) fn data_file(path: &Path) -> Result<DataSource> {
    if path == Path::new("-") {
        usage!("only the DATA of `vmpf filter` streams from `-`: name a file");
    }
    Ok(DataSource::File(path.into()))
}

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Method")]
#[group(requires = "model")]
pub(crate) struct MethodFlags {
    /// The filter [default: auto, which chooses; mpf in bench, or if another flag or a `default` proposal tunes it]
    #[arg(long, value_parser = keyword::<Method>(Method::NAMES))]
    method: Option<Method>,
    /// One of the model's [proposals], or bootstrap [default: `default` if there is one, else bootstrap]
    #[arg(long, value_name = "NAME")]
    proposal: Option<String>,
    /// How ancestors are drawn [default: systematic; multinomial with --gradient unbiased]
    #[arg(long, value_parser = keyword::<Resampling>(Resampling::NAMES))]
    resampling: Option<Resampling>,
    /// Resample when the effective sample size falls to this share of N: 1 always, 0 never [default: 1; 0.5 for lookahead]
    #[arg(long, value_name = "SHARE", value_parser = fraction, allow_negative_numbers = true)]
    ess_threshold: Option<f64>,
    /// For ipf: the number of permutations
    #[arg(long, value_name = "L", value_parser = count)]
    permutations: Option<usize>,
    /// For dpf: the transport plan's entropy weight [default: 0.5]
    #[arg(long, value_parser = positive, allow_negative_numbers = true)]
    epsilon: Option<f64>,
    /// For dpf: the tolerance of Sinkhorn's iterations [default: 0.001]
    #[arg(long, value_parser = positive, allow_negative_numbers = true)]
    tolerance: Option<f64>,
    /// Number replicates from K, so that runs on several machines merge [default: 0]
    #[arg(long, value_name = "K")]
    first_replicate: Option<u64>,
    /// f64 runs on the CPU; f16 narrows only the pair kernel's operands [default: f32]
    #[arg(long, value_parser = keyword::<Precision>(Precision::NAMES))]
    precision: Option<Precision>,
    /// How mixture densities are summed: exact takes N² time; lattice takes linear time, for up to 3 state coordinates [default: auto, the cheaper at each step; exact in bench]
    #[arg(long, value_parser = keyword::<Mixture>(Mixture::NAMES))]
    mixture: Option<Mixture>,
}

/// Says what was chosen, as the flags that repeat it.
pub(crate) fn announce_choice(choice: Option<Choice>, model: &Model) {
    let flag = |(name, value)| {
        if name == "particles" { format!(" -n {value}") } else { format!(" --{name} {value}") }
    };
    if let Some(choice) = choice {
        console::note(format_args!(
            "chose{}",
            choice_settings(choice, model).into_iter().map(flag).collect::<String>()
        ));
    }
}

/// Calls a builder's setter only when the user gave a value: the library's defaults depend on the job.
pub(crate) fn given<B, V>(builder: B, value: Option<V>, setter: impl FnOnce(B, V) -> B) -> B {
    match value {
        Some(value) => setter(builder, value),
        None => builder,
    }
}

impl MethodFlags {
    pub(crate) fn request(&self, particles: Option<usize>, seed: u64) -> Request {
        let Self {
            method,
            proposal,
            resampling,
            ess_threshold,
            permutations,
            epsilon,
            tolerance,
            first_replicate,
            precision,
            mixture,
        } = self.clone();
        Request {
            method,
            particles,
            proposal,
            resampling,
            ess_threshold,
            permutations,
            epsilon,
            tolerance,
            first_replicate,
            precision,
            mixture,
            seed,
        }
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Device")]
pub(crate) struct DeviceFlags {
    /// auto takes a hardware GPU for large jobs, else the CPU; gpu takes any adapter and never falls back
    #[arg(long, default_value = "auto", value_parser = keyword::<Device>(Device::NAMES))]
    pub(crate) device: Device,
    /// Pick a GPU adapter by any part of its name in `vmpf devices`
    #[arg(long, value_name = "TEXT")]
    pub(crate) adapter: Option<String>,
    /// CPU threads; results do not depend on it [default: all]
    #[arg(long, value_name = "COUNT", value_parser = count)]
    pub(crate) threads: Option<usize>,
}

impl DeviceFlags {
    pub(crate) fn check(&self) -> Result<()> {
        if self.device == Device::Cpu && self.adapter.is_some() {
            usage!("--adapter picks a GPU, so it cannot go with --device cpu");
        }
        Ok(())
    }

    pub(crate) fn engine(&self) -> Result<Engine> {
        self.check()?;
        let mut options = EngineOptions::default();
        options.device = self.device;
        options.adapter.clone_from(&self.adapter);
        options.threads = self.threads;
        Ok(Engine::with_options(&options)?)
    }

    /// Says so when the choice was left to the engine and it took the CPU back end. The Kalman filter has no other.
    pub(crate) fn announce(&self, ran_on: &str) {
        if self.device == Device::Auto && ran_on.starts_with("cpu (") && !ran_on.contains("exact") {
            console::note(if ran_on.contains("the GPU failed") {
                "running on the CPU, since the GPU failed: --device gpu shows how"
            } else {
                "running on the CPU: --device auto takes a GPU only if it is hardware and the job is large"
            });
        }
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub(crate) struct OutputFlags {
    /// Write the result to FILE instead of standard output
    #[arg(short, long, value_name = "FILE")]
    pub(crate) output: Option<PathBuf>,
    /// Give the result as JSON
    #[arg(long)]
    pub(crate) json: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commas_part_assignments_but_not_arrays() {
        let pairs = [("mu", "-1.5"), ("A", "[[1, -2],[3,4]]"), ("f.bias0", "a,b.csv")];
        assert_eq!(
            assignments("mu=-1.5,A=[[1, -2],[3,4]], f.bias0=a,b.csv").unwrap().0,
            pairs.map(|(name, value)| (name.to_owned(), value.to_owned()))
        );
        for wrong in ["", "q", "q=", "=1", "1,q=2"] {
            assert!(assignments(wrong).is_err(), "{wrong}");
        }
    }
}
