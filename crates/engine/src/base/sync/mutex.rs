//! A lock with a rank.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::rank::Rank;
use super::scheduler::{self, Signal};

pub struct Mutex<T> {
    inner: parking_lot::Mutex<T>,
    rank: Rank,
    /// Under a scheduler: some thread is blocked on it.
    is_awaited: AtomicBool,
}

pub struct MutexGuard<'a, T> {
    inner: parking_lot::MutexGuard<'a, T>,
    mutex: &'a Mutex<T>,
}

impl<T: Default> Default for Mutex<T> {
    fn default() -> Self {
        Mutex::new(T::default())
    }
}

impl<T> Mutex<T> {
    /// A lock under which no other is taken.
    pub fn new(value: T) -> Self {
        Mutex::ranked(Rank::Leaf, value)
    }

    pub fn ranked(rank: Rank, value: T) -> Self {
        Mutex { inner: parking_lot::Mutex::new(value), rank, is_awaited: AtomicBool::new(false) }
    }

    #[inline]
    #[track_caller]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.rank.check_order();
        self.wait_for_turn(None);
        self.guard(self.inner.lock())
    }

    /// It gives up after `limit`, and so may be called out of order.
    pub fn try_lock_for(&self, limit: Duration) -> Option<MutexGuard<'_, T>> {
        let inner = match scheduler::installed() {
            Some(scheduler) => {
                self.wait_for_turn(Some(scheduler.now() + limit));
                self.inner.try_lock()
            }
            None => self.inner.try_lock_for(limit),
        };
        inner.map(|inner| self.guard(inner))
    }

    pub fn is_locked(&self) -> bool {
        self.inner.is_locked()
    }

    pub fn into_inner(self) -> T {
        self.inner.into_inner()
    }

    #[inline]
    fn guard<'a>(&'a self, inner: parking_lot::MutexGuard<'a, T>) -> MutexGuard<'a, T> {
        self.rank.note_held(true);
        MutexGuard { inner, mutex: self }
    }

    /// Under a scheduler, returns once the lock is free or `deadline` has come.
    #[inline]
    fn wait_for_turn(&self, deadline: Option<Instant>) {
        let Some(scheduler) = scheduler::installed() else { return };
        scheduler.offer_to_switch();
        while self.inner.is_locked() {
            self.is_awaited.store(true, Ordering::Relaxed);
            if !scheduler.wait(Some(Signal::of(&self.is_awaited)), deadline) {
                return;
            }
        }
    }

    #[inline]
    fn note_unlocked(&self) {
        self.rank.note_held(false);
        if self.is_awaited.load(Ordering::Relaxed)
            && let Some(scheduler) = scheduler::installed()
        {
            self.is_awaited.store(false, Ordering::Relaxed);
            scheduler.raise(Signal::of(&self.is_awaited), usize::MAX);
        }
    }
}

/// Waits for a lock's turn when it is dropped, also in a panic.
struct Relock<'a, T>(&'a Mutex<T>);

impl<T> Drop for Relock<'_, T> {
    fn drop(&mut self) {
        self.0.wait_for_turn(None);
        self.0.rank.note_held(true);
    }
}

impl<'a, T> MutexGuard<'a, T> {
    /// Runs `work` without the lock.
    pub fn unlocked<R>(guard: &mut Self, work: impl FnOnce() -> R) -> R {
        let mutex = guard.mutex;
        parking_lot::MutexGuard::unlocked(&mut guard.inner, || {
            mutex.note_unlocked();
            let _relock = Relock(mutex);
            work()
        })
    }

    pub(super) fn of_the_system(guard: &mut Self) -> &mut parking_lot::MutexGuard<'a, T> {
        &mut guard.inner
    }
}

impl<T> Drop for MutexGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.mutex.note_unlocked();
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.inner
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.inner
    }
}

#[cfg(all(test, debug_assertions))]
mod tests {
    use super::*;

    #[test]
    #[should_panic(expected = "out of order")]
    fn a_lock_that_is_taken_out_of_order_panics_though_nobody_else_wants_it() {
        let (earlier, later) = (Mutex::ranked(Rank::Committing, ()), Mutex::ranked(Rank::Members, ()));
        let _held = (later.lock(), earlier.lock());
    }

    #[test]
    fn a_lock_that_has_been_let_go_counts_no_longer() {
        let (earlier, later) = (Mutex::ranked(Rank::Committing, 1), Mutex::ranked(Rank::Members, 2));
        assert_eq!(*earlier.lock() + *later.lock(), 3);
        assert_eq!(MutexGuard::unlocked(&mut later.lock(), || *earlier.lock()), 1);
    }
}
