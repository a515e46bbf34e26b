//! Maintenance restores redundancy: it surveys, rebuilds and moves shards, the worst off first, and
//! examines what reads have found damaged. With that done, it turns to the chores.
//!
//! Only maintenance moves shards and deletes leftovers, so the one cannot overtake the other.

use std::time::{Duration, Instant};

use super::Service;
use super::agenda::{Agenda, FIRST_RETRY, LAST_RETRY};
use super::board::Damage;
use super::progress::TaskKind;
use super::survey::{self, Census, Job, Sweep};
use crate::backing::{GIVE_UP, SegmentId};
use crate::base::clock;
use crate::base::error::Error;
use crate::code::{Role, Roles};
use crate::pool::{Descriptor, MemberId, Members};
use crate::repair::{self, Traffic};

/// Segments that are rebuilt side by side, while nothing else needs the drives.
const PARALLEL: usize = 2;
const TASKS_A_STEP: usize = 8;
/// Repair yields for this long after the filesystem was used.
const FOREGROUND: Duration = Duration::from_millis(250);

/// Shards of one segment that were stored.
struct Made {
    copied: usize,
    rebuilt: usize,
}

impl Service {
    /// One step. Says whether it did anything. `eager` takes no rest between surveys, and waits for no retry.
    pub fn maintain(&self, eager: bool) -> bool {
        let agenda = &mut *self.agenda.lock();
        let (wanted, surveys, changes) = {
            let board = self.board.lock();
            (board.rounds_wanted, board.surveys, board.census.changes)
        };
        // A drive that is away between two looks of the watcher misses writes without any change being seen.
        if agenda.retry.is_none() && self.is_any_behind() {
            agenda.retry_soon();
        }
        let has_passed = |time: Instant| eager || time <= clock::now();
        let is_stale = changes != self.pool().members.changes() || (agenda.progressed && agenda.tasks.is_empty());
        let is_rested = agenda.rest_until.is_none_or(has_passed)
            || (agenda.tasks.is_empty() && wanted > self.board.lock().rounds_done);
        let is_due = !eager && agenda.tasks.is_empty() && agenda.retry.is_some_and(|(at, _)| has_passed(at));
        if surveys == 0 || wanted > agenda.round || ((is_stale || is_due) && is_rested) {
            agenda.round = wanted;
            self.run_survey(agenda);
            return true;
        }
        if self.work_on_tasks(agenda) || self.examine_a_suspect(agenda) || self.do_chores(agenda) {
            return true;
        }
        if !is_stale {
            self.end_round(wanted);
        }
        let scrubbed = self.scrub_step(agenda);
        self.board.lock().progress.take_if(|_| !scrubbed && !is_stale);
        scrubbed
    }

    /// All that can be done has been done. What is still open has therefore stopped.
    fn end_round(&self, round: u64) {
        let mut board = self.board.lock();
        let (roster, census) = (self.pool().members.roster(), &board.census);
        let is_open =
            census.bytes_to_repair > 0 || roster.chores.reshape || !(roster.leaving() & census.named).is_empty();
        board.is_stopped = is_open && census.changes == self.pool().members.changes();
        if std::mem::replace(&mut board.rounds_done, round) != round {
            self.board_changed.notify_all();
        }
    }

    /// Returns the round in which maintenance will do it.
    pub fn request_survey(&self) -> u64 {
        let mut board = self.board.lock();
        board.rounds_wanted += 1;
        self.board_changed.notify_all();
        board.rounds_wanted
    }

    /// Has maintenance survey anew, and waits until it has done all that it can.
    pub(super) fn wait_for_maintenance(&self) {
        let round = self.request_survey();
        let mut board = self.board.lock();
        self.board_changed.wait_while(&mut board, |board| board.rounds_done < round && !board.stopping);
    }

