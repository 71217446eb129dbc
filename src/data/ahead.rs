//! What formulas read at each step, in the data and after them: inputs, and the step's length and time.

use std::path::Path;
use std::sync::Arc;

use super::collect::check_size;
use super::columns::Purpose;
use super::time::{Future, StartTime, Tick, date_of_day, unusable};
use super::{Calendar, Data, DataOptions, DataSource, Transform};
use crate::error::{Result, fail};

/// With no time column, a row's time is its step.
pub(crate) fn counted(step: usize) -> Tick {
    [1.0, step as f64]
}

impl Data {
    /// Adds the inputs and the times of a forecast of `steps` from a table, read as `options` read the data.
    ///
    /// Its rows are matched by sequence and by time where it has those columns, and else taken from the top.
    /// It is an error if they do not cover the forecast.
    pub fn with_future(self, path: impl AsRef<Path>, steps: usize, options: &DataOptions) -> Result<Self> {
        self.with_future_from(&DataSource::File(path.as_ref().into()), steps, options)
    }

    pub(crate) fn with_future_from(
        mut self,
        source: &DataSource,
        steps: usize,
        options: &DataOptions,
    ) -> Result<Self> {
        let name = source.name();
        let options = DataOptions {
            observed: Some(self.input_names().to_vec()),
            sequence: self.0.names.sequence.clone(),
            time: options.time.clone(),
            clock: options.clock,
            ..DataOptions::default()
        };
        if self.input_names().is_empty() && !options.clock.any() {
            fail!(Usage, "the setting `future` gives inputs or times, but the model reads neither");
        }
        let table = source.collect(&options, Purpose::Future)?;
        // A label and a time take as much room as ten values.
        let values = steps.min(table.tables.iter().map(|rows| rows.sequence.lines.len()).max().unwrap_or(0));
        check_size("the forecast", values.saturating_mul(self.sequences()), self.input_names().len() + 10)?;
        let futures = Future::find(&self.0, &table, steps)?;
        if self.input_names().is_empty() && futures.iter().any(|future| future.clock.len() < steps) {
            fail!(Data, "{name} has no time column like that of the data, and the model reads no inputs");
        }
        let sequences = &mut Arc::make_mut(&mut self.0).sequences;
        sequences.iter_mut().zip(futures).for_each(|(sequence, future)| sequence.future = future);
        Ok(self)
    }

    /// The time label of a step of a sequence. Past its end, that is the label of a forecast: from
    /// [`Data::with_future`], or the next day, month or number where the labels leave no doubt.
    pub fn time_label(&self, sequence: usize, step: usize) -> Option<String> {
        let own = &self.0.sequences[sequence];
        let ahead = step.checked_sub(own.times.len());
        let Some(ahead) = ahead.filter(|_| !own.times.is_empty()) else {
            return own.times.get(step).cloned();
        };
        let counted = || {
            let (last, stride) = (*own.counting.get_or_init(|| progression(&own.times)))?;
            Some(
                last.checked_add(stride.checked_mul(i64::try_from(ahead).ok()?.checked_add(1)?)?)?
                    .to_string(),
            )
        };
        let timed = || self.0.timeline.as_ref()?.label_ahead(own.end.as_ref()?, ahead.checked_add(1)?);
        let has_own_times =
            self.0.timeline.is_some() && self.0.names.clock.as_ref().is_some_and(|clock| !clock.is_apart);
        let counted = if has_own_times { None } else { counted() };
        own.future.labels.get(ahead).cloned().or(counted).or_else(timed)
    }

    /// The name of an observed column, with what its transform has made of it.
    #[cfg_attr(not(feature = "report"), allow(dead_code))]
    pub(crate) fn described(&self, column: usize) -> String {
        let name = &self.columns()[column];
        match self.0.names.transform {
            None | Some(Transform::None) => name.clone(),
            Some(transform) => format!("{name} ({transform})"),
        }
    }

    /// The name of the times; where the first sequence's steps with these `labels` stand among them; and whether
    /// that is in days from 1970.
    #[cfg_attr(not(feature = "report"), allow(dead_code))]
    pub(crate) fn places_of(&self, labels: &[String]) -> Option<(&str, Vec<f64>, bool)> {
        let (clock, timeline) = (self.0.names.clock.as_ref()?, self.0.timeline.as_ref()?);
        let own = &self.0.sequences[0];
        let key = |step: usize| {
            let Some(ahead) = step.checked_sub(own.lines.len()) else { return own.keys.get(step).cloned() };
            own.future
                .labels
                .get(ahead)
                .cloned()
                .or_else(|| timeline.label_ahead(own.end.as_ref()?, ahead + 1))
        };
        let places = match clock.is_apart {
            true => timeline.places(&(0..labels.len()).map(key).collect::<Option<Vec<_>>>()?),
            false => timeline.places(labels),
        };
        Some((&clock.name, places?, timeline.origin_in_days().is_some()))
    }

