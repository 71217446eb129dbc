//! Elementwise nodes, simplified as they are made.

use super::{Func, Graph, Id, Op};

impl Graph {
    pub(crate) fn map(&mut self, func: Func, args: &[Id]) -> Id {
        let width = args.iter().map(|&arg| self[arg].width).max().unwrap_or(1);
        match self.simplify(func, args) {
            Some(simpler) => simpler,
            None => self.node(Op::Map(func), args, width),
        }
    }

    /// The operands of `id`, if it is an application of `func`.
    pub(crate) fn operands_of<const N: usize>(&self, func: Func, id: Id) -> Option<[Id; N]> {
        (self[id].op == Op::Map(func)).then(|| self[id].args.as_slice().try_into().ok()).flatten()
    }

    fn simplify(&mut self, func: Func, args: &[Id]) -> Option<Id> {
        let (a, b) = (args[0], args[args.len().min(2) - 1]);
        let numbers = (self.as_number(a), self.as_number(b));
        // Fusing an operand of a lower level, or a narrower one, would undo its hoisting.
        let leads = |graph: &Self, one: Id, other: Id| {
            graph[one].level >= graph[other].level && graph[one].width >= graph[other].width
        };
        Some(match (func, numbers) {
            (Func::Neg, (Some(a), _)) => self.number(-a),
            (Func::Log, (Some(a), _)) if a > 0.0 => self.number(a.ln()),
            (Func::Add, (Some(a), Some(b))) => self.number(a + b),
            (Func::Sub, (Some(a), Some(b))) => self.number(a - b),
            (Func::Mul, (Some(a), Some(b))) => self.number(a * b),
            (Func::Div, (Some(a), Some(b))) => self.number(a / b),
            (Func::Add | Func::Sub, (_, Some(0.0))) | (Func::Mul | Func::Div | Func::Pow, (_, Some(1.0))) => {
                a
            }
            (Func::Add, (Some(0.0), _)) | (Func::Mul, (Some(1.0), _)) => b,
            (Func::Sub, (Some(0.0), _)) => self.neg(b),
            (Func::Pow, (_, Some(0.5))) => self.map(Func::Sqrt, &[a]),
            (Func::Pow, (_, Some(power @ (2.0 | 3.0 | 4.0)))) => {
                let rest = self.number(power - 1.0);
                let rest = self.map(Func::Pow, &[a, rest]);
                self.mul(rest, a)
            }
            (Func::Neg, _) => self.operands_of::<1>(Func::Neg, a)?[0],
            (Func::Log, _) => return self.simplify_log(a),
            (Func::Div, _) if self[b].level < self[a].level => {
                let reciprocal = self.reciprocal(b);
                self.mul(a, reciprocal)
            }
            (Func::Add, _) => {
                for (one, other) in [(b, a), (a, b)] {
                    if let Some([negated]) = self.operands_of(Func::Neg, one) {
                        return Some(self.sub(other, negated));
                    }
                    if let Some([p, q]) = self.operands_of(Func::Mul, one).filter(|_| leads(self, one, other))
                    {
                        return Some(self.map(Func::MulAdd, &[p, q, other]));
                    }
                }
                return None;
            }
            (Func::Sub, _) => {
                let [negated] = self.operands_of(Func::Neg, b)?;
                self.add(a, negated)
            }
            (Func::Mul, _) => {
                for (one, other) in [(a, b), (b, a)] {
                    if let Some([p, q]) = self.operands_of(Func::Sub, one).filter(|_| leads(self, one, other))
                    {
                        return Some(self.map(Func::SubMul, &[p, q, other]));
                    }
                }
                return None;
            }
            _ => return None,
        })
    }

    /// log(exp a) = a and log(b·exp a) = log b + a: cheaper, and right where the exponential underflows.
    fn simplify_log(&mut self, id: Id) -> Option<Id> {
        if let Some([power]) = self.operands_of(Func::Exp, id) {
            return Some(power);
        }
        let [a, b] = self.operands_of(Func::Mul, id)?;
        let (factor, [power]) =
            [(a, b), (b, a)].into_iter().find_map(|(p, q)| Some((p, self.operands_of(Func::Exp, q)?)))?;
        let log_factor = self.log(factor);
        Some(self.add(log_factor, power))
    }

    pub(crate) fn add(&mut self, a: Id, b: Id) -> Id {
        self.map(Func::Add, &[a, b])
    }

    pub(crate) fn sub(&mut self, a: Id, b: Id) -> Id {
        self.map(Func::Sub, &[a, b])
    }

    pub(crate) fn mul(&mut self, a: Id, b: Id) -> Id {
        self.map(Func::Mul, &[a, b])
    }

    pub(crate) fn div(&mut self, a: Id, b: Id) -> Id {
        self.map(Func::Div, &[a, b])
    }

    pub(crate) fn neg(&mut self, a: Id) -> Id {
        self.map(Func::Neg, &[a])
    }

    pub(crate) fn log(&mut self, a: Id) -> Id {
        self.map(Func::Log, &[a])
    }

    pub(crate) fn square(&mut self, a: Id) -> Id {
        self.node(Op::Map(Func::Mul), &[a, a], self[a].width)
    }

    pub(crate) fn with_number(&mut self, func: Func, a: Id, b: f64) -> Id {
        let b = self.number(b);
        self.map(func, &[a, b])
    }

    pub(crate) fn scale(&mut self, a: Id, factor: f64) -> Id {
        self.with_number(Func::Mul, a, factor)
    }

    pub(crate) fn offset(&mut self, a: Id, term: f64) -> Id {
        self.with_number(Func::Add, a, term)
    }

    pub(crate) fn reciprocal(&mut self, a: Id) -> Id {
        let one = self.number(1.0);
        self.div(one, a)
    }

    pub(crate) fn complement(&mut self, a: Id) -> Id {
        let one = self.number(1.0);
        self.sub(one, a)
    }

    /// `value` where `mask` is positive, else 0, even where `value` is not finite.
    pub(crate) fn masked(&mut self, mask: Id, value: Id) -> Id {
        let zero = self.number(0.0);
        self.map(Func::Select, &[mask, value, zero])
    }

    /// The sum of `terms`, lowest levels first so that their part is hoisted.
    pub(crate) fn total(&mut self, terms: &[Id]) -> Id {
        let mut terms = terms.to_vec();
        terms.sort_by_key(|&term| (self[term].level, self[term].width));
        let zero = self.number(0.0);
        terms.into_iter().fold(zero, |sum, term| self.add(sum, term))
    }
}
