// Threefry-2x32-20, and the numbers that are made from its bits. Needs shared/math.wgsl.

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

// Above 0, in steps of 2⁻³⁰.
fn fraction(bits: u32) -> f32 {
    return f32(i32((bits >> 1u) | 1u)) / 2147483648.0;
}

// Two standard normals, by Box–Muller.
fn normals(bits: vec2u) -> vec2f {
    let radius = sqrt(max(-2.0 * log_ratio(fraction(bits.x), 1.0), 0.0));
    // Half a turn, and the lowest bit for the other half.
    let direction = half_turn((f32(i32(bits.y >> 8u)) / 16777216.0 - 0.5) * PI);
    return direction * select(radius, -radius, (bits.y & 1u) == 1u);
}
