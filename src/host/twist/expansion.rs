//! The model to first order in its transition and second order in its observation, along a path.

use nalgebra::DMatrix;

use super::backward::Bend;
use crate::host::local::{Local, Query};
use crate::host::series::Series;

/// An eigenvalue counts as negative from this share of the largest.
const ROUNDING: f64 = 1e-9;

/// Each field has a block for each step.
#[derive(Default)]
pub(super) struct Expansion {
    /// The Jacobian A of the transition's mean; nothing at the first step.
    pub(super) jacobians: Vec<f64>,
    /// Lᵀ, in a block with room for a square matrix.
    pub(super) roots: Vec<f64>,
    pub(super) sds: Vec<f64>,
    /// Of log g.
    pub(super) gradients: Vec<f64>,
    /// Minus the Hessian of log g, in the coordinates that are steered.
    pub(super) curvatures: Vec<f64>,
}

/// The steps of `series` that have a transition, and how many steps come before them.
pub(super) fn transitions(series: Series<'_>) -> (Series<'_>, usize) {
    let skipped = usize::from(series.first_step == 0);
    (series.rows(skipped..series.steps), skipped)
}

impl Expansion {
    /// `before` has the previous state of each step that has one.
    pub(super) fn set_jacobians(
        &mut self,
        local: &mut Local,
        series: Series<'_>,
        before: &[f64],
    ) -> Option<()> {
        let d = local.plan.state;
        let (later, skipped) = transitions(series);
        self.jacobians.resize(series.steps * d * d, 0.0);
        for k in 0..d {
            let answers = local.ask_along(Query::MeanSlope, later, before, k)?;
            for (row, jacobian) in self.jacobians.chunks_exact_mut(d * d).skip(skipped).enumerate() {
                jacobian[k * d..][..d].copy_from_slice(answers.get(0, row));
            }
        }
        Some(())
    }

    pub(super) fn set_roots(&mut self, local: &mut Local, series: Series<'_>, before: &[f64]) -> Option<()> {
        let d = local.plan.state;
        let (later, skipped) = transitions(series);
        self.roots.resize(series.steps * d * d, 0.0);
        self.sds.resize(series.steps * d, 0.0);
        for (query, steps, first) in
            [(Query::Start, series.rows(0..skipped), 0), (Query::Spread, later, skipped)]
        {
            let answers = local.ask(query, steps, before)?;
            for row in 0..steps.steps {
                let root = answers.get(0, row);
                self.roots[(first + row) * d * d..][..root.len()].copy_from_slice(root);
                self.sds[(first + row) * d..][..d].copy_from_slice(answers.get(1, row));
            }
        }
        Some(())
    }

    pub(super) fn set_observations(
        &mut self,
        local: &mut Local,
        series: Series<'_>,
        states: &[f64],
    ) -> Option<()> {
        let plan = std::sync::Arc::clone(&local.plan);
        let (d, steered) = (plan.state, plan.steered.len());
        self.gradients.resize(series.steps * d, 0.0);
        self.curvatures.resize(series.steps * steered * steered, 0.0);
        for (i, &k) in plan.steered.iter().enumerate() {
            let answers = local.ask_along(Query::DensityBend, series, states, k)?;
            for (row, curvature) in self.curvatures.chunks_exact_mut(steered * steered).enumerate() {
                self.gradients[row * d + k] = answers.get(0, row)[k];
                let hessian = answers.get(1, row);
                curvature[i * steered..]
                    .iter_mut()
                    .zip(&plan.steered)
                    .for_each(|(out, &l)| *out = -hessian[l]);
            }
        }
        Some(())
    }

    /// Leaves no curvature negative, and returns whether any was.
    pub(super) fn make_concave(&mut self, steered: usize, bend: Bend) -> bool {
        let mended = |value: f64| if bend == Bend::Clipped { value.max(0.0) } else { value.abs() };
        let mut was_negative = false;
        for matrix in self.curvatures.chunks_exact_mut((steered * steered).max(1)) {
            let is_diagonal = steered == 1
                || matrix.iter().enumerate().all(|(at, &value)| at % (steered + 1) == 0 || value == 0.0);
            if is_diagonal {
                for value in matrix.iter_mut().step_by(steered + 1) {
                    was_negative |= *value < 0.0;
                    *value = mended(*value);
                }
                continue;
            }
            // At a unit diagonal, what is cut does not depend on the coordinates' units.
            let scales: Vec<f64> = matrix
                .iter()
                .step_by(steered + 1)
                .map(|&value| if value == 0.0 { 1.0 } else { value.abs().sqrt() })
                .collect();
            let scaled =
                DMatrix::from_fn(steered, steered, |k, l| matrix[k * steered + l] / (scales[k] * scales[l]));
            if (&scaled + DMatrix::identity(steered, steered) * ROUNDING).cholesky().is_some() {
                continue;
            }
            was_negative = true;
            let mut eigen = scaled.symmetric_eigen();
            eigen.eigenvalues.apply(|value| *value = mended(*value));
            let scaled = eigen.recompose();
            for (at, value) in matrix.iter_mut().enumerate() {
                *value = scaled[(at / steered, at % steered)] * scales[at / steered] * scales[at % steered];
            }
        }
        was_negative
    }
}
