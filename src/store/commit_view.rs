//! One commit, as readers see it: its checkpoint, and lookups in its ledger.

use std::sync::Arc;

use super::checkpoint::Checkpoint;
use super::ledger::{self, Record, Totals};
use super::{PAGES, Span};
use crate::backing::SegmentId;
use crate::base::error::{Error, Result};
use crate::base::wire::MALFORMED;
use crate::meta::{Changes, Page, PageCache, Pointer, View};
use crate::pool::{Descriptor, Pool};

pub struct CommitView {
    pool: Arc<Pool>,
    pages: Arc<PageCache>,
    pub(super) checkpoint: Checkpoint,
}

/// Where a range of addresses is stored.
#[derive(Clone)]
pub struct Located {
    pub span: Span,
    pub descriptor: Arc<Descriptor>,
    pub offset: u64,
}

impl CommitView {
    pub(super) fn open(pool: Arc<Pool>, pages: Arc<PageCache>) -> Result<CommitView> {
        let blank = || Checkpoint {
            files: None,
            ledger: None,
            data_end: 0,
            pages_end: PAGES,
            totals: Totals::default(),
            segments: Vec::new(),
            head_live: 0,
        };
        let checkpoint = pool
            .commits
            .head()
            .map(|head| Checkpoint::read(&pool, head))
            .transpose()
            .map_err(|_| Error::Unreadable("its checkpoint"))?;
        Ok(CommitView { checkpoint: checkpoint.unwrap_or_else(blank), pool, pages })
    }

    pub(super) fn successor(&self, checkpoint: Checkpoint) -> CommitView {
        CommitView { pool: self.pool.clone(), pages: self.pages.clone(), checkpoint }
    }

    fn page(&self, pointer: &Pointer, read: impl FnOnce(&mut [u8]) -> Result<()>) -> Result<Arc<Page>> {
        if let Some(page) = self.pages.get(&pointer.hash) {
            return Ok(page);
        }
        let mut bytes = pointer.blank()?;
        read(&mut bytes)?;
        let page = Arc::new(Page::parse(bytes, pointer.hash)?);
        self.pages.insert(pointer.hash, page.clone());
        Ok(page)
    }

    pub(super) fn ledger_page(&self, pointer: &Pointer) -> Result<Arc<Page>> {
        self.page(pointer, |bytes| {
            let home = self
                .checkpoint
                .segments
                .iter()
                .find(|segment| segment.descriptor.id.bytes == pointer.home)
                .ok_or(MALFORMED)?;
            self.pool.segments.read(&self.pool.segments.stripe(home.descriptor.clone()), pointer.offset, bytes)
        })
    }

    pub(super) fn files_page(&self, pointer: &Pointer) -> Result<Arc<Page>> {
        self.page(pointer, |mut bytes| {
            for place in self.locate(Span { start: pointer.offset, len: pointer.len })? {
                self.read(&place, bytes.split_off_mut(..place.span.len as usize).ok_or(MALFORMED)?)?;
            }
            Ok(())
        })
    }

    pub(super) fn read(&self, place: &Located, into: &mut [u8]) -> Result<()> {
        self.pool.segments.read(&self.pool.segments.stripe((*place.descriptor).clone()), place.offset, into)
    }

    pub(super) fn ledger<'a>(
        &'a self,
        changes: Option<&'a Changes>,
    ) -> View<'a, impl Fn(&Pointer) -> Result<Arc<Page>>> {
        View {
            layers: [changes, None],
            root: self.checkpoint.ledger,
            load: |pointer: &Pointer| self.ledger_page(pointer),
        }
    }

    pub(super) fn record(&self, id: SegmentId) -> Result<Option<Record>> {
        ledger::record(&self.ledger(None), id)
    }

    /// The whole ranges that cover `span`, all of which must be live.
    pub(super) fn ranges_under(&self, span: Span) -> Result<Vec<Located>> {
        let (mut places, mut at) = (Vec::<Located>::new(), span.start);
        for range in ledger::ranges(&self.ledger(None), span)? {
            let known =
                places.last().map(|last| last.descriptor.clone()).filter(|descriptor| descriptor.id == range.segment);
            let descriptor = known.map_or_else(
                || Ok::<_, Error>(Arc::new(self.record(range.segment)?.ok_or(MALFORMED)?.descriptor)),
                Ok,
            )?;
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
        match self.checkpoint.segments.iter().find(|segment| segment.descriptor.id == id) {
            Some(segment) => Ok(Some(segment.descriptor.clone())),
            None => Ok(self.record(id)?.map(|record| record.descriptor)),
        }
    }

    /// The first `limit` segments from `from` on, and below `to`, in the order of their ids.
    pub fn segments(&self, from: SegmentId, to: Option<SegmentId>, limit: usize) -> Result<Vec<Descriptor>> {
        let mut found = ledger::descriptors(&self.ledger(None), from, to, limit)?;
        let own = self.checkpoint.segments.iter().map(|segment| &segment.descriptor);
        found.extend(own.filter(|own| from <= own.id && to.is_none_or(|to| own.id < to)).cloned());
        found.sort_by_key(|descriptor| descriptor.id);
        found.truncate(limit);
        Ok(found)
    }

    /// Shard bytes on all members.
    pub fn stored_bytes(&self) -> u64 {
        let listed = self.checkpoint.segments.iter().map(|segment| segment.descriptor.stored());
        self.checkpoint.totals.members.values().copied().chain(listed).fold(0, u64::saturating_add)
    }

    /// Payload bytes that something refers to.
    pub fn live_bytes(&self) -> u64 {
        self.checkpoint.totals.kinds.iter().fold(0, |sum, kind| sum.saturating_add(kind.live))
    }

    /// Payload bytes that compaction could free.
    pub fn dead_bytes(&self) -> u64 {
        self.checkpoint.totals.kinds.iter().fold(0, |sum, kind| sum.saturating_add(kind.dead()))
    }

    /// Shard bytes that a member should hold.
    pub fn bytes_on(&self, member: crate::pool::MemberId) -> u64 {
        let listed = self.checkpoint.segments.iter().filter(|segment| segment.descriptor.members().contains(member));
        let in_ledger = self.checkpoint.totals.members.get(&member).copied().unwrap_or(0);
        in_ledger.saturating_add(listed.map(|segment| segment.descriptor.shard_len() as u64).sum())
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
