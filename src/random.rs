//! Counter-based random numbers: Threefry-2x32 with 20 rounds (Salmon et al. 2011).
//! `shaders/shared/random.wgsl` and the CPU's SIMD kernel compute the same function.

use std::convert::Infallible;

pub(crate) type Key = [u32; 2];

pub(crate) const ROTATIONS: [[u32; 4]; 2] = [[13, 15, 26, 6], [17, 29, 16, 24]];
pub(crate) const PARITY: u32 = 0x1BD1_1BDA;

pub(crate) fn threefry(key: Key, counter: [u32; 2]) -> [u32; 2] {
    let keys = [key[0], key[1], key[0] ^ key[1] ^ PARITY];
    let [mut a, mut b] = [counter[0].wrapping_add(keys[0]), counter[1].wrapping_add(keys[1])];
    for round in 1..=5 {
        for rotation in ROTATIONS[(round - 1) % 2] {
            a = a.wrapping_add(b);
            b = b.rotate_left(rotation) ^ a;
        }
        a = a.wrapping_add(keys[round % 3]);
        b = b.wrapping_add(keys[(round + 1) % 3]).wrapping_add(round as u32);
    }
    [a, b]
}

fn words(value: u64) -> [u32; 2] {
    [value as u32, (value >> 32) as u32]
}

fn derive(seed: u64, domain: u32, member: u32, index: u64) -> Key {
    threefry(threefry(words(seed), [domain, member]), words(index))
}

/// The key of one run of the filter over one sequence.
pub(crate) fn lane_key(seed: u64, replicate: u64, sequence: usize) -> Key {
    derive(seed, 0, sequence as u32, replicate)
}

/// The second word of a lane's counters. The first numbers the pairs of draws within the step.
pub(crate) fn noise_stream(step: usize) -> u32 {
    (step as u32) << 1
}

pub(crate) fn ancestry_stream(step: usize) -> u32 {
    noise_stream(step) | 1
}

/// A draw's identity takes this many bits of a counter, and its substep the rest.
pub(crate) const IDENTITY_BITS: u32 = 12;

/// The key of one draw in one substep. Its counters are an element of the lane and an attempt. A model with draws
/// takes no other noise from `stream`, so the counters here are free.
pub(crate) fn draw_key(lane: Key, stream: u32, substep: u32, identity: u32) -> Key {
    threefry(lane, [substep << IDENTITY_BITS | identity, stream])
}

/// The key for a later stretch of a stream, which may outrun the 2³¹ steps of a counter.
pub(crate) fn key_at(key: Key, step: usize) -> Key {
    match (step as u64 >> 31) as u32 {
        0 => key,
        stretch => threefry(key, [u32::MAX, stretch]),
    }
}

/// What the host draws for, apart from a filter's lanes.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Purpose {
    Weights = 1,
    Shuffle = 2,
    Simulate = 3,
    Forecast = 4,
    Paths = 5,
    Residuals = 6,
    Sample = 7,
}

/// One Threefry stream, read in order.
#[derive(Clone, Debug)]
pub(crate) struct HostRng {
    key: Key,
    counter: u64,
}

impl HostRng {
    pub(crate) fn new(seed: u64, purpose: Purpose, index: u64) -> Self {
        Self { key: derive(seed, purpose as u32, 0, index), counter: 0 }
    }

    pub(crate) fn for_ancestry(key: Key, step: usize) -> Self {
        Self { key, counter: u64::from(ancestry_stream(step)) << 32 }
    }
}

impl rand::TryRng for HostRng {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        self.try_next_u64().map(|bits| bits as u32)
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        let [low, high] = threefry(self.key, words(self.counter));
        self.counter = self.counter.wrapping_add(1);
        Ok(u64::from(high) << 32 | u64::from(low))
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        for chunk in bytes.chunks_mut(8) {
            chunk.copy_from_slice(&self.try_next_u64()?.to_le_bytes()[..chunk.len()]);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::threefry;

    #[test]
    fn threefry_gives_the_published_known_answers() {
        assert_eq!(threefry([0, 0], [0, 0]), [0x6b20_0159, 0x99ba_4efe]);
        assert_eq!(threefry([u32::MAX; 2], [u32::MAX; 2]), [0x1cb9_96fc, 0xbb00_2be7]);
        assert_eq!(
            threefry([0x1319_8a2e, 0x0370_7344], [0x243f_6a88, 0x85a3_08d3]),
            [0xc492_3a9c, 0x483d_f7a0]
        );
    }
}
