//! The choice that `Method::Auto` makes: short runs of the look-ahead and bootstrap filters decide the
//! method, the number of particles and the precision.
//!
//! The runs are on the CPU, with replicates of their own, and their budgets count operations, not seconds.
//! So the choice depends on the model, the data and the seed alone.

use super::estimate::{Estimate, mean_and_variance};
use super::filter::Filter;
use super::review::{ROUNDING, SEVERAL_MODES};
use crate::error::{Remedy, Result};
use crate::settings::{Choices, Device, Method, Precision};
use crate::warning::Warning;

/// Far from any replicate that a user would number.
const FIRST_REPLICATE: u64 = 1 << 63;
/// Work is counted for this many replicates. The look-ahead, with its few particles, gets twice as many.
const REPLICATES: usize = 8;
/// The sd of log p̂ that is aimed for. It is under the 0.3 that is promised, since a pilot only estimates it.
const AIM: f64 = 0.2;
/// An sd that is small enough to tell a missed mode by, and the most that passes without a warning.
const TOLERABLE: f64 = 0.45;
/// The operations that one pilot run, and the chosen one, may take over `REPLICATES` replicates.
const PILOT_WORK: f64 = 2.5e9;
const CHOSEN_WORK: f64 = 1.5e10;
/// The same for one run of a fit's pilot.
const QUICK_WORK: f64 = 2e8;
/// More particles are not tried if it would take this many times more than can be afforded.
const HOPELESS: f64 = 16.0;
/// The most by which one pilot run multiplies the particles of the last.
const GROWTH: f64 = 16.0;
/// The most T d³ for which a twist is sought, and how much more a search takes if the model is not linear.
const TWIST_WORK: f64 = 4e9;
const NONLINEAR_SEARCH: f64 = 20.0;
/// What each method is first tried with, and the fewest that it is chosen with if they can be afforded.
const LOOKAHEAD_PARTICLES: [usize; 2] = [64, 256];
const BOOTSTRAP_PARTICLES: [usize; 2] = [1024, 1024];
const FEWEST_PARTICLES: usize = 16;
const MOST_PARTICLES: usize = 1 << 20;
/// A bootstrap estimate is this many nats over the truth with a chance of e⁻⁴ at most, however it varies.
const SURELY_HIGHER: f64 = 4.0;
/// Beside a good look-ahead, the bootstrap filter aims for this sd, which shows a bias of a few tenths of a nat.
/// Unless it is this much the higher, it gets only this share of the pilot's work.
const SD_OF_A_CHECK: f64 = 0.1;
const HINT_OF_A_MODE: f64 = 0.2;
const SHARE_OF_A_CHECK: f64 = 0.125;
/// How near to the Kalman filter's value the look-ahead must come to stand in for it.
const AS_EXACT: f64 = 2e-3;
/// Nor does it stand in where its feeds take more operations than this.
const STAND_IN_WORK: f64 = 1e9;

/// What [`Method::Auto`] chose. A filter with these settings gives the same result.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Choice {
    /// The method.
    pub method: Method,
    /// N; `None` for [`Method::Kalman`].
    pub particles: Option<usize>,
    /// The arithmetic.
    pub precision: Precision,
}

/// A choice, with what the pilot saw of it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Verdict {
    pub(crate) choice: Choice,
    /// The sd of log p̂ to expect.
    pub(crate) sd: f64,
    pub(crate) log_likelihood: f64,
}

/// The last pilot run of one method.
struct Trial {
    estimate: Estimate,
    precision: Precision,
    sd: f64,
    /// The operations of one particle, over all steps and replicates.
    particle_work: f64,
    /// Whether the formulas leave little room for a second mode.
    is_plain: bool,
}

fn power_of_two_below(count: f64) -> usize {
    1 << (count as usize).clamp(FEWEST_PARTICLES, MOST_PARTICLES).ilog2()
}

impl Trial {
    fn warns(&self, code: &str) -> bool {
        self.estimate.diagnostics.iter().any(|warning| warning.code == code)
    }

    /// Whether its warnings are of a kind that more particles may cure.
    fn is_thin(&self) -> bool {
        ["low-ess", "heavy-tail", "collapse"].into_iter().any(|code| self.warns(code))
    }

    fn is_good(&self) -> bool {
        self.estimate.diagnostics.is_empty() && self.verdict(None).sd <= TOLERABLE
    }

