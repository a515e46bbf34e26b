//! Where a commit puts the new pages of its two trees.

use std::collections::BTreeSet;
use std::collections::btree_map::Entry;
use std::ops::Bound;
use std::sync::Arc;

use super::checkpoint::{Condition, LedgerSegment};
use super::commit_view::CommitView;
use super::fresh::{Fresh, NewSegment};
use super::record::Kind;
use super::summary::{Piece, Summary};
use super::{Span, Store};
use crate::base::error::Result;
use crate::code::Params;
use crate::crypto;
use crate::crypto::KeyEpoch;
use crate::meta::{Page, PageStore, Pointer, pages_in};
use crate::pool::{Payload, Purpose, Reservation};

/// A commit moves the ledger out of small segments once there are more than this.
const MAX_SMALL_SEGMENTS: usize = 8;
const SMALL: u32 = 128 << 10;
/// A large ledger is kept in about this many segments, or in full ones, since each checkpoint lists them.
const LEDGER_SEGMENTS: u64 = 64;
/// A commit moves at most about this much, and reads at most about this many segments for it, so that it stays quick.
const MAX_MOVED: u64 = 2 << 20;
const MAX_VACATED: usize = 12;

/// Bytes on their way into segments.
pub struct Output<'a> {
    store: &'a Store,
    params: Params,
    pub purpose: Purpose,
    /// Of the payload, if it has addresses.
    start: u64,
    pub capacity: usize,
    pub reservation: Reservation,
    pub payload: Vec<u8>,
    /// Those that are still here when it is dropped belong to work that failed, and are deleted.
    pub written: Vec<Fresh>,
}

