//! Where results go. Paths are checked before the work starts, and files are replaced atomically.

use std::fs::{self, OpenOptions};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use tempfile::NamedTempFile;

use crate::console::usage;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Output {
    Stdout,
    /// A device, a pipe or an open descriptor: renaming a file over it would destroy it.
    Direct(PathBuf),
    /// A regular file, with links resolved.
    File(PathBuf),
}

/// A finished file that is not yet in place, so that a run with several outputs can write them all
/// before it replaces any.
#[must_use]
pub(crate) struct Staged(Option<(NamedTempFile, PathBuf)>);

impl Staged {
    pub(crate) fn commit(self) -> Result<()> {
        if let Some((file, path)) = self.0 {
            file.persist(&path).map_err(|failure| failure.error).with_context(|| cannot_write(&path))?;
        }
        Ok(())
    }
}

impl Output {
    fn new(path: &Path) -> Result<Self> {
        let is_one_of = |names: &[&str]| names.iter().any(|name| path.starts_with(name));
        if path == Path::new("-") || is_one_of(&["/dev/stdout", "/dev/fd/1", "/proc/self/fd/1"]) {
            return Ok(Self::Stdout);
        }
        if is_one_of(&["/dev/stderr", "/dev/fd", "/proc/self/fd"]) {
            return Ok(Self::Direct(path.into()));
        }
        let target = match fs::metadata(path) {
            Ok(found) if found.is_dir() => bail!("it is a folder"),
            Ok(found) if !found.is_file() => return Ok(Self::Direct(path.into())),
            Ok(found) if found.permissions().readonly() => bail!("it is read-only"),
            Ok(_) => path.canonicalize()?,
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => return Err(cause.into()),
            Err(_) if path.to_string_lossy().ends_with(std::path::is_separator) => bail!("it names a folder"),
            Err(_) => match fs::read_link(path) {
                Ok(link) => return Self::new(&folder_of(path).join(link)),
                Err(_) => {
                    let folder = folder_of(path);
                    let missing = || format!("there is no folder {}", folder.display());
                    let folder = folder.canonicalize().ok().with_context(missing)?;
                    folder.join(path.file_name().context("it names no file")?)
                }
            },
        };
        temporary_beside(&target)?;
        Ok(Self::File(target))
    }

    pub(crate) fn write(&self, body: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
        self.stage(body)?.commit()
    }

    /// Runs `body` on this output. A reader that has closed its pipe wants no more, which is no failure.
    pub(crate) fn stage(&self, body: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<Staged> {
        let fill = |sink: &mut dyn Write| -> Result<()> {
            let mut buffered = BufWriter::new(sink);
            body(&mut buffered)?;
            Ok(buffered.flush()?)
        };
        let attempt = || -> Result<Staged> {
            match self {
                Self::Stdout => fill(&mut io::stdout().lock())?,
                Self::Direct(path) => fill(&mut OpenOptions::new().append(true).open(path)?)?,
                Self::File(path) => {
                    let mut file = temporary_beside(path)?;
                    fill(file.as_file_mut())?;
                    if let Ok(old) = fs::metadata(path) {
                        // Some file systems have no permissions to keep.
                        let _ = file.as_file().set_permissions(old.permissions());
                    }
                    file.as_file().sync_all()?;
                    return Ok(Staged(Some((file, path.clone()))));
                }
            }
            Ok(Staged(None))
        };
        attempt().or_else(|error| match error.downcast_ref::<io::Error>().map(io::Error::kind) {
            Some(io::ErrorKind::BrokenPipe) => Ok(Staged(None)),
            Some(_) => Err(error.context(cannot_write(self.name()))),
            None => Err(error),
        })
    }

    fn name(&self) -> &Path {
        match self {
            Self::Stdout => Path::new("standard output"),
            Self::Direct(path) | Self::File(path) => path,
        }
    }
}

pub(crate) fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A hidden file in the target's folder, with the permissions that any new file would get.
pub(crate) fn temporary_beside(target: &Path) -> io::Result<NamedTempFile> {
    let create = |path: &Path| OpenOptions::new().write(true).create_new(true).open(path);
    tempfile::Builder::new().prefix(".vmpf-").suffix(".tmp").make_in(folder_of(target), create)
}

/// The files of one run, so that none is written over another.
#[derive(Default)]
pub(crate) struct Files {
    taken: Vec<(Output, String)>,
}

impl Files {
    pub(crate) fn reading<'a>(paths: impl IntoIterator<Item = &'a Path>) -> Self {
        let mut files = Self::default();
        files.protect(paths);
        files
    }

