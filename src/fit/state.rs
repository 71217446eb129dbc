//! Everything that changes during training, which is what a resumed run must get back.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::adam::Adam;
use super::checkpoint::Checkpoint;
use super::resume::{Saved, Settings};
use crate::error::Result;
use crate::model::Params;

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

    /// The state of a run with these `settings`, `length` coordinates and `iterations` in all.
    pub(super) fn load(saved: &Saved, settings: &Settings, length: usize, iterations: u64) -> Result<Self> {
        if saved.is_of_ascent() {
            return Err(saved.other_run("how it learns (a climb to the maximum then, a schedule now)"));
        }
        let Record { counters, adam_steps, .. } = saved.record(settings)?;
        let done = counters.iterations;
        if done > iterations || counters.skipped.max(counters.rollbacks).max(adam_steps) > done {
            return Err(saved.refusal("its counts of iterations are damaged"));
        }
        let take = |name: &str| match saved.vectors.get(name) {
            Some(vector) if vector.len() == length => Ok(vector.clone()),
            _ => Err(saved.refusal(format!("its vector `{name}` is missing or of the wrong length"))),
        };
        let adam = Adam { steps: adam_steps, mean: take("adam_mean")?, square: take("adam_square")? };
        if adam.square.iter().any(|&square| square < 0.0) {
            return Err(saved.refusal("its vector `adam_square` is damaged"));
        }
        let start = take("start")?;
        let best = if counters.best.is_some() { take("best")? } else { start.clone() };
        Ok(Self { counters, adam, start, current: take("current")?, good: take("good")?, best })
    }
}
