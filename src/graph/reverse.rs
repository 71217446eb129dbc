//! Reverse mode: the adjoints of one level, as more nodes of the same graph.

use std::collections::BTreeMap;

use super::{Func, Graph, Id, Input, Level, Op, Rule, Sink, SinkKind};

#[derive(Debug, Default)]
pub(crate) struct Adjoints {
    /// Each wanted input of the level that the seeds reach, with its adjoint.
    pub(crate) inputs: Vec<(Input, Id)>,
    /// What goes to the feeds from lower levels.
    pub(crate) sinks: Vec<Sink<Id>>,
}

impl Graph {
    /// Passes the `seeds`, pairs of a value and its adjoint, back to the `wanted` inputs and to
    /// the feeds that depend on them.
    pub(crate) fn reverse(
        &mut self,
        level: Level,
        seeds: &[(Id, Id)],
        wanted: &dyn Fn(Input) -> bool,
    ) -> Adjoints {
        let active = self.depends_on(wanted);
        // An adjoint of width 1 stands for that value in every coordinate.
        let mut pending: BTreeMap<Id, Id> = BTreeMap::new();
        let mut shares = seeds.to_vec();
        let mut result = Adjoints::default();
        loop {
            for (id, share) in shares.drain(..).filter(|(id, _)| active[id.0]) {
                let sum = pending.get(&id).map_or(share, |&before| self.add(before, share));
                pending.insert(id, sum);
            }
            let Some((id, adjoint)) = pending.pop_last() else { return result };
            let node = self[id].clone();
            if let (Op::Map(func), true) = (&node.op, node.level == level) {
                for (position, &arg) in node.args.iter().enumerate().filter(|(_, arg)| active[arg.0]) {
                    let Some(share) = self.map_back(*func, id, position, adjoint) else { continue };
                    let narrow = self[arg].width < node.width;
                    shares.push((arg, if narrow { self.sum_over(share, node.width) } else { share }));
                }
                continue;
            }
            let g = self.spread(adjoint, level, node.width);
            let mut sink = |kind: SinkKind, feed: Id, args: Vec<Id>| {
                if active[feed.0] {
                    result.sinks.push(Sink { kind, feed, args });
                }
            };
            match node.op {
                _ if node.level < level => sink(SinkKind::Sum, id, vec![g]),
                Op::Input(input) => result.inputs.push((input, g)),
                Op::Lookup => sink(SinkKind::Row, node.args[0], vec![node.args[1], g]),
                Op::Linear => {
                    let (v, matrix) = (node.args[0], node.args[1]);
                    sink(SinkKind::Outer, matrix, vec![v, g]);
                    shares.push((v, self.mat_vec(matrix, g)));
                }
                Op::Custom(rule) => shares = self.custom_back(rule, &node.args, g),
                _ => shares = self.structure_back(id, g),
            }
        }
    }

    /// For each node, whether a derivative can flow from it to a wanted input.
    fn depends_on(&self, wanted: &dyn Fn(Input) -> bool) -> Vec<bool> {
        let mut active: Vec<bool> = Vec::with_capacity(self.len());
        for node in &self.nodes {
            active.push(match node.op {
                Op::Input(input) => wanted(input),
                Op::Custom(Rule::Hold) | Op::Draw(..) => false,
                Op::Map(Func::Greater | Func::Equal | Func::Sign | Func::Floor | Func::Round) => false,
                _ => node.args.iter().any(|arg| active[arg.0]),
            });
        }
        active
    }