    fn run_survey(&self, agenda: &mut Agenda) {
        let (pool, store) = (self.pool(), self.fs.store());
        let census = Census { changes: pool.members.changes(), misses: pool.members.misses(), ..Census::default() };
        pool.segments.forget_leftovers();
        let committed = (!pool.settings().read_only).then(|| store.settle());
        let settled = matches!(committed, Some(Ok(())));
        let (started, was_endangered) =
            (clock::now(), self.board.lock().damaged.values().any(|damage| !damage.lost.is_empty()));
        let sweep = match committed {
            Some(Ok(())) if !was_endangered => Sweep::All,
            // The leftovers of commits that were cut short may be just what takes the room.
            Some(Err(Error::Full)) if !was_endangered => Sweep::UnknownSegments,
            _ => Sweep::Nothing,
        };
        let survey::Survey { census, tasks } = survey::survey(store, census, sweep);
        agenda.rest_until = Some(clock::now() + clock::since(started) * 4);

        if settled && !census.partial && census.changes == pool.members.changes() {
            pool.release(pool.members.roster().leaving() - census.named);
        }
        let is_conclusive = !census.partial && (settled || !store.has_changes());
        // Under one lock with the census, so that `status` never sees the one without the other.
        let mut board = self.board.lock();
        if is_conclusive {
            pool.members.note_survey(census.surveyed, census.lacking, &census.misses);
        }
        let (roster, is_behind) = (pool.members.roster(), self.is_any_behind());
        let is_open =
            is_behind || !roster.leaving().is_empty() || roster.chores.reshape || census.lost > 0 || census.partial;
        let progressed = std::mem::take(&mut agenda.progressed) || census.changes != board.census.changes;
        let delay = agenda.retry.filter(|_| !progressed).map_or(FIRST_RETRY, |(_, delay)| (delay * 2).min(LAST_RETRY));
        board.is_stopped &= !progressed;
        agenda.tasks = tasks;
        agenda.pass.unstick();
        let is_open = is_open || !board.damaged.is_empty() || (!settled && !pool.settings().read_only);
        agenda.retry = is_open.then(|| (clock::now() + delay, delay));
        board.repair.bytes_remaining = census.bytes_to_repair;
        (board.census, board.surveys) = (census, board.surveys + 1);
        drop(board);
        self.note_danger();
        self.board_changed.notify_all();
    }

    /// With a write or a deletion. Only a survey can make up for that.
    fn is_any_behind(&self) -> bool {
        self.pool().members.is_any_behind() || self.pool().segments.has_leftovers()
    }

    fn note_danger(&self) {
        let endangered = self.board.lock().has_loss();
        self.fs.store().set_endangered(endangered);
    }

    fn foreground_is_busy(&self, agenda: &mut Agenda) -> bool {
        let (count, seen) = &mut agenda.activity;
        if std::mem::replace(count, self.fs.store().activity()) != *count {
            *seen = Some(clock::now());
        }
        seen.is_some_and(|seen| clock::since(seen) < FOREGROUND)
    }

