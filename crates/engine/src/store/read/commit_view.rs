//! One commit, as readers see it: its checkpoint, and lookups in its ledger.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashSet};
use std::sync::{Arc, OnceLock};

use lru::LruCache;

use super::ahead::ReadAhead;
use super::caches::Caches;
use crate::backing::SegmentId;
use crate::base::error::Result;
use crate::base::sync::Mutex;
use crate::base::wire::MALFORMED;
use crate::crypto::{Digest, KeyEpoch};
use crate::meta::{Changes, Page, PageCache, Pointer, View};
use crate::pool::{Copies, Descriptor, MemberId, Pool, read_contents};
use crate::store::records::{
    Checkpoint, Condition, Kind, LOST_CLASS, LedgerSegment, Load, Note, PAGES, Record, Snapshot, SnapshotTotals, Span,
    ledger_tree,
};

const SHARED_DESCRIPTORS: usize = 256;

pub struct CommitView {
    pool: Arc<Pool>,
    caches: Arc<Caches>,
    checkpoint: Checkpoint,
    /// After a rewind, what the ledger lacks until the next commit: where data has been moved since.
    unmerged: Option<Changes>,
    ledger_bytes: u64,
    /// The list of snapshots, which is read when it is first needed.
    snapshots: OnceLock<Arc<[Snapshot]>>,
    /// A packed segment's descriptor is large, and one read may have thousands of extents in it.
    descriptors: Mutex<LruCache<SegmentId, Arc<Descriptor>>>,
}

/// Where a range of addresses is stored.
#[derive(Clone)]
pub struct Located {
    pub span: Span,
    pub descriptor: Arc<Descriptor>,
    pub offset: u64,
}

impl CommitView {
    pub(in crate::store) fn new(pool: Arc<Pool>, caches: Arc<Caches>, checkpoint: Checkpoint) -> CommitView {
        CommitView {
            pool,
            caches,
            ledger_bytes: checkpoint.segments.iter().map(|segment| u64::from(segment.live)).sum(),
            checkpoint,
            unmerged: None,
            snapshots: OnceLock::new(),
            descriptors: Mutex::new(LruCache::unbounded()),
        }
    }

    pub(in crate::store) fn successor(&self, checkpoint: Checkpoint) -> CommitView {
        let are_the_same = checkpoint.snapshots.changes == self.checkpoint.snapshots.changes;
        let snapshots = if are_the_same { self.snapshots.clone() } else { OnceLock::new() };
        CommitView { snapshots, ..CommitView::new(self.pool.clone(), self.caches.clone(), checkpoint) }
    }

    /// The same commit, with `changes` to its ledger that only the next commit will store. `checkpoint` counts them in.
    pub(in crate::store) fn amended(self, changes: Changes, checkpoint: Checkpoint) -> CommitView {
        CommitView { unmerged: Some(changes), ..CommitView::new(self.pool, self.caches, checkpoint) }
    }

    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    pub(in crate::store) fn checkpoint(&self) -> &Checkpoint {
        &self.checkpoint
    }

    /// The changes of [`Self::amended`].
    pub(in crate::store) fn unmerged(&self) -> Option<&Changes> {
        self.unmerged.as_ref()
    }

    pub(in crate::store) fn ahead(&self) -> &ReadAhead {
        &self.caches.ahead
    }

    pub(in crate::store) fn page_cache(&self) -> &PageCache {
        &self.caches.pages
    }

    pub(in crate::store) fn cached_page(&self, pointer: &Pointer) -> Option<Arc<Page>> {
        self.caches.pages.get(&pointer.hash)
    }

    fn page(&self, pointer: &Pointer, read: impl FnOnce(&mut [u8]) -> Result<()>) -> Result<Arc<Page>> {
        if let Some(page) = self.caches.pages.get(&pointer.hash) {
            return Ok(page);
        }
        let mut bytes = pointer.blank()?;
        read(&mut bytes)?;
        let page = Arc::new(Page::parse(bytes, pointer.hash)?);
        self.caches.pages.insert(pointer.hash, page.clone());
        Ok(page)
    }

    pub(in crate::store) fn ledger_page(&self, pointer: &Pointer) -> Result<Arc<Page>> {
        self.page(pointer, |bytes| {
            let home =
                self.checkpoint.segments.iter().find(|segment| segment.home() == pointer.home).ok_or(MALFORMED)?;
            let first = &home.copies.first;
            self.note_a_visit(first, pointer.offset, pointer.len);
            self.caches.ahead.read(first.id, pointer.offset, bytes, |offset, into| {
                self.pool.segments.read_copies(&home.copies, offset, into)
            })
        })
    }

