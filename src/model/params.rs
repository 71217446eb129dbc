//! Parameters with their values, in their own units.

use serde::{Serialize, Serializer};

use super::value::{Value, shape_in_words};
use crate::error::{Result, fail};
use crate::suggest::did_you_mean;

/// Named values: those of `[params]` in the file's order, then the networks' weights (`f.weight0`, `f.bias0`, …).
///
/// It serializes as a map from each name to a number or nested arrays.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Params {
    pub(crate) entries: Vec<Param>,
}

/// One parameter: a number, a vector or a matrix.
#[derive(Clone, Debug, PartialEq)]
pub struct Param {
    pub(crate) name: String,
    pub(crate) shape: Vec<usize>,
    pub(crate) values: Vec<f64>,
    pub(crate) range: Range,
    pub(crate) fixed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Range {
    Real,
    Positive,
    /// The ends are allowed values, though `fit` stays strictly between them.
    Interval(f64, f64),
    /// Square and lower triangular, with a positive diagonal.
    Cholesky,
}

impl Params {
    /// The parameter of this name.
    pub fn get(&self, name: &str) -> Option<&Param> {
        self.entries.iter().find(|param| param.name == name)
    }

    /// Every parameter, in order.
    pub fn iter(&self) -> impl Iterator<Item = &Param> {
        self.entries.iter()
    }

    /// Changes one parameter. The value must have its shape, or be a number, and lie in its range.
    pub fn set(&mut self, name: &str, value: impl Into<Value>) -> Result<()> {
        let Some(param) = self.entries.iter_mut().find(|param| param.name == name) else {
            fail!(
                Model,
                "there is no parameter `{name}`{}",
                did_you_mean(name, self.iter().map(Param::name))
            );
        };
        let value = value.into();
        if !value.shape.is_empty() && value.shape_with(param.shape.len()) != param.shape {
            let (wanted, given) = (shape_in_words(&param.shape), shape_in_words(&value.shape));
            fail!(Model, "parameter `{name}` must be {wanted}, but the value given is {given}");
        }
        if let Some(fault) = param.range.fault(name, &param.shape, &value) {
            fail!(Model, "{fault}");
        }
        param.values = param.range.spread(&value, &param.shape);
        Ok(())
    }
}

impl Param {
    /// The name in the model file.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The length of each axis; empty for a number.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// The values, row by row.
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// Whether `fit` leaves it as it is.
    pub fn is_fixed(&self) -> bool {
        self.fixed
    }

    /// The name of one value, such as `A[0][1]`.
    pub(crate) fn label(&self, at: usize) -> String {
        format!("{}{}", self.name, subscripts(&self.shape, at))
    }

    /// No name in `[params]` may have a dot.
    pub(crate) fn is_of_network(&self) -> bool {
        self.name.contains('.')
    }
}

impl Range {
    pub(crate) fn ends(self) -> [f64; 2] {
        match self {
            Range::Real => [f64::NEG_INFINITY, f64::INFINITY],
            Range::Interval(low, high) => [low, high],
            _ => [0.0, f64::INFINITY],
        }
    }

    /// The range of one value of an array of `shape`, which is never `Cholesky`; `None` for a zero of such a factor.
    pub(crate) fn of_value(self, shape: &[usize], at: usize) -> Option<Self> {
        match (self, shape) {
            (Range::Cholesky, &[side, _]) if at % side > at / side => None,
            (Range::Cholesky, &[side, _]) if at % side < at / side => Some(Range::Real),
            (Range::Cholesky, _) => Some(Range::Positive),
            (range, _) => Some(range),
        }
    }

    /// Why `value`, a number or an array laid out as `shape`, cannot be the parameter `name`.
    pub(super) fn fault(self, name: &str, shape: &[usize], value: &Value) -> Option<String> {
        if value.ragged {
            return Some(format!("the rows given for parameter `{name}` differ in length"));
        }
        let shape = if value.shape.is_empty() { &[] } else { shape };
        let side = shape.last().map_or(1, |&side| side.max(1));
        value.values.iter().enumerate().find_map(|(at, &number)| {
            let rule = match self {
                _ if !number.is_finite() => "be finite".to_owned(),
                Range::Positive if number <= 0.0 => "be positive".to_owned(),
                Range::Interval(low, high) if number < low || number > high => {
                    format!("lie between {low} and {high}")
                }
                Range::Cholesky if at % side == at / side && number <= 0.0 => {
                    "have a positive diagonal".to_owned()
                }
                Range::Cholesky if at % side > at / side && number != 0.0 => "be lower triangular".to_owned(),
                _ => return None,
            };
            Some(format!("parameter `{name}` must {rule}, but {name}{} = {number:?}", subscripts(shape, at)))
        })
    }

    /// The values of an array of `shape`. A number is repeated, or for a Cholesky factor put on the diagonal.
    pub(super) fn spread(self, value: &Value, shape: &[usize]) -> Vec<f64> {
        match (value.values.as_slice(), self, shape) {
            (&[number], Range::Cholesky, &[side, _]) => {
                (0..side * side).map(|at| if at % side == at / side { number } else { 0.0 }).collect()
            }
            (&[number], ..) => vec![number; shape.iter().product()],
            (values, ..) => values.to_vec(),
        }
    }
}

/// "\[1\]\[2\]" for the element `at` of a row-major array.
fn subscripts(shape: &[usize], mut at: usize) -> String {
    let mut written = String::new();
    for length in shape.iter().rev() {
        written = format!("[{}]{written}", at % length);
        at /= length;
    }
    written
}

impl Serialize for Params {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter().map(|param| (&param.name, Nested(&param.shape, &param.values))))
    }
}

struct Nested<'a>(&'a [usize], &'a [f64]);

impl Serialize for Nested<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        match *self {
            Nested([], [number]) => serializer.serialize_f64(*number),
            Nested([_, inner @ ..], values) if !values.is_empty() => {
                serializer.collect_seq(values.chunks(inner.iter().product()).map(|row| Nested(inner, row)))
            }
            Nested(_, values) => serializer.collect_seq(values),
        }
    }
}
