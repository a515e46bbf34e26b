//! A condition variable.

use std::time::{Duration, Instant};

use super::mutex::MutexGuard;
use super::scheduler::{self, Signal};

#[derive(Default)]
pub struct Condvar(parking_lot::Condvar);

fn after(limit: Duration) -> Option<Instant> {
    scheduler::installed().map_or_else(Instant::now, |scheduler| scheduler.now()).checked_add(limit)
}

impl Condvar {
    pub fn new() -> Condvar {
        Condvar::default()
    }

    pub fn notify_one(&self) {
        match scheduler::installed() {
            Some(scheduler) => scheduler.raise(Signal::of(self), 1),
            None => _ = self.0.notify_one(),
        }
    }

    pub fn notify_all(&self) {
        match scheduler::installed() {
            Some(scheduler) => scheduler.raise(Signal::of(self), usize::MAX),
            None => _ = self.0.notify_all(),
        }
    }

    /// Says whether it was notified before `deadline`.
    pub fn wait_until<T>(&self, guard: &mut MutexGuard<T>, deadline: Option<Instant>) -> bool {
        match (scheduler::installed(), deadline) {
            (Some(scheduler), _) => MutexGuard::unlocked(guard, || scheduler.wait(Some(Signal::of(self)), deadline)),
            (None, Some(deadline)) => !self.0.wait_until(MutexGuard::of_the_system(guard), deadline).timed_out(),
            (None, None) => {
                self.0.wait(MutexGuard::of_the_system(guard));
                true
            }
        }
    }

    pub fn wait<T>(&self, guard: &mut MutexGuard<T>) {
        self.wait_until(guard, None);
    }

    /// Says whether it was notified within `limit`.
    pub fn wait_for<T>(&self, guard: &mut MutexGuard<T>, limit: Duration) -> bool {
        self.wait_until(guard, after(limit))
    }

    pub fn wait_while<T>(&self, guard: &mut MutexGuard<T>, condition: impl FnMut(&mut T) -> bool) {
        self.wait_while_for(guard, condition, Duration::MAX);
    }

    pub fn wait_while_for<T>(
        &self,
        guard: &mut MutexGuard<T>,
        mut condition: impl FnMut(&mut T) -> bool,
        limit: Duration,
    ) {
        let deadline = after(limit);
        while condition(guard) && self.wait_until(guard, deadline) {}
    }
}
