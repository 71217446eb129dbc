//! Errors and panics, on their way to Python's exceptions.

use std::any::Any;

use pyo3::prelude::*;
use serde::Serialize;
use vmpf::ErrorKind;
use vmpf::report::internal::reword_settings;

/// The arguments of `vmpf._errors.rebuild`.
#[derive(Clone, Debug, Serialize, IntoPyObject)]
pub(crate) struct Failure {
    kind: String,
    message: String,
    step: Option<usize>,
    sequence: Option<usize>,
    parameter_set: Option<usize>,
}

pub(crate) type Outcome<T> = Result<T, Failure>;

/// A value as Python would write it.
pub(crate) fn literal(value: &str) -> String {
    if value.parse::<f64>().is_ok() { value.into() } else { format!("\"{value}\"") }
}

/// The library's message, with keyword arguments for its settings.
pub(crate) fn with_keywords(message: &str) -> String {
    reword_settings(message, |name, value| match value {
        Some(value) => format!("`{name}={}`", literal(value)),
        None => format!("`{name}=`"),
    })
}

impl Failure {
    fn new(kind: &str, message: String) -> Self {
        Self { kind: kind.into(), message, step: None, sequence: None, parameter_set: None }
    }

    pub(crate) fn usage(message: impl ToString) -> Self {
        Self::new("Usage", message.to_string())
    }

    pub(crate) fn no_thread(cause: std::io::Error) -> Self {
        Self::new("Limit", format!("cannot start a thread: {cause}"))
    }

    pub(crate) fn of_panic(panic: Box<dyn Any + Send>) -> Self {
        let text =
            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Self::new("Internal", format!("a bug in vmpf stopped the call: {}", text.unwrap_or("no message")))
    }

    /// As the failure of another parameter set than the library numbered, or of none.
    pub(crate) fn of_set(self, set: Option<usize>) -> Self {
        let heading = |set: Option<usize>| set.map_or(String::new(), |set| format!("parameter set {set}: "));
        let cause = self.message.strip_prefix(&heading(self.parameter_set)).unwrap_or(&self.message);
        Self { message: heading(set) + cause, parameter_set: set, ..self }
    }
}

impl From<vmpf::Error> for Failure {
    fn from(error: vmpf::Error) -> Self {
        if error.kind() == ErrorKind::Device {
            crate::engines::forget();
        }
        let failure = Self::new(&format!("{:?}", error.kind()), with_keywords(&error.to_string()));
        Self {
            step: error.step(),
            sequence: error.sequence(),
            parameter_set: error.parameter_set(),
            ..failure
        }
    }
}

impl From<Failure> for PyErr {
    fn from(failure: Failure) -> Self {
        Python::attach(|py| {
            let exception =
                py.import("vmpf._errors").and_then(|errors| errors.call_method1("rebuild", (failure,)));
            exception.map_or_else(|error| error, Self::from_value)
        })
    }
}
