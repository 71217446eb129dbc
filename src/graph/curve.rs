//! A function of time that is given by a table.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

/// Straight lines between points. A curve equals only its clones.
#[derive(Clone, Debug)]
pub(crate) struct Curve(Arc<[[f64; 2]]>);

impl Curve {
    /// From at least one pair of a time and a value, with rising times.
    pub(crate) fn new(points: Vec<[f64; 2]>) -> Self {
        Self(points.into())
    }

    pub(crate) fn points(&self) -> &[[f64; 2]] {
        &self.0
    }

    /// Past either end it gives the value there: whoever asks checks the time.
    pub(crate) fn at(&self, time: f64) -> f64 {
        let points = self.points();
        let (first, last) = (points[0], points[points.len() - 1]);
        if !(first[0] < time && time < last[0]) {
            return if time < last[0] { first[1] } else { last[1] };
        }
        // Most tables are evenly spaced, and need no search.
        let guess = ((time - first[0]) / (last[0] - first[0]) * (points.len() - 1) as f64) as usize;
        let before = match points.get(guess..guess + 2) {
            Some([from, to]) if from[0] <= time && time < to[0] => guess,
            _ => points.partition_point(|point| point[0] <= time) - 1,
        };
        let (from, to) = (points[before], points[before + 1]);
        from[1] + (time - from[0]) / (to[0] - from[0]) * (to[1] - from[1])
    }
}

impl PartialEq for Curve {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Curve {}

impl Hash for Curve {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).hash(state);
    }
}
