// For each block of BLOCK rows in the range: Σ_r right[r][o], or with OUTER Σ_r left[r][i]·right[r][o].
// Blocks do not cross lanes. A team of threads takes a tile of TILE × TILE sums.

#include "shared/job.wgsl"
#include "shared/team.wgsl"

@group(0) @binding(1) var<storage, read> left: array<f32>;
@group(0) @binding(2) var<storage, read> right: array<f32>;
@group(0) @binding(3) var<storage, read_write> block_sums: array<f32>;

const RIGHT_TILES = (RIGHT + TILE - 1u) / TILE;
const TILES = (LEFT + TILE - 1u) / TILE * RIGHT_TILES;

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let index = thread_index(group, local) / TEAM;
    let block = job.range_start + index / TILES;
    let blocks = ceil_div(job.rows, BLOCK);
    let is_live = block < min(job.range_end, job.lanes * blocks);
    let first_i = index % TILES / RIGHT_TILES * TILE;
    let first_o = index % RIGHT_TILES * TILE;
    let lane_start = block / blocks * job.rows;
    let start = lane_start + block % blocks * BLOCK;
#for i in TILE
#for o in TILE
    var sum_{i}_{o} = 0.0;
#endfor
#endfor
    let end = select(0u, min(start + BLOCK, lane_start + job.rows), is_live);
    for (var row = start + local % TEAM; row < end; row += TEAM) {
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
#if HAS_TEAM
#for i in TILE
#for o in TILE
    parts[({i}u * TILE + {o}u) * THREADS + local] = sum_{i}_{o};
#endfor
#endfor
    join_team(local);
#endif
    if !is_live || local % TEAM > 0u {
        return;
    }
#for i in TILE
#for o in TILE
#if HAS_TEAM
    sum_{i}_{o} = parts[({i}u * TILE + {o}u) * THREADS + local];
#endif
    if first_i + {i}u < LEFT && first_o + {o}u < RIGHT {
        block_sums[((block - job.range_start) * LEFT + first_i + {i}u) * RIGHT + first_o + {o}u] = sum_{i}_{o};
    }
#endfor
#endfor
}
