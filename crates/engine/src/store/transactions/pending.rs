//! The latest commit, and the changes that lie on top of it. One lock guards both, and is never held across I/O.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use super::batch::Batch;
use super::cost::CommitCost;
use super::due::{Backlog, COMMIT_WEIGHT, QUIET};
use super::timeline::{AtRisk, Position, Timeline};
use super::txn::{Effects, Scope, Step, Stop, Txn};
use crate::backing::SegmentId;
use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::base::sync::{Condvar, Mutex, Rank};
use crate::base::wire::MALFORMED;
use crate::code::Role;
use crate::crypto::Digest;
use crate::meta;
use crate::meta::{Change, Key};
use crate::pool::{Descriptor, MemberId, Reservation};
use crate::store::ingest::Ingest;
use crate::store::ledger::Edit;
use crate::store::read::CommitView;
use crate::store::records::{Journal, Kind, SnapshotId, Span, Tree, journal};

/// Who may still change something.
#[derive(Clone, Copy, PartialEq)]
enum Access {
    Open,
    /// The pool is being unmounted, and the next commit is the last that matters.
    Closed,
}

struct State {
    view: Arc<CommitView>,
    open: Batch,
    /// Being committed, or left by a commit that failed.
    frozen: Option<Arc<Batch>>,
    journal: Journal,
    timeline: Timeline,
    /// The snapshots that the commit under way deletes.
    vanishing: Vec<SnapshotId>,
    access: Access,
    /// Counts all transactions, those that only read too.
    activity: u64,
    /// Counts the times that `commit_wanted` was rung.
    calls: u64,
}

pub struct Transactions {
    ingest: Arc<Ingest>,
    state: Mutex<State>,
    /// A commit may be due sooner than was thought.
    commit_wanted: Condvar,
}

impl State {
    /// The batches that no commit has made durable, the older first.
    fn batches(&self) -> impl Iterator<Item = &Batch> {
        self.frozen.as_deref().into_iter().chain([&self.open])
    }

    fn edits(&self) -> impl Iterator<Item = &Edit> {
        self.batches().flat_map(Batch::edits)
    }
}

/// For those who read and change files.
impl Transactions {
    pub(in crate::store) fn new(view: CommitView, ingest: Arc<Ingest>) -> Transactions {
        let (data_end, mut open) = (view.checkpoint().data_end, Batch::default());
        if view.unmerged().is_some() {
            open.edit(Edit::Refresh);
        }
        let state = State {
            view: Arc::new(view),
            open,
            frozen: None,
            journal: Journal::at(data_end),
            timeline: Timeline::new(data_end),
            vanishing: Vec::new(),
            access: Access::Open,
            activity: 0,
            calls: 0,
        };
        Transactions { ingest, state: Mutex::ranked(Rank::Transactions, state), commit_wanted: Condvar::new() }
    }

