//! The snapshot that a commit takes of the one before it, because the schedule says so.

use crate::base::clock;
use crate::store::read::CommitView;
use crate::store::records::{MAX_SNAPSHOTS, Schedule, Snapshot};
use crate::store::transactions::Transactions;

/// With less free, a scheduled snapshot would keep just what the owner is deleting to make room.
const NEARLY_FULL: u64 = 2 << 20;

/// Why a snapshot that is due is not taken.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Obstacle {
    Full,
    TooMany,
    UnreadableList,
    FailedCommit,
}

pub fn is_too_full(transactions: &Transactions) -> bool {
    transactions.free_bytes() < NEARLY_FULL
}

/// The snapshot of `view` that the schedule asks for now, if it asks for one. No commit fails for its sake.
pub fn scheduled_snapshot(transactions: &Transactions, view: &CommitView) -> Result<Option<Snapshot>, Obstacle> {
    let (totals, moment, now) = (view.snapshot_totals(), view.checkpoint().moment(), clock::unix_time());
    let is_due = |schedule: Schedule| schedule.is_due(totals.last_scheduled, now, &clock::local_zone());
    if !totals.schedule().is_some_and(is_due) || moment.files.is_none() {
        return Ok(None);
    }
    let all = view.snapshots().map_err(|_| Obstacle::UnreadableList)?;
    // One that was made by hand is no substitute, since it may be deleted at any time.
    if all.iter().rfind(|other| other.is_scheduled).is_some_and(|last| last.moment.files == moment.files) {
        return Ok(None);
    }
    // The last place is left for one that is made by hand.
    if totals.count as usize + 1 >= MAX_SNAPSHOTS {
        return Err(Obstacle::TooMany);
    } else if is_too_full(transactions) {
        return Err(Obstacle::Full);
    }
    let name = Snapshot::free_name(&Snapshot::time_as_a_name(now), &all);
    Ok(Some(Snapshot { is_scheduled: true, ..Snapshot::new(name, now, moment) }))
}
