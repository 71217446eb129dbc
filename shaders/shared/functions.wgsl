// The elementwise operations of the graph, each named after its `Func`. Adjoints are made of them too.
// An operand outside a function's domain is found by a comparison, which the graph sends to the fault port.
// That leaves overflow, whose NaN a compiler may assume away in any comparison. So it is told by its bits.

#include "shared/math.wgsl"

// `value`, unless `operand` is NaN. The choice is between integers, which fast math leaves alone.
fn unless_lost(operand: f32, value: f32) -> f32 {
    let bits = bitcast<u32>(operand);
    return bitcast<f32>(select(bitcast<u32>(value), bits, (bits & 0x7fffffffu) > 0x7f800000u));
}

fn op_neg(a: f32) -> f32 { return -a; }
fn op_abs(a: f32) -> f32 { return abs(a); }
fn op_sign(a: f32) -> f32 { return sign(a); }
fn op_floor(a: f32) -> f32 { return floor(a); }
fn op_round(a: f32) -> f32 { return round(a); }
fn op_sqrt(a: f32) -> f32 { return unless_lost(a, sqrt(max(a, 0.0))); }
fn op_add(a: f32, b: f32) -> f32 { return a + b; }
fn op_sub(a: f32, b: f32) -> f32 { return a - b; }
fn op_mul(a: f32, b: f32) -> f32 { return a * b; }
fn op_div(a: f32, b: f32) -> f32 { return a / b; }
fn op_min(a: f32, b: f32) -> f32 { return unless_lost(a, unless_lost(b, min(a, b))); }
fn op_max(a: f32, b: f32) -> f32 { return unless_lost(a, unless_lost(b, max(a, b))); }
fn op_greater(a: f32, b: f32) -> f32 { return select(0.0, 1.0, a > b); }
fn op_equal(a: f32, b: f32) -> f32 { return select(0.0, 1.0, a == b); }
fn op_muladd(a: f32, b: f32, c: f32) -> f32 { return a * b + c; }
fn op_submul(a: f32, b: f32, c: f32) -> f32 { return (a - b) * c; }
fn op_select(a: f32, b: f32, c: f32) -> f32 { return select(c, b, a > 0.0); }
fn op_leak(a: f32, b: f32, c: f32) -> f32 { return select(b * c, b, a > 0.0); }

// Never 0, and at most e⁸⁷, since division is only promised for divisors up to 2¹²⁶. The built-in loses 2|a|
// units in the last place, which a large count would multiply, so whole powers of 2 come off first, with
// ln 2 in two parts.
fn op_exp(a: f32) -> f32 {
    let bounded = clamp(a, -86.5, 87.0);
    let whole = round(bounded * 1.44269504);
    // The second part is a factor: as a term, a compiler would merge it with the first.
    let rest = exp(fma(whole, -0.693145751953125, bounded)) * fma(whole, -1.42860682e-6, 1.0);
    return unless_lost(a, rest * bitcast<f32>(u32(i32(whole) + 127) << 23u));
}

fn op_expm1(a: f32) -> f32 {
    let b = clamp(a, -0.5, 0.5);
    let rest = 1.0 / 24.0 + b * (1.0 / 120.0 + b * (1.0 / 720.0 + b * (1.0 / 5040.0 + b * (1.0 / 40320.0))));
    let series = b * (1.0 + b * (0.5 + b * (1.0 / 6.0 + b * rest)));
    return unless_lost(a, select(op_exp(a) - 1.0, series, abs(a) < 0.5));
}

fn op_log(a: f32) -> f32 {
    return unless_lost(a, select(log(max(a, 1.2e-38)), LOG_ZERO, a <= 0.0));
}

fn op_logratio(a: f32, b: f32) -> f32 {
    return unless_lost(a, select(log_ratio(a, b), LOG_ZERO, a <= 0.0));
}

fn op_log1p(a: f32) -> f32 {
    let s = a / (2.0 + a);
    return unless_lost(a, select(op_log(1.0 + a), twice_atanh(s), abs(a) < 0.17 * (2.0 + a)));
}

fn op_logbell(z: f32) -> f32 {
    let bounded = min(abs(z), 1.5e15);
    return unless_lost(z, max(-0.5 * bounded * bounded, LOG_ZERO));
}

struct NormalTail {
    log_density: f32,
    density: f32,
    // Φ(−|z|)/φ(z).
    ratio: f32,
}

