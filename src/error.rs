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

/// A failure, with a message that names the place and the cause.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// The result of a call into this crate.
pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    /// `action` completes "cannot …": "read", "write".
    pub(crate) fn io(action: &str, path: &std::path::Path, cause: &std::io::Error) -> Self {
        Self::new(ErrorKind::Io, format!("cannot {action} {}: {cause}", path.display()))
    }

    /// The kind of failure.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

/// Returns an [`Error`] of the given kind with a formatted message.
macro_rules! fail {
    ($kind:ident, $($message:tt)+) => {
        return Err($crate::error::Error::new($crate::error::ErrorKind::$kind, format!($($message)+)))
    };
}
pub(crate) use fail;
