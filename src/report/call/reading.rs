//! The model and the data of a call.

use crate::data::DataSource;
use crate::error::{Result, fail};
use crate::model::Folder;
use crate::{Data, DataOptions, Draws, Model, SimulateOptions, Split, Transform};

/// What a caller says of the data, over the model's `[data]` table.
#[derive(Clone, Debug, Default)]
#[allow(missing_docs)]
pub struct DataRequest {
    pub columns: Option<Vec<String>>,
    pub exclude: Option<Vec<String>>,
    pub transform: Option<Transform>,
    pub time: Option<String>,
    pub step: Option<String>,
    pub sequence: Option<String>,
    pub sheet: Option<String>,
    pub split: Option<Split>,
}

impl DataRequest {
    /// The model's options, with these changes.
    pub fn options(&self, model: &Model) -> DataOptions {
        let tidy = |names: &[String]| -> Vec<String> {
            names.iter().map(|name| name.trim().to_owned()).filter(|name| !name.is_empty()).collect()
        };
        let mut options = model.data_options();
        if let Some(columns) = &self.columns {
            options.observed = Some(tidy(columns));
            options.exclude.clear();
        }
        if let Some(exclude) = &self.exclude {
            options.exclude = tidy(exclude);
            // Names from the model's own list narrow it; any others replace it.
            let listed = options.observed.take().unwrap_or_default();
            let excluded = |name: &String| position(&options.exclude, name).is_some();
            if !options.exclude.is_empty()
                && listed.iter().filter(|name| excluded(name)).count() == options.exclude.len()
            {
                options.observed = Some(listed.into_iter().filter(|name| !excluded(name)).collect());
                options.exclude.clear();
            }
        }
        options.transform = self.transform.or(options.transform);
        options.split = self.split.or(options.split);
        let given = |flag: &Option<String>| flag.as_ref().map(|text| text.trim().to_owned());
        options.time = given(&self.time).or(options.time);
        // With no times there is nothing for the model's own step to space.
        let has_times = given(&self.time).is_none_or(|name| !name.eq_ignore_ascii_case("none"));
        options.step = given(&self.step).or(options.step.filter(|_| has_times));
        options.sequence = given(&self.sequence).or(options.sequence);
        options.sheet = given(&self.sheet).or(options.sheet);
        options
    }
}

/// Finds a column as the table reader does: as spelt, or else in any letter case.
fn position(names: &[String], wanted: &str) -> Option<usize> {
    let in_any_case = || names.iter().position(|name| name.to_lowercase() == wanted.to_lowercase());
    names.iter().position(|name| name == wanted).or_else(in_any_case)
}

/// A model from its text, which messages call `name`.
pub fn model_in(name: &str, text: &str, folder: &Folder) -> Result<Model> {
    Model::new(name, text, folder, None)
}

/// The text of a model file, in whatever encoding it has.
pub fn text_of(path: &std::path::Path) -> Result<String> {
    crate::data::read_text(path, crate::limits::MAX_MODEL_BYTES)
}

/// As [`Draws::from_file`].
pub fn read_draws(source: &DataSource) -> Result<Draws> {
    Draws::read(source)
}

/// The data, with what a forecast of `steps` needs.
pub fn with_future(
    data: Data,
    future: Option<&DataSource>,
    steps: usize,
    options: &DataOptions,
) -> Result<Data> {
    match future {
        Some(source) => data.with_future_from(source, steps, options),
        None if steps > 0 && !data.input_names().is_empty() => fail!(
            Usage,
            "a forecast needs future values of `{}`: give a table of them with the setting `future`",
            data.input_names().join("`, `")
        ),
        None => Ok(data),
    }
}

/// What to simulate, and a note on its scale. It is as long as `like`, unless `steps` is given.
pub fn simulation_of(
    reading: &DataOptions,
    like: Option<Data>,
    steps: Option<usize>,
    seed: u64,
) -> Result<(SimulateOptions, Option<String>)> {
    let length = like.as_ref().map(|data| data.length(0));
    let Some(steps) = steps.or(length) else {
        fail!(Usage, "a simulation needs the setting `steps` or the setting `like`")
    };
    match (reading.inputs.first(), length) {
        (Some(name), None) => {
            fail!(
                Usage,
                "the model reads the input `{name}`: give a table that has it with the setting `like`"
            )
        }
        (Some(_), Some(length)) if steps > length => {
            fail!(
                Usage,
                "the setting `steps` is {steps}, but the setting `like` has inputs for only {length} steps"
            )
        }
        _ => {}
    }
    let note = reading.transform.filter(|&transform| transform != Transform::None).map(|transform| {
        format!(
            "the observations are on the `{transform}` scale: read them with the setting `transform = none`"
        )
    });
    Ok((SimulateOptions { steps, seed, like }, note))
}