    /// Keeps background work within `--repair-limit`, and to half the time while programs are busy.
    pub(super) fn pace(&self, agenda: &mut Agenda, started: Instant, bytes: u64) {
        let took = clock::since(started);
        let allowed = self
            .options
            .repair_limit
            .map_or(Duration::ZERO, |rate| Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64));
        let yields = self.foreground_is_busy(agenda) && self.options.mountpoint.is_some();
        let rest =
            allowed.saturating_sub(took).max(if yields { took.min(Duration::from_secs(1)) } else { Duration::ZERO });
        if !rest.is_zero() {
            self.pause(rest);
        }
    }

    fn work_on_tasks(&self, agenda: &mut Agenda) -> bool {
        if agenda.tasks.is_empty() {
            return false;
        }
        let gently = clock::is_virtual() || self.options.repair_limit.is_some() || self.foreground_is_busy(agenda);
        let count = agenda.tasks.len().min(if gently { 1 } else { TASKS_A_STEP });
        let batch = parking_lot::Mutex::new(agenda.tasks.split_off(agenda.tasks.len() - count));
        let work = || {
            let next = || batch.lock().pop();
            std::iter::from_fn(next).map(|task| self.work_on(task)).sum::<u64>()
        };
        let started = clock::now();
        let stored = std::thread::scope(|scope| {
            let helpers: Vec<_> = (1..count.min(PARALLEL)).map(|_| scope.spawn(work)).collect();
            work() + helpers.into_iter().map(|helper| helper.join().expect("a repair thread panicked")).sum::<u64>()
        });
        agenda.progressed |= stored > 0;
        self.pace(agenda, started, stored);
        true
    }

    /// Returns the bytes stored.
    fn work_on(&self, task: Job) -> u64 {
        let view = self.fs.store().commit_view();
        let found = view.segment(task.id);
        let stored = match &found {
            Ok(Some(descriptor)) => {
                self.deliver(descriptor, task.holders, &self.destinations(descriptor, task.holders))
            }
            _ => 0,
        };
        let mut board = self.board.lock();
        // What has failed remains. A segment that has been deleted meanwhile needs nothing any more.
        let done = if matches!(found, Ok(None)) { task.bytes } else { stored.min(task.bytes) };
        board.repair.bytes_remaining = board.repair.bytes_remaining.saturating_sub(done);
        let remaining = board.repair.bytes_remaining;
        board.advance(TaskKind::Repair, done, remaining);
        stored
    }

    /// Where each shard that is missing, or on its way out, has to go.
    fn destinations(&self, descriptor: &Descriptor, holders: Members) -> Vec<(Role, MemberId)> {
        let (pool, roster) = (self.pool(), self.pool().members.roster());
        let usable = roster.active() & pool.members.writable();
        let mut vacant = usable - descriptor.members();
        let destination = |role: Role| {
            let member = descriptor.member(role);
            if roster.active().contains(member) {
                return (usable - holders).contains(member).then_some((role, member));
            }
            let heirs =
                std::iter::successors(roster.heir_of(member), |&heir| roster.heir_of(heir)).take(roster.members.len());
            let roomiest = || pool.segments.roomiest(vacant, descriptor.shard_len() as u64);
            let target = heirs.into_iter().find(|&heir| vacant.contains(heir)).or_else(roomiest)?;
            vacant.remove(target);
            Some((role, target))
        };
        descriptor.roles_of(descriptor.members()).iter().filter_map(destination).collect()
    }

    /// Makes or copies shards and stores them. Returns the bytes stored.
    pub(super) fn deliver(&self, descriptor: &Descriptor, holders: Members, destinations: &[(Role, MemberId)]) -> u64 {
        let (pool, mut traffic) = (self.pool(), Traffic::default());
        let (stripe, present) =
            (pool.segments.stripe(descriptor.clone()), descriptor.roles_of(holders & pool.members.readable()));
        // A move counts only once it is committed. Until then a second could put another role in its place.
        let can_move = pool.members.check_writable().is_ok() && self.fs.store().is_placed_as(descriptor);
        let is_possible = |&&(role, member): &&(Role, MemberId)| descriptor.member(role) == member || can_move;
        let wanted: Roles = destinations.iter().filter(is_possible).map(|&(role, _)| role).collect();
        let groups = [wanted & present, wanted - present].into_iter().filter(|roles| !roles.is_empty());
        let shards = groups.flat_map(|roles| repair::rebuild(pool, &stripe, roles, present, &mut traffic));
        let address = |(role, shard)| Some((destinations.iter().find(|destination| destination.0 == role)?.1, shard));
        let took = pool.segments.put(descriptor.id, shards.filter_map(address).collect());
        for &(role, member) in
            destinations.iter().filter(|&&(role, member)| took.contains(member) && descriptor.member(role) != member)
        {
            self.fs.store().place(descriptor.id, role, member);
        }
        let is_copy = |&&(role, member): &&(Role, MemberId)| took.contains(member) && present.contains(role);
        let copied = destinations.iter().filter(is_copy).count();
        self.count_repair(descriptor, Made { copied, rebuilt: took.len() - copied }, traffic)
    }

    /// Returns the bytes stored.
    fn count_repair(&self, descriptor: &Descriptor, Made { copied, rebuilt }: Made, traffic: Traffic) -> u64 {
        let (mut board, len, shards) = (self.board.lock(), descriptor.shard_len() as u64, (copied + rebuilt) as u64);
        board.is_stopped &= shards == 0;
        board.scrub.repaired += shards;
        board.repair.bytes_rebuilt += shards * len;
        board.repair.bytes_read += traffic.read;
        board.repair.bytes_transferred += traffic.transferred;
        // That code too would copy a shard that is there, and would read k once for any number of others.
        let would_read = copied + if rebuilt > 0 { descriptor.params.k() } else { 0 };
        board.repair.bytes_reed_solomon += would_read as u64 * len;
        shards * len
    }

    fn examine_a_suspect(&self, agenda: &mut Agenda) -> bool {
        let suspects = self.pool().segments.suspects();
        let board = self.board.lock();
        let is_fresh = |id: &SegmentId| board.damaged.get(id).is_none_or(|damage| damage.survey < board.surveys);
        let Some(id) = suspects.keys().chain(board.damaged.keys()).copied().find(is_fresh) else { return false };
        drop(board);
        let started = clock::now();
        let bytes = self.mend(agenda, id);
        self.pace(agenda, started, bytes);
        true
    }

    /// Examines a segment, and rewrites its bad shards. Returns the bytes read.
    pub(super) fn mend(&self, agenda: &mut Agenda, id: SegmentId) -> u64 {
        let (pool, view) = (self.pool(), self.fs.store().commit_view());
        let (mut damage, mut bytes_read) = (None, 0);
        // A suspect that is in no commit yet is left to the next read or scrub.
        if let Ok(Some(descriptor)) = view.segment(id) {
            let found = repair::examine(pool, &pool.segments.stripe(descriptor.clone()), Roles::EMPTY, GIVE_UP);
            let took = pool
                .segments
                .put(id, found.shards.into_iter().map(|(role, shard)| (descriptor.member(role), shard)).collect());
            bytes_read = found.bytes_read;
            if !took.is_empty() {
                self.count_repair(
                    &descriptor,
                    Made { copied: 0, rebuilt: took.len() },
                    Traffic { read: bytes_read, transferred: bytes_read },
                );
            }
            let good = descriptor.members_of(found.good) | took;
            if !found.lost.is_empty()
                || !((descriptor.members() & pool.members.readable() & pool.members.roster().active()) - good)
                    .is_empty()
            {
                damage = Some(Damage {
                    k: descriptor.params.k(),
                    good,
                    lost: found.lost,
                    survey: self.board.lock().surveys,
                });
            }
        }
        drop(view);
        // If only dead bytes are lost, copying out the live ones ends the matter.
        let is_lost = damage.as_ref().is_some_and(|damage| !damage.lost.is_empty());
        let is_new = !self.board.lock().damaged.contains_key(&id);
        if is_lost && pool.members.check_writable().is_ok() && self.fs.store().rewrite(&[id]).unwrap_or(false) {
            damage = None;
        }
        match damage {
            Some(damage) => {
                if is_lost && is_new {
                    log::error!("part of segment {id:?} cannot be recovered; `regenfs scrub` names the files");
                }
                self.board.lock().damaged.insert(id, damage);
                agenda.retry_soon();
            }
            None => {
                agenda.progressed |= self.board.lock().damaged.remove(&id).is_some();
                pool.segments.clear_suspect(id);
            }
        }
        self.note_danger();
        bytes_read
    }
}