    /// A look-ahead that is good only with many particles has a poor twist, and tails that may hide a bias.
    fn is_good_at_once(&self) -> bool {
        self.is_good() && self.estimate.particles <= LOOKAHEAD_PARTICLES[1]
    }

    /// The operations that it takes to reach the aim.
    fn work(&self) -> f64 {
        self.needed(AIM) * self.particle_work
    }

    fn affordable(&self, work: f64) -> usize {
        power_of_two_below(work / self.particle_work)
    }

    /// The variance of log p̂ falls as 1 / N.
    fn needed(&self, sd: f64) -> f64 {
        self.estimate.particles as f64 * (self.sd / sd).powi(2)
    }

    fn verdict(&self, given: Option<usize>) -> Verdict {
        let Estimate { method, particles: tried, log_likelihood, .. } = self.estimate;
        let [_, usual] = if method == Method::Lookahead { LOOKAHEAD_PARTICLES } else { BOOTSTRAP_PARTICLES };
        let wanted = if self.is_thin() { MOST_PARTICLES } else { power_of_two_below(2.0 * self.needed(AIM)) };
        let particles = given.unwrap_or(wanted.max(usual).max(tried).min(self.affordable(CHOSEN_WORK)));
        Verdict {
            choice: Choice { method, particles: Some(particles), precision: self.precision },
            sd: self.sd * (tried as f64 / particles as f64).sqrt(),
            log_likelihood,
        }
    }
}

/// Both estimates of p(y) are unbiased, and both usually fall short when they fail. So the higher one wins.
fn prefers_bootstrap(lookahead: &Trial, bootstrap: &Trial) -> bool {
    let gap = bootstrap.estimate.log_likelihood - lookahead.estimate.log_likelihood;
    let [a, b] = [lookahead, bootstrap].map(|trial| trial.estimate.standard_error.unwrap_or_default());
    let margin = 0.05 + 2.5 * a.hypot(b);
    if lookahead.warns(SEVERAL_MODES) {
        return gap > -SURELY_HIGHER;
    }
    if gap.abs() > margin.min(SURELY_HIGHER) {
        return gap > 0.0;
    }
    match (lookahead.is_good(), bootstrap.is_good()) {
        (true, true) => !lookahead.is_good_at_once() && (gap > 0.0 || bootstrap.work() < lookahead.work()),
        (false, false) => bootstrap.estimate.bound > lookahead.estimate.bound,
        (_, is_bootstrap_good) => is_bootstrap_good,
    }
}

impl Filter {
    /// This filter's choices, with those of `choice`.
    pub(crate) fn choices_with(&self, choice: Choice) -> Choices {
        let Choice { method, particles, precision } = choice;
        Choices {
            method,
            particles,
            precision,
            proposal: Some("bootstrap".into()),
            is_chosen: true,
            ..self.choices.clone()
        }
    }

    /// Chooses at the present parameters. A number of particles that the caller gave is kept.
    pub(crate) fn pilot(&self) -> Result<Verdict> {
        self.pilot_within(PILOT_WORK)
    }

    fn pilot_within(&self, work: f64) -> Result<Verdict> {
        if self.problem.traits.is_linear_gaussian {
            return self.linear_pilot(work);
        }
        self.particle_pilot(work)
    }

    /// For a fit, which asks again as it moves, and finds its own number of particles.
    pub(crate) fn quick_pilot(&self) -> Result<Choice> {
        Ok(self.pilot_within(QUICK_WORK)?.choice)
    }

