//! Cuts a job into pieces that suit the device, and shares them among workers. The pieces do not
//! depend on the number of threads, and their results are added in order.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};

use super::job::{Job, Piece, Shape};
use super::mixtures::Mixtures;
use super::placement::{Number, Placement};
use super::review::Review;
use super::worker::{ParamGradient, PieceResult, Worker};
use crate::backend::gpu::{Capacity, Gpu, GpuMachine};
use crate::error::Result;
use crate::host::twist::GuideLayout;
use crate::limits::check_memory;
use crate::method::plan::Backward;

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
/// Of those, a piece takes this many, and this many more for each lane.
const RESULT_NUMBERS: usize = 64;
const RESULT_NUMBERS_PER_LANE: usize = 16;
/// A lane's log p̂, by sequence and summed.
const RESULT_BYTES_PER_LANE: f64 = 16.0;
/// The workers that a GPU keeps busy: one on the device, and one on the host.
const GPU_WORKERS: usize = 2;
/// Pieces may be this much over their aim before fewer of them run at once.
const PIECE_SLACK: f64 = 1.25;
/// A feed's value, or its adjoint, at its largest.
const FEED_BYTES: f64 = size_of::<f64>() as f64;
/// A step's kind, and its place in the list of that kind, counted as feeds.
const STEP_BOOKKEEPING: usize = 2;
/// Constants stand on the host, in the machine's record, and in its tiles.
const CONSTANT_COPIES: usize = 3;
/// A feed and its adjoint in f32, each on the device and on the way there.
const DEVICE_FEED_BYTES: f64 = 4.0 * size_of::<f32>() as f64;

/// A job's results for one parameter set.
#[derive(Clone, Debug)]
pub(super) struct Outcome {
    /// By sequence, then replicate.
    pub(super) log_estimates: Vec<f64>,
    /// Summed over all lanes.
    pub(super) gradient: ParamGradient,
    pub(super) review: Review,
    pub(super) mixtures: Mixtures,
}

impl Outcome {
    pub(super) fn of(log_estimates: Vec<f64>, gradient: ParamGradient) -> Self {
        Self { log_estimates, gradient, review: Review::default(), mixtures: Mixtures::default() }
    }
}

