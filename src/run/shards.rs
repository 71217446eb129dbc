//! A batch that is shared among machines. A shard is some of the batch's own pieces, whose results are added in
//! their own order, so nothing depends on how it was cut.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::batch::{Outcome, gather};
use super::estimate::Estimate;
use super::filter::{Filter, check_replicates};
use super::job::{Piece, Shape, Streams};
use super::pilot::{Choice, Verdict};
use super::sets::of_set;
use super::worker::{ParamGradient, PieceResult};
use crate::error::{Result, fail};
use crate::host::kalman;
use crate::keyword::word;
use crate::model::Params;
use crate::settings::{Method, Precision};

/// A part of a batch of runs: see [`Filter::split`].
///
/// It serializes, for the same version of this crate to read. The format must hold infinities, which JSON does not.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BatchShard {
    batch: Whole,
    /// In the batch's list of pieces.
    pieces: Range<usize>,
    done: Option<Done>,
}

/// What all shards of a batch agree on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Whole {
    fingerprint: u64,
    replicates: usize,
    /// Of the pieces, as the device that made the shards would cut them.
    shape: Shape,
    pieces: usize,
    chosen: Option<Chosen>,
}

/// A [`Verdict`], so that the pilot runs once.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Chosen {
    #[serde(with = "word")]
    method: Method,
    particles: Option<usize>,
    #[serde(with = "word")]
    precision: Precision,
    sd: f64,
    log_likelihood: f64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Done {
    runs: Vec<(Piece, PieceResult)>,
    /// Under the Kalman filter: a set, its log p(y) for each sequence, and its gradient.
    exact: Vec<(usize, Vec<f64>, ParamGradient)>,
    /// The sets that could not be run.
    failed: Vec<usize>,
    device: String,
}

impl Filter {
    /// Cuts the work of [`Self::try_bound_each`] into at most `count` shards. For that of [`Self::bound`], the one set
    /// is [`Self::params`].
    ///
    /// Give each shard to [`Self::run_shard`] on any machine, and all of them to [`Self::merge`]. Each call needs the
    /// same `sets`, and a filter with the same model, data and settings. On like devices the estimates are those of one
    /// machine, bit for bit, with their gradients and warnings.
    pub fn split(&mut self, sets: &[Params], replicates: usize, count: usize) -> Result<Vec<BatchShard>> {
        check_replicates(replicates)?;
        if count == 0 {
            fail!(Usage, "a batch is cut into at least 1 shard");
        }
        self.settle_choice()?;
        let chosen = self.verdict().map(|Verdict { choice, sd, log_likelihood }| {
            let Choice { method, particles, precision } = choice;
            Chosen { method, particles, precision, sd, log_likelihood }
        });
        let fingerprint = self.batch_fingerprint(sets);
        let (shape, pieces) = self.acting().cut(&sets.iter().collect::<Vec<_>>(), replicates)?;
        let (batch, count) =
            (Whole { fingerprint, replicates, shape, pieces, chosen }, count.min(pieces).max(1));
        let shard = |at: usize| BatchShard {
            batch: batch.clone(),
            pieces: at * pieces / count..(at + 1) * pieces / count,
            done: None,
        };
        Ok((0..count).map(shard).collect())
    }

    /// Does the work of a shard from [`Self::split`], and keeps the results in it.
    pub fn run_shard(&mut self, sets: &[Params], shard: &mut BatchShard) -> Result<()> {
        self.join_batch(sets, &shard.batch)?;
        let conformed: Vec<Option<Params>> = sets.iter().map(|set| self.conform(set).ok()).collect();
        shard.done = Some(self.acting().run_pieces(&conformed, &shard.batch, shard.pieces.clone())?);
        Ok(())
    }

    /// What [`Self::try_bound_each`] gives, from all the shards of [`Self::split`] in any order. `seconds` is 0.
    pub fn merge(&mut self, sets: &[Params], mut shards: Vec<BatchShard>) -> Result<Vec<Result<Estimate>>> {
        shards.sort_by_key(|shard| shard.pieces.start);
        let Some(batch) = shards.first().map(|shard| shard.batch.clone()) else {
            fail!(Usage, "there are no shards to merge")
        };
        self.join_batch(sets, &batch)?;
        let follows = |next, shard: &BatchShard| {
            (shard.batch == batch && shard.pieces.start == next && shard.done.is_some())
                .then_some(shard.pieces.end)
        };
        if shards.iter().try_fold(0, follows) != Some(batch.pieces) {
            fail!(Usage, "each shard of one batch is needed once, after it has been run");
        }
        let done = shards.into_iter().filter_map(|shard| shard.done).collect();
        let (outcomes, device) = self.acting().add_up(sets.len(), batch.replicates, done);
        let mut finish = |set: &Params, outcome: Option<Outcome>| {
            let set = self.conform(set)?;
            // An error is not worth a format of its own: a set that failed there fails here too.
            let Some(outcome) = outcome else {
                return Ok(self.estimates(&[&set], batch.replicates)?.remove(0));
            };
            let mut estimate = self.acting().estimate_of(outcome, &set, device.clone())?;
            self.add_choice(&mut estimate, batch.replicates);
            Ok(estimate)
        };
        let results = sets.iter().zip(outcomes).map(|(set, outcome)| finish(set, outcome));
        Ok(results.enumerate().map(|(index, result)| result.map_err(|error| of_set(error, index))).collect())
    }

