//! From addresses to bytes, by whatever still knows the way.
//!
//! A ledger is always right about an address. A summary is right only if its segment was committed, since what a
//! crash or a rewind has abandoned claims addresses that were given out again.

use std::rc::Rc;

use super::catalog::Claim;
use super::ruins::Ruins;
use crate::backing::SegmentId;
use crate::base::sabotage::{self, Bug};
use crate::pool::{Copies, Descriptor};
use crate::store::facade::Store;
use crate::store::ledger::Edit;
use crate::store::read::CommitView;
use crate::store::records::{Kind, Origin, PAGES, Record, SnapshotId, Span, ledger_tree};

const CHUNK: u64 = 4 << 20;
/// So many places are tried for one address.
pub const CHOICES: usize = 16;
/// Where nothing knows an address, the next look is at most this far on.
const STEP: u64 = 256 << 10;

/// A segment holds `span`, from `offset` on.
#[derive(Clone)]
pub struct Place {
    pub(super) record: Rc<Record>,
    span: Span,
    pub(super) offset: u64,
    /// The newest ledger says so.
    pub(super) is_current: bool,
}

pub enum Source {
    Segment(Place),
    /// The log, or a segment whose addresses others claim too.
    Unaddressable,
    /// No segment is known to hold it.
    Unknown,
}

/// Bytes that share their fate.
pub struct Part {
    pub span: Span,
    pub source: Source,
    pub bytes: Option<Vec<u8>>,
}

impl Place {
    pub(super) fn starting_at(self, address: u64) -> Place {
        let skip = address - self.span.start;
        Place { span: self.span.part(skip, u64::from(self.span.len) - skip), offset: self.offset + skip, ..self }
    }
}

/// For a segment that is known by its shards alone. Its range of addresses is as wide as can be, and so proves none.
fn record_of(descriptor: Descriptor) -> Record {
    let origin = Origin::Summarized { written: descriptor.contents_len(), from: 0, to: PAGES };
    Record::new(descriptor, Kind::Data, origin)
}

/// Where the addresses of a segment end, if the ledger lists it and knows that.
fn listed_end(view: &CommitView, id: SegmentId) -> Option<u64> {
    match view.record(id).ok()??.origin {
        Origin::Summarized { to, .. } if to < PAGES => Some(to),
        _ => None,
    }
}

impl Place {
    /// Gives a detached store one more reference on `span`, which starts at this place.
    pub fn refer_in(&self, store: &Store, span: Span) {
        self.list_in(store, span, None);
    }

    /// Has a detached store hold `span` for a snapshot, as far as this place reaches. Returns how far that is.
    pub(super) fn hold_in(&self, store: &Store, span: Span, holder: SnapshotId) -> u32 {
        let len = span.len.min(self.span.len);
        self.list_in(store, span.part(0, len.into()), Some(holder));
        len
    }

    fn list_in(&self, store: &Store, span: Span, holder: Option<SnapshotId>) {
        let record = Box::new((*self.record).clone());
        store.transactions.edit(Edit::Found { record, span, offset: self.offset as u32, holder });
    }
}

