//! A job is late when it makes no progress, not when it is long. So whatever runs on a drive's thread
//! says here that it is getting on.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::base::sync::Mutex;

use crate::base::clock;

/// What one step of a listing, or a sync of many files, may take on a drive that is well.
const LONG_STEP: Duration = Duration::from_secs(20);

/// Since when a job counts as waiting.
pub(super) type Since = Arc<Mutex<Instant>>;

thread_local! {
    static JOB: RefCell<Option<Since>> = const { RefCell::new(None) };
}

pub(super) fn track(since: &Since, job: impl FnOnce()) {
    JOB.set(Some(since.clone()));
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
    if let Some(since) = JOB.with_borrow(Clone::clone) {
        let mut since = since.lock();
        *since = (clock::now() + time).max(*since);
    }
}

pub(super) fn note() {
    put_off(Duration::ZERO);
}

pub(super) fn expect_a_long_step() {
    put_off(LONG_STEP);
}
