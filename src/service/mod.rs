//! What a pool does by itself while it is open, and the commands that its owner can give it.
//!
//! All background work is done in steps: [`Pool::watch`], [`Service::keep`] and [`Service::tidy`].
//! Threads call them here; the simulator calls them in an order of its own.
//!
//! Lock order: `keeper`, then `board`. `board` is never held across I/O.

mod advice;
mod chores;
mod commands;
mod events;
mod keeper;
mod membership;
mod progress;
mod reshape;
mod scrub;
mod space;
mod status;
mod survey;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

pub use advice::describe_loss;
pub use commands::{Reply, Request};
pub use events::word;
pub use progress::Task;
pub use reshape::ReshapePlan;
pub use scrub::ScrubReport;
pub use status::{Backing, Health, Status};
pub use survey::check_complete;

use crate::backing::SegmentId;
use crate::buffer::Buffer;
use crate::error::Result;
use crate::fs::Fs;
use crate::pool::{MemberId, Members, Pool};
use crate::store::Urgency;

const TICK: Duration = Duration::from_millis(500);
/// A pool that has not been changed for this long is idle.
const IDLE: Duration = Duration::from_millis(1500);
const WRITERS: usize = 3;
/// Threads that read ahead, without and with the latency of a network to hide.
const READERS: [usize; 2] = [6, 27];

#[derive(Clone, Default)]
pub struct Options {
    /// Bytes a second.
    pub repair_limit: Option<u64>,
    pub scrub_every: Option<Duration>,
    pub on_event: Option<String>,
    pub mountpoint: Option<PathBuf>,
    pub log: Option<String>,
}

/// A segment that an examination could not make whole.
#[derive(Clone)]
struct Wound {
    k: usize,
    good: Members,
    lost: Vec<Range<u64>>,
    /// The survey after which it was examined.
    survey: u64,
}

/// What the keeper has found and done, for others to read.
#[derive(Default)]
struct Board {
    census: survey::Census,
    surveys: u64,
    wounds: BTreeMap<SegmentId, Wound>,
    repair: status::Repair,
    progress: Option<progress::Progress>,
    scrub: scrub::Tally,
    /// Each member's `corrupt_found` when the last scrub was reported.
    reported: BTreeMap<MemberId, u64>,
    /// Someone who waits for the keeper raises the first, and it catches up when it has nothing left to do.
    rounds_wanted: u64,
    rounds_done: u64,
    /// Shards are still to be rebuilt, moved or re-encoded, and the last try got nowhere.
    is_stopped: bool,
    stopping: bool,
}

impl Board {
    fn has_loss(&self) -> bool {
        self.census.lost > 0 || self.census.partial || self.wounds.values().any(|wound| !wound.lost.is_empty())
    }
}

pub struct Service {
    fs: Arc<Fs>,
    options: Options,
    keeper: Mutex<keeper::Keeper>,
    board: Mutex<Board>,
    /// Rung when the board changes, or the keeper is wanted.
    bell: Condvar,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Service {
    pub fn new(fs: Arc<Fs>, options: Options) -> Arc<Service> {
        Arc::new(Service {
            fs,
            options,
            keeper: Mutex::default(),
            board: Mutex::default(),
            bell: Condvar::new(),
            threads: Mutex::default(),
        })
    }

    pub fn fs(&self) -> &Arc<Fs> {
        &self.fs
    }

    fn pool(&self) -> &Arc<Pool> {
        self.fs.pool()
    }

    /// Starts the threads.
    pub fn start(self: &Arc<Self>) {
        self.pool().watch();
        if !self.pool().settings().read_only {
            self.spawn("commit", 1, |service| service.fs.store().run_committer());
            self.spawn("write", WRITERS, |service| service.fs.store().run_writer());
        }
        self.spawn("read-ahead", self.readers(), |service| service.fs.store().run_reader(service.readers()));
        self.spawn("watch", 1, Service::run_watcher);
        self.spawn("keep", 1, Service::run_keeper);
        self.spawn("tidy", 1, Service::run_janitor);
    }

    fn readers(&self) -> usize {
        READERS[usize::from(self.pool().has_remote())]
    }

    fn spawn(self: &Arc<Self>, name: &str, count: usize, life: fn(&Service)) {
        for _ in 0..count {
            let service = self.clone();
            self.threads.lock().push(
                std::thread::Builder::new()
                    .name(name.into())
                    .spawn(move || life(&service))
                    .expect("cannot start a thread"),
            );
        }
    }

    /// Makes everything durable, and frees what can be freed quickly.
    pub fn flush(&self) -> Result<()> {
        let store = self.fs.store();
        if self.pool().settings().read_only {
            return Ok(());
        }
        // What the log holds is safe without a commit, and so is a roster that merely counts errors.
        store.commit().or_else(|error| if store.is_durable() { Ok(()) } else { Err(error) })?;
        while store.bury() {}
        self.pool().discard_log();
        Ok(())
    }

    /// Ends the background work. What it was doing resumes when the pool is next opened.
    pub fn stop(&self) {
        self.board.lock().stopping = true;
        self.bell.notify_all();
        self.fs.store().stop();
        for thread in std::mem::take(&mut *self.threads.lock()) {
            thread.join().expect("a background thread panicked");
        }
    }

    /// Says whether to go on.
    fn pause(&self, duration: Duration) -> bool {
        let mut board = self.board.lock();
        self.bell.wait_while_for(&mut board, |board| !board.stopping, duration);
        !board.stopping
    }

    fn run_watcher(&self) {
        let mut events = events::Events::new(&self.options);
        loop {
            self.pool().watch();
            if self.board.lock().surveys > 0 {
                events.observe(self.status());
            }
            if !self.pause(TICK) {
                break;
            }
        }
    }

    fn run_keeper(&self) {
        loop {
            let busy = self.keep(false);
            let mut board = self.board.lock();
            if board.stopping {
                break;
            } else if !busy && board.rounds_wanted == board.rounds_done {
                self.bell.wait_for(&mut board, TICK / 2);
            }
        }
    }

    fn run_janitor(&self) {
        let (mut activity, mut active_at, mut trimmed, mut busy) = (0, Instant::now(), false, false);
        while self.pause(if busy { Duration::ZERO } else { TICK }) {
            let outcome = self.tidy(self.fs.store().last_change().elapsed() > IDLE);
            busy = outcome.inspect_err(|error| log::debug!("cannot tidy up: {error}")).unwrap_or(false);
            self.fs.store().drop_abandoned_chunks();
            if std::mem::replace(&mut activity, self.fs.store().activity()) != activity
                || busy
                || self.board.lock().progress.is_some()
            {
                (active_at, trimmed) = (Instant::now(), false);
            } else if active_at.elapsed() > 4 * IDLE && !std::mem::replace(&mut trimmed, true) {
                Buffer::trim();
            }
        }
    }

    /// One step of giving space back. Says whether there may be more to do at once.
    pub fn tidy(&self, idle: bool) -> Result<bool> {
        let (store, pool) = (self.fs.store(), self.pool());
        pool.check_writable()?;
        self.fs.reap_if_needed()?;
        let buried = store.bury();
        if idle {
            pool.discard_log();
        }
        // What is rewritten while a member is away has to be repaired when it returns.
        let is_whole = (pool.roster().active() - pool.writable()).is_empty();
        Ok(store.compact(if idle && is_whole { Urgency::Idle } else { Urgency::Busy })? || buried)
    }
}
