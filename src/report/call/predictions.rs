//! The fitted curve and the residuals of a plot of states.

use crate::{Draws, Filter, StateOptions, States};

/// The states of a call, over the draws if it has any.
pub fn states_of(
    filter: &mut Filter,
    draws: Option<&Draws>,
    options: &StateOptions,
) -> crate::Result<States> {
    match draws {
        Some(draws) => filter.states_over(draws, options),
        None => filter.states(options),
    }
}

/// Each observation's prediction, for a call that did not ask for it. A run of its own leaves the call's table as it
/// is with no plot. A model whose observations cannot be drawn has none, and its plot goes without.
pub fn predictions_for(filter: &mut Filter, draws: Option<&Draws>, asked: &StateOptions) -> Option<States> {
    let options = StateOptions { residuals: true, replicates: asked.replicates, ..StateOptions::default() };
    (!asked.residuals).then(|| states_of(filter, draws, &options).ok()).flatten()
}
