//! The one error type, and the kinds that a caller can tell apart.

/// What went wrong, as far as a caller may want to react to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The model file, or a parameter value, is wrong.
    Model,
    /// The data cannot be read, or do not suit the model.
    Data,
    /// The settings contradict each other.
    Usage,
    /// A run met a value that it cannot go on from.
    Numerical,
    /// There is no such device, or it failed.
    Device,
    /// The job is past a stated limit, or would not fit in memory.
    Limit,
    /// A checkpoint is damaged or does not fit the model.
    Checkpoint,
    /// A file cannot be read or written.
    Io,
}

/// A setting that may cure a failure, for a call that chooses its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Remedy {
    /// f64.
    Precision,
    /// More of them.
    Particles,
    /// Whatever keeps a number from overflowing: f64, or a method that does not form it.
    Headroom,
}

/// A failure, with a message that names the place and the cause.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    step: Option<usize>,
    sequence: Option<usize>,
    set: Option<usize>,
    remedy: Option<Remedy>,
}

/// The result of a call into this crate.
pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), step: None, sequence: None, set: None, remedy: None }
    }

    pub(crate) fn at(self, sequence: usize, step: usize) -> Self {
        Self { step: Some(step), sequence: Some(sequence), ..self }
    }

    pub(crate) fn in_set(self, set: Option<usize>) -> Self {
        Self { set, ..self }
    }

    pub(crate) fn cured_by(self, remedy: Option<Remedy>) -> Self {
        Self { remedy, ..self }
    }

    pub(crate) fn remedy(&self) -> Option<Remedy> {
        self.remedy
    }

    /// The same failure, in other words.
    pub(crate) fn reworded(self, words: impl FnOnce(&str) -> String) -> Self {
        Self { message: words(&self.message), ..self }
    }

    /// `action` completes "cannot …": "read", "write".
    pub(crate) fn io(action: &str, path: &std::path::Path, cause: &std::io::Error) -> Self {
        Self::new(ErrorKind::Io, format!("cannot {action} {}: {cause}", path.display()))
    }

    /// The kind of failure.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The step at which a run failed, counted from 0 within its sequence.
    pub fn step(&self) -> Option<usize> {
        self.step
    }

    /// The sequence of that step, counted from 0.
    pub fn sequence(&self) -> Option<usize> {
        self.sequence
    }

    /// In [`Filter::bound_each`](crate::Filter::bound_each), the position of the parameter set that failed.
    pub fn parameter_set(&self) -> Option<usize> {
        self.set
    }
}

/// Returns an [`Error`] of the given kind with a formatted message.
macro_rules! fail {
    ($kind:ident, $($message:tt)+) => {
        return Err($crate::error::Error::new($crate::error::ErrorKind::$kind, format!($($message)+)))
    };
}
pub(crate) use fail;
