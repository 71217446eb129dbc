//! One learned value, and the unconstrained coordinate θ that stands for it.
//!
//! Each value has a coordinate to itself, a Cholesky factor's too, so that any one can be held at an end of its
//! range or along a profile while the others move.

use crate::fit::coordinates::{constrain_interval, unconstrain_interval};
use crate::model::{Params, Range};

/// Squares of a positive value, and of its inverse, stay finite.
const LARGEST_LOG: f64 = 300.0;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Axis {
    pub(crate) entry: usize,
    /// Among the parameter's values.
    pub(crate) at: usize,
    /// Never `Cholesky`.
    pub(crate) range: Range,
}

/// The values of the parameters that are `wanted`, but for the zeros of a Cholesky factor.
pub(crate) fn axes_of(params: &Params, wanted: &[bool]) -> Vec<Axis> {
    let mut axes = Vec::new();
    for (entry, param) in params.iter().enumerate().filter(|&(entry, _)| wanted[entry]) {
        let axis = |at| Some(Axis { entry, at, range: param.range.of_value(&param.shape, at)? });
        axes.extend((0..param.values.len()).filter_map(axis));
    }
    axes
}

impl Axis {
    /// Whether θ is a logarithm or a logit, whose steps have a size of their own.
    pub(crate) fn is_bounded(self) -> bool {
        self.range != Range::Real
    }

    /// The ends of the value's range.
    pub(super) fn ends(self) -> [f64; 2] {
        self.range.ends()
    }

    /// Keeps `theta` from where its value would round onto an end.
    pub(crate) fn confine(self, theta: f64) -> f64 {
        match self.range {
            Range::Real => theta,
            Range::Interval(low, high) => {
                let mut theta = [theta.clamp(-LARGEST_LOG, LARGEST_LOG)];
                constrain_interval(&mut theta, low, high, &mut [0.0]);
                theta[0]
            }
            _ => theta.clamp(-LARGEST_LOG, LARGEST_LOG),
        }
    }

    pub(crate) fn value(self, theta: f64) -> f64 {
        match self.range {
            Range::Real => theta,
            Range::Interval(low, high) => {
                let mut value = [0.0];
                constrain_interval(&mut [theta], low, high, &mut value);
                value[0]
            }
            _ => self.confine(theta).exp(),
        }
    }

    /// The derivative of the value by θ.
    pub(super) fn stretch(self, value: f64) -> f64 {
        match self.range {
            Range::Real => 1.0,
            Range::Interval(low, high) => (value - low) * ((high - value) / (high - low)),
            _ => value,
        }
    }

    pub(crate) fn theta_in(self, params: &Params) -> f64 {
        let value = params.entries[self.entry].values[self.at];
        self.confine(match self.range {
            Range::Real => value,
            Range::Interval(low, high) => unconstrain_interval(value, low, high),
            _ => value.ln(),
        })
    }

    /// Such as `q` or `A[0][1]`.
    pub(crate) fn label(self, params: &Params) -> String {
        params.entries[self.entry].label(self.at)
    }
}
