//! Where `-o` and `--resume` send a fit's checkpoints.

use std::fs::File;
use std::io;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail};
use tempfile::{NamedTempFile, TempPath};
use vmpf::{ErrorKind, Fit, Progress};

use super::Args;
use crate::console::{Usage, usage};
use crate::output::{Files, Output, temporary_beside};

#[derive(Default)]
pub(super) struct Checkpoint {
    /// The destination, and its name as the user spelt it.
    target: Option<(Output, PathBuf)>,
    /// The checkpoint to resume from, when that is not the destination.
    source: Option<PathBuf>,
    /// The library resumes from and saves to one regular file. Otherwise it works on this one, which is
    /// copied out after each save, so that a refused resume leaves the destination alone.
    scratch: Option<TempPath>,
    unpublished: bool,
    has_published: bool,
}

impl Checkpoint {
    pub(super) fn plan(args: &Args, files: &mut Files) -> Result<Self> {
        let resumed = args.resume.as_ref().and_then(Option::as_ref);
        let Some(name) = args.output.as_ref().or(resumed) else {
            if args.resume.is_some() {
                usage!("--resume needs a checkpoint: give --resume FILE or -o FILE");
            }
            if args.checkpoint_every.is_some() {
                usage!("--checkpoint-every needs a checkpoint: give -o FILE");
            }
            return Ok(Self::default());
        };
        if args.output.is_none() && !name.exists() {
            bail!("cannot resume from {}: there is no such file", name.display());
        }
        let output = files.output(if args.output.is_some() { "-o" } else { "--resume" }, name)?;
        let is_output = |path: &PathBuf| {
            path == name || path.canonicalize().is_ok_and(|path| output == Output::File(path))
        };
        let source = resumed.filter(|path| !is_output(path)).cloned();
        files.protect(source.as_deref());

        let mut scratch = match (&output, &source) {
            (Output::File(_), None) => None,
            (Output::File(path), Some(_)) => Some(temporary_beside(path)?),
            (_, None) if args.resume.is_some() => {
                usage!("cannot resume from {}: it is no regular file", name.display())
            }
            _ => Some(NamedTempFile::new()?),
        };
        if let (Some(scratch), Some(source)) = (&mut scratch, &source) {
            let copied = File::open(source).and_then(|mut file| io::copy(&mut file, scratch));
            copied.with_context(|| format!("cannot resume from {}", source.display()))?;
        }
        let scratch = scratch.map(NamedTempFile::into_temp_path);
        Ok(Self { target: Some((output, name.clone())), source, scratch, ..Self::default() })
    }

    /// The file that the library reads and writes.
    pub(super) fn working_path(&self) -> Option<PathBuf> {
        match (&self.scratch, &self.target) {
            (Some(scratch), _) => Some(scratch.to_path_buf()),
            (None, Some((Output::File(path), name))) => {
                Some(if name.is_symlink() { path } else { name }.clone())
            }
            _ => None,
        }
    }

    fn publish(&self) -> Result<()> {
        let (Some(scratch), Some((output, _))) = (&self.scratch, &self.target) else { return Ok(()) };
        output.write(|out| Ok(io::copy(&mut File::open(scratch)?, out).map(drop)?))
    }

    /// Copies out the save that followed the last iteration. A pipe gets only the final one.
    pub(super) fn follow(&mut self, progress: &Progress) -> Result<()> {
        let is_file = matches!(self.target, Some((Output::File(_), _)));
        if std::mem::replace(&mut self.unpublished, progress.saved && is_file) {
            self.publish()?;
            self.has_published = true;
        }
        Ok(())
    }

    /// `just_saved` says that the library wrote a checkpoint as it ended.
    pub(super) fn close(&self, outcome: vmpf::Result<Fit>, just_saved: bool) -> Result<Fit> {
        if just_saved || self.unpublished {
            self.publish()?;
        }
        outcome.map_err(|error| self.reworded(error, just_saved))
    }

    /// The error, with the file that the user named in place of the scratch file.
    pub(super) fn reworded(&self, error: vmpf::Error, just_saved: bool) -> anyhow::Error {
        let (Some(scratch), Some((_, target))) = (&self.scratch, &self.target) else {
            return error.into();
        };
        let name = self.source.as_ref().filter(|_| !self.has_published && !just_saved).unwrap_or(target);
        let message = error.to_string().replace(&*scratch.to_string_lossy(), &name.to_string_lossy());
        if error.kind() == ErrorKind::Usage { Usage(message).into() } else { anyhow!(message) }
    }

    pub(super) fn how_to_resume(&self) -> String {
        let Some((Output::File(_), name)) = &self.target else {
            return "there is no checkpoint file: with -o FILE a run can be resumed".into();
        };
        let name = name.display();
        format!("the checkpoint is in {name}: to go on, run the same command with --resume {name}")
    }

    pub(super) fn how_to_use(&self) -> String {
        match &self.target {
            Some((Output::File(_), name)) => {
                format!("saved: other commands take it as --params {}", name.display())
            }
            Some((_, name)) => format!("the checkpoint went to {}", name.display()),
            None => "the fit was not saved: add -o FILE to keep it, and load it with --params FILE".into(),
        }
    }
}
