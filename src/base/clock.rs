//! Waiting, for a limited time, for what sends no signal.

use std::time::{Duration, Instant};

/// Asks `done` after each `pause`, a last time once `limit` has passed, and returns its last answer.
pub fn poll<E>(limit: Duration, pause: Duration, mut done: impl FnMut() -> Result<bool, E>) -> Result<bool, E> {
    let deadline = Instant::now() + limit;
    while Instant::now() < deadline {
        if done()? {
            return Ok(true);
        }
        std::thread::sleep(pause);
    }
    done()
}
