//! Reshaping and rebalancing. Each is one pass over all segments, in the order of their ids. A reshape keeps its
//! place in the roster. A rebalancing starts over after a restart, and moves only what is still uneven.

use std::collections::BTreeMap;

use super::pacer::Pacer;
use super::rotation::{can_end_rotation, end_rotation};
use super::timetable::Timetable;
use super::transfer::{STEP_BYTES, Transfer};
use crate::backing::SegmentId;
use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::code::Params;
use crate::pool::{Compression, Cursor, Descriptor, MemberId, Members, Roster, fair_shares};
use crate::service::context::Context;
use crate::service::findings::TaskKind;
use crate::service::space::capacities;
use crate::store::CommitView;

const BATCH: usize = 64;

/// The reshape or rebalancing that is under way.
#[derive(Default)]
struct Pass {
    /// What it is for: a code, and the members to spread over.
    goal: Option<(Params, Members)>,
    at: Cursor,
    /// Later segments were written as the goal wants.
    end: SegmentId,
    /// It has left a segment as it was, and has got some done.
    has_failed: bool,
    has_helped: bool,
    /// The last pass got nowhere, so the next waits for another round.
    stuck: bool,
    /// Bytes that each member holds beyond its share.
    excess: BTreeMap<MemberId, i64>,
}

#[derive(Default)]
pub struct Rewriter {
    pass: Pass,
}

impl Rewriter {
    pub fn try_again(&mut self) {
        self.pass.stuck = false;
    }

    /// One step. Says whether it did anything.
    pub fn step(&mut self, cx: &Context, timetable: &mut Timetable, pacer: &mut Pacer) -> bool {
        let (pool, roster) = (cx.pool(), cx.pool().members.roster());
        let is_ready = pool.members.check_writable().is_ok() && !cx.findings().lacks_shards() && !self.pass.stuck;
        let can_balance = roster.chores.rebalance && (roster.active() - pool.members.writable()).is_empty();
        let can_end_rotation = can_end_rotation(cx, &roster);
        if !is_ready
            || roster.frees_nothing()
            || !(roster.is_reshaping() || can_balance || can_end_rotation || roster.next_key.is_some())
        {
            return false;
        }
        let goal = Some((roster.params, roster.active()));
        let step = if roster.next_key.is_some() {
            cx.store().committer.after_commit(|| pool.switch_to_the_next_key())
        } else if can_end_rotation {
            end_rotation(cx, timetable)
        } else if roster.is_reshaping() && roster.sharing.threshold != roster.params.k {
            // A reshape that had to form its quorum first shares the key afterwards.
            cx.store().committer.after_commit(|| pool.set_params(pool.members.params()))
        } else if self.pass.goal != goal {
            cx.store().compactor.settle().map(|()| {
                let at = pool.members.roster().chores.reshape_from.unwrap_or_default();
                let end = SegmentId::first_with(pool.segments.open_counters().end);
                self.pass = Pass { goal, at, end, excess: excess(cx), ..Pass::default() }
            })
        } else if roster.is_reshaping() {
            let at = self.pass.at;
            match self.reshape_step(cx, timetable, pacer, &roster) {
                Err(Error::Full) => {
                    look_for_room(cx);
                    self.pass.at = at;
                    self.reshape_step(cx, timetable, pacer, &roster)
                }
                outcome => outcome,
            }
        } else {
            self.rebalance_step(cx, timetable, pacer)
        };
        if let Err(error) = step {
            log::warn!("cannot go on moving data: {error}");
            self.pass = Pass { stuck: true, ..Pass::default() };
            timetable.retry_soon();
        }
        true
    }

    fn end_pass(&mut self, timetable: &mut Timetable) {
        // That round deletes the shards that have been moved.
        timetable.note_work_done();
        self.pass = Pass::default();
    }

