//! Values of a TOML file, read as the types that a model needs, with errors at their places.

use std::fmt::Display;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::formula::{self, Expr, ExprKind};
use super::source::{Source, Span};
use crate::error::{Error, Result};
use crate::suggest::did_you_mean;

/// A key with its value, or with one element of its value.
#[derive(Clone, Copy)]
pub(super) struct Item<'a> {
    source: &'a Source,
    pub(super) key: &'a str,
    pub(super) key_span: Span,
    value: &'a Spanned<DeValue<'a>>,
}

#[derive(Default)]
pub(super) struct Table<'a>(pub(super) Vec<Item<'a>>);

impl<'a> Table<'a> {
    pub(super) fn new(source: &'a Source, table: &'a DeTable<'a>) -> Self {
        let items = table.iter().map(|(key, value)| Item {
            source,
            key: key.get_ref(),
            key_span: key.span().into(),
            value,
        });
        Self(items.collect())
    }

    pub(super) fn get(&self, key: &str) -> Option<Item<'a>> {
        self.0.iter().find(|item| item.key == key).copied()
    }

    /// `read` of the item, if there is one.
    pub(super) fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(Item<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    /// Refuses any key but the `known` ones; `place` completes "unknown key `k` …".
    pub(super) fn only(self, known: &[&str], place: &str) -> Result<Self> {
        let Some(item) = self.0.iter().find(|item| !known.contains(&item.key)) else { return Ok(self) };
        let what = if item.is_table() { "table" } else { "key" };
        let advice = did_you_mean(item.key, known.iter().copied());
        Err(item.key_error(format!("unknown {what} `{}` {place}{advice}", item.key.escape_debug())))
    }
}

impl<'a> Item<'a> {
    pub(super) fn span(self) -> Span {
        self.value.span().into()
    }

    pub(super) fn error(self, message: impl Display) -> Error {
        self.source.error(self.span(), message)
    }

    pub(super) fn key_error(self, message: impl Display) -> Error {
        self.source.error(self.key_span, message)
    }

    pub(super) fn expected(self, wanted: &str) -> Error {
        self.error(format!("`{}` takes {wanted}", self.key))
    }

    pub(super) fn is_table(self) -> bool {
        self.value.get_ref().is_table()
    }

    pub(super) fn table(self) -> Result<Table<'a>> {
        let table = self.value.get_ref().as_table().ok_or_else(|| self.expected("a table of keys"))?;
        Ok(Table::new(self.source, table))
    }

    /// The elements of an array; any other value counts as an array of one.
    pub(super) fn elements(self) -> Vec<Item<'a>> {
        match self.value.get_ref() {
            DeValue::Array(array) => array.iter().map(|value| Item { value, ..self }).collect(),
            _ => vec![self],
        }
    }

    pub(super) fn as_str(self) -> Option<&'a str> {
        self.value.get_ref().as_str()
    }

    /// Text in quotes, or one of TOML's own dates as it is written.
    pub(super) fn as_label(self) -> Option<&'a str> {
        self.as_str().or_else(|| self.value.get_ref().is_datetime().then(|| self.source.text(self.span())))
    }

    pub(super) fn string(self) -> Result<String> {
        self.as_str().map(str::to_owned).ok_or_else(|| self.expected("text in quotes"))
    }

    pub(super) fn strings(self) -> Result<Vec<String>> {
        self.elements().into_iter().map(Item::string).collect()
    }

    pub(super) fn boolean(self) -> Result<bool> {
        self.value.get_ref().as_bool().ok_or_else(|| self.expected("true or false, without quotes"))
    }

    pub(super) fn as_number(self) -> Option<f64> {
        match self.value.get_ref() {
            DeValue::Float(float) => float.as_str().parse().ok(),
            DeValue::Integer(integer) if integer.radix() == 10 => integer.as_str().parse().ok(),
            DeValue::Integer(integer) => {
                Some(u64::from_str_radix(integer.as_str(), integer.radix()).ok()? as f64)
            }
            _ => None,
        }
    }

    /// A whole number from 1 to `most`.
    pub(super) fn as_count(self, most: usize) -> Option<usize> {
        let number = self.as_number()?;
        (number.fract() == 0.0 && (1.0..=most as f64).contains(&number)).then_some(number as usize)
    }

    /// The choice whose word this is.
    pub(super) fn word<T: Copy>(self, choices: &[(&str, T)]) -> Result<T> {
        let word = self.string()?;
        choices.iter().find(|choice| choice.0 == word).map(|choice| choice.1).ok_or_else(|| {
            let advice = did_you_mean(&word, choices.iter().map(|choice| choice.0));
            self.error(format!("unknown {} `{}`{advice}", self.key, word.escape_debug()))
        })
    }

    /// A formula in quotes, or bare numbers that stand for one.
    pub(super) fn formula(self) -> Result<Expr> {
        match self.as_str() {
            Some(text) => formula::parse(self.source, &self.source.locate(self.span(), text), self.span()),
            None => self.literal("a formula in quotes, a number or an array of numbers"),
        }
    }

    /// A number or nested arrays of numbers. The TOML parser has bounded the nesting.
    pub(super) fn literal(self, wanted: &str) -> Result<Expr> {
        let kind = match self.value.get_ref() {
            DeValue::Array(array) if array.is_empty() => return Err(self.error("this array is empty")),
            DeValue::Array(_) => ExprKind::List(
                self.elements().into_iter().map(|item| item.literal(wanted)).collect::<Result<_>>()?,
            ),
            _ => ExprKind::Number(self.as_number().ok_or_else(|| self.expected(wanted))?),
        };
        Ok(Expr { kind, span: self.span() })
    }
}
