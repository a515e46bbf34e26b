//! Frees what deleted snapshots held, in small steps.

use std::sync::Arc;

use crate::base::error::{Error, Result};
use crate::base::sync::{Mutex, Rank};
use crate::store::commit::Committer;
use crate::store::ledger::{Books, Edit, each_unshared};
use crate::store::records::{Deleted, Held};
use crate::store::transactions::Transactions;

/// Ranges that one step frees. Each may cost reads of the ledger.
const STEP: usize = 32;

pub struct Freer {
    transactions: Arc<Transactions>,
    committer: Arc<Committer>,
    /// Where the first deleted snapshot's ranges go on.
    cursor: Mutex<Option<Held>>,
}

impl Freer {
    pub(in crate::store) fn new(transactions: Arc<Transactions>, committer: Arc<Committer>) -> Freer {
        Freer { transactions, committer, cursor: Mutex::ranked(Rank::Freeing, None) }
    }

    /// One step. Says whether there was one.
    pub fn free_some(&self) -> Result<bool> {
        if self.transactions.view().snapshot_totals().deleted.is_empty() {
            return Ok(false);
        }
        let mut cursor = self.cursor.lock();
        if self.committer.books() == Books::Doubted {
            return Ok(false);
        }
        let (view, emptied) = self.transactions.view_and_emptied();
        let Some(&Deleted { id, next }) = view.snapshot_totals().deleted.get(emptied) else {
            drop(view);
            return self.committer.commit().map(|()| true);
        };
        let (all, mut spans) = (view.snapshots()?, Vec::new());
        let before = all.iter().rfind(|snapshot| snapshot.id < id);
        *cursor = each_unshared(&view, cursor.unwrap_or(Held { death: id, start: 0 }), next, before, |span, _| {
            spans.push(span);
            spans.len() < STEP
        })?;
        self.transactions.touch_in_ledger(view.ledger_pages_for(&spans));
        let room = view.pool().segments.room_on_a_quorum();
        drop(view);
        spans.into_iter().for_each(|span| self.transactions.edit(Edit::Freed(span)));
        if cursor.is_none() {
            self.transactions.edit(Edit::Emptied(id));
        }
        drop(cursor);
        // A full pool has only its reserve for the new pages, which are stored twice.
        if self.transactions.backlog().weight as u64 > room / 8 {
            self.committer.commit()?;
        }
        self.committer.keep_commits_short().map(|_| true)
    }

    /// Frees until a commit has taken some of that up. Says whether there was anything to free.
    pub(in crate::store) fn free_and_commit(&self) -> Result<bool> {
        let last_commit = || self.transactions.backlog().timeline.last_commit();
        let (before, mut has_freed) = (last_commit(), false);
        while last_commit() == before {
            match self.free_some() {
                Ok(true) => has_freed = true,
                // Damage there must not hold up compaction.
                Ok(false) | Err(Error::Unreadable(_)) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(has_freed)
    }

    /// Goes back to the first range, since a commit with doubted books drops what it is given to free.
    pub(in crate::store) fn start_over(&self) {
        *self.cursor.lock() = None;
    }
}
