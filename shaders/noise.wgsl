// Standard normals: Threefry-2x32-20 and Box–Muller, a pair for each thread.
// Coordinate k of particle i is element i·WIDTH + k of its lane's stream.

#include "shared/job.wgsl"
#include "shared/math.wgsl"

@group(0) @binding(1) var<storage, read> keys: array<vec2u>;
@group(0) @binding(2) var<storage, read_write> noise: array<f32>;

fn mixed(words: vec2u, rotation: u32) -> vec2u {
    let sum = words.x + words.y;
    return vec2u(sum, ((words.y << rotation) | (words.y >> (32u - rotation))) ^ sum);
}

fn odd_rounds(words: vec2u) -> vec2u {
    return mixed(mixed(mixed(mixed(words, 13u), 15u), 26u), 6u);
}

fn even_rounds(words: vec2u) -> vec2u {
    return mixed(mixed(mixed(mixed(words, 17u), 29u), 16u), 24u);
}

fn threefry(key: vec2u, counter: vec2u) -> vec2u {
    let parity = key.x ^ key.y ^ 0x1bd11bdau;
    var words = counter + key;
    words = odd_rounds(words) + vec2u(key.y, parity + 1u);
    words = even_rounds(words) + vec2u(parity, key.x + 2u);
    words = odd_rounds(words) + vec2u(key.x, key.y + 3u);
    words = even_rounds(words) + vec2u(key.y, parity + 4u);
    return odd_rounds(words) + vec2u(parity, key.x + 5u);
}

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
    let bits = threefry(keys[lane], vec2u(job.first_row / 2u * WIDTH + pair, job.stream));
    let radius = sqrt(max(-2.0 * log_ratio(f32(i32((bits.x >> 1u) | 1u)) / 2147483648.0, 1.0), 0.0));
    // Half a turn, and the lowest bit for the other half.
    let direction = half_turn((f32(i32(bits.y >> 8u)) / 16777216.0 - 0.5) * PI);
    let draws = direction * select(radius, -radius, (bits.y & 1u) == 1u);
    put(lane, 2u * pair, draws.x);
    put(lane, 2u * pair + 1u, draws.y);
}
