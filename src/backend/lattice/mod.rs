//! The pair kernel and its adjoint in linear time, by way of a lattice: see `docs/lattice.md`.
//!
//! The host lays a lattice out for each lane, from that lane's operands alone. What lies outside it
//! goes to the exact kernel, so a layout decides the speed and never the answer.

mod costs;
mod grid;
mod pairs;
mod route;
mod survey;
mod three_stage;
mod tiles;
mod two_stage;

use std::sync::{Mutex, PoisonError};

use costs::Costs;
use pairs::{Back, Pairs, Sums, join};
use route::{Stages, Wishes};
use survey::Survey;
use tiles::{Crews, Tiler};

use super::cpu::convert;
use super::{Frame, Machine, Real};
use crate::error::Result;
use crate::graph::code::Instruction;
use crate::graph::{Form, Id, Op, Reach};

/// Runs the stages that may take a lattice.
pub(crate) struct Lattice<T> {
    /// For each lane, how many forward sums a lattice has served since the caller last cleared this.
    pub(crate) served: Vec<u64>,
    costs: Option<&'static Costs>,
    /// The lock is never taken: it only lets a filter be shared between threads.
    crews: Mutex<Crews<T>>,
    results: Vec<T>,
}

impl<T> Default for Lattice<T> {
    fn default() -> Self {
        Self { served: Vec::new(), costs: None, crews: Mutex::default(), results: Vec::new() }
    }
}

impl<T: Real> Lattice<T> {
    /// Writes the port of `instruction`. The segment `exact` does so for the lanes that take no lattice.
    pub(super) fn run(
        &mut self,
        machine: &mut dyn Machine<T>,
        (instruction, exact): (&Instruction, usize),
        frame: Frame,
        parallel: bool,
    ) -> Result<()> {
        let (Op::Pair(form, Reach::Lattice { always }) | Op::PairBack(form, Reach::Lattice { always })) =
            instruction.op
        else {
            unreachable!("{:?} has no lattice", instruction.op)
        };
        let costs = *self.costs.get_or_insert_with(|| Costs::of(machine.processor()));
        let (n, d, own_sd) = (frame.rows, instruction.args[0].width, form == Form::PerComponent);
        let wishes = Wishes::new::<T>(costs, n, d, own_sd, always);
        if !wishes.may_pay() {
            return machine.run(exact);
        }
        let ports: Vec<Id> = instruction.args.iter().filter_map(|arg| arg.value()).collect();
        machine.fetch(&ports, &[])?;
        let (size, is_back) = (n * instruction.width, matches!(instruction.op, Op::PairBack(..)));
        self.results.clear();
        self.results.resize(frame.lanes * size, T::ZERO);
        self.served.resize(frame.lanes, 0);
        let crews = self.crews.get_mut().unwrap_or_else(PoisonError::into_inner);
        let (parent, mut taken) = (&*machine, Vec::new());
        for (lane, out) in self.results.chunks_exact_mut(size).enumerate() {
            let operands: Vec<&[T]> = (ports.iter().zip(&instruction.args))
                .map(|(&id, arg)| &parent.port(id)[lane * n * arg.width..][..n * arg.width])
                .collect();
            let tiler = &mut Tiler { parent, crews, costs, parallel };
            let is_served = match d {
                1 => serve(tiler, Pairs::<T, 1>::of(&operands, own_sd, is_back), &wishes, out),
                2 => serve(tiler, Pairs::<T, 2>::of(&operands, own_sd, is_back), &wishes, out),
                _ => serve(tiler, Pairs::<T, 3>::of(&operands, own_sd, is_back), &wishes, out),
            }?;
            if is_served {
                taken.push(lane);
                self.served[lane] += u64::from(!is_back);
            }
        }
        if taken.len() < frame.lanes {
            machine.run(exact)?;
            if taken.is_empty() {
                return Ok(());
            }
            machine.fetch(&[instruction.id], &[])?;
        }
        let port = machine.port_mut(instruction.id);
        for rows in taken.into_iter().map(|lane| lane * size..(lane + 1) * size) {
            port[rows.clone()].copy_from_slice(&self.results[rows]);
        }
        Ok(())
    }
}