impl<'a> Output<'a> {
    pub fn new(store: &'a Store, purpose: Purpose, start: u64) -> Output<'a> {
        let params = store.pool.members.params();
        Output {
            store,
            params,
            purpose,
            start,
            capacity: store.largest_segment(params, Kind::Pages) - Summary::len_of(1),
            reservation: store.pool.segments.reserve(),
            payload: Vec::new(),
            written: Vec::new(),
        }
    }

    pub fn flush(&mut self) -> Result<()> {
        if !self.payload.is_empty() {
            let reservation = std::mem::replace(&mut self.reservation, self.store.pool.segments.reserve());
            let mut summary = Summary::new(self.store.state.lock().opening);
            if self.purpose == Purpose::Pages {
                let span = Span { start: self.start, len: self.payload.len() as u32 };
                summary.push(Piece::unowned(span));
                self.payload.extend(summary.encode());
                self.start = span.end();
            }
            let copies = self.store.pool.write(&reservation, Payload::raw(self.params, self.purpose, &self.payload))?;
            self.written.push(Fresh { segment: NewSegment::new(copies, summary.spans()), _reservation: reservation });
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
        let pointer = Pointer { home: self.reservation.id.bytes, offset, len, hash: crypto::digest(page.bytes()) };
        self.payload.extend_from_slice(page.bytes());
        self.store.caches.pages.insert(pointer.hash, Arc::new(page));
        Ok(pointer)
    }
}

impl Drop for Output<'_> {
    fn drop(&mut self) {
        for Fresh { segment, .. } in &self.written {
            self.store.pool.segments.delete(segment.shards());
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
    vacated: Vec<[u8; 16]>,
    /// The first keys of the pages in those, if they are known. Without them, every inner page is searched.
    moving: Option<BTreeSet<Vec<u8>>>,
}

/// The segments to move the ledger out of. Both copies of what moves take at most a quarter of `room`, so that no commit
/// fails for their sake.
fn untidy(segments: &[LedgerSegment], params: Params, key_epoch: KeyEpoch, room: u64) -> Vec<&LedgerSegment> {
    let total: u64 = segments.iter().map(|segment| u64::from(segment.live)).sum();
    let small = (total / LEDGER_SEGMENTS).clamp(SMALL.into(), MAX_MOVED) as u32;
    let mut by_size: Vec<&LedgerSegment> =
        segments.iter().filter(|segment| segment.condition != Condition::Lost).collect();
    by_size.sort_by_key(|segment| segment.live);
    let is_crowded = by_size.partition_point(|segment| segment.live < small) > MAX_SMALL_SEGMENTS;
    let (mut chosen, mut moved) = (Vec::new(), 0);
    for segment @ LedgerSegment { copies, live, condition } in by_size {
        let descriptor = &copies.first;
        // Only those of like size are merged, or each few commits would copy the largest again.
        let is_merged = is_crowded && *live < small && u64::from(*live) < u64::from(SMALL) + moved;
        let is_sparse = descriptor.len > SMALL && *live < descriptor.len / 2;
        let is_outdated = descriptor.params != params
            || descriptor.key_epoch < key_epoch
            || copies.twin.is_none()
            || *condition == Condition::Damaged;
        let fits = moved < MAX_MOVED && moved + u64::from(*live) <= room / 8 && chosen.len() < MAX_VACATED;
        if (is_merged || is_sparse || is_outdated) && fits {
            moved += u64::from(*live);
            chosen.push(segment);
        }
    }
    chosen
}

impl Store {
    /// For the `chosen` segments, whose pages it brings into the cache. `None` if one cannot be read, or if the
    /// ledger is so low that there is nothing to search.
    fn first_keys(&self, view: &CommitView, chosen: &[&LedgerSegment]) -> Option<BTreeSet<Vec<u8>>> {
        let is_tall = |root: Pointer| view.ledger_page(&root).is_ok_and(|page| page.level() > 1);
        if chosen.is_empty() || !view.checkpoint.ledger.is_some_and(is_tall) {
            return None;
        }
        let mut known = self.state.lock().first_keys.clone();
        known.retain(|home, _| chosen.iter().any(|segment| segment.home() == *home));
        for segment in chosen {
            if let Entry::Vacant(unknown) = known.entry(segment.home()) {
                let (mut payload, keys) = (vec![0; segment.copies.first.len as usize], unknown.insert(Vec::new()));
                self.pool.segments.read_copies(&segment.copies, 0, &mut payload).ok()?;
                for (hash, page) in pages_in(&payload) {
                    keys.push(page.entry(0).0.to_vec());
                    self.caches.pages.insert(hash, Arc::new(page));
                }
            }
        }
        let keys = known.values().flatten().cloned().collect();
        self.state.lock().first_keys = known;
        Some(keys)
    }

    /// Reads what the next commit will move the ledger out of, while no `fsync` has to wait for that.
    pub(super) fn look_up_moving_pages(&self, view: &CommitView) {
        let (members, room) = (&self.pool.members, self.pool.segments.room_on_a_quorum());
        let chosen = untidy(&view.checkpoint.segments, members.params(), members.key_epoch(), room);
        let is_known = |segment: &&LedgerSegment| self.state.lock().first_keys.contains_key(&segment.home());
        if chosen.iter().all(is_known) {
            return;
        }
        let tree = view.ledger();
        for key in self.first_keys(view, &chosen).into_iter().flatten() {
            // The commit will meet the error, and report it.
            let _ = tree.get(&key, |_| ());
        }
    }
}

impl<'a> LedgerPages<'a> {
    pub fn new(view: &'a CommitView, segments: Vec<LedgerSegment>, output: Output<'a>) -> Self {
        let room = output.store.pool.segments.room_on_a_quorum();
        let chosen = untidy(&segments, output.params, output.reservation.key_epoch, room);
        let (vacated, moving) =
            (chosen.iter().map(|segment| segment.home()).collect(), output.store.first_keys(view, &chosen));
        LedgerPages { view, output, segments, vacated, moving }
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
        if let Some(segment) = self.segments.iter_mut().find(|segment| segment.home() == pointer.home) {
            segment.live = segment.live.saturating_sub(pointer.len);
        }
    }

    fn moves_pages(&self, from: &[u8], to: Option<&[u8]>) -> bool {
        let Some(keys) = &self.moving else { return !self.vacated.is_empty() };
        let first = keys.range::<[u8], _>((Bound::Included(from), Bound::Unbounded)).next();
        first.is_some_and(|key| to.is_none_or(|to| key[..] < *to))
    }

    fn must_move(&self, pointer: &Pointer) -> bool {
        self.vacated.contains(&pointer.home)
    }
}
