//! An open store, and all that it holds in memory.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::caches::Caches;
use super::checkpoint::Checkpoint;
use super::commit_view::CommitView;
use super::fresh::Edit;
use super::journal::Journal;
use super::ledger::Held;
use super::rewind::open_view;
use super::snapshot::SnapshotId;
use super::span::{PAGES, Span};
use super::tail::{Sealed, Tail};
use crate::backing::SegmentId;
use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::crypto::Digest;
use crate::meta::Changes;
use crate::pool::{MemberId, Pool};

/// Those that a commit has let go of.
type DeadShards = Vec<(MemberId, SegmentId)>;

/// What one commit will make durable.
#[derive(Default)]
pub(super) struct Batch {
    pub(super) files: Changes,
    /// References gained (true) and lost, in order.
    pub(super) references: Vec<(Span, bool)>,
    pub(super) edits: Vec<Edit>,
    /// The pages that it will rewrite.
    pub(super) touched: HashSet<u64>,
    /// The bytes of `references`.
    pub(super) referred: u64,
    /// In a pool with packed segments, the stretches of addresses that they lie in. Each is about one segment.
    pub(super) stretches: HashSet<u64>,
    /// The ledger's pages for the first `looked_up` of `references`.
    pub(super) touched_in_ledger: HashSet<Digest>,
    pub(super) looked_up: usize,
}

/// A moment between two transactions.
#[derive(Clone, Copy)]
pub(super) struct Position {
    pub(super) version: u64,
    pub(super) data_end: u64,
}

pub(super) struct State {
    /// Random. Summaries name it.
    pub(super) opening: u64,
    pub(super) view: Arc<CommitView>,
    pub(super) open: Batch,
    /// Being committed, or left by a commit that failed.
    pub(super) frozen: Option<Arc<Batch>>,
    pub(super) tail: Tail,
    /// The data between the view's and the tail.
    pub(super) sealed: VecDeque<Sealed>,
    pub(super) journal: Journal,
    /// Counts transactions that changed something.
    pub(super) version: u64,
    pub(super) durable: Position,
    /// When `version` last moved ahead of `durable`.
    pub(super) at_risk_since: Instant,
    /// Counts all transactions.
    pub(super) activity: u64,
    /// When the first change was made that no commit has taken up,
    pub(super) uncommitted_since: Option<Instant>,
    /// and the first that the log has not either.
    pub(super) unlogged_since: Option<Instant>,
    pub(super) last_commit: Instant,
    pub(super) last_change: Instant,
    /// Replaced views, oldest first, with the shards to delete once no reader uses them.
    pub(super) pending_deletions: VecDeque<(Weak<CommitView>, DeadShards)>,
    /// While some metadata cannot be read: the segments of pages that commits have written since.
    /// Only those are deleted, or else a full pool's reserve would run out.
    pub(super) danger: Option<HashSet<SegmentId>>,
    /// When a backing last had no room for a copy.
    pub(super) copy_refused_at: Option<Instant>,
    /// The lowest of the dead segments that were not deleted for that reason.
    pub(super) spared_from: Option<SegmentId>,
    pub(super) is_blocked: bool,
    /// Why the last commit failed, and since when none has succeeded.
    pub(super) commit_failure: Option<(Error, Instant)>,
    /// Those of the pages in each segment that the next commit will move the ledger out of.
    pub(super) first_keys: BTreeMap<[u8; 16], Vec<Vec<u8>>>,
    /// Where to look for pages of format 1, which have no second copy yet. `None` if none that are left can get one.
    pub(super) twinning_from: Option<u64>,
    /// While salvage builds it, no root names its commits, and only segments from this counter on are its to delete.
    pub(super) detached_from: Option<u64>,
    /// The snapshots that the commit under way deletes. No transaction sees them.
    pub(super) vanishing: Vec<SnapshotId>,
    /// Threads of their own write sealed data.
    pub(super) has_writers: bool,
    /// Programs write faster than the drives take it, so segments share their syncs.
    pub(super) is_backed_up: bool,
    /// No more changes are taken.
    pub(super) closed: bool,
    pub(super) stopping: bool,
}

