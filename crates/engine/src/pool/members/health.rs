//! How one member is, and the way to it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::lag::Lag;
use crate::backing::{Drive, Expected, PATIENCE};
use crate::base::clock;
use crate::pool::records::CommitId;

/// How long a read error keeps a backing `failing`.
const TROUBLE: Duration = Duration::from_secs(10);

/// The way to a member that is here.
#[derive(Clone)]
pub struct Handle {
    /// The index of its location.
    pub location: usize,
    pub drive: Arc<Drive>,
    pub expected: Expected,
    /// The highest root that it held when it was identified. A higher one is another writer's.
    pub ceiling: CommitId,
    /// It has all its directories, and a label or root that says whose it is.
    pub is_set_up: bool,
    /// It is far away, and has a share of the key, so it has held shards.
    pub is_a_far_holder: bool,
}

#[derive(Default)]
pub struct Health {
    handle: Option<Handle>,
    /// Since when it has been missing, or unable to take writes.
    down_since: Option<Instant>,
    /// When it last went from here to missing.
    dropped_at: Option<Instant>,
    write_error: Option<String>,
    read_error_at: Option<Instant>,
    /// Its last error was a lack of permission.
    pub(super) was_denied: bool,
    /// It was found empty, and has not been filled yet.
    is_blank: bool,
    has_lied: bool,
    pub(super) lag: Lag,
    /// The latest of our commits that it is known to have held.
    pub(super) held: CommitId,
    /// The stamps of the directory in which it was last found, and of that directory's layout.
    pub(super) directory: Option<(u64, u64)>,
    corrupt_found: u64,
    corrected_read_at: Option<u64>,
}

impl Health {
    pub fn handle(&self) -> Option<&Handle> {
        self.handle.as_ref()
    }

    /// Returns the number of changes after which shards may be missing, or may now be repaired.
    pub fn set_handle(&mut self, handle: Option<Handle>) -> u64 {
        let way = |handle: &Option<Handle>| {
            handle.as_ref().map(|handle| (handle.location, handle.expected, handle.is_set_up))
        };
        let has_moved = way(&self.handle) != way(&handle);
        if has_moved {
            self.write_error = None;
        }
        let works =
            self.write_error.is_none() && handle.as_ref().is_some_and(|handle| handle.drive.stalled_for() < PATIENCE);
        let has_turned = works == self.down_since.is_some();
        self.down_since = if works { None } else { self.down_since.or_else(|| Some(clock::now())) };
        if self.handle.is_some() && handle.is_none() {
            self.dropped_at = Some(clock::now());
        }
        self.handle = handle;
        u64::from(has_moved) + u64::from(has_turned)
    }

    pub fn down_for(&self) -> Option<Duration> {
        self.down_since.map(clock::since)
    }

    /// Whether it is missing, and was here less than `time` ago.
    pub fn dropped_within(&self, time: Duration) -> bool {
        self.handle.is_none() && self.dropped_at.is_some_and(|at| clock::since(at) < time)
    }

    /// Why writes fail.
    pub fn write_error(&self) -> Option<&str> {
        self.write_error.as_deref()
    }

    pub fn set_write_error(&mut self, error: Option<String>) {
        self.write_error = error;
    }

    pub fn has_read_errors(&self) -> bool {
        self.read_error_at.is_some_and(|at| clock::since(at) < TROUBLE)
    }

    pub fn note_read_error(&mut self) {
        self.read_error_at = Some(clock::now());
    }

    pub fn is_blank(&self) -> bool {
        self.is_blank
    }

    pub fn set_blank(&mut self, is_blank: bool) {
        self.is_blank = is_blank;
    }

    /// Whether it has sent a false projection.
    pub fn has_lied(&self) -> bool {
        self.has_lied
    }

    pub fn note_lie(&mut self) {
        self.has_lied = true;
    }

    /// Since the pool was opened.
    pub fn corrupt_found(&self) -> u64 {
        self.corrupt_found
    }

    /// When a read last had to do without a damaged shard of it, in seconds since 1970.
    pub fn corrected_read_at(&self) -> Option<u64> {
        self.corrected_read_at
    }

    pub fn note_corrected_read(&mut self) {
        self.corrected_read_at = Some(clock::unix_time());
    }

    pub fn forget_corrected_reads(&mut self) {
        self.corrected_read_at = None;
    }

    pub fn note_corrupt(&mut self) {
        self.corrupt_found += 1;
    }
}
