//! Makes changes durable: a few through the log, and else by a commit. That writes data, then the files tree, then the ledger with
//! the checkpoint, then the root.
//!
//! A commit works on a frozen batch, so transactions go on meanwhile. If it fails, the batch waits and the next commit takes it
//! along. Nothing is deleted until a commit without it is durable.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::deleter::{Concern, Deleter};
use super::history::History;
use super::ledger_pages::MovingPages;
use super::prepare::{Frozen, Prepared, prepare};
use super::scheduled::scheduled_snapshot;
use crate::backing::SegmentId;
use crate::base::error::{Error, Result};
use crate::base::sabotage::Bug;
use crate::base::sync::{Mutex, MutexGuard, Rank};
use crate::base::wire::MALFORMED;
use crate::base::{blocking, clock, sabotage};
use crate::pool::{Descriptor, Head, Pool};
use crate::store::ingest::Ingest;
use crate::store::ledger::{Books, Edit, NewSegment};
use crate::store::read::CommitView;
use crate::store::records::{HistoryChange, SnapshotChange};
use crate::store::transactions::{Backlog, COMMIT_WEIGHT, Due, QUIET, TICK, Transactions};

const ATTEMPTS: usize = 4;
/// Commits that fail for this long have met more than a drive that has just gone.
const LASTING_FAILURE: Duration = Duration::from_secs(5);
/// Background work commits at this weight, so that an `fsync` behind it does not wait long.
const BACKGROUND_WEIGHT: usize = COMMIT_WEIGHT / 4;
/// A backing under a quota may go on saying that it has room.
const REST_AFTER_A_REFUSAL: Duration = Duration::from_secs(300);

/// Whose commits these are.
#[derive(Clone, Copy, PartialEq)]
pub enum Anchor {
    Pool,
    /// Salvage is building the store. No root names its commits, and only segments from this counter on are its to delete.
    Detached(u64),
}

/// Why no change is taken, though the backings may be well.
#[derive(Clone, Debug, PartialEq)]
pub enum Halt {
    /// A commit has to change a page that it cannot read. It is tried again.
    UnreadablePage,
    /// A commit has met this, which cannot be. It is tried again only once the books are doubted.
    WrongBooks(String),
}

struct State {
    anchor: Anchor,
    /// With the books as they were regarded then.
    halt: Option<(Halt, Books)>,
    /// Why the last commit failed, and since when none has succeeded.
    failure: Option<(Error, Instant)>,
    /// When a backing last had no room for a copy.
    copy_refused_at: Option<Instant>,
    is_stopping: bool,
}

/// The right to commit, and to write to the log.
pub struct Turn<'a> {
    _guard: MutexGuard<'a, ()>,
}

pub struct Committer {
    pool: Arc<Pool>,
    ingest: Arc<Ingest>,
    transactions: Arc<Transactions>,
    deleter: Arc<Deleter>,
    history: Arc<History>,
    moving_pages: MovingPages,
    turn: Mutex<()>,
    state: Mutex<State>,
}

/// Committing.
impl Committer {
    pub(in crate::store) fn new(
        ingest: Arc<Ingest>,
        transactions: Arc<Transactions>,
        deleter: Arc<Deleter>,
        history: Arc<History>,
        anchor: Anchor,
    ) -> Committer {
        let pool = transactions.view().pool().clone();
        deleter.set_concern(Concern::WrongBooks, anchor == Anchor::Pool && pool.members.doubts_the_books());
        let state = Mutex::new(State { anchor, halt: None, failure: None, copy_refused_at: None, is_stopping: false });
        let (moving_pages, turn) = (MovingPages::default(), Mutex::ranked(Rank::Committing, ()));
        Committer { pool, ingest, transactions, deleter, history, moving_pages, turn, state }
    }

