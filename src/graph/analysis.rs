//! What can be told about a value from its formula alone.

use std::collections::{BTreeSet, HashMap};

use super::{Func, Graph, Id, Input, Op};

impl Graph {
    /// The nodes that hold the values of `roots` and of all they need, in order.
    /// The walk does not go below a node where `stop` holds.
    pub(crate) fn needed(
        &self,
        roots: impl IntoIterator<Item = Id>,
        stop: impl Fn(Id) -> bool,
    ) -> BTreeSet<Id> {
        let mut pending: Vec<Id> = roots.into_iter().collect();
        let mut found = BTreeSet::new();
        while let Some(id) = pending.pop() {
            let id = self.resolve(id);
            if found.insert(id) && !stop(id) {
                pending.extend(&self[id].args);
            }
        }
        found
    }

    /// Computes a fact about each node from the facts about its operands, without recursion.
    pub(super) fn fold<T: Clone>(&self, root: Id, rule: impl Fn(Id, &[T]) -> T) -> T {
        let mut facts: HashMap<Id, T> = HashMap::new();
        for id in self.needed([root], |_| false) {
            let args: Vec<T> = self[id].args.iter().map(|&arg| facts[&self.resolve(arg)].clone()).collect();
            facts.insert(id, rule(id, &args));
        }
        facts[&self.resolve(root)].clone()
    }

    /// Whether `root` is an affine function of the state.
    pub(crate) fn is_affine(&self, root: Id) -> bool {
        const CURVED: u8 = 2;
        let degree = self.fold(root, |id, args: &[u8]| match self[id].op {
            _ if !self.varies(id) => 0,
            Op::Input(Input::State) => 1,
            Op::Spread | Op::Window(_) | Op::Sum | Op::Linear | Op::Map(Func::Neg) => args[0],
            Op::Map(Func::Add | Func::Sub) => args[0].max(args[1]),
            Op::Map(Func::Mul) => (args[0] + args[1]).min(CURVED),
            Op::Map(Func::MulAdd) => (args[0] + args[1]).max(args[2]).min(CURVED),
            Op::Map(Func::SubMul) => (args[0].max(args[1]) + args[2]).min(CURVED),
            Op::Map(Func::Select) if args[0] == 0 => args[1].max(args[2]),
            _ => CURVED,
        });
        degree < CURVED
    }

    /// Whether each of the `d` coordinates of `root` reads that coordinate of the state alone.
    pub(crate) fn is_elementwise(&self, root: Id, d: usize) -> bool {
        self.needed([root], |id| !self.varies(id))
            .into_iter()
            .filter(|&id| self.varies(id))
            .all(|id| self[id].width == d && matches!(self[id].op, Op::Input(_) | Op::Map(_)))
    }

