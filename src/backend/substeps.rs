//! The host's part in a loop of substeps, forward and back, on any machine.

use std::ops::Range;

use super::{Machine, Real};
use crate::error::Result;
use crate::graph::code::{Program, Stage};
use crate::graph::substeps::{Substep, Substeps};
use crate::graph::{Id, Level};

/// What a loop asks of the host for some substeps, whose records follow the row's own on the machine.
#[derive(Clone, Debug)]
pub(crate) enum Exchange {
    Feeds(Range<usize>),
    /// They are readable, and are to be taken.
    Adjoints(Range<usize>),
}

pub(crate) type Supplier<'a, T> = &'a mut dyn FnMut(&mut dyn Machine<T>, Exchange) -> Result<()>;

/// The supplier of a program that has no loop.
pub(crate) fn no_substeps<T>(_: &mut dyn Machine<T>, exchange: Exchange) -> Result<()> {
    unreachable!("a program with no loop asked for {exchange:?}")
}

fn carry_all<T, M: Machine<T> + ?Sized>(machine: &mut M, from: &[Id], to: &[Id]) -> Result<()> {
    from.iter().zip(to).try_for_each(|(&from, &to)| machine.carry(from, to))
}

pub(crate) fn one_by_one<T, M: Machine<T> + ?Sized>(
    machine: &mut M,
    substeps: &Substeps,
    block: Range<usize>,
) -> Result<()> {
    for index in block {
        machine.set_substep(substeps.at(index));
        machine.run(substeps.body)?;
        carry_all(machine, &substeps.next, &substeps.before)?;
    }
    Ok(())
}

/// Loads the first substeps' feeds before anything runs, so that a GPU gets them along with the row's.
pub(super) fn load_first<T>(
    machine: &mut dyn Machine<T>,
    program: &Program,
    supplier: Supplier<'_, T>,
) -> Result<()> {
    for stage in &program.stages {
        if let Stage::Repeat(substeps, _) | Stage::RepeatBack(substeps, _) = stage {
            supplier(machine, Exchange::Feeds(substeps.fed(substeps.blocks().next().unwrap_or_default())))?;
        }
    }
    Ok(())
}

fn load<T>(
    machine: &mut dyn Machine<T>,
    substeps: &Substeps,
    block: Range<usize>,
    supplier: Supplier<'_, T>,
) -> Result<()> {
    if substeps.is_steady { Ok(()) } else { supplier(machine, Exchange::Feeds(block)) }
}

pub(super) fn forward<T>(
    machine: &mut dyn Machine<T>,
    substeps: &Substeps,
    starts: &[Id],
    supplier: Supplier<'_, T>,
) -> Result<()> {
    carry_all(machine, starts, &substeps.before)?;
    for block in substeps.blocks() {
        crate::interrupt::check();
        if block.start > 0 {
            load(machine, substeps, block.clone(), supplier)?;
        }
        machine.repeat(substeps, block)?;
    }
    machine.set_substep(Substep::default());
    carry_all(machine, &substeps.before, &substeps.after)
}

/// The draws are keyed, so the substeps are simply taken again: once to find the state at the start of each block,
/// which the host keeps, and once for the states within a block, which the machine keeps.
pub(super) fn backward<T: Real>(
    machine: &mut dyn Machine<T>,
    substeps: &Substeps,
    starts: &[Id],
    adjoints: &[Id],
    supplier: Supplier<'_, T>,
) -> Result<()> {
    let back = substeps.back.as_ref().expect("a backward program's loop has a backward body");
    let before = &substeps.before;
    carry_all(machine, starts, before)?;
    carry_all(machine, adjoints, &back.adjoints)?;
    let mut kept: Vec<Vec<T>> = Vec::new();
    for block in substeps.blocks().filter(|block| block.end < substeps.count) {
        machine.fetch(before, &[])?;
        kept.extend(before.iter().map(|&part| machine.port(part).to_vec()));
        if block.start > 0 {
            load(machine, substeps, block.clone(), supplier)?;
        }
        machine.repeat(substeps, block)?;
    }
    for block in substeps.blocks().rev() {
        if block.end < substeps.count {
            let values = kept.drain(kept.len() - before.len()..);
            before
                .iter()
                .zip(values)
                .for_each(|(&part, values)| machine.port_mut(part).copy_from_slice(&values));
        }
        if block.len() < substeps.count {
            load(machine, substeps, block.clone(), supplier)?;
        }
        for (index, saved) in (block.start..block.end - 1).zip(&back.saved) {
            machine.set_substep(substeps.at(index));
            machine.run(substeps.body)?;
            carry_all(machine, before, saved)?;
            carry_all(machine, &substeps.next, before)?;
        }
        for index in block.clone().rev() {
            if index + 1 < block.end {
                carry_all(machine, &back.saved[index - block.start], before)?;
            }
            machine.set_substep(substeps.at(index));
            machine.run(back.body)?;
            carry_all(machine, &back.earlier, &back.adjoints)?;
        }
        machine.fetch(&[], &[Level::Step])?;
        supplier(machine, Exchange::Adjoints(substeps.fed(block)))?;
    }
    machine.set_substep(Substep::default());
    Ok(())
}
