//! Draws from a Gaussian mixture as a smooth function of its parameters.
//!
//! A draw x has the conditional CDFs u_k = Σ_j a_jk Φ(z_jk), with z_jk = (x_k − m_jk)/s_jk and
//! a_jk = softmax_j(log w_j + Σ_{l<k} log N(x_l; m_jl, s_jl)). `invert` solves them for x, and
//! `pull_back` differentiates that solution in O(N·d) a draw.
//!
//! Work for each component is in the filter's number type, and the rest in f64. Every term is a share of the
//! largest and every tail the nearer one, so each keeps its relative accuracy however far out a draw is.

mod invert;
mod pull;
mod shares;
#[cfg(test)]
mod tests;

use std::ops::Range;

use shares::Components;

use super::buffer::{Buffer, Rows, for_each_part, with_scratch};
use super::simd::{Isa, Real, vectorized};

/// Draws whose adjoints are summed apart, so that the threads do not affect the result.
const GROUP_DRAWS: usize = 128;
const MAX_GROUPS: usize = 16;

#[derive(Clone, Copy)]
pub(crate) struct Mixture<'a> {
    pub(crate) log_weights: &'a [f64],
    pub(crate) mean: &'a [f64],
    pub(crate) sd: &'a [f64],
    pub(crate) d: usize,
}

impl Mixture<'_> {
    /// Adds to `out`, for each component, the adjoints of its log weight, mean and sd.
    pub(crate) fn pull_back<T: Real>(&self, adjoint: &[f64], x: &[f64], out: &mut [f64], parallel: bool) {
        let (n, components) = (self.log_weights.len(), Components::<T>::new(self));
        let (size, fields) = (n.div_ceil(MAX_GROUPS).max(GROUP_DRAWS), 1 + 2 * self.d);
        let mut groups = vec![Buffer::<T>::zeros(fields * components.padded); n.div_ceil(size)];
        for_each_part(parallel, groups.iter_mut().enumerate(), |(group, sums)| {
            let draws = group * size..n.min((group + 1) * size);
            with_scratch(pull::scratch_len(&components), |scratch| {
                vectorized!(Isa::for_count::<T>(n), simd => pull::pull(simd, &components, [adjoint, x], draws, scratch, sums));
            });
        });
        for sums in &groups {
            for (field, sums) in sums.chunks_exact(components.padded).take(fields).enumerate() {
                out[field..].iter_mut().step_by(fields).zip(sums).for_each(|(out, sum)| *out += sum.get());
            }
        }
    }

    /// The draws whose conditional CDFs are Φ(`noise`).
    pub(crate) fn invert<T: Real>(&self, noise: &[f64], out: &mut [f64], parallel: bool) {
        let (n, components) = (self.log_weights.len(), Components::<T>::new(self));
        let work = |draws: Range<usize>, out: &mut [f64]| {
            with_scratch(invert::scratch_len(&components), |scratch| {
                vectorized!(Isa::for_count::<T>(n), simd => invert::invert(simd, &components, noise, draws, scratch, out));
            });
        };
        Rows { count: n, width: self.d, parallel }.divide(out, 16 * n * self.d, work);
    }
}
