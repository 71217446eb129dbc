//! Cholesky's factorisation and Stein's equation: what is built on them, and their adjoints.

use super::{Func, Graph, Id, Op};

impl Graph {
    /// The matrix that `factor` was made from, if it is a Cholesky factor.
    pub(crate) fn factored(&self, factor: Id) -> Option<Id> {
        (self[factor].op == Op::Cholesky).then(|| self[factor].args[0])
    }

    /// A root of `covariance` that is triangular once the coordinates are sorted by falling variance.
    /// Where a tiny variance comes before a large one, the adjoint of the plain factor loses digits.
    pub(crate) fn sorted_root(&mut self, covariance: Id) -> Id {
        let n = self[covariance].width.isqrt();
        let (variances, ones) = (self.diagonal_of(covariance, n), self.literal(vec![1.0; n]));
        let (own, other) = (self.mat_mul(variances, ones, 1), self.mat_mul(ones, variances, 1));
        let (wins, loses) = (self.map(Func::Greater, &[own, other]), self.map(Func::Greater, &[other, own]));
        // In a tie the earlier coordinate goes first.
        let choices = [self.triangle(n, 1.0, 0.0), self.complement(wins), loses];
        let follows = self.map(Func::Select, &choices);
        let ranks = self.mat_vec(follows, ones);
        let (ranks, places) =
            (self.mat_mul(ranks, ones, 1), self.literal((0..n * n).map(|e| (e % n) as f64)));
        let gaps = self.sub(ranks, places);
        let choices = [self.square(gaps), self.number(0.0), self.number(1.0)];
        let unsort = self.map(Func::Select, &choices);
        let sort = self.transpose(unsort, n);
        let sorted = self.sandwich(sort, covariance, unsort);
        let factor = self.cholesky(sorted);
        self.sandwich(unsort, factor, sort)
    }

    /// The solution of X = A X B + C for square A and B, or NaN unless their powers die away.
    pub(crate) fn stein(&mut self, a: Id, b: Id, c: Id) -> Id {
        self.node(Op::Stein, &[a, b, c], self[c].width)
    }

    /// With Y = Aᵀ Y Bᵀ + X̄: C̄ = Y, Ā = Y (X B)ᵀ and B̄ = (A X)ᵀ Y.
    pub(super) fn stein_back(&mut self, x: Id, g: Id) -> Vec<(Id, Id)> {
        let [a, b, c] = [0, 1, 2].map(|position| self[x].args[position]);
        let (n, m) = (self[a].width.isqrt(), self[b].width.isqrt());
        let (a_t, b_t) = (self.transpose(a, n), self.transpose(b, m));
        let y = self.stein(a_t, b_t, g);
        let [xb_t, ax_t] = [self.mat_mul(x, b, m), self.mat_mul(a, x, n)].map(|each| self.transpose(each, n));
        vec![(a, self.mat_mul(y, xb_t, m)), (b, self.mat_mul(ax_t, y, n)), (c, y)]
    }

    /// Q̄ = sym(K⁻ᵀ Φ(Kᵀ L̄) K⁻¹), where K is L with a 1 on the diagonal of each column of zeros.
    /// Φ keeps the lower triangle of the other columns and halves its diagonal. Above the diagonal it keeps
    /// the rows of the columns of zeros: a change of Q that keeps its rank can turn the root that way.
    pub(super) fn cholesky_back(&mut self, factor: Id, g: Id) -> Id {
        let n = self[factor].width.isqrt();
        let (diagonal, ones) = (self.diagonal_of(factor, n), self.literal(vec![1.0; n]));
        let live = self.with_number(Func::Greater, diagonal, 0.0);
        let dead = self.complement(live);
        let filler = self.diagonal_matrix(dead, n);
        let filled = self.add(factor, filler);
        let (lower, dead_rows) = (self.triangle(n, 0.5, 0.25), self.mat_mul(dead, ones, 1));
        let (whole, live_columns) = (self.number(0.5), self.mat_mul(ones, live, 1));
        let mask = self.map(Func::Select, &[dead_rows, whole, lower]);
        let mask = self.mul(mask, live_columns);
        let (filled_t, inverse) = (self.transpose(filled, n), self.inverse(filled));
        let (inner, inverse_t) = (self.mat_mul(filled_t, g, n), self.transpose(inverse, n));
        let inner = self.mul(inner, mask);
        let half = self.sandwich(inverse_t, inner, inverse);
        let mirrored = self.transpose(half, n);
        self.add(half, mirrored)
    }
}
