//! One transactional map, and a space of reference-counted bytes, kept in a pool's segments.
//!
//! Bytes have virtual addresses that are never used twice. The *files* tree is the map, and its
//! pages live in that address space like any data. The *ledger* tree says which segment holds
//! each range and counts its references; only commits change it, so moving bytes never touches a file.
//!
//! Lock order: `tidying`, `committing`, `state`, then the pool's. `state` is never held across I/O.

mod admission;
mod ahead;
mod commit;
mod compact;
mod graveyard;
mod journal;
mod ledger;
mod pages;
mod read;
mod snapshot;
mod tail;
mod txn;

use std::collections::{HashSet, VecDeque};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};
use std::time::Instant;

use borsh::{BorshDeserialize, BorshSerialize};
use parking_lot::{Condvar, Mutex};

pub use admission::{Admission, Need};
pub use commit::AtRisk;
pub use compact::Urgency;
pub use read::Bytes;
pub use snapshot::{Located, Snapshot};
pub use txn::{Step, Txn};

use crate::backing::SegmentId;
use crate::error::Result;
use crate::meta::{Changes, PageCache};
use crate::pool::{MemberId, Pool};
use ahead::ReadAhead;
use ledger::Edit;
use tail::{Sealed, Tail};

/// Those that a commit has let go of.
type DeadShards = Vec<(MemberId, SegmentId)>;

/// A range of virtual addresses. File data lies below [`PAGES`], and the files tree from there on.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Span {
    pub start: u64,
    pub len: u32,
}

const PAGES: u64 = 1 << 63;

impl Span {
    pub fn end(self) -> u64 {
        self.start.saturating_add(self.len.into())
    }

    /// `len` bytes of it, after the first `skip`.
    pub fn part(self, skip: u64, len: u64) -> Span {
        Span { start: self.start.saturating_add(skip), len: len as u32 }
    }
}

/// What one commit will make durable.
#[derive(Default)]
struct Batch {
    files: Changes,
    /// References gained (true) and lost, in order.
    references: Vec<(Span, bool)>,
    edits: Vec<Edit>,
    /// The pages that it will rewrite.
    touched: HashSet<u64>,
}

/// A moment between two transactions.
#[derive(Clone, Copy)]
struct Position {
    version: u64,
    data_end: u64,
}

struct State {
    snapshot: Arc<Snapshot>,
    open: Batch,
    /// Being committed, or left by a commit that failed.
    frozen: Option<Arc<Batch>>,
    tail: Tail,
    /// The data between the snapshot's and the tail.
    sealed: VecDeque<Sealed>,
    journal: journal::Journal,
    /// Counts transactions that changed something.
    version: u64,
    durable: Position,
    /// When `version` last moved ahead of `durable`.
    at_risk_since: Instant,
    /// Counts all transactions.
    activity: u64,
    /// When the first and the latest uncommitted change were made.
    dirty: Option<(Instant, Instant)>,
    last_change: Instant,
    /// Replaced snapshots, oldest first, with the shards to delete once no reader uses them.
    graveyard: VecDeque<(Weak<Snapshot>, DeadShards)>,
    /// While some live data cannot be read: the segments of pages that commits have written since.
    /// Only those are deleted, or else a full pool's reserve would run out.
    danger: Option<HashSet<SegmentId>>,
    is_blocked: bool,
    /// Threads of their own write sealed data.
    has_writers: bool,
    /// No more changes are taken.
    closed: bool,
    stopping: bool,
}

impl State {
    fn position(&self) -> Position {
        Position { version: self.version, data_end: self.tail.end() }
    }
}

pub struct Store {
    pool: Arc<Pool>,
    pages: Arc<PageCache>,
    ahead: ReadAhead,
    tidying: Mutex<()>,
    committing: Mutex<()>,
    state: Mutex<State>,
    /// The bytes of all [`Admission`]s. It grows only under the lock of `state`.
    admitted: AtomicU64,
    /// Sealed data has come or gone.
    sealed_changed: Condvar,
    /// A commit may be due sooner than was thought.
    commit_wanted: Condvar,
}

impl Store {
    /// Opens the pool's commit, and lays what its log holds over it. Nothing is written.
    pub fn open(pool: Arc<Pool>, cache: usize) -> Result<Store> {
        let pages = Arc::new(PageCache::new(cache / 2));
        let snapshot = Arc::new(Snapshot::open(pool.clone(), pages.clone())?);
        let data_end = snapshot.checkpoint.data_end;
        let state = State {
            snapshot,
            open: Batch::default(),
            frozen: None,
            tail: Tail::at(data_end),
            sealed: VecDeque::new(),
            journal: journal::Journal::at(data_end),
            version: 0,
            durable: Position { version: 0, data_end },
            at_risk_since: Instant::now(),
            activity: 0,
            dirty: None,
            last_change: Instant::now(),
            graveyard: VecDeque::new(),
            danger: None,
            is_blocked: false,
            has_writers: false,
            closed: false,
            stopping: false,
        };
        let store = Store {
            pool,
            pages,
            ahead: ReadAhead::new(cache / 2),
            tidying: Mutex::default(),
            committing: Mutex::default(),
            state: Mutex::new(state),
            admitted: AtomicU64::new(0),
            sealed_changed: Condvar::new(),
            commit_wanted: Condvar::new(),
        };
        store.pool.replay_log()?.iter().try_for_each(|record| store.replay(record))?;
        Ok(store)
    }

    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    /// The latest commit. Its segments are not deleted while it is held.
    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.state.lock().snapshot.clone()
    }

    pub fn last_change(&self) -> Instant {
        self.state.lock().last_change
    }

    /// Changes whenever the filesystem is used.
    pub fn activity(&self) -> u64 {
        self.state.lock().activity
    }

    pub fn set_endangered(&self, endangered: bool) {
        let danger = &mut self.state.lock().danger;
        *danger = endangered.then(|| danger.take().unwrap_or_default());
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
        self.ahead.stop();
    }
}
