//! The view of the commit that a pool was opened at. An earlier commit's ledger does not know where compaction has
//! moved data since, so its head lists those segments.

use std::sync::Arc;

use super::caches::Caches;
use super::checkpoint::{Checkpoint, Opening};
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
    let (mut draft, data_end, mut writers) = (Draft::new(&view), view.checkpoint.data_end, Vec::new());
    for descriptor in moved_to {
        let read =
            pool.segments.with_frames(descriptor.clone()).and_then(|whole| Ok((Summary::of(pool, &whole)?, whole)));
        match read {
            Ok((summary, whole)) => {
                draft.redirect(&NewSegment::new(Copies::single(whole), summary.spans()))?;
                // What it holds of the commits that are given up lies at addresses that will be given out again.
                draft.disown_from(descriptor.id, data_end)?;
                writers.push(summary.opening);
            }
            Err(_) if pool.settings().read_only || is_gone(pool, &descriptor) => {}
            // A commit without it would make leftovers of its shards.
            Err(_) => return Err(Error::Incomplete),
        }
    }
    let Finished { changes, totals, snapshots, .. } = draft.finish()?;
    (view.unmerged, view.checkpoint.totals, view.checkpoint.snapshots) = (Some(changes), totals, snapshots);
    for id in writers {
        if view.checkpoint.openings.iter().all(|known| known.id != id) {
            view.checkpoint.openings.push(Opening { id, data_end });
        }
    }
    Ok(view)
}
