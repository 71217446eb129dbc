//! A fit's progress, for the person who watches it.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use indicatif::{HumanDuration, ProgressBar, ProgressStyle};
use vmpf::Progress;
use vmpf::report::internal::rounded;

use crate::console;

const BAR_INTERVAL: Duration = Duration::from_millis(100);
const LOG_INTERVAL: Duration = Duration::from_secs(15);
/// The weight that the running mean of the bound keeps at each iteration.
const MEMORY: f64 = 0.95;

/// A bar on a terminal, and a line now and then in a log.
pub(super) struct Meter {
    bar: Option<ProgressBar>,
    /// Sequences differ in length, so their bounds compare only step for step.
    per_step: bool,
    sum: f64,
    weight: f64,
    validation: Option<f64>,
    first: Option<(u64, Instant)>,
    shown_at: Instant,
}

impl Meter {
    pub(super) fn new(per_step: bool) -> Self {
        let style = ProgressStyle::with_template("{bar:20.cyan/blue} {wide_msg}");
        let style = style.ok().filter(|_| std::io::stderr().is_terminal());
        let bar =
            style.map(|style| ProgressBar::no_length().with_style(style)).filter(|bar| !bar.is_hidden());
        Self { bar, per_step, sum: 0.0, weight: 0.0, validation: None, first: None, shown_at: Instant::now() }
    }

    pub(super) fn show(&mut self, progress: &Progress) {
        if let Some(bound) = progress.bound {
            self.sum = MEMORY * self.sum + bound;
            self.weight = MEMORY * self.weight + if self.per_step { progress.steps as f64 } else { 1.0 };
        }
        self.validation = progress.validation.or(self.validation);
        let now = Instant::now();
        let (first, started) = *self.first.get_or_insert((progress.iteration, now));
        if now - self.shown_at < if self.bar.is_some() { BAR_INTERVAL } else { LOG_INTERVAL } {
            return;
        }
        self.shown_at = now;

        if progress.is_open_ended {
            let height = progress.bound.map(|bound| format!(", log-likelihood {}", rounded(bound, 6)));
            return self.put(
                progress.iteration,
                None,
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
        self.put(progress.iteration, Some(progress.iterations), parts.join(", "));
    }

    fn put(&self, done: u64, all: Option<u64>, text: String) {
        match (&self.bar, all) {
            (Some(bar), Some(all)) => {
                bar.set_length(all);
                bar.set_position(done);
                bar.set_message(text);
            }
            (Some(bar), None) => {
                bar.set_style(ProgressStyle::default_spinner());
                bar.set_message(format!("iteration {text}"));
            }
            (None, _) => console::say(format_args!("iteration {text}")),
        }
    }

    pub(super) fn clear(&self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }
}
