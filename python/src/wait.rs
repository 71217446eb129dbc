//! Runs work without the GIL, where Ctrl-C and a progress bar can reach it.

use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use pyo3::prelude::*;
use vmpf::report::internal::Interrupt;

use crate::failure::{Failure, Outcome};

const POLL: Duration = Duration::from_millis(50);
/// After Ctrl-C: for work to reach its next checkpoint, and then to unwind. What takes longer is left to end by itself.
const TIME_TO_SAVE: Duration = Duration::from_millis(400);
const TIME_TO_STOP: Duration = Duration::from_millis(200);
/// As much as the command's main thread has, since formulas are read by recursion.
const STACK_BYTES: usize = 8 << 20;
/// A call that took less than this is not worth a thread when it is repeated.
const QUICK: Duration = Duration::from_millis(20);

/// No lock here guards anything that a panic can leave half done.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What the work and its caller tell each other.
#[derive(Default)]
pub(crate) struct Watch {
    /// How much is done, of how much, and in words.
    progress: Mutex<(u64, Option<u64>, String)>,
    has_checkpoint: AtomicBool,
    is_stopping: AtomicBool,
}

impl Watch {
    pub(crate) fn keeps_checkpoint(&self, keeps: bool) {
        self.has_checkpoint.store(keeps, Relaxed);
    }

    /// Records progress, and says whether to go on.
    pub(crate) fn report(&self, done: u64, all: Option<u64>, text: String) -> ControlFlow<()> {
        *lock(&self.progress) = (done, all, text);
        if self.is_stopping.load(Relaxed) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

fn caught<T>(work: impl FnOnce() -> Outcome<T>) -> Outcome<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| Err(Failure::of_panic(panic)))
}

/// Python handles signals only on its main thread, so that one waits while another works. `tick` gets the progress.
pub(crate) fn wait<T: Send + 'static>(
    py: Python<'_>,
    tick: Option<&Bound<'_, PyAny>>,
    work: impl FnOnce(&Watch) -> Outcome<T> + Send + 'static,
) -> PyResult<T> {
    let (watch, interrupt) = (Arc::new(Watch::default()), Interrupt::default());
    let (sender, mut receiver) = mpsc::channel();
    let theirs = (watch.clone(), interrupt.clone());
    let worker = std::thread::Builder::new().name("vmpf".into()).stack_size(STACK_BYTES);
    let run = move || drop(sender.send(caught(|| theirs.1.run(|| work(&theirs.0)))));
    worker.spawn(run).map_err(Failure::no_thread)?;
    let mut listen = |time: Duration| {
        let receiver = &mut receiver;
        py.detach(move || receiver.recv_timeout(time))
    };
    let show = || {
        let progress = lock(&watch.progress).clone();
        tick.map_or(Ok(()), |tick| tick.call1(progress).map(drop))
    };
    let raised = loop {
        match listen(POLL) {
            Ok(outcome) => return show().and(outcome.map_err(PyErr::from)),
            Err(RecvTimeoutError::Disconnected) => unreachable!("the worker always answers"),
            Err(RecvTimeoutError::Timeout) => {}
        }
        if let Err(raised) = py.check_signals().and_then(|()| show()) {
            break raised;
        }
    };
    watch.is_stopping.store(true, Relaxed);
    if !watch.has_checkpoint.load(Relaxed) || listen(TIME_TO_SAVE).is_err() {
        interrupt.raise();
        let _ = listen(TIME_TO_STOP);
    }
    Err(raised)
}

/// Of calls that are alike, and made again and again.
#[derive(Default)]
pub(crate) struct Pace {
    was_quick: AtomicBool,
}

impl Pace {
    /// As [`wait`], but on this thread if the last call was quick.
    pub(crate) fn run<T: Send + 'static>(
        &self,
        py: Python<'_>,
        work: impl FnOnce() -> Outcome<T> + Send + 'static,
    ) -> PyResult<T> {
        let began = Instant::now();
        let result = match self.was_quick.load(Relaxed) {
            true => py.detach(|| caught(work)).map_err(PyErr::from),
            false => wait(py, None, |_| work()),
        };
        // A failure may be quick however slow the work is.
        self.was_quick.store(result.is_ok() && began.elapsed() < QUICK, Relaxed);
        result
    }
}
