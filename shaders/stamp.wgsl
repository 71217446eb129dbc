// Counts the submissions that ran to their end: one that a watchdog kills can look successful.

#include "shared/job.wgsl"

@group(0) @binding(1) var<storage, read_write> finished: array<u32>;

@compute @workgroup_size(1)
fn main() {
    finished[0] += 1u;
}
