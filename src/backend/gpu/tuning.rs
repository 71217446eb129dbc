//! The constants that suit a kind of adapter. They change the order of sums, never what is summed.

/// lavapipe ends an invocation's loops, silently, after 65,535 iterations in all.
pub(super) const LOOP_BUDGET: usize = 60_000;

/// The most bundles that share one running maximum. A lane's packed rows are padded to a multiple of that many.
pub(super) const MAX_BUNDLES: usize = 4;
/// The fewest columns that a thread meets in one dispatch.
const NARROWEST_PANEL: usize = 64;
/// The largest alignment that a device may ask of a uniform buffer's offset.
pub(super) const WINDOW_ALIGNMENT: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Tuning {
    /// The invocations in a workgroup of the kernels that take a row for each thread.
    pub(crate) threads: usize,
    /// The same for the pair kernel; a power of two.
    pub(crate) pair_threads: usize,
    /// The most rows that a thread of the pair kernel takes, and the most numbers that they may hold.
    pub(crate) pair_rows: usize,
    pub(crate) pair_registers: usize,
    /// The rows that the forward pass scores together; a power of two. With few, their scores stay in a
    /// processor's registers. With all, a GPU need not keep the columns that it has loaded.
    pub(crate) row_group: usize,
    /// From this many numbers for a row, the kernel loops over the coordinates instead, with this many rows for a thread.
    pub(crate) wide_from: usize,
    pub(crate) wide_rows: usize,
    /// The adjoint by rows does so past this dimension too, with a shared sd and with own ones, since a column must
    /// fit in the scalar registers.
    pub(crate) widest_by_rows: [usize; 2],
    /// From this many numbers for a row of the other side, the adjoint meets those rows one at a time, not four.
    pub(crate) singly_from: usize,
    /// The threads that fill the device. Columns are split, and rows for each thread cut, to reach it.
    pub(crate) busy_threads: usize,
    pub(crate) max_splits: usize,
    /// The most columns that a thread meets in one dispatch.
    pub(crate) panel: usize,
    /// The workgroup memory that columns are staged in; 0 to read them straight from storage.
    pub(crate) tile_bytes: usize,
    /// The uniform buffer that a large cloud's columns are read through instead; 0 for none.
    pub(crate) window_bytes: usize,
    /// Up to this dimension, a large cloud is first summed with no running maximum. That needs a
    /// driver whose overflow gives a large number, no tile and no splits.
    pub(crate) unshifted_to: usize,
    /// The pairs × (d + 4) from which a cloud is large.
    pub(crate) large_from: usize,
    /// A thread's rows and outputs in a matrix product.
    pub(crate) linear_tile: (usize, usize),
    /// The most threads that share a sum over rows; a power of two.
    pub(crate) team: usize,
    /// The largest binding, and the most rows in one.
    pub(crate) binding_bytes: usize,
    pub(crate) part_rows: usize,
    /// How long a submission should take, if the round trip is short.
    pub(crate) submission_seconds: f64,
    /// The operations on one number that an untried kernel is taken to do in a second: those of a slow device.
    pub(crate) first_rate: f64,
}

impl Tuning {
    /// Measured on lavapipe, which pays for every load and nothing for a spilled register.
    pub(crate) const SOFTWARE: Self = Self {
        threads: 64,
        pair_threads: 16,
        pair_rows: 16,
        pair_registers: 400,
        row_group: 1,
        wide_from: 51,
        wide_rows: 16,
        widest_by_rows: [usize::MAX; 2],
        singly_from: usize::MAX,
        busy_threads: 32,
        max_splits: 1,
        panel: 4096,
        tile_bytes: 0,
        window_bytes: 64 << 10,
        unshifted_to: 8,
        large_from: 1 << 23,
        linear_tile: (16, 16),
        team: 1,
        binding_bytes: 128 << 20,
        part_rows: 1 << 22,
        submission_seconds: 0.06,
        first_rate: 4e9,
    };

    /// Chosen by AMD's machine code for the kernels; not timed. It suits GPUs with caches close to the cores.
    pub(crate) const INTEGRATED: Self = Self {
        pair_threads: 64,
        pair_rows: 4,
        pair_registers: 56,
        row_group: usize::MAX,
        wide_from: 105,
        wide_rows: 2,
        widest_by_rows: [32, 25],
        singly_from: 9,
        busy_threads: 1 << 13,
        max_splits: 8,
        panel: 2048,
        window_bytes: 0,
        unshifted_to: 0,
        linear_tile: (2, 8),
        team: 32,
        submission_seconds: 0.03,
        first_rate: 1e11,
        ..Self::SOFTWARE
    };

    /// Likewise not timed: more threads to fill, and fast workgroup memory.
    pub(crate) const DISCRETE: Self = Self {
        pair_threads: 128,
        pair_registers: 104,
        wide_rows: 4,
        widest_by_rows: [usize::MAX; 2],
        busy_threads: 1 << 16,
        max_splits: 16,
        tile_bytes: 8192,
        first_rate: 4e11,
        ..Self::INTEGRATED
    };

    pub(super) fn for_adapter(info: &wgpu::AdapterInfo) -> Self {
        match info.device_type {
            _ if super::is_software(info) => Self::SOFTWARE,
            wgpu::DeviceType::DiscreteGpu => Self::DISCRETE,
            // Apple's chips all count as integrated, but have from 1,024 to 10,240 arithmetic units.
            _ if info.name.starts_with("Apple") => {
                let is_large = ["Pro", "Max", "Ultra"].iter().any(|word| info.name.contains(word));
                Self {
                    busy_threads: if is_large { 1 << 16 } else { 1 << 15 },
                    max_splits: 16,
                    ..Self::INTEGRATED
                }
            }
            _ => Self::INTEGRATED,
        }
    }

    /// The bundles of this many vectors that fit in the window, wherever the first one starts.
    pub(super) fn window_bundles(&self, vectors: usize) -> usize {
        self.window_bytes.saturating_sub(WINDOW_ALIGNMENT) / (16 * vectors) / MAX_BUNDLES * MAX_BUNDLES
    }

    /// The columns that a thread meets in one dispatch, at this much work for each. Submissions are never
    /// cut finer than what fills the device, so that much must be safe on a slow one.
    pub(super) fn columns(&self, column_work: usize) -> usize {
        let safe_work = 4.0 * self.first_rate * self.submission_seconds;
        ((safe_work / (self.busy_threads * column_work) as f64) as usize).max(NARROWEST_PANEL).min(self.panel)
    }

    /// It depends on N alone, so that a lane's sums are the same in any batch.
    pub(super) fn splits(&self, particles: usize) -> usize {
        (self.busy_threads * self.pair_rows / particles).min(particles / 128).clamp(1, self.max_splits)
    }
}
