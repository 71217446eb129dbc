// Each row's ancestor, or with FIRST its lane's first row, if that is in the other part.

#include "shared/job.wgsl"

@group(0) @binding(1) var<storage, read> values: array<f32>;
@group(0) @binding(2) var<storage, read> ancestors: array<u32>;
@group(0) @binding(3) var<storage, read_write> gathered: array<f32>;

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let row = thread_index(group, local);
    if row >= job.lanes * job.rows {
        return;
    }
    // An ancestor in an earlier part wraps around to a large number.
#if FIRST
    let ancestor = 0u - job.other_first_row;
#else
    let ancestor = ancestors[row] - job.other_first_row;
#endif
    if ancestor >= job.other_rows {
        return;
    }
    let source = row / job.rows * job.other_rows + ancestor;
    for (var k = 0u; k < WIDTH; k++) {
        gathered[k * job.stride + row] = values[k * job.stride + source];
    }
}
