//! What takes the system's place for threads and time in a simulation.

use std::cell::Cell;
use std::time::{Instant, SystemTime};

use jiff::tz::TimeZone;

/// What a thread waits for: the address of a lock or of a condition variable.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Signal(usize);

impl Signal {
    pub fn of<T>(object: &T) -> Signal {
        Signal(std::ptr::from_ref(object).addr())
    }
}

/// Runs one thread at a time, and switches only within its own methods.
pub trait Scheduler {
    fn now(&self) -> Instant;

    fn time_of_day(&self) -> SystemTime;

    fn time_zone(&self) -> TimeZone;

    fn spawn(&self, name: &'static str, life: Box<dyn FnOnce() + Send>);

    /// Runs `work` on `count` threads, and returns when it has ended on all.
    fn side_by_side(&self, count: usize, work: &(dyn Fn() + Sync));

    /// Lets other threads run first, if the scheduler so chooses.
    fn offer_to_switch(&self);

    /// Blocks until `signal` is raised or `deadline` has come, and says whether it was raised.
    fn wait(&self, signal: Option<Signal>, deadline: Option<Instant>) -> bool;

    /// Unblocks at most `count` of the threads that wait for `signal`. It does not switch to them.
    fn raise(&self, signal: Signal, count: usize);
}

thread_local! {
    static INSTALLED: Cell<Option<&'static dyn Scheduler>> = const { Cell::new(None) };
}

/// Puts this thread, and all that it starts, under `scheduler` for good.
pub fn install(scheduler: &'static dyn Scheduler) {
    INSTALLED.set(Some(scheduler));
}

#[inline]
pub(in crate::base) fn installed() -> Option<&'static dyn Scheduler> {
    INSTALLED.get()
}
