//! Hidden states and forecasts that carry the parameters' uncertainty: a mixture of tables, one for each draw.

use std::f64::consts::{SQRT_2, TAU};

use super::draws::Draws;
use crate::backend::cpu::for_each_part;
use crate::error::{Result, fail};
use crate::fit::drive::is_due_to_values;
use crate::host::summary::{Summary, Z_95};
use crate::limits::check_memory;
use crate::model::{Params, Value};
use crate::run::estimate::mean_and_variance;
use crate::run::filter::{Filter, check_replicates};
use crate::run::pilot::Choice;
use crate::settings::{Choices, Device, Method};
use crate::states::{StateOptions, StateRow, States, Trajectory, inverse_normal};
use crate::suggest::did_you_mean;
use crate::warning::{Warning, messages};

/// The draws that are used, with the Kalman filter and with particles; and the rows of all their tables, past which
/// there are fewer, down to the fewest.
const USUAL_DRAWS: [usize; 2] = [400, 100];
const MOST_ROWS: usize = 1 << 20;
const FEWEST_DRAWS: usize = 32;
/// The share of the runs that must give a warning, or fail, for it to be passed on.
const COMMON: f64 = 0.25;
const MANY_FAILURES: f64 = 0.05;
/// So many runs are pooled that each needs this many times fewer particles than one alone, down to the fewest:
/// of the look-ahead filter, and of the bootstrap filter.
const FEWER_PARTICLES: usize = 4;
const FEWEST_PARTICLES: [usize; 2] = [256, 1024];

fn normal_below(z: f64) -> f64 {
    0.5 * libm::erfc(-z / SQRT_2)
}

/// Each part is taken to be a half of a normal distribution on either side of its median, through its own quantiles.
fn mixture_quantile(parts: &[Summary], share: f64, own: fn(&Summary) -> f64) -> f64 {
    let ends = |pick: fn(f64, f64) -> f64| parts.iter().map(own).reduce(pick).unwrap_or_default();
    let (mut low, mut high) = (ends(f64::min), ends(f64::max));
    let (mut x, precision) = (parts.iter().map(own).sum::<f64>() / parts.len() as f64, 1e-5 * (high - low));
    for _ in 0..60 {
        let (mut excess, mut density) = (-share * parts.len() as f64, 0.0);
        for part in parts {
            let sd = if x < part.q50 { part.q50 - part.q05 } else { part.q95 - part.q50 } / Z_95;
            if sd > 0.0 {
                let z = (x - part.q50) / sd;
                (excess, density) =
                    (excess + normal_below(z), density + (-0.5 * z * z).exp() / (sd * TAU.sqrt()));
            } else {
                excess += f64::from(x >= part.q50);
            }
        }
        *(if excess < 0.0 { &mut low } else { &mut high }) = x;
        let newton = x - excess / density;
        let before = std::mem::replace(
            &mut x,
            if (low..=high).contains(&newton) { newton } else { 0.5 * (low + high) },
        );
        if (x - before).abs() <= precision {
            break;
        }
    }
    let is_count =
        parts.iter().all(|part| [part.q05, part.q50, part.q95].iter().all(|end| end.fract() == 0.0));
    if is_count { x.round() } else { x }
}

fn mixture(parts: &[Summary]) -> Summary {
    if parts.iter().any(|part| !part.sd.is_finite()) {
        return Summary::UNKNOWN;
    }
    let mut pooled = parts[0];
    parts.iter().enumerate().skip(1).for_each(|(before, part)| pooled.pool(part, before + 1));
    Summary {
        q05: mixture_quantile(parts, 0.05, |part| part.q05),
        q50: mixture_quantile(parts, 0.5, |part| part.q50),
        q95: mixture_quantile(parts, 0.95, |part| part.q95),
        ..pooled
    }
}

