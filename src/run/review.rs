//! Weighs the findings of a job's lanes, and words the warnings that they earn.

use std::collections::BTreeMap;

use super::pareto::TailShape;
use super::watch::{Collapse, Findings, LowestEss, Tail, WATCHED_REPLICATES};
use crate::host::rounding::{Blur, Sample};
use crate::host::series::{Origin, Place};
use crate::host::twist::Trouble;
use crate::method::plan::Plan;
use crate::settings::Method;
use crate::warning::Warning;

/// The bootstrap filter's weights have a ceiling, so their tail only matters while few particles are in it.
const FEW_UNDER_A_CEILING: f64 = 6.0;
/// A low ESS earns a warning if this share of a sequence's replicates had one.
const SHARE_WITH_LOW_ESS: f64 = 0.25;
/// From this sd of log p̂, a few replicates carry the whole mean of p̂.
const WIDE_SPREAD: f64 = 1.5;
/// The error in a log weight, from rounding to half precision, that earns a warning.
const HALF_ERROR: f64 = 0.02;

/// The codes that other code acts on.
pub(crate) const ROUNDING: &str = "f32-rounding";
pub(crate) const SEVERAL_MODES: &str = "several-modes";

/// The findings of the replicates of one sequence.
#[derive(Clone, Debug, Default)]
struct Seen {
    lowest_ess: LowestEss,
    with_low_ess: usize,
    tails: Vec<Tail>,
    collapses: Vec<Collapse>,
    twist: Option<Trouble>,
}

/// The findings of all lanes of one parameter set.
#[derive(Clone, Debug, Default)]
pub(crate) struct Review {
    /// Only the sequences with something to report.
    sequences: BTreeMap<usize, Seen>,
    /// Each with its sequence.
    pub(crate) samples: Vec<(usize, Sample)>,
    /// The largest mean square, in sds, of a cloud that went through half precision.
    pub(crate) f16_mean_square: f64,
}

/// Words warnings for one way of running a model.
#[derive(Clone, Copy)]
pub(crate) struct Adviser<'a> {
    pub(crate) plan: &'a Plan,
    pub(crate) origin: Origin<'a>,
}

impl Review {
    pub(crate) fn add(&mut self, sequence: usize, findings: Findings, particles: usize) {
        let Findings { lowest_ess, tails, collapse, samples, twist } = findings;
        self.samples.extend(samples.into_iter().map(|sample| (sequence, sample)));
        let is_low = particles > 1 && lowest_ess.ess < (1.0 + particles as f64 / 100.0).min(2.0);
        if !is_low && tails.is_empty() && collapse.is_none() && twist.is_none() {
            return;
        }
        let seen = self.sequences.entry(sequence).or_default();
        if lowest_ess.ess < seen.lowest_ess.ess {
            seen.lowest_ess = lowest_ess;
        }
        seen.with_low_ess += usize::from(is_low);
        seen.tails.extend(tails);
        seen.collapses.extend(collapse);
        seen.twist = seen.twist.or(twist);
    }

    /// Each kind of warning once, for the first sequence that earns it.
    pub(crate) fn warnings(&self, adviser: Adviser<'_>, replicates: usize) -> Vec<Warning> {
        let mut warnings: Vec<Warning> = Vec::new();
        let most = replicates.min(WATCHED_REPLICATES).div_ceil(2);
        for (&sequence, seen) in &self.sequences {
            let is_low = seen.with_low_ess as f64 >= SHARE_WITH_LOW_ESS * replicates as f64;
            let low = is_low.then(|| adviser.low_ess(sequence, seen.lowest_ess));
            let tail = adviser.heaviest(&seen.tails, most).filter(|_| !is_low);
            // One particle's children are a collapse too, and are already told of.
            let mut collapses = seen.collapses.clone();
            collapses.retain(|collapse| !is_low || collapse.step != seen.lowest_ess.step + 1);
            collapses.sort_by_key(|collapse| collapse.step);
            let found = [
                low,
                tail.map(|tail| adviser.heavy_tail(sequence, tail)),
                collapses.get(most - 1).map(|&collapse| adviser.collapse(sequence, collapse)),
                seen.twist.map(|trouble| adviser.twist(sequence, trouble)),
            ];
            for warning in found.into_iter().flatten() {
                if warnings.iter().all(|known| known.code != warning.code) {
                    warnings.push(warning);
                }
            }
        }
        warnings.extend(adviser.half_precision(self.f16_mean_square));
        warnings
    }
}

