//! Replacing the master key. The labels get the new one, the reshape's pass rewrites all that is under earlier ones, and
//! those are dropped only when the ledger counts no segment under them.

use super::timetable::Timetable;
use crate::backing::SegmentId;
use crate::base::error::Result;
use crate::pool::Roster;
use crate::service::context::Context;

/// What can be read of a lost segment needs its key.
pub fn can_end_rotation(cx: &Context, roster: &Roster) -> bool {
    roster.is_rotating() && !roster.is_reshaping() && !cx.store().commit_view().has_loss()
}

pub fn end_rotation(cx: &Context, timetable: &mut Timetable) -> Result<()> {
    let (pool, store) = (cx.pool(), cx.store());
    // A command that is running may be starting another.
    let _one_at_a_time = cx.lock_the_keys();
    store.compactor.settle()?;
    if store.commit_view().has_segments_before(pool.members.key_epoch()) || pool.members.roster().next_key.is_some() {
        pool.members.start_rewriting();
        return Ok(());
    }
    store.committer.forget_earlier_commits()?;
    // First, so that `status` never shows the rotation as ended before it shows the comparison.
    pool.members.doubt_from(SegmentId::FIRST);
    store.committer.after_commit(|| pool.drop_former_keys().map(|()| pool.commits.discard_log()))?;
    log::info!("all is under the new master key, and the earlier ones no longer count");

    timetable.note_work_done();
    Ok(())
}
