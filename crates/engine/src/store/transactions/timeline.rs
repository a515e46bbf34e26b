//! Which transactions are durable, and since when the others have been waiting.

use std::time::{Duration, Instant};

use crate::base::clock;

/// A moment between two transactions.
#[derive(Clone, Copy)]
pub struct Position {
    /// Counts the transactions that have changed something.
    pub version: u64,
    pub data_end: u64,
}

/// Changes that are neither in a commit nor in the log.
pub struct AtRisk {
    /// The age of the oldest.
    pub age: Duration,
    /// The bytes of file data among them.
    pub bytes: u64,
}

#[derive(Clone, Copy)]
pub struct Timeline {
    version: u64,
    durable: Position,
    /// When `version` last moved ahead of `durable`.
    at_risk_since: Instant,
    uncommitted_since: Option<Instant>,
    unlogged_since: Option<Instant>,
    last_commit: Instant,
    last_change: Instant,
}

impl Timeline {
    pub fn new(data_end: u64) -> Timeline {
        let (now, durable) = (clock::now(), Position { version: 0, data_end });
        Timeline {
            version: 0,
            durable,
            at_risk_since: now,
            uncommitted_since: None,
            unlogged_since: None,
            last_commit: now,
            last_change: now,
        }
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn is_durable(&self, version: u64) -> bool {
        self.durable.version >= version
    }

    /// What a crash would lose, if the data ends at `data_end`.
    pub fn at_risk(&self, data_end: u64) -> Option<AtRisk> {
        let at_risk = || AtRisk { age: clock::since(self.at_risk_since), bytes: data_end - self.durable.data_end };
        (!self.is_durable(self.version)).then(at_risk)
    }

    /// When the first change was made that no commit has taken up.
    pub fn uncommitted_since(&self) -> Option<Instant> {
        self.uncommitted_since
    }

    /// When the first change was made that neither a commit nor the log has taken up.
    pub fn unlogged_since(&self) -> Option<Instant> {
        self.unlogged_since
    }

    pub fn last_commit(&self) -> Instant {
        self.last_commit
    }

    pub fn last_change(&self) -> Instant {
        self.last_change
    }

    pub fn note_change(&mut self, now: Instant) {
        if self.is_durable(self.version) {
            self.at_risk_since = now;
        }
        (self.version, self.last_change) = (self.version + 1, now);
        self.uncommitted_since.get_or_insert(now);
        self.unlogged_since.get_or_insert(now);
    }

    pub fn begin_logging(&mut self) {
        self.unlogged_since = None;
    }

    pub fn note_unlogged(&mut self) {
        self.unlogged_since.get_or_insert_with(clock::now);
    }

    pub fn note_durable(&mut self, position: Position) {
        self.durable = position;
    }

    pub fn begin_commit(&mut self) {
        (self.uncommitted_since, self.unlogged_since) = (None, None);
    }

    pub fn note_commit(&mut self, position: Position) {
        (self.durable, self.last_commit) = (position, clock::now());
    }
}