    pub(in crate::store) fn files_page(&self, pointer: &Pointer) -> Result<Arc<Page>> {
        self.page(pointer, |mut bytes| {
            for place in self.locate(Span::of_page(pointer))? {
                self.note_a_visit(&place.descriptor, place.offset, place.span.len);
                self.read(
                    &place.descriptor,
                    place.offset,
                    bytes.split_off_mut(..place.span.len as usize).ok_or(MALFORMED)?,
                )?;
            }
            Ok(())
        })
    }

    /// A page, or the start of a file, is about to be read there.
    pub(in crate::store) fn note_a_visit(&self, descriptor: &Descriptor, offset: u64, len: u32) {
        self.caches.neighbours.visit(
            &self.caches.ahead,
            descriptor,
            descriptor.stored_part(offset..offset.saturating_add(len.into())),
        );
    }

    /// Fills `into` with a segment's contents from `offset` on.
    pub(in crate::store) fn read(&self, first: &Descriptor, offset: u64, into: &mut [u8]) -> Result<()> {
        let segments = &self.pool.segments;
        let fetch =
            |offset: u64, into: &mut [u8]| match segments.read_payload(&segments.stripe(first.clone()), offset, into) {
                Err(_) if first.purpose.is_metadata() => segments.read_copies(&self.copies_of(first)?, offset, into),
                outcome => outcome,
            };
        read_contents(first, offset, into, |offset, into| self.caches.ahead.read(first.id, offset, into, fetch))
    }

    pub(in crate::store) fn copies_of(&self, first: &Descriptor) -> Result<Copies> {
        let twin = if first.purpose.is_metadata() { self.segment(first.id.twin())? } else { None };
        Ok(Copies { first: first.clone(), twin })
    }

