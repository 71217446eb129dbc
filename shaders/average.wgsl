// Gives every row its lane's mean, from the totals of total.wgsl.

#include "shared/job.wgsl"

@group(0) @binding(1) var<storage, read> totals: array<f32>;
@group(0) @binding(2) var<storage, read_write> means: array<f32>;

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let row = thread_index(group, local);
    if row >= job.lanes * job.rows {
        return;
    }
    for (var k = 0u; k < WIDTH; k++) {
        means[k * job.stride + row] = totals[row / job.rows * WIDTH + k] / f32(job.particles);
    }
}