    fn reshape_step(
        &mut self,
        cx: &Context,
        timetable: &mut Timetable,
        pacer: &mut Pacer,
        roster: &Roster,
    ) -> Result<()> {
        let (started, store, params) = (clock::now(), cx.store(), roster.params);
        // Nothing that is listed is deleted while it is being read.
        let (view, batch) = (store.commit_view(), next_batch(cx, &self.pass)?);
        let size = pacer.step_size(cx, 2 * STEP_BYTES);
        let (from, pass) = (self.pass.at, &mut self.pass);

        if batch.is_empty() {
            if !pass.has_failed && record_reshape(cx, params, from, None) {
                if cx.pool().members.roster().chores.may_be_converted {
                    // Only a comparison shows that none are left.
                    cx.pool().members.doubt_from(SegmentId::FIRST);
                }
                self.end_pass(timetable);
            } else {
                if pass.has_helped {
                    timetable.note_headway();
                }
                *pass = Pass { stuck: pass.has_failed && !pass.has_helped, ..Pass::default() };
                timetable.retry_soon();
            }
            return Ok(());
        }
        let (mut ids, stored) = choose_to_rewrite(cx, &view, roster, &batch, size, pass)?;
        drop(view);
        if !ids.is_empty() {
            rewrite(cx, &mut ids, pass)?;
        }
        if !pass.has_failed && !record_reshape(cx, params, from, Some(pass.at)) {
            pass.goal = None;
        }
        let (mut findings, total) = (cx.findings(), store.commit_view().stored_bytes());
        if pass.has_helped {
            findings.rounds.note_headway();
        }
        findings.work.advance_pass(TaskKind::Reshape, from.bytes, pass.at.bytes, total);
        drop(findings);
        pacer.rest(cx, started, stored);
        Ok(())
    }

    fn rebalance_step(&mut self, cx: &Context, timetable: &mut Timetable, pacer: &mut Pacer) -> Result<()> {
        let (started, view, batch) = (clock::now(), cx.store().commit_view(), next_batch(cx, &self.pass)?);
        if batch.is_empty() {
            cx.pool().members.update_chores(|chores, _| chores.rebalance = false);
            self.end_pass(timetable);
            return Ok(());
        }
        let (size, transfer, pass, mut staged) =
            (pacer.step_size(cx, STEP_BYTES), Transfer::new(cx), &mut self.pass, 0);
        let sites = cx.pool().members.sites();
        for descriptor in batch {
            pass.at = pass.at.after(descriptor.id, descriptor.stored());
            // It is small, and its two copies are to stay apart.
            if descriptor.purpose.is_metadata() {
                continue;
            }
            let (members, len) = (descriptor.members(), descriptor.shard_len() as i64);
            let from = pass.excess.iter().filter(|entry| members.contains(*entry.0)).max_by_key(|entry| *entry.1);
            let keeps_the_spread = |to: MemberId| {
                from.is_some_and(|(&from, _)| sites.crowd(to, members - Members::of(from)) < sites.crowd(from, members))
            };
            let vacant = pass.excess.iter().filter(|entry| !members.contains(*entry.0) && keeps_the_spread(*entry.0));
            let to = vacant.min_by_key(|entry| *entry.1);
            let Some(((&from, _), (&to, _))) = from.zip(to).filter(|(from, to)| *from.1 > 0 && *to.1 < -len / 2) else {
                continue;
            };
            pass.excess.entry(from).and_modify(|excess| *excess -= len);
            pass.excess.entry(to).and_modify(|excess| *excess += len);
            let moves = descriptor.roles_of(Members::of(from)).iter().map(|role| (role, to)).collect();
            transfer.stage(descriptor, members, moves);
            staged += len as u64;
            if staged >= size {
                break;
            }
        }
        let stored = transfer.publish();
        drop(view);
        let remaining = pass.excess.values().map(|&excess| excess.min(0).unsigned_abs()).sum();
        cx.findings().work.advance(TaskKind::Rebalance, stored, remaining);
        pacer.rest(cx, started, stored);
        Ok(())
    }
}

/// Writes come off the free space at once, but what they replace comes back only with the next probe.
fn look_for_room(cx: &Context) {
    cx.store().deleter.dislodge_readers();
    cx.store().deleter.delete_dead_briefly();
    cx.pool().probe_all();
}

fn next_batch(cx: &Context, pass: &Pass) -> Result<Vec<Descriptor>> {
    cx.store().commit_view().segments(pass.at.next, Some(pass.end), BATCH)
}

