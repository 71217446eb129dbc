//! What a call means, to the command and to Python alike: how its data are read, when it chooses its own method,
//! and what it tells the user.

mod fitting;
mod predictions;
mod reading;
mod request;
mod vector;
mod wording;

pub use fitting::{Findings, HISTORY_COLUMNS, Splits, history_row};
pub use predictions::{predictions_for, states_of};
pub use reading::{DataRequest, model_in, read_draws, simulation_of, text_of, with_future};
pub use request::Request;
pub use vector::Vector;
pub use wording::{choice_settings, devices, gradient_note, reword_settings, undrawn_note};
