//! Adam (Kingma and Ba 2015), as an ascent.

const MEAN_DECAY: f64 = 0.9;
const SQUARE_DECAY: f64 = 0.999;
const EPSILON: f64 = 1e-8;
/// A moment whose gradient stays zero would decay into the subnormal numbers, which are very slow.
const NEGLIGIBLE: f64 = 1e-150;
const STEADY: f64 = 0.85;

pub(super) struct Adam {
    /// Since the last restart.
    pub(super) steps: u64,
    pub(super) mean: Vec<f64>,
    pub(super) square: Vec<f64>,
}

impl Adam {
    pub(super) fn new(length: usize) -> Self {
        Self { steps: 0, mean: vec![0.0; length], square: vec![0.0; length] }
    }

    pub(super) fn restart(&mut self) {
        self.steps = 0;
        self.mean.fill(0.0);
        self.square.fill(0.0);
    }

    /// The first coordinate whose gradient has kept its sign and size. In pure noise, m / √v has an sd of 0.23.
    pub(super) fn steady_climber(&self) -> Option<usize> {
        let correction = 1.0 - libm::pow(SQUARE_DECAY, self.steps as f64);
        let is_steady =
            |(mean, square): (&f64, &f64)| mean.abs() > STEADY * (square / correction).sqrt() + EPSILON;
        self.mean.iter().zip(&self.square).position(is_steady)
    }

    /// Writes to `to` the point one step up from `from`, where the gradient is `shrink` × `gradient`.
    pub(super) fn step(&mut self, rate: f64, shrink: f64, gradient: &[f64], from: &[f64], to: &mut [f64]) {
        self.steps += 1;
        // rate m̂ / (√v̂ + ε), with both corrections for the start at zero moved out of the loop.
        let root = (1.0 - libm::pow(SQUARE_DECAY, self.steps as f64)).sqrt();
        let rate = rate * root / (1.0 - libm::pow(MEAN_DECAY, self.steps as f64));
        let epsilon = EPSILON * root;
        let flush = |moment: f64| if moment.abs() < NEGLIGIBLE { 0.0 } else { moment };
        let moments = self.mean.iter_mut().zip(&mut self.square);
        for (((mean, square), gradient), (from, to)) in moments.zip(gradient).zip(from.iter().zip(to)) {
            let gradient = shrink * gradient;
            *mean = flush(MEAN_DECAY * *mean + (1.0 - MEAN_DECAY) * gradient);
            *square = flush(SQUARE_DECAY * *square + (1.0 - SQUARE_DECAY) * gradient * gradient);
            *to = from + rate * *mean / (square.sqrt() + epsilon);
        }
    }
}

/// In eight running sums, since one alone cannot be vectorised.
pub(super) fn sum_of_squares(values: &[f64]) -> f64 {
    let (chunks, rest) = values.as_chunks::<8>();
    let mut sums = [0.0; 8];
    for chunk in chunks {
        for (sum, value) in sums.iter_mut().zip(chunk) {
            *sum += value * value;
        }
    }
    sums.iter().sum::<f64>() + rest.iter().map(|value| value * value).sum::<f64>()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_are_those_of_the_published_algorithm() {
        let mut adam = Adam::new(1);
        let (mut m, mut v) = (0.0, 0.0);
        for (t, g) in (1..).zip([3e-8, -1e-7, 0.0, 4.0, -2.0]) {
            m = 0.9 * m + 0.1 * g;
            v = 0.999 * v + 0.001 * g * g;
            let expected =
                1.0 + 0.1 * (m / (1.0 - 0.9_f64.powi(t))) / ((v / (1.0 - 0.999_f64.powi(t))).sqrt() + 1e-8);
            let mut to = [0.0];
            adam.step(0.1, 0.5, &[2.0 * g], &[1.0], &mut to);
            assert!((to[0] - expected).abs() < 1e-13, "step {t}: {} against {expected}", to[0]);
        }
    }

    #[test]
    fn squares_are_summed_past_the_last_whole_chunk() {
        assert_eq!(sum_of_squares(&(1..=19).map(f64::from).collect::<Vec<_>>()), 19.0 * 20.0 * 39.0 / 6.0);
    }
}
