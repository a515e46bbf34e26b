//! Examines segments that are suspected of damage. It rewrites their bad shards, and has the store rescue those that
//! are damaged past the limit.

use std::time::Duration;

use super::agenda::Agenda;
use super::board::{Board, Damage};
use super::rebuilding::Made;
use super::state::Service;
use crate::backing::{GIVE_UP, SegmentId};
use crate::base::clock;
use crate::code::Roles;
use crate::pool::{Descriptor, Members, Presence, Remains};
use crate::repair::{self, Examination, Traffic};

/// For which an unmount waits, so that a loss which a read has just met is recorded.
const LAST_LOOK: Duration = Duration::from_secs(2);

/// What a rescue could not do.
struct Unrescued {
    id: SegmentId,
    lost: Vec<std::ops::Range<u64>>,
    is_metadata: bool,
}

impl Service {
    pub(super) fn new_suspect(&self, board: &Board) -> Option<SegmentId> {
        self.pool().segments.suspects().into_keys().find(|id| !board.damaged.contains_key(id))
    }

    /// Says whether there was one. What an outage hides is not damaged.
    pub(super) fn examine_a_suspect(&self, agenda: &mut Agenda) -> bool {
        let next = self.new_suspect(&self.board.lock());
        next.filter(|_| !self.is_dark()).map(|id| self.examine_segment(agenda, id)).is_some()
    }

    /// The next segment that is still damaged, if anything may have changed for it. Says whether there was one.
    pub(super) fn examine_again(&self, agenda: &mut Agenda) -> bool {
        let (readable, writable, view) =
            (self.pool().members.readable(), self.pool().members.writable(), self.fs.store().commit_view());
        let has_hope = |damage: &Damage| {
            damage.retry < agenda.retries || !((readable - damage.readable) | (writable - damage.writable)).is_empty()
        };
        let damaged: Vec<(SegmentId, bool)> =
            self.board.lock().damaged.iter().map(|(&id, damage)| (id, has_hope(damage))).collect();

        let next = damaged
            .into_iter()
            .find(|&(id, has_hope)| has_hope || (!agenda.round.is_concluded && matches!(view.segment(id), Ok(None))));
        drop(view);
        next.filter(|_| !self.is_dark()).map(|(id, _)| self.examine_segment(agenda, id)).is_some()
    }

    pub(super) fn examine_the_last_suspects(&self) {
        let (started, has_new) = (clock::now(), self.new_suspect(&self.board.lock()).is_some());
        if let Some(mut agenda) = has_new.then(|| self.agenda.try_lock_for(LAST_LOOK)).flatten() {
            while clock::since(started) < LAST_LOOK && self.examine_a_suspect(&mut agenda) {}
        }
    }

    pub(super) fn examine_segment(&self, agenda: &mut Agenda, id: SegmentId) {
        let (pool, started, view) = (self.pool(), clock::now(), self.fs.store().commit_view());
        // A suspect that is in no commit yet is left to the next read or scrub.
        let Ok(Some(descriptor)) = view.segment(id) else { return self.note_damage(agenda, id, None) };
        let stripe = pool.segments.stripe(descriptor);
        let found =
            repair::examine(pool, &stripe, repair::begin_reading(pool, &stripe, GIVE_UP), Roles::EMPTY, GIVE_UP);
        let bytes = found.bytes_read;
        pool.members.glance_if_unsure();
        if !self.is_dark() {
            self.mend(agenda, &stripe.descriptor, found);
        }
        drop(view);
        self.pace(agenda, started, bytes);
    }

    /// Looks whether the shards of the next lost segment have come back. Says whether there was one.
    pub(super) fn recheck_a_loss(&self, agenda: &mut Agenda) -> bool {
        let (pool, view) = (self.pool(), self.fs.store().commit_view());
        let next = agenda.recheck_from.take().filter(|_| !self.is_dark()).and_then(|from| view.next_lost(from).ok()?);
        let Some(id) = next else { return false };
        agenda.recheck_from = id.next().filter(|next| next.bytes > id.bytes).map(|next| next.bytes);
        for copy in [id, id.twin()].into_iter().filter_map(|id| view.segment(id).ok().flatten()) {
            let presence @ Presence { holders, answered } = pool.segments.presence(&copy);
            agenda.wants_recheck |= !((copy.members() & pool.members.readable()) - answered).is_empty();
            if holders.len() >= copy.params.k() {
                self.examine_segment(agenda, copy.id);
            }
            if matches!(self.fs.store().commit_view().is_lost(&copy), Ok(true)) {
                self.move_a_lost_segment(&copy, presence);
            }
        }
        true
    }

