//! The choices that a caller makes, and which of them go together.

use crate::error::{Result, fail};
use crate::keyword::keywords;
use crate::limits::MAX_PARTICLES;

keywords! {
    /// Where the particles live.
    #[derive(Default)]
    pub enum Device {
        /// A hardware GPU if there is one and the job is large enough, else the CPU.
        #[default]
        Auto = "auto",
        /// Any wgpu adapter, a software one too. Never falls back.
        Gpu = "gpu",
        /// SIMD and threads.
        Cpu = "cpu",
    }
}

keywords! {
    /// The arithmetic of the particles. Totals are always in f64.
    #[derive(Default)]
    pub enum Precision {
        /// Single precision.
        #[default]
        F32 = "f32",
        /// Double precision, on the CPU only.
        F64 = "f64",
        /// Single precision, with the pair kernel's centred operands rounded to half.
        F16 = "f16",
    }
}

keywords! {
    /// How the likelihood is estimated.
    #[derive(Default)]
    pub enum Method {
        /// The marginal particle filter: the paper's Algorithm 2.
        #[default]
        Mpf = "mpf",
        /// Sequential Monte Carlo: Algorithm 1.
        Smc = "smc",
        /// Importance weighting of whole paths: Algorithm 1 with no resampling.
        Iwvi = "iwvi",
        /// Tensor Monte Carlo: Algorithm 4.
        Tmc = "tmc",
        /// Independent particle filters: Algorithm 3.
        Ipf = "ipf",
        /// Optimal transport in place of resampling (Corenflos et al. 2021). Its estimate is no bound.
        Dpf = "dpf",
        /// The exact answer, for a model that is linear and Gaussian.
        Kalman = "kalman",
        /// Particles that are steered by all the data, with no proposal to write (Guarniero et al. 2017).
        Lookahead = "lookahead",
        /// Short pilot runs choose among `lookahead`, the bootstrap filter and `kalman`, and choose N.
        Auto = "auto",
    }
}

keywords! {
    /// How ancestors are drawn.
    pub enum Resampling {
        /// Evenly spaced points with one random offset.
        Systematic = "systematic",
        /// Independent draws, as in the paper.
        Multinomial = "multinomial",
        /// One draw in each of N equal strata.
        Stratified = "stratified",
        /// The whole part of each expected count, then independent draws.
        Residual = "residual",
        /// For `mpf`: no ancestors; the mixture's conditional CDFs are inverted, which is smooth in the parameters.
        InverseCdf = "inverse-cdf",
    }
}

keywords! {
    /// Which gradient is estimated.
    pub enum Gradient {
        /// Of the bound, with the choice of ancestors held (VSMC, VMPF-BG).
        Biased = "biased",
        /// Of the bound, by implicit reparameterization (VMPF-UG).
        Unbiased = "unbiased",
        /// Of log p(y) itself, consistently as N grows.
        Score = "score",
        /// Of log p(y) too, through the particles' paths, so with no need of a transition density.
        Path = "path",
    }
}

keywords! {
    /// How the mixture densities of `mpf`, `tmc`, the `score` gradient and the smoother are summed.
    #[derive(Default)]
    pub enum Mixture {
        /// Through a lattice at the steps where that is cheaper, and else exactly.
        #[default]
        Auto = "auto",
        /// Pair by pair, in N² time.
        Exact = "exact",
        /// Through a lattice, in linear time, wherever one can serve: for a state of up to three coordinates, and
        /// a cloud that is not too wide for its sd. A log weight is within 10⁻⁴ of the exact one.
        Lattice = "lattice",
    }
}

pub(crate) const DEFAULT_PARTICLES: usize = 1024;
const DEFAULT_PERMUTATIONS: usize = 4;

/// What a caller asked for; `None` leaves the choice to the job.
#[derive(Clone, Debug, Default)]
pub(crate) struct Choices {
    pub(crate) method: Method,
    pub(crate) particles: Option<usize>,
    pub(crate) resampling: Option<Resampling>,
    pub(crate) ess_threshold: Option<f64>,
    pub(crate) permutations: Option<usize>,
    pub(crate) epsilon: Option<f64>,
    pub(crate) tolerance: Option<f64>,
    pub(crate) proposal: Option<String>,
    pub(crate) gradient: Option<Gradient>,
    pub(crate) precision: Precision,
    pub(crate) mixture: Mixture,
    pub(crate) seed: u64,
    pub(crate) first_replicate: u64,
    /// Whether `Method::Auto` made these choices.
    pub(crate) is_chosen: bool,
}

/// Choices that go together, with the defaults filled in.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub(crate) method: Method,
    pub(crate) particles: usize,
    pub(crate) resampling: Resampling,
    pub(crate) ess_threshold: f64,
    pub(crate) permutations: usize,
    pub(crate) epsilon: f64,
    pub(crate) tolerance: f64,
    pub(crate) gradient: Option<Gradient>,
    pub(crate) precision: Precision,
    pub(crate) mixture: Mixture,
    pub(crate) is_chosen: bool,
}

impl Choices {
    /// No proposal can stand in the way of a method that has no use for one.
    pub(crate) fn proposal_to_use(&self) -> Option<&str> {
        if matches!(self.method, Method::Kalman | Method::Lookahead | Method::Auto) {
            Some("bootstrap")
        } else {
            self.proposal.as_deref()
        }
    }

