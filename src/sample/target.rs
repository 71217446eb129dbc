//! The values that are sampled, their unconstrained coordinates θ, and their prior in those.

use super::mixture::Student;
use crate::error::{Result, fail};
use crate::fit::maximum::{Axis, axes_of};
use crate::model::prior::Law;
use crate::model::{Params, Range};
use crate::run::filter::Filter;

const MOST_VALUES: usize = 100;
/// The shares of a normal distribution under one sd below its mean, and under one above.
const SD_SHARES: [f64; 2] = [0.16, 0.84];
/// Tails as heavy as a Cauchy prior's would mostly give values that overflow.
const BROAD_DF: f64 = 3.0;

/// A value is a surprise to its prior if it is in a tail of this share, where the density has fallen by these nats.
const SURPRISING_SHARE: f64 = 1e-3;
const SURPRISING_FALL: f64 = 4.0;

pub(super) struct Target {
    /// Each has its prior's support for a range.
    pub(super) axes: Vec<Axis>,
    pub(super) laws: Vec<Law>,
    pub(super) names: Vec<String>,
    /// The prior's median in θ, and what would be its sd if it were normal there.
    pub(super) centres: Vec<f64>,
    pub(super) widths: Vec<f64>,
    params: Params,
}

/// log(1 + eˣ).
fn softplus(x: f64) -> f64 {
    x.max(0.0) + (-x.abs()).exp().ln_1p()
}

/// With the Jacobian. It is exact even where the value has rounded onto an end, so no probability is lost there.
fn log_density(law: &Law, theta: f64) -> f64 {
    match law.support {
        Range::Real => law.log_density(theta, [f64::INFINITY; 2]),
        Range::Interval(low, high) => {
            let log_width = (high - low).ln();
            let gaps = [log_width - softplus(-theta), log_width - softplus(theta)];
            let value = if theta < 0.0 { low + gaps[0].exp() } else { high - gaps[1].exp() };
            law.log_density(value, gaps) + gaps[0] + gaps[1] - log_width
        }
        _ => law.log_density(theta.exp(), [theta, f64::INFINITY]) + theta,
    }
}

/// The θ under which the prior has this share, by bisection of asinh θ.
fn quantile(axis: Axis, law: &Law, share: f64) -> f64 {
    let (mut low, mut high) = (-340.0_f64, 340.0);
    for _ in 0..80 {
        let middle = 0.5 * (low + high);
        *(if law.below(axis.value(middle.sinh())) < share { &mut low } else { &mut high }) = middle;
    }
    axis.confine(low.sinh())
}

impl Target {
    pub(super) fn new(filter: &Filter) -> Result<Self> {
        let (spec, params) = (filter.problem.model.spec(), filter.params());
        let prior = |entry: usize| spec.params.get(entry).and_then(|own| own.prior.as_ref());
        let lacking = filter.problem.traits.model_params.iter().filter(|&&entry| prior(entry).is_none());
        let lacking: Vec<_> =
            lacking.map(|&entry| &params.entries[entry]).filter(|param| !param.fixed).collect();
        if let Some((network, _)) = lacking.iter().find_map(|param| param.name.split_once('.')) {
            fail!(
                Model,
                "the weights of the network `{network}` can have no prior: hold them with the setting `fix = {network}`"
            );
        } else if !lacking.is_empty() {
            let names: Vec<_> = lacking.iter().map(|param| param.name.as_str()).collect();
            let lines: String =
                lacking.iter().map(|param| format!("\n    {}", spec.line_with_prior(param))).collect();
            fail!(
                Model,
                "a posterior needs a prior for `{}`. Say under [params] what values are plausible, for example as \
                 below, or hold a parameter with `fixed = true`:{lines}",
                names.join("`, `")
            );
        }

        let is_sampled = |entry: usize| !params.entries[entry].fixed && prior(entry).is_some();
        let mut axes = axes_of(params, &(0..params.entries.len()).map(is_sampled).collect::<Vec<_>>());
        if axes.is_empty() {
            fail!(
                Usage,
                "there is nothing to sample: each parameter is fixed or unused, or the model has none"
            );
        } else if axes.len() > MOST_VALUES {
            fail!(
                Limit,
                "there are {} values to sample, and the limit is {MOST_VALUES}: fix some parameters",
                axes.len()
            );
        }
        let mut laws = Vec::new();
        for axis in &mut axes {
            let prior = prior(axis.entry).expect("a sampled parameter has a prior");
            prior.check_shape(&spec.source, &params.entries[axis.entry].shape)?;
            let law = prior.law(&spec.source, axis.at, axis.range)?;
            axis.range = law.support;
            laws.push(law);
        }
        let at = |share| axes.iter().zip(&laws).map(move |(&axis, law)| quantile(axis, law, share));
        let width = |(low, high): (f64, f64)| {
            if low < high { 0.5 * (high - low) } else { 1e-9 * high.abs().max(1.0) }
        };
        let (centres, widths) =
            (at(0.5).collect(), at(SD_SHARES[0]).zip(at(SD_SHARES[1])).map(width).collect());
        let names = axes.iter().map(|axis| axis.label(params)).collect();
        Ok(Self { axes, laws, names, centres, widths, params: params.clone() })
    }

