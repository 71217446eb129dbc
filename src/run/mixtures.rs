//! How a job's mixture densities were summed.

use crate::settings::Mixture;

/// How many mixture densities were summed in each way, over all steps and replicates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Mixtures {
    /// Through a lattice, in linear time.
    pub lattice: u64,
    /// Pair by pair.
    pub exact: u64,
}

/// Serializes [`Mixtures`], without making that a part of the API.
#[derive(serde::Serialize, serde::Deserialize)]
#[serde(remote = "Mixtures")]
pub(super) struct MixtureCounts {
    lattice: u64,
    exact: u64,
}

impl Mixtures {
    /// [`Mixture::Lattice`] if any took a lattice, and else [`Mixture::Exact`]; `None` if there were none to sum.
    pub fn used(self) -> Option<Mixture> {
        match self {
            Self { lattice: 1.., .. } => Some(Mixture::Lattice),
            Self { exact: 1.., .. } => Some(Mixture::Exact),
            _ => None,
        }
    }

    pub(crate) fn add(&mut self, other: Self) {
        self.lattice += other.lattice;
        self.exact += other.exact;
    }
}
