//! What must happen once the faults stop: the same mount becomes healthy by itself, and gives back its dead space.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rand::seq::IndexedRandom;

use super::disk::{Disk, Image};
use super::rig;
use super::run::{Outcome, Run, ensure};
use regenfs_engine::backing::{Name, SegmentId};
use regenfs_engine::base::clock;
use regenfs_engine::pool::{BackingState, Descriptor, Label, RootFile};
use regenfs_engine::service::Health;

/// It outlasts any stall, and the longest wait for a retry.
pub const LONG_ENOUGH: Duration = Duration::from_secs(900);
/// What an idle pool may leave uncompacted, besides an eighth of its live bytes.
const TOLERATED_WASTE: u64 = 512 << 10;

impl Run {
    /// As `regenfs clear` does. The totals stay.
    pub fn clear_errors(&mut self) -> Outcome {
        let errors =
            |run: &Run| run.pool().members.roster().members.values().map(|member| member.errors()).sum::<u64>();
        let before = errors(self);
        self.pool().members.clear_errors(self.pool().members.roster().with_duty(|_| true));
        let is_warned_of = self.service.status().warnings.iter().any(|warning| warning.contains("regenfs clear"));
        ensure(errors(self) == before && !is_warned_of, || {
            "clearing errors has changed their total, or left a warning".into()
        })
    }

    fn only_impaired_lag(&self) -> bool {
        let is_impaired = |path: &Path| self.impaired.iter().any(|&number| *self.disks[number].path() == *path);
        let is_well = |state: BackingState| matches!(state, BackingState::Ok | BackingState::Spare);
        let members = &self.pool().members;
        members.roster().leaving().is_empty()
            && members.backings().iter().all(|backing| is_well(backing.state) || is_impaired(&backing.path))
    }

    /// Lets the background work run out, with the faults as they are.
    pub fn repair(&mut self) -> Outcome {
        ensure(rig::settle(&self.service), || "the background work never ends".into())?;
        let has_committed = self.pool().commits.may_delete();
        self.opened_blind &= !has_committed;
        self.fragile &=
            !(has_committed && self.service.status().repair.bytes_remaining == 0 && self.only_impaired_lag());
        self.check_the_sites()
    }

    pub fn start_a_scrub(&self) {
        self.pool().recheck();
        self.pool().members.update_chores(|chores, _| chores.start_a_scrub(true));
    }

    /// The pools of format 1 were made at other paths. If a disk loses all its labels and roots before a commit has recorded
    /// the new ones, nothing says whose it is. The owner empties it, and replaces the member. Says whether that was done.
    fn replace_a_member_without_a_place(&self) -> bool {
        let (members, roster) = (&self.pool().members, self.pool().members.roster());
        let is_elsewhere = |path: &PathBuf| self.disks.iter().all(|disk| **path != *disk.path());
        let tells_whose_it_is = |(name, bytes): (&Name, &Arc<Vec<u8>>)| match name {
            Name::Label(_) => Label::parse(bytes).is_some(),
            Name::Root(_) => RootFile::open(self.pool().keys(), bytes).is_some(),
            _ => false,
        };
        let is_nameless = |disk: &&Arc<Disk>| {
            self.impaired.contains(&disk.number) && !disk.state.lock().image.files.iter().any(tells_whose_it_is)
        };
        let absent = roster.active() - members.readable();
        let old = absent.iter().map(|member| roster.members[&member].place.path()).find(is_elsewhere);
        let Some((old, new)) = old.zip(self.disks.iter().find(is_nameless)) else { return false };
        let is_empty = |image: &Image| image.files.is_empty() && image.shard_dir.is_none();
        if !is_empty(&new.state.lock().image) {
            new.state.lock().replace_with(Default::default());
        }
        self.service.replace(&old, rig::given(new)).is_ok()
    }

    /// Says whether the pool has become healthy. One that its files fill may lack the room for that.
    fn await_health(&mut self, when: &str) -> Outcome<bool> {
        let is_healthy = || {
            let status = self.service.status();
            status.state == Health::Healthy && status.can_lose == self.pool().members.params().can_lose()
        };
        rig::run_until(&self.service, LONG_ENOUGH, || is_healthy() || self.has_met_a_later_commit());
        if self.has_met_a_later_commit() {
            // The one state in which `status` tells the owner to mount again.
            self.remount()?;
            self.opened_blind = false;
            return self.await_health(when);
        }
        if !is_healthy() && self.replace_a_member_without_a_place() {
            return self.await_health(when);
        }
        ensure(is_healthy() || self.do_files_fill_the_disks(0), || {
            format!("the pool does not heal {when}: {:#?}", self.service.status())
        })?;
        Ok(is_healthy())
    }

