//! Runs the simple tasks of a step with few particles. Each takes nanoseconds, so choosing an
//! instruction set and dividing the rows for each would cost as much again.

use fearless_simd::Simd;

use super::registers::{Simple, Task};
use super::simd::{MAX_LANES, Real};
use super::{State, map, rows};

/// Runs tasks up to the first that is not simple or is longer than a block, and returns the rest.
#[inline(always)]
pub(super) fn run<'t, T: Real, S: Simd>(simd: S, mut tasks: &'t [Task], state: &mut State<T>) -> &'t [Task] {
    let count = state.count();
    while let [task, rest @ ..] = tasks {
        let Some(simple) = task.simple.filter(|_| count <= task.block_rows) else { break };
        let (width, mut out) = (task.width, std::mem::take(&mut state.registers[task.out]));
        out.fit(count * width);
        match simple {
            Simple::Map(func, [a, b, c]) => {
                let (registers, out) =
                    (&state.registers, &mut out[..(count * width).next_multiple_of(MAX_LANES)]);
                map::apply(simd, func, &registers[a], &registers[b], &registers[c], out);
            }
            Simple::Copy(from, skip) => {
                let from = state.view(&from);
                rows::copy_rows(simd, from.values, width, 0..count, &mut out, |row| row * from.stride + skip);
            }
            Simple::Fill(from) => rows::fill_rows(simd, state.view(&from), width, 0..count, &mut out),
            Simple::Sum(from) => rows::sum_each(simd, state.view(&from), 0..count, &mut out),
        }
        state.registers[task.out] = out;
        tasks = rest;
    }
    tasks
}
