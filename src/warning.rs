//! Advice that goes with a result, as data.

use serde::Serialize;

/// A reason to doubt a result, with what to do about it.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Warning {
    /// The kind, such as `heavy-tail`. A code keeps its meaning from release to release.
    pub code: &'static str,
    /// What was found, where, and the remedy. The wording may change.
    pub message: String,
    /// The step that it is about, counted from 0 within its sequence.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub step: Option<usize>,
    /// The sequence of that step, counted from 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sequence: Option<usize>,
}

impl Warning {
    pub(crate) fn new(code: &'static str, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), step: None, sequence: None }
    }

    pub(crate) fn at(self, sequence: usize, step: usize) -> Self {
        Self { step: Some(step), sequence: Some(sequence), ..self }
    }
}

impl std::fmt::Display for Warning {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.message)
    }
}

/// For the fields that hold the messages alone.
pub(crate) fn messages(warnings: &[Warning]) -> Vec<String> {
    warnings.iter().map(Warning::to_string).collect()
}