    /// A pool can be healthy while a disk that it has no request for still hangs. That fault has not ended.
    fn outlast_hangs(&self) {
        let hangs = |disk: &Arc<Disk>| disk.mechanics.lock().hung_until.is_some_and(|until| until > clock::now());
        if self.disks.iter().any(hangs) {
            rig::run_until(&self.service, LONG_ENOUGH, || !self.disks.iter().any(hangs));
        }
    }

    /// Ends all faults. Rot that no read has met takes a scrub.
    pub fn heal(&mut self) -> Outcome {
        self.close_files();
        self.reconnect();
        self.await_health("by itself")?;
        self.outlast_hangs();
        self.start_a_scrub();
        let is_healthy = self.await_health("after a scrub")?;
        let committed = self.service.fs().store().commit();
        // However full it is: without a commit, nothing could ever be deleted.
        ensure(committed.is_ok(), || format!("the pool is stuck: {committed:?}{}", self.overview()))?;
        self.acknowledge("a commit", committed)?;
        if is_healthy {
            let params = self.pool().members.params();
            (self.tolerance, self.codes) = (params.can_lose(), vec![params]);
            let members = &self.service.fs().pool().members;
            let has_left = |number: &&usize| members.member_at(self.disks[**number].path().as_ref()).is_err();
            self.forgetful_outsiders.extend(self.impaired.iter().filter(|_| self.amnesia).filter(has_left));
            (self.amnesia, self.fragile, self.opened_blind) = (false, false, false);
            self.impaired.clear();
            rig::run_until(&self.service, LONG_ENOUGH, || self.check_space().is_ok());
            self.check_space()?;
            self.check_rotation()?;
            self.check_the_sites()?;
        }
        Ok(())
    }

    pub fn check_space(&self) -> Outcome {
        let view = self.service.fs().store().commit_view();
        let (live, dead, snapshots) = (view.live_bytes(), view.dead_bytes(), view.snapshot_totals());
        ensure(snapshots.deleted.is_empty() && (snapshots.count > 0 || snapshots.held == 0), || {
            format!("deleted snapshots keep their space: {snapshots:?}")
        })?;
        ensure(dead <= live / 8 + TOLERATED_WASTE, || format!("{dead} dead bytes stay beside {live} live ones"))?;
        let needed = view.segments(SegmentId::FIRST, None, usize::MAX).map_err(|error| error.to_string())?;
        let members = self.pool().members.backings();
        for backing in members {
            let Some(disk) = self.disks.iter().find(|disk| backing.path == *disk.path()) else { continue };
            let is_its = |descriptor: &&Descriptor| descriptor.members().contains(backing.id);
            let needed: Vec<Name> = needed.iter().filter(is_its).map(|descriptor| Name::Shard(descriptor.id)).collect();
            let files = &disk.state.lock().image.files;
            let stored: Vec<Name> = files
                .keys()
                .copied()
                .filter(|name| matches!(name, Name::Shard(id) if !view.keeps(backing.id, *id)))
                .collect();
            ensure(stored == needed, || format!("disk {} holds {stored:?}, and needs {needed:?}", disk.number))?;
        }
        Ok(())
    }

    /// Any k disks hold everything, and deleting it all leaves nothing.
    pub fn end_whole(&mut self) -> Outcome {
        self.heal()?;
        self.verify()?;
        let status = self.service.status();
        if self.impaired.is_empty() && !self.fragile && status.state == Health::Healthy {
            // It is less than the code's where a full pool could not end a reshape.
            let count = status.can_lose.saturating_sub(self.settings.liars);
            self.note(format_args!("{count} disks go, after: {}", status.summary));
            self.disks.sample(&mut self.rng, count).for_each(|disk| disk.state.lock().absent = true);
            self.remount()?;
            self.reconnect();
            self.remount()?;
        }
        self.delete_all_snapshots()?;
        self.remove_everything()?;
        self.heal()?;
        self.verify()?;
        let (inodes, live) =
            (self.service.fs().usage().map(|usage| usage.inodes), self.service.fs().store().commit_view().live_bytes());
        ensure(matches!(inodes, Ok(1)) && live < 400, || {
            format!("{inodes:?} inodes and {live} bytes stay in use{}", self.overview())
        })?;
        self.check_space()
    }
}