// A Chebyshev fit of (|z| + 4) times Mills' ratio, in (|z| − 4)/(|z| + 4).
fn normal_tail(z: f32) -> NormalTail {
    let inverse = 1.0 / (min(abs(z), 1.5e15) + 4.0);
    let t = 1.0 - 8.0 * inverse;
    let high = -0.0188303716 + t * (-0.00872295266 + t * (0.00391983243 + t * (0.000335019318 + t * (-0.000394344176 + t * -4.33916156e-06))));
    let fit = 1.89321906 + t * (-1.52377031 + t * (0.970409538 + t * (-0.467553127 + t * (0.151391946 + t * high))));
    let log_density = op_logbell(z) - 0.91893853;
    return NormalTail(log_density, select(op_exp(log_density), 0.0, log_density < -86.5), fit * inverse);
}

fn op_normalcdf(z: f32) -> f32 {
    let tail = normal_tail(z);
    let beyond = tail.density * tail.ratio;
    return unless_lost(z, select(beyond, 1.0 - beyond, z > 0.0));
}

fn op_lognormalcdf(z: f32) -> f32 {
    let tail = normal_tail(z);
    return unless_lost(z, select(tail.log_density + log(tail.ratio), op_log1p(-tail.density * tail.ratio), z > 0.0));
}

fn op_inversemills(z: f32) -> f32 {
    let tail = normal_tail(z);
    return unless_lost(z, select(1.0 / tail.ratio, tail.density / (1.0 - tail.density * tail.ratio), z > 0.0));
}

fn op_sigmoid(a: f32) -> f32 {
    let small = op_exp(-abs(a));
    return select(small, 1.0, a > 0.0) / (1.0 + small);
}

fn op_softplus(a: f32) -> f32 {
    return max(a, 0.0) + op_log1p(op_exp(-abs(a)));
}

// Metal's own overflows above 43.
fn op_tanh(a: f32) -> f32 {
    let small = op_exp(-2.0 * abs(a));
    let near = clamp(a, -0.2, 0.2);
    let q = near * near;
    let series = near * (1.0 - q * (1.0 / 3.0 - q * (2.0 / 15.0 - q * (17.0 / 315.0))));
    return unless_lost(a, select(sign(a) * (1.0 - small) / (1.0 + small), series, abs(a) < 0.2));
}

fn is_odd(whole: f32) -> bool {
    return fract(0.5 * whole) > 0.25;
}

// Takes off half turns, with π in three parts whose products are exact. Each remainder is clamped, for
// otherwise a compiler would add the parts up first.
fn cos_sin(a: f32) -> vec2f {
    let turns = round(a * (1.0 / PI));
    let first = clamp(fma(turns, -3.140625, a), -1e30, 1e30);
    let second = clamp(fma(turns, -9.67502593994e-4, first), -1e20, 1e20);
    let rest = clamp(fma(turns, -1.509957990978e-7, second), -1.6, 1.6);
    return half_turn(rest) * select(1.0, -1.0, is_odd(turns));
}

// An infinite angle becomes NaN by a bit of its mantissa.
fn of_angle(a: f32, value: f32) -> f32 {
    return unless_lost(bitcast<f32>(bitcast<u32>(a) | 0x400000u), value);
}

fn op_cos(a: f32) -> f32 { return of_angle(a, cos_sin(a).x); }
fn op_sin(a: f32) -> f32 { return of_angle(a, cos_sin(a).y); }

// The built-in is only good to 4,096 units in the last place, and undefined at (0, 0).
fn op_atan2(y: f32, x: f32) -> f32 {
    let ratio = min(abs(x), abs(y)) / max(max(abs(x), abs(y)), 1.2e-38);
    let is_upper = ratio > 0.41421356;
    let t = select(ratio, (ratio - 1.0) / (ratio + 1.0), is_upper);
    let q = t * t;
    let series = 1.0 - q * (1.0 / 3.0 - q * (1.0 / 5.0 - q * (1.0 / 7.0 - q * (1.0 / 9.0 - q * (1.0 / 11.0 - q * (1.0 / 13.0 - q * (1.0 / 15.0)))))));
    let octant = t * series + select(0.0, 0.25 * PI, is_upper);
    let quadrant = select(octant, 0.5 * PI - octant, abs(y) > abs(x));
    let angle = select(quadrant, PI - quadrant, x < 0.0);
    return unless_lost(x, unless_lost(y, select(angle, -angle, y < 0.0)));
}

// The built-in is undefined for a base of 0 or less. A negative one has been checked for a whole power.
fn op_pow(a: f32, b: f32) -> f32 {
    let size = select(op_exp(b * op_log(abs(a))), 0.0, a == 0.0 && b > 0.0);
    return unless_lost(a, select(size, -size, a < 0.0 && is_odd(b)));
}

