//! Cuts a job into pieces that suit the device, and shares them among workers. The pieces do not
//! depend on the number of threads, and their results are added in order.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::plan::Backward;
use super::site::{Number, Site};
use super::worker::{Job, Piece, PieceResult, Worker};
use crate::backend::gpu::{Capacity, GpuMachine};
use crate::error::Result;
use crate::limits::check_memory;

/// A piece on the CPU has about this many numbers in each buffer, to stay in the first caches.
const CPU_PIECE_NUMBERS: usize = 2048;
const CPU_PIECE_ROWS: usize = 256;
/// The memory that a GPU's piece aims for, and from which pieces run one at a time.
const PIECE_BYTES: f64 = 48e6;
/// A job of this many particles is halved on a GPU, so that the host works on one half while the device has the other.
const OVERLAP_ROWS: usize = 1 << 14;
/// Work worth waking the pool for, in operations on one number.
const POOL_WORK: f64 = 2e6;
/// The results that wait to be added hold about this many numbers at most.
const WAITING_NUMBERS: usize = 1 << 21;

/// The effective sample size at its lowest.
#[derive(Clone, Copy, Debug)]
pub(super) struct Thinnest {
    pub(super) ess: f64,
    pub(super) sequence: usize,
    pub(super) step: usize,
}

/// A job's results for one parameter set.
#[derive(Clone, Debug)]
pub(super) struct Outcome {
    /// By sequence, then replicate.
    pub(super) log_estimates: Vec<f64>,
    /// For each parameter, summed over all lanes; empty where the gradient does not reach.
    pub(super) gradient: Vec<Vec<f64>>,
    pub(super) thinnest: Thinnest,
    pub(super) widest: f64,
}

/// A [`Batch`] of either number type.
pub(super) trait Runner: Send + Sync {
    fn site(&self) -> &Site;
    fn run(&mut self, job: &Job<'_>) -> Result<Vec<Outcome>>;
    /// The working memory of the last job.
    fn bytes(&self) -> u64;
}

pub(super) struct Batch<T> {
    site: Site,
    /// The lock is never taken: it only lets a filter be shared between threads.
    workers: std::sync::Mutex<Vec<Worker<T>>>,
    capacity: Capacity,
    bytes: u64,
}

impl<T: Number> Batch<T> {
    pub(super) fn new(site: Site) -> Self {
        Self { site, workers: std::sync::Mutex::default(), capacity: Capacity::default(), bytes: 0 }
    }

    /// The bytes of a lane, and of the feeds of one set on one sequence.
    fn unit_bytes(&self, job: &Job<'_>) -> (f64, f64) {
        let (code, steps) = (&self.site.plan.levels.particle, job.data.longest());
        let is_backward = self.site.plan.needs.backward != Backward::None;
        let feeds = (steps * (code.step_width() + 2) + 3 * code.constants.width) as f64
            * if is_backward { 16.0 } else { 8.0 };
        (self.site.lane_bytes::<T>(if is_backward { steps } else { 0 }), feeds)
    }

    /// The most sequences, sets and replicates in a piece.
    fn piece_shape(&self, job: &Job<'_>) -> [usize; 3] {
        let (code, n) = (&self.site.plan.levels.particle, self.site.plan.settings.particles);
        let (lane_bytes, feed_bytes) = self.unit_bytes(job);
        let in_memory = (PIECE_BYTES / lane_bytes) as usize;
        let Some(gpu) = &self.site.gpu else {
            let in_cache = (CPU_PIECE_NUMBERS / self.site.problem().sizes.state).min(CPU_PIECE_ROWS) / n;
            return [1, 1, in_cache.min(in_memory).clamp(1, job.replicates)];
        };
        let all = job.sequences.len() * job.sets.len() * job.replicates;
        let overlapping = if all * n >= OVERLAP_ROWS { all.div_ceil(2) } else { all };
        let lanes = GpuMachine::max_lanes(gpu, code, n).min(in_memory).min(overlapping).max(1);
        let even = |count: usize, most: usize| count.div_ceil(count.div_ceil(most.max(1)));
        let replicates = even(job.replicates, lanes);
        // Lanes of different sets or sequences each have their own records on the device.
        let record_bytes =
            16.0 * (code.step_width() + if job.sets.len() > 1 { code.constants.width } else { 0 }) as f64;
        let sources = (lanes / replicates)
            .min((PIECE_BYTES / (feed_bytes + record_bytes * replicates as f64)) as usize);
        let sets = even(job.sets.len(), sources);
        [even(job.sequences.len(), sources / sets), sets, replicates]
    }

