//! Whether a fit climbs to the maximum or trains on a schedule.

use super::FitOptions;
use super::maximum::{MOST_MEASURED, first_method, is_exact, reached};
use super::resume::Saved;
use crate::error::Result;
use crate::model::Param;
use crate::run::filter::Filter;
use crate::settings::{Choices, Gradient, Method};

/// A climb's checkpoint holds some sixty vectors of this length, as text.
const MOST_EXACT_VALUES: usize = 20_000;

pub(super) enum Route {
    Climb,
    /// `reason` says why there is no climb, if the caller could expect one.
    Schedule {
        filter: Box<Filter>,
        reason: Option<String>,
    },
}

impl Route {
    pub(super) fn of(asked: &Filter, options: &FitOptions, saved: Option<&Saved>) -> Result<Self> {
        let method = asked.settings.method;
        let is_scheduled = options.schedule.is_some() || options.clip.is_some() || options.batch.is_some();
        let may_climb = matches!(method, Method::Auto | Method::Kalman | Method::Lookahead)
            && (asked.choices.gradient != Some(Gradient::Biased) || method == Method::Kalman);
        let reason = if is_scheduled || !may_climb {
            None
        } else if options.validation.is_some() {
            Some("there are validation data".to_owned())
        } else if let Some(excess) = too_much_to_climb(asked) {
            Some(excess)
        } else if method == Method::Auto && saved.is_some_and(|saved| !saved.is_of_ascent()) {
            Some("the checkpoint is of such a run".to_owned())
        } else {
            return Ok(Self::Climb);
        };
        let filter = if method == Method::Auto {
            without_pilot(asked, reason.is_some())?
        } else {
            asked.for_training()?
        };
        Ok(Self::Schedule { filter: Box::new(filter), reason })
    }
}

fn too_much_to_climb(asked: &Filter) -> Option<String> {
    let judge = |is_learned: Vec<bool>| {
        let learned =
            || asked.params().iter().zip(&is_learned).filter_map(|(param, &is)| is.then_some(param));
        let values: usize = learned().map(|param| param.values.len()).sum();
        if learned().any(Param::is_of_network) {
            return Some("the model has networks".to_owned());
        }
        let most = if is_exact(asked) { MOST_EXACT_VALUES } else { MOST_MEASURED };
        (values > most).then(|| format!("there are {values} values to learn"))
    };
    let of_all = judge(asked.params().iter().map(|param| !param.fixed).collect())?;
    reached(asked).map_or(Some(of_all), judge)
}

/// A method that does not depend on the start values, which a resumed run no longer has. Where the caller asked for
/// no schedule it is the default method if that can serve, as it was before there was a climb.
fn without_pilot(asked: &Filter, prefers_default: bool) -> Result<Filter> {
    let with = |method| asked.like(asked.data(), Choices { method, ..asked.choices.clone() })?.for_training();
    let is_default_fit = asked.choices.gradient.is_none() && (prefers_default || !is_exact(asked));
    match is_default_fit.then(|| with(Method::default())) {
        Some(Ok(filter)) => Ok(filter),
        _ => with(first_method(asked)),
    }
}