    pub(in crate::store) fn ledger(&self) -> View<'_, impl Load> {
        let load = |pointer: &Pointer| self.ledger_page(pointer);
        View { layers: [self.unmerged.as_ref(), None], root: self.checkpoint.ledger, load }
    }

    /// `changes` include the unmerged ones.
    pub(in crate::store) fn ledger_with<'a>(&'a self, changes: &'a Changes) -> View<'a, impl Load> {
        View { layers: [Some(changes), None], ..self.ledger() }
    }

    /// Reads the ledger's pages that a change of references to `spans` would rewrite, and returns their hashes.
    pub(in crate::store) fn ledger_pages_for(&self, spans: &[Span]) -> HashSet<Digest> {
        let pages = RefCell::new(HashSet::new());
        let load = |pointer: &Pointer| {
            pages.borrow_mut().insert(pointer.hash);
            self.ledger_page(pointer)
        };
        let tree = View { layers: [self.unmerged.as_ref(), None], root: self.checkpoint.ledger, load };
        for &span in spans {
            // The commit will meet the error, and report it.
            let Ok(mut ranges) = ledger_tree::ranges(&tree, span) else { break };
            ranges.dedup_by_key(|range| range.segment);
            if ranges.iter().any(|range| ledger_tree::record(&tree, range.segment).is_err()) {
                break;
            }
        }
        pages.take()
    }

    /// The segments that hold the ledger, twins included.
    fn own_segments(&self) -> impl Iterator<Item = &Descriptor> {
        self.checkpoint.segments.iter().flat_map(|segment| segment.copies.iter())
    }

    pub(in crate::store) fn ledger_segment(&self, id: SegmentId) -> Option<&LedgerSegment> {
        self.checkpoint.segments.iter().find(|segment| segment.copies.iter().any(|copy| copy.id == id))
    }

    pub(in crate::store) fn record(&self, id: SegmentId) -> Result<Option<Record>> {
        ledger_tree::record(&self.ledger(), id)
    }

    fn shared_descriptor(&self, id: SegmentId) -> Result<Arc<Descriptor>> {
        if let Some(known) = self.descriptors.lock().get(&id) {
            return Ok(known.clone());
        }
        let descriptor = Arc::new(self.record(id)?.ok_or(MALFORMED)?.descriptor);
        let mut descriptors = self.descriptors.lock();
        descriptors.put(id, descriptor.clone());
        if descriptors.len() > SHARED_DESCRIPTORS {
            descriptors.pop_lru();
        }
        Ok(descriptor)
    }

    /// The whole ranges that cover `span`, all of which must be live.
    pub(in crate::store) fn ranges_under(&self, span: Span) -> Result<Vec<Located>> {
        let (mut places, mut at) = (Vec::<Located>::new(), span.start);
        for range in ledger_tree::ranges(&self.ledger(), span)? {
            let descriptor = self.shared_descriptor(range.segment)?;
            if range.span.start > at || (range.span.start < at && !places.is_empty()) {
                return Err(MALFORMED);
            }
            at = range.span.end();
            places.push(Located { span: range.span, descriptor, offset: range.offset.into() });
        }
        if at >= span.end() { Ok(places) } else { Err(MALFORMED) }
    }

    /// The parts of `span`, in order.
    pub fn locate(&self, span: Span) -> Result<Vec<Located>> {
        Ok(self.ranges_under(span)?.iter().map(|place| place.within(span)).collect())
    }

    pub fn segment(&self, id: SegmentId) -> Result<Option<Descriptor>> {
        match self.own_segments().find(|own| own.id == id) {
            Some(own) => Ok(Some(own.clone())),
            None => Ok(self.record(id)?.map(|record| record.descriptor)),
        }
    }

    /// The first `limit` segments from `from` on, and below `to`, in the order of their ids.
    pub fn segments(&self, from: SegmentId, to: Option<SegmentId>, limit: usize) -> Result<Vec<Descriptor>> {
        let mut found = ledger_tree::descriptors(&self.ledger(), from, to, limit)?;
        found.extend(self.own_segments().filter(|own| from <= own.id && to.is_none_or(|to| own.id < to)).cloned());
        found.sort_by_key(|descriptor| descriptor.id);
        found.truncate(limit);
        Ok(found)
    }

    /// Shard bytes on all members.
    pub fn stored_bytes(&self) -> u64 {
        let listed = self.own_segments().map(Descriptor::stored);
        self.checkpoint.totals.members.values().copied().chain(listed).fold(0, u64::saturating_add)
    }

    /// Whether some segment is under a master key from before `epoch`, which is not the first.
    pub fn has_segments_before(&self, epoch: KeyEpoch) -> bool {
        let totals = &self.checkpoint.totals;
        let all = totals.members.values().copied().fold(0, u64::saturating_add);
        totals.epochs.get(&epoch).copied().unwrap_or(0) < all || self.own_segments().any(|own| own.key_epoch < epoch)
    }

    /// Payload bytes that something refers to.
    pub fn live_bytes(&self) -> u64 {
        self.checkpoint.totals.kinds.iter().fold(0, |sum, kind| sum.saturating_add(kind.live))
    }

    /// The bytes of one copy of the ledger's pages.
    pub(in crate::store) fn ledger_bytes(&self) -> u64 {
        self.ledger_bytes
    }

    /// What the live bytes would take more without compression.
    pub fn saved_bytes(&self) -> u64 {
        self.checkpoint.totals.kinds[Kind::Data as usize].saved
    }

    /// Whether a shard stays for the sake of an earlier commit.
    pub fn keeps(&self, member: MemberId, id: SegmentId) -> bool {
        self.checkpoint.earlier.keeps(member, id)
    }

    /// Payload bytes that stay for the sake of earlier commits.
    pub fn kept_bytes(&self) -> u64 {
        self.checkpoint.earlier.payload_bytes()
    }

    /// Whether a segment is left from before the pool's conversion. `false` if the ledger cannot be read.
    pub fn has_unordered_segments(&self) -> bool {
        self.segments(SegmentId::FIRST, Some(SegmentId::first_with(0)), 1).is_ok_and(|found| !found.is_empty())
    }

    /// All segments that hold either tree, twins included. It reads a part of the ledger that grows with the files tree.
    pub fn metadata_segments(&self) -> Result<Vec<Descriptor>> {
        let mut ids = BTreeSet::new();
        ledger_tree::each_range(&self.ledger(), PAGES..u64::MAX, |range| {
            ids.insert(range.segment);
            true
        })?;
        let mut found: Vec<Descriptor> = self.own_segments().cloned().collect();
        for id in ids {
            found.extend(self.copies_of(&self.segment(id)?.ok_or(MALFORMED)?)?.iter().cloned());
        }
        Ok(found)
    }

    /// Payload bytes that compaction could free.
    pub fn dead_bytes(&self) -> u64 {
        self.checkpoint.totals.kinds.iter().fold(0, |sum, kind| sum.saturating_add(kind.dead()))
    }

    /// Shard bytes that a member should hold.
    pub fn bytes_on(&self, member: MemberId) -> u64 {
        let listed = self.own_segments().filter(|own| own.members().contains(member));
        let in_ledger = self.checkpoint.totals.members.get(&member).copied().unwrap_or(0);
        in_ledger.saturating_add(listed.map(|own| own.shard_len() as u64).sum())
    }
}