    fn pieces(job: &Job<'_>, [most_sequences, most_sets, most_replicates]: [usize; 3]) -> Vec<Piece> {
        // Lanes that run together must agree on the kind of each step, so a sequence with gaps goes alone.
        let goes_alone = |position: &usize| {
            most_sequences == 1 || job.data.values(job.sequences[*position]).iter().any(|y| y.is_nan())
        };
        let (alone, mut together): (Vec<usize>, Vec<usize>) = (0..job.sequences.len()).partition(goes_alone);
        together.sort_by_key(|&position| std::cmp::Reverse(job.data.length(job.sequences[position])));
        let groups: Vec<Arc<[usize]>> =
            together.chunks(most_sequences).chain(alone.chunks(1)).map(Arc::from).collect();
        let ranges = |count: usize, most: usize| {
            (0..count).step_by(most).map(move |start| start..count.min(start + most))
        };
        let mut pieces = Vec::new();
        for sets in ranges(job.sets.len(), most_sets) {
            for sequences in &groups {
                let piece =
                    |replicates| Piece { sequences: Arc::clone(sequences), sets: sets.clone(), replicates };
                pieces.extend(ranges(job.replicates, most_replicates).map(piece));
            }
        }
        pieces
    }

    /// Makes enough workers for pieces of this shape, and returns how many to use.
    fn staff(
        &mut self,
        job: &Job<'_>,
        [sequences, sets, replicates]: [usize; 3],
        pieces: usize,
    ) -> Result<usize> {
        let (lanes, (lane_bytes, feed_bytes)) = (sequences * sets * replicates, self.unit_bytes(job));
        let piece_bytes = lanes as f64 * lane_bytes + (sequences * sets) as f64 * feed_bytes;
        let work = self.site.plan.lane_work().1 * (lanes * pieces) as f64 * job.data.longest() as f64;
        let wanted = match self.site.gpu {
            Some(_) => 2,
            None if work < POOL_WORK => 1,
            None => self.site.engine.threads(),
        };
        let count = wanted
            .min(self.site.engine.threads())
            .min(pieces)
            .min((wanted as f64 * PIECE_BYTES * 1.25 / piece_bytes) as usize)
            .max(1);
        let capacity = Capacity {
            lanes,
            rows: self.site.plan.settings.particles,
            own_constants: sets > 1,
            own_steps: sets * sequences > 1,
        };
        let workers = self.workers.get_mut().unwrap_or_else(std::sync::PoisonError::into_inner);
        if self.site.gpu.is_some() && capacity != self.capacity {
            workers.clear();
        }
        if workers.len() < count || capacity != self.capacity {
            let lower = if self.site.plan.needs.backward == Backward::None {
                "--particles"
            } else {
                "--particles, or the length of the data"
            };
            check_memory(
                (piece_bytes * count.saturating_sub(workers.len()).max(1) as f64) as u64,
                "the filter",
                lower,
            )?;
        }
        (self.capacity, self.bytes) = (capacity, (piece_bytes * count as f64) as u64);
        while workers.len() < count {
            workers.push(Worker::new(&self.site.plan, self.site.machine(capacity)?, self.site.parallel));
        }
        Ok(count)
    }

