//! Replacing a file so that a reader, or a crash, finds the old one or the new one whole.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::error::{Error, Result};

pub(super) fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    let replace = || {
        let (mut file, target) = temporary_beside(path)?;
        file.as_file_mut().write_all(bytes)?;
        file.as_file().sync_all()?;
        file.persist(&target)?;
        // Makes the rename itself durable, where the system lets a folder be opened.
        let _ = fs::File::open(folder_of(&target)).and_then(|folder| folder.sync_all());
        Ok(())
    };
    replace().map_err(|cause: io::Error| Error::io("write", path, &cause))
}

/// Fails where `write` would, short of a full disk, and leaves the file as it is.
pub(super) fn check_writable(path: &Path) -> Result<()> {
    temporary_beside(path).map(drop).map_err(|cause| Error::io("write", path, &cause))
}

/// A new file with the permissions that the target has or would get, and the target with links followed.
fn temporary_beside(path: &Path) -> io::Result<(NamedTempFile, PathBuf)> {
    let existing = fs::metadata(path).ok();
    match &existing {
        // A rename would replace a device or a pipe, not write to it.
        Some(existing) if !existing.is_file() => return Err(io::Error::other("it is not an ordinary file")),
        Some(existing) if existing.permissions().readonly() => {
            return Err(io::Error::other("it is read-only"));
        }
        _ => {}
    }
    let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
    let create = |path: &Path| fs::File::create_new(path);
    let file = tempfile::Builder::new().prefix(".vmpf-").make_in(folder_of(&target), create)?;
    if let Some(existing) = existing {
        // Some file systems have no permissions to set.
        let _ = file.as_file().set_permissions(existing.permissions());
    }
    Ok((file, target))
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_file_is_like_any_other_and_nothing_else_is_left() {
        let folder = tempfile::tempdir().unwrap();
        let (plain, atomic) = (folder.path().join("plain"), folder.path().join("atomic"));
        fs::write(&plain, "").unwrap();
        write(&atomic, b"old").unwrap();
        write(&atomic, b"new").unwrap();
        check_writable(&atomic).unwrap();
        assert_eq!(fs::read(&atomic).unwrap(), b"new");
        assert_eq!(fs::metadata(&atomic).unwrap().permissions(), fs::metadata(&plain).unwrap().permissions());
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
        assert!(write(folder.path(), b"").unwrap_err().to_string().contains("not an ordinary file"));
        assert!(check_writable(&folder.path().join("absent/file")).is_err());
    }

    #[cfg(unix)]
    #[test]
    fn a_link_is_followed() {
        let folder = tempfile::tempdir().unwrap();
        let (target, link) = (folder.path().join("target"), folder.path().join("link"));
        fs::write(&target, "old").unwrap();
        std::os::unix::fs::symlink(&target, &link).unwrap();
        write(&link, b"new").unwrap();
        assert_eq!(fs::read(&target).unwrap(), b"new");
    }
}
