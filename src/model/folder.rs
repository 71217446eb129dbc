//! Where the files that a model names are found.

use std::borrow::Cow;
use std::path::{Path, PathBuf};

use crate::data::DataSource;

/// A folder, and what a program gives in place of its files.
#[derive(Clone, Debug, Default)]
pub struct Folder {
    /// The names in the model are relative to it.
    pub path: PathBuf,
    /// Files as they were read earlier, perhaps on another machine, each named by its path.
    pub held: Vec<DataSource>,
    /// The table of covariates, in place of any file that `[covariates]` names.
    pub covariates: Option<DataSource>,
}

impl Folder {
    pub(super) fn at(path: &Path) -> Self {
        Self { path: path.into(), ..Self::default() }
    }

    /// The file of this name, whose path is added to `files`.
    pub(super) fn find(&self, name: &str, files: &mut Vec<PathBuf>) -> Cow<'_, DataSource> {
        let path = self.path.join(name);
        files.push(path.clone());
        let held = self.held.iter().find(|file| Path::new(&file.name()) == path);
        held.map_or(Cow::Owned(DataSource::File(path)), Cow::Borrowed)
    }
}
