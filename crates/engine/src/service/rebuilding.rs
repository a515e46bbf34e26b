//! Makes or copies the shards that a comparison has found missing or on their way out, in the order of their ids.

use std::time::Duration;

use parking_lot::Mutex;

use super::Service;
use super::agenda::{Agenda, Repairs};
use super::compare::Job;
use super::progress::TaskKind;
use crate::backing::{Folder, PATIENCE, SegmentId};
use crate::base::clock;
use crate::code::{Role, Roles};
use crate::pool::{Descriptor, MemberId, Members, Presence, Staging};
use crate::repair::{self, Traffic};

/// Segments that are rebuilt side by side, while nothing else needs the drives.
const PARALLEL: usize = 2;
/// The shards of one step share their syncs. It ends at whichever of these comes first.
pub const STEP_BYTES: u64 = 128 << 20;
const STEP_JOBS: usize = 256;
const STEP_TIME: Duration = Duration::from_secs(2);

/// A member that lacks no more than this many counters is soon up to date.
const RECENT: u64 = 1024;

/// Shards of one segment that were stored.
pub struct Made {
    pub copied: usize,
    pub rebuilt: usize,
}

/// Shards of one segment that have been staged.
pub struct Delivery {
    descriptor: Descriptor,
    destinations: Vec<(Role, MemberId)>,
    /// The roles whose shards were at hand.
    present: Roles,
    traffic: Traffic,
}

impl Service {
    /// Says whether it did anything.
    pub(super) fn rebuild_step(&self, agenda: &mut Agenda) -> bool {
        let Some(mut repairs) = agenda.round.repairs.take() else { return false };
        if let Some(id) = repairs.to_examine.pop() {
            self.examine_segment(agenda, id);
            repairs.has_stored = true;
            agenda.round.repairs = Some(repairs);
            return true;
        }
        if repairs.jobs.is_empty() {
            // The lists show what has come of it.
            if let Some(from) = repairs.from.filter(|_| repairs.has_stored) {
                self.compare_folder(agenda, from, repairs.bytes_wanted);
            }
            return true;
        }
        let (started, size) = (clock::now(), self.step_size(agenda, STEP_BYTES));
        let threads = if clock::is_virtual() || size < STEP_BYTES { 1 } else { PARALLEL };
        let mut taken = (0, 0);
        let next = || {
            let has_room = taken.0 == 0 || (taken.0 < STEP_JOBS && taken.1 < size && clock::since(started) < STEP_TIME);
            let job = has_room.then(|| repairs.jobs.pop_front()).flatten()?;
            taken = (taken.0 + 1, taken.1 + job.bytes);
            Some(job)
        };
        let (stored, done) = self.work_on(next, threads);
        self.note_repairs(repairs.from, done);
        repairs.has_stored |= done > 0;
        agenda.progressed |= stored > 0;
        agenda.round.repairs = Some(repairs);
        self.pace(agenda, started, stored);
        true
    }

    /// Where a member has a long way to go, the metadata is repaired first, wherever it lies. Says whether that begins now.
    pub(super) fn take_up_metadata(&self, agenda: &mut Agenda) -> bool {
        let (pool, roster) = (self.pool(), self.pool().members.roster());
        let recent = SegmentId::first_with(pool.segments.open_counters().end.saturating_sub(RECENT));
        let far_behind = pool.members.uncompared().into_iter().filter(|(_, from)| from.folder() < recent.folder());
        let needy =
            (far_behind.map(|(member, _)| member).collect::<Members>() & pool.members.writable()) | roster.leaving();
        let is_new = !(needy - agenda.has_metadata).is_empty();
        // In a small pool, each comparison puts the metadata first.
        if agenda.round.repairs.is_some() || recent.folder() == Folder::Part(0) || self.is_dark() {
            return false;
        }
        agenda.has_metadata = needy;
        let Some(Ok(segments)) = is_new.then(|| self.fs.store().commit_view().metadata_segments()) else {
            return false;
        };
        let job = |descriptor: &Descriptor| {
            let Presence { holders, answered } = pool.segments.presence(descriptor);
            Job::of(descriptor, holders, roster.active(), pool.members.writable() - (descriptor.members() - answered))
                .filter(|_| holders.len() >= descriptor.params.k())
        };
        let jobs =
            segments.iter().filter(|descriptor| !(descriptor.members() & needy).is_empty()).filter_map(job).collect();
        agenda.round.repairs =
            Some(Repairs { from: None, jobs, to_examine: Vec::new(), bytes_wanted: 0, has_stored: false });
        true
    }

