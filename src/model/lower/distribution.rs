//! Distributions, with graph nodes for their parameters.

use super::Gaussian;
use crate::graph::{Graph, Id};
use crate::model::source::Span;

/// All but the first are for observations only.
#[derive(Clone, Debug)]
pub(crate) enum Distribution {
    Gaussian(Gaussian),
    Other(Family, Span),
    /// 0 with this chance, and else from `rest`, which is a family or a Gaussian with no correlations.
    Inflated {
        chance: Id,
        rest: Box<Distribution>,
    },
    /// One of the others for each column.
    Columns(Vec<Distribution>),
}

/// Coordinates are independent, except in a density of the user's own.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Family {
    StudentT {
        df: Id,
        mean: Id,
        scale: Id,
    },
    Poisson {
        rate: Id,
    },
    NegativeBinomial {
        mean: Id,
        size: Id,
    },
    Binomial {
        trials: Id,
        chance: Id,
        is_logit: bool,
    },
    /// These are of the log.
    LogNormal {
        mean: Id,
        sd: Id,
    },
    Gamma {
        shape: Id,
        rate: Id,
    },
    Exponential {
        rate: Id,
    },
    Beta {
        a: Id,
        b: Id,
    },
    VonMises {
        mean: Id,
        concentration: Id,
    },
    /// The log density itself: of each column, or of them all.
    Own {
        value: Id,
    },
}

impl Family {
    pub(super) fn is_discrete(self) -> bool {
        matches!(self, Self::Poisson { .. } | Self::NegativeBinomial { .. } | Self::Binomial { .. })
    }

    fn nodes(self) -> Vec<Id> {
        match self {
            Self::StudentT { df, mean, scale } => vec![df, mean, scale],
            Self::Poisson { rate } | Self::Exponential { rate } => vec![rate],
            Self::NegativeBinomial { mean, size } => vec![mean, size],
            Self::Binomial { trials, chance, .. } => vec![trials, chance],
            Self::LogNormal { mean, sd } => vec![mean, sd],
            Self::Gamma { shape, rate } => vec![shape, rate],
            Self::Beta { a, b } => vec![a, b],
            Self::VonMises { mean, concentration } => vec![mean, concentration],
            Self::Own { value } => vec![value],
        }
    }
}

impl Distribution {
    /// The parameters, in the order in which they are declared above.
    pub(crate) fn nodes(&self) -> Vec<Id> {
        match self {
            Self::Gaussian(gaussian) => gaussian.nodes(),
            Self::Other(family, _) => family.nodes(),
            Self::Inflated { chance, rest } => [vec![*chance], rest.nodes()].concat(),
            Self::Columns(columns) => columns.iter().flat_map(Self::nodes).collect(),
        }
    }

    pub(super) fn width(&self, graph: &Graph) -> usize {
        match self {
            Self::Gaussian(gaussian) => gaussian.width(graph),
            Self::Columns(columns) => columns.len(),
            _ => self.nodes().iter().map(|&id| graph[id].width).max().unwrap_or(1),
        }
    }

    /// Those of its columns, or else itself.
    pub(crate) fn parts(&self) -> &[Self] {
        if let Self::Columns(columns) = self { columns } else { std::slice::from_ref(self) }
    }

    pub(crate) fn of_column(&self, column: usize) -> &Self {
        if let Self::Columns(columns) = self { &columns[column] } else { self }
    }

    /// One Gaussian, if each column has a normal distribution; else itself.
    pub(crate) fn merged(self, graph: &mut Graph) -> Self {
        let normal = |part: &Self| if let Self::Gaussian(part) = part { Some(part.clone()) } else { None };
        match (&self, self.parts().iter().map(normal).collect::<Option<Vec<_>>>()) {
            (Self::Columns(_), Some(normals)) => {
                let (means, sds): (Vec<Id>, Vec<Id>) =
                    normals.iter().map(|normal| (normal.mean, normal.sd)).unzip();
                Self::Gaussian(Gaussian::new(
                    graph.concatenate(&means),
                    graph.concatenate(&sds),
                    None,
                    normals[0].span,
                ))
            }
            _ => self,
        }
    }

    /// Where it is written, if it is a `log_density`.
    pub(crate) fn own_density(&self) -> Option<Span> {
        if let Self::Other(Family::Own { .. }, span) = self { Some(*span) } else { None }
    }

    pub(crate) fn is_angle(&self) -> bool {
        matches!(self, Self::Other(Family::VonMises { .. }, _))
    }

    /// Whether it may explain a value that is far from the state, so that a path can either follow that or not.
    pub(crate) fn may_have_heavy_tails(&self) -> bool {
        matches!(self, Self::Other(Family::StudentT { .. } | Family::Own { .. }, _) | Self::Inflated { .. })
    }
}
