//! The segments of a commit: the files tree, and then the ledger with the checkpoint.

use super::checkpoint::{Checkpoint, LedgerSegment, Opening};
use super::commit_view::CommitView;
use super::draft::{self, Draft, Finished};
use super::fresh::{Edit, Fresh, NewSegment};
use super::history::{History, Kept};
use super::pages::{FilesPages, LedgerPages, Output};
use super::snapshot::{MAX_SNAPSHOTS, Moment, Snapshot, SnapshotChange};
use super::span::Span;
use super::state::{Batch, Store};
use crate::backing::SegmentId;
use crate::base::error::Result;
use crate::base::{calendar, clock};
use crate::meta;
use crate::pool::{Descriptor, MemberId, Purpose, Term};

/// For each that is live, so that a pool which has been emptied keeps next to nothing.
const KEPT_FOR_A_BYTE: u64 = 32;
/// With less free, a scheduled snapshot would keep just what the owner is deleting to make room.
const NEARLY_FULL: u64 = 2 << 20;

/// What is to be committed.
pub struct Frozen<'a> {
    pub batch: &'a Batch,
    /// They are durable, and end at `data_end`.
    pub data: Vec<NewSegment>,
    pub data_end: u64,
    pub term: Term,
    pub opening: u64,
    pub is_detached: bool,
    pub snapshots: Option<&'a SnapshotChange>,
}

/// A commit whose segments are durable.
pub struct Prepared {
    pub checkpoint: Checkpoint,
    pub dead: Vec<(MemberId, SegmentId)>,
    /// The segments that those belong to.
    pub gone: Vec<SegmentId>,
    pub replaced_pages: Vec<meta::Pointer>,
    /// They stay reserved until the new view lists them.
    pub segments: Vec<Fresh>,
}

impl Store {
    pub(super) fn prepare(&self, view: &CommitView, frozen: Frozen) -> Result<Prepared> {
        let (before, batch, data_end) = (&view.checkpoint, frozen.batch, frozen.data_end);
        let output = Output::new(self, Purpose::Pages, before.pages_end);
        let mut pages = FilesPages { view, output, end: before.pages_end, released: Vec::new() };
        let files = meta::merge(before.files, &batch.files, &mut pages)?;
        pages.output.flush()?;

        let (mut draft, mut segments) = (Draft::new(view), before.segments.clone());
        let is_asked_for =
            |name: &str| matches!(frozen.snapshots, Some(SnapshotChange::Take { name: asked, .. }) if asked == name);
        if let Some(snapshot) =
            self.scheduled_snapshot(view).filter(|snapshot| !frozen.is_detached && !is_asked_for(&snapshot.name))
        {
            draft.take_snapshot(snapshot)?;
        }
        frozen
            .data
            .iter()
            .chain(pages.output.written.iter().map(|fresh| &fresh.segment))
            .try_for_each(|new| draft.add(new, None))?;
        for edit in &batch.edits {
            if let Edit::Found { record, span, offset, holder } = edit {
                draft.refer_to_found(record, *span, *offset, *holder)?;
            }
        }
        batch.references.iter().try_for_each(|&(span, gained)| draft.refer(span, gained))?;
        pages.released.iter().try_for_each(|page| draft.refer(Span { start: page.offset, len: page.len }, false))?;
        let strays = apply_edits(&batch.edits, &mut draft, &mut segments)?;
        if let Some(change) = frozen.snapshots {
            change_snapshots(change, Moment { files, data_end, pages_end: pages.end }, &mut draft)?;
        }
        let Finished { changes, totals, snapshots, dead: [mut dead, mut replaced] } = draft.finish()?;

        let mut ledger = LedgerPages::new(view, segments, Output::new(self, Purpose::Ledger, 0));
        let root = meta::merge(before.ledger, &changes, &mut ledger)?;
        let (mut segments, emptied): (Vec<_>, Vec<_>) =
            ledger.segments.into_iter().partition(|segment| segment.live > 0);
        replaced.extend(emptied.iter().flat_map(|segment| segment.copies.iter().cloned()));
        let whole = |fresh: &Fresh| LedgerSegment::new(fresh.segment.copies(), fresh.segment.descriptor.len);
        segments.extend(ledger.output.written.iter().map(whole));

        let live = totals.kinds.iter().fold(0u64, |sum, kind| sum.saturating_add(kind.live));
        let head_live = ledger.output.payload.len() as u32;
        let mut checkpoint = Checkpoint {
            files,
            ledger: root,
            data_end,
            pages_end: pages.end,
            totals,
            segments,
            head_live,
            term: frozen.term,
            openings: before.openings_with(Opening { id: frozen.opening, data_end }),
            history: self.next_history(before, &frozen, live, replaced, &mut dead),
            snapshots,
        };

        // Half of a salvaged pool must never be taken for its newest commit.
        ledger.output.purpose = if frozen.is_detached { Purpose::Ledger } else { Purpose::Head };
        ledger.output.payload.extend(checkpoint.ending(&self.pool, &ledger.output.reservation, ledger.output.purpose));
        ledger.output.flush()?;
        checkpoint
            .segments
            .extend(ledger.output.written.last().map(|head| LedgerSegment { live: head_live, ..whole(head) }));

        let gone = dead.iter().map(|descriptor| descriptor.id).collect();
        let dead = dead.iter().flat_map(Descriptor::shards).chain(strays).collect();
        let segments = pages.output.written.drain(..).chain(ledger.output.written.drain(..)).collect();
        Ok(Prepared { checkpoint, dead, gone, replaced_pages: pages.released, segments })
    }

