//! Plots. A figure is laid out as plain shapes, which are written as SVG or painted to PNG.

mod axis;
mod calendar;
mod canvas;
mod chart;
mod parts;
mod posterior;
mod residuals;
mod speed;
mod states;
mod time;
mod training;

pub use chart::Figure;
pub(super) use posterior::posterior;
pub use speed::{Speed, SpeedColumn, job_speed, machine_speed};
pub(super) use states::states;
pub use training::TrainingPoint;
pub(super) use training::training;
