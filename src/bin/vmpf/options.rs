//! The groups of flags that subcommands share, and the library objects that they describe.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use vmpf::{
    Choice, Data, DataOptions, Device, Engine, EngineOptions, FilterBuilder, Method, Mixture, Mixtures,
    Model, Params, Precision, Resampling, Split, Transform, Value,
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

#[derive(clap::Args)]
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
        let tidy = |names: &[String]| -> Vec<String> {
            names.iter().map(|name| name.trim().to_owned()).filter(|name| !name.is_empty()).collect()
        };
        let mut options = model.data_options();
        if let Some(columns) = &self.columns {
            options.observed = Some(tidy(columns));
            options.exclude.clear();
        }
        if let Some(exclude) = &self.exclude {
            options.exclude = tidy(exclude);
            // Names from the model's own list narrow it; any others replace it.
            let listed = options.observed.take().unwrap_or_default();
            let excluded = |name: &String| position(&options.exclude, name).is_some();
            if !options.exclude.is_empty()
                && listed.iter().filter(|name| excluded(name)).count() == options.exclude.len()
            {
                options.observed = Some(listed.into_iter().filter(|name| !excluded(name)).collect());
                options.exclude.clear();
            }
        }
        options.transform = self.transform.or(options.transform);
        options.split = self.split.or(options.split);
        let given = |flag: &Option<String>| flag.as_ref().map(|text| text.trim().to_owned());
        options.time = given(&self.time).or(options.time);
        // With no times there is nothing for the model's own step to space.
        let has_times = given(&self.time).is_none_or(|name| !name.eq_ignore_ascii_case("none"));
        options.step = given(&self.step).or(options.step.filter(|_| has_times));
        options.sequence = given(&self.sequence).or(options.sequence);
        options.sheet = given(&self.sheet).or(options.sheet);
        options
    }

    /// Reads the data, and tells the user what was taken from the file.
    pub(crate) fn read(&self, model: &Model, path: &Path, warnings: &mut Warnings) -> Result<Data> {
        let data = read_data(path, &self.options(model))?;
        data.notes().iter().for_each(console::note);
        warnings.add(data.warnings());
        Ok(data)
    }
}

/// Finds a column as the table reader does: as spelt, or else in any letter case.
fn position(names: &[String], wanted: &str) -> Option<usize> {
    let in_any_case = || names.iter().position(|name| name.to_lowercase() == wanted.to_lowercase());
    names.iter().position(|name| name == wanted).or_else(in_any_case)
}

pub(crate) fn read_data(path: &Path, options: &DataOptions) -> Result<Data> {
    if path == Path::new("-") {
        usage!("only the DATA of `vmpf filter` streams from `-`: name a file");
    }
    Ok(Data::from_file(path, options)?)
}

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Method")]
#[group(requires = "model")]
pub(crate) struct MethodFlags {
    /// The filter [default: auto, which chooses; mpf if another flag or a `default` proposal tunes it]
    #[arg(long, value_parser = keyword::<Method>(Method::NAMES))]
    pub(crate) method: Option<Method>,
    /// One of the model's [proposals], or bootstrap [default: `default` if there is one, else bootstrap]
    #[arg(long, value_name = "NAME")]
    proposal: Option<String>,
    /// How ancestors are drawn [default: systematic; multinomial with --gradient unbiased]
    #[arg(long, value_parser = keyword::<Resampling>(Resampling::NAMES))]
    pub(crate) resampling: Option<Resampling>,
    /// Resample when the effective sample size falls to this share of N: 1 always, 0 never [default: 1; 0.5 for lookahead]
    #[arg(long, value_name = "SHARE", value_parser = fraction, allow_negative_numbers = true)]
    ess_threshold: Option<f64>,
    /// For ipf: the number of permutations
    #[arg(long, value_name = "L", value_parser = count)]
    permutations: Option<usize>,
    /// For dpf: the transport plan's entropy weight [default: 0.5]
    #[arg(long, value_parser = positive, allow_negative_numbers = true)]
    pub(crate) epsilon: Option<f64>,
    /// For dpf: the tolerance of Sinkhorn's iterations [default: 0.001]
    #[arg(long, value_parser = positive, allow_negative_numbers = true)]
    pub(crate) tolerance: Option<f64>,
    /// Number replicates from K, so that runs on several machines merge [default: 0]
    #[arg(long, value_name = "K")]
    pub(crate) first_replicate: Option<u64>,
    /// f64 runs on the CPU; f16 narrows only the pair kernel's operands [default: f32]
    #[arg(long, value_parser = keyword::<Precision>(Precision::NAMES))]
    precision: Option<Precision>,
    /// How mixture densities are summed: exact takes N² time; lattice takes linear time, for up to 3 state coordinates [default: auto, the cheaper at each step; exact in bench]
    #[arg(long, value_parser = keyword::<Mixture>(Mixture::NAMES))]
    pub(crate) mixture: Option<Mixture>,
}

