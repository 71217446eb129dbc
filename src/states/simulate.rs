//! Draws states and observations from a model.

use crate::data::Data;
use crate::error::{Result, fail};
use crate::graph::Input;
use crate::host::laws::{Law, Laws};
use crate::host::problem::Problem;
use crate::host::series::{Origin, Series};
use crate::limits::{MAX_STEPS, check_memory};
use crate::model::Model;
use crate::model::lower::Distribution;
use crate::model::spec::Extent;
use crate::random::{HostRng, Purpose};
use crate::run::filter::check_inputs;

/// What [`Model::simulate`] is to draw.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SimulateOptions {
    /// The length of the series.
    pub steps: usize,
    /// Decides the draws, and the first weights of any networks.
    pub seed: u64,
    /// Data that give the observed columns, and from their first sequence the inputs and the times.
    pub like: Option<Data>,
}

/// One series drawn from a model.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Simulation {
    /// The size of the state.
    pub state: usize,
    /// The names of the observed columns.
    pub columns: Vec<String>,
    /// A row of `state` values for each step.
    pub states: Vec<f64>,
    /// A row of values for each step, in the model's units: no `transform` is undone.
    pub observations: Vec<f64>,
    /// The time column's name and labels, if the model needs them to read the series back.
    #[cfg_attr(not(feature = "report"), allow(dead_code))]
    pub(crate) times: Option<(String, Vec<String>)>,
}

impl Model {
    /// Draws a series from the model at its current parameters.
    pub fn simulate(&self, options: &SimulateOptions) -> Result<Simulation> {
        let (steps, wanted) = (options.steps, &self.spec().data.inputs);
        match steps {
            0 => fail!(Usage, "the setting `steps` must be at least 1"),
            1..=MAX_STEPS => {}
            _ => fail!(Limit, "{steps} steps are past the limit of {MAX_STEPS}: lower the setting `steps`"),
        }
        match &options.like {
            _ if wanted.is_empty() => {}
            None => fail!(
                Usage,
                "the model needs the inputs [{}]: give a table that has them with the setting `like`",
                wanted.join(", ")
            ),
            Some(data) if data.length(0) < steps => {
                fail!(Data, "the inputs cover {} steps, not {steps}", data.length(0))
            }
            Some(data) => check_inputs(self, data)?,
        }
        let reading = &self.spec().data;
        let frame = match &options.like {
            Some(data) => data.for_model(reading)?,
            None => Data::start_of_times(reading)?.for_model(reading)?,
        };
        let columns = match options.like.as_ref().map(|data| data.columns().to_vec()).or(self
            .spec()
            .data
            .observed
            .clone())
        {
            Some(columns) => columns,
            None => (0..self.natural_width(steps)?).map(|k| format!("y{k}")).collect(),
        };
        self.check_columns(&columns)?;
        // A table that the proposal alone reads need not cover the steps; any other is checked as it is read.
        let covered = self.implied_steps().map_or(steps, |given| given.min(steps));
        let problem = Problem::new(self, columns.len(), Some(covered), Some("bootstrap"), options.seed)?;
        let state = problem.sizes.state;
        check_memory(
            16 * steps as u64
                * (state + columns.len() + 4 * usize::from(reading.clock.any() || reading.time.is_some()))
                    as u64,
            "the simulation",
            "the setting `steps`",
        )?;
        let mut laws = Laws::new(&problem, &problem.declared)?;
        if let Some(span) =
            laws.distribution(Law::Observation).parts().iter().find_map(Distribution::own_density)
        {
            let message = "a `log_density` cannot be drawn from: to simulate, use a built-in distribution";
            return Err(self.spec().source.error(span, message));
        }
        let mut rng = HostRng::new(options.seed, Purpose::Simulate, 0);
        let mut x = vec![0.0; state];
        let (mut states, mut observations) = (Vec::new(), Vec::new());
        for step in 0..steps {
            crate::interrupt::check();
            let inputs = &match step.checked_sub(frame.length(0)) {
                Some(ahead) => frame.row_ahead(reading, 0, ahead, &[])?,
                None => Series::of(&frame, 0).row(step).inputs.to_vec(),
            };
            // Only a blank input needs its place in the table.
            let has_blank = inputs.iter().any(|value| value.is_nan());
            let origin = if has_blank { Origin::Table(&frame) } else { Origin::Counted };
            let now = Series {
                origin,
                sequence: 0,
                first_step: step,
                steps: 1,
                observed: &[],
                limits: &[],
                inputs,
                guide: &[],
            };
            x =
                laws.draw(if now.first_step == 0 { Law::First } else { Law::Transition }, now, &x, &mut rng)?;
            observations.extend(laws.draw(Law::Observation, now, &x, &mut rng)?);
            states.extend(&x);
        }
        let column = match &options.like {
            Some(data) => data.time_column(),
            None => Some(reading.time_name().map_or("time", String::as_str)),
        };
        let is_counted =
            options.like.is_none() && reading.step.is_none() && reading.clock.covariates.is_none();
        let is_read =
            reading.time_name().is_some() || reading.step.is_some() || (reading.clock.any() && !is_counted);
        let times = column.filter(|_| is_read).map(|name| {
            (name.to_owned(), (0..steps).map(|step| frame.time_label(0, step).unwrap_or_default()).collect())
        });
        Ok(Simulation { state, columns, states, observations, times })
    }

    /// How many values the observation has, when no data say so.
    fn natural_width(&self, steps: usize) -> Result<usize> {
        if let Some(width) = self.implied_observed() {
            return Ok(width);
        }
        let spec = self.spec();
        if spec.state == Extent::Y || spec.params.iter().any(|param| param.shape.contains(&Extent::Y)) {
            fail!(
                Usage,
                "the model's sizes depend on \"Y\", the number of observed columns: give a table like the \
                 one wanted with the setting `like`"
            );
        }
        let sizes = self.sizes(1, self.implied_steps().unwrap_or(steps))?;
        let params = self.resolve(sizes, 0)?;
        let mut lowering = crate::model::lower::Lowering::new(spec, &params, sizes);
        let x = lowering.graph.input(Input::State, sizes.state);
        lowering.observation_width(x)
    }
}
