//! The table of a simulation.

use super::states::coordinate_name;
use super::table::{Cell, Header, Table};
use crate::data::STATE_PREFIX;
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
        let named = simulation.columns.iter().chain(&reading.inputs).chain(&reading.sequence);
        for coordinate in 0..simulation.state {
            // The data's columns keep their names, or the model would read the hidden state back in their place.
            let mut name = coordinate_name(&reading.states, coordinate);
            let taken =
                named.clone().chain(times.map(|(name, _)| name)).filter(|_| !reading.states.is_empty());
            while taken.clone().any(|other| other.to_lowercase() == name.to_lowercase()) {
                name.insert_str(0, STATE_PREFIX);
            }
            header.push(&name);
        }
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
