//! Takes a few hundred particles at a time through all their substeps, on a small machine of their own. Their values
//! then stay in the first cache, and the threads meet once a row.

use std::ops::Range;
use std::sync::PoisonError;

use super::{Buffer, Cpu, Real, for_each_part};
use crate::backend::substeps::one_by_one;
use crate::backend::{Frame, Machine};
use crate::error::Result;
use crate::graph::substeps::Substeps;

/// Even, so that no pair of normals is cut.
const BLOCK_ROWS: usize = 512;

/// Some rows of one lane.
struct Block<'a, T> {
    lane: usize,
    rows: Range<usize>,
    parts: Vec<&'a mut [T]>,
    outcome: Result<()>,
}

impl<T: Real> Cpu<T> {
    pub(super) fn repeat_by_blocks(&mut self, substeps: &Substeps, range: Range<usize>) -> Result<()> {
        let Frame { lanes, rows: n, .. } = self.state.frame;
        if n <= BLOCK_ROWS {
            return one_by_one(self, substeps, range);
        }
        let registers: Vec<usize> = substeps.before.iter().map(|part| self.compiled.ports[part.0]).collect();
        let mut parts: Vec<Buffer<T>> =
            registers.iter().map(|&register| std::mem::take(&mut self.state.registers[register])).collect();
        let mut rest: Vec<&mut [T]> = parts.iter_mut().map(|part| &mut **part).collect();
        let mut blocks = Vec::new();
        for (lane, first) in
            (0..lanes).flat_map(|lane| (0..n).step_by(BLOCK_ROWS).map(move |first| (lane, first)))
        {
            let rows = first..n.min(first + BLOCK_ROWS);
            let lengths = registers.iter().map(|&register| rows.len() * self.compiled.widths[register]);
            let parts =
                rest.iter_mut().zip(lengths).filter_map(|(rest, len)| rest.split_off_mut(..len)).collect();
            blocks.push(Block { lane, rows, parts, outcome: Ok(()) });
        }
        for_each_part(self.state.parallel, blocks.iter_mut(), |block| {
            block.outcome = self.repeat_block(substeps, range.clone(), block);
        });
        let outcome = blocks.into_iter().try_for_each(|block| block.outcome);
        registers.into_iter().zip(parts).for_each(|(register, part)| self.state.registers[register] = part);
        outcome
    }

    fn repeat_block(&self, substeps: &Substeps, range: Range<usize>, block: &mut Block<'_, T>) -> Result<()> {
        let idle = || self.helpers.lock().unwrap_or_else(PoisonError::into_inner);
        let waiting = idle().pop();
        let mut helper = waiting.unwrap_or_else(|| Self::new(&self.compiled, false));
        let (own, [constants, steps]) = (&mut helper.state, &self.state.feeds);
        if *own.feeds[0] != **constants {
            own.feeds[0].copy_from_slice(constants);
            own.tiled_rows = 0;
        }
        own.feeds[1].copy_from_slice(steps);
        own.frame = Frame { lanes: 1, rows: block.rows.len(), ..self.state.frame };
        own.first_row = block.rows.start;
        helper.keys_mut()[0] = self.state.keys[block.lane];
        for (&id, part) in substeps.before.iter().zip(&block.parts) {
            helper.port_mut(id).copy_from_slice(part);
        }
        one_by_one(&mut helper, substeps, range)?;
        for (&id, part) in substeps.before.iter().zip(&mut block.parts) {
            part.copy_from_slice(helper.port(id));
        }
        idle().push(helper);
        Ok(())
    }
}