    /// Keeps later outputs away from these inputs.
    pub(crate) fn protect<'a>(&mut self, paths: impl IntoIterator<Item = &'a Path>) {
        let found = paths.into_iter().filter_map(|path| path.canonicalize().ok());
        self.taken.extend(found.map(|path| (Output::File(path), "an input of this run".into())));
    }

    /// Checks that `path`, the value of `flag`, can be written and is not in other use.
    pub(crate) fn output(&mut self, flag: &str, path: &Path) -> Result<Output> {
        let output = Output::new(path).with_context(|| cannot_write(path))?;
        if let Some((_, role)) = self.taken.iter().find(|(other, _)| *other == output) {
            usage!("{flag} would write to {}, which is {role}: choose another file", output.name().display());
        }
        if !matches!(output, Output::Direct(_)) {
            self.taken.push((output.clone(), format!("used for {flag}")));
        }
        Ok(output)
    }

    pub(crate) fn optional(&mut self, flag: &str, path: Option<&Path>) -> Result<Option<Output>> {
        path.map(|path| self.output(flag, path)).transpose()
    }

    /// The place of the main result: the value of `-o`, or standard output.
    pub(crate) fn result(&mut self, path: Option<&Path>) -> Result<Output> {
        match path {
            Some(path) => self.output("-o", path),
            None => self.output("the result", Path::new("-")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::console::is_usage;

    #[test]
    fn a_failed_write_leaves_the_old_file_and_no_litter() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("out.csv");
        fs::write(&path, "old").unwrap();
        let output = Output::new(&path).unwrap();
        let failed = output.write(|out| {
            out.write_all(&[b'x'; 100_000])?;
            bail!("stopped")
        });
        assert!(failed.is_err());
        assert_eq!(fs::read_to_string(&path).unwrap(), "old");
        output.write(|out| Ok(out.write_all(b"new")?)).unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap(), "new");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }

    #[test]
    fn inputs_other_outputs_and_missing_folders_are_refused() {
        let folder = tempfile::tempdir().unwrap();
        let at = |name: &str| folder.path().join(name);
        fs::write(at("in.csv"), "1").unwrap();
        fs::create_dir(at("sub")).unwrap();
        let mut files = Files::reading([at("in.csv").as_path()]);
        assert!(is_usage(&files.output("-o", &at("sub/../in.csv")).unwrap_err()));
        files.output("-o", &at("a.svg")).unwrap();
        assert!(is_usage(&files.output("--plot", &at("./a.svg")).unwrap_err()));
        assert!(format!("{:#}", files.output("-o", &at("no/a")).unwrap_err()).contains("no folder"));
        assert!(files.output("-o", &at("sub")).is_err());
    }

    #[cfg(unix)]
    #[test]
    fn links_are_written_through_and_devices_directly() {
        let folder = tempfile::tempdir().unwrap();
        let (link, target) = (folder.path().join("link"), folder.path().join("target"));
        std::os::unix::fs::symlink("target", &link).unwrap();
        for text in ["first", "second"] {
            Output::new(&link).unwrap().write(|out| Ok(out.write_all(text.as_bytes())?)).unwrap();
            assert_eq!(fs::read_to_string(&target).unwrap(), text);
        }
        assert_eq!(Output::new(Path::new("/dev/null")).unwrap(), Output::Direct("/dev/null".into()));
    }
}