    /// Runs `work` atomically. It may run several times, and only the last one counts. A caller that changes anything has to
    /// be admitted first.
    pub(in crate::store) fn run<'d, T>(&self, mut work: impl FnMut(&mut Txn<'_, 'd>) -> Step<T>) -> Result<T> {
        let mut fetched = Vec::new();
        loop {
            let mut guard = self.state.lock();
            let state = &mut *guard;
            state.activity += 1;
            let mut txn = Txn::begin(Scope {
                view: &state.view,
                open: &mut state.open,
                frozen: state.frozen.as_deref(),
                vanishing: &state.vanishing,
                ingest: &self.ingest,
                fetched: &fetched,
            });
            let outcome = work(&mut txn);
            let Effects { undo, references, data, owner } = txn.end();
            let stop = match outcome {
                Ok(value) if undo.is_empty() && references.is_empty() && data.is_empty() => return Ok(value),
                Ok(_) if state.access == Access::Closed => Stop::Failed(Error::ReadOnly("it is being unmounted")),
                Ok(value) => {
                    state.journal.note(undo.iter().map(|(key, _)| key), state.open.files(), &references);
                    references.into_iter().for_each(|(span, gained)| state.open.refer(&state.view, span, gained));
                    self.note_change(state);
                    if !data.is_empty() {
                        let view = state.view.clone();
                        self.ingest.append(&view, data, owner, guard);
                    }
                    return Ok(value);
                }
                Err(stop) => stop,
            };
            for (key, old) in undo.into_iter().rev() {
                state.open.set(key, old);
            }
            let view = state.view.clone();
            drop(guard);
            match stop {
                Stop::Needs(pointer) => fetched.push((pointer, view.files_page(&pointer)?)),
                Stop::NeedsSnapshots => _ = view.snapshots()?,
                Stop::Failed(error) => return Err(error),
            }
        }
    }

    fn note_change(&self, state: &mut State) {
        let now = clock::now();
        if now - state.timeline.last_change() >= QUIET || state.open.weight() > COMMIT_WEIGHT {
            state.calls += 1;
            self.commit_wanted.notify_all();
        }
        state.timeline.note_change(now);
    }

    fn position(&self, state: &State) -> Position {
        Position { version: state.timeline.version(), data_end: self.ingest.end() }
    }

    /// The first key in `from..to` at which two trees may differ. It reads only pages that they do not share.
    pub fn first_difference(&self, trees: [Tree; 2], from: &[u8], to: &[u8]) -> Result<Option<Key>> {
        let (view, (roots, changed)) =
            self.run(|txn| Ok((txn.commit_view(), txn.roots_to_compare(trees, from, to)?)))?;
        let committed =
            meta::first_difference(roots, from, changed.as_deref().unwrap_or(to), |pointer| view.files_page(pointer))?;
        Ok(committed.or(changed))
    }

    /// Lays a record of the log over the commit.
    pub(in crate::store) fn replay(&self, record: &[u8]) -> Result<()> {
        let state = &mut *self.state.lock();
        for entry in journal::entries(record) {
            match entry? {
                journal::Entry::Set(key, value) => {
                    state.open.set(key.into(), Some(Change { value: value.map(Into::into), shadows: true }));
                }
                journal::Entry::Refer(span, gained) => state.open.refer(&state.view, span, gained),
                journal::Entry::Data(start, data, owner) if start == self.ingest.end() => {
                    self.ingest.append(&state.view, &data, owner, ())
                }
                _ => return Err(MALFORMED),
            }
        }
        state.journal.give_up();
        self.note_change(state);
        let position = self.position(state);
        state.timeline.begin_logging();
        state.timeline.note_durable(position);
        Ok(())
    }

    /// For the benchmark of a large pool: takes a segment whose shards are there already for the next data, with one reference.
    pub fn adopt(&self, descriptor: Descriptor, reservation: Reservation) {
        let state = &mut *self.state.lock();
        self.ingest.adopt(descriptor, reservation);
        state.journal.give_up();
        self.note_change(state);
    }

    /// The transactions so far need no saving, since the next opening would make them again.
    pub fn count_as_durable(&self) {
        let mut state = self.state.lock();
        let position = self.position(&state);
        state.timeline.note_durable(position);
    }

    /// Refuses changes from now on, so that the next commit is the last that matters.
    pub fn close(&self) {
        self.state.lock().access = Access::Closed;
    }

    pub fn is_closed(&self) -> bool {
        self.state.lock().access == Access::Closed
    }

    /// Gives the next commit a result of background work.
    pub(in crate::store) fn edit(&self, edit: Edit) {
        self.state.lock().open.edit(edit);
    }

    /// Records, with the next commit, that `member` now holds a role's shard.
    pub fn place(&self, id: SegmentId, role: Role, member: MemberId) {
        self.edit(Edit::Placed(id, role, member));
    }

    /// From now on, no transaction sees these snapshots. The list replaces the last.
    pub(in crate::store) fn hide_snapshots(&self, ids: Vec<SnapshotId>) {
        self.state.lock().vanishing = ids;
    }
}

