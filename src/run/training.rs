//! What a fit asks of a filter.

use super::estimate::log_mean_exp;
use super::filter::{Filter, check_replicates};
use super::job::Streams;
use crate::data::Data;
use crate::error::{Result, fail};
use crate::host::kalman::Kalman;
use crate::model::Params;
use crate::model::formula::Expr;
use crate::model::spec::Start;
use crate::settings::{Choices, Gradient, Method, Resampling, Settings};
use crate::warning::Warning;

const SCORE_PARTICLES: usize = 256;
const PROPOSAL_PARTICLES: usize = 16;
/// About how many gradients a training takes.
const TRAINING_JOBS: usize = 1000;

/// One estimate of the bound and its gradient.
#[derive(Debug, Default)]
pub(crate) struct Slope {
    pub(crate) bound: f64,
    /// For each parameter, in its own units; empty where it is not learnable.
    pub(crate) gradient: Vec<Vec<f64>>,
    /// The variance between replicates, averaged over the learnable values.
    pub(crate) variance: Option<f64>,
}

impl Filter {
    /// The same model and values, with other data or choices.
    pub(crate) fn like(&self, data: &Data, choices: Choices) -> Result<Self> {
        let mut model = self.problem.model.clone();
        model.load_params(&self.params)?;
        Self::new(&self.engine, &model, data, choices)
    }

    /// The same job, with a fit's default particles and gradient.
    pub(crate) fn for_training(&self) -> Result<Self> {
        let (traits, method) = (&self.problem.traits, self.settings.method);
        let has_score = matches!(method, Method::Mpf | Method::Smc | Method::Tmc) && traits.has_mixture();
        let gradient = match self.choices.gradient {
            Some(chosen) => chosen,
            None if method == Method::Lookahead || self.problem.is_simulated() => Gradient::Path,
            None if method == Method::Kalman => Gradient::Score,
            None if has_score && !traits.has_own_params => Gradient::Score,
            None if method == Method::Mpf && self.settings.resampling == Resampling::InverseCdf => {
                Gradient::Unbiased
            }
            None => Gradient::Biased,
        };
        let usual = if traits.has_own_params { PROPOSAL_PARTICLES } else { SCORE_PARTICLES };
        let particles = self.choices.particles.unwrap_or(usual.max(self.choices.permutations.unwrap_or(1)));
        self.like(
            &self.data,
            Choices { particles: Some(particles), gradient: Some(gradient), ..self.choices.clone() },
        )
        .map(|filter| filter.expecting(TRAINING_JOBS))
    }

    /// For the bound alone. `dpf` gives none, so `smc` stands in for it.
    pub(crate) fn for_evaluation(&self, data: &Data) -> Result<Self> {
        let (particles, resampling) = (Some(self.settings.particles), Some(self.settings.resampling));
        let mut choices = Choices { particles, resampling, gradient: None, ..self.choices.clone() };
        if choices.method == Method::Dpf {
            let resampling = resampling.filter(|&scheme| scheme != Resampling::InverseCdf);
            choices = Choices { method: Method::Smc, epsilon: None, tolerance: None, resampling, ..choices };
        }
        self.like(data, choices)
    }

    /// Refuses to learn from a column with no values: if there is no other, or a parameter belongs to it alone.
    pub(crate) fn check_values(&self) -> Result<()> {
        let (empty, columns) = (self.data.empty_columns(), self.data.columns());
        let Some(&first) = empty.first() else { return Ok(()) };
        let fault = format!("every value is missing in the column `{}`", columns[first].escape_debug());
        if empty.len() == columns.len() {
            fail!(Data, "{fault}, so there is nothing to fit");
        }
        let outline = self.problem.lowering().outline()?;
        for (index, param) in self.problem.declared.iter().enumerate().filter(|(_, param)| !param.fixed) {
            let effect = outline.effect(crate::graph::Input::Param(index), 0..param.values.len());
            let is_idle =
                [true, false].map(|is_first| effect.is_idle(is_first, |column| empty.contains(&column)));
            if is_idle == [true; 2] || self.problem.model.has_axis_of_columns(index) {
                fail!(
                    Data,
                    "{fault}, so `{}` cannot be fitted: leave the column out with the setting `exclude`, or fix the \
                     parameter",
                    param.name
                );
            }
        }
        Ok(())
    }

    /// Refuses to learn a value that must stay a whole number.
    pub(crate) fn check_whole_numbers(&self) -> Result<()> {
        let Some((index, span)) = self.problem.traits.flow.in_trials else { return Ok(()) };
        let name = &self.params.entries[index].name;
        Err(self.problem.model.spec().source.error(
            span,
            format!(
                "this number of trials must be whole, but it moves with `{name}`, which is learned: give that \
                 `fixed = true`, or put `round(…)` around the count that it gives"
            ),
        ))
    }

    fn names_of(&self, params: &[usize]) -> Vec<String> {
        params.iter().map(|&index| format!("`{}`", self.problem.declared.entries[index].name)).collect()
    }