    /// Returns the bytes that were stored, and the bytes that no longer need to be.
    fn work_on(&self, next: impl FnMut() -> Option<Job> + Send, threads: usize) -> (u64, u64) {
        let (view, next) = (self.fs.store().commit_view(), Mutex::new(next));
        let staging = Mutex::new(self.pool().segments.staging_of_repairs());
        let (deliveries, obsolete) = (Mutex::new(Vec::new()), Mutex::new(0));
        let work = || {
            for job in std::iter::from_fn(|| next.lock()()) {
                match view.segment(job.id) {
                    Ok(Some(descriptor)) => {
                        let destinations = self.destinations(&descriptor, job.holders);
                        let delivery = self.stage(&staging, descriptor, job.holders, destinations);
                        deliveries.lock().push(delivery);
                    }
                    Ok(None) => *obsolete.lock() += job.bytes,
                    Err(_) => {}
                }
            }
        };
        std::thread::scope(|scope| {
            (1..threads).for_each(|_| _ = scope.spawn(work));
            work();
        });
        let stored = self.publish(staging.into_inner(), deliveries.into_inner());
        (stored, stored + obsolete.into_inner())
    }

    /// What has failed remains.
    fn note_repairs(&self, from: Option<SegmentId>, done: u64) {
        let mut board = self.board.lock();
        if let Some(finding) = from.and_then(|from| board.census.findings.get_mut(&from.folder())) {
            finding.bytes_to_repair = finding.bytes_to_repair.saturating_sub(done);
        }
        board.repair.bytes_remaining = board.repair.bytes_remaining.saturating_sub(done);
        let remaining = board.repair.bytes_remaining;
        board.advance(TaskKind::Repair, done, remaining);
    }

    /// Where each shard that is missing, or on its way out, has to go.
    fn destinations(&self, descriptor: &Descriptor, holders: Members) -> Vec<(Role, MemberId)> {
        let (pool, roster) = (self.pool(), self.pool().members.roster());
        let usable = roster.active() & pool.members.writable();
        let mut vacant = usable - descriptor.members();
        let twin =
            descriptor.purpose.is_metadata().then(|| self.fs.store().commit_view().segment(descriptor.id.twin()));
        let with_twin = twin.and_then(Result::ok).flatten().map_or(Members::EMPTY, |twin| twin.members());
        let destination = |role: Role| {
            let member = descriptor.member(role);
            if roster.active().contains(member) {
                return (usable - holders).contains(member).then_some((role, member));
            }
            let heirs =
                std::iter::successors(roster.heir_of(member), |&heir| roster.heir_of(heir)).take(roster.members.len());
            let roomiest_of = |members: Members| pool.segments.roomiest(members, descriptor.shard_len() as u64);
            let roomiest = || roomiest_of(vacant - with_twin).or_else(|| roomiest_of(vacant));
            let target = heirs.into_iter().find(|&heir| vacant.contains(heir)).or_else(roomiest)?;
            vacant.remove(target);
            Some((role, target))
        };
        descriptor.roles_of(descriptor.members()).iter().filter_map(destination).collect()
    }

