//! Looks over a lane's shoulder for the signs of a wrong answer. The dear tests run only after a free one
//! has raised suspicion, and only on a job's first replicates.

use super::pareto::{TailShape, tail_shape};
use super::weights::Weights;
use crate::backend::Real;
use crate::host::rounding::Sample;
use crate::host::series::Series;
use crate::host::twist::Trouble;

/// How many replicates of each sequence are watched.
pub(crate) const WATCHED_REPLICATES: usize = 8;
/// Fewer particles have no tail to fit, and are few values by design.
const FEWEST_PARTICLES: usize = 128;
/// In a heavy tail the largest weight has a fixed share of the sum of squares, however many there are.
const LEAST_SHARE_OF_SQUARES: f64 = 1.0 / 12.0;
/// Tails are fitted at this many steps, and at one more for every so many steps of the run.
const FIRST_FITS: usize = 4;
const STEPS_PER_FIT: usize = 32;
/// The cloud is looked at each time that this share of its pairs may have gained a common ancestor.
const COALESCENCE_PER_LOOK: f64 = 0.02;
/// A look takes this many particles, evenly spaced.
const LOOKED_AT: usize = 64;
/// A coordinate with fewer independent values has collapsed.
const FEWEST_VALUES: f64 = 5.0;

/// Neighbours are of different families if they differ by this share of the most that any do.
const BORDER: f64 = 1e-3;
/// A look misses small families, so the next one may find this many more borders without any being new.
const BORDER_NOISE: usize = 4;
/// Differences under this share of the values are near f32's rounding.
const UNRESOLVED: f64 = 1e-5;

/// The effective sample size at its lowest.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct LowestEss {
    pub(crate) ess: f64,
    pub(crate) step: usize,
}

impl Default for LowestEss {
    fn default() -> Self {
        Self { ess: f64::INFINITY, step: 0 }
    }
}

#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct Tail {
    pub(crate) step: usize,
    pub(crate) shape: TailShape,
    pub(crate) ess: f64,
}

#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct Collapse {
    pub(crate) step: usize,
    pub(crate) coordinate: usize,
}

/// What was seen of one lane.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Findings {
    pub(crate) lowest_ess: LowestEss,
    pub(crate) tails: Vec<Tail>,
    /// The first.
    pub(crate) collapse: Option<Collapse>,
    pub(crate) samples: Vec<Sample>,
    pub(crate) twist: Option<Trouble>,
}

#[derive(Default)]
pub(crate) struct Watch {
    pub(crate) findings: Findings,
    /// The steps at which to keep a particle, for the test of f32's rounding.
    pub(crate) sample_steps: Vec<usize>,
    is_on: bool,
    fits: usize,
    coalescence: f64,
    /// For each coordinate, the fewest borders between families seen so far; `None` once they have grown again.
    borders: Vec<Option<usize>>,
}

/// Observed steps early, halfway and late in `series`, where it has any.
pub(crate) fn sample_steps(series: Series<'_>) -> Vec<usize> {
    let is_observed = |&row: &usize| series.row(row).observed.iter().any(|y| !y.is_nan());
    let from = |first: usize| (first..series.steps).find(is_observed);
    [from(1), from(series.steps / 2), (0..series.steps).rfind(is_observed)].into_iter().flatten().collect()
}

impl Watch {
    /// One that watches the weights and the cloud too, if `is_on`.
    pub(crate) fn new(is_on: bool, particles: usize) -> Self {
        Self { is_on: is_on && particles >= FEWEST_PARTICLES, ..Self::default() }
    }

    /// Two draws share their ancestor with a chance of at most 1 / ESS.
    pub(super) fn note_resampling(&mut self, ess: f64) {
        if self.is_on && self.findings.collapse.is_none() {
            self.coalescence += 1.0 / ess;
        }
    }

    pub(super) fn wants_cloud(&self, step: usize) -> bool {
        self.coalescence >= COALESCENCE_PER_LOOK || self.sample_steps.contains(&step)
    }

