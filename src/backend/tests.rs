//! One table of cases drives every kernel, on every back end and tuning, against the f64 oracle;
//! and the oracle against plain formulas.

mod draws;
mod elementwise;
mod pairs;
mod rows;

use std::sync::{Arc, LazyLock};

use rand_distr::{Distribution, StandardNormal};

use super::cpu::{Compiled, Cpu, convert};
use super::gpu::{Capacity, Gpu, GpuMachine, Tuning};
use super::{Frame, Interpreter, Machine, Real};
use crate::graph::code::{Code, Program, Request};
use crate::graph::{Graph, Id, Input, Level};
use crate::random::{HostRng, Purpose};

/// Cuts everything small: parts of 256 rows, short panels, and a submission for every few workgroups.
const CRAMPED: Tuning = Tuning {
    part_rows: 256,
    panel: 48,
    submission_seconds: 1e-4,
    pair_rows: 2,
    busy_threads: 128,
    max_splits: 3,
    ..Tuning::INTEGRATED
};

/// Every tuning of the table, on whatever adapter there is. Without one, the tests fail with advice.
pub(super) static GPUS: LazyLock<Vec<(&str, Arc<Gpu>)>> = LazyLock::new(|| {
    // The hardware tunings would only reach their full tiles on clouds too large for a test.
    let eager = |tuning: Tuning| Tuning { busy_threads: 256, ..tuning };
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
        let mut gpu = Gpu::open(None).unwrap_or_else(|error| panic!("{error}"));
        gpu.tuning = tuning;
        (name, Arc::new(gpu))
    };
    tunings.map(open).into()
});

/// A small graph with its inputs. Values are rounded to f32, so that all back ends start alike.
pub(super) struct Case {
    pub(super) graph: Graph,
    pub(super) frame: Frame,
    pub(super) indices: Vec<u32>,
    rng: HostRng,
    values: Vec<(Id, Vec<f64>)>,
}

struct Prepared {
    code: Code,
    program: Program,
    outputs: Vec<Id>,
}

impl Case {
    pub(super) fn new(lanes: usize, rows: usize) -> Self {
        let rng = HostRng::new(7, Purpose::Simulate, (lanes * 1000 + rows) as u64);
        Self {
            graph: Graph::default(),
            frame: Frame { lanes, rows, stream: 6 },
            indices: Vec::new(),
            rng,
            values: Vec::new(),
        }
    }

    pub(super) fn normals(&mut self, count: usize) -> Vec<f64> {
        StandardNormal.sample_iter(&mut self.rng).take(count).collect()
    }

    fn keep(&mut self, id: Id, values: Vec<f64>) -> Id {
        self.values.push((id, values.into_iter().map(|value| f64::from(value as f32)).collect()));
        id
    }

    pub(super) fn given(&mut self, width: usize, values: Vec<f64>) -> Id {
        let name = self.graph.noise(self.values.len() + 1);
        let id = self.graph.input(Input::Seed(name), width);
        self.keep(id, values)
    }

    /// An input whose entries are `shape` of standard normals.
    pub(super) fn random(&mut self, width: usize, shape: impl Fn(f64) -> f64) -> Id {
        let values =
            self.normals(self.frame.lanes * self.frame.rows * width).into_iter().map(shape).collect();
        self.given(width, values)
    }

    pub(super) fn param(&mut self, width: usize) -> Id {
        let (id, values) = (self.graph.input(Input::Param(self.values.len()), width), self.normals(width));
        self.keep(id, values)
    }

    pub(super) fn values(&self, id: Id) -> &[f64] {
        &self.values.iter().find(|(known, _)| *known == id).unwrap().1
    }

    /// With `adjoints`, those of the inputs follow the outputs, and those of the parameters come last.
    fn prepare(&mut self, outputs: &[Id], adjoints: bool) -> Prepared {
        let known: Vec<Id> = self.values.iter().map(|(id, _)| *id).collect();
        let seeds: Vec<(Id, Id)> = outputs
            .iter()
            .filter(|_| adjoints)
            .map(|&id| (id, self.random(self.graph[id].width, |z| z)))
            .collect();
        let inputs: Vec<_> = known.iter().map(|&id| self.graph[id].op.clone()).collect();
        let back = self
            .graph
            .reverse(Level::Particle, &seeds, &|input| inputs.contains(&crate::graph::Op::Input(input)));
        let outputs: Vec<Id> = outputs
            .iter()
            .copied()
            .chain(back.inputs.iter().rev().map(|&(_, id)| id))
            .map(|id| self.graph.resolve(id))
            .collect();
        let mut code = Code::new(Level::Particle, 1);
        let program = code
            .program(&self.graph, &Request { outputs: &outputs, sinks: &back.sinks, ..Request::default() });
        Prepared { code, program, outputs }
    }

