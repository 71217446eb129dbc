//! Mixture densities and the transport plan, built on the pair kernel, with their adjoints.
//! The kernel works in base 2, where the exponential is cheapest.

use std::f64::consts::{LN_2, LOG2_E};

use super::{Form, Func, Graph, Id, Level, Op, Reach, Rule};

/// The operands of the pair kernel: see [`Form`].
#[derive(Clone, Copy)]
struct Pairs {
    x: Id,
    bias: Id,
    mean: Id,
    precision: Option<Id>,
    reach: Reach,
}

impl Pairs {
    /// A cloud against itself.
    fn within(z: Id, bias: Id) -> Self {
        Self { x: z, bias, mean: z, precision: None, reach: Reach::All }
    }

    fn form(self) -> Form {
        if self.precision.is_some() { Form::PerComponent } else { Form::Shared }
    }

    fn operands(self) -> Vec<Id> {
        [self.x, self.bias, self.mean].into_iter().chain(self.precision).collect()
    }
}

impl Graph {
    /// The kernel's `(shift, sum)`.
    fn pair(&mut self, pairs: Pairs) -> Id {
        self.node(Op::Pair(pairs.form(), pairs.reach), &pairs.operands(), 2)
    }

    /// The sum is only 0 where the shift already stands for log 0.
    fn pair_sum(&mut self, state: Id) -> Id {
        let sum = self.slice(state, 1, 1);
        self.with_number(Func::Max, sum, 1e-30)
    }

    fn pair_value(&mut self, state: Id) -> Id {
        let (shift, sum) = (self.slice(state, 0, 1), self.pair_sum(state));
        let log_sum = self.log(sum);
        let log_sum = self.scale(log_sum, LOG2_E);
        self.add(log_sum, shift)
    }

    /// log2 Σ_j 2^(bias_j − Σ_k precision_jk (x_ik − mean_jk)²), where a missing precision is 1.
    pub(crate) fn log2_mixture(
        &mut self,
        x: Id,
        bias: Id,
        mean: Id,
        precision: Option<Id>,
        reach: Reach,
    ) -> Id {
        let pairs = Pairs { x, bias, mean, precision, reach };
        let state = self.pair(pairs);
        let value = self.pair_value(state);
        self.custom(Rule::Mixture(reach), &[vec![value, state], pairs.operands()].concat())
    }

    /// The adjoints of the operands, in order, given that of the log2 sum.
    /// With a `tilt`, given that of Σ_j P_ij (m_j − x_i) too, less its direct part in x.
    fn pair_back(&mut self, pairs: Pairs, state: Id, adjoint: Id, tilt: Option<Id>) -> Vec<Id> {
        let d = self[pairs.x].width;
        // ∂s/∂x = 2h(m − x): the 2 goes into the weights, and out again for b and h.
        let sum = self.pair_sum(state);
        let half_sum = self.scale(sum, 0.5);
        let weight = self.div(adjoint, half_sum);
        let tilt = tilt.map(|tilt| self.div(tilt, half_sum));
        let form = if tilt.is_some() { Form::Tilted } else { pairs.form() };
        let mut args = vec![pairs.x, pairs.bias, pairs.mean, state, weight];
        args.extend(pairs.precision.or(tilt));
        let width = 1 + d * if form == Form::PerComponent { 3 } else { 2 };
        let sums = self.node(Op::PairBack(form, pairs.reach), &args, width);
        let (x, bias, mean) = (self.slice(sums, 0, d), self.slice(sums, d, 1), self.slice(sums, d + 1, d));
        let bias = self.scale(bias, 0.5);
        let Some(precision) = pairs.precision else { return vec![x, bias, mean] };
        let squares = self.slice(sums, 2 * d + 1, d);
        vec![x, bias, self.mul(mean, precision), self.scale(squares, -0.5)]
    }

    /// The adjoints of `[x, b, m, h?]`, from a forward pass that need not have had the very same operands.
    #[cfg(test)]
    pub(crate) fn mixture_adjoints(
        &mut self,
        operands: &[Id],
        reach: Reach,
        state: Id,
        adjoint: Id,
    ) -> Vec<Id> {
        let shares = self.custom_back(Rule::Mixture(reach), &[&[state, state], operands].concat(), adjoint);
        shares.into_iter().map(|(_, share)| share).collect()
    }

    /// Gives draws `x` from a diagonal mixture their implicit reparameterization gradient.
    pub(crate) fn implicit(&mut self, x: Id, log_weights: Id, mean: Id, sd: Id) -> Id {
        let held = self.hold(x);
        self.custom(Rule::Implicit, &[held, log_weights, mean, sd])
    }

    pub(crate) fn inverse_cdf(&mut self, noise: Id, log_weights: Id, mean: Id, sd: Id) -> Id {
        self.node(Op::InverseCdf, &[noise, log_weights, mean, sd], self[noise].width)
    }

    /// The fixed point of `step`. A lane has converged when its changes, times `unit`, sum to at most 1.
    fn solve(&mut self, start: Id, unit: Id, step: impl FnOnce(&mut Self, Id) -> Id) -> Id {
        let guess = self.node_at(Level::Particle, Op::Guess(start), &[], 1);
        let next = step(self, guess);
        let change = self.sub(next, guess);
        let change = self.map(Func::Abs, &[change]);
        let residual = self.mul(change, unit);
        self.node(Op::Solve, &[start, guess, next, residual], 1)
    }

