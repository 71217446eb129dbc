//! The few values that the plot of a fit follows from iteration to iteration.

use crate::model::{Param, Params};

const MOST_VALUES: usize = 12;
/// One weight of a network says nothing.
const LARGEST_PARAMETER: usize = 32;

/// The first value of each small free parameter, then the second of each, and so on: a parameter and a place in it.
pub(crate) fn traced(params: &Params) -> impl Iterator<Item = (&Param, usize)> {
    let small: Vec<&Param> =
        params.iter().filter(|param| !param.fixed && param.values.len() <= LARGEST_PARAMETER).collect();
    let places =
        (0..LARGEST_PARAMETER * small.len()).map(move |at| (small[at % small.len()], at / small.len()));
    places
        .filter(|&(param, at)| at < param.values.len() && param.range.of_value(&param.shape, at).is_some())
        .take(MOST_VALUES)
}

pub(super) fn traced_values(params: &Params) -> Vec<f64> {
    traced(params).map(|(param, at)| param.values[at]).collect()
}
