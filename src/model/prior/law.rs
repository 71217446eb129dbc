//! The prior of one value: a distribution, cut to a range.

use std::f64::consts::{PI, SQRT_2, TAU};

use libm::{erfc, lgamma};

use super::tails::{beta_tails, gamma_tails, log_beta};
use crate::model::params::Range;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Family {
    Normal,
    Lognormal,
    HalfNormal,
    StudentT,
    Gamma,
    Exponential,
    Beta,
    Uniform,
}

impl Family {
    /// Each with its word, and those of its arguments.
    pub(super) const ALL: [(Self, &str, &[&str]); 8] = [
        (Self::Normal, "normal", &["mean", "sd"]),
        (Self::Lognormal, "lognormal", &["log_mean", "log_sd"]),
        (Self::HalfNormal, "half_normal", &["sd"]),
        (Self::StudentT, "student_t", &["df", "mean", "scale"]),
        (Self::Gamma, "gamma", &["shape", "rate"]),
        (Self::Exponential, "exponential", &["rate"]),
        (Self::Beta, "beta", &["a", "b"]),
        (Self::Uniform, "uniform", &["low", "high"]),
    ];
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Law {
    /// Neither `HalfNormal` nor `Exponential`, which are cases of others.
    family: Family,
    arguments: [f64; 3],
    /// Where both the distribution and the range allow values.
    pub(crate) support: Range,
    /// The probability of the support, before the cut.
    mass: f64,
    /// The terms of the log density that no value changes.
    constant: f64,
}

impl Law {
    /// The error completes a message that points at the prior.
    pub(super) fn new(family: Family, arguments: [f64; 3], range: Range) -> Result<Self, String> {
        let names = Family::ALL.iter().find(|entry| entry.0 == family).map_or(&[][..], |entry| entry.2);
        let is_location = |name: &str| matches!(name, "mean" | "log_mean" | "low" | "high");
        if let Some((name, value)) =
            names.iter().zip(arguments).find(|(name, value)| !is_location(name) && *value <= 0.0)
        {
            return Err(format!("the prior's `{name}` must be positive, but it is {value}"));
        }
        let [a, b, _] = arguments;
        let own = match family {
            Family::Uniform if a >= b || !(b - a).is_finite() => {
                return Err("the prior's `low` must be below its `high`, by a finite width".into());
            }
            Family::Uniform => [a, b],
            Family::Beta => [0.0, 1.0],
            Family::Normal | Family::StudentT => Range::Real.ends(),
            _ => Range::Positive.ends(),
        };
        let (low, high) = (own[0].max(range.ends()[0]), own[1].min(range.ends()[1]));
        let support = match (low.is_finite(), high.is_finite()) {
            (false, _) => Range::Real,
            (true, false) => Range::Positive,
            (true, true) => Range::Interval(low, high),
        };
        let (family, arguments) = match family {
            Family::HalfNormal => (Family::Normal, [0.0, a, 0.0]),
            Family::Exponential => (Family::Gamma, [1.0, a, 0.0]),
            _ => (family, arguments),
        };
        let mut law = Self { family, arguments, support, mass: 1.0, constant: 0.0 };
        law.mass = if low.next_up() < high { law.uncut_between(low, high) } else { 0.0 };
        let [a, b, c] = arguments;
        law.constant = -law.mass.ln()
            + match family {
                Family::StudentT => lgamma(0.5 * (a + 1.0)) - lgamma(0.5 * a) - 0.5 * (a * PI).ln() - c.ln(),
                Family::Gamma => a * b.ln() - lgamma(a),
                Family::Beta => -log_beta(a, b),
                Family::Uniform => -(b - a).ln(),
                _ => -b.ln() - 0.5 * TAU.ln(),
            };
        match law.constant.is_finite() {
            true => Ok(law),
            false => Err("this prior gives no probability to the parameter's `range`".into()),
        }
    }

    /// The probabilities below and above `x`, before the cut. Each is precise where it is small.
    fn tails(&self, x: f64) -> [f64; 2] {
        let [a, b, c] = self.arguments;
        let normal = |z: f64| [0.5 * erfc(-z / SQRT_2), 0.5 * erfc(z / SQRT_2)];
        match self.family {
            _ if x.is_infinite() => [f64::from(x > 0.0), f64::from(x < 0.0)],
            Family::Lognormal => normal((x.ln() - a) / b),
            Family::StudentT => {
                let square = ((x - b) / c).powi(2).min(f64::MAX);
                let outer = 0.5 * beta_tails(0.5 * a, 0.5, [a, square].map(|part| part / (a + square)))[0];
                if x < b { [outer, 1.0 - outer] } else { [1.0 - outer, outer] }
            }
            Family::Gamma => gamma_tails(a, b * x),
            Family::Beta => beta_tails(a, b, [x, 1.0 - x]),
            Family::Uniform => [(x - a) / (b - a), (b - x) / (b - a)],
            _ => normal((x - a) / b),
        }
    }

    fn uncut_between(&self, low: f64, high: f64) -> f64 {
        let (low, high) = (self.tails(low), self.tails(high));
        if low[0] < 0.5 { high[0] - low[0] } else { low[1] - high[1] }
    }

    /// The probability of the values under `x`, which lies in the support.
    pub(crate) fn below(&self, x: f64) -> f64 {
        self.uncut_between(self.support.ends()[0], x) / self.mass
    }

    /// `log_gaps` are the logarithms of the distances from `x` to the ends of the support. A vague gamma or beta
    /// has much of its probability where `x` itself has rounded onto an end.
    pub(crate) fn log_density(&self, x: f64, log_gaps: [f64; 2]) -> f64 {
        let ([a, b, c], [low, high]) = (self.arguments, self.support.ends());
        let log = || if low == 0.0 { log_gaps[0] } else { x.ln() };
        self.constant
            + match self.family {
                Family::Lognormal => -0.5 * ((log() - a) / b).powi(2) - log(),
                Family::StudentT => -0.5 * (a + 1.0) * (((x - b) / c).powi(2) / a).ln_1p(),
                Family::Gamma => (a - 1.0) * log() - b * x,
                Family::Beta => {
                    (a - 1.0) * log() + (b - 1.0) * if high == 1.0 { log_gaps[1] } else { (-x).ln_1p() }
                }
                Family::Uniform => 0.0,
                _ => -0.5 * ((x - a) / b).powi(2),
            }
    }
}
