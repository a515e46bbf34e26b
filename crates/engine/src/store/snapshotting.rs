//! Taking, deleting and scheduling snapshots. Each is one commit, and is not tried again if that fails.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::fresh::Edit;
use super::schedule::Schedule;
use super::snapshot::{MAX_SNAPSHOTS, Snapshot, SnapshotChange, SnapshotId};
use super::state::Store;
use crate::base::error::{Error, Result};
use crate::base::names::shown;
use crate::base::{calendar, clock};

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

impl Store {
    /// Oldest first.
    pub fn snapshots(&self) -> Result<Arc<[Snapshot]>> {
        self.commit_view().snapshots()
    }

    fn commit_snapshots(&self, committing: &MutexGuard<()>, change: SnapshotChange) -> Result<()> {
        self.edit(Edit::Refresh);
        self.commit_with(committing, Some(&change))
    }

    /// It holds every transaction so far, and is durable. Returns its name.
    pub fn take_snapshot(&self, naming: Naming) -> Result<String> {
        let committing = self.committing.lock();
        let (others, created) = (self.snapshots()?, clock::unix_time());
        let name = name_for(naming, created, &others)?;
        if others.len() >= MAX_SNAPSHOTS {
            return Err(Error::Failed(format!(
                "the pool has {MAX_SNAPSHOTS} snapshots, which is the most that it can have\nDelete some first. Nothing was changed."
            )));
        }
        self.commit_snapshots(&committing, SnapshotChange::Take { name: name.clone(), created }).map(|()| name)
    }

    /// Their space comes back in the background.
    pub fn delete_snapshots(&self, ids: Vec<SnapshotId>) -> Result<()> {
        self.pool.members.check_writable()?;
        let committing = self.committing.lock();
        // Each reference that was taken from one of them is then in this commit, or in an earlier one.
        self.state.lock().vanishing = ids.clone();
        let outcome = self.commit_snapshots(&committing, SnapshotChange::Delete(ids));
        self.state.lock().vanishing.clear();
        outcome
    }

    pub fn set_schedule(&self, schedule: Option<Schedule>) -> Result<()> {
        self.pool.members.check_writable()?;
        self.commit_snapshots(&self.committing.lock(), SnapshotChange::Schedule(schedule))
    }

    /// Takes the snapshot that is due, and returns those that have had their time. It does neither if the drives may be asleep:
    /// the commit that wakes them takes it, of the files as they were before.
    pub fn follow_schedule(&self) -> Result<Vec<SnapshotId>> {
        let (view, is_awake) = (self.commit_view(), clock::since(self.state.lock().last_commit) < AWAKE);
        let Some(schedule) = view.snapshot_totals().schedule.filter(|_| is_awake) else { return Ok(Vec::new()) };
        let is_due = self.scheduled_snapshot(&view).is_some();
        drop(view);
        if is_due {
            self.edit(Edit::Refresh);
            self.commit()?;
        }
        let all = self.snapshots()?;
        let own = || all.iter().filter(|snapshot| snapshot.is_scheduled);
        let times: Vec<u64> = own().map(|snapshot| snapshot.created).collect();
        let kept = schedule.keeps(&times, clock::unix_time(), &calendar::local_zone());
        Ok(own().zip(kept).filter(|(_, is_kept)| !is_kept).map(|(snapshot, _)| snapshot.id).collect())
    }
}
