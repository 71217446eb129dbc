//! `bound` and `bound_each`, whole or in shards.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use vmpf::report::EstimateReport;
use vmpf::report::internal::gradient_note;
use vmpf::{BatchShard, Estimate, Filter, Params};

use crate::failure::{Failure, Outcome};
use crate::job::Call;
use crate::output::{self, Output};

const USUAL_REPLICATES: usize = 8;

pub(crate) fn pack(shard: &impl Serialize) -> Outcome<Vec<u8>> {
    rmp_serde::to_vec_named(shard).map_err(Failure::usage)
}

pub(crate) fn unpack<T: DeserializeOwned>(bytes: &[u8]) -> Outcome<T> {
    rmp_serde::from_slice(bytes)
        .map_err(|cause| Failure::usage(format!("the workers must have the same version of vmpf: {cause}")))
}

/// The parameter sets of a call.
#[derive(Default)]
struct Batch {
    usable: Vec<Params>,
    /// Where each of those stands among the caller's.
    places: Vec<usize>,
    refused: Vec<Failure>,
}

impl Call {
    fn replicates(&self) -> usize {
        self.settings.replicates.unwrap_or(USUAL_REPLICATES)
    }

    fn with_batch<R>(&self, work: impl FnOnce(&mut Filter, Batch) -> Outcome<R>) -> Outcome<R> {
        let gradient = self.settings.gradient()?;
        let build = || self.build(|job| self.request.for_bound(job, gradient));
        self.filters.lend(build, |filter| {
            let mut batch = Batch::default();
            let (count, columns) =
                self.sets.as_ref().map_or((1, &[][..]), |(count, columns)| (*count, columns));
            for place in 0..count {
                let mut set = filter.params().clone();
                match columns
                    .iter()
                    .try_for_each(|values| Ok::<_, Failure>(set.set(&values.0, values.at(place)?)?))
                {
                    Ok(()) => {
                        batch.usable.push(set);
                        batch.places.push(place);
                    }
                    Err(failure) if self.settings.skip_errors => {
                        batch.refused.push(failure.of_set(Some(place)))
                    }
                    Err(failure) => return Err(failure.of_set(Some(place))),
                }
            }
            work(filter, batch)
        })
    }

    pub(crate) fn bound(&self) -> Outcome<Output> {
        self.with_batch(|filter, batch| {
            let results = match (&self.sets, self.settings.skip_errors) {
                (None, _) => vec![filter.bound(self.replicates())],
                (_, true) => filter.try_bound_each(&batch.usable, self.replicates())?,
                (_, false) => {
                    filter.bound_each(&batch.usable, self.replicates())?.into_iter().map(Ok).collect()
                }
            };
            self.estimates(batch, results)
        })
    }

    pub(crate) fn split(&self, count: usize) -> Outcome<Vec<Vec<u8>>> {
        self.with_batch(|filter, batch| {
            filter.split(&batch.usable, self.replicates(), count)?.iter().map(pack).collect()
        })
    }

    pub(crate) fn run_shard(&self, shard: &[u8]) -> Outcome<Vec<u8>> {
        let mut shard: BatchShard = unpack(shard)?;
        self.with_batch(|filter, batch| Ok(filter.run_shard(&batch.usable, &mut shard)?))?;
        pack(&shard)
    }

    pub(crate) fn merge(&self, shards: &[Vec<u8>], seconds: f64) -> Outcome<Output> {
        let shards = shards.iter().map(|shard| unpack(shard)).collect::<Outcome<_>>()?;
        self.with_batch(|filter, batch| {
            let mut results = filter.merge(&batch.usable, shards)?;
            results.iter_mut().flatten().for_each(|estimate| estimate.seconds = seconds);
            self.estimates(batch, results)
        })
    }

    fn report<'a>(&self, estimate: &'a Estimate) -> EstimateReport<'a> {
        EstimateReport::new(estimate)
            .seed(self.request.seed)
            .first_replicate(self.request.first_replicate.unwrap_or(0))
    }

    fn notes(&self, estimate: &Estimate) -> impl Iterator<Item = String> {
        let notes = [
            self.choice_note(estimate.choice),
            gradient_note(estimate),
            self.request.fallback_note(estimate.mixtures),
        ];
        notes.into_iter().flatten()
    }

    fn estimates(&self, batch: Batch, mut results: Vec<vmpf::Result<Estimate>>) -> Outcome<Output> {
        let Some((count, _)) = self.sets else {
            let estimate = results.remove(0).map_err(|error| Failure::from(error).of_set(None))?;
            let report = self.report(&estimate);
            let json = self.json(json!(report), self.notes(&estimate), &estimate.diagnostics)?;
            return Ok(Output { json, text: report.to_string(), ..Output::default() });
        };
        let notes: Vec<String> =
            results.iter().flatten().take(1).flat_map(|first| self.notes(first)).collect();
        let (mut objects, mut failures) = (vec![Value::Null; count], batch.refused);
        for (place, result) in batch.places.into_iter().zip(results) {
            match result {
                Ok(estimate) => {
                    objects[place] = json!(self.report(&estimate));
                    objects[place]["warnings"] = output::warnings(&estimate.diagnostics);
                }
                Err(error) if self.settings.skip_errors => {
                    failures.push(Failure::from(error).of_set(Some(place)))
                }
                Err(error) => return Err(error.into()),
            }
        }
        let mut object = json!({ "failures": failures });
        object["estimates"] = objects.into();
        Ok(Output { json: self.json(object, notes, [])?, ..Output::default() })
    }
}