impl<'a> Adviser<'a> {
    fn place(&self, sequence: usize, step: usize) -> Place<'a> {
        Place::new(self.origin, sequence, step)
    }

    /// What would give a better answer for this model. It completes "try …".
    pub(crate) fn remedy(&self) -> &'static str {
        let (problem, method) = (&self.plan.problem, self.plan.settings.method);
        if problem.traits.has_own_params {
            "more particles, or a better-trained proposal"
        } else if problem.traits.is_linear_gaussian {
            "the setting `method = kalman`, which is exact for this model"
        } else if problem.is_simulated() {
            "more particles"
        } else if problem.is_stream {
            "more particles, or run the whole file with the setting `method = auto`"
        } else if problem.traits.is_diffuse {
            "more particles, or a distribution in `initial` for the diffuse one, so that the bootstrap filter can serve"
        } else if self.plan.settings.is_chosen {
            "more particles"
        } else if method == Method::Lookahead {
            "more particles, or the setting `method = auto`, which tries the bootstrap filter too"
        } else {
            "the setting `method = auto`, which tries the `lookahead` filter and picks the number of particles"
        }
    }

    fn low_ess(&self, sequence: usize, LowestEss { ess, step }: LowestEss) -> Warning {
        let place = self.place(sequence, step);
        let message = format!(
            "the effective sample size fell to {ess:.1} of {} at {place}, so one particle carried the estimate \
             there: look for an outlier or a poor parameter, or try {}",
            self.plan.settings.particles,
            self.remedy()
        );
        place.warning("low-ess", message)
    }

    /// The step with the heaviest tail, averaged over the replicates, if at least `most` had a suspect one there.
    fn heaviest(&self, tails: &[Tail], most: usize) -> Option<Tail> {
        // A lone look-ahead run has a stray large weight now and then, which the next step takes back.
        let needs_few = match self.plan.settings.method {
            Method::Lookahead => most == 1,
            _ => !self.plan.problem.traits.is_guided,
        };
        let mut tails = tails.to_vec();
        tails.sort_by_key(|tail| tail.step);
        let of_steps = tails.chunk_by(|a, b| a.step == b.step).filter(|tails| tails.len() >= most);
        let means = of_steps.map(|tails| {
            let mean = |of: fn(&Tail) -> f64| tails.iter().map(of).sum::<f64>() / tails.len() as f64;
            let shape = TailShape { k: mean(|tail| tail.shape.k), hill: mean(|tail| tail.shape.hill) };
            Tail { step: tails[0].step, shape, ess: mean(|tail| tail.ess) }
        });
        let heavy =
            means.filter(|tail| tail.shape.is_heavy() && (!needs_few || tail.ess < FEW_UNDER_A_CEILING));
        heavy.max_by(|a, b| a.shape.k.total_cmp(&b.shape.k))
    }

    fn heavy_tail(&self, sequence: usize, tail: Tail) -> Warning {
        let place = self.place(sequence, tail.step);
        let widen = if self.plan.problem.traits.is_guided { "widen the proposal there, or " } else { "" };
        let message = format!(
            "the weights have a heavy tail at {place} (Pareto k = {:.2}), so the particles miss states that matter, \
             and the result may be off by far more than its error: {widen}try {}",
            tail.shape.k,
            self.remedy()
        );
        place.warning("heavy-tail", message)
    }

    fn collapse(&self, sequence: usize, Collapse { step, coordinate }: Collapse) -> Warning {
        let coordinate = self.plan.problem.model.coordinate(coordinate);
        let place = self.place(sequence, step);
        let message = format!(
            "the particles have collapsed to a few values of {coordinate} by {place}: resampling removes values \
             faster than the transition's noise makes new ones, so the states and the likelihood may be wrong. Try {}",
            self.remedy()
        );
        place.warning("collapse", message)
    }

    fn twist(&self, sequence: usize, trouble: Trouble) -> Warning {
        let remedy = self.remedy();
        match trouble {
            Trouble::NotConverged { step } => {
                let place = self.place(sequence, step);
                let message = format!(
                    "Newton's method did not reach the most probable path, least of all at {place}. The estimate is \
                     still unbiased, but it may vary more than its error shows: try {remedy}"
                );
                place.warning("newton-failed", message)
            }
            Trouble::NoPath => {
                let message = format!(
                    "Newton's method found no path on which the model has finite derivatives, so `lookahead` ran as \
                     the bootstrap filter. The estimate is still unbiased: if it varies much, try {remedy}"
                );
                Warning { sequence: Some(sequence), ..Warning::new("newton-failed", message) }
            }
            Trouble::SeveralModes { step } => {
                let place = self.place(sequence, step);
                let message = format!(
                    "two paths that are far apart at {place} explain the data about equally well, and `lookahead` \
                     follows only one, so the result is likely wrong: try the setting `method = smc` with many particles"
                );
                place.warning(SEVERAL_MODES, message)
            }
        }
    }

    /// Half precision keeps 11 bits of each coordinate.
    fn half_precision(&self, mean_square: f64) -> Option<Warning> {
        let error = (mean_square * self.plan.problem.sizes.state as f64).sqrt() / 2048.0;
        (error > HALF_ERROR).then(|| {
            let message = format!(
                "the cloud is {:.0} sds wide, too wide for f16: log weights may be off by {error:.2} or more; use \
                 the setting `precision = f32`",
                mean_square.sqrt()
            );
            Warning::new("f16-rounding", message)
        })
    }

    pub(crate) fn rounding(&self, place: Place<'_>, blur: Blur) -> Warning {
        let (what, size) = match blur {
            Blur::State { coordinate, size } => (self.plan.problem.model.coordinate(coordinate), size),
            Blur::Observation { size } => ("the observation".to_owned(), size),
        };
        let message = format!(
            "{what} is about {size:.1e} at {place}, and f32 keeps only seven digits, too few for its steps or its \
             noise, so the results may be wrong: subtract its level from the data and the model, or use the \
             setting `precision = f64` on the CPU"
        );
        place.warning(ROUNDING, message)
    }

    /// `spread` is the sd of log p̂ for one sequence.
    pub(crate) fn wide_spread(&self, spread: f64, replicates: usize) -> Option<Warning> {
        // The mean of a log-normal takes about exp(sd²) draws.
        (spread > WIDE_SPREAD && spread * spread > (replicates as f64 / 10.0).ln()).then(|| {
            let message = format!(
                "log p̂ has an sd of {spread:.1} between replicates, too wide to trust `log_likelihood`, which will \
                 be too low: try {}",
                self.remedy()
            );
            Warning::new("wide-spread", message)
        })
    }
}