    fn batch_fingerprint(&self, sets: &[Params]) -> u64 {
        let (mut hasher, spec) = (DefaultHasher::new(), self.problem.model.spec());
        (env!("CARGO_PKG_VERSION"), spec.source.whole(), format!("{:?}", self.choices)).hash(&mut hasher);
        let params = || sets.iter().chain([&self.params]).flat_map(Params::iter);
        params().for_each(|param| (&param.name, param.fixed).hash(&mut hasher));
        let data = (0..self.data.sequences())
            .flat_map(|at| [self.data.values(at), self.data.inputs(at), self.data.limits(at)]);
        let covariates = spec.covariates.columns.iter().map(|column| column.curve.points().as_flattened());
        for values in params().map(|param| param.values()).chain(data).chain(covariates) {
            values.len().hash(&mut hasher);
            values.iter().for_each(|value| (!value.is_nan()).then(|| value.to_bits()).hash(&mut hasher));
        }
        hasher.finish()
    }

    fn join_batch(&mut self, sets: &[Params], batch: &Whole) -> Result<()> {
        if self.batch_fingerprint(sets) != batch.fingerprint {
            fail!(Usage, "the shard is of another model, data, settings, parameter sets or version of vmpf");
        }
        batch.chosen.map_or(Ok(()), |Chosen { method, particles, precision, sd, log_likelihood }| {
            self.adopt(Verdict { choice: Choice { method, particles, precision }, sd, log_likelihood })
        })
    }

    /// The shape and the number of a batch's pieces. The Kalman filter has one for each set.
    fn cut(&mut self, sets: &[&Params], replicates: usize) -> Result<(Shape, usize)> {
        let sequences: Vec<usize> = (0..self.data.sequences()).collect();
        if self.kalman.is_some() || sets.is_empty() {
            return Ok((Shape { sequences: sequences.len(), sets: 1, replicates: 1 }, sets.len()));
        }
        let first = self.choices.first_replicate;
        self.with_runner(sets, &sequences, first, replicates, Streams::Shared, |runner, job| {
            let shape = runner.piece_shape(job);
            Ok((shape, job.pieces(shape).len()))
        })
    }

    /// A set is `None` if it does not fit the model.
    fn run_pieces(&mut self, sets: &[Option<Params>], batch: &Whole, pieces: Range<usize>) -> Result<Done> {
        let sequences: Vec<usize> = (0..self.data.sequences()).collect();
        let mut done = Done::default();
        if self.kalman.is_some() || sets.is_empty() {
            for index in pieces {
                match sets[index].as_ref().map(|set| self.exact_outcome(set, &sequences)) {
                    Some(Ok(outcome)) => done.exact.push((index, outcome.log_estimates, outcome.gradient)),
                    _ => done.failed.push(index),
                }
            }
            return Ok(Done { device: kalman::DEVICE.into(), ..done });
        }
        let (own, first) = (self.params.clone(), self.choices.first_replicate);
        let filled: Vec<&Params> = sets.iter().map(|set| set.as_ref().unwrap_or(&own)).collect();
        self.with_runner(&filled, &sequences, first, batch.replicates, Streams::Shared, |runner, job| {
            let mut done = Done { device: runner.placement().describe(), ..Done::default() };
            let shape = runner.piece_shape(job);
            let all = job.pieces(batch.shape);
            let cut = |most: Shape| all[pieces.clone()].iter().flat_map(move |piece| piece.cut(most));
            match runner.run_pieces(job, cut(shape).collect()) {
                Ok(runs) => return Ok(Done { runs, ..done }),
                Err(error) if error.parameter_set().is_none() => return Err(error),
                Err(_) => {}
            }
            // A failure ends all the pieces in hand, so now the sets go one by one.
            let mut apart: Vec<Piece> = cut(Shape { sets: 1, ..shape }).collect();
            apart.sort_by_key(|piece| piece.sets.start);
            for of_set in apart.chunk_by(|a, b| a.sets == b.sets) {
                match runner.run_pieces(job, of_set.to_vec()) {
                    Ok(runs) => done.runs.extend(runs),
                    Err(error) => done.failed.push(error.parameter_set().ok_or(error)?),
                }
            }
            Ok(done)
        })
    }

    /// The outcome of each set that did not fail, and the devices that ran them.
    fn add_up(&self, sets: usize, replicates: usize, shards: Vec<Done>) -> (Vec<Option<Outcome>>, String) {
        let lanes = if self.kalman.is_some() { 0 } else { self.data.sequences() * replicates };
        let (mut outcomes, mut usable) =
            (vec![Outcome::of(vec![0.0; lanes], Vec::new()); sets], vec![true; sets]);
        let mut devices = Vec::new();
        for Done { runs, exact, failed, device } in shards {
            for (piece, result) in runs {
                gather(
                    &piece,
                    result,
                    replicates,
                    self.settings.particles,
                    |position| position,
                    &mut outcomes,
                );
            }
            exact
                .into_iter()
                .for_each(|(set, values, gradient)| outcomes[set] = Outcome::of(values, gradient));
            failed.into_iter().for_each(|set| usable[set] = false);
            if !devices.contains(&device) {
                devices.push(device);
            }
        }
        let outcomes = outcomes.into_iter().zip(usable).map(|(outcome, usable)| usable.then_some(outcome));
        (outcomes.collect(), devices.join(" and "))
    }
}
