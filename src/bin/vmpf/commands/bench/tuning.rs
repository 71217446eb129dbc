//! `vmpf bench --tune`, and the tuning that a device has.

use std::time::Instant;

use serde_json::{Map, Value, json};
use vmpf::Engine;
use vmpf::report::internal::{Attempt, tune, tuning_of};

use crate::console;

/// Tunes the engine's adapter for about `allowance` seconds, or for one choice if that takes longer.
pub(super) fn find(engine: &Engine, allowance: f64) -> vmpf::Result<Vec<Attempt>> {
    let (started, mut attempts) = (Instant::now(), Vec::new());
    let file = tune(engine, |attempt| {
        console::say(describe(attempt));
        attempts.push(attempt.clone());
        started.elapsed().as_secs_f64() < allowance
    })?;
    console::say(format_args!("the tuning is kept in {}; delete that file to undo it", file.display()));
    Ok(attempts)
}

fn describe(attempt: &Attempt) -> String {
    let outcome =
        attempt.ratio.map_or("does not work here".into(), |ratio| format!("{ratio:.2} of the time"));
    format!(
        "{} = {}: {outcome}{}",
        attempt.name,
        attempt.value,
        if attempt.is_taken { ", taken" } else { "" }
    )
}

pub(super) struct Tuning {
    choices: Vec<(&'static str, usize)>,
    is_tuned: bool,
    attempts: Vec<Attempt>,
}

impl Tuning {
    pub(super) fn of(engine: &Engine, attempts: Vec<Attempt>) -> Option<Self> {
        tuning_of(engine).map(|(choices, is_tuned)| Self { choices, is_tuned, attempts })
    }

    pub(super) fn to_json(&self) -> Value {
        let choices: Map<_, _> =
            self.choices.iter().map(|&(name, value)| (name.to_owned(), value.into())).collect();
        let attempts = self.attempts.iter().map(|attempt| {
            json!({ "name": attempt.name, "value": attempt.value, "ratio": attempt.ratio, "taken": attempt.is_taken })
        });
        json!({ "tuned": self.is_tuned, "choices": choices, "attempts": attempts.collect::<Vec<_>>() })
    }

    pub(super) fn to_text(&self) -> String {
        let choices: Vec<_> = self.choices.iter().map(|(name, value)| format!("{name} = {value}")).collect();
        let attempts: String =
            self.attempts.iter().map(|attempt| format!("  {}\n", describe(attempt))).collect();
        format!(
            "{} tuning: {}\n{attempts}",
            if self.is_tuned { "remembered" } else { "default" },
            choices.join(", ")
        )
    }
}
