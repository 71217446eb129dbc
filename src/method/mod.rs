//! Each algorithm as a graph, what it asks of a model, and the programs that are made from it.

mod algorithms;
mod detour;
pub(crate) mod kind;
pub(crate) mod plan;
mod requirements;
mod twisted;
