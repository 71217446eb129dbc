//! Logarithms and differences, row by row within one sequence.

use super::{Origin, Transform};
use crate::error::{Result, fail};

pub(super) struct Transformer {
    transform: Transform,
    previous: Option<Vec<f64>>,
}

impl Transformer {
    pub fn new(transform: Option<Transform>) -> Self {
        Self { transform: transform.unwrap_or(Transform::None), previous: None }
    }

    /// `false` for the row that a difference uses up.
    pub fn apply(
        &mut self,
        values: &mut [f64],
        limits: &mut [f64],
        line: usize,
        origin: &Origin,
        names: &[String],
    ) -> Result<bool> {
        let transform = self.transform;
        if matches!(transform, Transform::Log | Transform::LogReturns) {
            for (column, (value, name)) in values.iter_mut().zip(names).enumerate() {
                let value = if value.is_infinite() { &mut limits[column] } else { value };
                if *value <= 0.0 {
                    let place = origin.cell(line, name);
                    fail!(Data, "{place}: the transform `{transform}` needs positive values, not {value:?}");
                }
                // `libm` gives the same bits on every platform.
                *value = libm::log(*value);
            }
        }
        if matches!(transform, Transform::Diff | Transform::LogReturns) {
            if let Some(column) = values.iter().position(|value| value.is_infinite()) {
                let place = origin.cell(line, &names[column]);
                fail!(
                    Data,
                    "{place}: the value is censored, so the transform `{transform}` cannot take its change"
                );
            }
            let Some(previous) = self.previous.replace(values.to_vec()) else { return Ok(false) };
            for ((value, previous), name) in values.iter_mut().zip(previous).zip(names) {
                *value -= previous;
                if value.is_infinite() {
                    fail!(Data, "{}: the change from the row before overflows", origin.cell(line, name));
                }
            }
        }
        Ok(true)
    }
}