/// A [`Batch`] of either number type.
pub(super) trait Runner: Send + Sync {
    fn placement(&self) -> &Placement;
    fn run(&mut self, job: &Job<'_>) -> Result<Vec<Outcome>>;
    /// The largest piece of `job`.
    fn piece_shape(&self, job: &Job<'_>) -> Shape;
    /// Runs a part of `job`, in pieces that are no larger.
    fn run_pieces(&mut self, job: &Job<'_>, pieces: Vec<Piece>) -> Result<Vec<(Piece, PieceResult)>>;
    /// The working memory of the last job.
    fn bytes(&self) -> u64;
}

pub(super) struct Batch<T> {
    placement: Placement,
    /// The lock is never taken: it only lets a filter be shared between threads.
    workers: Mutex<Vec<Worker<T>>>,
    capacity: Capacity,
    bytes: u64,
}

impl<T: Number> Batch<T> {
    pub(super) fn new(placement: Placement) -> Self {
        Self { placement, workers: Mutex::default(), capacity: Capacity::default(), bytes: 0 }
    }

    fn keeps_steps(&self) -> bool {
        self.placement.plan.needs.backward != Backward::None
    }

    fn lane_bytes(&self, job: &Job<'_>) -> f64 {
        self.placement.lane_bytes::<T>(if self.keeps_steps() { job.data.longest() } else { 0 })
    }

    /// Of the feeds of one set on one sequence, and of their adjoints if there are any.
    fn feed_bytes(&self, job: &Job<'_>) -> f64 {
        let code = &self.placement.plan.levels.particle;
        let guide = self.placement.plan.local.as_ref().map_or(0, |local| GuideLayout::new(local.state).width);
        let feeds = job.data.longest() * (code.step_width() + guide + STEP_BOOKKEEPING)
            + CONSTANT_COPIES * code.constants.width;
        feeds as f64 * FEED_BYTES * if self.keeps_steps() { 2.0 } else { 1.0 }
    }

    fn largest_piece(&self, job: &Job<'_>) -> Shape {
        let in_memory = (PIECE_BYTES / self.lane_bytes(job)) as usize;
        if let Some(gpu) = &self.placement.gpu {
            return self.gpu_piece_shape(job, gpu, in_memory);
        }
        let rows = (CPU_PIECE_NUMBERS / self.placement.problem().sizes.state).min(CPU_PIECE_ROWS);
        let in_cache = rows / self.placement.plan.settings.particles;
        Shape { sequences: 1, sets: 1, replicates: in_cache.min(in_memory).clamp(1, job.replicates) }
    }

    /// Fills the device with replicates first, then sets, then sequences.
    fn gpu_piece_shape(&self, job: &Job<'_>, gpu: &Gpu, in_memory: usize) -> Shape {
        let code = &self.placement.plan.levels.particle;
        let n = self.placement.plan.settings.particles;
        let all = job.shape().lanes();
        let overlapping = if all * n >= OVERLAP_ROWS { all.div_ceil(GPU_WORKERS) } else { all };
        let lanes = GpuMachine::max_lanes(gpu, code, n).min(in_memory).min(overlapping).max(1);
        let replicates = even_share(job.replicates, lanes);
        // Lanes of different sets or sequences each have their own records on the device.
        let own_numbers =
            code.slots * code.step_width() + if job.sets.len() > 1 { code.constants.width } else { 0 };
        let bytes_of_feeds = self.feed_bytes(job) + DEVICE_FEED_BYTES * (own_numbers * replicates) as f64;
        let feeds = (lanes / replicates).min((PIECE_BYTES / bytes_of_feeds) as usize);
        let sets = even_share(job.sets.len(), feeds);
        Shape { sequences: even_share(job.sequences.len(), feeds / sets), sets, replicates }
    }

    /// Makes enough workers for pieces of this shape, and returns how many to use.
    fn staff(&mut self, job: &Job<'_>, shape: Shape, pieces: usize) -> Result<usize> {
        let Placement { engine, gpu, plan, parallel } = &self.placement;
        let piece_bytes = shape.lanes() as f64 * self.lane_bytes(job)
            + shape.feeds() as f64 * self.feed_bytes(job)
            + plan.host_bytes(job.data.longest());
        let work = plan.lane_work().total * (shape.lanes() * pieces) as f64 * job.data.longest() as f64;
        let wanted = match gpu {
            Some(_) => GPU_WORKERS,
            None if work < POOL_WORK => 1,
            None => engine.threads(),
        };
        let in_memory = (wanted as f64 * PIECE_BYTES * PIECE_SLACK / piece_bytes) as usize;
        let count = wanted.min(engine.threads()).min(pieces).min(in_memory).max(1);
        let capacity = Capacity {
            lanes: shape.lanes(),
            rows: plan.settings.particles,
            own_constants: shape.sets > 1,
            own_steps: shape.feeds() > 1,
        };
        let lower = self.placement.what_to_lower(self.keeps_steps());
        let workers = self.workers.get_mut().unwrap_or_else(PoisonError::into_inner);
        if gpu.is_some() && capacity != self.capacity {
            workers.clear();
        }
        if workers.len() < count || capacity != self.capacity {
            let new_workers = count.saturating_sub(workers.len()).max(1);
            check_memory((piece_bytes * new_workers as f64) as u64, "the filter", lower)?;
        }
        self.capacity = capacity;
        self.bytes = (piece_bytes * count as f64) as u64;
        while workers.len() < count {
            workers.push(Worker::new(plan, self.placement.machine(capacity)?, *parallel));
        }
        Ok(count)
    }

    fn run_all(&mut self, job: &Job<'_>) -> Result<Vec<Outcome>> {
        let shape = self.largest_piece(job);
        let bytes_per_lane = RESULT_BYTES_PER_LANE + size_of::<Piece>() as f64 / shape.replicates as f64;
        check_memory(
            (job.shape().lanes() as f64 * bytes_per_lane) as u64,
            "the batch",
            "the setting `replicates`",
        )?;
        let pieces = job.pieces(shape);
        let count = self.staff(job, shape, pieces.len())?;
        let workers = &mut self.workers.get_mut().unwrap_or_else(PoisonError::into_inner)[..count];
        let blank = Outcome::of(vec![0.0; job.sequences.len() * job.replicates], Vec::new());
        let mut outcomes = vec![blank; job.sets.len()];
        let reached = self.placement.plan.levels.gradients.iter();
        let gradient_numbers: usize =
            reached.map(|&(index, _)| job.sets[0].entries[index].values.len()).sum();
        let result_numbers =
            RESULT_NUMBERS + RESULT_NUMBERS_PER_LANE * shape.lanes() + shape.sets * gradient_numbers;
        let particles = self.placement.plan.settings.particles;
        let wave = (WAITING_NUMBERS / result_numbers).max(count);
        self.placement.engine.within(self.placement.parallel || count > 1, || {
            for wave in pieces.chunks(wave) {
                for (piece, result) in wave.iter().zip(share(workers, job, wave)?) {
                    gather(piece, result, job.replicates, particles, |at| job.sequences[at], &mut outcomes);
                }
            }
            Ok(())
        })?;
        Ok(outcomes)
    }
}

/// The size of the fewest equal parts of `count` that are no larger than `most`.
fn even_share(count: usize, most: usize) -> usize {
    count.div_ceil(count.div_ceil(most.max(1)))
}

/// The results of `pieces` in order, or the error of the first that fails.
fn share<T: Number>(workers: &mut [Worker<T>], job: &Job<'_>, pieces: &[Piece]) -> Result<Vec<PieceResult>> {
    let next = AtomicUsize::new(0);
    let crew = workers.len();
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

/// `sequence` tells which one has a position in the job.
pub(super) fn gather(
    piece: &Piece,
    result: PieceResult,
    replicates: usize,
    particles: usize,
    sequence: impl Fn(usize) -> usize,
    outcomes: &mut [Outcome],
) {
    for (index, lane) in piece.lanes().zip(result.lanes) {
        let outcome = &mut outcomes[index.set];
        outcome.log_estimates[index.position * replicates + index.replicate] = lane.log_estimate;
        outcome.review.f16_mean_square = outcome.review.f16_mean_square.max(result.f16_mean_square);
        outcome.mixtures.add(lane.mixtures);
        outcome.review.add(sequence(index.position), lane.findings, particles);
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
    fn placement(&self) -> &Placement {
        &self.placement
    }

    fn run(&mut self, job: &Job<'_>) -> Result<Vec<Outcome>> {
        // A worker that failed may hold half a sum.
        self.run_all(job).inspect_err(|_| self.workers = Mutex::default())
    }

    fn piece_shape(&self, job: &Job<'_>) -> Shape {
        self.largest_piece(job)
    }

    fn run_pieces(&mut self, job: &Job<'_>, pieces: Vec<Piece>) -> Result<Vec<(Piece, PieceResult)>> {
        let count = self.staff(job, self.largest_piece(job), pieces.len())?;
        let workers = &mut self.workers.get_mut().unwrap_or_else(PoisonError::into_inner)[..count];
        let is_parallel = self.placement.parallel || count > 1;
        let results = self.placement.engine.within(is_parallel, || share(workers, job, &pieces));
        Ok(pieces.into_iter().zip(results.inspect_err(|_| self.workers = Mutex::default())?).collect())
    }

    fn bytes(&self) -> u64 {
        self.bytes
    }
}