/// What there is.
impl Transactions {
    /// The latest commit. Its segments are not deleted while it is held.
    pub(in crate::store) fn view(&self) -> Arc<CommitView> {
        self.state.lock().view.clone()
    }

    pub fn last_change(&self) -> Instant {
        self.state.lock().timeline.last_change()
    }

    /// Changes whenever the filesystem is used.
    pub fn activity(&self) -> u64 {
        self.state.lock().activity
    }

    pub fn has_changes(&self) -> bool {
        let state = self.state.lock();
        state.timeline.uncommitted_since().is_some() || state.frozen.is_some() || !state.open.is_empty()
    }

    /// Whether background work waits for a commit.
    pub fn has_edits(&self) -> bool {
        self.state.lock().edits().next().is_some()
    }

    /// Whether every transaction is in a commit or in the log.
    pub fn is_durable(&self) -> bool {
        self.at_risk().is_none()
    }

    /// What a crash would lose now.
    pub fn at_risk(&self) -> Option<AtRisk> {
        let state = self.state.lock();
        state.timeline.at_risk(self.ingest.end())
    }

    /// Whether the latest commit has the shards where `descriptor` says, and the next will too.
    pub fn is_placed_as(&self, descriptor: &Descriptor) -> bool {
        let state = self.state.lock();
        let is_moving = state.edits().any(|edit| matches!(edit, Edit::Placed(id, ..) if *id == descriptor.id));
        let view = state.view.clone();
        drop(state);
        !is_moving && matches!(view.segment(descriptor.id), Ok(Some(now)) if now.placement == descriptor.placement)
    }

    /// The latest commit, and how many of its deleted snapshots the next one will see the last of.
    pub(in crate::store) fn view_and_emptied(&self) -> (Arc<CommitView>, usize) {
        let state = self.state.lock();
        (state.view.clone(), state.edits().filter(|edit| matches!(edit, Edit::Emptied(_))).count())
    }

    pub(in crate::store) fn backlog(&self) -> Backlog {
        let State { view, open, frozen, timeline, calls, .. } = &*self.state.lock();
        Backlog {
            timeline: *timeline,
            weight: open.weight(),
            referred: open.referred_bytes(),
            has_edits: !open.edits().is_empty(),
            has_frozen: frozen.is_some(),
            has_loss: view.has_loss(),
            calls: *calls,
        }
    }

    /// Lets `decide` see the latest commit, the cost of the next and its weight, while no transaction can change them.
    pub(in crate::store) fn weigh<T>(&self, decide: impl FnOnce(&CommitView, CommitCost, usize) -> T) -> T {
        let state = self.state.lock();
        let mut cost = CommitCost {
            data: self.ingest.unwritten_bytes(),
            files_tree: state.view.checkpoint().totals.kinds[Kind::Pages as usize].live,
            ledger_tree: state.view.ledger_bytes(),
            ..CommitCost::default()
        };
        state.batches().for_each(|batch| batch.add_to(&mut cost));
        decide(&state.view, cost, state.open.weight())
    }

    /// Payload bytes that may still be written, once what is in memory has been.
    pub fn free_bytes(&self) -> u64 {
        self.weigh(|view, cost, _| view.pool().segments.room().free.saturating_sub(cost.of_data_and_files()))
    }

    /// The largest payload that can be copied, with room left for the commit that makes the copy count.
    pub fn room_for_a_copy(&self) -> u64 {
        self.weigh(|view, cost, _| {
            let segments = &view.pool().segments;
            segments.room_for_a_copy().saturating_sub(cost.with_a_copy(segments.room().reserve / 8))
        })
    }

    /// Payload bytes that are in use, committed or not.
    pub fn used_bytes(&self) -> u64 {
        let view = &self.state.lock().view;
        view.live_bytes().saturating_add(self.ingest.end() - view.checkpoint().data_end)
    }

    /// [`Self::used_bytes`] before compression.
    pub fn logical_bytes(&self) -> u64 {
        self.used_bytes().saturating_add(self.view().saved_bytes())
    }
}