    /// The snapshot of `view` that the schedule asks for now. No commit fails for its sake.
    pub(super) fn scheduled_snapshot(&self, view: &CommitView) -> Option<Snapshot> {
        let (totals, moment, now) = (view.snapshot_totals(), view.checkpoint.moment(), clock::unix_time());
        let is_due =
            totals.schedule?.is_due(totals.last_scheduled, now, &calendar::local_zone()) && moment.files.is_some();
        // The last place is left for one that is made by hand.
        if !is_due || totals.count as usize + 1 >= MAX_SNAPSHOTS || self.free_bytes() < NEARLY_FULL {
            return None;
        }
        let all = view.snapshots().ok()?;
        // One that was made by hand is no substitute, since it may be deleted at any time.
        if all.iter().rfind(|other| other.is_scheduled).is_some_and(|last| last.moment.files == moment.files) {
            return None;
        }
        let name = Snapshot::free_name(&Snapshot::time_as_a_name(now), &all);
        Some(Snapshot { is_scheduled: true, ..Snapshot::new(name, now, moment) })
    }

    /// Keeps the metadata that is being `replaced`, if there is room, and adds to `dead` what is not kept.
    fn next_history(
        &self,
        before: &Checkpoint,
        frozen: &Frozen,
        live: u64,
        replaced: Vec<Descriptor>,
        dead: &mut Vec<Descriptor>,
    ) -> History {
        let Some(earlier) = self.pool.commits.as_earlier() else {
            dead.extend(replaced);
            return History::default();
        };
        let (edits, room) = (&frozen.batch.edits, self.pool.segments.room());
        // An earlier ledger would look for shards where they no longer are.
        let forgets =
            frozen.is_detached || edits.iter().any(|edit| matches!(edit, Edit::Placed(..) | Edit::ForgetEarlier));
        let room = if forgets {
            0
        } else {
            (room.free.saturating_sub(room.reserve) / 8).min(live.saturating_mul(KEPT_FOR_A_BYTE))
        };
        let copies = edits.iter().filter_map(Edit::copy).map(|copy| &*copy.descriptor);
        let moved_to: Vec<&Descriptor> = copies.filter(|copy| copy.purpose == Purpose::Data).collect();
        let mut history = before.history.clone();
        dead.extend(history.advance(Kept { earlier, files: before.files, segments: replaced }, &moved_to, room));
        history
    }
}

fn change_snapshots(change: &SnapshotChange, now: Moment, draft: &mut Draft) -> Result<()> {
    match change {
        SnapshotChange::Take { name, created } => draft.take_snapshot(Snapshot::new(name.clone(), *created, now))?,
        SnapshotChange::Delete(ids) => draft.delete_snapshots(ids)?,
        SnapshotChange::Schedule(schedule) => draft.snapshots.schedule = *schedule,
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
                    Some(own) => draft::place(own, role, member),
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
            Edit::Emptied(id) => draft.snapshots.deleted.retain(|deleted| deleted.id != id),
            Edit::Found { .. } | Edit::ForgetEarlier | Edit::Refresh => {}
        }
    }
    Ok(strays)
}
