//! A small graph with its inputs, which any machine can run.

use std::sync::Arc;

use rand_distr::{Distribution, StandardNormal};

use crate::backend::cpu::convert;
use crate::backend::gpu::{Capacity, Gpu, GpuMachine};
use crate::backend::{Frame, Interpreter, Machine, Real};
use crate::error::Result;
use crate::graph::code::{Code, Program, Request};
use crate::graph::{Graph, Id, Input, Level, Op};
use crate::random::{HostRng, Purpose};

/// Values are rounded to f32, so that all back ends start alike.
pub(crate) struct Case {
    pub(crate) graph: Graph,
    pub(crate) frame: Frame,
    pub(crate) indices: Vec<u32>,
    rng: HostRng,
    pub(crate) values: Vec<(Id, Vec<f64>)>,
}

pub(crate) struct Prepared {
    pub(crate) code: Code,
    program: Program,
    outputs: Vec<Id>,
}

impl Case {
    pub(crate) fn new(lanes: usize, rows: usize) -> Self {
        let rng = HostRng::new(7, Purpose::Simulate, (lanes * 1000 + rows) as u64);
        Self {
            graph: Graph::default(),
            frame: Frame { lanes, rows, stream: 6 },
            indices: Vec::new(),
            rng,
            values: Vec::new(),
        }
    }

    pub(crate) fn normals(&mut self, count: usize) -> Vec<f64> {
        StandardNormal.sample_iter(&mut self.rng).take(count).collect()
    }

    fn keep(&mut self, id: Id, values: Vec<f64>) -> Id {
        self.values.push((id, values.into_iter().map(|value| f64::from(value as f32)).collect()));
        id
    }

    pub(crate) fn given(&mut self, width: usize, values: Vec<f64>) -> Id {
        let name = self.graph.noise(self.values.len() + 1);
        let id = self.graph.input(Input::Seed(name), width);
        self.keep(id, values)
    }

    /// An input whose entries are `shape` of standard normals.
    pub(crate) fn random(&mut self, width: usize, shape: impl Fn(f64) -> f64) -> Id {
        let values =
            self.normals(self.frame.lanes * self.frame.rows * width).into_iter().map(shape).collect();
        self.given(width, values)
    }

    pub(crate) fn param(&mut self, width: usize) -> Id {
        let (id, values) = (self.graph.input(Input::Param(self.values.len()), width), self.normals(width));
        self.keep(id, values)
    }

    /// Maps the values of an input.
    pub(crate) fn change(&mut self, id: Id, map: impl Fn(f64) -> f64) {
        let values = self.values.iter_mut().filter(|(known, _)| *known == id).flat_map(|(_, values)| values);
        values.for_each(|value| *value = f64::from(map(*value) as f32));
    }

    /// Ancestors of whom one has most of the children.
    pub(crate) fn draw_ancestors(&mut self) {
        let Frame { lanes, rows, .. } = self.frame;
        let ancestor =
            |z: &f64| if z.abs() < 1.2 { rows / 3 } else { (z.abs() * 1e6) as usize % rows } as u32;
        self.indices = self.normals(lanes * rows).iter().map(ancestor).collect();
        self.indices.chunks_mut(rows).for_each(<[u32]>::sort_unstable);
    }

    pub(crate) fn values(&self, id: Id) -> &[f64] {
        &self.values.iter().find(|(known, _)| *known == id).expect("an input has values").1
    }

    /// With `adjoints`, those of the inputs follow the outputs, and those of the parameters come last.
    pub(crate) fn prepare(&mut self, outputs: &[Id], adjoints: bool) -> Prepared {
        let known: Vec<Id> = self.values.iter().map(|(id, _)| *id).collect();
        let seeds: Vec<(Id, Id)> = outputs
            .iter()
            .filter(|_| adjoints)
            .map(|&id| (id, self.random(self.graph[id].width, |z| z)))
            .collect();
        let inputs: Vec<_> = known.iter().map(|&id| self.graph[id].op.clone()).collect();
        let back = self.graph.reverse(Level::Particle, &seeds, &|input| inputs.contains(&Op::Input(input)));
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
            Op::Literal(bits) => bits.iter().map(|&bits| f64::from_bits(bits)).collect(),
            Op::Transpose(rows) => {
                let matrix = self.values(self.graph[id].args[0]);
                (0..matrix.len()).map(|e| matrix[e % rows * (matrix.len() / rows) + e / rows]).collect()
            }
            Op::Spread => vec![self.feed(self.graph[id].args[0])[0]; self.graph[id].width],
            Op::Input(_) => self.values(id).to_vec(),
            other => unreachable!("the cases have no feed made by {other:?}"),
        }
    }

    pub(crate) fn run<T: Real>(
        &self,
        prepared: &Prepared,
        machine: &mut dyn Machine<T>,
    ) -> Result<Vec<Vec<f64>>> {
        self.run_by(&mut Interpreter::default(), prepared, machine)
    }

    pub(crate) fn run_by<T: Real>(
        &self,
        interpreter: &mut Interpreter<T>,
        prepared: &Prepared,
        machine: &mut dyn Machine<T>,
    ) -> Result<Vec<Vec<f64>>> {
        machine.set_frame(self.frame);
        machine.keys_mut().iter_mut().zip(1..).for_each(|(key, lane)| *key = [lane, 99]);
        if !self.indices.is_empty() {
            machine.indices_mut().copy_from_slice(&self.indices);
        }
        for (&id, place) in &prepared.code.constants.places {
            convert(
                &self.feed(id),
                &mut machine.feeds_mut(Level::Constant, 0).expect("lane 0 has a record")[place.clone()],
            );
        }
        prepared.program.inputs.iter().for_each(|&(_, id)| convert(self.values(id), machine.port_mut(id)));
        interpreter.run(machine, &prepared.program, self.frame)?;
        machine.fetch(&prepared.outputs, &[Level::Constant])?;
        let in_f64 = |values: &[T]| values.iter().map(|value| value.get()).collect::<Vec<f64>>();
        let mut results: Vec<Vec<f64>> =
            prepared.outputs.iter().map(|&id| in_f64(machine.port(id))).collect();
        let adjoints = machine.adjoints_mut(Level::Constant, 0).expect("lane 0 has a record");
        results
            .extend(prepared.code.constants.sunk_places.iter().map(|place| in_f64(&adjoints[place.clone()])));
        Ok(results)
    }

    pub(crate) fn machine_on(&self, gpu: &Arc<Gpu>, prepared: &Prepared) -> Result<GpuMachine> {
        let capacity = Capacity { lanes: self.frame.lanes, rows: self.frame.rows, ..Capacity::default() };
        GpuMachine::new(gpu, &prepared.code, capacity)
    }
}
