//! The model file: its formulas, its parameters, and the graph that they are lowered to.

mod columns;
mod folder;
pub(crate) mod formula;
mod item;
pub(crate) mod lower;
mod names;
pub(crate) mod params;
pub(crate) mod prior;
mod read;
mod resolve;
mod simulator;
pub(crate) mod source;
pub(crate) mod spec;
#[cfg(test)]
pub(crate) mod tests;
mod token;
mod value;

use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

pub use folder::Folder;
pub(crate) use params::Range;
pub use params::{Param, Params};
use source::Source;
use spec::{Extent, Fill, Giver, ParamSpec, Sizes, Spec};
pub use value::Value;

use crate::data::{Data, DataOptions, read_text};
use crate::error::{Error, ErrorKind, Result, fail};
use crate::limits::{MAX_MODEL_BYTES, MAX_STATE, check_memory};
use crate::suggest::did_you_mean;

/// An allowance for the tokens and trees made from each byte of a model file.
const MEMORY_PER_BYTE: u64 = 200;

/// A state space model, with the values that its parameters start from.
///
/// ```
/// let mut model: vmpf::Model = r#"
///     [model]
///     state = 1
///     initial = "normal(0, 1)"
///     transition = "normal(x, q)"
///     observation = "normal(x, 1)"
///
///     [params]
///     q = { value = 0.5, range = "positive" }
/// "#
/// .parse()?;
/// model.set("q", 0.25)?;
/// assert!(model.set("q", -1.0).is_err());
/// # Ok::<(), vmpf::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Model {
    spec: Arc<Spec>,
    /// The file's parameters and the networks' weights, after `set`, `fix` and `load_params`.
    params: Vec<ParamSpec>,
}

