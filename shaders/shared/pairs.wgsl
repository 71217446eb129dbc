// What the three passes of the pair kernel share. A thread keeps ROWS rows of its own side in
// registers and loops over the other side's quads (pack.wgsl). LANE_THREADS threads serve a lane,
// so short lanes share a workgroup. With TILE, they have one lane, and stage that many quads at a
// time in workgroup memory. No thread returns early: barriers must be reached by all.
// With WINDOW, a dispatch has one lane, and only its panel of quads is bound, as a uniform buffer.
// Each pass declares its output as `sums`, laid out as `Op::Pair` or `Op::PairBack` says.

#include "shared/job.wgsl"

#if WINDOW
@group(0) @binding(1) var<uniform> quads: array<vec4u, WINDOW>;
#else
@group(0) @binding(1) var<storage, read> quads: array<vec4u>;
#endif

struct Place {
    // The thread's first row in its lane; the others follow at LANE_THREADS apart.
    row: u32,
    // Kept in range for reading; `is_live` says whether to write.
    lane: u32,
    is_live: bool,
    // The first quad of the split and of the lane, and the split's place in the output.
    start: u32,
    first_quad: u32,
    output: u32,
}

fn place_of(group_id: vec3u, local: u32) -> Place {
    let group = job.first_group + group_id.x;
    let blocks = ceil_div(job.rows, LANE_THREADS * ROWS);
    let lane = group / (blocks * job.splits) * (THREADS / LANE_THREADS) + local / LANE_THREADS;
    let span = split_span(group_id);
    let kept = min(lane, job.lanes - 1u);
    let first_quad = kept * ceil_div(job.other_rows, 4u * QUADS) * QUADS;
    let row = group % blocks * LANE_THREADS * ROWS + local % LANE_THREADS;
    return Place(row, kept, lane < job.lanes, span.x, first_quad, span.z * OUTPUT_WIDTH * job.stride);
}

// The first quad, the end and the number of a workgroup's split. It is the same for all threads, as barriers need.
fn split_span(group_id: vec3u) -> vec3u {
    let split = (job.first_group + group_id.x) / ceil_div(job.rows, LANE_THREADS * ROWS) % job.splits;
    let length = ceil_div(job.range_end - job.range_start, job.splits * QUADS) * QUADS;
    let start = min(job.range_start + split * length, job.range_end);
    return vec3u(start, min(start + length, job.range_end), split);
}

// The place in a tensor of the thread's row r, or of the last row if there is none.
fn own_row(place: Place, r: u32) -> u32 {
    return place.lane * job.rows + min(place.row + r * LANE_THREADS, job.rows - 1u);
}

fn has_row(place: Place, r: u32) -> bool {
    return place.is_live && place.row + r * LANE_THREADS < job.rows;
}

#if TILE
var<workgroup> tile: array<vec4u, TILE * FIELDS>;

fn stage(first_quad: u32, start: u32, quad: u32, end: u32, local: u32) {
    if (quad - start) % TILE == 0u {
        workgroupBarrier();
        for (var at = local; at < min(TILE, end - quad) * FIELDS; at += THREADS) {
            tile[at] = quads[(first_quad + quad) * FIELDS + at];
        }
        workgroupBarrier();
    }
}

fn bits_of(place: Place, quad: u32, index: u32) -> vec4u {
    return tile[(quad - place.start) % TILE * FIELDS + index];
}
#else
fn stage(first_quad: u32, start: u32, quad: u32, end: u32, local: u32) {}

fn bits_of(place: Place, quad: u32, index: u32) -> vec4u {
#if WINDOW
    return quads[(quad - job.range_start) * FIELDS + job.feed_offset + index];
#else
    return quads[(place.first_quad + quad) * FIELDS + index];
#endif
}
#endif

fn field(place: Place, quad: u32, index: u32) -> vec4f {
    return bitcast<vec4f>(bits_of(place, quad, index));
}

// Coordinate k of the means, where the other side is the columns.
#if HALF
fn mean_of(place: Place, quad: u32, k: u32) -> vec4f {
    let bits = bits_of(place, quad, 1u + k / 2u) >> vec4u(16u * (k % 2u));
    return vec4f(unpack2x16float(bits.x).x, unpack2x16float(bits.y).x, unpack2x16float(bits.z).x, unpack2x16float(bits.w).x);
}
#else
fn mean_of(place: Place, quad: u32, k: u32) -> vec4f {
    return field(place, quad, 1u + k);
}
#endif

fn sum_of(terms: vec4f) -> f32 {
    return (terms.x + terms.y) + (terms.z + terms.w);
}

// E_ij, recomputed. The shift is a row's largest score, so the bound only guards against rounding.
fn term_of(score: vec4f, shift: vec4f) -> vec4f {
    return exp2(min(score - shift, vec4f(1.0)));
}

fn add_sum(at: u32, index: u32, value: f32) {
    let place = at + index * job.stride;
    sums[place] = value + select(0.0, sums[place], job.resumes == 1u);
}

fn add_state(at: u32, shift: f32, sum: f32) {
    let before = select(vec2f(LOG_ZERO, 0.0), vec2f(sums[at], sums[at + job.stride]), job.resumes == 1u);
    let peak = max(shift, before.x);
    sums[at] = peak;
    sums[at + job.stride] = sum * exp2(shift - peak) + before.y * exp2(before.x - peak);
}
