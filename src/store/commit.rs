//! The commit: data, then the files tree, then the ledger with the checkpoint, then the root.
//!
//! It works on a frozen batch, so transactions go on meanwhile. If it fails, the batch waits and
//! the next commit takes it along. Nothing is deleted until a commit without it is durable.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::checkpoint::{Checkpoint, LedgerSegment};
use super::commit_view::CommitView;
use super::draft::{self, Draft, Finished};
use super::journal::Journal;
use super::ledger::{Edit, Fresh};
use super::pages::{FilesPages, LedgerPages, Output};
use super::tail::{Contents, Sealed};

use super::{Batch, Position, Span, State, Store};
use crate::backing::SegmentId;
use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::base::sabotage::{self, Bug};
use crate::base::wire::{self, MALFORMED};
use crate::code::Role;
use crate::meta;
use crate::pool::{Descriptor, MemberId};

const ATTEMPTS: usize = 4;

/// A commit whose segments are durable.
struct Prepared {
    checkpoint: Checkpoint,
    dead: Vec<(MemberId, SegmentId)>,
    replaced_pages: Vec<meta::Pointer>,
    /// They stay reserved until the new view lists them.
    segments: Vec<Fresh>,
}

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

    pub(super) fn commit_holding(&self, _committing: &MutexGuard<()>) -> Result<()> {
        for _ in 1..ATTEMPTS {
            match self.commit_once() {
                Err(Error::NotDurable) => self.pool.members.glance_if_unsure(),
                outcome => return outcome,
            }
        }
        self.commit_once()
    }

    fn commit_once(&self) -> Result<()> {
        if !self.has_changes() {
            // The log of a clean store is empty, so a root alone loses nothing.
            let head = self.commit_view().checkpoint.segments.last().map(|head| head.descriptor.clone());
            return head
                .filter(|_| self.pool.commits.wants_commit())
                .map_or(Ok(()), |head| self.pool.commits.commit(&head));
        }
        self.pool.commits.claim()?;
        let mut state = self.state.lock();
        let (batch, version, data_end) = (state.freeze(), state.version, state.tail.end());
        self.write_up_to(&mut state, data_end)?;
        let written = |sealed: &Sealed| match &sealed.contents {
            Contents::Written(fresh) if sealed.start < data_end => Some((sealed.start, fresh.descriptor.clone())),
            _ => None,
        };
        let (data, view) = (state.sealed.iter().filter_map(written).collect::<Vec<_>>(), state.view.clone());
        drop(state);

        let prepared = self.prepare(&view, &batch, &data, data_end);
        self.state.lock().is_blocked = matches!(prepared, Err(Error::Unreadable(_)));
        let prepared = prepared?;
        if sabotage::is_on(Bug::FreesBeforeTheCommit) {
            self.pool.segments.delete(prepared.dead.clone());
        }
        if let Err(error) = self.pool.commits.commit(&prepared.checkpoint.segments.last().ok_or(MALFORMED)?.descriptor)
        {
            // Some root may name its segments, so they can only be swept up after the next commit.
            prepared.segments.iter().for_each(|fresh| self.pool.members.doubt_from(fresh.descriptor.id));
            return Err(error);
        }

        let mut state = self.state.lock();
        if let Some(young) = &mut state.danger {
            young.extend(prepared.segments.iter().map(|fresh| fresh.descriptor.id));
        }
        state.pending_deletions.push_back((Arc::downgrade(&view), prepared.dead));
        state.view = Arc::new(view.successor(prepared.checkpoint));
        state.sealed.retain(|sealed| sealed.start >= data_end);
        (state.frozen, state.durable, state.last_commit) = (None, Position { version, data_end }, clock::now());
        drop(state);
        prepared.replaced_pages.iter().for_each(|pointer| self.pages.remove(&pointer.hash));
        Ok(())
    }

    fn prepare(
        &self,
        view: &CommitView,
        batch: &Batch,
        data: &[(u64, Arc<Descriptor>)],
        data_end: u64,
    ) -> Result<Prepared> {
        let before = &view.checkpoint;
        let mut pages = FilesPages { view, output: Output::new(self), end: before.pages_end, released: Vec::new() };
        let files = meta::merge(before.files, &batch.files, &mut pages)?;
        pages.output.flush()?;

        let mut draft = Draft::new(view);
        data.iter().for_each(|(start, descriptor)| draft.add(descriptor, *start));
        let mut start = before.pages_end;
        for fresh in &pages.output.written {
            draft.add(&fresh.descriptor, start);
            start += u64::from(fresh.descriptor.len);
        }
        batch.references.iter().try_for_each(|&(span, gained)| draft.refer(span, gained))?;
        pages.released.iter().try_for_each(|page| draft.refer(Span { start: page.offset, len: page.len }, false))?;
        let mut ledger = LedgerPages::new(view, Output::new(self));
        let strays = apply_edits(&batch.edits, &mut draft, &mut ledger.segments)?;
        let Finished { changes, totals, mut dead } = draft.finish();
        let root = meta::merge(before.ledger, &changes, &mut ledger)?;

        let (mut segments, emptied): (Vec<_>, Vec<_>) =
            ledger.segments.into_iter().partition(|segment| segment.live > 0);
        dead.extend(emptied.into_iter().map(|segment| segment.descriptor));
        let whole =
            |fresh: &Fresh| LedgerSegment { descriptor: (*fresh.descriptor).clone(), live: fresh.descriptor.len };
        segments.extend(ledger.output.written.iter().map(whole));
        let head_live = ledger.output.payload.len() as u32;
        let mut checkpoint =
            Checkpoint { files, ledger: root, data_end, pages_end: pages.end, totals, segments, head_live };
        let encoded = wire::encode(&checkpoint);
        ledger.output.payload.extend(encoded.iter().chain(&(encoded.len() as u32).to_le_bytes()));
        ledger.output.flush()?;
        checkpoint
            .segments
            .extend(ledger.output.written.last().map(|head| LedgerSegment { live: head_live, ..whole(head) }));

        let dead =
            dead.iter().flat_map(|dead| dead.placement.iter().map(|&member| (member, dead.id))).chain(strays).collect();
        let segments = pages.output.written.drain(..).chain(ledger.output.written.drain(..)).collect();
        Ok(Prepared { checkpoint, dead, replaced_pages: pages.released, segments })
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

/// Returns the shards that were moved for segments that no longer exist.
fn apply_edits(
    edits: &[Edit],
    draft: &mut Draft,
    segments: &mut [LedgerSegment],
) -> Result<Vec<(MemberId, SegmentId)>> {
    let mut strays = Vec::new();
    for edit in edits {
        match *edit {
            Edit::Copied(ref fresh, ref spans) => draft.redirect(&fresh.descriptor, spans)?,
            Edit::Placed(id, role, member) => match segments.iter_mut().find(|segment| segment.descriptor.id == id) {
                Some(segment) => draft::place(&mut segment.descriptor, role, member),
                None => strays.extend((!draft.place(id, role, member)?).then_some((member, id))),
            },
            Edit::Refresh => {}
        }
    }
    Ok(strays)
}
