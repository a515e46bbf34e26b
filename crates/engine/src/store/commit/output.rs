//! Pages on their way into segments.

use std::sync::Arc;

use crate::base::error::Result;
use crate::base::wire::MALFORMED;
use crate::code::Params;
use crate::crypto;
use crate::meta::{Page, Pointer};
use crate::pool::{Copies, Payload, Purpose, Reservation};
use crate::store::ledger::{Fresh, NewSegment};
use crate::store::read::CommitView;
use crate::store::records::{Checkpoint, Kind, Piece, Span, Summary};
use crate::store::segment_size::largest_segment;

pub struct Output<'a> {
    view: &'a CommitView,
    params: Params,
    purpose: Purpose,
    /// For pages of the files tree: the opening that writes them, and the address of the first that is not in a segment yet.
    addresses: Option<(u64, u64)>,
    capacity: usize,
    reservation: Reservation,
    payload: Vec<u8>,
    /// The segments that are still here when this is dropped belong to a commit that failed, and are deleted.
    written: Vec<Fresh>,
}

impl<'a> Output<'a> {
    /// For the files tree of the commit that follows `view`.
    pub fn of_files(view: &'a CommitView, opening: u64) -> Output<'a> {
        Output::new(view, Purpose::Pages, Some((opening, view.checkpoint().pages_end)))
    }

    /// For the ledger of the commit that follows `view`.
    pub fn of_the_ledger(view: &'a CommitView) -> Output<'a> {
        Output::new(view, Purpose::Ledger, None)
    }

    fn new(view: &'a CommitView, purpose: Purpose, addresses: Option<(u64, u64)>) -> Output<'a> {
        let (pool, params) = (view.pool(), view.pool().members.params());
        let (capacity, reservation) =
            (largest_segment(pool, params, Kind::Pages) - Summary::len_of(1), pool.segments.reserve());
        Output { view, params, purpose, addresses, capacity, reservation, payload: Vec::new(), written: Vec::new() }
    }

    /// Returns a pointer into the segment that the page lands in.
    pub fn add(&mut self, page: Page) -> Result<Pointer> {
        if self.payload.len() + page.bytes().len() > self.capacity {
            self.flush()?;
        }
        let (offset, len) = (self.payload.len() as u64, page.bytes().len() as u32);
        let pointer = Pointer { home: self.reservation.id.bytes, offset, len, hash: crypto::digest(page.bytes()) };
        self.payload.extend_from_slice(page.bytes());
        self.view.page_cache().insert(pointer.hash, Arc::new(page));
        Ok(pointer)
    }

    /// Writes the pages that are not in a segment yet.
    pub fn flush(&mut self) -> Result<()> {
        if self.payload.is_empty() {
            return Ok(());
        }
        let (pool, mut spans) = (self.view.pool(), Vec::new());
        let reservation = std::mem::replace(&mut self.reservation, pool.segments.reserve());
        if let Some((opening, start)) = &mut self.addresses {
            let span = Span { start: *start, len: self.payload.len() as u32 };
            self.payload.extend(Summary { opening: *opening, pieces: vec![Piece::unowned(span)] }.encode());
            (*start, spans) = (span.end(), vec![span]);
        }
        let payload = Payload::raw(self.params, self.purpose, &self.payload);
        let copies = if pool.members.gain_by_sharing_syncs() {
            // The two copies then share the sync of their directory.
            pool.segments.sync(vec![pool.write_unsynced(&reservation, payload)?])?.pop().ok_or(MALFORMED)?
        } else {
            pool.write(&reservation, payload)?
        };
        self.written.push(Fresh::new(copies, spans, reservation));
        self.payload.clear();
        Ok(())
    }

    /// Writes the last pages with `checkpoint` behind them, and returns that segment.
    pub fn end_with(&mut self, checkpoint: &Checkpoint, purpose: Purpose) -> Result<Copies> {
        self.purpose = purpose;
        self.payload.extend(checkpoint.ending(self.view.pool(), &self.reservation, purpose));
        self.flush()?;
        self.written().last().map(NewSegment::copies).ok_or(MALFORMED)
    }

    /// The bytes of the pages that are not in a segment yet.
    pub fn unwritten_len(&self) -> u32 {
        self.payload.len() as u32
    }

    pub fn written(&self) -> impl Iterator<Item = &NewSegment> {
        self.written.iter().map(|fresh| &fresh.segment)
    }

    /// Hands the segments over, so that they are not deleted.
    pub fn keep(&mut self) -> impl Iterator<Item = Fresh> {
        self.written.drain(..)
    }
}

impl Drop for Output<'_> {
    fn drop(&mut self) {
        self.written().for_each(|segment| self.view.pool().segments.delete(segment.shards()));
    }
}
