//! Lets a program that syncs small writes, like a database, go before another that writes much.
//!
//! An `fsync` makes all earlier changes durable, those to other files too. It can only be quick if few wait in memory.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;

use crate::base::clock;

/// The files that were last written to are followed. Any other is taken to have had little.
const FILES: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// Of what a file has had since its last sync.
const SMALL: u64 = 256 << 10;
/// Small syncs go first while so many have been held up within that time. Fewer are not worth the writer's loss.
const OFTEN: usize = 3;
const LATELY: Duration = Duration::from_secs(2);
/// Meanwhile segments are this short.
const SHORT_SEGMENT: usize = 2 << 20;

pub struct SmallSyncs {
    /// The bytes that each file has had since its last sync.
    written: LruCache<u64, u64>,
    /// When the last few had to wait for the data of other files, the earliest first.
    held_up_at: [Option<Instant>; OFTEN],
    is_committing: bool,
}

impl SmallSyncs {
    pub fn new() -> SmallSyncs {
        SmallSyncs { written: LruCache::new(FILES), held_up_at: [None; OFTEN], is_committing: false }
    }

    pub fn note_write(&mut self, ino: u64, bytes: u64) {
        *self.written.get_or_insert_mut(ino, || 0) += bytes;
    }

    /// Whether the file `ino` has had more than a small write since its last sync.
    fn has_had_much(&self, ino: u64) -> bool {
        self.written.peek(&ino).is_some_and(|&bytes| bytes > SMALL)
    }

    /// The sync `is_held_up` if it has to wait for much data, whoever wrote that.
    pub fn note_sync(&mut self, ino: u64, is_held_up: bool) {
        if !self.has_had_much(ino) && is_held_up {
            self.held_up_at.rotate_left(1);
            self.held_up_at[OFTEN - 1] = Some(clock::now());
        }
    }

    /// Only now does its count start again, or a second thread that syncs the same large write would pass for small.
    pub fn note_synced(&mut self, ino: u64) {
        self.written.pop(&ino);
    }

    pub fn set_committing(&mut self, is_committing: bool) {
        self.is_committing = is_committing;
    }

    fn are_often_held_up(&self) -> bool {
        self.held_up_at[0].is_some_and(|time| clock::since(time) < LATELY)
    }

    pub fn longest_segment(&self) -> usize {
        if self.are_often_held_up() { SHORT_SEGMENT } else { usize::MAX }
    }

    /// Whether a write to the file `ino` should wait: while two segments are `unwritten`, and during a commit, whose own
    /// writes would queue behind it.
    pub fn go_before(&self, ino: u64, unwritten: impl FnOnce() -> usize) -> bool {
        self.are_often_held_up() && self.has_had_much(ino) && (self.is_committing || unwritten() > 1)
    }
}
