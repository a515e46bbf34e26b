//! Deletes leftovers: shards that no segment names where they lie. None goes while metadata is lost, or while data
//! is out of reach that is not recorded as lost, unless they take the room for that.

use super::Service;
use super::agenda::Agenda;
use crate::backing::SegmentId;
use crate::base::error::Error;
use crate::pool::{MemberId, Members};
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
    if !pool.commits.may_sweep() {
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
    let is_safe = store.outlast_readers() && pool.commits.is_still_the_writer();
    if is_safe {
        pool.segments.delete(leftovers);
    }
    is_safe && has_seen_all
}

impl Service {
    pub(super) fn note_leftovers(&self, agenda: &mut Agenda, mut found: Vec<(MemberId, SegmentId)>) {
        let pool = self.pool();
        let kept_below = pool.members.kept_below();
        found.retain(|&(_, id)| !pool.settings().read_only && !pool.segments.is_reserved(id) && Some(id) >= kept_below);
        let forgotten = found.split_off(found.len().min((2 * MANY).saturating_sub(agenda.leftovers.len())));
        agenda.unswept_from = forgotten.into_iter().map(|(_, id)| id).chain(agenda.unswept_from).min();
        if !found.is_empty() {
            agenda.leftovers.extend(found);
            agenda.leftovers.sort_unstable_by_key(|&(member, id)| (id, member));
            agenda.leftovers.dedup();
        }
    }

    /// The lists of `answered` from `from` to the end of its folder are better than what was remembered of them.
    pub(super) fn forget_leftovers(agenda: &mut Agenda, from: SegmentId, answered: Members) {
        let is_listed = |&(member, id): &(MemberId, SegmentId)| {
            answered.contains(member) && id >= from && id.folder() == from.folder()
        };
        agenda.leftovers.retain(|leftover| !is_listed(leftover));
    }

    /// Whether a member that takes writes has missed a deletion.
    pub(super) fn has_undeleted(&self) -> bool {
        self.pool().segments.undeleted.is_on_any(self.pool().members.writable())
    }

    pub(super) fn take_up_undeleted(&self, agenda: &mut Agenda) {
        for member in self.pool().members.writable().iter() {
            let missed = self.pool().segments.undeleted.take(member);
            self.note_leftovers(agenda, missed.known.into_iter().map(|id| (member, id)).collect());
            missed.unknown_from.inspect(|&from| self.pool().members.doubt_from(from));
        }
    }

    /// A stray shard of a lost segment may be what salvage needs. It is looked for again when nothing is lost any more.
    /// Returns how many of the first `count` leftovers remain.
    fn spare_shards_of_lost_segments(&self, agenda: &mut Agenda, count: usize) -> usize {
        let (view, later) = (self.fs.store().commit_view(), agenda.leftovers.len() - count);
        if view.has_loss() {
            let is_lost =
                |id: SegmentId| matches!(view.segment(id), Ok(Some(own)) if !matches!(view.is_lost(&own), Ok(false)));
            let spared = agenda.leftovers.extract_if(..count, |(_, id)| is_lost(*id)).map(|(_, id)| id);
            agenda.spared_from = spared.chain(agenda.spared_from).min();
        }
        agenda.leftovers.len() - later
    }

    /// Says whether it did anything.
    pub(super) fn sweep_step(&self, agenda: &mut Agenda) -> bool {
        let (store, board) = (self.fs.store(), self.board.lock());
        let has_loss = board.has_loss();
        let has_to_wait = board.has_lost_metadata()
            || store.commit_view().has_lost_metadata()
            || (board.census.compare_from.is_some() && agenda.leftovers.len() < MANY);
        drop(board);
        if has_to_wait || agenda.round.cannot_sweep || agenda.round.is_concluded || agenda.leftovers.is_empty() {
            return false;
        }
        let sweep = match store.settle() {
            Ok(()) => Some(Sweep::All).filter(|_| !has_loss),
            // The leftovers of commits that were cut short may be just what takes the room.
            Err(Error::Full) => self.pool().commits.complete_the_claim().ok().map(|()| Sweep::UnknownSegments),
            Err(_) => None,
        };
        let count =
            if sweep == Some(Sweep::All) { agenda.leftovers.len().min(AT_ONCE) } else { agenda.leftovers.len() };
        let count = if sweep.is_some() { self.spare_shards_of_lost_segments(agenda, count) } else { 0 };
        let is_done = sweep.is_some_and(|sweep| delete_leftovers(store, agenda.leftovers[..count].to_vec(), sweep));
        if is_done && sweep == Some(Sweep::All) {
            agenda.leftovers.drain(..count);
        } else {
            agenda.round.cannot_sweep = true;
        }
        true
    }
}
