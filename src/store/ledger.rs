//! The ledger: which segments exist, which addresses each holds, and how often those are referred to.
//!
//! A range with no references is not listed, and neither is a segment with no ranges.

use std::collections::BTreeMap;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use super::snapshot::Snapshot;
use super::{PAGES, Span};
use crate::backing::SegmentId;
use crate::code::Role;
use crate::error::Result;
use crate::meta::{Changes, Key, Page, Pointer, View};
use crate::pool::{Descriptor, MemberId, Reservation};
use crate::set::Small;
use crate::wire::{self, MALFORMED};

const SEGMENT: u8 = 0;
const RANGE: u8 = 1;
/// An index of the segments worth rewriting, by kind and class.
const UNTIDY: u8 = 2;

/// Classes below this are sixteenths of a segment that are live.
pub const TINY_CLASS: u8 = 15;
/// A segment whose shards add up to less is tiny.
const TINY: u64 = 512 << 10;

/// File data and pages never share a segment: they die at different times, and damage to data must
/// not take the tree along.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Kind {
    Data,
    Pages,
}

impl Kind {
    pub fn of(span: Span) -> Kind {
        if span.start < PAGES { Kind::Data } else { Kind::Pages }
    }
}

/// Which addresses a segment was written with.
#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub enum Origin {
    /// All those from here on.
    Run(u64),
    /// This many spans, which are listed at its end.
    Listed(u32),
}

#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct Record {
    pub descriptor: Descriptor,
    pub kind: Kind,
    pub origin: Origin,
    pub live: u32,
}

#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
struct StoredRange {
    len: u32,
    references: u32,
    segment: SegmentId,
    offset: u32,
}

#[derive(Clone, Copy)]
pub struct Range {
    pub span: Span,
    references: u32,
    pub segment: SegmentId,
    pub offset: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Tally {
    pub written: u64,
    pub live: u64,
    pub tiny: u64,
}

impl Tally {
    pub fn dead(self) -> u64 {
        self.written.saturating_sub(self.live)
    }
}

#[derive(Clone, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Totals {
    pub kinds: [Tally; 2],
    /// Shard bytes.
    pub members: BTreeMap<MemberId, u64>,
}

/// A segment that is durable, but in no commit yet.
pub struct Fresh {
    pub descriptor: Arc<Descriptor>,
    pub _reservation: Reservation,
}

/// Background work that waits for a commit.
pub enum Edit {
    /// These spans, in this order, are now also in a new segment.
    Copied(Fresh, Vec<Span>),
    /// Another member now has a role's shard.
    Placed(SegmentId, Role, MemberId),
    /// Nothing but a reason to write the checkpoint anew.
    Refresh,
}

/// Bytes of a [`Span`] in a segment's list.
pub const LISTED_SPAN: u32 = 12;

impl Record {
    /// Its payload, less the list of spans.
    pub fn written(&self) -> u32 {
        let listed = if let Origin::Listed(count) = self.origin { count } else { 0 };
        self.descriptor.len.saturating_sub(listed.saturating_mul(LISTED_SPAN))
    }

    fn class(&self) -> Option<u8> {
        let sixteenths = u64::from(self.live) * 16 / u64::from(self.written().max(1));
        let tiny = self.descriptor.stored() < TINY;
        if sixteenths < TINY_CLASS.into() { Some(sixteenths as u8) } else { tiny.then_some(TINY_CLASS) }
    }

    pub fn parse(bytes: &[u8]) -> Result<Record> {
        wire::decode(bytes)
            .and_then(|record: Record| if record.descriptor.is_valid() { Ok(record) } else { Err(MALFORMED) })
    }
}

impl Totals {
    pub fn count(&mut self, record: &Record, sign: i64) {
        let tally = &mut self.kinds[record.kind as usize];
        let add = |total: &mut u64, amount: u64| *total = total.saturating_add_signed(sign * amount as i64);
        add(&mut tally.written, record.written().into());
        add(&mut tally.live, record.live.into());
        add(&mut tally.tiny, u64::from(record.descriptor.stored() < TINY));
        for &member in &record.descriptor.placement {
            add(self.members.entry(member).or_default(), record.descriptor.shard_len() as u64);
        }
        self.members.retain(|_, bytes| *bytes > 0);
    }
}

