// Adds the block sums of the range, from row_sums.wgsl, to each lane's record.

#include "shared/job.wgsl"
#include "shared/team.wgsl"

@group(0) @binding(1) var<storage, read> block_sums: array<f32>;
@group(0) @binding(2) var<storage, read_write> records: array<f32>;

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let index = thread_index(group, local) / TEAM;
    let lane = index / WIDTH;
    let blocks = ceil_div(job.rows, BLOCK);
    let end = select(0u, min((lane + 1u) * blocks, job.range_end), lane < job.lanes);
    var sum = 0.0;
    for (var block = max(lane * blocks, job.range_start) + local % TEAM; block < end; block += TEAM) {
        sum += block_sums[(block - job.range_start) * WIDTH + index % WIDTH];
    }
#if HAS_TEAM
    parts[local] = sum;
    join_team(local);
    sum = parts[local];
#endif
    if lane >= job.lanes || local % TEAM > 0u {
        return;
    }
    let at = job.feed_offset + lane * RECORD_STRIDE + index % WIDTH;
    if job.resumes == 1u {
        sum += records[at];
    }
    records[at] = sum;
}
