//! Examines segments that are suspected of damage. It rewrites their bad shards, and has the store rescue those that
//! are damaged past the limit.

use std::cell::LazyCell;

use super::pacer::Pacer;
use super::timetable::Timetable;
use super::transfer::{Made, count_flows, count_repair, move_a_lost_segment};
use crate::backing::{GIVE_UP, SegmentId};
use crate::base::clock;
use crate::code::Roles;
use crate::pool::{Descriptor, MemberId, Members, Presence, Remains};
use crate::repair;
use crate::repair::{Examination, Traffic};
use crate::service::context::Context;
use crate::service::findings::Damage;
use crate::store::Assessment;

/// A backing that gives errors for so many tries, about half an hour, is not asked for lost shards again and again.
const MAX_RECHECKS: u32 = 12;

#[derive(Default)]
pub struct Mender {
    /// Where to go on looking whether the shards of lost segments have come back.
    recheck_from: Option<[u8; 16]>,
    /// A backing did not answer when they were last looked for.
    wants_recheck: bool,
    /// How often that has been so since anything changed.
    rechecks: u32,
}

/// What a rescue could not do.
struct Unrescued {
    id: SegmentId,
    lost: Vec<std::ops::Range<u64>>,
    is_metadata: bool,
}

impl Mender {
    /// Lost shards are looked for again if there is news, or if a backing did not answer the last time.
    pub fn begin_round(&mut self, has_news: bool) {
        self.rechecks = if has_news { 0 } else { self.rechecks.saturating_add(self.wants_recheck.into()) };
        if (std::mem::take(&mut self.wants_recheck) && self.rechecks <= MAX_RECHECKS) || has_news {
            self.recheck_from = Some([0; 16]);
        }
    }

    pub fn wants_recheck(&self) -> bool {
        self.wants_recheck
    }

    /// Says whether there was one. What an outage hides is not damaged.
    pub fn examine_a_suspect(&mut self, cx: &Context, timetable: &mut Timetable, pacer: &mut Pacer) -> bool {
        let next = cx.findings().new_suspect(cx.pool());
        next.filter(|_| !cx.lacks_backings()).map(|id| self.examine(cx, timetable, pacer, id)).is_some()
    }

    /// The next segment that is still damaged, if anything may have changed for it. Says whether there was one.
    pub fn examine_again(
        &mut self,
        cx: &Context,
        timetable: &mut Timetable,
        pacer: &mut Pacer,
        is_round_open: bool,
    ) -> bool {
        let (readable, writable, view) =
            (cx.pool().members.readable(), cx.pool().members.writable(), cx.store().commit_view());
        let has_hope = |damage: &Damage| {
            damage.retry < timetable.retries()
                || !((readable - damage.readable) | (writable - damage.writable)).is_empty()
        };
        let damaged: Vec<(SegmentId, bool)> =
            cx.findings().damaged.iter().map(|(id, damage)| (id, has_hope(damage))).collect();

        let next = damaged
            .into_iter()
            .find(|&(id, has_hope)| has_hope || (is_round_open && matches!(view.segment(id), Ok(None))));
        drop(view);
        let Some((id, _)) = next.filter(|_| !cx.lacks_backings()) else { return false };
        let started = clock::now();
        self.examine(cx, timetable, pacer, id);
        // Each retry starts over, so many segments that wait for room would leave no time for other work.
        timetable.note_time_spent(clock::since(started));
        true
    }

    pub fn examine(&mut self, cx: &Context, timetable: &mut Timetable, pacer: &mut Pacer, id: SegmentId) {
        let (pool, started, view) = (cx.pool(), clock::now(), cx.store().commit_view());
        // A suspect that is in no commit yet is left to the next read or scrub.
        let Ok(Some(descriptor)) = view.segment(id) else { return note_damage(cx, timetable, id, None) };
        let stripe = pool.segments.stripe(descriptor);
        let found =
            repair::examine(pool, &stripe, repair::begin_reading(pool, &stripe, GIVE_UP), Roles::EMPTY, GIVE_UP);
        let bytes = found.bytes_read;
        pool.members.refresh_if_unsure();
        if !cx.lacks_backings() {
            self.mend(cx, timetable, &stripe.descriptor, found);
        }
        drop(view);
        pacer.rest(cx, started, bytes);
    }

    /// Looks whether the shards of the next lost segment have come back. Says whether there was one.
    pub fn recheck_a_loss(&mut self, cx: &Context, timetable: &mut Timetable, pacer: &mut Pacer) -> bool {
        let (pool, view) = (cx.pool(), cx.store().commit_view());
        let next =
            self.recheck_from.take().filter(|_| !cx.lacks_backings()).and_then(|from| view.next_lost(from).ok()?);
        let Some(id) = next else { return false };
        self.recheck_from = id.next().filter(|next| next.bytes > id.bytes).map(|next| next.bytes);
        for copy in [id, id.twin()].into_iter().filter_map(|id| view.segment(id).ok().flatten()) {
            let presence @ Presence { holders, answered } = pool.segments.presence(&copy);
            self.wants_recheck |= !((copy.members() & pool.members.readable()) - answered).is_empty();
            if holders.len() >= copy.params.k() {
                self.examine(cx, timetable, pacer, copy.id);
            }
            if matches!(cx.store().commit_view().is_lost(&copy), Ok(true)) {
                move_a_lost_segment(cx, &copy, presence);
            }
        }
        true
    }

