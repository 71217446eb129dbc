//! What a model file says, before any data give it sizes.

use std::path::PathBuf;
use std::sync::Arc;

use super::formula::{Expr, ExprKind};
use super::params::Range;
use super::prior::Prior;
use super::simulator::Simulator;
use super::source::{Source, Span};
use super::value::Value;
use crate::data::{Covariates, DataOptions};

#[derive(Debug)]
pub(crate) struct Spec {
    pub(crate) source: Source,
    /// A number or `Y`.
    pub(crate) state: Extent,
    pub(crate) state_span: Span,
    /// What a plot calls the first coordinates.
    pub(crate) labels: Vec<String>,
    pub(crate) start: Start,
    /// The coordinates that `diffuse` lists, each with its place in the file.
    pub(crate) diffuse: Vec<(usize, Span)>,
    pub(crate) transition: Expr,
    pub(crate) simulator: Simulator,
    /// For a table of distributions, a list of them.
    pub(crate) observation: Expr,
    /// The keys of that table, in the order of the list; else empty.
    pub(crate) columns: Vec<String>,
    /// The `[params]` table as written; `Model::resolve` gives the values in force.
    pub(crate) params: Vec<ParamSpec>,
    /// The files that those and the covariates were read from.
    pub(crate) files: Vec<PathBuf>,
    pub(crate) networks: Vec<Network>,
    pub(crate) lets: Vec<(String, Expr)>,
    pub(crate) proposals: Vec<(String, Expr)>,
    pub(crate) data: DataOptions,
    pub(crate) covariates: Covariates,
}

impl Spec {
    /// What `initial` is, if it is one of the built-in words. A `[let]` of that name hides it.
    pub(crate) fn named_start(&self) -> Option<NamedStart> {
        let Start::Initial(Expr { kind: ExprKind::Name(name), .. }) = &self.start else { return None };
        let (_, start) = NamedStart::ALL.into_iter().find(|(word, _)| word == name)?;
        self.lets.iter().all(|(own, _)| own != name).then_some(start)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NamedStart {
    Stationary,
    Diffuse,
}

impl NamedStart {
    pub(super) const ALL: [(&str, Self); 2] = [("stationary", Self::Stationary), ("diffuse", Self::Diffuse)];
}

/// The length of an axis: a number, or that of the state, of an observation or of the longest sequence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Extent {
    Number(usize),
    X,
    Y,
    T,
}

#[derive(Clone, Debug)]
pub(crate) enum Start {
    Initial(Expr),
    Origin(Expr),
}

#[derive(Clone, Debug)]
pub(crate) struct Network {
    pub(crate) name: String,
    /// Widths, from the input's to the output's.
    pub(crate) layers: Vec<usize>,
    pub(crate) activation: Activation,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Activation {
    LeakyRelu,
    Relu,
    Tanh,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sizes {
    pub(crate) state: usize,
    pub(crate) observed: usize,
    pub(crate) steps: usize,
}

#[derive(Clone, Debug)]
pub(crate) struct ParamSpec {
    pub(crate) name: String,
    /// As declared, or else that of the value in the file.
    pub(crate) shape: Vec<Extent>,
    pub(crate) range: Range,
    pub(crate) fixed: bool,
    pub(crate) fill: Fill,
    pub(crate) prior: Option<Prior>,
}

/// Where a parameter's values come from.
#[derive(Clone, Debug)]
pub(crate) enum Fill {
    Given(Arc<Value>, Giver),
    /// Glorot-uniform weights, from the stream of this number.
    Glorot(u64),
}

/// Who gave a value, and so who is told when it does not fit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Giver {
    File(Span),
    Caller,
    Checkpoint,
}
