//! The table of states under `Method::Auto`.

use super::table::{StateOptions, States};
use crate::error::Result;
use crate::run::filter::Filter;
use crate::run::pilot::Choice;
use crate::run::review::ROUNDING;
use crate::settings::{Choices, DEFAULT_PARTICLES, Device, Method, Precision};

/// The pairs of particles, times the state's size and this overhead, that the marginal smoother may take.
const SMOOTHER_WORK: f64 = 1e11;
const PAIR_OVERHEAD: usize = 8;
/// The operations and particles that smoothing by ancestry takes unasked, and those of summarising one number twice.
const ANCESTRY_WORK: f64 = 5e9;
const MOST_FOR_ANCESTRY: usize = 1 << 15;
const SUMMARY_WORK: f64 = 200.0;
/// The numbers that a history of particles may hold.
const HISTORY_NUMBERS: usize = 1 << 26;

impl Filter {
    /// The bootstrap filter gives filtered states wherever it is sound. The pilot's choice gives all else,
    /// but a linear Gaussian model on which the bootstrap filter fails gets the Kalman filter.
    pub(super) fn chosen_states(&self, options: &StateOptions) -> Result<States> {
        let verdict = self.pilot()?;
        let traits = &self.problem.traits;
        let may_use_cpu = self.engine.device() != Device::Gpu;
        let wants_more = options.smooth || options.paths + options.forecast > 0;
        let usual = self.choices.particles.unwrap_or(DEFAULT_PARTICLES);
        if traits.is_linear_gaussian || !wants_more {
            let plain = options.filtered_only();
            let choice = Choice { method: Method::Smc, particles: Some(usual), ..verdict.choice };
            let mut bootstrap = self.states_by(choice, &plain);
            if may_use_cpu
                && bootstrap
                    .iter()
                    .flat_map(|states| &states.diagnostics)
                    .any(|warning| warning.code == ROUNDING)
            {
                bootstrap = self.states_by(Choice { precision: Precision::F64, ..choice }, &plain);
            }
            match bootstrap.ok().filter(|states| states.is_sound(verdict.log_likelihood)) {
                Some(states) if !wants_more => return Ok(states),
                Some(states) if states.choice.is_some_and(|made| made.precision == choice.precision) => {}
                _ if traits.is_linear_gaussian && may_use_cpu => {
                    return self
                        .states_by(Choice { method: Method::Kalman, particles: None, ..choice }, options);
                }
                _ => {}
            }
        }
        if verdict.choice.method == Method::Kalman {
            return self.states_by(verdict.choice, options);
        }
        let least = self.particles_for_ancestry(verdict.choice, options)?;
        let particles = verdict
            .choice
            .particles
            .map(|particles| particles.max(least).min(self.most_particles(verdict.choice, options)));
        self.states_by(Choice { particles: particles.max(Some(usual)), ..verdict.choice }, options)
    }

    /// A simulator's early smoothed states rest on the few ancestors that are left, so they get all that is cheap.
    fn particles_for_ancestry(&self, choice: Choice, options: &StateOptions) -> Result<usize> {
        if !self.problem.is_simulated()
            || self.choices.particles.is_some()
            || !(options.smooth || options.paths > 0)
        {
            return Ok(0);
        }
        let filter = self.like(&self.data, Choices { gradient: None, ..self.choices_with(choice) })?;
        let step_work = filter.plan.as_ref().map_or(0.0, |plan| plan.particle_step_work())
            + SUMMARY_WORK * self.problem.sizes.state as f64;
        let steps = self.data.steps() * options.replicates.unwrap_or(1);
        Ok(1 << ((ANCESTRY_WORK / (step_work * steps as f64)) as usize).clamp(1, MOST_FOR_ANCESTRY).ilog2())
    }

    /// A bound can afford more particles than a history can.
    fn most_particles(&self, choice: Choice, options: &StateOptions) -> usize {
        let (steps, d) = (self.data.steps(), self.problem.sizes.state);
        let mut most = usize::MAX;
        if options.smooth || options.paths > 0 {
            most = HISTORY_NUMBERS / (self.data.longest() * (d + 3));
        }
        if options.smooth && choice.method == Method::Smc && self.problem.traits.has_mixture() {
            most = most.min((SMOOTHER_WORK / (steps * (d + PAIR_OVERHEAD)) as f64).sqrt() as usize);
        }
        1 << most.max(1).ilog2()
    }

    fn states_by(&self, choice: Choice, options: &StateOptions) -> Result<States> {
        let choices = Choices { gradient: None, ..self.choices_with(choice) };
        Ok(States { choice: Some(choice), ..self.like(&self.data, choices)?.states(options)? })
    }
}
