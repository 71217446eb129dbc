// Elementary functions that WGSL lacks, or does not promise accurately enough.

const PI = 3.14159265358979f;

// (2 atanh s − 2s)/s³ for |s| ≤ 0.172, from q = s².
fn atanh_tail(q: f32) -> f32 {
    return 2.0 / 3.0 + q * (2.0 / 5.0 + q * (2.0 / 7.0 + q * (2.0 / 9.0)));
}

// log((1 + s)/(1 − s)) for |s| ≤ 0.172.
fn twice_atanh(s: f32) -> f32 {
    let q = s * s;
    return s * (2.0 + q * atanh_tail(q));
}

// log(a/b). Near 1, the built-in is only good to 2⁻²¹ absolute.
fn log_ratio(a: f32, b: f32) -> f32 {
    let s = (a - b) / (a + b);
    return select(log(max(a / b, 1.2e-38)), twice_atanh(s), abs(s) < 0.17);
}

// (cos a, sin a) for |a| ≤ π/2. The built-ins are only good to 2⁻¹¹.
fn half_turn(a: f32) -> vec2f {
    let q = a * a;
    let cosine = 1.0 - q * (0.5 - q * (1.0 / 24.0 - q * (1.0 / 720.0 - q * (1.0 / 40320.0 - q * (1.0 / 3628800.0 - q * (1.0 / 479001600.0))))));
    let sine = 1.0 - q * (1.0 / 6.0 - q * (1.0 / 120.0 - q * (1.0 / 5040.0 - q * (1.0 / 362880.0 - q * (1.0 / 39916800.0)))));
    return vec2f(cosine, a * sine);
}