    /// Lets members go that a lost segment names. A shard is copied if that can be done; the segment has no use for the
    /// others. Only an absent member that may return is waited for.
    pub(super) fn move_a_lost_segment(&self, descriptor: &Descriptor, Presence { holders, answered }: Presence) {
        let (pool, store, roster) = (self.pool(), self.fs.store(), self.pool().members.roster());
        let mut moves = self.destinations(descriptor, holders);
        let leavers = roster.leaving() - (roster.expected() - answered);
        moves.retain(|&(role, _)| leavers.contains(descriptor.member(role)));
        if moves.is_empty() || pool.members.check_writable().is_err() || !store.is_placed_as(descriptor) {
            return;
        }
        let (staging, copies) = (
            Mutex::new(pool.segments.staging_of_repairs()),
            moves.iter().filter(|(role, _)| holders.contains(descriptor.member(*role))),
        );
        let delivery = self.stage(&staging, descriptor.clone(), holders, copies.copied().collect());
        self.publish(staging.into_inner(), vec![delivery]);
        moves.into_iter().for_each(|(role, member)| store.place(descriptor.id, role, member));
    }

    /// Makes or copies shards, and starts to store them.
    pub(super) fn stage(
        &self,
        staging: &Mutex<Staging>,
        descriptor: Descriptor,
        holders: Members,
        destinations: Vec<(Role, MemberId)>,
    ) -> Delivery {
        let (pool, mut traffic) = (self.pool(), Traffic::default());
        let (stripe, present) =
            (pool.segments.stripe(descriptor.clone()), descriptor.roles_of(holders & pool.members.readable()));
        // A move counts only once it is committed. Until then a second could put another role in its place.
        let can_move = || pool.members.check_writable().is_ok() && self.fs.store().is_placed_as(&descriptor);
        let is_possible = |&&(role, member): &&(Role, MemberId)| descriptor.member(role) == member || can_move();
        let wanted: Roles = destinations.iter().filter(is_possible).map(|&(role, _)| role).collect();
        if !wanted.is_empty() {
            pool.commits.announce_mending();
        }
        for roles in [wanted & present, wanted - present].into_iter().filter(|roles| !roles.is_empty()) {
            for (role, shard) in repair::rebuild(pool, &stripe, roles, present, &mut traffic) {
                let member =
                    destinations.iter().find(|destination| destination.0 == role).map(|destination| destination.1);
                if let Some(member) = member.filter(|&member| pool.members.writable().contains(member)) {
                    staging.lock().add(member, descriptor.id, shard, PATIENCE);
                }
            }
        }
        Delivery { descriptor, destinations, present, traffic }
    }

    /// Returns the bytes stored.
    pub(super) fn publish(&self, staging: Staging, deliveries: Vec<Delivery>) -> u64 {
        let (published, mut stored) = (staging.publish(), 0);
        for Delivery { descriptor, mut destinations, present, traffic } in deliveries {
            destinations.retain(|&(_, member)| published.shards.contains(&(member, descriptor.id)));
            for &(role, member) in destinations.iter().filter(|&&(role, member)| descriptor.member(role) != member) {
                self.fs.store().place(descriptor.id, role, member);
                self.pool().segments.undeleted.note(descriptor.member(role), &[descriptor.id]);
            }
            let copied = destinations.iter().filter(|&&(role, _)| present.contains(role)).count();
            stored += self.count_repair(&descriptor, Made { copied, rebuilt: destinations.len() - copied }, traffic);
        }
        stored
    }

    /// Returns the bytes stored.
    pub(super) fn count_repair(
        &self,
        descriptor: &Descriptor,
        Made { copied, rebuilt }: Made,
        traffic: Traffic,
    ) -> u64 {
        let (mut board, len, shards) = (self.board.lock(), descriptor.shard_len() as u64, (copied + rebuilt) as u64);
        board.is_stopped &= shards == 0;
        board.scrub.repaired += shards;
        board.repair.bytes_rebuilt += shards * len;
        board.repair.bytes_read += traffic.read;
        board.repair.bytes_transferred += traffic.transferred;
        // That code too would copy a shard that is there, and would read k once for any number of others.
        let would_read = copied + if rebuilt > 0 { descriptor.params.k() } else { 0 };
        board.repair.bytes_reed_solomon += would_read as u64 * (len - descriptor.header_len() as u64);
        shards * len
    }
}
