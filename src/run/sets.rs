//! Estimates for many parameter sets in one batch.

use std::ops::Range;

use super::estimate::Estimate;
use super::filter::Filter;
use super::job::Streams;
use crate::error::{Error, Result};
use crate::model::Params;

pub(super) fn of_set(error: Error, index: usize) -> Error {
    error.in_set(Some(index)).reworded(|message| format!("parameter set {index}: {message}"))
}

impl Filter {
    /// [`Self::bound`] for each of many parameter values, in one batch. All get the same random numbers,
    /// so that their differences vary less than they do.
    ///
    /// If a set fails, so does the call, and [`Error::parameter_set`] says which. Under [`Method::Auto`](crate::Method::Auto) the
    /// choice is made once, at the filter's own parameters.
    pub fn bound_each(&mut self, sets: &[Params], replicates: usize) -> Result<Vec<Estimate>> {
        self.settle_choice()?;
        let conform = |(index, set)| self.conform(set).map_err(|error| of_set(error, index));
        let sets = sets.iter().enumerate().map(conform).collect::<Result<Vec<Params>>>()?;
        self.estimates(&sets.iter().collect::<Vec<_>>(), replicates).map_err(|error| {
            match error.parameter_set() {
                Some(index) => of_set(error, index),
                None => error,
            }
        })
    }

    /// As [`Self::bound_each`], but a set that fails has its own error, and the others their estimates.
    /// The call itself fails only for a cause that is no set's own.
    pub fn try_bound_each(&mut self, sets: &[Params], replicates: usize) -> Result<Vec<Result<Estimate>>> {
        self.settle_choice()?;
        let mut results: Vec<Option<Result<Estimate>>> = vec![None; sets.len()];
        let mut usable = Vec::new();
        for (index, set) in sets.iter().enumerate() {
            match self.conform(set) {
                Ok(set) => usable.push((index, set)),
                Err(error) => results[index] = Some(Err(of_set(error, index))),
            }
        }
        let run = |batch: Range<usize>| {
            self.estimates(&usable[batch].iter().map(|(_, set)| set).collect::<Vec<_>>(), replicates)
        };
        for (&(index, _), result) in usable.iter().zip(despite_failures(usable.len(), run)?) {
            results[index] = Some(result.map_err(|error| of_set(error, index)));
        }
        Ok(results.into_iter().flatten().collect())
    }

    /// log p̂ from one run of a particle method for each set, as the replicate that stands beside it.
    pub(crate) fn independent_estimates(
        &mut self,
        sets: &[Params],
        replicates: &[u64],
    ) -> Result<Vec<Result<f64>>> {
        let sequences: Vec<usize> = (0..self.data.sequences()).collect();
        despite_failures(sets.len(), |batch| {
            let streams = Streams::Own(&replicates[batch.clone()]);
            let outcomes = self.run(&sets[batch].iter().collect::<Vec<_>>(), &sequences, 0, 1, streams)?;
            Ok(outcomes.iter().map(|outcome| outcome.log_estimates.iter().sum()).collect())
        })
    }
}

/// A result for each of `count` sets. A batch ends at its first failure, so the sets on either side of that one are
/// run as two more.
fn despite_failures<T>(
    count: usize,
    mut run: impl FnMut(Range<usize>) -> Result<Vec<T>>,
) -> Result<Vec<Result<T>>> {
    let (mut results, mut batches) =
        (Vec::with_capacity(count), Vec::from_iter((count > 0).then_some(0..count)));
    while let Some(batch) = batches.pop() {
        match run(batch.clone()) {
            Ok(values) => results.extend(batch.zip(values.into_iter().map(Ok))),
            Err(error) => {
                let Some(failed) = error.parameter_set().map(|set| batch.start + set) else {
                    return Err(error);
                };
                results.push((failed, Err(error)));
                batches.extend(
                    [batch.start..failed, failed + 1..batch.end].into_iter().filter(|rest| !rest.is_empty()),
                );
            }
        }
    }
    results.sort_by_key(|result| result.0);
    Ok(results.into_iter().map(|result| result.1).collect())
}
