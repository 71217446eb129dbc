//! The settings of a filter, chosen one by one.

use std::marker::PhantomData;

use super::engine::Engine;
use super::filter::Filter;
use crate::data::Data;
use crate::error::Result;
use crate::model::Model;
use crate::settings::{Choices, Gradient, Method, Mixture, Precision, Resampling};

/// Sets up a [`Filter`] or a [`Stream`](crate::Stream). Settings that contradict each other are refused by `build`.
#[derive(Debug)]
#[must_use]
pub struct FilterBuilder<Built = Filter> {
    pub(crate) engine: Engine,
    pub(crate) model: Model,
    data: Option<Data>,
    pub(crate) observed: usize,
    pub(crate) choices: Choices,
    built: PhantomData<fn() -> Built>,
}

// A derived one would ask that what is built can be cloned too.
impl<Built> Clone for FilterBuilder<Built> {
    fn clone(&self) -> Self {
        Self {
            choices: self.choices.clone(),
            ..Self::new(&self.engine, &self.model, self.data.clone(), self.observed)
        }
    }
}

impl<Built> FilterBuilder<Built> {
    pub(crate) fn new(engine: &Engine, model: &Model, data: Option<Data>, observed: usize) -> Self {
        Self {
            engine: engine.clone(),
            model: model.clone(),
            data,
            observed,
            choices: Choices::default(),
            built: PhantomData,
        }
    }

    fn with(mut self, change: impl FnOnce(&mut Choices)) -> Self {
        change(&mut self.choices);
        self
    }

    /// The method; [`Method::Mpf`] by default.
    pub fn method(self, method: Method) -> Self {
        self.with(|choices| choices.method = method)
    }

    /// N. By default 1,024; in a fit 256, or 16 when the proposal has parameters of its own.
    pub fn particles(self, particles: usize) -> Self {
        self.with(|choices| choices.particles = Some(particles))
    }

    /// By default systematic, or multinomial under [`Gradient::Unbiased`].
    pub fn resampling(self, resampling: Resampling) -> Self {
        self.with(|choices| choices.resampling = Some(resampling))
    }

    /// Resamples when the effective sample size is below this share of N: 1, the default, is every step, and 0 never.
    pub fn ess_threshold(self, threshold: f64) -> Self {
        self.with(|choices| choices.ess_threshold = Some(threshold))
    }

    /// L, for [`Method::Ipf`]; by default 4, or N if that is less.
    pub fn permutations(self, permutations: usize) -> Self {
        self.with(|choices| choices.permutations = Some(permutations))
    }

    /// The entropic regularisation ε, for [`Method::Dpf`]; 0.5 by default.
    pub fn transport_epsilon(self, epsilon: f64) -> Self {
        self.with(|choices| choices.epsilon = Some(epsilon))
    }

    /// The error allowed in the transport plan's marginal, for [`Method::Dpf`]; 0.001 by default.
    pub fn transport_tolerance(self, tolerance: f64) -> Self {
        self.with(|choices| choices.tolerance = Some(tolerance))
    }

    /// A proposal of the model file, or `bootstrap`. By default the one named `default`, or else `bootstrap`.
    pub fn proposal(self, name: &str) -> Self {
        self.with(|choices| choices.proposal = Some(name.to_owned()))
    }

    /// Makes [`Filter::bound`] estimate this gradient too, and [`Filter::fit`] follow it.
    pub fn gradient(self, gradient: Gradient) -> Self {
        self.with(|choices| choices.gradient = Some(gradient))
    }

    /// The arithmetic; [`Precision::F32`] by default.
    pub fn precision(self, precision: Precision) -> Self {
        self.with(|choices| choices.precision = precision)
    }

    /// How mixture densities are summed; [`Mixture::Auto`] by default.
    pub fn mixture(self, mixture: Mixture) -> Self {
        self.with(|choices| choices.mixture = mixture)
    }

    /// Decides every random number, the networks' first weights included; 0 by default.
    pub fn seed(self, seed: u64) -> Self {
        self.with(|choices| choices.seed = seed)
    }

    /// The number of the first replicate, so that shards of a batch can run apart; 0 by default.
    pub fn first_replicate(self, first: u64) -> Self {
        self.with(|choices| choices.first_replicate = first)
    }
}

impl FilterBuilder<Filter> {
    /// Checks the model against the data and the settings, and plans its steps.
    pub fn build(self) -> Result<Filter> {
        let data = self.data.expect("`Engine::filter` gives the data");
        Filter::new(&self.engine, &self.model, &data, self.choices)
    }
}

impl Engine {
    /// Starts to set up a filter of `data`.
    pub fn filter(&self, model: &Model, data: &Data) -> FilterBuilder<Filter> {
        FilterBuilder::new(self, model, Some(data.clone()), data.columns().len())
    }
}
