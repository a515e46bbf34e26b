//! Deletes leftovers: shards that no segment names where they lie. None goes while metadata is lost, or while data
//! is out of reach that is not recorded as lost, unless they take the room for that.

use crate::backing::SegmentId;
use crate::base::error::Error;
use crate::pool::{MemberId, Members};
use crate::service::context::Context;
use crate::store::Store;

/// Past this many they are deleted without waiting for the comparison to end, and past twice that forgotten.
const MANY: usize = 1 << 17;
const AT_ONCE: usize = 1024;

#[derive(Clone, Copy, PartialEq)]
pub enum Sweep {
    /// Without a commit just before, a shard that is out of place may be one whose move is still to be committed.
    UnknownSegments,
    All,
}

/// Says whether it has dealt with them.
///
/// The order of the checks matters. A shard that is no longer reserved is in the latest view,
/// or in a failed commit, which forbids deleting, or it is needed by nobody but older readers.
pub fn delete_leftovers(store: &Store, mut leftovers: Vec<(MemberId, SegmentId)>, sweep: Sweep) -> bool {
    let pool = store.pool();
    leftovers.retain(|&(_, id)| !pool.segments.is_reserved(id));
    if !pool.commits.may_sweep() || store.deleter.is_sparing() {
        return leftovers.is_empty();
    }
    let (view, mut has_seen_all) = (store.commit_view(), true);
    leftovers.retain(|&(member, id)| match view.segment(id) {
        Ok(None) => !view.keeps(member, id),
        Ok(Some(descriptor)) => sweep == Sweep::All && !descriptor.members().contains(member),
        Err(_) => {
            has_seen_all = false;
            false
        }
    });
    drop(view);
    if leftovers.is_empty() {
        return has_seen_all;
    }
    let is_safe = store.deleter.outlast_readers() && pool.commits.is_still_the_writer();
    if is_safe {
        pool.segments.delete(leftovers);
    }
    is_safe && has_seen_all
}

/// Whether a member that takes writes has missed a deletion.
pub fn has_undeleted(cx: &Context) -> bool {
    cx.pool().segments.undeleted.is_on_any(cx.pool().members.writable())
}

#[derive(Default)]
pub struct Sweeper {
    leftovers: Vec<(MemberId, SegmentId)>,
    /// There were too many leftovers to remember from here on.
    forgotten_from: Option<SegmentId>,
    /// From here on, some were left because their segments are lost.
    spared_from: Option<SegmentId>,
    waits_for_the_next_round: bool,
}

impl Sweeper {
    pub fn has_leftovers(&self) -> bool {
        !self.leftovers.is_empty() || self.forgotten_from.is_some()
    }

    /// Once all that it remembers is deleted: from where a comparison has to find the rest.
    pub fn take_forgotten(&mut self) -> Option<SegmentId> {
        self.forgotten_from.take_if(|_| self.leftovers.is_empty())
    }

    pub fn look_again_at_spared_shards(&mut self, cx: &Context) {
        if let Some(from) = self.spared_from.take_if(|_| !cx.store().commit_view().has_loss()) {
            cx.pool().members.doubt_from(from);
        }
    }

    pub fn note_leftovers(&mut self, cx: &Context, mut found: Vec<(MemberId, SegmentId)>) {
        let pool = cx.pool();
        let kept_below = pool.members.kept_below();
        found.retain(|&(_, id)| !pool.settings().read_only && !pool.segments.is_reserved(id) && Some(id) >= kept_below);
        let forgotten = found.split_off(found.len().min((2 * MANY).saturating_sub(self.leftovers.len())));
        self.forgotten_from = forgotten.into_iter().map(|(_, id)| id).chain(self.forgotten_from).min();
        if !found.is_empty() {
            self.leftovers.extend(found);
            self.leftovers.sort_unstable_by_key(|&(member, id)| (id, member));
            self.leftovers.dedup();
        }
    }

    /// The lists of `answered` from `from` to the end of its folder are better than what was remembered of them.
    pub fn forget_leftovers(&mut self, from: SegmentId, answered: Members) {
        let is_listed = |&(member, id): &(MemberId, SegmentId)| {
            answered.contains(member) && id >= from && id.folder() == from.folder()
        };
        self.leftovers.retain(|leftover| !is_listed(leftover));
    }

    /// Takes up the deletions that members have missed.
    pub fn begin_round(&mut self, cx: &Context) {
        self.waits_for_the_next_round = false;
        for member in cx.pool().members.writable().iter() {
            let missed = cx.pool().segments.undeleted.take(member);
            self.note_leftovers(cx, missed.known.into_iter().map(|id| (member, id)).collect());
            missed.unknown_from.inspect(|&from| cx.pool().members.doubt_from(from));
        }
    }

    /// A stray shard of a lost segment may be what salvage needs. It is looked for again when nothing is lost any more.
    /// Returns how many of the first `count` leftovers remain.
    fn spare_shards_of_lost_segments(&mut self, cx: &Context, count: usize) -> usize {
        let (view, later) = (cx.store().commit_view(), self.leftovers.len() - count);
        if view.has_loss() {
            let is_lost =
                |id: SegmentId| matches!(view.segment(id), Ok(Some(own)) if !matches!(view.is_lost(&own), Ok(false)));
            let spared = self.leftovers.extract_if(..count, |(_, id)| is_lost(*id)).map(|(_, id)| id);
            self.spared_from = spared.chain(self.spared_from).min();
        }
        self.leftovers.len() - later
    }

    /// Says whether it did anything.
    pub fn step(&mut self, cx: &Context) -> bool {
        let (store, findings) = (cx.store(), cx.findings());
        let has_loss = findings.has_loss();
        let has_to_wait = findings.has_lost_metadata()
            || store.deleter.is_sparing()
            || store.commit_view().has_lost_metadata()
            || (findings.folders.compare_from().is_some() && self.leftovers.len() < MANY);
        drop(findings);
        if has_to_wait || self.waits_for_the_next_round || self.leftovers.is_empty() {
            return false;
        }
        let sweep = match store.compactor.settle() {
            Ok(()) => Some(Sweep::All).filter(|_| !has_loss),
            // The leftovers of commits that were cut short may be just what takes the room.
            Err(Error::Full) => cx.pool().commits.complete_the_claim().ok().map(|()| Sweep::UnknownSegments),
            Err(_) => None,
        };
        let count = if sweep == Some(Sweep::All) { self.leftovers.len().min(AT_ONCE) } else { self.leftovers.len() };
        let count = if sweep.is_some() { self.spare_shards_of_lost_segments(cx, count) } else { 0 };
        let is_done = sweep.is_some_and(|sweep| delete_leftovers(store, self.leftovers[..count].to_vec(), sweep));
        if is_done && sweep == Some(Sweep::All) {
            self.leftovers.drain(..count);
        } else {
            self.waits_for_the_next_round = true;
        }
        true
    }
}
