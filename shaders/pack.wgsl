// Lays out the side of the pair kernel that threads loop over: four rows to a vector, and all
// FIELDS vectors of such a quad together. This call fills COUNT of them, from field FIRST on.
// With HALF, a field holds two coordinates in half precision. Rows past the end get a value that
// gives them no weight: log 0 with PAD = 1 (a bias), its negative with PAD = 2 (a shift), else 0.

#include "shared/job.wgsl"

@group(0) @binding(1) var<storage, read> values: array<f32>;
@group(0) @binding(2) var<storage, read_write> quads: array<vec4u>;

fn quad_of(k: u32, lane: u32, rows: vec4u) -> vec4f {
    let at = k * job.stride + lane * job.rows + min(rows, vec4u(job.rows - 1u));
    let pad = select(select(0.0, -LOG_ZERO, PAD == 2u), LOG_ZERO, PAD == 1u);
    return select(vec4f(pad), vec4f(values[at.x], values[at.y], values[at.z], values[at.w]), rows < vec4u(job.rows));
}

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let index = thread_index(group, local);
    let per_lane = ceil_div(job.rows, 4u * QUADS) * QUADS;
    let lane = index / per_lane;
    if lane >= job.lanes {
        return;
    }
    let rows = index % per_lane * 4u + vec4u(0u, 1u, 2u, 3u);
    for (var field = 0u; field < COUNT; field++) {
#if HALF
        let a = quad_of(2u * field, lane, rows);
        let b = quad_of(min(2u * field + 1u, WIDTH - 1u), lane, rows);
        let bits = vec4u(pack2x16float(vec2f(a.x, b.x)), pack2x16float(vec2f(a.y, b.y)), pack2x16float(vec2f(a.z, b.z)), pack2x16float(vec2f(a.w, b.w)));
#else
        let bits = bitcast<vec4u>(quad_of(field, lane, rows));
#endif
        quads[index * FIELDS + FIRST + field] = bits;
    }
}