    fn linear_pilot(&self, work: f64) -> Result<Verdict> {
        let exact = Choice { method: Method::Kalman, particles: None, precision: self.choices.precision };
        let log_likelihood = self.pilot_filter(exact)?.bound(1)?.log_likelihood;
        let kalman = Verdict { choice: exact, sd: 0.0, log_likelihood };
        let wants_particles = self.engine.device() == Device::Gpu;
        if self.choices.gradient.is_some() && !wants_particles {
            return Ok(kalman);
        }
        let choice = Choice { method: Method::Lookahead, particles: Some(FEWEST_PARTICLES), ..exact };
        let is_exact = |estimate: Estimate| {
            let tolerance = AS_EXACT + 1e-7 * log_likelihood.abs();
            estimate.diagnostics.is_empty()
                && estimate.log_estimates.iter().all(|run| (run - log_likelihood).abs() < tolerance)
        };
        // A step's feeds are mostly square matrices, which take the power 3/2 of their size to make.
        let is_cheap = |filter: &Self| {
            let feeds = filter.plan.as_ref().map_or(0, |plan| plan.levels.particle.step_width());
            wants_particles || self.data.steps() as f64 * (feeds as f64).powf(1.5) <= STAND_IN_WORK
        };
        let lookahead = self.can_afford_twist().then(|| self.pilot_filter(choice).ok()).flatten();
        if lookahead.filter(is_cheap).is_some_and(|mut filter| filter.bound(2).is_ok_and(is_exact)) {
            return Ok(Verdict {
                choice: Choice { particles: self.choices.particles.or(choice.particles), ..choice },
                ..kalman
            });
        }
        let particles = wants_particles.then(|| self.particle_pilot(work).ok()).flatten();
        let serves = |verdict: &Verdict| {
            verdict.sd <= TOLERABLE && (verdict.log_likelihood - log_likelihood).abs() < 1.0
        };
        Ok(particles.filter(serves).unwrap_or(kalman))
    }

    fn particle_pilot(&self, work: f64) -> Result<Verdict> {
        if self.problem.is_simulated() {
            return Ok(self
                .refined(Method::Smc, MOST_PARTICLES, None, work)?
                .verdict(self.choices.particles));
        }
        let is_diffuse = self.problem.traits.is_diffuse;
        let look_ahead = |most: usize| self.refined(Method::Lookahead, most, None, work);
        let mut lookahead =
            (is_diffuse || self.can_afford_twist()).then(|| look_ahead(LOOKAHEAD_PARTICLES[1]));
        let rival = lookahead.iter().flatten().find(|trial| trial.is_good_at_once());
        let is_settled = is_diffuse || rival.is_some_and(|trial| trial.is_plain);
        let level = rival.map(|trial| trial.estimate.log_likelihood);
        let bootstrap = (!is_settled).then(|| self.refined(Method::Smc, MOST_PARTICLES, level, work));
        // A look-ahead with a poor twist gets more particles only if the bootstrap filter is poor too.
        let is_bootstrap_easy =
            bootstrap.iter().flatten().any(|trial| trial.is_good() && trial.work() <= PILOT_WORK);
        if level.is_none() && !is_bootstrap_easy && matches!(lookahead, Some(Ok(_))) {
            lookahead = Some(look_ahead(MOST_PARTICLES));
        }
        let winner = match (lookahead, bootstrap) {
            (Some(Ok(lookahead)), Some(Ok(bootstrap))) => {
                if prefers_bootstrap(&lookahead, &bootstrap) {
                    bootstrap
                } else {
                    lookahead
                }
            }
            (Some(Ok(lookahead)), _) => lookahead,
            (lookahead, bootstrap) => bootstrap.or(lookahead).expect("one of the two is always tried")?,
        };
        Ok(winner.verdict(self.choices.particles))
    }

    fn can_afford_twist(&self) -> bool {
        let search = if self.problem.traits.is_linear_gaussian { 1.0 } else { NONLINEAR_SEARCH };
        search * self.data.steps() as f64 * (self.problem.sizes.state as f64).powi(3) <= TWIST_WORK
    }

    fn pilot_filter(&self, choice: Choice) -> Result<Self> {
        let choices =
            Choices { gradient: None, first_replicate: FIRST_REPLICATE, ..self.choices_with(choice) };
        let mut filter = self.like(&self.data, choices)?;
        filter.engine = self.engine.on_cpu();
        Ok(filter)
    }