    pub(super) fn see_weights<T: Real>(&mut self, step: usize, weights: &Weights<T>) {
        let ess = weights.ess;
        let is_lowest = ess < self.findings.lowest_ess.ess;
        if is_lowest {
            self.findings.lowest_ess = LowestEss { ess, step };
        }
        // The largest weight is 1. With one particle alone there is no tail, and a plainer warning.
        let (values, total) = weights.values();
        let is_suspect = self.is_on && ess >= 2.0 && ess / (total * total) > LEAST_SHARE_OF_SQUARES;
        if is_suspect && (is_lowest || self.fits < FIRST_FITS + step / STEPS_PER_FIT) {
            self.fits += 1;
            self.findings.tails.extend(tail_shape(values).map(|shape| Tail { step, shape, ess }));
        }
    }

    /// A coordinate that is `renewed` by a simulator's draws may rightly dwindle to one value, as an epidemic does.
    pub(super) fn see_cloud<T: Real>(&mut self, step: usize, cloud: &[T], d: usize, renewed: &[bool]) {
        let count = (cloud.len() / d).min(LOOKED_AT);
        let stride = cloud.len() / d / count * d;
        let scatter = |k: usize| Scatter::of(cloud[k..].iter().step_by(stride).take(count).map(|x| x.get()));
        if self.coalescence >= COALESCENCE_PER_LOOK {
            self.coalescence = 0.0;
            self.borders.extend(
                (self.borders.len()..d).map(|k| (renewed.get(k) != Some(&true)).then_some(LOOKED_AT)),
            );
            let coordinate = (0..d).find(|&k| scatter(k).has_collapsed(&mut self.borders[k]));
            self.findings.collapse = coordinate.map(|coordinate| Collapse { step, coordinate });
        }
        if self.sample_steps.contains(&step) {
            let x = cloud[..d].iter().map(|x| x.get()).collect();
            let spread = (0..d).map(|k| scatter(k).variance().sqrt()).collect();
            self.findings.samples.push(Sample { step, x, spread });
        }
    }
}

/// One coordinate of some particles, in the order of their indices.
struct Scatter {
    first: f64,
    /// The differences from the first.
    offsets: [f64; LOOKED_AT],
    count: usize,
}

impl Scatter {
    fn of(values: impl Iterator<Item = f64>) -> Self {
        let mut values = values.peekable();
        let mut scatter =
            Self { first: values.peek().copied().unwrap_or_default(), offsets: [0.0; LOOKED_AT], count: 0 };
        for (offset, value) in scatter.offsets.iter_mut().zip(values) {
            *offset = value - scatter.first;
            scatter.count += 1;
        }
        scatter
    }

    fn variance(&self) -> f64 {
        let mean = |of: fn(&f64) -> f64| self.offsets.iter().map(of).sum::<f64>() / self.count as f64;
        (mean(|offset| offset * offset) - mean(|&offset| offset).powi(2)).max(0.0)
    }

    /// Ancestors are drawn in order, so relatives are neighbours, and K families make K − 1 jumps of twice the
    /// variance, even after a little noise. That misses one large family beside small ones, so the borders are
    /// counted too: in a coordinate that gains no new values, they only dwindle.
    fn has_collapsed(&self, fewest_borders: &mut Option<usize>) -> bool {
        let jumps = || self.offsets[..self.count].windows(2).map(|pair| (pair[1] - pair[0]).abs());
        let (squares, largest) = jumps()
            .fold((0.0, 0.0f64), |(squares, largest), jump| (squares + jump * jump, largest.max(jump)));
        let before = *fewest_borders;
        if largest == 0.0 {
            // A coordinate that was never seen to vary, or that lost all its values at once, is simply known.
            return before.is_some_and(|borders| borders <= LOOKED_AT / 4);
        }
        let borders = before.map(|_| jumps().filter(|&jump| jump > BORDER * largest).count());
        let is_resolved = largest > UNRESOLVED * self.first.abs();
        *fewest_borders = before
            .zip(borders)
            .filter(|&(before, now)| is_resolved && now <= before + BORDER_NOISE)
            .map(|(before, now)| before.min(now));
        let has_dwindled = before < Some(LOOKED_AT) && fewest_borders.is_some_and(|borders| borders < 2);
        has_dwindled || squares / (2.0 * self.variance()) < FEWEST_VALUES
    }
}
