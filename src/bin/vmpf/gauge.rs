//! Where progress is shown: a bar on a terminal, and a line now and then in a log.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use crate::console;

const BAR_INTERVAL: Duration = Duration::from_millis(100);
const LOG_INTERVAL: Duration = Duration::from_secs(15);

pub(crate) struct Gauge {
    bar: Option<(ProgressBar, ProgressStyle)>,
    shown_at: Instant,
}

impl Gauge {
    pub(crate) fn new() -> Self {
        let style = ProgressStyle::with_template("{bar:20.cyan/blue} {wide_msg}");
        let style = style.ok().filter(|_| std::io::stderr().is_terminal());
        let bar = style.map(|style| (ProgressBar::no_length(), style)).filter(|(bar, _)| !bar.is_hidden());
        Self { bar, shown_at: Instant::now() }
    }

    /// Whether it is time to show something, which the caller then does.
    pub(crate) fn is_due(&mut self) -> bool {
        let is_due = self.shown_at.elapsed() >= if self.bar.is_some() { BAR_INTERVAL } else { LOG_INTERVAL };
        if is_due {
            self.shown_at = Instant::now();
        }
        is_due
    }

    /// With no `all` the bar is a spinner. `unit` stands before the text where there is no bar to explain it.
    pub(crate) fn put(&self, done: u64, all: Option<u64>, unit: &str, text: String) {
        match (&self.bar, all) {
            (Some((bar, style)), Some(all)) => {
                bar.set_style(style.clone());
                bar.set_length(all);
                bar.set_position(done);
                bar.set_message(text);
            }
            (Some((bar, _)), None) => {
                bar.set_style(ProgressStyle::default_spinner());
                bar.set_message(format!("{unit} {text}"));
            }
            (None, _) => console::say(format_args!("{unit} {text}")),
        }
    }

    pub(crate) fn clear(&self) {
        self.bar.iter().for_each(|(bar, _)| bar.finish_and_clear());
    }
}
