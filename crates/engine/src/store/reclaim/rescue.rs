//! What to do with a segment that repair cannot make whole: its bytes that can still be had, from either copy, move to
//! new segments, and the ledger records the others as lost. They are lost no more once nothing refers to them.

use std::ops::Range;

use super::live::live_pieces;
use crate::backing::SegmentId;
use crate::base::error::{Error, Result};
use crate::meta::Pointer;
use crate::pool::{Descriptor, Remains};
use crate::store::ledger::Edit;
use crate::store::read::CommitView;
use crate::store::records::{Condition, Kind, Loss, Piece, Record, Span};

/// What a damaged segment costs.
pub struct Assessment {
    /// The copy that the trees name.
    pub id: SegmentId,
    pub is_metadata: bool,
    /// The parts of its payload that no copy has. Empty if nothing live lies there.
    pub lost: Vec<Range<u64>>,
    /// Whether the ledger says so already.
    pub is_known: bool,
    remains: Remains,
    /// `None` for a segment of the ledger.
    pieces: Option<Pieces>,
}

#[derive(Default)]
struct Pieces {
    intact: Vec<(u64, Piece)>,
    lost: Vec<Span>,
}

/// Whether every page of the ledger below `pointer` that lies in `home` is in `remains`.
fn has_all_pages(view: &CommitView, pointer: &Pointer, level: Option<u8>, home: [u8; 16], remains: &Remains) -> bool {
    if pointer.home == home && remains.get(pointer.offset..pointer.offset.saturating_add(pointer.len.into())).is_none()
    {
        return false;
    }
    // A page elsewhere that cannot be read is another segment's loss.
    let Some(page) = (level != Some(0)).then(|| view.ledger_page(pointer).ok()).flatten() else { return true };
    let Some(below) = page.level().checked_sub(1).filter(|_| level.is_none_or(|level| level == page.level())) else {
        return true;
    };
    (0..page.count()).all(|i| page.child(i).is_ok_and(|child| has_all_pages(view, &child, Some(below), home, remains)))
}

fn sort_pieces(view: &CommitView, record: &Record, remains: &Remains) -> Result<Pieces> {
    let read = |offset: u64, into: &mut [u8]| {
        let bytes = if into.is_empty() { Some(&[][..]) } else { remains.get(offset..offset + into.len() as u64) };
        bytes.map(|bytes| into.copy_from_slice(bytes)).ok_or(Error::Unreadable("a segment"))
    };
    let mut pieces = Pieces::default();
    for (start, piece) in live_pieces(view, record, read)? {
        let (mut at, end) = (start, start + u64::from(piece.span.len));
        while at < end {
            let found = remains.start_of(at..end);
            let part = piece.part(at - start, found.map_or_else(|missing| missing, |bytes| bytes.len() as u64));
            match found {
                Ok(_) => pieces.intact.push((at, part)),
                Err(_) => pieces.lost.push(part.span),
            }
            at += u64::from(part.span.len);
        }
    }
    Ok(pieces)
}

impl Assessment {
    fn of_the_ledger(view: &CommitView, id: SegmentId, was_lost: bool, remains: Remains) -> Assessment {
        let has_all = |root: Pointer| has_all_pages(view, &root, None, id.bytes, &remains);
        let is_hit = !remains.is_complete() && !view.checkpoint().ledger.is_none_or(has_all);
        let lost = if is_hit { remains.lost() } else { Vec::new() };
        Assessment { id, is_metadata: true, lost, is_known: is_hit && was_lost, remains, pieces: None }
    }

    fn of_a_record(view: &CommitView, id: SegmentId, record: &Record, remains: Remains) -> Result<Assessment> {
        let (is_metadata, lost) = (record.kind == Kind::Pages, remains.lost());
        let known = record.loss.as_ref().filter(|loss| loss.live == record.live);
        let is_the_same = |loss: &Loss| loss.parts.iter().map(|&(start, end)| start..end).eq(lost.iter().cloned());
        if known.is_some_and(is_the_same) {
            return Ok(Assessment { id, is_metadata, lost, is_known: true, remains, pieces: None });
        }
        let pieces = sort_pieces(view, record, &remains)?;
        let lost = if pieces.lost.is_empty() { Vec::new() } else { lost };
        let is_known = known.is_some() && pieces.intact.is_empty();
        Ok(Assessment { id, is_metadata, lost, is_known, remains, pieces: Some(pieces) })
    }
    /// `remains` are what can be read of `damaged`. `None` if the segment is no longer in use.
    pub fn of(view: &CommitView, damaged: &Descriptor, mut remains: Remains) -> Result<Option<Assessment>> {
        if damaged.purpose.is_metadata()
            && !remains.is_complete()
            && let Some(other) = view.segment(damaged.id.twin())?
        {
            remains.fill_from(&view.pool().segments.remains(&other));
        }
        let id = damaged.first_id();
        match view.ledger_segment(id).map(|segment| segment.condition == Condition::Lost) {
            Some(was_lost) => Ok(Some(Assessment::of_the_ledger(view, id, was_lost, remains))),
            None => view.record(id)?.map(|record| Assessment::of_a_record(view, id, &record, remains)).transpose(),
        }
    }

    /// What the ledger has to record.
    pub(super) fn verdict(&self) -> Edit {
        match &self.pieces {
            Some(pieces) => Edit::Lost { id: self.id, payload: self.lost.clone(), spans: pieces.lost.clone() },
            None => Edit::Examined(self.id, if self.lost.is_empty() { Condition::Damaged } else { Condition::Lost }),
        }
    }

    /// Whether the segment's bytes have addresses, and so have to be copied. A commit moves the ledger's pages by itself.
    pub(super) fn has_addresses(&self) -> bool {
        self.pieces.is_some()
    }

    /// The live pieces that can still be read, with their bytes.
    pub(super) fn intact_pieces(&self) -> impl Iterator<Item = (Piece, &[u8])> {
        let with_bytes = |&(offset, piece): &(u64, Piece)| {
            (piece, self.remains.get(offset..offset + u64::from(piece.span.len)).unwrap_or_default())
        };
        self.pieces.iter().flat_map(|pieces| &pieces.intact).map(with_bytes)
    }
}
