//! Where a commit puts the new pages of its two trees.

use std::sync::Arc;

use super::commit_view::{CommitView, LedgerSegment};
use super::ledger::Fresh;
use super::{Span, Store};
use crate::backing::SegmentId;
use crate::base::error::Result;
use crate::code::Params;
use crate::crypto;
use crate::meta::{Page, PageStore, Pointer};
use crate::pool::Reservation;

/// A commit moves the ledger out of small segments once there are more than this.
const MAX_SMALL_SEGMENTS: usize = 8;
const SMALL: u32 = 128 << 10;
/// It moves at most about this much, so that it stays quick.
const MAX_MOVED: u64 = 16 << 20;

/// Bytes on their way into segments.
pub struct Output<'a> {
    store: &'a Store,
    params: Params,
    pub capacity: usize,
    reservation: Reservation,
    pub payload: Vec<u8>,
    /// Those that are still here when it is dropped belong to work that failed, and are deleted.
    pub written: Vec<Fresh>,
}

impl<'a> Output<'a> {
    pub fn new(store: &'a Store) -> Output<'a> {
        let params = store.pool.members.params();
        Output {
            store,
            params,
            capacity: store.largest_segment(params),
            reservation: store.pool.segments.reserve(),
            payload: Vec::new(),
            written: Vec::new(),
        }
    }

    pub fn flush(&mut self) -> Result<()> {
        if !self.payload.is_empty() {
            let reservation = std::mem::replace(&mut self.reservation, self.store.pool.segments.reserve());
            let descriptor = Arc::new(self.store.pool.write(&reservation, self.params, &self.payload)?);
            self.written.push(Fresh { descriptor, _reservation: reservation });
            self.payload.clear();
        }
        Ok(())
    }

    /// Points into the segment that it lands in.
    fn add(&mut self, page: Page) -> Result<Pointer> {
        if self.payload.len() + page.bytes().len() > self.capacity {
            self.flush()?;
        }
        let (offset, len) = (self.payload.len() as u64, page.bytes().len() as u32);
        let pointer = Pointer { home: self.reservation.id.0, offset, len, hash: crypto::digest(page.bytes()) };
        self.payload.extend_from_slice(page.bytes());
        self.store.pages.insert(pointer.hash, Arc::new(page));
        Ok(pointer)
    }
}

impl Drop for Output<'_> {
    fn drop(&mut self) {
        for Fresh { descriptor, .. } in &self.written {
            self.store.pool.segments.delete(descriptor.placement.iter().map(|&member| (member, descriptor.id)));
        }
    }
}

/// The files tree's pages are found by address.
pub struct FilesPages<'a> {
    pub view: &'a CommitView,
    pub output: Output<'a>,
    pub end: u64,
    pub released: Vec<Pointer>,
}

impl PageStore for FilesPages<'_> {
    fn load(&self, pointer: &Pointer) -> Result<Arc<Page>> {
        self.view.files_page(pointer)
    }

    fn store(&mut self, page: Page) -> Result<Pointer> {
        let pointer = Pointer { home: [0; 16], offset: self.end, ..self.output.add(page)? };
        self.end = Span { start: self.end, len: pointer.len }.end();
        Ok(pointer)
    }

    fn release(&mut self, pointer: &Pointer) {
        self.released.push(*pointer);
    }
}

/// The ledger's pages are found by segment, and are compacted by being written anew.
pub struct LedgerPages<'a> {
    view: &'a CommitView,
    pub output: Output<'a>,
    pub segments: Vec<LedgerSegment>,
    vacated: Vec<SegmentId>,
}

impl<'a> LedgerPages<'a> {
    pub fn new(view: &'a CommitView, output: Output<'a>) -> Self {
        let segments = view.checkpoint.segments.clone();
        let crowded = segments.iter().filter(|segment| segment.live < SMALL).count() > MAX_SMALL_SEGMENTS;
        let is_untidy = |LedgerSegment { descriptor, live }: &&LedgerSegment| {
            let sparse = descriptor.len > SMALL && *live < descriptor.len / 2;
            (crowded && *live < SMALL) || sparse || descriptor.params != output.params
        };
        let mut moved = 0;
        let has_room = |segment: &&LedgerSegment| {
            moved += u64::from(segment.live);
            moved - u64::from(segment.live) < MAX_MOVED
        };
        let vacated =
            segments.iter().filter(is_untidy).take_while(has_room).map(|segment| segment.descriptor.id).collect();
        LedgerPages { view, output, segments, vacated }
    }
}

impl PageStore for LedgerPages<'_> {
    fn load(&self, pointer: &Pointer) -> Result<Arc<Page>> {
        self.view.ledger_page(pointer)
    }

    fn store(&mut self, page: Page) -> Result<Pointer> {
        self.output.add(page)
    }

    fn release(&mut self, pointer: &Pointer) {
        if let Some(segment) = self.segments.iter_mut().find(|segment| segment.descriptor.id.0 == pointer.home) {
            segment.live = segment.live.saturating_sub(pointer.len);
        }
    }

    fn moves_pages(&self) -> bool {
        !self.vacated.is_empty()
    }

    fn must_move(&self, pointer: &Pointer) -> bool {
        self.vacated.contains(&SegmentId(pointer.home))
    }
}