/// Moves the cursor in the roster, unless another reshape has begun meanwhile.
fn record_reshape(cx: &Context, params: Params, from: Cursor, to: Option<Cursor>) -> bool {
    let mut is_ours = false;
    cx.pool().members.update_chores(|chores, now| {
        is_ours = now == params && chores.reshape_from == Some(from);
        if is_ours {
            (chores.reshape_from, chores.former_code) = (to, chores.former_code.filter(|_| to.is_some()));
            chores.repack_below.take_if(|_| to.is_none());
        }
    });
    is_ours
}

/// Those at the start of `batch` that need it, with about `size` bytes of shards, and how many they have. `pass` moves past them.
fn choose_to_rewrite(
    cx: &Context,
    view: &CommitView,
    roster: &Roster,
    batch: &[Descriptor],
    size: u64,
    pass: &mut Pass,
) -> Result<(Vec<SegmentId>, u64)> {
    let (repack_below, key_epoch, room) =
        (roster.chores.repack_below, roster.sharing.epoch(), cx.pool().segments.room());
    let unpacks = repack_below.is_some() && roster.compression == Compression::Off;
    let (mut ids, mut payload, mut stored, mut tried, mut growth) = (Vec::new(), 0, 0, 0, 0);
    let mut room_left = cx.store().transactions.room_for_a_copy();
    for descriptor in batch {
        let is_outdated =
            descriptor.params != roster.params || !descriptor.id.is_ordered || descriptor.key_epoch < key_epoch;
        let may_be_repacked = repack_below.is_some_and(|end| descriptor.id < end);
        tried += if may_be_repacked { descriptor.stored() } else { 0 };
        if (is_outdated || may_be_repacked)
            && !view.is_lost(descriptor)?
            && (is_outdated || cx.store().compactor.would_repack(descriptor))
        {
            room_left = match room_left.checked_sub(descriptor.len.into()) {
                Some(left) => left,
                None if ids.is_empty() => return Err(Error::Full),
                None => break,
            };
            ids.push(descriptor.id);
            growth += if unpacks { u64::from(descriptor.contents_len().saturating_sub(descriptor.len)) } else { 0 };
            (payload, stored) = (payload + u64::from(descriptor.contents_len()), stored + descriptor.stored());
        }
        pass.at = pass.at.after(descriptor.id, descriptor.stored());
        // The old segments go only after the commit.
        if stored.max(tried) >= size || payload >= (room.free / 4).max(room.reserve / 2) {
            break;
        }
    }
    if growth > room.free { Err(Error::Full) } else { Ok((ids, stored)) }
}

fn rewrite(cx: &Context, ids: &mut Vec<SegmentId>, pass: &mut Pass) -> Result<()> {
    let store = cx.store();
    store.compactor.rewrite(ids)?;
    let view = store.commit_view();
    let gone: Vec<SegmentId> = ids.extract_if(.., |id| matches!(view.segment(*id), Ok(None))).collect();
    // A twin goes with its first, which may belong to the next step.
    ids.retain(|&id| !matches!(view.segment(id), Ok(Some(found)) if found.is_twin));
    drop(view);
    // The ledger's own segments are moved a few at a time, so another pass takes the rest.
    pass.has_failed |= !ids.is_empty();
    pass.has_helped |= !gone.is_empty();
    gone.into_iter().for_each(|id| cx.findings().folders.note_rewritten(id));
    store.deleter.outlast_readers();
    store.deleter.delete_dead_briefly();
    Ok(())
}

fn excess(cx: &Context) -> BTreeMap<MemberId, i64> {
    let (pool, view) = (cx.pool(), cx.store().commit_view());
    let (members, sizes): (Vec<MemberId>, Vec<u64>) =
        capacities(pool, &view, pool.members.roster().active()).into_iter().unzip();
    let shares = fair_shares(&sizes, pool.members.params().n().min(sizes.len()));
    let held: u64 = members.iter().map(|&member| view.bytes_on(member)).sum();
    let fullness = held as f64 / shares.iter().sum::<u64>().max(1) as f64;
    members
        .into_iter()
        .zip(shares)
        .map(|(member, share)| (member, view.bytes_on(member) as i64 - (share as f64 * fullness) as i64))
        .collect()
}