fn key(prefix: &[u8], rest: &[u8]) -> Key {
    prefix.iter().chain(rest).copied().collect()
}

/// Ranges are filed under their end, so that a scan from an address finds the one that holds it.
fn range_key(end: u64) -> Key {
    key(&[RANGE], &end.to_be_bytes())
}

pub trait Load: Fn(&Pointer) -> Result<Arc<Page>> {}
impl<L: Fn(&Pointer) -> Result<Arc<Page>>> Load for L {}

pub fn record(view: &View<impl Load>, id: SegmentId) -> Result<Option<Record>> {
    view.get(&key(&[SEGMENT], &id.0), |value| value.map(Record::parse))?.transpose()
}

pub fn descriptors(view: &View<impl Load>, from: SegmentId, limit: usize) -> Result<Vec<Descriptor>> {
    let mut found = Vec::new();
    view.scan(&key(&[SEGMENT], &from.0), &[SEGMENT + 1], |key, value| {
        found.push(
            Some(Record::parse(value)?.descriptor)
                .filter(|descriptor| key.get(1..) == Some(&descriptor.id.0))
                .ok_or(MALFORMED)?,
        );
        Ok(found.len() < limit)
    })?;
    Ok(found)
}

/// The live ranges that overlap `span`.
pub fn ranges(view: &View<impl Load>, span: Span) -> Result<Vec<Range>> {
    let mut found = Vec::new();
    view.scan(&range_key(span.start.saturating_add(1)), &[RANGE + 1], |key, value| {
        let end = u64::from_be_bytes(key[1..].try_into().map_err(|_| MALFORMED)?);
        let StoredRange { len, references, segment, offset } = wire::decode(value)?;
        let start =
            end.checked_sub(len.into()).filter(|_| len > 0 && offset.checked_add(len).is_some()).ok_or(MALFORMED)?;
        found.extend((start < span.end()).then_some(Range { span: Span { start, len }, references, segment, offset }));
        Ok(end < span.end())
    })?;
    Ok(found)
}

/// Up to `limit` segments in the given classes, the emptiest first.
pub fn untidy(
    view: &View<impl Load>,
    kind: Kind,
    classes: std::ops::Range<u8>,
    limit: usize,
) -> Result<Vec<SegmentId>> {
    let mut found = Vec::new();
    view.scan(&[UNTIDY, kind as u8, classes.start], &[UNTIDY, kind as u8, classes.end], |key, _| {
        found.push(SegmentId(*key.last_chunk().ok_or(MALFORMED)?));
        Ok(found.len() < limit)
    })?;
    Ok(found)
}

/// The ledger as a commit changes it.
pub struct Draft<'a> {
    snapshot: &'a Snapshot,
    changes: Changes,
    /// The records that have been touched, as they are now.
    records: BTreeMap<SegmentId, Record>,
    totals: Totals,
}