impl Model {
    /// Reads a model file. The files that it names are relative to it.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let text = read_text(path, MAX_MODEL_BYTES)?;
        Self::new(
            &path.display().to_string(),
            &text,
            &Folder::at(path.parent().unwrap_or(Path::new(""))),
            None,
        )
    }

    /// A model from its text, with a table of covariates in place of any file that `[covariates]` names: rising
    /// `times`, and each column's name and values, with NaN for a blank.
    pub fn with_covariates(text: &str, times: &[f64], columns: &[(&str, &[f64])]) -> Result<Self> {
        Self::new("model", text, &Folder::default(), Some((times, columns)))
    }

    pub(crate) fn new(
        name: &str,
        text: &str,
        folder: &Folder,
        covariates: Option<read::Given<'_>>,
    ) -> Result<Self> {
        if text.len() as u64 > MAX_MODEL_BYTES {
            fail!(
                Limit,
                "a model may have at most {} MiB of text: use `file` for arrays",
                MAX_MODEL_BYTES >> 20
            );
        }
        check_memory(
            text.len() as u64 * MEMORY_PER_BYTE,
            "reading the model",
            "its size, with `file` for arrays",
        )?;
        let spec = read::read(&Source::new(name, text), folder, covariates)?;
        let model = Self { params: resolve::declare(&spec), spec: Arc::new(spec) };
        model.params.iter().try_for_each(|param| model.check(param))?;
        Ok(model)
    }

    /// Reads a data file as the model's `[data]` table says.
    pub fn read_data(&self, path: impl AsRef<Path>) -> Result<Data> {
        Data::from_file(path.as_ref(), &self.spec.data)
    }

    /// The model's `[data]` table, to change and pass to [`Data::from_file`].
    pub fn data_options(&self) -> DataOptions {
        self.spec.data.clone()
    }

    /// The files of parameters and covariates that the model file names.
    pub fn files(&self) -> impl Iterator<Item = &Path> {
        self.spec.files.iter().map(AsRef::as_ref)
    }

    /// The names of the proposals: those of the file, then `bootstrap`.
    pub fn proposals(&self) -> Vec<&str> {
        self.spec.proposals.iter().map(|(name, _)| name.as_str()).chain(["bootstrap"]).collect()
    }

    /// The names of the state's coordinates; empty unless the file gives them.
    pub fn state_names(&self) -> &[String] {
        &self.spec.data.states
    }

    /// How a formula would write a coordinate of the state, for messages.
    pub(crate) fn coordinate(&self, k: usize) -> String {
        self.state_names().get(k).map_or_else(|| format!("x[{k}]"), |name| format!("`{name}`"))
    }

    /// Gives a parameter another value. A number fills a vector or a matrix.
    ///
    /// Sizes that depend on the data are checked when a filter is built.
    pub fn set(&mut self, name: &str, value: impl Into<Value>) -> Result<()> {
        let at = self.position(name)?;
        let param =
            ParamSpec { fill: Fill::Given(Arc::new(value.into()), Giver::Caller), ..self.params[at].clone() };
        self.check(&param)?;
        self.params[at] = param;
        Ok(())
    }

    /// Holds a parameter, or all the weights of a network, at its value during a fit.
    pub fn fix(&mut self, name: &str) -> Result<()> {
        if self.spec.networks.iter().any(|network| network.name == name) {
            let prefix = format!("{name}.");
            self.params
                .iter_mut()
                .filter(|param| param.name.starts_with(&prefix))
                .for_each(|param| param.fixed = true);
        } else {
            let at = self.position(name)?;
            self.params[at].fixed = true;
        }
        Ok(())
    }

    /// Takes the values of `params`, such as those of a checkpoint. Only fixed parameters may be missing.
    ///
    /// When this fails, the model is unchanged.
    pub fn load_params(&mut self, params: &Params) -> Result<()> {
        let mut loaded = self.params.clone();
        for param in params.iter() {
            let at = self.position(&param.name).map_err(|error| resolve::misfit(&error.to_string()))?;
            let value = Value::new(param.shape.clone(), param.values.clone());
            loaded[at].fill = Fill::Given(Arc::new(value), Giver::Checkpoint);
            self.check(&loaded[at])?;
        }
        if let Some(missing) = loaded.iter().find(|param| !param.fixed && params.get(&param.name).is_none()) {
            return Err(resolve::misfit(&format!("parameter `{}` is missing from them", missing.name)));
        }
        self.params = loaded;
        Ok(())
    }

    pub(crate) fn spec(&self) -> &Spec {
        &self.spec
    }

    /// The parameters' values at these sizes; `seed` draws the networks' weights.
    pub(crate) fn resolve(&self, sizes: Sizes, seed: u64) -> Result<Params> {
        resolve::resolve(&self.spec.source, &self.params, sizes, seed)
    }

    /// Y, as far as the arrays given for parameters tell.
    pub(crate) fn implied_observed(&self) -> Option<usize> {
        let is_observed =
            |extent| extent == Extent::Y || (extent == Extent::X && self.spec.state == Extent::Y);
        self.given_lengths().find(|&(extent, _)| is_observed(extent)).map(|(_, length)| length)
    }

    /// The most steps that the arrays given for parameters cover.
    pub(crate) fn implied_steps(&self) -> Option<usize> {
        self.given_lengths().filter(|&(extent, _)| extent == Extent::T).map(|(_, length)| length).min()
    }

    /// The positions of the `["T", …]` parameters that one number fills.
    pub(crate) fn constant_over_time(&self) -> Vec<usize> {
        let is_constant =
            |param: &ParamSpec| param.shape.first() == Some(&Extent::T) && param.given_shape().is_none();
        (0..self.params.len()).filter(|&index| is_constant(&self.params[index])).collect()
    }

    /// Whether the parameter at this position has values for each observed column.
    pub(crate) fn has_axis_of_columns(&self, position: usize) -> bool {
        let shape = &self.params[position].shape;
        shape.contains(&Extent::Y) || (shape.contains(&Extent::X) && self.spec.state == Extent::Y)
    }

    /// The sizes for data of this shape.
    pub(crate) fn sizes(&self, observed: usize, steps: usize) -> Result<Sizes> {
        let state = if let Extent::Number(state) = self.spec.state { state } else { observed };
        if state > MAX_STATE {
            let message =
                format!("the state would have {state} coordinates, and at most {MAX_STATE} are allowed");
            return Err(self.spec.source.error(self.spec.state_span, message));
        }
        let is_observation = |name: &&String| {
            let column = name.trim_end_matches("_pred").strip_prefix('y');
            column.and_then(|column| column.parse::<usize>().ok()).is_some_and(|column| column < observed)
        };
        if let Some(name) = self.state_names().iter().find(is_observation) {
            let message =
                format!("`{name}` heads the columns of a predicted observation: choose another name");
            return Err(self.spec.source.error(self.spec.state_span, message));
        }
        Ok(Sizes { state, observed, steps })
    }

    fn given_lengths(&self) -> impl Iterator<Item = (Extent, usize)> {
        self.params
            .iter()
            .flat_map(|param| param.shape.iter().copied().zip(param.given_shape().unwrap_or_default()))
    }

    /// Checks what can be checked without the data.
    fn check(&self, param: &ParamSpec) -> Result<()> {
        param.check(&self.spec.source, |extent| match (extent, self.spec.state) {
            (Extent::Number(length), _) | (Extent::X, Extent::Number(length)) => Some(length),
            _ => None,
        })
    }

    fn position(&self, name: &str) -> Result<usize> {
        let names = || self.params.iter().map(|param| param.name.as_str());
        names().position(|known| known == name).ok_or_else(|| {
            Error::new(
                ErrorKind::Model,
                format!("the model has no parameter `{name}`{}", did_you_mean(name, names())),
            )
        })
    }
}

/// The files that it names are relative to the working directory.
impl FromStr for Model {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::new("model", text, &Folder::default(), None)
    }
}
