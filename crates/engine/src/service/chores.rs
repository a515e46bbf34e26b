//! Reshaping and rebalancing. Each is one pass over all segments, in the order of their ids. A reshape keeps its
//! place in the roster. A rebalancing starts over after a restart, and moves only what is still uneven.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::Service;
use super::agenda::{Agenda, Pass};
use super::progress::TaskKind;
use super::rebuilding::STEP_BYTES;
use super::space::capacities;
use crate::backing::SegmentId;
use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::code::Params;
use crate::pool::{Compression, Cursor, Descriptor, MemberId, Members, Roster, fair_shares};
use crate::store::CommitView;

const BATCH: usize = 64;

impl Service {
    /// One step. Says whether it did anything.
    pub(super) fn do_chores(&self, agenda: &mut Agenda) -> bool {
        let (pool, roster) = (self.pool(), self.pool().members.roster());
        let is_ready =
            pool.members.check_writable().is_ok() && !self.board.lock().census.has_loss() && !agenda.pass.stuck;
        let can_balance = roster.chores.rebalance && (roster.active() - pool.members.writable()).is_empty();
        let can_end_rotation = self.can_end_rotation(&roster);
        if !is_ready
            || roster.awaits_acceptance()
            || !(roster.is_reshaping() || can_balance || can_end_rotation || roster.next_key.is_some())
        {
            return false;
        }
        let goal = Some((roster.params, roster.active()));
        let step = if roster.next_key.is_some() {
            self.fs.store().after_commit(|| pool.switch_to_the_next_key())
        } else if can_end_rotation {
            self.end_rotation(agenda)
        } else if roster.is_reshaping() && roster.sharing.threshold != roster.params.k {
            // A reshape that had to form its quorum first shares the key afterwards.
            self.fs.store().after_commit(|| pool.set_params(pool.members.params()))
        } else if agenda.pass.goal != goal {
            self.fs.store().settle().map(|()| {
                let at = pool.members.roster().chores.reshape_from.unwrap_or_default();
                let end = SegmentId::first_with(pool.segments.open_counters().end);
                agenda.pass = Pass { goal, at, end, excess: self.excess(), ..Pass::default() }
            })
        } else if roster.is_reshaping() {
            self.reshape_step(agenda, &roster)
        } else {
            self.rebalance_step(agenda)
        };
        if let Err(error) = step {
            log::warn!("cannot go on moving data: {error}");
            agenda.pass = Pass { stuck: true, ..Pass::default() };
            agenda.retry_soon();
        }
        true
    }

    fn next_batch(&self, pass: &Pass) -> Result<Vec<Descriptor>> {
        self.fs.store().commit_view().segments(pass.at.next, Some(pass.end), BATCH)
    }

    fn end_pass(agenda: &mut Agenda) {
        // That round deletes the shards that have been moved.
        (agenda.pass, agenda.progressed, agenda.wants_round) = (Pass::default(), true, true);
    }

    /// Moves the cursor in the roster, unless another reshape has begun meanwhile.
    fn record_reshape(&self, params: Params, from: Cursor, to: Option<Cursor>) -> bool {
        let mut is_ours = false;
        self.pool().members.update_chores(|chores, now| {
            is_ours = now == params && chores.reshape_from == Some(from);
            if is_ours {
                (chores.reshape_from, chores.former_code) = (to, chores.former_code.filter(|_| to.is_some()));
                chores.repack_below.take_if(|_| to.is_none());
            }
        });
        is_ours
    }

    fn reshape_step(&self, agenda: &mut Agenda, roster: &Roster) -> Result<()> {
        let (started, store, params) = (clock::now(), self.fs.store(), roster.params);
        // Nothing that is listed is deleted while it is being read.
        let (view, batch) = (store.commit_view(), self.next_batch(&agenda.pass)?);
        let size = self.step_size(agenda, 2 * STEP_BYTES);
        let (from, pass) = (agenda.pass.at, &mut agenda.pass);

        if batch.is_empty() {
            if !pass.has_failed && self.record_reshape(params, from, None) {
                if self.pool().members.roster().chores.has_format_1 {
                    // Only a comparison shows that none are left.
                    self.pool().members.doubt_from(SegmentId::FIRST);
                }
                Self::end_pass(agenda);
            } else {
                agenda.progressed |= pass.has_helped;
                *pass = Pass { stuck: pass.has_failed && !pass.has_helped, ..Pass::default() };
                agenda.retry_soon();
            }
            return Ok(());
        }
        let (mut ids, stored) = self.choose_to_rewrite(&view, roster, &batch, size, pass)?;
        drop(view);
        if !ids.is_empty() {
            self.rewrite(&mut ids, pass)?;
        }
        if !pass.has_failed && !self.record_reshape(params, from, Some(pass.at)) {
            pass.goal = None;
        }
        let (mut board, total) = (self.board.lock(), store.commit_view().stored_bytes());
        board.is_stopped &= !pass.has_helped;
        board.advance_pass(TaskKind::Reshape, from.bytes, pass.at.bytes, total);
        drop(board);
        self.pace(agenda, started, stored);
        Ok(())
    }

