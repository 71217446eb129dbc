//! A batch of runs, and the pieces that it is cut into.

use std::ops::Range;
use std::sync::Arc;

use super::watch::{WATCHED_REPLICATES, Watch, sample_steps};
use crate::data::Data;
use crate::host::series::Series;
use crate::model::Params;
use crate::random::{Key, lane_key};

/// Every parameter set, on every sequence, for every replicate.
#[derive(Clone, Copy)]
pub(super) struct Job<'a> {
    /// Differs from one job to the next.
    pub(super) number: u64,
    pub(super) data: &'a Data,
    pub(super) sets: &'a [&'a Params],
    pub(super) sequences: &'a [usize],
    pub(super) seed: u64,
    pub(super) first_replicate: u64,
    pub(super) replicates: usize,
    pub(super) streams: Streams<'a>,
    /// If the lanes are watched, the sequences whose rounding is tested too.
    pub(super) watched: Option<[usize; 2]>,
}

/// Which random numbers the sets of a job get.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Streams<'a> {
    Shared,
    /// Each set goes on to further replicates.
    Consecutive,
    /// Each starts this many replicates on.
    Own(&'a [u64]),
}

/// One run of a job.
#[derive(Clone, Copy)]
pub(super) struct LaneIndex {
    /// In the job's list of sequences.
    pub(super) position: usize,
    pub(super) set: usize,
    pub(super) replicate: usize,
}

/// How many of each a job or a piece has.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub(super) struct Shape {
    pub(super) sequences: usize,
    pub(super) sets: usize,
    pub(super) replicates: usize,
}

impl Shape {
    /// Each pair of a sequence and a set has feeds of its own.
    pub(super) fn feeds(self) -> usize {
        self.sequences.saturating_mul(self.sets)
    }

    pub(super) fn lanes(self) -> usize {
        self.feeds().saturating_mul(self.replicates)
    }
}

/// The lanes of a job that one machine runs together: by sequence, then set, then replicate.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub(super) struct Piece {
    /// Positions in the job's list, longest first, so that the lanes still running are always the first.
    #[serde(with = "shared")]
    pub(super) sequences: Arc<[usize]>,
    pub(super) sets: Range<usize>,
    pub(super) replicates: Range<usize>,
}

mod shared {
    use std::sync::Arc;

    use serde::{Deserialize, Deserializer, Serializer};

    pub(super) fn serialize<S: Serializer>(positions: &[usize], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(positions)
    }

    pub(super) fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<Arc<[usize]>, D::Error> {
        Vec::deserialize(from).map(Arc::from)
    }
}

impl Piece {
    pub(super) fn lanes(&self) -> impl Iterator<Item = LaneIndex> {
        let of_set = move |position: usize, set: usize| {
            self.replicates.clone().map(move |replicate| LaneIndex { position, set, replicate })
        };
        self.sequences
            .iter()
            .flat_map(move |&position| self.sets.clone().flat_map(move |set| of_set(position, set)))
    }

    /// The same lanes, in pieces of at most this shape.
    pub(super) fn cut(&self, most: Shape) -> Vec<Self> {
        let groups: Vec<_> = self.sequences.chunks(most.sequences).map(Arc::from).collect();
        pieces_of(&groups, self.sets.clone(), self.replicates.clone(), most)
    }

    /// The lanes that share the feeds with this index, which counts by sequence, then set.
    pub(super) fn lanes_of(&self, feeds: usize) -> Range<usize> {
        feeds * self.replicates.len()..(feeds + 1) * self.replicates.len()
    }
}

impl<'a> Job<'a> {
    pub(super) fn shape(&self) -> Shape {
        Shape { sequences: self.sequences.len(), sets: self.sets.len(), replicates: self.replicates }
    }

    pub(super) fn series(&self, position: usize) -> Series<'a> {
        Series::of(self.data, self.sequences[position])
    }

    pub(super) fn key(&self, lane: LaneIndex) -> Key {
        let skipped = match self.streams {
            Streams::Shared => 0,
            Streams::Consecutive => (lane.set * self.replicates) as u64,
            Streams::Own(skipped) => skipped[lane.set],
        };
        let replicate = self.first_replicate.wrapping_add(skipped).wrapping_add(lane.replicate as u64);
        lane_key(self.seed, replicate, self.sequences[lane.position])
    }

    pub(super) fn watch(&self, lane: LaneIndex, particles: usize) -> Watch {
        let mut watch = Watch::new(self.watched.is_some() && lane.replicate < WATCHED_REPLICATES, particles);
        if lane.replicate == 0
            && self.watched.is_some_and(|tested| tested.contains(&self.sequences[lane.position]))
        {
            watch.sample_steps = sample_steps(self.series(lane.position));
        }
        watch
    }

    /// Cuts the job into pieces of at most this shape.
    pub(super) fn pieces(&self, most: Shape) -> Vec<Piece> {
        // Lanes that run together must agree on the kind of each step, so a sequence with gaps goes alone.
        let goes_alone = |&position: &usize| {
            most.sequences == 1 || self.series(position).observed.iter().any(|y| !y.is_finite())
        };
        let (alone, mut together): (Vec<usize>, Vec<usize>) = (0..self.sequences.len()).partition(goes_alone);
        together.sort_by_key(|&position| std::cmp::Reverse(self.series(position).steps));
        let groups: Vec<Arc<[usize]>> =
            together.chunks(most.sequences).chain(alone.chunks(1)).map(Arc::from).collect();
        pieces_of(&groups, 0..self.sets.len(), 0..self.replicates, most)
    }
}

fn pieces_of(
    groups: &[Arc<[usize]>],
    sets: Range<usize>,
    replicates: Range<usize>,
    most: Shape,
) -> Vec<Piece> {
    let ranges = |all: Range<usize>, most: usize| {
        all.clone().step_by(most).map(move |start| start..all.end.min(start + most))
    };
    let mut pieces = Vec::new();
    for sets in ranges(sets, most.sets) {
        for sequences in groups {
            let piece =
                |replicates| Piece { sequences: Arc::clone(sequences), sets: sets.clone(), replicates };
            pieces.extend(ranges(replicates.clone(), most.replicates).map(piece));
        }
    }
    pieces
}
