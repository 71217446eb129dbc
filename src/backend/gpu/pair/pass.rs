//! The shape of one pass of the pair kernel: what a thread holds, and how the other side is packed.

use crate::backend::gpu::tuning::{MAX_BUNDLES, Tuning};
use crate::graph::Form;

/// From this dimension the dot form saves more than its test costs.
const DOTS_FROM: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    /// A try at the forward sums with no running maximum.
    Unshifted,
    /// The forward sums of the rows where that try failed.
    Rescue,
    Forward,
    ByRows,
    ByColumns,
}

/// One use of the pair kernel.
#[derive(Clone, Copy)]
pub(super) struct Pairs {
    pub(super) form: Form,
    pub(super) d: usize,
    /// The means are in half precision.
    pub(super) is_half: bool,
    /// It is worth the kernels and dispatches that only pay on many pairs.
    pub(super) is_large: bool,
}

/// One pass over all pairs.
pub(super) struct Pass {
    pub(super) pairs: Pairs,
    pub(super) direction: Direction,
    /// The numbers that a thread would hold for each of its rows.
    pub(super) registers: usize,
    /// It takes `pair_wide.wgsl`, which holds none of them.
    pub(super) is_wide: bool,
    /// It takes the dot form in lanes that are narrow enough.
    pub(super) has_dots: bool,
    /// It reads its bundles through the uniform window.
    pub(super) has_window: bool,
    /// The rows of the other side in a bundle, and the bundles in a turn of the loop.
    pub(super) abreast: usize,
    pub(super) bundles: usize,
}

/// The units of a shift's last place by which two ways of rounding a score may differ: see `scores.wgsl`.
pub(super) fn slack(d: usize) -> usize {
    (2 + (d - 1).isqrt()).next_power_of_two()
}

/// The largest |x|² and |m|² for the dot form. A typical cloud has them near 2d.
pub(super) fn dot_limit(d: usize) -> usize {
    128 + 8 * d
}

impl Pass {
    pub(super) fn new(pairs: Pairs, direction: Direction, tuning: &Tuning) -> Self {
        let Pairs { form, d, is_large, .. } = pairs;
        let is_back = matches!(direction, Direction::ByRows | Direction::ByColumns);
        let registers = d * match (direction, form) {
            (Direction::ByColumns, Form::PerComponent) => 4,
            (Direction::ByRows, Form::Tilted) => 3,
            _ => 1 + usize::from(is_back),
        };
        let outgrows_scalars = direction == Direction::ByRows
            && d > tuning.widest_by_rows[usize::from(form == Form::PerComponent)];
        let is_wide = (registers >= tuning.wide_from || outgrows_scalars) && form != Form::Tilted;
        // At small d the exponentials are most of the work, so the rescaling is shared more widely.
        let bundles = match (direction, d) {
            _ if is_wide => MAX_BUNDLES,
            (Direction::Forward | Direction::Rescue, ..=2) => MAX_BUNDLES,
            (Direction::Forward | Direction::Rescue, ..=8) => 2,
            _ => 1,
        };
        let is_dear = is_large && direction != Direction::Rescue;
        let has_dots = is_dear && form == Form::Shared && d >= DOTS_FROM && !is_wide;
        let mut pass =
            Self { pairs, direction, registers, is_wide, has_dots, has_window: false, abreast: 4, bundles };
        if is_back && !is_wide && pass.fields() >= tuning.singly_from {
            pass.abreast = 1;
        }
        pass.has_window = is_dear && tuning.window_bundles(pass.vectors()) > 0;
        pass
    }

    fn is(&self, direction: Direction) -> usize {
        usize::from(self.direction == direction)
    }

    pub(super) fn is_back(&self) -> bool {
        matches!(self.direction, Direction::ByRows | Direction::ByColumns)
    }

    /// Whether the rows, and whether the columns, bring d more numbers.
    fn extras(&self) -> [bool; 2] {
        [self.pairs.form == Form::Tilted, self.pairs.form == Form::PerComponent]
    }

    fn has_other_extras(&self) -> bool {
        self.extras()[1 - self.is(Direction::ByColumns)]
    }

    /// The numbers of each row of the other side.
    fn fields(&self) -> usize {
        let Pairs { d, is_half, .. } = self.pairs;
        let points = if is_half { d.div_ceil(2) } else { d };
        1 + self.is(Direction::ByColumns) + points + d * usize::from(self.has_other_extras())
    }

    /// The vectors of four numbers in a bundle.
    pub(super) fn vectors(&self) -> usize {
        (self.fields() * self.abreast).div_ceil(4)
    }

    /// The numbers that it writes for each row of each split.
    pub(super) fn output_width(&self) -> usize {
        match self.direction {
            Direction::Unshifted => 1,
            Direction::Forward | Direction::Rescue => 2,
            Direction::ByRows => self.pairs.d + 1,
            Direction::ByColumns => 1 + self.pairs.d * (2 + usize::from(self.extras()[1])),
        }
    }

    pub(super) fn file(&self) -> &'static str {
        match (self.is_wide, self.is_back()) {
            (true, _) => "pair_wide.wgsl",
            (false, true) => "pair_back.wgsl",
            (false, false) => "pair.wgsl",
        }
    }

    /// What `pack.wgsl` and the pass must agree on.
    pub(super) fn layout(&self) -> Vec<(&'static str, usize)> {
        vec![
            ("D", self.pairs.d),
            ("SLACK", slack(self.pairs.d)),
            ("HALF", usize::from(self.pairs.is_half)),
            ("DOTS", usize::from(self.has_dots)),
            ("BY_COLUMNS", self.is(Direction::ByColumns)),
            ("EXTRAS", usize::from(self.has_other_extras())),
            ("FIELDS", self.fields()),
            ("VECTORS", self.vectors()),
            ("ABREAST", self.abreast),
            ("BUNDLES", self.bundles),
        ]
    }

    /// What the pass computes.
    pub(super) fn role(&self) -> Vec<(&'static str, usize)> {
        let [is_tilted, has_own_sd] = self.extras().map(usize::from);
        vec![
            ("OUTPUT_WIDTH", self.output_width()),
            ("OWN_SD", has_own_sd),
            ("TILTED", is_tilted),
            ("OWN_EXTRAS", usize::from(self.extras()[self.is(Direction::ByColumns)])),
            ("FORMS", 1 + usize::from(self.has_dots)),
            ("SINGLY", usize::from(self.abreast == 1)),
            ("BACK", usize::from(self.is_back())),
            ("UNSHIFTED", self.is(Direction::Unshifted)),
            ("RESCUES", self.is(Direction::Rescue)),
        ]
    }
}