impl Ruins<'_> {
    fn by_ledger(&self, age: usize, view: &CommitView, address: u64) -> Option<Place> {
        let range = *ledger_tree::ranges(&view.ledger(), Span { start: address, len: 1 }).ok()?.first()?;
        let listed = view.record(range.segment).ok().flatten();
        let is_current = listed.is_some() && age == 0 && self.is_newest && self.moved_to.is_empty();
        let record = match listed {
            Some(record) if is_current || !range.segment.is_ordered => record,
            // Its shards may have been moved or deleted since.
            listed => {
                let found = self.describe(range.segment)?;
                record_of(Descriptor {
                    frames: found.frames.clone().or(listed.and_then(|record| record.descriptor.frames)),
                    ..found
                })
            }
        };
        let fits = u64::from(range.offset) + u64::from(range.span.len) <= record.descriptor.contents_len().into();
        fits.then(|| Place { record: Rc::new(record), span: range.span, offset: range.offset.into(), is_current })
    }

    pub(super) fn by_claim(&self, claim: &Claim) -> Option<Place> {
        let record = record_of(self.describe(self.catalog().segment_of(claim).0)?);
        Some(Place { record: Rc::new(record), span: claim.span, offset: claim.offset.into(), is_current: false })
    }

    /// The part of a claim that is known to have been committed. Pages need no such proof, since each has its hash.
    fn by_sure_claim(&self, claim: &Claim, address: u64) -> Option<Place> {
        let ((id, opening), view) = (self.catalog().segment_of(claim), self.commits.first()?);
        let counted_end = if address >= PAGES || sabotage::is_on(Bug::BelievesAnySummary) {
            u64::MAX
        } else if self.moved_to.contains(&id) {
            view.checkpoint().data_end
        } else {
            view.checkpoint().counted_end(opening, listed_end(view, id))
        };
        let end = counted_end.min(claim.span.end());
        let place = (address < end).then(|| self.by_claim(claim))??;
        Some(Place { span: claim.span.part(0, end - claim.span.start), ..place })
    }

    /// Each starts at `address`. The catalog is read only if it is asked for more than the ledgers give.
    pub(super) fn places_of(&self, address: u64) -> impl Iterator<Item = Place> {
        let in_ledgers =
            self.commits.iter().enumerate().filter_map(move |(age, view)| self.by_ledger(age, view, address));
        let claims = std::iter::once_with(move || self.catalog().claims_on(address)).flatten();
        in_ledgers
            .chain(claims.filter_map(move |claim| self.by_sure_claim(claim, address)))
            .map(move |place| place.starting_at(address))
    }

    fn in_the_log(&self, address: u64) -> Option<&[u8]> {
        let (start, (bytes, _)) = self.logged_data.range(..=address).next_back()?;
        bytes.get((address - start) as usize..).filter(|rest| !rest.is_empty())
    }

    /// The second copy of a segment: as a ledger lists it, and as its shards describe it. Either may be all that is left.
    fn twins_of(&self, first: &Descriptor) -> impl Iterator<Item = Descriptor> {
        first.purpose.is_metadata().then(|| first.id.twin()).into_iter().flat_map(move |id| {
            let listed = self.commits.iter().find_map(|view| view.segment(id).ok()?);
            listed.into_iter().chain(std::iter::once_with(move || self.describe(id)).flatten())
        })
    }

    /// The bytes of a page, from the `choice`th of the places that claim it. The inner `None` if those cannot be read.
    pub(super) fn read_page(&self, span: Span, choice: usize) -> Option<Option<Vec<u8>>> {
        let (mut bytes, mut next) = (Vec::new(), Some(self.places_of(span.start).nth(choice)?));
        while let Some(Place { record, span: held, offset, is_current }) = next.take() {
            self.has_taken_a_detour.set(self.has_taken_a_detour.get() || !is_current);
            let (first, done) = (record.descriptor.clone(), bytes.len());
            bytes.resize((done + held.len as usize).min(span.len as usize), 0);
            let segments = &self.pool.segments;
            let read = segments.read(&segments.stripe(first.clone()), offset, &mut bytes[done..]).is_ok()
                || self.twins_of(&first).any(|twin| {
                    let copies = Copies { first: first.clone(), twin: Some(twin) };
                    segments.read_copies(&copies, offset, &mut bytes[done..]).is_ok()
                });
            if read && bytes.len() == span.len as usize {
                return Some(Some(bytes));
            }
            // Compaction may have split it.
            next = read.then(|| self.places_of(span.start + bytes.len() as u64).next()).flatten();
        }
        Some(None)
    }

    /// Whether some segment, or the log, is known to hold each byte of `span`.
    pub fn is_located(&self, span: Span) -> bool {
        let mut at = span.start;
        while at < span.end() {
            let logged = self.in_the_log(at).map(|bytes| bytes.len() as u64);
            let Some(len) = logged.or_else(|| Some(self.places_of(at).next()?.span.len.into())) else { return false };
            at += len;
        }
        true
    }

    /// The start of `span`, which is not empty.
    pub fn read(&self, span: Span) -> Part {
        let part = self.read_from_any_place(span);
        if part.bytes.is_none() && matches!(part.source, Source::Segment(_)) {
            self.missed.borrow_mut().unreadable.insert(part.span.start..part.span.end());
        }
        part
    }

    fn read_from_any_place(&self, span: Span) -> Part {
        if let Some(bytes) = self.in_the_log(span.start) {
            let bytes = bytes[..bytes.len().min(span.len as usize)].to_vec();
            return Part { span: span.part(0, bytes.len() as u64), source: Source::Unaddressable, bytes: Some(bytes) };
        }
        if span.end() >= PAGES {
            return Part { span, source: Source::Unknown, bytes: None };
        }
        let mut lost: Option<Part> = None;
        for place in self.places_of(span.start).take(CHOICES) {
            let (is_current, part) = (place.is_current, self.read_at(place, span.len));
            if part.bytes.is_some() || is_current {
                return part;
            }
            // Another place may have the rest.
            let (len, first) = (part.span.len, lost.get_or_insert(part));
            first.span.len = first.span.len.min(len);
        }
        let part = lost.unwrap_or_else(|| self.unknown_part(span));
        self.note_missed(&part);
        part
    }

    /// A tree refers to `part`, and no place that is known to be right has it.
    fn note_missed(&self, part: &Part) {
        let (addresses, mut missed) = (part.span.start..part.span.end(), self.missed.borrow_mut());
        let is_unproved = |claim: &Claim| {
            let last = claim.span.end().min(addresses.end) - 1;
            self.by_sure_claim(claim, last).is_none()
        };
        if self.catalog().claims_over(part.span).any(is_unproved) {
            missed.claimed.insert(addresses.clone());
        }
        if matches!(part.source, Source::Segment(_)) {
            missed.taken.insert(addresses);
        }
    }

    /// Whether a read has failed for some of `span`, which a segment may yet hold that is not known to be right.
    pub fn may_be_elsewhere(&self, span: Span) -> bool {
        self.missed.borrow().claimed.overlaps(&(span.start..span.end()))
    }

    pub fn is_any_elsewhere(&self) -> bool {
        !self.missed.borrow().claimed.is_empty()
    }

    /// The start of `span`, as far as nothing knows where it lies.
    fn unknown_part(&self, span: Span) -> Part {
        let mut end = span.end().min(span.start.saturating_add(STEP)).min(self.catalog().next_start(span.start));
        for view in &self.commits {
            // A ledger that cannot be read there has nothing to add.
            let _ = ledger_tree::each_range(&view.ledger(), span.start..end, |range| {
                end = if range.span.start > span.start { end.min(range.span.start) } else { end };
                range.span.start <= span.start
            });
        }
        Part { span: span.part(0, end.saturating_sub(span.start).max(1)), source: Source::Unknown, bytes: None }
    }

    /// The start of the first `len` bytes at `place`.
    pub(super) fn read_at(&self, place: Place, len: u32) -> Part {
        let (descriptor, segments) = (&place.record.descriptor, &self.pool.segments);
        let len = u64::from(len.min(place.span.len)).min(CHUNK);
        let known = self.damaged.borrow_mut().get(&descriptor.id).cloned();
        let mut bytes = vec![0; len as usize];
        if known.is_none() && segments.read(&segments.stripe(descriptor.clone()), place.offset, &mut bytes).is_ok() {
            return Part { span: place.span.part(0, len), source: Source::Segment(place), bytes: Some(bytes) };
        }
        let remains = known.unwrap_or_else(|| Rc::new(segments.remains(descriptor)));
        self.damaged.borrow_mut().put(descriptor.id, remains.clone());
        let found = remains.start_of(place.offset..place.offset + len);
        let span = place.span.part(0, found.map_or_else(|missing| missing, |bytes| bytes.len() as u64));
        Part { span, source: Source::Segment(place), bytes: found.ok().map(<[u8]>::to_vec) }
    }
}
