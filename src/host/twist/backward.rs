//! The backward pass over an expansion: each step's ψ, and the Newton step that it implies.
//!
//! With x = m + L z and u = m − x̂, the integral of N(z) ψ(x) over z is a quadratic in u. With
//! M = I + LᵀΩL = R Rᵀ, Y = R⁻¹LᵀΩ and c = R⁻¹Lᵀb, its slope is b − Yᵀc and its curvature Ω − YᵀY.
//! The most probable z is R⁻ᵀ(c − Y u).

use super::GuideLayout;
use super::expansion::Expansion;
use super::newton::Path;
use crate::host::local::LocalPlan;
use crate::vector::{self, dot};

/// A diffuse coordinate is undetermined if elimination leaves less than this share of its precision.
const UNDETERMINED: f64 = 1e-10;
/// The particles hold the twist in f32.
const LARGEST: f64 = 1e30;

/// What is done where log g curves upward.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Bend {
    /// For Newton's method, whose steps then stay short: in a Student-t's tails this is reweighted least squares.
    Mirrored,
    /// For the twist, which must be no narrower than what it stands for.
    Clipped,
}

/// The Newton step as a rule: z moves by `shifts`, less `gains` times the change of its step's mean.
#[derive(Default)]
pub(super) struct Policy {
    pub(super) shifts: Vec<f64>,
    pub(super) gains: Vec<f64>,
}

#[derive(Clone, Copy)]
pub(super) struct Pass {
    /// The fall in the cost that the whole Newton step promises.
    pub(super) promise: f64,
    /// The step with the largest share of it.
    pub(super) weakest_step: usize,
    /// Whether the data determine every diffuse coordinate.
    pub(super) is_determined: bool,
}

/// Most of a structural model's matrices is zeros.
#[inline(always)]
pub(super) fn add_multiple(sum: &mut [f64], multiple: f64, of: &[f64]) {
    if multiple != 0.0 {
        vector::add_multiple(sum, multiple, of);
    }
}

/// out = Aᵀ B, for square matrices.
#[inline(always)]
fn transposed_product(d: usize, a: &[f64], b: &[f64], out: &mut [f64]) {
    out.fill(0.0);
    for k in 0..d {
        for j in 0..d {
            add_multiple(&mut out[j * d..][..d], a[k * d + j], &b[k * d..][..d]);
        }
    }
}

pub(super) struct Backward<'a> {
    pub(super) plan: &'a LocalPlan,
    pub(super) expansion: &'a Expansion,
    pub(super) path: &'a Path,
    pub(super) policy: &'a mut Policy,
    pub(super) guide: &'a mut [f64],
}

