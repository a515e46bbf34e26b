//! Reshaping and rebalancing. Each is a pass over all segments, which a flag in the roster starts
//! again after a restart; what is done already costs nothing the second time.

use std::collections::BTreeMap;

use super::Service;
use super::agenda::{Agenda, Pass};
use super::progress::TaskKind;
use super::space::capacities;
use crate::backing::SegmentId;
use crate::base::clock;
use crate::base::error::Result;
use crate::code::Params;
use crate::pool::{Descriptor, MemberId, Members, fair_shares};

const BATCH: usize = 64;

impl Service {
    /// One step. Says whether it did anything.
    pub(super) fn do_chores(&self, agenda: &mut Agenda) -> bool {
        let (pool, roster) = (self.pool(), self.pool().members.roster());
        let is_ready =
            pool.members.check_writable().is_ok() && self.board.lock().census.lost == 0 && !agenda.pass.stuck;
        let can_balance = roster.chores.rebalance && (roster.active() - pool.members.writable()).is_empty();
        if !is_ready || !(roster.chores.reshape || can_balance) {
            return false;
        }
        let goal = Some((roster.params, roster.active()));
        let step = if roster.chores.reshape && roster.sharing.threshold != roster.params.k {
            // A reshape that had to form its quorum first shares the key afterwards.
            self.fs.store().after_commit(|| pool.set_params(pool.members.params()))
        } else if agenda.pass.goal != goal {
            self.fs.store().settle().map(|()| {
                agenda.pass = Pass { goal, from: Some(SegmentId::default()), excess: self.excess(), ..Pass::default() }
            })
        } else if roster.chores.reshape {
            self.reshape_step(agenda, roster.params)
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
        pass.from.map_or(Ok(Vec::new()), |from| self.fs.store().commit_view().segments(from, BATCH))
    }

    fn reshape_step(&self, agenda: &mut Agenda, params: Params) -> Result<()> {
        let (started, store, pass) = (clock::now(), self.fs.store(), &mut agenda.pass);
        let batch = self.next_batch(pass)?;
        if batch.is_empty() {
            // Only a pass that finds nothing to do proves that all is done.
            if !pass.met {
                self.pool().members.update_chores(|chores, now| chores.reshape &= now != params);
            }
            agenda.progressed |= pass.helped || !pass.met;
            *pass = Pass { stuck: pass.met && !pass.helped, ..Pass::default() };
            return Ok(());
        }
        let (mut ids, mut payload, mut stored) = (Vec::new(), 0, 0);
        for descriptor in &batch {
            pass.from = descriptor.id.next();
            if descriptor.params != params {
                ids.push(descriptor.id);
                (payload, stored) = (payload + descriptor.len as usize, stored + descriptor.stored());
            }
            if payload >= Descriptor::capacity(params).min(self.pool().segments.room().reserve as usize / 2) {
                break;
            }
        }
        if !ids.is_empty() {
            pass.met = true;
            store.rewrite(&ids)?;
            pass.helped |= ids.iter().any(|&id| matches!(store.commit_view().segment(id), Ok(None)));
            store.outlast_readers();
            while store.delete_dead() {}
            let mut board = self.board.lock();
            board.is_stopped &= !pass.helped;
            board.census.bytes_in_old_codes = board.census.bytes_in_old_codes.saturating_sub(stored);
            let remaining = board.census.bytes_in_old_codes;
            board.advance(TaskKind::Reshape, stored, remaining);
            drop(board);
            self.pace(agenda, started, stored);
        }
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
        let (started, pass, view) = (clock::now(), &mut agenda.pass, self.fs.store().commit_view());
        let batch = self.next_batch(pass)?;
        if batch.is_empty() {
            self.pool().members.update_chores(|chores, _| chores.rebalance = false);
            (agenda.pass, agenda.progressed) = (Pass::default(), true);
            return Ok(());
        }
        for descriptor in batch {
            pass.from = descriptor.id.next();
            let (members, len) = (descriptor.members(), descriptor.shard_len() as i64);
            let from = pass.excess.iter().filter(|entry| members.contains(*entry.0)).max_by_key(|entry| *entry.1);
            let to = pass.excess.iter().filter(|entry| !members.contains(*entry.0)).min_by_key(|entry| *entry.1);
            let Some(((&from, _), (&to, _))) = from.zip(to).filter(|(from, to)| *from.1 > 0 && *to.1 < -len / 2) else {
                continue;
            };
            let moves: Vec<_> = descriptor.roles_of(Members::of(from)).iter().map(|role| (role, to)).collect();
            let stored = self.deliver(&descriptor, members, &moves);
            pass.excess.entry(from).and_modify(|excess| *excess -= stored as i64);
            pass.excess.entry(to).and_modify(|excess| *excess += stored as i64);
            let remaining = pass.excess.values().map(|&excess| excess.min(0).unsigned_abs()).sum();
            self.board.lock().advance(TaskKind::Rebalance, stored, remaining);
            // The next survey deletes the shard from where it was.
            agenda.progressed |= stored > 0;
            drop(view);
            self.pace(agenda, started, stored);
            break;
        }
        Ok(())
    }
}
