//! Time, and waiting for it to pass. All below the command line ask here, so that the simulator can put
//! a virtual clock in the real one's place.

use jiff::tz::TimeZone;

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use super::calendar;
use super::sync::scheduler;

/// A stored time that lies further in the future than this comes from a clock that was wrong, or this one is.
pub const WRONG_CLOCK: Duration = Duration::from_secs(86_400);

pub fn now() -> Instant {
    scheduler::installed().map_or_else(Instant::now, |scheduler| scheduler.now())
}

pub fn since(earlier: Instant) -> Duration {
    now().saturating_duration_since(earlier)
}

pub fn time_of_day() -> SystemTime {
    scheduler::installed().map_or_else(SystemTime::now, |scheduler| scheduler.time_of_day())
}

/// Seconds since 1970.
pub fn unix_time() -> u64 {
    time_of_day().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

/// As `TZ` or /etc/localtime say, and else UTC.
pub fn local_zone() -> TimeZone {
    scheduler::installed()
        .map_or_else(|| TimeZone::try_system().unwrap_or(TimeZone::UTC), |scheduler| scheduler.time_zone())
}

/// A `time` in seconds since 1970, for people.
pub fn local_time(time: u64) -> String {
    calendar::time_in(&local_zone(), time)
}

pub fn sleep(time: Duration) {
    match scheduler::installed() {
        Some(scheduler) => _ = scheduler.wait(None, Some(scheduler.now() + time)),
        None => std::thread::sleep(time),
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
