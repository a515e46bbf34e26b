//! The view of the commit that a pool was opened at. An earlier commit's ledger does not know where compaction has
//! moved data since, so its head lists those segments.

use std::sync::Arc;

use super::draft::{Books, Draft, Finished};
use super::edits::NewSegment;
use crate::backing::SegmentId;
use crate::base::error::{Error, Result};
use crate::pool::{Copies, Descriptor, Head, Pool, Presence};
use crate::store::read::{Caches, CommitView};
use crate::store::records::{Checkpoint, Opening, Summary};

const BATCH: usize = 512;

/// Whether too few shards of a segment are left, as when it has been freed or moved in its turn.
fn is_gone(pool: &Pool, descriptor: &Descriptor) -> bool {
    let Presence { holders, answered } = pool.segments.presence(descriptor);
    (answered - holders).len() > descriptor.params.can_lose()
}

/// A commit that was not kept may have had some of its metadata freed. To write on from there would give up more than a
/// salvage does, and delete what that needs.
fn check_that_the_metadata_is_left(view: &CommitView) -> Result<()> {
    let (pool, mut from) = (view.pool(), Some(SegmentId::FIRST));
    while let Some(start) = from {
        let batch = view.segments(start, None, BATCH)?;
        for copy in batch.iter().filter(|copy| copy.purpose.is_metadata() && is_gone(pool, copy)) {
            if view.segment(copy.id.twin())?.is_none_or(|twin| is_gone(pool, &twin)) && !view.is_lost(copy)? {
                return Err(Error::Unreadable("its metadata"));
            }
        }
        from = batch.get(BATCH - 1).and_then(|last| last.id.next());
    }
    Ok(())
}

pub fn open_view(pool: &Arc<Pool>, caches: &Arc<Caches>) -> Result<CommitView> {
    let view = view_with_moves(pool, caches)?;
    if pool.members.has_rewound() && !pool.settings().read_only {
        check_that_the_metadata_is_left(&view)?;
    }
    Ok(view)
}

fn view_with_moves(pool: &Arc<Pool>, caches: &Arc<Caches>) -> Result<CommitView> {
    let Some(Head { copies, moved_to }) = pool.commits.head() else {
        return Ok(CommitView::new(pool.clone(), caches.clone(), Checkpoint::blank()));
    };
    let checkpoint = Checkpoint::read(pool, copies).map_err(|_| Error::Unreadable("its checkpoint"))?;
    let view = CommitView::new(pool.clone(), caches.clone(), checkpoint);
    if moved_to.is_empty() {
        return Ok(view);
    }
    // Wrong books must not keep the pool from opening.
    let mut draft = Draft::new(&view, Books::Doubted);
    let (data_end, mut writers) = (view.checkpoint().data_end, Vec::new());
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
    let mut checkpoint = Checkpoint { totals, snapshots, ..view.checkpoint().clone() };
    for id in writers {
        if checkpoint.openings.iter().all(|known| known.id != id) {
            checkpoint.openings.push(Opening { id, data_end });
        }
    }
    Ok(view.amended(changes, checkpoint))
}
