//! The regularised incomplete gamma and beta functions, by their series and continued fractions.

use libm::lgamma;

/// Near the mean they take a few times the root of the shape.
const MOST_TERMS: u32 = 100_000;
const SETTLED: f64 = 1e-15;

pub(super) fn log_beta(a: f64, b: f64) -> f64 {
    lgamma(a) + lgamma(b) - lgamma(a + b)
}

/// first + a₁ / (b₁ + a₂ / (b₂ + …)), where `term(n)` is [aₙ, bₙ], by Lentz's method.
fn continued_fraction(first: f64, term: impl Fn(u32) -> [f64; 2]) -> f64 {
    let nonzero = |value: f64| if value == 0.0 { 1e-300 } else { value };
    let (mut value, mut above, mut below) = (nonzero(first), nonzero(first), 0.0);
    for n in 1..MOST_TERMS {
        let [a, b] = term(n);
        (above, below) = (nonzero(b + a / above), nonzero(b + a * below).recip());
        value *= above * below;
        if (above * below - 1.0).abs() < SETTLED {
            break;
        }
    }
    value
}

/// The probabilities below and above `x` of a gamma distribution with rate 1.
pub(super) fn gamma_tails(shape: f64, x: f64) -> [f64; 2] {
    let x = x.min(f64::MAX);
    let front = (shape * x.ln() - x - lgamma(shape)).exp();
    if x > shape + 1.0 {
        let term = |n: u32| [f64::from(n) * (shape - f64::from(n)), x + 1.0 - shape + 2.0 * f64::from(n)];
        let above = if front == 0.0 { 0.0 } else { front / continued_fraction(x + 1.0 - shape, term) };
        return [1.0 - above, above];
    }
    let terms = (0..MOST_TERMS).scan(1.0, |term, n| {
        *term *= if n == 0 { 1.0 } else { x } / (shape + f64::from(n));
        Some(*term)
    });
    let below = front * terms.take_while(|term| term * shape > 0.01 * SETTLED).sum::<f64>();
    [below, 1.0 - below]
}

/// The same of a beta distribution. `rest` is 1 − `x`.
pub(super) fn beta_tails(a: f64, b: f64, [x, rest]: [f64; 2]) -> [f64; 2] {
    let lower = |a: f64, b: f64, x: f64, rest: f64| {
        let term = |n: u32| {
            let (m, depth) = (f64::from(n / 2), a + f64::from(n));
            let above = if n % 2 == 1 { -(a + m) * (a + b + m) } else { m * (b - m) };
            [above * x / ((depth - 1.0) * depth), 1.0]
        };
        (a * x.ln() + b * rest.ln() - log_beta(a, b)).exp() / (a * continued_fraction(1.0, term))
    };
    if x < (a + 1.0) / (a + b + 2.0) {
        let below = lower(a, b, x, rest);
        [below, 1.0 - below]
    } else {
        let above = lower(b, a, rest, x);
        [1.0 - above, above]
    }
}
