//! The GPU back end. The host writes into copies of the buffers, which go to the device just before it needs them.

mod adapter;
mod device;
mod dispatch;
mod draws;
mod flight;
mod fuse;
mod memory;
mod meter;
mod pace;
mod pair;
mod pipeline;
mod planner;
mod pose;
mod record;
mod shader;
mod store;
mod submit;
mod sums;
#[cfg(test)]
pub(crate) mod tests;
mod tuned;
mod tuning;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub use adapter::Adapter;
use adapter::is_software;
pub(crate) use adapter::{adapters, describe};
pub(crate) use device::{Gpu, Surroundings};
use dispatch::Dispatch;
pub(crate) use memory::Capacity;
use memory::Memory;
use planner::Planner;
use record::Download;
#[cfg(feature = "report")]
pub(crate) use store::folder as cache_folder;
use submit::Submitter;
#[cfg(feature = "report")]
pub use {device::is_device_panic, meter::Traffic};
#[cfg(any(test, feature = "report"))]
pub(crate) use {tuned::KNOBS, tuning::Tuning};

use super::{Frame, Machine, Processor};
use crate::error::Result;
use crate::graph::code::Code;
use crate::graph::substeps::Substep;
use crate::graph::{Id, Level};
use crate::random::Key;

/// Keeps a sum over the lanes' blocks within one dispatch's loop budget.
const MAX_LANES: usize = 1 << 14;

/// What the host has changed since the device last saw it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Changed {
    Indices,
    Feeds(Level),
    Port(Id),
}

pub(crate) struct GpuMachine {
    code: Code,
    memory: Memory,
    submitter: Submitter,
    /// Planned and compiled when first needed.
    segments: Vec<Option<Vec<Dispatch>>>,
    frame: Frame,
    substep: Substep,
    changed: BTreeSet<Changed>,
    keys: Vec<Key>,
    uploaded_keys: Vec<Key>,
    indices: Vec<u32>,
    feeds: Vec<f32>,
    adjoints: Vec<f32>,
    /// By rows, as the host sees them.
    ports: BTreeMap<Id, Vec<f32>>,
    transposed: Vec<f32>,
}

/// Calls `visit` with the place of each of `rows` × `width` numbers by rows, and by coordinates.
/// It goes in blocks, so that both stay in the cache.
fn transposing(rows: usize, width: usize, stride: usize, mut visit: impl FnMut(usize, usize)) {
    for first in (0..rows).step_by(64) {
        for k in 0..width {
            (first..rows.min(first + 64)).for_each(|row| visit(row * width + k, k * stride + row));
        }
    }
}

impl GpuMachine {
    pub(crate) fn new(gpu: &Arc<Gpu>, code: &Code, capacity: Capacity) -> Result<Self> {
        let memory = Memory::new(gpu, code, capacity)?;
        Ok(Self {
            code: code.clone(),
            submitter: Submitter::new(gpu)?,
            segments: vec![None; code.segments.len()],
            frame: Frame::default(),
            substep: Substep::default(),
            changed: BTreeSet::new(),
            keys: Vec::new(),
            uploaded_keys: Vec::new(),
            indices: Vec::new(),
            feeds: vec![0.0; memory.feeds.size() as usize / 4],
            adjoints: vec![0.0; memory.feeds.size() as usize / 4],
            ports: BTreeMap::new(),
            transposed: Vec::new(),
            memory,
        })
    }

    /// The most lanes of this many particles that one machine can hold; 0 if even one needs several parts.
    pub(crate) fn max_lanes(gpu: &Gpu, code: &Code, particles: usize) -> usize {
        (memory::rows_in_binding(&gpu.tuning, code, particles)
            / particles.next_multiple_of(4 * tuning::MAX_BUNDLES))
        .min(MAX_LANES)
    }

    /// Plans those of `segments` that are not yet, and compiles their kernels.
    pub(crate) fn prepare(&mut self, segments: std::ops::Range<usize>) -> Result<()> {
        let mut planned = Vec::new();
        for segment in segments.filter(|&segment| self.segments[segment].is_none()) {
            let dispatches =
                Planner::plan(&self.code, &self.code.segments[segment], &mut self.memory, &self.submitter)?;
            planned.push((segment, dispatches));
        }
        if !planned.is_empty() {
            let dispatches = planned.iter().flat_map(|(_, dispatches)| dispatches);
            self.memory.gpu.compile(dispatches.map(|dispatch| &*dispatch.pipeline))?;
            planned.into_iter().for_each(|(segment, dispatches)| self.segments[segment] = Some(dispatches));
        }
        Ok(())
    }

    fn count(&self) -> usize {
        self.frame.lanes * self.frame.rows
    }

    /// The rows in use of a part, counted over all lanes.
    fn rows(&self, part: usize) -> std::ops::Range<usize> {
        let rows = self.memory.rows(part);
        rows.start..rows.start + self.frame.lanes * rows.len()
    }

    /// The numbers of a level's records that are in use.
    fn records(&self, level: Level, lanes: usize) -> std::ops::Range<usize> {
        let region = self.memory.region(level);
        region.start..region.start + region.len(lanes)
    }

    fn record(&self, level: Level, lane: usize) -> Option<std::ops::Range<usize>> {
        let region = self.memory.region(level);
        let start = region.start + lane * region.stride;
        (lane == 0 || region.stride > 0).then(|| start..start + region.width)
    }