/// Writes one lane's results over the zeros in `out`, if a lattice can serve it.
fn serve<T: Real, const D: usize>(
    tiler: &mut Tiler<'_, T>,
    pairs: Pairs<'_, T, D>,
    wishes: &Wishes,
    out: &mut [T],
) -> Result<bool> {
    let survey = Survey::of(pairs, tiler.parallel);
    for route in wishes.routes(&survey) {
        let missed = match route.stages {
            Stages::Two => Some(two_stage::run(tiler, &survey, &route.layout, out)?),
            Stages::Three { most_missed } => three_stage::run(&survey, &route.layout, most_missed, out),
        };
        if let Some(missed) = missed {
            add_strays(tiler, pairs, &survey.strays(&route.layout), &missed, out)?;
            add_missed(tiler, pairs, &missed, out)?;
            return Ok(true);
        }
        out.fill(T::ZERO);
    }
    Ok(false)
}

fn picked<V: Copy>(values: &[V], indices: &[usize]) -> Vec<V> {
    indices.iter().map(|&index| values[index]).collect()
}

/// Adds the exact terms of the components outside the lattice, for the rows that it served.
fn add_strays<T: Real, const D: usize>(
    tiler: &mut Tiler<'_, T>,
    pairs: Pairs<'_, T, D>,
    strays: &[usize],
    missed: &[usize],
    out: &mut [T],
) -> Result<()> {
    if strays.is_empty() {
        return Ok(());
    }
    let (bias, mean) = (picked(pairs.bias, strays), picked(pairs.mean, strays));
    let precision = pairs.precision.map(|precision| picked(precision, strays));
    let served = pairs.back.map(|back| back.without(missed));
    let back = served.as_ref().map(|(state, weight)| Back { state, weight });
    let sums =
        tiler.sums(Pairs { x: pairs.x, bias: &bias, mean: &mean, precision: precision.as_deref(), back })?;
    if back.is_some() {
        add_adjoints::<T, D>(&sums, 0..pairs.x.len(), strays.iter().copied(), pairs.back_width(), out);
        return Ok(());
    }
    for (state, &more) in out.as_chunks_mut::<2>().0.iter_mut().zip(sums.rows.as_chunks().0) {
        *state = join(state.map(T::get), more).map(T::of);
    }
    Ok(())
}

/// Sums the rows that the lattice missed over all components, exactly.
fn add_missed<T: Real, const D: usize>(
    tiler: &mut Tiler<'_, T>,
    pairs: Pairs<'_, T, D>,
    missed: &[usize],
    out: &mut [T],
) -> Result<()> {
    if missed.is_empty() {
        return Ok(());
    }
    let kept = pairs.back.map(|back| (picked(back.state, missed), picked(back.weight, missed)));
    let back = kept.as_ref().map(|(state, weight)| Back { state, weight });
    let sums = tiler.sums(Pairs { x: &picked(pairs.x, missed), back, ..pairs })?;
    if back.is_some() {
        add_adjoints::<T, D>(&sums, missed.iter().copied(), 0..pairs.bias.len(), pairs.back_width(), out);
    } else {
        missed
            .iter()
            .zip(sums.rows.chunks_exact(2))
            .for_each(|(row, state)| convert(state, &mut out[2 * row..]));
    }
    Ok(())
}

/// Adds the adjoint's `sums` for some rows and columns to `out`, which is laid out as `Op::PairBack` says.
fn add_adjoints<T: Real, const D: usize>(
    sums: &Sums,
    rows: impl Iterator<Item = usize>,
    columns: impl Iterator<Item = usize>,
    width: usize,
    out: &mut [T],
) {
    let of_rows = rows.zip(sums.rows.chunks_exact(D)).map(|(row, sums)| (row * width..row * width + D, sums));
    let of_columns = (columns.zip(sums.columns.chunks_exact(1 + 2 * D)))
        .map(|(column, sums)| (column * width + D..(column + 1) * width, sums));
    for (place, sums) in of_rows.chain(of_columns) {
        out[place].iter_mut().zip(sums).for_each(|(out, &sum)| *out += T::of(sum));
    }
}
