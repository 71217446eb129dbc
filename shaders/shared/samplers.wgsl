// The samplers. Their SIMD twins, which take the same bits, are in src/backend/cpu/samplers.rs.
// Arguments are checked elsewhere; here an impossible one only has to end the loops.

// An attempt fails with a chance under 0.3, so all of them with one under 10⁻³³.
const MOST_ATTEMPTS = 64u;
// From this mean on a count is drawn by rejection. Below it, none reaches `MOST_TERMS` with a chance of 10⁻²⁹.
const LARGE_MEAN = 10.0;
const MOST_TERMS = 64u;

// The random numbers of one element of one draw.
struct Source {
    key: vec2u,
    element: u32,
}

fn bits_of(source: Source, attempt: u32) -> vec2u {
    return threefry(source.key, vec2u(source.element, attempt));
}

// Strictly between −½ and ½, in steps of 2⁻²⁴.
fn centred(bits: u32) -> f32 {
    return f32(i32((bits >> 7u) | 1u) - 16777216) / 33554432.0;
}

fn normal(source: Source) -> f32 {
    let pair = normals(threefry(source.key, vec2u(source.element / 2u, 0u)));
    return select(pair.x, pair.y, (source.element & 1u) == 1u);
}

// From 62 bits, so that a chance of 10⁻⁹ is still met to seven digits.
fn fine_uniform(source: Source) -> f32 {
    let bits = bits_of(source, 0u);
    return min((f32(i32(bits.x >> 1u)) + fraction(bits.y)) / 2147483648.0, 0.99999994);
}

// Marsaglia and Tsang (2000): d (1 + w)³ for a normal w. A shape under 1 is raised by 1, and the draw then
// multiplied by u^(1/shape).
fn log_gamma(source: Source, any_shape: f32) -> f32 {
    let shape = max(any_shape, 1e-30);
    let lift = select(-1.0 / 3.0, 2.0 / 3.0, shape < 1.0);
    let d = shape + lift;
    let c = 1.0 / (3.0 * sqrt(d));
    for (var attempt = 0u; attempt < MOST_ATTEMPTS; attempt++) {
        let first = bits_of(source, 2u * attempt);
        let second = bits_of(source, 2u * attempt + 1u);
        let z = sqrt(max(-2.0 * log_ratio(fraction(first.x), 1.0), 0.0)) * half_turn(PI * centred(first.y)).y;
        let w = c * z;
        let loss = log_shortfall(1.0, (1.0 + w) * (1.0 + w) * (1.0 + w), w * (3.0 + w * (3.0 + w)));
        if w > -1.0 && log_ratio(fraction(second.x), 1.0) < 0.5 * z * z - d * loss {
            let boost = select(0.0, log_ratio(fraction(second.y), 1.0) / shape, shape < 1.0);
            return 3.0 * op_log1p(w) + op_log1p(lift / shape) + boost;
        }
    }
    return 0.0;
}

// Inversion from the upper tail, where a small mean keeps its digits: the count is over k while u < P(count > k).
// P(k + 1) / P(k) is (top − k·fall) · odds / (k + 1). It falls with k, so a tail is at most its first term over
// 1 − ratio, which ends the search where rounding has left some tail over.
fn small_count(source: Source, log_none: f32, top: f32, fall: f32, odds: f32) -> f32 {
    let u = fine_uniform(source);
    var tail = -op_expm1(log_none);
    var term = op_exp(log_none) * top * odds;
    var count = 0.0;
    for (var k = 0u; k < MOST_TERMS; k++) {
        let ratio = (top - (count + 1.0) * fall) * odds / (count + 2.0);
        if !(u < tail && u * (1.0 - ratio) < term) {
            break;
        }
        count += 1.0;
        tail -= term;
        term *= ratio;
    }
    return count;
}

// −log Poisson(count; mean), as Stirling's remainder and a deviance, which do not cancel. `excess` is mean − count.
fn surprise(count: f32, mean: f32, excess: f32) -> f32 {
    let large = max(count, 3.0);
    let r = 1.0 / large;
    let series = 0.5 * log(2.0 * PI * large) + r * (1.0 / 12.0 - r * r * (1.0 / 360.0 - r * r * (1.0 / 1260.0)));
    let remainder = select(series, min(count, 1.30685282), count < 3.0);
    return remainder + log_shortfall(count, mean / max(count, 1.0), excess);
}

// Hörmann's transformed rejection (1993) tries floor((2a / (½ − |u|) + b) u + mean + shift).
struct Hat {
    a: f32,
    b: f32,
    shift: f32,
    height: f32,
}

// A count, and the log of a height that is uniform under the hat there. The whole part of the mean is added last,
// since the sum has no digits left for a fraction.
fn candidate(bits: vec2u, hat: Hat, mean: f32) -> vec2f {
    let u = centred(bits.x);
    let inverse = 1.0 / (0.5 - abs(u));
    let offset = floor((2.0 * hat.a * inverse + hat.b) * u + (fract(mean) + hat.shift));
    return vec2f(floor(mean) + offset, log(fraction(bits.y) * hat.height / (hat.a * inverse * inverse + hat.b)));
}

fn poisson(source: Source, mean: f32) -> f32 {
    if !(mean >= LARGE_MEAN) {
        return small_count(source, -mean, mean, 0.0, 1.0);
    }
    let b = 0.931 + 2.53 * sqrt(mean);
    let hat = Hat(0.02483 * b - 0.059, b, 0.43, 1.1239 + 1.1328 / (b - 3.4));
    for (var attempt = 0u; attempt < MOST_ATTEMPTS; attempt++) {
        let tried = candidate(bits_of(source, attempt), hat, mean);
        if tried.x >= 0.0 && tried.y <= -surprise(tried.x, mean, mean - tried.x) {
            return tried.x;
        }
    }
    return floor(mean);
}

// Up to a constant: successes and failures are two Poisson counts, given their sum.
fn binomial_surprise(count: f32, trials: f32, mean: f32) -> f32 {
    return surprise(count, mean, mean - count) + surprise(trials - count, trials - mean, count - mean);
}

// For a chance of at most ½.
fn rarer_outcomes(source: Source, trials: f32, chance: f32) -> f32 {
    let mean = trials * chance;
    if !(mean >= LARGE_MEAN) {
        return small_count(source, trials * op_log1p(-chance), trials, 1.0, chance / (1.0 - chance));
    }
    let sd = sqrt(mean * (1.0 - chance));
    let b = 1.15 + 2.53 * sd;
    let hat = Hat(0.0248 * b - 0.0873 + 0.01 * chance, b, 0.5, (2.83 + 5.1 / b) * sd);
    let at_mode = binomial_surprise(floor(mean) + floor(fract(mean) + chance), trials, mean);
    for (var attempt = 0u; attempt < MOST_ATTEMPTS; attempt++) {
        let tried = candidate(bits_of(source, attempt), hat, mean);
        if tried.x >= 0.0 && tried.x <= trials && tried.y <= at_mode - binomial_surprise(tried.x, trials, mean) {
            return tried.x;
        }
    }
    return floor(mean);
}

fn binomial(source: Source, trials: f32, chance: f32) -> f32 {
    let count = rarer_outcomes(source, trials, min(chance, 1.0 - chance));
    return select(count, trials - count, chance > 0.5);
}
