//! `cargo bench`: the kernels alone, on the CPU and on the first adapter. An element is a pair of
//! particles, a normal draw, or a product of two numbers.

// The kernels are private to the library, so their modules are compiled in here as well.
#[allow(dead_code, unused_imports, unused_macros)]
#[path = "../src"]
mod private {
    pub(crate) mod backend;
    pub(crate) mod error;
    pub(crate) mod graph;
    pub(crate) mod random;
}

use std::sync::Arc;
use std::time::Duration;

use criterion::{Criterion, Throughput};
use private::{backend, error, graph, random};
use rand_distr::{Distribution, StandardNormal};

use backend::cpu::{Compiled, Cpu};
use backend::gpu::{Capacity, Gpu, GpuMachine};
use backend::{Frame, Interpreter, Machine};
use graph::code::{Code, Request};
use graph::{Graph, Id, Input, Level, Reach};
use random::{HostRng, Purpose};

const PARTICLES: usize = 4096;

struct Kernel {
    name: String,
    graph: Graph,
    output: Id,
    elements: usize,
}

fn pair(d: usize, has_own_sd: bool, is_backward: bool) -> Kernel {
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
    Kernel {
        name: format!("pair, {sd} sd, d = {d}, {passes}"),
        graph,
        output,
        elements: PARTICLES * PARTICLES,
    }
}

fn noise(d: usize) -> Kernel {
    let mut graph = Graph::default();
    let draws = graph.noise(d);
    let output = graph.sum(draws);
    Kernel { name: format!("noise, d = {d}"), graph, output, elements: PARTICLES * d }
}

fn linear(inner: usize, width: usize) -> Kernel {
    let mut graph = Graph::default();
    let (x, matrix) = (graph.input(Input::State, inner), graph.input(Input::Param(0), inner * width));
    let product = graph.linear(x, matrix);
    let output = graph.sum(product);
    Kernel { name: format!("linear, {inner} by {width}"), graph, output, elements: PARTICLES * inner * width }
}

fn measure(criterion: &mut Criterion, kernel: &Kernel, gpu: &Arc<Gpu>) -> error::Result<()> {
    let (mut code, outputs) = (Code::new(Level::Particle, 1), [kernel.graph.resolve(kernel.output)]);
    let program = code.program(&kernel.graph, &Request { outputs: &outputs, ..Request::default() });
    let (frame, capacity) = (
        Frame { lanes: 1, rows: PARTICLES, stream: 0 },
        Capacity { lanes: 1, rows: PARTICLES, ..Capacity::default() },
    );
    let machines: [(&str, Box<dyn Machine<f32>>); 2] = [
        ("cpu", Box::new(Cpu::new(&Compiled::new(&code), true))),
        ("gpu", Box::new(GpuMachine::new(gpu, &code, capacity)?)),
    ];
    let mut group = criterion.benchmark_group(&kernel.name);
    group.throughput(Throughput::Elements(kernel.elements as u64));
    for (device, mut machine) in machines {
        let mut normals = StandardNormal.sample_iter(HostRng::new(0, Purpose::Simulate, 0));
        let mut fill =
            |values: &mut [f32]| values.iter_mut().zip(&mut normals).for_each(|(value, z)| *value = z);
        machine.set_frame(frame);
        machine.keys_mut();
        fill(machine.feeds_mut(Level::Constant, 0).unwrap_or_default());
        program.inputs.iter().for_each(|&(_, id)| fill(machine.port_mut(id)));
        let mut interpreter = Interpreter::default();
        group.bench_function(device, |bencher| {
            bencher.iter(|| {
                let run = interpreter.run(machine.as_mut(), &program, frame);
                run.and_then(|()| machine.fetch(&outputs, &[])).expect("the device works");
            });
        });
    }
    group.finish();
    Ok(())
}

fn main() -> error::Result<()> {
    let (gpu, second) = (Arc::new(Gpu::open(None)?), Duration::from_secs(1));
    let mut criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(second / 2)
        .measurement_time(second)
        .configure_from_args();
    let mut kernels = vec![noise(25), linear(25, 25), linear(64, 176)];
    for (d, has_own_sd) in [(1, false), (4, false), (25, false), (4, true), (88, true)] {
        kernels.extend([false, true].map(|is_backward| pair(d, has_own_sd, is_backward)));
    }
    kernels.iter().try_for_each(|kernel| measure(&mut criterion, kernel, &gpu))?;
    criterion.final_summary();
    Ok(())
}
