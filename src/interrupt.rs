//! Stops a call from another thread.
//!
//! The call unwinds. An error would not do, since pilots and searches take one for a poor parameter and go on.

#![cfg_attr(not(feature = "report"), allow(dead_code))]

use std::cell::RefCell;
use std::panic::resume_unwind;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

/// How many interrupts are raised. While none is, a check reads nothing else.
static RAISED: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static CURRENT: RefCell<Option<Interrupt>> = const { RefCell::new(None) };
}

/// A handle on the work that is run under it.
#[derive(Clone, Debug, Default)]
pub struct Interrupt(Arc<Flag>);

#[derive(Debug, Default)]
struct Flag(AtomicBool);

impl Drop for Flag {
    fn drop(&mut self) {
        RAISED.fetch_sub(usize::from(*self.0.get_mut()), Relaxed);
    }
}

impl Interrupt {
    /// Runs `work`, which unwinds soon after [`raise`](Self::raise). The filters that it used must then be dropped.
    pub fn run<R>(&self, work: impl FnOnce() -> R) -> R {
        under(Some(self.clone()), work)
    }

    /// Asks the work to stop.
    pub fn raise(&self) {
        RAISED.fetch_add(usize::from(!self.0.0.swap(true, Relaxed)), Relaxed);
    }
}

/// What this thread runs under, to hand to those that help it.
pub(crate) fn current() -> Option<Interrupt> {
    CURRENT.with_borrow(Clone::clone)
}

pub(crate) fn under<R>(interrupt: Option<Interrupt>, work: impl FnOnce() -> R) -> R {
    struct Restore(Option<Interrupt>);
    impl Drop for Restore {
        fn drop(&mut self) {
            CURRENT.set(self.0.take());
        }
    }
    let _restore = Restore(CURRENT.replace(interrupt));
    check();
    work()
}

/// Unwinds, with no message, if this thread's work is to stop.
#[inline]
pub(crate) fn check() {
    if RAISED.load(Relaxed) > 0 && current().is_some_and(|interrupt| interrupt.0.0.load(Relaxed)) {
        resume_unwind(Box::new("interrupted"));
    }
}

#[cfg(test)]
mod tests {
    use std::panic::catch_unwind;

    use super::*;

    #[test]
    fn only_the_work_under_a_raised_interrupt_stops() {
        let (raised, other) = (Interrupt::default(), Interrupt::default());
        let stop = || {
            raised.raise();
            other.run(check);
            check();
        };
        assert!(catch_unwind(|| raised.run(stop)).is_err());
        assert!(catch_unwind(|| other.run(check)).is_ok() && current().is_none());
    }
}