    /// Rewrites the bad shards, and remembers what that does not cure.
    pub fn mend(&mut self, cx: &Context, timetable: &mut Timetable, descriptor: &Descriptor, found: Examination) {
        let (pool, Examination { shards, good, answered, remains, bytes_read, .. }) = (cx.pool(), found);
        // In the place of a corrupt shard, a sound one takes no more room.
        let lacking = LazyCell::new(|| pool.segments.presence(descriptor).lacking());
        let fits = |member: MemberId| pool.segments.may_fill_a_gap(descriptor, member) || !lacking.contains(member);
        let shards = shards.into_iter().map(|(role, shard)| (descriptor.member(role), shard));
        let shards: Vec<_> = shards.filter(|&(member, _)| fits(member)).collect();
        if !shards.is_empty() {
            pool.commits.announce_mending();
        }
        let took = pool.segments.put(descriptor.id, shards);
        if !took.is_empty() {
            let mut traffic = Traffic::default();
            traffic.count_shards(good, bytes_read);
            count_flows(cx, descriptor, &traffic, took);
            count_repair(cx, descriptor, Made { copied: 0, rebuilt: took.len() }, &traffic);
        }
        let (good, here) = (descriptor.members_of(good) | took, descriptor.members() & pool.members.readable());
        let merely_damaged = Unrescued { id: descriptor.id, lost: Vec::new(), is_metadata: false };
        let left = if let Some(remains) = remains {
            self.wants_recheck |= !(here - descriptor.members_of(answered)).is_empty();
            rescue(cx, timetable, descriptor, remains)
        } else {
            // First, so that the commit which ends a loss also has the reshape that is due.
            pool.members.see_to_the_code_of(descriptor.first_id(), descriptor.params);
            let has_come_back =
                if pool.keys().is_full() { cx.store().compactor.note_whole(descriptor) } else { Ok(false) };
            if has_come_back.as_ref().is_ok_and(|&has| has) {
                cx.findings().lost_files.note_a_change_of_losses();
                timetable.note_work_done();
            }
            let is_cured = ((here & pool.members.roster().active()) - good).is_empty() && has_come_back.is_ok();
            (!is_cured).then_some(merely_damaged)
        };
        let (k, retry, findings) = (descriptor.params.k(), timetable.retries(), cx.findings());
        let before = findings.damaged.get(descriptor.id).filter(|known| known.retry == retry);
        let readable = pool.members.readable() | before.map_or(Members::EMPTY, |known| known.readable);
        let writable = pool.members.writable() | before.map_or(Members::EMPTY, |known| known.writable);
        drop(findings);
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
        note_damage(cx, timetable, descriptor.id, damage);
    }
}

fn rescue(cx: &Context, timetable: &mut Timetable, descriptor: &Descriptor, remains: Remains) -> Option<Unrescued> {
    let store = cx.store();
    if !cx.pool().keys().is_full() {
        // What lies there cannot be told. Metadata has a second copy, and counts as lost only with that.
        let is_lost = !descriptor.purpose.is_metadata() || cx.findings().damaged.get(descriptor.id.twin()).is_some();
        let lost = is_lost.then(|| 0..descriptor.contents_len().into()).into_iter().collect();
        return Some(Unrescued { id: descriptor.id, lost, is_metadata: descriptor.purpose.is_metadata() });
    }
    let assessed = Assessment::of(&store.commit_view(), descriptor, remains);
    let assessment = match assessed {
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
    if !lost.is_empty() && cx.findings().damaged.get(descriptor.id).is_none() {
        log::error!("part of segment {id:?} cannot be recovered; `regenfs status` names the files");
    }
    let rescued = store.compactor.rescue(assessment);
    let view = store.commit_view();
    let is_recorded = !lost.is_empty() && matches!(view.is_lost(descriptor), Ok(true));
    let is_settled = is_recorded || matches!(view.segment(id), Ok(None));
    let mut findings = cx.findings();
    let was_noted = findings
        .damaged
        .get(descriptor.id)
        .is_some_and(|damage| damage.lost == lost || (is_recorded && damage.lost.is_empty()));
    if !was_noted && (!lost.is_empty() || findings.damaged.get(descriptor.id).is_some()) {
        findings.lost_files.note_a_change_of_losses();
    }
    if rescued.is_ok() && is_settled {
        timetable.note_headway();
        return None;
    }
    Some(Unrescued { id, lost: if is_recorded { Vec::new() } else { lost }, is_metadata })
}

fn note_damage(cx: &Context, timetable: &mut Timetable, id: SegmentId, damage: Option<Damage>) {
    log::debug!(
        "segment {id:?} has been examined, and is {}",
        if damage.is_some() { "still damaged" } else { "seen to" }
    );
    if let Some(damage) = damage {
        cx.findings().damaged.note(id, damage);
        timetable.retry_soon();
    } else {
        // A comparison may know of the same damage.
        if cx.findings().damaged.forget(id) {
            timetable.note_work_done();
        }
        let view = cx.store().commit_view();
        let is_lost =
            view.has_loss() && matches!(view.segment(id), Ok(Some(own)) if matches!(view.is_lost(&own), Ok(true)));
        cx.pool().segments.clear_suspect(id, is_lost);
    }
    cx.spare_shards_if_metadata_is_lost();
    cx.announce();
}
