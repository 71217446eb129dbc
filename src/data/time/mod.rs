//! Time labels as times.

mod step;

pub(crate) use step::Step;
