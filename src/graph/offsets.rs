//! Rewrites a formula of `centre + offset` so that the centre's share of it is taken on the host, in f64.

use std::collections::{BTreeSet, HashMap};

use super::{Func, Graph, Id, Op};

/// A value as `centre + offset`, where only the offset varies by particle.
#[derive(Clone, Copy)]
struct Split {
    centre: Option<Id>,
    offset: Option<Id>,
    /// Whether it is an affine function of the offsets, which is what makes a split worth keeping.
    is_affine: bool,
}

impl Graph {
    /// The value of `root`. Wherever it is affine in `offsets`, the terms that no particle changes are
    /// summed first: y − (x̂ + v) becomes (y − x̂) − v, in which f32 loses nothing to a large x̂.
    pub(crate) fn recentred(&mut self, root: Id, offsets: &[Id]) -> Id {
        // Unlike `needed`, this walk keeps the nodes with a derivative of their own.
        let (mut pending, mut nodes) = (vec![root], BTreeSet::new());
        while let Some(id) = pending.pop() {
            if nodes.insert(id) && self.varies(id) && !offsets.contains(&id) {
                pending.extend(&self[id].args);
            }
        }
        let mut splits: HashMap<Id, Split> = HashMap::new();
        for id in nodes {
            let split = if !self.varies(id) {
                Split { centre: Some(id), offset: None, is_affine: false }
            } else if offsets.contains(&id) {
                Split { centre: None, offset: Some(id), is_affine: true }
            } else {
                let args: Vec<Split> = self[id].args.iter().map(|arg| splits[arg]).collect();
                self.split_affine(id, &args).unwrap_or_else(|| self.rebuilt(id, &args))
            };
            splits.insert(id, split);
        }
        self.whole(splits[&root], self[root].width)
    }

    fn whole(&mut self, split: Split, width: usize) -> Id {
        let parts: Vec<Id> = split.centre.into_iter().chain(split.offset).collect();
        let sum = self.total(&parts);
        self.widen(sum, width)
    }

    /// The same operation, on its operands' whole values.
    fn rebuilt(&mut self, id: Id, splits: &[Split]) -> Split {
        let node = self[id].clone();
        let args: Vec<Id> =
            node.args.iter().zip(splits).map(|(&arg, &split)| self.whole(split, self[arg].width)).collect();
        let offset = self.node_at(node.level, node.op, &args, node.width);
        Split { centre: None, offset: Some(offset), is_affine: false }
    }

    fn split_affine(&mut self, id: Id, args: &[Split]) -> Option<Split> {
        if !args.iter().any(|arg| arg.is_affine) {
            return None;
        }
        let node = self[id].clone();
        let inner = self[node.args[0]].width;
        let mut of_whole_row = |linear: &dyn Fn(&mut Self, Id) -> Id| {
            self.on_both(args[0], |graph, part| {
                let part = graph.widen(part, inner);
                linear(graph, part)
            })
        };
        match node.op {
            Op::Spread => Some(args[0]),
            Op::Window(offset) => Some(of_whole_row(&|graph, part| graph.window(part, offset, node.width))),
            Op::Sum => Some(of_whole_row(&Self::sum)),
            Op::Linear => Some(of_whole_row(&|graph, part| graph.linear(part, node.args[1]))),
            Op::Map(Func::Neg) => Some(self.on_both(args[0], Self::neg)),
            Op::Map(Func::Add) => Some(self.split_sum(args[0], args[1])),
            Op::Map(Func::Sub) => Some(self.split_difference(args[0], args[1])),
            Op::Map(Func::Mul) => self.split_product(args[0], args[1]),
            Op::Map(Func::MulAdd) => {
                let product = self.split_product(args[0], args[1]).unwrap_or_else(|| {
                    let [a, b] = [0, 1].map(|arg| self.whole(args[arg], self[node.args[arg]].width));
                    Split { centre: None, offset: Some(self.mul(a, b)), is_affine: false }
                });
                Some(self.split_sum(product, args[2]))
            }
            Op::Map(Func::SubMul) => {
                let difference = self.split_difference(args[0], args[1]);
                self.split_product(difference, args[2]).or_else(|| {
                    let [a, b] = [difference, args[2]].map(|split| self.whole(split, node.width));
                    Some(Split { centre: None, offset: Some(self.mul(a, b)), is_affine: false })
                })
            }
            _ => None,
        }
    }

    fn on_both(&mut self, split: Split, linear: impl Fn(&mut Self, Id) -> Id) -> Split {
        let [centre, offset] = [split.centre, split.offset].map(|part| part.map(|part| linear(self, part)));
        Split { centre, offset, ..split }
    }

    fn split_sum(&mut self, a: Split, b: Split) -> Split {
        let mut sum = |a: Option<Id>, b: Option<Id>| a.into_iter().chain(b).reduce(|a, b| self.add(a, b));
        Split {
            centre: sum(a.centre, b.centre),
            offset: sum(a.offset, b.offset),
            is_affine: a.is_affine || b.is_affine,
        }
    }

    fn split_difference(&mut self, a: Split, b: Split) -> Split {
        let negated = self.on_both(b, Self::neg);
        self.split_sum(a, negated)
    }

    /// `None` unless one factor is affine in the offsets and the other does not vary.
    fn split_product(&mut self, a: Split, b: Split) -> Option<Split> {
        let (varying, fixed) = if a.offset.is_some() { (a, b) } else { (b, a) };
        let factor = fixed.centre.filter(|_| fixed.offset.is_none() && varying.is_affine)?;
        Some(self.on_both(varying, |graph, part| graph.mul(part, factor)))
    }
}