    /// The value of a feed: a parameter, a literal, or a transpose of a parameter.
    fn feed(&self, id: Id) -> Vec<f64> {
        match &self.graph[id].op {
            crate::graph::Op::Literal(bits) => bits.iter().map(|&bits| f64::from_bits(bits)).collect(),
            crate::graph::Op::Transpose(rows) => {
                let matrix = self.values(self.graph[id].args[0]);
                (0..matrix.len()).map(|e| matrix[e % rows * (matrix.len() / rows) + e / rows]).collect()
            }
            crate::graph::Op::Spread => vec![self.feed(self.graph[id].args[0])[0]; self.graph[id].width],
            crate::graph::Op::Input(_) => self.values(id).to_vec(),
            other => panic!("the cases have no feed made by {other:?}"),
        }
    }

    fn run<T: Real>(&self, prepared: &Prepared, machine: &mut dyn Machine<T>) -> Vec<Vec<f64>> {
        machine.set_frame(self.frame);
        machine.keys_mut().iter_mut().zip(1..).for_each(|(key, lane)| *key = [lane, 99]);
        if !self.indices.is_empty() {
            machine.indices_mut().copy_from_slice(&self.indices);
        }
        for (&id, place) in &prepared.code.constants.places {
            convert(&self.feed(id), &mut machine.feeds_mut(Level::Constant, 0).unwrap()[place.clone()]);
        }
        prepared.program.inputs.iter().for_each(|&(_, id)| convert(self.values(id), machine.port_mut(id)));
        Interpreter::default().run(machine, &prepared.program, self.frame).unwrap();
        machine.fetch(&prepared.outputs, &[Level::Constant]).unwrap();
        let in_f64 = |values: &[T]| values.iter().map(|value| value.get()).collect::<Vec<f64>>();
        let mut results: Vec<Vec<f64>> =
            prepared.outputs.iter().map(|&id| in_f64(machine.port(id))).collect();
        let adjoints = machine.adjoints_mut(Level::Constant, 0).unwrap();
        results
            .extend(prepared.code.constants.sunk_places.iter().map(|place| in_f64(&adjoints[place.clone()])));
        results
    }

    /// Checks the CPU's f32 and the first `gpus` tunings against the oracle, and returns what the oracle gives.
    /// An error counts against the larger of its value and `floor` times the output's typical size.
    pub(super) fn check(&mut self, name: &str, outputs: &[Id], options: Check) -> Vec<Vec<f64>> {
        let prepared = self.prepare(outputs, options.adjoints);
        let compiled = Compiled::new(&prepared.code);
        let oracle = self.run::<f64>(&prepared, &mut Cpu::new(&compiled, true));
        let single = self.run::<f32>(&prepared, &mut Cpu::new(&compiled, false));
        assert!(
            single == self.run::<f32>(&prepared, &mut Cpu::new(&compiled, true)),
            "{name}: threads change the result"
        );
        agree(&format!("{name} on the CPU"), &single, &oracle, options);
        // Only on request, as under emulation: a missing adapter is a failure.
        if std::env::var("VMPF_TEST_KERNELS").is_ok_and(|kernels| kernels == "cpu") {
            return oracle;
        }
        for (tuning, gpu) in GPUS.iter().take(options.gpus) {
            let capacity = Capacity { lanes: self.frame.lanes, rows: self.frame.rows, ..Capacity::default() };
            let mut machine = GpuMachine::new(gpu, &prepared.code, capacity).unwrap();
            // The second run finds the first one's values in every buffer.
            for _ in 0..options.runs {
                agree(
                    &format!("{name} on the GPU, {tuning}"),
                    &self.run(&prepared, &mut machine),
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
        let typical =
            (expected.iter().map(|value| value * value).sum::<f64>() / expected.len() as f64).sqrt();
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
