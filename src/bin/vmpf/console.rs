//! What the command says on standard error, and the error that means wrong usage.

use std::fmt::{self, Display};
use std::io::Write;

use vmpf::report::internal::reword_settings;

/// Writes a line to standard error. A failure there has nowhere to be reported, and must not end the job.
pub(crate) fn say(line: impl Display) {
    let _ = writeln!(std::io::stderr(), "{}", with_flags(&line.to_string()));
}

/// The library writes "the setting `name`" or "the setting `name = value`"; the command has a flag for each.
pub(crate) fn with_flags(message: &str) -> String {
    reword_settings(message, |name, value| {
        let flag = if name == "checkpoint" { "output".into() } else { name.replace('_', "-") };
        value.map_or(format!("--{flag}"), |value| format!("--{flag} {value}"))
    })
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

#[cfg(test)]
mod tests {
    #[test]
    fn settings_become_flags_and_other_names_stay() {
        let message =
            "column `particles`: lower the setting `ess_threshold`, or use the setting `method = smc`";
        assert_eq!(
            super::with_flags(message),
            "column `particles`: lower --ess-threshold, or use --method smc"
        );
    }
}
