//! A job is late when it makes no progress, not when it is long. So whatever runs on a drive's thread
//! says here that it is getting on.

use std::cell::RefCell;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::line::{Allowance, Line, Load, Transfer};
use crate::base::clock;
use crate::base::sync::Mutex;

/// What one step of a listing, or a sync of many files, may take on a drive that is well.
const LONG_STEP: Duration = Duration::from_secs(20);

/// How a job is getting on.
pub(super) struct Progress {
    /// Since when it counts as waiting.
    since: Instant,
    /// Its request to a far backing.
    transfer: Weak<Transfer>,
}

pub(super) type Shared = Arc<Mutex<Progress>>;

impl Progress {
    pub fn waiting_from(since: Instant) -> Shared {
        Arc::new(Mutex::new(Progress { since, transfer: Weak::new() }))
    }

    /// It stays below `give_up` while a slow line could be the reason.
    pub fn stalled_for(&self, now: Instant, give_up: Duration) -> Duration {
        let waited = now - self.since;
        let Some(transfer) = self.transfer.upgrade() else { return waited };
        let Allowance { expected, longest } = transfer.allowance();
        waited.saturating_sub(expected).min(give_up / 2).max(waited.saturating_sub(longest))
    }
}

thread_local! {
    static JOB: RefCell<Option<Shared>> = const { RefCell::new(None) };
}

pub(super) fn track(progress: &Shared, job: impl FnOnce()) {
    JOB.set(Some(progress.clone()));
    job();
    JOB.set(None);
}

/// For a scheduler that runs `other_threads` on this system thread: their progress is not that of its job.
pub fn set_aside<T>(other_threads: impl FnOnce() -> T) -> T {
    let own = JOB.take();
    let outcome = other_threads();
    JOB.set(own);
    outcome
}

fn put_off(time: Duration) {
    if let Some(progress) = JOB.with_borrow(Clone::clone) {
        let since = &mut progress.lock().since;
        *since = (clock::now() + time).max(*since);
    }
}

pub(super) fn note() {
    put_off(Duration::ZERO);
}

pub(super) fn expect_a_long_step() {
    put_off(LONG_STEP);
}

/// The job moves `load` over `line`, until the result is dropped.
pub(super) fn expect_a_transfer(line: &Line, load: Load) -> Arc<Transfer> {
    let transfer = line.begin(load);
    if let Some(progress) = JOB.with_borrow(Clone::clone) {
        progress.lock().transfer = Arc::downgrade(&transfer);
    }
    transfer
}
