//! The commit: data, then the files tree, then the ledger with the checkpoint, then the root.
//!
//! It works on a frozen batch, so transactions go on meanwhile. If it fails, the batch waits and
//! the next commit takes it along. Nothing is deleted until a commit without it is durable.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::fresh::{Edit, NewSegment};
use super::journal::Journal;
use super::prepare::Frozen;
use super::snapshot::SnapshotChange;
use super::tail::{Contents, Sealed};
use super::{Batch, Position, State, Store};
use crate::backing::SegmentId;
use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::base::sabotage::{self, Bug};
use crate::base::wire::MALFORMED;
use crate::code::Role;
use crate::pool::{Descriptor, Head, MemberId};

const ATTEMPTS: usize = 4;
/// Commits that fail for this long have met more than a drive that has just gone.
const LASTING_FAILURE: Duration = Duration::from_secs(5);

/// Changes that are neither in a commit nor in the log.
pub struct AtRisk {
    /// None is older.
    pub age: Duration,
    /// Of file data.
    pub bytes: u64,
}

impl Batch {
    fn is_empty(&self) -> bool {
        self.files.is_empty() && self.references.is_empty() && self.edits.is_empty()
    }
}

impl State {
    fn freeze(&mut self) -> Arc<Batch> {
        self.seal();
        self.journal = Journal::at(self.tail.end());
        (self.uncommitted_since, self.unlogged_since) = (None, None);
        let mut batch = std::mem::take(&mut self.open);
        if let Some(mut older) =
            self.frozen.take().map(|older| Arc::into_inner(older).expect("only a running commit shares it"))
        {
            older.files.absorb(batch.files);
            older.references.extend(batch.references);
            older.edits.extend(batch.edits);
            older.touched.extend(batch.touched);
            batch = older;
        }
        self.frozen.insert(Arc::new(batch)).clone()
    }

    pub(super) fn has_changes(&self) -> bool {
        self.uncommitted_since.is_some() || self.frozen.is_some() || !self.open.is_empty()
    }
}

impl Store {
    pub fn has_changes(&self) -> bool {
        self.state.lock().has_changes()
    }

    /// Whether every transaction is in a commit or in the log.
    pub fn is_durable(&self) -> bool {
        self.at_risk().is_none()
    }

    /// What a crash would lose now.
    pub fn at_risk(&self) -> Option<AtRisk> {
        let state = self.state.lock();
        let bytes = state.tail.end() - state.durable.data_end;
        (state.durable.version < state.version).then(|| AtRisk { age: clock::since(state.at_risk_since), bytes })
    }

    /// The transactions so far need no saving, since the next opening would make them again.
    pub fn count_as_durable(&self) {
        let mut state = self.state.lock();
        state.durable = state.position();
    }

    /// Commits, if anything has changed.
    pub fn commit(&self) -> Result<()> {
        self.commit_holding(&self.committing.lock())
    }

    /// Commits, so that every segment that was begun before now is in the view, or never will be.
    pub fn settle(&self) -> Result<()> {
        let _tidying = self.tidying.lock();
        self.commit()
    }