/// The flags that repeat what `--method auto` chose.
fn flags_of(choice: Choice) -> String {
    let mut flags = format!("--method {}", choice.method);
    if let Some(particles) = choice.particles {
        flags += &format!(" -n {particles}");
        if choice.precision != Precision::F32 {
            flags += &format!(" --precision {}", choice.precision);
        }
    }
    flags
}

/// Says what was chosen. `model` may have a `default` proposal, which the choice does not use.
pub(crate) fn announce_choice(choice: Option<Choice>, model: &Model) {
    if let Some(choice) = choice {
        let is_overridden = choice.method == Method::Smc && model.proposals().contains(&"default");
        console::note(format_args!(
            "chose {}{}",
            flags_of(choice),
            if is_overridden { " --proposal bootstrap" } else { "" }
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
    /// Whether neither these flags nor the model choose or tune a method. The command adds its own flags.
    pub(crate) fn is_bare(&self, model: &Model) -> bool {
        let is_tuned = self.method.is_some()
            || self.proposal.is_some()
            || self.resampling.is_some()
            || self.permutations.is_some()
            || self.ess_threshold.or(self.epsilon).or(self.tolerance).is_some();
        !is_tuned && !model.proposals().contains(&"default")
    }

    /// One command line may serve a loop over methods, so a flag that this one has no use for earns only a note.
    pub(crate) fn note_unused(&self, particles_given: bool, device: &DeviceFlags) {
        let method = self.method.unwrap_or_default();
        let is_exact = method == Method::Kalman;
        let resamples = !matches!(method, Method::Kalman | Method::Iwvi | Method::Tmc | Method::Ipf);
        let flags = [
            ("--resampling", !resamples && self.resampling.is_some()),
            ("--ess-threshold", !resamples && self.ess_threshold.is_some()),
            ("--proposal", (is_exact || method == Method::Lookahead) && self.proposal.is_some()),
            ("--particles", is_exact && particles_given),
            ("--device gpu", is_exact && device.device == Device::Gpu),
        ];
        let unused: Vec<&str> =
            flags.iter().filter(|(_, is_unused)| *is_unused).map(|(flag, _)| *flag).collect();
        if !unused.is_empty() {
            console::note(format_args!("`{method}` has no use for {}", unused.join(", ")));
        }
    }

    /// Says so if a lattice was asked for, and did not serve every mixture.
    pub(crate) fn note_fallback(&self, mixtures: Mixtures) {
        let Mixtures { lattice, exact, .. } = mixtures;
        match (self.mixture, mixtures.used()) {
            (Some(Mixture::Lattice), None) => {
                console::note("this run sums no mixture, so it has no use for --mixture")
            }
            (Some(Mixture::Lattice), _) if exact > 0 => console::note(format_args!(
                "--mixture lattice fell back to the exact kernel for {exact} of {} mixtures: a lattice needs a state \
                 of at most 3 coordinates and a cloud that is not too wide for its sd, and does not serve `ipf` or `dpf`",
                lattice + exact
            )),
            _ => {}
        }
    }

    pub(crate) fn apply<T>(
        &self,
        builder: FilterBuilder<T>,
        particles: Option<usize>,
        seed: u64,
    ) -> FilterBuilder<T> {
        let builder = given(builder, self.method, FilterBuilder::method);
        let builder = given(builder, particles, FilterBuilder::particles);
        let builder = given(builder, self.proposal.as_deref(), FilterBuilder::proposal);
        let builder = given(builder, self.resampling, FilterBuilder::resampling);
        let builder = given(builder, self.ess_threshold, FilterBuilder::ess_threshold);
        let builder = given(builder, self.permutations, FilterBuilder::permutations);
        let builder = given(builder, self.epsilon, FilterBuilder::transport_epsilon);
        let builder = given(builder, self.tolerance, FilterBuilder::transport_tolerance);
        let builder = given(builder, self.first_replicate, FilterBuilder::first_replicate);
        let builder = given(builder, self.mixture, FilterBuilder::mixture);
        given(builder, self.precision, FilterBuilder::precision).seed(seed)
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