    /// Rewrites the bad shards, and remembers what that does not cure.
    pub(super) fn mend(&self, agenda: &mut Agenda, descriptor: &Descriptor, found: Examination) {
        let (pool, Examination { shards, good, answered, remains, bytes_read, .. }) = (self.pool(), found);
        if !shards.is_empty() {
            pool.commits.announce_mending();
        }
        let shards = shards.into_iter().map(|(role, shard)| (descriptor.member(role), shard));
        let took = pool.segments.put(descriptor.id, shards.collect());
        if !took.is_empty() {
            let traffic = Traffic { read: bytes_read, transferred: bytes_read };
            self.count_repair(descriptor, Made { copied: 0, rebuilt: took.len() }, traffic);
        }
        let (good, here) = (descriptor.members_of(good) | took, descriptor.members() & pool.members.readable());
        let merely_damaged = Unrescued { id: descriptor.id, lost: Vec::new(), is_metadata: false };
        let left = if let Some(remains) = remains {
            agenda.wants_recheck |= !(here - descriptor.members_of(answered)).is_empty();
            self.rescue(agenda, descriptor, remains)
        } else {
            let has_come_back = if pool.keys().is_full() { self.fs.store().note_whole(descriptor) } else { Ok(false) };
            if has_come_back.as_ref().is_ok_and(|&has| has) {
                self.board.lock().losses_met += 1;
                (agenda.progressed, agenda.wants_round) = (true, true);
                // A reshape has passed it by. If this fails, it stays readable in its old code.
                let _ = (descriptor.params != pool.members.params()).then(|| self.fs.store().rewrite(&[descriptor.id]));
            }
            let is_cured = ((here & pool.members.roster().active()) - good).is_empty() && has_come_back.is_ok();
            (!is_cured).then_some(merely_damaged)
        };
        let (k, retry, board) = (descriptor.params.k(), agenda.retries, self.board.lock());
        let before = board.damaged.get(&descriptor.id).filter(|known| known.retry == retry);
        let readable = pool.members.readable() | before.map_or(Members::EMPTY, |known| known.readable);
        let writable = pool.members.writable() | before.map_or(Members::EMPTY, |known| known.writable);
        drop(board);
        let damage = left.map(|Unrescued { id, lost, is_metadata }| Damage {
            named_as: id,
            k,
            good,
            lost,
            is_metadata,
            retry,
            readable,
            writable,
        });
        self.note_damage(agenda, descriptor.id, damage);
    }

    fn rescue(&self, agenda: &mut Agenda, descriptor: &Descriptor, remains: Remains) -> Option<Unrescued> {
        let store = self.fs.store();
        if !self.pool().keys().is_full() {
            // What lies there cannot be told. Metadata has a second copy, and counts as lost only with that.
            let is_lost =
                !descriptor.purpose.is_metadata() || self.board.lock().damaged.contains_key(&descriptor.id.twin());
            let lost = is_lost.then(|| 0..descriptor.contents_len().into()).into_iter().collect();
            return Some(Unrescued { id: descriptor.id, lost, is_metadata: descriptor.purpose.is_metadata() });
        }
        let assessment = match store.assess(descriptor, remains) {
            Ok(assessment) => assessment?,
            // The ledger cannot say what lies there.
            Err(_) => {
                let lost = std::iter::once(0..descriptor.contents_len().into()).collect();
                return Some(Unrescued { id: descriptor.id, lost, is_metadata: true });
            }
        };
        let (id, is_metadata, lost) = (assessment.id, assessment.is_metadata, assessment.lost.clone());
        if assessment.is_known {
            return None;
        }
        if !lost.is_empty() && !self.board.lock().damaged.contains_key(&descriptor.id) {
            log::error!("part of segment {id:?} cannot be recovered; `regenfs status` names the files");
        }
        let rescued = store.rescue(assessment);
        let view = store.commit_view();
        let is_recorded = !lost.is_empty() && matches!(view.is_lost(descriptor), Ok(true));
        let is_settled = is_recorded || matches!(view.segment(id), Ok(None));
        let mut board = self.board.lock();
        let was_noted = board
            .damaged
            .get(&descriptor.id)
            .is_some_and(|damage| damage.lost == lost || (is_recorded && damage.lost.is_empty()));
        board.losses_met += u64::from(!was_noted && (!lost.is_empty() || board.damaged.contains_key(&descriptor.id)));
        if rescued.is_ok() && is_settled {
            agenda.progressed = true;
            return None;
        }
        Some(Unrescued { id, lost: if is_recorded { Vec::new() } else { lost }, is_metadata })
    }

    fn note_damage(&self, agenda: &mut Agenda, id: SegmentId, damage: Option<Damage>) {
        log::debug!(
            "segment {id:?} has been examined, and is {}",
            if damage.is_some() { "still damaged" } else { "seen to" }
        );
        if let Some(damage) = damage {
            self.board.lock().damaged.insert(id, damage);
            agenda.retry_soon();
        } else {
            // The census may know of the same damage.
            if self.board.lock().damaged.remove(&id).is_some() {
                (agenda.progressed, agenda.wants_round) = (true, true);
            }
            let view = self.fs.store().commit_view();
            let is_lost =
                view.has_loss() && matches!(view.segment(id), Ok(Some(own)) if matches!(view.is_lost(&own), Ok(true)));
            self.pool().segments.clear_suspect(id, is_lost);
        }
        self.note_danger();
        self.board_changed.notify_all();
    }
}
