//! The order in which locks may be taken. Debug builds check it at every lock, so a deadlock shows without having to happen.

use std::cell::Cell;

/// A thread that holds a lock may only wait for locks of later ranks.
#[derive(Clone, Copy, Debug)]
pub enum Rank {
    /// One look for events.
    Observing,
    /// Saving the history.
    History,
    /// Mending the ledger.
    Books,
    /// One step of maintenance.
    Maintenance,
    /// A change of the pool's keys.
    Keys,
    /// A restore, or the deletion of snapshots.
    Restoring,
    /// Freeing deleted files.
    Reaping,
    /// Freeing what deleted snapshots held.
    Freeing,
    /// Copying live bytes into new segments.
    Copying,
    /// A commit, or a record in the log.
    Committing,
    /// Writing roots, labels and the log, and changing the members.
    Roots,
    /// Shards that several threads stage together.
    Staging,
    /// What maintenance has found. From this rank on, no lock is held while a backing is waited for.
    Findings,
    /// The changes that no commit has yet.
    Transactions,
    /// The data that no commit has yet.
    Ingest,
    /// The dead shards that wait to be deleted.
    Deletions,
    /// The term, and the latest root.
    Term,

    /// The segments that reads have found damaged.
    Suspects,
    /// The table of members.
    Members,
    /// A drive's queues of jobs.
    Drive,
    /// A lock under which no other is taken.
    Leaf,
}

thread_local! {
    /// One bit for the rank of each lock that this thread holds.
    static HELD: Cell<u32> = const { Cell::new(0) };
}

impl Rank {
    #[inline]
    #[track_caller]
    pub(super) fn check_order(self) {
        debug_assert!(
            HELD.get() >> self as u32 == 0,
            "a lock of rank {self:?} is taken out of order: {:#b}",
            HELD.get()
        );
    }

    #[inline]
    pub(super) fn note_held(self, is_held: bool) {
        if cfg!(debug_assertions) {
            HELD.set(HELD.get() & !(1 << self as u32) | u32::from(is_held) << self as u32);
        }
    }
}

/// Checks that this thread holds no lock that every request needs.
#[inline]
#[track_caller]
pub fn check_may_wait_for_a_backing() {
    debug_assert!(HELD.get() >> Rank::Findings as u32 == 0, "a backing is waited for under a lock: {:#b}", HELD.get());
}

/// For a scheduler that runs `other_threads` on this system thread: they hold none of its locks.
pub fn set_aside<T>(other_threads: impl FnOnce() -> T) -> T {
    let own = HELD.replace(0);
    let outcome = other_threads();
    HELD.set(own);
    outcome
}
