//! The chains after the warm-up. Nothing adapts any more, and no chain depends on another.

use serde::{Deserialize, Serialize};

use super::estimator::Estimator;
use super::population::Tuning;
use super::target::Target;
use super::walker::{Move, UNDEFINED, Walker, move_number};
use crate::error::Result;

/// The numbers that follow θ in a row.
const EXTRAS: usize = 3;

/// One draw.
pub(super) struct Row<'a> {
    pub(super) theta: &'a [f64],
    pub(super) log_likelihood: f64,
    /// Its importance weight under the proposal, and that of the independent point that was offered in its turn.
    pub(super) log_weight: f64,
    pub(super) offered: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Chain {
    pub(super) number: usize,
    walker: Walker,
    pub(super) moves: u64,
    pub(super) accepted: u64,
    pub(super) undefined: u64,
    pub(super) first_undefined: Option<Move>,
}

/// The rows of a chain. They are apart from the rest, which a checkpoint holds as text.
pub(super) type Rows = Vec<f64>;

/// All have made the same number of moves.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Chains {
    pub(super) tuning: Tuning,
    pub(super) chains: Vec<Chain>,
}

pub(super) fn row_width(count: usize) -> usize {
    count + EXTRAS
}

pub(super) fn rows_of(rows: &[Rows], count: usize) -> impl Iterator<Item = Row<'_>> {
    rows.iter().flat_map(move |rows| rows.chunks_exact(row_width(count))).map(move |row| {
        let (theta, extras) = row.split_at(count);
        Row { theta, log_likelihood: extras[0], log_weight: extras[1], offered: extras[2] }
    })
}

impl Chains {
    /// They start from walkers that are as distant relatives as can be.
    pub(super) fn new(tuning: Tuning, walkers: &[Walker], count: usize) -> Self {
        let chain = |number: usize| {
            let walker = walkers
                [(number.reverse_bits() as f64 / usize::MAX as f64 * walkers.len() as f64) as usize]
                .clone();
            Chain { number, walker, moves: 0, accepted: 0, undefined: 0, first_undefined: None }
        };
        Self { tuning, chains: (0..count).map(chain).collect() }
    }

    pub(super) fn is_whole(&self, count: usize, rows: &[Rows]) -> bool {
        let is_whole = |(chain, rows): (&Chain, &Rows)| {
            let points = [Some(&chain.walker.theta), chain.first_undefined.as_ref().map(|by| &by.theta)];
            chain.moves == self.chains[0].moves
                && Some(rows.len()) == self.draws().checked_mul(row_width(count))
                && points.into_iter().flatten().all(|theta| theta.len() == count)
        };
        self.tuning.proposal.is_whole(count)
            && self.tuning.steps < 64
            && !rows.is_empty()
            && rows.len() == self.chains.len()
            && self.chains.iter().zip(rows).all(is_whole)
    }

    pub(super) fn moves_per_draw(&self) -> u64 {
        self.tuning.steps + 1
    }

    pub(super) fn draws(&self) -> usize {
        (self.chains[0].moves / self.moves_per_draw()) as usize
    }

    /// Makes about one batch of moves toward `goal` draws each.
    pub(super) fn advance(
        &mut self,
        rows: &mut [Rows],
        target: &Target,
        estimator: &mut Estimator,
        goal: usize,
    ) -> Result<()> {
        let left = goal as u64 * self.moves_per_draw() - self.chains[0].moves;
        let turns = left.min((estimator.batch(target) / self.chains.len()).max(1) as u64);
        // Independent points do not wait for the chain, so all of them are estimated at once.
        let (batches, each) = if self.tuning.steps == 0 { (1, turns) } else { (turns, 1) };
        (0..batches).try_for_each(|_| self.take_turns(rows, target, estimator, each))
    }

    fn take_turns(
        &mut self,
        rows: &mut [Rows],
        target: &Target,
        estimator: &mut Estimator,
        turns: u64,
    ) -> Result<()> {
        let (Tuning { proposal, length, steps, .. }, seed) = (&self.tuning, estimator.filter.seed());
        let is_step = |moves: u64| moves % (steps + 1) < *steps;
        let mut moves = Vec::new();
        for chain in &self.chains {
            moves.extend((chain.moves..chain.moves + turns).map(|at| {
                let from = is_step(at).then_some((&chain.walker.theta[..], *length));
                Move::new(proposal, from, seed, move_number(Some(chain.number), at))
            }));
        }
        let mut outcomes = estimator.walkers(target, &moves)?.into_iter().zip(moves);
        for (chain, rows) in self.chains.iter_mut().zip(rows) {
            let mut present = chain.walker.log_weight(proposal);
            for (to, by) in outcomes.by_ref().take(turns as usize) {
                let offered = to.log_weight(proposal);
                if by.is_accepted(offered, present) {
                    (chain.walker, present) = (to, offered);
                    chain.accepted += 1;
                } else if to.log_likelihood == UNDEFINED {
                    chain.undefined += 1;
                    chain.first_undefined.get_or_insert(by);
                }
                if !is_step(chain.moves) {
                    rows.extend(chain.walker.theta.iter().chain(&[
                        chain.walker.log_likelihood,
                        present,
                        offered,
                    ]));
                }
                chain.moves += 1;
            }
        }
        Ok(())
    }
}
