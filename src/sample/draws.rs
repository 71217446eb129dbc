//! A table of parameter values, with a row for each draw.

use std::path::Path;

use super::diagnostics::{FEWEST_DRAWS, Marginal};
use crate::data::{DataOptions, DataSource};
use crate::error::{Result, fail};

/// The columns of a file of draws that hold no parameter. One of such a name has `data_` in front.
pub(crate) const OWN_COLUMNS: [&str; 3] = ["chain", "draw", "log_likelihood"];

/// Draws of some parameters' values, in their own units.
#[derive(Clone, Debug, PartialEq)]
pub struct Draws {
    pub(super) names: Vec<String>,
    pub(super) chains: usize,
    pub(super) values: Vec<f64>,
}

impl Draws {
    /// `names` are such as `q` or `A[0][1]`. `values` are by chain, then draw, then name.
    pub fn new(names: Vec<String>, chains: usize, values: Vec<f64>) -> Result<Self> {
        if names.is_empty() {
            fail!(Data, "the draws are of no parameter: they need a column for each value");
        } else if let Some(at) = (1..names.len()).find(|&at| names[..at].contains(&names[at])) {
            fail!(Data, "the draws have two columns named `{}`", names[at].escape_debug());
        } else if values.is_empty() || !values.len().is_multiple_of(names.len().saturating_mul(chains)) {
            fail!(
                Usage,
                "{} values do not fill {chains} chains of draws of {} names",
                values.len(),
                names.len()
            );
        }
        if let Some(at) = values.iter().position(|value| !value.is_finite()) {
            let (draw, name) = (at / names.len() + 1, names[at % names.len()].escape_debug());
            fail!(Data, "draw number {draw} has no finite value for `{name}`");
        }
        Ok(Self { names, chains, values })
    }

    /// Reads a table such as `vmpf sample` writes, as one chain.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        Self::read(&DataSource::File(path.as_ref().into()))
    }

    pub(crate) fn read(source: &DataSource) -> Result<Self> {
        let table = source.read(&DataOptions { time: Some("none".into()), ..DataOptions::default() })?;
        let columns = table.columns();
        let kept: Vec<usize> =
            (0..columns.len()).filter(|&at| !OWN_COLUMNS.contains(&&*columns[at])).collect();
        let name = |&at: &usize| {
            columns[at]
                .strip_prefix("data_")
                .filter(|rest| OWN_COLUMNS.contains(rest))
                .unwrap_or(&columns[at])
                .to_owned()
        };
        let rows =
            (0..table.sequences()).flat_map(|sequence| table.values(sequence).chunks_exact(columns.len()));
        let values = rows.flat_map(|row| kept.iter().map(|&at| row[at])).collect();
        Self::new(kept.iter().map(name).collect(), 1, values)
            .map_err(|error| error.reworded(|message| format!("{}: {message}", source.name())))
    }

    /// The name of each value.
    pub fn names(&self) -> &[String] {
        &self.names
    }

    /// The number of chains.
    pub fn chains(&self) -> usize {
        self.chains
    }

    /// The number of draws in each chain.
    pub fn per_chain(&self) -> usize {
        self.values.len() / (self.chains * self.names.len())
    }

    /// By chain, then draw, then name.
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// For each name. It is empty if a chain has fewer than four draws.
    pub fn summary(&self) -> Vec<Marginal> {
        self.marginals().collect()
    }

    pub(crate) fn column(&self, at: usize) -> Vec<f64> {
        self.values[at..].iter().step_by(self.names.len()).copied().collect()
    }

    fn marginals(&self) -> impl Iterator<Item = Marginal> {
        let names = self.names.iter().enumerate().filter(|_| self.per_chain() >= FEWEST_DRAWS);
        names.map(|(at, name)| Marginal::new(name, &self.column(at), self.chains))
    }

    /// The first value that needs more draws.
    pub(super) fn laggard(&self) -> Option<Marginal> {
        self.marginals().find(|marginal| !marginal.is_converged())
    }
}
