//! `cargo bench`: the kernels alone, on the CPU and on the first adapter. An element is a pair of
//! particles, a normal draw, or a product of two numbers.
//!
//! `cargo bench -- ceiling` and `cargo bench -- host` print tables of docs/performance.md instead.

// The kernels are private to the library, so their modules are compiled in here as well.
#[allow(dead_code, unused_imports, unused_macros)]
#[path = "../src"]
mod private {
    pub(crate) mod backend;
    pub(crate) mod error;
    pub(crate) mod graph;
    pub(crate) mod interrupt;
    pub(crate) mod keyword;
    pub(crate) mod limits;
    pub(crate) mod random;
    pub(crate) mod run {
        mod ancestors;
        pub(crate) mod resample;
        pub(crate) mod weights;
    }
    pub(crate) mod settings;
}
mod tables;

use std::sync::Arc;
use std::time::Duration;

use criterion::{Criterion, Throughput};
use private::{backend, error, graph, interrupt, keyword, limits, random, run, settings};
use rand_distr::{Distribution, StandardNormal};

use backend::cpu::{Compiled, Cpu};
use backend::gpu::{Capacity, Gpu, GpuMachine, Surroundings};
use backend::{Frame, Interpreter, Machine};
use graph::code::{Code, Request};
use graph::{Graph, Id, Input, Level, Reach};
use random::{HostRng, Purpose};

const PARTICLES: usize = 4096;

struct Kernel {
    name: String,
    graph: Graph,
    output: Id,
    rows: usize,
    elements: usize,
}

fn pair(rows: usize, d: usize, has_own_sd: bool, is_backward: bool) -> Kernel {
    let mut graph = Graph::default();
    let [x, bias, mean] = [(Input::State, d), (Input::LogWeights, 1), (Input::StateAdjoint, d)]
        .map(|(input, width)| graph.input(input, width));
    let precision = has_own_sd.then(|| graph.mul(mean, mean));
    let mut output = graph.log2_mixture(x, bias, mean, precision, Reach::All);
    if is_backward {
        let seed = graph.input(Input::WeightAdjoint, 1);
        output =
            graph.reverse(Level::Particle, &[(output, seed)], &|input| input == Input::LogWeights).inputs[0]
                .1;
    }
    let (sd, passes) =
        (["shared", "own"][usize::from(has_own_sd)], ["forward", "both passes"][usize::from(is_backward)]);
    Kernel { name: format!("pair, {sd} sd, d = {d}, {passes}"), graph, output, rows, elements: rows * rows }
}

fn noise(d: usize) -> Kernel {
    let mut graph = Graph::default();
    let draws = graph.noise(d);
    let output = graph.sum(draws);
    Kernel { name: format!("noise, d = {d}"), graph, output, rows: PARTICLES, elements: PARTICLES * d }
}

fn linear(inner: usize, width: usize) -> Kernel {
    let mut graph = Graph::default();
    let (x, matrix) = (graph.input(Input::State, inner), graph.input(Input::Param(0), inner * width));
    let product = graph.linear(x, matrix);
    let output = graph.sum(product);
    Kernel {
        name: format!("linear, {inner} by {width}"),
        graph,
        output,
        rows: PARTICLES,
        elements: PARTICLES * inner * width,
    }
}

/// A device, and a run of a kernel on it.
type Run = (&'static str, Box<dyn FnMut()>);

fn runs(kernel: &Kernel, gpu: &Arc<Gpu>) -> error::Result<[Run; 2]> {
    let (mut code, outputs) = (Code::new(Level::Particle, 1), [kernel.graph.resolve(kernel.output)]);
    let program = code.program(&kernel.graph, &Request { outputs: &outputs, ..Request::default() });
    let (frame, capacity) = (
        Frame { lanes: 1, rows: kernel.rows, stream: 0 },
        Capacity { lanes: 1, rows: kernel.rows, ..Capacity::default() },
    );
    let machines: [(&str, Box<dyn Machine<f32>>); 2] = [
        ("cpu", Box::new(Cpu::new(&Compiled::new(&code), true))),
        ("gpu", Box::new(GpuMachine::new(gpu, &code, capacity)?)),
    ];
    Ok(machines.map(|(device, mut machine)| -> Run {
        let mut normals = StandardNormal.sample_iter(HostRng::new(0, Purpose::Simulate, 0));
        let mut fill = |values: &mut [f32], mean: f32, sd: f32| {
            values.iter_mut().zip(&mut normals).for_each(|(value, z): (_, f32)| *value = mean + sd * z);
        };
        machine.set_frame(frame);
        machine.keys_mut();
        fill(machine.feeds_mut(Level::Constant, 0).unwrap_or_default(), 0.0, 1.0);
        // As in a filter: the weights sum to about 1, and the particles are their components' means plus noise.
        for &(input, id) in &program.inputs {
            let (mean, sd) = match input {
                Input::LogWeights => (-(kernel.rows as f32).log2(), 1.0),
                Input::StateAdjoint => (0.0, 0.5),
                _ => (0.0, 1.0),
            };
            fill(machine.port_mut(id), mean, sd);
        }
        let (program, mut interpreter) = (program.clone(), Interpreter::default());
        let run = move || {
            let run = interpreter.run(machine.as_mut(), &program, frame);
            run.and_then(|()| machine.fetch(&outputs, &[])).expect("the device works");
        };
        (device, Box::new(run))
    }))
}

fn measure(criterion: &mut Criterion, kernel: &Kernel, gpu: &Arc<Gpu>) -> error::Result<()> {
    let mut group = criterion.benchmark_group(&kernel.name);
    group.throughput(Throughput::Elements(kernel.elements as u64));
    for (device, mut run) in runs(kernel, gpu)? {
        group.bench_function(device, |bencher| bencher.iter(&mut run));
    }
    group.finish();
    Ok(())
}

fn main() -> error::Result<()> {
    let (gpu, second) = (Arc::new(Gpu::open(None, &Surroundings::of_process(1)?)?), Duration::from_secs(1));
    match std::env::args().skip(1).find(|argument| !argument.starts_with('-')).as_deref() {
        Some("ceiling") => return tables::ceiling::print(&gpu),
        Some("host") => {
            tables::host::print();
            return Ok(());
        }
        _ => {}
    }
    let mut criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(second / 2)
        .measurement_time(second)
        .configure_from_args();
    let mut kernels = vec![noise(25), linear(25, 25), linear(64, 176)];
    for (d, has_own_sd) in [(1, false), (4, false), (25, false), (4, true), (88, true)] {
        kernels.extend([false, true].map(|is_backward| pair(PARTICLES, d, has_own_sd, is_backward)));
    }
    kernels.iter().try_for_each(|kernel| measure(&mut criterion, kernel, &gpu))?;
    criterion.final_summary();
    Ok(())
}
