//! Second derivatives of the observations' log densities, by reverse mode twice, against mpmath.

use super::Family;
use crate::backend::cpu::{Compiled, Cpu};
use crate::backend::{Frame, Interpreter, Machine};
use crate::graph::code::{Code, Request};
use crate::graph::{Func, Graph, Id, Input, Level};

/// Made by `scripts/log_densities.py`, which describes the rows.
const TABLE: &str = include_str!("../../../../tests/fixtures/log-densities.csv");

fn family(graph: &mut Graph, formula: &str, args: &[Id]) -> Family {
    let is_logit = formula.contains("logit");
    match (formula.split_once('(').unwrap(), args) {
        (("poisson", "a)"), &[rate]) => Family::Poisson { rate },
        (("poisson", _), _) => Family::Poisson { rate: graph.map(Func::Exp, args) },
        (("negative_binomial", _), &[mean, size]) => Family::NegativeBinomial { mean, size },
        (("binomial", _), &[trials, chance]) => Family::Binomial { trials, chance, is_logit },
        (("bernoulli", _), &[chance]) => Family::Binomial { trials: graph.number(1.0), chance, is_logit },
        (("student_t", _), &[df, mean, scale]) => Family::StudentT { df, mean, scale },
        _ => panic!("no family for {formula}"),
    }
}

fn slope(graph: &mut Graph, of: Id, by: usize) -> Id {
    let one = graph.number(1.0);
    graph.reverse(Level::Constant, &[(of, one)], &|input| input == Input::Param(by)).inputs[0].1
}

fn value_at(graph: &Graph, id: Id, params: &[f64]) -> f64 {
    let (mut code, frame) = (Code::new(Level::Constant, 0), Frame { lanes: 1, rows: 1, stream: 0 });
    let program = code.program(graph, &Request { outputs: &[id], ..Request::default() });
    let mut cpu = Cpu::<f64>::new(&Compiled::new(&code), false);
    cpu.set_frame(frame);
    for &(input, port) in &program.inputs {
        let Input::Param(index) = input else { panic!("no value for {input:?}") };
        cpu.port_mut(port)[0] = params[index];
    }
    Interpreter::default().run(&mut cpu, &program, frame).unwrap();
    cpu.port(id)[0]
}

#[test]
fn reverse_mode_twice_gives_each_density_s_hessian() {
    let mut wrong = Vec::new();
    for line in TABLE.lines().filter(|line| !line.starts_with("normal")) {
        let (formula, numbers) = line.split_once(';').unwrap();
        let numbers: Vec<f64> = numbers.split(';').map(|number| number.parse().unwrap()).collect();
        let count = formula.split(',').count();
        let (y, point, log_p) = (numbers[0], &numbers[1..=count], numbers[count + 1]);
        let graph = &mut Graph::default();
        let inputs: Vec<Id> = (0..=count).map(|index| graph.input(Input::Param(index), 1)).collect();
        let log_density = family(graph, formula, &inputs[1..]).log_density(graph, inputs[0]);
        for (i, j) in (0..count).flat_map(|i| (0..count).map(move |j| (i, j))) {
            let first = slope(graph, log_density, 1 + i);
            let second = slope(graph, first, 1 + j);
            let found = value_at(graph, second, &numbers);
            let expected = numbers[2 * count + 2 + i.max(j) * (i.max(j) + 1) / 2 + i.min(j)];
            // The absolute part is in nats, for a change in each argument of its own size.
            let unit = |k: usize| point[k].abs().max(1.0);
            let allowed = 1e-7 * expected.abs() + 1e-8 * (1.0 + log_p.abs()) / (unit(i) * unit(j));
            let is_close = (found - expected).abs() <= allowed;
            if !is_close {
                wrong.push(format!(
                    "{formula} at {point:?}, y = {y}, entry {i}, {j}: {found:e}, not {expected:e}"
                ));
            }
        }
    }
    assert!(wrong.is_empty() && TABLE.lines().count() > 300, "{wrong:#?}");
}
