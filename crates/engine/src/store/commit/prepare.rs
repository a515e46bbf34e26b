//! The segments of a commit: the files tree, and then the ledger with the checkpoint.

use std::collections::HashSet;

use super::files_pages::{FilesPages, WrittenPages};
use super::ledger_pages::{LedgerPages, MovingPages, WrittenLedger};
use crate::backing::SegmentId;
use crate::base::error::{Result, invariant};
use crate::meta;
use crate::pool::{Descriptor, MemberId, Purpose, Term};
use crate::store::ledger::{Books, Correction, Draft, Edit, Finished, Fresh, NewSegment, corrected, set_holder};
use crate::store::read::CommitView;
use crate::store::records::{
    Checkpoint, EarlierCommits, HistoryChange, Kept, LedgerSegment, Moment, Opening, Snapshot, SnapshotChange, Span,
};
use crate::store::transactions::Batch;

/// So many bytes of earlier commits may be kept for each live byte. A pool that has been emptied thus keeps next to nothing.
const KEPT_FOR_A_BYTE: u64 = 32;

/// What is to be committed.
#[derive(Clone)]
pub struct Frozen<'a> {
    pub batch: &'a Batch,
    /// The segments of new data. They are durable, and end at `data_end`.
    pub data: Vec<NewSegment>,
    pub data_end: u64,
    pub term: Term,
    pub opening: u64,
    pub is_detached: bool,
    pub books: Books,
    pub snapshots: Option<&'a SnapshotChange>,
    /// A snapshot of the commit before.
    pub scheduled: Option<Snapshot>,
    pub history: Option<&'a HistoryChange>,
}

/// A commit whose segments are durable.
pub struct Prepared {
    pub checkpoint: Checkpoint,
    pub dead: Vec<(MemberId, SegmentId)>,
    /// The segments that have died as a whole.
    pub gone: Vec<SegmentId>,
    /// See [`Finished::no_longer_lost`].
    pub no_longer_lost: Vec<SegmentId>,
    pub replaced_pages: Vec<meta::Pointer>,
    /// The new segments of pages, which stay reserved until the new view lists them.
    pub segments: Vec<Fresh>,
}

/// Writes the segments of the commit that follows `view`. If it fails, it deletes them again.
pub fn prepare(view: &CommitView, frozen: Frozen, moving_pages: &MovingPages) -> Result<Prepared> {
    let (before, batch, data_end) = (view.checkpoint(), frozen.batch, frozen.data_end);
    check_addresses(&frozen.data, before.data_end..data_end)?;
    let mut pages = FilesPages::new(view, frozen.opening);
    let files = meta::merge(before.files, batch.files(), &mut pages)?;
    let WrittenPages { mut output, end: pages_end, released } = pages.finish()?;

    let (mut draft, mut segments) = (Draft::new(view, frozen.books), before.segments.clone());
    let is_asked_for =
        |name: &str| matches!(frozen.snapshots, Some(SnapshotChange::Take { name: asked, .. }) if asked == name);
    if let Some(snapshot) = frozen.scheduled.clone().filter(|snapshot| !is_asked_for(&snapshot.name)) {
        draft.take_snapshot(snapshot)?;
    }
    frozen.data.iter().chain(output.written()).try_for_each(|new| draft.add(new, None))?;
    for edit in batch.edits() {
        if let Edit::Found { record, span, offset, holder } = edit {
            draft.refer_to_found(record, *span, *offset, *holder)?;
        }
    }
    batch.references().iter().try_for_each(|&(span, gained)| draft.refer(span, gained))?;
    released.iter().try_for_each(|page| draft.refer(Span::of_page(page), false))?;
    let strays = apply_edits(batch.edits(), &mut draft, &mut segments)?;
    if let Some(change) = frozen.snapshots {
        change_snapshots(change, Moment { files, data_end, pages_end }, &mut draft)?;
    }
    frozen.history.inspect(|change| draft.change_the_history(change));
    let Finished { changes, totals, snapshots, dead: [mut dead, mut replaced], no_longer_lost } = draft.finish()?;

    let mut ledger = LedgerPages::new(view, segments, frozen.books, moving_pages);
    let root = meta::merge(before.ledger, &changes, &mut ledger)?;
    let WrittenLedger { output: mut head, segments, emptied } = ledger.finish()?;
    replaced.extend(emptied.iter().flat_map(|segment| segment.copies.iter().cloned()));
    let live = totals.kinds.iter().fold(0u64, |sum, kind| sum.saturating_add(kind.live));
    let head_live = head.unwritten_len();
    let mut checkpoint = Checkpoint {
        files,
        ledger: root,
        data_end,
        pages_end,
        totals,
        segments,
        head_live,
        term: frozen.term,
        openings: before.openings_with(Opening { id: frozen.opening, data_end }),
        earlier: next_earlier_commits(view, &frozen, live, replaced, &mut dead),
        snapshots,
    };

    let gone = dead.iter().map(|descriptor| descriptor.id).collect();
    let dead: Vec<_> = dead.iter().flat_map(Descriptor::shards).chain(strays).collect();
    check_checkpoint(&checkpoint, &dead)?;

    // Half of a salvaged pool must never be taken for its newest commit.
    let copies = head.end_with(&checkpoint, if frozen.is_detached { Purpose::Ledger } else { Purpose::Head })?;
    checkpoint.segments.push(LedgerSegment::new(copies, head_live));
    let segments = output.keep().chain(head.keep()).collect();
    Ok(Prepared { checkpoint, dead, gone, no_longer_lost, replaced_pages: released, segments })
}