    /// The data with the row of inputs that a model's formulas read. `model` is its `[data]` table.
    pub(crate) fn for_model(&self, model: &DataOptions) -> Result<Self> {
        if !model.clock.any() || self.0.clock_columns > 0 {
            return Ok(self.clone());
        }
        if let Some(fact) = &self.0.time_fault {
            return Err(unusable(fact, false));
        }
        let is_dated = self.0.timeline.as_ref().is_some_and(|timeline| timeline.origin_in_days().is_some());
        model.clock.covariates.map_or(Ok(()), |calendar| calendar.check(is_dated))?;
        check_size("the data", self.steps(), self.columns().len() + 2 * model.input_width() + 12)?;
        let (mut contents, width) = ((*self.0).clone(), model.inputs.len());
        contents.clock_columns = model.clock.columns().count();
        contents.names.inputs.truncate(width);
        contents.names.inputs.extend(model.clock.columns().map(String::from));
        for (index, sequence) in contents.sequences.iter_mut().enumerate() {
            let tick = |step: usize| sequence.clock.get(step).copied().unwrap_or(counted(step));
            let from_start = |start: &StartTime| start.first_tick(self.0.timeline.as_ref(), tick(0)[1]);
            let first = model.start.as_ref().map(from_start).transpose()?;
            let row = |step: usize| {
                let tick = first.filter(|_| step == 0).unwrap_or(tick(step));
                sequence.inputs[step * width..][..width]
                    .iter()
                    .copied()
                    .chain(self.clock_row(model, index, tick))
            };
            sequence.inputs = (0..self.length(index)).flat_map(row).collect();
        }
        Ok(Self::new(contents))
    }

    /// What follows the inputs of a step.
    fn clock_row(
        &self,
        model: &DataOptions,
        sequence: usize,
        tick: Tick,
    ) -> impl Iterator<Item = f64> + use<> {
        let timeline = self.0.timeline.as_ref().filter(|_| model.clock.needs_dates());
        let end = self.0.sequences[sequence].end.as_ref();
        tick.into_iter().chain(timeline.and_then(|timeline| timeline.days(end, tick)).into_iter().flatten())
    }

    /// The names of the inputs, without what `for_model` has added.
    pub(crate) fn own_input_names(&self) -> &[String] {
        let names = self.input_names();
        &names[..names.len() - self.0.clock_columns]
    }

    /// How many steps of a forecast `with_future` has given inputs for.
    pub(crate) fn future_steps(&self) -> usize {
        self.0.sequences[0].future.steps
    }

    /// The row that formulas read `ahead` steps, from 0, after a sequence. The `inputs` of all the steps are
    /// given, or else empty for those of `with_future`.
    pub(crate) fn row_ahead(
        &self,
        model: &DataOptions,
        sequence: usize,
        ahead: usize,
        inputs: &[f64],
    ) -> Result<Vec<f64>> {
        let (own, width) = (&self.0.sequences[sequence], model.inputs.len());
        let inputs = if inputs.is_empty() { &own.future.inputs } else { inputs };
        let mut row = inputs[ahead * width..][..width].to_vec();
        if model.clock.any() {
            let tick = match (own.future.clock.get(ahead), self.0.timeline.as_ref().zip(own.end.as_ref())) {
                (Some(&tick), _) => Some(tick),
                (None, Some((timeline, end))) if own.future.clock.is_empty() => {
                    timeline.tick_ahead(end, ahead + 1)
                }
                (None, Some(_)) => None,
                (None, None) => Some(counted(self.length(sequence) + ahead)),
            };
            let Some(tick) = tick else {
                fail!(
                    Data,
                    "the time of step {} of the forecast is not known: give the times with the setting `future`, or \
                     their spacing with the setting `step`",
                    ahead + 1
                )
            };
            row.extend(self.clock_row(model, sequence, tick));
        }
        Ok(row)
    }

    /// One row, from which the times of a simulation go on by the step of `model`. It follows the model's `start`,
    /// or else is the earliest that the covariates allow, if there are any.
    pub(crate) fn start_of_times(model: &DataOptions) -> Result<Self> {
        let step = model.step.clone().unwrap_or_else(|| "1".into());
        let first = match model.clock.covariates {
            Some(Calendar { is_dated: true, first }) => date_of_day(first),
            Some(Calendar { first, .. }) => first.to_string(),
            None if matches!(step.parse()?, super::Step::Number(_)) => "0".into(),
            None => "2001-01-01".into(),
        };
        let (first, is_origin) = match &model.start {
            Some(StartTime::Label(label)) => (label.clone(), true),
            Some(StartTime::Number(time)) if first.parse::<f64>().is_ok() => (time.to_string(), true),
            Some(_) => (first, model.clock.covariates.is_some()),
            None => (first, model.clock.covariates.is_some() && model.clock.first_dt),
        };
        let options = DataOptions { step: Some(step), ..DataOptions::default() };
        let from = |first: &str| {
            Self::from_bytes(format!("time,y\n{first},0\n").as_bytes(), "the simulation", &options)
        };
        let data = from(&first)?;
        match data.time_label(0, 1).filter(|_| is_origin) {
            Some(second) => from(&second),
            None => Ok(data),
        }
    }
}

/// The last label and the stride, if the labels are evenly spaced whole numbers.
fn progression(labels: &[String]) -> Option<(i64, i64)> {
    // Longer numbers are likely dates such as 202412, which do not count on in tens.
    let number =
        |label: &String| label.parse::<i64>().ok().filter(|value| !(100_000..100_000_000).contains(value));
    let numbers: Vec<i64> = labels.iter().map(number).collect::<Option<_>>()?;
    let stride = numbers.get(1)?.checked_sub(numbers[0])?;
    let even = stride != 0 && numbers.windows(2).all(|pair| pair[1].checked_sub(pair[0]) == Some(stride));
    even.then_some((*numbers.last()?, stride))
}
