//! Taking, holding, deleting and scheduling snapshots. Each is one commit, and is not tried again if that fails.

use std::sync::Arc;

use rustix::io::Errno;

use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::base::names::shown;
use crate::base::sync::Mutex;
use crate::pool::{AWAKE, Pool};
use crate::store::commit::{Committer, Obstacle, Turn, is_too_full, scheduled_snapshot};
use crate::store::ledger::{Edit, bytes_freed_by, snapshots_with_sizes};
use crate::store::read::CommitView;
use crate::store::records::{MAX_SNAPSHOTS, Schedule, Snapshot, SnapshotChange, SnapshotId};
use crate::store::transactions::Transactions;

/// What a new snapshot is to be called.
#[derive(Clone, Copy)]
pub enum Naming<'a> {
    As(&'a str),
    /// The time, after this text.
    ByTime(&'a str),
}

fn name_for(naming: Naming, now: u64, others: &[Snapshot]) -> Result<String> {
    match naming {
        Naming::ByTime(prefix) => {
            Ok(Snapshot::free_name(&format!("{prefix}{}", Snapshot::time_as_a_name(now)), others))
        }
        Naming::As(name) if !Snapshot::is_a_name(name) => Err(Error::Usage(format!(
            "\"{}\" cannot be the name of a snapshot\nGive up to 255 bytes of text, without / and control characters, and other than . and ..",
            shown(name)
        ))),
        Naming::As(name) if others.iter().any(|other| other.name == name) => Err(Error::Failed(format!(
            "there is already a snapshot named {name}\nGive another name, or none. Nothing was changed."
        ))),
        Naming::As(name) => Ok(name.to_owned()),
    }
}

pub struct Snapshots {
    transactions: Arc<Transactions>,
    committer: Arc<Committer>,
    /// What last kept a scheduled snapshot from being taken, unless one has been taken since.
    obstacle: Mutex<Option<Obstacle>>,
}

impl Snapshots {
    pub(super) fn new(transactions: Arc<Transactions>, committer: Arc<Committer>) -> Snapshots {
        Snapshots { transactions, committer, obstacle: Mutex::default() }
    }

    /// The snapshots of the latest commit, oldest first.
    pub fn list(&self) -> Result<Arc<[Snapshot]>> {
        self.transactions.view().snapshots()
    }

    /// Each snapshot, with the payload bytes that deleting it alone would free.
    pub fn list_with_sizes(&self) -> Result<Vec<(Snapshot, u64)>> {
        snapshots_with_sizes(&self.transactions.view())
    }

    /// The payload bytes that deleting all of `ids` would free.
    pub fn bytes_freed_by(&self, ids: &[SnapshotId]) -> Result<u64> {
        self.check_none_is_held(ids)?;
        bytes_freed_by(&self.transactions.view(), ids)
    }

    fn pool(&self) -> Arc<Pool> {
        self.transactions.view().pool().clone()
    }

    fn check_writable(&self) -> Result<()> {
        self.pool().members.check_writable()
    }

    fn check_none_is_held(&self, ids: &[SnapshotId]) -> Result<()> {
        match self.list()?.iter().find(|snapshot| snapshot.is_held && ids.contains(&snapshot.id)) {
            Some(held) => Err(Error::Held(held.name.clone())),
            None => Ok(()),
        }
    }

    fn commit(&self, turn: &Turn, change: SnapshotChange) -> Result<()> {
        self.transactions.edit(Edit::Refresh);
        self.committer.commit_in(turn, Some(&change))
    }

    /// Takes a snapshot that holds every transaction so far, and is durable. Returns its name.
    pub fn take(&self, naming: Naming) -> Result<String> {
        let turn = self.committer.take_turn();
        let (others, created) = (self.list()?, clock::unix_time());
        let name = name_for(naming, created, &others)?;
        if others.len() >= MAX_SNAPSHOTS {
            return Err(Error::Failed(format!(
                "the pool has {MAX_SNAPSHOTS} snapshots, which is the most that it can have\nDelete some first. Nothing was changed."
            )));
        }
        self.commit(&turn, SnapshotChange::Take { name: name.clone(), created }).map(|()| name)
    }

    /// Deletes snapshots. Their space comes back in the background.
    pub fn delete(&self, ids: Vec<SnapshotId>) -> Result<()> {
        self.check_writable()?;
        let turn = self.committer.take_turn();
        self.check_none_is_held(&ids)?;
        // Each reference that was taken from one of them is then in this commit, or in an earlier one.
        self.transactions.hide_snapshots(ids.clone());
        let outcome = self.commit(&turn, SnapshotChange::Delete(ids));
        self.transactions.hide_snapshots(Vec::new());
        outcome
    }

    pub fn set_schedule(&self, schedule: Option<Schedule>) -> Result<()> {
        let keeps_more = schedule.is_some_and(Schedule::has_later_rules);
        self.commit_what_is_kept(&self.committer.take_turn(), SnapshotChange::Schedule(schedule), keeps_more)
    }

    /// Holds snapshots, or releases them.
    pub fn set_held(&self, ids: Vec<SnapshotId>, is_held: bool) -> Result<()> {
        let turn = self.committer.take_turn();
        let all = self.list()?;
        if !ids.iter().all(|&id| all.iter().any(|snapshot| snapshot.id == id)) {
            return Err(Errno::STALE.into());
        }
        self.commit_what_is_kept(&turn, SnapshotChange::SetHeld(ids, is_held), is_held)
    }

    /// If the `change` `keeps_more` than an earlier release would, that release is shut out first.
    fn commit_what_is_kept(&self, turn: &Turn, change: SnapshotChange, keeps_more: bool) -> Result<()> {
        self.check_writable()?;
        let pool = self.pool();
        if keeps_more {
            pool.members.set_keeps_more_snapshots(true);
            self.committer.commit_in(turn, None)?;
            pool.publish_the_features()?;
        }
        self.commit(turn, change)?;
        // The change counts. If this fails, the earlier release only stays shut out for longer.
        if self.update_the_feature(turn).is_ok_and(|has_changed| has_changed)
            && self.committer.commit_in(turn, None).is_ok()
        {
            pool.watch();
        }
        Ok(())
    }

    fn keeps_more(view: &CommitView, all: &[Snapshot]) -> bool {
        view.snapshot_totals().schedule().is_some_and(Schedule::has_later_rules) || all.iter().any(|one| one.is_held)
    }

    /// Has the roster say whether a hold or a later rule is in use. Says whether that has changed it.
    fn update_the_feature(&self, _: &Turn) -> Result<bool> {
        let view = self.transactions.view();
        let keeps_more = Snapshots::keeps_more(&view, &view.snapshots()?);
        Ok(view.pool().members.set_keeps_more_snapshots(keeps_more) != keeps_more)
    }

    /// After a failed command, a crash or a rewind, the roster may be wrong about holds and later rules.
    pub fn correct_the_feature(&self) -> Result<()> {
        let view = self.transactions.view();
        let (pool, is_set) = (view.pool(), view.pool().members.keeps_more_snapshots());
        let may_read = (is_set || pool.settings().rewind) && pool.commits.are_the_drives_awake();
        let all = if may_read { Some(view.snapshots()?) } else { None };
        let known = all.as_deref().or(view.snapshots_at_hand());
        let is_wrong = known.is_some_and(|all| Snapshots::keeps_more(&view, all) != is_set);
        drop(view);
        if is_wrong {
            self.update_the_feature(&self.committer.take_turn())?;
        }
        Ok(())
    }

    /// Why the schedule cannot take the snapshot that is due.
    pub fn obstacle(&self) -> Option<Obstacle> {
        let obstacle = *self.obstacle.lock();
        // Room can be made without a commit, and so without another try.
        let lasts = |obstacle: &Obstacle| *obstacle != Obstacle::Full || is_too_full(&self.transactions);
        obstacle.filter(lasts).filter(|_| self.transactions.view().snapshot_totals().schedule().is_some())
    }

    /// Takes a snapshot out of the schedule's hands, or gives it back.
    pub fn set_scheduled(&self, id: SnapshotId, is_scheduled: bool) -> Result<()> {
        self.commit(&self.committer.take_turn(), SnapshotChange::SetScheduled(id, is_scheduled))
    }

    /// Takes the snapshot that is due, and returns those that have had their time. It does neither if the drives may be asleep:
    /// the commit that wakes them takes it, of the files as they were before.
    pub fn follow_schedule(&self) -> Result<Vec<SnapshotId>> {
        let (view, is_awake) =
            (self.transactions.view(), clock::since(self.transactions.backlog().timeline.last_commit()) < AWAKE);
        let Some(schedule) = view.snapshot_totals().schedule().filter(|_| is_awake) else { return Ok(Vec::new()) };
        let due = scheduled_snapshot(&self.transactions, &view);
        drop(view);
        *self.obstacle.lock() = due.as_ref().err().copied();
        if matches!(due, Ok(Some(_))) {
            self.transactions.edit(Edit::Refresh);
            self.committer.commit().inspect_err(|_| *self.obstacle.lock() = Some(Obstacle::FailedCommit))?;
        }
        let all = self.list()?;
        let own = || all.iter().filter(|snapshot| snapshot.is_scheduled);
        let times: Vec<u64> = own().map(|snapshot| snapshot.created).collect();
        let kept = schedule.keeps(&times, clock::unix_time(), &clock::local_zone());
        Ok(own()
            .zip(kept)
            .filter(|(snapshot, is_kept)| !is_kept && !snapshot.is_held)
            .map(|(snapshot, _)| snapshot.id)
            .collect())
    }
}
