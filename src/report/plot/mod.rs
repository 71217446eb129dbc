//! Plots. A figure is laid out as plain shapes, which are written as SVG or painted to PNG.

mod axis;
mod canvas;
mod chart;
mod figures;
mod posterior;

pub use chart::Figure;
pub use figures::{Speed, SpeedColumn, TrainingPoint, job_speed, machine_speed};
pub(super) use figures::{states, training};
pub(super) use posterior::posterior;
