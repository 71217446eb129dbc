//! Ranges of axes, and their ticks.

#[derive(Clone)]
pub(super) enum Scale {
    Linear,
    /// Linear, with ticks on whole numbers only.
    Whole,
    /// Position k is called by the k-th label.
    Named(Vec<String>),
    /// Dates, as days from 1970.
    Days,
    Log,
}

pub(super) struct Tick {
    pub(super) value: f64,
    pub(super) label: String,
}

pub(super) struct Axis<'a> {
    scale: &'a Scale,
    /// The ends, as powers of ten on a log scale.
    low: f64,
    high: f64,
}

impl Scale {
    fn warp(&self, value: f64) -> f64 {
        // The clamp keeps the width of any range finite.
        if matches!(self, Self::Log) { value.log10() } else { value.clamp(-1e300, 1e300) }
    }
}

impl<'a> Axis<'a> {
    /// An axis that shows all finite `values`, with `margin` of their range to spare at each end.
    pub(super) fn covering(scale: &'a Scale, values: impl Iterator<Item = f64>, margin: f64) -> Self {
        let warped = values
            .filter(|value| value.is_finite())
            .map(|value| scale.warp(value))
            .filter(|value| value.is_finite());
        let ends = warped
            .map(|value| (value, value))
            .reduce(|(low, high), (value, _)| (low.min(value), high.max(value)));
        let (low, high) = ends.unwrap_or((0.0, 1.0));
        let spare = match scale {
            Scale::Log => ((high - low) * margin).max((0.7 - (high - low)) / 2.0),
            _ if high - low > (1e-12 * high.abs()).max(1e-300) => (high - low) * margin,
            Scale::Linear if high.abs() > 1e-290 => high.abs() * 0.05,
            _ => (high.abs() * 1e-9).max(0.5),
        };
        Self { scale, low: low - spare, high: high + spare }
    }

    /// Where a value lies, from 0 to 1. One that is out of range sticks to the edge.
    pub(super) fn share(&self, value: f64) -> f32 {
        ((self.scale.warp(value) - self.low) / (self.high - self.low)).clamp(0.0, 1.0) as f32
    }

    /// At most about `most` round values, with their labels.
    pub(super) fn ticks(&self, most: usize) -> Vec<Tick> {
        match self.scale {
            Scale::Log => return self.log_ticks(most),
            Scale::Days => return super::calendar::ticks(self.low, self.high, most),
            _ => {}
        }
        let mut rough = (self.high - self.low) / most.max(1) as f64;
        if !matches!(self.scale, Scale::Linear) {
            rough = rough.max(1.0);
        }
        let decade = 10f64.powf(rough.log10().floor());
        let stride =
            decade * [1.0, 2.0, 5.0].into_iter().find(|factor| factor * decade >= rough).unwrap_or(10.0);
        let last_digit = (stride.log10() + 1e-9).floor() as i32;
        let first_digit = self.low.abs().max(self.high.abs()).log10().floor() as i32;
        let label = |value: f64| match self.scale {
            Scale::Named(names) => names.get(value as usize).filter(|_| value >= 0.0).cloned(),
            _ if value == 0.0 => Some("0".into()),
            Scale::Linear if !(-4..7).contains(&first_digit) => {
                Some(format!("{value:.*e}", (first_digit - last_digit).max(0) as usize))
            }
            _ => Some(format!("{value:.*}", (-last_digit).max(0) as usize)),
        };
        let multiples = (self.low / stride).ceil() as i64..=(self.high / stride).floor() as i64;
        multiples
            .map(|multiple| multiple as f64 * stride)
            .filter_map(|value| Some(Tick { value, label: label(value)? }))
            .collect()
    }

    fn log_ticks(&self, most: usize) -> Vec<Tick> {
        let decades = self.high - self.low;
        let factors: &[u32] = if decades < 1.6 {
            &[1, 2, 5]
        } else if decades < 2.2 {
            &[1, 3]
        } else {
            &[1]
        };
        let stride = (decades / most.max(1) as f64).ceil() as usize;
        let powers = (self.low.floor() as i32..=self.high.ceil() as i32).step_by(stride);
        let ticks = powers.flat_map(|power| {
            factors.iter().map(move |&factor| {
                let value = f64::from(factor) * 10f64.powi(power);
                let label = match power {
                    -3..=4 => format!("{value:.*}", (-power).max(0) as usize),
                    _ => format!("{factor}e{power}"),
                };
                Tick { value, label }
            })
        });
        ticks.filter(|tick| (self.low..=self.high).contains(&tick.value.log10())).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(scale: &Scale, values: &[f64]) -> Vec<String> {
        Axis::covering(scale, values.iter().copied(), 0.05)
            .ticks(6)
            .into_iter()
            .map(|tick| tick.label)
            .collect()
    }

    #[test]
    fn ticks_are_round_numbers() {
        assert_eq!(labels(&Scale::Linear, &[-0.25, 0.61]), ["-0.2", "0", "0.2", "0.4", "0.6"]);
        assert_eq!(labels(&Scale::Whole, &[1871.0]), ["1871"]);
        assert_eq!(labels(&Scale::Log, &[0.0, 128.0, 2e5]), ["100", "1000", "10000", "1e5"]);
    }

    #[test]
    fn awkward_ranges_get_a_few_distinct_ticks() {
        let ranges = [
            [0.0, 0.0],
            [f64::NAN; 2],
            [f64::MIN, f64::MAX],
            [1e9, 1e9 + 1.0],
            [1e-320, 2e-320],
            [-7.0, -7.0],
        ];
        for values in ranges {
            let found = labels(&Scale::Linear, &values);
            assert!((2..=7).contains(&found.len()), "{values:?}: {found:?}");
            assert!(found.windows(2).all(|pair| pair[0] != pair[1]), "{found:?}");
        }
    }
}