    /// Which coordinates of `root` are 0 whatever the state and the free parameters are.
    /// `fixed` gives a parameter's values if it is fixed.
    pub(crate) fn zeros<'a>(&self, root: Id, fixed: impl Fn(usize) -> Option<&'a [f64]>) -> Vec<bool> {
        self.fold(root, |id, args: &[Vec<bool>]| {
            let at = |arg: usize, k: usize| args[arg][k % args[arg].len()];
            let is_zero = |k: usize| match &self[id].op {
                Op::Literal(bits) => f64::from_bits(bits[k]) == 0.0,
                Op::Input(Input::Param(index)) => fixed(*index).is_some_and(|values| values[k] == 0.0),
                Op::Window(offset) => {
                    k.checked_add_signed(*offset).and_then(|k| args[0].get(k).copied()).unwrap_or(true)
                }
                Op::Spread | Op::Map(Func::Neg | Func::Sqrt | Func::Abs | Func::Div) => at(0, k),
                Op::Map(Func::Add | Func::Sub) => at(0, k) && at(1, k),
                Op::Map(Func::Mul) => at(0, k) || at(1, k),
                Op::Map(Func::MulAdd) => (at(0, k) || at(1, k)) && at(2, k),
                Op::Map(Func::SubMul) => at(0, k) && at(1, k) || at(2, k),
                _ => false,
            };
            (0..self[id].width).map(is_zero).collect()
        })
    }

    /// Which coordinates of `source` the values of `roots` read.
    pub(crate) fn coordinates_read(&self, roots: &[Id], source: Id) -> Vec<bool> {
        let mut read = vec![roots.contains(&source); self[source].width];
        for id in self.needed(roots.iter().copied(), |_| false) {
            match self[id].op {
                _ if !self[id].args.contains(&source) => {}
                Op::Window(start) if start >= 0 => {
                    read.iter_mut().skip(start as usize).take(self[id].width).for_each(|flag| *flag = true);
                }
                _ => read.fill(true),
            }
        }
        read
    }

    /// Which coordinates of `root` depend on the coordinates of the inputs for which `is_source` holds.
    pub(crate) fn coordinates_reached(
        &self,
        root: Id,
        is_source: impl Fn(Input, usize) -> bool,
    ) -> Vec<bool> {
        self.coordinates_marked(root, |op, k| {
            if let Op::Input(input) = *op { Some(is_source(input, k)) } else { None }
        })
    }

    /// Which coordinates of `root` a mark reaches. `verdict` says whether a coordinate of an operation has it, or
    /// leaves that to the operands, for all its coordinates alike.
    pub(crate) fn coordinates_marked(
        &self,
        root: Id,
        verdict: impl Fn(&Op, usize) -> Option<bool>,
    ) -> Vec<bool> {
        self.fold(root, |id, args: &[Vec<bool>]| {
            let (op, width) = (&self[id].op, self[id].width);
            let any = args.iter().any(|flags| flags.contains(&true));
            if !any || verdict(op, 0).is_some() {
                return (0..width).map(|k| verdict(op, k) == Some(true)).collect();
            }
            let at = |arg: usize, k: usize| args[arg][k % args[arg].len()];
            let width_of = |arg: usize| self[self[id].args[arg]].width;
            let is_reached = |k: usize| match *op {
                Op::Window(offset) => {
                    k.checked_add_signed(offset).is_some_and(|k| args[0].get(k) == Some(&true))
                }
                Op::Spread | Op::Map(_) => (0..args.len()).any(|arg| at(arg, k)),
                Op::Transpose(rows) => at(0, k % rows * (width / rows) + k / rows),
                Op::Linear => (0..width_of(0)).any(|i| at(0, i) || at(1, i * width + k)),
                Op::MatMul(inner) => {
                    let columns = width_of(1) / inner;
                    (0..inner).any(|i| at(0, k / columns * inner + i) || at(1, i * columns + k % columns))
                }
                _ => true,
            };
            (0..width).map(is_reached).collect()
        })
    }

    /// Whether a look `depth` operations down shows that `id` is always positive, or else `may_be_zero`.
    fn has_sign(&self, id: Id, may_be_zero: bool, depth: usize) -> bool {
        let args = &self[id].args;
        let is =
            |arg: usize, may_be_zero: bool| depth > 0 && self.has_sign(args[arg], may_be_zero, depth - 1);
        let product =
            |may_be_zero| may_be_zero && args[0] == args[1] || is(0, may_be_zero) && is(1, may_be_zero);
        match self[id].op {
            Op::Map(Func::Exp | Func::Softplus | Func::Sigmoid) => true,
            Op::Map(Func::Abs) => may_be_zero,
            Op::Map(Func::Sqrt) => is(0, may_be_zero),
            Op::Map(Func::Add) => is(0, may_be_zero) && is(1, true) || is(0, true) && is(1, may_be_zero),
            Op::Map(Func::Mul) => product(may_be_zero),
            Op::Map(Func::Div) => is(0, may_be_zero) && is(1, false),
            Op::Map(Func::MulAdd) => product(true) && is(2, may_be_zero),
            _ => self.as_number(id).is_some_and(|value| value > 0.0),
        }
    }

    /// Whether its formula shows that `id` is always positive.
    pub(crate) fn is_positive(&self, id: Id) -> bool {
        self.has_sign(id, false, 6)
    }

    /// A value, of as low a level as can be found, that is positive exactly where `id` is;
    /// `None` if `id` always is.
    pub(crate) fn sign_source(&self, mut id: Id) -> Option<Id> {
        let is_positive = |id: Id| self.is_positive(id);
        while self.varies(id) {
            let args = &self[id].args;
            id = match self[id].op {
                _ if is_positive(id) => return None,
                Op::Map(Func::Sqrt) | Op::Spread => args[0],
                Op::Map(Func::Mul | Func::Div) if is_positive(args[1]) => args[0],
                Op::Map(Func::Mul) if is_positive(args[0]) => args[1],
                _ => break,
            };
        }
        Some(id)
    }
}
