//! The constants that suit a kind of adapter. They change the order of sums, never what is summed.

/// lavapipe ends an invocation's loops, silently, after 65,535 iterations in all.
pub(super) const LOOP_BUDGET: usize = 60_000;

/// The most quads that share one running maximum. A lane's packed rows are padded to a multiple of that many.
pub(super) const MAX_QUADS: usize = 4;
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
    /// From this many numbers for a row, the kernel loops over the coordinates instead, with this many rows for a thread.
    pub(crate) wide_from: usize,
    pub(crate) wide_rows: usize,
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
    /// The largest binding, and the most rows in one.
    pub(crate) binding_bytes: usize,
    pub(crate) part_rows: usize,
    /// How long a submission should take.
    pub(crate) submission_seconds: f64,
}

impl Tuning {
    /// Measured on lavapipe, which pays for every load and nothing for a spilled register.
    pub(crate) const SOFTWARE: Self = Self {
        threads: 64,
        pair_threads: 16,
        pair_rows: 16,
        pair_registers: 400,
        wide_from: 51,
        wide_rows: 16,
        busy_threads: 32,
        max_splits: 1,
        panel: 4096,
        tile_bytes: 0,
        window_bytes: 64 << 10,
        unshifted_to: 8,
        large_from: 1 << 23,
        linear_tile: (16, 16),
        binding_bytes: 128 << 20,
        part_rows: 1 << 22,
        submission_seconds: 0.06,
    };

    /// Reasoned from register files and occupancy; not measured. It suits GPUs with caches close to the cores.
    pub(crate) const INTEGRATED: Self = Self {
        pair_threads: 64,
        pair_rows: 4,
        pair_registers: 32,
        wide_from: 33,
        wide_rows: 2,
        busy_threads: 1 << 13,
        max_splits: 8,
        panel: 2048,
        window_bytes: 0,
        unshifted_to: 0,
        linear_tile: (2, 8),
        submission_seconds: 0.03,
        ..Self::SOFTWARE
    };

    /// Likewise not measured: more threads to fill, and fast workgroup memory.
    pub(crate) const DISCRETE: Self = Self {
        pair_threads: 128,
        pair_registers: 64,
        wide_from: 65,
        wide_rows: 4,
        busy_threads: 1 << 16,
        max_splits: 16,
        tile_bytes: 8192,
        ..Self::INTEGRATED
    };

    pub(super) fn for_adapter(info: &wgpu::AdapterInfo) -> Self {
        match info.device_type {
            _ if super::is_software(info) => Self::SOFTWARE,
            wgpu::DeviceType::DiscreteGpu => Self::DISCRETE,
            _ => Self::INTEGRATED,
        }
    }

    /// The quads of this many fields that fit in the window, wherever the first one starts.
    pub(super) fn window_quads(&self, fields: usize) -> usize {
        self.window_bytes.saturating_sub(WINDOW_ALIGNMENT) / (16 * fields) / MAX_QUADS * MAX_QUADS
    }

    /// It depends on N alone, so that a lane's sums are the same in any batch.
    pub(super) fn splits(&self, particles: usize) -> usize {
        (self.busy_threads * self.pair_rows / particles).min(particles / 128).clamp(1, self.max_splits)
    }
}
