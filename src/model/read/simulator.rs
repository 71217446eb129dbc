//! Reads the keys that describe a simulator.

use crate::data::StartTime;
use crate::error::Result;
use crate::limits::{MAX_DRAWS, MAX_SUBSTEPS};
use crate::model::formula::{Expr, ExprKind};
use crate::model::item::Item;
use crate::model::simulator::{DRAWN, GAUSSIANS};
use crate::model::spec::Spec;

pub(super) fn substeps(item: Item) -> Result<usize> {
    item.as_count(MAX_SUBSTEPS)
        .ok_or_else(|| item.expected(&format!("a whole number from 1 to {MAX_SUBSTEPS}")))
}

pub(super) fn start_time(item: Item) -> Result<StartTime> {
    match (item.as_number().filter(|time| time.abs() < 1e300), item.as_label()) {
        (Some(time), _) => Ok(StartTime::Number(time)),
        (_, Some(label)) => Ok(StartTime::Label(label.to_owned())),
        _ => Err(item.expected("a time: a number, or a date such as \"1978-01-21\"")),
    }
}

/// A table of formulas becomes their list, in the order of the `states`.
pub(super) fn transition(item: Item, states: &[String]) -> Result<Expr> {
    if !item.is_table() {
        return item.formula();
    }
    if states.is_empty() {
        return Err(
            item.key_error("a table of transitions needs named coordinates, as in `state = [\"S\", \"I\"]`")
        );
    }
    let names: Vec<&str> = states.iter().map(String::as_str).collect();
    let table = item.table()?;
    if let Some(stray) =
        table.0.iter().find(|entry| super::MODEL_KEYS.contains(&entry.key) && !names.contains(&entry.key))
    {
        return Err(
            stray.key_error(format!("`{}` belongs under `[model]`, before `[model.transition]`", stray.key))
        );
    }
    let table = table.only(&names, "in [model.transition]")?;
    let formula = |name: &&str| {
        match table.get(name) {
        Some(entry) => entry.formula(),
        None => Err(item.key_error(format!(
            "[model.transition] has no formula for `{name}`; for a coordinate that stays as it is, write `{name} = \"{name}\"`"
        ))),
    }
    };
    Ok(Expr { kind: ExprKind::List(names.iter().map(formula).collect::<Result<_>>()?), span: item.key_span })
}

/// The names must have been checked.
pub(super) fn check_draws(spec: &Spec) -> Result<()> {
    let draws = &spec.simulator.draws;
    if let Some((_, formula)) = draws.get(MAX_DRAWS) {
        let message =
            format!("a model may have at most {MAX_DRAWS} draws: make one draw of a vector for several");
        return Err(spec.source.error(formula.span, message));
    }
    let Some((name, formula)) = draws.iter().find(|(_, formula)| !spec.is_drawable(formula)) else {
        return Ok(());
    };
    let known = [&GAUSSIANS[..2], &DRAWN].concat().join(", ");
    let message =
        format!("the draw `{name}` must be a distribution ({known}); any other formula belongs in [let]");
    Err(spec.source.error(formula.span, message))
}
