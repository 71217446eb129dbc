//! What is dear to build, and is kept between calls.

use std::sync::Mutex;

use crate::failure::Outcome;
use crate::wait::lock;

/// Each is lent to one thread at a time. One whose work unwinds is dropped, since it may hold half a result.
pub(crate) struct Pool<T>(Mutex<(u32, Vec<T>)>);

impl<T> Pool<T> {
    pub(crate) const fn new() -> Self {
        Self(Mutex::new((0, Vec::new())))
    }

    /// Those that are idle in this process.
    pub(crate) fn idle<R>(&self, look: impl FnOnce(&mut Vec<T>) -> R) -> R {
        let (process, idle) = &mut *lock(&self.0);
        // The threads and devices of a parent are gone after a fork, and cannot even be shut down.
        if std::mem::replace(process, std::process::id()) != *process {
            std::mem::forget(std::mem::take(idle));
        }
        look(idle)
    }

    pub(crate) fn lend<R>(
        &self,
        build: impl FnOnce() -> Outcome<T>,
        work: impl FnOnce(&mut T) -> Outcome<R>,
    ) -> Outcome<R> {
        let mut item = self.idle(Vec::pop).map_or_else(build, Ok)?;
        let outcome = work(&mut item);
        self.idle(|idle| idle.push(item));
        outcome
    }
}
