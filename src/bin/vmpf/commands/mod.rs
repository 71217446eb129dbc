//! One module for each subcommand, holding its flags and what it does with them.

pub(crate) mod bench;
pub(crate) mod bound;
pub(crate) mod devices;
pub(crate) mod filter;
pub(crate) mod fit;
pub(crate) mod init;
pub(crate) mod sample;
pub(crate) mod simulate;
