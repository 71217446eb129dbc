//! A posterior, worded for people, keyed for programs, tabled and drawn.

use std::fmt;

use serde::{Serialize, Serializer};
use serde_json::json;

use super::format::{aligned, counted, duration, rounded, with_error};
use super::plot::{self, Figure};
use super::table::{Cell, Header, Table};
use super::uncertainty::digits;
use crate::sample::OWN_COLUMNS;
use crate::{Marginal, Method, Posterior};

/// A [`Posterior`] that displays as the text of `vmpf sample`, serializes as its JSON, and gives its table and plot.
///
/// The JSON has the warnings and notes. The text does not, so show them beside it.
#[derive(Clone, Debug)]
pub struct PosteriorReport<'a> {
    posterior: &'a Posterior,
    seed: u64,
}

impl<'a> PosteriorReport<'a> {
    /// The report of a filter with the default seed.
    pub fn new(posterior: &'a Posterior) -> Self {
        Self { posterior, seed: 0 }
    }

    /// Records the seed that the filter had.
    #[must_use]
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// A row for each draw: `chain`, `draw`, the values, and `log_likelihood`.
    pub fn table(&self) -> Table<'a> {
        let Posterior { draws, log_likelihoods, .. } = self.posterior;
        let mut header = Header::new(OWN_COLUMNS);
        draws.names().iter().zip(2..).for_each(|(name, at)| header.insert(at, name));
        let row = move |(at, (values, &log_likelihood)): (usize, (&[f64], &f64))| {
            let place = [at / draws.per_chain(), at % draws.per_chain()].map(Cell::from);
            place
                .into_iter()
                .chain(values.iter().copied().chain([log_likelihood]).map(Cell::Number))
                .collect()
        };
        Table::new(header, move || {
            draws.values().chunks(draws.names().len()).zip(log_likelihoods).enumerate().map(row)
        })
    }

    /// Draws each value's traces, and its posterior over its prior.
    pub fn figure(&self, title: &str) -> Figure {
        plot::posterior(title.into(), self.outcome(), self.posterior)
    }

    fn outcome(&self) -> String {
        let Posterior { draws, converged, .. } = self.posterior;
        let outcome = if *converged { "Converged with" } else { "Not converged after" };
        format!("{outcome} {} of {} draws", counted(draws.chains() as u64, "chain"), draws.per_chain())
    }
}

impl Serialize for PosteriorReport<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let posterior = self.posterior;
        let entry = |Marginal { name, mean, sd, q05, q50, q95, ess, ess_tail, r_hat, .. }: &Marginal| {
            let object = json!({
                "mean": mean, "sd": sd, "q05": q05, "q50": q50, "q95": q95, "ess": ess, "ess_tail": ess_tail, "r_hat": r_hat,
            });
            (name.clone(), object)
        };
        json!({
            "summary": posterior.summary.iter().map(entry).collect::<serde_json::Map<_, _>>(),
            "log_evidence": posterior.log_evidence,
            "log_evidence_error": posterior.log_evidence_error,
            "converged": posterior.converged,
            "chains": posterior.draws.chains(),
            "draws": posterior.draws.per_chain(),
            "acceptance": posterior.acceptance,
            "undefined": posterior.undefined,
            "evaluations": posterior.evaluations,
            "method": posterior.method.to_string(),
            "particles": posterior.particles,
            "log_likelihood_sd": posterior.log_likelihood_sd,
            "device": posterior.device,
            "seconds": posterior.seconds,
            "seed": self.seed,
            "notes": posterior.notes,
            "warnings": posterior.diagnostics,
        })
        .serialize(serializer)
    }
}

impl fmt::Display for PosteriorReport<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let posterior = self.posterior;
        writeln!(out, "{} ({}).\n", self.outcome(), duration(posterior.seconds))?;
        let evidence = posterior.log_evidence.map(|log| with_error(log, posterior.log_evidence_error));
        let mut method = posterior.method.to_string();
        if posterior.method != Method::Kalman {
            let particles = counted(posterior.particles as u64, "particle");
            method += &format!(", {particles}; log p̂ has an sd of about {:.1}", posterior.log_likelihood_sd);
        }
        let mut moves = format!("{:.0}% accepted", 100.0 * posterior.acceptance);
        if posterior.undefined > 0 {
            moves += &format!("; {} rejected where the model is undefined", posterior.undefined);
        }
        let rows = [
            ("log evidence", evidence.unwrap_or_else(|| "unknown".into())),
            ("method", method),
            ("moves", moves),
            ("device", posterior.device.clone()),
        ];
        writeln!(out, "{}", aligned(2, &rows.map(|(label, text)| [label.to_owned(), text])))?;

        let mut rows =
            vec![["parameter", "mean", "sd", "5%", "median", "95%", "ESS", "R-hat"].map(String::from)];
        rows.extend(posterior.summary.iter().map(|marginal| {
            let step =
                ((marginal.q95 - marginal.q05) / 30.0).max(1e-9 * marginal.q50.abs()).max(f64::MIN_POSITIVE);
            let [mean, q05, q50, q95] = [marginal.mean, marginal.q05, marginal.q50, marginal.q95]
                .map(|value| rounded(value, digits(value, step.max(0.1 * (value - marginal.q50).abs()), 3)));
            let (ess, r_hat) =
                (format!("{:.0}", marginal.ess), format!("{:.3}", marginal.r_hat).replace("inf", "∞"));
            [marginal.name.clone(), mean, rounded(marginal.sd, 3), q05, q50, q95, ess, r_hat]
        }));
        out.write_str(&aligned(1, &rows))
    }
}