impl<'a> Draft<'a> {
    pub fn new(snapshot: &'a Snapshot) -> Draft<'a> {
        Draft {
            snapshot,
            changes: Changes::default(),
            records: BTreeMap::new(),
            totals: snapshot.checkpoint.totals.clone(),
        }
    }

    /// Takes a record out of the totals and the index, until [`Self::finish`] files it again.
    fn touch(&mut self, id: SegmentId) -> Result<Option<&mut Record>> {
        if !self.records.contains_key(&id)
            && let Some(record) = self.snapshot.record(id)?
        {
            self.totals.count(&record, -1);
            record
                .class()
                .inspect(|&class| self.changes.overrule(key(&[UNTIDY, record.kind as u8, class], &id.0), None));
            self.records.insert(id, record);
        }
        Ok(self.records.get_mut(&id))
    }

    fn put(&mut self, Range { span, references, segment, offset }: Range) {
        self.changes.overrule(
            range_key(span.end()),
            Some(wire::encode(&StoredRange { len: span.len, references, segment, offset }).into()),
        );
    }

    /// Calls `change` on each live part of `span`. A part that is left without references dies.
    fn update(&mut self, span: Span, change: impl Fn(&mut Range)) -> Result<()> {
        let found = ranges(&self.snapshot.ledger(Some(&self.changes)), span)?;
        for range in found {
            let cut = |from: u64, to: u64| {
                let skip = from - range.span.start;
                Range { span: range.span.part(skip, to - from), offset: range.offset + skip as u32, ..range }
            };
            let (start, end) = (span.start.max(range.span.start), span.end().min(range.span.end()));
            for rest in [cut(range.span.start, start), cut(end, range.span.end())] {
                if rest.span.len > 0 {
                    self.put(rest);
                }
            }
            let mut part = cut(start, end);
            change(&mut part);
            let before = self.touch(range.segment)?.ok_or(MALFORMED)?;
            before.live = before.live.saturating_sub(part.span.len);
            if part.references == 0 {
                self.changes.overrule(range_key(end), None);
            } else {
                let after = self.touch(part.segment)?.ok_or(MALFORMED)?;
                after.live = after.live.saturating_add(part.span.len);
                self.put(part);
            }
        }
        Ok(())
    }

    /// A segment of new bytes, each with one reference.
    pub fn add(&mut self, descriptor: &Descriptor, start: u64) {
        let span = Span { start, len: descriptor.len };
        self.records.insert(
            descriptor.id,
            Record { descriptor: descriptor.clone(), kind: Kind::of(span), origin: Origin::Run(start), live: span.len },
        );
        self.put(Range { span, references: 1, segment: descriptor.id, offset: 0 });
    }

    /// A count that has reached its limit stays there: that leaks space, but no data.
    pub fn refer(&mut self, span: Span, gained: bool) -> Result<()> {
        self.update(span, |range| match range.references {
            u32::MAX => {}
            count => range.references = if gained { count + 1 } else { count.saturating_sub(1) },
        })
    }

    /// Points what is still live of `spans` at their copy. The bytes at an address never change, so
    /// it does not matter what has happened to them since they were copied.
    pub fn redirect(&mut self, descriptor: &Descriptor, spans: &[Span]) -> Result<()> {
        let (kind, origin) = (Kind::of(*spans.first().ok_or(MALFORMED)?), Origin::Listed(spans.len() as u32));
        self.records.insert(descriptor.id, Record { descriptor: descriptor.clone(), kind, origin, live: 0 });
        let mut offset = 0;
        for span in spans {
            self.update(*span, |range| {
                (range.segment, range.offset) = (descriptor.id, offset + (range.span.start - span.start) as u32)
            })?;
            offset += span.len;
        }
        Ok(())
    }

    /// Says whether the ledger has that segment.
    pub fn place(&mut self, id: SegmentId, role: Role, member: MemberId) -> Result<bool> {
        Ok(self.touch(id)?.map(|record| place(&mut record.descriptor, role, member)).is_some())
    }

    /// The changes to the tree, the new totals, and the segments that have died.
    pub fn finish(mut self) -> (Changes, Totals, Vec<Descriptor>) {
        let mut dead = Vec::new();
        for (id, record) in self.records {
            self.changes.overrule(key(&[SEGMENT], &id.0), (record.live > 0).then(|| wire::encode(&record).into()));
            if record.live == 0 {
                dead.push(record.descriptor);
                continue;
            }
            self.totals.count(&record, 1);
            record.class().inspect(|&class| {
                self.changes.overrule(key(&[UNTIDY, record.kind as u8, class], &id.0), Some([].into()))
            });
        }
        (self.changes, self.totals, dead)
    }
}

pub fn place(descriptor: &mut Descriptor, role: Role, member: MemberId) {
    if !descriptor.members().contains(member) {
        descriptor.placement[role.index()] = member;
    }
}
