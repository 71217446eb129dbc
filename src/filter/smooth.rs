//! What a tracker's history gives: smoothed marginals, whole paths and forecasts.

use super::dynamics::{Dynamics, Law, Moment, Values};
use super::plan::Backward;
use super::resample::uniform;
use super::site::Number;
use super::states::{StateRow, at_step};
use super::summary::Summary;
use super::tracker::{Tracker, check_finite};
use crate::Data;
use crate::error::{Result, fail};
use crate::random::HostRng;

/// A forecast uses at least this many draws, so that its quantiles are steady at small N too.
const FORECAST_DRAWS: usize = 4096;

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
    fn cloud_in_f64(&self, kept: usize) -> (Vec<f64>, Vec<f64>) {
        let (x, weights) = self.sweep.cloud(kept);
        [x, weights].map(|values| values.iter().map(|value| value.get()).collect()).into()
    }

    /// The marginal smoother; or, with no transition density, the weights of each particle's descendants.
    pub(super) fn smooth(&mut self, data: &Data, sequence: usize, rows: &mut [StateRow]) -> Result<()> {
        let (d, mut weights) = (self.site.problem().sizes.state, self.cloud_in_f64(rows.len() - 1).1);
        for (step, row) in rows.iter_mut().enumerate().rev() {
            if self.site.plan.needs.backward == Backward::Smoothing {
                at_step(data, sequence, step, |moment, y| self.feed(moment, y))?;
                let sweep = &mut self.sweep;
                self.site.engine.within(self.site.parallel, || sweep.retreat(step, &[]))?;
                weights.copy_from_slice(sweep.weight_adjoints());
            }
            row.smoothed = Summary::of_cloud(self.sweep.cloud(step).0, d, |i| weights[i]);
            at_step(data, sequence, step, |moment, _| check_finite(&row.smoothed, moment))?;
            if let (Backward::None, Some(ancestors)) =
                (self.site.plan.needs.backward, self.sweep.ancestors(step))
            {
                let children = std::mem::replace(&mut weights, vec![0.0; ancestors.len()]);
                ancestors
                    .iter()
                    .zip(children)
                    .for_each(|(&ancestor, weight)| weights[ancestor as usize] += weight);
            }
        }
        Ok(())
    }

    /// `count` paths by backward sampling; or, with no transition density, by following ancestors.
    pub(super) fn paths(
        &self,
        dynamics: &mut Dynamics,
        data: &Data,
        sequence: usize,
        count: usize,
        rng: &mut HostRng,
    ) -> Result<Vec<Vec<f64>>> {
        let (steps, d) = (self.sweep.steps_kept(), dynamics.sizes.state);
        let (mut paths, mut chosen, mut z) =
            (vec![vec![0.0; steps * d]; count], vec![0; count], vec![0.0; d]);
        for step in (0..steps).rev() {
            let (x, mut weights) = self.cloud_in_f64(step);
            if step + 1 == steps {
                chosen.fill_with(|| pick(&weights, uniform(rng)));
            } else if self.site.problem().traits.has_mixture() {
                let name = |step: usize, column: Option<usize>| data.place(sequence, step, column);
                let moment = Moment {
                    step: step + 1,
                    inputs: &data.inputs(sequence)[(step + 1) * data.input_names().len()..],
                    name: &name,
                };
                let gaussian = dynamics.evaluate(Law::Transition, moment, &x)?;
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
            } else if let Some(ancestors) = self.sweep.ancestors(step + 1) {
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

    /// Equally weighted draws from the last cloud, to forecast from.
    pub(super) fn last_draws(&self, rng: &mut HostRng) -> Vec<f64> {
        let (x, weights) = self.sweep.cloud(self.sweep.steps_kept() - 1);
        let (d, mut ancestors) = (x.len() / weights.len(), vec![0; weights.len().max(FORECAST_DRAWS)]);
        super::resample::systematic(&self.sweep.lanes[0].weights, uniform(rng), false, &mut ancestors);
        ancestors.iter().flat_map(|&j| &x[j as usize * d..][..d]).map(|value| value.get()).collect()
    }
}

/// Moves the draws `x` one step past the data.
pub(super) fn forecast(
    dynamics: &mut Dynamics,
    x: &mut Vec<f64>,
    sequence: usize,
    moment: Moment<'_>,
    rng: &mut HostRng,
) -> Result<StateRow> {
    *x = dynamics.draw(Law::Transition, moment, x, rng)?;
    let y = dynamics.draw(Law::Observation, moment, x, rng)?;
    let [state, observation] = [(&*x, dynamics.sizes.state), (&y, dynamics.sizes.observed)]
        .map(|(draws, d)| Summary::of_cloud(draws, d, |_| 1.0));
    check_finite(&state, moment).and(check_finite(&observation, moment))?;
    Ok(StateRow { observation, ..StateRow::new(sequence, moment.step, state) })
}
