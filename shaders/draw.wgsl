// One draw for each thread. Coordinate k of particle i is element i·WIDTH + k of its lane.

#include "shared/job.wgsl"
#include "shared/functions.wgsl"
#include "shared/random.wgsl"
#include "shared/samplers.wgsl"

@group(0) @binding(1) var<storage, read> keys: array<vec2u>;
#for i in ARGUMENTS
@group(0) @binding(2 + {i}) var<storage, read> argument_{i}: array<f32>;
#endfor
@group(0) @binding(2 + ARGUMENTS) var<storage, read_write> draws: array<f32>;

@compute @workgroup_size(THREADS)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) local: u32) {
    let index = thread_index(group, local);
    let count = job.lanes * job.rows;
    let k = index / count;
    if k >= WIDTH {
        return;
    }
    let row = index - k * count;
    let lane = row / job.rows;
    let key = threefry(keys[lane], vec2u(job.draw, job.stream));
    let source = Source(key, (job.first_row + row - lane * job.rows) * WIDTH + k);
    let at = k * job.stride + row;
#if NORMAL
    draws[at] = normal(source);
#endif
#if UNIFORM
    draws[at] = fine_uniform(source);
#endif
#if LOG_GAMMA
    draws[at] = log_gamma(source, argument_0[at]);
#endif
#if POISSON
    draws[at] = poisson(source, argument_0[at]);
#endif
#if BINOMIAL
    draws[at] = binomial(source, argument_0[at], argument_1[at]);
#endif
}
