//! Hidden states: filtered, smoothed and forecast, from a file or a stream; and simulation.

mod auto;
mod exact;
mod lookahead;
mod particles;
mod residuals;
mod simulate;
mod smooth;
mod stream;
mod table;
mod tracker;

pub(crate) use residuals::inverse_normal;
pub use simulate::{SimulateOptions, Simulation};
pub use stream::Stream;
pub use table::{StateOptions, StateRow, States, Trajectory};
