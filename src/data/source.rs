//! Where data come from: a file, its bytes, or a program's columns.

use std::borrow::Cow;
use std::path::PathBuf;

use super::collect::Collector;
use super::columns::Purpose;
use super::frame::Frame;
use super::text::read_bytes;
use super::{Data, DataOptions, file};
use crate::error::{Result, fail};
use crate::limits::MAX_DATA_BYTES;

/// Data that are yet to be read. The same rules hold for each kind.
#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "report"), allow(dead_code))]
pub enum DataSource {
    /// A file.
    File(PathBuf),
    /// What messages call a file, and its contents.
    Bytes(String, Vec<u8>),
    /// Columns.
    Frame(Frame),
}

impl DataSource {
    /// What messages call it.
    pub fn name(&self) -> String {
        match self {
            Self::File(path) => path.display().to_string(),
            Self::Bytes(name, _) | Self::Frame(Frame { name, .. }) => name.clone(),
        }
    }

    /// The contents of a file.
    pub fn bytes(&self) -> Result<Cow<'_, [u8]>> {
        match self {
            Self::File(path) => Ok(read_bytes(path, MAX_DATA_BYTES)?.into()),
            Self::Bytes(_, bytes) => Ok(bytes.into()),
            Self::Frame(frame) => fail!(Usage, "{} is a frame, where a file is needed", frame.name),
        }
    }

    /// Reads the observations.
    pub fn read(&self, options: &DataOptions) -> Result<Data> {
        match self {
            Self::Frame(frame) => frame.collect(options, Purpose::Series)?.finish(),
            _ => Data::from_bytes(&self.bytes()?, &self.name(), options),
        }
    }

    /// The rows, in their own order. There is at least one.
    pub(super) fn collect(&self, options: &DataOptions, purpose: Purpose) -> Result<Collector> {
        match self {
            Self::Frame(frame) => frame.collect(options, purpose),
            _ => file::collect(&self.bytes()?, &self.name(), options, purpose),
        }
    }
}
