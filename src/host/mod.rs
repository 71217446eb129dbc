//! What no particle changes, in f64: the feeds of the particles' programs, the model's laws, and the Kalman filter.

pub(crate) mod feeder;
pub(crate) mod kalman;
pub(crate) mod laws;
pub(crate) mod levels;
pub(crate) mod problem;
pub(crate) mod series;
pub(crate) mod summary;
