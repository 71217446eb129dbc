//! The free values of some parameters as one vector, which is how optimisers and samplers want them.

use crate::error::{Result, fail};
use crate::{Params, Value};

/// Where each element belongs. Fixed parameters and the zeros of a Cholesky factor have none.
#[derive(Clone, Debug)]
pub struct Vector {
    /// Of each element, such as `A[0][1]`.
    pub names: Vec<String>,
    /// The ends of each element's range.
    pub ends: Vec<[f64; 2]>,
    /// Each free parameter's name, and the positions of its elements in its own values.
    places: Vec<(String, Vec<usize>)>,
}

impl Vector {
    /// For parameters like these.
    pub fn new(params: &Params) -> Self {
        let mut vector = Self { names: Vec::new(), ends: Vec::new(), places: Vec::new() };
        for param in params.iter().filter(|param| !param.fixed) {
            let ranges =
                (0..param.values.len()).filter_map(|at| Some((at, param.range.of_value(&param.shape, at)?)));
            vector.names.extend(ranges.clone().map(|(at, _)| param.label(at)));
            vector.ends.extend(ranges.clone().map(|(_, range)| range.ends()));
            vector.places.push((param.name.clone(), ranges.map(|(at, _)| at).collect()));
        }
        vector
    }

    /// The elements of the parameters, or of their gradient.
    pub fn read(&self, params: &Params) -> Vec<f64> {
        let own = self.places.iter().filter_map(|(name, places)| Some((params.get(name)?, places)));
        own.flat_map(|(param, places)| places.iter().map(|&at| param.values[at])).collect()
    }

    /// Gives the parameters these elements, which must be in their ranges.
    pub fn write(&self, elements: &[f64], params: &mut Params) -> Result<()> {
        if elements.len() != self.names.len() {
            fail!(
                Usage,
                "{} values were given, but the model has {} free ones",
                elements.len(),
                self.names.len()
            );
        }
        let mut elements = elements.iter();
        for (name, places) in &self.places {
            let Some(param) = params.get(name) else { continue };
            let (shape, mut values) = (param.shape.clone(), param.values.clone());
            places.iter().zip(&mut elements).for_each(|(&at, &element)| values[at] = element);
            params.set(name, Value::new(shape, values))?;
        }
        Ok(())
    }
}
