//! What is live in a segment.

use crate::base::error::Result;
use crate::base::wire;
use crate::base::wire::MALFORMED;
use crate::store::read::CommitView;
use crate::store::records::{Kind, LISTED_SPAN, Origin, PAGES, Piece, Range, Record, Span, Summary, ledger_tree};

/// The pieces that a segment was written with, as its own payload says.
fn written_pieces(record: &Record, mut read: impl FnMut(u64, &mut [u8]) -> Result<()>) -> Result<Vec<Piece>> {
    match record.origin {
        Origin::Run(start) => Ok(vec![Piece::unowned(Span { start, len: record.written() })]),
        Origin::Listed(_) => {
            let mut list = vec![0; (record.descriptor.len - record.written()) as usize];
            read(record.written().into(), &mut list)?;
            list.chunks(LISTED_SPAN as usize).map(|span| wire::decode(span).map(Piece::unowned)).collect()
        }
        Origin::Summarized { .. } => Ok(Summary::read(record.descriptor.contents_len(), read)?.pieces),
        Origin::Twin => Ok(Vec::new()),
    }
}

/// What is live in a segment, each piece with its offset. `read` fills a part of its payload.
pub fn live_pieces(
    view: &CommitView,
    record: &Record,
    read: impl FnMut(u64, &mut [u8]) -> Result<()>,
) -> Result<Vec<(u64, Piece)>> {
    let mut live: Vec<(u64, Piece)> = Vec::new();
    let mut note = |range: Range, piece: Piece| match live.last_mut() {
        _ if range.segment != record.descriptor.id => {}
        Some((offset, last))
            if *offset + u64::from(last.span.len) == u64::from(range.offset)
                && last.part(last.span.len.into(), piece.span.len.into()) == piece =>
        {
            last.span.len += piece.span.len
        }
        _ => live.push((range.offset.into(), piece)),
    };
    if let Ok(pieces) = written_pieces(record, read) {
        let mut offset = 0;
        for piece in pieces {
            for range in ledger_tree::ranges(&view.ledger(), piece.span)? {
                let range = range.cut(range.span.start.max(piece.span.start), range.span.end().min(piece.span.end()));
                let skipped = range.span.start - piece.span.start;
                // Bytes that a file holds twice may have been gathered twice, and only one of those places is in use.
                if u64::from(range.offset) == offset + skipped {
                    note(range, piece.part(skipped, range.span.len.into()));
                }
            }
            offset += u64::from(piece.span.len);
        }
    } else {
        let addresses = match (record.origin, record.kind) {
            (Origin::Summarized { from, to, .. }, _) => from..to,
            (_, Kind::Data) => 0..PAGES,
            (_, Kind::Pages) => PAGES..u64::MAX,
        };
        let mut unseen = record.live;
        ledger_tree::each_range(&view.ledger(), addresses, |range| {
            note(range, Piece::unowned(range.span));
            unseen = unseen.saturating_sub(if range.segment == record.descriptor.id { range.span.len } else { 0 });
            unseen > 0
        })?;
    }
    let total: u64 = live.iter().map(|(_, piece)| u64::from(piece.span.len)).sum();
    if total == u64::from(record.live.min(record.descriptor.contents_len())) { Ok(live) } else { Err(MALFORMED) }
}

/// The live bytes of a segment.
pub fn live_bytes(view: &CommitView, record: &Record) -> Result<Vec<(Piece, Vec<u8>)>> {
    let (copies, segments) = (view.copies_of(&record.descriptor)?, &view.pool().segments);
    let read = |offset: u64, into: &mut [u8]| match record.kind {
        Kind::Data => segments.read_once(&segments.stripe(copies.first.clone()), offset, into),
        Kind::Pages => segments.read_copies(&copies, offset, into),
    };
    let pieces = live_pieces(view, record, read)?;
    // One long read beats many short ones, but damage to dead bytes must not stop us.
    let mut whole = (pieces.len() > 16).then(|| vec![0; record.written() as usize]);
    whole.take_if(|whole| read(0, whole).is_err());
    let bytes_of = |(offset, piece): (u64, Piece)| {
        let known = whole.as_ref().and_then(|whole| whole.get(offset as usize..)?.get(..piece.span.len as usize));
        let mut bytes = known.map_or_else(|| vec![0; piece.span.len as usize], <[u8]>::to_vec);
        known.map_or_else(|| read(offset, &mut bytes), |_| Ok(())).map(|()| (piece, bytes))
    };
    pieces.into_iter().map(bytes_of).collect()
}
