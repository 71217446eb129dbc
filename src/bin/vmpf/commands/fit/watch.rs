//! The person who watches a fit: the progress bar, and Ctrl-C.

use std::io::IsTerminal;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use indicatif::{HumanDuration, ProgressBar, ProgressStyle};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;
use vmpf::Progress;

use crate::{console, report};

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

        let mut parts = vec![format!("{}/{}", progress.iteration, progress.iterations)];
        if self.weight > 0.0 {
            let unit = if self.per_step { " a step" } else { "" };
            parts.push(format!("bound {}{unit}", report::rounded(self.sum / self.weight, 5)));
        }
        let pace = (now - started).as_secs_f64() / (progress.iteration - first) as f64;
        let left =
            Duration::try_from_secs_f64(pace * progress.iterations.saturating_sub(progress.iteration) as f64);
        parts.extend(left.ok().map(|left| format!("{} left", HumanDuration(left))));
        parts.extend(self.validation.map(|score| format!("valid {}", report::rounded(score, 4))));
        parts.extend((progress.skipped > 0).then(|| format!("{} skipped", progress.skipped)));
        match &self.bar {
            Some(bar) => {
                bar.set_length(progress.iterations);
                bar.set_position(progress.iteration);
                bar.set_message(parts.join(", "));
            }
            None => console::say(format_args!("iteration {}", parts.join(", "))),
        }
    }

    pub(super) fn clear(&self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }
}

/// Turns Ctrl-C and SIGTERM into a request to stop after this iteration. SIGHUP is left alone for `nohup`.
pub(super) struct Signals {
    received: Arc<AtomicBool>,
    exit_at_once: Arc<AtomicBool>,
}

impl Signals {
    pub(super) fn catch() -> Result<Self> {
        let signals = Self { received: Arc::default(), exit_at_once: Arc::default() };
        for signal in [SIGINT, SIGTERM] {
            flag::register_conditional_shutdown(signal, 1, signals.exit_at_once.clone())
                .and_then(|_| flag::register(signal, signals.received.clone()))
                .context("cannot catch Ctrl-C")?;
        }
        // A second request ends a slow iteration, but only after a pause: `timeout` signals twice at once.
        let (received, exit_at_once) = (signals.received.clone(), signals.exit_at_once.clone());
        let watcher = std::thread::Builder::new().spawn(move || {
            while !received.load(SeqCst) {
                std::thread::sleep(Duration::from_millis(200));
            }
            std::thread::sleep(Duration::from_secs(1));
            exit_at_once.store(true, SeqCst);
            console::note("stopping; press Ctrl-C again to quit without waiting");
        });
        watcher.context("cannot catch Ctrl-C")?;
        Ok(signals)
    }

    pub(super) fn received(&self) -> bool {
        self.received.load(SeqCst)
    }

    /// From here on there is nothing to save, and a signal ends the program.
    pub(super) fn release(&self) {
        self.exit_at_once.store(true, SeqCst);
    }
}
