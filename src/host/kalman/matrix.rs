//! A matrix whose columns come and go, and the operations on whole columns that the filter is made of.
//!
//! Each keeps the digits of a column however large its neighbours are, and gives an exact 0 where terms cancel:
//! rounding left in a huge column would pass for a variance.

/// A sum that is less than this share of its terms is 0 but for rounding.
const CANCELLED: f64 = 1e-11;
/// Anything less is dropped before it becomes subnormal, and slow.
const FADED: f64 = 1e-300;
const LANES: usize = 4;

/// By rows. Every row is zero from `width` on, and is lent out padded to whole vectors.
#[derive(Clone, Default)]
pub(super) struct Matrix {
    values: Vec<f64>,
    stride: usize,
    pub(super) height: usize,
    pub(super) width: usize,
}

pub(super) fn padded(width: usize) -> usize {
    width.next_multiple_of(LANES)
}

/// An infinity or a NaN stays.
#[inline(always)]
fn unless_below(value: f64, least: f64) -> f64 {
    if value.abs() < least { 0.0 } else { value }
}

/// Of padded rows.
#[inline]
pub(super) fn dot(a: &[f64], b: &[f64]) -> f64 {
    let (mut sums, mut sizes) = ([0.0; LANES], [0.0; LANES]);
    for (a, b) in a.as_chunks::<LANES>().0.iter().zip(b.as_chunks::<LANES>().0) {
        for lane in 0..LANES {
            let term = a[lane] * b[lane];
            sums[lane] += term;
            sizes[lane] += term.abs();
        }
    }
    let total = |parts: [f64; LANES]| (parts[0] + parts[2]) + (parts[1] + parts[3]);
    unless_below(total(sums), CANCELLED * total(sizes))
}

/// Adds factor·`other` to a padded row.
#[inline]
pub(super) fn add_multiple(row: &mut [f64], factor: f64, other: &[f64]) {
    for (row, other) in row.as_chunks_mut::<LANES>().0.iter_mut().zip(other.as_chunks::<LANES>().0) {
        *row = std::array::from_fn(|lane| {
            unless_below(row[lane] + factor * other[lane], CANCELLED * row[lane].abs())
        });
    }
}

/// The largest size in a padded row.
#[inline]
fn peak(row: &[f64]) -> f64 {
    let larger = |a: f64, b: f64| if b > a { b } else { a };
    let peaks = row.as_chunks::<LANES>().0.iter().fold([0.0; LANES], |peaks: [f64; LANES], values| {
        std::array::from_fn(|lane| larger(peaks[lane], values[lane].abs()))
    });
    larger(larger(peaks[0], peaks[2]), larger(peaks[1], peaks[3]))
}

/// Without overflow.
pub(super) fn length(values: &[f64]) -> f64 {
    let largest = values.iter().fold(0.0, |largest: f64, value| largest.max(value.abs()));
    if largest == 0.0 {
        return 0.0;
    }
    largest * values.iter().map(|value| (value / largest).powi(2)).sum::<f64>().sqrt()
}

/// Householder's reflection I − β v vᵀ, which gathers a row into the column where it is largest.
/// That choice of column is what keeps small columns apart from large ones.
#[derive(Clone, Copy)]
pub(super) struct Mirror {
    pub(super) column: usize,
    /// What the row becomes there.
    pub(super) value: f64,
    /// 0 if the row has nothing in other columns, and needs no reflection.
    pub(super) beta: f64,
}

impl Mirror {
    /// Turns a padded row into v. `None` if it is all zeros.
    #[inline]
    pub(super) fn of(row: &mut [f64]) -> Option<Self> {
        let largest = peak(row);
        let column = row.iter().position(|value| value.abs() == largest).filter(|_| largest > 0.0)?;
        let pivot = std::mem::take(&mut row[column]);
        if peak(row) == 0.0 {
            return Some(Self { column, value: pivot, beta: 0.0 });
        }
        row.iter_mut().for_each(|value| *value /= pivot);
        let ratio = (1.0 + dot(row, row)).sqrt();
        let shrink = 1.0 / (1.0 + ratio);
        row.iter_mut().for_each(|value| *value *= shrink);
        row[column] = 1.0;
        Some(Self { column, value: -pivot * ratio, beta: (1.0 + ratio) / ratio })
    }
}

#[inline]
fn reflect(row: &mut [f64], v: &[f64], beta: f64) {
    let along = dot(row, v);
    if along != 0.0 {
        add_multiple(row, -beta * along, v);
    }
}

/// What [`Matrix::compress`] does to the columns.
pub(super) enum Turn<'a> {
    Reflect(&'a [f64], f64),
    Swap(usize, usize),
}

/// The scratch space of [`Matrix::compress`].
#[derive(Default)]
pub(super) struct Compressor {
    /// The rows that are not yet done, from the first open column on.
    open: Matrix,
    places: Vec<usize>,
    v: Vec<f64>,
}

