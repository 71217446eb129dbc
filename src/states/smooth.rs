//! What a tracker's history gives: smoothed marginals, whole paths and forecasts.

use super::table::StateRow;
use super::tracker::{Tracker, check_finite};
use crate::backend::no_substeps;
use crate::error::{Result, fail};
use crate::host::laws::{Law, Laws, Values};
use crate::host::observations;
use crate::host::series::Series;
use crate::host::summary::Summary;
use crate::method::plan::Backward;
use crate::random::HostRng;
use crate::run::placement::Number;
use crate::run::resample::{systematic, uniform};
use crate::settings::Method;

/// The place where the running sum of `weights` passes `fraction` of their total.
fn pick(weights: &[f64], fraction: f64) -> usize {
    let mut left = fraction * weights.iter().sum::<f64>();
    let passes = |weight: &f64| {
        left -= weight;
        left < 0.0
    };
    weights.iter().position(passes).or_else(|| weights.iter().rposition(|&weight| weight > 0.0)).unwrap_or(0)
}

/// −½|z|² of `x` under row `j` of a Gaussian's parameters. `z` is scratch.
fn log_kernel(gaussian: &[Values<'_>], j: usize, x: &[f64], z: &mut [f64]) -> f64 {
    let d = x.len();
    for k in 0..d {
        z[k] = (x[k] - gaussian[0].at(j, k)) / gaussian[1].at(j, k);
        if let Some(factor) = gaussian.get(2) {
            let row = &factor.all[k * d..][..=k];
            z[k] = (z[k] - row[..k].iter().zip(&*z).map(|(a, b)| a * b).sum::<f64>()) / row[k];
        }
    }
    -0.5 * z.iter().map(|z| z * z).sum::<f64>()
}

impl<T: Number> Tracker<T> {
    fn weights(&self, step: usize) -> Vec<f64> {
        self.sweep.tape.step(step).weights.iter().map(|weight| weight.get()).collect()
    }

    /// Passes the weights of a step's particles on to their ancestors.
    fn hand_back(&self, step: usize, weights: &mut Vec<f64>) {
        let ancestors = self.sweep.tape.step(step).ancestors;
        if !ancestors.is_empty() {
            let children = std::mem::replace(weights, vec![0.0; ancestors.len()]);
            ancestors
                .iter()
                .zip(children)
                .for_each(|(&ancestor, weight)| weights[ancestor as usize] += weight);
        }
    }

    /// The effective number of particles of the first step that the last ones descend from.
    pub(super) fn first_ancestors(&self) -> f64 {
        let steps = self.sweep.tape.steps();
        let mut weights = self.weights(steps - 1);
        (0..steps).rev().for_each(|step| self.hand_back(step, &mut weights));
        1.0 / weights.iter().map(|weight| weight * weight).sum::<f64>()
    }

    /// The marginal smoother if the plan has it; else by the weights of each particle's descendants.
    pub(super) fn smooth(&mut self, series: Series<'_>, rows: &mut [StateRow]) -> Result<()> {
        let is_marginal = self.placement.plan.needs.backward == Backward::Smoothing;
        let mut weights = self.weights(rows.len() - 1);
        for (step, row) in rows.iter_mut().enumerate().rev() {
            if is_marginal {
                self.feed(series, step)?;
                let sweep = &mut self.sweep;
                self.placement
                    .engine
                    .within(self.placement.parallel, || sweep.retreat(step, &[], &mut no_substeps))?;
                weights.copy_from_slice(sweep.weight_adjoints());
            }
            row.smoothed =
                self.summaries(series.row(step), self.sweep.tape.step(step).particles, |i| weights[i])?;
            if !is_marginal {
                self.hand_back(step, &mut weights);
            }
        }
        Ok(())
    }

    /// `count` paths by following ancestors, or else by backward sampling.
    pub(super) fn paths(
        &self,
        laws: &mut Laws,
        series: Series<'_>,
        follows_ancestors: bool,
        count: usize,
        rng: &mut HostRng,
    ) -> Result<Vec<Vec<f64>>> {
        let (steps, d) = (series.steps, laws.sizes.state);
        let mut paths = vec![vec![0.0; steps * d]; count];
        let mut chosen = vec![0; count];
        let mut z = vec![0.0; d];
        for step in (0..steps).rev() {
            let x = self.states(step, self.sweep.tape.step(step).particles);
            let mut weights = self.weights(step);
            if step + 1 == steps {
                chosen.fill_with(|| pick(&weights, uniform(rng)));
            } else if !follows_ancestors
                && let Some(gaussian) = laws.transition_density(series.row(step + 1), &x)?
            {
                let bias = |(j, weight): (usize, &f64)| {
                    weight.ln() - (0..d).map(|k| gaussian[1].at(j, k).ln()).sum::<f64>()
                };
                let biases: Vec<f64> = weights.iter().enumerate().map(bias).collect();
                for (path, chosen) in paths.iter().zip(&mut chosen) {
                    for (j, weight) in weights.iter_mut().enumerate() {
                        *weight = (biases[j]
                            + log_kernel(&gaussian, j, &path[(step + 1) * d..][..d], &mut z))
                        .max(f64::MIN);
                    }
                    let peak = weights.iter().copied().fold(f64::MIN, f64::max);
                    weights.iter_mut().for_each(|weight| *weight = (*weight - peak).exp());
                    *chosen = pick(&weights, uniform(rng));
                }
            } else if let ancestors @ [_, ..] = self.sweep.tape.step(step + 1).ancestors
                // Those of `ipf` are shifts, and its particles keep their places.
                && self.placement.plan.settings.method != Method::Ipf
            {
                chosen.iter_mut().for_each(|chosen| *chosen = ancestors[*chosen] as usize);
            }
            paths
                .iter_mut()
                .zip(&chosen)
                .for_each(|(path, &j)| path[step * d..][..d].copy_from_slice(&x[j * d..][..d]));
        }
        if paths.iter().flatten().any(|value| !value.is_finite()) {
            fail!(Numerical, "a path overflowed: the model is explosive at these parameters");
        }
        Ok(paths)
    }

    /// Equally weighted draws from the last cloud, which is that of `step`.
    pub(super) fn last_draws(&self, step: usize, count: usize, rng: &mut HostRng) -> Vec<f64> {
        let x = self.states(step, self.sweep.tape.last().particles);
        let d = self.placement.problem().sizes.state;
        let mut ancestors = vec![0; count];
        systematic(&self.sweep.lanes[0].weights, uniform(rng), false, &mut ancestors);
        ancestors.iter().flat_map(|&j| &x[j as usize * d..][..d]).copied().collect()
    }
}

/// Moves the draws `x` one step past the data.
pub(super) fn forecast(
    laws: &mut Laws,
    x: &mut Vec<f64>,
    now: Series<'_>,
    rng: &mut HostRng,
) -> Result<StateRow> {
    *x = laws.draw(Law::Transition, now, x, rng)?;
    let y = laws.draw(Law::Observation, now, x, rng)?;
    let [state, drawn] = [(&*x, laws.sizes.state), (&y, laws.sizes.observed)]
        .map(|(draws, d)| Summary::of_cloud(draws, d, |_| 1.0));
    check_finite(&state, now.place()).and(check_finite(&drawn, now.place()))?;
    let observation = observations::known(laws.distribution(Law::Observation), drawn);
    Ok(StateRow { observation, ..StateRow::new(now, state) })
}
