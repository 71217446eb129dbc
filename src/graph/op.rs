//! The operations that a model and a filter step are made of.

use std::sync::Arc;

use super::substeps::Moment;
use super::{Curve, Sampler};

/// A node's place in its graph. Operands always have smaller ids than their users.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Id(pub(crate) usize);

/// What a value varies with. Each level runs as its own program, with the lower ones as its feeds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Level {
    /// The parameters alone: one row, on the host in f64.
    Constant,
    /// Time and data: a row for each step, on the host in f64.
    Step,
    /// A row for each particle, on the chosen device.
    Particle,
}

/// A value that the caller of a program supplies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Input {
    Param(usize),
    Time,
    /// y, with 0 where it is missing, and its limit where it is censored.
    Observed,
    /// 1 where y is present, else 0.
    Present,
    /// −1 where y is only known to be below its limit, 1 where above, and else 0.
    Side,
    Covariates,
    /// Part of the row that the host has worked out for this step, from this offset on.
    Guide(usize),
    /// The previous particles.
    State,
    /// Their normalised log weights.
    LogWeights,
    /// 1 in the lanes that resample at this step, else 0.
    Resampled,
    StateAdjoint,
    WeightAdjoint,
    /// One of the parts that go round the loop of substeps.
    Part(Moment, usize),
    /// The adjoint that a higher level has gathered for this feed.
    Seed(Id),
}

/// An elementwise function. An operand of width 1 is broadcast.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Func {
    Neg,
    Exp,
    Log,
    Log1p,
    Expm1,
    Sqrt,
    Abs,
    Sign,
    Floor,
    /// To the nearest whole number, and a tie to the even one.
    Round,
    Sin,
    Cos,
    Tanh,
    Sigmoid,
    Softplus,
    LogGamma,
    Digamma,
    /// Φ(z).
    NormalCdf,
    /// log Φ(z), no lower than about [`LOG_ZERO`].
    LogNormalCdf,
    /// φ(z)/Φ(z), the slope of log Φ.
    InverseMills,
    /// −z²/2, no lower than [`LOG_ZERO`].
    LogBell,
    /// The nearest half-precision value.
    RoundHalf,
    Add,
    Sub,
    Mul,
    Div,
    Pow,
    Atan2,
    Min,
    Max,
    /// 1 where a > b, else 0.
    Greater,
    /// 1 where a = b, else 0.
    Equal,
    /// log(a/b), accurate near a = b, and [`LOG_ZERO`] at a = 0.
    LogRatio,
    /// Derivative number b, a literal, of log a! − (a log a − a), which is about ½ log 2πa.
    /// At a = 0 it is that of log a! alone.
    Stirling,
    /// c − a log(b/a), for a count a with mean b: log Poisson(a; a) − log Poisson(a; b), at most −[`LOG_ZERO`].
    /// c must be b − a. It is an operand because callers know it better than a subtraction would.
    Deviance,
    /// The same loss for a negative binomial count a, with mean b and size c.
    SizedDeviance,
    /// a·b + c.
    MulAdd,
    /// (a − b)·c.
    SubMul,
    /// b where a > 0, else c.
    Select,
    /// b where a > 0, else b·c: a leaky ReLU and its adjoint.
    Leak,
}

/// Stands for log 0, since shaders may not hold infinities.
pub(crate) const LOG_ZERO: f64 = -1e30;

/// The variants of the pair kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Form {
    /// s_ij = b_j − |x_i − m_j|².
    Shared,
    /// s_ij = b_j − Σ_k h_jk (x_ik − m_jk)².
    PerComponent,
    /// Backward only: as `Shared`, with row i's weight g_i + t_i·(m_j − x_i).
    Tilted,
}

/// Which columns each row of the pair kernel meets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Reach {
    All,
    /// All, by way of a lattice in the lanes where that is cheaper; or with `always`, wherever one can serve.
    Lattice {
        always: bool,
    },
    /// j = i + shift mod N, for this many shifts, which stand in the ancestors' place.
    Band(usize),
}

