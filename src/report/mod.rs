//! Results as the `vmpf` command shows them: tables, text, JSON and plots, and its gallery of models.
//! This module needs the feature `report`.
//!
//! ```
//! use vmpf::report::{EstimateReport, StateReport};
//! use vmpf::{Device, Engine, Model, StateOptions};
//!
//! let model = Model::from_file("models/nile.toml")?;
//! let data = model.read_data("data/nile.csv")?;
//! let mut filter = Engine::new(Device::Cpu)?.filter(&model, &data).particles(64).build()?;
//! print!("{}", EstimateReport::new(&filter.bound(4)?));
//!
//! let states = filter.states(&StateOptions::default())?;
//! let report = StateReport::new(&data, &states)?;
//! assert_eq!(report.table().columns()[..3], ["step", "year", "x0_mean"]);
//! report.table().write_csv(std::io::stdout())?;
//! assert!(report.figure("The Nile").to_svg().starts_with("<svg"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Column names and JSON keys are kept from release to release, and more may join them. The wording of
//! text and the look of plots may change.

mod call;
mod device;
mod estimate;
mod fit;
mod format;
mod gallery;
mod plot;
mod posterior;
mod simulation;
mod states;
mod table;
mod uncertainty;

pub use estimate::EstimateReport;
pub use fit::FitReport;
pub use gallery::{GalleryEntry, gallery};
pub use plot::{Figure, TrainingPoint};
pub use posterior::PosteriorReport;
pub use states::StateReport;
pub use table::{Cell, Table};

/// What only the `vmpf` command and the Python package need. This is not part of the API: it may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use super::call::{
        DataRequest, Findings, HISTORY_COLUMNS, Request, Splits, Vector, choice_settings, devices,
        gradient_note, history_row, model_in, predictions_for, read_draws, reword_settings, simulation_of,
        states_of, text_of, undrawn_note, with_future,
    };
    pub use super::device::{check_kernels, take_traffic, tune, tuning_of};
    pub use super::format::{aligned, counted, duration, megabytes, nats, rounded};
    pub use super::plot::{Speed, SpeedColumn, job_speed, machine_speed};
    pub use super::states::StreamTable;
    pub use super::table::write_csv_row;
    pub use crate::backend::gpu::{Traffic, is_device_panic};
    pub use crate::backend::trial::{Verdict, tune::Attempt};
    pub use crate::data::{Column, DataSource, Frame};
    pub use crate::interrupt::Interrupt;
    pub use crate::model::Folder;
}
