//! The ranges that only snapshots keep: which of them deleting a snapshot frees.

use std::ops::Range;

use crate::base::error::Result;
use crate::store::read::CommitView;
use crate::store::records::{Held, Moment, Snapshot, SnapshotId, Span, ledger_tree};

/// Visits the ranges from `from` on that died before `next` was taken, and were born after `before`, each with its stored bytes.
/// Returns where `visit` has said to stop.
pub fn each_unshared(
    view: &CommitView,
    mut from: Held,
    next: SnapshotId,
    before: Option<&Snapshot>,
    mut visit: impl FnMut(Span, u32) -> bool,
) -> Result<Option<Held>> {
    let ledger = view.ledger();
    while let Some(death) = ledger_tree::next_death(&ledger, from)?.filter(|&death| death < next) {
        let first = if death == from.death { from.start } else { 0 };
        for addresses in Moment::addresses_after(before.map(|before| before.moment)) {
            let mut stop = None;
            ledger_tree::each_held(&ledger, death, addresses.start.max(first)..addresses.end, |span, weight| {
                stop = (!visit(span, weight)).then_some(Held { death, start: span.end() });
                stop.is_none()
            })?;
            if stop.is_some() {
                return Ok(stop);
            }
        }
        from = Held { death: death.next(), start: 0 };
    }
    Ok(None)
}

/// The payload bytes that only a `run` of neighbours among `all` snapshots keeps.
fn kept_only_by(view: &CommitView, all: &[Snapshot], run: Range<usize>) -> Result<u64> {
    let (mut bytes, next) = (0u64, all.get(run.end).map_or(SnapshotId(u64::MAX), |next| next.id));
    each_unshared(view, Held { death: all[run.start].id, start: 0 }, next, all[..run.start].last(), |_, weight| {
        bytes = bytes.saturating_add(weight.into());
        true
    })?;
    Ok(bytes)
}

/// Each snapshot, with the payload bytes that deleting it alone would free.
pub fn snapshots_with_sizes(view: &CommitView) -> Result<Vec<(Snapshot, u64)>> {
    let all = view.snapshots()?;
    (0..all.len()).map(|i| Ok((all[i].clone(), kept_only_by(view, &all, i..i + 1)?))).collect()
}

/// The payload bytes that deleting all of `ids` would free.
pub fn bytes_freed_by(view: &CommitView, ids: &[SnapshotId]) -> Result<u64> {
    let (all, mut start, mut bytes) = (view.snapshots()?, 0, 0u64);
    // A range is kept by snapshots that follow each other, so no two runs share one.
    for run in all.chunk_by(|one, next| ids.contains(&one.id) == ids.contains(&next.id)) {
        if ids.contains(&run[0].id) {
            bytes = bytes.saturating_add(kept_only_by(view, &all, start..start + run.len())?);
        }
        start += run.len();
    }
    Ok(bytes)
}
