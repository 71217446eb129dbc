//! What each way of summing costs on each kind of processor, in nanoseconds of one host core. They are
//! constants, so that no choice depends on a clock, a batch or the threads.

use crate::backend::Processor;

/// The host's share of a row and a component in the two stages, for each axis.
const TWO_STAGE_POINT: f64 = 20.0;
/// A row and a component in the three stages, by the size of the state; and a node, for each axis.
const THREE_STAGE_POINT: [f64; 3] = [35.0, 120.0, 1100.0];
const THREE_STAGE_NODE: f64 = 12.0;

pub(super) struct Costs {
    /// A pair at d = 1: in the exact kernel with a shared sd, and in a tile.
    exact_pair: f64,
    tile_pair: f64,
    /// Moving one of a tile's rows in and out.
    tile_row: f64,
    /// A round trip to the device.
    call: f64,
    /// The sides that a tile may have. A GPU compiles pipelines for each.
    sides: &'static [usize],
    /// The rows of all tiles that a machine takes at once, and the most machines for one sum.
    pub(super) batch_rows: usize,
    pub(super) tasks: usize,
    /// The three stages run on the host. A GPU leaves them only the states for which its own two have many nodes.
    pub(super) three_stages_from: usize,
}

/// A pair's cost grows with the state.
fn growth(d: usize) -> f64 {
    (d + 5) as f64 / 6.0
}

impl Costs {
    const CPU: Self = Self {
        exact_pair: 0.09,
        tile_pair: 0.16,
        tile_row: 8.0,
        call: 2e3,
        sides: &[32, 64, 128, 256, 512],
        batch_rows: 1 << 10,
        tasks: 32,
        three_stages_from: 1,
    };

    /// Measured on lavapipe.
    const SOFTWARE: Self = Self {
        exact_pair: 0.4,
        tile_pair: 0.8,
        tile_row: 40.0,
        call: 5e5,
        sides: &[64, 256, 1024],
        batch_rows: 1 << 17,
        tasks: 1,
        three_stages_from: 2,
    };

    /// Reasoned, for a device as fast as five cores' worth of the exact kernel for each core; not measured.
    const HARDWARE: Self = Self { exact_pair: 0.018, tile_pair: 0.03, call: 3e6, ..Self::SOFTWARE };

    pub(super) fn of(processor: Processor) -> &'static Self {
        match processor {
            Processor::Cpu => &Self::CPU,
            Processor::SoftwareGpu => &Self::SOFTWARE,
            Processor::HardwareGpu => &Self::HARDWARE,
        }
    }

    pub(super) fn exact(&self, n: f64, d: usize, own_sd: bool) -> f64 {
        n * n * self.exact_pair * growth(d) * if own_sd { 1.5 } else { 1.0 }
    }

    /// Of one row of a rectangle's longer side.
    fn tiled(&self, short: f64, side: usize, d: usize) -> f64 {
        (short / side as f64).ceil() * (side as f64 * self.tile_pair + self.tile_row) * growth(d)
    }

    pub(super) fn tile_side(&self, short: f64, d: usize) -> usize {
        let cheaper =
            |a: usize, b: usize| if self.tiled(short, b, d) < self.tiled(short, a, d) { b } else { a };
        self.sides.iter().copied().fold(self.sides[0], cheaper)
    }

    pub(super) fn rectangle(&self, rows: f64, columns: f64, d: usize) -> f64 {
        let (short, long) = (rows.min(columns), rows.max(columns));
        if short == 0.0 { 0.0 } else { self.call + long * self.tiled(short, self.tile_side(short, d), d) }
    }

    /// How many rows can be summed over `n` columns for this much.
    pub(super) fn rows_within(&self, cost: f64, n: f64, d: usize) -> usize {
        (n * cost / self.rectangle(n, n, d)) as usize
    }

    pub(super) fn two_stages(&self, n: f64, nodes: f64, d: usize) -> f64 {
        self.call + n * d as f64 * TWO_STAGE_POINT + 2.0 * self.rectangle(n, nodes, d)
    }

    pub(super) fn three_stages(&self, n: f64, nodes: f64, d: usize) -> f64 {
        self.call + n * THREE_STAGE_POINT[d - 1] + nodes * d as f64 * THREE_STAGE_NODE
    }
}
