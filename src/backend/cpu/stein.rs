//! Stein's equation X = A X B + C, whose solution Σ Aᵏ C Bᵏ gives a stationary distribution's moments.

use super::buffer::Rows;
use super::rows::View;
use super::simd::Real;

/// 2⁴⁷ steps take a root of 1 − 10⁻¹² to `VANISHED`. A unit root stays, however it was rounded.
const DOUBLINGS: usize = 48;
const VANISHED: f64 = 1e-40;

trait Number: Copy {
    /// The most cancellation in a square, as `cancellation` measures it, that leaves enough digits.
    const MOST_CANCELLATION: f64;
    fn of(value: f64) -> Self;
    fn get(self) -> f64;
    /// self + a·b.
    fn plus_product(self, a: Self, b: Self) -> Self;
}

impl Number for f64 {
    const MOST_CANCELLATION: f64 = 100.0;

    fn of(value: f64) -> Self {
        value
    }

    fn get(self) -> f64 {
        self
    }

    fn plus_product(self, a: Self, b: Self) -> Self {
        self + a * b
    }
}

/// A sum of two f64, with twice the digits: the powers of a matrix with repeated roots near 1 need them.
#[derive(Clone, Copy)]
struct Doubled(f64, f64);

impl Number for Doubled {
    // Past this, the rounding of the matrix itself decides whether it is stable.
    const MOST_CANCELLATION: f64 = 1e15;

    fn of(value: f64) -> Self {
        Self(value, 0.0)
    }

    fn get(self) -> f64 {
        self.0
    }

    fn plus_product(self, a: Self, b: Self) -> Self {
        let exact_sum = |p: f64, q: f64| {
            let (sum, kept) = (p + q, p + q - p);
            Self(sum, (p - (sum - kept)) + (q - kept))
        };
        let product = a.0 * b.0;
        let Self(sum, error) = exact_sum(self.0, product);
        exact_sum(sum, error + self.1 + a.0.mul_add(b.0, -product) + (a.0 * b.1 + a.1 * b.0))
    }
}

/// Adds a·b to `out`, where a has `inner` columns.
fn add_product<N: Number>(a: &[N], b: &[N], inner: usize, mut out: Vec<N>) -> Vec<N> {
    let columns = b.len() / inner;
    for (out, left) in out.chunks_exact_mut(columns).zip(a.chunks_exact(inner)) {
        for (&factor, right) in
            left.iter().zip(b.chunks_exact(columns)).filter(|(factor, _)| factor.get() != 0.0)
        {
            out.iter_mut().zip(right).for_each(|(sum, &value)| *sum = sum.plus_product(factor, value));
        }
    }
    out
}

/// The mean diagonal entry of |A|·|A|. It is free of units, and without cancellation at most 1 if A is stable.
fn cancellation<N: Number>(a: &[N], n: usize) -> f64 {
    (0..n * n).map(|e| (a[e].get() * a[e % n * n + e / n].get()).abs()).sum::<f64>() / n as f64
}

/// Doubles the number of terms until the rest is nothing.
fn solve<N: Number>(operands: [&[f64]; 3]) -> Option<Vec<f64>> {
    let [mut a, mut b, mut x] =
        operands.map(|values| values.iter().map(|&value| N::of(value)).collect::<Vec<N>>());
    let (n, m) = (a.len().isqrt(), b.len().isqrt());
    let product = |a: &[N], b: &[N], inner: usize| {
        add_product(a, b, inner, vec![N::of(0.0); a.len() / inner * (b.len() / inner)])
    };
    let size = |matrix: &[N]| matrix.iter().map(|value| value.get().abs()).sum::<f64>();
    for _ in 0..DOUBLINGS {
        let rest = size(&a) * size(&b);
        if rest < VANISHED {
            return Some(x.into_iter().map(N::get).collect());
        }
        if !rest.is_finite() || cancellation(&a, n).max(cancellation(&b, m)) > N::MOST_CANCELLATION {
            break;
        }
        let left = product(&a, &x, n);
        x = add_product(&left, &b, m, x);
        (a, b) = (product(&a, &a, n), product(&b, &b, m));
    }
    None
}

/// X in each row, from A, B and C; NaN if the terms do not die away.
pub(super) fn stein<T: Real>(operands: [View<'_, T>; 3], rows: Rows, out: &mut [T]) {
    for (row, out) in out.chunks_mut(rows.width).take(rows.count).enumerate() {
        let operands =
            operands.map(|view| view.row(row).iter().map(|value| value.get()).collect::<Vec<f64>>());
        let operands = operands.each_ref().map(Vec::as_slice);
        match solve::<f64>(operands).or_else(|| solve::<Doubled>(operands)) {
            Some(x) => super::convert(&x, out),
            None => out.fill(T::of(f64::NAN)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeated_roots_near_one_keep_their_digits_and_repeated_unit_roots_have_no_solution() {
        for gap in [0.25, 2f64.powi(-10), 2f64.powi(-20)] {
            let (a, b) = (2.0 * (1.0 - gap), -(1.0 - gap) * (1.0 - gap));
            let x = solve::<Doubled>([&[a, b, 1.0, 0.0], &[a, 1.0, b, 0.0], &[1.0, 0.0, 0.0, 0.0]]).unwrap();
            let variance = (1.0 - b) / (gap * (2.0 - gap)).powi(3);
            assert!((x[0] / variance - 1.0).abs() < 1e-12, "{gap}: {} against {variance}", x[0]);
        }
        for a in [&[2.0, -1.0, 1.0, 0.0][..], &[3.0, -3.0, 1.0, 1.0, 0.0, 0.0, 0.0, 1.0, 0.0]] {
            let operands = [a, &[1.0], &vec![1.0; a.len().isqrt()]];
            assert_eq!(solve::<f64>(operands).or(solve::<Doubled>(operands)), None);
        }
    }
}