    /// Runs `method` with more and more particles, up to `most`, until its sd is tolerable or that is out of reach.
    /// `rival` is the log-likelihood of a good look-ahead, which this run only has to check.
    fn refined(&self, method: Method, most: usize, rival: Option<f64>, work: f64) -> Result<Trial> {
        let ([usual, _], replicates) = if method == Method::Lookahead {
            (LOOKAHEAD_PARTICLES, 2 * REPLICATES)
        } else {
            (BOOTSTRAP_PARTICLES, REPLICATES)
        };
        let mut choice =
            Choice { method, particles: Some(FEWEST_PARTICLES), precision: self.choices.precision };
        let plan = self.pilot_filter(choice)?.plan.expect("a particle method has a plan");
        let particle_work = plan.particle_step_work() * (self.data.steps() * REPLICATES) as f64;
        let is_plain = plan.local.as_ref().is_some_and(|local| local.is_plain);
        let mut particles = usual.min(power_of_two_below(work / particle_work));
        loop {
            choice.particles = Some(particles);
            let may_take_f64 = choice.precision != Precision::F64 && self.engine.device() != Device::Gpu;
            let estimate = match self.pilot_filter(choice)?.bound(replicates) {
                Err(error) if error.remedy() == Some(Remedy::Precision) && may_take_f64 => {
                    choice.precision = Precision::F64;
                    continue;
                }
                Err(error) if error.remedy() == Some(Remedy::Particles) => {
                    let more =
                        power_of_two_below((GROWTH * particles as f64).min(PILOT_WORK / particle_work))
                            .min(most);
                    if more <= particles {
                        return Err(error);
                    }
                    particles = more;
                    continue;
                }
                estimate => estimate?,
            };
            let sd = mean_and_variance(&estimate.log_estimates).1.unwrap_or_default().sqrt();
            let trial = Trial { estimate, precision: choice.precision, sd, particle_work, is_plain };
            if trial.warns(ROUNDING) && may_take_f64 {
                choice.precision = Precision::F64;
                continue;
            }
            let wanted = if rival.is_some() { SD_OF_A_CHECK } else { TOLERABLE };
            let needed = trial.needed(wanted);
            let is_check = rival.is_some_and(|rival| trial.estimate.log_likelihood < rival + HINT_OF_A_MODE);
            let is_done = sd <= wanted && !trial.is_thin();
            let budget = work * if is_check { SHARE_OF_A_CHECK } else { 1.0 };
            let is_hopeless = trial.needed(TOLERABLE) > HOPELESS * trial.affordable(CHOSEN_WORK) as f64;
            let growth = if trial.is_thin() { GROWTH } else { (3.0 * needed / particles as f64).min(GROWTH) };
            let more = power_of_two_below(growth * particles as f64).min(trial.affordable(budget)).min(most);
            if is_done || is_hopeless || more <= particles {
                return Ok(trial);
            }
            particles = more;
        }
    }

    /// Under `Method::Auto`, chooses at the present parameters, unless that has been done.
    pub(super) fn settle_choice(&mut self) -> Result<()> {
        if self.settings.method == Method::Auto && self.chosen.is_none() {
            let start = std::time::Instant::now();
            self.adopt(self.pilot()?)?;
            self.chosen.iter_mut().for_each(|chosen| chosen.seconds = start.elapsed().as_secs_f64());
        }
        Ok(())
    }

    pub(super) fn verdict(&self) -> Option<Verdict> {
        self.chosen.as_ref().map(|chosen| chosen.verdict)
    }

    /// Makes `Method::Auto` stand for what a pilot has chosen.
    pub(super) fn adopt(&mut self, verdict: Verdict) -> Result<()> {
        if self.verdict() != Some(verdict) {
            let filter = self.like(&self.data, self.choices_with(verdict.choice))?;
            self.chosen = Some(Box::new(Chosen { filter, verdict, seconds: 0.0 }));
        }
        Ok(())
    }

    /// Says in an estimate what was chosen, if anything, and whether that fell short of its aim.
    pub(super) fn add_choice(&self, estimate: &mut Estimate, replicates: usize) {
        let Some(verdict) = self.verdict() else { return };
        estimate.choice = Some(verdict.choice);
        let sd = verdict.sd.max(estimate.standard_error.unwrap_or(0.0) * (replicates as f64).sqrt() / 2.0);
        // With the caller's own N, no sd was promised.
        if sd > TOLERABLE && self.choices.particles.is_none() && estimate.diagnostics.is_empty() {
            let message = format!(
                "a few seconds' work leaves log p̂ with an sd of about {sd:.1}, where 0.3 was the aim, so \
                 `log_likelihood` is rough and a little low: raise the setting `particles` or the setting `replicates`"
            );
            estimate.warn([Warning::new("noisy", message)]);
        }
    }
}

/// The filter that `Method::Auto` stands for.
pub(super) struct Chosen {
    pub(super) filter: Filter,
    verdict: Verdict,
    /// The time of the pilot, until an estimate has counted it.
    pub(super) seconds: f64,
}
