//! Taking, deleting and scheduling snapshots. Each is one commit, and is not tried again if that fails.

use std::sync::Arc;
use std::time::Duration;

use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::base::names::shown;
use crate::store::commit::{Committer, Turn, scheduled_snapshot};
use crate::store::ledger::{Edit, snapshots_with_sizes};
use crate::store::records::{MAX_SNAPSHOTS, Schedule, Snapshot, SnapshotChange, SnapshotId};
use crate::store::transactions::Transactions;

/// For this long after a commit, the drives are taken to be spinning.
const AWAKE: Duration = Duration::from_secs(60);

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
}

impl Snapshots {
    pub(super) fn new(transactions: Arc<Transactions>, committer: Arc<Committer>) -> Snapshots {
        Snapshots { transactions, committer }
    }

    /// The snapshots of the latest commit, oldest first.
    pub fn list(&self) -> Result<Arc<[Snapshot]>> {
        self.transactions.view().snapshots()
    }

    /// Each snapshot, with the payload bytes that deleting it alone would free.
    pub fn list_with_sizes(&self) -> Result<Vec<(Snapshot, u64)>> {
        snapshots_with_sizes(&self.transactions.view())
    }

    fn check_writable(&self) -> Result<()> {
        self.transactions.view().pool().members.check_writable()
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
        // Each reference that was taken from one of them is then in this commit, or in an earlier one.
        self.transactions.hide_snapshots(ids.clone());
        let outcome = self.commit(&turn, SnapshotChange::Delete(ids));
        self.transactions.hide_snapshots(Vec::new());
        outcome
    }

    pub fn set_schedule(&self, schedule: Option<Schedule>) -> Result<()> {
        self.check_writable()?;
        self.commit(&self.committer.take_turn(), SnapshotChange::Schedule(schedule))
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
        let Some(schedule) = view.snapshot_totals().schedule.filter(|_| is_awake) else { return Ok(Vec::new()) };
        let is_due = scheduled_snapshot(&self.transactions, &view).is_some();
        drop(view);
        if is_due {
            self.transactions.edit(Edit::Refresh);
            self.committer.commit()?;
        }
        let all = self.list()?;
        let own = || all.iter().filter(|snapshot| snapshot.is_scheduled);
        let times: Vec<u64> = own().map(|snapshot| snapshot.created).collect();
        let kept = schedule.keeps(&times, clock::unix_time(), &clock::local_zone());
        Ok(own().zip(kept).filter(|(_, is_kept)| !is_kept).map(|(snapshot, _)| snapshot.id).collect())
    }
}