    /// Commits, and runs `work` before anything else can be logged or committed.
    pub fn after_commit<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let committing = self.committing.lock();
        self.commit_holding(&committing).and_then(|()| work())
    }

    pub(super) fn commit_holding(&self, committing: &MutexGuard<()>) -> Result<()> {
        self.commit_with(committing, None)
    }

    pub(super) fn commit_with(&self, _committing: &MutexGuard<()>, snapshots: Option<&SnapshotChange>) -> Result<()> {
        let attempt = || self.until_durable(|| self.commit_once(snapshots));
        let outcome = match attempt() {
            Err(Error::Full) if self.give_up_copies() => attempt(),
            outcome => outcome,
        };
        let mut state = self.state.lock();
        let since = state.commit_failure.take().map_or_else(clock::now, |(_, since)| since);
        state.commit_failure = outcome.clone().err().filter(|_| state.frozen.is_some()).map(|error| (error, since));
        outcome
    }

    /// Deletes the copies that wait for a commit, whose room the commit itself needs. Says whether there were any.
    fn give_up_copies(&self) -> bool {
        // Otherwise the root of an earlier attempt may name them.
        if !self.pool.commits.may_delete() {
            return false;
        }
        let mut state = self.state.lock();
        let Some(batch) = state.frozen.as_mut().and_then(Arc::get_mut) else { return false };
        let copies: Vec<Edit> = batch.edits.extract_if(.., |edit| matches!(edit, Edit::Copied(_))).collect();
        if copies.is_empty() {
            return false;
        }
        state.copy_refused_at = Some(clock::now());
        drop(state);
        self.pool.segments.delete(copies.iter().filter_map(Edit::copy).flat_map(NewSegment::shards));
        self.pool.watch();
        true
    }

    /// Why changes cannot be committed, unless that may pass by itself in a moment.
    pub fn commit_failure(&self) -> Option<Error> {
        let (error, since) = self.state.lock().commit_failure.clone()?;
        (matches!(error, Error::Full) || clock::since(since) > LASTING_FAILURE).then_some(error)
    }

    /// A write may be the first to meet a backing that has gone. The next attempt then takes others.
    pub(super) fn until_durable<T>(&self, attempt: impl Fn() -> Result<T>) -> Result<T> {
        for _ in 1..ATTEMPTS {
            match attempt() {
                Err(Error::NotDurable) => self.pool.members.glance_if_unsure(),
                outcome => return outcome,
            }
        }
        attempt()
    }

    fn commit_once(&self, snapshots: Option<&SnapshotChange>) -> Result<()> {
        if !self.has_changes() {
            // The log of a clean store is empty, so a root alone loses nothing.
            let commits = &self.pool.commits;
            let head = commits.head().filter(|_| commits.wants_commit() && self.state.lock().detached_from.is_none());
            return head.map_or(Ok(()), |head| commits.commit(head, commits.earlier()));
        }
        let term = self.pool.commits.claim()?;
        let mut state = self.state.lock();
        let (batch, version, data_end) = (state.freeze(), state.version, state.tail.end());
        self.write_up_to(&mut state, data_end)?;
        let written = |sealed: &Sealed| match &sealed.contents {
            Contents::Written(fresh, _) if sealed.start < data_end => Some(fresh.segment.clone()),
            _ => None,
        };
        let (data, view) = (state.sealed.iter().filter_map(written).collect::<Vec<_>>(), state.view.clone());
        let (opening, detached_from) = (state.opening, state.detached_from);
        drop(state);
        let is_detached = detached_from.is_some();
        let started = clock::now();
        let prepared =
            self.prepare(&view, Frozen { batch: &batch, data, data_end, term, opening, is_detached, snapshots });
        self.state.lock().is_blocked = matches!(prepared, Err(Error::Unreadable(_)));
        let mut prepared = prepared?;
        if sabotage::is_on(Bug::FreesBeforeTheCommit) {
            self.pool.segments.delete(prepared.dead.clone());
        }
        let head = Head::of(&prepared.checkpoint.segments.last().ok_or(MALFORMED)?.copies);
        let new_ids = || prepared.segments.iter().flat_map(|fresh| fresh.segment.descriptors()).map(|new| new.id);
        if let Some(own) = detached_from {
            self.pool.segments.delete(prepared.dead.drain(..).filter(|(_, id)| id.counter() >= Some(own)));
        } else if let Err(error) = self.pool.commits.commit(head, prepared.checkpoint.history.commits()) {
            // Some root may name its segments, so they can only be swept up after the next commit.
            new_ids().for_each(|id| self.pool.members.doubt_from(id));
            return Err(error);
        }

        log::debug!(
            "a commit of {} bytes of pages took {:?}",
            prepared.checkpoint.pages_end - view.checkpoint.pages_end,
            clock::since(started)
        );
        let mut state = self.state.lock();
        if let Some(young) = &mut state.danger {
            young.extend(new_ids());
        }
        state.pending_deletions.push_back((Arc::downgrade(&view), prepared.dead));
        state.view = Arc::new(view.successor(prepared.checkpoint));
        state.sealed.retain(|sealed| sealed.start >= data_end);
        (state.frozen, state.durable, state.last_commit) = (None, Position { version, data_end }, clock::now());
        drop(state);
        prepared.gone.iter().for_each(|&id| self.pool.segments.forget(id));
        prepared.replaced_pages.iter().for_each(|pointer| self.caches.pages.remove(&pointer.hash));
        Ok(())
    }

    /// Makes a detached store the pool's. All older segments stay until the owner accepts that; then those that it does
    /// not name are leftovers.
    pub fn attach(&self) -> Result<()> {
        let first_own = self.state.lock().detached_from.take();
        self.pool.members.update_chores(|chores, _| chores.kept_below = first_own.map(SegmentId::first_with));
        self.pool.members.doubt_everything();
        self.edit(Edit::ForgetEarlier);
        self.commit()
    }

    pub(super) fn edit(&self, edit: Edit) {
        self.state.lock().open.edits.push(edit);
    }

    /// Records, with the next commit, that `member` now holds a role's shard.
    pub fn place(&self, id: SegmentId, role: Role, member: MemberId) {
        self.edit(Edit::Placed(id, role, member));
    }

    /// Whether background work waits for a commit.
    pub fn has_edits(&self) -> bool {
        let state = self.state.lock();
        !state.open.edits.is_empty() || state.frozen.as_ref().is_some_and(|batch| !batch.edits.is_empty())
    }

    /// Whether the latest commit has the shards where `descriptor` says, and the next will too.
    pub fn is_placed_as(&self, descriptor: &Descriptor) -> bool {
        let state = self.state.lock();
        let mut edits = state.open.edits.iter().chain(state.frozen.iter().flat_map(|batch| &batch.edits));
        let is_moving = edits.any(|edit| matches!(edit, Edit::Placed(id, ..) if *id == descriptor.id));
        let view = state.view.clone();
        drop(state);
        !is_moving && matches!(view.segment(descriptor.id), Ok(Some(now)) if now.placement == descriptor.placement)
    }
}
