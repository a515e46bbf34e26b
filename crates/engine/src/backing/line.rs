//! How long a request to a far backing may take over a slow line.
//!
//! Buffers on the way take in megabytes at once, so whether an upload is moving cannot be seen from here. It gets its
//! time from the bytes that are under way instead. All far backings count together, since they may share one uplink.
//! A request that ends promptly does not count: it shows that its own line is not the slow one.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Half of 1 Mbit/s, in bytes a second. No request is given up on that could still end at this rate.
const SLOWEST: f64 = 62_500.0;
/// A request that ends within this time says that its line is fast.
const PROMPT: Duration = Duration::from_secs(2);
/// One with fewer bytes says nothing of its line.
const TELLING: u64 = 128 << 10;
/// A far end that has not answered so long after the slowest line would have, never will.
const NO_ANSWER: Duration = Duration::from_secs(90);

/// The start and the size of each request to any far backing.
static UNDER_WAY: Mutex<Vec<(Instant, u64)>> = Mutex::new(Vec::new());

/// The way to one far backing.
#[derive(Default)]
pub struct Line {
    up: Pace,
    down: Pace,
}

/// What the last telling request in one direction took for each byte of its backlog, in seconds.
type Pace = Arc<Mutex<f64>>;

/// The bytes that a request moves.
#[derive(Clone, Copy, Default)]
pub struct Load {
    pub sent: usize,
    /// At most.
    pub received: usize,
}

/// A request that is under way.
pub struct Transfer {
    started: Instant,
    bytes: u64,
    /// The most bytes that were seen waiting during its life.
    backlog: AtomicU64,
    pace: Pace,
}

/// Times from a request's start.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Allowance {
    /// By then it ends, if the line is at least half as fast as it last was.
    pub expected: Duration,
    /// By then it ends on the slowest line.
    pub longest: Duration,
}

impl Allowance {
    fn of(backlog: u64, pace: f64) -> Allowance {
        let longest = backlog as f64 / SLOWEST;
        let expected = (2.0 * pace * backlog as f64).min(longest);
        Allowance { expected: Duration::from_secs_f64(expected), longest: Duration::from_secs_f64(longest) }
    }
}

impl Line {
    pub fn begin(&self, Load { sent, received }: Load) -> Arc<Transfer> {
        let (started, bytes) = (Instant::now(), (sent + received) as u64);
        // A small request waits behind uploads, which are the slower on most lines.
        let pace = if received as u64 >= TELLING { &self.down } else { &self.up };
        UNDER_WAY.lock().push((started, bytes));
        Arc::new(Transfer { started, bytes, backlog: AtomicU64::new(bytes), pace: pace.clone() })
    }
}

impl Transfer {
    pub fn allowance(&self) -> Allowance {
        let late = UNDER_WAY.lock().iter().filter(|(at, _)| at.elapsed() > PROMPT).map(|(_, bytes)| bytes).sum();
        Allowance::of(self.backlog.fetch_max(late, Ordering::Relaxed).max(late), *self.pace.lock())
    }

    pub fn is_hopeless(&self) -> bool {
        self.started.elapsed() > NO_ANSWER + self.allowance().longest
    }

    pub fn note_answer(&self) {
        if self.bytes >= TELLING {
            let (took, backlog) = (self.started.elapsed(), self.backlog.load(Ordering::Relaxed));
            *self.pace.lock() = if took > PROMPT { took.as_secs_f64() / backlog as f64 } else { 0.0 };
        }
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        let mut all = UNDER_WAY.lock();
        if let Some(place) = all.iter().position(|&other| other == (self.started, self.bytes)) {
            all.swap_remove(place);
        }
    }
}

#[test]
fn a_backlog_gets_twice_its_time_at_the_last_pace_and_no_more_than_on_the_slowest_line() {
    let seconds = |backlog: u64, bytes_a_second: f64| {
        let Allowance { expected, longest } = Allowance::of(backlog, 1.0 / bytes_a_second);
        [expected, longest].map(|time| time.as_secs_f64().round() as u64)
    };
    assert_eq!(seconds(10_000_000, f64::INFINITY), [0, 160]);
    assert_eq!(seconds(10_000_000, 1e6), [20, 160]);
    assert_eq!(seconds(10_000_000, 1e3), [160, 160]);
    assert_eq!(seconds(0, 1e3), [0, 0]);
}
