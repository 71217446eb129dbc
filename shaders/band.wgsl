// The pair kernel for `ipf`, where row i meets only the columns i + shift mod N, for the shifts in
// the range. It is the forward pass, or with BACK the adjoint by rows, or with BY_COLUMNS too by
// columns. A thread takes one row or column; its partners count if they are in the other part.
// The results are those of pair.wgsl and pair_back.wgsl.

#include "shared/job.wgsl"
#include "shared/scores.wgsl"

@group(0) @binding(1) var<storage, read> shifts: array<u32>;
@group(0) @binding(2) var<storage, read> points: array<f32>;
@group(0) @binding(3) var<storage, read> state: array<f32>;
@group(0) @binding(4) var<storage, read> weights: array<f32>;
@group(0) @binding(5) var<storage, read> biases: array<f32>;
@group(0) @binding(6) var<storage, read> means: array<f32>;
@group(0) @binding(7) var<storage, read> precisions: array<f32>;
@group(0) @binding(8) var<storage, read_write> sums: array<f32>;

fn gap_of(row: u32, column: u32, k: u32) -> f32 {
    return points[k * job.stride + row] - means[k * job.stride + column];
}

fn precision_of(column: u32, k: u32) -> f32 {
#if OWN_SD
    return precisions[k * job.stride + column];
#else
    return 1.0;
#endif
}

fn score_of(row: u32, column: u32) -> f32 {
    var score = biases[column] + select(0.0, lift_of(state[row]), BACK == 1u);
    for (var k = 0u; k < D; k++) {
        let gap = gap_of(row, column, k);
        score -= gap * precision_of(column, k) * gap;
    }
    return score;
}

// Adds one pair to the sums of `own`, which is its row or its column.
fn meet(own: u32, row: u32, column: u32) {
    let score = score_of(row, column);
#if BACK
    let share = select(1.0, weights[row], BY_COLUMNS == 1u) * exp2(min(score, 0.0));
    sums[D * job.stride + own] += share;
    for (var k = 0u; k < D; k++) {
        let gap = gap_of(row, column, k);
#if BY_COLUMNS
        sums[(D + 1u + k) * job.stride + own] += share * gap;
#if OWN_SD
        sums[(2u * D + 1u + k) * job.stride + own] += share * gap * gap;
#endif
#else
        sums[k * job.stride + own] -= share * gap * precision_of(column, k);
#endif
    }
#else
    let peak = max(score, sums[own]);
    sums[job.stride + own] = sums[job.stride + own] * exp2(sums[own] - peak) + exp2(score - peak);
    sums[own] = peak;
#endif
}

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let own = thread_index(group, local);
    if own >= job.lanes * job.rows {
        return;
    }
    if job.resumes == 0u {
        for (var k = BY_COLUMNS * D; k < OUTPUT_WIDTH; k++) {
            sums[k * job.stride + own] = select(0.0, LOG_ZERO, BACK == 0u && k == 0u);
        }
    }
    let lane = own / job.rows;
    let particle = job.first_row + own % job.rows;
    for (var l = job.range_start; l < job.range_end; l++) {
        let shift = shifts[lane * job.rows + l];
        let partner = (particle + select(shift, job.particles - shift, BY_COLUMNS == 1u)) % job.particles - job.other_first_row;
        if partner < job.other_rows {
            let other = lane * job.other_rows + partner;
            meet(own, select(own, other, BY_COLUMNS == 1u), select(other, own, BY_COLUMNS == 1u));
        }
    }
}
