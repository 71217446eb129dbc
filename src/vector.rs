//! Plain arithmetic on slices of f64. It is inlined, so that a loop over one coordinate vanishes.

#[inline(always)]
pub(crate) fn dot(left: &[f64], right: &[f64]) -> f64 {
    left.iter().zip(right).map(|(a, b)| a * b).sum()
}

#[inline(always)]
pub(crate) fn add_multiple(sum: &mut [f64], multiple: f64, of: &[f64]) {
    sum.iter_mut().zip(of).for_each(|(sum, value)| *sum += multiple * value);
}
