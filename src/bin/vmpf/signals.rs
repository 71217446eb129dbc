//! Ctrl-C and SIGTERM, as a request to stop in good order. SIGHUP is left alone for `nohup`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Context, Result};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

use crate::console;

pub(crate) struct Signals {
    received: Arc<AtomicBool>,
    exit_at_once: Arc<AtomicBool>,
}

impl Signals {
    pub(crate) fn catch() -> Result<Self> {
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

    pub(crate) fn received(&self) -> bool {
        self.received.load(SeqCst)
    }

    /// The items, up to the first signal. They are drawn on another thread, since a signal does not end a read.
    pub(crate) fn cut_short<T: Send + 'static>(
        self,
        mut items: impl Iterator<Item = T> + Send + 'static,
    ) -> Result<impl Iterator<Item = T>> {
        let (sender, receiver) = mpsc::sync_channel(64);
        let drawer =
            std::thread::Builder::new().spawn(move || items.try_for_each(|item| sender.send(item).ok()));
        drawer.context("cannot catch Ctrl-C")?;
        Ok(std::iter::from_fn(move || {
            while !self.received() {
                match receiver.recv_timeout(Duration::from_millis(100)) {
                    Err(RecvTimeoutError::Timeout) => {}
                    item => return item.ok(),
                }
            }
            None
        }))
    }

    /// From here on there is nothing to save, and a signal ends the program.
    pub(crate) fn release(&self) {
        self.exit_at_once.store(true, SeqCst);
    }
}
