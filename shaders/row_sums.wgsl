// For each block of BLOCK rows in the range: Σ_r right[r][o], or with OUTER Σ_r left[r][i]·right[r][o].
// Blocks do not cross lanes. A thread takes a tile of TILE × TILE sums.

#include "shared/job.wgsl"

@group(0) @binding(1) var<storage, read> left: array<f32>;
@group(0) @binding(2) var<storage, read> right: array<f32>;
@group(0) @binding(3) var<storage, read_write> block_sums: array<f32>;

const RIGHT_TILES = (RIGHT + TILE - 1u) / TILE;
const TILES = (LEFT + TILE - 1u) / TILE * RIGHT_TILES;

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let index = thread_index(group, local);
    let block = job.range_start + index / TILES;
    let blocks = ceil_div(job.rows, BLOCK);
    if block >= min(job.range_end, job.lanes * blocks) {
        return;
    }
    let first_i = index % TILES / RIGHT_TILES * TILE;
    let first_o = index % RIGHT_TILES * TILE;
    let lane_start = block / blocks * job.rows;
    let start = lane_start + block % blocks * BLOCK;
#for i in TILE
#for o in TILE
    var sum_{i}_{o} = 0.0;
#endfor
#endfor
    for (var row = start; row < min(start + BLOCK, lane_start + job.rows); row++) {
#for o in TILE
        let right_{o} = right[min(first_o + {o}u, RIGHT - 1u) * job.stride + row];
#endfor
#for i in TILE
#if OUTER
        let left_{i} = left[min(first_i + {i}u, LEFT - 1u) * job.stride + row];
#else
        let left_{i} = 1.0;
#endif
#for o in TILE
        sum_{i}_{o} += left_{i} * right_{o};
#endfor
#endfor
    }
#for i in TILE
#for o in TILE
    if first_i + {i}u < LEFT && first_o + {o}u < RIGHT {
        block_sums[((block - job.range_start) * LEFT + first_i + {i}u) * RIGHT + first_o + {o}u] = sum_{i}_{o};
    }
#endfor
#endfor
}
