//! The kernel of a draw. Coordinate k of particle i is element i·width + k of its lane.

use std::ops::Range;

use fearless_simd::prelude::*;

use super::State;
use super::buffer::Rows;
use super::registers::Task;
use super::samplers::{self, Mask, Source};
use super::simd::{Isa, MAX_LANES, Real, Vector, load, splat, store, vectorized};
use crate::graph::Sampler;
use crate::random::{Key, draw_key};

const MOST_ATTEMPTS: u32 = 64;
/// The elements that take their attempts together.
const CHUNK: usize = 512;

/// Consecutive elements of one lane's draw.
#[derive(Clone, Copy)]
struct Elements<'a, T> {
    sampler: Sampler,
    key: Key,
    first: usize,
    len: usize,
    args: [&'a [T]; 2],
}

/// The places of the elements that still need an attempt. Packed together, they fill whole vectors, where a vector
/// that waited for its own last element would take three attempts.
struct Waiting {
    places: [u32; CHUNK + MAX_LANES],
    count: usize,
}

impl Waiting {
    /// It takes no branch, which could not be foreseen.
    #[inline(always)]
    fn push_unless(&mut self, is_done: bool, place: u32) {
        self.places[self.count] = place;
        self.count += usize::from(!is_done);
    }
}

impl<T: Real> Elements<'_, T> {
    /// It may write a part of a vector more than `len`.
    #[inline(always)]
    fn draw<S: Simd>(self, simd: S, out: &mut [T]) {
        let mut waiting = Waiting { places: [0; CHUNK + MAX_LANES], count: 0 };
        for start in (0..self.len).step_by(CHUNK) {
            waiting.count = 0;
            for at in (start..self.len.min(start + CHUNK)).step_by(Vector::<T, S>::LEN) {
                self.draw_directly(simd, at, &mut waiting, out);
            }
            for attempt in 0..MOST_ATTEMPTS {
                let count = std::mem::take(&mut waiting.count);
                if count == 0 {
                    break;
                }
                for at in (0..count).step_by(Vector::<T, S>::LEN) {
                    self.attempt(simd, attempt, at..count.min(at + Vector::<T, S>::LEN), &mut waiting, out);
                }
            }
        }
    }

    /// Of the vector of elements from `at` on, those that need no rejection.
    #[inline(always)]
    fn draw_directly<S: Simd>(self, simd: S, at: usize, waiting: &mut Waiting, out: &mut [T]) {
        let elements = S::u32s::from_fn(simd, |place| place as u32) + (self.first + at) as u32;
        let (source, [a, b]) = (Source { simd, key: self.key, elements }, self.args);
        let (draws, is_done) = match self.sampler {
            Sampler::Uniform => (samplers::fine_uniform::<T, S>(source), Mask::<T, S>::splat(simd, true)),
            Sampler::Poisson => samplers::small_poisson::<T, S>(source, load(simd, a, at)),
            Sampler::Binomial => {
                samplers::small_binomial::<T, S>(source, load(simd, a, at), load(simd, b, at))
            }
            _ => (splat::<T, S>(simd, 0.0), Mask::<T, S>::splat(simd, false)),
        };
        store::<T, S>(draws, out, at);
        if is_done.any_false() {
            let flags = is_done.to_bitmask();
            for k in 0..Vector::<T, S>::LEN.min(self.len - at) {
                waiting.push_unless(flags >> k & 1 == 1, (at + k) as u32);
            }
        }
    }

    /// One attempt for the elements at `range` in the list, which those that fail join again further up.
    #[inline(always)]
    fn attempt<S: Simd>(
        self,
        simd: S,
        attempt: u32,
        range: Range<usize>,
        waiting: &mut Waiting,
        out: &mut [T],
    ) {
        let places = S::u32s::from_slice(simd, &waiting.places[range.start..][..S::u32s::LEN]);
        let source = Source { simd, key: self.key, elements: places + self.first as u32 };
        // Past the end of the range stand old places, which are as good as any.
        let mut args = [[T::of(1.0); MAX_LANES]; 2];
        for (values, gathered) in self.args.iter().zip(&mut args).filter(|(values, _)| !values.is_empty()) {
            for k in 0..Vector::<T, S>::LEN {
                gathered[k] = values[places.as_slice()[k] as usize];
            }
        }
        let (a, b) = (load(simd, &args[0], 0), load(simd, &args[1], 0));
        let (draws, passes) = match self.sampler {
            Sampler::Poisson => samplers::try_poisson::<T, S>(source, attempt, a),
            Sampler::Binomial => samplers::try_binomial::<T, S>(source, attempt, a, b),
            _ => samplers::try_log_gamma::<T, S>(source, attempt, a),
        };
        let flags = passes.to_bitmask();
        for k in 0..range.len() {
            let (place, has_passed) = (places.as_slice()[k], flags >> k & 1 == 1);
            out[place as usize] =
                std::hint::select_unpredictable(has_passed, draws.as_slice()[k], out[place as usize]);
            waiting.push_unless(has_passed, place);
        }
    }
}

impl<T: Real> State<T> {
    pub(super) fn draw(&self, sampler: Sampler, identity: u32, task: &Task, out: &mut [T]) {
        let width = task.width;
        let lane = Rows { count: self.frame.rows, width, parallel: self.parallel };
        for (index, &key) in self.keys[..self.frame.lanes].iter().enumerate() {
            let key = draw_key(key, self.frame.stream, self.substep, identity);
            let start = index * lane.count * width;
            lane.divide(&mut out[start..], sampler.cost() * width, |range, out| {
                let (first, len) = ((self.first_row + range.start) * width, range.len() * width);
                if sampler == Sampler::Normal {
                    // Whole vectors where there is room: the next lane overwrites the excess.
                    let len = len.next_multiple_of(MAX_LANES).min(out.len());
                    return T::normals(key, 0, first / 2, &mut out[..len]);
                }
                let args = [0, 1].map(|position| match task.args.get(position) {
                    Some(arg) => &self.view(arg).values[start + range.start * width..],
                    None => &[],
                });
                let elements = Elements { sampler, key, first, len, args };
                vectorized!(Isa::get(), simd => elements.draw(simd, out));
            });
        }
    }
}
