//! Fits a mixture to weighted points, by expectation–maximisation. Parts are added and dropped while that raises
//! the density of the points that were held out.

use nalgebra::DMatrix;

use super::mixture::{Mixture, Student, usual_df};
use crate::run::estimate::log_mean_exp;
use crate::vector::add_multiple;

const ITERATIONS: usize = 6;
const MOST_PARTS: usize = 16;
const MOST_SPLITS: usize = 3;
/// The points times the parts times the entries of a scale matrix, in one iteration.
const MOST_WORK: usize = 20_000_000;
/// What one more part must gain, in nats a point.
const WORTH_A_PART: f64 = 0.01;
/// A part is dropped if it has less weight than this many independent points.
const LIGHTEST: f64 = 2.0;

/// A weight of 1 is that of an independent draw.
pub(super) type Point<'a> = (f64, &'a [f64]);

/// How the points are shared among the parts.
struct Shares {
    /// For each part and point: the weight, and the precision that the point is expected to have been drawn with.
    of_parts: Vec<Vec<[f64; 2]>>,
    /// For each part, the one whose scale it is drawn toward.
    anchors: Vec<Student>,
}

impl Shares {
    fn under(mixture: &Mixture, points: &[Point<'_>], anchors: Vec<Student>) -> Self {
        let mut of_parts = vec![Vec::with_capacity(points.len()); mixture.0.len()];
        let (mut white, mut terms) = (Vec::new(), Vec::new());
        let log_weights: Vec<f64> = mixture.0.iter().map(|part| part.0.ln()).collect();
        for &(weight, theta) in points {
            terms.clear();
            for (((_, part), shares), log_weight) in mixture.0.iter().zip(&mut of_parts).zip(&log_weights) {
                let squares = part.whiten(theta, &mut white);
                terms.push(log_weight + part.log_density(squares));
                shares.push([0.0, (part.df + theta.len() as f64) / (part.df + squares)]);
            }
            let mean = log_mean_exp(&terms);
            for (shares, term) in of_parts.iter_mut().zip(&terms) {
                shares.last_mut().expect("just pushed")[0] =
                    weight * (term - mean).exp() / terms.len() as f64;
            }
        }
        Self { of_parts, anchors }
    }

    /// The mixture that iterations from here come to; `None` if no part has enough points.
    fn settled(mut self, points: &[Point<'_>]) -> Option<Mixture> {
        let mut left = ITERATIONS;
        loop {
            let fit =
                |(shares, anchor): (&Vec<_>, Student)| Some((part_of(points, shares, &anchor)?, anchor));
            let (parts, anchors): (Vec<_>, Vec<_>) =
                self.of_parts.iter().zip(self.anchors).filter_map(fit).unzip();
            left -= 1;
            if parts.is_empty() || left == 0 {
                return (!parts.is_empty()).then(|| Mixture::new(parts));
            }
            self = Self::under(&Mixture::new(parts), points, anchors);
        }
    }

    /// With the points of one part divided in two.
    fn split(mut self, part: usize, goes: impl Fn(usize, [f64; 2]) -> bool) -> Self {
        let mut gone = self.of_parts[part].clone();
        for (at, (kept, gone)) in self.of_parts[part].iter_mut().zip(&mut gone).enumerate() {
            (if goes(at, *kept) { kept } else { gone })[0] = 0.0;
        }
        self.of_parts.push(gone);
        self.anchors.push(self.anchors[part].clone());
        self
    }
}

/// The anchor counts as a few more points, which keeps the scale whole when there are too few.
fn part_of(points: &[Point<'_>], shares: &[[f64; 2]], anchor: &Student) -> Option<(f64, Student)> {
    let d = anchor.centre.len();
    let weight: f64 = shares.iter().map(|share| share[0]).sum();
    let pulls =
        || points.iter().zip(shares).map(|(point, [weight, precision])| (weight * precision, point.1));
    let (mut centre, total) = (vec![0.0; d], pulls().map(|pull| pull.0).sum::<f64>());
    pulls().for_each(|(pull, theta)| add_multiple(&mut centre, pull / total, theta));
    let (mut squares, mut offset) = (vec![0.0; d * d], vec![0.0; d]);
    for (pull, theta) in pulls().filter(|pull| pull.0 > 1e-9) {
        offset.copy_from_slice(theta);
        add_multiple(&mut offset, -1.0, &centre);
        for (k, row) in squares.chunks_exact_mut(d).enumerate() {
            add_multiple(&mut row[..=k], pull * offset[k], &offset);
        }
    }
    let anchoring = d as f64 + 1.0;
    let scale = (DMatrix::from_row_slice(d, d, &squares) + anchor.scale() * anchoring) / (total + anchoring);
    (weight >= LIGHTEST).then_some((weight, Student::of_scale(usual_df(d), centre, scale)?))
}

fn shares_of(mixture: &Mixture, points: &[Point<'_>]) -> Shares {
    Shares::under(mixture, points, mixture.0.iter().map(|part| part.1.clone()).collect())
}

/// Jarque and Bera's measure of how far one coordinate of a part is from normal, and its mean.
fn oddness(points: &[Point<'_>], shares: &[[f64; 2]], axis: usize) -> [f64; 2] {
    let weight: f64 = shares.iter().map(|share| share[0]).sum();
    let moment = |about: f64, power: i32| {
        points
            .iter()
            .zip(shares)
            .map(|(point, share)| share[0] * (point.1[axis] - about).powi(power))
            .sum::<f64>()
            / weight
    };
    let mean = moment(0.0, 1);
    let [second, third, fourth] = [2, 3, 4].map(|power| moment(mean, power));
    // Heavy tails are for the split by radius, and for the Student-t itself.
    let flatness = (3.0 - fourth / second.powi(2)).max(0.0);
    let oddness = weight * (third.powi(2) / second.powi(3)).min(1.0) + weight * flatness.powi(2);
    [if oddness.is_finite() { oddness } else { 0.0 }, mean]
}

/// Mixtures with one more part: split across the two oddest coordinates, and into a core and a halo.
fn splits(mixture: &Mixture, points: &[Point<'_>]) -> Vec<Mixture> {
    let shares = || shares_of(mixture, points);
    let mut odd = Vec::new();
    for (part, own) in shares().of_parts.iter().enumerate() {
        odd.extend((0..points[0].1.len()).map(|axis| (oddness(points, own, axis), part, axis)));
    }
    odd.sort_by(|a, b| b.0[0].total_cmp(&a.0[0]));
    let across = odd
        .iter()
        .take(2)
        .map(|&([_, mean], part, axis)| shares().split(part, |at, _| points[at].1[axis] > mean));
    let halo = shares().split(odd[0].1, |_, [_, precision]| precision < 0.8);
    across.chain([halo]).filter_map(|shares| shares.settled(points)).collect()
}

/// A better mixture than `start` for both `halves`, which should be independent of each other.
pub(super) fn learn(start: &Mixture, halves: [Vec<Point<'_>>; 2]) -> Mixture {
    let [taught, held] = &halves;
    let (all, d) = (halves.concat(), start.0[0].1.centre.len());
    let weight = |points: &[Point<'_>]| points.iter().map(|point| point.0).sum::<f64>();
    let score = |mixture: Mixture| {
        let total: f64 = held.iter().map(|(weight, theta)| weight * mixture.log_density(theta)).sum();
        (total / weight(held) - WORTH_A_PART * mixture.0.len() as f64, mixture)
    };
    let refit = |mixture: &Mixture, points| shares_of(mixture, points).settled(points);
    let most =
        MOST_PARTS.min(MOST_WORK / (all.len() * d * d).max(1)).min(weight(taught) as usize / (4 * d + 4));

    let mut chosen = start.clone();
    if let Some(mut best) = (most.max(start.0.len()) > 1).then(|| refit(start, taught)).flatten().map(score) {
        let mut fewer = best.1.0.clone();
        fewer.sort_by(|a, b| b.0.total_cmp(&a.0));
        fewer.pop();
        let mut rivals =
            Vec::from_iter((!fewer.is_empty()).then(|| refit(&Mixture::new(fewer), taught)).flatten());
        for _ in 0..MOST_SPLITS {
            if best.1.0.len() < most {
                rivals.extend(splits(&best.1, taught));
            }
            match rivals.drain(..).map(score).max_by(|a, b| a.0.total_cmp(&b.0)) {
                Some(rival) if rival.0 > best.0 => best = rival,
                _ => break,
            }
        }
        chosen = best.1;
    }
    refit(&chosen, &all).unwrap_or(chosen)
}
