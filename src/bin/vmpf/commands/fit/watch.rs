//! A fit's progress, for the person who watches it.

use std::time::{Duration, Instant};

use indicatif::HumanDuration;
use vmpf::Progress;
use vmpf::report::internal::rounded;

use crate::gauge::Gauge;

/// The weight that the running mean of the bound keeps at each iteration.
const MEMORY: f64 = 0.95;

pub(super) struct Meter {
    gauge: Gauge,
    /// Sequences differ in length, so their bounds compare only step for step.
    per_step: bool,
    sum: f64,
    weight: f64,
    validation: Option<f64>,
    first: Option<(u64, Instant)>,
}

impl Meter {
    pub(super) fn new(per_step: bool) -> Self {
        Self { gauge: Gauge::new(), per_step, sum: 0.0, weight: 0.0, validation: None, first: None }
    }

    pub(super) fn show(&mut self, progress: &Progress) {
        if let Some(bound) = progress.bound {
            self.sum = MEMORY * self.sum + bound;
            self.weight = MEMORY * self.weight + if self.per_step { progress.steps as f64 } else { 1.0 };
        }
        self.validation = progress.validation.or(self.validation);
        let now = Instant::now();
        let (first, started) = *self.first.get_or_insert((progress.iteration, now));
        if !self.gauge.is_due() {
            return;
        }

        if progress.is_open_ended {
            let height = progress.bound.map(|bound| format!(", log-likelihood {}", rounded(bound, 6)));
            return self.gauge.put(
                progress.iteration,
                None,
                "iteration",
                format!("{}{}", progress.iteration, height.unwrap_or_default()),
            );
        }
        let mut parts = vec![format!("{}/{}", progress.iteration, progress.iterations)];
        if self.weight > 0.0 {
            let unit = if self.per_step { " a step" } else { "" };
            parts.push(format!("bound {}{unit}", rounded(self.sum / self.weight, 5)));
        }
        let pace = (now - started).as_secs_f64() / (progress.iteration - first) as f64;
        let left =
            Duration::try_from_secs_f64(pace * progress.iterations.saturating_sub(progress.iteration) as f64);
        parts.extend(left.ok().map(|left| format!("{} left", HumanDuration(left))));
        parts.extend(self.validation.map(|score| format!("valid {}", rounded(score, 4))));
        parts.extend((progress.skipped > 0).then(|| format!("{} skipped", progress.skipped)));
        self.gauge.put(progress.iteration, Some(progress.iterations), "iteration", parts.join(", "));
    }

    pub(super) fn clear(&self) {
        self.gauge.clear();
    }
}