/// The commit's snapshots.
impl CommitView {
    pub fn snapshot_totals(&self) -> &SnapshotTotals {
        &self.checkpoint.snapshots
    }

    /// The list of snapshots, unless that takes reading.
    pub(in crate::store) fn snapshots_at_hand(&self) -> Option<&[Snapshot]> {
        self.snapshots.get().map(|all| &all[..])
    }

    /// The snapshots, oldest first.
    pub fn snapshots(&self) -> Result<Arc<[Snapshot]>> {
        let mut found = Vec::new();
        if self.snapshots.get().is_none() && self.checkpoint.snapshots.count > 0 {
            ledger_tree::read_snapshots(&self.ledger(), self.pool.keys(), ledger_tree::SNAPSHOT_KEYS, &mut found)?;
        }
        Ok(self.snapshots.get_or_init(|| found.into()).clone())
    }
}

/// The commit's history.
impl CommitView {
    /// Its entries, oldest first, each with its number. One that does not open is `None`.
    pub(in crate::store) fn notes(&self) -> Result<Vec<(u64, Option<Note>)>> {
        let mut found = Vec::new();
        ledger_tree::each_note(&self.ledger(), |number, sealed| found.push((number, Note::open(&self.pool, sealed))))?;
        Ok(found)
    }
}

/// What is recorded as lost.
impl CommitView {
    pub fn has_lost_metadata(&self) -> bool {
        self.checkpoint.totals.kinds[Kind::Pages as usize].lost > 0
            || self.checkpoint.segments.iter().any(|segment| segment.condition == Condition::Lost)
    }

    pub fn has_loss(&self) -> bool {
        self.checkpoint.totals.kinds[Kind::Data as usize].lost > 0 || self.has_lost_metadata()
    }

    /// Whether a segment, or the one whose twin it is, has live bytes that cannot be read.
    pub fn is_lost(&self, descriptor: &Descriptor) -> Result<bool> {
        if !self.has_loss() {
            return Ok(false);
        }
        if let Some(segment) = self.ledger_segment(descriptor.id) {
            return Ok(segment.condition == Condition::Lost);
        }
        Ok(self.record(descriptor.first_id())?.is_some_and(|record| record.loss.is_some()))
    }

    pub fn is_hit(&self, place: &Located) -> Result<bool> {
        let record = if self.has_loss() { self.record(place.descriptor.id)? } else { None };
        Ok(record.and_then(|record| record.loss).is_some_and(|loss| loss.overlap(place.offset, place.span.len) > 0))
    }

    /// The first segment with a loss whose id's bytes are not below `from`.
    pub fn next_lost(&self, from: [u8; 16]) -> Result<Option<SegmentId>> {
        let own = self.checkpoint.segments.iter().filter(|segment| segment.condition == Condition::Lost);
        let mut found: Vec<SegmentId> =
            own.map(|segment| segment.copies.first.id).filter(|id| id.bytes >= from).collect();
        for kind in
            [Kind::Data, Kind::Pages].into_iter().filter(|&kind| self.checkpoint.totals.kinds[kind as usize].lost > 0)
        {
            found.extend(ledger_tree::untidy(&self.ledger(), kind, LOST_CLASS..LOST_CLASS + 1, from, 1)?);
        }
        Ok(found.into_iter().min_by_key(|id| id.bytes))
    }
}

impl Located {
    /// The part that overlaps `span`.
    pub fn within(&self, span: Span) -> Located {
        let start = span.start.max(self.span.start);
        let len = span.end().min(self.span.end()).saturating_sub(start) as u32;
        Located {
            span: Span { start, len },
            descriptor: self.descriptor.clone(),
            offset: self.offset + (start - self.span.start),
        }
    }
}