    /// For a fit, which cannot follow a likelihood that jumps.
    pub(crate) fn stepwise(&self) -> Option<Warning> {
        let names = self.names_of(&self.problem.traits.flow.stepwise);
        let message = format!(
            "a comparison, `floor` or `round` can make the likelihood jump with {}, and a fit sees no jumps: try fixed \
             values and compare their likelihoods, or soften the step with `sigmoid`",
            names.join(", ")
        );
        (!names.is_empty()).then(|| Warning::new("stepwise", message))
    }

    /// For a gradient of a model in which learned parameters pass through a jump.
    pub(crate) fn missed_jumps(&self) -> Option<Warning> {
        let holds_states = self.settings.gradient == Some(Gradient::Score);
        let names = self.names_of(self.problem.traits.flow.missed(holds_states));
        let message = format!(
            "the gradient for {} misses the jumps of a comparison, `floor` or `round`, so it may be wrong: fit with the \
             setting `method = auto`, which takes differences of the likelihood there, or draw the jump, as with `bernoulli`",
            names.join(", ")
        );
        (!names.is_empty()).then(|| Warning::new("missed-jumps", message))
    }

    /// Along the bootstrap filter's paths, chaos gives a gradient that no likelihood of this size could have.
    pub(super) fn wild_gradient(&self, params: &Params, gradient: &Params, bound: f64) -> Option<Warning> {
        const MOST_RISE: f64 = 1e4;
        let is_wild = |slopes: &&crate::Param| {
            let values = params.get(&slopes.name).map_or(&[][..], |param| &param.values);
            let mut rises = slopes.values.iter().zip(values).map(|(slope, value)| (slope * value).abs());
            rises.any(|rise| rise > MOST_RISE * (bound.abs() + self.data.steps() as f64))
        };
        let follows_paths =
            (self.settings.method, self.settings.gradient) == (Method::Smc, Some(Gradient::Path));
        let message = format!(
            "the gradient for `{}` is too large to be that of log p(y): nearby paths part, as in a chaotic model. Fit \
             with the setting `method = auto`, which takes differences of the likelihood there",
            gradient.iter().filter(|_| follows_paths).find(is_wild)?.name
        );
        Some(Warning::new("wild-gradient", message))
    }

    /// log p̂ of all the data, as [`Self::slope`] gives it, or else [`Self::weighed_slope`].
    pub(crate) fn level(
        &mut self,
        params: &Params,
        first_replicate: u64,
        replicates: usize,
        is_weighed: bool,
    ) -> Result<f64> {
        let sequences: Vec<usize> = (0..self.data.sequences()).collect();
        let mean = |runs: &[f64]| {
            if is_weighed { log_mean_exp(runs) } else { runs.iter().sum::<f64>() / replicates as f64 }
        };
        let outcomes = self.run(&[params], &sequences, first_replicate, replicates, Streams::Consecutive)?;
        Ok(outcomes[0].log_estimates.chunks(replicates).map(mean).sum())
    }

    pub(crate) fn data(&self) -> &Data {
        &self.data
    }

    pub(crate) fn seed(&self) -> u64 {
        self.choices.seed
    }

    pub(crate) fn first_replicate(&self) -> u64 {
        self.choices.first_replicate
    }

    pub(crate) fn gradient_kind(&self) -> Option<Gradient> {
        self.settings.gradient
    }

    pub(crate) fn has_own_proposal_params(&self) -> bool {
        self.problem.traits.has_own_params
    }

    pub(crate) fn holds_ancestors(&self) -> bool {
        self.settings.resamples() && self.settings.method != Method::Dpf
    }

    /// For each parameter: whether it is free, and the gradient reaches it.
    pub(crate) fn learnable(&self) -> Vec<bool> {
        let levels =
            self.plan.as_ref().map(|plan| &*plan.levels).or(self.kalman.as_deref().map(Kalman::levels));
        let reached = levels.map_or(&[][..], |levels| &levels.gradients);
        (0..self.params.entries.len()).map(|index| reached.iter().any(|&(param, _)| param == index)).collect()
    }

    /// The settings and formulas that a resumed fit must share. Checkpoints hold this text, so it must not change.
    pub(crate) fn fingerprint(&self) -> String {
        let settings = &self.settings;
        format!(
            "method {}, particles {}, resampling {}, ess-threshold {}, permutations {}, epsilon {}, tolerance {}, \
             gradient {}, precision {}, proposal {}, formulas {}",
            settings.method,
            settings.particles,
            settings.resampling,
            settings.ess_threshold,
            settings.permutations,
            settings.epsilon,
            settings.tolerance,
            settings.gradient.unwrap_or(Gradient::Biased),
            settings.precision,
            self.problem.proposal_name(),
            self.formula_texts(),
        )
    }

    /// The same for a climb, which chooses whatever the caller did not.
    pub(crate) fn fingerprint_as_asked(&self) -> String {
        let Settings { method, resampling, ess_threshold, precision, .. } = self.settings;
        let particles = self.choices.particles.map_or("as needed".to_owned(), |count| count.to_string());
        format!(
            "method {method}, particles {particles}, resampling {resampling}, ess-threshold {ess_threshold}, \
             precision {precision}, formulas {}",
            self.formula_texts()
        )
    }