/// One row of the mixture, from that row of each table.
fn mixed_row(rows: &[&StateRow]) -> StateRow {
    let mixed = |of: fn(&StateRow) -> &[Summary]| {
        let coordinate =
            |k| mixture(&rows.iter().filter_map(|row| of(row).get(k).copied()).collect::<Vec<_>>());
        (0..of(rows[0]).len()).map(coordinate).collect()
    };
    let mean = |of: &dyn Fn(&StateRow) -> Option<f64>| {
        Some(mean_and_variance(&rows.iter().map(|row| of(row)).collect::<Option<Vec<_>>>()?).0)
    };
    // Probabilities mix, and their scores do not. Past the reach of those, the mildest score stands for all.
    let residual = |k: usize| {
        let of = |row: &StateRow| row.residuals.get(k).copied().flatten();
        let side = -mean(&of)?.signum();
        let tail = mean(&|row| Some(normal_below(side * of(row)?)))?;
        let mildest =
            rows.iter().filter_map(|row| of(row)).map(|score| side * score).fold(f64::MIN, f64::max);
        Some(side * if tail > 1e-30 { inverse_normal(tail) } else { mildest })
    };
    StateRow {
        state: mixed(|row| &row.state),
        smoothed: mixed(|row| &row.smoothed),
        observation: mixed(|row| &row.observation),
        predicted: mixed(|row| &row.predicted),
        residuals: (0..rows[0].residuals.len()).map(residual).collect(),
        ess: mean(&|row| row.ess),
        log_likelihood: mean(&|row| row.log_likelihood),
        ..rows[0].clone()
    }
}

/// Each kind that many of the runs gave.
fn common_warnings(tables: &[States]) -> Vec<Warning> {
    let mut all: Vec<&Warning> = tables.iter().flat_map(|table| &table.diagnostics).collect();
    all.sort_by_key(|warning| warning.code);
    let kinds = all
        .chunk_by(|a, b| a.code == b.code)
        .filter(|same| same.len() as f64 >= COMMON * tables.len() as f64);
    kinds.map(|same| same[0].clone()).collect()
}

impl Filter {
    /// [`states`](Self::states), with the parameters that `draws` names integrated over those draws.
    ///
    /// The filter runs once for each of some evenly spaced draws: `options.replicates` of them, or by default 400
    /// under the Kalman filter and 100 under particles. Each path has one draw. `log_likelihood` and `ess` are means.
    pub fn states_over(&self, draws: &Draws, options: &StateOptions) -> Result<States> {
        check_replicates(options.replicates.unwrap_or(1))?;
        let is_auto = self.settings.method == Method::Auto;
        let is_exact = self.settings.method == Method::Kalman
            || (is_auto && self.problem.traits.is_linear_gaussian && self.engine.device() != Device::Gpu);
        let rows = self.data.steps().saturating_add(options.forecast.saturating_mul(self.data.sequences()));
        let usual = USUAL_DRAWS[usize::from(!is_exact)].min((MOST_ROWS / rows).max(FEWEST_DRAWS));
        let sets = self.sets_of(draws, options.replicates.unwrap_or(usual))?;
        let sizes = self.problem.sizes;
        let row_bytes = size_of::<StateRow>() + 2 * size_of::<Summary>() * (sizes.state + sizes.observed);
        let bytes = sets.len() as f64 * rows as f64 * row_bytes as f64;
        check_memory(bytes as u64, "a table of states for each draw", "the setting `replicates`")?;

        let run = |at: usize, choices: &Choices| {
            let first_replicate = self.first_replicate().wrapping_add(at as u64);
            let mut filter =
                self.like(&self.data, Choices { first_replicate, gradient: None, ..choices.clone() })?;
            filter.set_params(&sets[at])?;
            // The paths are spread evenly over the draws.
            let paths_before =
                |at: usize| (at as u128 * options.paths as u128).div_ceil(sets.len() as u128) as usize;
            filter.states(&StateOptions {
                replicates: None,
                paths: paths_before(at + 1) - paths_before(at),
                ..options.clone()
            })
        };
        let choice = match (is_auto, is_exact) {
            (false, _) => None,
            (true, true) => {
                Some(Choice { method: Method::Kalman, particles: None, precision: self.settings.precision })
            }
            (true, false) => {
                (0..sets.len().min(4)).find_map(|at| run(at, &self.choices).ok()?.choice).map(|choice| {
                    let fewest = FEWEST_PARTICLES[usize::from(choice.method != Method::Lookahead)];
                    let spare = |count: usize| {
                        self.choices.particles.unwrap_or((count / FEWER_PARTICLES).max(fewest))
                    };
                    Choice { particles: choice.particles.map(spare), ..choice }
                })
            }
        };
        let choices = choice.map_or_else(|| self.choices.clone(), |choice| self.choices_with(choice));
        let mut results = vec![Ok(States::default()); sets.len()];
        let is_parallel = self.engine.threads() > 1 && self.engine.device() != Device::Gpu;
        self.engine.within(is_parallel, || {
            for_each_part(is_parallel, results.iter_mut().enumerate(), |(at, result)| {
                *result = run(at, &choices)
            });
            Ok(())
        })?;
        Ok(States { choice, ..self.mixed(results)? })
    }

