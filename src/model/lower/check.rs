//! Conditions on values that are only known when the model runs.

use super::Lowering;
use crate::graph::{Func, Graph, Id};
use crate::model::source::Span;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Condition {
    Positive,
    NotNegative,
    Zero,
    NotZero,
    /// For a value that is NaN or infinite where the rule is broken, and that no user would recognise.
    Finite,
    /// For the outcome of a test. The rule is then the whole message, and says what is wrong.
    Holds,
    Probability,
    /// Above the one and below the other.
    Between(f64, f64),
    /// A whole number, 0 or more.
    Count,
    /// A whole number below this.
    Index(usize),
    /// Symmetric and positive semi-definite.
    Covariance,
    /// Lower triangular, with no negative number on the diagonal.
    Factor,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Check {
    pub(crate) value: Id,
    pub(crate) condition: Condition,
    pub(crate) span: Span,
    /// The rule in words, such as "the sd must be positive".
    pub(crate) rule: String,
    /// What the message ends with: empty, or a way out.
    pub(crate) remedy: &'static str,
    /// The coordinates of `value` are cells of the data, and they are to blame.
    pub(crate) about_data: bool,
}

/// A correlation matrix whose least eigenvalue is above minus this, for each coordinate, is singular but for rounding.
const ROUNDING: f64 = 1e-13;

fn is_semi_definite(matrix: &[f64]) -> bool {
    let n = matrix.len().isqrt();
    let sd = |k: usize| matrix[k * (n + 1)].sqrt();
    let correlation = |k: usize, l: usize| match matrix[k * n + l] {
        variance if k == l && variance >= 0.0 => 1.0 + ROUNDING * n as f64,
        0.0 => 0.0,
        covariance => covariance / sd(k) / sd(l),
    };
    let correlations = nalgebra::DMatrix::from_fn(n, n, correlation);
    correlations.iter().all(|value| value.is_finite()) && correlations.cholesky().is_some()
}

impl Condition {
    /// The first coordinate of `values` that breaks the condition.
    pub(crate) fn broken_at(self, values: &[f64]) -> Option<usize> {
        let n = values.len().isqrt();
        let holds = |(k, &value): (usize, &f64)| match self {
            _ if !value.is_finite() => false,
            Self::Positive | Self::Holds => value > 0.0,
            Self::NotNegative => value >= 0.0,
            Self::Zero => value == 0.0,
            Self::NotZero => value != 0.0,
            Self::Finite => true,
            Self::Probability => (0.0..=1.0).contains(&value),
            Self::Between(low, high) => low < value && value < high,
            Self::Count => value >= 0.0 && value.fract() == 0.0,
            Self::Index(length) => (0.0..length as f64).contains(&value) && value.fract() == 0.0,
            Self::Factor if k / n == k % n => value >= 0.0,
            Self::Factor => k / n > k % n || value == 0.0,
            Self::Covariance => {
                let scale = (values[k / n * (n + 1)] * values[k % n * (n + 1)]).abs().sqrt();
                (value - values[k % n * n + k / n]).abs() <= 1e-4 * scale
            }
        };
        let broken = values.iter().enumerate().position(|entry| !holds(entry));
        broken.or_else(|| (self == Self::Covariance && !is_semi_definite(values)).then_some(0))
    }

    /// A number that meets it, unless it is about a matrix.
    pub(super) fn example(self) -> Option<f64> {
        match self {
            Self::Zero | Self::Index(_) => Some(0.0),
            Self::Finite | Self::Covariance | Self::Factor => None,
            Self::Between(low, high) => Some(low.midpoint(high)),
            _ => Some(1.0),
        }
    }

    /// Positive in the coordinates of `value` that break it, and else 0. Shaders have no NaN to carry the news.
    pub(crate) fn breaches(self, graph: &mut Graph, value: Id) -> Id {
        let zero = graph.number(0.0);
        let fractional = |graph: &mut Graph| {
            let whole = graph.map(Func::Floor, &[value]);
            graph.map(Func::Greater, &[value, whole])
        };
        let excess = match self {
            // These two are broken by NaN as well.
            Self::Positive | Self::Holds | Self::NotZero => {
                let size = if self == Self::NotZero { graph.map(Func::Abs, &[value]) } else { value };
                let positive = graph.map(Func::Greater, &[size, zero]);
                return graph.complement(positive);
            }
            Self::Zero => graph.map(Func::Greater, &[value, zero]),
            Self::Probability => graph.with_number(Func::Greater, value, 1.0),
            Self::Between(low, high) => {
                let [low, high] = [low, high].map(|end| graph.number(end));
                let [above, below] =
                    [[value, low], [high, value]].map(|pair| graph.map(Func::Greater, &pair));
                let within = graph.mul(above, below);
                return graph.complement(within);
            }
            Self::Count => fractional(graph),
            Self::Index(length) => {
                let terms = [fractional(graph), graph.with_number(Func::Greater, value, length as f64 - 1.0)];
                graph.total(&terms)
            }
            // The last three are never asked of a value that varies by particle.
            Self::NotNegative | Self::Finite | Self::Covariance | Self::Factor => zero,
        };
        let negative = graph.map(Func::Greater, &[zero, value]);
        graph.add(negative, excess)
    }
}

impl Check {
    /// For a value that varies by particle: positive if any coordinate breaks the condition.
    pub(crate) fn violations(&self, graph: &mut Graph) -> Id {
        let broken = self.condition.breaches(graph, self.value);
        graph.sum(broken)
    }
}

impl Lowering<'_> {
    pub(super) fn require(&mut self, value: Id, condition: Condition, span: Span, rule: &str) {
        self.require_or(value, condition, span, rule, "");
    }

    pub(super) fn require_or(
        &mut self,
        value: Id,
        condition: Condition,
        span: Span,
        rule: &str,
        remedy: &'static str,
    ) {
        let value = match condition {
            Condition::Positive | Condition::NotNegative | Condition::NotZero => {
                self.graph.sign_source(value)
            }
            _ => Some(value),
        };
        if let Some(value) = value {
            self.push_check(Check {
                value,
                condition,
                span,
                rule: rule.to_owned(),
                remedy,
                about_data: false,
            });
        }
    }

    /// For a message that tells the value itself, and not one with the same sign.
    pub(super) fn require_as_written(
        &mut self,
        value: Id,
        condition: Condition,
        span: Span,
        rule: String,
        remedy: &'static str,
    ) {
        self.push_check(Check { value, condition, span, rule, remedy, about_data: false });
    }

    pub(super) fn require_of_data(&mut self, value: Id, condition: Condition, span: Span, rule: &str) {
        self.push_check(Check {
            value,
            condition,
            span,
            rule: rule.to_owned(),
            remedy: "",
            about_data: true,
        });
    }

    /// A check within a branch of `where` holds wherever that is not taken.
    fn push_check(&mut self, mut check: Check) {
        if let Some((example, taken)) =
            check.condition.example().zip(self.taken(self.graph[check.value].width))
        {
            if self.is_sure(check.value, check.condition) {
                return;
            }
            let operands = [taken, check.value, self.graph.number(example)];
            check.value = self.graph.map(Func::Select, &operands);
        }
        if !self.checks.iter().any(|known| (known.value, known.condition) == (check.value, check.condition)) {
            self.checks.push(check);
        }
    }

    /// Whether the formula of `value` shows that it meets `condition`.
    pub(super) fn is_sure(&self, value: Id, condition: Condition) -> bool {
        match self.graph.as_number(value) {
            Some(number) => condition.broken_at(&[number]).is_none(),
            None => {
                matches!(condition, Condition::Positive | Condition::NotNegative | Condition::NotZero)
                    && self.graph.is_positive(value)
            }
        }
    }
}
