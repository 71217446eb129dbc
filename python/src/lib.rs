//! `vmpf._native`, which only the Python package calls. `_native.pyi` describes it.

mod batch;
mod engines;
mod failure;
mod input;
mod job;
mod learning;
mod model;
mod objective;
mod output;
mod pool;
mod stream;
mod wait;

use std::ffi::OsString;
use std::io::Write;

use pyo3::prelude::*;

use failure::Failure;
use wait::wait;

#[pyfunction]
fn command(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
    py.detach(|| {
        let status = vmpf_command::status_of(arguments.into_iter());
        // Python's exit does not flush Rust's buffer.
        let _ = std::io::stdout().flush();
        status
    })
}

#[pyfunction]
fn devices(py: Python<'_>) -> PyResult<String> {
    wait(py, None, |_| Ok(vmpf::report::internal::devices().to_string()))
}

#[pyfunction]
fn gallery() -> Vec<(&'static str, &'static str, &'static str, bool)> {
    let entries = vmpf::report::gallery().iter();
    entries.map(|entry| (entry.name(), entry.about(), entry.model_text(), entry.is_simulated())).collect()
}

#[pyfunction]
fn gallery_data(name: &str) -> Result<(String, String), Failure> {
    let entry = vmpf::report::gallery().iter().find(|entry| entry.name() == name);
    let entry = entry.ok_or_else(|| Failure::usage(format!("the gallery has no `{name}`")))?;
    Ok((entry.data_file(), entry.data_text()?))
}

/// For the test that a panic leaves the interpreter standing.
#[pyfunction]
fn panic(py: Python<'_>) -> PyResult<()> {
    wait(py, None, |_| panic!("as asked"))
}

#[pymodule]
mod _native {
    use pyo3::prelude::*;

    #[pymodule_export]
    use super::{
        command, devices, gallery, gallery_data, job::Job, model::Model, model::read_model_text,
        objective::Objective, output::Figure, panic, stream::Stream,
    };

    #[pymodule_init]
    fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
        vmpf_command::quieten_device_panics();
        module.add("VERSION", env!("CARGO_PKG_VERSION"))
    }
}
