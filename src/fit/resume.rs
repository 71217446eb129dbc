//! What a checkpoint says of its run, and whether this is the same run.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use super::FitOptions;
use super::checkpoint::Checkpoint;
use crate::data::{Covariate, Covariates, Data};
use crate::error::{Error, ErrorKind, Result};
use crate::model::Range;
use crate::run::filter::Filter;
use crate::warning::Warning;

/// What decides a run's course, each under the words that name it in a refusal to resume.
pub(crate) type Settings = BTreeMap<String, String>;

/// The key of the model's outline, which the first released checkpoints lack.
pub(super) const MODEL: &str = "the model";
/// The key of a record that only a climb to the maximum has.
const ASCENT: &str = "ascent";
/// That of one that only a sampler has.
pub(super) const SAMPLE: &str = "sample";

/// The checkpoint of a run that is to go on.
pub(crate) struct Saved {
    path: PathBuf,
    record: serde_json::Value,
    pub(crate) vectors: BTreeMap<String, Vec<f64>>,
}

impl Saved {
    /// `None` for a run that starts afresh.
    pub(crate) fn find(options: &FitOptions, warnings: &mut Vec<Warning>) -> Result<Option<Self>> {
        match options.checkpoint.as_deref().filter(|_| options.resume) {
            Some(path) if path.exists() => return Self::read(path).map(Some),
            Some(path) => {
                let message = format!("there was no {} to resume: the run started afresh", path.display());
                warnings.push(Warning::new("nothing-to-resume", message));
            }
            None => {}
        }
        Ok(None)
    }

    pub(super) fn find_fit(options: &FitOptions, warnings: &mut Vec<Warning>) -> Result<Option<Self>> {
        match Self::find(options, warnings)? {
            Some(saved) if saved.is_of_sample() => {
                Err(saved.refusal("it is the checkpoint of `sample`, not of a fit"))
            }
            found => Ok(found),
        }
    }

    pub(super) fn read(path: &Path) -> Result<Self> {
        let Checkpoint { resume, vectors, .. } = Checkpoint::read(path)?;
        let saved = Self { path: path.to_owned(), record: resume.unwrap_or_default(), vectors };
        if saved.record.is_null() {
            return Err(saved.refusal("it holds parameters only; start from them with the setting `params`"));
        }
        Ok(saved)
    }

    pub(super) fn is_of_ascent(&self) -> bool {
        self.record.get(ASCENT).is_some()
    }

    pub(crate) fn is_of_sample(&self) -> bool {
        self.record.get(SAMPLE).is_some()
    }

    pub(crate) fn refusal(&self, reason: impl Display) -> Error {
        Error::new(ErrorKind::Checkpoint, format!("cannot resume from {}: {reason}", self.path.display()))
    }

    pub(super) fn other_run(&self, difference: impl Display) -> Error {
        let how = if self.is_of_sample() { "" } else { " from its values with the setting `params`" };
        self.refusal(format!(
            "that run differs from this one in {difference}; repeat its settings, or start a new run{how}"
        ))
    }

    /// The record of a run with these `settings`.
    pub(crate) fn record<Record: DeserializeOwned>(&self, settings: &Settings) -> Result<Record> {
        let damaged = |cause| self.refusal(format!("its record of the run is damaged ({cause})"));
        let saved: Settings = serde::Deserialize::deserialize(&self.record["settings"]).map_err(damaged)?;
        let differs = |&name: &&String| {
            saved.get(name) != settings.get(name) && (name != MODEL || saved.contains_key(name))
        };
        if let Some(name) = settings.keys().chain(saved.keys()).find(differs) {
            let [then, now] =
                [&saved, settings].map(|settings| settings.get(name).map_or("none", String::as_str));
            let name = name
                .strip_prefix("--")
                .map_or(name.clone(), |flag| format!("the setting `{}`", flag.replace('-', "_")));
            let (then, now) = (parts_not_in(then, now), parts_not_in(now, then));
            return Err(self.other_run(format!("{name} ({then} then, {now} now)")));
        }
        Record::deserialize(&self.record).map_err(damaged)
    }
}

/// What a setting of several parts has that `other` lacks; all of it, if it has nothing of its own.
fn parts_not_in(setting: &str, other: &str) -> String {
    let own: Vec<&str> =
        setting.split(", ").filter(|&part| other.split(", ").all(|theirs| theirs != part)).collect();
    if own.is_empty() { setting.to_owned() } else { own.join(", ") }
}

/// The settings of any run, and its `own`. The learned parameters' start values are left out: a resumed run
/// takes them from the checkpoint.
pub(crate) fn settings_of(filter: &Filter, options: &FitOptions, own: &[(&str, Option<String>)]) -> Settings {
    let settings = [
        (MODEL, Some(filter.model_outline())),
        // Checkpoints hold these keys, so they keep the spelling of flags.
        ("--seed", Some(filter.seed().to_string())),
        ("--first-replicate", Some(filter.first_replicate().to_string())),
        ("--replicates", Some(options.replicates.unwrap_or(1).to_string())),
        ("the data", Some(describe_data(filter.data()))),
        ("the covariates", describe_covariates(&filter.problem.model.spec().covariates)),
        ("the validation data", options.validation.as_ref().map(describe_data)),
    ];
    let learnable = filter.learnable();
    let params = filter.params().iter().zip(learnable).enumerate().map(|(position, (param, learned))| {
        let role = match param.range {
            _ if !learned => format!("held at values with checksum {:016x}", checksum(0, &param.values)),
            Range::Real => "learned".to_owned(),
            Range::Positive => "learned, positive".to_owned(),
            Range::Interval(low, high) => format!("learned, in [{low}, {high}]"),
            Range::Cholesky => "learned, cholesky".to_owned(),
        };
        (
            format!("the parameter `{}`", param.name),
            format!("number {}, shape {:?}, {role}", position + 1, param.shape),
        )
    });
    let named =
        settings.iter().chain(own).filter_map(|(name, value)| Some(((*name).to_owned(), value.clone()?)));
    named.chain(params).collect()
}

fn describe_data(data: &Data) -> String {
    let sum =
        (0..data.sequences()).fold(0, |sum, at| checksum(checksum(sum, data.values(at)), data.inputs(at)));
    let limits = (0..data.sequences()).map(|at| data.limits(at)).filter(|limits| !limits.is_empty());
    let sum = limits.fold(sum, checksum);
    format!("{} steps with checksum {sum:016x}", data.steps())
}

fn describe_covariates(table: &Covariates) -> Option<String> {
    let describe = |column: &Covariate| {
        format!("`{}` with checksum {:016x}", column.name, checksum(0, column.curve.points().as_flattened()))
    };
    table.columns.iter().map(describe).reduce(|all, next| format!("{all}, {next}"))
}

/// Carries `sum` on over the count and bits of `values`, all NaNs alike. Checkpoints hold it: it must not change.
pub(crate) fn checksum(sum: u64, values: &[f64]) -> u64 {
    let words = values.iter().map(|value| if value.is_nan() { u64::MAX } else { value.to_bits() });
    let mix = |sum: u64, word: u64| (sum ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29);
    words.fold(mix(sum, values.len() as u64), mix)
}