    pub(super) fn len(&self) -> usize {
        self.axes.len()
    }

    /// The model's own values, or the prior's median for one that its prior forbids.
    pub(super) fn start(&self) -> Vec<f64> {
        let start = |(axis, &centre): (&Axis, &f64)| {
            let ([low, high], value) = (axis.range.ends(), self.params.entries[axis.entry].values[axis.at]);
            if low < value && value < high { axis.theta_in(&self.params) } else { centre }
        };
        self.axes.iter().zip(&self.centres).map(start).collect()
    }

    pub(super) fn quantile(&self, axis: usize, share: f64) -> f64 {
        quantile(self.axes[axis], &self.laws[axis], share)
    }

    pub(super) fn log_prior(&self, theta: &[f64]) -> f64 {
        self.laws.iter().zip(theta).map(|(law, &theta)| log_density(law, theta)).sum()
    }

    /// With its gradient, by central differences.
    pub(super) fn log_prior_and_slope(&self, theta: &[f64]) -> (f64, Vec<f64>) {
        let slope = |(axis, &theta): (usize, &f64)| {
            let (law, width) = (&self.laws[axis], self.widths[axis]);
            let step = 1e-4 * if self.axes[axis].is_bounded() { width.min(1.0) } else { width };
            let step = step.max(1e-12 * theta.abs());
            (log_density(law, theta + step) - log_density(law, theta - step)) / (2.0 * step)
        };
        (self.log_prior(theta), theta.iter().enumerate().map(slope).collect())
    }

    /// A vague prior is flat in the value or in its logarithm, so the density must have fallen in both.
    pub(super) fn is_surprising(&self, axis: usize, value: f64) -> bool {
        let (law, centre) = (&self.laws[axis], self.centres[axis]);
        let (theta, stretch) = match law.support {
            Range::Real => (value, 0.0),
            Range::Positive => (value.ln(), value.ln() - centre),
            _ => return false,
        };
        let fall = log_density(law, centre) - log_density(law, theta);
        (law.below(value) - 0.5).abs() > 0.5 - SURPRISING_SHARE && fall.min(fall + stretch) > SURPRISING_FALL
    }

    /// A distribution that covers the prior.
    pub(super) fn broad(&self) -> Student {
        Student::upright(BROAD_DF, self.centres.clone(), &self.widths)
    }

    /// One that covers the values of the same order as `theta`, where a vague prior has few draws.
    pub(super) fn around(&self, theta: &[f64]) -> Student {
        let scale = |(axis, theta): (usize, &f64)| match self.axes[axis].is_bounded() || *theta == 0.0 {
            true => self.widths[axis].min(1.0),
            false => self.widths[axis].min(theta.abs()),
        };
        Student::upright(BROAD_DF, theta.to_vec(), &theta.iter().enumerate().map(scale).collect::<Vec<_>>())
    }

    pub(super) fn params_at(&self, theta: &[f64]) -> Params {
        let mut params = self.params.clone();
        for (axis, &theta) in self.axes.iter().zip(theta) {
            params.entries[axis.entry].values[axis.at] = axis.value(theta);
        }
        params
    }

    /// The numbers in one set of parameters.
    pub(super) fn set_size(&self) -> usize {
        self.params.iter().map(|param| param.values.len()).sum()
    }
}
