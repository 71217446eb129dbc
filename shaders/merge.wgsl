// Joins the splits of the pair kernel: (shift, sum) pairs with SHIFTED, else plain sums from coordinate FIRST on.

#include "shared/job.wgsl"

@group(0) @binding(1) var<storage, read> splits: array<f32>;
@group(0) @binding(2) var<storage, read_write> merged: array<f32>;

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let row = thread_index(group, local);
    if row >= job.lanes * job.rows {
        return;
    }
#if SHIFTED
    var peak = LOG_ZERO;
    var sum = 0.0;
    for (var split = 0u; split < job.splits; split++) {
        let at = split * 2u * job.stride + row;
        let next = max(peak, splits[at]);
        sum = sum * exp2(peak - next) + splits[at + job.stride] * exp2(splits[at] - next);
        peak = next;
    }
    merged[row] = peak;
    merged[job.stride + row] = sum;
#else
    for (var k = FIRST; k < WIDTH; k++) {
        var sum = 0.0;
        for (var split = 0u; split < job.splits; split++) {
            sum += splits[(split * WIDTH + k) * job.stride + row];
        }
        merged[k * job.stride + row] = sum;
    }
#endif
}
