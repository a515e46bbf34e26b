//! A job is late when it makes no progress, not when it is long. So whatever runs on a drive's thread
//! says here that it is getting on.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::base::clock;

/// What one step of a listing, or a sync of many files, may take on a drive that is well.
const LONG_STEP: Duration = Duration::from_secs(20);

/// Since when a job counts as waiting.
pub(super) type Since = Arc<Mutex<Instant>>;

thread_local! {
    static JOB: RefCell<Option<Since>> = const { RefCell::new(None) };
}

pub(super) fn track<T>(since: &Since, job: impl FnOnce() -> T) -> T {
    let outer = JOB.replace(Some(since.clone()));
    let outcome = job();
    JOB.set(outer);
    outcome
}

fn put_off(time: Duration) {
    JOB.with_borrow(|job| {
        if let Some(since) = job {
            let mut since = since.lock();
            *since = (clock::now() + time).max(*since);
        }
    });
}

pub(super) fn note() {
    put_off(Duration::ZERO);
}

pub(super) fn expect_a_long_step() {
    put_off(LONG_STEP);
}
