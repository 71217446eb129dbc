//! A filter that takes one observation at a time, in constant memory.

use std::cmp::Ordering;
use std::sync::Arc;

use super::exact::filtered_row;
use super::table::StateRow;
use super::tracker::Tracker;
use crate::data::{Row, censor, counted};
use crate::error::{Error, Result, fail};
use crate::host::kalman::{self, Kalman};
use crate::host::problem::Problem;
use crate::host::series::{Origin, Series};
use crate::limits::MAX_WIDTH;
use crate::method::plan::{Backward, Needs, Plan};
use crate::model::Model;
use crate::random::{Key, lane_key};
use crate::run::builder::FilterBuilder;
use crate::run::engine::Engine;
use crate::run::filter::settle;
use crate::run::mixtures::Mixtures;
use crate::run::placement::{Number, Placement, Workload};
use crate::run::precision::RoundingTest;
use crate::run::review::{Adviser, Review};
use crate::run::watch::Watch;
use crate::settings::{Choices, Method, Precision};
use crate::warning::{Warning, messages};

/// The length that a stream is taken to have, when its device is chosen.
const EXPECTED_STEPS: usize = 1000;

/// The Kalman filter, or particles of either number type.
trait Stepper: Send {
    /// Checks a row and makes ready for it. A failure spoils nothing.
    fn prepare(&mut self, now: Series<'_>) -> Result<()>;
    /// Takes that row's step. After a failure there is no going on.
    fn take(&mut self, now: Series<'_>) -> Result<StateRow>;
    /// The advice on the step just taken.
    fn warnings(&mut self, now: Series<'_>) -> Result<Vec<Warning>>;

    fn mixtures(&self) -> Mixtures {
        Mixtures::default()
    }
}

impl Stepper for Kalman {
    fn prepare(&mut self, now: Series<'_>) -> Result<()> {
        self.load(now)
    }

    fn take(&mut self, now: Series<'_>) -> Result<StateRow> {
        filtered_row(self, now, false)
    }

    fn warnings(&mut self, _: Series<'_>) -> Result<Vec<Warning>> {
        Ok(Vec::new())
    }
}

/// A stream's rounding is tested at steps that double, but at least this often.
const LONGEST_UNTESTED: usize = 1024;

struct Particles<T> {
    tracker: Tracker<T>,
    rounding: RoundingTest,
    /// The first observed step from this one on is tested.
    next_test: usize,
}

impl<T: Number> Stepper for Particles<T> {
    fn prepare(&mut self, now: Series<'_>) -> Result<()> {
        self.tracker.feed(now, 0)
    }

    fn take(&mut self, now: Series<'_>) -> Result<StateRow> {
        let step = now.first_step;
        if step >= self.next_test && now.observed.iter().any(|y| !y.is_nan()) {
            self.tracker.sweep.lanes[0].watch.sample_steps = vec![step];
            self.next_test = step + step.clamp(1, LONGEST_UNTESTED);
        }
        self.tracker.advance(now)?;
        self.tracker.row(now)
    }

    fn warnings(&mut self, now: Series<'_>) -> Result<Vec<Warning>> {
        let findings = self.tracker.take_findings();
        let plan = &self.tracker.placement.plan;
        let adviser = Adviser { plan, origin: Origin::Counted };
        let mut review = Review::default();
        review.f16_mean_square = self.tracker.sweep.f16_mean_square;
        review.add(0, findings, plan.settings.particles);
        let mut warnings = review.warnings(adviser, 1);
        for (_, sample) in &review.samples {
            warnings.extend(self.rounding.judge(
                adviser,
                &plan.problem.declared,
                now,
                sample,
                now.first_step + 1,
            )?);
        }
        Ok(warnings)
    }

    fn mixtures(&self) -> Mixtures {
        self.tracker.sweep.lanes[0].mixtures
    }
}

/// A filter that is stepped by its caller. Its rows are those of [`Filter::states`](crate::Filter::states).
pub struct Stream {
    stepper: Box<dyn Stepper>,
    problem: Problem,
    device: String,
    step: usize,
    warnings: Vec<Warning>,
    /// The codes of the warnings so far: each is given once.
    warned: Vec<&'static str>,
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

fn started<T: Number>(placement: Placement, key: Key) -> Result<Box<dyn Stepper>> {
    let params = placement.problem().declared.clone();
    let watch = Watch::new(true, placement.plan.settings.particles);
    let mut tracker = Tracker::<T>::new(placement, &params, 1, false)?;
    tracker.start(key, watch, 0);
    Ok(Box::new(Particles { tracker, rounding: RoundingTest::for_stream(), next_test: 0 }))
}

impl Engine {
    /// Starts to set up a filter that takes one row of `observed_columns` values at a time.
    pub fn stream(&self, model: &Model, observed_columns: usize) -> FilterBuilder<Stream> {
        FilterBuilder::new(self, model, None, observed_columns)
    }
}

impl FilterBuilder<Stream> {
    /// Checks the model against the settings, and plans its steps.
    pub fn build(self) -> Result<Stream> {
        Stream::new(&self.engine, &self.model, self.observed, &self.choices)
    }
}

impl Stream {
    /// How the mixture densities of the steps so far were summed.
    pub fn mixtures(&self) -> Mixtures {
        self.stepper.mixtures()
    }

    fn new(engine: &Engine, model: &Model, observed: usize, choices: &Choices) -> Result<Self> {
        if !(1..=MAX_WIDTH).contains(&observed) {
            fail!(Usage, "a stream takes from 1 to {MAX_WIDTH} observed columns, not {observed}");
        }
        if choices.gradient.is_some() {
            fail!(Usage, "a stream keeps no history, so it has no gradient");
        }
        let problem = Problem::new(model, observed, None, choices.proposal_to_use(), choices.seed)?;
        let method = match choices.method {
            Method::Lookahead => fail!(
                Usage,
                "`lookahead` needs the data ahead, which a stream does not have: use the setting `method = {}`",
                if problem.traits.is_linear_gaussian { Method::Kalman } else { Method::Smc }
            ),
            // With no data there is no pilot.
            Method::Auto if problem.traits.is_linear_gaussian => Method::Kalman,
            Method::Auto => Method::Smc,
            method => method,
        };
        let settings = settle(engine, &Choices { method, ..choices.clone() }, &problem)?;
        let mut device = kalman::DEVICE.to_owned();
        let stepper = if settings.method == Method::Kalman {
            Box::new(Kalman::at(&problem, &problem.declared)?)
        } else {
            let needs = Needs { backward: Backward::None, has_gaps: true, keeps_more: false };
            let plan = Arc::new(Plan::new(&problem, settings, needs)?);
            let start = if settings.precision == Precision::F64 { started::<f64> } else { started::<f32> };
            Placement::start(engine, &plan, Workload { lanes: 1, steps: EXPECTED_STEPS }, |placement| {
                device = placement.describe();
                start(placement, lane_key(choices.seed, choices.first_replicate, 0))
            })?
        };
        Ok(Self { stepper, problem, device, step: 0, warnings: Vec::new(), warned: Vec::new(), broken: None })
    }

    /// Takes the next observation, with NaN for a missing value, and its inputs in the order of the model's `[data]`.
    /// For a model that reads `dt` or `time`, the step's length and the row's time may follow the inputs, as they do
    /// in a [`Row`]; without them each step is 1 long.
    ///
    /// A row that is refused for its size or its values leaves the stream as it was. After a failure
    /// within the step, every later call gives that same error.
    pub fn step(&mut self, observed: &[f64], inputs: &[f64]) -> Result<StateRow> {
        self.take(observed, &[], inputs)
    }

    /// As [`Self::step`], for a row that may have censored values.
    pub fn step_row(&mut self, row: &Row) -> Result<StateRow> {
        self.take(&row.observed, &row.limits, &row.inputs)
    }

    /// As [`Self::step`], with the `sides` that [`Data::with_censoring`](crate::Data::with_censoring) takes.
    pub fn step_censored(
        &mut self,
        observed: &[f64],
        sides: &[Ordering],
        inputs: &[f64],
    ) -> Result<StateRow> {
        if sides.len() != observed.len() || observed.iter().any(|value| value.is_infinite()) {
            fail!(Data, "step {} needs a side for each observed value, and no infinite value", self.step);
        }
        let mut observed = observed.to_vec();
        let limits = censor(&mut observed, sides);
        self.take(&observed, &limits, inputs)
    }

    fn take(&mut self, observed: &[f64], limits: &[f64], inputs: &[f64]) -> Result<StateRow> {
        if let Some(error) = &self.broken {
            return Err(error.clone());
        }
        let step = self.step;
        let reading = &self.problem.model.spec().data;
        let wanted = (self.problem.sizes.observed, reading.inputs.len());
        if observed.len() != wanted.0 || ![wanted.1, reading.input_width()].contains(&inputs.len()) {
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
        if reading.clock.needs_dates() && inputs.len() < reading.input_width() {
            fail!(Data, "the model's covariates are on dates, so its rows must come from a `RowReader`");
        }
        let limits = if limits.len() == observed.len() { limits } else { &[] };
        if limits.is_empty() && observed.iter().any(|value| value.is_infinite()) {
            fail!(Data, "step {step} has an infinite value; a row with a censored one goes to `step_row`");
        }
        if limits.iter().any(|limit| !limit.is_finite()) || inputs.iter().any(|value| value.is_infinite()) {
            fail!(Data, "step {step} has an infinite value");
        }
        let tick = match &reading.start {
            Some(start) if step == 0 && inputs.len() < reading.input_width() => start.counted_tick(0.0)?,
            _ => counted(step),
        };
        let inputs: &Vec<f64> = &inputs.iter().copied().chain(tick).take(reading.input_width()).collect();
        let now = Series {
            origin: Origin::Counted,
            sequence: 0,
            first_step: step,
            steps: 1,
            observed,
            limits,
            inputs,
            guide: &[],
        };
        self.stepper.prepare(now)?;
        let row = self.stepper.take(now).inspect_err(|error| self.broken = Some(error.clone()))?;
        for warning in self.stepper.warnings(now)? {
            if !self.warned.contains(&warning.code) {
                self.warned.push(warning.code);
                self.warnings.push(warning);
            }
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
        messages(&self.take_diagnostics())
    }

    /// As [`Self::take_warnings`], with the code and step of each. The two take from one list.
    pub fn take_diagnostics(&mut self) -> Vec<Warning> {
        std::mem::take(&mut self.warnings)
    }
}
