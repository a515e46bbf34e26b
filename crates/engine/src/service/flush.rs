//! Makes a pool ready to be closed.

use super::context::Context;
use super::maintenance::Maintenance;
use crate::base::error::Result;

/// Makes everything durable, and frees what can be freed quickly.
pub fn flush(cx: &Context, maintenance: &Maintenance) -> Result<()> {
    let store = cx.store();
    if !cx.pool().may_commit() {
        return Ok(());
    }
    maintenance.examine_the_last_suspects(cx);
    // What the log holds is safe without a commit, and so is a roster that merely counts errors.
    store.commit().or_else(|error| if store.transactions.is_durable() { Ok(()) } else { Err(error) })?;
    store.deleter.delete_dead_briefly();
    cx.pool().commits.discard_log();
    Ok(())
}
