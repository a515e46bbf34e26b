//! The ledger: which segments exist, which addresses each holds, and how often those are referred to.
//!
//! A range with no references is not listed, and neither is a segment with no ranges.

use std::collections::BTreeMap;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use super::{PAGES, Span};
use crate::backing::SegmentId;
use crate::base::error::Result;
use crate::base::wire::{self, MALFORMED};
use crate::code::Role;
use crate::meta::{Key, Page, Pointer, View};
use crate::pool::{Descriptor, MemberId, Reservation, format1};

const FORMAT_1_SEGMENT: u8 = 0;
const RANGE: u8 = 1;
/// An index of the segments worth rewriting, by kind and class.
const UNTIDY: u8 = 2;
const SEGMENT: u8 = 3;

/// Classes below this are sixteenths of a segment that are live.
pub const TINY_CLASS: u8 = 15;
pub const SHORT_CLASS: u8 = 16;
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

#[derive(BorshSerialize, BorshDeserialize)]
struct StoredRange {
    len: u32,
    references: u32,
    segment: [u8; 16],
    offset: u32,
}

#[derive(Clone, Copy)]
pub struct Range {
    pub span: Span,
    pub references: u32,
    pub segment: SegmentId,
    pub offset: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub written: u64,
    pub live: u64,
    /// Segments.
    pub tiny: u64,
    pub short: u64,
}

wire::with_length!(Tally { written, live, tiny, short });

impl Tally {
    pub fn dead(self) -> u64 {
        self.written.saturating_sub(self.live)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Totals {
    pub kinds: [Tally; 2],
    /// Shard bytes.
    pub members: BTreeMap<MemberId, u64>,
}

wire::with_length!(Totals { kinds, members });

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

    /// What it is by its size alone. Format 1 did not know short ones.
    fn size_class(&self) -> Option<u8> {
        let Descriptor { id, params, len, .. } = self.descriptor;
        if self.descriptor.stored() < TINY {
            return Some(TINY_CLASS);
        }
        (id.is_ordered && (len as usize) < Descriptor::capacity(params) / 2).then_some(SHORT_CLASS)
    }

    /// Its key in the index, if it is worth rewriting.
    pub fn index_key(&self) -> Option<Key> {
        let sixteenths = u64::from(self.live) * 16 / u64::from(self.written().max(1));
        let class = if sixteenths < TINY_CLASS.into() { sixteenths as u8 } else { self.size_class()? };
        let mut key = key(&[UNTIDY, self.kind as u8, class], &self.descriptor.id.bytes);
        key.extend(mark_of(self.descriptor.id));
        Some(key)
    }

    pub fn encode(&self) -> Vec<u8> {
        if self.descriptor.id.is_ordered {
            return wire::encode(self);
        }
        wire::encode(&(format1::Descriptor::from(self.descriptor.clone()), self.kind, self.origin, self.live))
    }

    fn parse(key: &[u8], value: &[u8]) -> Result<Record> {
        let record = if key.first() == Some(&SEGMENT) {
            wire::decode(value)?
        } else {
            let (descriptor, kind, origin, live): (format1::Descriptor, _, _, _) = wire::decode(value)?;
            Record { descriptor: descriptor.into(), kind, origin, live }
        };
        if record.descriptor.is_valid() && segment_key(record.descriptor.id)[..] == *key {
            Ok(record)
        } else {
            Err(MALFORMED)
        }
    }
}

/// What ends a range or an index key that names an ordered id. Format 1 has nothing there.
fn mark_of(id: SegmentId) -> Option<u8> {
    id.is_ordered.then_some(1)
}

impl Range {
    pub fn encode(self) -> Vec<u8> {
        let Range { span, references, segment, offset } = self;
        let mut bytes = wire::encode(&StoredRange { len: span.len, references, segment: segment.bytes, offset });
        bytes.extend(mark_of(segment));
        bytes
    }
}

impl Totals {
    pub fn count(&mut self, record: &Record, sign: i64) {
        let tally = &mut self.kinds[record.kind as usize];
        let add = |total: &mut u64, amount: u64| *total = total.saturating_add_signed(sign * amount as i64);
        add(&mut tally.written, record.written().into());
        add(&mut tally.live, record.live.into());
        add(&mut tally.tiny, u64::from(record.size_class() == Some(TINY_CLASS)));
        add(&mut tally.short, u64::from(record.size_class() == Some(SHORT_CLASS)));
        for &member in &record.descriptor.placement {
            add(self.members.entry(member).or_default(), record.descriptor.shard_len() as u64);
        }
        self.members.retain(|_, bytes| *bytes > 0);
    }
}

fn key(prefix: &[u8], rest: &[u8]) -> Key {
    prefix.iter().chain(rest).copied().collect()
}

pub fn segment_key(id: SegmentId) -> Key {
    key(&[if id.is_ordered { SEGMENT } else { FORMAT_1_SEGMENT }], &id.bytes)
}

/// Ranges are filed under their end, so that a scan from an address finds the one that holds it.
pub fn range_key(end: u64) -> Key {
    key(&[RANGE], &end.to_be_bytes())
}

pub trait Load: Fn(&Pointer) -> Result<Arc<Page>> {}
impl<L: Fn(&Pointer) -> Result<Arc<Page>>> Load for L {}

pub fn record(view: &View<impl Load>, id: SegmentId) -> Result<Option<Record>> {
    let key = segment_key(id);
    view.get(&key, |value| value.map(|value| Record::parse(&key, value)))?.transpose()
}

/// The first `limit` from `from` on, and below `to`.
pub fn descriptors(
    view: &View<impl Load>,
    from: SegmentId,
    to: Option<SegmentId>,
    limit: usize,
) -> Result<Vec<Descriptor>> {
    let (mut found, from, to) = (Vec::new(), segment_key(from), to.map_or(key(&[SEGMENT + 1], &[]), segment_key));
    for prefix in [FORMAT_1_SEGMENT, SEGMENT] {
        if found.len() < limit {
            view.scan(from.as_slice().max(&[prefix]), to.as_slice().min(&[prefix + 1]), |key, value| {
                found.push(Record::parse(key, value)?.descriptor);
                Ok(found.len() < limit)
            })?;
        }
    }
    Ok(found)
}

/// The live ranges that overlap `span`.
pub fn ranges(view: &View<impl Load>, span: Span) -> Result<Vec<Range>> {
    let mut found = Vec::new();
    view.scan(&range_key(span.start.saturating_add(1)), &[RANGE + 1], |key, mut value| {
        let end = u64::from_be_bytes(key[1..].try_into().map_err(|_| MALFORMED)?);
        let StoredRange { len, references, segment, offset } =
            StoredRange::deserialize(&mut value).map_err(|_| MALFORMED)?;
        let segment = SegmentId { is_ordered: value.first() == Some(&1), bytes: segment };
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
        let (&bytes, mark) = key.get(3..).and_then(<[u8]>::split_first_chunk).ok_or(MALFORMED)?;
        found.push(SegmentId { is_ordered: !mark.is_empty(), bytes });
        Ok(found.len() < limit)
    })?;
    Ok(found)
}
