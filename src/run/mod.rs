//! Runs a method: its placement on a device, batches, the sweep and its tape, and the estimate with its warnings.

mod ancestors;
mod batch;
pub(crate) mod builder;
pub(crate) mod engine;
pub(crate) mod estimate;
pub(crate) mod feeds;
pub(crate) mod filter;
#[cfg(test)]
mod hardware_tests;
mod job;
pub(crate) mod mixtures;
pub(crate) mod pareto;
pub(crate) mod pilot;
pub(crate) mod placement;
pub(crate) mod precision;
pub(crate) mod resample;
pub(crate) mod review;
mod sets;
pub(crate) mod shards;
pub(crate) mod sweep;
mod tape;
#[cfg(test)]
mod tests;
pub(crate) mod training;
pub(crate) mod watch;
mod weights;
mod worker;