    fn run_all(&mut self, job: &Job<'_>) -> Result<Vec<Outcome>> {
        let lanes = (job.sets.len() * job.sequences.len()) as f64 * job.replicates as f64;
        let shape = self.piece_shape(job);
        check_memory(
            (lanes * (16.0 + size_of::<Piece>() as f64 / shape[2] as f64)) as u64,
            "the batch",
            "--replicates",
        )?;
        let pieces = Self::pieces(job, shape);
        let count = self.staff(job, shape, pieces.len())?;
        let workers = &mut self.workers.get_mut().unwrap_or_else(std::sync::PoisonError::into_inner)[..count];
        let blank = Outcome {
            log_estimates: vec![0.0; job.sequences.len() * job.replicates],
            gradient: Vec::new(),
            thinnest: Thinnest { ess: f64::INFINITY, sequence: 0, step: 0 },
            widest: 0.0,
        };
        let mut outcomes = vec![blank; job.sets.len()];
        let gradient_numbers: usize = self
            .site
            .plan
            .levels
            .gradients
            .iter()
            .map(|&(index, _)| job.sets[0].entries[index].values.len())
            .sum();
        let wave = (WAITING_NUMBERS / (64 + 3 * pieces[0].len() + shape[1] * gradient_numbers)).max(count);
        self.site.engine.within(self.site.parallel || count > 1, || {
            for wave in pieces.chunks(wave) {
                for (piece, result) in wave.iter().zip(share(workers, job, wave)?) {
                    gather(job, piece, result, &mut outcomes);
                }
            }
            Ok(())
        })?;
        Ok(outcomes)
    }
}

/// The results of `pieces` in order, or the error of the first that fails.
fn share<T: Number>(workers: &mut [Worker<T>], job: &Job<'_>, pieces: &[Piece]) -> Result<Vec<PieceResult>> {
    let (next, crew) = (AtomicUsize::new(0), workers.len());
    let mut done: Vec<Vec<(usize, Result<PieceResult>)>> = workers.iter().map(|_| Vec::new()).collect();
    crate::backend::cpu::for_each_part(crew > 1, workers.iter_mut().zip(&mut done), |(worker, done)| {
        loop {
            let index = next.fetch_add(1, Ordering::Relaxed);
            let Some(piece) = pieces.get(index) else { return };
            let result = worker.run(job, piece);
            if result.is_err() {
                next.store(pieces.len(), Ordering::Relaxed);
            }
            done.push((index, result));
        }
    });
    let mut done: Vec<_> = done.into_iter().flatten().collect();
    done.sort_by_key(|(index, _)| *index);
    done.into_iter().map(|(_, result)| result).collect()
}

fn gather(job: &Job<'_>, piece: &Piece, result: PieceResult, outcomes: &mut [Outcome]) {
    for ((sequence, set, replicate), (log_estimate, (ess, step))) in piece.lanes().zip(result.lanes) {
        let outcome = &mut outcomes[set];
        outcome.log_estimates[sequence * job.replicates + replicate] = log_estimate;
        outcome.widest = outcome.widest.max(result.widest);
        if ess < outcome.thinnest.ess {
            outcome.thinnest = Thinnest { ess, sequence: job.sequences[sequence], step };
        }
    }
    for (outcome, gradient) in outcomes[piece.sets.clone()].iter_mut().zip(result.gradients) {
        if outcome.gradient.is_empty() {
            outcome.gradient = gradient;
            continue;
        }
        for (sums, values) in outcome.gradient.iter_mut().zip(gradient) {
            sums.iter_mut().zip(values).for_each(|(sum, value)| *sum += value);
        }
    }
}

impl<T: Number> Runner for Batch<T> {
    fn site(&self) -> &Site {
        &self.site
    }

    fn run(&mut self, job: &Job<'_>) -> Result<Vec<Outcome>> {
        // A worker that failed may hold half a sum.
        self.run_all(job).inspect_err(|_| self.workers = std::sync::Mutex::default())
    }

    fn bytes(&self) -> u64 {
        self.bytes
    }
}
