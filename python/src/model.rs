//! A model, made from what can be pickled.

use std::path::PathBuf;

use pyo3::prelude::*;
use vmpf::Params;
use vmpf::report::internal::{DataSource, Folder, model_in, text_of};

use crate::failure::Outcome;
use crate::input::{Source, Values};
use crate::wait::wait;

#[pyclass(frozen, module = "vmpf._native")]
pub(crate) struct Model(vmpf::Model);

#[pyfunction]
pub(crate) fn read_model_text(path: PathBuf) -> Outcome<String> {
    Ok(text_of(&path)?)
}

impl Model {
    /// The model of one call.
    pub(crate) fn with(&self, values: &[Values], fixed: &[String]) -> Outcome<vmpf::Model> {
        let mut model = self.0.clone();
        for value in values {
            model.set(&value.0, value.at(0)?)?;
        }
        fixed.iter().try_for_each(|name| model.fix(name))?;
        Ok(model)
    }
}

#[pymethods]
impl Model {
    #[new]
    fn new(
        py: Python<'_>,
        name: String,
        text: String,
        folder: PathBuf,
        held: Vec<Source>,
        covariates: Option<Source>,
    ) -> PyResult<Self> {
        let held = held.into_iter().map(DataSource::from).collect();
        let folder = Folder { path: folder, held, covariates: covariates.map(DataSource::from) };
        wait(py, None, move |_| Ok(Self(model_in(&name, &text, &folder)?)))
    }

    fn files(&self) -> Vec<String> {
        self.0.files().map(|path| path.display().to_string()).collect()
    }

    /// The observed columns, if the model names them, its inputs, and its time column.
    fn columns(&self) -> (Option<Vec<String>>, Vec<String>, Option<String>) {
        let options = self.0.data_options();
        (options.observed, options.inputs, options.time)
    }

    /// The values of a checkpoint that fits the model, as JSON.
    fn read_params(&self, path: PathBuf) -> Outcome<String> {
        let params = Params::from_file(path)?;
        self.0.clone().load_params(&params)?;
        Ok(serde_json::json!(params).to_string())
    }
}
