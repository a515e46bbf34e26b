//! The view of the commit that a pool was opened at. An earlier commit's ledger does not know where compaction has
//! moved data since, so its head lists those segments.

use std::sync::Arc;

use super::draft::{Books, Draft, Finished};
use super::edits::NewSegment;
use crate::base::error::{Error, Result};
use crate::pool::{Copies, Descriptor, Head, Pool};
use crate::store::read::{Caches, CommitView};
use crate::store::records::{Checkpoint, Opening, Summary};

/// Whether too few shards of a segment are left, as when it has been freed or moved in its turn.
fn is_gone(pool: &Pool, descriptor: &Descriptor) -> bool {
    pool.segments.presence(descriptor).lacking().len() > descriptor.params.can_lose()
}

/// Whether a copy of each of the commit's metadata segments is at hand, but for those that it knows to be lost.
fn has_its_metadata(view: &CommitView) -> Result<bool> {
    let is_at_hand = |copy: &Descriptor| view.pool().segments.presence(copy).holders.len() >= copy.params.k();
    for copy in view.metadata_segments()?.iter().filter(|copy| !is_at_hand(copy)) {
        if !view.copies_of(copy)?.iter().any(is_at_hand) && !view.is_lost(copy)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The refusal ends the search for a commit: an older one would not be what `--read-only` has shown.
fn only_for_reading(pool: &Pool, lacking: &'static str) -> Error {
    if !pool.members.denied_paths().is_empty() {
        // The opening then names the permission that is lacking.
        return Error::Unreadable(lacking);
    }
    Error::TooFew(format!(
        "the earlier commit lacks {lacking}, and so opens only for reading\nAttach any backings that are missing. Otherwise mount with --read-only --rewind to see what is left, or mend the\npool with `regenfs repair --salvage`. Nothing was changed."
    ))
}

/// Refuses to write on from an earlier commit that lacks some of its metadata, since that would delete what a salvage needs.
pub fn check_rewind(view: &CommitView) -> Result<()> {
    let pool = view.pool();
    if !pool.members.has_rewound() || pool.settings().read_only || has_its_metadata(view).unwrap_or(false) {
        return Ok(());
    }
    Err(only_for_reading(pool, "part of its metadata"))
}

pub fn open_view(pool: &Arc<Pool>, caches: &Arc<Caches>) -> Result<CommitView> {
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
    for descriptor in &moved_to {
        let read =
            pool.segments.with_frames(descriptor.clone()).and_then(|whole| Ok((Summary::of(pool, &whole)?, whole)));
        match read {
            Ok((summary, whole)) => {
                draft.redirect(&NewSegment::new(Copies::single(whole), summary.spans()))?;
                // What it holds of the commits that are given up lies at addresses that will be given out again.
                draft.disown_from(descriptor.id, data_end)?;
                writers.push(summary.opening);
            }
            Err(_) if pool.settings().read_only || is_gone(pool, descriptor) => {}
            // A commit without it would make leftovers of its shards.
            Err(_) => return Err(only_for_reading(pool, "some of its data")),
        }
    }
    let Finished { changes, totals, snapshots, .. } = draft.finish()?;
    let mut checkpoint = Checkpoint { totals, snapshots, ..view.checkpoint().clone() };
    checkpoint.earlier.note_moves(&Vec::from_iter(&moved_to));
    for id in writers {
        if checkpoint.openings.iter().all(|known| known.id != id) {
            checkpoint.openings.push(Opening { id, data_end });
        }
    }
    Ok(view.amended(changes, checkpoint))
}
