//! The result of a run.

use super::chains::rows_of;
use super::diagnostics::Marginal;
use super::draws::Draws;
use super::evidence::Evidence;
use super::sampler::{Phase, Sampler};
use crate::error::Result;
use crate::model::prior::Law;
use crate::run::pilot::Choice;
use crate::settings::Method;
use crate::warning::{Warning, messages};

/// Draws from the posterior of the parameters, and the evidence.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Posterior {
    /// Those after the warm-up. [`Filter::states_over`](crate::Filter::states_over) takes them.
    pub draws: Draws,
    /// The log p̂ that each draw was accepted with. Under a particle method it is noisy, and a little high.
    pub log_likelihoods: Vec<f64>,
    /// For each value that was sampled.
    pub summary: Vec<Marginal>,
    /// Whether each has effective sample sizes of 400 and an R̂ under 1.01.
    pub converged: bool,
    /// log p(y), with the parameters integrated over their prior; `None` if no proposed point was possible.
    pub log_evidence: Option<f64>,
    /// Its standard error.
    pub log_evidence_error: Option<f64>,
    /// The method that ran.
    pub method: Method,
    /// The particles in each run; 0 for [`Method::Kalman`].
    pub particles: usize,
    /// The sd of log p̂ over the posterior.
    pub log_likelihood_sd: f64,
    /// The share of the chains' moves that was accepted.
    pub acceptance: f64,
    /// How many of those moves were rejected because the model is undefined there.
    pub undefined: u64,
    /// Estimates of the likelihood, with those of the warm-up and those before a resume.
    pub evaluations: u64,
    /// What the chains ran on.
    pub device: String,
    /// How long the call took, warm-up included.
    pub seconds: f64,
    /// What [`Method::Auto`] chose, if it was asked to.
    pub choice: Option<Choice>,
    /// Advice that the user should see.
    pub warnings: Vec<String>,
    /// The same advice, each with its code.
    pub diagnostics: Vec<Warning>,
    /// What is worth knowing about the posterior. These are no reason to doubt it.
    pub notes: Vec<String>,
    /// For each value.
    #[cfg_attr(not(feature = "report"), expect(dead_code))]
    pub(crate) priors: Vec<Law>,
}

impl Sampler<'_> {
    pub(super) fn table(&self) -> Draws {
        let rows = rows_of(&self.rows, self.target.len());
        let values = rows
            .flat_map(|row| self.target.axes.iter().zip(row.theta).map(|(axis, &theta)| axis.value(theta)));
        Draws { names: self.target.names.clone(), chains: self.rows.len(), values: values.collect() }
    }

    /// `None` unless the run is over.
    pub(super) fn posterior(mut self) -> Result<Option<Posterior>> {
        let (Phase::Draw(run), None) = (self.state.phase.clone(), self.goal) else { return Ok(None) };
        let (draws, effort) = (self.table(), self.state.effort);
        let summary = draws.summary();
        let evidence = Evidence::of(&self.rows, self.target.len());
        let total = |of: fn(&super::chains::Chain) -> u64| run.chains.iter().map(of).sum::<u64>();
        let mut posterior = Posterior {
            draws,
            log_likelihoods: rows_of(&self.rows, self.target.len()).map(|row| row.log_likelihood).collect(),
            converged: summary.iter().all(Marginal::is_converged) && !run.tuning.is_cut_short,
            summary,
            log_evidence: evidence.as_ref().map(|evidence| evidence.log),
            log_evidence_error: evidence.as_ref().map(|evidence| evidence.error),
            method: effort.method,
            particles: effort.choice().particles.unwrap_or(0),
            log_likelihood_sd: run.tuning.noise.variance.sqrt(),
            acceptance: total(|chain| chain.accepted) as f64 / total(|chain| chain.moves) as f64,
            undefined: total(|chain| chain.undefined),
            evaluations: self.evaluations(),
            device: String::new(),
            seconds: 0.0,
            choice: (self.asked.settings.method == Method::Auto).then(|| effort.choice()),
            warnings: Vec::new(),
            diagnostics: std::mem::take(&mut self.warnings),
            notes: Vec::new(),
            priors: self.target.laws.clone(),
        };
        self.review(&run, evidence.as_ref(), &mut posterior)?;
        let (warnings, seconds) = (messages(&posterior.diagnostics), self.started.elapsed().as_secs_f64());
        Ok(Some(Posterior { warnings, seconds, ..posterior }))
    }
}
