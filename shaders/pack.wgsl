// Lays out the side of the pair kernel that threads loop over, in bundles of ABREAST rows: all their
// first fields, then all their second, and so on, in VECTORS vectors. The fields are b, m and with
// EXTRAS h; or with BY_COLUMNS the lift, g, x and with EXTRAS t. With HALF, a field holds two
// coordinates of m. Rows past the end get log 0 and zeros, which gives them no weight.

#include "shared/job.wgsl"
#include "shared/scores.wgsl"

@group(0) @binding(1) var<storage, read> wide_marks: array<u32>;
@group(0) @binding(2) var<storage, read> points: array<f32>;
@group(0) @binding(3) var<storage, read> offsets: array<f32>;
@group(0) @binding(4) var<storage, read> weights: array<f32>;
@group(0) @binding(5) var<storage, read> extras: array<f32>;
@group(0) @binding(6) var<storage, read_write> bundles: array<u32>;

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let index = thread_index(group, local);
    let padded = ceil_div(job.rows, ABREAST * BUNDLES) * ABREAST * BUNDLES;
    let lane = index / padded;
    if lane >= job.lanes {
        return;
    }
    let is_row = index % padded < job.rows;
    let row = lane * job.rows + min(index % padded, job.rows - 1u);
    let first = index / ABREAST * 4u * VECTORS + index % ABREAST;
    let first_point = first + (1u + BY_COLUMNS) * ABREAST;
    var square = 0.0;
    for (var k = 0u; k < D; k += 1u + HALF) {
        let point = select(0.0, points[k * job.stride + row], is_row);
        square += point * point;
#if HALF
        let next = select(0.0, points[min(k + 1u, D - 1u) * job.stride + row], is_row && k + 1u < D);
        square += next * next;
        bundles[first_point + k / 2u * ABREAST] = pack2x16float(vec2f(point, next));
#else
        bundles[first_point + k * ABREAST] = bitcast<u32>(point);
#endif
    }
#if EXTRAS
    for (var k = 0u; k < D; k++) {
        bundles[first + (FIELDS - D + k) * ABREAST] = bitcast<u32>(select(0.0, extras[k * job.stride + row], is_row));
    }
#endif
#if BY_COLUMNS
    let offset = lift_of(offsets[row]);
    bundles[first + ABREAST] = bitcast<u32>(select(0.0, weights[row], is_row));
#else
    let offset = offsets[row];
#endif
    bundles[first] = bitcast<u32>(select(LOG_ZERO, offset - select(0.0, square, takes_dots(wide_marks[lane])), is_row));
}
