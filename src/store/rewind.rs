//! The view of the commit that a pool was opened at. An earlier commit's ledger does not know where compaction has
//! moved data since, so its head lists those segments.

use std::sync::Arc;

use super::caches::Caches;
use super::checkpoint::Checkpoint;
use super::commit_view::CommitView;
use super::draft::{Draft, Finished};
use super::fresh::NewSegment;
use super::summary::Summary;
use crate::base::error::{Error, Result};
use crate::pool::{Copies, Descriptor, Head, Pool, Presence};

/// As it is if it has been freed or moved in its turn.
fn is_gone(pool: &Pool, descriptor: &Descriptor) -> bool {
    let Presence { holders, answered } = pool.segments.presence(descriptor);
    (answered - holders).len() > descriptor.params.can_lose()
}

pub fn open_view(pool: &Arc<Pool>, caches: &Arc<Caches>) -> Result<CommitView> {
    let Some(Head { copies, moved_to }) = pool.commits.head() else {
        return Ok(CommitView::new(pool.clone(), caches.clone(), Checkpoint::blank()));
    };
    let checkpoint = Checkpoint::read(pool, copies).map_err(|_| Error::Unreadable("its checkpoint"))?;
    let mut view = CommitView::new(pool.clone(), caches.clone(), checkpoint);
    if moved_to.is_empty() {
        return Ok(view);
    }
    let mut draft = Draft::new(&view);
    for descriptor in moved_to {
        let read =
            pool.segments.with_frames(descriptor.clone()).and_then(|whole| Ok((Summary::of(pool, &whole)?, whole)));
        match read {
            Ok((summary, whole)) => draft.redirect(&NewSegment::new(Copies::single(whole), summary.spans()))?,
            Err(_) if pool.settings().read_only || is_gone(pool, &descriptor) => {}
            // A commit without it would make leftovers of its shards.
            Err(_) => return Err(Error::Incomplete),
        }
    }
    let Finished { changes, totals, snapshots, .. } = draft.finish()?;
    (view.unmerged, view.checkpoint.totals, view.checkpoint.snapshots) = (Some(changes), totals, snapshots);
    Ok(view)
}
