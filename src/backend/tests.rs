//! One table of cases drives every kernel, on every back end and tuning, against the f64 oracle;
//! and the oracle against plain formulas.

mod draws;
mod elementwise;
mod lattice;
mod pairs;
mod rows;

use std::sync::{Arc, LazyLock};

use super::cpu::{Compiled, Cpu};
use super::gpu::{Gpu, Tuning};
use super::trial::case::Case;
use super::trial::typical;
use crate::graph::Id;

/// Cuts everything small: parts of 256 rows, short panels, and a submission for every few workgroups.
const CRAMPED: Tuning = Tuning {
    part_rows: 256,
    panel: 48,
    submission_seconds: 1e-4,
    first_rate: 1e8,
    pair_rows: 2,
    busy_threads: 128,
    max_splits: 3,
    ..Tuning::INTEGRATED
};

/// Every tuning of the table, on whatever adapter there is. Without one, the tests fail with advice.
pub(super) static GPUS: LazyLock<Vec<(&str, Arc<Gpu>)>> = LazyLock::new(|| {
    // The hardware tunings would only reach their full tiles on clouds too large for a test.
    let eager = |tuning: Tuning| Tuning { busy_threads: 304, large_from: 1 << 21, ..tuning };
    let tunings = [
        ("software", Tuning::SOFTWARE),
        (
            "software, as if large",
            Tuning {
                large_from: 0,
                window_bytes: 16 << 10,
                part_rows: 512,
                pair_rows: 4,
                ..Tuning::SOFTWARE
            },
        ),
        ("integrated", eager(Tuning::INTEGRATED)),
        ("discrete", eager(Tuning::DISCRETE)),
        ("cramped", CRAMPED),
    ];
    let open = |(name, tuning)| {
        let mut gpu = super::gpu::tests::open();
        gpu.tuning = tuning;
        (name, Arc::new(gpu))
    };
    tunings.map(open).into()
});

impl Case {
    /// Checks the CPU's f32 and the first `gpus` tunings against the oracle, and returns what the oracle gives.
    /// An error counts against the larger of its value and `floor` times the output's typical size.
    pub(super) fn check(&mut self, name: &str, outputs: &[Id], options: Check) -> Vec<Vec<f64>> {
        let prepared = self.prepare(outputs, options.adjoints);
        let compiled = Compiled::new(&prepared.code);
        let oracle = self.run::<f64>(&prepared, &mut Cpu::new(&compiled, true)).unwrap();
        let single = self.run::<f32>(&prepared, &mut Cpu::new(&compiled, false)).unwrap();
        assert!(
            single == self.run::<f32>(&prepared, &mut Cpu::new(&compiled, true)).unwrap(),
            "{name}: threads change the result"
        );
        agree(&format!("{name} on the CPU"), &single, &oracle, options);
        // Only on request, as under emulation: a missing adapter is a failure.
        if std::env::var("VMPF_TEST_KERNELS").is_ok_and(|kernels| kernels == "cpu") {
            return oracle;
        }
        for (tuning, gpu) in GPUS.iter().take(options.gpus) {
            let mut machine = self.machine_on(gpu, &prepared).unwrap();
            // The second run finds the first one's values in every buffer.
            for _ in 0..options.runs {
                agree(
                    &format!("{name} on the GPU, {tuning}"),
                    &self.run(&prepared, &mut machine).unwrap(),
                    &oracle,
                    options,
                );
            }
        }
        oracle
    }
}

#[derive(Clone, Copy)]
pub(super) struct Check {
    pub(super) tolerance: f64,
    pub(super) floor: f64,
    pub(super) adjoints: bool,
    pub(super) gpus: usize,
    pub(super) runs: usize,
}

pub(super) const USUAL: Check =
    Check { tolerance: 2e-5, floor: 1.0, adjoints: true, gpus: usize::MAX, runs: 2 };

pub(super) fn agree(name: &str, found: &[Vec<f64>], expected: &[Vec<f64>], options: Check) {
    assert_eq!(found.len(), expected.len(), "{name}");
    for (output, (found, expected)) in found.iter().zip(expected).enumerate() {
        assert_eq!(found.len(), expected.len(), "{name}");
        let typical = typical(expected);
        assert!(typical.is_finite(), "{name}, output {output}: no values, or some that are not finite");
        for (at, (found, expected)) in found.iter().zip(expected).enumerate() {
            let allowed = options.tolerance * expected.abs().max(options.floor * typical) + 1e-25;
            assert!(
                (found - expected).abs() <= allowed,
                "{name}, output {output}, entry {at}: {found}, expected {expected} ± {allowed:e}"
            );
        }
    }
}
