//! The snapshot that a commit takes of the one before it, because the schedule says so.

use crate::base::clock;
use crate::store::read::CommitView;
use crate::store::records::{MAX_SNAPSHOTS, Snapshot};
use crate::store::transactions::Transactions;

/// With less free, a scheduled snapshot would keep just what the owner is deleting to make room.
const NEARLY_FULL: u64 = 2 << 20;

/// The snapshot of `view` that the schedule asks for now. No commit fails for its sake.
pub fn scheduled_snapshot(transactions: &Transactions, view: &CommitView) -> Option<Snapshot> {
    let (totals, moment, now) = (view.snapshot_totals(), view.checkpoint().moment(), clock::unix_time());
    let is_due = totals.schedule?.is_due(totals.last_scheduled, now, &clock::local_zone()) && moment.files.is_some();
    // The last place is left for one that is made by hand.
    if !is_due || totals.count as usize + 1 >= MAX_SNAPSHOTS || transactions.free_bytes() < NEARLY_FULL {
        return None;
    }
    let all = view.snapshots().ok()?;
    // One that was made by hand is no substitute, since it may be deleted at any time.
    if all.iter().rfind(|other| other.is_scheduled).is_some_and(|last| last.moment.files == moment.files) {
        return None;
    }
    let name = Snapshot::free_name(&Snapshot::time_as_a_name(now), &all);
    Some(Snapshot { is_scheduled: true, ..Snapshot::new(name, now, moment) })
}
