//! Random draws as nodes, and the few samplers from which every distribution is made.

use super::{Func, Graph, Id, Level, Op};

/// What a back end can draw. Arguments have a value for each particle and coordinate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Sampler {
    Normal,
    /// Strictly between 0 and 1, and as fine near 0 as f32 is.
    Uniform,
    /// `[shape]`: the log of a gamma draw whose mean is 1. The draw itself would underflow for a small shape.
    LogGamma,
    /// `[mean]`.
    Poisson,
    /// `[trials, chance]`.
    Binomial,
}

impl Sampler {
    /// About how many operations on one number a draw takes.
    pub(crate) fn cost(self) -> usize {
        match self {
            Self::Normal | Self::Uniform => 8,
            Self::LogGamma | Self::Poisson | Self::Binomial => 120,
        }
    }
}

impl Graph {
    /// Draws with different identities are independent, whatever their arguments. A draw has no derivative.
    pub(crate) fn draw(&mut self, sampler: Sampler, identity: u32, args: &[Id], width: usize) -> Id {
        let args: Vec<Id> = args.iter().map(|&arg| self.each(arg, width)).collect();
        self.node_at(Level::Particle, Op::Draw(sampler, identity), &args, width)
    }

    /// 1 − `chance`, in a form that keeps its digits where it is small. The host's levels have f64 for that.
    pub(crate) fn chance_against(&mut self, chance: Id) -> Id {
        let negated = self.operands_of(Func::Neg, chance).map(|[negated]| negated);
        if let Some([power]) = self.operands_of(Func::Exp, chance) {
            let less_one = self.map(Func::Expm1, &[power]);
            self.neg(less_one)
        } else if let Some([power]) = negated.and_then(|less_one| self.operands_of(Func::Expm1, less_one)) {
            self.map(Func::Exp, &[power])
        } else if let Some([logit]) = self.operands_of(Func::Sigmoid, chance) {
            let opposite = self.neg(logit);
            self.map(Func::Sigmoid, &[opposite])
        } else {
            match self.operands_of(Func::Sub, chance) {
                Some([one, rest]) if self.as_number(one) == Some(1.0) => rest,
                _ => self.complement(chance),
            }
        }
    }

    /// Whether a whole number that is drawn, or made of a draw, is a term of `root`, so that every unit of it counts.
    pub(crate) fn is_count(&self, root: Id) -> bool {
        let is_drawn = |root: Id| {
            self.fold(root, |id, args: &[bool]| matches!(self[id].op, Op::Draw(..)) || args.contains(&true))
        };
        self.fold(root, |id, args: &[bool]| {
            let is_whole =
                |arg: usize| self.as_number(self[id].args[arg]).is_some_and(|by| by.fract() == 0.0);
            let is_multiple = || (args[0] && is_whole(1)) || (args[1] && is_whole(0));
            match self[id].op {
                Op::Draw(sampler, _) => matches!(sampler, Sampler::Poisson | Sampler::Binomial),
                Op::Spread | Op::Window(_) | Op::Sum | Op::Linear => args[0],
                Op::Map(Func::Neg | Func::Add | Func::Sub | Func::Min | Func::Max) => args.contains(&true),
                Op::Map(Func::Greater | Func::Equal | Func::Floor | Func::Round) => is_drawn(id),
                Op::Map(Func::Select) => args[1] || args[2],
                Op::Map(Func::Mul) => is_multiple(),
                Op::Map(Func::MulAdd) => is_multiple() || args[2],
                _ => false,
            }
        })
    }
}