    /// Those at the start of `batch` that need it, with about `size` bytes of shards, and how many they have. `pass` moves past them.
    fn choose_to_rewrite(
        &self,
        view: &CommitView,
        roster: &Roster,
        batch: &[Descriptor],
        size: u64,
        pass: &mut Pass,
    ) -> Result<(Vec<SegmentId>, u64)> {
        let (repack_below, key_epoch, room) =
            (roster.chores.repack_below, roster.sharing.epoch(), self.pool().segments.room());
        let unpacks = repack_below.is_some() && roster.compression == Compression::Off;
        let (mut ids, mut payload, mut stored, mut tried, mut growth) = (Vec::new(), 0, 0, 0, 0);
        let mut room_left = self.fs.store().room_for_a_copy();
        for descriptor in batch {
            let is_outdated =
                descriptor.params != roster.params || !descriptor.id.is_ordered || descriptor.key_epoch < key_epoch;
            let may_be_repacked = repack_below.is_some_and(|end| descriptor.id < end);
            tried += if may_be_repacked { descriptor.stored() } else { 0 };
            if (is_outdated || may_be_repacked)
                && !view.is_lost(descriptor)?
                && (is_outdated || self.fs.store().would_repack(descriptor))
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

    fn rewrite(&self, ids: &mut Vec<SegmentId>, pass: &mut Pass) -> Result<()> {
        let store = self.fs.store();
        store.rewrite(ids)?;
        let view = store.commit_view();
        let gone: Vec<SegmentId> = ids.extract_if(.., |id| matches!(view.segment(*id), Ok(None))).collect();
        // A twin goes with its first, which may belong to the next step.
        ids.retain(|&id| !matches!(view.segment(id), Ok(Some(found)) if found.is_twin));
        drop(view);
        // The ledger's own segments are moved a few at a time, so another pass takes the rest.
        pass.has_failed |= !ids.is_empty();
        pass.has_helped |= !gone.is_empty();
        for id in gone {
            self.board
                .lock()
                .census
                .format_1_segments
                .entry(id.folder())
                .and_modify(|count| *count = count.saturating_sub(1));
        }
        store.outlast_readers();
        store.delete_dead_briefly();
        Ok(())
    }

    fn excess(&self) -> BTreeMap<MemberId, i64> {
        let (pool, view) = (self.pool(), self.fs.store().commit_view());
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

    fn rebalance_step(&self, agenda: &mut Agenda) -> Result<()> {
        let (started, view, batch) = (clock::now(), self.fs.store().commit_view(), self.next_batch(&agenda.pass)?);
        if batch.is_empty() {
            self.pool().members.update_chores(|chores, _| chores.rebalance = false);
            Self::end_pass(agenda);
            return Ok(());
        }
        let (size, staging) =
            (self.step_size(agenda, STEP_BYTES), Mutex::new(self.pool().segments.staging_of_repairs()));
        let (pass, mut deliveries, mut staged) = (&mut agenda.pass, Vec::new(), 0);
        for descriptor in batch {
            pass.at = pass.at.after(descriptor.id, descriptor.stored());
            // It is small, and its two copies are to stay apart.
            if descriptor.purpose.is_metadata() {
                continue;
            }
            let (members, len) = (descriptor.members(), descriptor.shard_len() as i64);
            let from = pass.excess.iter().filter(|entry| members.contains(*entry.0)).max_by_key(|entry| *entry.1);
            let to = pass.excess.iter().filter(|entry| !members.contains(*entry.0)).min_by_key(|entry| *entry.1);
            let Some(((&from, _), (&to, _))) = from.zip(to).filter(|(from, to)| *from.1 > 0 && *to.1 < -len / 2) else {
                continue;
            };
            pass.excess.entry(from).and_modify(|excess| *excess -= len);
            pass.excess.entry(to).and_modify(|excess| *excess += len);
            let moves = descriptor.roles_of(Members::of(from)).iter().map(|role| (role, to)).collect();
            deliveries.push(self.stage(&staging, descriptor, members, moves));
            staged += len as u64;
            if staged >= size {
                break;
            }
        }
        let stored = self.publish(staging.into_inner(), deliveries);
        drop(view);
        let remaining = pass.excess.values().map(|&excess| excess.min(0).unsigned_abs()).sum();
        self.board.lock().advance(TaskKind::Rebalance, stored, remaining);
        self.pace(agenda, started, stored);
        Ok(())
    }
}