    /// One Sinkhorn iteration: the row sums under column potentials β, then the column sums under
    /// the row potentials that make every row sum to 1.
    fn sinkhorn(&mut self, z: Id, potential: Id) -> [(Pairs, Id); 2] {
        let rows = Pairs::within(z, potential);
        let row_state = self.pair(rows);
        let row_sums = self.pair_value(row_state);
        let columns = Pairs::within(z, self.neg(row_sums));
        [(rows, row_state), (columns, self.pair(columns))]
    }

    /// The barycentres of the entropic transport plan from the weighted cloud `x` to a uniform one
    /// (Corenflos et al. 2021). `tolerance` bounds the L1 error of the plan's weighted marginal.
    pub(crate) fn transport(
        &mut self,
        x: Id,
        log_weights: Id,
        particles: usize,
        epsilon: f64,
        tolerance: f64,
    ) -> Id {
        let d = self[x].width;
        let centre = self.across(Op::Average, x);
        let centred = self.sub(x, centre);
        let squares = self.square(centred);
        let variances = self.across(Op::Average, squares);
        let variance = self.peak(variances);
        // A collapsed cloud must not divide by 0.
        let variance = self.offset(variance, 1e-24);
        // exp(−|Δx|² / (2 ε d σ²)) = 2^(−|Δz|²).
        let unit = self.scale(variance, 2.0 * epsilon * d as f64 * LN_2);
        let unit = self.map(Func::Sqrt, &[unit]);
        let z = self.div(centred, unit);

        // Rows sum to 1, so column j must sum to N w_j.
        let target = self.offset(log_weights, (particles as f64).ln());
        let target = self.scale(target, LOG2_E);
        let weights = self.map(Func::Exp, &[log_weights]);
        let change_unit = self.scale(weights, LN_2 / tolerance);
        let potential = self.solve(target, change_unit, |graph, guess| {
            let [_, (_, column_state)] = graph.sinkhorn(z, guess);
            let column_sums = graph.pair_value(column_state);
            graph.sub(target, column_sums)
        });
        let total_tolerance = self.number(tolerance * particles as f64);
        let potential = self.custom(Rule::Potential, &[potential, z, target, total_tolerance]);

        let rows = Pairs::within(z, potential);
        let (state, half) = (self.pair(rows), self.number(0.5));
        let pull = self.pair_back(rows, state, half, None)[0];
        let pull = self.custom(Rule::Pull, &[pull, state, z, potential, z]);
        let shift = self.mul(pull, unit);
        self.add(x, shift)
    }

    /// The operands that a custom rule passes `adjoint` on to, each with its share.
    pub(super) fn custom_back(&mut self, rule: Rule, args: &[Id], adjoint: Id) -> Vec<(Id, Id)> {
        let pairs = |reach: Reach| Pairs {
            x: args[2],
            bias: args[3],
            mean: args[4],
            precision: args.get(5).copied(),
            reach,
        };
        match rule {
            Rule::Hold => Vec::new(),
            Rule::Mixture(reach) => {
                let shares = self.pair_back(pairs(reach), args[1], adjoint, None);
                args[2..].iter().copied().zip(shares).collect()
            }
            Rule::Pull => {
                // ∂(h·D_i)/∂s_ij = ln 2 · P_ij · h·(m_j − x_i − D_i).
                let tilt = self.scale(adjoint, LN_2);
                let along = self.mul(tilt, args[0]);
                let along = self.sum(along);
                let weight = self.neg(along);
                let mut shares = self.pair_back(pairs(Reach::All), args[1], weight, Some(tilt));
                shares[0] = self.sub(shares[0], adjoint);
                args[2..].iter().copied().zip(shares).collect()
            }
            Rule::Potential => self.potential_back(args, adjoint),
            Rule::Implicit => {
                let d = self[args[0]].width;
                let sums = self.node(Op::ImplicitBack, &[&[adjoint], args].concat(), 1 + 2 * d);
                let shares = [self.slice(sums, 0, 1), self.slice(sums, 1, d), self.slice(sums, 1 + d, d)];
                args[1..].iter().copied().zip(shares).collect()
            }
        }
    }

    /// At β = F(β, z, target), the adjoint is λ = β̄ + (∂F/∂β)ᵀλ, passed back through one iteration.
    fn potential_back(&mut self, args: &[Id], adjoint: Id) -> Vec<(Id, Id)> {
        let (potential, z, target, total_tolerance) = (args[0], args[1], args[2], args[3]);
        let [(rows, row_state), (columns, column_state)] = self.sinkhorn(z, potential);
        // F = target − log2 Σ(−log2 Σ(β)): the column pass's shares have the opposite sign.
        let through = |graph: &mut Self, lambda: Id| {
            let by_columns = graph.pair_back(columns, column_state, lambda, None);
            let by_rows = graph.pair_back(rows, row_state, by_columns[1], None);
            (by_rows, by_columns)
        };
        // A constant added to β changes nothing, so β̄ sums to 0. Rounding must not let λ drift.
        let (excess, log_shares) = (self.across(Op::Average, adjoint), self.scale(target, LN_2));
        let shares = self.map(Func::Exp, &[log_shares]);
        let excess = self.mul(excess, shares);
        let start = self.sub(adjoint, excess);
        let size = self.map(Func::Abs, &[adjoint]);
        let size = self.across(Op::Average, size);
        let size = self.mul(size, total_tolerance);
        let size = self.offset(size, 1e-30);
        let unit = self.reciprocal(size);
        let lambda = self.solve(start, unit, |graph, guess| {
            let (by_rows, _) = through(graph, guess);
            graph.add(start, by_rows[1])
        });
        let (by_rows, by_columns) = through(self, lambda);
        let (gain, loss) = (self.add(by_rows[0], by_rows[2]), self.add(by_columns[0], by_columns[2]));
        vec![(z, self.sub(gain, loss)), (target, lambda)]
    }
}
