//! What a device must do to run the programs of a level.

pub(crate) mod cpu;
pub(crate) mod gpu;
mod interpreter;
mod lattice;
mod substeps;
#[cfg(test)]
mod tests;
#[cfg(any(test, feature = "report"))]
pub(crate) mod trial;

use std::ops::Range;

pub(crate) use cpu::Real;
pub(crate) use interpreter::Interpreter;
pub(crate) use substeps::{Exchange, Supplier, no_substeps};

use crate::error::Result;
use crate::graph::code::Code;
use crate::graph::substeps::{Substep, Substeps};
use crate::graph::{Id, Level};
use crate::random::Key;

/// The extent of the work in hand. A lane is one run of a filter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Frame {
    pub(crate) lanes: usize,
    /// In each lane.
    pub(crate) rows: usize,
    /// The noise's counter for this step.
    pub(crate) stream: u32,
}

/// What a machine runs on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Processor {
    Cpu,
    SoftwareGpu,
    HardwareGpu,
}

/// A device's buffers for one [`Code`]. The host sees values by rows,
/// lane after lane, and only those of the current frame.
pub(crate) trait Machine<T>: Send {
    fn processor(&self) -> Processor;
    /// Another machine on the same device, for at most `lanes` lanes of `rows` rows. It uses no threads of its own.
    fn sibling(&self, code: &Code, lanes: usize, rows: usize) -> Result<Box<dyn Machine<T>>>;
    fn set_frame(&mut self, frame: Frame);
    fn keys_mut(&mut self) -> &mut [Key];
    /// Each row's ancestor within its lane, in ascending order.
    fn indices_mut(&mut self) -> &mut [u32];
    /// A lane's record of feeds; `None` past the first lane if all lanes share one.
    fn feeds_mut(&mut self, level: Level, lane: usize) -> Option<&mut [T]>;
    /// The caller must fill all of it, unless it has just fetched it.
    fn port_mut(&mut self, id: Id) -> &mut [T];
    fn run(&mut self, segment: usize) -> Result<()>;
    /// Makes ports, and the adjoints of the feeds of some levels, readable.
    fn fetch(&mut self, ports: &[Id], adjoints: &[Level]) -> Result<()>;
    fn port(&self, id: Id) -> &[T];
    /// The adjoints of a record, as with `feeds_mut`. The caller leaves zeros in them.
    fn adjoints_mut(&mut self, level: Level, lane: usize) -> Option<&mut [T]>;
    /// Moves a value to another port of the same width; `from` is left undefined.
    fn carry(&mut self, from: Id, to: Id) -> Result<()>;
    /// Holds for the segments that are run from now on.
    fn set_substep(&mut self, substep: Substep);

    /// Takes the parts of a loop through the substeps of `block`, whose feeds are loaded.
    fn repeat(&mut self, substeps: &Substeps, block: Range<usize>) -> Result<()> {
        substeps::one_by_one(self, substeps, block)
    }
}
