//! A filter that takes one observation at a time, in constant memory.

use std::sync::Arc;

use super::dynamics::Moment;
use super::estimate::{collapse_warning, half_warning};
use super::kalman::{self, Kalman};
use super::plan::{Backward, Needs, Plan};
use super::problem::Problem;
use super::site::{Number, Site};
use super::states::StateRow;
use super::tracker::Tracker;
use crate::error::{Error, Result, fail};
use crate::limits::MAX_WIDTH;
use crate::random::{Key, lane_key};
use crate::settings::{Choices, Method, Precision};
use crate::{Engine, Model};

enum Stepper {
    Exact(Kalman),
    Single(Tracker<f32>),
    Double(Tracker<f64>),
}

/// A filter that is stepped by its caller. Its rows are those of [`Filter::states`](crate::Filter::states).
pub struct Stream {
    stepper: Box<Stepper>,
    problem: Problem,
    device: String,
    step: usize,
    warnings: Vec<String>,
    /// Each warning is given once: of a collapse, and of half precision.
    warned: [bool; 2],
    /// The failure that left the particles unusable.
    broken: Option<Error>,
}

impl std::fmt::Debug for Stream {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Stream")
            .field("device", &self.device)
            .field("step", &self.step)
            .finish_non_exhaustive()
    }
}

fn started<T: Number>(site: Site, key: Key) -> Result<Tracker<T>> {
    let params = site.problem().declared.clone();
    let mut tracker = Tracker::new(site, &params, None)?;
    tracker.sweep.start([key].into_iter(), 0);
    Ok(tracker)
}

/// The row, or else the error and whether it spoilt the particles; and the cloud's width for half precision.
fn track<T: Number>(
    tracker: &mut Tracker<T>,
    moment: Moment<'_>,
    y: &[f64],
) -> (std::result::Result<StateRow, (Error, bool)>, usize, f64) {
    let record = tracker.feed(moment, y).map_err(|error| (error, false));
    let row = record.and_then(|record| tracker.advance(record, 0, moment).map_err(|error| (error, true)));
    (row, tracker.site.plan.settings.particles, tracker.sweep.widest)
}

impl Stream {
    pub(super) fn new(engine: &Engine, model: &Model, observed: usize, choices: &Choices) -> Result<Self> {
        if !(1..=MAX_WIDTH).contains(&observed) {
            fail!(Usage, "a stream takes from 1 to {MAX_WIDTH} observed columns, not {observed}");
        }
        if choices.gradient.is_some() {
            fail!(Usage, "a stream keeps no history, so it has no gradient");
        }
        let problem = Problem::new(model, observed, None, choices.proposal_to_use(), choices.seed)?;
        let settings = super::settle(engine, choices, &problem)?;
        let (stepper, device) = if settings.method == Method::Kalman {
            (Stepper::Exact(Kalman::new(&problem, &problem.declared)?), kalman::DEVICE.to_owned())
        } else {
            let plan = Arc::new(Plan::new(
                &problem,
                settings,
                Needs { backward: Backward::None, has_gaps: true, keeps_more: false },
            )?);
            let site = Site::new(engine, Site::device_for(engine, &plan, 1), &plan)?;
            let (device, key) = (site.describe(), lane_key(choices.seed, choices.first_replicate, 0));
            let is_double = settings.precision == Precision::F64;
            (
                if is_double {
                    Stepper::Double(started(site, key)?)
                } else {
                    Stepper::Single(started(site, key)?)
                },
                device,
            )
        };
        Ok(Self {
            stepper: Box::new(stepper),
            problem,
            device,
            step: 0,
            warnings: Vec::new(),
            warned: [false; 2],
            broken: None,
        })
    }

    /// Takes the next observation, with NaN for a missing value, and its inputs in the order of the model's `[data]`.
    ///
    /// A row that is refused for its size or its values leaves the stream as it was. After a failure
    /// within the step, every later call gives that same error.
    pub fn step(&mut self, observed: &[f64], inputs: &[f64]) -> Result<StateRow> {
        if let Some(error) = &self.broken {
            return Err(error.clone());
        }
        let (step, wanted) =
            (self.step, (self.problem.sizes.observed, self.problem.model.spec().data.inputs.len()));
        if (observed.len(), inputs.len()) != wanted {
            let given = (observed.len(), inputs.len());
            fail!(
                Data,
                "step {step} has {} observed values and {} inputs, but the stream takes {} and {}",
                given.0,
                given.1,
                wanted.0,
                wanted.1
            );
        }
        if observed.iter().any(|value| value.is_infinite()) || inputs.iter().any(|value| !value.is_finite()) {
            fail!(Data, "step {step} has an infinite value, or a gap in its inputs");
        }
        let name = |step: usize, column: Option<usize>| {
            column.map_or(format!("step {step}"), |k| format!("step {step}, observed column {k}"))
        };
        let moment = Moment { step, inputs, name: &name };
        let (row, particles, widest) = match self.stepper.as_mut() {
            Stepper::Exact(kalman) => (
                kalman.step(moment, observed).map(|_| kalman.row(0, step)).map_err(|error| (error, true)),
                0,
                0.0,
            ),
            Stepper::Single(tracker) => track(tracker, moment, observed),
            Stepper::Double(tracker) => track(tracker, moment, observed),
        };
        let row = row.map_err(|(error, is_fatal)| {
            self.broken = is_fatal.then(|| error.clone());
            error
        })?;
        let collapse =
            row.ess.and_then(|ess| collapse_warning(&self.problem, particles, ess, || name(step, None)));
        for (warned, warning) in
            self.warned.iter_mut().zip([collapse, half_warning(widest, self.problem.sizes.state)])
        {
            self.warnings.extend(warning.filter(|_| !std::mem::replace(warned, true)));
        }
        self.step += 1;
        Ok(row)
    }

    /// What the stream runs on.
    pub fn device(&self) -> &str {
        &self.device
    }

    /// The advice that has come up since this was last called. Each kind comes once.
    pub fn take_warnings(&mut self) -> Vec<String> {
        crate::warning::messages(&self.take_diagnostics())
    }

    /// As [`Self::take_warnings`], with the code and step of each. The two take from one list.
    pub fn take_diagnostics(&mut self) -> Vec<crate::Warning> {
        self.warnings.drain(..).map(|text| crate::Warning::new("low-ess", text).at(0, self.step)).collect()
    }
}
