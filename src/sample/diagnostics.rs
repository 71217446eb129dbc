//! What the draws of one value say of it, and of their own worth: R̂ and the effective sample sizes of Vehtari,
//! Gelman, Simpson, Carpenter and Bürkner (2021).

use std::f64::consts::PI;

use nalgebra::Complex;

use crate::run::estimate::mean_and_variance;
use crate::states::inverse_normal;

/// Of each chain, whose halves need a variance.
pub(super) const FEWEST_DRAWS: usize = 4;
pub(super) const ENOUGH_ESS: f64 = 400.0;
pub(super) const HIGHEST_R_HAT: f64 = 1.01;

/// The posterior of one value.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Marginal {
    /// Such as `q` or `A[0][1]`.
    pub name: String,
    /// The mean.
    pub mean: f64,
    /// The standard deviation.
    pub sd: f64,
    /// The 5% quantile.
    pub q05: f64,
    /// The median.
    pub q50: f64,
    /// The 95% quantile.
    pub q95: f64,
    /// How many independent draws would tell the centre as well: the bulk effective sample size.
    pub ess: f64,
    /// The same for the worse of the 5% and 95% quantiles.
    pub ess_tail: f64,
    /// How much the halves of the chains disagree; 1 if not at all, and infinite if none has moved.
    pub r_hat: f64,
}

/// Between the two nearest of the sorted values.
pub(crate) fn quantile(sorted: &[f64], share: f64) -> f64 {
    let place = share * (sorted.len() - 1) as f64;
    let (low, high) = (sorted[place.floor() as usize], sorted[place.ceil() as usize]);
    low + place.fract() * (high - low)
}

pub(crate) fn sorted(values: &[f64]) -> Vec<f64> {
    let mut sorted = values.to_vec();
    sorted.sort_unstable_by(f64::total_cmp);
    sorted
}

/// The normal scores of the ranks, which ties share.
fn normal_scores(values: &[f64]) -> Vec<f64> {
    let mut order: Vec<(f64, usize)> = values.iter().copied().zip(0..).collect();
    order.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let (mut scores, mut below) = (vec![0.0; values.len()], 0.0);
    for ties in order.chunk_by(|a, b| a.0 == b.0) {
        let rank = below + 0.5 * (ties.len() + 1) as f64;
        let score = inverse_normal((rank - 0.375) / (values.len() as f64 + 0.25));
        ties.iter().for_each(|&(_, at)| scores[at] = score);
        below += ties.len() as f64;
    }
    scores
}

/// The mean variance within chains of this length, and the estimate of the whole variance.
fn variances(values: &[f64], length: usize) -> [f64; 2] {
    let (means, own): (Vec<f64>, Vec<Option<f64>>) =
        values.chunks_exact(length).map(mean_and_variance).unzip();
    let within = own.iter().flatten().sum::<f64>() / own.len() as f64;
    [within, within * (length - 1) as f64 / length as f64 + mean_and_variance(&means).1.unwrap_or_default()]
}

fn r_hat(values: &[f64], length: usize) -> f64 {
    let [within, whole] = variances(values, length);
    (whole / within).sqrt()
}

/// The discrete Fourier transform, of a length that is a power of two.
fn transform(values: &mut [Complex<f64>]) {
    let size = values.len();
    for at in 0..size {
        let mirrored = at.reverse_bits() >> (usize::BITS - size.ilog2());
        if at < mirrored {
            values.swap(at, mirrored);
        }
    }
    let turn = |k: usize| (-2.0 * PI * k as f64 / size as f64).sin_cos();
    let roots: Vec<_> = (0..size / 2).map(turn).map(|(sin, cos)| Complex::new(cos, sin)).collect();
    for half in (0..size.ilog2()).map(|level| 1 << level) {
        for block in values.chunks_exact_mut(2 * half) {
            let (low, high) = block.split_at_mut(half);
            for ((low, high), root) in low.iter_mut().zip(high).zip(roots.iter().step_by(size / (2 * half))) {
                (*low, *high) = (*low + *high * root, *low - *high * root);
            }
        }
    }
}

/// At each lag, averaged over the chains.
fn autocovariances(values: &[f64], length: usize) -> Vec<f64> {
    let size = (2 * length).next_power_of_two();
    let mut power = vec![Complex::new(0.0, 0.0); size];
    for chain in values.chunks_exact(length) {
        let mean = mean_and_variance(chain).0;
        let mut spectrum: Vec<_> = chain.iter().map(|value| Complex::new(value - mean, 0.0)).collect();
        spectrum.resize(size, Complex::new(0.0, 0.0));
        transform(&mut spectrum);
        power.iter_mut().zip(spectrum).for_each(|(power, own)| power.re += own.norm_sqr());
    }
    transform(&mut power);
    power[..length].iter().map(|sum| sum.re / (size * values.len()) as f64).collect()
}

/// Pairs of autocorrelations are added while they are positive, and none counts for more than the last (Geyer 1992).
fn effective_size(values: &[f64], length: usize) -> f64 {
    let (count, [within, whole]) = (values.len() as f64, variances(values, length));
    if whole == 0.0 {
        return count;
    }
    let covariances = autocovariances(values, length);
    let correlation = |lag: usize| if lag == 0 { 1.0 } else { 1.0 - (within - covariances[lag]) / whole };
    let pair = |lag: usize| correlation(lag) + correlation(lag + 1);
    let (mut lag, mut sum, mut least) = (0, 0.0, f64::MAX);
    while lag + 4 < length && pair(lag) > 0.0 {
        least = least.min(pair(lag));
        (lag, sum) = (lag + 2, sum + least);
    }
    let last = if pair(lag) >= 0.0 { correlation(lag) } else { correlation(lag).max(0.0) };
    count / (2.0 * sum - 1.0 + last).max(count.log10().recip())
}

impl Marginal {
    /// `values` are by chain, then draw.
    pub(super) fn new(name: &str, values: &[f64], chains: usize) -> Self {
        let (length, in_order) = (values.len() / chains, sorted(values));
        let (half, (mean, variance)) = (length / 2, mean_and_variance(values));
        let [q05, q50, q95] = [0.05, 0.5, 0.95].map(|share| quantile(&in_order, share));
        let halves =
            values.chunks_exact(length).flat_map(|chain| chain[..half].iter().chain(&chain[length - half..]));
        let halves: Vec<f64> = halves.copied().collect();
        let of_halves = |of: &dyn Fn(f64) -> f64| halves.iter().map(|&value| of(value)).collect::<Vec<_>>();
        let (scores, median) = (normal_scores(&halves), quantile(&sorted(&halves), 0.5));
        let folded = normal_scores(&of_halves(&|value| (value - median).abs()));
        let [low, high] =
            [q05, q95].map(|end| effective_size(&of_halves(&|value| f64::from(value <= end)), half));
        let r_hat = r_hat(&scores, half).max(r_hat(&folded, half));
        Self {
            name: name.to_owned(),
            mean,
            sd: variance.unwrap_or_default().sqrt(),
            q05,
            q50,
            q95,
            ess: effective_size(&scores, half),
            ess_tail: low.min(high),
            r_hat: if r_hat < 1e6 { r_hat } else { f64::INFINITY },
        }
    }

    pub(super) fn is_converged(&self) -> bool {
        self.ess.min(self.ess_tail) >= ENOUGH_ESS && self.r_hat < HIGHEST_R_HAT
    }
}
