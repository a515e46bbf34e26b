//! Time, and waiting for it to pass. All below the command line ask here, so that the simulator can put
//! a virtual clock in the real one's place.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use super::virtual_time;

/// A stored time that lies further in the future than this comes from a clock that was wrong, or this one is.
pub const WRONG_CLOCK: Duration = Duration::from_secs(86_400);

pub fn now() -> Instant {
    virtual_time::now().unwrap_or_else(Instant::now)
}

pub fn since(earlier: Instant) -> Duration {
    now().saturating_duration_since(earlier)
}

pub fn time_of_day() -> SystemTime {
    virtual_time::time_of_day().unwrap_or_else(SystemTime::now)
}

/// Seconds since 1970.
pub fn unix_time() -> u64 {
    time_of_day().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

/// Then this thread is the only one, and must not wait for another.
pub fn is_virtual() -> bool {
    virtual_time::now().is_some()
}

/// On a virtual clock, lets time pass until `is_done` or `limit`. Says whether the clock is virtual.
pub fn wait_virtually(limit: Duration, is_done: impl Fn() -> bool) -> bool {
    virtual_time::run_until(limit, is_done)
}

pub fn sleep(time: Duration) {
    if !wait_virtually(time, || false) {
        std::thread::sleep(time);
    }
}

/// Asks `done` after each `pause`, a last time once `limit` has passed, and returns its last answer.
pub fn poll<E>(limit: Duration, pause: Duration, mut done: impl FnMut() -> Result<bool, E>) -> Result<bool, E> {
    let deadline = now() + limit;
    while now() < deadline {
        if done()? {
            return Ok(true);
        }
        sleep(pause);
    }
    done()
}