    pub(in crate::store) fn take_turn(&self) -> Turn<'_> {
        Turn { _guard: self.turn.lock() }
    }

    /// Commits, if anything has changed.
    pub(in crate::store) fn commit(&self) -> Result<()> {
        self.commit_in(&self.take_turn(), None)
    }

    /// Commits, and runs `work` before anything else can be logged or committed.
    pub fn after_commit<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let turn = self.take_turn();
        self.commit_in(&turn, None).and_then(|()| work())
    }

    /// Makes every transaction so far durable. Callers that arrive together share the work.
    pub(in crate::store) fn sync(&self) -> Result<()> {
        let wanted = self.transactions.backlog().timeline.version();
        blocking::announce();
        let turn = self.take_turn();
        if self.transactions.backlog().timeline.is_durable(wanted) {
            return Ok(());
        }
        match self.transactions.take_record() {
            Some((record, position)) if self.pool.commits.log(&record) => {
                self.transactions.note_logged(position);
                Ok(())
            }
            _ => {
                self.transactions.note_unlogged();
                self.commit_in(&turn, None)
            }
        }
    }

    pub(in crate::store) fn commit_in(&self, _: &Turn, snapshots: Option<&SnapshotChange>) -> Result<()> {
        let attempt = || until_durable(&self.pool, || self.commit_once(snapshots));
        let outcome = match attempt() {
            Err(Error::Full) if self.give_up_copies() => attempt(),
            outcome => outcome,
        };
        let failure = outcome.clone().err().filter(|_| self.transactions.backlog().has_frozen);
        let mut state = self.state.lock();
        let since = state.failure.take().map_or_else(clock::now, |(_, since)| since);
        state.failure = failure.map(|error| (error, since));
        outcome
    }

    /// Deletes the copies that wait for a commit, whose room the commit itself needs. Says whether there were any.
    fn give_up_copies(&self) -> bool {
        // Otherwise the root of an earlier attempt may name them.
        let copies = if self.pool.commits.may_delete() { self.transactions.take_frozen_copies() } else { Vec::new() };
        if copies.is_empty() {
            return false;
        }
        self.note_a_refused_copy();
        self.pool.segments.delete(copies.iter().filter_map(Edit::copy).flat_map(NewSegment::shards));
        self.pool.watch();
        true
    }

    fn commit_once(&self, snapshots: Option<&SnapshotChange>) -> Result<()> {
        let (anchor, books, commits) = (self.anchor(), self.books(), &self.pool.commits);
        if let Some((Halt::WrongBooks(what), _)) = self.state.lock().halt.clone().filter(|(_, then)| *then == books) {
            return Err(Error::WrongBooks(what));
        }
        if !self.transactions.has_changes() {
            // The log of a clean store is empty, so a root alone loses nothing.
            let head = commits.head().filter(|_| commits.wants_commit() && anchor == Anchor::Pool);
            return head.map_or(Ok(()), |head| commits.commit(head, commits.earlier()));
        }
        self.write_a_commit(snapshots)
    }

    /// Commits for the sake of the history, if the pool is well enough for that. If that fails, nothing is left to be tried again.
    pub fn save_the_history(&self) -> Result<()> {
        if self.books() == Books::Doubted || self.halt().is_some() || !self.history.look_up(&self.transactions) {
            return Ok(());
        }
        let turn = self.take_turn();
        if self.transactions.has_changes() {
            return self.commit_in(&turn, None);
        }
        self.write_a_commit(None).inspect_err(|_| {
            self.history.note_a_failure();
            if self.transactions.thaw_if_empty() {
                self.state.lock().halt.take_if(|(halt, _)| *halt == Halt::UnreadablePage);
            }
        })
    }

    /// Writes the ledger anew, and a root that names it. The caller has the turn.
    fn write_a_commit(&self, snapshots: Option<&SnapshotChange>) -> Result<()> {
        let (anchor, books, commits) = (self.anchor(), self.books(), &self.pool.commits);
        let term = commits.claim()?;
        let ((batch, position), view) = (self.transactions.freeze(), self.transactions.view());
        let (data, started) = (self.ingest.write_up_to(position.data_end)?, clock::now());
        let is_detached = anchor != Anchor::Pool;
        let scheduled = if is_detached { None } else { scheduled_snapshot(&self.transactions, &view).ok().flatten() };
        let notes = (books == Books::Trusted).then(|| self.history.next_change(&self.transactions, &view)).flatten();
        let (data_end, opening) = (position.data_end, self.ingest.opening());
        let frozen = Frozen {
            batch: &batch,
            data,
            data_end,
            term,
            opening,
            is_detached,
            books,
            snapshots,
            scheduled,
            history: None,
        };
        let (prepared, notes) = self.prepare_with(notes, &view, frozen);
        self.note_halt(prepared.as_ref().err(), books);
        let mut prepared = prepared?;
        if sabotage::is_on(Bug::FreesBeforeTheCommit) {
            self.pool.segments.delete(prepared.dead.clone());
        }

        let head = Head::of(&prepared.checkpoint.segments.last().ok_or(MALFORMED)?.copies);
        let new_ids = || prepared.segments.iter().flat_map(|fresh| fresh.segment.descriptors()).map(|new| new.id);
        if let Anchor::Detached(own) = anchor {
            self.pool.segments.delete(prepared.dead.drain(..).filter(|(_, id)| id.counter() >= Some(own)));
        } else if let Err(error) = commits.commit(head, prepared.checkpoint.earlier.commits()) {
            // Some root may name the new segments, so they can only be swept up after the next commit.
            new_ids().for_each(|id| self.pool.members.doubt_from(id));
            return Err(error);
        }
        let pages = prepared.checkpoint.pages_end - view.checkpoint().pages_end;
        log::debug!("a commit of {pages} bytes of pages took {:?}", clock::since(started));

        self.deleter.note_commit(&view, prepared.dead, new_ids());
        self.transactions.install(view.successor(prepared.checkpoint), position);
        notes.inspect(|notes| self.history.note_saved(notes));
        prepared.gone.iter().for_each(|&id| self.pool.segments.forget(id));
        // A full pool could not copy their other bytes, which still lack redundancy.
        prepared.no_longer_lost.iter().for_each(|&id| self.pool.segments.have_examined(id));
        prepared.replaced_pages.iter().for_each(|pointer| view.page_cache().remove(&pointer.hash));
        Ok(())
    }

    /// A commit that the history would make fail does without it. Returns `notes` if they are in it.
    fn prepare_with(
        &self,
        notes: Option<HistoryChange>,
        view: &CommitView,
        frozen: Frozen,
    ) -> (Result<Prepared>, Option<HistoryChange>) {
        if let Some(notes) = notes {
            match prepare(view, Frozen { history: Some(&notes), ..frozen.clone() }, &self.moving_pages) {
                Err(Error::Full | Error::Unreadable(_)) => self.history.note_a_failure(),
                outcome => return (outcome, Some(notes)),
            }
        }
        (prepare(view, frozen, &self.moving_pages), None)
    }

    fn note_halt(&self, error: Option<&Error>, books: Books) {
        let halt = match error {
            Some(Error::Unreadable(_)) => Some(Halt::UnreadablePage),
            Some(error @ Error::WrongBooks(what)) => {
                log::error!("nothing more is changed, since {error}");
                self.deleter.set_concern(Concern::WrongBooks, true);
                Some(Halt::WrongBooks(what.clone()))
            }
            _ => None,
        };
        self.state.lock().halt = halt.map(|halt| (halt, books));
    }

    /// Makes a detached store the pool's. All older segments stay until the owner accepts that; then those that it does
    /// not name are leftovers.
    pub fn attach(&self) -> Result<()> {
        let Anchor::Detached(first_own) = std::mem::replace(&mut self.state.lock().anchor, Anchor::Pool) else {
            return Ok(());
        };
        self.pool.members.update_chores(|chores, _| chores.kept_below = Some(SegmentId::first_with(first_own)));
        self.pool.members.set_doubts_the_books(false);
        self.pool.members.doubt_everything();
        self.forget_earlier_commits()
    }

    /// Deletes what a detached store has committed, since its salvage has failed. Nothing else would, while the pool does not open.
    pub fn abandon(&self) {
        let Anchor::Detached(own) = self.anchor() else { return };
        let written =
            self.transactions.view().segments(SegmentId::first_with(own), None, usize::MAX).unwrap_or_default();
        self.pool.segments.delete(written.iter().flat_map(Descriptor::shards));
    }

    /// Commits, and gives up the metadata that was kept of earlier commits.
    pub fn forget_earlier_commits(&self) -> Result<()> {
        self.transactions.edit(Edit::ForgetEarlier);
        self.commit()
    }
}

