//! The record of a fit, iteration by iteration, for `--history` and `--plot`.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use vmpf::Progress;
use vmpf::report::TrainingPoint;
use vmpf::report::internal::{HISTORY_COLUMNS, history_row, write_csv_row};

use crate::output::{Output, cannot_write};
use crate::warnings::Warnings;

const FLUSH_INTERVAL: Duration = Duration::from_secs(5);

pub(super) struct History {
    output: Option<Output>,
    /// Text that is not yet written. Until `begun` it starts with the header and a resumed run's rows.
    pending: Vec<u8>,
    begun: bool,
    /// An older file is replaced only once there is a checkpoint or a result to go with the new one.
    guards_older_file: bool,
    recorded: bool,
    flushed_at: Instant,
    /// Kept only when there will be a plot.
    points: Option<Vec<TrainingPoint>>,
}

fn header() -> String {
    HISTORY_COLUMNS.join(",") + "\n"
}

fn point(line: &str) -> Option<TrainingPoint> {
    let cells: Vec<_> = line.strip_suffix('\n')?.trim_end().split(',').collect();
    let [iteration, _, _, bound, _, _, validation] = cells[..] else { return None };
    let mut point = TrainingPoint::default();
    point.iteration = iteration.parse().ok()?;
    point.bound = bound.parse().ok();
    point.validation = validation.parse().ok();
    Some(point)
}

impl History {
    pub(super) fn new(output: Option<Output>, resuming: bool, plotted: bool) -> Result<Self> {
        let mut pending = header().into_bytes();
        let mut guards_older_file = false;
        if let Some(Output::File(path)) = &output
            && path.metadata().is_ok_and(|file| file.len() > 0)
        {
            guards_older_file = true;
            if resuming {
                pending = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
                if !pending.starts_with(header().trim_end().as_bytes()) {
                    bail!("{} is not the history of a fit, so --resume cannot add to it", path.display());
                }
            }
        }
        let points = plotted.then(Vec::new);
        let flushed_at = Instant::now();
        Ok(Self { output, pending, begun: false, guards_older_file, recorded: false, flushed_at, points })
    }

    /// Drops the rows after iteration `last`, and one torn by a kill. Returns how many are left.
    fn cut_back(&mut self, last: u64) -> u64 {
        let text =
            String::from_utf8_lossy(&std::mem::replace(&mut self.pending, header().into())).into_owned();
        let mut kept = 0;
        for line in text.split_inclusive('\n').skip(1) {
            let Some(point) = point(line).filter(|point| point.iteration <= last) else { break };
            self.pending.extend(line.bytes());
            self.points.iter_mut().for_each(|points| points.push(point.clone()));
            kept += 1;
        }
        kept
    }

    pub(super) fn record(&mut self, progress: &Progress, warnings: &mut Warnings) -> Result<()> {
        let iteration = progress.iteration;
        if !std::mem::replace(&mut self.recorded, true) {
            let (done, kept) = (iteration - 1, self.cut_back(iteration - 1));
            if kept < done && (self.output.is_some() || self.points.is_some()) {
                let message = format!("only {kept} of the {done} earlier iterations are in a --history file");
                warnings.add_own("short-history", message);
            }
        }
        self.points.iter_mut().for_each(|points| points.push(progress.into()));
        if self.output.is_none() {
            return Ok(());
        }
        write_csv_row(&mut self.pending, &history_row(progress))?;
        if progress.saved || (!self.guards_older_file && self.flushed_at.elapsed() > FLUSH_INTERVAL) {
            self.flush()?;
        }
        Ok(())
    }

    /// Brings a regular file up to date. A pipe is written once, by `close`, as its reader stops at a close.
    pub(super) fn flush(&mut self) -> Result<()> {
        let Some(output @ Output::File(path)) = &self.output else { return Ok(()) };
        if self.begun {
            let append = || -> io::Result<()> {
                let mut file = OpenOptions::new().append(true).open(path)?;
                let length = file.metadata()?.len();
                // After a failure, half a row must not stay behind for a second attempt to follow.
                file.write_all(&self.pending).inspect_err(|_| drop(file.set_len(length)))?;
                file.sync_data()
            };
            append().with_context(|| cannot_write(path))?;
        } else {
            output.write(|out| Ok(out.write_all(&self.pending)?))?;
        }
        self.pending.clear();
        (self.begun, self.guards_older_file, self.flushed_at) = (true, false, Instant::now());
        Ok(())
    }

    /// Writes what is left. A failed run's rows show what went wrong, but they replace no older file.
    pub(super) fn close(&mut self, just_saved: bool) -> Result<()> {
        if !just_saved && (self.guards_older_file || !self.recorded) {
            return Ok(());
        }
        if !self.recorded {
            self.cut_back(u64::MAX);
        }
        match &self.output {
            Some(output @ Output::Direct(_)) => output.write(|out| Ok(out.write_all(&self.pending)?)),
            _ => self.flush(),
        }
    }

    /// Whether this run has done an iteration.
    pub(super) fn has_rows(&self) -> bool {
        self.recorded
    }

    pub(super) fn points(&self) -> &[TrainingPoint] {
        self.points.as_deref().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_resumed_history_is_cut_back_to_whole_rows_and_a_failure_leaves_it() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("history.csv");
        let rows = ["1,1,0.1,-5,1,,\n", "2,2,0.1,,,,-0.5\n", "3,3,0.1,-4,1,,\n", "4,4,0.1,-3,1,,-0."];
        let open = || History::new(Some(Output::File(path.clone())), true, true);
        for (last, kept) in [(0, 0), (2, 2), (9, 3)] {
            let old = header() + &rows.concat();
            fs::write(&path, &old).unwrap();
            let mut history = open().unwrap();
            assert_eq!(history.cut_back(last), kept as u64);
            assert_eq!(history.points().len(), kept);
            history.close(false).unwrap();
            assert_eq!(fs::read_to_string(&path).unwrap(), old);
            history.flush().unwrap();
            assert_eq!(fs::read_to_string(&path).unwrap(), header() + &rows[..kept].concat());
        }
        fs::write(&path, "year,volume\n").unwrap();
        assert!(open().is_err());
    }
}
