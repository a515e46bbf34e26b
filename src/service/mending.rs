//! Examines segments that are suspected of damage, and rewrites their bad shards.

use super::Service;
use super::agenda::Agenda;
use super::board::Damage;
use super::rebuilding::Made;
use crate::backing::{GIVE_UP, SegmentId};
use crate::base::clock;
use crate::code::Roles;
use crate::pool::Descriptor;
use crate::repair::{self, Examination, Traffic};

impl Service {
    /// Says whether there was one.
    pub(super) fn examine_a_suspect(&self, agenda: &mut Agenda) -> bool {
        let (pool, suspects) = (self.pool(), self.pool().segments.suspects());
        let board = self.board.lock();
        let is_fresh = |id: &SegmentId| board.damaged.get(id).is_none_or(|damage| damage.round < board.rounds);
        let Some(id) = suspects.keys().chain(board.damaged.keys()).copied().find(is_fresh) else { return false };
        drop(board);
        // What an outage hides is not damaged.
        if self.is_dark() {
            return false;
        }
        let (started, view) = (clock::now(), self.fs.store().commit_view());
        // A suspect that is in no commit yet is left to the next read or scrub.
        let Ok(Some(descriptor)) = view.segment(id) else {
            self.note_damage(agenda, id, None);
            return true;
        };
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
        true
    }

    /// Rewrites the bad shards, and remembers what that does not cure.
    pub(super) fn mend(&self, agenda: &mut Agenda, descriptor: &Descriptor, found: Examination) {
        let (pool, Examination { shards, good, lost, bytes_read, .. }) = (self.pool(), found);
        let took = pool
            .segments
            .put(descriptor.id, shards.into_iter().map(|(role, shard)| (descriptor.member(role), shard)).collect());
        if !took.is_empty() {
            let traffic = Traffic { read: bytes_read, transferred: bytes_read };
            self.count_repair(descriptor, Made { copied: 0, rebuilt: took.len() }, traffic);
        }
        let good = descriptor.members_of(good) | took;
        let bad = (descriptor.members() & pool.members.readable() & pool.members.roster().active()) - good;
        let is_cured = if lost.is_empty() {
            bad.is_empty()
        } else {
            // If only dead bytes are lost, copying out the live ones ends the matter.
            pool.members.check_writable().is_ok() && self.fs.store().rewrite(&[descriptor.id]).unwrap_or(false)
        };
        let round = self.board.lock().rounds;
        self.note_damage(
            agenda,
            descriptor.id,
            (!is_cured).then(|| Damage { k: descriptor.params.k(), good, lost, round }),
        );
    }

    fn note_damage(&self, agenda: &mut Agenda, id: SegmentId, damage: Option<Damage>) {
        match damage {
            Some(damage) => {
                let is_lost = !damage.lost.is_empty();
                if self.board.lock().damaged.insert(id, damage).is_none() && is_lost {
                    log::error!("part of segment {id:?} cannot be recovered; `regenfs scrub` names the files");
                }
                agenda.retry_soon();
            }
            None => {
                // The census may know of the same damage.
                if self.board.lock().damaged.remove(&id).is_some() {
                    (agenda.progressed, agenda.wants_round) = (true, true);
                }
                self.pool().segments.clear_suspect(id);
            }
        }
        self.note_danger();
    }
}
