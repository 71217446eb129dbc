//! Unpacks gzip files, within the limit on a data file's size.

use std::borrow::Cow;
use std::io::{self, Read};

use flate2::bufread::MultiGzDecoder;

use crate::error::{Error, ErrorKind, Result, fail};
use crate::limits::check_memory;

const MAGIC: &[u8] = b"\x1f\x8b";
/// No byte of deflated data stands for more.
const HIGHEST_RATIO: u64 = 1032;

pub(super) fn too_large(name: &str, limit: u64) -> Error {
    let message = format!("{name} unpacks to more than the limit of {} MB for a data file", limit >> 20);
    Error::new(ErrorKind::Limit, message)
}

/// What `bytes` hold, if they are packed; else themselves.
pub(super) fn unpack<'a>(bytes: &'a [u8], name: &str, limit: u64) -> Result<Cow<'a, [u8]>> {
    if !bytes.starts_with(MAGIC) {
        return Ok(bytes.into());
    }
    let damaged = |cause: io::Error| {
        Error::new(ErrorKind::Data, format!("{name} is a gzip file that is damaged or cut short: {cause}"))
    };
    // The last four bytes state the size, unless the file is cut short; a size that fits proves nothing.
    let stated = bytes.last_chunk().map_or(0, |&size| u64::from(u32::from_le_bytes(size)));
    if stated > limit && stated <= HIGHEST_RATIO * bytes.len() as u64 {
        fail!(Limit, "{}, or else it is cut short", too_large(name, limit));
    }
    // Counting first takes no memory, so a small file cannot fill it before it is refused.
    let size = io::copy(&mut MultiGzDecoder::new(bytes).take(limit + 1), &mut io::sink()).map_err(damaged)?;
    if size > limit {
        return Err(too_large(name, limit));
    }
    check_memory(size, &format!("unpacking {name}"), "the size of the file")?;
    let mut unpacked = Vec::with_capacity(size as usize);
    MultiGzDecoder::new(bytes).read_to_end(&mut unpacked).map_err(damaged)?;
    Ok(unpacked.into())
}
