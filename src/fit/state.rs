//! Everything that changes during a fit, which is what a resumed run must get back.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::adam::Adam;
use super::checkpoint::Checkpoint;
use crate::error::{Result, fail};
use crate::model::Params;

/// What decides a run's course, each under the words that name it in a refusal to resume.
pub(super) type Settings = BTreeMap<String, String>;

/// The key of the model's outline, which the first released checkpoints lack.
pub(super) const MODEL: &str = "the model";

/// The vectors are in unconstrained coordinates.
pub(super) struct State {
    pub(super) counters: Counters,
    pub(super) adam: Adam,
    pub(super) start: Vec<f64>,
    /// Where the next iteration takes its gradient.
    pub(super) current: Vec<f64>,
    /// Where the last usable gradient was taken.
    pub(super) good: Vec<f64>,
    /// Where the validation bound was highest.
    pub(super) best: Vec<f64>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Counters {
    pub(super) iterations: u64,
    pub(super) skipped: u64,
    pub(super) rollbacks: u64,
    /// Iterations in a row that were skipped.
    pub(super) failures: u32,
    /// Iterations in a row that were not, since the rate last changed.
    pub(super) successes: u32,
    /// Of the phase's learning rate.
    pub(super) halvings: u32,
    /// In nats a step.
    pub(super) first_bound: Option<f64>,
    pub(super) validated_epochs: u64,
    pub(super) best: Option<Best>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Best {
    pub(super) epoch: u64,
    pub(super) per_step: f64,
}

#[derive(Serialize, Deserialize)]
struct Record {
    settings: Settings,
    counters: Counters,
    adam_steps: u64,
}

impl State {
    pub(super) fn new(start: Vec<f64>) -> Self {
        let (current, good, best) = (start.clone(), start.clone(), start.clone());
        Self { counters: Counters::default(), adam: Adam::new(start.len()), start, current, good, best }
    }

    pub(super) fn save(&self, path: &Path, params: &Params, settings: &Settings) -> Result<()> {
        let record = Record {
            settings: settings.clone(),
            counters: self.counters.clone(),
            adam_steps: self.adam.steps,
        };
        let mut vectors: Vec<(&str, &[f64])> = vec![
            ("start", &self.start),
            ("current", &self.current),
            ("good", &self.good),
            ("adam_mean", &self.adam.mean),
            ("adam_square", &self.adam.square),
        ];
        if self.counters.best.is_some() {
            vectors.push(("best", &self.best));
        }
        Checkpoint::write(path, params, Some(serde_json::json!(record)), &vectors)
    }

    /// The state in `path`, of a run with these `settings`, `length` coordinates and `iterations` in all.
    pub(super) fn load(path: &Path, settings: &Settings, length: usize, iterations: u64) -> Result<Self> {
        let Checkpoint { resume, mut vectors, .. } = Checkpoint::read(path)?;
        let refusal = format!("cannot resume from {}", path.display());
        let Some(record) = resume else {
            fail!(
                Checkpoint,
                "{refusal}: it holds parameters only; start from them with the setting `params`"
            );
        };
        let Record { settings: saved, counters, adam_steps } = match serde_json::from_value(record) {
            Ok(record) => record,
            Err(cause) => fail!(Checkpoint, "{refusal}: its record of the run is damaged ({cause})"),
        };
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
            fail!(
                Checkpoint,
                "{refusal}: that run differs from this one in {name} ({then} then, {now} now); repeat its \
                 settings, or start a new run from its values with the setting `params`"
            );
        }
        let done = counters.iterations;
        if done > iterations || counters.skipped.max(counters.rollbacks).max(adam_steps) > done {
            fail!(Checkpoint, "{refusal}: its counts of iterations are damaged");
        }
        let mut take = |name: &str| match vectors.remove(name) {
            Some(vector) if vector.len() == length => Ok(vector),
            _ => fail!(Checkpoint, "{refusal}: its vector `{name}` is missing or of the wrong length"),
        };
        let adam = Adam { steps: adam_steps, mean: take("adam_mean")?, square: take("adam_square")? };
        if adam.square.iter().any(|&square| square < 0.0) {
            fail!(Checkpoint, "{refusal}: its vector `adam_square` is damaged");
        }
        let start = take("start")?;
        let best = if counters.best.is_some() { take("best")? } else { start.clone() };
        Ok(Self { counters, adam, start, current: take("current")?, good: take("good")?, best })
    }
}

/// What a setting of several parts has that `other` lacks; all of it, if it has nothing of its own.
fn parts_not_in(setting: &str, other: &str) -> String {
    let own: Vec<&str> =
        setting.split(", ").filter(|&part| other.split(", ").all(|theirs| theirs != part)).collect();
    if own.is_empty() { setting.to_owned() } else { own.join(", ") }
}
