//! Data, values and settings, as the Python side hands them over.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use serde::Deserialize;
use vmpf::report::internal::{Column, DataRequest, DataSource, Frame, Request};
use vmpf::{EngineOptions, Gradient, Value};

use crate::failure::{Failure, Outcome};

pub(crate) fn floats(bytes: &[u8]) -> Vec<f64> {
    bytes.as_chunks().0.iter().map(|&bytes| f64::from_le_bytes(bytes)).collect()
}

pub(crate) fn bytes_of(values: &[f64]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_le_bytes()).collect()
}

#[derive(FromPyObject)]
pub(crate) enum Cells {
    Numbers(PyBackedBytes),
    Text(Vec<String>),
}

#[derive(FromPyObject)]
pub(crate) enum Source {
    File(String, PyBackedBytes),
    Frame(String, Vec<(String, Cells)>, usize),
}

impl From<Source> for DataSource {
    fn from(source: Source) -> Self {
        let column = |(name, cells)| match cells {
            Cells::Numbers(bytes) => (name, Column::Numbers(floats(&bytes))),
            Cells::Text(texts) => (name, Column::Text(texts)),
        };
        match source {
            Source::File(name, bytes) => Self::Bytes(name, bytes.to_vec()),
            Source::Frame(name, columns, index) => {
                Self::Frame(Frame { name, columns: columns.into_iter().map(column).collect(), index })
            }
        }
    }
}

/// A parameter's name, its shape, and one or more values of that shape.
#[derive(FromPyObject)]
pub(crate) struct Values(pub(crate) String, Vec<usize>, PyBackedBytes);

impl Values {
    pub(crate) fn at(&self, index: usize) -> Outcome<Value> {
        let size = size_of::<f64>() * self.1.iter().product::<usize>();
        Ok(Value::array(&self.1, floats(&self.2[index * size..][..size]))?)
    }
}

/// The keyword arguments of any call. The Python side has checked their types, and which the call takes.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    pub(crate) fix: Vec<String>,
    pub(crate) seed: u64,

    columns: Option<Vec<String>>,
    exclude: Option<Vec<String>>,
    transform: Option<String>,
    time: Option<String>,
    step: Option<String>,
    sequence: Option<String>,
    sheet: Option<String>,
    split: Option<String>,

    method: Option<String>,
    particles: Option<usize>,
    proposal: Option<String>,
    resampling: Option<String>,
    ess_threshold: Option<f64>,
    permutations: Option<usize>,
    epsilon: Option<f64>,
    tolerance: Option<f64>,
    first_replicate: Option<u64>,
    precision: Option<String>,
    mixture: Option<String>,
    /// Empty for the method's usual one.
    gradient: Option<String>,
    pub(crate) replicates: Option<usize>,

    device: Option<String>,
    adapter: Option<String>,
    threads: Option<usize>,

    pub(crate) skip_errors: bool,
    pub(crate) steps: Option<usize>,
    pub(crate) smooth: bool,
    pub(crate) residuals: bool,
    pub(crate) forecast: usize,
    pub(crate) paths: usize,

    pub(crate) profile: Vec<String>,
    pub(crate) schedule: Option<String>,
    pub(crate) clip: Option<f64>,
    pub(crate) batch: Option<usize>,
    pub(crate) chains: Option<usize>,
    pub(crate) draws: Option<usize>,
    pub(crate) warmup: Option<usize>,
    pub(crate) checkpoint: Option<PathBuf>,
    checkpoint_every: Option<f64>,
    pub(crate) resume: bool,
}

pub(crate) fn word<T: FromStr<Err = vmpf::Error>>(word: &Option<String>) -> Outcome<Option<T>> {
    Ok(word.as_deref().map(str::parse).transpose()?)
}

impl Settings {
    pub(crate) fn parse(json: &str) -> Outcome<Self> {
        serde_json::from_str(json).map_err(Failure::usage)
    }

    pub(crate) fn reading(&self) -> Outcome<DataRequest> {
        Ok(DataRequest {
            columns: self.columns.clone(),
            exclude: self.exclude.clone(),
            transform: word(&self.transform)?,
            time: self.time.clone(),
            step: self.step.clone(),
            sequence: self.sequence.clone(),
            sheet: self.sheet.clone(),
            split: word(&self.split)?,
        })
    }

    pub(crate) fn request(&self) -> Outcome<Request> {
        Ok(Request {
            method: word(&self.method)?,
            particles: self.particles,
            proposal: self.proposal.clone(),
            resampling: word(&self.resampling)?,
            ess_threshold: self.ess_threshold,
            permutations: self.permutations,
            epsilon: self.epsilon,
            tolerance: self.tolerance,
            first_replicate: self.first_replicate,
            precision: word(&self.precision)?,
            mixture: word(&self.mixture)?,
            seed: self.seed,
        })
    }

    pub(crate) fn gradient(&self) -> Outcome<Option<Option<Gradient>>> {
        match self.gradient.as_deref() {
            Some("") => Ok(Some(None)),
            _ => Ok(word(&self.gradient)?.map(Some)),
        }
    }

    pub(crate) fn engine(&self) -> Outcome<EngineOptions> {
        let mut options = EngineOptions::default();
        options.device = word(&self.device)?.unwrap_or_default();
        (options.adapter, options.threads) = (self.adapter.clone(), self.threads);
        Ok(options)
    }

    pub(crate) fn checkpoint_interval(&self) -> Outcome<Option<Duration>> {
        let interval = self.checkpoint_every.map(Duration::try_from_secs_f64).transpose();
        interval.map_err(|_| Failure::usage("`checkpoint_every=` must be a number of seconds, 0 or more"))
    }
}