    /// The share of `g` that goes to one operand of the elementwise node `y`.
    fn map_back(&mut self, func: Func, y: Id, position: usize, g: Id) -> Option<Id> {
        let args = self[y].args.clone();
        let (a, b, c) = (args[0], args[1 % args.len()], args[2 % args.len()]);
        let zero = self.number(0.0);
        let slope = match (func, position) {
            (Func::Add | Func::RoundHalf, _) | (Func::Sub, 0) | (Func::MulAdd, 2) => return Some(g),
            (Func::Neg | Func::Sub, _) => return Some(self.neg(g)),
            (Func::Mul | Func::MulAdd, _) => args[1 - position],
            (Func::SubMul, 0) => c,
            (Func::SubMul, 1) => {
                let share = self.mul(g, c);
                return Some(self.neg(share));
            }
            (Func::SubMul, _) => self.sub(a, b),
            (Func::Div, 0) => return Some(self.div(g, b)),
            (Func::Div, _) => {
                let share = self.div(g, b);
                let share = self.mul(share, y);
                return Some(self.neg(share));
            }
            (Func::Exp, _) => y,
            (Func::Expm1, _) => self.map(Func::Exp, &[a]),
            (Func::NormalCdf, _) => {
                let log_bell = self.map(Func::LogBell, &[a]);
                let bell = self.map(Func::Exp, &[log_bell]);
                self.scale(bell, std::f64::consts::TAU.sqrt().recip())
            }
            (Func::LogNormalCdf, _) => self.map(Func::InverseMills, &[a]),
            (Func::InverseMills, _) => {
                let (sum, negated) = (self.add(a, y), self.neg(y));
                self.mul(sum, negated)
            }
            (Func::Log, _) => return Some(self.div(g, a)),
            (Func::Log1p, _) => {
                let sum = self.offset(a, 1.0);
                return Some(self.div(g, sum));
            }
            (Func::LogRatio, _) => {
                let divisor = self.positive_or_one(args[position]);
                let share = self.div(g, divisor);
                let share = self.masked(a, share);
                return Some(if position == 0 { share } else { self.neg(share) });
            }
            (Func::Sqrt, _) => {
                // At 0 the slope counts as 0: in sqrt(a·t) at t = 0, it would otherwise give ∞ · 0.
                let twice = self.add(y, y);
                let twice = self.positive_or_one(twice);
                let share = self.div(g, twice);
                return Some(self.masked(y, share));
            }
            (Func::LogBell, _) => {
                let negated = self.neg(g);
                return Some(self.mul(negated, a));
            }
            (Func::Abs, _) => self.map(Func::Sign, &[a]),
            (Func::Sin, _) => self.map(Func::Cos, &[a]),
            (Func::Cos, _) => {
                let sine = self.map(Func::Sin, &[a]);
                self.neg(sine)
            }
            (Func::Tanh, _) => {
                // 4σ(1 − σ) at −2|a| keeps its precision in the tails, where 1 − tanh² would not.
                let size = self.map(Func::Abs, &[a]);
                let tail = self.scale(size, -2.0);
                let tail = self.map(Func::Sigmoid, &[tail]);
                let (four_times, rest) = (self.scale(tail, 4.0), self.complement(tail));
                self.mul(four_times, rest)
            }
            (Func::Sigmoid, _) => {
                // σ(a)·σ(−a) keeps its precision where 1 − σ(a) would not.
                let negated = self.neg(a);
                let rest = self.map(Func::Sigmoid, &[negated]);
                self.mul(y, rest)
            }
            (Func::Softplus, _) => self.map(Func::Sigmoid, &[a]),
            (Func::LogGamma, _) => self.map(Func::Digamma, &[a]),
            (Func::Digamma, _) => self.trigamma(a),
            (Func::Stirling, 0) => {
                let next = self.offset(b, 1.0);
                self.map(Func::Stirling, &[a, next])
            }
            (Func::Deviance, 0) => self.deviance_by_count(a, b, c),
            (Func::Deviance, 1) => return Some(self.deviance_back_to_mean(g, a, b, c)),
            (Func::SizedDeviance, _) => return Some(self.sized_deviance_back(g, [a, b, c], position)),
            (Func::Pow, 0) => {
                let less = self.offset(b, -1.0);
                let power = self.map(Func::Pow, &[a, less]);
                self.mul(b, power)
            }
            (Func::Pow, _) => {
                let size = self.map(Func::Abs, &[a]);
                let size = self.with_number(Func::Max, size, 1e-37);
                let log = self.log(size);
                self.mul(y, log)
            }
            (Func::Atan2, _) => {
                let (aa, bb) = (self.square(a), self.square(b));
                let (norm, other) = (self.add(aa, bb), if position == 0 { b } else { self.neg(a) });
                self.div(other, norm)
            }
            (Func::Min | Func::Max, _) => {
                let second_wins = self.map(Func::Greater, &if func == Func::Min { [a, b] } else { [b, a] });
                let [chosen, other] = if position == 1 { [g, zero] } else { [zero, g] };
                return Some(self.map(Func::Select, &[second_wins, chosen, other]));
            }
            (Func::Select, 1) => return Some(self.masked(a, g)),
            (Func::Select, 2) => return Some(self.map(Func::Select, &[a, zero, g])),
            (Func::Leak, 1) => return Some(self.map(Func::Leak, &[a, g, c])),
            // Conditions, steps, fixed numbers, and an operand that only repeats the others.
            (Func::Select | Func::Leak | Func::Greater | Func::Equal | Func::Sign, _)
            | (Func::Floor | Func::Round | Func::Stirling | Func::Deviance, _) => return None,
        };
        Some(self.mul(g, slope))
    }

    /// A divisor for a quotient that is not used at 0. Masking the quotient is not enough: its own
    /// adjoint would be 0/0.
    fn positive_or_one(&mut self, a: Id) -> Id {
        let one = self.number(1.0);
        self.map(Func::Select, &[a, a, one])
    }

