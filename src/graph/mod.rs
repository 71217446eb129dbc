//! A static graph of a few vector operations. Equal sub-formulas are one node, and a node's level
//! hoists what no particle changes.

mod affine;
mod algebra;
mod analysis;
pub(crate) mod code;
mod curve;
mod draws;
mod factor;
mod mixture;
mod offsets;
mod op;
mod reverse;
pub(crate) mod substeps;

use std::collections::HashMap;
use std::ops::Index;

pub(crate) use affine::Affine;
pub(crate) use curve::Curve;
pub(crate) use draws::Sampler;
pub(crate) use op::{Form, Func, Id, Input, LOG_ZERO, Level, Node, Op, Reach, Rule, Sink, SinkKind};

#[derive(Debug, Default)]
pub(crate) struct Graph {
    nodes: Vec<Node>,
    known: HashMap<Node, Id>,
    /// The parts of each vector that `join` made.
    joined: HashMap<Id, Vec<Id>>,
}

impl Index<Id> for Graph {
    type Output = Node;

    fn index(&self, id: Id) -> &Node {
        &self.nodes[id.0]
    }
}

impl Graph {
    pub(crate) fn len(&self) -> usize {
        self.nodes.len()
    }

    fn node_at(&mut self, level: Level, op: Op, args: &[Id], width: usize) -> Id {
        let node = Node { op, args: args.to_vec(), width, level };
        *self.known.entry(node).or_insert_with_key(|node| {
            self.nodes.push(node.clone());
            Id(self.nodes.len() - 1)
        })
    }

    /// A node at the highest level of its operands.
    fn node(&mut self, op: Op, args: &[Id], width: usize) -> Id {
        let level = args.iter().map(|&arg| self[arg].level).max().unwrap_or(Level::Constant);
        self.node_at(level, op, args, width)
    }

    pub(crate) fn literal(&mut self, values: impl IntoIterator<Item = f64>) -> Id {
        let bits: std::sync::Arc<[u64]> = values.into_iter().map(f64::to_bits).collect();
        let width = bits.len();
        self.node(Op::Literal(bits), &[], width)
    }

    pub(crate) fn number(&mut self, value: f64) -> Id {
        self.literal([value])
    }

    pub(crate) fn as_number(&self, id: Id) -> Option<f64> {
        match &self[id].op {
            Op::Literal(bits) if bits.len() == 1 => Some(f64::from_bits(bits[0])),
            _ => None,
        }
    }

    pub(crate) fn input(&mut self, input: Input, width: usize) -> Id {
        let level = match input {
            Input::Param(_) => Level::Constant,
            Input::Time
            | Input::Observed
            | Input::Present
            | Input::Side
            | Input::Covariates
            | Input::Guide(_) => Level::Step,
            Input::Seed(feed) => self[feed].level,
            _ => Level::Particle,
        };
        self.node_at(level, Op::Input(input), &[], width)
    }

    pub(crate) fn varies(&self, id: Id) -> bool {
        self[id].level == Level::Particle
    }

    /// `id` broadcast to `width`, as a value of `level`.
    pub(crate) fn spread(&mut self, id: Id, level: Level, width: usize) -> Id {
        if self[id].level == level && self[id].width == width {
            return id;
        }
        self.node_at(level, Op::Spread, &[id], width)
    }

    pub(crate) fn widen(&mut self, id: Id, width: usize) -> Id {
        self.spread(id, self[id].level, width)
    }

    /// `id` with a row for each particle.
    pub(crate) fn each(&mut self, id: Id, width: usize) -> Id {
        self.spread(id, Level::Particle, width)
    }

    pub(crate) fn window(&mut self, id: Id, offset: isize, width: usize) -> Id {
        if offset == 0 && self[id].width == width {
            return id;
        }
        self.node(Op::Window(offset), &[id], width)
    }

    pub(crate) fn slice(&mut self, id: Id, start: usize, width: usize) -> Id {
        self.within_part(id, start, width).unwrap_or_else(|| self.window(id, start as isize, width))
    }

    pub(crate) fn concatenate(&mut self, parts: &[Id]) -> Id {
        let width = parts.iter().map(|&part| self[part].width).sum();
        let (mut whole, mut start) = (self.number(0.0), 0);
        for &part in parts {
            let padded = self.window(part, -start, width);
            whole = self.add(whole, padded);
            start += self[part].width as isize;
        }
        whole
    }

    pub(crate) fn sum(&mut self, id: Id) -> Id {
        if self[id].width == 1 { id } else { self.node(Op::Sum, &[id], 1) }
    }

