// A run of elementwise operations on one row for each thread, with sums and maxima over the row.
// The host splices in the tensors and the calls to shared/functions.wgsl.

#include "shared/job.wgsl"
#include "shared/functions.wgsl"

@group(0) @binding(1) var<storage, read> feeds: array<f32>;
#for i in INPUTS
@group(0) @binding(2 + {i}) var<storage, read> input_{i}: array<f32>;
#endfor
#for i in OUTPUTS
@group(0) @binding(2 + INPUTS + {i}) var<storage, read_write> output_{i}: array<f32>;
#endfor

// Coordinate k + offset, kept within the width: reads past the end differ between devices.
fn window_place(k: u32, offset: i32, width: i32, row: u32) -> u32 {
    return u32(clamp(i32(k) + offset, 0, width - 1)) * job.stride + row;
}

fn windowed(value: f32, k: u32, offset: i32, width: i32) -> f32 {
    return select(0.0, value, i32(k) + offset >= 0 && i32(k) + offset < width);
}

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let row = thread_index(group, local);
    if row >= job.lanes * job.rows {
        return;
    }
    // A stride is 0 when the lanes share a record.
    let lane = row / job.rows;
    let constants = lane * CONSTANT_STRIDE;
    let steps = job.feed_offset + lane * STEP_STRIDE;
#splice BEFORE
    for (var k = 0u; k < WIDTH; k++) {
        let at = k * job.stride + row;
#splice EACH
    }
#splice AFTER
}