impl Backward<'_> {
    /// Writes the guide's `path`, `ahead`, `twist` and `sd`. `None` if the numbers get out of hand.
    pub(super) fn run(self) -> Option<Pass> {
        // Written out for one coordinate, the loops vanish, and a long series takes a fifth of the time.
        match self.plan.state {
            1 => self.run_at(1),
            d => self.run_at(d),
        }
    }

    #[inline(always)]
    fn run_at(self, d: usize) -> Option<Pass> {
        let Self { plan, expansion, path, policy, guide } = self;
        let layout = GuideLayout::new(d);
        let (steps, steered) = (path.states.len() / d, plan.steered.len());
        policy.shifts.resize(steps * d, 0.0);
        policy.gains.resize(steps * d * d, 0.0);
        let [mut slope, mut pull, mut passed] = [(); 3].map(|()| vec![0.0; d]);
        let [mut curvature, mut factor, mut product] = [(); 3].map(|()| vec![0.0; d * d]);
        let (slope, pull, passed) = (&mut slope[..d], &mut pull[..d], &mut passed[..d]);
        let (curvature, factor, product) =
            (&mut curvature[..d * d], &mut factor[..d * d], &mut product[..d * d]);
        let mut pass = Pass { promise: 0.0, weakest_step: 0, is_determined: true };
        let mut largest_share = 0.0;
        for (step, row) in guide.chunks_exact_mut(layout.width).enumerate().rev() {
            let (vector, matrix) = (step * d..(step + 1) * d, step * d * d..(step + 1) * d * d);
            row[layout.path.clone()].copy_from_slice(&path.states[vector.clone()]);
            row[layout.sd.clone()].copy_from_slice(&expansion.sds[vector.clone()]);
            row[layout.ahead.slope.clone()].copy_from_slice(slope);
            row[layout.ahead.curvature.clone()].copy_from_slice(curvature);
            add_multiple(slope, 1.0, &expansion.gradients[vector.clone()]);
            for (i, &k) in plan.steered.iter().enumerate() {
                for (j, &l) in plan.steered.iter().enumerate() {
                    curvature[k * d + l] += expansion.curvatures[(step * steered + i) * steered + j];
                }
            }
            if !slope.iter().chain(&*curvature).all(|value| value.abs() < LARGEST) {
                return None;
            }
            row[layout.twist.slope.clone()].copy_from_slice(slope);
            row[layout.twist.curvature.clone()].copy_from_slice(curvature);

            // One row at a time: R into `factor`, Y into `gains`, and c into `pull`.
            let precisions = &plan.innovations(step).precisions;
            let rank = precisions.len().min(d);
            let root = &expansion.roots[matrix.clone()];
            let gains = &mut policy.gains[matrix.clone()];
            for i in 0..rank {
                let (above, own) = gains.split_at_mut(i * d);
                let (own, column) = (&mut own[..d], &root[i * d..][..d]);
                own.fill(0.0);
                (0..d).for_each(|k| add_multiple(own, column[k], &curvature[k * d..][..d]));
                pull[i] = dot(column, slope);
                let whole = precisions[i] + dot(own, column);
                let mut pivot = whole;
                for j in 0..i {
                    let entry = dot(&above[j * d..][..d], column);
                    factor[i * d + j] = entry;
                    pivot -= entry * entry;
                    add_multiple(own, -entry, &above[j * d..][..d]);
                    pull[i] -= entry * pull[j];
                }
                if precisions[i] == 0.0 && pivot <= UNDETERMINED * whole {
                    // Until a better path says more about it, it is drawn to its mean.
                    pass.is_determined = false;
                    pivot = 1.0;
                }
                if pivot.is_nan() || pivot <= 0.0 {
                    return None;
                }
                factor[i * d + i] = pivot.sqrt();
                let scale = 1.0 / factor[i * d + i];
                own.iter_mut().for_each(|value| *value *= scale);
                pull[i] *= scale;
            }
            let gap = &path.gaps[vector.clone()];
            for i in 0..rank {
                let own = &gains[i * d..][..d];
                add_multiple(slope, -pull[i], own);
                (0..d).for_each(|k| add_multiple(&mut curvature[k * d..][..d], -own[k], own));
                pull[i] -= dot(own, gap);
            }

            // Rᵀ times the Newton step, then the step itself and its gains.
            let (z, shifts) = (&path.innovations[vector.clone()], &mut policy.shifts[vector]);
            let mut share = 0.0;
            for i in (0..rank).rev() {
                let whitened = pull[i] - (i..rank).map(|j| factor[j * d + i] * z[j]).sum::<f64>();
                share += 0.5 * whitened * whitened;
                let (own, below) = gains[i * d..].split_at_mut(d);
                let mut shift = whitened;
                for j in i + 1..rank {
                    shift -= factor[j * d + i] * shifts[j];
                    add_multiple(own, -factor[j * d + i], &below[(j - i - 1) * d..][..d]);
                }
                let scale = 1.0 / factor[i * d + i];
                shifts[i] = shift * scale;
                own.iter_mut().for_each(|value| *value *= scale);
            }
            pass.promise += share;
            if share > largest_share {
                (largest_share, pass.weakest_step) = (share, step);
            }

            // To the previous state's offset v, through u = gap + A v.
            let jacobian = &expansion.jacobians[matrix];
            (0..d).for_each(|k| passed[k] = slope[k] - dot(&curvature[k * d..][..d], gap));
            slope.fill(0.0);
            (0..d).for_each(|k| add_multiple(slope, passed[k], &jacobian[k * d..][..d]));
            transposed_product(d, jacobian, curvature, product);
            (0..d).for_each(|k| (0..k).for_each(|l| product.swap(k * d + l, l * d + k)));
            transposed_product(d, jacobian, product, curvature);
            (0..d).for_each(|k| (0..k).for_each(|l| curvature[l * d + k] = curvature[k * d + l]));
        }
        pass.promise.is_finite().then_some(pass)
    }
}