    /// The sum of `id` broadcast to `width`.
    pub(crate) fn sum_over(&mut self, id: Id, width: usize) -> Id {
        if self[id].width == 1 { self.scale(id, width as f64) } else { self.sum(id) }
    }

    pub(crate) fn peak(&mut self, id: Id) -> Id {
        if self[id].width == 1 { id } else { self.node(Op::Peak, &[id], 1) }
    }

    /// The row vector `v` times `matrix`, which must not vary by particle.
    pub(crate) fn linear(&mut self, v: Id, matrix: Id) -> Id {
        let inner = self[v].width;
        let width = self[matrix].width / inner;
        if inner == 1 {
            self.mul(v, matrix)
        } else if width == 1 {
            let terms = self.mul(v, matrix);
            self.sum(terms)
        } else if self[matrix].level < self[v].level {
            self.node(Op::Linear, &[v, matrix], width)
        } else {
            self.mat_mul(v, matrix, inner)
        }
    }

    /// `matrix` times the column vector `v`.
    pub(crate) fn mat_vec(&mut self, matrix: Id, v: Id) -> Id {
        let transposed = self.transpose(matrix, self[matrix].width / self[v].width);
        self.linear(v, transposed)
    }

    pub(crate) fn mat_mul(&mut self, a: Id, b: Id, inner: usize) -> Id {
        self.node(Op::MatMul(inner), &[a, b], self[a].width / inner * (self[b].width / inner))
    }

    pub(crate) fn transpose(&mut self, matrix: Id, rows: usize) -> Id {
        let width = self[matrix].width;
        match self[matrix].op {
            _ if rows == 1 || rows == width => matrix,
            Op::Transpose(before) if before * rows == width => self[matrix].args[0],
            _ => self.node(Op::Transpose(rows), &[matrix], width),
        }
    }

    pub(crate) fn cholesky(&mut self, matrix: Id) -> Id {
        self.node(Op::Cholesky, &[matrix], self[matrix].width)
    }

    pub(crate) fn inverse(&mut self, triangle: Id) -> Id {
        self.node(Op::Inverse, &[triangle], self[triangle].width)
    }

    /// The n × n matrix with one value below the diagonal, another on it, and zeros above.
    pub(crate) fn triangle(&mut self, n: usize, below: f64, diagonal: f64) -> Id {
        self.literal((0..n * n).map(|e| match (e / n).cmp(&(e % n)) {
            std::cmp::Ordering::Greater => below,
            std::cmp::Ordering::Equal => diagonal,
            std::cmp::Ordering::Less => 0.0,
        }))
    }

    pub(crate) fn diagonal_of(&mut self, matrix: Id, n: usize) -> Id {
        let (identity, ones) = (self.triangle(n, 0.0, 1.0), self.literal(vec![1.0; n]));
        let masked = self.mul(matrix, identity);
        self.linear(ones, masked)
    }

    pub(crate) fn diagonal_matrix(&mut self, v: Id, n: usize) -> Id {
        let (identity, ones, v) = (self.triangle(n, 0.0, 1.0), self.literal(vec![1.0; n]), self.widen(v, n));
        let rows = self.mat_mul(v, ones, 1);
        self.mul(rows, identity)
    }

    /// `time` must not vary by particle, nor with the parameters.
    pub(crate) fn interpolate(&mut self, curve: &Curve, time: Id) -> Id {
        self.node(Op::Interpolate(curve.clone()), &[time], self[time].width)
    }

    pub(crate) fn lookup(&mut self, table: Id, index: Id, width: usize) -> Id {
        self.node(Op::Lookup, &[table, index], width)
    }

    pub(crate) fn noise(&mut self, width: usize) -> Id {
        self.node_at(Level::Particle, Op::Noise, &[], width)
    }

    /// `Gather`, `First` or `Average`: none of them changes a value that all particles share.
    pub(crate) fn across(&mut self, op: Op, id: Id) -> Id {
        if self.varies(id) { self.node(op, &[id], self[id].width) } else { id }
    }

    fn custom(&mut self, rule: Rule, args: &[Id]) -> Id {
        self.node(Op::Custom(rule), args, self[args[0]].width)
    }

    /// The same value, with no derivative.
    pub(crate) fn hold(&mut self, id: Id) -> Id {
        if self[id].op == Op::Custom(Rule::Hold) { id } else { self.custom(Rule::Hold, &[id]) }
    }

    /// The node that holds the value of `id`.
    pub(crate) fn resolve(&self, mut id: Id) -> Id {
        while let Op::Custom(_) = self[id].op {
            id = self[id].args[0];
        }
        id
    }
}