    fn mixed(&self, results: Vec<Result<States>>) -> Result<States> {
        let (count, mut tables, mut failure) = (results.len(), Vec::new(), None);
        for result in results {
            match result {
                Ok(table) => tables.push(table),
                Err(error) if is_due_to_values(&error) => failure = failure.or(Some(error)),
                Err(error) => return Err(error),
            }
        }
        let (failures, mut diagnostics) = (count - tables.len(), common_warnings(&tables));
        match failure {
            Some(error) if tables.is_empty() => return Err(error),
            Some(error) if failures as f64 > MANY_FAILURES * count as f64 => {
                let message = format!(
                    "the filter failed at {failures} of {count} draws, which are left out. The first: {error}"
                );
                diagnostics.push(Warning::new("failed-draws", message));
            }
            _ => {}
        }
        let row = |at: usize| mixed_row(&tables.iter().map(|table| &table.rows[at]).collect::<Vec<_>>());
        let rows = (0..tables[0].rows.len()).map(row).collect();
        let mut paths: Vec<Trajectory> =
            tables.iter_mut().flat_map(|table| std::mem::take(&mut table.paths)).collect();
        paths.sort_by_key(|path| path.sequence);
        for of_sequence in paths.chunk_by_mut(|a, b| a.sequence == b.sequence) {
            of_sequence.iter_mut().enumerate().for_each(|(number, path)| path.path = number);
        }
        Ok(States { rows, paths, warnings: messages(&diagnostics), diagnostics, ..tables.swap_remove(0) })
    }

    /// The parameters at `count` evenly spaced draws, or at all if there are fewer.
    fn sets_of(&self, draws: &Draws, count: usize) -> Result<Vec<Params>> {
        let place_of = |name: &String| {
            let whole = name.split('[').next().unwrap_or_default();
            let Some(entry) = self.params.iter().position(|param| param.name == whole) else {
                let advice = did_you_mean(whole, self.params.iter().map(|param| param.name.as_str()));
                fail!(
                    Model,
                    "the draws have a column `{}`, but the model has no such parameter{advice}",
                    name.escape_debug()
                );
            };
            let param = &self.params.entries[entry];
            match (0..param.values.len()).find(|&at| param.label(at) == *name) {
                Some(at) => Ok((entry, at)),
                None => fail!(
                    Model,
                    "the draws have a column `{}`, but the values of that parameter are `{}` to `{}`",
                    name.escape_debug(),
                    param.label(0),
                    param.label(param.values.len() - 1)
                ),
            }
        };
        let places = draws.names.iter().map(place_of).collect::<Result<Vec<_>>>()?;
        let all = draws.values.len() / places.len();
        let set = |at: usize| {
            let (draw, mut params) = ((2 * at + 1) * all / (2 * count.min(all)), self.params.clone());
            for (&(entry, at), &value) in places.iter().zip(&draws.values[draw * places.len()..]) {
                params.entries[entry].values[at] = value;
            }
            let mut checked = self.params.clone();
            for param in params.iter() {
                let value = Value::new(param.shape.clone(), param.values.clone());
                checked
                    .set(&param.name, value)
                    .map_err(|error| error.reworded(|fault| format!("draw number {}: {fault}", draw + 1)))?;
            }
            Ok(checked)
        };
        (0..count.min(all)).map(set).collect()
    }
}