    pub(crate) fn settle(&self) -> Result<Settings> {
        let (method, particles) = (self.method, self.particles.unwrap_or(DEFAULT_PARTICLES));
        let is_unbiased = self.gradient == Some(Gradient::Unbiased);
        let settings = Settings {
            method,
            particles,
            resampling: self.resampling.unwrap_or(if is_unbiased {
                Resampling::Multinomial
            } else {
                Resampling::Systematic
            }),
            ess_threshold: self.ess_threshold.unwrap_or(if method == Method::Lookahead { 0.5 } else { 1.0 }),
            permutations: self.permutations.unwrap_or(DEFAULT_PERMUTATIONS.min(particles)),
            epsilon: self.epsilon.unwrap_or(0.5),
            tolerance: self.tolerance.unwrap_or(1e-3),
            gradient: self.gradient,
            precision: self.precision,
            mixture: self.mixture,
            is_chosen: self.is_chosen,
        };
        if self.permutations.is_some() && method != Method::Ipf {
            fail!(Usage, "the setting `permutations` is for `ipf`, not `{method}`");
        }
        if self.epsilon.or(self.tolerance).is_some() && method != Method::Dpf {
            fail!(
                Usage,
                "the setting `transport_epsilon` and the setting `transport_tolerance` are for `dpf`, not `{method}`"
            );
        }
        if method == Method::Auto && self.proposal.as_deref().is_some_and(|name| name != "bootstrap") {
            fail!(
                Usage,
                "`auto` uses no proposal of the model's: name a method too, such as the setting `method = mpf`"
            );
        }
        settings.check_ranges()?;
        settings.check_pairings()?;
        Ok(settings)
    }
}

impl Settings {
    fn check_ranges(&self) -> Result<()> {
        let Self { particles, permutations, ess_threshold, .. } = *self;
        if particles == 0 {
            fail!(Usage, "a filter needs at least 1 particle");
        }
        if particles > MAX_PARTICLES {
            fail!(
                Limit,
                "{particles} particles are past the limit of {MAX_PARTICLES}: lower the setting `particles`"
            );
        }
        if !(0.0..=1.0).contains(&ess_threshold) {
            fail!(Usage, "the setting `ess_threshold` must be from 0 to 1, not {ess_threshold}");
        }
        if !(1..=particles).contains(&permutations) {
            fail!(
                Usage,
                "the setting `permutations` must be from 1 to the number of particles, {particles}, not {permutations}"
            );
        }
        for (name, value) in [("epsilon", self.epsilon), ("tolerance", self.tolerance)] {
            if !(value > 0.0 && value.is_finite()) {
                fail!(Usage, "the setting `transport_{name}` must be a positive number, not {value}");
            }
        }
        Ok(())
    }

    fn check_pairings(&self) -> Result<()> {
        let Self { method, resampling, .. } = *self;
        let reason = match (method, self.gradient, resampling) {
            (Method::Lookahead | Method::Auto, _, Resampling::InverseCdf) => {
                format!("`inverse-cdf` names no ancestor, which `{method}` needs: use `mpf`, or another resampling")
            }
            (Method::Lookahead | Method::Auto, Some(gradient @ (Gradient::Unbiased | Gradient::Score)), _) => {
                format!("`{method}` has no `{gradient}` gradient: use `path`, which is that of log p(y)")
            }
            (Method::Mpf | Method::Tmc | Method::Ipf | Method::Dpf, Some(Gradient::Path), _) => format!(
                "`path` follows each particle's own ancestor, which `{method}` does not: use `lookahead` or `smc`"
            ),
            (Method::Smc, Some(Gradient::Unbiased), _) => {
                "`smc` has no `unbiased` gradient, since its weights depend on a discrete ancestor: use `mpf`, or `biased`".into()
            }
            (Method::Smc, _, Resampling::InverseCdf) => {
                "`inverse-cdf` draws from the whole mixture and names no ancestor, which `smc` needs: use `mpf`".into()
            }
            (Method::Mpf, Some(Gradient::Biased), Resampling::InverseCdf) => {
                "`biased` holds each draw's ancestor, and `inverse-cdf` has none: use `unbiased`, or another resampling".into()
            }
            (Method::Mpf, Some(Gradient::Unbiased), Resampling::Systematic | Resampling::Stratified | Resampling::Residual) => format!(
                "`unbiased` needs independent draws from the mixture, and `{resampling}` ties them together: use `multinomial` or `inverse-cdf`"
            ),
            (Method::Mpf, Some(Gradient::Unbiased), _) if self.is_adaptive() => {
                "`unbiased` needs the setting `ess_threshold` to be 1: the decision whether to resample has \
                 no derivative".into()
            }
            (Method::Iwvi | Method::Ipf | Method::Dpf, Some(Gradient::Score), _) => format!(
                "`score` differentiates the marginal filter's mixtures, which `{method}` does not form: use `mpf`, or `biased`"
            ),
            _ => return Ok(()),
        };
        fail!(Usage, "{reason}")
    }

    /// Whether lanes may differ on whether they resample.
    pub(crate) fn is_adaptive(&self) -> bool {
        self.resamples() && self.ess_threshold < 1.0
    }

    pub(crate) fn resamples(&self) -> bool {
        matches!(self.method, Method::Mpf | Method::Smc | Method::Dpf | Method::Lookahead)
            && self.ess_threshold > 0.0
    }
}
