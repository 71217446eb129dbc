//! What the command says on standard error, and the error that means wrong usage.

use std::fmt::{self, Display};
use std::io::Write;

/// Writes a line to standard error. A failure there has nowhere to be reported, and must not end the job.
pub(crate) fn say(line: impl Display) {
    let _ = writeln!(std::io::stderr(), "{line}");
}

pub(crate) fn note(text: impl Display) {
    say(format_args!("note: {text}"));
}

pub(crate) fn warn(text: impl Display) {
    say(format_args!("warning: {text}"));
}

/// Flags that contradict each other or the files they name.
#[derive(Debug)]
pub(crate) struct Usage(pub(crate) String);

impl Display for Usage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

/// Returns a [`Usage`] error with a formatted message.
macro_rules! usage {
    ($($message:tt)+) => {
        return Err($crate::console::Usage(format!($($message)+)).into())
    };
}
pub(crate) use usage;

pub(crate) fn is_usage(error: &anyhow::Error) -> bool {
    error.is::<Usage>()
        || error.downcast_ref::<vmpf::Error>().is_some_and(|error| error.kind() == vmpf::ErrorKind::Usage)
}
