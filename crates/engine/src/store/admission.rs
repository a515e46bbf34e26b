//! Every change comes through here first. It waits for memory, and gets its [room](super::room) set aside or is refused.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::room::{Need, Room, Verdict};
use crate::backing::GIVE_UP;
use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::pool::Pool;
use crate::store::commit::{Anchor, Committer, Deleter, Halt};
use crate::store::ingest::Ingest;
use crate::store::ledger::Books;
use crate::store::read::CommitView;
use crate::store::reclaim::{Compactor, Freer, Urgency};
use crate::store::transactions::{COMMIT_WEIGHT, CommitCost, Transactions};

/// Other programs on the drives may keep the free space from ever standing still.
const MAX_LOOKS: usize = 6;

/// Keeps space from being promised twice. It lives until the data is appended.
#[must_use]
pub struct Admission<'a> {
    admitted: &'a AtomicU64,
    bytes: u64,
}

impl Drop for Admission<'_> {
    fn drop(&mut self) {
        self.admitted.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

pub struct Gate {
    pool: Arc<Pool>,
    ingest: Arc<Ingest>,
    transactions: Arc<Transactions>,
    committer: Arc<Committer>,
    deleter: Arc<Deleter>,
    compactor: Arc<Compactor>,
    freer: Arc<Freer>,
    /// The bytes of all [`Admission`]s. It grows only while no transaction can run.
    admitted: AtomicU64,
}

impl Gate {
    pub(super) fn new(
        ingest: Arc<Ingest>,
        transactions: Arc<Transactions>,
        committer: Arc<Committer>,
        deleter: Arc<Deleter>,
        compactor: Arc<Compactor>,
        freer: Arc<Freer>,
    ) -> Gate {
        let pool = transactions.view().pool().clone();
        Gate { pool, ingest, transactions, committer, deleter, compactor, freer, admitted: AtomicU64::new(0) }
    }

    /// Waits until there is memory for a change, and fails if there is no space or no quorum for it.
    pub(super) fn admit(&self, need: Need) -> Result<Admission<'_>> {
        self.pool.members.check_writable()?;
        let bytes = need.bytes();
        if bytes > 0 {
            self.ingest.wait_for_memory()?;
        }
        let (verdict, admission, weight) = self.transactions.weigh(|view, cost, weight| {
            let verdict = self.room(view, cost).verdict(need);
            let bytes = if verdict == Verdict::Refuse { 0 } else { bytes };
            self.admitted.fetch_add(bytes, Ordering::Relaxed);
            (verdict, Admission { admitted: &self.admitted, bytes }, weight)
        });
        let outcome = match verdict {
            Verdict::Refuse => return Err(Error::Full),
            Verdict::ReclaimFirst => self.make_room_for(need),
            Verdict::Admit if weight > 2 * COMMIT_WEIGHT || self.committer.halt().is_some() => self.committer.commit(),
            Verdict::Admit => Ok(()),
        };
        outcome.map(|()| admission).map_err(|error| match self.committer.halt() {
            Some(Halt::UnreadablePage) => Error::ReadOnly("some of its own records cannot be read"),
            Some(Halt::WrongBooks(_)) => Error::ReadOnly("its own records do not add up"),
            None => error,
        })
    }

    fn room(&self, view: &CommitView, cost: CommitCost) -> Room {
        let room = self.pool.segments.room();
        Room {
            free: room.free,
            reserve: room.reserve,
            reserve_left: room.reserve_left,
            on_a_quorum: self.pool.segments.room_on_a_quorum(),
            cost,
            admitted: self.admitted.load(Ordering::Relaxed),
            keeps_what_is_deleted: view.snapshot_totals().count > 0 || self.committer.books() == Books::Doubted,
            has_run_out: self.committer.lacks_room(),
            is_salvaging: self.committer.anchor() != Anchor::Pool,
        }
    }

    /// Another thread's copy, commit or deletion may hold the room for a moment. So it refuses only once two looks agree.
    fn make_room_for(&self, need: Need) -> Result<()> {
        let (mut last, started) = (None, clock::now());
        for _ in 0..MAX_LOOKS {
            self.reclaim(need)?;
            let room = self.transactions.weigh(|view, cost, _| self.room(view, cost));
            if room.is_left_for(need) {
                return Ok(());
            } else if last.replace(room) == Some(room) || clock::since(started) > GIVE_UP {
                break;
            }
        }
        log::debug!("there is no room for {need:?}: {last:?}");
        Err(Error::Full)
    }

    /// Frees all the space that can be freed now, as far as a waiting writer needs.
    pub fn reclaim(&self, need: Need) -> Result<()> {
        self.committer.commit()?;
        self.pool.commits.discard_log();
        loop {
            self.deleter.dislodge_readers();
            while self.deleter.delete_dead() {}
            if self.pool.has_ample_room(need.bytes()) {
                return Ok(());
            } else if !self.transactions.view().checkpoint().earlier.is_empty() {
                self.committer.forget_earlier_commits()?;
            } else if !self.free_or_compact()? {
                return Ok(());
            }
        }
    }

    /// One commit that gives space back. What deleted snapshots held goes first, so that it is not copied in vain, unless
    /// freeing it has used up the room. Says whether there was one.
    fn free_or_compact(&self) -> Result<bool> {
        let is_cramped = self.pool.segments.room_on_a_quorum() < self.pool.segments.room().reserve / 4;
        let compact = || self.compactor.compact(Urgency::Tight);
        Ok((is_cramped && compact()?) || self.freer.free_and_commit()? || (!is_cramped && compact()?))
    }
}
