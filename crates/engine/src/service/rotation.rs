//! Replacing the master key. The labels get the new one, the reshape's pass rewrites all that is under earlier ones, and
//! those are dropped only when the ledger counts no segment under them.

use super::agenda::Agenda;
use super::state::Service;
use crate::backing::SegmentId;
use crate::base::error::{Error, Result};
use crate::crypto::Recipient;
use crate::pool::Roster;

/// Each takes two seconds.
const WAITS_FOR_READERS: usize = 30;

impl Service {
    /// One that is under way goes on, unless someone who has been shut out knows its key too.
    pub(super) fn start_rotation(&self, recipients: Vec<Recipient>) -> Result<()> {
        let (pool, roster) = (self.pool(), self.pool().members.roster());
        self.check_quorum_for_keys()?;
        self.check_no_salvage_waits()?;
        if roster.next_key.is_some()
            || (roster.is_rotating() && roster.sharing.vault().is_some_and(|vault| !vault.has_dropped_a_key))
        {
            return Ok(());
        }
        self.fs.store().after_commit(|| pool.rotate(recipients))
    }

    /// What can be read of a lost segment needs its key.
    pub(super) fn can_end_rotation(&self, roster: &Roster) -> bool {
        roster.is_rotating() && !roster.is_reshaping() && !self.fs.store().commit_view().has_loss()
    }

    pub(super) fn end_rotation(&self, agenda: &mut Agenda) -> Result<()> {
        let (pool, store) = (self.pool(), self.fs.store());
        // A command that is running may be starting another.
        let _one_at_a_time = self.changing_keys.lock();
        store.settle()?;
        if store.commit_view().has_segments_before(pool.members.key_epoch()) || pool.members.roster().next_key.is_some()
        {
            pool.members.start_rewriting();
            return Ok(());
        }
        store.forget_earlier_commits()?;
        // First, so that `status` never shows the rotation as ended before it shows the comparison.
        pool.members.doubt_from(SegmentId::FIRST);
        store.after_commit(|| pool.drop_former_keys().map(|()| pool.commits.discard_log()))?;
        log::info!("all is under the new master key, and the earlier ones no longer count");

        (agenda.progressed, agenda.wants_round) = (true, true);
        Ok(())
    }

    /// Returns when the backings that are here hold nothing under an earlier key.
    pub(super) fn wait_for_rotation(&self) -> Result<()> {
        let (pool, store) = (self.pool(), self.fs.store());
        self.wait_for_maintenance();
        if self.board.lock().stopping {
            return Err(Error::Failed("the pool was unmounted; the rotation goes on at the next mount".into()));
        }
        if pool.members.roster().is_rotating() {
            return Err(self.unfinished("some data is still under the old key, which therefore still counts"));
        }
        if !(0..WAITS_FOR_READERS).any(|_| store.outlast_readers()) {
            return Err(Error::Failed(
                "all is under the new key, but a read that is held up keeps some old shards\nThey go when it ends. `regenfs status` shows whether a backing hangs.".into(),
            ));
        }
        while store.delete_dead() {}
        store.after_commit(|| {
            pool.commits.discard_log();
            Ok(())
        })
    }
}
