//! Slopes from differences of the likelihood, for a parameter that a model compares or rounds. Each particle's
//! path is then flat in it but for jumps, which no gradient sees; their average, the likelihood, is smooth.
//! Under chaos too it is far smoother than any path.

use super::axis::Axis;
use crate::error::{Error, ErrorKind, Result};

/// The fall, in nats, to the two points of a difference: they are then about a standard error away, where the noise
/// is low and the likelihood still nearly a parabola.
const FALL: std::ops::Range<f64> = 0.25..1.0;
const MOST_TRIES: usize = 16;

/// The first span that is tried, as a share of the widest.
const FIRST_SHARE: f64 = 0.125;

pub(super) fn first_span(axis: Axis, theta: f64) -> f64 {
    FIRST_SHARE * if axis.is_bounded() || theta == 0.0 { 1.0 } else { theta.abs() }
}

pub(super) struct Differences<'a> {
    /// `None` where the model is undefined.
    pub(super) level: &'a mut dyn FnMut(&[f64]) -> Result<Option<f64>>,
    pub(super) theta: &'a [f64],
    /// The level there.
    pub(super) value: f64,
}

impl Differences<'_> {
    fn sides(&mut self, axis: usize, span: f64) -> Result<[Option<f64>; 2]> {
        let mut side = |step: f64| {
            let mut theta = self.theta.to_vec();
            theta[axis] += step;
            (self.level)(&theta)
        };
        Ok([side(-span)?, side(span)?])
    }

    pub(super) fn slope(&mut self, axis: usize, span: f64) -> Result<f64> {
        match self.sides(axis, span)? {
            [Some(behind), Some(ahead)] => Ok((ahead - behind) / (2.0 * span)),
            [None, Some(ahead)] => Ok((ahead - self.value) / span),
            [Some(behind), None] => Ok((self.value - behind) / span),
            [None, None] => Err(Error::new(
                ErrorKind::Numerical,
                "the model is undefined on both sides of the start values: try others",
            )),
        }
    }

    /// Half the distance between the two points, for the axis at `index`.
    pub(super) fn span(&mut self, index: usize, axis: Axis) -> Result<f64> {
        let (mut span, mut has_shrunk) = (first_span(axis, self.theta[index]), false);
        let size = span / FIRST_SHARE;
        for _ in 0..MOST_TRIES {
            let [behind, ahead] = self.sides(index, span)?;
            let fall = behind
                .zip(ahead)
                .map_or(f64::MAX, |(behind, ahead)| (self.value - (behind + ahead) / 2.0).abs());
            if fall > FALL.end {
                (span, has_shrunk) = (span / 2.0, true);
            } else if fall < FALL.start && !has_shrunk && span < size {
                span *= 2.0;
            } else {
                break;
            }
        }
        Ok(span)
    }
}
