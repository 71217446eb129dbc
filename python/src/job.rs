//! A model with its data and settings, and the calls that need no more.

use std::sync::Arc;

use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use serde_json::{Value, json};
use vmpf::report::internal::{
    DataSource, Request, Splits, choice_settings, predictions_for, read_draws, simulation_of, states_of,
    undrawn_note, with_future,
};
use vmpf::report::{StateReport, Table};
use vmpf::{Choice, Data, DataOptions, Device, Engine, Filter, Method, Params, StateOptions, Warning};

use crate::engines::engine;
use crate::failure::{Outcome, literal, with_keywords};
use crate::input::{Settings, Source, Values};
use crate::model::Model;
use crate::output::{self, Figure, Output};
use crate::pool::Pool;
use crate::wait::wait;

/// A number of parameter sets, and the values in which they differ.
pub(crate) type Sets = (usize, Vec<Values>);

pub(crate) struct Call {
    pub(crate) model: vmpf::Model,
    /// Only a simulation may have none.
    data: Option<Data>,
    pub(crate) splits: Option<Splits>,
    pub(crate) sets: Option<Sets>,
    pub(crate) settings: Settings,
    pub(crate) request: Request,
    reading: DataOptions,
    /// Of plots.
    pub(crate) title: String,
    /// Those of `bound` or of `sample`, which a worker is asked for again and again.
    pub(crate) filters: Pool<Filter>,
}

impl Call {
    pub(crate) fn data(&self) -> &Data {
        self.data.as_ref().expect("the call has data")
    }

    pub(crate) fn build(
        &self,
        build: impl FnOnce((&Engine, &vmpf::Model, &Data)) -> vmpf::Result<Filter>,
    ) -> Outcome<Filter> {
        Ok(build((&engine(&self.settings.engine()?)?, &self.model, self.data()))?)
    }

    /// At the sizes of the data. This opens no device.
    pub(crate) fn params(&self) -> Outcome<Params> {
        let builder = Engine::new(Device::Cpu)?.filter(&self.model, self.data());
        Ok(builder.method(Method::Auto).seed(self.request.seed).build()?.params().clone())
    }

    pub(crate) fn choice_note(&self, choice: Option<Choice>) -> Option<String> {
        let keyword = |(name, value): (&str, String)| format!("{name}={}", literal(&value));
        let settings: Vec<_> = choice_settings(choice?, &self.model).into_iter().map(keyword).collect();
        Some(format!("chose {}", settings.join(", ")))
    }

    /// A result's JSON, with the notes and the warnings of the data before its own.
    pub(crate) fn json<'a>(
        &'a self,
        mut object: Value,
        notes: impl IntoIterator<Item = String>,
        warnings: impl IntoIterator<Item = &'a Warning>,
    ) -> Outcome<String> {
        let unused = self.request.unused_note(self.settings.engine()?.device);
        let notes = self.data.iter().flat_map(Data::notes).cloned().chain(unused).chain(notes);
        object["notes"] = notes.map(|note| with_keywords(&note)).collect();
        object["warnings"] = output::warnings(self.data.iter().flat_map(Data::warnings).chain(warnings));
        Ok(object.to_string())
    }

    fn states(self: &Arc<Self>, future: Option<DataSource>, draws: Option<DataSource>) -> Outcome<Output> {
        let Settings { smooth, residuals, forecast, paths, replicates, .. } = self.settings;
        let mut options = StateOptions::default();
        (options.smooth, options.residuals) = (smooth, residuals);
        (options.forecast, options.paths, options.replicates) = (forecast, paths, replicates);
        let data = with_future(self.data().clone(), future.as_ref(), forecast, &self.reading)?;
        let draws = draws.as_ref().map(read_draws).transpose()?;
        let mut filter = self.for_states(&data, draws.is_some())?;
        let states = states_of(&mut filter, draws.as_ref(), &options)?;
        let undrawn = draws.as_ref().and_then(|draws| undrawn_note(filter.params(), draws));
        let notes = [undrawn, self.choice_note(states.choice), self.request.fallback_note(states.mixtures)];
        let object = json!({ "device": states.device, "mixture": states.mixtures.used().map(|used| used.to_string()) });
        let json = self.json(object, notes.into_iter().flatten(), &states.diagnostics)?;
        let report = StateReport::new(&data, &states)?;
        let tables = vec![output::table(&report.table()), output::table(&report.paths())];
        let call = self.clone();
        let figure = Figure::later(move || {
            let predictions =
                predictions_for(&mut call.for_states(&data, draws.is_some())?, draws.as_ref(), &options);
            Ok(StateReport::new(&data, &states)?.figure_with(&call.title, predictions.as_ref()))
        });
        Ok(Output { json, tables, figure: Some(figure), ..Output::default() })
    }

    fn for_states(&self, data: &Data, has_draws: bool) -> Outcome<Filter> {
        self.build(|(engine, model, _)| self.request.for_states((engine, model, data), has_draws))
    }

    fn simulate(&self) -> Outcome<Output> {
        let (options, note) =
            simulation_of(&self.reading, self.data.clone(), self.settings.steps, self.request.seed)?;
        let simulation = self.model.simulate(&options)?;
        Ok(Output {
            json: self.json(json!({ "steps": options.steps, "seed": options.seed }), note, [])?,
            tables: vec![output::table(&Table::of_simulation(&self.model, &options, &simulation))],
            ..Output::default()
        })
    }
}

