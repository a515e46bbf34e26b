//! Whether a change may be made: a change that no commit could store is refused beforehand.

use std::sync::atomic::Ordering;

use super::appending::COMMIT_WEIGHT;
use super::tail::{Sealed, Step};
use super::writing::{GROUP, RETRY};
use super::{State, Store};
use crate::base::error::{Error, Result};
use crate::meta::PAGE;

const MAX_UNWRITTEN: usize = 3;
/// Beyond a group, the drives need something to go on with when its sync ends.
const MAX_WAITING: usize = GROUP + 1;

/// What an operation is about to do.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    /// It adds this many bytes of data, and some metadata.
    Grow(u64),
    /// It may use the reserve, since it frees space.
    Shrink,
}

/// Keeps space from being promised twice. It lives until the data is appended.
#[must_use]
pub struct Admission<'a> {
    store: &'a Store,
    bytes: u64,
}

impl Drop for Admission<'_> {
    fn drop(&mut self) {
        self.store.admitted.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

impl State {
    /// What both copies of the metadata that is not yet committed will take.
    fn metadata_to_write(&self) -> u64 {
        let batches = self.frozen.as_deref().into_iter().chain([&self.open]);
        2 * batches.map(|batch| (batch.touched.len() + 2) * PAGE + batch.files.weight()).sum::<usize>() as u64
    }

    fn has_a_backlog(&self) -> bool {
        self.unwritten().count() > MAX_UNWRITTEN || self.waiting().count() > MAX_WAITING
    }

    fn data_to_write(&self) -> u64 {
        (self.tail.len + self.unwritten().map(|sealed| sealed.len).sum::<usize>()) as u64
    }
}

impl Store {
    /// Payload bytes that may still be written, once what is in memory has been.
    pub fn free_bytes(&self) -> u64 {
        let state = self.state.lock();
        self.pool.segments.room().free.saturating_sub(state.data_to_write() + state.metadata_to_write())
    }

    /// Payload bytes that are in use, committed or not.
    pub fn used_bytes(&self) -> u64 {
        let state = self.state.lock();
        state.view.live_bytes().saturating_add(state.tail.end() - state.view.checkpoint.data_end)
    }

    /// The same before compression.
    pub fn logical_bytes(&self) -> u64 {
        self.used_bytes().saturating_add(self.commit_view().saved_bytes())
    }

    /// Waits until there is memory for a change, and fails if there is no space or no quorum for it.
    pub fn admit(&self, need: Need) -> Result<Admission<'_>> {
        self.pool.members.check_writable()?;
        let mut state = self.state.lock();
        while need != Need::Shrink && need != Need::Grow(0) && state.has_a_backlog() {
            crate::base::blocking::announce();
            let is_full = |sealed: &Sealed| matches!(sealed.step(), Some(Step::Queued(Some(Error::Full))));
            if state.sealed.iter().any(is_full) {
                return Err(Error::Full);
            }
            let has_failed = state.waiting().any(|sealed| matches!(sealed.step(), Some(Step::Queued(Some(_)))));
            state.is_backed_up = !has_failed;
            if state.has_writers || self.write_next(&mut state, None)?.is_none() {
                self.sealed_changed.wait_for(&mut state, RETRY);
            }
            self.pool.members.check_writable()?;
        }
        let (room, metadata) = (self.pool.segments.room(), state.metadata_to_write());
        let promised = state.data_to_write() + metadata + self.admitted.load(Ordering::Relaxed);
        let bytes = match need {
            Need::Grow(bytes) if bytes.saturating_add(promised) > room.free => return Err(Error::Full),
            Need::Grow(bytes) => bytes,
            Need::Shrink => 0,
        };
        self.admitted.fetch_add(bytes, Ordering::Relaxed);
        let admission = Admission { store: self, bytes };
        let must_commit = state.is_blocked || state.weight() > 2 * COMMIT_WEIGHT;
        drop(state);
        // Old pages are freed only by a commit, so a full pool takes small steps.
        let outcome = if need == Need::Shrink && metadata > room.free + (room.reserve / 4).max(8 * PAGE as u64) {
            self.reclaim()
        } else if must_commit {
            self.commit()
        } else {
            Ok(())
        };
        match outcome {
            Ok(()) if need == Need::Shrink && self.would_use_up_the_reserve() => self
                .reclaim()
                .and_then(|()| if self.would_use_up_the_reserve() { Err(Error::Full) } else { Ok(admission) }),
            Err(_) if self.is_blocked() => Err(Error::ReadOnly("some of its own records cannot be read")),
            outcome => outcome.map(|()| admission),
        }
    }

    /// Under a snapshot a deletion frees nothing, and its new pages come on top of the old. The room that it takes to
    /// delete the snapshot has to stay.
    fn would_use_up_the_reserve(&self) -> bool {
        let has_snapshots = self.state.lock().view.snapshot_totals().count > 0;
        has_snapshots && {
            let room = self.pool.segments.room();
            room.free == 0 && room.reserve_left < room.reserve / 2
        }
    }

    /// Whether the last commit failed on a page that it cannot read.
    pub fn is_blocked(&self) -> bool {
        self.state.lock().is_blocked
    }
}
