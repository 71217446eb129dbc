//! A machine's buffers, and how its rows are cut into parts that fit a binding.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::device::Gpu;
use super::dispatch::Job;
use super::tuning::Tuning;
use crate::error::Result;
use crate::graph::code::Code;
use crate::graph::{Id, Level, Op};

/// Parts are multiples of this many rows, so that pairs of draws and ranges of shifts do not cross them.
pub(super) const PART_MULTIPLE: usize = 256;

/// Unused rows after each coordinate. A stride that is a power of two would put all of a row in one set of a cache.
const STRIDE_PADDING: usize = 32;

/// What a machine is made for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Capacity {
    pub(crate) lanes: usize,
    pub(crate) rows: usize,
    /// Whether each lane has a record of its own, of constants and of a step's feeds.
    pub(crate) own_constants: bool,
    pub(crate) own_steps: bool,
}

/// A buffer for each part, stored by coordinates.
pub(super) type Tensor = Arc<[wgpu::Buffer]>;

/// Where the records of one level stand in the buffer of feeds, and in that of their adjoints.
#[derive(Clone, Copy)]
pub(super) struct Region {
    pub(super) start: usize,
    pub(super) width: usize,
    /// From one lane's record to the next; 0 if they share one.
    pub(super) stride: usize,
}

pub(super) struct Memory {
    pub(super) gpu: Arc<Gpu>,
    pub(super) capacity: Capacity,
    /// The rows of a lane in each part but the last. There are several parts only with one lane.
    part_rows: usize,
    pub(super) regions: [Region; 2],
    pub(super) feeds: wgpu::Buffer,
    pub(super) adjoints: wgpu::Buffer,
    pub(super) keys: wgpu::Buffer,
    pub(super) indices: Tensor,
    ports: BTreeMap<Id, Tensor>,
    /// Spare tensors, by width.
    spare: HashMap<usize, Vec<Tensor>>,
    /// Buffers that hold a kernel's work between its dispatches, by purpose.
    scratch: HashMap<&'static str, wgpu::Buffer>,
}

/// The rows that fit in a binding, whatever the kernel.
pub(super) fn rows_in_binding(tuning: &Tuning, code: &Code, particles: usize) -> usize {
    let pair_width = |width: usize, d: usize| (tuning.splits(particles) * width).max(2 * d + 5);
    let pairs = code.instructions().filter(|each| matches!(each.op, Op::Pair(..) | Op::PairBack(..)));
    let widest =
        pairs.map(|each| pair_width(each.width, each.args[0].width)).fold(code.max_width(), usize::max);
    ((tuning.binding_bytes - tuning.window_bytes) / 4 / widest)
        .saturating_sub(STRIDE_PADDING)
        .min(tuning.part_rows)
}

impl Region {
    /// The numbers that this many lanes have.
    pub(super) fn len(&self, lanes: usize) -> usize {
        self.width + self.stride * (lanes - 1)
    }
}

impl Memory {
    pub(super) fn new(gpu: &Arc<Gpu>, code: &Code, capacity: Capacity) -> Result<Self> {
        let fitting = rows_in_binding(&gpu.tuning, code, capacity.rows) / PART_MULTIPLE * PART_MULTIPLE;
        let part_rows =
            if capacity.lanes > 1 { capacity.rows } else { capacity.rows.min(fitting.max(PART_MULTIPLE)) };
        let region = |start: usize, width: usize, is_own: bool| Region {
            start,
            width,
            stride: if is_own { width } else { 0 },
        };
        let constants = region(0, code.constants.width, capacity.own_constants);
        let steps = region(constants.len(capacity.lanes), code.slots * code.step_width(), capacity.own_steps);
        let numbers = steps.start + steps.len(capacity.lanes);
        let has_sinks = code.segments.iter().any(|segment| !segment.sinks.is_empty());
        let mut memory = Self {
            gpu: Arc::clone(gpu),
            capacity,
            part_rows,
            regions: [constants, steps],
            feeds: gpu.storage(numbers)?,
            adjoints: gpu.storage(if has_sinks { numbers } else { 0 })?,
            keys: gpu.storage(2 * capacity.lanes)?,
            indices: Arc::new([]),
            ports: BTreeMap::new(),
            spare: HashMap::new(),
            scratch: HashMap::new(),
        };
        memory.indices = memory.take(1)?;
        Ok(memory)
    }

    pub(super) fn region(&self, level: Level) -> Region {
        self.regions[level as usize]
    }

    pub(super) fn parts(&self) -> std::ops::Range<usize> {
        0..self.capacity.rows.div_ceil(self.part_rows)
    }

    /// From one coordinate of a row to the next.
    pub(super) fn stride(&self) -> usize {
        self.capacity.lanes * self.part_rows + STRIDE_PADDING
    }

    /// A part's rows within a lane.
    pub(super) fn rows(&self, part: usize) -> std::ops::Range<usize> {
        part * self.part_rows..self.capacity.rows.min((part + 1) * self.part_rows)
    }

    /// The job of a kernel that writes part `own` and reads part `other`.
    pub(super) fn job(&self, own: usize, other: usize) -> Job {
        let (own, other) = (self.rows(own), self.rows(other));
        Job {
            rows: own.len() as u32,
            first_row: own.start as u32,
            other_rows: other.len() as u32,
            other_first_row: other.start as u32,
            particles: self.capacity.rows as u32,
            stride: self.stride() as u32,
            ..Job::default()
        }
    }

    pub(super) fn take(&mut self, width: usize) -> Result<Tensor> {
        match self.spare.entry(width).or_default().pop() {
            Some(tensor) => Ok(tensor),
            None => self.parts().map(|_| self.gpu.storage(width * self.stride())).collect(),
        }
    }

    pub(super) fn give_back(&mut self, width: usize, tensor: Tensor) {
        self.spare.entry(width).or_default().push(tensor);
    }

    /// A port never shares its buffers: segments already planned may still write the spare ones.
    pub(super) fn port(&mut self, id: Id, width: usize) -> Result<Tensor> {
        if !self.ports.contains_key(&id) {
            self.ports.insert(
                id,
                self.parts().map(|_| self.gpu.storage(width * self.stride())).collect::<Result<_>>()?,
            );
        }
        Ok(Arc::clone(&self.ports[&id]))
    }

    pub(super) fn scratch(&mut self, purpose: &'static str, numbers: usize) -> Result<wgpu::Buffer> {
        if self.scratch.get(purpose).is_none_or(|buffer| buffer.size() < 4 * numbers as u64) {
            self.scratch.insert(purpose, self.gpu.storage(numbers)?);
        }
        Ok(self.scratch[purpose].clone())
    }
}
