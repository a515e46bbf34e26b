//! Whether a change may be made: a change that no commit could store is refused beforehand.
//!
//! Old pages are freed only by a commit, so even a deletion takes room first. On a full pool that comes from the
//! reserve, in steps of a quarter of it. Its last half is the way out: it is left to deleting snapshots, to compaction,
//! and to deletions that really free something.

use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::appending::COMMIT_WEIGHT;
use super::tail::{Sealed, Step};
use super::writing::{GROUP, RETRY};
use super::{State, Store};
use crate::backing::GIVE_UP;
use crate::base::clock;
use crate::base::error::{Error, Result};

const MAX_UNWRITTEN: usize = 3;
/// Beyond a group, the drives need something to go on with when its sync ends.
const MAX_WAITING: usize = GROUP + 1;
/// A write waits this long for memory while the data before it cannot be stored. That outlasts two spin-ups.
const LONGEST_WAIT: Duration = GIVE_UP.saturating_mul(2);

/// What an operation is about to do.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    /// It adds this many bytes of data, and some metadata.
    Grow(u64),
    /// It changes metadata, which may grow a little. It may use the first half of the reserve.
    Rewrite,
    /// It frees space. It may use all of the reserve, unless a snapshot would keep what it frees.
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
        self.pool.segments.room().free.saturating_sub(state.data_to_write() + state.cost_of_files(0))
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

    /// The largest payload that can be copied, with room left for the commit that makes the copy count.
    pub fn room_for_a_copy(&self) -> u64 {
        let (segments, state) = (&self.pool.segments, self.state.lock());
        let kept_back = state.data_to_write() + state.cost_with_a_copy(segments.room().reserve / 8);
        segments.room_for_a_copy().saturating_sub(kept_back)
    }

    /// Waits until there is memory for a change, and fails if there is no space or no quorum for it.
    pub fn admit(&self, need: Need) -> Result<Admission<'_>> {
        self.pool.members.check_writable()?;
        let mut state = self.state.lock();
        let bytes = if let Need::Grow(bytes) = need { bytes } else { 0 };
        if bytes > 0 {
            self.wait_for_memory(&mut state)?;
        }
        let promised = state.data_to_write() + state.cost_with_an_operation() + self.admitted.load(Ordering::Relaxed);
        let fits = bytes.saturating_add(promised) <= self.pool.segments.room().free && !state.lacks_room_to_commit();
        // A salvage may use the reserve: until it has ended, nothing can be deleted.
        let fits = fits
            || (state.detached_from.is_some()
                && bytes.saturating_add(promised) <= self.pool.segments.room_on_a_quorum());
        if !fits && matches!(need, Need::Grow(_)) {
            return Err(Error::Full);
        }
        self.admitted.fetch_add(bytes, Ordering::Relaxed);
        let admission = Admission { store: self, bytes };
        let has_room = fits || (self.is_a_small_step(&state) && self.may_use_the_reserve(&state, need));
        let must_commit = state.is_blocked || state.weight() > 2 * COMMIT_WEIGHT;
        drop(state);
        let outcome = if !has_room {
            self.make_room_for(need)
        } else if must_commit {
            self.commit()
        } else {
            Ok(())
        };
        match outcome {
            Err(_) if self.is_blocked() => Err(Error::ReadOnly("some of its own records cannot be read")),
            outcome => outcome.map(|()| admission),
        }
    }

    fn wait_for_memory(&self, state: &mut MutexGuard<State>) -> Result<()> {
        let mut first_failure = None;
        while state.has_a_backlog() {
            crate::base::blocking::announce();
            let is_full = |sealed: &Sealed| matches!(sealed.step(), Some(Step::Queued(Some(Error::Full))));
            if state.sealed.iter().any(is_full) {
                return Err(Error::Full);
            }
            let has_failed = state.waiting().any(|sealed| matches!(sealed.step(), Some(Step::Queued(Some(_)))));
            state.is_backed_up = !has_failed;
            if has_failed && clock::since(*first_failure.get_or_insert_with(clock::now)) > LONGEST_WAIT {
                return Err(Error::NotDurable);
            }
            if state.has_writers || self.write_next(state, None)?.is_none() {
                self.sealed_changed.wait_for(state, RETRY);
            }
            self.pool.members.check_writable()?;
        }
        Ok(())
    }

    /// Whether the next commit takes so little of the reserve that another operation may join it.
    fn is_a_small_step(&self, state: &State) -> bool {
        let room = self.pool.segments.room();
        let step = room.reserve.min(self.pool.segments.room_on_a_quorum()) / 4;
        state.cost_with_an_operation() <= room.free + step && !state.lacks_room_to_commit()
    }

    /// Whether the next commit can be stored with such an operation in it, and leaves what the way out needs.
    fn may_use_the_reserve(&self, state: &State, need: Need) -> bool {
        let (room, on_a_quorum) = (self.pool.segments.room(), self.pool.segments.room_on_a_quorum());
        let usable = if state.view.snapshot_totals().count > 0 {
            (room.free + room.reserve_left).saturating_sub(room.reserve / 2)
        } else if need == Need::Rewrite {
            on_a_quorum.saturating_sub(room.reserve / 2)
        } else {
            // The commit may spend the rest on tidying the ledger.
            on_a_quorum / 4 * 3
        };
        state.data_to_write() + state.cost_with_an_operation() <= usable
    }

    fn make_room_for(&self, need: Need) -> Result<()> {
        self.reclaim()?;
        let state = self.state.lock();
        // Where another program has eaten the reserve, a deletion in a commit of its own may take all that is left.
        let is_the_last_way_out = need == Need::Shrink
            && state.view.snapshot_totals().count == 0
            && state.data_to_write() + state.cost_with_a_deletion() <= self.pool.segments.room_on_a_quorum();
        if is_the_last_way_out || self.may_use_the_reserve(&state, need) { Ok(()) } else { Err(Error::Full) }
    }

    /// Whether the last commit failed on a page that it cannot read.
    pub fn is_blocked(&self) -> bool {
        self.state.lock().is_blocked
    }
}
