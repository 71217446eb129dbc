//! What the survey found of one device, as text and as JSON.

use std::io::{self, Write};

use serde_json::{Value, json};
use vmpf::Device;
use vmpf::report::internal::{aligned, duration, megabytes};

use super::survey::{MARGINAL_STEPS, Subject};
use super::timing::Timing;
use super::traffic::{StepTraffic, with_traffic};
use super::tuning::Tuning;

pub(super) struct Point {
    pub(super) state: usize,
    pub(super) gradient: bool,
    pub(super) timing: Timing,
}

impl Point {
    pub(super) fn step_seconds(&self) -> f64 {
        self.timing.seconds / MARGINAL_STEPS as f64
    }

    /// Time grows no faster than N².
    pub(super) fn longest_run_with(&self, particles: usize) -> f64 {
        self.timing.seconds * (particles as f64 / self.timing.estimate.particles as f64).powi(2)
    }

    pub(super) fn pairs_per_second(&self) -> f64 {
        2.0 * (self.timing.estimate.particles as f64).powi(2) / self.step_seconds()
    }
}

impl Subject {
    pub(super) fn complaint(&self) -> Option<String> {
        if let Some(error) = &self.failure {
            return Some(format!("{} failed: {error}", self.name));
        }
        let wrong: Vec<_> =
            self.verdicts.iter().filter(|verdict| !verdict.passed).map(|verdict| verdict.case).collect();
        let advice = match self.options.device {
            Device::Cpu => "the f32 kernels are at fault on this processor; use --precision f64",
            _ => "its driver is at fault; update the driver, or use another --adapter or --device cpu",
        };
        (!wrong.is_empty())
            .then(|| format!("{} gave a wrong answer ({}): {advice}", self.name, wrong.join(", ")))
    }

    pub(super) fn to_json(&self) -> Value {
        let checks = self.verdicts.iter().map(|verdict| {
            json!({
                "case": verdict.case,
                "passed": verdict.passed,
                "value_error": verdict.value_error,
                "gradient_error": verdict.gradient_error,
            })
        });
        let results = self.points.iter().map(|point| {
            json!({
                "state": point.state,
                "gradient": point.gradient,
                "particles": point.timing.estimate.particles,
                "pairs_per_second": point.pairs_per_second(),
                "step_seconds": point.step_seconds(),
                "memory_bytes": point.timing.memory_bytes,
                "traffic": point.timing.traffic.as_ref().map(StepTraffic::to_json),
            })
        });
        let uses = self.uses.iter().map(|(name, timing)| {
            json!({
                "use": name,
                "step_seconds": timing.seconds / timing.estimate.steps as f64,
                "traffic": timing.traffic.as_ref().map(StepTraffic::to_json),
            })
        });
        json!({
            "device": self.description(),
            "passed": self.complaint().is_none(),
            "error": self.complaint(),
            "checks": checks.collect::<Vec<_>>(),
            "results": results.collect::<Vec<_>>(),
            "uses": uses.collect::<Vec<_>>(),
            "tuning": self.tuning.as_ref().map(Tuning::to_json),
        })
    }

    fn description(&self) -> &str {
        self.points.first().map_or(&self.name, |point| &point.timing.estimate.device)
    }

    pub(super) fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "{}\n", self.description())?;
        let mut checks =
            vec![["check against f64", "result", "value error", "gradient error"].map(String::from)];
        checks.extend(self.verdicts.iter().map(|verdict| {
            let result = if verdict.passed { "right" } else { "WRONG" };
            let [value, gradient] =
                [verdict.value_error, verdict.gradient_error].map(|error| format!("{error:.1e}"));
            [verdict.case.into(), result.into(), value, gradient]
        }));
        let speeds = self.points.iter().map(|point| {
            let cells = [
                if point.gradient { "with gradient" } else { "forward" }.into(),
                point.state.to_string(),
                point.timing.estimate.particles.to_string(),
                format!("{:.2e}", point.pairs_per_second()),
                duration(point.step_seconds()),
                megabytes(point.timing.memory_bytes),
            ];
            (cells, point.timing.traffic.as_ref())
        });
        let uses = self.uses.iter().map(|(name, timing)| {
            (
                [(*name).to_owned(), duration(timing.seconds / timing.estimate.steps as f64)],
                timing.traffic.as_ref(),
            )
        });
        let speeds = with_traffic(["pass", "d", "particles", "pairs a second", "step", "memory"], speeds);
        self.tuning.iter().try_for_each(|tuning| writeln!(out, "{}", tuning.to_text()))?;
        if checks.len() > 1 {
            writeln!(out, "{}", aligned(2, &checks))?;
        }
        for table in [speeds, with_traffic(["use", "step"], uses)].iter().filter(|table| table.len() > 1) {
            writeln!(out, "{}", aligned(1, table))?;
        }
        self.failure.iter().try_for_each(|error| writeln!(out, "failed: {error}\n"))
    }
}
