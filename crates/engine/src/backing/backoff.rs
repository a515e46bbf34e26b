//! After a link has failed, requests fail at once for a while, and for longer each time.

use std::io;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const FIRST: Duration = Duration::from_millis(250);
const LONGEST: Duration = Duration::from_secs(30);

struct Failure {
    why: String,
    at: Instant,
    pause: Duration,
}

#[derive(Default)]
pub struct Backoff(Mutex<Option<Failure>>);

/// The error that makes a backing `missing`.
pub fn unreachable(why: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::NotConnected, why.into())
}

impl Backoff {
    pub fn check(&self) -> io::Result<()> {
        self.0
            .lock()
            .as_ref()
            .filter(|failure| failure.at.elapsed() < failure.pause)
            .map_or(Ok(()), |failure| Err(unreachable(&failure.why)))
    }

    pub fn is_failing(&self) -> bool {
        self.0.lock().is_some()
    }

    pub fn fail(&self, why: String) -> io::Error {
        let mut last = self.0.lock();
        // Requests that were under way together fail together, and count once.
        if last.as_ref().is_none_or(|last| last.at.elapsed() >= last.pause) {
            let pause = last.as_ref().map_or(FIRST, |last| (last.pause * 2).min(LONGEST));
            *last = Some(Failure { why: why.clone(), at: Instant::now(), pause });
        }
        unreachable(why)
    }

    pub fn succeed(&self) {
        *self.0.lock() = None;
    }
}
