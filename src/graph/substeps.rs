//! The loop that takes a simulated state from one row of the data to the next.
//!
//! Its body is one segment, however many substeps there are. The state goes round in parts, each in a port of its
//! own: single coordinates where the formulas are written for those, and else one vector.

use std::ops::Range;

use super::{Graph, Id, Level, Op};

/// How many substeps have their feeds on a machine at once, and their states too in a backward pass.
pub(crate) const SUBSTEPS_AT_ONCE: usize = 32;

/// Which value of a part an input is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Moment {
    /// At the start of the substep in hand.
    Before,
    /// After the last substep.
    After,
    /// The adjoint that the backward pass has reached.
    Adjoint,
    /// At the start of this one of the substeps in hand, for the backward pass.
    Saved(usize),
}

/// Where a machine is in the loop. The default is outside it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Substep {
    /// From 1. It keys the draws.
    pub(crate) number: u32,
    /// Which of the machine's step records it reads. The first is the row's own.
    pub(crate) slot: usize,
}

#[derive(Debug)]
pub(crate) struct Substeps {
    pub(crate) count: usize,
    /// The layout of a substep's feeds.
    pub(crate) record: usize,
    /// Whether all the substeps of a row have the same feeds.
    pub(crate) is_steady: bool,
    /// Makes `next` from `before`.
    pub(crate) body: usize,
    pub(crate) before: Vec<Id>,
    pub(crate) next: Vec<Id>,
    pub(crate) after: Vec<Id>,
    pub(crate) back: Option<SubstepsBack>,
}

#[derive(Debug)]
pub(crate) struct SubstepsBack {
    /// Makes `earlier` from `adjoints` and the parts before the substep, and adds to the adjoints of the feeds.
    pub(crate) body: usize,
    pub(crate) adjoints: Vec<Id>,
    pub(crate) earlier: Vec<Id>,
    /// The parts before each of the substeps in hand but the last.
    pub(crate) saved: Vec<Vec<Id>>,
}

impl Substeps {
    /// The runs of substeps that are in hand together.
    pub(crate) fn blocks(&self) -> impl DoubleEndedIterator<Item = Range<usize>> + ExactSizeIterator {
        (0..self.count).step_by(SUBSTEPS_AT_ONCE).map(|first| first..self.count.min(first + SUBSTEPS_AT_ONCE))
    }

    /// The substeps of `block` that have feeds of their own.
    pub(crate) fn fed(&self, block: Range<usize>) -> Range<usize> {
        if self.is_steady { 0..1 } else { block }
    }

    pub(crate) fn at(&self, index: usize) -> Substep {
        Substep {
            number: index as u32 + 1,
            slot: 1 + if self.is_steady { 0 } else { index % SUBSTEPS_AT_ONCE },
        }
    }
}

impl Graph {
    /// As [`Self::concatenate`], but a slice that is one of the parts will be that very node.
    pub(crate) fn join(&mut self, parts: &[Id]) -> Id {
        let whole = self.concatenate(parts);
        if parts.len() > 1 {
            self.joined.insert(whole, parts.to_vec());
        }
        whole
    }

    /// Those that `whole` was joined from, or else itself.
    pub(crate) fn parts(&self, whole: Id) -> Vec<Id> {
        self.joined.get(&whole).cloned().unwrap_or_else(|| vec![whole])
    }

    /// The coordinates from `start` on, if they lie within one of the parts that `whole` was joined from.
    pub(super) fn within_part(&mut self, whole: Id, mut start: usize, width: usize) -> Option<Id> {
        for &part in self.joined.get(&whole)? {
            if start < self[part].width {
                return (start + width <= self[part].width).then(|| self.slice(part, start, width));
            }
            start -= self[part].width;
        }
        None
    }

    /// The same values for each particle, in nodes that are computed and all different, so that each can be carried
    /// off to another port.
    pub(crate) fn separate(&mut self, values: &[Id]) -> Vec<Id> {
        let mut nodes: Vec<Id> = Vec::new();
        for (position, &value) in values.iter().enumerate() {
            let (mut id, width) = (self.resolve(value), self[value].width);
            if !self.varies(id) || matches!(self[id].op, Op::Input(_)) || nodes.contains(&id) {
                // The second operand is never read: it tells this copy from the others.
                let mark = self.number(position as f64);
                id = self.node_at(Level::Particle, Op::Spread, &[id, mark], width);
            }
            nodes.push(id);
        }
        nodes
    }
}
