//! Compares what the backings list with what the ledger says. Nothing records which shards are
//! missing, so nothing can be wrong about it, and repair resumes wherever it stopped.

use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use crate::backing::{SUBDIRS, SegmentId};
use crate::base::error::{Error, Result};
use crate::code::Params;
use crate::pool::{Descriptor, MemberId, Members, Roster};
use crate::store::{CommitView, Store};

/// The worst segments are repaired first, this many between two surveys.
const MAX_TASKS: usize = 1 << 16;
const BATCH: usize = 512;

/// A segment with a shard to make or move.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Job {
    /// How many more shards it can lose.
    margin: usize,
    pub id: SegmentId,
    pub holders: Members,
    pub bytes: u64,
}

/// How some segments are held.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Holding {
    pub k: usize,
    pub holders: Members,
    /// Those that should hold them.
    pub members: Members,
}

#[derive(Clone, Default)]
pub struct Census {
    /// The pool's counts when the survey began.
    pub changes: u64,
    pub misses: BTreeMap<MemberId, u64>,
    /// The members that answered throughout.
    pub surveyed: Members,
    pub holdings: BTreeSet<Holding>,
    pub lacking: Members,
    /// The members that some segment names.
    pub named: Members,
    /// Segments with too few shards at hand.
    pub lost: u64,
    /// Part of the ledger could not be read.
    pub partial: bool,
    pub bytes_to_repair: u64,
    pub bytes_in_old_codes: u64,
    /// One of those codes.
    pub old_code: Option<Params>,
    pub bytes_stored: u64,
    /// What a scrub that is under way has behind it.
    pub bytes_scrubbed: u64,
}

pub struct Survey {
    pub census: Census,
    /// The worst last.
    pub tasks: Vec<Job>,
}

/// Calls `visit` on the segments of one subdir.
fn each_segment(view: &CommitView, subdir: u8, mut visit: impl FnMut(&Descriptor)) -> Result<()> {
    let mut from = Some(SegmentId::first_in(subdir));
    while let Some(start) = from.filter(|start| start.subdir() == subdir) {
        let batch = view.segments(start, BATCH)?;
        batch.iter().filter(|descriptor| descriptor.id.subdir() == subdir).for_each(&mut visit);
        from = batch.get(BATCH - 1).and_then(|last| last.id.next());
    }
    Ok(())
}

/// Which leftovers a survey deletes. It deletes none while some data is out of reach.
#[derive(Clone, Copy, PartialEq)]
pub enum Sweep {
    Nothing,
    /// Without a commit just before, a shard that is out of place may be one whose move is still to be committed.
    UnknownSegments,
    All,
}

pub fn survey(store: &Store, mut census: Census, sweep: Sweep) -> Survey {
    let pool = store.pool();
    let (roster, writable, mut tasks, mut leftovers) =
        (pool.members.roster(), pool.members.writable(), BinaryHeap::new(), Vec::new());
    census.surveyed = roster.with_duty(|_| true);
    for subdir in 0..SUBDIRS {
        // The view comes first, and keeps what it names from being deleted meanwhile.
        let view = store.commit_view();
        let mut listed: BTreeMap<MemberId, Vec<(SegmentId, bool)>> = pool
            .list(subdir)
            .into_iter()
            .map(|(member, ids)| (member, ids.into_iter().map(|id| (id, false)).collect()))
            .collect();
        let answered: Members = listed.keys().copied().collect();
        census.surveyed = census.surveyed & answered;
        let walked = each_segment(&view, subdir, |descriptor| {
            let mut holds = |member: &MemberId| {
                let Some(ids) = listed.get_mut(member) else { return false };
                ids.binary_search_by_key(&descriptor.id, |entry| entry.0).map(|i| ids[i].1 = true).is_ok()
            };
            let holders: Members = descriptor.placement.iter().copied().filter(&mut holds).collect();
            tasks.extend(census.count(
                descriptor,
                holders,
                answered,
                (&roster, writable & answered),
                pool.settings().liars,
            ));
            if tasks.len() > MAX_TASKS {
                tasks.pop();
            }
        });
        census.partial |= walked.is_err();
        let unnamed = listed
            .iter()
            .flat_map(|(&member, ids)| ids.iter().filter(|entry| !entry.1).map(move |entry| (member, entry.0)));
        leftovers.extend(unnamed.take((16 * MAX_TASKS).saturating_sub(leftovers.len())));
    }
    if sweep != Sweep::Nothing && census.lost == 0 && !census.partial {
        delete_leftovers(store, leftovers, sweep);
    }
    Survey { census, tasks: tasks.into_sorted_vec().into_iter().rev().collect() }
}

impl Census {
    fn count(
        &mut self,
        descriptor: &Descriptor,
        holders: Members,
        answered: Members,
        (roster, writable): (&Roster, Members),
        liars: usize,
    ) -> Option<Job> {
        let (members, k, active) = (descriptor.members(), descriptor.params.k(), roster.active());
        self.holdings.insert(Holding { k, holders, members });
        self.named = self.named | members;
        self.lacking = self.lacking | ((members & answered & active) - holders);
        self.bytes_stored += descriptor.stored();
        self.bytes_scrubbed += if Some(descriptor.id) < roster.chores.scrub_from { descriptor.stored() } else { 0 };
        if descriptor.params != roster.params {
            self.bytes_in_old_codes += descriptor.stored();
            self.old_code = Some(descriptor.params);
        }
        let Some(margin) = holders.len().checked_sub(k + liars) else {
            self.lost += 1;
            return None;
        };
        let movable = (members - active).len().min(((active & writable) - members).len());
        let bytes = (((members & active & writable) - holders).len() + movable) as u64 * descriptor.shard_len() as u64;
        self.bytes_to_repair += bytes;
        (bytes > 0).then_some(Job { margin, id: descriptor.id, holders, bytes })
    }
}

/// The order of the checks matters. A shard that is no longer reserved is in the latest view,
/// or in a failed commit, which forbids deleting, or it is needed by nobody but older readers.
fn delete_leftovers(store: &Store, mut leftovers: Vec<(MemberId, SegmentId)>, sweep: Sweep) {
    let pool = store.pool();
    leftovers.retain(|&(_, id)| !pool.segments.is_reserved(id));
    if leftovers.is_empty() || !pool.commits.may_sweep() {
        return;
    }
    let view = store.commit_view();
    leftovers.retain(|&(member, id)| match view.segment(id) {
        Ok(None) => true,
        Ok(Some(descriptor)) => sweep == Sweep::All && !descriptor.members().contains(member),
        Err(_) => false,
    });
    drop(view);
    if !leftovers.is_empty() && store.outlast_readers() && pool.commits.is_still_the_writer() {
        pool.segments.delete(leftovers);
    }
}

/// Fails if data is out of reach that absent or outdated backings would bring back.
pub fn check_complete(store: &Store) -> Result<()> {
    let pool = store.pool();
    if pool.members.is_surely_complete() {
        return Ok(());
    }
    let (lagging, liars) = (pool.members.lagging(), pool.settings().liars);
    let could_return = |&Holding { k, holders, members }: &Holding| {
        holders.len() < k + liars && (holders | (members & lagging)).len() >= k + liars
    };
    match survey(store, Census::default(), Sweep::Nothing).census.holdings.iter().any(could_return) {
        true => Err(Error::Incomplete),
        false => Ok(()),
    }
}
