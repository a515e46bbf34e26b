//! The ranges that only snapshots keep: which of them deleting a snapshot frees.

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

/// Each snapshot, with the payload bytes that deleting it alone would free.
pub fn snapshots_with_sizes(view: &CommitView) -> Result<Vec<(Snapshot, u64)>> {
    let all = view.snapshots()?;
    let with_size = |(i, snapshot): (usize, &Snapshot)| {
        let (mut bytes, next) = (0u64, all.get(i + 1).map_or(SnapshotId(u64::MAX), |next| next.id));
        each_unshared(view, Held { death: snapshot.id, start: 0 }, next, all[..i].last(), |_, weight| {
            bytes = bytes.saturating_add(weight.into());
            true
        })?;
        Ok((snapshot.clone(), bytes))
    };
    all.iter().enumerate().map(with_size).collect()
}
