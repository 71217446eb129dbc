//! `[model.observation]`: a distribution for each observed column.

use super::Model;
use super::formula::{Expr, ExprKind};
use super::item::Item;
use crate::data::DataOptions;
use crate::error::{Result, fail};
use crate::limits::MAX_WIDTH;

fn is_same(a: &str, b: &str) -> bool {
    a.to_lowercase() == b.to_lowercase()
}

/// The observation's formula, and the columns of a table. Those become the observed ones of `data`, in the order
/// of its `observed` if it has one.
pub(super) fn read(observation: Item, data: &mut DataOptions) -> Result<(Expr, Vec<String>)> {
    if !observation.is_table() {
        return Ok((observation.formula()?, Vec::new()));
    }
    let mut items = observation.table()?.0;
    if !(1..=MAX_WIDTH).contains(&items.len()) {
        return Err(observation.key_error(format!("[model.observation] needs from 1 to {MAX_WIDTH} columns")));
    }
    let span = items[0].span().to(items[items.len() - 1].span());
    if let Some(observed) = &data.observed {
        let place = |item: &Item| {
            let exact = observed.iter().position(|name| name == item.key);
            exact.or_else(|| observed.iter().position(|name| is_same(name, item.key)))
        };
        if let Some(item) = items.iter().find(|item| place(item).is_none()) {
            let key = item.key.escape_debug();
            return Err(item.key_error(format!("`{key}` is not among the `observed` columns of [data]")));
        }
        if let Some(at) = (0..observed.len()).find(|&at| items.iter().all(|item| place(item) != Some(at))) {
            let name = observed[at].escape_debug();
            return Err(
                observation.key_error(format!("the observed column `{name}` needs a distribution here"))
            );
        }
        items.sort_by_cached_key(place);
    }
    let columns: Vec<String> = items.iter().map(|item| item.key.to_owned()).collect();
    data.observed = Some(columns.clone());
    let formulas = items.into_iter().map(Item::formula).collect::<Result<_>>()?;
    Ok((Expr { kind: ExprKind::List(formulas), span }, columns))
}

impl Model {
    /// Refuses observed columns that do not fit `[model.observation]`. Columns of other names go with its
    /// distributions by position, but none of its own names may move.
    #[doc(hidden)]
    pub fn check_columns(&self, columns: &[String]) -> Result<()> {
        let own = &self.spec.columns;
        let has_moved = |(column, key): (&String, &String)| {
            !is_same(column, key) && own.iter().any(|other| is_same(column, other))
        };
        if !own.is_empty() && (own.len() != columns.len() || columns.iter().zip(own).any(has_moved)) {
            fail!(
                Data,
                "the model observes the columns [{}], in this order, but the data have [{}]",
                own.join(", "),
                columns.join(", ")
            );
        }
        Ok(())
    }
}
