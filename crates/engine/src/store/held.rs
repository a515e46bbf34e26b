//! The ranges that only snapshots keep: what deleting one would free, and freeing it, in small steps.

use super::commit_view::CommitView;
use super::fresh::Edit;
use super::ledger::{self, Held};
use super::snapshot::{Deleted, Moment, Snapshot, SnapshotId};
use super::span::Span;
use super::state::{State, Store};
use crate::base::error::{Error, Result};

/// Ranges that one step frees. Each may cost reads of the ledger.
const STEP: usize = 32;

impl CommitView {
    /// Visits the ranges from `from` on that died before `next` was taken, and were born after `before`. Returns where
    /// `visit` has said to stop.
    fn each_unshared(
        &self,
        from: Held,
        next: SnapshotId,
        before: Option<&Snapshot>,
        mut visit: impl FnMut(Span, u32) -> bool,
    ) -> Result<Option<Held>> {
        let (ledger, mut from) = (self.ledger(), from);
        while let Some(death) = ledger::next_death(&ledger, from)?.filter(|&death| death < next) {
            let first = if death == from.death { from.start } else { 0 };
            for addresses in Moment::addresses_after(before.map(|before| before.moment)) {
                let mut stop = None;
                ledger::each_held(&ledger, death, addresses.start.max(first)..addresses.end, |span, weight| {
                    stop = (!visit(span, weight)).then_some(Held { death, start: span.end() });
                    stop.is_none()
                })?;
                if stop.is_some() {
                    return Ok(stop);
                }
            }
            from = Held { death: death.next(), start: 0 };
        }
        Ok(None)
    }

    /// Each snapshot, with the payload bytes that deleting it alone would free.
    pub fn snapshots_with_sizes(&self) -> Result<Vec<(Snapshot, u64)>> {
        let all = self.snapshots()?;
        let with_size = |(i, snapshot): (usize, &Snapshot)| {
            let (mut bytes, next) = (0u64, all.get(i + 1).map_or(SnapshotId(u64::MAX), |next| next.id));
            self.each_unshared(Held { death: snapshot.id, start: 0 }, next, all[..i].last(), |_, weight| {
                bytes = bytes.saturating_add(weight.into());
                true
            })?;
            Ok((snapshot.clone(), bytes))
        };
        all.iter().enumerate().map(with_size).collect()
    }
}

impl State {
    /// The first that the next commit will not see the last of.
    fn next_deleted(&self) -> Option<Deleted> {
        let edits = self.open.edits.iter().chain(self.frozen.iter().flat_map(|batch| &batch.edits));
        let done: usize = edits.filter(|edit| matches!(edit, Edit::Emptied(_))).count();
        self.view.snapshot_totals().deleted.get(done).copied()
    }
}

impl Store {
    /// One step of freeing what deleted snapshots held. Says whether there was one.
    pub fn free_some_held(&self) -> Result<bool> {
        if self.commit_view().snapshot_totals().deleted.is_empty() {
            return Ok(false);
        }
        let mut cursor = self.freeing.lock();
        let state = self.state.lock();
        let (view, next) = (state.view.clone(), state.next_deleted());
        drop(state);
        let Some(Deleted { id, next }) = next else {
            drop(view);
            return self.commit().map(|()| true);
        };
        let (all, mut spans) = (view.snapshots()?, Vec::new());
        let before = all.iter().rfind(|snapshot| snapshot.id < id);
        let stop = view.each_unshared(cursor.unwrap_or(Held { death: id, start: 0 }), next, before, |span, _| {
            spans.push(span);
            spans.len() < STEP
        })?;
        self.look_up(&view, &spans);
        drop(view);
        spans.into_iter().for_each(|span| self.edit(Edit::Freed(span)));
        *cursor = stop;
        if stop.is_none() {
            self.edit(Edit::Emptied(id));
        }
        drop(cursor);
        // A full pool has only its reserve for the new pages, which are stored twice.
        if self.state.lock().weight() as u64 > self.pool.segments.room_on_a_quorum() / 8 {
            self.commit()?;
        }
        self.keep_commits_short().map(|_| true)
    }

    /// Frees what deleted snapshots held, until a commit has taken some of that up. Says whether there was any.
    pub(super) fn free_held_and_commit(&self) -> Result<bool> {
        let (last_commit, mut has_freed) = (self.state.lock().last_commit, false);
        while self.state.lock().last_commit == last_commit {
            match self.free_some_held() {
                Ok(true) => has_freed = true,
                // Damage there must not hold up compaction.
                Ok(false) | Err(Error::Unreadable(_)) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(has_freed)
    }
}