    fn formula_texts(&self) -> String {
        let spec = self.problem.model.spec();
        let (crate::model::spec::Start::Initial(start) | crate::model::spec::Start::Origin(start)) =
            &spec.start;
        let formulas =
            [start, &spec.transition, &spec.observation].into_iter().chain(self.problem.proposal());
        let formulas = formulas.chain(spec.lets.iter().map(|(_, formula)| formula));
        let mut texts: Vec<String> =
            formulas.map(|formula| spec.source.text(formula.span).split_whitespace().collect()).collect();
        texts.extend(spec.diffuse.iter().map(|(k, _)| format!("diffuse:{k}")));
        texts.extend(
            spec.networks.iter().map(|network| format!("{}:{}", network.name, network.activation as u8)),
        );
        texts.join(";")
    }

    /// Each formula under its role or name, which `fingerprint` leaves out. Checkpoints hold this text too.
    pub(crate) fn model_outline(&self) -> String {
        let spec = self.problem.model.spec();
        let text = |formula: &Expr| spec.source.text(formula.span).split_whitespace().collect::<String>();
        let start = if matches!(spec.start, Start::Origin(_)) { "origin" } else { "initial" };
        let mut lets: Vec<String> =
            spec.lets.iter().map(|(name, formula)| format!("{name} = {}", text(formula))).collect();
        lets.sort();
        let inputs = spec.data.inputs.join(" ");
        let names: String = spec.data.states.iter().map(|name| format!(" {name}")).collect();
        format!("state {}{names}, {start}, inputs [{inputs}], {}", self.problem.sizes.state, lets.join(", "))
            + &spec.simulator_outline()
    }

    /// The log of the mean of p̂, and the gradient with each replicate weighed by its p̂, summed over `sequences`.
    /// Both are consistent as the replicates grow, whatever N is: a run that lost the state hardly counts.
    pub(crate) fn weighed_slope(
        &mut self,
        params: &Params,
        sequences: &[usize],
        first_replicate: u64,
        replicates: usize,
    ) -> Result<Slope> {
        check_replicates(replicates)?;
        let gradient = params.iter().map(|param| vec![0.0; param.values.len()]).collect();
        let mut slope = Slope { bound: 0.0, gradient, variance: None };
        for &sequence in sequences {
            let runs =
                self.run(&vec![params; replicates], &[sequence], first_replicate, 1, Streams::Consecutive)?;
            let mean = log_mean_exp(&runs.iter().map(|run| run.log_estimates[0]).collect::<Vec<_>>());
            slope.bound += mean;
            for run in runs {
                let weight = (run.log_estimates[0] - mean).exp() / replicates as f64;
                for (sums, values) in slope.gradient.iter_mut().zip(run.gradient) {
                    sums.iter_mut().zip(values).for_each(|(sum, value)| *sum += weight * value);
                }
            }
        }
        Ok(slope)
    }

    /// The bound and gradient at `params`, summed over `sequences` and averaged over the replicates.
    pub(crate) fn slope(
        &mut self,
        params: &Params,
        sequences: &[usize],
        first_replicate: u64,
        replicates: usize,
        variance: bool,
        out: &mut Slope,
    ) -> Result<()> {
        check_replicates(replicates)?;
        if let Some(kalman) = &mut self.kalman {
            let (values, gradient) = kalman.slope(params, &self.data, sequences)?;
            *out = Slope {
                bound: values.iter().sum(),
                gradient,
                variance: (variance && replicates > 1).then_some(0.0),
            };
            return Ok(());
        }
        // Gradients are kept apart by set, so for their variance each replicate is a set of its own.
        let sets = if variance { replicates } else { 1 };
        let mut outcomes = self.run(
            &vec![params; sets],
            sequences,
            first_replicate,
            replicates / sets,
            Streams::Consecutive,
        )?;
        let scale = 1.0 / replicates as f64;
        out.bound = outcomes.iter().flat_map(|outcome| &outcome.log_estimates).sum::<f64>() * scale;
        out.gradient =
            if sets > 1 { outcomes[0].gradient.clone() } else { std::mem::take(&mut outcomes[0].gradient) };
        for outcome in &outcomes[1..] {
            out.gradient
                .iter_mut()
                .flatten()
                .zip(outcome.gradient.iter().flatten())
                .for_each(|(sum, value)| *sum += value);
        }
        if replicates > 1 {
            out.gradient.iter_mut().flatten().for_each(|value| *value *= scale);
        }
        out.variance = (sets > 1).then(|| {
            let pairs = outcomes
                .iter()
                .flat_map(|outcome| outcome.gradient.iter().flatten().zip(out.gradient.iter().flatten()));
            let count: usize = out.gradient.iter().map(Vec::len).sum();
            pairs.map(|(value, mean)| (value - mean).powi(2)).sum::<f64>()
                / ((sets - 1) * count.max(1)) as f64
        });
        Ok(())
    }
}
