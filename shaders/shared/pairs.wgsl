// What the passes of the pair kernel share. A thread keeps ROWS rows of its own side in registers
// and loops over the other side's bundles (pack.wgsl). LANE_THREADS threads serve a lane, so short
// lanes share a workgroup. With TILE, they have one lane, and stage that many bundles at a time in
// workgroup memory. No thread returns early: barriers must be reached by all.
// With WINDOW, a dispatch has one lane, and only its panel of bundles is bound, as a uniform buffer.

#include "shared/job.wgsl"
#include "shared/scores.wgsl"

#if WINDOW
@group(0) @binding(1) var<uniform> bundles: array<vec4u, WINDOW>;
#else
@group(0) @binding(1) var<storage, read> bundles: array<vec4u>;
#endif
@group(0) @binding(2) var<storage, read> wide_marks: array<u32>;
// The thread's own side. Each pass says what the last three hold.
@group(0) @binding(3) var<storage, read> points: array<f32>;
@group(0) @binding(4) var<storage, read> offsets: array<f32>;
@group(0) @binding(5) var<storage, read> weights: array<f32>;
@group(0) @binding(6) var<storage, read> extras: array<f32>;
@group(0) @binding(7) var<storage, read_write> sums: array<f32>;

struct Place {
    // The thread's first row in its lane; the others follow at LANE_THREADS apart.
    row: u32,
    // Kept in range for reading; `is_live` says whether to write.
    lane: u32,
    is_live: bool,
    // The lane's first bundle, and the split's place in the output.
    first_bundle: u32,
    output: u32,
}

fn place_of(group_id: vec3u, local: u32) -> Place {
    let group = job.first_group + group_id.x;
    let blocks = ceil_div(job.rows, LANE_THREADS * ROWS);
    // A compiler that sees one lane for the whole workgroup loads each bundle once, into scalar registers.
    let within = select(local / LANE_THREADS, 0u, LANE_THREADS == THREADS);
    let lane = group / (blocks * job.splits) * (THREADS / LANE_THREADS) + within;
    let kept = min(lane, job.lanes - 1u);
    let first_bundle = kept * ceil_div(job.other_rows, ABREAST * BUNDLES) * BUNDLES;
    let row = group % blocks * LANE_THREADS * ROWS + local % LANE_THREADS;
    return Place(row, kept, lane < job.lanes, first_bundle, split_span(group_id).z * OUTPUT_WIDTH * job.stride);
}

// The first bundle, the end and the number of a workgroup's split. It is the same for all threads, as barriers need.
fn split_span(group_id: vec3u) -> vec3u {
    let split = (job.first_group + group_id.x) / ceil_div(job.rows, LANE_THREADS * ROWS) % job.splits;
    let length = ceil_div(job.range_end - job.range_start, job.splits * BUNDLES) * BUNDLES;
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

// `stage` makes the bundles from `start` to `end`, or a tile of them, readable by `bits_at`. It
// returns the place of their first vector, and the place after their last.
#if TILE
var<workgroup> tile: array<vec4u, TILE * VECTORS>;

fn stage(first_bundle: u32, start: u32, end: u32, local: u32) -> vec2u {
    let count = min(TILE, end - start) * VECTORS;
    workgroupBarrier();
    for (var at = local; at < count; at += THREADS) {
        tile[at] = bundles[(first_bundle + start) * VECTORS + at];
    }
    workgroupBarrier();
    return vec2u(0u, count);
}

fn bits_at(at: u32) -> vec4u {
    return tile[at];
}
#else
fn stage(first_bundle: u32, start: u32, end: u32, local: u32) -> vec2u {
#if WINDOW
    return (vec2u(start, end) - job.range_start) * VECTORS + job.feed_offset;
#else
    return (vec2u(start, end) + first_bundle) * VECTORS;
#endif
}

fn bits_at(at: u32) -> vec4u {
    return bundles[at];
}
#endif

fn vector_at(at: u32) -> vec4f {
    return bitcast<vec4f>(bits_at(at));
}

// Coordinate k of the four columns' means in the bundle that starts at `at`.
#if HALF
fn mean_at(at: u32, k: u32) -> vec4f {
    let bits = bits_at(at + 1u + k / 2u) >> vec4u(16u * (k % 2u));
    return vec4f(unpack2x16float(bits.x).x, unpack2x16float(bits.y).x, unpack2x16float(bits.z).x, unpack2x16float(bits.w).x);
}
#else
fn mean_at(at: u32, k: u32) -> vec4f {
    return vector_at(at + 1u + k);
}
#endif

fn sum_of(terms: vec4f) -> f32 {
    return (terms.x + terms.y) + (terms.z + terms.w);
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