/// For the committer, which has its turn.
impl Transactions {
    /// Sets all changes so far aside for a commit, with those that a failed one has left. Transactions go on meanwhile.
    pub(in crate::store) fn freeze(&self) -> (Arc<Batch>, Position) {
        let mut state = self.state.lock();
        state.journal = Journal::at(self.ingest.seal());
        state.timeline.begin_commit();
        let mut batch = std::mem::take(&mut state.open);
        if let Some(older) = state.frozen.take() {
            let newer = std::mem::replace(&mut batch, Arc::into_inner(older).expect("only a running commit shares it"));
            batch.absorb(newer);
        }
        (state.frozen.insert(Arc::new(batch)).clone(), self.position(&state))
    }

    /// The frozen batch, which ended at `position`, is durable as `view`.
    pub(in crate::store) fn install(&self, view: CommitView, position: Position) {
        let mut state = self.state.lock();
        self.ingest.forget_below(position.data_end);
        (state.view, state.frozen) = (Arc::new(view), None);
        state.timeline.note_commit(position);
    }

    /// Drops the batch that a failed commit has left, if there is nothing in it. Says whether none is left.
    pub(in crate::store) fn thaw_if_empty(&self) -> bool {
        let mut state = self.state.lock();
        if state.frozen.take_if(|batch| batch.is_empty()).is_some() {
            self.ingest.forget_below(state.view.checkpoint().data_end);
        }
        state.frozen.is_none()
    }

    /// Takes the copies of live bytes out of the batch that a failed commit has left.
    pub(in crate::store) fn take_frozen_copies(&self) -> Vec<Edit> {
        self.state.lock().frozen.as_mut().and_then(Arc::get_mut).map_or_else(Vec::new, Batch::take_copies)
    }

    /// The next record of the log and where it ends, if all that is not durable fits one. Either [`Self::note_logged`] or a
    /// commit must follow.
    pub(in crate::store) fn take_record(&self) -> Option<(Vec<u8>, Position)> {
        let mut state = self.state.lock();
        let position = self.position(&state);
        let data = self.ingest.log_entries(state.journal.data_end()).filter(|_| state.frozen.is_none())?;
        let mut record = state.journal.take(position.data_end)?;
        record.extend(data);
        state.timeline.begin_logging();
        (!record.is_empty()).then_some((record, position))
    }

    pub(in crate::store) fn note_logged(&self, position: Position) {
        self.state.lock().timeline.note_durable(position);
    }

    /// The log takes nothing more until the next commit.
    pub(in crate::store) fn note_unlogged(&self) {
        let mut state = self.state.lock();
        state.journal.give_up();
        state.timeline.note_unlogged();
    }

    /// Stops the clock on the changes that wait for the log. They may need no saving after all.
    pub(in crate::store) fn begin_logging(&self) {
        self.state.lock().timeline.begin_logging();
    }

    /// The latest commit, and the references of the open batch that have not been looked up in its ledger.
    pub(in crate::store) fn references_to_look_up(&self) -> (Arc<CommitView>, Vec<Span>) {
        let mut state = self.state.lock();
        (state.view.clone(), state.open.references_to_look_up())
    }

    /// Pages of the ledger that the next commit will rewrite. They count towards its weight.
    pub(in crate::store) fn touch_in_ledger(&self, pages: HashSet<Digest>) {
        self.state.lock().open.touch_in_ledger(pages);
    }

    /// Returns at `deadline`, or once a commit may be due sooner than `seen` showed.
    pub(in crate::store) fn wait_for_a_call(&self, seen: &Backlog, deadline: Instant) {
        let mut state = self.state.lock();
        if state.calls == seen.calls {
            self.commit_wanted.wait_until(&mut state, Some(deadline));
        }
    }

    /// Ends [`Self::wait_for_a_call`].
    pub(in crate::store) fn call(&self) {
        self.state.lock().calls += 1;
        self.commit_wanted.notify_all();
    }
}
