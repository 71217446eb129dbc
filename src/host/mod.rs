//! What no particle changes, in f64: the feeds of the particles' programs, the model's laws and derivatives,
//! the Kalman filter, and the look-ahead filter's twist.

pub(crate) mod feeder;
pub(crate) mod kalman;
pub(crate) mod laws;
pub(crate) mod levels;
pub(crate) mod local;
pub(crate) mod observations;
pub(crate) mod problem;
pub(crate) mod rounding;
pub(crate) mod series;
mod simulator;
pub(crate) mod substeps;
pub(crate) mod summary;
pub(crate) mod twist;
