//! The smoother and the paths: what all the data say of the sources, carried back through the filter's moves.

use std::ops::Range;

use rand_distr::{Distribution as _, StandardNormal};

use super::Kalman;
use super::belief::summary;
use super::history::Move;
use super::matrix::{Compressor, Matrix, dot};
use crate::error::{Result, fail};
use crate::host::summary::Summary;
use crate::random::HostRng;

/// Paths go back together in groups of this many, which stay in the cache.
const PATHS_AT_ONCE: usize = 256;

/// Adds a row for each of `sources`, which moves that source alone by 1.
fn add_units(z: &mut Matrix, sources: Range<usize>) {
    for source in sources {
        z.set_height(z.height + 1);
        z.row_mut(z.height - 1)[source] = 1.0;
    }
}

/// Replaces the rows from `first` on by no more than there are sources, with the same sum of outer products.
fn thin(z: &mut Matrix, first: usize, compressor: &mut Compressor) {
    let mut columns = Matrix::new(z.height - first);
    columns.reset(z.width, z.height - first);
    columns.for_each_row(|source, row| {
        row.iter_mut().zip(z.rows().skip(first)).for_each(|(to, from)| *to = from[source])
    });
    columns.compress(0, compressor, |_| ());
    z.set_height(first + columns.width);
    for k in 0..columns.width {
        z.row_mut(first + k).iter_mut().zip(columns.rows()).for_each(|(to, from)| *to = from[k]);
    }
}

impl Kalman {
    /// Calls `visit` at each step from the last, with the sources as all the data leave them. Row 0 is their mean;
    /// the rest, of which there are `rows` at first, are deviations. `free` spreads sources that no datum has met.
    fn walk_back(
        &self,
        rows: usize,
        mut free: impl FnMut(&mut Matrix, Range<usize>),
        mut visit: impl FnMut(usize, &mut Matrix),
    ) {
        let (root, history) = (&self.belief.root, &self.history);
        let mut z = Matrix::new(root.most_columns());
        z.reset(1 + rows, root.width);
        free(&mut z, 0..root.width);
        for step in (0..history.steps()).rev() {
            visit(step, &mut z);
            for each in history.moves_back(step) {
                let kept = z.width;
                history.undo(each, &mut z);
                if let Move::Narrow { from } = each {
                    free(&mut z, kept..from);
                }
            }
        }
    }

    /// Each step of the sequence just filtered, given all of it.
    pub(crate) fn smooth(&self) -> Vec<Vec<Summary>> {
        let (diffuse, mut compressor) = (self.belief.diffuse, Compressor::default());
        let (mut rows, mut loadings) = (vec![Vec::new(); self.history.steps()], Vec::new());
        self.walk_back(0, add_units, |step, z| {
            if z.height > 1 + diffuse + z.width + z.width / 2 {
                thin(z, 1 + diffuse, &mut compressor);
            }
            let of_coordinate = |(mean, root): (f64, &[f64])| {
                loadings.clear();
                loadings.extend(z.rows().map(|row| dot(root, row)));
                summary(mean + loadings[0], &loadings[1..], diffuse)
            };
            rows[step] = self.history.state(step, self.sizes.state).map(of_coordinate).collect();
        });
        rows
    }

    /// `count` exact draws of the whole path of the sequence just filtered, each by steps.
    pub(crate) fn paths(&self, count: usize, rng: &mut HostRng) -> Result<Vec<Vec<f64>>> {
        let d = self.sizes.state;
        if self.belief.diffuse > 0 {
            let unknown = self.smooth()[0].iter().position(|x| x.sd.is_infinite()).unwrap_or(0);
            fail!(
                Model,
                "no path can be drawn, since the data do not determine the diffuse start of x[{unknown}]: give it a \
                 distribution in `initial`, and list only the others in `diffuse`"
            );
        }
        let mut paths = vec![vec![0.0; self.history.steps() * d]; count];
        for group in paths.chunks_mut(PATHS_AT_ONCE) {
            let draw = |z: &mut Matrix, sources: Range<usize>| {
                for k in 1..z.height {
                    z.row_mut(k)[sources.clone()].fill_with(|| StandardNormal.sample(rng));
                }
            };
            self.walk_back(group.len(), draw, |step, z| {
                for (k, (mean, root)) in self.history.state(step, d).enumerate() {
                    let mean = mean + dot(root, z.row(0));
                    group
                        .iter_mut()
                        .zip(z.rows().skip(1))
                        .for_each(|(path, row)| path[step * d + k] = mean + dot(root, row));
                }
            });
        }
        Ok(paths)
    }
}
