//! From declared parameters to arrays of known sizes.

use std::sync::Arc;

use rand::Rng;

use super::params::{Param, Params, Range};
use super::source::Source;
use super::spec::{Extent, Fill, Giver, Network, ParamSpec, Sizes, Spec};
use super::value::shape_in_words;
use crate::error::{Error, ErrorKind, Result, fail};
use crate::limits::{MAX_PARAMETER_VALUES, check_memory};
use crate::random::{HostRng, Purpose};

/// The parameters of the file, then the weights and biases of its networks.
pub(super) fn declare(spec: &Spec) -> Vec<ParamSpec> {
    let mut params = spec.params.clone();
    let mut stream = 0;
    for Network { name, layers, .. } in &spec.networks {
        for (layer, widths) in layers.windows(2).enumerate() {
            let mut add = |part: &str, shape: &[usize], fill| {
                let name = format!("{name}.{part}{layer}");
                let shape = shape.iter().map(|&length| Extent::Number(length)).collect();
                params.push(ParamSpec { name, shape, range: Range::Real, fixed: false, fill, prior: None });
            };
            add("weight", widths, Fill::Glorot(stream));
            add("bias", &widths[1..], Fill::Given(Arc::new(0.0.into()), Giver::Caller));
            stream += 1;
        }
    }
    params
}

pub(super) fn resolve(source: &Source, declared: &[ParamSpec], sizes: Sizes, seed: u64) -> Result<Params> {
    let length = |extent| match extent {
        Extent::Number(length) => length,
        Extent::X => sizes.state,
        Extent::Y => sizes.observed,
        Extent::T => sizes.steps,
    };
    let mut total = 0_usize;
    let mut shapes = Vec::new();
    for param in declared {
        param.check(source, |extent| Some(length(extent)))?;
        let shape = param.given_shape().unwrap_or_else(|| param.shape.iter().copied().map(length).collect());
        total = total.saturating_add(shape.iter().fold(1, |count, &length| length.saturating_mul(count)));
        if total > MAX_PARAMETER_VALUES {
            let (name, shape) = (&param.name, shape_in_words(&shape));
            fail!(
                Limit,
                "with `{name}`, {shape}, the parameters pass the limit of {MAX_PARAMETER_VALUES} values"
            );
        }
        shapes.push(shape);
    }
    check_memory((total * size_of::<f64>()) as u64, "the table of parameters", "their sizes")?;
    let entries = declared.iter().zip(shapes).map(|(param, shape)| {
        let values = match &param.fill {
            Fill::Given(value, _) => param.range.spread(value, &shape),
            Fill::Glorot(stream) => glorot(shape[0], shape[1], HostRng::new(seed, Purpose::Weights, *stream)),
        };
        Param { name: param.name.clone(), shape, values, range: param.range, fixed: param.fixed }
    });
    Ok(Params { entries: entries.collect() })
}

/// Uniform on ±√(6 / (inputs + outputs)), from raw bits so that no version of `rand` changes the weights.
fn glorot(inputs: usize, outputs: usize, mut random: HostRng) -> Vec<f64> {
    let reach = (6.0 / (inputs + outputs) as f64).sqrt();
    (0..inputs * outputs)
        .map(|_| reach * ((random.next_u64() >> 11) as f64 / (1_u64 << 52) as f64 - 1.0))
        .collect()
}

impl ParamSpec {
    /// The shape of the value, unless that is a number to be spread. A checkpoint is taken as it stands.
    pub(super) fn given_shape(&self) -> Option<Vec<usize>> {
        match &self.fill {
            Fill::Given(value, Giver::Checkpoint) => Some(value.shape.clone()),
            Fill::Given(value, _) if !value.shape.is_empty() => Some(value.shape_with(self.shape.len())),
            _ => None,
        }
    }

    /// Checks the value's range, and its shape as far as `length` knows the axes.
    pub(super) fn check(&self, source: &Source, length: impl Fn(Extent) -> Option<usize>) -> Result<()> {
        let Fill::Given(value, giver) = &self.fill else { return Ok(()) };
        let shape = self.given_shape();
        let fault = self
            .shape_fault(shape.as_deref(), length)
            .or_else(|| self.range.fault(&self.name, &shape.unwrap_or_default(), value));
        let Some(fault) = fault else { return Ok(()) };
        Err(match giver {
            Giver::File(span) => source.error(*span, fault),
            Giver::Caller => Error::new(ErrorKind::Model, fault),
            Giver::Checkpoint => misfit(&fault),
        })
    }

    fn shape_fault(
        &self,
        given: Option<&[usize]>,
        length: impl Fn(Extent) -> Option<usize>,
    ) -> Option<String> {
        let name = &self.name;
        let wanted = || {
            let axes = self.shape.iter().map(|&extent| match (extent, length(extent)) {
                (Extent::Number(length), _) => length.to_string(),
                (_, Some(length)) => format!("{length} ({extent:?})"),
                (_, None) => format!("{extent:?}"),
            });
            shape_in_words(&axes.collect::<Vec<_>>())
        };
        if self.range == Range::Cholesky {
            let square = match self.shape[..] {
                [rows, columns] => {
                    length(rows).zip(length(columns)).is_none_or(|(rows, columns)| rows == columns)
                }
                _ => false,
            };
            let actual = given.filter(|given| matches!(given, [rows, columns] if rows != columns));
            if !square || actual.is_some() {
                let shape = actual.map_or_else(wanted, shape_in_words);
                return Some(format!(
                    "parameter `{name}` is \"cholesky\", so its `shape` must be square, not {shape}"
                ));
            }
        }
        let given = given?;
        let misfit =
            || format!("parameter `{name}` must be {}, but its value is {}", wanted(), shape_in_words(given));
        if given.len() != self.shape.len() || given.contains(&0) {
            return Some(misfit());
        }
        self.shape.iter().zip(given).enumerate().find_map(|(axis, (&extent, &has))| match length(extent)? {
            needs if axis == 0 && extent == Extent::T => (has < needs).then(|| {
                format!("parameter `{name}` has values for {has} steps, but {needs} steps are needed")
            }),
            needs => (has != needs).then(misfit),
        })
    }
}

pub(super) fn misfit(fault: &str) -> Error {
    Error::new(ErrorKind::Checkpoint, format!("the loaded parameters do not fit the model: {fault}"))
}
