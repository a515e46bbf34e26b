//! The view of the commit that a pool was opened at. An earlier commit's ledger does not know where compaction has
//! moved data since, so its head lists those segments.

use std::sync::Arc;

use super::checkpoint::Checkpoint;
use super::commit_view::CommitView;
use super::draft::{Draft, Finished};
use super::fresh::NewSegment;
use super::summary::Summary;
use crate::base::error::{Error, Result};
use crate::meta::PageCache;
use crate::pool::{Copies, Descriptor, Head, Pool, Presence};

/// As it is if it has been freed or moved in its turn.
fn is_gone(pool: &Pool, descriptor: &Descriptor) -> bool {
    let Presence { holders, answered } = pool.segments.presence(descriptor);
    (answered - holders).len() > descriptor.params.can_lose()
}

pub fn open_view(pool: &Arc<Pool>, pages: &Arc<PageCache>) -> Result<CommitView> {
    let Some(Head { copies, moved_to }) = pool.commits.head() else {
        return Ok(CommitView::new(pool.clone(), pages.clone(), Checkpoint::blank()));
    };
    let checkpoint = Checkpoint::read(pool, copies).map_err(|_| Error::Unreadable("its checkpoint"))?;
    let mut view = CommitView::new(pool.clone(), pages.clone(), checkpoint);
    if moved_to.is_empty() {
        return Ok(view);
    }
    let mut draft = Draft::new(&view);
    for descriptor in moved_to {
        let stripe = pool.segments.stripe(descriptor);
        match Summary::read(stripe.descriptor.len, |offset, into| pool.segments.read(&stripe, offset, into)) {
            Ok(summary) => draft.redirect(&NewSegment::new(Copies::single(stripe.descriptor), summary.spans()))?,
            Err(_) if pool.settings().read_only || is_gone(pool, &stripe.descriptor) => {}
            // A commit without it would make leftovers of its shards.
            Err(_) => return Err(Error::Incomplete),
        }
    }
    let Finished { changes, totals, .. } = draft.finish()?;
    (view.unmerged, view.checkpoint.totals) = (Some(changes), totals);
    Ok(view)
}