#[pyclass(frozen, module = "vmpf._native")]
pub(crate) struct Job(pub(crate) Arc<Call>);

type Tick<'a, 'py> = Option<&'a Bound<'py, PyAny>>;

impl Job {
    fn run<T: Send + 'static>(
        &self,
        py: Python<'_>,
        tick: Tick<'_, '_>,
        work: impl FnOnce(&Arc<Call>, &crate::wait::Watch) -> Outcome<T> + Send + 'static,
    ) -> PyResult<T> {
        let call = self.0.clone();
        wait(py, tick, move |watch| work(&call, watch))
    }
}

#[pymethods]
impl Job {
    #[new]
    #[expect(clippy::too_many_arguments)]
    fn new(
        py: Python<'_>,
        model: &Model,
        source: Option<Source>,
        values: Vec<Values>,
        sets: Option<Sets>,
        settings: &str,
        title: String,
        is_fit: bool,
    ) -> PyResult<Self> {
        let settings = Settings::parse(settings)?;
        let (model, request) = (model.with(&values, &settings.fix)?, settings.request()?);
        let (reading, source) = (settings.reading()?.options(&model), source.map(DataSource::from));
        wait(py, None, move |_| {
            let splits = source
                .as_ref()
                .filter(|_| is_fit)
                .map(|source| Splits::read(source, &reading))
                .transpose()?;
            let data = match &splits {
                Some(splits) => Some(splits.training.clone()),
                None => source.map(|source| source.read(&reading)).transpose()?,
            };
            let filters = Pool::new();
            Ok(Self(Arc::new(Call { model, data, splits, sets, settings, request, reading, title, filters })))
        })
    }

    /// What is known once the data are read, as JSON.
    fn about(&self) -> Outcome<String> {
        let data = self.0.data.as_ref();
        let object = json!({ "time": data.and_then(Data::time_column), "sequence": data.and_then(Data::sequence_column) });
        self.0.json(object, [], [])
    }

    fn params(&self, py: Python<'_>) -> PyResult<String> {
        self.run(py, None, |call, _| Ok(json!(call.params()?).to_string()))
    }

    fn simulate(&self, py: Python<'_>) -> PyResult<Output> {
        self.run(py, None, |call, _| call.simulate())
    }

    fn states(
        &self,
        py: Python<'_>,
        future: Option<Source>,
        draws: Option<Source>,
        tick: Tick<'_, '_>,
    ) -> PyResult<Output> {
        let [future, draws] = [future, draws].map(|source| source.map(DataSource::from));
        self.run(py, tick, |call, _| call.states(future, draws))
    }

    fn bound(&self, py: Python<'_>, tick: Tick<'_, '_>) -> PyResult<Output> {
        self.run(py, tick, |call, _| call.bound())
    }

    fn split(&self, py: Python<'_>, count: usize) -> PyResult<Vec<Vec<u8>>> {
        self.run(py, None, move |call, _| call.split(count))
    }

    fn run_shard(&self, py: Python<'_>, shard: PyBackedBytes) -> PyResult<Vec<u8>> {
        let shard = shard.to_vec();
        self.run(py, None, move |call, _| call.run_shard(&shard))
    }

    fn merge(&self, py: Python<'_>, shards: Vec<PyBackedBytes>, seconds: f64) -> PyResult<Output> {
        let shards = owned(shards);
        self.run(py, None, move |call, _| call.merge(&shards, seconds))
    }

    fn fit(&self, py: Python<'_>, tick: Tick<'_, '_>) -> PyResult<Output> {
        self.run(py, tick, |call, watch| call.fit(watch))
    }

    fn sample(&self, py: Python<'_>, tick: Tick<'_, '_>) -> PyResult<Output> {
        self.run(py, tick, |call, watch| call.sample(watch))
    }

    fn warm_up(&self, py: Python<'_>) -> PyResult<Vec<Vec<u8>>> {
        self.run(py, None, |call, _| call.warm_up())
    }

    fn advance(&self, py: Python<'_>, chain: PyBackedBytes) -> PyResult<Vec<u8>> {
        let chain = chain.to_vec();
        self.run(py, None, move |call, _| call.advance(&chain))
    }

    fn gather(
        &self,
        py: Python<'_>,
        chains: Vec<PyBackedBytes>,
        seconds: f64,
    ) -> PyResult<(Vec<Vec<u8>>, Option<Output>)> {
        let chains = owned(chains);
        self.run(py, None, move |call, _| call.gather(&chains, seconds))
    }
}

fn owned(shards: Vec<PyBackedBytes>) -> Vec<Vec<u8>> {
    shards.iter().map(|bytes| bytes.to_vec()).collect()
}
