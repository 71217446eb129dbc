//! An affine function of the state, taken apart into a matrix and an offset that are nodes themselves.

use std::collections::HashMap;

use super::{Func, Graph, Id, Input, Op};

/// matrix · x + offset. Neither varies by particle.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Affine {
    /// A row for each coordinate of the value.
    pub(crate) matrix: Id,
    pub(crate) offset: Id,
}

/// The matrices of the nodes seen so far. A node that the state does not reach has none.
struct Slopes<'a> {
    graph: &'a mut Graph,
    d: usize,
    known: HashMap<Id, Id>,
}

impl Slopes<'_> {
    /// The matrix of `id` broadcast to `width`.
    fn of(&mut self, id: Id, width: usize) -> Option<Id> {
        let matrix = *self.known.get(&id)?;
        if self.graph[id].width == width {
            return Some(matrix);
        }
        let ones = self.graph.literal(vec![1.0; width]);
        Some(self.graph.mat_mul(ones, matrix, 1))
    }

    /// A vector as a matrix of equal columns.
    fn stretched(&mut self, v: Id) -> Id {
        if self.graph[v].width == 1 || self.d == 1 {
            return v;
        }
        let ones = self.graph.literal(vec![1.0; self.d]);
        self.graph.mat_mul(v, ones, 1)
    }

    fn scaled(&mut self, matrix: Option<Id>, by: Id) -> Option<Id> {
        let (matrix, by) = (matrix?, self.stretched(by));
        Some(self.graph.mul(matrix, by))
    }

    fn sum(&mut self, a: Option<Id>, b: Option<Id>) -> Option<Id> {
        a.into_iter().chain(b).reduce(|a, b| self.graph.add(a, b))
    }

    fn difference(&mut self, a: Option<Id>, b: Option<Id>) -> Option<Id> {
        let negated = b.map(|b| self.graph.neg(b));
        self.sum(a, negated)
    }

    /// `at_zero` are the operands' values at x = 0, which are the whole of those that have no matrix.
    fn of_map(&mut self, func: Func, args: &[Id], at_zero: &[Id], width: usize) -> Option<Id> {
        let [a, b, c] = [0, 1, 2].map(|position| args.get(position).and_then(|&arg| self.of(arg, width)));
        match func {
            Func::Neg => self.difference(None, a),
            Func::Add => self.sum(a, b),
            Func::Sub => self.difference(a, b),
            Func::Mul | Func::MulAdd => {
                let product = self.scaled(a, at_zero[1]).or_else(|| self.scaled(b, at_zero[0]));
                self.sum(product, c)
            }
            Func::SubMul if c.is_some() => {
                let factor = self.graph.sub(at_zero[0], at_zero[1]);
                self.scaled(c, factor)
            }
            Func::SubMul => {
                let gap = self.difference(a, b);
                self.scaled(gap, at_zero[2])
            }
            Func::Select => {
                let (test, zero) = (self.stretched(at_zero[0]), self.graph.number(0.0));
                b.or(c).map(|_| self.graph.map(func, &[test, b.unwrap_or(zero), c.unwrap_or(zero)]))
            }
            _ => unreachable!("{func:?} is not affine"),
        }
    }
}

impl Graph {
    /// `root` broadcast to `width`, as a function of a state of size `d`. It must pass [`Self::is_affine`].
    pub(crate) fn affine(&mut self, root: Id, width: usize, d: usize) -> Affine {
        let (root, identity) = (self.resolve(root), self.triangle(d, 0.0, 1.0));
        let varying: Vec<Id> =
            self.needed([root], |id| !self.varies(id)).into_iter().filter(|&id| self.varies(id)).collect();
        let mut offsets: HashMap<Id, Id> = HashMap::new();
        let mut slopes = Slopes { graph: self, d, known: HashMap::new() };
        for id in varying {
            let node = slopes.graph[id].clone();
            let args: Vec<Id> = node.args.iter().map(|&arg| slopes.graph.resolve(arg)).collect();
            let at_zero: Vec<Id> = args.iter().map(|arg| *offsets.get(arg).unwrap_or(arg)).collect();
            let first = args.first().and_then(|arg| slopes.known.get(arg).copied());
            let graph = &mut *slopes.graph;
            let (offset, matrix) =
                match node.op {
                    Op::Input(Input::State) => (graph.literal(vec![0.0; d]), Some(identity)),
                    Op::Spread => (graph.widen(at_zero[0], node.width), slopes.of(args[0], node.width)),
                    Op::Window(start) => (
                        graph.window(at_zero[0], start, node.width),
                        first.map(|matrix| graph.window(matrix, start * d as isize, node.width * d)),
                    ),
                    Op::Sum => {
                        let inner = graph[args[0]].width;
                        let ones = graph.literal(vec![1.0; inner]);
                        (graph.sum(at_zero[0]), first.map(|matrix| graph.mat_mul(ones, matrix, inner)))
                    }
                    Op::Linear => {
                        let inner = graph[args[0]].width;
                        let left = graph.transpose(args[1], inner);
                        let matrix = first.map(|matrix| {
                            if matrix == identity { left } else { graph.mat_mul(left, matrix, inner) }
                        });
                        (graph.linear(at_zero[0], args[1]), matrix)
                    }
                    Op::Map(func) => {
                        (graph.map(func, &at_zero), slopes.of_map(func, &args, &at_zero, node.width))
                    }
                    op => unreachable!("{op:?} is not affine"),
                };
            offsets.insert(id, offset);
            slopes.known.extend(matrix.map(|matrix| (id, matrix)));
        }
        let matrix = slopes.of(root, width).unwrap_or_else(|| self.number(0.0));
        let offset = *offsets.get(&root).unwrap_or(&root);
        Affine { matrix: self.widen(matrix, width * d), offset: self.widen(offset, width) }
    }
}
