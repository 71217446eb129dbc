//! What a model file says of a state that is simulated: its draws, its substeps and its start.

use std::collections::HashSet;

use super::formula::{Expr, ExprKind};
use super::source::Span;
use super::spec::{Spec, Start};

/// The calls that give a Gaussian, and the other distributions that can be drawn from.
pub(super) const GAUSSIANS: [&str; 3] = ["normal", "mvnormal", "product"];
#[rustfmt::skip]
pub(super) const DRAWN: [&str; 11] = [
    "uniform", "gamma", "student_t", "poisson", "binomial", "bernoulli", "categorical", "negative_binomial",
    "exponential", "lognormal", "beta",
];

#[derive(Debug, Default)]
pub(crate) struct Simulator {
    pub(crate) draws: Vec<(String, Expr)>,
    pub(crate) substeps: usize,
    /// The coordinates that `reset` lists, each with its place in the file.
    pub(crate) reset: Vec<(usize, Span)>,
    /// Whether the transition was a table, which stands in the spec as a list in the order of the state.
    pub(crate) is_table: bool,
    /// Whether states can only be drawn, as there is no Gaussian from one row to the next.
    pub(crate) is_needed: bool,
}

impl Spec {
    pub(crate) fn is_simulated(&self) -> bool {
        self.simulator.is_needed
    }

    /// For a model that is, in words that complete "but …".
    pub(crate) fn why_simulated(&self) -> &'static str {
        match self.calls(&self.transition, &GAUSSIANS) {
            true if self.simulator.substeps > 1 => "with `substeps` this one can only be simulated",
            true => "with its draws this model can only be simulated",
            false => "this one can only be simulated",
        }
    }

    /// The `[let]` formulas and the draws: all that a name can stand for.
    pub(super) fn named_formulas(&self) -> impl Iterator<Item = &(String, Expr)> {
        self.lets.iter().chain(&self.simulator.draws)
    }

    /// What `formula` comes to, if it is only a `[let]` name. The names must have been checked for cycles.
    pub(super) fn unaliased<'s>(&'s self, mut formula: &'s Expr) -> &'s Expr {
        while let ExprKind::Name(name) = &formula.kind
            && let Some((_, meaning)) = self.lets.iter().find(|(own, _)| own == name)
        {
            formula = meaning;
        }
        formula
    }

    /// Whether `formula` is a call of one of these built-in `names`.
    pub(super) fn calls(&self, formula: &Expr, names: &[&str]) -> bool {
        matches!(&self.unaliased(formula).kind, ExprKind::Call { name, .. }
            if names.contains(&name.as_str()) && self.networks.iter().all(|network| network.name != *name))
    }

    pub(super) fn is_drawable(&self, formula: &Expr) -> bool {
        self.calls(formula, &GAUSSIANS) || self.calls(formula, &DRAWN)
    }

    /// The positions of the draws that `formula` leads to, each after those that it uses.
    pub(super) fn draws_behind(&self, formula: &Expr) -> Vec<usize> {
        let mut found = Vec::new();
        self.find_draws(formula, &mut HashSet::new(), &mut found);
        found
    }

    fn find_draws<'s>(&'s self, formula: &'s Expr, seen: &mut HashSet<&'s str>, found: &mut Vec<usize>) {
        if let ExprKind::Name(name) = &formula.kind
            && seen.insert(name)
            && let Some((position, (_, meaning))) =
                self.named_formulas().enumerate().find(|(_, own)| own.0 == *name)
        {
            self.find_draws(meaning, seen, found);
            found.extend(position.checked_sub(self.lets.len()));
        }
        formula.children().into_iter().for_each(|child| self.find_draws(child, seen, found));
    }

    /// Sets `is_needed`, once the names have been checked.
    pub(super) fn settle_simulator(&mut self) {
        let (Start::Initial(start) | Start::Origin(start)) = &self.start;
        let has_draws = |formula| !self.simulator.draws.is_empty() && !self.draws_behind(formula).is_empty();
        self.simulator.is_needed = self.simulator.substeps > 1
            || !self.calls(&self.transition, &GAUSSIANS)
            || has_draws(&self.transition)
            || has_draws(start)
            || self.calls(start, &DRAWN);
    }

    /// The text of all this, which a resumed fit must share; empty for a model that has none of it.
    pub(crate) fn simulator_outline(&self) -> String {
        let Simulator { draws, substeps, reset, is_table, .. } = &self.simulator;
        let text = |formula: &Expr| self.source.text(formula.span).split_whitespace().collect::<String>();
        let mut parts: Vec<String> =
            draws.iter().map(|(name, formula)| format!(", {name} ~ {}", text(formula))).collect();
        let entries = self.transition.children().into_iter().filter(|_| *is_table);
        parts.extend(entries.map(|formula| format!(", next {}", text(formula))));
        parts.extend(reset.iter().map(|(k, _)| format!(", reset {k}")));
        parts.extend((*substeps > 1).then(|| format!(", substeps {substeps}")));
        parts.extend(self.data.start.iter().map(|start| format!(", start {start}")));
        parts.concat()
    }
}
