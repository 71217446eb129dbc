//! A filter that is built once, and asked for one value after another.

use std::sync::Arc;

use pyo3::prelude::*;
use serde_json::json;
use vmpf::report::internal::{Request, Vector, gradient_note};
use vmpf::{Filter, Gradient, Params};

use crate::engines::engine;
use crate::failure::{Failure, Outcome, with_keywords};
use crate::input::{Values, bytes_of, floats};
use crate::job::{Call, Job};
use crate::output;
use crate::pool::Pool;
use crate::wait::{Pace, wait};

struct Settled {
    call: Arc<Call>,
    request: Request,
    gradient: Gradient,
    params: Params,
    vector: Vector,
    /// Without the gradient, and with it.
    filters: [Pool<Filter>; 2],
}

/// The value, the gradient, and any warnings as JSON.
type Answer = (f64, Vec<u8>, Option<String>);

impl Settled {
    fn build(&self, with_gradient: bool) -> Outcome<Filter> {
        self.call.build(|job| self.request.for_bound(job, with_gradient.then_some(Some(self.gradient))))
    }

    fn evaluate(
        &self,
        elements: &[f64],
        first_replicate: Option<u64>,
        with_gradient: bool,
    ) -> Outcome<Answer> {
        let mut params = self.params.clone();
        self.vector.write(elements, &mut params)?;
        let estimate = self.filters[usize::from(with_gradient)].lend(
            || self.build(with_gradient),
            |filter| {
                filter.set_first_replicate(first_replicate.or(self.request.first_replicate).unwrap_or(0));
                filter.set_params(&params)?;
                Ok(filter.bound(self.call.settings.replicates.unwrap_or(1))?)
            },
        )?;
        let note = gradient_note(&estimate);
        let warnings = (note.is_some() || !estimate.diagnostics.is_empty()).then(|| {
            let mut warnings = output::warnings(&estimate.diagnostics);
            // The caller who named that gradient knows what it is.
            let unasked =
                note.as_ref().filter(|_| self.call.settings.gradient().is_ok_and(|named| named.is_none()));
            let entry =
                unasked.map(|note| json!({ "code": "gradient-of-bound", "message": with_keywords(note) }));
            warnings.as_array_mut().expect("it is a list").extend(entry);
            warnings.to_string()
        });
        let value = if note.is_some() { estimate.bound } else { estimate.log_likelihood };
        let gradient = estimate.gradient.map(|gradient| bytes_of(&self.vector.read(&gradient)));
        Ok((value, gradient.unwrap_or_default(), warnings))
    }
}

#[pyclass(frozen, module = "vmpf._native")]
pub(crate) struct Objective {
    settled: Arc<Settled>,
    paces: [Pace; 2],
}

#[pymethods]
impl Objective {
    #[new]
    fn new(py: Python<'_>, job: &Job) -> PyResult<Self> {
        let call = job.0.clone();
        let settled = wait(py, None, move |_| {
            let job = (&engine(&call.settings.engine()?)?, &call.model, call.data());
            let (request, gradient) = call.request.settled(job, call.settings.gradient()?.flatten())?;
            let filter = request.for_bound(job, None)?;
            let (params, filters) = (filter.params().clone(), [Pool::new(), Pool::new()]);
            filters[0].idle(|idle| idle.push(filter));
            Ok(Arc::new(Settled { call, request, gradient, vector: Vector::new(&params), params, filters }))
        })?;
        Ok(Self { settled, paces: Default::default() })
    }

    /// The names, ranges and values of the elements, and the method, as JSON. An end that is not there is `null`.
    fn about(&self) -> String {
        let Settled { vector, params, request, .. } = &*self.settled;
        let method = request.method.map(|method| method.to_string());
        json!({
            "names": vector.names,
            "ends": vector.ends,
            "start": vector.read(params),
            "method": method,
            "particles": request.particles,
        })
        .to_string()
    }

    fn evaluate(
        &self,
        py: Python<'_>,
        elements: &[u8],
        first_replicate: Option<u64>,
        with_gradient: bool,
    ) -> PyResult<Answer> {
        let (settled, elements) = (self.settled.clone(), floats(elements));
        self.paces[usize::from(with_gradient)]
            .run(py, move || settled.evaluate(&elements, first_replicate, with_gradient))
    }

    fn elements_of(&self, values: Vec<Values>) -> Outcome<Vec<u8>> {
        let mut params = self.settled.params.clone();
        for value in values {
            params.set(&value.0, value.at(0)?)?;
            let own = params.get(&value.0);
            if own.is_some_and(|own| own.is_fixed()) && own != self.settled.params.get(&value.0) {
                return Err(Failure::usage(format!("parameter `{}` is fixed in this filter", value.0)));
            }
        }
        Ok(bytes_of(&self.settled.vector.read(&params)))
    }

    fn params_of(&self, elements: &[u8]) -> Outcome<String> {
        let mut params = self.settled.params.clone();
        self.settled.vector.write(&floats(elements), &mut params)?;
        Ok(json!(params).to_string())
    }
}