// Both use the asymptotic series, six steps up for a small argument.
fn op_loggamma(a: f32) -> f32 {
    let low = min(a, 6.0);
    let steps = log(low * (low + 1.0) * (low + 2.0) * (low + 3.0) * (low + 4.0) * (low + 5.0));
    let x = select(a, a + 6.0, a < 6.0);
    let r = 1.0 / x;
    let series = r * (1.0 / 12.0 - r * r * (1.0 / 360.0 - r * r * (1.0 / 1260.0)));
    return (x - 0.5) * log(x) - x + 0.91893853 + series - select(0.0, steps, a < 6.0);
}

fn op_digamma(a: f32) -> f32 {
    let steps = 1.0 / a + 1.0 / (a + 1.0) + 1.0 / (a + 2.0) + 1.0 / (a + 3.0) + 1.0 / (a + 4.0) + 1.0 / (a + 5.0);
    let x = select(a, a + 6.0, a < 6.0);
    let r = 1.0 / x;
    let series = r * (0.5 + r * (1.0 / 12.0 - r * r * (1.0 / 120.0 - r * r * (1.0 / 252.0))));
    return log(x) - series - select(0.0, steps, a < 6.0);
}

// Derivative number `order` of x log x − x.
fn log_integral(x: f32, order: u32) -> f32 {
    if order < 2u {
        let log_x = log(max(x, 1.2e-38));
        return select(select(log_x, x * log_x - x, order == 0u), 0.0, x == 0.0);
    }
    var value = 1.0 / x;
    for (var k = 2u; k < order; k++) {
        value *= -f32(k - 1u) / x;
    }
    return select(value, 0.0, x == 0.0);
}

// Stirling's series, six steps up for a small argument.
fn op_stirling(a: f32, b: f32) -> f32 {
    let order = u32(b);
    let x = select(a, a + 6.0, a < 6.0);
    let q = 1.0 / x / x;
    let tail = 1.0 / 720.0 - (b + 3.0) * (b + 4.0) * q * (1.0 / 30240.0 - (b + 5.0) * (b + 6.0) * q / 1209600.0);
    let series = log_integral(x, order + 2u) * (1.0 / 12.0 - (b + 1.0) * (b + 2.0) * q * tail);
    let above = 0.5 * log_integral(x, order + 1u) + series + select(0.0, 0.91893853, order == 0u);
    let low = min(a, 6.0);
    var steps = 0.0;
    if order == 0u {
        steps = log((low + 1.0) * (low + 2.0) * (low + 3.0) * (low + 4.0) * (low + 5.0) * (low + 6.0));
    } else {
        for (var k = 1u; k <= 6u; k++) {
            steps += log_integral(low + f32(k), order + 1u);
        }
    }
    return above + select(0.0, log_integral(x, order) - steps - log_integral(low, order), a < 6.0);
}

// excess − count · log(ratio), where ratio = 1 + excess/count. Near a ratio of 1 the two cancel, so
// there the log is 2 atanh s, and its first term is taken off by hand.
fn log_shortfall(count: f32, ratio: f32, excess: f32) -> f32 {
    let sum = 2.0 * count + excess;
    let s = excess / sum;
    let near = s * (excess - count * s * s * atanh_tail(s * s));
    let far = excess - count * log(max(ratio, 1.2e-38));
    return select(excess, select(far, near, abs(excess) < 0.17 * sum), count > 0.0);
}

fn bounded_loss(count: f32, mean: f32, loss: f32) -> f32 {
    return unless_lost(mean, select(op_min(loss, -LOG_ZERO), -LOG_ZERO, count > 0.0 && mean <= 0.0));
}

fn op_deviance(count: f32, mean: f32, excess: f32) -> f32 {
    return bounded_loss(count, mean, log_shortfall(count, mean / count, excess));
}

fn op_sizeddeviance(count: f32, any_mean: f32, size: f32) -> f32 {
    // Division is only promised for divisors up to 2¹²⁶.
    let mean = op_min(any_mean, 8e37);
    let total = max(mean + size, 1.2e-30);
    let k = (count + size) / total;
    let excess = (count - mean) / total * size;
    return bounded_loss(count, mean, log_shortfall(count, mean / count * k, -excess) + log_shortfall(size, k, excess));
}

// To nearest, ties to even, by hand: a driver's own conversion may truncate.
fn op_roundhalf(a: f32) -> f32 {
    let bits = bitcast<u32>(clamp(a, -65504.0, 65504.0));
    let rounded = bitcast<f32>((bits + 0xfffu + ((bits >> 13u) & 1u)) & 0xffffe000u);
    return unless_lost(a, select(rounded, round(a * 16777216.0) / 16777216.0, abs(a) < 6.103515625e-5));
}
