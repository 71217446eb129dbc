//! The feeds of a row's substeps. They are made when a loop asks, so that their number costs no memory.

use std::ops::Range;
use std::sync::Arc;

use super::Feeder;
use crate::backend::{Exchange, Frame, Machine, Real};
use crate::error::Result;
use crate::graph::code::Program;
use crate::graph::substeps::Substeps;
use crate::graph::{Input, Level};
use crate::host::series::Series;

impl Feeder {
    /// Takes on the parameters of `leader`, for substeps alone.
    pub(crate) fn follow(&mut self, leader: &mut Self) {
        let constants = leader.step.feeds_mut(Level::Constant, 0).unwrap_or_default();
        self.step.feeds_mut(Level::Constant, 0).unwrap_or_default().copy_from_slice(constants);
    }

    /// Gives `leader` the adjoints that the substeps have passed back to the constants.
    pub(crate) fn hand_over(&mut self, leader: &mut Self) {
        let totals = leader.step.adjoints_mut(Level::Constant, 0).unwrap_or_default();
        let gathered = self.step.adjoints_mut(Level::Constant, 0).unwrap_or_default();
        totals.iter_mut().zip(gathered).for_each(|(total, adjoint)| *total += std::mem::take(adjoint));
    }

    /// Does what the loop of the step `now` asks, for some lanes of `machine`.
    pub(crate) fn exchange<T: Real>(
        &mut self,
        substeps: &Substeps,
        now: Series<'_>,
        exchange: &Exchange,
        machine: &mut dyn Machine<T>,
        lanes: Range<usize>,
    ) -> Result<()> {
        let levels = Arc::clone(&self.levels);
        let (programs, stride) = (&levels.records[substeps.record], levels.particle.step_width());
        match exchange {
            Exchange::Feeds(range) => {
                let is_blank =
                    |&&input: &&usize| now.inputs[input].is_nan() && levels.plain_inputs.contains(&input);
                if let Some(&input) = programs.inputs_read.iter().find(is_blank) {
                    return Err(self.blank(now, input));
                }
                self.run_substeps(&programs.forward, substeps, now, range.clone(), &[])?;
                let mut records = vec![T::ZERO; range.len() * stride];
                let rows: Vec<usize> = (0..range.len()).collect();
                self.deliver(substeps.record, &rows, |_| now.place(), &mut records)?;
                for lane in lanes {
                    let Some(out) = machine.feeds_mut(Level::Step, lane) else { break };
                    out[stride..][..records.len()].copy_from_slice(&records);
                }
                Ok(())
            }
            Exchange::Adjoints(range) => {
                let mut totals = vec![0.0; range.len() * stride];
                for lane in lanes {
                    let Some(gathered) = machine.adjoints_mut(Level::Step, lane) else { break };
                    let pairs = totals.iter_mut().zip(&mut gathered[stride..]);
                    pairs.for_each(|(total, adjoint)| *total += std::mem::take(adjoint).get());
                }
                self.run_substeps(&programs.backward, substeps, now, range.clone(), &totals)
            }
        }
    }

    /// Runs a step-level program with a row for each substep in `range`. `adjoints` are the records that seed it.
    fn run_substeps(
        &mut self,
        program: &Program,
        substeps: &Substeps,
        now: Series<'_>,
        range: Range<usize>,
        adjoints: &[f64],
    ) -> Result<()> {
        let frame = Frame { rows: range.len(), ..super::ONE_ROW };
        let (layout, stride) =
            (&self.levels.particle.steps[substeps.record], self.levels.particle.step_width());
        self.step.set_frame(frame);
        for &(input, id) in &program.inputs {
            let rows = self.step.port_mut(id).chunks_exact_mut(self.levels.graph[id].width);
            for (row, out) in rows.enumerate() {
                match input {
                    Input::Time => out[0] = now.first_step as f64,
                    Input::Covariates => {
                        self.model.spec().data.substep_row(now.inputs, range.start + row, substeps.count, out)
                    }
                    Input::Seed(feed) => {
                        out.copy_from_slice(&adjoints[row * stride..][layout.places[&feed].clone()])
                    }
                    other => unreachable!("{other:?} is no input of a substep"),
                }
            }
        }
        self.interpreter.run(&mut self.step, program, frame)
    }
}
