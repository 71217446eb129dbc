//! The settings of a call, and the filter that each kind of call makes of them.

use crate::error::Result;
use crate::{
    Data, Device, Engine, Filter, FilterBuilder, FitOptions, Gradient, Method, Mixture, Mixtures, Model,
    Precision, Resampling,
};

/// What a caller says of the method. `None` leaves the choice to the call.
#[derive(Clone, Debug, Default)]
#[allow(missing_docs)]
pub struct Request {
    pub method: Option<Method>,
    pub particles: Option<usize>,
    pub proposal: Option<String>,
    pub resampling: Option<Resampling>,
    pub ess_threshold: Option<f64>,
    pub permutations: Option<usize>,
    pub epsilon: Option<f64>,
    pub tolerance: Option<f64>,
    pub first_replicate: Option<u64>,
    pub precision: Option<Precision>,
    pub mixture: Option<Mixture>,
    pub seed: u64,
}

impl Request {
    /// Gives a builder what the caller said, and no more: the defaults depend on the job.
    pub fn apply<T>(&self, mut builder: FilterBuilder<T>) -> FilterBuilder<T> {
        let choices = &mut builder.choices;
        choices.method = self.method.unwrap_or(choices.method);
        choices.first_replicate = self.first_replicate.unwrap_or(choices.first_replicate);
        choices.precision = self.precision.unwrap_or(choices.precision);
        choices.mixture = self.mixture.unwrap_or(choices.mixture);
        (choices.particles, choices.proposal) = (self.particles, self.proposal.clone());
        (choices.resampling, choices.ess_threshold) = (self.resampling, self.ess_threshold);
        (choices.permutations, choices.epsilon, choices.tolerance) =
            (self.permutations, self.epsilon, self.tolerance);
        builder.seed(self.seed)
    }

    /// The call chooses its method unless it `is_tuned` by settings of its own, by these, or by the model.
    fn build(
        &self,
        (engine, model, data): (&Engine, &Model, &Data),
        is_tuned: bool,
        gradient: Option<Gradient>,
    ) -> Result<Filter> {
        let mut builder = self.apply(engine.filter(model, data));
        let is_tuned = is_tuned
            || self.method.is_some()
            || self.proposal.is_some()
            || self.resampling.is_some()
            || self.permutations.is_some()
            || self.ess_threshold.or(self.epsilon).or(self.tolerance).is_some()
            || model.proposals().contains(&"default");
        if !is_tuned {
            builder = builder.method(Method::Auto);
        }
        builder.choices.gradient = gradient;
        builder.build()
    }

    /// The filter of `bound`. `Some(None)` asks for the method's usual gradient.
    pub fn for_bound(
        &self,
        job: (&Engine, &Model, &Data),
        gradient: Option<Option<Gradient>>,
    ) -> Result<Filter> {
        let usual = match self.method {
            Some(Method::Lookahead | Method::Auto) => Gradient::Path,
            _ => Gradient::Biased,
        };
        let is_tuned = self.particles.is_some() || gradient.is_some();
        self.build(job, is_tuned, gradient.map(|named| named.unwrap_or(usual)))
    }

    /// The filter of `filter`.
    pub fn for_states(&self, job: (&Engine, &Model, &Data), has_draws: bool) -> Result<Filter> {
        self.build(job, self.particles.is_some() && !has_draws, None)
    }

    /// The filter of `fit`.
    pub fn for_fit(
        &self,
        job: (&Engine, &Model, &Data),
        gradient: Option<Gradient>,
        options: &FitOptions,
    ) -> Result<Filter> {
        let is_tuned = self.particles.or(options.batch).is_some()
            || gradient.is_some()
            || options.clip.is_some()
            || options.schedule.is_some();
        self.build(job, is_tuned, gradient)
    }

    /// The filter of `sample`.
    pub fn for_sample(&self, job: (&Engine, &Model, &Data)) -> Result<Filter> {
        self.build(job, false, None)
    }

    /// For a caller's own optimiser or sampler, which needs values and gradients of one method: the settings with
    /// any choice made, and the gradient, which is that of log p(y) where the method has one.
    pub fn settled(
        &self,
        job: (&Engine, &Model, &Data),
        gradient: Option<Gradient>,
    ) -> Result<(Self, Gradient)> {
        let mut filter = self.build(job, gradient.is_some_and(|named| named != Gradient::Path), None)?;
        let mut settled = Self { method: Some(filter.settings.method), ..self.clone() };
        if filter.settings.method == Method::Auto {
            // With a gradient in view, the pilot takes the Kalman filter wherever it can.
            filter.choices.gradient = Some(Gradient::Path);
            let choice = filter.pilot()?.choice;
            (settled.method, settled.particles) = (Some(choice.method), choice.particles);
            (settled.precision, settled.proposal) = (Some(choice.precision), Some("bootstrap".into()));
        }
        let usual = match settled.method {
            Some(Method::Lookahead | Method::Smc) => Gradient::Path,
            Some(Method::Mpf | Method::Tmc | Method::Kalman) => Gradient::Score,
            _ => Gradient::Biased,
        };
        Ok((settled, gradient.unwrap_or(usual)))
    }

    /// One call may serve a loop over methods, so a setting that this one has no use for earns only a note.
    pub fn unused_note(&self, device: Device) -> Option<String> {
        let method = self.method.unwrap_or_default();
        let is_exact = method == Method::Kalman;
        let resamples = !matches!(method, Method::Kalman | Method::Iwvi | Method::Tmc | Method::Ipf);
        let settings = [
            ("resampling", !resamples && self.resampling.is_some()),
            ("ess_threshold", !resamples && self.ess_threshold.is_some()),
            ("proposal", (is_exact || method == Method::Lookahead) && self.proposal.is_some()),
            ("particles", is_exact && self.particles.is_some()),
            ("device = gpu", is_exact && device == Device::Gpu),
        ];
        let unused = settings.iter().filter(|(_, is_unused)| *is_unused);
        let unused: Vec<String> = unused.map(|(name, _)| format!("the setting `{name}`")).collect();
        (!unused.is_empty()).then(|| format!("`{method}` has no use for {}", unused.join(", ")))
    }

    /// Says so if a lattice was asked for, and did not serve every mixture.
    pub fn fallback_note(&self, mixtures: Mixtures) -> Option<String> {
        let Mixtures { lattice, exact } = mixtures;
        match (self.mixture, mixtures.used()) {
            (Some(Mixture::Lattice), None) => {
                Some("this run sums no mixture, so it has no use for the setting `mixture`".into())
            }
            (Some(Mixture::Lattice), _) if exact > 0 => Some(format!(
                "the setting `mixture = lattice` fell back to the exact kernel for {exact} of {} mixtures: a lattice \
                 needs a state of at most 3 coordinates and a cloud that is not too wide for its sd, and does not serve \
                 `ipf` or `dpf`",
                lattice + exact
            )),
            _ => None,
        }
    }
}
