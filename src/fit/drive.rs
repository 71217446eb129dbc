//! The loop of a fit: iterations, reports and checkpoints.

use std::ops::ControlFlow;
use std::path::Path;
use std::time::{Duration, Instant};

use super::{FitOptions, Progress, atomic};
use crate::error::{Error, ErrorKind, Result};

const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(10);

/// Training on a schedule, a climb to the maximum, or a sampler.
pub(crate) trait Learner<P = Progress> {
    fn iterate(&mut self) -> Result<P>;

    fn is_finished(&self) -> bool;

    /// Whether there is anything to lose.
    fn has_stepped(&self) -> bool;

    fn write_checkpoint(&self, path: &Path) -> Result<()>;

    /// Does what a resumed run still owes, and returns whether there was any such thing.
    fn catch_up(&mut self) -> Result<bool> {
        Ok(false)
    }
}

/// Whether other values of the parameters might not fail.
pub(crate) fn is_due_to_values(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Numerical | ErrorKind::Model)
}

/// Over a whole prior the data's faults count too: whether a count can be had, say, may depend on a parameter.
pub(crate) fn may_be_due_to_values(error: &Error) -> bool {
    is_due_to_values(error) || error.kind() == ErrorKind::Data
}

/// Runs to the end, or until `report` breaks, and leaves the checkpoint up to date.
/// `report` is told whether a checkpoint follows.
pub(crate) fn drive<P>(
    learner: &mut dyn Learner<P>,
    options: &FitOptions,
    report: &mut dyn FnMut(P, bool) -> ControlFlow<()>,
) -> Result<()> {
    let mut created = None;
    match options.checkpoint.as_deref() {
        Some(path) if path.exists() => atomic::check_writable(path)?,
        Some(path) => {
            learner.write_checkpoint(path)?;
            created = Some(path);
        }
        None => {}
    }
    let outcome = iterate_all(learner, options, report);
    if let Some(path) = created.filter(|_| outcome.is_err() && !learner.has_stepped()) {
        // It holds nothing learned, and would only stand in the way of resuming with mended settings.
        let _ = std::fs::remove_file(path);
    }
    outcome
}

fn iterate_all<P>(
    learner: &mut dyn Learner<P>,
    options: &FitOptions,
    report: &mut dyn FnMut(P, bool) -> ControlFlow<()>,
) -> Result<()> {
    if learner.catch_up().map_err(|error| stop(learner, options, error))? {
        save(learner, options)?;
    }
    let interval = options.checkpoint_interval.unwrap_or(CHECKPOINT_INTERVAL);
    let mut last_saved = Instant::now();
    while !learner.is_finished() {
        let progress = learner.iterate().map_err(|error| stop(learner, options, error))?;
        let saved = options.checkpoint.is_some()
            && learner.has_stepped()
            && (learner.is_finished() || last_saved.elapsed() >= interval);
        let stopping = report(progress, saved).is_break();
        if saved || stopping {
            save(learner, options)?;
            last_saved = Instant::now();
        }
        if stopping {
            break;
        }
    }
    Ok(())
}

/// An existing file is not replaced before there is something to put in its place.
pub(super) fn save<P>(learner: &dyn Learner<P>, options: &FitOptions) -> Result<()> {
    match options.checkpoint.as_deref() {
        Some(path) if learner.has_stepped() => learner.write_checkpoint(path),
        _ => Ok(()),
    }
}

/// A failure of the device spoils nothing learned, so that is saved. A run gone astray keeps its last file.
fn stop<P>(learner: &dyn Learner<P>, options: &FitOptions, error: Error) -> Error {
    let Some(path) = options.checkpoint.as_deref().filter(|_| learner.has_stepped()) else {
        return error;
    };
    let path = path.display();
    let ending = if is_due_to_values(&error) {
        format!("the checkpoint {path} is as it was last written")
    } else {
        match save(learner, options) {
            Ok(()) => format!("the run is saved in {path}: go on with the setting `resume`"),
            Err(cause) => format!("the run could not be saved either: {cause}"),
        }
    };
    error.reworded(|message| format!("{message}\n{ending}"))
}