/// What stands in the way of commits.
impl Committer {
    pub(in crate::store) fn anchor(&self) -> Anchor {
        self.state.lock().anchor
    }

    pub(in crate::store) fn books(&self) -> Books {
        if self.anchor() == Anchor::Pool && self.pool.members.doubts_the_books() {
            Books::Doubted
        } else {
            Books::Trusted
        }
    }

    pub fn halt(&self) -> Option<Halt> {
        self.state.lock().halt.clone().map(|(halt, _)| halt)
    }

    /// Why changes cannot be committed, unless that may pass by itself in a moment.
    pub fn lasting_failure(&self) -> Option<Error> {
        let (error, since) = self.state.lock().failure.clone()?;
        (matches!(error, Error::Full) || clock::since(since) > LASTING_FAILURE).then_some(error)
    }

    /// Whether the last commit has failed for lack of room.
    pub fn lacks_room(&self) -> bool {
        matches!(self.state.lock().failure, Some((Error::Full, _)))
    }

    pub(in crate::store) fn note_a_refused_copy(&self) {
        self.state.lock().copy_refused_at = Some(clock::now());
    }

    pub(in crate::store) fn copy_refused_at(&self) -> Option<Instant> {
        self.state.lock().copy_refused_at
    }

    /// Whether copying that can wait should do so.
    pub(in crate::store) fn has_lately_lacked_room(&self) -> bool {
        self.copy_refused_at().is_some_and(|time| clock::since(time) < REST_AFTER_A_REFUSAL)
    }
}

