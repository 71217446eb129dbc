//! Checks a device's values and gradients against f64 on the CPU: whole filters, and then each kernel.
//!
//! No filter resamples, so rounding cannot change an ancestor and the two runs differ by rounding alone.

use vmpf::report::internal::check_kernels;
use vmpf::{Data, Engine, ErrorKind, Estimate, Gradient, Method, Model, Precision};

/// Relative errors above these are more than f32 rounding explains.
const VALUE_TOLERANCE: f64 = 5e-4;
const GRADIENT_TOLERANCE: f64 = 5e-3;

struct Case {
    name: &'static str,
    method: Method,
    state: usize,
    /// Never a multiple of a tile or a vector, so that ragged edges are run.
    particles: usize,
    transition: &'static str,
}

const CASES: [Case; 3] = [
    Case {
        name: "shared sd",
        method: Method::Tmc,
        state: 1,
        particles: 1031,
        transition: "normal(a * x, q)",
    },
    Case {
        name: "sd for each particle",
        method: Method::Tmc,
        state: 5,
        particles: 257,
        transition: "normal(a * x, q * (0.5 + sigmoid(x)))",
    },
    Case {
        name: "network",
        method: Method::Iwvi,
        state: 3,
        particles: 67,
        transition: "normal(a * f(x), q)",
    },
];

/// Smooth made-up observations of about unit size.
pub(super) fn waves(steps: usize, columns: usize) -> vmpf::Result<Data> {
    let wave = |index: usize| (0.7 * (index / columns) as f64 + 1.3 * (index % columns) as f64).sin();
    Data::from_slice(&(0..steps * columns).map(wave).collect::<Vec<_>>(), columns)
}

impl Case {
    fn run(&self, engine: &Engine, precision: Precision) -> vmpf::Result<Answer> {
        let Self { state, transition, .. } = *self;
        let network = match self.method {
            Method::Iwvi => {
                format!("networks.f = {{ layers = [{state}, 19, {state}], activation = 'tanh' }}")
            }
            _ => String::new(),
        };
        let model: Model = format!(
            "model.state = {state}
             model.initial = 'normal(0, 1)'
             model.transition = '{transition}'
             model.observation = 'normal(x, r)'
             params.a = 0.6
             params.q = {{ value = 1.2, range = 'positive' }}
             params.r = {{ value = 0.8, range = 'positive' }}
             params.s = {{ value = 0.9, range = 'positive' }}
             proposals.default = 'normal(0.5 * y, s)'
             {network}"
        )
        .parse()?;
        let data = waves(5, state)?;
        let builder = engine
            .filter(&model, &data)
            .method(self.method)
            .mixture(vmpf::Mixture::Exact)
            .particles(self.particles);
        Ok(Answer::from(builder.gradient(Gradient::Biased).precision(precision).build()?.bound(2)?))
    }
}

#[derive(Clone)]
pub(super) struct Answer {
    values: Vec<f64>,
    gradient: Vec<f64>,
}

impl From<Estimate> for Answer {
    fn from(estimate: Estimate) -> Self {
        let params = estimate.gradient.iter().flat_map(|gradient| gradient.iter());
        let gradient = params.flat_map(|param| param.values()).copied().collect();
        Self { values: estimate.log_estimates, gradient }
    }
}

/// The largest difference as a share of the largest expected value; infinite if there is nothing sound to compare.
fn relative_error(found: &[f64], expected: &[f64]) -> f64 {
    let comparable =
        found.len() == expected.len() && found.iter().chain(expected).all(|value| value.is_finite());
    let scale = expected.iter().fold(0.0, |most, value| value.abs().max(most));
    if !comparable || scale == 0.0 {
        return f64::INFINITY;
    }
    found.iter().zip(expected).fold(0.0, |most, (found, expected)| (found - expected).abs().max(most)) / scale
}

pub(super) struct Verdict {
    pub(super) case: &'static str,
    pub(super) value_error: f64,
    pub(super) gradient_error: f64,
    pub(super) passed: bool,
}

impl Verdict {
    fn new(case: &'static str, found: &Answer, expected: &Answer) -> Self {
        let value_error = relative_error(&found.values, &expected.values);
        let gradient_error = relative_error(&found.gradient, &expected.gradient);
        let passed = value_error <= VALUE_TOLERANCE && gradient_error <= GRADIENT_TOLERANCE;
        Self { case, value_error, gradient_error, passed }
    }
}

pub(super) fn expected_answers(cpu: &Engine) -> vmpf::Result<Vec<Answer>> {
    CASES.iter().map(|case| case.run(cpu, Precision::F64)).collect()
}

pub(super) fn check(engine: &Engine, expected: &[Answer]) -> vmpf::Result<Vec<Verdict>> {
    let kernels = check_kernels(engine)?.into_iter().map(|verdict| Verdict {
        case: verdict.case,
        value_error: verdict.value_error,
        gradient_error: verdict.gradient_error,
        passed: verdict.passed,
    });
    Ok(check_filters(engine, expected)?.into_iter().chain(kernels).collect())
}

fn check_filters(engine: &Engine, expected: &[Answer]) -> vmpf::Result<Vec<Verdict>> {
    let judge = |(case, expected): (&Case, &Answer)| match case.run(engine, Precision::F32) {
        Ok(found) => Ok(Verdict::new(case.name, &found, expected)),
        // f64 ran this case, so a value that cannot be used is a wrong answer too.
        Err(error) if error.kind() == ErrorKind::Numerical => Ok(Verdict {
            case: case.name,
            value_error: f64::INFINITY,
            gradient_error: f64::INFINITY,
            passed: false,
        }),
        Err(error) => Err(error),
    };
    CASES.iter().zip(expected).map(judge).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounding_passes_and_each_kind_of_wrong_answer_fails() {
        let expected = Answer { values: vec![-20.0, -21.0], gradient: vec![2.0, -0.5, 0.0] };
        let passes = |change: fn(&mut Answer)| {
            let mut found = expected.clone();
            change(&mut found);
            Verdict::new("", &found, &expected).passed
        };
        assert!(passes(|found| (found.values[0], found.gradient[2]) = (-20.001, 1e-4)));
        assert!(!passes(|found| found.values[1] = -21.05));
        assert!(!passes(|found| found.values[0] = f64::NAN));
        assert!(!passes(|found| found.gradient[1] = -0.45));
        assert!(!passes(|found| found.gradient[2] = f64::NAN));
        assert!(!passes(|found| found.gradient.clear()));
    }

    #[test]
    fn the_cpu_passes_and_fails_against_other_answers() {
        let cpu = Engine::new(vmpf::Device::Cpu).unwrap();
        let mut expected = expected_answers(&cpu).unwrap();
        assert!(check_filters(&cpu, &expected).unwrap().iter().all(|verdict| verdict.passed));
        expected.rotate_left(1);
        assert!(!check_filters(&cpu, &expected).unwrap().iter().any(|verdict| verdict.passed));
    }
}
