//! Estimates for many parameter sets in one batch.

use super::estimate::Estimate;
use super::filter::Filter;
use crate::error::{Error, Result};
use crate::model::Params;

fn of_set(error: Error, index: usize) -> Error {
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
        // A batch ends at its first failure. The sets on either side of that one are run as two more.
        let mut batches = vec![usable.as_slice()];
        while let Some(batch) = batches.pop() {
            match self.estimates(&batch.iter().map(|(_, set)| set).collect::<Vec<_>>(), replicates) {
                Ok(estimates) => {
                    batch
                        .iter()
                        .zip(estimates)
                        .for_each(|(&(index, _), estimate)| results[index] = Some(Ok(estimate)));
                }
                Err(error) => {
                    let Some(failed) = error.parameter_set() else { return Err(error) };
                    let index = batch[failed].0;
                    results[index] = Some(Err(of_set(error, index)));
                    batches.extend([&batch[..failed], &batch[failed + 1..]]);
                }
            }
        }
        Ok(results.into_iter().flatten().collect())
    }
}