/// Saving without being asked.
impl Committer {
    fn due(&self, backlog: &Backlog) -> Due {
        backlog.due(clock::now(), self.pool.commits.wants_commit() && !self.pool.commits.commit_can_wait())
    }

    /// One step of the committer's thread. Says whether anything was due.
    pub fn save_if_due(&self) -> Result<bool> {
        match self.due(&self.transactions.backlog()) {
            Due::Nothing(_) => return Ok(false),
            Due::Log => {
                self.transactions.begin_logging();
                self.sync()?;
            }
            Due::Commit => {
                self.look_up_references();
                self.commit()?;
            }
        }
        Ok(true)
    }

    /// For background work, after each small step. Says whether it has committed.
    pub fn keep_commits_short(&self) -> Result<bool> {
        self.look_up_references();
        if self.transactions.backlog().weight > BACKGROUND_WEIGHT { self.commit().map(|()| true) } else { Ok(false) }
    }

    /// Reads the ledger's pages that the next commit will change, while no `fsync` has to wait for that.
    fn look_up_references(&self) {
        let (view, mut spans) = self.transactions.references_to_look_up();
        spans.retain(|span| span.start < view.checkpoint().data_end);
        self.transactions.touch_in_ledger(view.ledger_pages_for(&spans));
        self.moving_pages.look_up(&view);
        self.history.look_up(&self.transactions);
    }

    /// The life of the committer's thread.
    pub fn run(&self) {
        let (mut last_failure, mut held_drives) = (String::new(), None);
        loop {
            let backlog = self.transactions.backlog();
            if self.state.lock().is_stopping {
                return;
            }
            let timeline = backlog.timeline;
            let is_idle = timeline.is_durable(timeline.version()) && clock::since(timeline.last_change()) >= QUIET;
            // While commits fail, the owner may need to unmount a drive to bring it back.
            if is_idle || !last_failure.is_empty() {
                held_drives = None;
            } else if held_drives.is_none() {
                held_drives = Some(self.pool.members.hold_drives());
            }
            if let Due::Nothing(until) = self.due(&backlog) {
                self.transactions.wait_for_a_call(&backlog, until);
                continue;
            }
            match self.save_if_due() {
                Ok(_) => last_failure.clear(),
                Err(error) => {
                    if std::mem::replace(&mut last_failure, error.to_string()) != last_failure {
                        log::warn!("cannot commit: {error}");
                    }
                    clock::sleep(TICK);
                }
            }
            // Anew, so that a drive which has failed meanwhile is let go.
            held_drives = (!self.transactions.is_durable()).then(|| self.pool.members.hold_drives());
        }
    }

    /// Ends [`Self::run`].
    pub(in crate::store) fn stop(&self) {
        self.state.lock().is_stopping = true;
        self.transactions.call();
    }
}

/// Tries a write a few times. It may be the first to meet a backing that has gone, and the next attempt then takes others.
pub fn until_durable<T>(pool: &Pool, attempt: impl Fn() -> Result<T>) -> Result<T> {
    for _ in 1..ATTEMPTS {
        match attempt() {
            Err(Error::NotDurable) => pool.members.refresh_if_unsure(),
            outcome => return outcome,
        }
    }
    attempt()
}
