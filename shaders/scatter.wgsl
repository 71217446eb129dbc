// The adjoint of a gather: for each parent, the sum over its children in the other part.
// Ancestors ascend, so a family is a run of rows. Whole blocks of a large family come from
// row_sums.wgsl, which keeps the loops short. A thread takes SPAN coordinates of one parent.

#include "shared/job.wgsl"

@group(0) @binding(1) var<storage, read> values: array<f32>;
@group(0) @binding(2) var<storage, read> ancestors: array<u32>;
@group(0) @binding(3) var<storage, read> block_sums: array<f32>;
@group(0) @binding(4) var<storage, read_write> sums: array<f32>;

// How many of a lane's children have an ancestor before `parent`.
fn children_before(first_child: u32, parent: u32) -> u32 {
    var low = 0u;
    var high = job.other_rows;
    while low < high {
        let middle = (low + high) / 2u;
        if ancestors[first_child + middle] < parent {
            low = middle + 1u;
        } else {
            high = middle;
        }
    }
    return low;
}

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let index = thread_index(group, local);
    let row = index % (job.lanes * job.rows);
    let first_k = index / (job.lanes * job.rows) * SPAN;
    let lane = row / job.rows;
    let parent = job.first_row + row % job.rows;
    let first_child = lane * job.other_rows;
    let start = children_before(first_child, parent);
    let end = children_before(first_child, parent + 1u);
    let blocks_start = min(ceil_div(start, BLOCK) * BLOCK, end);
    let blocks_end = max(end / BLOCK * BLOCK, blocks_start);
    for (var k = first_k; k < min(first_k + SPAN, WIDTH); k++) {
        var sum = 0.0;
        for (var child = start; child < blocks_start; child++) {
            sum += values[k * job.stride + first_child + child];
        }
        for (var child = blocks_start; child < blocks_end; child += BLOCK) {
            sum += block_sums[(lane * ceil_div(job.other_rows, BLOCK) + child / BLOCK) * WIDTH + k];
        }
        for (var child = blocks_end; child < end; child++) {
            sum += values[k * job.stride + first_child + child];
        }
        if job.resumes == 1u {
            sum += sums[k * job.stride + row];
        }
        sums[k * job.stride + row] = sum;
    }
}
