//! Calls in formulas: functions, networks and the constructors of distributions.

use super::{Condition, Distribution, Family, Gaussian, Lowering, Tensor, Term};
use crate::error::Result;
use crate::graph::{Func, Id, Op};
use crate::model::formula::{Argument, Expr};
use crate::model::source::Span;
use crate::model::spec::{Activation, Network};
use crate::suggest::did_you_mean;

const LEAKY_SLOPE: f64 = 0.3;

/// A call as it was written.
#[derive(Clone, Copy)]
pub(super) struct Call<'e> {
    pub(super) name: &'e str,
    pub(super) arguments: &'e [Argument],
    pub(super) span: Span,
}

impl Lowering<'_> {
    pub(super) fn call(&mut self, name: &str, arguments: &[Argument], span: Span) -> Result<Term> {
        let call = Call { name, arguments, span };
        if let Some(network) = self.spec.networks.iter().find(|network| network.name == name) {
            return self.as_whole(|this| this.network(network, call)).map(Term::Tensor);
        }
        let func = match name {
            "exp" => return self.exp(self.required(call, ["v"])?[0], span).map(Term::Tensor),
            "where" => return self.choice(self.required(call, ["test", "a", "b"])?, span).map(Term::Tensor),
            "expm1" => Func::Expm1,
            "log1p" => Func::Log1p,
            "floor" => Func::Floor,
            "round" => Func::Round,
            "lgamma" => Func::LogGamma,
            "normal_cdf" => Func::NormalCdf,
            "log" => Func::Log,
            "sqrt" => Func::Sqrt,
            "abs" => Func::Abs,
            "sin" => Func::Sin,
            "cos" => Func::Cos,
            "tanh" => Func::Tanh,
            "sigmoid" => Func::Sigmoid,
            "softplus" => Func::Softplus,
            "atan2" => Func::Atan2,
            "min" if arguments.len() != 1 => Func::Min,
            "max" if arguments.len() != 1 => Func::Max,
            "sum" | "min" | "max" | "mean" | "sd" => {
                return self.as_whole(|this| this.summary(call)).map(Term::Tensor);
            }
            _ => return self.construct(call).map(Term::Distribution),
        };
        let formulas = match func {
            Func::Atan2 | Func::Min | Func::Max => self.required(call, ["a", "b"])?.to_vec(),
            _ => self.required(call, ["v"])?.to_vec(),
        };
        let operands =
            formulas.into_iter().map(|formula| self.tensor(formula)).collect::<Result<Vec<_>>>()?;
        self.elementwise(func, &operands, span).map(Term::Tensor)
    }

    /// Matches arguments to `names`. Only the first `positional` may be given without their name.
    pub(super) fn bind<'e, const N: usize>(
        &self,
        call: Call<'e>,
        names: [&str; N],
        positional: usize,
    ) -> Result<[Option<&'e Expr>; N]> {
        let mut bound = [None; N];
        for (position, Argument { keyword, value }) in call.arguments.iter().enumerate() {
            let slot = match keyword {
                None if position < positional => position,
                None => {
                    let named = names[positional..].iter().map(|name| format!("{name} = …"));
                    let usage: Vec<String> =
                        names[..positional].iter().map(|&name| name.to_owned()).chain(named).collect();
                    let message =
                        format!("this argument has no place in `{}({})`", call.name, usage.join(", "));
                    return self.refuse(value.span, message);
                }
                Some(keyword) => match names.iter().position(|name| name == keyword) {
                    Some(slot) => slot,
                    None => {
                        let hint = match call.name {
                            "where" => "; a test of equality is written `==`".to_owned(),
                            _ => did_you_mean(keyword, names),
                        };
                        return self.refuse(
                            value.span,
                            format!("`{}` has no argument `{keyword}`{hint}", call.name),
                        );
                    }
                },
            };
            if bound[slot].replace(value).is_some() {
                let hint = if call.name == "where" { "; a test of equality is written `==`" } else { "" };
                return self.refuse(value.span, format!("`{}` is given twice{hint}", names[slot]));
            }
        }
        Ok(bound)
    }

    pub(super) fn required<'e, const N: usize>(
        &self,
        call: Call<'e>,
        names: [&str; N],
    ) -> Result<[&'e Expr; N]> {
        let given: Vec<&Expr> = self.bind(call, names, N)?.into_iter().flatten().collect();
        given.try_into().or_else(|_| {
            self.refuse(
                call.span,
                format!("an argument is missing from `{}({})`", call.name, names.join(", ")),
            )
        })
    }

    /// Vectors that broadcast to one size.
    pub(super) fn vectors<const N: usize>(&mut self, formulas: [&Expr; N], span: Span) -> Result<[Id; N]> {
        let ids = formulas.iter().map(|formula| self.vector(formula)).collect::<Result<Vec<Id>>>()?;
        let tensors: Vec<Tensor> = ids.iter().map(|&id| self.as_vector(id)).collect();
        self.common_shape(&tensors, span)?;
        Ok(std::array::from_fn(|position| ids[position]))
    }

    fn summary(&mut self, call: Call<'_>) -> Result<Tensor> {
        if let "mean" | "sd" = call.name {
            let [formula] = self.required(call, ["distribution"])?;
            let gaussian = self.gaussian(formula)?;
            let width = if gaussian.deterministic.is_empty() {
                gaussian.width(&self.graph)
            } else {
                self.sizes.state
            };
            let value =
                if call.name == "mean" { gaussian.mean } else { gaussian.marginal_sd(&mut self.graph) };
            let value = self.graph.widen(value, width);
            return Ok(self.as_vector(value));
        }
        let [formula] = self.required(call, ["v"])?;
        let (values, graph) = (self.tensor(formula)?.id, &mut self.graph);
        let id = match call.name {
            "sum" => graph.sum(values),
            "max" => graph.peak(values),
            _ => {
                let negated = graph.neg(values);
                let peak = graph.peak(negated);
                graph.neg(peak)
            }
        };
        Ok(Tensor { id, shape: Vec::new() })
    }

    fn network(&mut self, network: &Network, call: Call<'_>) -> Result<Tensor> {
        let [formula] = self.required(call, ["v"])?;
        let mut v = self.vector(formula)?;
        let (name, given) = (&network.name, self.graph[v].width);
        if given != network.layers[0] {
            return self.refuse(
                formula.span,
                format!("this has size {given}, but `{name}` takes {}", network.layers[0]),
            );
        }
        for layer in 0..network.layers.len() - 1 {
            if layer > 0 {
                let slope = self.graph.number(if matches!(network.activation, Activation::Relu) {
                    0.0
                } else {
                    LEAKY_SLOPE
                });
                v = match network.activation {
                    Activation::Tanh => self.graph.map(Func::Tanh, &[v]),
                    Activation::Relu | Activation::LeakyRelu => self.graph.map(Func::Leak, &[v, v, slope]),
                };
            }
            let (weight, bias) =
                (self.param(&format!("{name}.weight{layer}")), self.param(&format!("{name}.bias{layer}")));
            let (Some(weight), Some(bias)) = (weight, bias) else {
                return self.refuse(call.span, format!("`{name}` has no weights for layer {layer}"));
            };
            v = self.graph.linear(v, weight.id);
            v = self.graph.add(v, bias.id);
        }
        Ok(self.as_vector(v))
    }

    fn construct(&mut self, call: Call<'_>) -> Result<Distribution> {
        let span = call.span;
        let family = match call.name {
            "normal" => return self.normal(call).map(Distribution::Gaussian),
            "mvnormal" => return self.mvnormal(call).map(Distribution::Gaussian),
            "product" => {
                let [a, b] = self.required(call, ["d1", "d2"])?;
                let (a, b) = (self.gaussian(a)?, self.gaussian(b)?);
                return self.product(&a, &b, span).map(Distribution::Gaussian);
            }
            "student_t" => {
                let formulas = self.required(call, ["df", "mean", "scale"])?;
                let [df, mean, scale] = self.vectors(formulas, span)?;
                self.require(
                    df,
                    Condition::Positive,
                    formulas[0].span,
                    "the degrees of freedom must be positive",
                );
                self.require(scale, Condition::Positive, formulas[2].span, "the scale must be positive");
                Family::StudentT { df, mean, scale }
            }
            "poisson" => {
                let [formula] = self.required(call, ["rate"])?;
                let rate = self.vector(formula)?;
                self.require(rate, Condition::NotNegative, formula.span, "the rate must be 0 or more");
                Family::Poisson { rate }
            }
            "negative_binomial" => {
                let formulas = self.required(call, ["mean", "size"])?;
                let [mean, size] = self.vectors(formulas, span)?;
                self.require(mean, Condition::NotNegative, formulas[0].span, "the mean must be 0 or more");
                self.require(size, Condition::Positive, formulas[1].span, "the size must be positive");
                Family::NegativeBinomial { mean, size }
            }
            "binomial" => match self.bind(call, ["n", "p", "logit"], 2)? {
                [Some(trials), p, logit] => self.binomial(Some(trials), p, logit, span)?,
                _ => return self.refuse(span, "an argument is missing from `binomial(n, p)`"),
            },
            "bernoulli" => {
                let [p, logit] = self.bind(call, ["p", "logit"], 1)?;
                self.binomial(None, p, logit, span)?
            }
            name @ ("uniform" | "categorical") => {
                return self.refuse(
                    span,
                    format!("`{name}` can only be drawn from: give the draw a name in [draws], or for an observation write its `log_density`"),
                );
            }
            "zero_inflated" => return self.zero_inflated(call),
            "log_density" => self.own_density(call)?,
            _ => self.continuous(call)?,
        };
        Ok(Distribution::Other(family, span))
    }

    fn binomial(
        &mut self,
        trials: Option<&Expr>,
        p: Option<&Expr>,
        logit: Option<&Expr>,
        span: Span,
    ) -> Result<Family> {
        let (Some(formula), None) = (p.or(logit), p.and(logit)) else {
            return self.refuse(span, "give either `p` or `logit = …`");
        };
        let [trials, chance] = match trials {
            Some(trials) => self.vectors([trials, formula], span)?,
            None => [self.graph.number(1.0), self.vector(formula)?],
        };
        self.require(
            trials,
            Condition::Count,
            span,
            "the number of trials must be a whole number, 0 or more",
        );
        if logit.is_some() {
            return Ok(Family::Binomial { trials, chance, is_logit: true });
        }
        if self.graph[chance].op == Op::Map(Func::Sigmoid) {
            return Ok(Family::Binomial { trials, chance: self.graph[chance].args[0], is_logit: true });
        }
        self.require(chance, Condition::Probability, formula.span, "a probability must be from 0 to 1");
        Ok(Family::Binomial { trials, chance, is_logit: false })
    }

    fn normal(&mut self, call: Call<'_>) -> Result<Gaussian> {
        let [Some(mean), Some(sd), scale] = self.bind(call, ["mean", "sd", "scale"], 2)? else {
            return self.refuse(call.span, "an argument is missing from `normal(mean, sd)`");
        };
        let [mean, mut spread, factor] = self.vectors([mean, sd, scale.unwrap_or(sd)], call.span)?;
        if scale.is_some() {
            spread = self.graph.mul(spread, factor);
        }
        Ok(Gaussian::new(mean, spread, None, sd.span))
    }

    fn mvnormal(&mut self, call: Call<'_>) -> Result<Gaussian> {
        let [mean, cov, chol, scale] = self.bind(call, ["mean", "cov", "chol", "scale"], 1)?;
        let (Some(mean), Some(formula), None) = (mean, cov.or(chol), cov.and(chol)) else {
            return self.refuse(call.span, "write `mvnormal(mean, cov = Q)` or `mvnormal(mean, chol = L)`");
        };
        let [mean, sd] = match scale {
            Some(scale) => self.vectors([mean, scale], call.span)?,
            None => [self.vector(mean)?, self.graph.number(1.0)],
        };
        let (matrix, sd_span) = (self.tensor(formula)?, scale.unwrap_or(formula).span);
        let name = self.spec.source.text(formula.span);
        if self.graph[matrix.id].width == 1 {
            // A number is that multiple of the identity.
            self.require(
                matrix.id,
                Condition::NotNegative,
                formula.span,
                &format!("`{name}` must be positive definite or 0"),
            );
            let root = if cov.is_some() { self.graph.map(Func::Sqrt, &[matrix.id]) } else { matrix.id };
            return Ok(Gaussian::new(mean, self.graph.mul(sd, root), None, sd_span));
        }
        let n = match matrix.shape[..] {
            [rows, columns] if rows == columns && !self.graph.varies(matrix.id) => rows,
            [rows, columns] if rows == columns => {
                return self.refuse(formula.span, "a matrix cannot depend on `x`; use `scale = …` for that");
            }
            _ => return self.refuse(formula.span, format!("expected a square matrix, but this is {matrix}")),
        };
        for vector in [mean, sd] {
            self.fit_width(call.span, self.graph[vector].width, n, &format!("`{name}`"))?;
        }
        let factor = if cov.is_some() {
            let rule =
                format!("the covariance `{name}` must be symmetric and positive definite or semi-definite");
            self.require(matrix.id, Condition::Covariance, formula.span, &rule);
            self.graph.cholesky(matrix.id)
        } else {
            let rule = format!("`{name}` must be lower triangular with a positive diagonal, or zeros on it");
            self.require(matrix.id, Condition::Factor, formula.span, &rule);
            // The mask keeps the gradient off the upper triangle.
            let mask = self.graph.triangle(n, 1.0, 1.0);
            self.graph.mul(matrix.id, mask)
        };
        Ok(Gaussian::new(mean, sd, Some(factor), sd_span))
    }
}