    /// ψ′(a) = S″(a) + 1/a + 1/a², where S is [`Func::Stirling`].
    fn trigamma(&mut self, a: Id) -> Id {
        let (rest, inverse) = (self.with_number(Func::Stirling, a, 2.0), self.reciprocal(a));
        let terms = [rest, inverse, self.square(inverse)];
        self.total(&terms)
    }

    /// log(count / mean). At a count of 0 it leaves out the log 0, as the slope of [`Func::Stirling`]
    /// does: in a density the two cancel.
    fn deviance_by_count(&mut self, count: Id, mean: Id, excess: Id) -> Id {
        let operands = [count, mean].map(|operand| self.positive_or_one(operand));
        let far = self.map(Func::LogRatio, &operands);
        let size = self.map(Func::Abs, &[excess]);
        let size = self.add(size, size);
        let (is_near, share) = (self.map(Func::Greater, &[count, size]), self.div(excess, operands[0]));
        let share = self.masked(is_near, share);
        let near = self.map(Func::Log1p, &[share]);
        let near = self.neg(near);
        self.map(Func::Select, &[is_near, near, far])
    }

    /// g · excess / mean, which is g at a count of 0. The product comes first, so that a particle of
    /// no weight cannot overflow.
    fn deviance_back_to_mean(&mut self, g: Id, count: Id, mean: Id, excess: Id) -> Id {
        let (product, divisor) = (self.mul(g, excess), self.positive_or_one(mean));
        let (share, mut at_zero) = (self.div(product, divisor), g);
        if self[count].level >= self[mean].level {
            // The count is no mere datum, so its 0 has a slope.
            let ratio = self.div(count, divisor);
            let rest = self.complement(ratio);
            at_zero = self.mul(g, rest);
        }
        self.map(Func::Select, &[count, share, at_zero])
    }

    /// With k = (y + r)/(m + r), the slopes in y, m and r are log(y / mk), (m − y)/m · r/(m + r)
    /// and k − 1 − log k.
    fn sized_deviance_back(&mut self, g: Id, [count, mean, size]: [Id; 3], position: usize) -> Id {
        let total = self.add(mean, size);
        if position == 1 {
            let (damping, excess) = (self.div(size, total), self.sub(mean, count));
            let damped = self.mul(g, damping);
            return self.deviance_back_to_mean(damped, count, mean, excess);
        }
        let (seen, surprise) = (self.add(count, size), self.sub(count, mean));
        let ratio = self.div(seen, total);
        let ratio = self.with_number(Func::Max, ratio, 1e-37);
        let slope = if position == 0 {
            let expected = self.mul(mean, ratio);
            let excess = self.sub(expected, count);
            self.deviance_by_count(count, expected, excess)
        } else {
            let operands = [self.number(1.0), ratio, self.div(surprise, total)];
            self.map(Func::Deviance, &operands)
        };
        self.mul(g, slope)
    }

    /// The shares of `g` for the operands of a node that moves or combines coordinates or rows.
    fn structure_back(&mut self, y: Id, g: Id) -> Vec<(Id, Id)> {
        let node = self[y].clone();
        let a = node.args[0];
        let (width, n) = (self[a].width, node.width.isqrt());
        let share = match node.op {
            Op::Spread if width < node.width => self.sum(g),
            Op::Spread | Op::Sum => g,
            Op::Window(offset) => self.window(g, -offset, width),
            Op::Peak => {
                let below = self.map(Func::Greater, &[y, a]);
                let wins = self.complement(below);
                let ties = self.sum(wins);
                let each = self.div(g, ties);
                self.mul(wins, each)
            }
            Op::Gather => self.node(Op::Scatter, &[g], width),
            Op::Average => self.across(Op::Average, g),
            Op::Transpose(rows) => self.transpose(g, width / rows),
            Op::MatMul(inner) => {
                let (b, rows) = (node.args[1], width / inner);
                let (a_t, b_t) = (self.transpose(a, rows), self.transpose(b, inner));
                return vec![(a, self.mat_mul(g, b_t, node.width / rows)), (b, self.mat_mul(a_t, g, rows))];
            }
            Op::Inverse => {
                // W = L⁻¹: L̄ = −tril(Wᵀ W̄ Wᵀ).
                let w_t = self.transpose(y, n);
                let (product, mask) = (self.sandwich(w_t, g, w_t), self.triangle(n, -1.0, -1.0));
                self.mul(product, mask)
            }
            Op::Cholesky => self.cholesky_back(y, g),
            Op::Stein => return self.stein_back(y, g),
            op => unreachable!("{op:?} is only used under a custom rule"),
        };
        vec![(a, share)]
    }

    /// The product of three square matrices.
    pub(crate) fn sandwich(&mut self, left: Id, middle: Id, right: Id) -> Id {
        let n = self[left].width.isqrt();
        let first = self.mat_mul(left, middle, n);
        self.mat_mul(first, right, n)
    }
}