impl State {
    pub(super) fn lacks_room_to_commit(&self) -> bool {
        matches!(self.commit_failure, Some((Error::Full, _)))
    }

    pub(super) fn position(&self) -> Position {
        Position { version: self.version, data_end: self.tail.end() }
    }
}

pub struct Store {
    pub(super) pool: Arc<Pool>,
    pub(super) caches: Arc<Caches>,
    pub(super) tidying: Mutex<()>,
    /// Where freeing a deleted snapshot's ranges goes on.
    pub(super) freeing: Mutex<Option<Held>>,
    pub(super) committing: Mutex<()>,
    pub(super) state: Mutex<State>,
    /// The bytes of all [`Admission`]s. It grows only under the lock of `state`.
    pub(super) admitted: AtomicU64,
    /// Sealed data has come or gone.
    pub(super) sealed_changed: Condvar,
    /// A commit may be due sooner than was thought.
    pub(super) commit_wanted: Condvar,
}

impl Store {
    /// Opens the pool's commit, and lays what its log holds over it. Nothing is written.
    pub fn open(pool: Arc<Pool>, cache: usize) -> Result<Store> {
        let caches = Caches::new(&pool, cache);
        let view = open_view(&pool, &caches)?;
        let store = Store::on(pool, caches, view);
        if store.pool.keys().is_full() {
            store.pool.commits.replay_log()?.iter().try_for_each(|record| store.replay(record))?;
        }
        Ok(store)
    }

    /// An empty one, whose commits are not the pool's until [`Self::attach`].
    pub(super) fn detached(pool: Arc<Pool>, checkpoint: Checkpoint, cache: usize) -> Store {
        let (caches, first_counter) = (Caches::new(&pool, cache), pool.segments.open_counters().end);
        let store = Store::on(pool.clone(), caches.clone(), CommitView::new(pool, caches, checkpoint));
        store.state.lock().detached_from = Some(first_counter);
        store
    }

    fn on(pool: Arc<Pool>, caches: Arc<Caches>, view: CommitView) -> Store {
        let data_end = view.checkpoint.data_end;
        let mut open = Batch::default();
        open.edits.extend(view.unmerged.is_some().then_some(Edit::Refresh));
        let state = State {
            opening: u64::from_le_bytes(pool.entropy().array()),
            view: Arc::new(view),
            open,
            frozen: None,
            tail: Tail::at(data_end),
            sealed: VecDeque::new(),
            journal: Journal::at(data_end),
            version: 0,
            durable: Position { version: 0, data_end },
            at_risk_since: clock::now(),
            activity: 0,
            uncommitted_since: None,
            unlogged_since: None,
            last_commit: clock::now(),
            last_change: clock::now(),
            pending_deletions: VecDeque::new(),
            danger: None,
            copy_refused_at: None,
            spared_from: None,
            is_blocked: false,
            commit_failure: None,
            first_keys: BTreeMap::new(),
            twinning_from: Some(PAGES),
            detached_from: None,
            vanishing: Vec::new(),
            has_writers: false,
            is_backed_up: false,
            closed: false,
            stopping: false,
        };
        Store {
            pool,
            caches,
            tidying: Mutex::default(),
            freeing: Mutex::default(),
            committing: Mutex::default(),
            state: Mutex::new(state),
            admitted: AtomicU64::new(0),
            sealed_changed: Condvar::new(),
            commit_wanted: Condvar::new(),
        }
    }

    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    /// The latest commit. Its segments are not deleted while it is held.
    pub fn commit_view(&self) -> Arc<CommitView> {
        self.state.lock().view.clone()
    }

    pub fn last_change(&self) -> Instant {
        self.state.lock().last_change
    }

    /// Changes whenever the filesystem is used.
    pub fn activity(&self) -> u64 {
        self.state.lock().activity
    }

    /// Refuses changes from now on, so that the next commit is the last that matters.
    pub fn close(&self) {
        self.state.lock().closed = true;
    }

    /// Ends the `run_` loops.
    pub fn stop(&self) {
        self.state.lock().stopping = true;
        self.sealed_changed.notify_all();
        self.commit_wanted.notify_all();
        self.caches.ahead.stop();
    }
}
