//! Gives space back, and follows the schedule of snapshots. It keeps out of the way of programs.

use std::time::Duration;

use super::context::{Context, TICK};
use crate::base::buffer::Buffer;
use crate::base::error::Result;
use crate::base::sabotage::Bug;
use crate::base::{clock, sabotage};
use crate::store::Urgency;

/// A pool that has not been changed for this long is idle.
const IDLE: Duration = Duration::from_millis(1500);
/// Programs that only read put that off for at most this long.
const READERS_FIRST: Duration = Duration::from_secs(30);
/// After this long, it is worth gathering the files that were written in pieces.
const RESTED: Duration = Duration::from_secs(10);

pub fn run_tidying(cx: &Context) {
    let (mut activity, mut active_at, mut trimmed, mut busy) = (0, clock::now(), false, false);
    let mut used_at = active_at;
    while cx.pause(if busy { Duration::ZERO } else { TICK }) {
        if cx.store().transactions.activity() != activity {
            used_at = clock::now();
        }
        let unchanged = clock::since(cx.store().transactions.last_change());
        let outcome = tidy(cx, unchanged > IDLE && (clock::since(used_at) > IDLE || unchanged > READERS_FIRST));
        busy = outcome.inspect_err(|error| log::debug!("cannot tidy up: {error}")).unwrap_or(false);
        let has_dropped = cx.store().ahead().drop_abandoned_chunks();
        if std::mem::replace(&mut activity, cx.store().transactions.activity()) != activity
            || busy
            || has_dropped
            || cx.findings().work.task().is_some()
        {
            (active_at, trimmed) = (clock::now(), false);
        } else if clock::since(active_at) > 4 * IDLE && !std::mem::replace(&mut trimmed, true) {
            Buffer::trim();
        }
    }
}

/// One step of giving space back. Says whether there may be more to do at once.
pub fn tidy(cx: &Context, idle: bool) -> Result<bool> {
    let (store, pool) = (cx.store(), cx.pool());
    pool.members.check_writable()?;
    // An unmount would have to wait for the work of an idle pool, which takes minutes over a slow line.
    let idle = idle && !store.transactions.is_closed();
    store.snapshots.correct_the_feature().unwrap_or_else(|error| log::debug!("cannot look for holds: {error}"));
    follow_schedule(cx).unwrap_or_else(|error| log::debug!("cannot follow the schedule of snapshots: {error}"));
    // Freeing more only helps once the drives have caught up with deleting.
    let has_deleted = store.deleter.delete_dead();
    if (has_deleted && store.deleter.has_a_backlog()) || cx.fs().reap_some()? {
        return Ok(true);
    }
    if idle {
        pool.commits.discard_log();
    }
    // What is rewritten while a member is away has to be repaired when it returns.
    let is_whole = (pool.members.roster().active() - pool.members.writable()).is_empty();
    let has_rested =
        idle && !store.transactions.has_changes() && clock::since(store.transactions.last_change()) > RESTED;
    if is_whole && (store.compactor.make_twins()? || (has_rested && cx.fs().gather_some()?)) {
        return Ok(true);
    }
    Ok(store.compactor.compact(if idle && is_whole && !sabotage::is_on(Bug::NeverCompacts) {
        Urgency::Idle
    } else {
        Urgency::Busy
    })? || has_deleted)
}

/// Takes the snapshot that is due, and deletes those that have had their time.
fn follow_schedule(cx: &Context) -> Result<()> {
    let expired = cx.store().snapshots.follow_schedule()?;
    if expired.is_empty() || cx.fs().is_restoring() { Ok(()) } else { cx.fs().delete_snapshots(expired) }
}
