// Standard normals: Threefry-2x32-20 and Box–Muller, a pair for each thread.
// Coordinate k of particle i is element i·WIDTH + k of its lane's stream.

#include "shared/job.wgsl"
#include "shared/math.wgsl"
#include "shared/random.wgsl"

@group(0) @binding(1) var<storage, read> keys: array<vec2u>;
@group(0) @binding(2) var<storage, read_write> noise: array<f32>;

fn put(lane: u32, element: u32, value: f32) {
    if element < job.rows * WIDTH {
        noise[element % WIDTH * job.stride + lane * job.rows + element / WIDTH] = value;
    }
}

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let index = thread_index(group, local);
    let pairs = ceil_div(job.rows * WIDTH, 2u);
    let lane = index / pairs;
    if lane >= job.lanes {
        return;
    }
    let pair = index - lane * pairs;
    let draws = normals(threefry(keys[lane], vec2u(job.first_row / 2u * WIDTH + pair, job.stream)));
    put(lane, 2u * pair, draws.x);
    put(lane, 2u * pair + 1u, draws.y);
}
