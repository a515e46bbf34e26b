//! Copies live bytes into new segments. They keep their addresses, and their owners where those are known.

use std::time::Duration;

use super::commit_view::CommitView;
use super::fresh::{Edit, Fresh, NewSegment};
use super::ledger::{self, Range};
use super::record::{Kind, LISTED_SPAN, Origin, Record};
use super::span::{PAGES, Span};
use super::state::Store;
use super::summary::{Piece, Summary};
use crate::base::clock;
use crate::base::error::{Error, Result};
use crate::base::wire::{self, MALFORMED};
use crate::code::Params;
use crate::pool::{Compression, Descriptor, Fit, Payload, Purpose, Staging};

const STAYS_PACKED: usize = 2;
/// A backing under a quota may go on saying that it has room.
const REST_AFTER_A_REFUSAL: Duration = Duration::from_secs(300);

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
            for range in ledger::ranges(&view.ledger(), piece.span)? {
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
        ledger::each_range(&view.ledger(), addresses, |range| {
            note(range, Piece::unowned(range.span));
            unseen = unseen.saturating_sub(if range.segment == record.descriptor.id { range.span.len } else { 0 });
            unseen > 0
        })?;
    }
    let total: u64 = live.iter().map(|(_, piece)| u64::from(piece.span.len)).sum();
    if total == u64::from(record.live.min(record.descriptor.contents_len())) { Ok(live) } else { Err(MALFORMED) }
}

impl Store {
    /// Whether copying that can wait should do so.
    pub(super) fn has_lately_lacked_room(&self) -> bool {
        self.state.lock().copy_refused_at.is_some_and(|time| clock::since(time) < REST_AFTER_A_REFUSAL)
    }
}

/// A segment that is being filled.
#[derive(Default)]
struct Copy {
    payload: Vec<u8>,
    summary: Summary,
}

pub struct Copier<'a> {
    store: &'a Store,
    params: Params,
    /// For each kind.
    capacity: [usize; 2],
    /// For each kind, and then for data that has to stay compressed.
    open: [Copy; 3],
    compression: Compression,
    /// What was compressed stays so, though the pool no longer compresses. Otherwise making room could take room.
    keeps_packed: bool,
    is_source_packed: bool,
    fit: Fit,
    staging: Staging,
    staged: Vec<Fresh>,
}

impl<'a> Copier<'a> {
    pub fn new(store: &'a Store, fit: Fit) -> Copier<'a> {
        let (roster, staging) = (store.pool.members.roster(), store.pool.segments.staging_of_new_segments());
        let params = roster.params;
        Copier {
            store,
            params,
            capacity: [Kind::Data, Kind::Pages].map(|kind| store.largest_segment(params, kind)),
            open: Default::default(),
            compression: roster.compression,
            keeps_packed: roster.compression == Compression::Off
                && (roster.chores.repack_below.is_none() || store.pool.segments.room().free == 0),
            is_source_packed: false,
            fit,
            staging,
            staged: Vec::new(),
        }
    }

    /// The next pieces come from there.
    pub fn take_from(&mut self, source: &Descriptor) {
        self.is_source_packed = source.is_packed;
    }

    pub fn add(&mut self, mut piece: Piece, mut bytes: &[u8]) -> Result<()> {
        let kind = Kind::of(piece.span);
        let slot = if self.keeps_packed && self.is_source_packed { STAYS_PACKED } else { kind as usize };
        while !bytes.is_empty() {
            let Copy { payload, summary } = &mut self.open[slot];
            // The summary comes on top, so that a segment which was full fits one again.
            let room = self.capacity[kind as usize] - payload.len();
            let part = bytes.split_off(..bytes.len().min(room)).unwrap_or_default();
            payload.extend_from_slice(part);
            summary.push(piece.part(0, part.len() as u64));
            piece = piece.part(part.len() as u64, bytes.len() as u64);
            if part.len() == room || Summary::len_of(summary.pieces.len()) >= self.capacity[kind as usize] {
                self.stage(slot)?;
            }
        }
        Ok(())
    }

    fn stage(&mut self, slot: usize) -> Result<()> {
        let Copy { mut payload, mut summary } = std::mem::take(&mut self.open[slot]);
        if payload.is_empty() {
            return Ok(());
        }
        summary.opening = self.store.state.lock().opening;
        payload.extend(summary.encode());
        let (purpose, compression) = match slot {
            STAYS_PACKED => (Purpose::Data, Compression::USUAL),
            _ if slot == Kind::Data as usize => (Purpose::Data, self.compression),
            _ => (Purpose::Pages, Compression::Off),
        };
        let pool = &self.store.pool;
        let reservation = pool.segments.reserve();
        let copies = pool.stage(
            &mut self.staging,
            &reservation,
            Payload { params: self.params, purpose, bytes: &payload, compression },
        )?;
        self.staged.push(Fresh { segment: NewSegment::new(copies, summary.spans()), _reservation: reservation });
        Ok(())
    }

    /// Deletes the copies.
    pub fn abandon(self) {
        self.store.pool.segments.delete(self.staged.iter().flat_map(|fresh| fresh.segment.shards()));
    }

    /// Hands the copies to the next commit. After an error, here or in `so_far`, it deletes them.
    pub fn finish(self, so_far: Result<()>) -> Result<()> {
        self.finish_as(so_far, Edit::Copied)
    }

    pub fn finish_as(mut self, so_far: Result<()>, edit: impl Fn(Fresh) -> Edit) -> Result<()> {
        let staged = so_far.and_then(|()| (0..self.open.len()).try_for_each(|slot| self.stage(slot)));
        let segments = &self.store.pool.segments;
        let copies: Vec<&Descriptor> = self.staged.iter().flat_map(|fresh| fresh.segment.descriptors()).collect();
        if let Err(error) = staged.and_then(|()| segments.publish(self.staging, &copies, self.fit)) {
            segments.delete(copies.into_iter().flat_map(Descriptor::shards));
            if matches!(error, Error::Full) {
                self.store.state.lock().copy_refused_at = Some(clock::now());
            }
            self.store.pool.members.glance_if_unsure();
            return Err(error);
        }
        self.staged.into_iter().for_each(|fresh| self.store.edit(edit(fresh)));
        Ok(())
    }
}
