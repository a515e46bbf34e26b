//! Deleting dead segments, once no reader's view can reach them.

use std::collections::{BTreeSet, HashSet, VecDeque};
use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::backing::SegmentId;
use crate::base::clock;
use crate::base::sync::{Mutex, Rank};
use crate::pool::{MemberId, Pool};
use crate::store::read::CommitView;

const DELETIONS_AT_ONCE: usize = 192;
/// With this many shards still to be deleted, no more space is freed for the moment.
const BACKLOG: usize = 1 << 14;

/// The shards that no commit needs since one has replaced `view`.
struct Dead {
    view: Weak<CommitView>,
    shards: Vec<(MemberId, SegmentId)>,
}

/// Why dead segments may yet be needed, by salvage or because they are not dead.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Concern {
    LostMetadata,
    WrongBooks,
}

#[derive(Default)]
struct State {
    /// Oldest first.
    dead: VecDeque<Dead>,
    concerns: BTreeSet<Concern>,
    /// While there is a concern: the segments of pages that commits have written since. Only those are deleted, or else a full
    /// pool's reserve would run out.
    young: HashSet<SegmentId>,
    /// The lowest of the dead segments that were spared.
    spared_from: Option<SegmentId>,
}

pub struct Deleter {
    pool: Arc<Pool>,
    state: Mutex<State>,
    /// Counts the times that a writer has needed the space which old views keep.
    demands: AtomicU64,
}

impl Deleter {
    pub(in crate::store) fn new(pool: Arc<Pool>) -> Deleter {
        Deleter { pool, state: Mutex::ranked(Rank::Deletions, State::default()), demands: AtomicU64::new(0) }
    }

    /// A commit is replacing `view`. It has written the `new` segments of pages, and does without `shards`.
    pub(super) fn note_commit(
        &self,
        view: &Arc<CommitView>,
        shards: Vec<(MemberId, SegmentId)>,
        new: impl Iterator<Item = SegmentId>,
    ) {
        let mut state = self.state.lock();
        if !state.concerns.is_empty() {
            state.young.extend(new);
        }
        state.dead.push_back(Dead { view: Arc::downgrade(view), shards });
    }

    /// Deletes some dead segments that no reader uses any more. Says whether it dealt with any.
    pub fn delete_dead(&self) -> bool {
        let (mut state, mut shards) = (self.state.lock(), Vec::new());
        while let Some(dead) = state.dead.front_mut().filter(|_| self.pool.commits.may_delete()) {
            if dead.view.strong_count() > 0 || shards.len() >= DELETIONS_AT_ONCE {
                break;
            }
            shards.extend(dead.shards.drain(dead.shards.len().saturating_sub(DELETIONS_AT_ONCE - shards.len())..));
            if dead.shards.is_empty() {
                state.dead.pop_front();
            }
        }
        let any = !shards.is_empty();
        if !state.concerns.is_empty() {
            let (own, spared): (Vec<_>, Vec<_>) = shards.into_iter().partition(|(_, id)| state.young.contains(id));
            own.iter().for_each(|(_, id)| _ = state.young.remove(id));
            state.spared_from = spared.iter().map(|&(_, id)| id).chain(state.spared_from).min();
            shards = own;
        }
        drop(state);
        if !shards.is_empty() {
            self.pool.segments.delete(shards);
        }
        any
    }

    /// Deletes for a moment at most. The next opening finds the rest.
    pub fn delete_dead_briefly(&self) {
        let started = clock::now();
        while self.delete_dead() && clock::since(started) < Duration::from_secs(5) {}
    }

    pub fn has_a_backlog(&self) -> bool {
        self.state.lock().dead.iter().map(|dead| dead.shards.len()).sum::<usize>() > BACKLOG
    }

    /// While there is any concern, dead segments stay. Once there is none, a comparison finds those that were spared.
    pub fn set_concern(&self, concern: Concern, holds: bool) {
        let mut state = self.state.lock();
        match holds {
            true => state.concerns.insert(concern),
            false => state.concerns.remove(&concern),
        };
        if state.concerns.is_empty() {
            state.young.clear();
            state.spared_from.take().inspect(|&from| self.pool.members.doubt_from(from));
        }
    }

    /// Whether there is a concern, so that making segments dead gives no space back.
    pub fn is_sparing(&self) -> bool {
        !self.state.lock().concerns.is_empty()
    }

    /// Waits a little for readers of views before the current one, and says whether they are gone.
    pub fn outlast_readers(&self) -> bool {
        let older: Vec<_> = self.state.lock().dead.iter().map(|dead| dead.view.clone()).collect();
        let are_gone = || Ok::<_, Infallible>(older.iter().all(|view| view.strong_count() == 0));
        clock::poll(Duration::from_secs(2), Duration::from_millis(5), are_gone) == Ok(true)
    }

    /// As [`Self::outlast_readers`], but an audit, which may keep its view for hours, is asked to give way.
    pub fn dislodge_readers(&self) -> bool {
        self.outlast_readers() || {
            self.demands.fetch_add(1, Ordering::Relaxed);
            self.outlast_readers()
        }
    }

    /// Changes when an audit should give way.
    pub fn demands(&self) -> u64 {
        self.demands.load(Ordering::Relaxed)
    }
}