/// The new data has to fill the addresses that have been given out, each once.
fn check_addresses(data: &[NewSegment], given_out: std::ops::Range<u64>) -> Result<()> {
    let mut spans: Vec<Span> = data.iter().flat_map(|segment| &segment.spans).copied().collect();
    spans.sort_unstable_by_key(|span| span.start);
    let end = spans.iter().try_fold(given_out.start, |end, span| (span.start == end).then(|| span.end()));
    invariant(end == Some(given_out.end), || format!("the new segments do not hold just the addresses {given_out:?}"))
}

/// A checkpoint has to be one that can be read back, and must need none of the shards that its commit deletes.
fn check_checkpoint(checkpoint: &Checkpoint, dead: &[(MemberId, SegmentId)]) -> Result<()> {
    invariant(checkpoint.is_valid(), || "the new checkpoint is malformed".into())?;
    let own: HashSet<_> =
        checkpoint.segments.iter().flat_map(|segment| segment.copies.iter()).flat_map(Descriptor::shards).collect();
    dead.iter().try_for_each(|shard @ (_, id)| {
        invariant(!own.contains(shard), || format!("segment {id:?} is to be deleted, and holds pages of the ledger"))
    })
}

/// Keeps the metadata that is being `replaced`, if there is room, and adds to `dead` what is not kept.
fn next_earlier_commits(
    view: &CommitView,
    frozen: &Frozen,
    live: u64,
    replaced: Vec<Descriptor>,
    dead: &mut Vec<Descriptor>,
) -> EarlierCommits {
    let (pool, before) = (view.pool(), view.checkpoint());
    let Some(earlier) = pool.commits.as_earlier() else {
        dead.extend(replaced);
        return EarlierCommits::default();
    };
    let (edits, room) = (frozen.batch.edits(), pool.segments.room());
    // An earlier ledger would look for shards where they no longer are.
    let forgets = frozen.is_detached || edits.iter().any(|edit| matches!(edit, Edit::Placed(..) | Edit::ForgetEarlier));
    let room = if forgets {
        0
    } else {
        (room.free.saturating_sub(room.reserve) / 8).min(live.saturating_mul(KEPT_FOR_A_BYTE))
    };
    let copies = edits.iter().filter_map(Edit::copy).map(|copy| &*copy.descriptor);
    let moved_to: Vec<&Descriptor> = copies.filter(|copy| copy.purpose == Purpose::Data).collect();
    let mut kept = before.earlier.clone();
    dead.extend(kept.advance(Kept { earlier, files: before.files, segments: replaced }, &moved_to, room));
    kept
}

fn change_snapshots(change: &SnapshotChange, now: Moment, draft: &mut Draft) -> Result<()> {
    match change {
        SnapshotChange::Take { name, created } => draft.take_snapshot(Snapshot::new(name.clone(), *created, now))?,
        SnapshotChange::Delete(ids) => draft.delete_snapshots(ids)?,
        SnapshotChange::Schedule(schedule) => draft.set_schedule(*schedule),
        &SnapshotChange::SetScheduled(id, is_scheduled) => draft.amend(&[id], |own| own.is_scheduled = is_scheduled)?,
        SnapshotChange::SetHeld(ids, is_held) => draft.amend(ids, |own| own.is_held = *is_held)?,
    }
    Ok(())
}

/// Returns the shards that were moved for segments that no longer exist.
fn apply_edits(
    edits: &[Edit],
    draft: &mut Draft,
    segments: &mut [LedgerSegment],
) -> Result<Vec<(MemberId, SegmentId)>> {
    let mut strays = Vec::new();
    for edit in edits {
        match *edit {
            Edit::Copied(ref fresh) => draft.redirect(&fresh.segment)?,
            Edit::Placed(id, role, member) => {
                let copies = segments.iter_mut().map(|segment| &mut segment.copies);
                match copies
                    .flat_map(|copies| [&mut copies.first].into_iter().chain(&mut copies.twin))
                    .find(|own| own.id == id)
                {
                    Some(own) => set_holder(own, role, member),
                    None => strays.extend((!draft.place(id, role, member)?).then_some((member, id))),
                }
            }
            Edit::Lost { id, ref payload, ref spans } => draft.lose(id, payload, spans)?,
            Edit::Examined(id, condition) => segments
                .iter_mut()
                .filter(|segment| segment.copies.first.id == id)
                .for_each(|own| own.condition = condition),
            Edit::FoundPages(ref fresh, holder) => draft.add(&fresh.segment, Some(holder))?,
            Edit::FoundSnapshot(ref snapshot) => draft.put_snapshot(snapshot),
            Edit::Freed(span) => draft.free(span)?,
            Edit::Emptied(id) => draft.forget_deleted(id),
            Edit::Corrected(Correction::LedgerBytes(home, more)) => segments
                .iter_mut()
                .filter(|segment| segment.home() == home)
                .for_each(|own| own.live = corrected(own.live, more)),
            Edit::Corrected(ref correction) => draft.correct(correction)?,
            Edit::Found { .. } | Edit::ForgetEarlier | Edit::Refresh => {}
        }
    }
    Ok(strays)
}