impl Reach {
    /// Whether a back end's own kernel meets every pair.
    pub(crate) fn is_whole(self) -> bool {
        !matches!(self, Self::Band(_))
    }

    /// The largest state that a lattice serves.
    pub(crate) const LATTICE_AXES: usize = 3;
}

/// A value with a derivative of its own. It evaluates to its first operand, at no cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Rule {
    /// No derivative.
    Hold,
    /// `[log2 Σ_j 2^s_ij, state, x, b, m, h?]`.
    Mixture(Reach),
    /// `[Σ_j P_ij (m_j − x_i), state, x, b, m]`.
    Pull,
    /// `[β, z, log2 w, tolerance]`, where β is the fixed point of Sinkhorn's iteration.
    Potential,
    /// `[x, log w, m, s]`, where x is a draw from that mixture.
    Implicit,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Op {
    /// The bits of f64 values, so that equal constants are one node.
    Literal(Arc<[u64]>),
    Input(Input),
    Map(Func),
    /// A copy at the node's own level and width.
    Spread,
    /// out[k] = in[k + offset], or 0 past either end: a slice or a pad, each the other's adjoint.
    Window(isize),
    /// Over the width.
    Sum,
    /// The maximum over the width.
    Peak,
    /// `[v, M]`: the row vector v times a matrix of a lower level.
    Linear,
    Custom(Rule),

    // Host levels only. Matrices are stored by rows.
    /// `[A, B]`, where A has this many columns.
    MatMul(usize),
    /// Of a matrix with this many rows.
    Transpose(usize),
    Cholesky,
    /// `[A, B, C]`: the X for which X = A X B + C.
    Stein,
    /// Of a lower triangle.
    Inverse,
    /// `[table, index]`: one row of a constant table.
    Lookup,
    /// `[time]`.
    Interpolate(Curve),

    // Particle level only. These work within a lane.
    Noise,
    /// With its identity, which keys its random numbers.
    Draw(Sampler, u32),
    /// Each row's ancestor.
    Gather,
    /// The sum over each row's children.
    Scatter,
    /// Row 0, in every row.
    First,
    /// The mean of the rows, in every row.
    Average,
    /// `[x, b, m, h?]` → `(shift, sum)`, with Σ_j 2^s_ij = sum·2^shift.
    Pair(Form, Reach),
    /// `[x, b, m, state, g, h? or t?]`. With E_ij = 2^(s_ij − shift_i) and Q_ij = g_i E_ij, side by side:
    /// Σ_j Q h (m − x); Σ_i Q; Σ_i Q (x − m), plus Σ_i E t / (2 ln 2) if tilted; and Σ_i Q (x − m)² if there is an h.
    PairBack(Form, Reach),

    // Particle level, run by the host between device segments.
    /// `[noise, log w, m, s]`: the draw whose conditional CDFs are those of the noise.
    InverseCdf,
    /// `[x̄, x, log w, m, s]` → the adjoints of log w, m and s, side by side.
    ImplicitBack,
    /// The iterate of a `Solve`; the id of its start tells one from another.
    Guess(Id),
    /// `[start, guess, next, residual]`: repeats guess ← next until a lane's residuals sum to at most 1.
    Solve,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Node {
    pub(crate) op: Op,
    pub(crate) args: Vec<Id>,
    pub(crate) width: usize,
    pub(crate) level: Level,
}

/// Adds to the adjoint of a feed, summing over the rows.
#[derive(Clone, Debug)]
pub(crate) struct Sink<A> {
    pub(crate) kind: SinkKind,
    pub(crate) feed: A,
    pub(crate) args: Vec<A>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SinkKind {
    /// `[g]`.
    Sum,
    /// `[v, g]`: the outer product, for `Linear`.
    Outer,
    /// `[index, g]`: into the indexed row, for `Lookup`.
    Row,
}
