//! `key rotate`: starts to replace the master key, and waits for maintenance to finish that.

use super::refusal::{check_may_rewrite, check_quorum_for_keys, unfinished};
use crate::base::error::{Error, Result};
use crate::crypto::Recipient;
use crate::service::context::Context;

/// Each wait takes four seconds.
const WAITS_FOR_READERS: usize = 15;

/// One that is under way goes on, unless someone who has been shut out knows its key too.
pub fn start_rotation(cx: &Context, recipients: Vec<Recipient>) -> Result<()> {
    let (pool, roster) = (cx.pool(), cx.pool().members.roster());
    check_quorum_for_keys(cx)?;
    check_may_rewrite(cx)?;
    if roster.next_key.is_some()
        || (roster.is_rotating() && roster.sharing.vault().is_some_and(|vault| !vault.has_dropped_a_key))
    {
        return Ok(());
    }
    cx.store().committer.after_commit(|| pool.rotate(recipients))
}

/// Returns when the backings that are here hold nothing under an earlier key.
pub fn wait_for_rotation(cx: &Context) -> Result<()> {
    let (pool, store) = (cx.pool(), cx.store());
    cx.wait_for_maintenance();
    if cx.is_stopping() {
        return Err(Error::Failed("the pool was unmounted; the rotation goes on at the next mount".into()));
    }
    if pool.members.roster().is_rotating() {
        return Err(unfinished(cx, "some data is still under the old key, which therefore still counts"));
    }
    if !(0..WAITS_FOR_READERS).any(|_| store.deleter.dislodge_readers()) {
        return Err(Error::Failed(
            "all is under the new key, but a read that is held up keeps some old shards\nThey go when it ends. `regenfs status` shows whether a backing hangs.".into(),
        ));
    }
    while store.deleter.delete_dead() {}
    store.committer.after_commit(|| {
        pool.commits.discard_log();
        Ok(())
    })
}
