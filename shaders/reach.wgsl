// Marks the lanes in which some point or mean is too far from the centre for the dot form, whose
// error is that of its largest term. The mark is this run's serial number, so none is ever cleared.

#include "shared/job.wgsl"

@group(0) @binding(1) var<storage, read> points: array<f32>;
@group(0) @binding(2) var<storage, read> means: array<f32>;
@group(0) @binding(3) var<storage, read_write> wide_marks: array<atomic<u32>>;

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let row = thread_index(group, local);
    if row >= job.lanes * job.rows {
        return;
    }
    var squares = vec2f();
    for (var k = 0u; k < D; k++) {
        let both = min(abs(vec2f(points[k * job.stride + row], means[k * job.stride + row])), vec2f(1e9));
        squares += both * both;
    }
    if max(squares.x, squares.y) > f32(LIMIT) {
        atomicStore(&wide_marks[row / job.rows], job.serial);
    }
}
