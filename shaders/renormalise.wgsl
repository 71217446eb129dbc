// Finishes the pair kernel's adjoint by rows. It joins the splits, and scales each row so that its
// terms add up to the forward pass's sum. The pass by columns takes the weights scaled likewise.

#include "shared/job.wgsl"

@group(0) @binding(1) var<storage, read> splits: array<f32>;
@group(0) @binding(2) var<storage, read> state: array<f32>;
@group(0) @binding(3) var<storage, read> weights: array<f32>;
@group(0) @binding(4) var<storage, read> tilts: array<f32>;
@group(0) @binding(5) var<storage, read_write> pulls: array<f32>;
@group(0) @binding(6) var<storage, read_write> scaled_weights: array<f32>;
@group(0) @binding(7) var<storage, read_write> scaled_tilts: array<f32>;

fn joined(k: u32, row: u32) -> f32 {
    var sum = 0.0;
#for split in SPLITS
    sum += splits[({split}u * (D + 1u) + k) * job.stride + row];
#endfor
    return sum;
}

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let row = thread_index(group, local);
    if row >= job.lanes * job.rows {
        return;
    }
    let total = joined(D, row);
    // A row with no terms meets only components of weight 0.
    let scale = select(0.0, state[job.stride + row] / max(total, 1e-20), total > 1e-20);
    let weight = scale * weights[row];
    scaled_weights[row] = weight;
    for (var k = 0u; k < D; k++) {
        pulls[k * job.stride + row] = select(weight, scale, TILTED == 1u) * joined(k, row);
#if TILTED
        scaled_tilts[k * job.stride + row] = scale * tilts[k * job.stride + row];
#endif
    }
}
