//! The table of a simulation.

use super::table::{Cell, Header, Table};
use crate::{Model, SimulateOptions, Simulation};

/// Row `step` of `values`, which has `width` columns.
fn cells_at<'a>(values: &[f64], width: usize, step: usize) -> impl Iterator<Item = Cell<'a>> {
    (step * width..(step + 1) * width).map(|index| values.get(index).copied().into())
}

impl<'a> Table<'a> {
    /// The table of `vmpf simulate`, for what `model.simulate(options)` gave.
    ///
    /// It has the step, the states, the observations, and the model's time, input and sequence columns, so that
    /// the model can read it back.
    pub fn of_simulation(model: &Model, options: &'a SimulateOptions, simulation: &'a Simulation) -> Self {
        let reading = model.data_options();
        let times = simulation.times.as_ref().filter(|(name, _)| !reading.inputs.contains(name));
        let has_step = times.is_none_or(|(name, _)| name != "step");
        let mut header =
            Header::new(times.map(|(name, _)| name.as_str()).into_iter().chain(has_step.then_some("step")));
        (0..simulation.state).for_each(|coordinate| header.push(&format!("x{coordinate}")));
        let named = simulation.columns.iter().chain(&reading.inputs).chain(&reading.sequence);
        named.for_each(|name| header.push(name));

        let inputs = options.like.as_ref().map_or(&[][..], |data| data.inputs(0));
        let input_width = reading.inputs.len();
        let has_sequence = reading.sequence.is_some();
        let row = move |step: usize| {
            let mut cells = Vec::new();
            cells.extend(times.map(|(_, labels)| Cell::from(labels[step].as_str())));
            cells.extend(has_step.then(|| step.into()));
            cells.extend(cells_at(&simulation.states, simulation.state, step));
            cells.extend(cells_at(&simulation.observations, simulation.columns.len(), step));
            cells.extend(cells_at(inputs, input_width, step));
            cells.extend(has_sequence.then_some(Cell::Count(1)));
            cells
        };
        Self::new(header, move || (0..options.steps).map(row))
    }
}
