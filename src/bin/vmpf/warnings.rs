//! The warnings of one run: each is said on standard error, and kept for the JSON.

use serde::Serialize;
use serde_json::{Value, json};
use vmpf::{Estimate, Fit, States, Warning};

use crate::console;

/// A warning as the JSON has it, worded with flags.
#[derive(PartialEq, Serialize)]
struct Entry {
    code: &'static str,
    message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    step: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sequence: Option<usize>,
}

/// Nothing is said or kept twice.
#[derive(Default)]
pub(crate) struct Warnings {
    said: Vec<String>,
    entries: Vec<Entry>,
}

impl Warnings {
    fn say(&mut self, message: String) {
        if !self.said.contains(&message) {
            console::warn(&message);
            self.said.push(message);
        }
    }

    fn keep(&mut self, entry: Entry) {
        let entry = Entry { message: console::with_flags(&entry.message), ..entry };
        if !self.entries.contains(&entry) {
            self.entries.push(entry);
        }
    }

    /// `prefix` tells apart the several results of one run.
    fn gather(&mut self, prefix: &str, messages: &[String], diagnostics: &[Warning]) {
        messages.iter().for_each(|message| self.say(format!("{prefix}{message}")));
        for &Warning { code, ref message, step, sequence, .. } in diagnostics {
            let message = format!("{prefix}{message}");
            self.say(message.clone());
            self.keep(Entry { code, message, step, sequence });
        }
    }

    pub(crate) fn add(&mut self, diagnostics: &[Warning]) {
        self.gather("", &[], diagnostics);
    }

    /// A warning that comes from the command, not from the library.
    pub(crate) fn add_own(&mut self, code: &'static str, message: String) {
        self.say(message.clone());
        self.keep(Entry { code, message, step: None, sequence: None });
    }

    pub(crate) fn add_estimate(&mut self, estimate: &Estimate) {
        self.gather("", &estimate.warnings, &estimate.diagnostics);
    }

    /// For one of several estimates, which `subject` names.
    pub(crate) fn add_estimate_of(&mut self, subject: &str, estimate: &Estimate) {
        self.gather(&format!("{subject}: "), &estimate.warnings, &estimate.diagnostics);
    }

    pub(crate) fn add_states(&mut self, states: &States) {
        self.gather("", &states.warnings, &states.diagnostics);
    }

    pub(crate) fn add_fit(&mut self, fit: &Fit) {
        self.gather("", &fit.warnings, &fit.diagnostics);
        self.add_estimate(&fit.estimate);
    }

    pub(crate) fn to_json(&self) -> Value {
        json!(self.entries)
    }

    /// The JSON of `result`, which is an object, with these as its `warnings`.
    pub(crate) fn attached_to(&self, result: impl Serialize) -> Value {
        let mut object = json!(result);
        object["warnings"] = self.to_json();
        object
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_warning_is_kept_once_in_the_command_s_words() {
        let mut warnings = Warnings::default();
        for _ in 0..2 {
            warnings.add_own("few", "raise the setting `particles`".into());
        }
        warnings.keep(Entry { code: "here", message: "look".into(), step: Some(3), sequence: Some(0) });
        let expected = json!([
            {"code": "few", "message": "raise --particles"},
            {"code": "here", "message": "look", "step": 3, "sequence": 0},
        ]);
        assert_eq!(warnings.attached_to(json!({"bound": 1})), json!({"bound": 1, "warnings": expected}));
    }
}