    fn upload_changes(&mut self) -> Result<()> {
        if !self.uploaded_keys.starts_with(&self.keys) {
            self.submitter.upload(&self.memory.keys, 0, bytemuck::cast_slice(&self.keys))?;
            self.uploaded_keys.clone_from(&self.keys);
        }
        while let Some(changed) = self.changed.pop_first() {
            match changed {
                Changed::Feeds(level) => {
                    let numbers = self.records(level, self.memory.capacity.lanes);
                    self.submitter.upload(
                        &self.memory.feeds,
                        numbers.start,
                        bytemuck::cast_slice(&self.feeds[numbers]),
                    )?;
                }
                Changed::Indices => {
                    for part in self.memory.parts() {
                        let indices = &self.indices[self.rows(part)];
                        self.submitter.upload(
                            &self.memory.indices[part],
                            0,
                            bytemuck::cast_slice(indices),
                        )?;
                    }
                }
                Changed::Port(id) => self.upload_port(id)?,
            }
        }
        Ok(())
    }

    fn upload_port(&mut self, id: Id) -> Result<()> {
        let (width, stride) = (self.code.ports[&id], self.memory.stride());
        for (part, buffer) in self.memory.port(id, width)?.iter().enumerate() {
            let rows = self.rows(part);
            let mut values = &self.ports[&id][rows.start * width..rows.end * width];
            if width > 1 {
                self.transposed.resize(width * stride, 0.0);
                transposing(rows.len(), width, stride, |by_rows, by_coordinates| {
                    self.transposed[by_coordinates] = values[by_rows]
                });
                values = &self.transposed;
            }
            self.submitter.upload(buffer, 0, bytemuck::cast_slice(values))?;
        }
        Ok(())
    }

    fn host_port(&mut self, id: Id) -> &mut [f32] {
        let (len, port) = (self.count() * self.code.ports[&id], self.ports.entry(id).or_default());
        port.resize(len, 0.0);
        port
    }
}

impl Machine<f32> for GpuMachine {
    fn processor(&self) -> Processor {
        if is_software(&self.memory.gpu.info) { Processor::SoftwareGpu } else { Processor::HardwareGpu }
    }

    fn sibling(&self, code: &Code, lanes: usize, rows: usize) -> Result<Box<dyn Machine<f32>>> {
        Ok(Box::new(Self::new(&self.memory.gpu, code, Capacity { lanes, rows, ..Capacity::default() })?))
    }

    fn set_frame(&mut self, frame: Frame) {
        self.frame = frame;
    }

    fn keys_mut(&mut self) -> &mut [Key] {
        self.keys.resize(self.frame.lanes, Key::default());
        &mut self.keys
    }

    fn indices_mut(&mut self) -> &mut [u32] {
        self.changed.insert(Changed::Indices);
        self.indices.resize(self.count(), 0);
        &mut self.indices
    }

    fn feeds_mut(&mut self, level: Level, lane: usize) -> Option<&mut [f32]> {
        self.changed.insert(Changed::Feeds(level));
        self.record(level, lane).map(|numbers| &mut self.feeds[numbers])
    }

    fn port_mut(&mut self, id: Id) -> &mut [f32] {
        self.changed.insert(Changed::Port(id));
        self.host_port(id)
    }

    fn run(&mut self, segment: usize) -> Result<()> {
        self.upload_changes()?;
        self.prepare(segment..segment + 1)?;
        self.submitter.begin_run();
        self.segments[segment].iter().flatten().try_for_each(|dispatch| {
            let dispatch = draws::in_substep(dispatch, self.substep, &self.code, &self.memory);
            self.submitter.dispatch(&dispatch, self.frame)
        })
    }

    fn set_substep(&mut self, substep: Substep) {
        self.substep = substep;
    }

    fn fetch(&mut self, ports: &[Id], adjoints: &[Level]) -> Result<()> {
        self.upload_changes()?;
        let (mut downloads, mut destinations, stride) = (Vec::new(), Vec::new(), self.memory.stride());
        for &id in ports {
            let width = self.code.ports[&id];
            self.host_port(id);
            for (part, buffer) in self.memory.port(id, width)?.iter().enumerate() {
                let rows = self.rows(part);
                downloads.push(Download {
                    buffer: buffer.clone(),
                    numbers: 0..(width - 1) * stride + rows.len(),
                    clears: false,
                });
                destinations.push((id, width, rows));
            }
        }
        let has_sinks = self.memory.adjoints.size() == self.memory.feeds.size();
        let records = adjoints
            .iter()
            .map(|&level| self.records(level, self.frame.lanes))
            .filter(|numbers| has_sinks && !numbers.is_empty());
        downloads.extend(records.map(|numbers| Download {
            buffer: self.memory.adjoints.clone(),
            numbers,
            clears: true,
        }));
        self.submitter.read(&downloads, |position, numbers| {
            let Some((id, width, rows)) = destinations.get(position) else {
                return self.adjoints[downloads[position].numbers.clone()].copy_from_slice(numbers);
            };
            let port = &mut self.ports.entry(*id).or_default()[rows.start * width..rows.end * width];
            if *width == 1 {
                port.copy_from_slice(numbers);
            } else {
                transposing(rows.len(), *width, stride, |by_rows, by_coordinates| {
                    port[by_rows] = numbers[by_coordinates]
                });
            }
        })
    }

    fn port(&self, id: Id) -> &[f32] {
        &self.ports[&id]
    }

    fn adjoints_mut(&mut self, level: Level, lane: usize) -> Option<&mut [f32]> {
        self.record(level, lane).map(|numbers| &mut self.adjoints[numbers])
    }

    fn carry(&mut self, from: Id, to: Id) -> Result<()> {
        if from != to {
            self.upload_changes()?;
            let width = self.code.ports[&to];
            let (from, to) = (self.memory.port(from, width)?, self.memory.port(to, width)?);
            from.iter().zip(to.iter()).try_for_each(|(from, to)| self.submitter.copy(from, to))?;
        }
        Ok(())
    }
}