impl Matrix {
    /// An empty matrix with room for this many columns.
    pub(super) fn new(most_columns: usize) -> Self {
        Self { stride: padded(most_columns.max(1)), ..Self::default() }
    }

    pub(super) fn most_columns(&self) -> usize {
        self.stride
    }

    /// All zeros.
    #[inline]
    pub(super) fn reset(&mut self, height: usize, width: usize) {
        (self.height, self.width) = (0, width);
        self.set_height(height);
    }

    /// New rows are zeros.
    #[inline]
    pub(super) fn set_height(&mut self, height: usize) {
        self.values.truncate(self.height * self.stride);
        self.values.resize(height * self.stride, 0.0);
        self.height = height;
    }

    /// New columns are zeros.
    #[inline]
    pub(super) fn set_width(&mut self, width: usize) {
        for column in width..self.width {
            self.values.iter_mut().skip(column).step_by(self.stride).for_each(|value| *value = 0.0);
        }
        self.width = width;
    }

    #[inline]
    pub(super) fn row(&self, k: usize) -> &[f64] {
        &self.values[k * self.stride..][..padded(self.width)]
    }

    #[inline]
    pub(super) fn row_mut(&mut self, k: usize) -> &mut [f64] {
        &mut self.values[k * self.stride..][..padded(self.width)]
    }

    #[inline]
    pub(super) fn rows(&self) -> impl Iterator<Item = &[f64]> {
        (0..self.height).map(|k| self.row(k))
    }

    #[inline]
    pub(super) fn for_each_row(&mut self, mut work: impl FnMut(usize, &mut [f64])) {
        (0..self.height).for_each(|k| work(k, self.row_mut(k)));
    }

    pub(super) fn is_within(&self, limit: f64) -> bool {
        self.rows().all(|row| row.iter().fold(true, |all, value| all & (value.abs() <= limit)))
    }

    #[inline]
    pub(super) fn swap(&mut self, a: usize, b: usize) {
        self.for_each_row(|_, row| row.swap(a, b));
    }

    #[inline]
    pub(super) fn reflect(&mut self, v: &[f64], beta: f64) {
        self.for_each_row(|_, row| reflect(row, v, beta));
    }

    /// Adds `sign` times column `from`, weighted by `weights`, to the others.
    pub(super) fn shear(&mut self, from: usize, sign: f64, weights: &[f64]) {
        self.for_each_row(|_, row| add_multiple(row, sign * row[from], weights));
    }

    /// Writes Σ weight · row k over the `terms`, as far as `out` reaches in whole vectors.
    #[inline]
    pub(super) fn combine(&self, terms: &[(usize, f64)], out: &mut [f64]) {
        for (index, out) in out.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
            let (mut sums, mut sizes) = ([0.0; LANES], [0.0; LANES]);
            for &(k, weight) in terms {
                let values = &self.values[k * self.stride + index * LANES..][..LANES];
                for lane in 0..LANES {
                    let term = weight * values[lane];
                    sums[lane] += term;
                    sizes[lane] += term.abs();
                }
            }
            *out = std::array::from_fn(|lane| unless_below(sums[lane], CANCELLED * sizes[lane] + FADED));
        }
    }

    /// Turns the columns from `first` on until no more are in use than there are rows, and drops the rest.
    /// M Mᵀ stays as it is. The largest entry left is always the next pivot.
    pub(super) fn compress(
        &mut self,
        first: usize,
        scratch: &mut Compressor,
        mut record: impl FnMut(Turn<'_>),
    ) {
        let Compressor { open, places, v } = scratch;
        open.stride = self.stride;
        open.reset(self.height, self.width);
        self.for_each_row(|k, row| {
            open.row_mut(k)[first..].copy_from_slice(&row[first..]);
            row[first..].fill(0.0);
        });
        places.clear();
        places.extend(0..self.height);
        let mut done = first;
        loop {
            // Whole vectors to the left of the open columns hold only zeros.
            let skip = done / LANES * LANES;
            let sizes = places.iter().map(|&k| peak(&open.row(k)[skip..])).enumerate();
            let Some((largest, _)) = sizes.reduce(|best, next| if next.1 > best.1 { next } else { best })
            else {
                break;
            };
            let k = places.swap_remove(largest);
            v.clear();
            v.extend_from_slice(open.row(k));
            let Some(Mirror { column, value, beta }) = Mirror::of(&mut v[skip..]) else { break };
            let column = column + skip;
            self.row_mut(k)[done] = value;
            for &k in places.iter() {
                let row = open.row_mut(k);
                if beta != 0.0 {
                    reflect(&mut row[skip..], &v[skip..], beta);
                }
                row.swap(column, done);
                self.row_mut(k)[done] = std::mem::take(&mut row[done]);
            }
            if beta != 0.0 {
                record(Turn::Reflect(v, beta));
            }
            if column != done {
                record(Turn::Swap(column, done));
            }
            done += 1;
        }
        self.width = done;
    }
}
